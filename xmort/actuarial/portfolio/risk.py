"""The tail of a simulated value, and the chance that single lives add to it."""

import numpy as np

from xmort.kernels.arrays import Floats, Ints

_DRAWS_AT_ONCE = 1_000_000


def percentiles(values: Floats, levels: Floats) -> Floats:
    """Quantiles over the last axis, which ``levels`` in percent replace."""
    return np.moveaxis(np.quantile(values, levels / 100, axis=-1), 0, -1)


def tail_means(values: Floats, levels: Floats) -> Floats:
    """The mean of the `percentiles` beyond each level, so never less than the percentile itself."""
    ordered = np.sort(values, axis=-1)
    count = values.shape[-1]
    if count == 1:
        return np.repeat(ordered, len(levels), axis=-1)
    # The quantile function is linear between neighbouring values: add up its trapezia.
    cut = levels / 100 * (count - 1)
    share = np.clip(np.arange(1, count)[:, None] - cut, 0, 1)
    areas = ordered[..., 1:] @ share - np.diff(ordered, axis=-1) @ (share**2 / 2)
    return areas / (count - 1 - cut)


def realised_values(
    alive: Floats, earned: Floats, contracts: Ints, amounts: Floats, rng: np.random.Generator
) -> Floats:
    """What a group of lives with one survival curve costs on each path, once each has died.

    ``alive`` is (path, duration). ``earned`` is (contract, duration): the value of 1 a year to a
    life last seen at that duration. Each life has one of ``contracts`` and one of ``amounts``.
    """
    values = np.empty(len(alive))
    step = max(_DRAWS_AT_ONCE // len(amounts), 1)
    for first in range(0, len(alive), step):
        dead = 1 - alive[first : first + step, 1:]
        # Shifting each path's curve lets one search serve them all.
        paths = np.arange(len(dead))[:, None]
        draws = rng.random((len(dead), len(amounts))) + 2 * paths
        last = np.searchsorted((dead + 2 * paths).ravel(), draws, "right") - paths * dead.shape[1]
        values[first : first + step] = earned[contracts, last] @ amounts
    return np.where(np.isnan(alive).any(axis=-1), np.nan, values)
