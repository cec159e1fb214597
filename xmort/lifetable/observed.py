"""Figures that an office publishes from counts, with their sampling intervals."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from xmort.core.arguments import as_levels
from xmort.core.counts import Counts
from xmort.core.labels import (
    age_edges,
    cause_names,
    ends_open,
    in_one_chunk,
    named,
    places,
    shared_edges,
    spans,
    year_step,
)
from xmort.core.rates import beyond_repair
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels import lifetable
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.validation import check_choice, whole_number

# fmt: off
STANDARDS: dict[str, dict[int, float]] = {
    # Eurostat (2013), Revision of the European Standard Population.
    "europe-2013": dict(zip(range(0, 95, 5), (
        5000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500, 5000,
        4000, 2500, 1500, 1000), strict=True)),
    # Ahmad and others (2001), Age standardization of rates: a new WHO standard.
    "who-2000": dict(zip(range(0, 90, 5), (
        886, 869, 860, 847, 822, 793, 761, 715, 659, 604, 537, 455, 372, 296, 221, 152, 91, 63),
        strict=True)),
    # Anderson and Rosenberg (1998), Age standardization of death rates.
    "usa-2000": dict(zip((0, 1, *range(5, 95, 10)), (
        13818, 55317, 145565, 138646, 135573, 162613, 134834, 87247, 66037, 44842, 15508),
        strict=True)),
}
# fmt: on

# England publishes no life expectancy for fewer person-years, and no rate for fewer deaths.
FEWEST_PERSON_YEARS, FEWEST_DEATHS = 5000, 10
_ENGLANDS_OPEN_AGE = 90
_INFANT_SHARE_LIVED = 0.1
# The curve for the oldest ages needs some deaths from this age on.
_OLD_AGE = 50

_TOO_FEW_FOR_EXPECTANCY = (
    "Life expectancy is NaN where there are too few people or deaths, or counts are missing: {}. "
    f"It needs {FEWEST_PERSON_YEARS:,} person-years, {FEWEST_DEATHS} deaths with some among the "
    "oldest, and people at every age. Pool years with pool_years=3, or ages with mort.abridge."
)
_TOO_FEW_FOR_RATE = (
    f"The standardised rate is NaN where there are fewer than {FEWEST_DEATHS} deaths, or an age "
    "group has no people or no counts: {}. Pool years with pool_years=3, or add up areas."
)


def standardised_rate(
    data: Data,
    standard: str | Mapping[int, float] | xr.DataArray = "europe-2013",
    *,
    levels: float | Iterable[float] | None = None,
    pool_years: int = 1,
) -> Any:
    """The death rate that a standard population would have, at each age's rate in ``data``.

    Both are first pooled into the age groups that they share. Only the ages that both cover count,
    so counts cut to ages below 75 give premature mortality. A life table weights the ages within a
    group by its own person-years, and counts by their exposures.

    Parameters
    ----------
    data
        Counts, which may be by cause; a life table; or a forecast. Chunked data stay lazy.
    standard
        ``"europe-2013"``, ``"who-2000"``, ``"usa-2000"``, or weights by the first age of each
        group, on any scale. The last group is open; give it the weight 0 to leave it out.
    levels
        The coverage of intervals in percent, such as 95. For counts they are Dobson's, with Byar's
        limits. A forecast's come from its paths, by default at its own levels.
    pool_years
        Add up the counts of this many years around each year.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Deaths per person-year; with ``levels``, or for a forecast, ``point``, ``lower`` and
        ``upper``. Fewer than 10 deaths give NaN, with one warning.

    References
    ----------
    Dobson, Kuulasmaa, Eberle and Scherer (1991), Confidence intervals for weighted sums of Poisson
    parameters. Statistics in Medicine 10.

    Examples
    --------
    >>> counts = xmort.datasets.simulate_counts(xmort.datasets.usa().sel(year=2017, sex="male"))
    >>> rate = counts.mort.standardised_rate(levels=95)
    >>> round(1000 * rate["point"].item())
    13
    """
    weights = _standard_weights(standard)
    if kind_of(data) is not Kind.COUNTS:
        if pool_years != 1:
            raise OptionError(
                "`pool_years` adds up counts, and these are not deaths and exposures."
            )
        return Result.parse(data).at_levels(levels).derive(lambda t: _table_rate(t, weights))
    counts = warning_if_incomplete(Counts.parse(data).with_last_group_checked())
    counts = pooled_years(counts, pool_years)
    edges, shares = _shared_groups(weights, age_edges(counts.deaths))
    counts = counts.pooled(edges).edit(lambda array: array.isel(age=shares.values > 0))
    shares = shares[shares.values > 0]
    per_death = shares / counts.exposure.where(counts.exposure > 0)
    rate = (per_death * counts.deaths).sum("age", skipna=False)
    variance = (per_death**2 * counts.deaths).sum("age", skipna=False)
    deaths = counts.deaths.sum("age", skipna=False)
    deaths = deaths.where(deaths >= FEWEST_DEATHS)
    rate = warning_of_gaps(rate.where(deaths.notnull()), _has_counts(counts), _TOO_FEW_FOR_RATE)
    rate = _named_rate(rate, edges)
    if not (percentages := as_levels(levels)):
        return rate
    z = _normal_quantiles(percentages)
    lower, upper = (
        rate + np.sqrt(variance / deaths) * (limit - deaths)
        for limit in (_byar(deaths, -z), _byar(deaths + 1, z))
    )
    return with_interval(rate, lower, upper)


def _standard_weights(standard: Any) -> xr.DataArray:
    if isinstance(standard, str):
        check_choice("standard", standard, STANDARDS, OptionError)
        standard = STANDARDS[standard]
    if not isinstance(standard, xr.DataArray) and hasattr(standard, "items"):
        by_age = dict(standard.items())
        standard = xr.DataArray(list(by_age.values()), [("age", list(by_age))])
    if getattr(standard, "dims", None) == ("age",) and "age" in standard.coords:
        standard, ages = standard.sortby("age").compute(), standard["age"].values
        are_numbers = standard.dtype.kind in "iuf" and ages.dtype.kind in "iuf"
        if are_numbers and (standard >= 0).all() and 0 < standard.sum() < np.inf:
            return standard
    raise OptionError(
        f"`standard` is one of {', '.join(STANDARDS)}, or weights of 0 or more by the first age of "
        "each group, as in {0: 5000, 5: 5500, ...} or a DataArray along `age`."
    )


def _shared_groups(weights: xr.DataArray, data_edges: Floats) -> tuple[Floats, xr.Variable]:
    """The edges of the age groups into which both can be pooled, and the standard's shares."""
    standard_edges = age_edges(weights)
    edges = shared_edges(standard_edges, data_edges)
    first = max(standard_edges[0], data_edges[0])
    last = min(standard_edges[-1], data_edges[-1])
    sums = np.diff(np.append(0, weights.values.cumsum())[np.searchsorted(standard_edges, edges)])
    if edges[0] != first or edges[-1] != last or not sums.any():
        raise OptionError(
            f"Ages from {data_edges[0]:g} to under {data_edges[-1]:g} do not start and end with "
            f"the standard's groups, which start at {spans(standard_edges[:-1])}. Select ages that "
            "do, or pass other weights as `standard`."
        )
    return edges, xr.Variable("age", sums / sums.sum())


