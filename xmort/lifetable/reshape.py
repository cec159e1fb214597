"""The same mortality at other ages or years: closing, extending, regrouping and interpolating."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from xmort.core.arguments import as_number
from xmort.core.counts import Counts
from xmort.core.labels import age_edges, spans, year_step
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, DataT, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates
from xmort.kernels.lifetable import (
    ax_from_deaths,
    deaths_from_qx,
    person_years,
    qx_from_deaths,
    survivors,
)
from xmort.kernels.open_group import hazard_factor, open_expectancy, open_years

# Mortality rises faster after 80 than before, so a fit that reaches far back or ends early is low.
_FITTED_YEARS, _LOWEST_TO_EXTEND = 10, 85
_OLDEST = 150
# The fit weighs ages by their share of this many lives, against a faint prior.
_LIVES = 1e6
# From birth, the cumulative hazard grows about as this power of age.
_INFANT_POWER = 0.15
# The cumulative hazard given to a group that nobody survives.
_FINAL_HAZARD = 6.0
_LEAST_HAZARD = 1e-12


def close(data: DataT, age: int) -> DataT:
    """Pool the deaths at ``age`` and above into an open group.

    Below 110 the open group keeps the death rate of the ages that it pools, so life expectancy
    does not change.

    Parameters
    ----------
    data
        A life table, counts or a forecast. Slicing old ages off first would lose their deaths.
    age
        One of the table's ages, after its first.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The shorter table. For a forecast, each path and each observed year is closed, and the
        bounds are found again from the paths; bounds that have no paths are left out.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> table.mort.close(100).age.values[-2:]
    array([ 99, 100])
    """
    open_age, result = as_number(age, "age"), Result.parse(data)
    ages = result.point.ages
    if open_age not in ages[1:]:
        raise OptionError(
            f"Cannot close the table at age {open_age:g}: choose the start of one of its age "
            f"groups, from {ages[1]} to {ages[-1]}."
        )
    closed = result.map_all(lambda table: table.closed(int(open_age)))
    return closed.then("close", {"age": int(open_age)}).to_xarray()


def abridge(data: DataT, open_age: int | None = None) -> DataT:
    """Pool single ages into the groups of an abridged table: 0, 1 to 4, 5 to 9, and so on.

    The chance of surviving from the start of one group to another does not change.
    :func:`survival_ratios` of the result are those for steps of five years. They and
    life expectancy rest on an estimate of the years lived within each group, so they can differ a
    little from those of single ages.

    Parameters
    ----------
    data
        A life table, a forecast, or counts, which are summed and stay counts.
    open_age
        Where the open group starts. By default, the last multiple of 5 among the ages.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The same kind of thing. For a forecast, the paths and the observed years are abridged too.

    Examples
    --------
    >>> xmort.datasets.usa().mort.abridge(30).age.values
    array([ 0,  1,  5, 10, 15, 20, 25, 30])
    """
    if kind_of(data) is Kind.COUNTS:
        counts = Counts.parse(data)
        edges = age_edges(counts.deaths)
        if open_age is not None and np.isfinite(edges[-1]):
            raise OptionError(f"The counts stop before age {edges[-1]:g}, and have no open group.")
        starts = _abridged_ages(counts.deaths["age"].values, open_age)
        pooled = counts.pooled(np.append(starts, edges[-1])).to_xarray()
        return cast(DataT, pooled.assign_attrs(data.attrs))
    result = Result.parse(data)
    starts = _abridged_ages(result.point.ages, open_age)
    abridged = result.map_all(lambda table: table.pooled(starts))
    return abridged.then("abridge", {"open_age": int(starts[-1])}).to_xarray()


def _abridged_ages(ages: Ints, open_age: int | None) -> Ints:
    last = ages[-1] // 5 * 5 if open_age is None else as_number(open_age, "open_age", whole=True)
    if last % 5 or not ages[0] < last <= ages[-1]:
        raise OptionError(
            f"`open_age` must be a multiple of 5, above {ages[0]} and up to {ages[-1]}; got {last}."
        )
    starts = np.union1d(
        ages[(ages <= 1) | (ages == ages[0])], range(ages[0] // 5 * 5 + 5, int(last) + 1, 5)
    )
    if (lacking := np.setdiff1d(starts, ages)).size:
        raise OptionError(
            f"No age group starts at {spans(lacking)}. Split the groups first, with mort.ungroup."
        )
    return starts


def extend(data: DataT, to_age: int = 120, *, fit_from: int | None = None) -> DataT:
    """Split the open age group into single years by the Kannisto model.

    A logistic death rate is fitted to the last closed ages of each curve by Poisson likelihood.
    Only the open group's deaths are shared out: the closed ages stay as they are. If the table
    has the open group's own death rate, the curve is scaled to reproduce it.

    Parameters
    ----------
    data
        A life table, counts or a forecast.
    to_age
        The age at which the new open group starts.
    fit_from
        The youngest age in the fit. By default 10 years before the present open group.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The longer table. For a forecast, each path and each observed year is extended, and the
        bounds are found again from the paths; bounds that have no paths are left out.

    References
    ----------
    Thatcher, Kannisto and Vaupel (1998), The force of mortality at ages 80 to 120.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> int(table.mort.close(100).mort.extend(to_age=115).age[-1])
    115
    """
    last = int(as_number(to_age, "to_age", whole=True))
    first = None if fit_from is None else int(as_number(fit_from, "fit_from", whole=True))
    extended = Result.parse(data).map_all(lambda table: _extended(table, last, first))
    return extended.then("extend", {"to_age": last, "fit_from": first}).to_xarray()


def _extended(table: Table, to_age: int, fit_from: int | None) -> Table:
    ages = table.ages
    if not ages[-1] <= to_age <= max(_OLDEST, ages[-1]):
        raise OptionError(
            f"`to_age` must be from {ages[-1]}, where the open group starts, to {_OLDEST}; got "
            f"{to_age}. To end a table earlier, call mort.close(age)."
        )
    if to_age == ages[-1]:
        return table
    fit_from = ages[-1] - _FITTED_YEARS if fit_from is None else fit_from
    first = int(np.searchsorted(ages, fit_from))
    if len(ages) - first < 3:
        raise OptionError(
            f"The Kannisto model needs two closed age groups from age {max(fit_from, 0)} on, and "
            f"the open group starts at {ages[-1]}. Give a lower `fit_from`."
        )
    if ages[-1] < _LOWEST_TO_EXTEND:
        warn(
            f"The table closes at age {ages[-1]}. The Kannisto model, fitted to younger ages, "
            "tends to give too few deaths after that: life expectancy can be over a year too high.",
            DataWarning,
        )
    longer = np.concatenate([ages[:-1], np.arange(ages[-1], to_age + 1)])
    deaths = table.per_age(_share_out, longer, first=first, to_age=to_age)
    extended = Table(deaths, source=table.source)
    return _keeping_expectancy(extended, table) if extended.closes_early else extended


def _keeping_expectancy(extended: Table, table: Table) -> Table:
    """Give the new open group the years that are left of the old one's life expectancy."""
    shortfall = _known_open_expectancy(table) - extended.life_expectancy(table.open_age)
    reaching_old, reaching_new = (each.deaths.variable.isel(age=-1) for each in (table, extended))
    per_survivor = shortfall * reaching_old / reaching_new.where(reaching_new > 0)
    expectancy = extended.open_expectancy() + per_survivor
    return extended.with_open_expectancy(expectancy, own_rate=table.own_rate)


