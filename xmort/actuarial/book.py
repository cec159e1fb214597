"""A portfolio reduced to weights on survival curves, so that a path costs the same for any size.

A pension has up to three legs. With S the member's survival, P the spouse's and s the start:

    guaranteed   the first instalments             paid with the chance S(s)
    for life     the instalments after those       paid with the chance S(t)
    spouse's     the spouse's part of the same     paid with the chance P(t) - S(t) * P(t)

Each chance is a weighted sum of statuses. A status is the product of two curves, of which either
may be the constant 1, and the first may be read at a fixed duration. Each life is a weighted
mean of curves at whole ages, so the paths are followed for a few hundred curves at most.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial import sums
from xmort.actuarial.interest import Instalments, Interest, check_finite
from xmort.actuarial.members import Lives, Members
from xmort.actuarial.sums import (
    N_MEASURES,
    PAID_LAST,
    PAID_NEXT,
    SQUARED,
    TIMED,
    VALUE,
    Mixture,
    Payments,
)
from xmort.core.arguments import DURATION, INSTALMENT
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Mortality

_DAYS = 366
_MOST_EXACT_MULTIPLIERS = 10
_MULTIPLIER_ERROR = 1e-4


@dataclass(frozen=True)
class Schedule:
    """Each member's instalments if nobody died. Payments start on the nearest day to ``start``.

    ``lags`` has, for each phase, the part of a period that passes before its instalment.
    """

    instalments: Instalments
    payments: Payments
    n_guaranteed: Ints
    lags: Floats

    @classmethod
    def of(cls, members: Members, instalments: Instalments, longest: int) -> "Schedule":
        """A pension for life is cut off after ``longest`` years of payment."""
        frequency, arrears = instalments.frequency, int(instalments.timing == "arrears")
        days = math.ceil(_DAYS / frequency)
        start = np.rint(members.start * frequency * days).astype(np.int64)
        # An instalment in arrears belongs to the period, and to the year, that it closes.
        first, day = np.divmod(start + arrears * (days - 1), days)
        used, phase = np.unique(day, return_inverse=True)
        count = np.minimum(members.term, longest).astype(np.int64) * frequency
        certain = np.round(members.guarantee * frequency, 6)
        n_guaranteed = np.minimum(np.floor(certain) if arrears else np.ceil(certain), count)
        payments = Payments(
            first=first,
            stop=first + count,
            phase=phase,
            n_revalued=start // (frequency * days),
            amount=members.amount,
            growth=members.growth,
            revaluation=members.revaluation,
        )
        return cls(instalments, payments, n_guaranteed.astype(np.int64), (used + arrears) / days)

    @property
    def spans(self) -> Floats:
        """The whole years that pass until each member's last instalment."""
        last = self.payments.stop - 1 + self.lags[self.payments.phase]
        return np.ceil(last / self.instalments.frequency)

    def running_sums(self, count: int, interest: Interest) -> Floats:
        """The measures of the first 0, 1, ... instalments of 1 a year, in each of ``count`` years.

        The axes are phase, year, number of instalments, end of the year (start, end) and measure.
        """
        frequency = self.instalments.frequency
        periods = self.lags[:, None] + np.arange(frequency)
        elapsed = xr.DataArray(periods / frequency, dims=("phase", INSTALMENT))
        sums = np.zeros((len(self.lags), count, frequency + 1, 2, N_MEASURES))
        for end, (share, times) in enumerate(self.instalments.parts(count, elapsed)):
            value = share * interest.discount(times)
            measures = {VALUE: value, TIMED: value * times, SQUARED: value * times**2}
            measures[PAID_LAST if end else PAID_NEXT] = share.broadcast_like(value)
            for measure, figures in measures.items():
                sums[:, :, 1:, end, measure] = figures.transpose("phase", DURATION, INSTALMENT)
        return sums.cumsum(axis=2)


@dataclass(frozen=True)
class SurvivalCurves:
    """Each curve's place in the table, age on 1 January and multiplier (NaN for the call's)."""

    places: dict[Hashable, Ints]
    age: Ints
    multiplier: Floats

    def __len__(self) -> int:
        return len(self.age)


class Legs(NamedTuple):
    """Legs of one kind: the position of each one's member, its instalments and its statuses."""

    member: Ints
    payments: Payments
    statuses: Mixture

    def by_status(self) -> "Legs":
        """In an order that keeps a status's weights in the processor's cache."""
        order = np.argsort(self.statuses.item[:, -1])
        return Legs(self.member[order], self.payments.take(order), self.statuses.take(order))


