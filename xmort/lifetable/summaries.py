"""Figures that summarise a life table, and each age's part in their change."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers, aligned, as_argument, as_number, check_labels
from xmort.core.labels import named, shortlist, spans, year_step
from xmort.core.result import Data, DataT, Result
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.kernels import lifetable, spread
from xmort.kernels.arrays import Floats
from xmort.lifetable.cohorts import cohort_expectancy
from xmort.lifetable.survival import Basis, on_mortality
from xmort.validation import check_choice, plain

_EXPECTANCY = ("ex", "life expectancy", "years")


def life_expectancy(
    data: DataT, age: Numbers = 0, *, basis: Basis = "period", year: Numbers | None = None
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

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> table.mort.life_expectancy([0, 65]).round().values
    array([81., 20.])
    """
    check_choice("basis", basis, ("period", "cohort"), OptionError)
    ages, result = as_argument(age, "age", whole=True), Result.parse(data)
    if basis == "cohort":
        return on_mortality(
            result, basis, lambda lives: named(cohort_expectancy(lives, ages, year), *_EXPECTANCY)
        )
    wanted = {"age": ages}
    if year is not None:
        wanted["year"] = as_argument(year, "year", whole=True)
    return result.derive(lambda table: named(_period_expectancy(table, wanted), *_EXPECTANCY))


def _period_expectancy(table: Table, wanted: dict[str, xr.DataArray]) -> xr.DataArray:
    wanted = aligned(table.deaths, **wanted)
    table.warn_if_open_age_is_low()
    for dim, labels in wanted.items():
        check_labels(labels, table.deaths, dim)
    if wanted["age"].ndim == 0:
        age = int(wanted.pop("age"))
        years = table.life_expectancy(age).assign_coords(age=age)
    else:
        years = table.per_age(lifetable.life_expectancy).drop_vars("age_width")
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


def decompose(
    data: DataT, start: Hashable, end: Hashable, age: int = 0, *, dim: str = "year"
) -> DataT:
    """Each age's part of the change in life expectancy from one table to another.

    This is Arriaga's decomposition, averaged over both directions, so that swapping the tables
    only changes the signs. The group from x to x+n contributes ``w(x) D(x) - w(x+n) D(x+n)``,
    where D is the change in life expectancy and w the two tables' mean chance of reaching an age.

    Parameters
    ----------
    data
        A life table, counts or a forecast, whose observed years can be used too.
    start, end
        Two years, or two labels of ``dim``.
    age
        The age at which life expectancy is compared.
    dim
        The dimension of the labels, such as ``"sex"`` for the gap between men and women.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Years, at each age from ``age`` on. They add up to the life expectancy of ``end`` less that
        of ``start``. For a forecast, ``point`` and, if it has paths, ``lower`` and ``upper``.

    References
    ----------
    Arriaga (1984), Measuring and explaining the change in life expectancies. Demography 21.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> parts = table.mort.decompose(1980, 2017)
    >>> round(float(parts.sum()), 1)
    3.4
    """
    first_age, start, end = int(as_number(age, "age", whole=True)), plain(start), plain(end)
    result = Result.parse(data)
    past: list[Table] = [result.training] if dim == "year" and result.training is not None else []

    def contributions(table: Table) -> xr.DataArray:
        check_labels(xr.DataArray(first_age), table.deaths, "age")
        table.warn_if_open_age_is_low()
        (alive_1, left_1), (alive_2, left_2) = (
            _survival_and_expectancy(_with_label([table, *past], dim, label), first_age)
            for label in (start, end)
        )
        from_here = (alive_1 + alive_2) / 2 * (left_2 - left_1)
        parts = from_here - from_here.shift(age=-1, fill_value=0)
        if "path" in table.dims and "path" not in parts.dims:
            # Both years are observed, and the same on every path.
            parts = parts.expand_dims(path=1)
        at = f"life expectancy at {first_age or 'birth'}"
        long_name = f"part of the change in {at}, {start} to {end}"
        return named(parts.transpose(..., "age"), "contribution", long_name, "years")

    return result.derive(contributions)


def _with_label(tables: list[Table], dim: str, label: Hashable) -> Table:
    """The part with this label, from the first of ``tables`` that has it."""
    sources = [table for table in tables if dim in table.dims]
    if not sources:
        dims = list(tables[0].dims)
        raise OptionError(f"There is no `{dim}` dimension to compare along: {dims}.")
    held = [source.deaths[dim].values.tolist() for source in sources]
    for source, labels in zip(sources, held, strict=True):
        if label in labels:
            along = [dim, "horizon"] if dim == "year" else [dim]
            return source.isel({dim: labels.index(label)}).drop_labels(*along)
    every = [label for labels in held for label in labels]
    listed = spans(every) if dim == "year" else shortlist(map(str, every))
    raise OptionError(f"The table has no {dim} {label!r}; it has {listed}.")


def _survival_and_expectancy(table: Table, first_age: int) -> tuple[xr.DataArray, xr.DataArray]:
    """From ``first_age`` on, the chance of reaching each age, and the life expectancy there."""
    older = {"age": slice(first_age, None)}
    alive = table.per_age(lambda deaths, ages, factor: lifetable.survivors(deaths)).sel(older)
    first = alive.isel(age=0, drop=True)
    return alive / first.where(first > 0), table.per_age(lifetable.life_expectancy).sel(older)