def _table_rate(table: Table, weights: xr.DataArray) -> xr.DataArray:
    edges, shares = _shared_groups(weights, age_edges(table.deaths))
    table.warn_if_open_age_is_low()
    terms = (table.rates_between(edges) * shares).isel(age=shares.values > 0)
    return _named_rate(terms.sum("age", skipna=False), edges)


def _named_rate(rate: xr.DataArray, edges: Floats) -> xr.DataArray:
    ages = f"{edges[0]:g}+" if np.isinf(edges[-1]) else f"{edges[0]:g}-{edges[-1] - 1:g}"
    long_name = "age-standardised death rate" + ("" if ages == "0+" else f", ages {ages}")
    return named(rate, "standardised_rate", long_name, "year-1")


def _byar(deaths: xr.DataArray, z: xr.DataArray) -> xr.DataArray:
    """Byar's approximation to a Poisson count's confidence limit."""
    return deaths * (1 - 1 / (9 * deaths) + z / (3 * np.sqrt(deaths))) ** 3


def warning_if_incomplete(counts: Counts) -> Counts:
    """``counts``, made to warn, when computed, if their last year seems to lack deaths."""
    deaths = counts.deaths
    # One cause's deaths may well collapse, as an epidemic's do.
    if "year" not in deaths.dims or year_step(deaths) > 1 or cause_names(deaths):
        return counts
    # Imported here so that a life table alone does not load numba.
    from xmort.models.outliers import counts_end_incomplete

    last = int(deaths["year"][-1])
    is_incomplete = xr.apply_ufunc(
        counts_end_incomplete,
        *(in_one_chunk(array, "year", "age") for array in (deaths, counts.exposure)),
        input_core_dims=[["year", "age"]] * 2,
        kwargs={"ages": deaths["age"].values},
        dask="parallelized",
        output_dtypes=[bool],
        keep_attrs=False,
    )
    message = (
        f"The last year, {last}, looks incomplete ({{}}): its death rates lie further below the "
        "trend than chance or the end of a shock explains. If deaths are missing, its figures are "
        f"too good. Leave it out, as in .sel(year=slice(None, {last - 1})) or --years :{last - 1}."
    )
    zero = _warning_of(is_incomplete, message)
    return replace(counts, deaths=deaths.copy(deep=False, data=(deaths.variable + zero).data))


