"""Life tables and life expectancy along the diagonal that a cohort follows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from xmort.core.arguments import (
    DURATION,
    Numbers,
    aligned,
    as_argument,
    as_number,
    check_labels,
    with_arguments,
)
from xmort.core.labels import ends_open, sort_labels
from xmort.core.rates import convert_qx
from xmort.core.recipe import Kind
from xmort.core.result import Data, DataT, Result
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.kernels.lifetable import infant_ax, qx_from_mx
from xmort.lifetable.survival import Mortality, survival


def cohort(
    data: DataT,
    birth_year: Numbers,
    *,
    from_age: int | None = None,
    observed: Data | None = None,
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

    Examples
    --------
    >>> born_in_1900 = xmort.datasets.usa().sel(sex="female").mort.close(100).mort.cohort(1900)
    >>> round(float(born_in_1900.mort.life_expectancy()))
    58
    """
    born = as_argument(birth_year, "birth_year", whole=True)
    first_age = None if from_age is None else int(as_number(from_age, "from_age", whole=True))
    known_qx = None if observed is None else _observed_qx(observed, born)
    result: Result = Result.parse(data)

    def follow(table: Table) -> Table:
        mortality = replace(Mortality.of(result, table, "cohort"), warns_of_closing=False)
        return _cohort_table(mortality, born, first_age, known_qx)

    cohorts = result.map(follow)
    if result.is_table:
        return Result(Kind.TABLE, cohorts.point).to_xarray()
    # Of a forecast's other variables, only this one is not about calendar years.
    records = result.records[list({"simulation_id"} & {*result.records})].drop_attrs(deep=False)
    projection = Result(Kind.PROJECTION, cohorts.point, cohorts.paths, result.levels)
    projection = replace(projection, recipe=result.recipe, records=records)
    return projection.then("cohort", {"birth_year": born, "from_age": first_age}).to_xarray()


def _cohort_table(
    mortality: Mortality, born: xr.DataArray, first_age: int | None, known_qx: xr.DataArray | None
) -> Table:
    if not mortality.years:
        raise OptionError("A cohort is followed through calendar years, and this table has none.")
    born = aligned(mortality.table.deaths, birth_year=born)["birth_year"]
    if "age" in born.dims:
        raise OptionError("`birth_year` cannot vary along `age`: each cohort gets every age.")
    youngest, open_age = mortality.table.ages[[0, -1]].tolist()
    if first_age is None:
        first_age = max(youngest, _first_known_age(mortality.years[0] - born, known_qx))
    if first_age >= open_age:
        raise OptionError(
            f"A cohort table from age {first_age} has no closed age: the open group starts at "
            f"{open_age}. The data start in {mortality.years[0]}."
        )
    ages = np.arange(first_age, open_age + 1)
    if known_qx is None:
        span = xr.DataArray(open_age - first_age)
        alive = survival(
            mortality.cumulative_hazard(xr.DataArray(first_age), born + first_age, span)
        )
        deaths = (alive - alive.shift({DURATION: -1}, fill_value=0)).rename({DURATION: "age"})
        deaths = deaths.assign_coords(age=ages).transpose(..., "age")
    else:
        deaths = _completed(known_qx, mortality, born, ages)
    table = Table(with_arguments(deaths, {"birth_year": born}))
    if not table.closes_early:
        return table
    has_rate = mortality.table.open_factor != 1
    has_rate = has_rate.any({"year"} & {*has_rate.dims})
    known = _open_expectancy(mortality, born).where(has_rate)
    return table.with_open_expectancy(known, own_rate=mortality.table.own_rate)


def _first_known_age(in_first_year: xr.DataArray, known_qx: xr.DataArray | None) -> int:
    if known_qx is not None:
        first_known = known_qx["age"].where(known_qx.notnull()).min("age").fillna(np.inf)
        in_first_year = in_first_year.clip(max=first_known)
    return int(in_first_year.max())


def _open_expectancy(mortality: Mortality, born: xr.DataArray) -> xr.DataArray:
    """The open group's life expectancy in the year that the cohort passes its last closed age.

    If that is before the first year, the first year's.
    """
    open_age = mortality.table.open_age
    year = (born + open_age - 1).clip(min=mortality.years[0])
    hazard = mortality.cumulative_hazard(xr.DataArray(open_age), year, xr.DataArray(np.inf))
    return survival(hazard).sum(DURATION, skipna=False) - 0.5


def _observed_qx(observed: object, born: xr.DataArray) -> xr.DataArray:
    """The observed ``qx`` of these cohorts at the closed ages, in memory; NaN where unknown."""
    if isinstance(observed, xr.Dataset):
        observed = observed.get("qx", observed.get("mx"))
    quantity = isinstance(observed, xr.DataArray) and observed.attrs.get("quantity", observed.name)
    if not isinstance(observed, xr.DataArray) or quantity not in ("qx", "mx"):
        raise OptionError(
            "`observed` must be a DataArray named `qx` or `mx`, or a Dataset that has one, as "
            "xmort.read_table gives for a cohort file."
        )
    if observed.attrs.get("basis") == "cohort" and "year" in observed.dims:
        observed = observed.rename(year="birth_year")
    if "birth_year" not in observed.dims:
        raise OptionError(f"`observed` needs a `birth_year` dimension; it has {observed.dims}.")
    rates = sort_labels(observed).transpose(..., "age").compute()
    if (np.diff(rates["age"]) != 1).any():
        raise OptionError("`observed` needs single years of age.")
    check_labels(born, rates, "birth_year")
    is_open = ends_open(rates)
    rates = rates.sel(birth_year=born).reset_coords(drop=True).drop_attrs()
    if quantity == "mx":
        # The kernel takes the last age for an open group.
        padded = np.concatenate([rates.values, rates.values[..., -1:]], axis=-1)
        ages = np.append(rates["age"], rates["age"][-1] + 1)
        rates = rates.copy(data=qx_from_mx(padded, ages)[..., :-1])
    return rates.isel(age=slice(-1)) if is_open else rates


def _completed(
    known_qx: xr.DataArray, mortality: Mortality, born: xr.DataArray, ages: np.ndarray
) -> xr.DataArray:
    """Shares of deaths at ``ages``: by ``known_qx``, and where that is NaN by ``mortality``."""
    known = aligned(mortality.table.deaths, observed=known_qx)["observed"].reindex(age=ages[:-1])
    age, open_age = known["age"], int(ages[-1])
    others = [dim for dim in known.dims if dim not in born.dims]
    first_unknown = age.where(known.isnull(), open_age).min(others)
    start = first_unknown.clip(min=mortality.years[0] - born).astype(int)
    # A cohort that needs no period table is followed for one year, which is then not used.
    followed = start.clip(max=open_age - 1)
    year = (born + followed).where(start < open_age, mortality.years[0])
    hazard = mortality.cumulative_hazard(followed, year, open_age - followed)
    elapsed = (age - followed).clip(min=0)
    before, after = (hazard.isel({DURATION: elapsed + more}) for more in (0, 1))
    period_qx = (1 - survival(after - before.where(before != np.inf, 0))).where(age >= start)
    qx = known.where(known.notnull(), period_qx).transpose(..., "age")
    return convert_qx(
        qx.rename("qx").drop_attrs().assign_coords(age_width=xr.ones_like(age))
    ).deaths


def cohort_expectancy(
    mortality: Mortality, age: xr.DataArray, year: Numbers | None
) -> xr.DataArray:
    """The mean remaining lifetime of those aged ``age`` at the start of ``year``."""
    starts = aligned(mortality.table.deaths, age=age, year=mortality.start_year(year))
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
