"""The parameters of any form, by maximum Poisson likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from xmort.kernels.arrays import Floats, Ints
from xmort.models.poisson.cells import Cells, Form, Grid, summed
from xmort.models.smoothing import graduated

MOST_STEPS = 200
# The search has converged when no term of any log rate moves by more than this.
_TOLERANCE = 1e-7
# The steps to try in turn: the share of the cross derivative of b and k, and how many lengths.
# Newton's is the quickest and Fisher's the safest. The one between them gets along a flat ridge.
_TRIES = ((1.0, 1), (0.95, 1), (0.0, 20))


@dataclass(frozen=True)
class Estimate:
    """The terms of the predictor. An estimated ``b`` may have any scale."""

    age_effect: Floats
    loadings: Floats
    """(index, age)"""
    indices: Floats
    """(index, year), NaN in a year with no cells."""
    cohorts: Ints
    """The years of birth that have an effect, if any."""
    cohort_effect: Floats
    index_noise: Floats
    """The variance that chance in the deaths gives a value of each index."""
    n_parameters: int
    converged: bool

    def without_cohorts(self, indices: Floats) -> Floats:
        """(column, age): the predictor less ``g``, for indices (index, column)."""
        return self.age_effect + indices.T @ self.loadings

    def log_rates(self, grid: Grid) -> Floats:
        """(year, age). A year left out is NaN; a cohort left out has the nearest one's effect."""
        predictor = self.without_cohorts(self.indices)
        if self.cohorts.size:
            predictor += np.interp(grid.cohorts, self.cohorts, self.cohort_effect)
        return predictor


def estimate_members(form: Form, members: Sequence[Cells]) -> list[Estimate]:
    """Each member's estimate. If the form has common terms, they come first among its indices."""
    if not form.common or len(members) == 1:
        return [estimate(form, cells) for cells in members]
    common = estimate(form, summed(members))
    rates = np.exp(np.nan_to_num(common.log_rates(members[0].grid)))
    gaps = (estimate(form, replace(cells, exposure=cells.exposure * rates)) for cells in members)
    return [
        replace(
            gap,
            age_effect=common.age_effect + gap.age_effect,
            loadings=np.vstack([common.loadings, gap.loadings]),
            indices=np.vstack([common.indices, gap.indices]),
            index_noise=np.append(common.index_noise, gap.index_noise),
            converged=common.converged and gap.converged,
        )
        for gap in gaps
    ]


def estimate(form: Form, cells: Cells) -> Estimate:
    """Maximise the likelihood. Renshaw-Haberman starts from Lee-Carter's maximum."""
    likelihood = _Likelihood(form, cells)
    if form.cohort_constraints and not form.loadings:
        simpler = _Likelihood(form._replace(cohort_constraints=0), cells)
        start = simpler.maximise(simpler.start())[0]
        start["g"] = np.zeros(len(likelihood.cohorts.labels))
    else:
        start = likelihood.start()
    values, converged = likelihood.maximise(start)
    if form.smooth and not form.loadings:
        return _with_smooth_loading(likelihood, values, converged)
    return likelihood.as_estimate(values, converged)


def _with_smooth_loading(likelihood: _Likelihood, values: _Values, converged: bool) -> Estimate:
    """Smooth ``b`` over age, as far as its precision calls for, and refit the other terms."""
    term = likelihood.terms(values)["b"]
    means = likelihood.exposure * np.exp(likelihood.predictor(values))
    loading, dimension = graduated(values["b"], term.axis.total(means * term.slope**2))
    linear = _Likelihood(likelihood.form._replace(loadings=(lambda _: loading,)), likelihood.cells)
    refit = linear.as_estimate(*linear.maximise({n: v for n, v in values.items() if n != "b"}))
    n_parameters = refit.n_parameters + round(dimension) - 1
    return replace(refit, n_parameters=n_parameters, converged=converged and refit.converged)


# The vectors that are estimated, by name: "k0", "k1", ... and, if the form has them, "a", "b", "g".
_Values = dict[str, Floats]