@dataclass(frozen=True)
class Book:
    """``weights`` is (status, duration, measure). Values are added up within each ``group``.

    ``lives`` and ``spouses`` are mixtures of ``curves``. ``spans`` has the years of mortality that
    each curve needs.
    """

    members: Members
    group: Ints
    n_groups: int
    curves: SurvivalCurves
    lives: Mixture
    spouses: Mixture
    spans: Floats
    guaranteed: Legs
    for_life: Legs
    for_spouse: Legs
    running_sums: Floats
    statuses: Ints
    weights: Floats

    @classmethod
    def of(
        cls,
        members: Members,
        mortality: Mortality,
        apart: list[Hashable],
        elapsed: float,
        instalments: Instalments,
        interest: Interest,
    ) -> "Book":
        """Members in different places along the dimensions ``apart`` form different groups."""
        table, places, married = mortality.table, members.lives.places, members.married
        sizes = {dim: table.sizes[dim] for dim in places}
        group = np.zeros(len(members.amount), dtype=np.int64)
        for dim in apart:
            group = group * sizes[dim] + places[dim]
        curves, (lives, spouses) = _as_curves(
            [members.lives, members.spouses], sizes, table.ages, elapsed
        )
        schedule = Schedule.of(members, instalments, mortality.ultimate_age)
        spans = np.zeros(len(curves))
        for mixture, years in ((lives, schedule.spans), (spouses, schedule.spans[married])):
            np.maximum.at(spans, mixture.item.ravel(), years.repeat(mixture.item.shape[1]))

        # The instalment at which nobody on each curve is left.
        ends = (mortality.ultimate_age - curves.age) * instalments.frequency
        runs = _runs(schedule, members, ends[lives.item[:, 0]], ends[spouses.item[:, 0]])
        paying = [np.flatnonzero(run.stop > run.first) for run in runs]
        runs = [run.take(rows) for run, rows in zip(runs, paying, strict=True)]
        count = max((run.stop.max(initial=1) - 1) // instalments.frequency for run in runs) + 2
        owners = [paying[0], paying[1], married[paying[2]]]

        n_groups = int(np.prod([sizes[dim] for dim in apart]))
        statuses = _Statuses(len(curves), count, n_groups)
        chances = [
            statuses.alive_at(lives.take(owners[0]), members.start[owners[0]]),
            statuses.alive(lives.take(owners[1])),
            statuses.widowed(lives.take(owners[2]), spouses.take(paying[2])),
        ]
        keys, chances = _renumbered(
            [statuses.in_group(c, group[rows]) for c, rows in zip(chances, owners, strict=True)]
        )
        legs = [Legs(*parts).by_status() for parts in zip(owners, runs, chances, strict=True)]

        running_sums = schedule.running_sums(count - 1, interest)
        weights = np.zeros((len(keys), count * N_MEASURES))
        for leg in legs:
            sums.add_weights(leg.payments, leg.statuses, running_sums, weights)
        check_finite(xr.DataArray(weights))
        return cls(
            members=members,
            group=group,
            n_groups=n_groups,
            curves=curves,
            lives=lives,
            spouses=spouses,
            spans=spans,
            guaranteed=legs[0],
            for_life=legs[1],
            for_spouse=legs[2],
            running_sums=running_sums,
            statuses=statuses.table(keys),
            weights=weights.reshape(len(keys), count, N_MEASURES),
        )

    @property
    def count(self) -> int:
        """The number of whole durations, from 0, at which survival is needed."""
        return self.weights.shape[1]

    def totals(self, chances: Floats) -> Floats:
        """Each group's measures, (group, duration, measure), given the statuses' ``chances``."""
        bounds = np.searchsorted(self.statuses[:, sums.GROUP], np.arange(1, self.n_groups))
        groups = zip(np.split(chances, bounds), np.split(self.weights, bounds), strict=True)
        return np.stack([np.einsum("sd,sdm->dm", chance, weights) for chance, weights in groups])

    def member_values(self, chances: Floats) -> Floats:
        """The present value of each member's pension, the spouse's included."""
        values = np.zeros(len(self.group))
        for legs in (self.guaranteed, self.for_life, self.for_spouse):
            leg_values = sums.leg_values(legs.payments, legs.statuses, self.running_sums, chances)
            values[legs.member] += leg_values
        return values


def _runs(schedule: Schedule, members: Members, ends: Ints, spouse_ends: Ints) -> list[Payments]:
    """The instalments of the guaranteed, life and spouse's legs. Some runs are empty."""
    whole = schedule.payments
    after_guarantee = whole._replace(first=whole.first + schedule.n_guaranteed)
    widowed = after_guarantee.take(members.married)
    return [
        whole._replace(stop=after_guarantee.first),
        after_guarantee._replace(stop=np.minimum(whole.stop, ends)),
        widowed._replace(
            stop=np.minimum(widowed.stop, spouse_ends), amount=widowed.amount * members.spouse_part
        ),
    ]


@dataclass(frozen=True)
class _Statuses:
    """Encodes a status's group, curves and fixed duration as one integer.

    The curve after the last real one is the constant 1.
    """

    n_curves: int
    count: int
    n_groups: int

    def alive(self, lives: Mixture) -> Mixture:
        return self._both(lives, self._one(lives))

    def alive_at(self, lives: Mixture, times: Floats) -> Mixture:
        fixed = Mixture.between(np.floor(times).astype(np.int64) + 1, times % 1)
        return lives.times(self._one(lives), self.n_curves + 1).times(fixed, self.count + 1)

    def widowed(self, members: Mixture, spouses: Mixture) -> Mixture:
        one = self._one(members)
        dead = Mixture(
            np.hstack([one.item, members.item]), np.hstack([one.weight, -members.weight])
        )
        return self._both(dead, spouses)

    def in_group(self, statuses: Mixture, group: Ints) -> Mixture:
        size = (self.n_curves + 1) ** 2 * (self.count + 1)
        return Mixture(group[:, None] * size + statuses.item, statuses.weight)

    def table(self, keys: Ints) -> Ints:
        """The columns that `sums` reads."""
        shape = (self.n_groups, self.n_curves + 1, self.n_curves + 1, self.count + 1)
        return np.column_stack(np.unravel_index(keys, shape)) - np.array([0, 0, 0, 1])

    def _one(self, like: Mixture) -> Mixture:
        shape = (len(like.item), 1)
        return Mixture(np.full(shape, self.n_curves), np.ones(shape))

    def _both(self, first: Mixture, second: Mixture) -> Mixture:
        pairs = first.times(second, self.n_curves + 1)
        return Mixture(pairs.item * (self.count + 1), pairs.weight)


def _as_curves(
    groups: Sequence[Lives], sizes: dict[Hashable, int], ages: Ints, elapsed: float
) -> tuple[SurvivalCurves, list[Mixture]]:
    """The curves that some life needs, and each group of lives as a mixture of them.

    A life lies between the two cohorts whose ages were whole on 1 January, ``elapsed`` years ago.
    """
    multipliers = _multiplier_nodes(np.concatenate([lives.multiplier for lives in groups]))
    shape = (*sizes.values(), int(ages[-1]) + 1, len(multipliers))
    mixtures = []
    for lives in groups:
        position = np.minimum(np.round(lives.age - elapsed, 9), ages[-1])
        # Those who were too young for the table on 1 January extrapolate from its first two ages.
        low = np.maximum(np.floor(position), ages[0]).astype(np.int64)
        cell = np.ravel_multi_index([*(lives.places[dim] for dim in sizes), low], shape[:-1])
        by_multiplier = _by_multiplier(lives.multiplier, multipliers)
        mixtures.append(Mixture.between(cell, position - low).times(by_multiplier, shape[-1]))
    keys, mixtures = _renumbered(mixtures)
    *places, age, multiplier = np.unravel_index(keys, shape)
    return SurvivalCurves(
        dict(zip(sizes, places, strict=True)), age, multipliers[multiplier]
    ), mixtures


def _renumbered(mixtures: Sequence[Mixture]) -> tuple[Ints, list[Mixture]]:
    """The distinct items, in order, and the mixtures with positions among them as their items."""
    codes, items = pd.factorize(np.concatenate([m.item.ravel() for m in mixtures]), sort=True)
    parts = np.split(codes, np.cumsum([mixture.item.size for mixture in mixtures])[:-1])
    return items, [
        Mixture(part.reshape(mixture.item.shape), np.ascontiguousarray(mixture.weight))
        for part, mixture in zip(parts, mixtures, strict=True)
    ]


def _multiplier_nodes(multipliers: Floats) -> Floats:
    """The distinct multipliers or, if they are many, Chebyshev points in their logarithm; then NaN.

    Survival, exp(-H * exp(u)), is bounded for |Im u| < pi / 2. Interpolating it over a range of
    width w therefore gains a factor of exp(asinh(pi / w)) with each point.
    """
    nodes = np.unique(multipliers[~np.isnan(multipliers)])
    if len(nodes) > _MOST_EXACT_MULTIPLIERS:
        low, high = np.log(nodes[[0, -1]])
        count = math.ceil(-math.log(_MULTIPLIER_ERROR) / math.asinh(math.pi / (high - low)))
        if count < len(nodes):
            points = np.polynomial.chebyshev.chebpts1(count)
            nodes = np.exp(low + (high - low) * (points + 1) / 2)
    return np.append(nodes, np.nan)


def _by_multiplier(multipliers: Floats, nodes: Floats) -> Mixture:
    blank = np.isnan(multipliers)
    if np.isin(multipliers[~blank], nodes).all():
        return Mixture(np.searchsorted(nodes, multipliers)[:, None], np.ones((len(blank), 1)))
    # Lagrange's weights, in the barycentric form. A blank puts all of its weight on the last node.
    count, logs = len(nodes) - 1, np.log(nodes[:-1])
    scale = 1 / (logs[:, None] - logs + np.eye(count)).prod(axis=1)
    gaps = np.log(multipliers)[:, None] - logs
    terms = np.where(blank[:, None], 1, scale / np.where(gaps == 0, 1e-100, gaps))
    item = np.where(blank[:, None], count, np.arange(count))
    return Mixture(item, terms / terms.sum(axis=1, keepdims=True))
