"""Distances between distributions of deaths, along the last axis."""

import numpy as np
from scipy.special import rel_entr

from xmort.kernels.arrays import Floats

_FLOOR = 1e-4
_OBSERVED_ZERO = 1e-5


def kld(forecast: Floats, observed: Floats) -> Floats:
    """Shang and Haberman's symmetric Kullback-Leibler divergence, with its floor."""
    p, q = _floored(forecast), _floored(observed)
    return 0.5 * ((p - q) * np.log(p / q)).sum(axis=-1)


def jsd(forecast: Floats, observed: Floats) -> Floats:
    """Their Jensen-Shannon divergence: :func:`kld` to the geometric mean of the two."""
    return kld(forecast, np.sqrt(forecast * np.where(observed == 0, _OBSERVED_ZERO, observed)))


def kullback_leibler(forecast: Floats, observed: Floats) -> Floats:
    """The textbook divergence of the forecast from the observation, in nats."""
    return rel_entr(observed, forecast).sum(axis=-1)


def jensen_shannon(forecast: Floats, observed: Floats) -> Floats:
    """The textbook divergence, through the arithmetic mean, in nats."""
    middle = (forecast + observed) / 2
    return (kullback_leibler(middle, forecast) + kullback_leibler(middle, observed)) / 2


def _floored(shares: Floats) -> Floats:
    raised = np.maximum(shares, _FLOOR)
    return raised / raised.sum(axis=-1, keepdims=True)
