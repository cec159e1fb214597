"""Figures that summarise a life table."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers, aligned, as_argument, as_levels, check_labels
from xmort.core.counts import Counts
from xmort.core.labels import named, year_step
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, DataT, Result
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.kernels import lifetable, spread
from xmort.kernels.arrays import Floats
from xmort.lifetable.cohorts import cohort_expectancy
from xmort.lifetable.observed import (
    expectancy_with_error,
    normal_interval,
    pooled_years,
    warning_if_incomplete,
)
from xmort.lifetable.survival import Basis, on_mortality
from xmort.validation import check_choice

_EXPECTANCY = ("ex", "life expectancy", "years")


def life_expectancy(
    data: DataT,
    age: Numbers = 0,
    *,
    basis: Basis = "period",
    year: Numbers | None = None,
    levels: float | Iterable[float] | None = None,
    method: str | None = None,
    pool_years: int = 1,
) -> DataT:
    """Remaining life expectancy.

    Parameters
    ----------
    data
        A life table, counts or a forecast.
    age
        The start of an age group. A list becomes a dimension; a DataArray broadcasts by name.
    basis
        ``"period"`` uses each year's table by itself. ``"cohort"`` follows those aged ``age`` at
        the start of ``year`` through the years after it.
    year
        By default every year on the period basis, and the first forecast year on the cohort basis.
    levels
        The coverage of intervals in percent, such as 95. For counts they show the chance in the
        numbers of deaths. A forecast's come from its paths, by default at its own levels.
    method
        For counts, ``"chiang"`` uses the observed rates as England's official figures do. By
        default the figures are those of :func:`from_counts`, which smooths the oldest ages.
    pool_years
        Add up the counts of this many years around each year: 3 gives 2018 to 2020 as 2019.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. With ``levels``, or for a forecast, ``point`` and any ``lower`` and ``upper``. With
        ``levels`` or ``method``, counts of under 5,000 person-years give NaN, with one warning.

    References
    ----------
    Chiang (1984), The life table and its applications. Silcocks, Jenner and Reza (2001), Life
    expectancy as a summary of mortality in a population. Journal of Epidemiology and Community
    Health 55.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> table.mort.life_expectancy([0, 65]).round().values
    array([81., 20.])
    >>> district = xmort.datasets.simulate_counts(table, 25_000).mort.abridge(90)
    >>> list(district.mort.life_expectancy(levels=95, method="chiang"))
    ['point', 'lower', 'upper']
    """
    check_choice("basis", basis, ("period", "cohort"), OptionError)
    wanted = {"age": as_argument(age, "age", whole=True)}
    if year is not None and basis == "period":
        wanted["year"] = as_argument(year, "year", whole=True)
    if kind_of(data) is Kind.COUNTS and basis == "period":
        counts = pooled_years(warning_if_incomplete(Counts.parse(data)), pool_years)
        return _observed_expectancy(counts, wanted, as_levels(levels), method)
    if method is not None or pool_years != 1:
        raise OptionError("`method` and `pool_years` apply to counts, on the period basis.")
    result = Result.parse(data).at_levels(levels)
    if basis == "period":
        return result.derive(lambda table: _period_expectancy(table, wanted))
    return on_mortality(
        result,
        basis,
        lambda lives: named(cohort_expectancy(lives, wanted["age"], year), *_EXPECTANCY),
    )


def _observed_expectancy(
    counts: Counts, wanted: dict[str, xr.DataArray], levels: Sequence[float], method: str | None
) -> Any:
    if method is not None:
        check_choice("method", method, ("chiang",), OptionError)
    elif not levels:
        return _period_expectancy(counts.to_table(), wanted)
    years, error = expectancy_with_error(counts, method)
    wanted = _checked_labels(wanted, years)
    point = named(_selected(years, wanted), *_EXPECTANCY)
    return normal_interval(point, _selected(error, wanted), levels) if levels else point


def _period_expectancy(table: Table, wanted: dict[str, xr.DataArray]) -> xr.DataArray:
    wanted = _checked_labels(wanted, table.deaths)
    table.warn_if_open_age_is_low()
    if wanted["age"].ndim == 0:
        age = int(wanted.pop("age"))
        years = table.life_expectancy(age).assign_coords(age=age)
    else:
        years = table.per_age(lifetable.life_expectancy).drop_vars("age_width")
    return named(_selected(years, wanted), *_EXPECTANCY)


def _checked_labels(wanted: dict[str, xr.DataArray], like: xr.DataArray) -> dict[str, xr.DataArray]:
    wanted = aligned(like, **wanted)
    for dim, labels in wanted.items():
        check_labels(labels, like, dim)
    return wanted


def _selected(years: xr.DataArray, wanted: dict[str, xr.DataArray]) -> xr.DataArray:
    if "year" in wanted and "year" not in years.dims:
        if years["year"].ndim:
            raise OptionError("`year` is not a dimension here. Select by origin and horizon.")
        years = years.expand_dims("year")
    positions = {
        dim: labels.reset_coords(drop=True).copy(data=np.searchsorted(years[dim], labels.values))
        for dim, labels in wanted.items()
    }
    # An argument may relabel the dimension that it selects from, as ages do along `year`.
    relabelled = [dim for dim in positions if any(dim in p.indexes for p in positions.values())]
    return years.drop_vars(relabelled).isel(positions)


def modal_age(data: DataT) -> DataT:
    """The adult age at which most deaths occur.

    It is the top of a parabola through the highest age group from 10 on and its two neighbours,
    and NaN if deaths peak in the first such group.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        An age. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    References
    ----------
    Kannisto (2001), Mode and dispersion of the length of life. Population 13.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> 85 < float(table.mort.modal_age()) < 90
    True
    """
    return _summary(data, spread.modal_age, "modal_age", "modal age at death", "years")


def median_age(data: DataT) -> DataT:
    """The age by which half of those alive at the table's first age have died.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        An age. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> round(float(table.mort.median_age()))
    85
    """
    return _summary(
        data, spread.age_quantile, "median_age", "median age at death", "years", share=0.5
    )


def interquartile_range(data: DataT) -> DataT:
    """The span of ages in which the middle half of the deaths fall.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> round(float(table.mort.interquartile_range()))
    16
    """
    long_name = "interquartile range of age at death"
    return _summary(data, spread.interquartile_range, "interquartile_range", long_name, "years")


def life_disparity(data: DataT) -> DataT:
    """The mean life expectancy that remains at the moment of death, written e-dagger.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    References
    ----------
    Vaupel and Canudas-Romo (2003), Decomposing change in life expectancy. Demography 40.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> round(float(table.mort.life_disparity()))
    11
    """
    return _summary(data, spread.life_disparity, "life_disparity", "life disparity", "years")


def gini_lifespan(data: DataT) -> DataT:
    """The Gini coefficient of lifetimes, counted from the table's first age.

    This is the one that demographers usually mean. It is near 0.1 at low mortality.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        From 0 to 1. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> round(float(table.mort.gini_lifespan()), 1)
    0.1
    """
    long_name = "Gini coefficient of lifespans"
    return _summary(data, spread.gini_lifespan, "gini_lifespan", long_name, "1")


def gini_concentration(data: DataT) -> DataT:
    """The Gini coefficient of the shares of deaths: how few age groups hold most of them.

    It is near 0.7 at low mortality, and comparable only between tables with the same age groups.

    Parameters
    ----------
    data
        A life table, counts or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        From 0 to 1. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> 0.6 < float(table.mort.gini_concentration()) < 0.7
    True
    """
    long_name = "Gini coefficient of deaths over age groups"
    return _summary(data, spread.gini_concentration, "gini_concentration", long_name, "1")


def _summary(
    data: Data, kernel: Callable[..., Floats], name: str, long_name: str, units: str, **options: Any
) -> Any:
    def summarise(table: Table) -> xr.DataArray:
        if kernel is not spread.gini_concentration:
            table.warn_if_open_age_is_low()
        return named(table.per_curve(kernel, **options), name, long_name, units)

    return Result.parse(data).derive(summarise)


def improvement_rates(data: DataT) -> DataT:
    """The yearly fall in the central death rate at each closed age, ``1 - mx[t] / mx[t - 1]``.

    Years further apart give the equivalent yearly rate. The result is labelled by the later year,
    and is NaN where the earlier rate is zero or nobody is alive.

    Parameters
    ----------
    data
        A life table, counts or a forecast, with at least two years. A forecast's first year is
        compared with its last observed one.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        0.02 for a fall of 2%. For a forecast, ``point`` and, if it has paths, ``lower`` and
        ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=[2000, 2010], sex="male")
    >>> round(table.mort.improvement_rates().sel(age=70).item(), 2)
    0.03
    """
    result = Result.parse(data)
    year_before = _year_before(result)
    return result.derive(lambda table: _improvement(table, year_before))


def _year_before(forecast: Result) -> Table | None:
    """The last observed table, unless the forecast's first years were left out of a selection."""
    observed, years = forecast.last_observed(), forecast.point.years
    if observed is None or forecast.training is None or "year" not in forecast.point.dims:
        return None
    step = max(year_step(years), year_step(forecast.training.years))
    return observed if years[0] - observed.years[0] <= step else None


def _improvement(table: Table, observed: Table | None) -> xr.DataArray:
    if table.sizes.get("year", 0) < (2 if observed is None else 1):
        raise OptionError("Improvement rates need a `year` dimension with at least two years.")
    rates, years = _closed_rates(table), table.deaths["year"]
    earlier, gap = rates.shift(year=1), years - years.shift(year=1)
    if observed is not None:
        earlier = earlier.where(gap.notnull(), _closed_rates(observed).variable)
        gap = gap.fillna(years[0].item() - observed.years.item())
    fall = 1 - (rates / earlier.where(earlier > 0)) ** (1 / gap)
    fall = fall.isel(year=slice(1 if observed is None else 0, None)).transpose(*table.dims)
    return named(fall, "improvement", "yearly fall in the central death rate", "1")


def _closed_rates(table: Table) -> xr.DataArray:
    return table.per_age(_rates_of_the_living).isel(age=slice(-1))


def _rates_of_the_living(deaths: Floats, ages: np.ndarray, factor: Floats) -> Floats:
    return np.where(lifetable.survivors(deaths) > 0, lifetable.mx_from_deaths(deaths, ages), np.nan)
