"""Adding up the regions of a forecast or a backtest."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk
from xmort.errors import ForecastWarning, OptionError, warn
from xmort.forecasting.regional.counted_regions import counted_regions
from xmort.forecasting.regional.sums import mean_table, summed_counts
from xmort.forecasting.regional.weights import as_result_variable, in_years, shares_of
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.schema.counts import WEIGHT_ATTRS, WEIGHTS, counts_of
from xmort.schema.edits import RECORDS, with_records, without_stale_intervals
from xmort.schema.open_group import without_open_factors
from xmort.schema.results import (
    bounds_like,
    can_bound,
    settings_of,
    training_is_edited,
    training_of,
    with_history,
    with_tables,
    without_paths,
)
from xmort.schema.table import as_life_table, credit_of
from xmort.untyped.apply import along_age, tables_of
from xmort.untyped.convert.counts import convert_counts
from xmort.untyped.open_group import with_observed_factors

_INTERVALS = ("paths", "lower", "upper", "simulation_id")
_INDEPENDENT = (
    "The paths along `{dim}` were not simulated together, so the interval of their total would be "
    'far too narrow. For paths that add up, forecast with the model "regional".'
)
# How each record of a fit is combined. A total is as doubtful as the worst of its parts.
_RECORDS_OF_FITS = {
    "status": np.bitwise_or,
    "simulation_id": np.maximum,
    "year_weight": np.fmin,
    "n_repaired": np.maximum,
    "n_filled": np.maximum,
    "n_zeros": np.add,
}


def carried_weights(result: xr.Dataset, dim: str) -> xr.DataArray | None:
    """The weights that a result was made with, or else its exposures, if it has either."""
    for name in (WEIGHTS, "exposure"):
        if name in result and dim in result[name].dims:
            weights = xr.DataArray(result[name].variable)
            if "training_year" not in weights.dims:
                return weights
            return weights.rename(training_year="year").assign_coords(
                year=result["training_year"].values
            )
    return None


def can_add_paths(result: xr.Dataset, dim: str, groups: Iterable[Ints]) -> xr.Dataset:
    """``result``, less any intervals that cannot be added up along ``dim``, with a warning."""
    result = without_stale_intervals(result)
    if "paths" not in result:
        if "lower" in result:
            warn("Bounds without paths cannot be added up, so they are left out.", ForecastWarning)
        return _without_intervals(result)
    ids = result["simulation_id"].variable if "simulation_id" in result else None
    if ids is None or ids.chunks is not None:
        together = dim in settings_of(result).get("joint_dims", ["sex"])
    else:
        together = not any(_differ(ids.isel({dim: group}), dim).any() for group in groups)
    if together:
        return result
    warn(f"{_INDEPENDENT.format(dim=dim)} This one has the point forecast only.", ForecastWarning)
    return _without_intervals(result)


def aggregate_result(result: xr.Dataset, dim: str, weights: xr.DataArray) -> xr.Dataset:
    """One total along ``dim``, of a result that has passed :func:`can_add_paths`."""
    tables, counts = tables_of(result), counts_of(result)
    past = as_life_table(training_of(result)) if "training" in result else None
    evidence = next(data for data in (counts, past, tables["point"]) if data is not None)
    counted = counted_regions(evidence, dim)
    shares = shares_of(weights, counted, dim)

    def mean(table: xr.DataArray, when: str) -> xr.DataArray:
        years = table[when].variable if when in table.coords else None
        return mean_table(table, in_years(shares, years), counted, dim)

    total = without_open_factors(result).drop_vars(RECORDS, errors="ignore").drop_dims(dim)
    total = with_history(total, f"aggregate over {dim}")
    total.attrs.pop("input_digest", None)
    # A backtest must not weight a forecast by exposures from after its origin.
    is_backtest = "observed" in tables
    sums = {
        name: mean(table, "origin" if is_backtest else "year")
        for name, table in tables.items()
        if name != "observed"
    }
    if "paths" in sums and "simulation_id" in result and result["simulation_id"].chunks is not None:
        sums["paths"] = _refusing_independent(sums["paths"], result["simulation_id"].variable, dim)
    if counts is not None:
        counts = summed_counts(counts, counted, dim)
        total = total.assign(counts.rename(year="training_year"))
    if counts is not None and not training_is_edited(result):
        past = convert_counts(counts["deaths"], counts["exposure"])
        past = past.assign_attrs(credit_of(result.get("training", counts)))
    elif past is not None:
        past = mean(past, "year")
    if past is not None:
        sums["training"] = past.rename(year="training_year")
        if weights.attrs == WEIGHT_ATTRS:
            given = as_result_variable(weights, past["year"].values)
            total[WEIGHTS] = _combined(given, counted, dim, np.add)
    total = with_tables(total, **sums)

    if "paths" in sums and can_bound(result):
        for name, bound in bounds_like(result, without_open_factors(sums["paths"])).items():
            total[name] = bound.assign_attrs(sums["point"].attrs, quantity="bound")
    for name in _RECORDS_OF_FITS.keys() & result.keys():
        total[name] = _combined(result[name].variable, counted, dim, _RECORDS_OF_FITS[name])
    if is_backtest:
        return _with_observations(total, result, past, mean(tables["observed"], "year"))
    return with_records(total)


def _without_intervals(result: xr.Dataset) -> xr.Dataset:
    result = result.drop_vars([*_INTERVALS, *RECORDS], errors="ignore")
    return without_paths(result).drop_vars("level", errors="ignore")


def _differ(ids: xr.Variable, dim: str) -> xr.Variable:
    """Whether the simulation ids differ along ``dim``. The id 0, of no paths, is passed over."""
    known = ids.where(ids > 0)
    return known.fillna(-np.inf).max(dim) > known.fillna(np.inf).min(dim)


def _refusing_independent(paths: xr.DataArray, ids: xr.Variable, dim: str) -> xr.DataArray:
    """Lazy paths cannot be left out, so they raise when they are computed."""

    def refuse(differ: Bools) -> Floats:
        if differ.any():
            raise OptionError(_INDEPENDENT.format(dim=dim))
        return np.zeros(differ.shape)

    zeros = xr.apply_ufunc(refuse, _differ(ids, dim), dask="parallelized", output_dtypes=[float])
    return paths.copy(deep=False, data=(paths.variable + zeros).data)


def _combined(values: xr.Variable, counted: xr.Variable, dim: str, how: np.ufunc) -> xr.Variable:
    if dim not in values.dims:
        return values
    values = values.where(counted, np.nan if how is np.fmin else 0)
    return xr.apply_ufunc(
        how.reduce,
        in_one_chunk(xr.DataArray(values), dim).variable,
        input_core_dims=[[dim]],
        kwargs={"axis": -1},
        dask="parallelized",
        output_dtypes=[values.dtype],
        keep_attrs=True,
    )


def _with_observations(
    total: xr.Dataset, backtest: xr.Dataset, past: xr.DataArray | None, mean: xr.DataArray
) -> xr.Dataset:
    """What happened to the total, and its life expectancies."""
    if past is None:
        total = with_tables(total, observed=mean)
    else:
        years = backtest["year"].variable
        rows = np.minimum(np.searchsorted(past["year"].values, years), past.sizes["year"] - 1)
        later = past.variable.isel(year=xr.Variable(years.dims, rows))
        total["observed"] = later.where(years <= past["year"].values[-1])
        total = with_observed_factors(total, past)
    for name, quantity in backtest.items():
        if match := re.fullmatch(r"e(\d+)_(point|observed)", str(name)):
            years = along_age(life_expectancy_at, total[match[2]], age=int(match[1])).variable
            total[name] = years.dims, years.data, quantity.attrs
    return total
