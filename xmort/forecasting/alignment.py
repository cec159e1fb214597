"""Moving mortality onto a target life expectancy, and variants that follow percentiles."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.arguments import Numbers, aligned, as_argument, as_number, check_labels
from xmort.core.labels import RESULT_DIMS, in_one_chunk, population_dims, spans
from xmort.core.recipe import Kind
from xmort.core.result import WEIGHT_ATTRS, DataT, Result
from xmort.core.table import ALWAYS_EXTRAPOLATED, Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.forecasting.aggregate import aggregate_result
from xmort.forecasting.weights import in_years, matched_weights, recorded_weights
from xmort.kernels import lifetable, open_group
from xmort.kernels.arrays import Floats, Ints

_MULTIPLIER_ATTRS = {"long_name": "factor on the hazard at every age", "units": "1"}
_VARIANTS = ("low", "medium", "high")
# A multiplier outside 1/50 to 50 is refused, and one outside 1/5 to 5 gets a warning.
_LARGEST, _LARGEST_LIKELY = 50.0, 5.0
_BISECTIONS = 40
# Where nothing else says what a dimension holds, its name does.
_REGIONS = ("population", "region", "state", "province", "county", "district", "area")
_NOT_REGIONS = ("sex", "cause", "variant", "scenario", *RESULT_DIMS)


def align(
    data: DataT, target: Numbers | Mapping[int, float], age: int = 0, *, weights: Any = None
) -> DataT:
    """Move a forecast or a life table onto a target life expectancy.

    Each year's hazard is multiplied, at every age, by the one number that gives the target. For a
    forecast this adds the same amount to every age's pace of improvement. Each path gets the
    point forecast's multipliers, so the paths keep their spread around it.

    A target without the regions' dimension is the whole's. All regions then get the multipliers of
    their total, as :func:`aggregate` makes it, and so keep their differences.

    Parameters
    ----------
    data
        A forecast, a projected basis, a life table or counts.
    target
        Life expectancy, as a dict by year, or a DataArray by ``year`` and any of the other
        dimensions. For a forecast it is interpolated linearly from the last observed value, and
        after its last year the forecast's own pace resumes; a number is for the forecast's last
        year. A life table whose years run into the future, such as a basis, starts from its first
        year. Any other needs a value for each of its years, or one for all.
    age
        The age at which the target is the life expectancy.
    weights
        The regions' sizes, as :func:`aggregate` takes them. By default the data's own weights or
        exposures; without those the regions count equally, with a warning.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The aligned forecast, with the variables ``target`` and ``hazard_multiplier``, or the
        aligned life table, with those coordinates. The multiplier includes that of any earlier
        alignment. A forecast's observed years do not change. Its bounds are found again from the
        paths; bounds that have no paths are left out. Regions' life tables keep their ``weights``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> aligned = table.mort.forecast(horizon=13, levels=()).mort.align({2030: 84})
    >>> round(float(aligned.point.sel(year=2030).mort.life_expectancy()), 2)
    84.0
    """
    at_age = int(as_number(age, "age", whole=True))
    wanted: xr.DataArray = _as_target(target)
    result = _with_sizes(Result.parse(data), weights)
    _warn_of_other_labels(target, result.point.deaths, at_age)
    regions: list[str] = [dim for dim in region_dims(result) if dim not in wanted.dims]
    _warn_of_unknown_dims(result, [*regions, *wanted.dims])
    whole = _total(result.without_paths(), regions)
    if result.is_table and not _is_basis_with_gaps(result, wanted):
        by_year = _for_years(whole.point.deaths, wanted)
        multiplier = _multiplier_for(whole.point, by_year, at_age)
    else:
        if not result.is_table:
            _check_forecast(result, "align")
        if "year" not in wanted.dims:
            last_year = wanted.coords.get("year", result.point.years[-1])
            wanted = wanted.expand_dims(year=np.ravel(last_year))
        by_year = _target_path(whole, aligned(whole.point.deaths, target=wanted)["target"], at_age)
        multiplier = _held_after_last(_multiplier_for(whole.point, by_year, at_age))
    moved = result.map(lambda table: _with_multiplier(table, multiplier))
    in_all = multiplier.variable
    if (earlier := result.records.variables.get("hazard_multiplier")) is not None:
        in_all = (in_all.fillna(1) * earlier.fillna(1)).where(in_all.notnull() | earlier.notnull())
    target_attrs = {"long_name": f"target life expectancy at {at_age}", "units": "year"}
    records = result.records.assign(
        hazard_multiplier=(in_all.dims, in_all.data, _MULTIPLIER_ATTRS),
        target=(
            multiplier.dims,
            by_year.variable.set_dims(multiplier.sizes).data + 0.0,
            target_attrs,
        ),
    )
    sizes = _in_years_of(result.training or result.point, result.weights)
    moved = replace(moved, records=records, weights=sizes)
    arguments = recorded_weights({"target": wanted, "age": at_age}, weights)
    return moved.then("align", arguments).to_xarray()


def variants(
    forecast: xr.Dataset,
    percentiles: Sequence[float] | Mapping[str, float] = (10, 50, 90),
    *,
    age: int = 0,
    weights: Any = None,
) -> xr.DataArray:
    """Low, medium and high variants of a forecast, as life tables.

    Each is the point forecast, aligned in every year with a percentile of the paths' life
    expectancy. The low variant has the low life expectancy, and so the high mortality.

    Regions that were forecast together follow the percentiles of their total, and so add up to its
    variants. Populations that were forecast apart each follow their own.

    Parameters
    ----------
    forecast
        A forecast with paths.
    percentiles
        Three rising numbers from 0 to 100, for ``low``, ``medium`` and ``high``; or a dict that
        names any number of variants.
    age
        The age at which life expectancy follows the percentiles.
    weights
        The regions' sizes, in place of the forecast's own weights or exposures.

    Returns
    -------
    xarray.DataArray
        Life tables along ``variant``, with the coordinate ``percentile``. They keep the
        forecast's weights or exposures as ``weights``, which :func:`aggregate` uses.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> table.mort.forecast(horizon=10, n_draws=50, seed=1).mort.variants().variant.values
    array(['low', 'medium', 'high'], dtype='<U6')
    """
    at_age, chosen = int(as_number(age, "age", whole=True)), _named_percentiles(percentiles)
    result = _with_sizes(Result.parse(forecast), weights)
    _check_forecast(result, "variants")
    if result.paths is None or not result.has_paths:
        raise OptionError(
            "Variants follow percentiles of the paths, and this forecast has none. Forecast with "
            "the default `levels`, `uncertainty` and `keep_paths`."
        )
    check_labels(xr.DataArray(at_age), result.point.deaths, "age")
    whole = _total(result, [dim for dim in region_dims(result) if _move_together(result, dim)])
    assert whole.paths is not None
    by_path = in_one_chunk(whole.paths.life_expectancy(at_age), "path")
    targets = by_path.quantile(chosen.values / 100, "path", skipna=False)
    targets = targets.rename(quantile="variant").assign_coords(variant=chosen["variant"].values)
    moved = _with_multiplier(result.point, _multiplier_for(whole.point, targets, at_age))
    sizes = _sizes(result) if population_dims(result.point.deaths) else None
    if sizes is not None and weights is None:
        sizes = xr.DataArray(in_years(sizes, None))
    tables = Result(Kind.TABLE, moved, weights=_in_years_of(moved, sizes)).to_xarray()
    return tables.assign_coords(percentile=chosen.variable).transpose("variant", ...)


def _sizes(result: Result) -> xr.DataArray | None:
    if result.weights is not None:
        return result.weights
    return result.counts.exposure if result.counts else None


def region_dims(result: Result) -> list[str]:
    """The dimensions whose populations are parts of a whole."""
    sizes, joint = _sizes(result), result.recipe.settings.get("joint_dims", ())

    def differs_in_size(dim: str) -> bool:
        # Results that were joined along a new dimension have copies of their exposures.
        if sizes is None or dim not in sizes.dims:
            return False
        return sizes.chunks is not None or bool((sizes.max(dim) > sizes.min(dim)).any())

    return [
        dim for dim in _other_dims(result) if dim in (*_REGIONS, *joint) or differs_in_size(dim)
    ]


def _other_dims(result: Result) -> list[str]:
    dims = map(str, population_dims(result.point.deaths))
    return [dim for dim in dims if dim not in _NOT_REGIONS and result.point.sizes[dim] > 1]


def _warn_of_unknown_dims(result: Result, known: Sequence[Hashable]) -> None:
    if unknown := [dim for dim in _other_dims(result) if dim not in known]:
        warn(
            f"Every `{unknown[0]}` is put on the same target. If they are regions and the target "
            "is their whole's, pass their sizes as `weights`.",
            DataWarning,
        )


def _warn_of_other_labels(target: Any, table: xr.DataArray, age: int) -> None:
    """A selection leaves its label behind, which shows whose target this is."""
    labels = {name: c.item() for name, c in getattr(target, "coords", {}).items() if not c.ndim}
    if "sex" in labels and table.sizes.get("sex", 1) > 1:
        warn(
            f"`target` is labelled sex={labels['sex']}, but each sex is put on it by itself. Give "
            "it a value for each sex, or select one sex of the data.",
            DataWarning,
        )
    if labels.get("age", age) != age:
        warn(
            f"`target` is labelled age={labels['age']}, but is taken for life expectancy at {age}. "
            f"Pass age={labels['age']}, or drop the label.",
            DataWarning,
        )


def _with_sizes(result: Result, weights: Any) -> Result:
    """With the user's ``weights``. Counts become a life table that keeps its regions' exposures."""
    if weights is not None:
        dims = _other_dims(result)
        dims = [dim for dim in dims if dim in getattr(weights, "dims", ())] or dims
        if not dims:
            raise OptionError("`weights` are the sizes of regions, and these data have none.")
        sizes = matched_weights(weights, result.point.deaths, dims[0])
    elif result.counts and result.is_table and region_dims(result):
        sizes = result.counts.exposure.reindex(age=result.point.ages, method="ffill")
    else:
        return result
    return replace(result, counts=None if result.is_table else result.counts, weights=sizes)


def _in_years_of(table: Table, sizes: xr.DataArray | None) -> xr.DataArray | None:
    """``sizes`` as a result keeps them."""
    if sizes is None:
        return None
    kept = in_years(sizes, table.deaths.coords.variables.get("year"))
    years = {"year": table.years} if "year" in kept.dims else {}
    return xr.DataArray(kept, years, attrs=WEIGHT_ATTRS)


def _move_together(result: Result, dim: str) -> bool:
    """Whether the paths along ``dim`` were simulated together, as far as is known by now."""
    apart = result.independent_paths(dim)
    if apart.chunks is not None and result.recipe.settings:
        return dim in result.recipe.settings.get("joint_dims", ())
    return not apart


def _total(result: Result, regions: Sequence[str]) -> Result:
    for dim in regions:
        result = aggregate_result(result, dim)
    return result


def _check_forecast(result: Result, function: str) -> None:
    if result.kind not in (Kind.FORECAST, Kind.PROJECTION):
        held = "a backtest" if result.kind is Kind.BACKTEST else "only life tables or counts"
        raise OptionError(f"`{function}` needs the whole Dataset of a forecast, and got {held}.")
    if "birth_year" in result.point.deaths.coords:
        raise OptionError(f"Call `{function}` on the forecast first, and then follow its cohorts.")
    if "year" not in result.point.dims:
        raise OptionError(
            f"`{function}` needs a forecast with a `year` dimension. Select years with a list."
        )


def _named_percentiles(percentiles: Any) -> xr.DataArray:
    is_named = isinstance(percentiles, Mapping)
    numbers = as_argument([*percentiles.values()] if is_named else percentiles, "percentiles")
    values = np.ravel(numbers)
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
    if isinstance(target, xr.Dataset):
        raise OptionError("`target` is a Dataset. Pass one of its variables, such as `point`.")
    if isinstance(target, Mapping | pd.Series):
        by_year = dict(target.items())
        target = xr.DataArray(list(by_year.values()), {"year": list(by_year)})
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


def _is_basis_with_gaps(table: Result, target: xr.DataArray) -> bool:
    """Whether a life table is a projection, of whose years ``target`` has only some."""
    years, given = table.point.years, target.coords.get("year", table.point.years)
    is_basis = table.point.is_projected and "origin" not in table.point.deaths.coords
    return is_basis and not np.isin(years, given).all()


def _for_years(table: xr.DataArray, target: xr.DataArray) -> xr.DataArray:
    if "year" in target.dims and "year" in table.coords:
        if (absent := np.setdiff1d(table["year"], target["year"])).size:
            raise OptionError(
                f"`target` has no value for {spans(absent)}. A life table needs one for each of "
                "its years; only a whole forecast has an observed value to interpolate from."
            )
        target = target.sel(year=table["year"].values)
    return aligned(table, target=target)["target"]


def _target_path(forecast: Result, target: xr.DataArray, age: int) -> xr.DataArray:
    """The target in each forecast year; NaN before its start and after its last."""
    observed = forecast.last_observed()
    if forecast.is_table:
        observed = forecast.point.isel({"year": 0})
        warn(
            f"The target starts from the table's first year, {observed.years[0]}, and moves every "
            "later one. If some of those were observed, select the years from the last of them on.",
            DataWarning,
        )
    if observed is None:
        raise OptionError("This forecast has lost its last observed year, where a target starts.")
    check_labels(xr.DataArray(age), observed.deaths, "age")
    origin, years = observed.years.item(), forecast.point.years
    target = target.sel(year=target["year"] > origin)
    if not target.notnull().any():
        raise OptionError(f"`target` has no value after {origin}, the last observed year.")
    if target.isnull().all("year").any():
        warn("Populations for which `target` has no value are left as they are.", DataWarning)
    knots = np.append(origin, target["year"].values)

    def interpolated(start: float, later: Floats) -> Floats:
        values = np.append(start, later)
        known = np.append(True, ~np.isnan(later))
        path = np.interp(years, knots[known], values[known], right=np.nan)
        return np.where(years > origin, path, np.nan)

    path = xr.apply_ufunc(
        interpolated,
        observed.life_expectancy(age).reset_coords(drop=True),
        target.rename(year="target_year"),
        input_core_dims=[[], ["target_year"]],
        output_core_dims=[["year"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"year": len(years)}},
    )
    return path.assign_coords(year=years)


def _held_after_last(multipliers: xr.DataArray) -> xr.DataArray:
    """In a year with no target, the last multiplier before it, or else 1."""

    def held(values: Floats) -> Floats:
        rows = pd.DataFrame(values.reshape(-1, values.shape[-1]))
        return rows.ffill(axis=1).fillna(1.0).to_numpy().reshape(values.shape)

    return xr.apply_ufunc(
        held,
        in_one_chunk(multipliers, "year"),
        input_core_dims=[["year"]],
        output_core_dims=[["year"]],
        dask="parallelized",
        output_dtypes=[float],
    )


def _with_multiplier(table: Table, multiplier: xr.DataArray) -> Table:
    """``table`` with its hazards multiplied; as it was where ``multiplier`` is NaN."""
    multiplied = table.remade(_multiplied, multiplier.fillna(1.0).reset_coords(drop=True))
    return replace(multiplied, own_rate=True)


def _multiplier_for(table: Table, expectancy: xr.DataArray, age: int) -> xr.DataArray:
    """The multiplier that gives ``table`` this life expectancy at ``age``; NaN with it."""
    check_labels(xr.DataArray(age), table.deaths, "age")
    return xr.apply_ufunc(
        _solved,
        table.deaths.reset_coords(drop=True),
        table.open_factor,
        expectancy.reset_coords(drop=True),
        input_core_dims=[["age"], [], []],
        kwargs={"ages": table.ages, "age": age},
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )


def _multiplied(
    deaths: Floats, factor: Floats, multiplier: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """The deaths and the open-group factor under ``multiplier`` times the hazard."""
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-lifetable.qx_from_deaths(deaths))
    changed = lifetable.deaths_from_qx(-np.expm1(-hazards * np.asarray(multiplier)[..., None]))
    if ages[-1] >= ALWAYS_EXTRAPOLATED:
        return changed, np.ones(changed.shape[:-1])
    deaths = np.broadcast_to(deaths, changed.shape)
    expectancy = open_group.open_expectancy(deaths, ages, factor * multiplier)
    return changed, np.nan_to_num(open_group.factor_for(changed, expectancy, ages), nan=1.0)


def _solved(deaths: Floats, factor: Floats, expectancy: Floats, ages: Ints, age: int) -> Floats:
    """Bisection on the logarithm, since life expectancy falls as the multiplier rises."""

    def reached(logs: Floats) -> Floats:
        changed, new_factor = _multiplied(deaths, factor, np.exp(logs), ages)
        return lifetable.life_expectancy_at(changed, ages, age, new_factor)

    logs, step = np.zeros(np.broadcast(deaths[..., 0], expectancy).shape), np.log(_LARGEST)
    for _ in range(_BISECTIONS):
        step /= 2
        logs = logs + np.where(reached(logs) > expectancy, step, -step)
    missed = np.asarray(reached(logs) - expectancy)
    multiplier = np.where(np.isnan(missed), np.nan, np.exp(logs))
    if (far := np.abs(np.log(multiplier)) > np.log(_LARGEST_LIKELY)).any():
        out_of_reach = np.abs(missed) > 1e-6
        worst = out_of_reach if out_of_reach.any() else far
        target = np.broadcast_to(expectancy, far.shape)[worst][0]
        needs = f"A life expectancy of {target:.4g} at age {age} needs"
        advice = "Is the target for that age, and in years still to live?"
        if out_of_reach.any():
            raise OptionError(f"{needs} mortality to change over {_LARGEST:g}-fold. {advice}")
        warn(f"{needs} {multiplier[worst][0]:.2g} times the mortality. {advice}", DataWarning)
    return multiplier
