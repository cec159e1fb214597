"""Steps 1 and 2: hazards as an age pattern, a smooth movement, cohort effects and noise."""

from dataclasses import dataclass, replace

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import survivors
from xmort.models.base import Training

# 1. Smooth over age.

MEMORY = 60
"""The most rows of a table that the model looks at."""

# The half-life, in years, of a past year's weight in the age pattern and the cohort effects.
PATTERN_HALF_LIFE = 10.0
# The prior standard deviation of a true hazard about that of its neighbours, as a share of it.
_PRIOR_SPREAD = 0.3
# The hazard of a year of age in which everyone dies, on average halfway through.
_FINAL_HAZARD = 2.0
# Keeps the logarithm finite at ages where nobody has died.
_LEAST_HAZARD = 1e-12


@dataclass(frozen=True)
class Surface:
    """``hazard = pattern * exp(movement) * (1 + noise)``, for the closed age groups.

    ``pattern`` is (member, age). ``movement`` and ``noise`` are (member, year, age), and mean
    nothing in a missing year. ``scatter`` (member, age) is the variance of one year's movement
    about its trend. ``weights`` and ``shocks`` are (member, year). ``lags`` are the calendar years
    from each row to the last. ``ages`` are the middles of the groups.
    """

    pattern: Floats
    movement: Floats
    noise: Floats
    scatter: Floats
    weights: Floats
    shocks: Floats
    lags: Floats
    ages: Floats
    widths: Floats

    def mean_weights(self, half_life: float) -> Floats:
        return recency_weights(self.weights, self.lags, half_life)

    def slope(self, half_life: float) -> Floats:
        """The yearly change in the log hazard (member, age), by weighted least squares."""
        return over_years(self._slope_weights(half_life), self.movement)

    def slope_variance(self, half_life: float) -> Floats:
        """The variance (member, age) that year-to-year scatter gives :meth:`slope`."""
        return self.scatter * (self._slope_weights(half_life) ** 2).sum(axis=1, keepdims=True)

    def slope_lag(self, half_life: float) -> Floats:
        """How many years ago, on average, the changes in :meth:`slope` took place (member)."""
        return -self._slope_weights(half_life) @ self.lags**2 / 2

    def level(self, half_life: float, slope: Floats) -> Floats:
        """The log hazard in the last year: a mean of recent years, each moved along ``slope``."""
        weights = self.mean_weights(half_life)
        lag = (weights @ self.lags)[:, None]
        return np.log(self.pattern) + over_years(weights, self.movement) + lag * slope

    def _slope_weights(self, half_life: float) -> Floats:
        """``w t / sum(w t^2)``, with time ``t`` measured from its weighted mean."""
        weights = self.mean_weights(half_life)
        times = (weights @ self.lags)[:, None] - self.lags
        return weights * times / (weights * times**2).sum(axis=1, keepdims=True)


def smooth_surface(training: Training, bandwidth: float) -> Surface:
    """Smooth each year's hazards over age, relative to their average over recent years.

    Averaging comes before any logarithm, so ages without deaths need no replacement.
    """
    shocks = np.zeros_like(training.weights) if training.shocks is None else training.shocks
    first = np.flatnonzero(training.weights.any(axis=0))[-MEMORY:][0]
    rows = first + np.flatnonzero((training.weights + shocks)[:, first:].any(axis=0))
    weights, lags = training.weights[:, rows], (rows[-1] - rows) * float(training.step)
    widths = np.diff(training.ages).astype(float)
    ages = training.ages[:-1] + widths / 2
    recent = recency_weights(weights, lags, PATTERN_HALF_LIFE)
    hazards = _fill_unreached(hazards_of(training.deaths[:, rows]), recent, widths)
    average = over_years(recent, hazards)

    # Dividing by the mean of the nearest ages puts all ages on one scale, and never divides by 0.
    nearby = _kernel(ages, widths, np.exp(-np.abs(ages[:, None] - ages) / 2))
    local = np.maximum((average / widths) @ nearby * widths, _LEAST_HAZARD)
    actual, expected = hazards / local[:, None], average / local
    all_ages = _all_age_ratio(actual, expected, training.deaths[:, rows, :-1], recent)
    variance = noise_variance(actual / all_ages, recent)

    # Each year's ratio of actual to expected, over neighbouring ages. Its prior is the ratio over
    # all ages, with the weight: variance of the smoothed ratio / prior variance.
    kernel = gaussian_kernel(ages, widths, bandwidth)
    all_ages_weight = (variance @ kernel**2 / _PRIOR_SPREAD**2 + 1e-9)[:, None]
    ratio = actual @ kernel + all_ages_weight * all_ages
    ratio /= (expected @ kernel)[:, None] + all_ages_weight

    # Each age's average hazard. Its prior is that of the nearest ages, with the weight: variance
    # of the average / prior variance.
    local_weight = variance @ nearby * (recent**2).sum(axis=1, keepdims=True) / _PRIOR_SPREAD**2
    pattern = np.maximum((average + local_weight * local) / (1 + local_weight), _LEAST_HAZARD)
    pattern /= over_years(recent, ratio)
    noise = hazards / (pattern[:, None] * ratio) - 1
    movement = np.log(ratio)
    scatter = noise_variance(movement, recent)
    return Surface(pattern, movement, noise, scatter, weights, shocks[:, rows], lags, ages, widths)


