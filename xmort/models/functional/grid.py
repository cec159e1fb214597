"""The fine grid on which curves are decomposed, folded into maps between ages."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats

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
