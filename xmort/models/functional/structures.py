"""How the members of a group share principal components."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.functional.pca import Components, Pca

_NO_SPREAD = 1e-12


class Term(NamedTuple):
    """Some score series, and the curves that they move in some of the members."""

    members: slice
    shapes: Floats
    """(member, component, point)"""
    scores: Floats
    """(component, year)"""
    variance_explained: Floats


class Decomposition(NamedTuple):
    """Curves as a mean (member, point) plus terms."""

    mean: Floats
    terms: Sequence[Term]

    @property
    def scores(self) -> Floats:
        """Every term's series, one under another."""
        return np.concatenate([term.scores for term in self.terms])

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Each term's part of an array laid out like :attr:`scores`."""
        ends = accumulate((len(term.scores) for term in self.terms), initial=0)
        return [rows[start:stop] for start, stop in pairwise(ends)]

    def curves(self, scores: Floats) -> Floats:
        """(member, column, point) from scores (series, column)."""
        curves = np.repeat(self.mean[:, None], scores.shape[1], axis=1)
        for term, rows in zip(self.terms, self.split(scores), strict=True):
            curves[term.members] += rows.T @ term.shapes
        return curves

    def by_member(self) -> tuple[Floats, Ints]:
        """Each member's shapes (member, shape, point), padded with zeros, and their score rows."""
        n_members, n_points = self.mean.shape
        counts = np.zeros(n_members, dtype=int)
        for term in self.terms:
            counts[term.members] += len(term.scores)
        shapes = np.zeros((n_members, counts.max(), n_points))
        series = np.zeros(shapes.shape[:2], dtype=np.int64)
        for term, rows in zip(self.terms, self.split(np.arange(len(self.scores))), strict=True):
            for member, own in zip(range(n_members)[term.members], term.shapes, strict=True):
                slots = slice(counts[member] - len(rows), counts[member])
                shapes[member, slots], series[member, slots] = own, rows
                counts[member] = slots.start
        return shapes, series


def univariate(curves: Floats, pca: Pca) -> Decomposition:
    """Each member has its own components."""
    parts = [pca(member) for member in curves]
    terms = [
        Term(slice(i, i + 1), part.shapes[None], part.scores, part.variance_explained)
        for i, part in enumerate(parts)
    ]
    return Decomposition(np.stack([part.mean for part in parts]), terms)


def multivariate(curves: Floats, pca: Pca) -> Decomposition:
    """The standardised members are joined end to end, so that they share all their scores."""
    n_members, _, n_points = curves.shape
    mean, spread = pca.mean(curves), curves.std(axis=1, ddof=1)
    spread[spread < _NO_SPREAD] = 1
    part = pca(np.hstack(list((curves - mean[:, None]) / spread[:, None])))
    shapes = part.shapes.reshape(-1, n_members, n_points).swapaxes(0, 1) * spread[:, None]
    return Decomposition(mean, [Term(slice(None), shapes, part.scores, part.variance_explained)])


def multilevel(curves: Floats, pca: Pca) -> Decomposition:
    """A trend common to all members, then each member's own trend in what remains."""
    mean = pca.mean(curves)
    centred = curves - mean[:, None]
    common = pca(centred.mean(axis=0))
    own = univariate(centred - common.scores.T @ common.shapes, pca)
    return Decomposition(mean, [_shared(common, len(curves)), *own.terms])


def product_ratio(curves: Floats, pca: Pca) -> Decomposition:
    """The members' mean curve, then each one's gap to it. In log rates: product and ratios."""
    product = curves.mean(axis=0)
    ratios = univariate(curves - product, pca)
    return Decomposition(pca.mean(curves), [_shared(pca(product), len(curves)), *ratios.terms])


def _shared(common: Components, n_members: int) -> Term:
    shapes = np.broadcast_to(common.shapes, (n_members, *common.shapes.shape))
    return Term(slice(None), shapes, common.scores, common.variance_explained)


STRUCTURES: dict[str, Callable[[Floats, Pca], Decomposition]] = {
    "univariate": univariate,
    "multivariate": multivariate,
    "multilevel": multilevel,
    "product-ratio": product_ratio,
}