def _known_open_expectancy(table: Table) -> xr.DataArray:
    """NaN where it is only extrapolated, since new ages then give a better extrapolation."""
    return table.open_expectancy().where(table.open_factor != 1)


def _share_out(deaths: Floats, ages: Ints, factor: Floats, first: int, to_age: int) -> Floats:
    old, old_ages = deaths[..., first:], ages[first:]
    with np.errstate(invalid="ignore"):
        old = _LIVES * old / old.sum(axis=-1, keepdims=True)
    exposure = person_years(old, ax_from_deaths(old, old_ages), old_ages)
    middles = old_ages[:-1] + np.diff(old_ages) / 2
    parameters = fit_kannisto(old[..., :-1], exposure[..., :-1], middles)
    reaching = deaths[..., -1:]
    if (np.isnan(parameters[..., :1]) & (reaching > 0)).any():
        raise TableError(
            f"A table has no deaths at ages {ages[first]} to {ages[-1] - 1}, so the Kannisto "
            "model cannot be fitted to it. Give a lower `fit_from`."
        )
    single_ages = ages[-1] + np.arange(max(open_years(ages), to_age - ages[-1]))
    rates = kannisto_rates(np.nan_to_num(parameters), single_ages + 0.5)
    hazards, has_rate = -np.log1p(-rates / (1 + rates / 2)), factor != 1
    scale = hazard_factor(
        hazards[has_rate], open_expectancy(deaths[has_rate], ages, factor[has_rate])
    )
    hazards[has_rate] *= np.nan_to_num(scale, nan=1.0)[:, None]
    dying = -np.expm1(-hazards[:, : to_age - ages[-1]])
    tail = reaching * deaths_from_qx(np.concatenate([dying, np.ones_like(reaching)], axis=-1))
    return np.concatenate([deaths[..., :-1], tail], axis=-1)


