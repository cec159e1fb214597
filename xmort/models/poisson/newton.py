"""One Newton step for a predictor whose parameters each belong to an age, a year or a cohort.

A cell depends on one parameter of each term, so the information matrix is a set of sums over
cells, and no design matrix is needed. Among the terms along one axis it is block diagonal. The
axis with the most parameters is eliminated block by block (a Schur complement), which leaves a
small system: for Lee-Carter, one row for each year.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints

# Keeps a step finite when the data say nothing of a parameter. It does not move the maximum.
_DAMPING = 1e-8


class Axis(NamedTuple):
    """The ages, the years or the cohorts, and which of them each cell belongs to."""

    labels: Ints
    of_cell: Ints

    @classmethod
    def of(cls, labels: Ints) -> "Axis":
        return cls(*np.unique(labels, return_inverse=True))

    def total(self, values: Floats) -> Floats:
        return np.asarray(np.bincount(self.of_cell, values, len(self.labels)), dtype=float)


class ParameterVector(NamedTuple):
    """A vector of parameters, one for each label of ``axis``."""

    axis: Axis
    slope: Floats
    """The derivative of each cell's predictor by its parameter."""
    constraints: Floats
    """Rows to which the step must be orthogonal."""


def newton_step(
    terms: Sequence[ParameterVector], weights: Floats, errors: Floats, cross: float = 0.0
) -> list[Floats]:
    """Each term's step, given the cells' weighted means and deaths less means.

    If the first two terms multiply each other, ``cross`` is the share of their cross derivative
    that enters the Hessian. With 0 the step is Fisher scoring: slower, but always uphill.
    """
    sizes = [len(term.axis.labels) for term in terms]
    counts = [len(term.constraints) for term in terms]
    first_rows = np.cumsum([0, *counts])

    def hessian(i: int, j: int) -> Floats:
        values = weights * terms[i].slope * terms[j].slope
        if cross and {i, j} == {0, 1}:
            values -= cross * errors
        pairs = terms[i].axis.of_cell * sizes[j] + terms[j].axis.of_cell
        sums = np.bincount(pairs, values, sizes[i] * sizes[j])
        return np.asarray(sums, dtype=float).reshape(sizes[i], sizes[j])

    def rows_of(i: int) -> Floats:
        """Term ``i`` against the kept terms and the Lagrange multipliers, then its score."""
        constraints = np.zeros((sizes[i], first_rows[-1]))
        constraints[:, first_rows[i] : first_rows[i + 1]] = terms[i].constraints.T
        score = terms[i].axis.total(errors * terms[i].slope)
        return np.hstack([*(hessian(i, j) for j in kept), constraints, score[:, None]])

    def along(axis: Axis) -> list[int]:
        return [i for i, term in enumerate(terms) if term.axis is axis]

    gone = max((along(term.axis) for term in terms), key=lambda ids: len(ids) * sizes[ids[0]])
    kept = [i for i in range(len(terms)) if i not in gone]
    slopes, axis = [terms[i].slope for i in gone], terms[gone[0]].axis
    blocks = np.array([[axis.total(weights * u * v) for u in slopes] for v in slopes]).T
    border = np.stack([rows_of(i) for i in gone], axis=1)
    solved = np.linalg.inv(blocks + _DAMPING * np.eye(len(gone))) @ border
    border, solved = (values.reshape(-1, values.shape[-1]) for values in (border, solved))

    n_kept, n_unknowns = sum(sizes[i] for i in kept), border.shape[1] - 1
    system = np.zeros((n_unknowns, n_unknowns + 1))
    if kept:
        system[:n_kept] = np.vstack([rows_of(i) for i in kept])
        system[:n_kept, :n_kept] += _DAMPING * np.eye(n_kept)
        system[n_kept:, :n_kept] = system[:n_kept, n_kept:-1].T
    system -= border[:, :-1].T @ solved
    rest = np.linalg.solve(system[:, :-1], system[:, -1])

    steps = dict(
        zip(kept, np.split(rest, np.cumsum([sizes[i] for i in kept], dtype=int)), strict=False)
    )
    eliminated = (solved[:, -1] - solved[:, :-1] @ rest).reshape(-1, len(gone))
    steps.update(zip(gone, eliminated.T, strict=True))
    return [steps[i] for i in range(len(terms))]
