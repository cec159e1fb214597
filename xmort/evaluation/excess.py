"""``excess_deaths``: the deaths that happened, less those that an earlier forecast expected."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import poisson

from xmort.core.counts import Counts, pooled_counts
from xmort.core.edits import warning_when
from xmort.core.labels import (
    ALL_CAUSES,
    age_edges,
    cause_names,
    in_one_chunk,
    shared_edges,
    spans,
    usual_ages,
)
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result, bound_probabilities
from xmort.core.table import Table
from xmort.errors import DataWarning, ForecastWarning, OptionError, XmortError, no_warnings, warn
from xmort.evaluation.projections import shared_populations
from xmort.forecasting.refit import is_one_region, refit
from xmort.forecasting.totals import counted_regions, without_total_sex
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx
from xmort.lifetable.observed import warning_if_incomplete, warning_of_gaps
from xmort.metadata import described
from xmort.validation import check_choice, listed

_LONG_NAMES = {
    "observed": "observed deaths",
    "expected": "expected deaths",
    "excess": "excess deaths",
    "lower": "lower bound of the excess deaths",
    "upper": "upper bound of the excess deaths",
}
_MISSING = "Excess deaths are NaN where counts or the baseline's rates are missing: {}."
_POOLED_BY_TABLE = (
    "The baseline's rates were pooled into wider age groups by its life table's people, who are "
    "older than real ones. The expected deaths can be several percent too high. Forecast from the "
    "counts of all ages, in their own age groups, and pass that forecast as it is."
)
_SOME_REGIONS = (
    "The baseline has only some regions of a regional forecast. Its paths were drawn again without "
    "future shocks, but from those regions alone, so the bounds are rough. Pass the whole "
    "forecast: the counts select the regions."
)
# A new fit whose life expectancy is further off, in years, has another uncertainty too.
_SAME_FIT = 0.25
# Too few die from this age on for it to matter how their ages are weighted.
_OLDEST_TELLING_AGE = 95
# From this mean on, a Poisson quantile is a normal one with a correction for skew.
_LARGE_MEAN = 20
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def excess_deaths(
    counts: xr.Dataset,
    baseline: Data,
    *,
    sum_over: str | Sequence[str] = "age",
    levels: float | Iterable[float] | None = None,
) -> xr.Dataset:
    """The deaths beyond those that a forecast made before a shock would expect.

    On each of the forecast's paths, the expected deaths are the observed exposure times the path's
    death rate, with Poisson chance. Sums are taken path by path, and only then the intervals.

    Parameters
    ----------
    counts
        Deaths and exposures with some of the forecast's years. Only the years, ages and
        populations that both have are used. Chunked counts stay lazy.
    baseline
        A forecast from the years before the shock; or a life table by year, which gives no
        intervals. If the model allowed for future shocks, as the default does, the paths are drawn
        again without them. Its ages are pooled into any wider groups of the counts, weighted by
        the people whom it was fitted to, grown older.
    sum_over
        The dimensions to add up, such as ``["age", "sex"]`` or ``["age", "sex", "year"]``.
    levels
        The coverage of the intervals in percent. By default the forecast's.

    Returns
    -------
    xarray.Dataset
        Numbers of deaths: ``observed``, ``expected`` and their difference, ``excess``, with its
        bounds ``lower`` and ``upper`` by ``level``.

    References
    ----------
    Msemburi and others (2023), The WHO estimates of excess mortality associated with the COVID-19
    pandemic. Nature 613.

    Examples
    --------
    >>> counts = xmort.datasets.simulate_counts(xmort.datasets.usa().sel(year=slice(1990, 2017)))
    >>> baseline = counts.sel(year=slice(2014)).mort.forecast(horizon=3, n_draws=200, seed=1)
    >>> excess = counts.mort.excess_deaths(baseline, sum_over=["age", "sex"])
    >>> excess["year"].values
    array([2015, 2016, 2017])
    """
    if kind_of(counts) is not Kind.COUNTS:
        raise OptionError("`counts` must be deaths and exposures; the forecast comes second.")
    forecast, dims = Result.parse(baseline).at_levels(levels), listed(sum_over)
    if forecast.kind is Kind.BACKTEST or not forecast.point.years.size:
        raise OptionError("`baseline` must be one forecast, or a life table with its years.")
    parsed = warning_if_incomplete(Counts.parse(counts).with_last_group_checked())
    if "sex" in dims:
        parsed = parsed.edit(without_total_sex)
    parsed, positions = _matched(parsed, forecast.point)
    labels = [str(name) for name in parsed.deaths.coords if name != "age_width"]
    for dim in dims:
        check_choice("dimension to add up", dim, labels, OptionError)
    dims = [dim for dim in dims if dim in parsed.deaths.dims]
    edges = age_edges(parsed.deaths)
    deaths, exposure = _without_totals(parsed, dims)

    def expected_on(rates: xr.DataArray) -> xr.DataArray:
        return xr.dot(exposure, xr.DataArray(rates.variable), dim=dims)

    def selected(table: Table) -> Table:
        return table.edit(_by_year).isel(positions).sel(year=deaths["year"].values)

    people = _people_by_age(selected(forecast.point), forecast, positions, edges)

    def rates_of(table: Table) -> xr.DataArray:
        return _pooled_rates(selected(table), people, edges)

    observed, rates = deaths.sum(dims, skipna=False), rates_of(forecast.point)
    figures = {"observed": observed, "expected": expected_on(rates).transpose(*observed.dims, ...)}
    figures["excess"] = warning_of_gaps(observed - figures["expected"], True, _MISSING)
    if forecast.can_bound and _paths_add_up(forecast, dims):
        calm = _without_future_shocks(forecast, dims)
        assert calm.paths is not None
        paths = rates_of(calm.paths).variable
        if calm is not forecast:
            # After a selection or a sum of populations, a new fit differs a little.
            paths = paths * rates.variable / rates_of(calm.point).variable
            paths = paths + warning_when(_lacks_regions(forecast, calm), _SOME_REGIONS)
        bounds = _poisson_bounds(
            expected_on(xr.DataArray(paths)), np.ravel(np.asarray(forecast.levels))
        )
        lower, upper = (
            (observed - bound).transpose("level", *observed.dims) for bound in bounds[::-1]
        )
        figures |= {"lower": lower, "upper": upper}
    attrs = {"quantity": "excess_deaths", "units": "1"}
    variables = {
        name: values.drop_attrs(deep=False).assign_attrs(attrs, long_name=_LONG_NAMES[name])
        for name, values in figures.items()
    }
    years = spans(parsed.deaths["year"].values)
    excess = xr.Dataset(variables, attrs=forecast.recipe.provenance() | {"years": years})
    if "variant" in excess.dims:
        excess.coords["variant"] = forecast.point.deaths["variant"].values
    return described(excess)


def _matched(counts: Counts, baseline: Table) -> tuple[Counts, dict[Hashable, Any]]:
    """The counts that the baseline covers, and the positions of their populations in it."""
    if _causes(counts.deaths) != _causes(baseline.deaths):
        raise OptionError(
            "The counts and the baseline must be of the same causes of death. For all causes, "
            "add them up first with mort.aggregate."
        )
    for name in _causes(counts.deaths):
        if not np.isin(counts.deaths[name], baseline.deaths[name]).any():
            raise OptionError(f"The counts and the baseline are for different labels of `{name}`.")
    if "year" not in counts.deaths.coords:
        raise OptionError("The counts have no `year`, so they cannot be matched with a forecast's.")
    counts = counts.edit(_by_year)
    in_counts, in_baseline = shared_populations(
        counts.deaths, baseline.deaths, ("the counts", "the baseline")
    )
    years = np.intersect1d(counts.deaths["year"], baseline.years)
    if not years.size:
        raise OptionError(
            f"The counts have none of the baseline's years, {spans(baseline.years)}: they have "
            f"{spans(counts.deaths['year'].values)}. Forecast from the years before the shock."
        )
    of_counts = age_edges(counts.deaths)
    edges = shared_edges(of_counts, age_edges(baseline.deaths))
    if edges[0] > of_counts[0] or edges[-1] < of_counts[-1]:
        ages = f"from {edges[0]:g}" + ("" if np.isinf(edges[-1]) else f" to under {edges[-1]:g}")
        warn(f"Only ages {ages} are counted, since the baseline lacks the rest.", DataWarning)
    counts = counts.edit(lambda array: array.isel(in_counts).sel(year=years)).pooled(edges)
    return counts, in_baseline


def _causes(deaths: xr.DataArray) -> set[Hashable]:
    """The names of the labels of causes, less any that says "All causes"."""
    names = cause_names(deaths)
    return {n for n in names if deaths[n].ndim or not re.fullmatch(ALL_CAUSES, str(deaths[n].data))}


def _people_by_age(
    point: Table, forecast: Result, positions: Mapping[Hashable, Any], edges: Floats
) -> xr.Variable | None:
    """The baseline's last exposures, grown older, if its ages must be pooled and it has any.

    Within an age group, real people are mostly younger than a life table's. Pooling by the table's
    would change the expected deaths by as much as a pandemic does.
    """
    ages, counts = point.ages, forecast.counts
    is_pooled = (np.diff(np.searchsorted(ages, edges)) > 1)[edges[:-1] < _OLDEST_TELLING_AGE].any()
    has_exposure = counts is not None and np.array_equal(counts.exposure["age"], ages)
    is_single = np.diff(ages).max() == 1
    was_pooled = any(step.name in ("abridge", "close") for step in forecast.recipe.steps)
    was_pooled &= not is_single or ages[-1] < _OLDEST_TELLING_AGE
    if was_pooled or (is_pooled and not has_exposure):
        warn(_POOLED_BY_TABLE, ForecastWarning)
    if counts is None or not has_exposure or not is_pooled:
        return None
    last = _by_year(counts.exposure).isel(positions, missing_dims="ignore").isel(year=-1)
    # Wider groups cannot be moved on by a year.
    steps = (point.years - last["year"].item()) * is_single
    return xr.apply_ufunc(
        _grown_older,
        in_one_chunk(last, "age").variable,
        point.mx().variable,
        xr.Variable("year", steps),
        input_core_dims=[["age"], ["age"], []],
        output_core_dims=[["age"]],
        kwargs={"ages": ages},
        dask="parallelized",
        output_dtypes=[float],
    )


def _grown_older(exposure: Floats, mx: Floats, steps: Ints, *, ages: Ints) -> Floats:
    """The people at each single age after ``steps`` years, with steady births and no migration."""
    people, mx = np.broadcast_arrays(exposure, np.nan_to_num(mx))
    surviving = np.exp(-(mx[..., :-1] + mx[..., 1:]) / 2)
    if (np.isnan(people) & (mx > 0))[..., ages < _OLDEST_TELLING_AGE].any():
        warn(_POOLED_BY_TABLE, ForecastWarning)
        lived = deaths_from_mx(mx, ages) / np.where(mx > 0, mx, np.inf)
        people = np.where(np.isnan(people).any(axis=-1, keepdims=True), lived, people)
    people = np.nan_to_num(people)
    for step in range(np.max(steps)):
        older = np.concatenate([people[..., :1], people[..., :-1] * surviving], axis=-1)
        older[..., -1] += people[..., -1] * np.exp(-mx[..., -1])
        people = np.where(np.asarray(steps > step)[..., None], older, people)
    # A group with nobody in it still needs a rate.
    return people + 1e-9


def _pooled_rates(table: Table, people: xr.Variable | None, edges: Floats) -> xr.DataArray:
    if people is None:
        return table.rates_between(edges)
    starts, ages = edges[:-1].astype(np.int64), {"age": table.ages}
    deaths, lived = (
        pooled_counts(xr.DataArray(array, ages).isel(age=table.ages < edges[-1]), starts)
        for array in (table.mx().variable * people, people)
    )
    return deaths / lived


def _by_year(data: Any) -> Any:
    return data if "year" in data.dims else data.expand_dims("year")


def _without_totals(counts: Counts, dims: list[str]) -> tuple[xr.DataArray, xr.DataArray]:
    """The deaths and the exposures, with zeros for any region that is a total of the others."""
    deaths, exposure = counts.deaths, counts.exposure
    for dim in set(dims) - {"age", "year", "sex", *cause_names(deaths)}:
        counted = counted_regions(counts, dim)
        deaths, exposure = deaths.where(counted, 0), exposure.where(counted, 0)
    return deaths, exposure


def _paths_add_up(forecast: Result, dims: list[str]) -> bool:
    for dim in set(dims) - {"age", "year"}:
        if forecast.independent_paths(dim).compute():
            warn(
                f"The paths along `{dim}` were not simulated together, so their sum has no "
                'interval. For paths that add up, forecast with the model "regional".',
                ForecastWarning,
            )
            return False
    return True


def _without_future_shocks(forecast: Result, dims: list[str]) -> Result:
    """A baseline that allows for a pandemic could not show one as an excess."""
    model = _calm(forecast.recipe.model)
    if model is None and forecast.kind is Kind.FORECAST and forecast.has_paths:
        warn(
            "The baseline has lost the record of its model, as happens in drop_attrs and "
            "xr.concat. If its paths hold future shocks, the lower bounds are too low. Pass the "
            "forecast as it was made.",
            ForecastWarning,
        )
    if model == forecast.recipe.model:
        return forecast
    try:
        with no_warnings():
            calm = Result.parse(
                refit(replace(forecast, recipe=replace(forecast.recipe, model=model)))
            )
        if not np.isin(forecast.point.years, calm.point.years).all():
            raise OptionError("It cannot be made again, as its last observed years were cut off.")
        if apart := [d for d in {*dims} - {"age", "year"} if calm.independent_paths(d).compute()]:
            raise OptionError(f"A new fit would draw the paths along `{apart[0]}` apart.")
        return calm.map(lambda table: _in_order_of(table, forecast.point))
    except XmortError as error:
        warn(
            f"The baseline's paths hold future shocks, so the lower bounds are too low. {error} "
            "Forecast with xmort.TrendModel(future_shock_rate=0).",
            ForecastWarning,
        )
        return forecast


def _lacks_regions(forecast: Result, calm: Result) -> xr.Variable:
    """Whether a new fit of a regional forecast shows that regions were left out since the first."""
    if is_one_region(forecast):
        return xr.Variable((), True)
    if {*forecast.recipe.settings.get("joint_dims", ())} <= {"sex"}:
        return xr.Variable((), False)
    age = usual_ages(forecast.point.ages)[-1]
    first, second = (each.point.life_expectancy(age).variable for each in (forecast, calm))
    return abs(first - second) > _SAME_FIT


def _in_order_of(table: Table, like: Table) -> Table:
    labels: dict[Hashable, Any] = {
        dim: like.deaths[dim].values for dim in table.dims if dim in like.deaths.coords
    }
    return table.edit(lambda both: both.sel(labels))


def _calm(description: Any) -> Any:
    """A model's description, with no future shocks in any of its parts."""
    if isinstance(description, Mapping):
        return {k: 0.0 if k == "future_shock_rate" else _calm(v) for k, v in description.items()}
    return list(map(_calm, description)) if isinstance(description, list) else description


