"""Mortality beyond the last closed age, which a table of deaths does not record.

The hazard follows a logistic (Kannisto) curve. It starts from the table's mean hazard over its
last five closed years and reaches a plateau at age 130, so a table with lower mortality ages
faster, as populations do. With one pooled figure and no fitted slope, noise or a zero at a single
age hardly matters, and lower mortality in the table never gives higher mortality beyond it.

Where the open group's own death rate is known, a ``factor`` on that hazard reproduces it.
"""

import functools
from collections.abc import Callable

import numpy as np

from xmort.kernels.arrays import Floats, Ints

_POOLED_YEARS = 5
# The least-squares fit to the Human Mortality Database's tables since 1980, closed at 80 to 110.
_PLATEAU_AGE = 130
_PLATEAU_LOGIT = 3.65
_PLATEAU = 1 / (1 + np.exp(-_PLATEAU_LOGIT))
_SHORTEST_CLIMB = 20
# Bounds the remaining lifetime when the top ages happen to have few deaths or none.
_STEEPEST_SLOPE = 0.2
_ULTIMATE_AGE = 150
_FEWEST_YEARS = 30
_MOST_NEWTON_STEPS = 50
_CUBIC_PIECES = 1024
# The weights of the newest year among which `latest_factor` chooses, and the years that it reads.
_SMOOTHING = np.array([1.0, 0.7, 0.5, 0.3, 0.15])
_SMOOTHED_YEARS = 25


def open_years(ages: Ints) -> int:
    """The number of years through which the open group is followed; nobody outlives them."""
    return max(_ULTIMATE_AGE - int(ages[-1]), _FEWEST_YEARS)


def top_hazard(deaths: Floats, ages: Ints) -> Floats:
    """The mean hazard over the last closed ages; infinite if nobody reaches the open group."""
    first = _first_pooled(ages)
    survivors = deaths[..., -1]
    with np.errstate(all="ignore"):
        hazard = np.log1p(deaths[..., first:-1].sum(axis=-1) / survivors) / (ages[-1] - ages[first])
    return np.where(survivors == 0, np.inf, hazard)


