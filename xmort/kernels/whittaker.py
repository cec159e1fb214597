"""Whittaker-Henderson smoothing on a grid of one or two dimensions, by banded Cholesky factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from xmort.kernels.arrays import Floats, Ints

# The range of the chosen smoothing, over a cell's mean deaths. At the top the fit is a polynomial,
# and rounding would spoil the determinant beyond it.
_LOG_SMOOTHING = np.log(np.logspace(-6, 10, 9))
_MOST_NEWTON_STEPS = 100
_MOST_HALVINGS = 30
# Newton's method doubles the digits, so the step after one this small is below rounding.
_LAST_STEP = 1e-5
_SMALLEST_BLOCK = 64


@dataclass(frozen=True)
class Penalty:
    """The squared differences of order ``orders[i]`` along each axis of a grid.

    Weighted by a ``smoothing`` for each axis, they add up to the quadratic form ``h'Ph``.
    """

    shape: tuple[int, ...]
    orders: tuple[int, ...]

    def smooth(self, values: Floats, weights: Floats, smoothing: Sequence[float]) -> Floats:
        """The surface that minimises its weighted squared errors plus the penalty.

        ``weights`` has the grid's shape. ``values`` may have more axes in front.
        """
        factor = self.factor(weights, np.asarray(smoothing))
        return self.solve(factor, np.where(weights > 0, values, 0) * weights)

    def factor(self, weights: Floats, smoothing: Floats) -> Floats:
        """The lower Cholesky factor of ``diag(weights) + P``, in LAPACK's banded form."""
        bands = np.zeros((self._width + 1, weights.size), order="F")
        bands[0] = weights.ravel()[self._cells]
        for weight, square in zip(smoothing, self._squares, strict=True):
            bands[-square.offsets] += weight * square.data
        return linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)

    def solve(self, factor: Floats, right: Floats) -> Floats:
        """``(diag(weights) + P)^-1 right``."""
        columns = right.reshape(-1, len(self._cells))[:, self._cells].T
        solution = linalg.cho_solve_banded((factor, True), columns, check_finite=False)
        return solution[self._cells.argsort()].T.reshape(right.shape)

    def variances(self, factor: Floats) -> Floats:
        """The diagonal of ``(diag(weights) + P)^-1``, by Takahashi's recursion on blocks."""
        size, step = len(self._cells), max(self._width, _SMALLEST_BLOCK)
        lower = sparse.dia_array((factor, -np.arange(len(factor))), (size, size)).tocsr()
        variances, covariance = np.empty(size), np.zeros((0, 0))
        for first in reversed(range(0, size, step)):
            block, following = slice(first, first + step), slice(first + step, first + 2 * step)
            inverse = np.linalg.inv(lower[block, block].toarray())
            gain = lower[following, block] @ inverse
            covariance = inverse.T @ inverse + gain.T @ covariance @ gain
            variances[self._cells[block]] = np.diag(covariance)
        return variances.reshape(self.shape)

    def roughness(self, surface: Floats, smoothing: Floats) -> float:
        """``h'Ph``. Taking the differences first keeps it exact under heavy smoothing."""
        squares = [(np.diff(surface, k, axis) ** 2).sum() for axis, k in enumerate(self.orders)]
        return float(smoothing @ squares)

    def gradient(self, surface: Floats, smoothing: Floats) -> Floats:
        """``Ph``."""
        cells = surface.ravel()
        pulls = [each.T @ (each @ cells) for each in self._differences]
        return (smoothing @ pulls).reshape(self.shape)

    def log_determinant(self, smoothing: Floats) -> float:
        """The sum of the logarithms of the positive eigenvalues of ``P``."""
        by_axis = np.ix_(*self._eigenvalues)
        eigenvalues = np.sum(np.broadcast_arrays(*map(np.multiply, smoothing, by_axis)), axis=0)
        return float(np.log(eigenvalues[eigenvalues > 0]).sum())

    @cached_property
    def _cells(self) -> Ints:
        """The cells in the order that gives the narrowest band."""
        cells = np.arange(math.prod(self.shape)).reshape(self.shape)
        by_rows = self.orders[0] * self.shape[-1] <= self.orders[-1] * self.shape[0]
        return cells.ravel("C" if by_rows else "F")

    @cached_property
    def _differences(self) -> list[sparse.csr_array]:
        matrices = []
        for axis, order in enumerate(self.orders):
            parts = [np.eye(size) for size in self.shape]
            parts[axis] = np.diff(parts[axis], order, axis=0)
            inner = parts[1] if len(parts) > 1 else np.eye(1)
            matrices.append(sparse.csr_array(sparse.kron(parts[0], inner, format="csr")))
        return matrices

    @cached_property
    def _squares(self) -> list[sparse.dia_array]:
        """The lower diagonals of each axis's ``D'D``."""
        ordered = (each[:, self._cells] for each in self._differences)
        return [sparse.tril(each.T @ each).todia() for each in ordered]

    @cached_property
    def _width(self) -> int:
        return max(int(-square.offsets.min()) for square in self._squares)

    @cached_property
    def _eigenvalues(self) -> list[Floats]:
        return [
            np.append(linalg.svdvals(np.diff(np.eye(size), order)) ** 2, np.zeros(order))
            for size, order in zip(self.shape, self.orders, strict=True)
        ]