def pooled_years(counts: Counts, n_years: int) -> Counts:
    """Sums over each run of ``n_years``, labelled by its middle year, rounded down."""
    if (n_years := whole_number("pool_years", n_years, error=OptionError)) == 1:
        return counts
    years = counts.deaths["year"].values if "year" in counts.deaths.dims else np.zeros(0, int)
    firsts = np.flatnonzero(years[n_years - 1 :] - years[: 1 - n_years] == n_years - 1)
    if not firsts.size:
        raise OptionError(
            f"Pooling needs {n_years} years in a row; the counts have {spans(years) or 'one'}."
        )

    def summed(array: xr.DataArray) -> xr.DataArray:
        middle = array.isel(year=firsts + (n_years - 1) // 2)
        return middle.copy(data=sum(array.isel(year=firsts + i).data for i in range(n_years)))

    return counts.edit(summed)


def expectancy_with_error(counts: Counts, method: str | None) -> tuple[xr.DataArray, xr.DataArray]:
    """Life expectancy at each age and its standard error: NaN where the counts are too few."""
    counts = counts.edit(lambda array: in_one_chunk(array, "age"))
    ages = counts.deaths["age"].values
    if method == "chiang" and not ends_open(counts.deaths):
        raise OptionError(
            f"Chiang's method needs an open age group, and these counts stop at {ages[-1]}. Leave "
            "`method` out to have the older ages extrapolated."
        )
    is_enough = xr.apply_ufunc(
        _is_enough,
        counts.deaths,
        counts.exposure,
        input_core_dims=[["age"]] * 2,
        kwargs={"ages": ages},
        dask="parallelized",
        output_dtypes=[bool],
    )
    usable = replace(counts, deaths=counts.deaths.where(is_enough))
    if method == "chiang":
        usable.warn_if_by_cause()
        usable = usable.with_last_group_checked()
        usable = usable.pooled(age_edges(usable.deaths))  # which checks the values
        years, variance = _by_age(_chiang, usable.deaths, usable.exposure.variable)
    else:
        table = usable.to_table(check=False)
        table.warn_if_open_age_is_low()
        # An open group that was added is extrapolated from the deaths below it.
        rows = np.minimum(range(len(table.ages)), len(ages) - 1)
        deaths, exposure = (
            array.variable.isel(age=rows) for array in (usable.deaths, usable.exposure)
        )
        years, variance = _by_age(_of_table, table.deaths, deaths, exposure, table.open_factor)
    return warning_of_gaps(years, _has_counts(counts), _TOO_FEW_FOR_EXPECTANCY), variance**0.5


def _by_age(kernel: Callable[..., Any], first: xr.DataArray, *others: Any) -> Any:
    """The two arrays by age that ``kernel(first, *others, ages)`` gives."""
    return xr.apply_ufunc(
        kernel,
        first.drop_vars("age_width", errors="ignore"),
        *others,
        input_core_dims=[["age"] if "age" in array.dims else [] for array in (first, *others)],
        output_core_dims=[["age"]] * 2,
        kwargs={"ages": first["age"].values},
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float, float],
        keep_attrs=False,
    )


def _is_enough(deaths: Floats, exposure: Floats, *, ages: Ints) -> Bools:
    unknown = np.isnan(deaths) | ~(exposure > 0)
    # Rounded, since the exposures at each age often are.
    has_people = np.nansum(exposure, axis=-1).round(-2) >= FEWEST_PERSON_YEARS
    has_deaths = np.nansum(deaths, axis=-1) >= FEWEST_DEATHS
    has_deaths &= ((deaths > 0) & ~unknown)[..., ages >= min(_OLD_AGE, ages[-1])].any(axis=-1)
    is_invalid = ((deaths < 0) | (exposure < 0)).any(axis=-1)  # refused later, by its place
    return (has_people & has_deaths & ~beyond_repair(unknown, ages)) | is_invalid


