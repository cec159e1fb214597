"""The loops over members and over paths, compiled. `book.py` explains legs and statuses."""

from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel

GROUP, FIRST, SECOND, FIXED = range(4)
"""The columns of a table of statuses."""
VALUE, TIMED, SQUARED, PAID_NEXT, PAID_LAST = range(5)
"""What is kept per survivor at each whole duration: the present value of payments, that value
times their time, and times its square; and the payments of the year that starts and that ends."""
N_MEASURES = 5


class Mixture(NamedTuple):
    """Row i is the sum over j of ``weight[i, j]`` times item number ``item[i, j]``."""

    item: Ints
    weight: Floats

    @classmethod
    def between(cls, low: Ints, part: Floats) -> "Mixture":
        """Linear interpolation, ``part`` of the way from ``low`` to the next whole number."""
        return cls(np.column_stack([low, low + (part != 0)]), np.column_stack([1 - part, part]))

    def take(self, rows: Ints | slice) -> "Mixture":
        return Mixture(self.item[rows], self.weight[rows])

    def times(self, other: "Mixture", size: int) -> "Mixture":
        """Every pair with one of the other's ``size`` items, numbered ``item * size + other``."""
        shape = (len(self.item), self.item.shape[1] * other.item.shape[1])
        item = self.item[:, :, None] * size + other.item[:, None]
        weight = self.weight[:, :, None] * other.weight[:, None]
        return Mixture(item.reshape(shape), weight.reshape(shape))


class Payments(NamedTuple):
    """Runs of instalments, numbered from the valuation date: ``first`` up to, not with, ``stop``.

    ``phase`` says where in its period an instalment falls. The yearly ``amount`` rises by
    ``revaluation`` on the first ``n_revalued`` anniversaries, and then by ``growth``.
    """

    first: Ints
    stop: Ints
    phase: Ints
    n_revalued: Ints
    amount: Floats
    growth: Floats
    revaluation: Floats

    def take(self, rows: Ints) -> "Payments":
        return Payments(*(column[rows] for column in self))  # type: ignore[arg-type]


@kernel
def add_weights(payments: Payments, statuses: Mixture, sums: Floats, weights: Floats) -> None:
    """Add each leg's measures to ``weights``: (status, duration and measure)."""
    buffer = np.empty(weights.shape[1])
    for leg in range(len(payments.first)):
        begin, end = _weigh(payments, leg, sums, buffer, N_MEASURES)
        measures = buffer[begin * N_MEASURES : end * N_MEASURES]
        for column in range(statuses.item.shape[1]):
            share = statuses.weight[leg, column]
            if share != 0:
                total = weights[statuses.item[leg, column], begin * N_MEASURES : end * N_MEASURES]
                for position in range(len(measures)):
                    total[position] += share * measures[position]


@kernel
def leg_values(payments: Payments, statuses: Mixture, sums: Floats, chances: Floats) -> Floats:
    """The present value of each leg, given ``chances``: (status, duration)."""
    values, weights = np.zeros(len(payments.first)), np.empty(chances.shape[1])
    for leg in range(len(values)):
        begin, end = _weigh(payments, leg, sums, weights, 1)
        for column in range(statuses.item.shape[1]):
            share = statuses.weight[leg, column]
            if share != 0:
                chance = chances[statuses.item[leg, column], begin:end]
                values[leg] += share * np.dot(weights[begin:end], chance)
    return values


@kernel
def leg_weights(payments: Payments, sums: Floats) -> Floats:
    """The present value of each leg per survivor at each duration."""
    weights = np.zeros((len(payments.first), sums.shape[1] + 1))
    for leg in range(len(weights)):
        _weigh(payments, leg, sums, weights[leg], 1)
    return weights


@kernel
def _weigh(
    payments: Payments, leg: int, sums: Floats, out: Floats, n_measures: int
) -> tuple[int, int]:
    """Write a leg's first ``n_measures`` for each duration; return the durations' range."""
    frequency = sums.shape[2] - 1
    first, stop, n_revalued = payments.first[leg], payments.stop[leg], payments.n_revalued[leg]
    growth, revaluation = 1 + payments.growth[leg], 1 + payments.revaluation[leg]
    begin, end = first // frequency, (stop - 1) // frequency + 1
    amount = payments.amount[leg] * revaluation**n_revalued * growth ** (begin - n_revalued)
    phase = payments.phase[leg]
    out[begin * n_measures : (begin + 1) * n_measures] = 0
    for year in range(begin, end):
        low, high = max(first - year * frequency, 0), min(stop - year * frequency, frequency)
        for measure in range(n_measures):
            at_start = sums[phase, year, high, 0, measure] - sums[phase, year, low, 0, measure]
            at_end = sums[phase, year, high, 1, measure] - sums[phase, year, low, 1, measure]
            out[year * n_measures + measure] += amount * at_start
            out[(year + 1) * n_measures + measure] = amount * at_end
        amount *= growth
    return begin, end + 1


@kernel
def add_chances(alive: Floats, statuses: Ints, weights: Floats, chances: Floats) -> None:
    """Add each status's chance on all paths to ``chances``, at the durations when it pays.

    ``alive`` is (curve, duration, path), and ``weights`` (status, duration, measure).
    """
    for duration in range(alive.shape[1]):
        for status in range(len(statuses)):
            if _pays(weights, status, duration):
                first, second = _lives(alive, statuses, status, duration)
                chances[status, duration] += np.dot(first, second)


@kernel
def on_each_path(
    alive: Floats, statuses: Ints, weights: Floats, n_groups: int
) -> tuple[Floats, Floats]:
    """The present values (group, path), and the payments (group, year, path)."""
    _, count, n_paths = alive.shape
    values, flows = np.zeros((n_groups, n_paths)), np.zeros((n_groups, count + 1, n_paths))
    for duration in range(count):
        for status in range(len(statuses)):
            if not _pays(weights, status, duration):
                continue
            first, second = _lives(alive, statuses, status, duration)
            group = statuses[status, GROUP]
            value, last, next_ = values[group], flows[group, duration], flows[group, duration + 1]
            worth = weights[status, duration, VALUE]
            paid_last = weights[status, duration, PAID_LAST]
            paid_next = weights[status, duration, PAID_NEXT]
            for path in range(n_paths):
                chance = first[path] * second[path]
                value[path] += worth * chance
                last[path] += paid_last * chance
                next_[path] += paid_next * chance
    return values, flows[:, 1:]


@kernel
def _pays(weights: Floats, status: int, duration: int) -> bool:
    return weights[status, duration, PAID_LAST] != 0 or weights[status, duration, PAID_NEXT] != 0


@kernel
def _lives(alive: Floats, statuses: Ints, status: int, duration: int) -> tuple[Floats, Floats]:
    fixed = statuses[status, FIXED]
    first = alive[statuses[status, FIRST], duration if fixed < 0 else fixed]
    return first, alive[statuses[status, SECOND], duration]


@kernel
def last_alive(alive: Floats, lives: Mixture, draws: Floats) -> Ints:
    """The last whole duration at which survival exceeds the uniform ``draws``: (life, path)."""
    last = np.empty(draws.shape, dtype=np.int64)
    for life in range(draws.shape[0]):
        for path in range(draws.shape[1]):
            low, high = 0, alive.shape[1]
            while high - low > 1:
                middle, chance = (low + high) // 2, 0.0
                for column in range(lives.item.shape[1]):
                    chance += (
                        lives.weight[life, column] * alive[lives.item[life, column], middle, path]
                    )
                low, high = (middle, high) if chance > draws[life, path] else (low, middle)
            last[life, path] = low
    return last