def ungroup(table: DataT) -> DataT:
    """Split the age groups of an abridged life table into single years.

    The logarithm of the cumulative hazard, which is close to a straight line in adult life,
    is interpolated by a monotone cubic. So no share is negative, and each group keeps its
    total. The open group stays as it is; :func:`xmort.extend` splits it.

    Parameters
    ----------
    table
        A life table, counts or a forecast. Chunked input stays lazy.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Shares of deaths at every age up to the open group. For a forecast, each path and each
        observed year is split, and the bounds are found again from the paths; bounds that have
        no paths are left out.

    References
    ----------
    Fritsch and Butland (1984), A method for constructing local monotone piecewise cubic
    interpolants. SIAM Journal on Scientific and Statistical Computing 5.

    Examples
    --------
    >>> qx = xr.DataArray([0.05, 0.08, 0.12, 0.2, 1], {"age": [60, 65, 70, 75, 80]})
    >>> xmort.from_qx(qx).mort.ungroup().sizes["age"]
    21
    """
    result = Result.parse(table)
    if (np.diff(result.point.ages) != 1).any():
        result = result.map_all(_ungrouped).then("ungroup", {})
    return result.to_xarray()


def _ungrouped(table: Table) -> Table:
    ages = np.arange(table.ages[0], table.open_age + 1)
    deaths = table.per_age(lambda deaths, starts, factor: _split(deaths, starts), ages)
    single = Table(deaths, source=table.source)
    return single.with_open_expectancy(_known_open_expectancy(table), own_rate=table.own_rate)


def _split(deaths: Floats, starts: Ints) -> Floats:
    widths = np.diff(starts)
    alive = np.exp(-_cumulative_hazard(np.nan_to_num(deaths, nan=1 / len(starts)), starts))
    # Each weight is kept above zero, so that every group's total has somewhere to go.
    weights = np.maximum(-np.diff(alive, axis=-1), 1e-200)
    totals = np.add.reduceat(weights, starts[:-1] - starts[0], axis=-1)
    shares = weights / np.repeat(totals, widths, axis=-1)
    closed = shares * np.repeat(deaths[..., :-1], widths, axis=-1)
    return np.concatenate([closed, deaths[..., -1:]], axis=-1)


