"""The loops over members and over paths, compiled. `book.py` explains legs and chances."""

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

    ``phase`` says where in its period an instalment falls. The yearly ``amount`` has had
    ``n_risen`` rises by the valuation date, and has another after the first ``n_before_rise``
    instalments of each year. Rises are at ``rate``, and along the row ``curve`` of the indexes.
    """

    first: Ints
    stop: Ints
    phase: Ints
    amount: Floats
    rate: Floats
    curve: Ints
    n_risen: Ints
    n_before_rise: Ints

    def take(self, rows: Ints) -> "Payments":
        return Payments(*(column[rows] for column in self))  # type: ignore[arg-type]


class Factors(NamedTuple):
    """What all legs share: `Schedule.factors` has their axes."""

    running_sums: Floats
    indexes: Floats


@kernel
def add_weights(payments: Payments, statuses: Mixture, factors: Factors, weights: Floats) -> None:
    """Add each leg's measures to ``weights``: (status, duration and measure)."""
    buffer, begin, end = np.empty(weights.shape[1]), 0, 0
    for leg in range(len(payments.first)):
        if not _repeats(payments, leg):
            begin, end = _weigh(payments, leg, factors, buffer, N_MEASURES)
        measures = buffer[begin * N_MEASURES : end * N_MEASURES]
        for column in range(statuses.item.shape[1]):
            share = payments.amount[leg] * statuses.weight[leg, column]
            if share != 0:
                total = weights[statuses.item[leg, column], begin * N_MEASURES : end * N_MEASURES]
                for position in range(len(measures)):
                    total[position] += share * measures[position]


@kernel
def leg_values(payments: Payments, statuses: Mixture, factors: Factors, chances: Floats) -> Floats:
    """The present value of each leg, given ``chances``: (status, duration)."""
    values, weights = np.zeros(len(payments.first)), np.empty(chances.shape[1])
    begin = end = 0
    for leg in range(len(values)):
        if not _repeats(payments, leg):
            begin, end = _weigh(payments, leg, factors, weights, 1)
        for column in range(statuses.item.shape[1]):
            share = payments.amount[leg] * statuses.weight[leg, column]
            if share != 0:
                chance = chances[statuses.item[leg, column], begin:end]
                values[leg] += share * np.dot(weights[begin:end], chance)
    return values


@kernel
def leg_weights(payments: Payments, factors: Factors) -> Floats:
    """The present value of each leg per survivor at each duration."""
    weights = np.zeros((len(payments.first), factors.running_sums.shape[1] + 1))
    for leg in range(len(weights)):
        _weigh(payments, leg, factors, weights[leg], 1)
        weights[leg] *= payments.amount[leg]
    return weights


@kernel
def _repeats(payments: Payments, leg: int) -> bool:
    """Whether a leg differs from the one before it only in its amount, as many pensioners' do."""
    last = leg - 1
    return (
        leg > 0
        and payments.rate[leg] == payments.rate[last]
        and payments.curve[leg] == payments.curve[last]
        and payments.first[leg] == payments.first[last]
        and payments.stop[leg] == payments.stop[last]
        and payments.phase[leg] == payments.phase[last]
        and payments.n_risen[leg] == payments.n_risen[last]
        and payments.n_before_rise[leg] == payments.n_before_rise[last]
    )


@kernel
def _weigh(
    payments: Payments, leg: int, factors: Factors, out: Floats, n_measures: int
) -> tuple[int, int]:
    """Write the first ``n_measures`` of 1 a year for each duration; return the durations' range."""
    sums, index = factors.running_sums[payments.phase[leg]], factors.indexes[payments.curve[leg]]
    frequency = sums.shape[1] - 1
    first, stop, growth = payments.first[leg], payments.stop[leg], 1 + payments.rate[leg]
    begin, end = first // frequency, (stop - 1) // frequency + 1
    n_risen = payments.n_risen[leg]
    amount = growth ** (n_risen + begin)
    out[begin * n_measures : (begin + 1) * n_measures] = 0
    for year in range(begin, end):
        low, high = max(first - year * frequency, 0), min(stop - year * frequency, frequency)
        rise = min(max(payments.n_before_rise[leg], low), high)
        before = amount * index[n_risen + year]
        amount *= growth
        after = amount * index[n_risen + year + 1]
        for measure in range(n_measures):
            at_start = before * (sums[year, rise, 0, measure] - sums[year, low, 0, measure])
            at_end = before * (sums[year, rise, 1, measure] - sums[year, low, 1, measure])
            if rise < high:
                at_start += after * (sums[year, high, 0, measure] - sums[year, rise, 0, measure])
                at_end += after * (sums[year, high, 1, measure] - sums[year, rise, 1, measure])
            out[year * n_measures + measure] += at_start
            out[(year + 1) * n_measures + measure] = at_end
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
