"""Each region's log ratio to the whole's death rates: linear in age between knots, and drifting.

A region's deaths are Poisson, with mean ``exposure * whole's rate * exp(log ratio)``.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from xmort.kernels.arrays import Floats
from xmort.kernels.draws import standard_normal
from xmort.kernels.lifetable import ax_from_deaths, person_years
from xmort.models.base import Regions, Training

# Kalman filters for a deviation that drifts: a random walk with a fading slope.
#
# Each component of a region's deviation follows, year by year::
#
#     deviation = level + passing shock
#     level'    = level + slope + lasting shock
#     slope'    = persistence * slope + slope shock


class Dynamics(NamedTuple):
    """The variances of that process, and the share of the slope that survives a year."""

    start: Floats
    """Of the first year's level."""
    passing: Floats
    lasting: Floats
    slope: Floats
    """Of the slope itself, which is stationary."""
    persistence: Floats

    def over(self, step: int) -> tuple[Floats, Floats, Floats]:
        """For a row of ``step`` years: the slope's decay, and the variances of both shocks."""
        decay = self.persistence**step
        return decay, self.lasting * step, self.slope * (1 - decay**2)


class Smoothed(NamedTuple):
    """What all the years say about each region."""

    deviations: Floats
    """(region, year, component)."""
    state: Floats
    """The last year's levels, then its slopes: (region, 2 * component)."""
    covariance: Floats
    """Of ``state``."""


def smooth(information: Floats, pulls: Floats, dynamics: Dynamics, step: int) -> Smoothed:
    """Filter forwards and smooth backwards (Durbin and Koopman's state smoother).

    An observation y with precision ``information`` (region, year, component, component) enters as
    ``pulls = information @ y``, so that it may say nothing about some components, or about all.
    The ``dynamics`` are (region, component).
    """
    n_regions, n_years, n = pulls.shape
    variances = Dynamics(*(values[..., None] for values in dynamics))
    decay, level_shock, slope_shock = variances.over(step)
    identity, zero = np.broadcast_to(np.eye(n), (n_regions, n, n)), np.zeros((n_regions, n, n))
    move = np.block([[identity, step * identity], [zero, decay * identity]])
    shocks = np.block([[level_shock * identity, zero], [zero, slope_shock * identity]])
    covariance = np.block([[variances.start * identity, zero], [zero, variances.slope * identity]])
    state, history = np.zeros((n_regions, 2 * n, 1)), []
    for year in range(n_years):
        if year:
            state, covariance = move @ state, move @ covariance @ _transposed(move) + shocks
        known, level, of_level = information[:, year], state[:, :n], covariance[:, :n]
        # With V the variance of the forecast deviation, that of y is F = V + 1 / information.
        solved = np.linalg.solve(
            identity + known @ (of_level[..., :n] + variances.passing * identity),
            np.concatenate([known, pulls[:, year, :, None] - known @ level], axis=-1),
        )
        gain, surprise = solved[..., :n] @ of_level, solved[..., n:]
        history.append((level, of_level.copy(), gain, surprise))
        state = state + _transposed(of_level) @ surprise
        covariance = covariance - _transposed(of_level) @ gain
        covariance = (covariance + _transposed(covariance)) / 2

    deviations, later = np.empty(pulls.shape), np.zeros(state.shape)
    for year, (level, of_level, gain, surprise) in reversed(list(enumerate(history))):
        later = _transposed(move) @ later
        residual = surprise - gain @ later
        later[:, :n] += residual
        deviations[:, year] = (level + of_level @ later + variances.passing * residual)[..., 0]
    return Smoothed(deviations, state[..., 0], covariance)


def log_likelihood(values: Floats, precisions: Floats, dynamics: Dynamics, step: int) -> Floats:
    """Of separate series (..., year) under each of several ``dynamics``, on a new last axis.

    Terms that do not depend on the dynamics are left out.
    """
    decay, level_shock, slope_shock = dynamics.over(step)
    level, slope, cross, total = np.zeros((4, *values.shape[:-1], len(decay)))
    level_variance, slope_variance = dynamics.start, dynamics.slope
    for year in range(values.shape[-1]):
        error, precision = values[..., year, None] - level, precisions[..., year, None]
        inflation = 1 + precision * (level_variance + dynamics.passing)
        weight = precision / inflation
        total -= (np.log(inflation) + weight * error**2) / 2
        level_gain, slope_gain = weight * level_variance, weight * cross
        level, slope = level + level_gain * error, slope + slope_gain * error
        slope_variance = slope_variance - slope_gain * cross
        level_variance, cross = level_variance * (1 - level_gain), cross * (1 - level_gain)

        level, slope = level + step * slope, decay * slope
        level_variance = level_variance + step * (2 * cross + step * slope_variance) + level_shock
        cross = decay * (cross + step * slope_variance)
        slope_variance = decay**2 * slope_variance + slope_shock
    return total


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


