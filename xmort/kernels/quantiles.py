"""Quantiles of draws, equal to :func:`numpy.quantile`'s but from a faster, vectorised sort."""

import sys
from collections.abc import Sequence

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.simd import MANY_VALUES

MOST_DRAWS_FOR_NETWORK = 2048
"""Beyond this a sorting network outgrows the cache, and an ordinary sort is faster."""


def quantiles(draws: Floats, probabilities: Sequence[float] | Floats) -> Floats:
    """(probability, member, age) from (member, draw, age). One missing draw gives NaN."""
    ranks, fractions = positions(draws.shape[1], probabilities)
    # The network saves less time in one forecast than it takes to load numba.
    is_loaded = "xmort.kernels.jit" in sys.modules
    if is_loaded and draws.size >= MANY_VALUES and draws.shape[1] <= MOST_DRAWS_FOR_NETWORK:
        from xmort.kernels.simd.sorting import network, rank_draws

        plan = network(draws.shape[1], tuple(ranks.tolist()))
        return interpolate(rank_draws(np.asarray(draws, dtype=float), plan), fractions)
    ordered = np.array(draws.swapaxes(1, 2), dtype=float, order="C")
    ordered.sort()
    ranked = np.where(np.isnan(ordered[..., -1:]), np.nan, ordered[..., ranks])
    return interpolate(np.moveaxis(ranked, -1, 0), fractions)


def positions(n_draws: int, probabilities: Sequence[float] | Floats) -> tuple[Ints, Floats]:
    """The ranks just below the probabilities, then those above; and how far between they lie."""
    if n_draws < 1 or not all(0 <= p <= 1 for p in probabilities):
        raise ValueError("Quantiles need some draws, and probabilities from 0 to 1.")
    fractions, below = np.modf((n_draws - 1) * np.asarray(probabilities, dtype=float))
    return np.concatenate([below, np.minimum(below + 1, n_draws - 1)]).astype(np.int64), fractions


def interpolate(ranked: Floats, fractions: Floats) -> Floats:
    """(probability, ...) from the values (rank, ...) at the ranks that `positions` gave."""
    low, high = ranked.reshape(2, len(fractions), *ranked.shape[1:])
    t = fractions.reshape(-1, *[1] * (low.ndim - 1))
    with np.errstate(invalid="ignore"):  # infinite draws
        return np.where(t < 0.5, low + (high - low) * t, high - (high - low) * (1 - t))