class _Likelihood:
    """A form's likelihood over the known cells, which are held as flat arrays."""

    def __init__(self, form: Form, cells: Cells) -> None:
        self.form, self.cells = form, cells
        grid, known = cells.grid, cells.known
        rows, columns = np.nonzero(known)
        self.years, self.ages = Axis.of(rows), Axis(grid.ages, columns)
        self.deaths = cells.deaths[known] * cells.year_weights[rows]
        self.exposure = cells.exposure[known] * cells.year_weights[rows]
        centred = grid.middles - grid.middles.mean()
        self.fixed_loadings = [loading(centred) for loading in form.loadings]
        if form.cohort_constraints:
            self.cohorts = Axis.of(grid.cohorts[known])
            self.cohort_constraints = _cohort_constraints(form, self.cohorts.labels, grid)

    def loadings(self, values: _Values) -> list[Floats]:
        return self.fixed_loadings or [values["b"]]

    def terms(self, values: _Values) -> dict[str, ParameterVector]:
        ones, n_years = np.ones(len(self.deaths)), len(self.years.labels)
        sum_to_zero = np.ones((int(self.form.age_effect), n_years))
        terms = {
            f"k{i}": ParameterVector(self.years, loading[self.ages.of_cell], sum_to_zero)
            for i, loading in enumerate(self.loadings(values))
        }
        if "b" in values and "k0" in values:
            # Holding b's length is safe where holding its sum is not: that may be near 0.
            terms["b"] = ParameterVector(
                self.ages, values["k0"][self.years.of_cell], values["b"][None]
            )
        if self.form.age_effect:
            terms["a"] = ParameterVector(self.ages, ones, np.ones((0, len(self.ages.labels))))
        if self.form.cohort_constraints:
            terms["g"] = ParameterVector(self.cohorts, ones, self.cohort_constraints)
        return terms

    def predictor(self, values: _Values) -> Floats:
        """Given ``b``, it is linear in the other terms."""
        terms = self.terms(values).items()
        return np.sum([values[n][t.axis.of_cell] * t.slope for n, t in terms if n != "b"], axis=0)

    def start(self) -> _Values:
        """Weighted least squares on the log rates, with a first guess of any ``b``."""
        values = {} if self.form.loadings else {"b": _leading_shape(self.cells)}
        terms, weights = self.terms(values), self.deaths + 0.1
        by_age = self.ages.total(weights) / self.ages.total(self.exposure).clip(1e-300)
        logs = np.log(weights / (self.exposure + 0.1 / by_age.clip(1e-300)[self.ages.of_cell]))
        fitted = newton_step(list(terms.values()), weights, weights * logs)
        return values | dict(zip(terms, fitted, strict=True))

    def maximise(self, values: _Values) -> tuple[_Values, bool]:
        """The best values found, and whether they are a maximum."""
        predictor = self.predictor(values)
        for _ in range(MOST_STEPS):
            terms, means = self.terms(values), self.exposure * np.exp(predictor)
            for cross, n_lengths in _TRIES if "b" in terms else _TRIES[-1:]:
                steps = newton_step(list(terms.values()), means, self.deaths - means, cross)
                step = dict(zip(terms, steps, strict=True))
                if max(_largest_move(terms[name], step[name]) for name in step) < _TOLERANCE:
                    return _moved(values, step, 1), True
                if better := self._uphill(values, predictor, means, step, n_lengths):
                    values, predictor = better
                    break
            else:
                break
        return values, False

    def _uphill(
        self, values: _Values, predictor: Floats, means: Floats, step: _Values, n_lengths: int
    ) -> tuple[_Values, Floats] | None:
        """The values and predictor at the first of 1, 1/2, ... of a step that loses nothing."""
        for halvings in range(n_lengths):
            trial = _moved(values, step, 0.5**halvings)
            reached = self.predictor(trial)
            change = reached - predictor
            with np.errstate(over="ignore", invalid="ignore"):
                gain = self.deaths @ change - means @ np.expm1(change)
            if gain > -1e-9:
                return trial, reached
        return None

    def as_estimate(self, values: _Values, converged: bool) -> Estimate:
        n_years, n_ages = self.cells.grid.shape
        indices = np.full((self.form.n_indices, n_years), np.nan)
        indices[:, self.years.labels] = [values[f"k{i}"] for i in range(len(indices))]
        terms, loadings = self.terms(values).values(), np.array(self.loadings(values))
        information = loadings * self.cells.deaths[self.years.labels].mean(axis=0) @ loadings.T
        return Estimate(
            age_effect=values.get("a", np.zeros(n_ages)),
            loadings=loadings,
            indices=indices,
            cohorts=self.cohorts.labels if "g" in values else np.zeros(0, dtype=int),
            cohort_effect=values.get("g", np.zeros(0)),
            index_noise=np.linalg.pinv(information).diagonal(),
            n_parameters=sum(len(term.axis.labels) - len(term.constraints) for term in terms),
            converged=converged,
        )


