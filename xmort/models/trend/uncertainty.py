"""The errors of the trend model's paths.

An error is ``sum(z_k * shape_k)``, with standard normal ``z`` and shapes over members and ages.
Shapes from past years carry the correlation of ages and members. Gaussian bumps over age add
variation that the population has not shown yet.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.special import ndtr

from xmort.kernels.arrays import Floats
from xmort.models.base import RandomStreams
from xmort.models.forecasters import spread_factors
from xmort.models.trend.slopes import LongRun, Shocks
from xmort.models.trend.surface import Surface

# How many past years give shapes, and the half-life of their weights.
_PAST_ROWS, _HALF_LIFE = 30, 10.0
# Past improvement is measured over this many years, so that single bad winters wash out.
_SPAN = 5
# The population's past swings enter at this multiple of their size. The bumps supply the rest.
_SWING_SHARE = 0.6
# The yearly standard deviation that every population gets, by age, and the bumps' width.
_GENERIC_AGES, _GENERIC_SCALES, _BUMP_WIDTH = (30, 75, 105), (0.022, 0.0075, 0.004), 10.0
# Where mortality is high, all ages also move together. The yearly standard deviation by age, and
# the distances from the leaders over which it grows from 0 to that.
_COMMON_AGES, _COMMON_SCALES, _DISTANCES = (40, 80), (0.022, 0.006), (0.6, 1.6)
# In units of one year's innovation: the errors of the starting level and of the slope.
_LEVEL_ERROR, _SLOPE_ERROR = 1.2, 0.45
# A shock hides the trend. Each of its years adds this to the variance of the starting level, in
# the same units, and the half-life with which later data take that away.
_HIDDEN_VARIANCE, _HIDDEN_HALF_LIFE = 6.0, 2.5
# The share of the slope's error that survives a year.
_SLOPE_PERSISTENCE = 0.9
# The standard deviation of the long-run rate's error, which is drawn once for each path.
_RATE_ERROR = 0.004
# Future noise exceeds the residuals': the fit absorbs some, and deaths grow fewer.
_NOISE_INFLATION = 1.15
# Of Student's t, which allows for a variance that is itself uncertain.
_DEGREES_OF_FREEDOM = 6


def hazard_factors(
    surface: Surface,
    long_run: LongRun,
    shocks: Shocks,
    step: int,
    n_draws: int,
    streams: RandomStreams,
) -> Iterator[Floats]:
    """For each step without end, what to multiply the forecast hazards by (member, draw, age)."""
    swings, noises = _past_shapes(surface, step)
    common = np.interp(surface.ages, _COMMON_AGES, _COMMON_SCALES)
    common *= np.interp(long_run.distance, _DISTANCES, (0, 1))
    generic = np.vstack([_bumps(surface.ages), common])
    shared = np.tile(np.vstack([generic, long_run.taper]), (len(swings), 1, 1))
    shapes = np.hstack([swings, shared, shocks.shapes()])
    clipped_mean = _clipped_mean(np.linalg.norm(noises, axis=1, keepdims=True))
    shock_years = step * surface.shocks.mean(axis=0) @ 0.5 ** (surface.lags / _HIDDEN_HALF_LIFE)

    random = streams.generator()
    size = (n_draws, _PAST_ROWS + len(generic))
    spread = spread_factors(_DEGREES_OF_FREEDOM, n_draws, random)[:, None]
    level = np.sqrt(_LEVEL_ERROR**2 + _HIDDEN_VARIANCE * shock_years) * random.standard_normal(size)
    slope = _SLOPE_ERROR * random.standard_normal(size)
    rate, years_at_rate = _RATE_ERROR * random.standard_normal((n_draws, 1)), 0.0
    of_shocks = shocks.multipliers(step, n_draws, random)
    for year in count(1):
        innovation = random.standard_normal(size)
        slope *= _SLOPE_PERSISTENCE
        slope += _SLOPE_ERROR * np.sqrt(1 - _SLOPE_PERSISTENCE**2) * innovation
        level += slope + innovation
        years_at_rate += 1 - _SLOPE_PERSISTENCE**year
        if year % step == 0:
            multipliers = [spread * level, spread * years_at_rate * rate, next(of_shocks)]
            factors = np.hstack(multipliers) @ shapes
            np.exp(factors, out=factors)
            # Noise that stops at zero gives small populations their ages without deaths.
            noise = random.standard_normal((n_draws, _PAST_ROWS)) @ noises
            noise += 1
            noise[noise < 0] = 0
            factors *= noise
            factors /= clipped_mean
            yield factors


def _past_shapes(surface: Surface, step: int) -> tuple[Floats, Floats]:
    """Swings in the pace of improvement, and one-year noise: (member, year, age), newest first."""
    members, _, n_ages = surface.movement.shape
    swings, noises = np.zeros((2, members, _PAST_ROWS, n_ages))
    recent = surface.mean_weights(_HALF_LIFE)
    for member, usable in enumerate(surface.weights > 0):
        rows = np.flatnonzero(usable)[::-1]
        movement, lags = surface.movement[member, rows], surface.lags[rows]
        weights = recent[member, rows]

        span = min(max(_SPAN // step, 1), len(rows) // 2)
        rates = (movement[:-span] - movement[span:]) / (lags[span:] - lags[:-span])[:, None]
        both_ends = weights[:-span] * surface.weights[member, rows[span:]]
        rates -= np.average(rates, axis=0, weights=both_ends)
        swings[member] = _SWING_SHARE * _weighted_shapes(rates, both_ends)

        noise = surface.noise[member, rows]
        # A year's distance from the mean of its neighbours has 1.5 times its noise's variance.
        noise[1:-1] -= np.diff(movement, 2, axis=0) / 2 / np.sqrt(1.5)
        noises[member] = _NOISE_INFLATION * _weighted_shapes(noise, weights)
    return swings, noises


def _weighted_shapes(errors: Floats, weights: Floats) -> Floats:
    """A fixed number of rows whose normal mixture has the weighted second moments of ``errors``."""
    errors, weights = errors[:_PAST_ROWS], weights[:_PAST_ROWS]
    shapes = np.sqrt(weights / weights.sum())[:, None] * errors
    return np.pad(shapes, ((0, _PAST_ROWS - len(shapes)), (0, 0)))


def _bumps(ages: Floats) -> Floats:
    centres = np.arange(0, 111, _BUMP_WIDTH)[:, None]
    bumps = np.exp(-(((np.minimum(ages, centres[-1]) - centres) / _BUMP_WIDTH) ** 2))
    return bumps / np.linalg.norm(bumps, axis=0) * np.interp(ages, _GENERIC_AGES, _GENERIC_SCALES)


def _clipped_mean(deviation: Floats) -> Floats:
    """The mean of ``max(1 + deviation * z, 0)`` for a standard normal z."""
    distance = 1 / np.maximum(deviation, 1e-9)
    return ndtr(distance) + np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi) / distance
