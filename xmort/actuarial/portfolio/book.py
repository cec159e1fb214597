"""A portfolio reduced to weights on survival curves, so that a path costs the same for any size.

A pension has up to three legs. With S the member's survival, P the spouse's and s the start:

    guaranteed   the first instalments             paid with the chance S(s)
    for life     the instalments after those       paid with the chance S(t)
    spouse's     the spouse's part of the same     paid with the chance P(t) - S(t) * P(t)

Each chance is a weighted sum of statuses. A status is the product of two curves, of which either
may be the constant 1, and the first may be read at a fixed duration.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest, check_finite
from xmort.actuarial.payments import Instalments
from xmort.actuarial.portfolio import sums
from xmort.actuarial.portfolio.members import Members
from xmort.actuarial.portfolio.schedule import N_MEASURES, Payments, Schedule
from xmort.actuarial.portfolio.survival_curves import Mixture, SurvivalCurves, as_curves, renumbered
from xmort.kernels.arrays import Floats, Ints
from xmort.untyped.survival import Mortality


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
        curves, (lives, spouses) = as_curves(
            [members.lives, members.spouses], sizes, table["age"].values, elapsed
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
        keys, chances = renumbered(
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
            own = sums.leg_values(legs.payments, legs.statuses, self.running_sums, chances)
            values[legs.member] += own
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
    """Numbers each status by its group, its two curves and its fixed duration plus 1, or 0.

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