def _of_table(
    shares: Floats, deaths: Floats, exposure: Floats, factor: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    ax = lifetable.ax_from_deaths(shares, ages, np.broadcast_to(factor, shares.shape[:-1]))
    years = lifetable.life_expectancy(shares, ages, ax)
    # A smoothed rate is uncertain even where nobody died, so use the deaths that it implies.
    implied = exposure * lifetable.mx_from_qx(lifetable.qx_from_deaths(shares), ax, ages)
    implied[..., -1] = deaths[..., -1]
    return years, _variance(shares, ax, years, np.nan_to_num(implied), ages)


def _chiang(deaths: Floats, exposure: Floats, ages: Ints) -> tuple[Floats, Floats]:
    """Where the oldest ages are too sparse, the open group starts earlier, but not before 90."""
    years, variance = _chiang_as_grouped(deaths, exposure, ages)
    lowest = int(np.searchsorted(ages, _ENGLANDS_OPEN_AGE))
    for last in range(len(ages) - 2, lowest - 1, -1):
        has_deaths = deaths[..., last:].sum(axis=-1) >= FEWEST_DEATHS
        sparse = np.isnan(years[..., 0]) & (has_deaths | (last == lowest))
        died, lived = (np.add.reduceat(a[sparse], range(last + 1), -1) for a in (deaths, exposure))
        pooled = _chiang_as_grouped(died, lived, ages[: last + 1])
        years[sparse, : last + 1], variance[sparse, : last + 1] = pooled
    return years, variance


def _chiang_as_grouped(deaths: Floats, exposure: Floats, ages: Ints) -> tuple[Floats, Floats]:
    rates = deaths / np.where(exposure > 0, exposure, np.nan).astype(float)
    is_valid = (np.isfinite(rates).all(axis=-1) & (rates[..., -1] > 0))[..., None]
    rates, widths = np.where(is_valid, rates, np.nan), np.diff(ages)
    closed_ax = np.where((ages[:-1] == 0) & (widths == 1), _INFANT_SHARE_LIVED, 0.5) * widths
    ax = 1 / np.where(rates > 0, rates, np.nan)
    ax[..., :-1] = closed_ax
    qx = np.where(is_valid, np.ones(rates.shape), np.nan)
    closed = rates[..., :-1]
    qx[..., :-1] = np.minimum(widths * closed / (1 + (widths - closed_ax) * closed), 1)
    shares = lifetable.deaths_from_qx(qx)
    years = np.where(is_valid, lifetable.life_expectancy(shares, ages, ax), np.nan)
    return years, _variance(shares, ax, years, deaths, ages)


def _variance(shares: Floats, ax: Floats, years: Floats, deaths: Floats, ages: Ints) -> Floats:
    """Chiang's variance of life expectancy, with Silcocks's term for the open group."""
    alive, qx = lifetable.survivors(shares), lifetable.qx_from_deaths(shares)[..., :-1]
    terms = (alive * years) ** 2 / np.maximum(deaths, 1)
    years_lost = np.diff(ages) - ax[..., :-1] + years[..., 1:]
    dying = np.where(deaths > 0, deaths, np.inf)[..., :-1]
    terms[..., :-1] = (alive[..., :-1] * years_lost * qx) ** 2 * (1 - qx) / dying
    return lifetable.survivors(terms) / np.where(alive > 0, alive, np.nan) ** 2


def normal_interval(point: xr.DataArray, error: xr.DataArray, levels: Iterable[float]) -> Any:
    margin = _normal_quantiles(levels) * error.variable
    return with_interval(point, point - margin, point + margin)


def with_interval(point: xr.DataArray, lower: xr.DataArray, upper: xr.DataArray) -> xr.Dataset:
    bounds = {"lower": lower, "upper": upper}
    bounds = {
        n: b.transpose("level", *point.dims).assign_attrs(point.attrs) for n, b in bounds.items()
    }
    return xr.Dataset({"point": point, **bounds})


def _normal_quantiles(levels: Iterable[float]) -> xr.DataArray:
    levels = list(levels)
    return xr.DataArray(ndtri(0.5 + np.array(levels) / 200), {"level": levels})


def _has_counts(counts: Counts) -> xr.Variable:
    return counts.deaths.variable.notnull().any("age")


def warning_of_gaps(figures: xr.DataArray, due: xr.Variable | bool, message: str) -> xr.DataArray:
    """``figures``, made to warn once, when computed, of NaN where a figure was ``due``."""
    first = figures.isel(age=0, drop=True, missing_dims="ignore").reset_coords(drop=True)
    gaps = (first.variable.isnull() & due).transpose(*first.dims)
    return figures + _warning_of(first.copy(data=gaps.data), message)


def _warning_of(flags: xr.DataArray, message: str) -> xr.Variable:
    """A zero to add to a result. Once computed, it warns with the places that are flagged."""
    labels = flags.reset_coords(drop=True).copy(data=np.broadcast_to(False, flags.shape))

    def report(cells: Bools) -> Floats:
        if cells.any():
            warn(message.format(places(np.asarray(cells), labels)), DataWarning)
        return np.zeros(())

    return xr.apply_ufunc(
        report,
        in_one_chunk(flags, *flags.dims).variable,
        input_core_dims=[flags.dims],
        dask="parallelized",
        output_dtypes=[float],
    )
