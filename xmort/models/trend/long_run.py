"""The long-run slope: how fast mortality falls once recent trends have faded."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.trend.assumptions import LongRunRate, rates_by_age, rates_of_members
from xmort.models.trend.surface import Surface, credibility, over_years

Labels = Sequence[Mapping[str, Any]]

_HALF_LIFE, _LEVEL_HALF_LIFE = 25.0, 2.5
# The prior standard deviations of the adults' and the children's rate about the typical ones.
_RATE_SPREADS = (0.0015, 0.003)
_TAPER_YEARS = 30.0
# The children's rate gives way to the adults' between these ages.
_YOUNG_AGES = (0, 50)
# The typical rates as multiples of `typical_rate`. The adults' goes by distance from the leaders.
_CHILD_PACE = 2.0
_DISTANCES, _ADULT_PACES = (0.8, 1.3), (1.0, 0.65)
_LAST_DISTANCE_AGE = 90
# The yearly hazards of the leaders: Japan in 2001 to 2003 (Human Mortality Database).
_LEADER_AGES = np.array([0, 1, 5, 10, 20, 40, 60, 80, 90, 100]) + 0.5
_LEADERS = {
    "female": np.log([28e-4, 42e-5, 12e-5, 8e-5, 24e-5, 75e-5, 0.0037, 0.031, 0.12, 0.35]),
    "male": np.log([32e-4, 47e-5, 15e-5, 9e-5, 58e-5, 15e-4, 0.009, 0.063, 0.18, 0.42]),
}
_BOTH_SEXES = (_LEADERS["female"] + _LEADERS["male"]) / 2


class LongRun(NamedTuple):
    """``slope`` (member, age) is the yearly change in the log hazard, at first.

    ``catch_up`` (age) is the part of the improvement that ends when it has closed the ``gap`` (age)
    to the leaders. ``distance`` is the mean gap, and ``rate`` (member) the adults' rate.
    """

    slope: Floats
    catch_up: Floats
    gap: Floats
    distance: float
    rate: Floats
    taper: Floats

    def change(self, years: Ints) -> Floats:
        """The change in the log hazard (member, year, age) after ``years`` (year, 1)."""
        closed = -self.gap * np.expm1(-self.catch_up * years / self.gap)
        return (self.slope + self.catch_up)[:, None] * years - closed


def taper(ages: Floats, plateau_age: float) -> Floats:
    """The share of the rate that each age gets: 1 until 30 years below ``plateau_age``, then 0."""
    return np.clip((plateau_age - ages) / _TAPER_YEARS, 0, 1)


def estimated_long_run(surface: Surface, labels: Labels, shares: Floats, typical: float) -> LongRun:
    """One rate for adults and one for children, which all members share."""
    gap, distance = _gap_to_leaders(surface, labels)
    young = np.interp(surface.ages, _YOUNG_AGES, (1, 0))
    shapes = np.array([1 - young, young]) * shares
    priors = typical * np.array([np.interp(distance, _DISTANCES, _ADULT_PACES), _CHILD_PACE])
    rates = _credible_rates(surface, shapes, priors)
    improvement, n_members = rates @ shapes, len(labels)
    catch_up = np.maximum(improvement - max(priors[0], 0) * shares, 0)
    slope = np.tile(-improvement, (n_members, 1))
    return LongRun(slope, catch_up, gap, distance, np.full(n_members, rates[0]), shares)


def assumed_long_run(
    surface: Surface, labels: Labels, shares: Floats, assumed: LongRunRate
) -> LongRun:
    """The user's rates, which hold for ever."""
    gap, distance = _gap_to_leaders(surface, labels)
    rates = rates_of_members(assumed, labels)
    slope = -np.array([rates_by_age(rate, surface.ages, shares) for rate in rates])
    numbers = np.array([rate if isinstance(rate, float) else np.nan for rate in rates])
    return LongRun(slope, np.zeros_like(gap), gap, distance, numbers, shares)


def _credible_rates(surface: Surface, shapes: Floats, priors: Floats) -> Floats:
    """For each shape over age, ``z * max(own rate, 0) + (1 - z) * prior``."""
    common = (surface.weights > 0).all(axis=0)
    if common.sum() < 3:
        return priors
    # `values @ to_rates` is the least-squares fit of the shapes to values by age.
    roots = np.sqrt(surface.widths)
    to_rates = roots[:, None] * np.linalg.pinv(shapes * roots)
    own = -surface.slope(_HALF_LIFE).mean(axis=0) @ to_rates
    # The variance of the drift of a random walk.
    changes = np.diff(surface.movement[:, common].mean(axis=0) @ to_rates, axis=0)
    years = -np.diff(surface.lags[common])[:, None]
    variance = np.mean((changes + own * years) ** 2 / years, axis=0) / years.sum()
    # A table without children, or without adults, says nothing of their rate.
    z = credibility(variance, np.array(_RATE_SPREADS)) * shapes.any(axis=1)
    return z * np.maximum(own, 0) + (1 - z) * priors


def _gap_to_leaders(surface: Surface, labels: Labels) -> tuple[Floats, float]:
    """How far the log hazard lies above that of the leaders: by age, and on average."""
    movement = over_years(surface.mean_weights(_LEVEL_HALF_LIFE), surface.movement)
    levels = np.log(surface.pattern / surface.widths) + movement
    leaders = [_LEADERS.get(label.get("sex", ""), _BOTH_SEXES) for label in labels]
    gap = levels.mean(axis=0) - np.interp(surface.ages, _LEADER_AGES, np.mean(leaders, axis=0))
    gap = np.maximum(gap, 1e-9)
    counted = surface.widths * (surface.ages < _LAST_DISTANCE_AGE)
    return gap, float(gap @ counted / max(counted.sum(), 1))
