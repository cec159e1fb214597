"""From transformed curves to valid shares of deaths, and from draws to their quantiles."""

from collections.abc import Sequence

import numpy as np

from xmort.kernels.arrays import Floats


def logit_to_deaths(curves: Floats) -> Floats:
    """Shares (..., m) from logits of their running sum (..., m - 1), sorted first along age."""
    curves = np.sort(curves, axis=-1)
    odds = np.exp(-np.abs(curves))
    return _differences(odds / (1 + odds), curves > 0)


def cloglog_to_deaths(curves: Floats) -> Floats:
    """Shares (..., m) from log cumulative hazards (..., m - 1), sorted first along age."""
    with np.errstate(over="ignore"):
        hazard = np.exp(np.sort(curves, axis=-1))
    old = hazard > np.log(2)
    return _differences(np.where(old, np.exp(-hazard), -np.expm1(-hazard)), old)


def _differences(tail: Floats, old: np.ndarray) -> Floats:
    signed = np.diff(np.where(old, -tail, tail), prepend=0.0, append=0.0)
    return np.maximum(signed + np.diff(old, prepend=False, append=True), 0.0)


def quantiles(draws: Floats, probabilities: Sequence[float] | Floats) -> Floats:
    """(probability, member, age) from (member, draw, age), by NumPy's default method."""
    return np.quantile(draws, probabilities, axis=1)
