"""A sorting network in plain numba, which ranks the draws of all ages at once.

A network makes the same comparisons whatever the values, so its loop over ages is vectorised.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.simd.lanes import scratch

# A thousand draws of this many columns stay in the cache.
_COLUMNS_AT_ONCE = 112


@lru_cache(maxsize=16)
def network(n_draws: int, ranks: tuple[int, ...]) -> tuple[Ints, Ints, int]:
    """The steps of a bitonic sort that bear on ``ranks``, the rows they end in, and how many rows.

    A step takes four rows through two stages of comparisons, which halves the trips to memory.
    """
    steps: list[Sequence[int]] = []
    n_rows = _power_of_two(max(n_draws, 4))
    tail = _power_of_two(max(2, *(min(rank + 1, n_rows - rank) for rank in ranks)))

    def merge(first: list[int], second: list[int]) -> list[int]:
        split(first + second[::-1])
        return first + second[::-1]

    def split(rows: list[int]) -> None:
        quarter = len(rows) // 4
        steps.extend(rows[i::quarter] for i in range(quarter))
        if len(rows) > 4:
            part = max(quarter, 4)
            for start in range(0, len(rows), part):
                split(rows[start : start + part])

    def sort(rows: list[int]) -> list[int]:
        """Return the rows in the order of the values that they will hold, or only the tails."""
        half = len(rows) // 2
        if len(rows) == 4:
            steps.append(rows)
            return merge(rows[:half], rows[half:])
        if rows[half] >= n_draws:  # the second half is padding
            return sort(rows[:half]) + rows[half:]
        first, second = sort(rows[:half]), sort(rows[half:])
        if half < 2 * tail:
            return merge(first, second)
        lowest, highest = merge(first[:tail], second[:tail]), merge(first[-tail:], second[-tail:])
        return lowest[:tail] + highest[-tail:]

    order = sort(list(range(n_rows)))
    outputs = [order[rank if rank < tail else rank - n_rows] for rank in ranks]
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if not needed.isdisjoint(step):
            needed.update(step)
            kept.append(step)
    table = np.array(kept[::-1], dtype=np.int64).reshape(-1, 4)
    return table, np.array(outputs, dtype=np.int64), n_rows


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


@kernel
def rank_draws(draws: Floats, network: tuple[Ints, Ints, int]) -> Floats:
    """(rank, member, column) from (member, draw, column). One missing draw gives NaN."""
    steps, outputs, n_rows = network
    n_members, n_draws, n_columns = draws.shape
    ranked = np.empty((len(outputs), n_members, n_columns))
    block = scratch(n_rows, min(whole_vectors(n_columns), _COLUMNS_AT_ONCE))
    for member in range(n_members):
        for first in range(0, n_columns, _COLUMNS_AT_ONCE):
            missing = np.zeros(min(_COLUMNS_AT_ONCE, n_columns - first))
            for draw in range(n_draws):
                values = draws[member, draw, first:]
                for column in range(len(missing)):
                    block[draw, column] = value = values[column]
                    missing[column] = value if np.isnan(value) else missing[column]
            of_block = rank_columns(block, n_draws, steps, outputs)
            for rank, column in np.ndindex(len(outputs), len(missing)):
                ranked[rank, member, first + column] = of_block[rank, column] + missing[column]
    return ranked


@kernel
def whole_vectors(n_columns: int) -> int:
    """``n_columns``, rounded up so that vectors fill a row."""
    return -(-n_columns // 16) * 16


@kernel
def rank_columns(block: Floats, n_draws: int, steps: Ints, outputs: Ints) -> Floats:
    """(rank, column) of the first ``n_draws`` rows, which are shuffled. None may be NaN."""
    block[n_draws:] = np.inf
    for step in range(len(steps)):
        # Unsigned rows spare numba's test for negative indices, which would stop vectorisation.
        i, j = np.uint64(steps[step, 0]), np.uint64(steps[step, 1])
        k, m = np.uint64(steps[step, 2]), np.uint64(steps[step, 3])
        for column in range(block.shape[1]):
            a, c = _in_order(block[i, column], block[k, column])
            b, d = _in_order(block[j, column], block[m, column])
            block[i, column], block[j, column] = _in_order(a, b)
            block[k, column], block[m, column] = _in_order(c, d)
    ranked = np.empty((len(outputs), block.shape[1]))
    for rank, column in np.ndindex(ranked.shape):
        ranked[rank, column] = block[outputs[rank], column]
    return ranked


@kernel
def _in_order(a: float, b: float) -> tuple[float, float]:
    return (b if b < a else a), (b if b > a else a)
