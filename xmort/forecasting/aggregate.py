"""``aggregate``: regions into a total or into groups, and the sexes into both together."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS, in_one_chunk, shortlist
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.forecasting.totals import counted_regions
from xmort.forecasting.weights import (
    as_result_variable,
    checked_counts,
    equal_weights,
    in_years,
    matched_weights,
    mean_table,
    shares_of,
    summed_counts,
)
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.schema.counts import WEIGHT_ATTRS, WEIGHTS, counts_of, is_counts
from xmort.schema.edits import RECORDS, with_records, without_stale_intervals
from xmort.schema.open_group import FACTOR_COORDS, without_open_factors
from xmort.schema.results import (
    bounds_like,
    can_bound,
    digest,
    require_point,
    settings_of,
    training_is_edited,
    training_of,
    with_history,
    with_tables,
    without_paths,
)
from xmort.schema.table import as_life_table, credit_of
from xmort.untyped.apply import DataT, along_age, tables_of
from xmort.untyped.convert.counts import convert_counts
from xmort.untyped.open_group import with_observed_factors
from xmort.validation import listed

Grouping = str | xr.DataArray | Mapping[Any, Any]


def aggregate(
    data: DataT,
    dim: str | Sequence[str] = "population",
    groups: Grouping | None = None,
    *,
    weights: Any = None,
) -> DataT:
    """Add regions up into a total or into groups, or the sexes into both together.

    Counts are summed. Of life tables, the death rates are averaged with exposures as weights: in a
    forecast the last observed ones, for the point and on each path. An empty region, or one that
    is the total of the others, is left out with a warning. A year that some region lacks is
    missing in the result.

    Parameters
    ----------
    data
        Counts, a life table, a forecast or a backtest. Chunked data stay lazy.
    dim
        The dimension to add up, such as ``"population"`` or ``"sex"``, or a list of them.
    groups
        ``{"east": ["NSW", "VIC"], ...}``, ``{"NSW": "east", ...}``, or a coordinate along ``dim``
        or its name. The groups become the labels of ``dim``. By default there is one total.
    weights
        In place of the exposures: a number for each label, or a DataArray that may also have
        ``sex``, ``age`` and ``year``. Each year takes the weights of that year or the last before.
        By default those of a :class:`RegionalModel`, if it had any. Life tables with neither
        weights nor exposures count equally, with a warning.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The same kind of thing. A forecast keeps its paths and bounds if the paths were simulated
        together, as those of ``"regional"`` are, and those of the sexes. A backtest has no paths,
        and so loses its bounds.
    """
    dims = listed(dim)
    if not dims or (groups is not None and len(dims) > 1):
        raise OptionError("`dim` names a dimension, or lists several if there are no `groups`.")
    if is_counts(data) and weights is not None:
        raise OptionError("Counts are summed, so they take no `weights`.")
    if len(dims) == 1:
        return _along(data, dims[0], groups, weights)
    by_label = isinstance(weights, xr.DataArray) and not set(dims).isdisjoint(weights.dims)
    for name in dims:
        # Weights by region alone leave the sexes to their exposures.
        own = None if by_label and name not in weights.dims else weights
        data = _along(data, name, None, own)
        if isinstance(own, xr.DataArray):
            weights = own.sum(name, min_count=1)
    return data


def _along(data: Any, dim: str, groups: Grouping | None, weights: Any) -> Any:
    counts = is_counts(data)
    if counts:
        data = checked_counts(data)
    elif isinstance(data, xr.Dataset):
        require_point(data)
    else:
        data = as_life_table(data)
    table = data if isinstance(data, xr.DataArray) else data["deaths" if counts else "point"]
    _check_dim(table, dim)
    members = {None: np.arange(table.sizes[dim])} if groups is None else _members(groups, data, dim)

    if weights is not None:
        weights = matched_weights(weights, table, dim)
    elif not counts:
        weights = carried_weights(data, dim) if isinstance(data, xr.Dataset) else None
        weights = equal_weights(table, dim) if weights is None else weights
    if isinstance(data, xr.Dataset) and not counts:
        data = can_add_paths(data, dim, members.values())

    sums = []
    for positions in members.values():
        own = {dim: positions if groups is not None else slice(None)}
        sums.append(_total(data.isel(own), dim, None if counts else weights.isel(own)))
    if groups is not None:
        result = _joined(sums, dim, list(members), table.dims)
    else:
        result = sums[0].assign_coords(sex="total") if dim == "sex" else sums[0]
    if "training" in getattr(result, "data_vars", ()) and result["training"].chunks is None:
        result.attrs["input_digest"] = digest(result["training"])
    return result


def _total(data: Any, dim: str, weights: xr.DataArray | None) -> Any:
    if weights is None:
        return summed_counts(data, counted_regions(data, dim), dim)
    if isinstance(data, xr.Dataset):
        return aggregate_result(data, dim, weights)
    counted = counted_regions(data, dim)
    years = data["year"].variable if "year" in data.coords else None
    return mean_table(data, in_years(shares_of(weights, counted, dim), years), counted, dim)


def _check_dim(table: xr.DataArray, dim: str) -> None:
    choices = [d for d in table.dims if d not in ("year", "age", *RESULT_DIMS)]
    if dim not in choices:
        raise OptionError(
            f"Cannot add up along {dim!r}. The dimensions of populations are {choices or 'none'}."
        )
    if dim == "sex" and not {"female", "male"} <= set(labels := table["sex"].values.tolist()):
        raise OptionError(f"Both sexes together need 'female' and 'male'; the data have {labels}.")


def _members(groups: Grouping, data: xr.DataArray | xr.Dataset, dim: str) -> dict[Any, np.ndarray]:
    """The positions of each group's members."""
    index = data.get_index(dim)
    if dim == "sex":
        raise OptionError("The sexes make one total, so they take no `groups`.")
    if isinstance(groups, str) and groups in data.coords:
        groups = data[groups]
    if isinstance(groups, xr.DataArray) and groups.dims == (dim,):
        groups = groups.to_series().dropna()
    if not hasattr(groups, "items") or not len(groups):
        raise OptionError(
            f"`groups` is a coordinate along `{dim}` or its name, or a dict such as "
            f"{{'east': {index[:2].tolist()}}}."
        )
    labels: dict[Hashable, list[Any]] = {}
    lists = any(isinstance(v, Iterable) and not isinstance(v, str) for _, v in groups.items())
    for key, value in groups.items():
        name, own = (key, listed(value)) if lists else (value, [key])
        labels.setdefault(name, []).extend(own)
    for name, own in labels.items():
        if unknown := [label for label in own if label not in index]:
            raise OptionError(
                f"The group {name!r} has {shortlist(map(repr, unknown))}, which the data lack. "
                f"Their `{dim}` labels are {shortlist(map(repr, index))}."
            )
        if not own or len(set(own)) < len(own):
            raise OptionError(f"The group {name!r} must list some regions, and each only once.")
    if len(spare := index[~index.isin([label for own in labels.values() for label in own])]):
        warn(f"These are in no group, and are left out: {shortlist(map(str, spare))}.", DataWarning)
    return {name: index.get_indexer(own) for name, own in labels.items()}


def _joined(sums: list[Any], dim: str, names: list[Any], order: Sequence[Hashable]) -> Any:
    factors = [name for name in FACTOR_COORDS if name in sums[0].coords]
    options: dict[str, Any] = {"data_vars": "all"} if isinstance(sums[0], xr.Dataset) else {}
    joined = xr.concat(sums, dim, coords=factors, compat="override", join="exact", **options)
    before = order[: order.index(dim) + 1]
    return joined.assign_coords({dim: names}).transpose(*before, ...)


# Adding up the regions of a forecast or a backtest.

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