def open_hazards(top: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The hazard in each year of the open group, along a new last axis, given `top_hazard`."""
    progress, lowest = _climb(*_shape(ages))
    hazards = _logistic_hazards(_logit(top, lowest), progress)
    hazards = np.maximum(hazards, top[..., None]) * np.asarray(factor)[..., None]
    hazards[..., -1] += np.inf
    return hazards


def open_expectancy(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The remaining lifetime on entering the open group, with deaths at mid-year."""
    top = top_hazard(deaths, ages)
    with np.errstate(all="ignore"):
        above_plateau = 0.5 + 1 / np.expm1(top)
    years = np.where(top > _PLATEAU, above_plateau, _expectancy_curve(*_shape(ages))(top))
    if np.any(factor != 1):
        factor = np.broadcast_to(factor, years.shape)
        scaled = factor != 1
        years[scaled] = _lifetime(open_hazards(top[scaled], ages, factor[scaled]))
    return years


def factor_for(deaths: Floats, expectancy: Floats, ages: Ints) -> Floats:
    """The factor that gives the open group this life expectancy; NaN if none does."""
    top, expectancy = np.broadcast_arrays(top_hazard(deaths, ages), expectancy)
    return hazard_factor(open_hazards(top, ages)[..., :-1], expectancy)


def hazard_factor(hazards: Floats, expectancy: Floats) -> Floats:
    """The f for which ``1/2 + sum over k of exp(-f H[k])`` is ``expectancy``; NaN if there is none.

    H cumulates the yearly ``hazards`` along their last axis. The logarithm of the sum is convex in
    f, so Newton's method converges from any start.
    """
    solvable = (expectancy > 0.5) & (expectancy < hazards.shape[-1]) & np.isfinite(hazards[..., 0])
    cumulative, target = hazards[solvable].cumsum(axis=-1), np.log(expectancy[solvable] - 0.5)
    factor = np.ones(len(target))
    for _ in range(_MOST_NEWTON_STEPS):
        alive = np.exp(-factor[:, None] * cumulative)
        total = alive.sum(axis=-1)
        step = (np.log(total) - target) * total / np.einsum("ij,ij->i", alive, cumulative)
        factor = np.maximum(factor + step, factor / 10)
        if not (np.abs(step) > 1e-8 * factor).any():
            break
    factors = np.full(solvable.shape, np.nan)
    factors[solvable] = factor
    return factors


def latest_factor(factors: Floats) -> Floats:
    """The level that yearly factors have reached, along the last axis; 1 if all are NaN.

    Their logarithms are smoothed exponentially, with the weight that best predicts each year from
    those before. So steady factors give the last year's, and noisy ones a mean of recent years.
    """
    known = ~np.isnan(factors)
    recent = known & (np.cumsum(known[..., ::-1], axis=-1)[..., ::-1] <= _SMOOTHED_YEARS)
    level = np.full((*factors.shape[:-1], len(_SMOOTHING)), np.nan)
    squares = np.zeros(level.shape)
    for logs in np.moveaxis(np.log(np.where(recent, factors, np.nan)), -1, 0):
        level = np.where(np.isnan(level), logs[..., None], level)
        error = np.nan_to_num(logs[..., None] - level)
        squares += error**2
        level += _SMOOTHING * error
    best = np.argmin(squares.round(12), axis=-1)[..., None]
    return np.exp(np.nan_to_num(np.take_along_axis(level, best, axis=-1)[..., 0]))


def _lifetime(hazards: Floats) -> Floats:
    return 0.5 + np.exp(-hazards.cumsum(axis=-1)).sum(axis=-1)


def _first_pooled(ages: Ints) -> int:
    return max(int(np.searchsorted(ages, ages[-1] - _POOLED_YEARS, side="right")) - 1, 0)


def _shape(ages: Ints) -> tuple[int, int, int]:
    return int(ages[_first_pooled(ages)]), int(ages[-1]), open_years(ages)


def _climb(first_age: int, open_age: int, years: int) -> tuple[Floats, float]:
    """How far each year is towards the plateau, from 0 to 1, and the lowest starting logit."""
    centre = (first_age + open_age) / 2
    length = max(_PLATEAU_AGE - centre, _SHORTEST_CLIMB)
    progress = (open_age + 0.5 + np.arange(years) - centre) / length
    return np.minimum(progress, 1), _PLATEAU_LOGIT - _STEEPEST_SLOPE * length


def _logit(top: Floats, lowest: float) -> Floats:
    bounded = np.clip(top, 1 / (1 + np.exp(-lowest)), _PLATEAU)
    return np.log(bounded / (1 - bounded))


def _logistic_hazards(logit: Floats, progress: Floats) -> Floats:
    start = np.asarray(logit)[..., None]
    return 1 / (1 + np.exp((start - _PLATEAU_LOGIT) * progress - start))


@functools.cache
def _expectancy_curve(first_age: int, open_age: int, years: int) -> Callable[[Floats], Floats]:
    """Lifetime given `top_hazard`, from a table of cubics: the yearly sum to 1e-10, but faster."""
    progress, lowest = _climb(first_age, open_age, years)
    width = (_PLATEAU_LOGIT - lowest) / _CUBIC_PIECES
    nodes = np.linspace(0, 1, 4)
    logits = lowest + width * (np.arange(_CUBIC_PIECES + 1) + nodes[:, None])
    cubics = np.linalg.solve(np.vander(nodes), _lifetime(_logistic_hazards(logits, progress[:-1])))

    def lifetime(top: Floats) -> Floats:
        position = (_logit(top, lowest) - lowest) / width
        piece = np.fmax(position, 0).astype(int)
        (a, b, c, d), t = cubics.take(piece, axis=1), position - piece
        return ((a * t + b) * t + c) * t + d

    return lifetime
