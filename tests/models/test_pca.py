import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from xmort.models.pca import Pca, eigenvalue_ratio, spline_matrix

CURVES = np.random.default_rng(1).normal(size=(15, 30)).cumsum(axis=0).cumsum(axis=1)


def test_the_spline_is_scipys_with_the_third_derivative_of_the_end_cubics():
    knots, grid, values = np.arange(30.0), np.linspace(0, 29, 500), CURVES[0]
    fine = spline_matrix(30, grid) @ values
    ends = [
        np.polyfit(grid[part] - grid[part][at], fine[part], 3)
        for part, at in ((slice(10), 0), (slice(-10, None), -1))
    ]
    np.testing.assert_allclose([6 * e[0] for e in ends], np.diff(values, 3)[[0, -1]], rtol=1e-6)
    peer = CubicSpline(knots, values, bc_type=[(2, 2 * end[1]) for end in ends])
    np.testing.assert_allclose(fine, peer(grid), atol=1e-8)


def test_the_folded_maps_equal_the_steps_on_the_grid():
    knots, grid = np.arange(30.0), np.linspace(0, 29, 500)
    fine = CURVES @ spline_matrix(30, grid).T
    centred = fine - fine.mean(axis=0)
    shapes = np.array([np.interp(knots, grid, v) for v in np.linalg.svd(centred)[2][:4]])
    shapes *= (np.sign(shapes.sum(axis=1)) / np.linalg.norm(shapes, axis=1))[:, None]
    scores = np.array([centred @ np.interp(grid, knots, s) * grid[1] for s in shapes])

    found = Pca("functional", 4, np.ones(15))(CURVES)
    np.testing.assert_allclose(found.mean, np.interp(knots, grid, fine.mean(axis=0)))
    np.testing.assert_allclose(found.shapes, shapes, atol=1e-9)
    np.testing.assert_allclose(found.scores, scores, atol=1e-8)


def test_a_weight_of_two_is_a_repeated_year():
    weighted = Pca("plain", 3, np.array([1.0] * 14 + [2.0]))(CURVES)
    repeated = Pca("plain", 3, np.ones(16))(np.vstack([CURVES, CURVES[-1]]))
    np.testing.assert_allclose(weighted.mean, repeated.mean)
    np.testing.assert_allclose(weighted.shapes, repeated.shapes, atol=1e-9)


@pytest.mark.parametrize(
    ("eigenvalues", "count"),
    [
        ([100, 90, 80, 1, 0.9, 0.8], 3),
        ([100, 1, 0.09, 1e-9, 1e-10, 1e-11], 1),  # the ratio after a negligible one is not used
        ([100, 50, 20, 15, 14, 0], 2),  # nor is the zero that centring leaves
    ],
)
def test_eigenvalue_ratio(eigenvalues, count):
    assert eigenvalue_ratio(np.diag(np.sqrt(eigenvalues))) == count


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_usual_six_components_are_capped_at_the_rank(rank):
    curves = CURVES[:, :rank] @ CURVES[:rank] + 3
    assert len(Pca("functional", 6, np.ones(15))(curves).shapes) == rank
