"""What belongs to a birth cohort, and so moves one year of age with each calendar year."""

from dataclasses import replace

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.trend.surface import (
    PATTERN_HALF_LIFE,
    Surface,
    gaussian_kernel,
    noise_variance,
    over_years,
)

# The prior standard deviation of a cohort effect, and the least one of a residual.
_EFFECT_SPREAD, _LEAST_NOISE = 0.02, 0.01
# Slopes that are alike over about this many years of age belong to the period.
_PERIOD_BANDWIDTH = 20.0
# The deaths of the young say little of their old age. Cohorts count from 0 to 1 over these ages.
_ADULT_AGES = (20, 40)
# Cohort terms end after this many times `damping / (1 - damping)` years.
_DURATION = 10.0


def split_cohorts(surface: Surface) -> tuple[Surface, Floats]:
    """Take cohort effects on the log hazard (member, year, age) out of the noise and the pattern.

    A cohort's effect is ``sum(w * noise) / (sum(w) + 1 / prior variance)`` along its diagonal,
    where ``w`` is the weight of the year over the variance of the noise at that age.
    """
    recent = surface.mean_weights(PATTERN_HALF_LIFE)
    faded = surface.weights * 0.5 ** (surface.lags / PATTERN_HALF_LIFE)
    # A wide age group mixes cohorts.
    counted = _adult_share(surface.ages) * (surface.widths == 1)
    precision = counted / (noise_variance(surface.noise, recent) + _LEAST_NOISE**2)
    age_at_origin = (surface.ages + surface.lags[:, None]).astype(int)
    effects = np.empty_like(surface.noise)
    for member, weights in enumerate(faded[..., None] * precision[:, None]):
        total = np.bincount(age_at_origin.ravel(), (weights * surface.noise[member]).ravel())
        weight = np.bincount(age_at_origin.ravel(), weights.ravel())
        effects[member] = (total / (weight + _EFFECT_SPREAD**-2))[age_at_origin] * counted
    # The pattern is an average over years, and so holds the average of these effects.
    average = over_years(recent, effects)
    noise = (1 + surface.noise) * np.exp(average[:, None] - effects) - 1
    return replace(surface, pattern=surface.pattern * np.exp(-average), noise=noise), effects


def cohort_slope(slope: Floats, surface: Surface) -> Floats:
    """The part of ``slope`` (member, age) that adults do not share with a wide range of ages."""
    period = slope @ gaussian_kernel(surface.ages, surface.widths, _PERIOD_BANDWIDTH)
    return (slope - period) * _adult_share(surface.ages)


def along_cohorts(values: Floats, ages: Floats, years: Ints, lags: Floats) -> Floats:
    """``values`` (member, age) at ``age - years - lag`` (member, year, age); 0 below all ages."""
    members = zip(values, lags, strict=True)
    return np.stack([np.interp(ages - years - lag, ages, row, left=0) for row, lag in members])


def cohort_persistence(years: Ints, damping: float) -> Floats:
    """``1 - (years / duration)^2``, and 0 after that duration."""
    duration = _DURATION * damping / max(1 - damping, 1e-9)
    return np.maximum(1 - (years / max(duration, 1)) ** 2, 0)


def _adult_share(ages: Floats) -> Floats:
    return np.interp(ages, _ADULT_AGES, (0, 1))
