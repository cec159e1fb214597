"""Scales by the Society of Actuaries' MP method, as reconstructed from its published scales."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.basis import Adjustment, for_populations, require_single_ages
from xmort.actuarial.scales import PANDEMIC, checked_scale, interpolation
from xmort.core.arguments import as_number
from xmort.core.counts import Counts
from xmort.core.labels import credit_of, ends_open, in_one_chunk, label_scale, place_names, spans
from xmort.core.rates import checked_labels
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, as_table
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.io.vocabulary.words import sex_named
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths
from xmort.kernels.whittaker import Penalty
from xmort.validation import whole_number

_MP_2021_RATE = {62: 0.0135, 80: 0.011, 95: 0.004, 115: 0.0}
_FIRST_YEAR = 1950
_FITTED_AGES, _SCALE_AGES = np.arange(15, 98), np.arange(20, 121)
# Past improvements are used up to the first of these ages, and fall to 0 at the second.
_TAPER = (95, 115)
# Over year and over age.
_ORDERS, _SMOOTHING = (3, 3), (100.0, 400.0)
# The surface's last years follow its newest data too closely to be carried on.
_STEP_BACK = 2
_FEWEST_YEARS, _FEWEST_AGES = 10, 10
_AGE_PERIOD, _COHORT_PERIOD, _COHORT_SHARE = 10, 20, 0.5
_LONGEST_PERIOD = 100
# The published scales have four decimals, in their jump-off year and in the years after it.
_ROUNDING = 2.5e-4


def mp_scale(
    dx: Data,
    exposure: Data | None = None,
    long_run_rate: Adjustment | None = None,
    *,
    from_year: int = _FIRST_YEAR,
    jump_off: int | None = None,
    age_period: int = _AGE_PERIOD,
    cohort_period: int = _COHORT_PERIOD,
    cohort_share: float = _COHORT_SHARE,
) -> xr.DataArray:
    """Build an improvement scale from a population's mortality, by the method of Scale MP-2021.

    The logarithms of ``q`` at ages 15 to 97 are smoothed over age and year, with the exposures as
    weights. That gives the past improvements, and :func:`converge_scale` the future ones.

    The method was reconstructed from the published scales, without the Society of Actuaries'
    reports. On US data it gives Scale MP-2019 within 0.0003 at ages 20 to 95.

    Parameters
    ----------
    dx
        Life tables by single age and year, or counts.
    exposure
        The person-years lived at those ages and in those years. Counts bring their own.
    long_run_rate, age_period, cohort_period, cohort_share
        As for :func:`converge_scale`.
    from_year
        Earlier years are not used.
    jump_off
        The last year whose improvements come from the data; by default two before their end.

    Returns
    -------
    xarray.DataArray
        ``1 - q(x, t) / q(x, t - 1)`` by year and by age from 20 to 120, for :func:`project`.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017), sex="male")
    >>> exposure = dx.mort.life_table().Lx.drop_attrs()
    >>> float(xmort.mp_scale(dx, exposure, long_run_rate=0.01).sel(year=2035, age=65))
    0.010
    """
    table = as_table(dx)
    require_single_ages(table, "An MP scale")
    years = table.years[table.years >= as_number(from_year, "from_year", whole=True)]
    if len(years) < _FEWEST_YEARS or (np.diff(years) != 1).any():
        raise TableError(
            f"An MP scale needs at least {_FEWEST_YEARS} years in a row from {from_year} on; the "
            f"table has {spans(table.years) or 'none'}."
        )
    if shocks := np.intersect1d(years[-_FEWEST_YEARS:], PANDEMIC).tolist():
        warn(
            f"The scale carries forward any excess deaths of the pandemic in {spans(shocks)}. To "
            f"leave them out, select the years up to {PANDEMIC[0] - 1}.",
            DataWarning,
        )
    table = table.sel(year=years)
    weights = _exposure_of(dx if exposure is None else exposure, table)
    ages = weights["age"].values
    qx = table.per_age(lambda deaths, ages, factor: qx_from_deaths(deaths)).sel(age=ages)
    qx, weights = xr.broadcast(qx.drop_vars("age_width"), weights)
    past = xr.apply_ufunc(
        _past_improvements,
        *(in_one_chunk(array, "year", "age") for array in (qx, weights)),
        place_names(qx, [dim for dim in qx.dims if dim not in ("year", "age")]),
        input_core_dims=[["year", "age"], ["year", "age"], []],
        output_core_dims=[["year", "age"]],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
    ).isel(year=slice(1, None))
    nearest = np.clip(_SCALE_AGES, ages[0], min(ages[-1], _TAPER[0]))
    taper = xr.Variable("age", np.interp(_SCALE_AGES, _TAPER, (1, 0)))
    past = past.sel(age=nearest).assign_coords(age=_SCALE_AGES) * taper
    last = years[-1] - _STEP_BACK if jump_off is None else jump_off
    scale = _converged(past, last, long_run_rate, age_period, cohort_period, cohort_share)
    return scale.assign_attrs(table.credit)


def converge_scale(
    scale: xr.DataArray,
    jump_off: int | None = None,
    long_run_rate: Adjustment | None = None,
    *,
    age_period: int = _AGE_PERIOD,
    cohort_period: int = _COHORT_PERIOD,
    cohort_share: float = _COHORT_SHARE,
) -> xr.DataArray:
    """Keep a scale up to its jump-off year, and carry it from there to a long-term rate.

    Each later rate blends two cubic curves that start and end flat: one along its age, and one
    along its year of birth. This reconstruction of the Society of Actuaries' method gives Scales
    MP-2020 and MP-2021 from their jump-off years within 0.0001.

    Parameters
    ----------
    scale
        Any improvement scale. One without years counts as holding up to ``jump_off``.
    jump_off
        The last year that is kept. It may be left out for a scale that was made by this method
        with the usual periods: 2017 is found for MP-2021.
    long_run_rate
        One rate for all ages; a dict by sex, by age and linear in between, or by sex and then age;
        or a DataArray. By default MP-2021's: ``{62: 0.0135, 80: 0.011, 95: 0.004, 115: 0}``.
    age_period, cohort_period
        The years that each curve takes to reach the long-term rate.
    cohort_share
        The weight of the curve along the year of birth, from 0 to 1.

    Returns
    -------
    xarray.DataArray
        The scale by single year and age, up to the year in which it has converged and to age 120.

    Examples
    --------
    >>> scale = xr.DataArray([[0.02, 0.02]], {"year": [2020], "age": [20, 120]})
    >>> xmort.converge_scale(scale, 2020, 0.01).sel(age=65, year=[2020, 2030, 2040]).values
    array([0.02  , 0.0125, 0.01  ])
    """
    rates = checked_scale(scale, "scale").reset_coords(drop=True)
    if "year" not in rates.dims:
        last = _FIRST_YEAR if jump_off is None else as_number(jump_off, "jump_off", whole=True)
        rates = rates.expand_dims(year=np.unique([min(_FIRST_YEAR, last), last]))
    for dim, least in (("year", 0), ("age", _SCALE_AGES[-1])):
        held = rates[dim].values
        single = np.arange(held[0], max(held[-1], least) + 1)
        weights = xr.DataArray(interpolation(single, held), {"single": single, dim: held})
        rates = xr.dot(rates, weights, dim=dim, optimize=True).rename(single=dim)
    last = _jump_off_of(rates) if jump_off is None else jump_off
    converged = _converged(rates, last, long_run_rate, age_period, cohort_period, cohort_share)
    if isinstance(scale, xr.DataArray) and "sex" in scale.coords and "sex" not in scale.dims:
        converged = converged.squeeze("sex")
    return converged.assign_attrs(credit_of(scale) if isinstance(scale, xr.DataArray) else {})


def _exposure_of(data: Data, table: Table) -> xr.DataArray:
    """The exposures in the table's years, at the fitted ages that are closed in both."""
    if kind_of(data) is Kind.COUNTS:
        data = Counts.parse(data).exposure
    elif getattr(data, "attrs", {}).get("quantity", "exposure") != "exposure":
        raise OptionError("An MP scale needs `exposure`: the person-years lived, by age and year.")
    exposure = checked_labels(data, "exposure")
    require_single_ages(Table(exposure), "The exposure")
    if absent := np.setdiff1d(table.years, Table(exposure).years).tolist():
        raise OptionError(f"There is no exposure in {spans(absent)}. Select the years of both.")
    is_open = "age_width" in exposure.coords and ends_open(exposure)
    closed = exposure["age"].values[: -1 if is_open else None]
    ages = np.intersect1d(np.intersect1d(table.ages[:-1], closed), _FITTED_AGES)
    if len(ages) < _FEWEST_AGES:
        raise TableError(f"Too few ages from 15 to 97 have rates and exposures: {len(ages)}.")
    if ages[0] > _SCALE_AGES[0] or ages[-1] < _TAPER[0]:
        warn(
            f"Only ages {spans(ages)} have rates and exposures. The others improve as the nearest "
            "of those did.",
            DataWarning,
        )
    exposure = exposure.sel(year=table.years, age=ages)
    return for_populations(exposure, table, "exposure").reset_coords(drop=True)


