"""Principal components of curves, and how the members of a group share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints

# The fine grid on which curves are decomposed, folded into maps between ages.

GRID_POINTS = 500
FEWEST_POINTS = 4


class GridMaps(NamedTuple):
    """Square matrices that multiply rows of curve values from the right."""

    to_basis: Floats
    """Coordinates of a curve's spline in an orthonormal basis of the grid."""
    from_basis: Floats
    """Such coordinates, interpolated linearly back to the ages."""
    inner_product: Floats
    """``curve @ inner_product @ component`` integrates their product over the grid."""


@lru_cache(maxsize=16)
def grid_maps(n_points: int) -> GridMaps:
    """The maps for curves of ``n_points`` values."""
    knots = np.arange(n_points, dtype=float)
    grid = np.linspace(0, n_points - 1, GRID_POINTS)
    spline = spline_matrix(n_points, grid)
    basis, triangle = np.linalg.qr(spline)
    return GridMaps(
        to_basis=triangle.T,
        from_basis=(_linear_matrix(grid, knots) @ basis).T,
        inner_product=spline.T @ _linear_matrix(knots, grid) * (grid[1] - grid[0]),
    )


def spline_matrix(n_points: int, grid: Floats) -> Floats:
    """(grid, point): cubic interpolation with Forsythe, Malcolm and Moler's end condition.

    At each end, the third derivative is that of the cubic through the four nearest points.
    """
    values = np.eye(n_points)
    system = 4 * values + np.eye(n_points, k=1) + np.eye(n_points, k=-1)
    system[0], system[-1] = values[1] - values[0], values[-1] - values[-2]
    third = np.diff(values, 3, axis=0)
    right = np.vstack([third[0], 6 * np.diff(values, 2, axis=0), third[-1]])
    curvature = np.linalg.solve(system, right)
    left = np.minimum(grid.astype(int), n_points - 2)
    t = (grid - left)[:, None]
    bend = ((1 - t) ** 3 - (1 - t)) * curvature[left] + (t**3 - t) * curvature[left + 1]
    return (1 - t) * values[left] + t * values[left + 1] + bend / 6


def _linear_matrix(known: Floats, wanted: Floats) -> Floats:
    return np.column_stack([np.interp(wanted, known, unit) for unit in np.eye(len(known))])


# Principal components of one matrix of curves.

METHODS = ("functional", "plain", "uncentred")
USUAL_COMPONENTS = 6
_NEGLIGIBLE_EIGENVALUE = 1e-3
_RANK_TOLERANCE = 1e-10


class Components(NamedTuple):
    """Curves (year, point) are about ``mean + scores.T @ shapes``."""

    mean: Floats
    shapes: Floats
    scores: Floats
    variance_explained: Floats


@dataclass(frozen=True)
class Pca:
    """How to decompose: one of ``METHODS``, a count or ``"evr"``, and a weight for each year."""

    method: str
    n_components: int | str
    year_weights: Floats

    def mean(self, curves: Floats) -> Floats:
        """The weighted mean over years, the axis before last."""
        return np.average(curves, axis=-2, weights=self.year_weights)

    def __call__(self, curves: Floats) -> Components:
        n_points = curves.shape[1]
        mean = np.zeros(n_points) if self.method == "uncentred" else self.mean(curves)
        centred = curves - mean
        # Too few points have no spline, and too many would be coarsened by the grid.
        on_grid = self.method == "functional" and FEWEST_POINTS <= n_points <= GRID_POINTS
        maps = grid_maps(n_points) if on_grid else None
        matrix = centred @ maps.to_basis if maps else centred
        # The paper's clr keeps LAPACK's signs. NumPy 2.5's build flips a few, and SciPy's does not.
        svd = scipy.linalg.svd if self.method == "uncentred" else np.linalg.svd
        _, sizes, directions = svd(self._weighted(matrix), full_matrices=False)
        count = self._count(curves, rank=int((sizes > _RANK_TOLERANCE * max(sizes[0], 1)).sum()))
        shapes = directions[:count]
        if maps:
            mean = mean @ maps.to_basis @ maps.from_basis
            shapes = shapes @ maps.from_basis
            shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
            centred = centred @ maps.inner_product
        # Exponential smoothing is sensitive to the sign of a series.
        if self.method != "uncentred":
            shapes = np.where(shapes.sum(axis=1, keepdims=True) < 0, -shapes, shapes)
        return Components(mean, shapes, shapes @ centred.T, sizes[:count] ** 2 / (sizes**2).sum())

    def _weighted(self, matrix: Floats) -> Floats:
        return matrix * np.sqrt(self.year_weights)[:, None]

    def _count(self, curves: Floats, rank: int) -> int:
        if isinstance(self.n_components, str):
            return rank and min(rank, eigenvalue_ratio(self._weighted(curves)))
        if self.n_components > max(rank, USUAL_COMPONENTS):
            raise ModelError(
                f"n_components={self.n_components} is too large: these {len(curves)} training "
                f'years have only {rank} components. Ask for fewer, or use n_components="evr".'
            )
        return min(self.n_components, rank)


def eigenvalue_ratio(matrix: Floats) -> int:
    """The number of components after which the eigenvalues fall furthest."""
    # Centring makes the last eigenvalue zero, which would always win.
    values = np.linalg.svd(matrix, compute_uv=False)[: len(matrix) - 1] ** 2
    if len(values) < 2:
        return 1
    counts = values[:-1] > _NEGLIGIBLE_EIGENVALUE * values[0]
    ratios = np.divide(values[1:], values[:-1], out=np.ones(len(counts)), where=counts)
    return int(np.argmin(ratios)) + 1


# How the members of a group share principal components.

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
            for member, member_shapes in zip(
                range(n_members)[term.members], term.shapes, strict=True
            ):
                slots = slice(counts[member] - len(rows), counts[member])
                shapes[member, slots], series[member, slots] = member_shapes, rows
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
    specific = univariate(centred - common.scores.T @ common.shapes, pca)
    return Decomposition(mean, [_shared(common, len(curves)), *specific.terms])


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