class Graduation(NamedTuple):
    log_rates: Floats
    errors: Floats
    smoothing: Floats
    degrees_of_freedom: float


def graduate_counts(
    deaths: Floats, exposure: Floats, penalty: Penalty, smoothing: Floats | None
) -> Graduation:
    """Maximise the penalised Poisson likelihood. Raises LinAlgError if it has no maximum."""
    log_rates = np.full(deaths.shape, np.log(deaths.sum() / exposure.sum()))
    if smoothing is None:
        smoothing, log_rates = _restricted_maximum(deaths, exposure, penalty, log_rates)
    log_rates, factor = _newton(deaths, exposure, penalty, smoothing, log_rates)
    variances = penalty.variances(factor)
    freedom = float((_fitted(exposure, log_rates) * variances).sum())
    return Graduation(log_rates, np.sqrt(variances), smoothing, freedom)


def _restricted_maximum(
    deaths: Floats, exposure: Floats, penalty: Penalty, log_rates: Floats
) -> tuple[Floats, Floats]:
    """The smoothing by restricted maximum likelihood, and log rates that are near its fit."""

    def criterion(log_smoothing: Floats) -> float:
        nonlocal log_rates
        smoothing = np.exp(log_smoothing)
        try:
            log_rates, factor = _newton(deaths, exposure, penalty, smoothing, log_rates)
        except np.linalg.LinAlgError:
            return np.inf
        misfit = _misfit(deaths, exposure, log_rates) + penalty.roughness(log_rates, smoothing)
        return misfit + 2 * np.log(factor[0]).sum() - penalty.log_determinant(smoothing)

    # The criterion is flat at the top and may have two dips, so a coarse scan finds the start.
    grid, n_axes = _LOG_SMOOTHING + np.log(deaths.mean()), deaths.ndim
    start = min((np.full(n_axes, value) for value in grid[-2:0:-1]), key=criterion)
    simplex = np.vstack([start, start - 2 * np.eye(n_axes)])
    options = {"initial_simplex": simplex, "xatol": 2e-3, "fatol": np.inf}
    bounds = [(grid[0], grid[-1])] * n_axes
    best = optimize.minimize(criterion, start, method="Nelder-Mead", bounds=bounds, options=options)
    return np.exp(best.x), log_rates


def _newton(
    deaths: Floats, exposure: Floats, penalty: Penalty, smoothing: Floats, log_rates: Floats
) -> tuple[Floats, Floats]:
    """The best log rates at this smoothing, and the factor of the information matrix there."""

    def loss(surface: Floats) -> float:
        return _misfit(deaths, exposure, surface) + penalty.roughness(surface, smoothing)

    step = np.full(deaths.shape, np.inf)
    for _ in range(_MOST_NEWTON_STEPS):
        fitted = _fitted(exposure, log_rates)
        factor = penalty.factor(fitted, smoothing)
        if np.abs(step).max() < _LAST_STEP:
            return log_rates, factor
        step = penalty.solve(factor, deaths - fitted - penalty.gradient(log_rates, smoothing))
        present = loss(log_rates)
        for _ in range(_MOST_HALVINGS):
            if np.abs(step).max() < _LAST_STEP or loss(log_rates + step) <= present:
                break
            step /= 2
        log_rates = log_rates + step
    raise np.linalg.LinAlgError("The likelihood has no maximum.")


def _fitted(exposure: Floats, log_rates: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return exposure * np.exp(np.where(exposure > 0, log_rates, 0))


def _misfit(deaths: Floats, exposure: Floats, log_rates: Floats) -> float:
    """The Poisson deviance."""
    return 2 * float(special.kl_div(deaths, _fitted(exposure, log_rates)).sum())