def _past_improvements(qx: Floats, exposure: Floats, place: str) -> Floats:
    """By year and age, for one population. The first year has none."""
    where = f" for {place}" if place else ""
    if (exposure < 0).any():
        raise TableError(f"Exposures cannot be negative, but are{where}.")
    usable = (qx > 0) & (qx < 1) & (exposure > 0)
    if usable.mean() < 0.5:
        raise TableError(f"Most ages and years{where} have no deaths or no exposure.")
    if not usable[[0, -1]].any(axis=1).all():
        raise TableError(f"The first or the last year is missing{where}. Select years with data.")
    if not usable.all():
        warn(
            f"{(~usable).sum()} of {usable.size} rates{where} are missing or have no deaths, and "
            "were left out of the MP scale.",
            DataWarning,
        )
    weights = np.where(usable, exposure / exposure[usable].mean(), 0)
    surface = Penalty(qx.shape, _ORDERS).smooth(
        np.log(np.where(usable, qx, 1)), weights, _SMOOTHING
    )
    return -np.expm1(np.diff(surface, axis=0, prepend=np.nan))


def _jump_off_of(scale: xr.DataArray) -> int:
    """That of a scale which its own last year's rates rebuild."""
    year = int(scale["year"][-1]) - _COHORT_PERIOD
    if year >= scale["year"][0]:
        rebuilt = _converged(
            scale, year, scale.isel(year=-1, drop=True), _AGE_PERIOD, _COHORT_PERIOD, _COHORT_SHARE
        )
        if abs(rebuilt - scale).sel(age=slice(_TAPER[0])).max() < _ROUNDING:
            return year
    raise OptionError(
        "This scale does not show its jump-off year. Give `jump_off`, the last year to keep."
    )