# How much each region's deviation moves, by empirical Bayes on a grid of variances.
#
# A region with many deaths gets its own estimate. One with few is shrunk towards the other regions.

# Standard deviations of the log ratio at working ages, and the slope's persistence.
_CHOICES = {
    "start": (0.03, 0.12, 0.4),
    "passing": (0.002, 0.015, 0.04),
    "lasting": (0.001, 0.008, 0.016, 0.032, 0.06),
    "slope": (0.0002, 0.003, 0.007, 0.015),
    "persistence": (0.9, 0.99),
}
# The prior over the grid is uniform, and counts as much as the data of this many regions.
_PRIOR_REGIONS = 3
_ROUNDS = 60

_PICKS = np.array(list(itertools.product(*(range(len(c)) for c in _CHOICES.values())))).T
_VALUES = [np.array(choices)[pick] for choices, pick in zip(_CHOICES.values(), _PICKS, strict=True)]
GRID = Dynamics(*np.square(_VALUES))._replace(persistence=_VALUES[-1])
"""Every combination of the choices."""


def likely_dynamics(log_likelihoods: Floats) -> tuple[Dynamics, Dynamics]:
    """Each region's typical and mean dynamics, from log likelihoods (region, point of ``GRID``).

    The posterior means of the variances give the uncertainty. The largest values dominate them,
    however unlikely, so the estimates use the typical ones: the mean standard deviations, squared.
    How common each choice is among the regions is estimated too, by expectation-maximisation.
    """
    log_prior = np.zeros(_PICKS.shape[1])
    for _ in range(_ROUNDS):
        posterior = softmax(log_likelihoods + log_prior, axis=1)
        regions = posterior.sum(axis=0) + _PRIOR_REGIONS / len(log_prior)
        log_prior[:] = np.log([np.bincount(pick, regions)[pick] for pick in _PICKS]).sum(axis=0)
    # Persistence matters only as far as there is a slope.
    persistence = posterior @ (GRID.persistence * GRID.slope) / (posterior @ GRID.slope)
    typical = Dynamics(*((posterior @ np.sqrt(values)) ** 2 for values in GRID))
    mean = Dynamics(*(posterior @ values for values in GRID))
    return typical._replace(persistence=persistence), mean._replace(persistence=persistence)


# The deviations over age, and their fit.

_KNOTS = np.array([0.5, 10, 25, 40, 55, 65, 75, 85, 95])
# Regions differ most at working ages, ever less in old age, and not at all from this age on.
_SPREADS = np.array([1, 1, 1, 0.9, 0.75, 0.6, 0.45, 0.32, 0.22])
_ALIKE_FROM = 105
# The correlation of two knots falls from 1 towards 0.6, over about 35 years of age between them.
_LEAST_CORRELATION, _CORRELATION_YEARS = 0.6, 35
_CORRELATION_OF_SEXES = 0.95
# The general level and the tilt over age move less than the finer shape, so each has its own
# dynamics. Those of the finer shape are judged on the components that deaths measure best.
_BROAD_COMPONENTS, _TELLING_COMPONENTS = 2, 6
_REGIONS_AT_ONCE = 50
# A graduated table has no scatter from which to infer its size, so it counts as this many deaths.
_MOST_IMPLIED_DEATHS = 1e6
_SCATTER_AGES = (30, 80)


class AgeBasis(NamedTuple):
    """From a deviation's components, which are independent a priori, to ages."""

    hats: Floats
    """(knot, age): linear interpolation."""
    root: Floats
    """(member * knot, component): a square root of the knots' prior covariance.

    It is rotated so that deaths measure the components separately, and the first ones best.
    """

    @classmethod
    def of(cls, regions: Regions) -> "AgeBasis":
        ages, n_members = regions.whole.ages, len(regions.whole_mx)
        open_years = 1 / np.nanmean(regions.whole_mx[..., -1][regions.usable])
        middles = np.append(ages[:-1] + np.diff(ages) / 2, ages[-1] + open_years)
        knots, units = np.append(_KNOTS, _ALIKE_FROM), np.eye(len(_KNOTS), len(_KNOTS) + 1)
        hats = np.array([np.interp(middles, knots, unit) for unit in units])
        closeness = np.exp(-np.abs(_KNOTS[:, None] - _KNOTS) / _CORRELATION_YEARS)
        of_ages = _LEAST_CORRELATION + (1 - _LEAST_CORRELATION) * closeness
        of_members = _CORRELATION_OF_SEXES + (1 - _CORRELATION_OF_SEXES) * np.eye(n_members)
        covariance = np.kron(of_members, of_ages * np.outer(_SPREADS, _SPREADS))
        root = np.linalg.cholesky(covariance)
        deaths = np.sum(regions.whole.deaths, axis=1, where=regions.usable[..., None])
        design = cls(hats, root).design()
        information = np.einsum("ma,mai,maj->ij", deaths, design, design)
        return cls(hats, root @ np.linalg.eigh(information)[1][:, ::-1])

    def design(self) -> Floats:
        """(member, age, component): what each component adds to the log ratio."""
        return self.log_ratios(np.eye(len(self.root))[None])[0].swapaxes(1, 2)

    def log_ratios(self, components: Floats) -> Floats:
        """(region, member, row, age) from (region, row, component)."""
        by_member = self.root.reshape(-1, len(self.hats), len(self.root))
        return components[:, None] @ by_member.swapaxes(1, 2) @ self.hats


