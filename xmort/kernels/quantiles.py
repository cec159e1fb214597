"""Quantiles of draws, by a sorting network that takes one age to a vector lane."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.simd.lanes import WIDTH, fill, load, scratch, store, where

# Beyond this a network outgrows the cache, and an ordinary sort is faster.
_MOST_DRAWS_FOR_NETWORK = 4096


def quantiles(draws: Floats, probabilities: Sequence[float] | Floats) -> Floats:
    """(probability, member, age) from (member, draw, age), equal to :func:`numpy.quantile`'s."""
    draws = np.asarray(draws, dtype=float)
    if network := network_for(draws.shape[1], probabilities):
        return by_network(draws, *network)
    ranks, fractions = _positions(draws.shape[1], tuple(probabilities))
    ordered = draws.transpose(0, 2, 1).copy()
    ordered.sort()
    ranked = np.where(np.isnan(ordered[..., -1:]), np.nan, ordered[..., list(ranks)])
    return _interpolate(ranked.transpose(2, 0, 1), fractions)


def network_for(
    n_draws: int, probabilities: Sequence[float] | Floats
) -> tuple[Ints, Ints, int, Floats] | None:
    """The further arguments of :func:`by_network`, unless there are too many draws for one."""
    if n_draws > _MOST_DRAWS_FOR_NETWORK:
        return None
    ranks, fractions = _positions(n_draws, tuple(probabilities))
    return *_network(n_draws, ranks), fractions


@lru_cache(maxsize=16)
def _positions(n_draws: int, probabilities: tuple[float, ...]) -> tuple[tuple[int, ...], Floats]:
    """The two ranks around each probability, and how far it lies from the first to the second."""
    if n_draws < 1 or not all(0 <= p <= 1 for p in probabilities):
        raise ValueError("Quantiles need some draws, and probabilities from 0 to 1.")
    positions = (n_draws - 1) * np.array(probabilities, dtype=float)
    ranks = [min(int(position) + i, n_draws - 1) for position in positions for i in (0, 1)]
    return tuple(ranks), positions % 1


@lru_cache(maxsize=16)
def _network(n_draws: int, ranks: tuple[int, ...]) -> tuple[Ints, Ints, int]:
    """The steps of a bitonic sort that bear on ``ranks``, the rows they end in, and how many rows.

    A step takes four rows through two stages of comparisons, which halves the trips to memory.
    """
    steps: list[Sequence[int]] = []

    def merge(rows: list[int]) -> None:
        quarter = len(rows) // 4
        steps.extend(rows[i::quarter] for i in range(quarter))
        if len(rows) > 4:
            part = max(quarter, 4)
            for start in range(0, len(rows), part):
                merge(rows[start : start + part])

    def sort(rows: list[int]) -> list[int]:
        """Return the rows in the order of the values that they will hold."""
        half = len(rows) // 2
        if len(rows) == 4:
            steps.append(rows)
            first, second = rows[:half], rows[half:]
        elif rows[half] >= n_draws:  # the second half is padding
            return sort(rows[:half]) + rows[half:]
        else:
            first, second = sort(rows[:half]), sort(rows[half:])
        merge(first + second[::-1])
        return first + second[::-1]

    order = sort(list(range(max(4, 1 << (n_draws - 1).bit_length()))))
    outputs = [order[rank] for rank in ranks]
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if not needed.isdisjoint(step):
            needed.update(step)
            kept.append(step)
    table = np.array(kept[::-1], dtype=np.int64).reshape(-1, 4)
    return table, np.array(outputs, dtype=np.int64), len(order)


@kernel
def by_network(draws: Floats, steps: Ints, outputs: Ints, n_rows: int, fractions: Floats) -> Floats:
    n_members, n_draws, n_ages = draws.shape
    ranked = np.empty((len(outputs), n_members, n_ages))
    block, missing = scratch(n_rows), scratch(1)
    for member in range(n_members):
        for start in range(0, n_ages, WIDTH):
            # The last group of ages overlaps the one before, so as not to read past the end.
            first, count = max(min(start, n_ages - WIDTH), 0), min(n_ages, WIDTH)
            flags = fill(0)
            for draw in range(n_draws):
                if count == WIDTH:
                    values = load(draws, member, draw, first)
                else:
                    for lane in range(count):
                        block[draw, lane] = draws[member, draw, lane]
                    values = load(block, draw, 0)
                store(values, block, draw, 0)
                flags = where(values == values, flags, 1.0)
            store(flags, missing, 0, 0)
            for row in range(n_draws, n_rows):
                store(fill(np.inf), block, row, 0)
            _run_network(block, steps)
            for k, row in enumerate(outputs):
                for lane in range(count):
                    value = np.nan if missing[0, lane] else block[row, lane]
                    ranked[k, member, first + lane] = value
    return _interpolate(ranked, fractions)


@kernel
def _run_network(block: Floats, steps: Ints) -> None:
    for step in range(len(steps)):
        i, j, k, m = steps[step, 0], steps[step, 1], steps[step, 2], steps[step, 3]
        a, c = _in_order(load(block, i, 0), load(block, k, 0))
        b, d = _in_order(load(block, j, 0), load(block, m, 0))
        a, b = _in_order(a, b)
        c, d = _in_order(c, d)
        store(a, block, i, 0)
        store(b, block, j, 0)
        store(c, block, k, 0)
        store(d, block, m, 0)


@kernel
def _in_order(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    return where(b < a, b, a), where(b > a, b, a)


@kernel
def _interpolate(ranked: Floats, fractions: Floats) -> Floats:
    found = np.empty((len(fractions), *ranked.shape[1:]))
    for k, member, age in np.ndindex(found.shape):
        low, high, t = ranked[2 * k, member, age], ranked[2 * k + 1, member, age], fractions[k]
        found[k, member, age] = low + (high - low) * t if t < 0.5 else high - (high - low) * (1 - t)
    return found