def _moved(values: _Values, step: _Values, length: float) -> _Values:
    return {name: vector + length * step[name] for name, vector in values.items()}


def _largest_move(term: ParameterVector, step: Floats) -> float:
    return float(np.abs(step[term.axis.of_cell] * term.slope).max())


def _leading_shape(cells: Cells) -> Floats:
    """The age pattern of the first singular vector of the Pearson residuals from ``a`` alone."""
    totals = cells.deaths.sum(axis=0) + 0.5
    means = cells.exposure * totals / cells.exposure.sum(axis=0).clip(1e-300)
    residuals = cells.known * (cells.deaths - means) / np.sqrt(means + 0.5)
    by_year = np.linalg.eigh(residuals @ residuals.T)[1][:, -1]
    shape = by_year @ residuals / np.sqrt(totals)
    return shape / np.sqrt(np.mean(shape**2)) if shape.any() else np.ones(len(shape))


def _cohort_constraints(form: Form, cohorts: Ints, grid: Grid) -> Floats:
    """Rows for the form's constraints and, on a coarse grid, to keep g straight between knots."""
    centred = (cohorts - cohorts.mean()) / np.ptp(cohorts)
    rows = np.vander(centred, form.cohort_constraints, increasing=True).T
    if grid.cohort_spacing == 1:
        return rows
    hats = np.maximum(1 - np.abs(cohorts - grid.knots(cohorts)[:, None]) / grid.cohort_spacing, 0)
    return np.vstack([rows, null_space(hats).T])


# One Newton step for a predictor whose parameters each belong to an age, a year or a cohort.
#
# A cell depends on one parameter of each term, so the information matrix is a set of sums over
# cells, and no design matrix is needed. Among the terms along one axis it is block diagonal. The
# axis with the most parameters is eliminated block by block (a Schur complement), which leaves a
# small system: for Lee-Carter, one row for each year.

# Keeps a step finite when the data say nothing of a parameter. It does not move the maximum.
_DAMPING = 1e-8


class Axis(NamedTuple):
    """The ages, the years or the cohorts, and which of them each cell belongs to."""

    labels: Ints
    of_cell: Ints

    @classmethod
    def of(cls, labels: Ints) -> Axis:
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

    dropped = max((along(term.axis) for term in terms), key=lambda ids: len(ids) * sizes[ids[0]])
    kept = [i for i in range(len(terms)) if i not in dropped]
    slopes, axis = [terms[i].slope for i in dropped], terms[dropped[0]].axis
    blocks = np.array([[axis.total(weights * u * v) for u in slopes] for v in slopes]).T
    border = np.stack([rows_of(i) for i in dropped], axis=1)
    solved = np.linalg.inv(blocks + _DAMPING * np.eye(len(dropped))) @ border
    border, solved = (values.reshape(-1, values.shape[-1]) for values in (border, solved))

    n_kept, n_unknowns = sum(sizes[i] for i in kept), border.shape[1] - 1
    system = np.zeros((n_unknowns, n_unknowns + 1))
    if kept:
        system[:n_kept] = np.vstack([rows_of(i) for i in kept])
        system[:n_kept, :n_kept] += _DAMPING * np.eye(n_kept)
        system[n_kept:, :n_kept] = system[:n_kept, n_kept:-1].T
    system -= border[:, :-1].T @ solved
    kept_step = np.linalg.solve(system[:, :-1], system[:, -1])

    steps = dict(
        zip(kept, np.split(kept_step, np.cumsum([sizes[i] for i in kept], dtype=int)), strict=False)
    )
    eliminated = (solved[:, -1] - solved[:, :-1] @ kept_step).reshape(-1, len(dropped))
    steps.update(zip(dropped, eliminated.T, strict=True))
    return [steps[i] for i in range(len(terms))]
