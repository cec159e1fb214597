"""Moving mortality onto a target life expectancy, and variants that follow percentiles."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats
from xmort.lifetable.apply import DataT, tables_of, with_new_forecasts
from xmort.lifetable.arguments import Numbers, aligned, as_argument, as_number, check_labels
from xmort.lifetable.assumptions.multipliers import multiplier_for, with_multiplier
from xmort.lifetable.summaries import life_expectancy
from xmort.schema.chunks import in_one_chunk
from xmort.schema.labels import spans
from xmort.schema.results import kind_of, last_observed, with_history
from xmort.schema.table import as_life_table

_MULTIPLIER = "hazard_multiplier"
_MULTIPLIER_ATTRS = {"long_name": "factor on the hazard at every age", "units": "1"}
_VARIANTS = ("low", "medium", "high")


def align(data: DataT, target: Numbers | Mapping[int, float], age: int = 0) -> DataT:
    """Move a forecast or a life table onto a target life expectancy.

    Each year's hazard is multiplied, at every age, by the one number that gives the target. For a
    forecast this adds the same amount to every age's pace of improvement. Each path gets the
    point forecast's multipliers, so the paths keep their spread around it.

    Parameters
    ----------
    data
        A forecast or a life table.
    target
        Life expectancy, as a dict by year, or a DataArray by ``year`` and any of the other
        dimensions. For a forecast it is interpolated linearly from the last observed value, and
        after its last year the forecast's own pace resumes; a number is for the forecast's last
        year. A life table needs a value for each of its years, or one for all.
    age
        The age at which the target is the life expectancy.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The aligned forecast, with the variable ``hazard_multiplier``, or the aligned life table,
        with that coordinate. A forecast's observed years do not change. Its bounds are found
        again from the paths; bounds that have no paths are left out.
    """
    at_age, wanted = int(as_number(age, "age", whole=True)), _as_target(target)
    if not isinstance(data, xr.Dataset):
        table = as_life_table(data)
        multiplier = multiplier_for(table, _for_years(table, wanted), at_age)
        multiplier.attrs = dict(_MULTIPLIER_ATTRS)
        return with_multiplier(table, multiplier).assign_coords({_MULTIPLIER: multiplier.variable})

    _check_forecast(data, "align")
    point = as_life_table(data["point"])
    if "year" not in wanted.dims:
        wanted = wanted.expand_dims(year=np.ravel(wanted.coords.get("year", point["year"][-1])))
    path = _target_path(data, aligned(point, target=wanted)["target"], at_age)
    found = multiplier_for(point, path, at_age)
    multiplier = xr.apply_ufunc(
        _held_after_last,
        in_one_chunk(found, "year"),
        input_core_dims=[["year"]],
        output_core_dims=[["year"]],
        dask="parallelized",
        output_dtypes=[float],
    ).assign_attrs(_MULTIPLIER_ATTRS)
    moved = with_new_forecasts(data, lambda table: with_multiplier(table, multiplier))
    return with_history(moved, "align").assign({_MULTIPLIER: multiplier.variable})


def variants(
    forecast: xr.Dataset,
    percentiles: Sequence[float] | Mapping[str, float] = (10, 50, 90),
    *,
    age: int = 0,
) -> xr.DataArray:
    """Low, medium and high variants of a forecast, as life tables.

    Each is the point forecast, aligned in every year with a percentile of the paths' life
    expectancy. The low variant has the low life expectancy, and so the high mortality.

    Parameters
    ----------
    forecast
        A forecast with paths.
    percentiles
        Three rising numbers from 0 to 100, for ``low``, ``medium`` and ``high``; or a dict that
        names any number of variants.
    age
        The age at which life expectancy follows the percentiles.

    Returns
    -------
    xarray.DataArray
        Life tables along ``variant``, with the coordinate ``percentile``.
    """
    _check_forecast(forecast, "variants")
    at_age, chosen = int(as_number(age, "age", whole=True)), _named_percentiles(percentiles)
    tables = tables_of(forecast)
    if "paths" not in tables or "path" not in tables["paths"].dims:
        raise OptionError(
            "Variants follow percentiles of the paths, and this forecast has none. Forecast with "
            "the default `levels`, `uncertainty` and `keep_paths`."
        )
    by_path = in_one_chunk(life_expectancy(tables["paths"], at_age), "path")
    targets = by_path.quantile(chosen.values / 100, "path", skipna=False)
    targets = targets.rename(quantile="variant").assign_coords(variant=chosen["variant"].values)
    moved = with_multiplier(tables["point"], multiplier_for(tables["point"], targets, at_age))
    return moved.assign_coords(percentile=chosen.variable).transpose("variant", ...)


def _check_forecast(data: Any, function: str) -> None:
    is_forecast = isinstance(data, xr.Dataset) and kind_of(data) in ("forecast", None)
    if not (is_forecast and "point" in data and "year" in data.dims):
        raise OptionError(
            f"`{function}` needs a forecast with a `year` dimension. Select years with a list."
        )


def _named_percentiles(percentiles: Any) -> xr.DataArray:
    is_named = isinstance(percentiles, Mapping)
    given = as_argument([*percentiles.values()] if is_named else percentiles, "percentiles")
    values = np.ravel(given)
    if not is_named and (len(values) != len(_VARIANTS) or (np.diff(values) <= 0).any()):
        raise OptionError(
            "`percentiles` are three rising numbers, for the low, medium and high variants. Name "
            'any others with a dict, as in {"low": 25, "high": 75}.'
        )
    if values.max() <= 1 or values.min() <= 0 or values.max() >= 100:
        raise OptionError(f"`percentiles` lie between 0 and 100, as 10 or 90; got {values}.")
    names = [str(name) for name in percentiles] if is_named else list(_VARIANTS)
    return xr.DataArray(values, {"variant": names})


def _as_target(target: Any) -> xr.DataArray:
    """Life expectancies with sorted years. NaN stands for a year with no target."""
    if isinstance(target, Mapping | pd.Series):
        by_year = dict(target.items())
        target = xr.DataArray(list(by_year.values()), {"year": list(by_year)})
    if isinstance(target, xr.Dataset):
        raise OptionError("`target` is a Dataset. Pass one of its variables, such as `point`.")
    if not isinstance(target, xr.DataArray):
        return xr.DataArray(as_number(target, "target", above=0))
    as_argument(target.fillna(1) if target.dtype.kind == "f" else target, "target", above=0)
    if "age" in target.dims:
        raise OptionError("`target` is life expectancy at one age. Select it, and give `age`.")
    if "year" in target.dims:
        if "year" not in target.indexes or not target.indexes["year"].is_unique:
            raise OptionError("`target` needs `year` labels, each once.")
        as_argument(target["year"].values, "target's year", whole=True)
        target = target.sortby("year")
    others = [name for name in target.coords if name not in (*target.dims, "year")]
    return target.drop_vars(others).compute()


def _for_years(table: xr.DataArray, target: xr.DataArray) -> xr.DataArray:
    if "year" in target.dims and "year" in table.coords:
        if (absent := np.setdiff1d(table["year"], target["year"])).size:
            raise OptionError(
                f"`target` has no value for {spans(absent)}. A life table needs one for each of "
                "its years; only a whole forecast has an observed value to interpolate from."
            )
        target = target.sel(year=table["year"].values)
    return aligned(table, target=target)["target"]


def _target_path(forecast: xr.Dataset, target: xr.DataArray, age: int) -> xr.DataArray:
    """The target in each forecast year; NaN after its last."""
    observed = last_observed(forecast)
    if observed is None:
        raise OptionError("This forecast has lost its last observed year, where a target starts.")
    check_labels(xr.DataArray(age), observed, "age")
    origin, years = int(observed["year"]), forecast["year"].values
    target = target.sel(year=target["year"] > origin)
    if not target.notnull().any():
        raise OptionError(f"`target` has no value after {origin}, the last observed year.")
    if target.isnull().all("year").any():
        warn("Populations for which `target` has no value are left as they are.", DataWarning)
    knots = np.append(origin, target["year"].values)

    def interpolated(start: float, later: Floats) -> Floats:
        values = np.append(start, later)
        known = np.append(True, ~np.isnan(later))
        return np.interp(years, knots[known], values[known], right=np.nan)

    path = xr.apply_ufunc(
        interpolated,
        life_expectancy(observed, age).reset_coords(drop=True),
        target.rename(year="target_year"),
        input_core_dims=[[], ["target_year"]],
        output_core_dims=[["year"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"year": len(years)}},
    )
    return path.assign_coords(year=years)


def _held_after_last(multipliers: Floats) -> Floats:
    """NaN along the last axis becomes the last multiplier before it, or else 1."""
    rows = pd.DataFrame(multipliers.reshape(-1, multipliers.shape[-1]))
    return rows.ffill(axis=1).fillna(1.0).to_numpy().reshape(multipliers.shape)