def _poisson_bounds(means: xr.DataArray, levels: Floats) -> list[xr.DataArray]:
    """The lower and the upper bounds of a Poisson count whose mean varies along ``path``."""
    both = xr.apply_ufunc(
        _poisson_quantiles,
        in_one_chunk(means, "path"),
        input_core_dims=[["path"]],
        output_core_dims=[["level"]],
        kwargs={"probabilities": bound_probabilities(levels.tolist())},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"level": 2 * len(levels)}},
    )
    halves = slice(len(levels)), slice(len(levels), None)
    return [both.isel(level=half).assign_coords(level=levels) for half in halves]


def _poisson_quantiles(means: Floats, *, probabilities: Floats) -> Floats:
    """Chance is spread evenly over the sorted means, so no seed, order or chunk matters."""
    means, n_paths = np.sort(means, axis=-1), means.shape[-1]
    ranks = np.argsort(np.argsort(np.arange(n_paths) * _GOLDEN_RATIO % 1))
    chances = (ranks + 0.5) / n_paths
    z = ndtri(chances)
    draws = means + np.sqrt(means) * z + (z**2 - 1) / 6
    small = means < _LARGE_MEAN
    draws[small] = poisson.ppf(np.broadcast_to(chances, means.shape)[small], means[small])
    return np.moveaxis(np.quantile(draws, probabilities, axis=-1), 0, -1)