class Deviations(NamedTuple):
    """The fitted deviations. Every array begins with the regions."""

    past: Floats
    """(region, year, component)."""
    state: Floats
    """The levels, then the slopes, in the last year."""
    state_root: Floats
    """A square root of their covariance."""
    dynamics: Floats
    """(region, field of :class:`Dynamics`, component)."""
    yearly_deaths: Floats
    """(region, member, knot): the deaths expected near each knot in the last usable year."""

    def select(self, regions: Sequence[int] | slice) -> "Deviations":
        return Deviations(*(values[regions] for values in self))

    def expected(self, steps: int, step: int) -> Floats:
        """(region, step, component)."""
        level, slope = np.split(self.state[:, None], 2, axis=-1)
        decay = Dynamics(*self.dynamics.swapaxes(0, 1)).over(step)[0][:, None]
        return level + step * np.cumsum(decay ** np.arange(steps)[:, None], axis=1) * slope

    def errors(
        self, step: int, n_draws: int, generators: Sequence[np.random.Generator], at_once: int = 1
    ) -> Iterator[Floats]:
        """For each step without end, draws (region, draw, component) around :meth:`expected`.

        It is quicker to take the random numbers of several steps ``at_once``.
        """

        def normal(count: int, n: int) -> Floats:
            """(count, region, draw, n)"""
            drawn = [standard_normal(random, count * n_draws, n) for random in generators]
            return np.stack([values.reshape(count, n_draws, n) for values in drawn], axis=1)

        dynamics, size = Dynamics(*self.dynamics.swapaxes(0, 1)[:, :, None]), self.state.shape[1]
        decay, level_shock, slope_shock = dynamics.over(step)
        level, slope = np.split(normal(1, size)[0] @ self.state_root.swapaxes(1, 2), 2, axis=-1)
        while True:
            for to_level, to_slope, passing in np.split(normal(3 * at_once, size // 2), at_once):
                level = level + step * slope + np.sqrt(level_shock) * to_level
                slope = decay * slope + np.sqrt(slope_shock) * to_slope
                yield level + np.sqrt(dynamics.passing) * passing


def fit_deviations(training: Training, regions: Regions, basis: AgeBasis) -> Deviations:
    """Newton's method on the Poisson likelihood: each step is one run of the Kalman smoother.

    The first step lets the deviations move freely. The dynamics are chosen from what it finds.
    """
    deaths, expected = _deaths_and_expected(training, regions)
    weights = np.where(regions.usable, regions.whole.weights, 0)[..., None]
    blocks = [
        _Block(deaths[rows], expected[rows], weights, basis, training.step)
        for rows in blocks_of(len(deaths), _REGIONS_AT_ONCE)
    ]
    explored = [block.explore() for block in blocks]
    likelihoods = np.concatenate([likelihood for _, likelihood in explored])
    broad, fine = (
        np.moveaxis(np.array(likely_dynamics(group.sum(axis=1))), -1, 0)[..., None]
        for group in np.split(likelihoods, [_BROAD_COMPONENTS], axis=1)
    )
    dynamics = np.where(np.arange(len(basis.root)) < _BROAD_COMPONENTS, broad, fine)
    by_block = (dynamics[rows] for rows in blocks_of(len(deaths), _REGIONS_AT_ONCE))
    fits = [
        block.settle(start, chosen)
        for block, (start, _), chosen in zip(blocks, explored, by_block, strict=True)
    ]
    return Deviations(*map(np.concatenate, zip(*fits, strict=True)))


def blocks_of(n_regions: int, at_once: int) -> list[slice]:
    return [slice(first, first + at_once) for first in range(0, n_regions, at_once)]


class _Block(NamedTuple):
    """Some regions' deaths, and those expected at the whole's rates (region, member, year, age)."""

    deaths: Floats
    expected: Floats
    weights: Floats
    basis: AgeBasis
    step: int

    def explore(self) -> tuple[Floats, Floats]:
        """Rough deviations, and the log likelihoods (region, component, point of ``GRID``)."""
        free = Dynamics(*(np.full((len(self.deaths), 1), values.max()) for values in GRID))
        rough = smooth(*self._linearised(self._constant_start()), free, self.step).deviations
        information, pulls = self._linearised(rough)
        precisions = np.diagonal(information, axis1=2, axis2=3)
        scores = pulls - (information @ rough[..., None])[..., 0]
        values = rough + scores / np.maximum(precisions, 1e-12)
        telling = [array.swapaxes(1, 2)[:, :_TELLING_COMPONENTS] for array in (values, precisions)]
        return rough, log_likelihood(telling[0], telling[1], GRID, self.step)

    def settle(self, deviations: Floats, dynamics: Floats) -> Deviations:
        """``dynamics`` are (region, typical or mean, field, component)."""
        typical, mean = (Dynamics(*fields) for fields in np.moveaxis(dynamics, 0, 2))
        cautious = smooth(*self._linearised(deviations), mean, self.step)
        smoothed = smooth(*self._linearised(cautious.deviations), typical, self.step)
        deviations = smoothed.deviations
        last = np.flatnonzero(self.weights.all(axis=0))[-1]
        ratios = np.exp(self.basis.log_ratios(deviations[:, [last]]))[:, :, 0]
        deaths = (self.expected[:, :, last] * ratios) @ self.basis.hats.T
        root = np.linalg.cholesky(cautious.covariance).astype(float)
        return Deviations(deviations, smoothed.state, root, dynamics[:, 1], deaths)

    def _constant_start(self) -> Floats:
        """All years' deaths over those expected, near each knot, with a few added to both."""
        deaths, expected = (
            (counts * self.weights).sum(axis=2) @ self.basis.hats.T + 5
            for counts in (self.deaths, self.expected)
        )
        knots = np.log(deaths / expected).reshape(len(deaths), -1)
        start = np.linalg.solve(self.basis.root, knots.T).T
        return np.repeat(start[:, None], self.deaths.shape[2], axis=1)

    def _linearised(self, deviations: Floats) -> tuple[Floats, Floats]:
        """The likelihood's quadratic approximation there, as :func:`smooth` takes it."""
        n_regions, n_years, n = deviations.shape
        design = self.basis.design()
        products = (design[..., None] * design[..., None, :]).reshape(*design.shape[:2], -1)
        log_ratios = self.basis.log_ratios(deviations)
        means = self.expected * np.exp(log_ratios)
        information = ((self.weights * means) @ products).sum(axis=1)
        pulls = (self.weights * (self.deaths - means + means * log_ratios)) @ design
        return information.reshape(n_regions, n_years, n, n), pulls.sum(axis=1)


def _deaths_and_expected(training: Training, regions: Regions) -> tuple[Floats, Floats]:
    """Both (region, member, year, age), and 0 where either is unknown."""
    if training.counts is None:
        deaths, expected = _implied_deaths(regions)
    else:
        deaths, exposure = (values.reshape(regions.mx.shape) for values in training.counts)
        counts = regions.whole.counts
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = exposure * (regions.whole_mx if counts is None else np.divide(*counts))
    known = np.isfinite(deaths) & np.isfinite(expected) & (expected > 0)
    return np.where(known, deaths, 0), np.where(known, expected, 0)


def _implied_deaths(regions: Regions) -> tuple[Floats, Floats]:
    """For life tables alone: the counts of a stationary population whose rates scatter as much.

    With n deaths a year, of which a share d fall at some age, the ratio of rates there has the
    variance 1 / (n d). Differences over both years and ages remove all that is smooth.
    """
    whole = regions.whole
    lived = person_years(whole.deaths, ax_from_deaths(whole.deaths, whole.ages), whole.ages)
    deaths, expected = lived * regions.mx, lived * regions.whole_mx
    rows = np.flatnonzero(regions.usable.all(axis=0))
    ages = np.arange(*np.searchsorted(whole.ages[:-1], _SCATTER_AGES))
    if len(ages) < 3:
        ages = np.arange(len(whole.ages) - 1)
    shares = expected[:, rows][..., ages].mean(axis=1, keepdims=True)
    excess = (deaths - expected)[:, :, rows][..., ages] / np.sqrt(np.maximum(shares, 1e-12))
    squares = np.diff(np.diff(excess, axis=2), axis=3) ** 2 / 4
    variance = np.nansum(squares, axis=(2, 3)) / np.maximum(np.isfinite(squares).sum((2, 3)), 1)
    size = 1 / np.maximum(variance, 1 / _MOST_IMPLIED_DEATHS)[..., None, None]
    return size * deaths, size * expected
