"""Kalman filters for a deviation that drifts: a random walk with a fading slope.

Each component of a region's deviation follows, year by year::

    deviation = level + passing shock
    level'    = level + slope + lasting shock
    slope'    = persistence * slope + slope shock
"""

from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats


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
    each = Dynamics(*(values[..., None] for values in dynamics))
    decay, level_shock, slope_shock = each.over(step)
    one, zero = np.broadcast_to(np.eye(n), (n_regions, n, n)), np.zeros((n_regions, n, n))
    move = np.block([[one, step * one], [zero, decay * one]])
    shocks = np.block([[level_shock * one, zero], [zero, slope_shock * one]])
    covariance = np.block([[each.start * one, zero], [zero, each.slope * one]])
    state, history = np.zeros((n_regions, 2 * n, 1)), []
    for year in range(n_years):
        if year:
            state, covariance = move @ state, move @ covariance @ _transposed(move) + shocks
        known, level, of_level = information[:, year], state[:, :n], covariance[:, :n]
        # With V the variance of the forecast deviation, that of y is F = V + 1 / information.
        solved = np.linalg.solve(
            one + known @ (of_level[..., :n] + each.passing * one),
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
        deviations[:, year] = (level + of_level @ later + each.passing * residual)[..., 0]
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
