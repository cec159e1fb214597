"""Warnings of values that are valid, but unlikely to mean what they were taken to mean."""

import numpy as np
import xarray as xr

from xmort.core.labels import ages_of, ending_with, places
from xmort.errors import DataWarning, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at, qx_from_deaths, survivors

OLD_AGE = 80
"""Rates must be known below this age for the older ones to be extrapolated."""

_PLAUSIBLE_LIFESPANS = (12, 96)
_MOST_REACHING_OLD_AGE = 0.98
# Even in famines, those younger than 80 have had more years than this left.
_FEWEST_YEARS_LEFT = 2.0
_ADVICE = "Check the quantity, its scale and the age groups; xmort inspect shows those of a file."

# A spike is this many times above or below both neighbours, and this many times further from
# them than the values around it are from theirs, so that chance in a small population is no spike.
_SPIKE_RATIO, _SPIKE_OVER_NOISE = 4.0, 12.0
_ONE_SIDE = np.array([1.0] * 10 + [0.0] * 13)
# A lone death where ten were due is not so rare, so a dip needs smoother surroundings.
_DIP_CAUTION = 1.5
_FEWEST_ALIVE = 1e-3
# So few children die that a low rate is often chance, and it hardly changes a result.
_FIRST_ADULT_AGE = 15

# By the width of the age groups: the last starts at which an open group can be told from a closed
# one, and the most by which a closed group's death rate exceeds that of the group below.
_TELLING_TOPS = {1: (range(40, 95), 1.25), 5: (range(40, 75), 2.0)}
_LARGEST_NEXT_GROUP = 1.25


def warn_if_implausible(table: xr.DataArray, name: str) -> None:
    """Warn of lost ages, a wrong scale, mistyped values and zeros that stand for missing ones.

    ``table`` is checked and in memory. ``name`` starts each message.
    """
    ages = ages_of(table)
    if ages[0] == 1:
        warn(f"{name} starts at age 1. Has it lost the infants?", DataWarning)
    if ages[-1] < OLD_AGE:
        warn(f"{name} ends at age {ages[-1]}, before most people die. Is it complete?", DataWarning)
    years_left = life_expectancy_at(table.values, ages, ages[0])
    if np.isnan(years_left).all():
        return
    lifespan, (low, high) = ages[0] + np.nanmedian(years_left), _PLAUSIBLE_LIFESPANS
    if lifespan <= low or (ages[-1] >= OLD_AGE and lifespan >= high + 0.15 * ages[0]):
        message = f"{name} gives a mean age at death of {lifespan:.0f}, which is implausible."
        warn(f"{message} {_ADVICE}", DataWarning)
    elif ages[0] < OLD_AGE and (short := np.asarray(years_left < _FEWEST_YEARS_LEFT)).any():
        message = f"{name}: almost everyone dies at once at {_curves(short, table)}."
        warn(f"{message} Are these chances of surviving? {_ADVICE}", DataWarning)
    else:
        if ages[-1] >= OLD_AGE:
            _warn_of_odd_years(table, name)
        if (spiked := spikes(table)).any():
            warn(
                f"{name}: mortality is over {_SPIKE_RATIO:g} times above or below its neighbours, "
                f"too far for chance, at {places(spiked, table)}. If a value is mistyped, correct "
                "it, or leave it empty (NaN) to have it interpolated.",
                DataWarning,
            )


def spikes(table: xr.DataArray) -> Bools:
    """The cells of a checked table whose hazard stands out from smooth neighbours."""
    ages, deaths = ages_of(table), table.values
    with np.errstate(divide="ignore"):
        hazards = np.log(-np.log1p(-qx_from_deaths(deaths)[..., :-1]) / np.diff(ages))
    spiked = np.zeros(deaths.shape, dtype=bool)
    # Mortality falls too steeply after birth to compare ages, so ages 0 and 1 are compared by year.
    first, infants = int(ages[0] == 0), int(np.searchsorted(ages[:-1], 2))
    high, low = _stands_out(hazards[..., first:])
    spiked[..., first:-1] = high | (low & (ages[first:-1] >= _FIRST_ADULT_AGE))
    spiked[..., :infants] = False
    if "year" in table.dims and 0 < infants < hazards.shape[-1]:
        axis = table.get_axis_num("year")
        high, low = _stands_out(np.moveaxis(hazards[..., :infants], axis, -1))
        # A famine or a war raises the next ages too.
        with np.errstate(invalid="ignore"):
            relative = hazards[..., :infants] - hazards[..., infants, None]
        alone = np.logical_or(*_stands_out(np.moveaxis(relative, axis, -1), over_noise=0))
        spiked[..., :infants] = np.moveaxis((high | low) & alone, -1, axis)
    return spiked & (survivors(deaths) > _FEWEST_ALIVE)


def _stands_out(logs: Floats, over_noise: float = _SPIKE_OVER_NOISE) -> tuple[Bools, Bools]:
    """The peaks and the dips along the last axis. A zero rate nearby counts as much noise."""
    peaks, dips = np.zeros((2, *logs.shape), dtype=bool)
    with np.errstate(invalid="ignore"):
        steps = np.abs(np.diff(logs, axis=-1))
    # Few curves have a large step at all, which spares most of the work.
    suspects = ((steps > np.log(_SPIKE_RATIO)) & (steps < np.inf)).any(axis=-1)
    if logs.shape[-1] >= _ONE_SIDE.sum() and suspects.any():
        peaks[suspects], dips[suspects] = _peaks_and_dips(logs[suspects], over_noise)
    return peaks, dips


