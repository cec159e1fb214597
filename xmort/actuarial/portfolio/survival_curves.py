"""Survival curves at whole ages, of which every life is a weighted mean.

However many lives there are, the paths are then followed for a few hundred curves.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from xmort.actuarial.portfolio.members import Lives
from xmort.kernels.arrays import Floats, Ints

_MOST_EXACT_MULTIPLIERS = 10
_MULTIPLIER_ERROR = 1e-4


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
        """Every pair with one of the other's ``size`` items, numbered ``own * size + other``."""
        shape = (len(self.item), self.item.shape[1] * other.item.shape[1])
        item = self.item[:, :, None] * size + other.item[:, None]
        weight = self.weight[:, :, None] * other.weight[:, None]
        return Mixture(item.reshape(shape), weight.reshape(shape))


@dataclass(frozen=True)
class SurvivalCurves:
    """Each curve's place in the table, age on 1 January and multiplier (NaN for the call's)."""

    places: dict[Hashable, Ints]
    age: Ints
    multiplier: Floats

    def __len__(self) -> int:
        return len(self.age)


def as_curves(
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
    keys, mixtures = renumbered(mixtures)
    *places, age, multiplier = np.unravel_index(keys, shape)
    return SurvivalCurves(
        dict(zip(sizes, places, strict=True)), age, multipliers[multiplier]
    ), mixtures


def renumbered(mixtures: Sequence[Mixture]) -> tuple[Ints, list[Mixture]]:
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
