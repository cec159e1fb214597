"""A portfolio reduced to weights on survival curves, so that a path costs the same for any size.

A pension has up to three legs. With S the member's survival, P the spouse's and s the start:

    guaranteed   the first instalments             paid with the chance S(s)
    for life     the instalments after those       paid with the chance S(t)
    spouse's     the spouse's part of the same     paid with the chance P(t) - S(t) * P(t)

If the spouse is paid at once on a death in deferment, it has two more:

    early        the spouse's part before s        paid with the chance P(t) - S(t) * P(t)
    forfeited    that part during the guarantee    paid with the chance P(t) - S(s) * P(t)

Each chance is a weighted sum of statuses, in the sense of a joint-life status. That is
the product of two curves, of which either may be the constant 1, and the first may be read at a
fixed duration. Each life is a weighted mean of curves at whole ages, so the paths are followed
for a few hundred curves at most.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial import sums
from xmort.actuarial.interest import Interest, check_finite
from xmort.actuarial.members import Lives, Members
from xmort.actuarial.schedule import Schedule
from xmort.actuarial.sums import (
    N_MEASURES,
    Factors,
    Mixture,
    Payments,
)
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Mortality
from xmort.memory import require_memory

_OF_MEMBER = ("guaranteed", "for life")
_FROM_START = ("guaranteed", "forfeited")
_MOST_EXACT_MULTIPLIERS = 10
_MULTIPLIER_ERROR = 1e-4


@dataclass(frozen=True)
class SurvivalCurves:
    """Each curve's place in the table, age on 1 January and multiplier (NaN for the call's)."""

    places: dict[Hashable, Ints]
    age: Ints
    multiplier: Floats

    def __len__(self) -> int:
        return len(self.age)


class Groups(NamedTuple):
    """The ``number`` of each pension's group among ``size`` groups."""

    number: Ints
    size: int


class Legs(NamedTuple):
    """Legs of one kind: the position of each one's member, its instalments and its statuses."""

    member: Ints
    payments: Payments
    statuses: Mixture

    def by_status(self) -> "Legs":
        """In an order that keeps a status's weights in the cache, and like payments together."""
        key, payments = self.statuses.item[:, -1], self.payments
        for column in (pd.factorize(payments.rate)[0], payments.curve, payments.first):
            key = key * (column.max(initial=0) + 1) + column
        order = np.argsort(key)
        return Legs(self.member[order], self.payments.take(order), self.statuses.take(order))


@dataclass(frozen=True)
class Book:
    """``weights`` is (status, duration, measure). Values are added up within each ``group``.

    ``lives``, and the ``spouses`` of the married, are mixtures of ``curves``. ``spans`` has the
    years of mortality that each curve needs.
    """

    members: Members
    group: Ints
    n_groups: int
    curves: SurvivalCurves
    lives: Mixture
    spouses: Mixture
    spans: Floats
    legs: dict[str, Legs]
    factors: Factors
    statuses: Ints
    weights: Floats

    @classmethod
    def of(
        cls,
        schedule: Schedule,
        mortality: Mortality,
        groups: Groups,
        elapsed: float,
        interest: Interest,
        *,
        spouse_in_deferment: bool,
    ) -> "Book":
        members, frequency = schedule.members, schedule.instalments.frequency
        table, married = mortality.table, members.married
        sizes = {dim: table.sizes[dim] for dim in members.lives.places}
        both = [members.lives, members.spouses.take(married)]
        curves, (lives, spouses) = _as_curves(both, sizes, table.ages, elapsed)
        runs = schedule.legs(mortality.ultimate_age, spouse_in_deferment=spouse_in_deferment)
        spans, needed = np.zeros(len(curves)), schedule.spans(runs["for life"])
        for mixture, years in ((lives, needed), (spouses, needed[married])):
            np.maximum.at(spans, mixture.item.ravel(), years.repeat(mixture.item.shape[1]))

        # The instalment at which nobody on each curve is left.
        ends = (mortality.ultimate_age - curves.age) * frequency
        paying = {}
        for name, run in runs.items():
            owners = np.arange(len(run.first)) if name in _OF_MEMBER else married
            stop = run.stop[owners]
            if name != "guaranteed":
                stop = np.minimum(stop, ends[(lives if name in _OF_MEMBER else spouses).item[:, 0]])
            at = np.flatnonzero(stop > run.first[owners])
            paying[name] = at, owners[at], run.take(owners[at])._replace(stop=stop[at])
        count = max((run.stop.max(initial=1) - 1) // frequency for *_, run in paying.values()) + 2

        statuses, chances = _Statuses(len(curves), count, groups.size), []
        for name, (at, owners, _) in paying.items():
            times = schedule.waiting[owners] if name in _FROM_START else None
            spouse = None if name in _OF_MEMBER else spouses.take(at)
            chances.append(
                statuses.chance(lives.take(owners), spouse, times, groups.number[owners])
            )
        keys, chances = _renumbered(chances)
        legs = {
            name: Legs(owners, run, chance).by_status()
            for (name, (_, owners, run)), chance in zip(paying.items(), chances, strict=True)
        }

        shape = (len(keys), count * N_MEASURES)
        require_memory(16 * math.prod(shape), f"Valuing {groups.size:,} groups", "Split by fewer.")
        factors, weights = schedule.factors(count - 1, interest), np.zeros(shape)
        for leg in legs.values():
            sums.add_weights(leg.payments, leg.statuses, factors, weights)
        check_finite(xr.DataArray(weights))
        weights = weights.reshape(len(keys), count, N_MEASURES)
        return cls(
            members,
            groups.number,
            groups.size,
            curves,
            lives,
            spouses,
            spans,
            legs,
            factors,
            statuses.table(keys),
            weights,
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
        for legs in self.legs.values():
            leg_values = sums.leg_values(legs.payments, legs.statuses, self.factors, chances)
            values[legs.member] += leg_values
        return values


@dataclass(frozen=True)
class _Statuses:
    """Encodes a status's group, curves and fixed duration as one integer.

    The curve after the last real one is the constant 1.
    """

    n_curves: int
    count: int
    n_groups: int

    def chance(
        self, member: Mixture, spouse: Mixture | None, times: Floats | None, group: Ints
    ) -> Mixture:
        """That the member is alive or, given a ``spouse``, is dead while the spouse is alive.

        The member's survival is read at ``times``, or else at each payment.
        """
        one = self._one(member)
        if spouse is not None:
            member = Mixture(
                np.hstack([one.item, member.item]), np.hstack([one.weight, -member.weight])
            )
        pairs = member.times(one if spouse is None else spouse, self.n_curves + 1)
        fixed = Mixture(0 * one.item, one.weight)
        if times is not None:
            fixed = Mixture.between(np.floor(times).astype(np.int64) + 1, times % 1)
        statuses = pairs.times(fixed, self.count + 1)
        size = (self.n_curves + 1) ** 2 * (self.count + 1)
        return Mixture(group[:, None] * size + statuses.item, statuses.weight)

    def table(self, keys: Ints) -> Ints:
        """The columns that `sums` reads."""
        shape = (self.n_groups, self.n_curves + 1, self.n_curves + 1, self.count + 1)
        return np.column_stack(np.unravel_index(keys, shape)) - np.array([0, 0, 0, 1])

    def _one(self, like: Mixture) -> Mixture:
        shape = (len(like.item), 1)
        return Mixture(np.full(shape, self.n_curves), np.ones(shape))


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
