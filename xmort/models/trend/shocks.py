"""A shock as an excess of the log hazard, which fades but for a part that lasts."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.trend.recent import Trend
from xmort.models.trend.surface import Surface

# Older shocks, and fainter traces of one, only lose their weight.
_RECENT_YEARS, _LEAST_SHARE = 10, 0.02
# The longer an excess has stayed, the more of it lasts: this share for each shock year among the
# last few.
_LASTING, _COUNTED_YEARS = 0.07, 4
# Little of a catastrophe lasts: the share applies to an excess of at most this.
_LARGEST_LASTING = 0.15
# The standard deviations of the share that lasts, and of the speed of fading.
_LASTING_ERROR, _FADING_ERROR = 0.3, 0.8
# The mean excess that a future shock starts with.
_FUTURE_SIZE = 0.12


class Shocks(NamedTuple):
    """The ``excess`` (member, age) in the last year, and the share (member, 1) of it that lasts.

    ``future_rate`` is the yearly chance of a new shock.
    """

    excess: Floats
    lasting: Floats
    half_life: float
    future_rate: float

    @property
    def _may_last(self) -> Floats:
        return np.clip(self.excess, -_LARGEST_LASTING, _LARGEST_LASTING)

    def remaining(self, years: Ints) -> Floats:
        """The expected excess (member, year, age) after ``years`` (year, 1)."""
        left = 0.5 ** _half_lives(years, self.half_life)
        return left * self.excess[:, None] + (1 - left) * (self.lasting * self._may_last)[:, None]

    def shapes(self) -> Floats:
        """(member, 3, age), for the errors in what fades and what lasts, and for new shocks."""
        return np.stack([self.excess, self._may_last, np.ones_like(self.excess)], axis=1)

    def multipliers(self, step: int, n_draws: int, random: np.random.Generator) -> Iterator[Floats]:
        """For each step without end, the multiples (draw, 3) of :meth:`shapes` on each path."""
        fading, lasting = random.standard_normal((2, n_draws))
        new, kept = np.zeros(n_draws), 0.5 ** _half_lives(1, self.half_life)
        for year in count(step, step):
            # A period of several years has the mean excess of those years.
            total = np.zeros(n_draws)
            for _ in range(step):
                new = kept * new + _new_shocks(self.future_rate, n_draws, random)
                total += new
            t = _half_lives(year, self.half_life)
            errors = _FADING_ERROR * t * 0.5**t * fading, _LASTING_ERROR * (1 - 0.5**t) * lasting
            yield np.column_stack([*errors, total / step])


def remove_excess(
    surface: Surface, trend: Callable[[Surface], Trend], half_life: float
) -> tuple[Surface, Floats]:
    """The surface as it would be without recent shocks, and the last year's excess (member, age).

    Year by year, ``excess = share * (observed - trend of the years before)``. The share is how
    surely the year is a shock, or that of an earlier year, halved for every half-life since.
    """
    movement, weights = surface.movement.copy(), surface.weights.copy()
    observed = surface.weights + surface.shocks > 0
    share, excess = np.zeros(len(weights)), np.zeros_like(surface.pattern)
    for row in map(int, np.flatnonzero(surface.lags < _RECENT_YEARS)):
        years = surface.lags[max(row - 1, 0)] - surface.lags[row]
        share = np.maximum(surface.shocks[:, row], share * 0.5 ** _half_lives(years, half_life))
        earlier = weights * (np.arange(weights.shape[1]) < row)
        if share.max() < _LEAST_SHARE or (earlier > 0).sum(axis=1).min() < 3:
            excess = np.zeros_like(excess)
            continue
        lags = np.maximum(surface.lags - surface.lags[row - 1], 0)
        before = trend(replace(surface, movement=movement, weights=earlier, lags=lags))
        expected = before.level + years * before.slope - np.log(surface.pattern)
        excess = (share * observed[:, row])[:, None] * (movement[:, row] - expected)
        movement[:, row] -= excess
        weights[:, row] += surface.shocks[:, row]
    return replace(surface, movement=movement, weights=weights), excess


def lasting_share(surface: Surface) -> Floats:
    """The share (member, 1) of the last year's excess that is expected to stay."""
    shock_years = surface.shocks[:, surface.lags < _COUNTED_YEARS].sum(axis=1, keepdims=True)
    return _LASTING * np.maximum(shock_years, 1)


def _new_shocks(rate: float, n_draws: int, random: np.random.Generator) -> Floats:
    """One year's new excess on each path: exponential with the chance ``rate``, and else 0.

    The draws are stratified. So few paths have a shock that a 95% bound would vary with the seed.
    """
    uniform = (1 + random.permutation(n_draws) - random.random(n_draws)) / n_draws
    return _FUTURE_SIZE * np.log(np.maximum(rate / uniform, 1))


def _half_lives(years: Floats | Ints | float, half_life: float) -> Floats:
    return np.divide(years, max(half_life, 1e-3))
