"""Figures that summarise a life table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels import lifetable, spread
from xmort.kernels.arrays import Floats
from xmort.lifetable.apply import Data, DataT, along_age, named, on_tables
from xmort.lifetable.arguments import Numbers, aligned, as_argument, check_labels
from xmort.lifetable.closing import warn_of_low_open_age
from xmort.lifetable.cohorts import cohort_expectancy
from xmort.lifetable.survival import Basis, on_mortality
from xmort.schema.labels import year_step
from xmort.schema.results import last_observed
from xmort.validation import check_choice

_EXPECTANCY = ("ex", "life expectancy", "years")


def life_expectancy(
    data: DataT, age: Numbers = 0, *, basis: Basis = "period", year: Numbers | None = None
) -> DataT:
    """Remaining life expectancy.

    Parameters
    ----------
    data
        A life table or a forecast.
    age
        The start of an age group. A list becomes a dimension; a DataArray broadcasts by name.
    basis
        ``"period"`` uses each year's table by itself. ``"cohort"`` follows those aged ``age`` at
        the start of ``year`` through the years after it.
    year
        By default every year on the period basis, and the first forecast year on the cohort basis.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    check_choice("basis", basis, ("period", "cohort"), OptionError)
    ages = as_argument(age, "age", whole=True)
    if basis == "cohort":
        return on_mortality(
            data, basis, lambda lives: named(cohort_expectancy(lives, ages, year), *_EXPECTANCY)
        )
    wanted = {"age": ages}
    if year is not None:
        wanted["year"] = as_argument(year, "year", whole=True)
    return on_tables(data, lambda table: named(_period_expectancy(table, wanted), *_EXPECTANCY))


def _period_expectancy(table: xr.DataArray, wanted: dict[str, xr.DataArray]) -> xr.DataArray:
    wanted = aligned(table, **wanted)
    warn_of_low_open_age(int(table["age"][-1]))
    for dim, labels in wanted.items():
        check_labels(labels, table, dim)
    if wanted["age"].ndim == 0:
        age = int(wanted.pop("age"))
        years = along_age(lifetable.life_expectancy_at, table, age=age).assign_coords(age=age)
    else:
        years = along_age(lifetable.life_expectancy, table, n_ages=table.sizes["age"])
        years = years.drop_vars("age_width")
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
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        An age. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    return _summary(data, spread.modal_age, "modal_age", "modal age at death", "years")


def median_age(data: DataT) -> DataT:
    """The age by which half of those alive at the table's first age have died.

    Parameters
    ----------
    data
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        An age. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    return _summary(
        data, spread.age_quantile, "median_age", "median age at death", "years", share=0.5
    )


def interquartile_range(data: DataT) -> DataT:
    """The span of ages in which the middle half of the deaths fall.

    Parameters
    ----------
    data
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    long_name = "interquartile range of age at death"
    return _summary(data, spread.interquartile_range, "interquartile_range", long_name, "years")


def life_disparity(data: DataT) -> DataT:
    """The mean life expectancy that remains at the moment of death, written e-dagger.

    Parameters
    ----------
    data
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    return _summary(data, spread.life_disparity, "life_disparity", "life disparity", "years")


def gini_lifespan(data: DataT) -> DataT:
    """The Gini coefficient of lifetimes, counted from the table's first age.

    This is the one that demographers usually mean. It is near 0.1 at low mortality.

    Parameters
    ----------
    data
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        From 0 to 1. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    long_name = "Gini coefficient of lifespans"
    return _summary(data, spread.gini_lifespan, "gini_lifespan", long_name, "1")


def gini_concentration(data: DataT) -> DataT:
    """The Gini coefficient of the shares of deaths: how few age groups hold most of them.

    It is near 0.7 at low mortality, and comparable only between tables with the same age groups.

    Parameters
    ----------
    data
        A life table or a forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        From 0 to 1. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.
    """
    long_name = "Gini coefficient of deaths over age groups"
    return _summary(data, spread.gini_concentration, "gini_concentration", long_name, "1")


def improvement_rates(data: DataT) -> DataT:
    """The yearly fall in the central death rate at each closed age, ``1 - mx[t] / mx[t - 1]``.

    Years further apart give the equivalent yearly rate. The result is labelled by the later year,
    and is NaN where the earlier rate is zero or nobody is alive.

    Parameters
    ----------
    data
        A life table or a forecast, with at least two years. A forecast's first year is compared
        with its last observed one.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        0.02 for a fall of 2%. For a forecast, ``point`` and, if it has paths, ``lower`` and
        ``upper``.
    """
    observed = _year_before(data) if isinstance(data, xr.Dataset) else None
    return on_tables(data, lambda table: _improvement(table, observed))


def _year_before(forecast: xr.Dataset) -> xr.DataArray | None:
    """The last observed table, unless the forecast's first years were left out of a selection."""
    if "year" not in forecast.dims or (observed := last_observed(forecast)) is None:
        return None
    years = forecast["year"].values
    step = max(year_step(years), year_step(forecast["training_year"].values))
    return observed if years.min() - int(observed["year"]) <= step else None


def _improvement(table: xr.DataArray, observed: xr.DataArray | None) -> xr.DataArray:
    if table.sizes.get("year", 0) < (2 if observed is None else 1):
        raise OptionError("Improvement rates need a `year` dimension with at least two years.")
    rates, years = _closed_rates(table), table["year"]
    earlier, gap = rates.shift(year=1), years - years.shift(year=1)
    if observed is not None:
        earlier = earlier.where(gap.notnull(), _closed_rates(observed).variable)
        gap = gap.fillna(years[0].item() - observed["year"].item())
    fall = 1 - (rates / earlier.where(earlier > 0)) ** (1 / gap)
    fall = fall.isel(year=slice(1 if observed is None else 0, None)).transpose(*table.dims)
    return named(fall, "improvement", "yearly fall in the central death rate", "1")


def _closed_rates(table: xr.DataArray) -> xr.DataArray:
    return along_age(_rates_of_the_living, table, n_ages=table.sizes["age"]).isel(age=slice(-1))


def _rates_of_the_living(deaths: Floats, ages: np.ndarray, factor: Floats) -> Floats:
    return np.where(lifetable.survivors(deaths) > 0, lifetable.mx_from_deaths(deaths, ages), np.nan)


def _summary(
    data: Data, kernel: Callable[..., Floats], name: str, long_name: str, units: str, **options: Any
) -> Any:
    def summarise(table: xr.DataArray) -> xr.DataArray:
        if kernel is not spread.gini_concentration:
            warn_of_low_open_age(int(table["age"][-1]))
        return named(along_age(kernel, table, **options), name, long_name, units)

    return on_tables(data, summarise)