def _converged(
    scale: xr.DataArray,
    jump_off: int,
    long_run_rate: Adjustment | None,
    age_period: int,
    cohort_period: int,
    cohort_share: float,
) -> xr.DataArray:
    """:func:`converge_scale`, for a scale by single year and age."""
    year, years = int(as_number(jump_off, "jump_off", whole=True)), scale["year"].values
    if year not in years:
        raise OptionError(f"The jump-off year {year} is outside the scale, {spans(years)}.")
    periods = {"age_period": age_period, "cohort_period": cohort_period}
    periods = {name: whole_number(name, n, error=OptionError) for name, n in periods.items()}
    if (longest := max(periods.values())) > _LONGEST_PERIOD:
        raise OptionError(f"A period is at most {_LONGEST_PERIOD} years, not {longest}.")
    if not 0 <= (share := as_number(cohort_share, "cohort_share")) <= 1:
        raise OptionError(f"`cohort_share` must be from 0 to 1, not {share:g}.")
    rate = _MP_2021_RATE if long_run_rate is None else long_run_rate
    long_run = checked_scale(_by_sex_and_age(rate), "long_run_rate")
    if "year" in long_run.dims:
        raise OptionError("`long_run_rate` cannot vary by year.")
    long_run = for_populations(long_run, Table(scale), "long_run_rate").reset_coords(drop=True)
    future = xr.apply_ufunc(
        _future_improvements,
        in_one_chunk(scale.sel(year=year, drop=True), "age"),
        long_run.rename(age="knot"),
        input_core_dims=[["age"], ["knot"]],
        output_core_dims=[["year", "age"]],
        kwargs={"ages": scale["age"].values, "knots": long_run["age"].values, "share": share}
        | periods,
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"year": longest}},
    ).assign_coords(year=year + 1 + np.arange(longest))
    past = scale.sel(year=slice(year)).drop_vars({*scale.coords} - {*future.coords})
    both = xr.concat([past, future], "year").transpose(*future.dims)
    return label_scale(both).assign_attrs(jump_off=year)


def _future_improvements(
    start: Floats,
    long_run: Floats,
    ages: Ints,
    knots: Ints,
    share: float,
    age_period: int,
    cohort_period: int,
) -> Floats:
    """By year after the jump-off and by age, from the improvements ``start`` in that year."""
    elapsed = np.arange(1, max(age_period, cohort_period) + 1)[:, None]

    def cubic(first_age: Ints, last_age: Ints, period: Ints | int) -> Floats:
        first, last = np.interp(first_age, ages, start), np.interp(last_age, knots, long_run)
        progress = np.minimum(elapsed / period, 1)
        return first + (last - first) * progress**2 * (3 - 2 * progress)

    # A cohort converges by the scale's last age at the latest, and then follows the long-term rate.
    cohort = ages - elapsed
    period = np.minimum(cohort_period, ages[-1] - cohort)
    along_cohort = cubic(cohort, np.maximum(cohort + period, ages), period)
    return share * along_cohort + (1 - share) * cubic(ages, ages, age_period)


def _by_sex_and_age(rate: Any) -> Any:
    """A dict by sex of rates by age, as `TrendModel` takes, as one array; any other as it is."""
    parts = rate.values() if isinstance(rate, Mapping) else ()
    ages = [age for part in parts if isinstance(part, Mapping) for age in part]
    if not ages or any(isinstance(age, str) for age in ages):
        return rate
    by_age = {
        sex_named(str(sex)) or sex: checked_scale(each, "long_run_rate").to_series()
        for sex, each in rate.items()
    }
    frame = pd.DataFrame(by_age).sort_index().interpolate("index", limit_direction="both")
    return xr.DataArray(frame, dims=["age", "sex"])
