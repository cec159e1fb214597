"""Principal components of one matrix of curves."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats
from xmort.models.functional.grid import FEWEST_POINTS, GRID_POINTS, grid_maps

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
