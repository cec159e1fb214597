"""Life tables from deaths and exposures, smoothed at the oldest ages."""

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, shortlist
from xmort.core.plausibility import warn_if_other_sex
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates
from xmort.schema.open_group import FACTOR_COORDS
from xmort.untyped.convert.gaps import OLD_AGE, closed_widths, missing_top, places
from xmort.untyped.convert.rates import (
    check_values,
    checked_labels,
    convert,
    deaths_from_rates,
    ends_open,
    refuse,
)

_FEW_DEATHS = 100
_ALWAYS_SMOOTHED = 95
# With fewer deaths, chance moves the open group's rate by more than extrapolation errs.
_FEWEST_OPEN_DEATHS = 10
# An open group this old is so short-lived that it can be fitted as a single year.
_SINGLE_YEAR_TOP = 110
# Where nobody died from age 80 on, the curve is fitted from here.
_FALLBACK_AGE = 50


def from_counts(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Make a life table from deaths and the person-years lived.

    The oldest ages are smoothed by the method of the Human Mortality Database. A Kannisto
    curve is fitted to each year by Poisson likelihood from age 80. It replaces the observed
    rates from the first of those ages with at most 100 deaths in either sex, and from 95 at
    the latest. An open group that starts before 110 keeps its own rate, if it has at least 10
    deaths.

    Parameters
    ----------
    deaths, exposure
        Counts with the same labels: an ``age`` dimension of group starts, and any others. The
        last group is open, unless an ``age_width`` coordinate says that it is not. Chunked
        input stays lazy.

    Returns
    -------
    xarray.DataArray
        Shares of deaths that sum to 1 over age. A year with no values stays missing. Below
        age 80, a rate with no exposure is interpolated with a warning.
    """
    return convert_counts(deaths, exposure, check=True)


def convert_counts(
    deaths: xr.DataArray, exposure: xr.DataArray, *, check: bool = False
) -> xr.DataArray:
    """`from_counts`, which warns of an implausible life table only if ``check``."""
    deaths, exposure = checked_labels(deaths, "deaths"), checked_labels(exposure, "exposure")
    _check_selections(deaths, exposure)
    exposure = _in_order_of(deaths, exposure)
    if "sex" in deaths.dims:
        deaths, exposure = in_one_chunk(deaths, "sex"), in_one_chunk(exposure, "sex")
    return convert(
        _counts_block,
        deaths,
        exposure,
        add_open=not ends_open(deaths),
        name="`deaths / exposure`" if check else None,
        open_rates=_last_rate,
    )


def _check_selections(deaths: xr.DataArray, exposure: xr.DataArray) -> None:
    """A selection leaves its label behind, which shows whose counts these are."""
    for name, ours in deaths.coords.items():
        theirs = exposure.coords.get(name)
        if theirs is None or ours.ndim or theirs.ndim or name in FACTOR_COORDS:
            continue
        if not ours.variable.equals(theirs.variable):
            message = f"Deaths are for {name}={ours.values}, but exposures for {theirs.values}."
            if name == "sex":
                raise TableError(f"{message} Select the same sex of both.")
            warn(
                f"{message} If that is meant, drop the label with drop_vars({name!r}).", DataWarning
            )


def _last_rate(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    died, lived = deaths.isel(age=-1), exposure.isel(age=-1)
    return died.where(died >= _FEWEST_OPEN_DEATHS) / lived.where(lived > 0)


def _in_order_of(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    if set(deaths.dims) != set(exposure.dims):
        raise TableError(
            f"Deaths have the dimensions {list(deaths.dims)}, but exposures {list(exposure.dims)}."
        )
    for dim in deaths.dims:
        ours, theirs = deaths.get_index(dim), exposure.get_index(dim)
        if len(odd := ours.symmetric_difference(theirs, sort=False)):
            raise TableError(
                f"Deaths and exposures must have the same `{dim}` labels, but only one of them "
                f"has {shortlist(map(str, odd))}. Select what they share."
            )
        if not ours.equals(theirs):
            exposure = exposure.isel({dim: theirs.get_indexer(ours)})
    return exposure.transpose(*deaths.dims)


def _counts_block(deaths: xr.DataArray, exposure: xr.DataArray, ages: Ints) -> Floats:
    check_values(deaths, "deaths")
    check_values(exposure, "exposure")
    died, lived, given = deaths.values, exposure.values, deaths["age"].values
    known = np.isfinite(died) & np.isfinite(lived)
    young = known & (given < OLD_AGE)
    swapped = died.sum(axis=-1, where=young) > lived.sum(axis=-1, where=young)
    refuse(
        young & swapped[..., None],
        deaths,
        "There are more deaths than person-years",
        " Are the two swapped, or the exposures in thousands?",
    )
    warn_if_other_sex(deaths, exposure)
    rates = np.divide(died, lived, out=np.full(died.shape, np.nan), where=lived > 0)
    if (barren := known & (died.sum(axis=-1, where=known) == 0)[..., None]).any():
        message = f"Years with no deaths at all are left missing: {places(barren, deaths)}."
        warn(message, DataWarning)
        rates[barren] = np.nan
    if (high := young & (rates > 1)).any():
        warn(f"Death rates are above 1 before old age at {places(high, deaths)}.", DataWarning)

    fitted = (given >= OLD_AGE) & ((given < ages[-1]) | (given >= _SINGLE_YEAR_TOP))
    if fitted.sum() >= 2:
        curve = _old_age_curve(died, lived, given, fitted)
        replaced = _smoothed_ages(deaths, fitted) | (missing_top(~known) & (given >= OLD_AGE))
        replaced &= np.isfinite(curve)
        replaced &= np.isfinite(rates).any(axis=-1, keepdims=True)
        if (supplied := replaced & ~known & (given < ages[-1])).any():
            warn(
                f"Missing counts were replaced by a Kannisto curve: {places(supplied, deaths)}.",
                DataWarning,
            )
        rates = np.where(replaced, curve, rates)
    return deaths_from_rates(rates, deaths, ages)


def _old_age_curve(died: Floats, lived: Floats, ages: Ints, fitted: Bools) -> Floats:
    middles = ages + closed_widths(ages) / 2
    parameters = fit_kannisto(died[..., fitted], lived[..., fitted], middles[fitted])
    wider = (ages >= _FALLBACK_AGE) & (ages <= ages[fitted][-1])
    failed = np.isnan(parameters[..., 0])
    parameters[failed] = fit_kannisto(
        died[failed][:, wider], lived[failed][:, wider], middles[wider]
    )
    return kannisto_rates(parameters, middles)


def _smoothed_ages(deaths: xr.DataArray, fitted: Bools) -> Bools:
    ages = deaths["age"].values
    few = fitted & (deaths.values <= _FEW_DEATHS)
    if "sex" in deaths.dims:
        few = np.logical_or.reduce(few, axis=deaths.get_axis_num("sex"), keepdims=True)
    return np.logical_or.accumulate(few | (ages >= _ALWAYS_SMOOTHED), axis=-1)
