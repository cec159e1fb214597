"""Life tables and life expectancy along the diagonal that a cohort follows."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels.lifetable import infant_ax
from xmort.lifetable.apply import DataT, map_tables
from xmort.lifetable.arguments import (
    DURATION,
    Numbers,
    aligned,
    as_argument,
    as_number,
    with_arguments,
)
from xmort.lifetable.completion import cohort_qx, completed
from xmort.lifetable.open_group import with_open_expectancy
from xmort.lifetable.survival import Mortality, survival
from xmort.schema.open_group import has_open_factor, keeps_own_rate, open_factor
from xmort.schema.table import as_life_table, label_table


def cohort(
    data: DataT,
    birth_year: Numbers,
    *,
    from_age: int | None = None,
    observed: xr.DataArray | xr.Dataset | None = None,
) -> DataT:
    """The life table of a birth cohort, joining observed and forecast years.

    The cohort meets the mortality of age ``x`` in the year ``birth_year + x``.

    Parameters
    ----------
    data
        A life table of consecutive years, or a forecast, which carries its observed years.
    birth_year
        A list becomes a dimension.
    from_age
        The first age of the table. By default, the youngest that the years in ``data``, or the
        rates in ``observed``, reach for every cohort asked for.
    observed
        The cohorts' own rates so far, which ``data`` completes: ``qx`` or ``mx`` by ``birth_year``
        and single age, NaN where unknown, or what :func:`read_table` gives for a cohort file.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A life table with no ``year``. For a forecast, ``point`` and, if it has them, ``paths``,
        ``lower`` and ``upper``, from which summaries and prices derive as from a forecast.
    """
    born = as_argument(birth_year, "birth_year", whole=True)
    first_age = None if from_age is None else int(as_number(from_age, "from_age", whole=True))
    own_qx = None if observed is None else cohort_qx(observed, born)

    def follow(table: xr.DataArray) -> xr.DataArray:
        mortality = replace(Mortality.of(data, table, "cohort"), warns_of_closing=False)
        return _cohort_table(mortality, born, first_age, own_qx)

    if isinstance(data, xr.Dataset):
        return map_tables(data, follow)
    return follow(as_life_table(data))


def _cohort_table(
    mortality: Mortality, born: xr.DataArray, first_age: int | None, own_qx: xr.DataArray | None
) -> xr.DataArray:
    if not mortality.years:
        raise OptionError("A cohort is followed through calendar years, and this table has none.")
    born = aligned(mortality.table, birth_year=born)["birth_year"]
    if "age" in born.dims:
        raise OptionError("`birth_year` cannot vary along `age`: each cohort gets every age.")
    youngest, open_age = mortality.table["age"].values[[0, -1]].tolist()
    if first_age is None:
        first_age = max(youngest, _first_known_age(mortality.years[0] - born, own_qx))
    if first_age >= open_age:
        raise OptionError(
            f"A cohort table from age {first_age} has no closed age: the open group starts at "
            f"{open_age}. The data start in {mortality.years[0]}."
        )
    ages = np.arange(first_age, open_age + 1)
    if own_qx is None:
        span = xr.DataArray(open_age - first_age)
        alive = survival(
            mortality.cumulative_hazard(xr.DataArray(first_age), born + first_age, span)
        )
        deaths = (alive - alive.shift({DURATION: -1}, fill_value=0)).rename({DURATION: "age"})
        deaths = deaths.assign_coords(age=ages).transpose(..., "age")
    else:
        deaths = completed(own_qx, mortality, born, ages)
    table = label_table(with_arguments(deaths, {"birth_year": born}))
    if not has_open_factor(table):
        return table
    has_rate = (open_factor(mortality.table) != 1).any("year")
    known = _open_expectancy(mortality, born).where(has_rate)
    return with_open_expectancy(table, known, own_rate=keeps_own_rate(mortality.table))


def _first_known_age(in_first_year: xr.DataArray, own_qx: xr.DataArray | None) -> int:
    if own_qx is not None:
        own_first = own_qx["age"].where(own_qx.notnull()).min("age").fillna(np.inf)
        in_first_year = in_first_year.clip(max=own_first)
    return int(in_first_year.max())


def _open_expectancy(mortality: Mortality, born: xr.DataArray) -> xr.DataArray:
    """The open group's life expectancy in the year that the cohort passes its last closed age.

    If that is before the first year, the first year's.
    """
    open_age = int(mortality.table["age"][-1])
    year = (born + open_age - 1).clip(min=mortality.years[0])
    hazard = mortality.cumulative_hazard(xr.DataArray(open_age), year, xr.DataArray(np.inf))
    return survival(hazard).sum(DURATION, skipna=False) - 0.5


def cohort_expectancy(
    mortality: Mortality, age: xr.DataArray, year: Numbers | None
) -> xr.DataArray:
    """The mean remaining lifetime of those aged ``age`` at the start of ``year``."""
    starts = aligned(mortality.table, age=age, year=mortality.start_year(year))
    if year is not None:
        mortality.check_birth_year(starts["age"], starts["year"])

    def expectancy(part: Mortality) -> xr.DataArray:
        hazard = part.cumulative_hazard(starts["age"], starts["year"], xr.DataArray(np.inf))
        alive = survival(hazard)
        years = alive.sum(DURATION, skipna=False) - 0.5
        dying = 1 - alive.isel({DURATION: 1})
        early = xr.apply_ufunc(infant_ax, dying, dask="parallelized", output_dtypes=[float]) - 0.5
        return years + dying * early * (starts["age"] == 0)

    years = mortality.in_parts(expectancy, starts.values(), starts.values())
    return with_arguments(years, starts if mortality.years else {"age": starts["age"]})
