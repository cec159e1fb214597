"""Future log rates: of the fitted ages from time-series models, and of the others by a rule."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.models.base import RandomStreams, Training
from xmort.models.fitting import last_years
from xmort.models.forecasters import (
    Autoregression,
    Coherent,
    Forecaster,
    RandomWalk,
    ScoreForecast,
    series_paths,
)
from xmort.models.poisson.cells import Cells, Grid
from xmort.models.poisson.estimation import Estimate
from xmort.models.smoothing import discount_years, pooled_rates

COHORT_PROCESSES: dict[str, Forecaster] = {
    "arima-110": Autoregression(order=1, differences=1),
    "ar1": Autoregression(order=1, differences=0),
    "ar2": Autoregression(order=2, differences=0),
}
JUMP_OFFS = ("fitted", "observed", "blended")
# Removing noise leaves at least this share of an index's variance, whose estimate is rough.
_LEAST_TRUE_SHARE = 0.15


class ProjectionSettings(NamedTuple):
    """The options of a ``PoissonModel`` that act after the estimation."""

    n_indices: int
    cohort_process: str
    jump_off: str
    denoise: bool


class Errors(NamedTuple):
    """Errors in log rates, as a sum of shapes (term, age) times drawn sizes (term, draw)."""

    sizes: Floats
    shapes: Floats

    def plus(self, other: Errors) -> Errors:
        return Errors(np.vstack([self.sizes, other.sizes]), np.vstack([self.shapes, other.shapes]))


class RateForecast:
    """One member's forecast, ``steps`` ahead."""

    def __init__(
        self, settings: ProjectionSettings, estimate: Estimate, cells: Cells, steps: int
    ) -> None:
        self._settings, self._estimate, self._cells = settings, estimate, cells
        grid, weights = cells.grid, cells.year_weights / cells.year_weights.max()
        self._indices = discount_years(estimate.indices.T, weights).T
        forecaster: Forecaster = RandomWalk(drift=True)
        if len(self._indices) > settings.n_indices:
            forecaster = Coherent(forecaster, settings.n_indices, order=1)
        self._periods = forecaster._fit(self._indices, steps)

        # Row 0 is the last training year, from which the jump-off is measured.
        ahead = np.hstack([estimate.indices[:, -1:], self._periods.point])
        predictor = estimate.without_cohorts(ahead)
        self._cohorts = None
        if estimate.cohorts.size:
            born = grid.cohorts_in(grid.years[-1] + grid.step * np.arange(steps + 1))
            self._cohorts = _Cohorts.of(settings, estimate, cells, born)
            predictor += self._cohorts.central()
        jump = weights[-1] * _jump(cells, predictor[0], settings.jump_off)
        self.log_rates: Floats = predictor[1:] + jump
        """The central forecast (step, age)."""

    def errors(self, n_draws: int, streams: RandomStreams) -> Iterator[Errors]:
        """For each step, how far the paths' log rates lie from the central ones."""
        weights, grid = self._cells.year_weights, self._cells.grid
        noise = self._settings.denoise * self._estimate.index_noise
        forecast = _denoised(self._periods, self._indices, noise)
        of_periods = _errors(forecast, n_draws, streams, weights > 0, grid.years[-1] // grid.step)
        errors = (Errors(indices, self._estimate.loadings) for indices in of_periods)
        if self._cohorts is None:
            return errors
        return map(Errors.plus, errors, self._cohorts.errors(n_draws, streams.child(1)))


@dataclass(frozen=True)
class _Cohorts:
    """The cohort effect at evenly spaced years of birth, and its forecast."""

    past: Floats
    last_period: int
    forecast: ScoreForecast
    noise: float
    places: Floats
    """(year, age): where each cell's cohort lies in the series, which may be between two values."""

    @classmethod
    def of(
        cls, settings: ProjectionSettings, estimate: Estimate, cells: Cells, born: Ints
    ) -> _Cohorts:
        knots = cells.grid.knots(estimate.cohorts)
        past = np.interp(knots, estimate.cohorts, estimate.cohort_effect)
        places = np.maximum(born - knots[0], 0) / cells.grid.cohort_spacing
        steps = int(places.max()) + 2 - len(past)
        # The variance of a log rate is one over its deaths.
        noise = settings.denoise * len(knots) / cells.deaths.sum(where=cells.known)
        forecast = COHORT_PROCESSES[settings.cohort_process]._fit(past[None], steps)
        return cls(past, knots[-1] // cells.grid.cohort_spacing, forecast, noise, places)

    def central(self) -> Floats:
        series = np.append(self.past, self.forecast.point)
        return np.interp(self.places, np.arange(len(series)), series)

    def errors(self, n_draws: int, streams: RandomStreams) -> Iterator[Errors]:
        n, forecast = len(self.past), _denoised(self.forecast, self.past[None], self.noise)
        observed = np.ones(n, dtype=bool)
        drawn = np.vstack([*_errors(forecast, n_draws, streams, observed, self.last_period)])
        for places in self.places[1:]:
            # Each cell's weight on the forecast values on either side of its cohort.
            shares = np.maximum(1 - np.abs(places - n - np.arange(len(drawn))[:, None]), 0)
            used = shares.any(axis=1)
            yield Errors(drawn[used], shares[used])


def _denoised(forecast: ScoreForecast, series: Floats, noise: Floats | float) -> ScoreForecast:
    """A forecast whose shocks are net of ``noise``, the variance of each value's own error.

    That error does not persist, but adds twice its variance to that of the yearly changes.
    """
    assert forecast.errors is not None
    variance = np.maximum(np.diff(series).var(axis=1, ddof=1), np.finfo(float).eps)
    share = np.maximum(1 - 2 * noise / variance, _LEAST_TRUE_SHARE)
    shocks = forecast.errors.shocks * np.sqrt(share)[:, None]
    return forecast._replace(errors=forecast.errors._replace(shocks=shocks))


def _errors(
    forecast: ScoreForecast, n_draws: int, streams: RandomStreams, observed: Bools, last_period: int
) -> Iterator[Floats]:
    """Paths about 0, for series whose values were ``observed`` or else interpolated."""
    assert forecast.errors is not None
    return series_paths(
        np.zeros(forecast.point.shape),
        forecast.errors,
        n_draws,
        streams,
        n_years=len(observed),
        n_observed=int(observed.sum()),
        last_period=int(last_period),
    )


def _jump(cells: Cells, fitted: Floats, jump_off: str) -> Floats:
    """What to add to each age's log rate, given the ``fitted`` ones of the last year."""
    if jump_off == "fitted":
        return np.zeros(len(fitted))
    deaths, expected = cells.deaths[-1], cells.exposure[-1] * np.exp(fitted)
    if jump_off == "observed":
        # An observed rate of 0 would last for ever.
        return np.log(np.divide(deaths, expected, out=np.ones(len(fitted)), where=deaths > 0))
    # The posterior mean of observed / fitted, given the variance that chance does not explain.
    # It is Pearson's statistic less its mean under chance, per expected death.
    excess = np.sum(((deaths - expected) ** 2 - expected) / (expected + 1))
    variance = max(excess, 0) / (expected.sum() + 1)
    return np.log((1 + variance * deaths) / (1 + variance * expected))


# Death rates below and above the fitted ages, which make a forecast a whole life table.
#
# Each such age continues its own trend from its recent level, both smoothed over age. The gap
# between the model and that baseline at the nearest fitted age is carried outwards, fading over 20
# years of age, so there is no step at the join. A path's deviation is carried in the same way, and
# fades into its mean over the fitted ages.

# The trend runs from the first to the last five of the last 25 years.
_TREND_YEARS, _POOLED_YEARS = 25, 5
_FADE_YEARS = 20
# The trend fades to nothing between these ages, where the data say little.
_TAPER_AGES = (90, 110)


class OtherAges:
    """The rule for one member."""

    def __init__(self, member: Training, grid: Grid) -> None:
        self._columns, self._step = grid.columns, member.step
        n_fitted = len(grid.ages)
        nearest = np.clip(np.arange(len(member.ages)) - grid.columns.start, 0, n_fitted - 1)
        distance = np.minimum(np.abs(member.ages - grid.ages[nearest]) / _FADE_YEARS, 1)
        share = (1 + np.cos(np.pi * distance)) / 2
        self._carried = share * np.eye(n_fitted)[:, nearest]
        self._spread = self._carried + (1 - share) / n_fitted
        self._level, self._slope = _baseline(last_years(member, _TREND_YEARS))

    def complete(self, log_rates: Floats) -> Floats:
        """The central forecast (step, age) at all ages, from that at the fitted ones."""
        years = self._step * np.arange(1, len(log_rates) + 1)
        baseline = self._level + years[:, None] * self._slope
        return baseline + (log_rates - baseline[:, self._columns]) @ self._carried

    def spread(self, errors: Errors, out: Floats) -> None:
        """Write the paths' deviations (draw, age) at all ages, from those at the fitted ones."""
        np.dot(errors.sizes.T, errors.shapes @ self._spread, out=out)


def _baseline(member: Training) -> tuple[Floats, Floats]:
    """The log rates of the last year and their yearly change, which is never a rise."""
    weights = member.weights[0]
    usable = np.flatnonzero(weights)
    n_pooled = min(max(_POOLED_YEARS // member.step, 1), len(usable) // 2)
    periods = np.zeros((2, len(weights)))
    for period, rows in zip(periods, (usable[:n_pooled], usable[-n_pooled:]), strict=True):
        period[rows] = weights[rows]
    early, late = np.log(pooled_rates(member, periods))
    years_back = periods @ (member.years[-1] - member.years) / periods.sum(axis=1)
    slope = np.minimum(late - early, 0) / (years_back[0] - years_back[1])
    slope *= np.interp(member.ages, _TAPER_AGES, (1, 0))
    return late + years_back[1] * slope, slope