def hazards_of(deaths: Floats) -> Floats:
    """The hazard summed over each closed group: infinite if all die in it, NaN if none reach it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log1p(deaths[..., :-1] / survivors(deaths)[..., 1:])


def recency_weights(weights: Floats, lags: Floats, half_life: float) -> Floats:
    """``weights`` (member, year), halved every ``half_life`` years back and scaled to sum to 1."""
    # The floor keeps a slope defined across a very long gap.
    faded = weights * np.maximum(0.5 ** (lags / half_life), 1e-12)
    return faded / faded.sum(axis=1, keepdims=True)


def over_years(weights: Floats, values: Floats) -> Floats:
    """The weighted sum (member, age) of ``values`` (member, year, age)."""
    return (weights[:, None] @ values)[:, 0]


def noise_variance(values: Floats, weights: Floats) -> Floats:
    """Half the variance of the change from one usable year to the next (member, age)."""
    variance = np.zeros((len(values), values.shape[-1]))
    for member, usable in enumerate(weights > 0):
        changes, shares = np.diff(values[member, usable], axis=0), weights[member, usable][1:]
        changes -= np.average(changes, axis=0, weights=shares)
        variance[member] = np.average(changes**2, axis=0, weights=shares) / 2
    return variance


def credibility(variance: Floats, spread: Floats | float) -> Floats:
    """The weight of an estimate with this ``variance`` against a prior with this ``spread``."""
    return spread**2 / (spread**2 + variance)


def gaussian_kernel(ages: Floats, widths: Floats, bandwidth: float) -> Floats:
    """``values @ kernel`` smooths over age, with a standard deviation of ``bandwidth`` years."""
    return _kernel(ages, widths, np.exp(-0.5 * ((ages[:, None] - ages) / bandwidth) ** 2))


def _all_age_ratio(actual: Floats, expected: Floats, deaths: Floats, recent: Floats) -> Floats:
    """Actual over expected (member, year, 1), each age weighted by its share of deaths."""
    shares = over_years(recent, np.nan_to_num(deaths))[:, None] + 1e-12
    ratio = (actual * shares).sum(-1) / np.maximum((expected[:, None] * shares).sum(-1), 1e-12)
    return np.maximum(ratio, 0.01)[..., None]


def _fill_unreached(hazards: Floats, weights: Floats, widths: Floats) -> Floats:
    """Give an age that nobody reached, and so a missing year, that age's mean over the others."""
    final = _FINAL_HAZARD * widths
    hazards, seen = np.minimum(hazards, final), ~np.isnan(hazards)
    total, share = over_years(weights, np.nan_to_num(hazards)), over_years(weights, 1.0 * seen)
    mean = np.divide(total, share, out=np.tile(final, (len(total), 1)), where=share > 0)
    return np.where(seen, hazards, mean[:, None])


def _kernel(ages: Floats, widths: Floats, closeness: Floats) -> Floats:
    """Weights (from, to) that sum to 1. Infants are not mixed with other ages."""
    infant = (ages < 1)[:, None]
    kernel = np.where(infant == infant.T, closeness, 0.0) * widths[:, None]
    return kernel / kernel.sum(axis=0)


# 2. Cohort effects, which move one year of age with each calendar year.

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