def _cumulative_hazard(deaths: Floats, starts: Ints) -> Floats:
    """At every whole age from the first to the start of the open group."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    alive = survivors(deaths)
    ratios = np.divide(
        alive[..., 1:], alive[..., :-1], out=np.zeros_like(alive[..., 1:]), where=alive[..., 1:] > 0
    )
    steps = np.where(ratios > 0, -np.log(np.maximum(ratios, 1e-300)), _FINAL_HAZARD)
    at_ends = np.cumsum(np.maximum(steps, _LEAST_HAZARD), axis=-1)
    ages = np.arange(starts[0], starts[-1] + 1)
    if starts[0] > 0 or len(starts) == 2:
        # Counted from an adult age, the hazard is smoother than its logarithm.
        knots = np.concatenate([np.zeros_like(at_ends[..., :1]), at_ends], axis=-1)
        return PchipInterpolator(starts, knots, axis=-1)(ages)
    # The hazard starts at zero, which has no logarithm, so the first group has its own shape.
    first = at_ends[..., :1] * (ages[: starts[1]] / starts[1]) ** _INFANT_POWER
    rest = PchipInterpolator(starts[1:], np.log(at_ends), axis=-1)(ages[starts[1] :])
    return np.concatenate([first, np.exp(rest)], axis=-1)


def interpolate_years(data: DataT) -> DataT:
    """Fill in the calendar years between a table's own, as between five-year periods.

    At each age the hazard changes at a constant rate from one of the given years to the next.
    Those years keep their values. Forecast first and interpolate afterwards: interpolated years
    are smoother than real ones, so a forecast made from them is too sure of itself.

    Parameters
    ----------
    data
        A life table, counts or a forecast. Chunked input stays lazy.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The same with every year from its first to its last. A forecast starts in the year after
        its last observed one, from which each path is interpolated. Its bounds are found again
        from the paths; bounds that have no paths are left out.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=[2000, 2005])
    >>> table.mort.interpolate_years().year.values
    array([2000, 2001, 2002, 2003, 2004, 2005])
    """
    result: Result = Result.parse(data)
    if "year" not in result.point.dims:
        raise OptionError("Interpolation needs a life table or a forecast with a `year` dimension.")
    start: Table | None = None if result.training is None else result.last_observed()
    before: list[int] = [] if start is None else start.years.tolist()
    years = _every_year([*before, *result.point.years])
    years = years if start is None else years[1:]
    filled = result.map(lambda table: _interpolated(table, years, start))
    # What was recorded of each year is missing in the years that are filled in.
    by_dim, known_years = {"year": years}, result.point.years
    if (training := result.training) is not None and "year" in training.dims:
        past_years = by_dim["training_year"] = _every_year(training.years)
        counts = result.counts and result.counts.edit(lambda each: each.reindex(year=past_years))
        filled = replace(filled, training=_interpolated(training, past_years), counts=counts)
        known_years = np.union1d(known_years, training.years)
    if len(known_years) == sum(map(len, by_dim.values())):
        return result.to_xarray()
    if result.weights is not None and "year" in result.weights.dims:
        weights = result.weights.reindex(year=by_dim.get("training_year", years), method="ffill")
        filled = replace(filled, weights=weights)
    records = result.records.reindex({d: by_dim[d] for d in by_dim.keys() & result.records.dims})
    settings = {**result.recipe.settings, "year_step": year_step(known_years)}
    filled = replace(filled, records=records, recipe=replace(result.recipe, settings=settings))
    return filled.with_new_digest().then("interpolate_years", {}).to_xarray()


def _every_year(years: Ints | list[int]) -> Ints:
    return np.arange(min(years), max(years) + 1)


def _interpolated(table: Table, years: Ints, start: Table | None = None) -> Table:
    """``table`` in ``years``. ``start`` is a table of one year before its first."""
    if np.array_equal(table.years, years):
        return table
    known, origin = table.drop_labels("horizon"), table.deaths.coords.get("origin")
    if start is not None:
        known = Table.concat([start, known], "year")
    before = np.searchsorted(known.years, years, side="right") - 1
    after = np.searchsorted(known.years, years)
    gaps = np.maximum(known.years[after] - known.years[before], 1)
    weight = xr.Variable("year", (years - known.years[before]) / gaps)
    earlier, later = known.isel({"year": before}), known.isel({"year": after})
    shares = xr.apply_ufunc(
        _between,
        earlier.deaths.variable,
        later.deaths.variable,
        weight,
        input_core_dims=[["age"], ["age"], []],
        output_core_dims=[["age"]],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
    )
    labels = table.deaths.isel(year=0, drop=True).coords
    deaths = xr.DataArray(shares.transpose(*table.dims), labels).assign_coords(year=years)
    if origin is not None and origin.ndim == 0:
        deaths = deaths.assign_coords(horizon=("year", years - int(origin)))
    factor = earlier.open_factor ** (1 - weight) * later.open_factor**weight
    return replace(table, deaths=deaths, open_factor=factor)


def _between(earlier: Floats, later: Floats, weight: Floats) -> Floats:
    """Hazards interpolated geometrically, or probabilities linearly where one is 0 or 1."""
    first, last, weight = qx_from_deaths(earlier), qx_from_deaths(later), weight[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        hazards = (-np.log1p(-first)) ** (1 - weight) * (-np.log1p(-last)) ** weight
    inside = (hazards > 0) & np.isfinite(hazards)
    qx = np.where(inside, -np.expm1(-hazards), first + weight * (last - first))
    return deaths_from_qx(qx)


def timeline(data: Data) -> xr.DataArray:
    """One life table: a forecast's observed years, and then its point forecast.

    Parameters
    ----------
    data
        A forecast. Whatever has no observed years, such as a projected basis, gives its own years.

    Returns
    -------
    xarray.DataArray
        A life table like any other, with neither ``origin`` nor ``horizon``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> years = table.mort.forecast(horizon=10, levels=()).mort.timeline().year
    >>> int(years[0]), int(years[-1])
    (1980, 2027)
    """
    result = Result.parse(data, paths=False)
    if result.kind is Kind.BACKTEST:
        raise OptionError("A backtest has many origins, and so no one timeline. Make a forecast.")
    ahead, past = result.point.drop_labels("origin", "horizon", "level", "path"), result.training
    if past is None:
        return ahead.to_xarray()
    if (both := np.intersect1d(past.years, ahead.years)).size or not ahead.years.size:
        raise OptionError(f"The forecast must follow its observed years; both have {spans(both)}.")
    joined = Table.concat([past, ahead.drop_labels("training_year")], "year")
    populations = [dim for dim in ahead.dims if dim not in ("year", "age")]
    return joined.edit(lambda parts: parts.transpose(*populations, "year", "age")).to_xarray()