def _peaks_and_dips(logs: Floats, over_noise: float) -> tuple[Bools, Bools]:
    from scipy.ndimage import convolve1d  # slow to import, and seldom needed

    count = logs.shape[-1]
    padded = np.pad(logs, [(0, 0), (2, 2)], mode="reflect")
    with np.errstate(invalid="ignore"):
        before_2, before, after, after_2 = (logs - padded[..., i : i + count] for i in (0, 1, 3, 4))
        near, far = (before + after) / 2, (before_2 + after_2) / 2
        # Square roots put Poisson counts' peaks and dips on one scale.
        peak = 2 * np.expm1(np.minimum(near, far) / 2)
        dip = -2 * np.expm1(np.maximum(near, far) / 2)
    roughness = np.where(np.isfinite(near), np.abs(near), np.log(10))
    # The rougher side counts: the other may have been smoothed.
    sides = [convolve1d(roughness, side, mode="constant") for side in (_ONE_SIDE, _ONE_SIDE[::-1])]
    least = over_noise * np.maximum(*sides) / _ONE_SIDE.sum()
    known, ratio = np.isfinite(near) & np.isfinite(far), np.log(_SPIKE_RATIO)
    return (
        known & (np.minimum(before, after) > ratio) & (peak > least),
        known & (np.maximum(before, after) < -ratio) & (dip > _DIP_CAUTION * least),
    )


def _warn_of_odd_years(table: xr.DataArray, name: str) -> None:
    ages, deaths = ages_of(table), table.values
    deathless = deaths[..., ages >= OLD_AGE].sum(axis=-1) > _MOST_REACHING_OLD_AGE
    deathless &= ages[0] <= OLD_AGE - 15
    if deathless.any():
        where = _curves(deathless, table)
        warn(f"{name}: almost nobody dies before age {OLD_AGE} at {where}. {_ADVICE}", DataWarning)
    top = (ages >= min(ages[-1] - 5, ages[-2])) & (ages < ages[-1])
    padded = (deaths[..., top].sum(axis=-1) == 0) & (deaths[..., -1] > 0.01) & ~deathless
    if padded.any():
        warn(
            f"{name}: nobody dies in the last years before age {ages[-1]} at "
            f"{_curves(padded, table)}. If zeros stand for missing values, leave those "
            "cells empty.",
            DataWarning,
        )


def _curves(flagged: Bools, table: xr.DataArray) -> str:
    """The populations and years of some curves, for a message."""
    return places(np.asarray(flagged), table.isel(age=0, drop=True))


def warn_if_cut_off(deaths: Floats, exposure: Floats, ages: Ints) -> None:
    """Warn if the open group is too like the one below it. The counts are those of these two."""
    width = int(ages[-1] - ages[-2])
    starts, rise = _TELLING_TOPS.get(width, ((), 0))
    has_few_people = exposure[1] < _LARGEST_NEXT_GROUP * exposure[0]
    has_low_rate = deaths[1] * exposure[0] < rise * deaths[0] * exposure[1]
    if int(ages[-1]) in starts and has_few_people and has_low_rate:
        warn(
            f"The last age is taken for the open group, {ages[-1]}+, but it has too few people and "
            "deaths to hold everyone older. If older ages were cut off, give every group's width "
            f"as the coordinate `age_width`, with {width} for the last.",
            DataWarning,
        )


def warn_if_other_sex(deaths: xr.DataArray, exposure: xr.DataArray) -> None:
    """Warn if the exposures look like those of the other sex. Both are in memory, with age last.

    An old cohort shrinks by its deaths: E(x, t) - E(x+1, t+1) is about D. Men's cohorts lose more
    than women's deaths at 60 to 74, and far fewer from 85 on; the reverse holds for women's.
    """
    ages = ages_of(deaths)
    if deaths.sizes.get("year", 0) < 2:
        return
    died, lived = (ending_with(counts, "year", "age").values for counts in (deaths, exposure))
    lost = lived[..., :-1, :-2] - lived[..., 1:, 1:-1]
    dying = (died[..., :-1, :-2] + died[..., 1:, 1:-1]) / 2
    usable = np.isfinite(lost + dying) & (np.diff(deaths.get_index("year")) == 1)[:, None]
    usable &= (np.diff(ages)[:-1] == 1) & (np.diff(ages)[1:] == 1)

    def total(values: Floats, first: int, last: int) -> Floats:
        return values.sum((-2, -1), where=usable & (ages[:-2] >= first) & (ages[:-2] <= last))

    with np.errstate(divide="ignore", invalid="ignore"):
        younger, older = (total(lost, *band) / total(dying, *band) for band in ((60, 74), (85, 99)))
        shrinking = total(lost, 85, 99) / total(lived[..., :-1, :-2], 85, 99)
    mens = (younger > 1) & (younger < 2.5) & (older < 0.7)
    womens = (younger < 1) & (younger > 0.4) & (older > 1 / 0.7)
    like_a_population = (shrinking > 0.1) & (shrinking < 0.35) & (total(dying, 85, 99) > 1000)
    if (odd := np.asarray((mens | womens) & like_a_population)).any():
        warn(
            "Are the deaths of one sex paired with the exposures of the other? A cohort's exposure "
            f"should fall by about its deaths, but from age 85 on it falls by {older[odd][0]:.0%} "
            f"of them at {places(odd, deaths.isel(year=0, age=0, drop=True))}.",
            DataWarning,
        )
