"""Where the deaths of a life table lie, and how widely they are spread.

Each function takes shares of deaths, with age last, the starts of the age groups, and the factor
on the open group's extrapolated hazard.
"""

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import ax_from_deaths, life_expectancy, survivors
from xmort.kernels.open_group import open_hazards, open_years, top_hazard

_FIRST_ADULT_AGE = 10


def age_quantile(deaths: Floats, ages: Ints, share: float, factor: Floats | float = 1.0) -> Floats:
    """The age by which ``share`` have died. In each group the density is linear, to fit ``ax``."""
    deaths, ages, widths = _unfolded(deaths, ages, factor)
    dead = np.cumsum(deaths, axis=-1)
    group = (dead < share).sum(axis=-1)
    part = 1 - (_at(dead, group) - share) / _at(deaths, group)
    tilt = np.clip(6 * (_at(ax_from_deaths(deaths, ages), group) / widths[group] - 0.5), -1, 0.99)
    # The root of (1 - tilt) t + tilt t^2 = part.
    root = np.sqrt(np.maximum((1 - tilt) ** 2 + 4 * tilt * part, 0))
    return ages[group] + widths[group] * 2 * part / (1 - tilt + root)


def interquartile_range(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The span of ages in which the middle half die."""
    return age_quantile(deaths, ages, 0.75, factor) - age_quantile(deaths, ages, 0.25, factor)


def modal_age(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The top of the parabola through the adult peak of deaths and its two neighbours."""
    deaths, ages, widths = _unfolded(deaths, ages, factor)
    density, middles = deaths / widths, ages + widths / 2
    first = int(np.searchsorted(ages, _FIRST_ADULT_AGE))
    peak = first + np.argmax(density[..., first:-1], axis=-1)
    before, after = np.maximum(peak - 1, first), peak + 1
    rise, fall = (_at(density, peak) - _at(density, side) for side in (before, after))
    left, right = middles[peak] - middles[before], middles[after] - middles[peak]
    with np.errstate(invalid="ignore"):
        shift = (rise * right**2 - fall * left**2) / (2 * (rise * right + fall * left))
    # If deaths only fall with age, the peak lies before the table starts.
    return np.where(peak == first, np.nan, middles[peak] + shift)


def life_disparity(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The mean of the life expectancy that remains at the moment of death."""
    deaths, ages, widths = _unfolded(deaths, ages, factor)
    ax = ax_from_deaths(deaths, ages)
    lost = life_expectancy(deaths, ages, ax)
    lost[..., :-1] += (ax / widths)[..., :-1] * np.diff(lost, axis=-1)
    return (deaths * lost).sum(axis=-1)


def gini_lifespan(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """Half the mean difference between two remaining lifetimes, over their mean."""
    deaths, ages, widths = _unfolded(deaths, ages, factor)
    ax = ax_from_deaths(deaths, ages)
    lifetimes = ages - ages[0] + ax
    alive = survivors(deaths)[..., 1:]
    between = (alive * (1 - alive) * np.diff(lifetimes, axis=-1)).sum(axis=-1)
    within = (deaths**2 * np.minimum(ax, widths - ax) / 3).sum(axis=-1)
    return (between + within) / (deaths * lifetimes).sum(axis=-1)


def gini_concentration(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The Gini coefficient of the shares themselves, one for each age group."""
    count = len(ages)
    return np.sort(deaths, axis=-1) @ ((2 * np.arange(count) + 1 - count) / count)


def _unfolded(deaths: Floats, ages: Ints, factor: Floats | float) -> tuple[Floats, Ints, Ints]:
    """Deaths, ages and widths with the open group spread over single years."""
    hazards = open_hazards(top_hazard(deaths, ages), ages, factor)
    tail = -np.expm1(-hazards) * deaths[..., -1:]
    tail[..., 1:] *= np.exp(-np.cumsum(hazards[..., :-1], axis=-1))
    edges = np.concatenate([ages[:-1], ages[-1] + np.arange(open_years(ages) + 1)])
    return np.concatenate([deaths[..., :-1], tail], axis=-1), edges[:-1], np.diff(edges)


def _at(values: Floats, positions: Ints) -> Floats:
    return np.take_along_axis(values, positions[..., None], axis=-1)[..., 0]
