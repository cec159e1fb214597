"""The parameters of any form, by maximum Poisson likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, null_space

from xmort.kernels.arrays import Floats, Ints
from xmort.models.poisson.cells import Cells, Form, Grid, summed
from xmort.models.smoothing import Graduation

MOST_STEPS = 200
# The search has converged when no term of any log rate moves by more than this.
_TOLERANCE = 1e-7
# The bootstrap needs less. After a last step this small, the error is about its square.
_REFIT_TOLERANCE = 1e-2
# The steps to try in turn: the share of the cross derivative of b and k, and how many lengths.
# Newton's is the quickest and Fisher's the safest. The one between them gets along a flat ridge.
_TRIES = ((1.0, 1), (0.95, 1), (0.0, 20))

# The vectors that are estimated, by name: "k0", "k1", ... and, if the form has them, "a", "b", "g".
_Values = dict[str, Floats]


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
    n_parameters: int
    converged: bool
    searches: tuple[_Search, ...]
    """That of any common terms, then that of its own."""

    @property
    def index_noise(self) -> Floats:
        """The variance that chance in the deaths gives a value of each index."""
        return np.concatenate(
            [np.linalg.pinv(search.information).diagonal() for search in self.searches]
        )

    def without_cohorts(self, indices: Floats) -> Floats:
        """(column, age): the predictor less ``g``, for indices (index, column)."""
        return self.age_effect + indices.T @ self.loadings

    def log_rates(self, grid: Grid) -> Floats:
        """(year, age). A year left out is NaN; a cohort left out has the nearest one's effect."""
        predictor = self.without_cohorts(self.indices)
        if self.cohorts.size:
            predictor += np.interp(grid.cohorts, self.cohorts, self.cohort_effect)
        return predictor


class _Search(NamedTuple):
    """Where a search for the maximum ended, which is where a refit starts."""

    design: _Design
    maximum: _Values
    """Before any smoothing."""
    smoother: Graduation | None
    information: Floats
    """What one year's deaths tell of its indices."""


def estimate_members(
    form: Form, members: Sequence[Cells], near: Sequence[Estimate] = ()
) -> list[Estimate]:
    """Each member's estimate. If the form has common terms, they come first among its indices.

    A refit starts from the estimates that it is ``near``.
    """
    starts: Sequence[_Search | None] = [fit.searches[-1] for fit in near] or [None] * len(members)
    if not form.common or len(members) == 1:
        return [estimate(form, *member) for member in zip(members, starts, strict=True)]
    common = estimate(form, summed(members), near[0].searches[0] if near else None)
    rates = np.exp(np.nan_to_num(common.log_rates(members[0].grid)))
    gaps = (
        estimate(form, replace(cells, exposure=cells.exposure * rates), start)
        for cells, start in zip(members, starts, strict=True)
    )
    return [
        replace(
            gap,
            age_effect=common.age_effect + gap.age_effect,
            loadings=np.vstack([common.loadings, gap.loadings]),
            indices=np.vstack([common.indices, gap.indices]),
            converged=common.converged and gap.converged,
            searches=common.searches + gap.searches,
        )
        for gap in gaps
    ]


def estimate(form: Form, cells: Cells, near: _Search | None = None) -> Estimate:
    """Maximise the likelihood. A refit reuses the work of the search that it is ``near``."""
    # Made-up counts can add cells to a refit, which then starts afresh.
    if near and np.array_equal(near.design.known, cells.known):
        likelihood, tolerance = _Likelihood(near.design, cells), _REFIT_TOLERANCE
        start, smoother = near.maximum, near.smoother
    else:
        likelihood, tolerance = _Likelihood(_Design(form, cells), cells), _TOLERANCE
        start, smoother = likelihood.start(), None
    design = likelihood.design
    maximum, converged = likelihood.maximise(start, design.system, tolerance)
    values, n_parameters = maximum, design.n_parameters
    if form.smooth and not form.loadings:
        precisions = likelihood.loading_precision(values)
        smoother = smoother or Graduation(precisions)
        loading, dimension = smoother(values["b"], precisions.sum())
        values = values | {"b": loading}
        values, refitted = likelihood.maximise(values, design.linear_system, tolerance)
        n_parameters += round(dimension) - len(loading)
        converged &= refitted

    indices = np.full((form.n_indices, len(cells.grid.years)), np.nan)
    indices[:, design.years.labels] = [values[f"k{i}"] for i in range(len(indices))]
    loadings = np.array(design.loadings(values))
    information = loadings * cells.deaths[design.years.labels].mean(axis=0) @ loadings.T
    return Estimate(
        age_effect=values.get("a", np.zeros(len(cells.grid.ages))),
        loadings=loadings,
        indices=indices,
        cohorts=design.axes["g"].labels if "g" in values else np.zeros(0, dtype=int),
        cohort_effect=values.get("g", np.zeros(0)),
        n_parameters=n_parameters,
        converged=converged,
        searches=(_Search(design, maximum, smoother, information),),
    )


class _Design:
    """A form's terms over the known cells, which are held as flat arrays."""

    def __init__(self, form: Form, cells: Cells) -> None:
        self.form, self.known, grid = form, cells.known, cells.grid
        self.rows, columns = np.nonzero(self.known)
        self.years, self.ages = Axis.of(self.rows), Axis(grid.ages, columns)
        centred = grid.middles - grid.middles.mean()
        self.fixed_loadings = [loading(centred) for loading in form.loadings]
        sum_to_zero = np.ones((int(form.age_effect), len(self.years.labels)))
        self.axes = {f"k{i}": self.years for i in range(form.n_indices)}
        self.constraints = dict.fromkeys(self.axes, sum_to_zero)
        if not form.loadings:
            self.axes["b"] = self.ages
        if form.age_effect:
            self.axes["a"] = self.ages
        if form.cohort_constraints:
            self.axes["g"] = cohorts = Axis.of(grid.cohorts[self.known])
            self.constraints["g"] = _cohort_constraints(form, cohorts.labels, grid)

    @cached_property
    def linear_system(self) -> NewtonSystem:
        """For all the terms but ``b``, in which the predictor is linear."""
        return NewtonSystem({name: axis for name, axis in self.axes.items() if name != "b"})

    @cached_property
    def system(self) -> NewtonSystem:
        return NewtonSystem(self.axes) if "b" in self.axes else self.linear_system

    @property
    def n_parameters(self) -> int:
        n_constraints = sum(map(len, self.constraints.values())) + ("b" in self.axes)
        return sum(len(axis.labels) for axis in self.axes.values()) - n_constraints

    def loadings(self, values: _Values) -> list[Floats]:
        return self.fixed_loadings or [values["b"]]

    def slopes(self, values: _Values) -> dict[str, Floats]:
        """For each term, the derivative of each cell's predictor by its parameter."""
        slopes = dict.fromkeys(self.axes, np.ones(len(self.rows)))
        for i, loading in enumerate(self.loadings(values)):
            slopes[f"k{i}"] = loading[self.ages.of_cell]
        if "b" in slopes:
            slopes["b"] = values["k0"][self.years.of_cell]
        return slopes

    def predictor(self, values: _Values) -> Floats:
        predictor = np.zeros(len(self.rows))
        for i, loading in enumerate(self.loadings(values)):
            predictor += loading[self.ages.of_cell] * values[f"k{i}"][self.years.of_cell]
        for name in ("a", "g"):
            if name in self.axes:
                predictor += values[name][self.axes[name].of_cell]
        return predictor


class _Likelihood:
    """The likelihood of some counts, and the search for its maximum."""

    def __init__(self, design: _Design, cells: Cells) -> None:
        self.design, self.cells = design, cells
        weights = cells.year_weights[design.rows]
        self.deaths = cells.deaths[design.known] * weights
        self.exposure = cells.exposure[design.known] * weights

    def loading_precision(self, values: _Values) -> Floats:
        """One over the variance of ``b`` at each age, given the other terms."""
        means = self.exposure * np.exp(self.design.predictor(values))
        return self.design.ages.total(means * self.design.slopes(values)["b"] ** 2)

    def start(self) -> _Values:
        """Weighted least squares on the log rates, with a first guess of any ``b``.

        Renshaw-Haberman starts from Lee-Carter's maximum.
        """
        design, ages = self.design, self.design.ages
        values = {name: np.zeros(len(axis.labels)) for name, axis in design.axes.items()}
        if "b" in values and "g" in values:
            simpler = design.form._replace(cohort_constraints=0, smooth=False)
            return values | estimate(simpler, self.cells).searches[0].maximum
        if "b" in values:
            values["b"] = _leading_shape(self.cells)
        slopes, weights = design.slopes(values), self.deaths + 0.1
        by_age = ages.total(weights) / ages.total(self.exposure).clip(1e-300)
        logs = np.log(weights / (self.exposure + 0.1 / by_age.clip(1e-300)[ages.of_cell]))
        fitted = design.linear_system.step(slopes, design.constraints, weights, weights * logs)
        return values | fitted

    def maximise(
        self, values: _Values, system: NewtonSystem, tolerance: float
    ) -> tuple[_Values, bool]:
        """The best values found for the terms of ``system``, and whether they are a maximum."""
        design, bilinear = self.design, "b" in system.axes
        predictor = design.predictor(values)
        for _ in range(MOST_STEPS):
            slopes, means = design.slopes(values), self.exposure * np.exp(predictor)
            # Holding b's length is safe where holding its sum is not: that may be near 0.
            constraints = design.constraints | ({"b": values["b"][None]} if bilinear else {})
            for cross, n_lengths in _TRIES if bilinear else _TRIES[-1:]:
                step = system.step(slopes, constraints, means, self.deaths - means, cross)
                moves = (step[name][design.axes[name].of_cell] * slopes[name] for name in step)
                if all(np.abs(move).max() < tolerance for move in moves):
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
            reached = self.design.predictor(trial)
            change = reached - predictor
            with np.errstate(over="ignore", invalid="ignore"):
                gain = self.deaths @ change - means @ np.expm1(change)
            if gain > -1e-9:
                return trial, reached
        return None


def _moved(values: _Values, step: _Values, length: float) -> _Values:
    return values | {name: values[name] + length * vector for name, vector in step.items()}


def _leading_shape(cells: Cells) -> Floats:
    """The age pattern of the first singular vector of the Pearson residuals from ``a`` alone."""
    totals = cells.deaths.sum(axis=0) + 0.5
    means = cells.exposure * totals / cells.exposure.sum(axis=0).clip(1e-300)
    residuals = cells.known * (cells.deaths - means) / np.sqrt(means + 0.5)
    largest = [len(residuals) - 1] * 2
    by_year = eigh(residuals @ residuals.T, subset_by_index=largest)[1][:, 0]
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
        return _totals(self.of_cell, values, len(self.labels))


class NewtonSystem:
    """Where each cell's products fall in the equations, for terms along these ``axes``."""

    def __init__(self, axes: dict[str, Axis]) -> None:
        self.axes = axes
        along = [[name for name in axes if axes[name] is axis] for axis in axes.values()]
        self._dropped = max(along, key=lambda names: len(names) * len(axes[names[0]].labels))
        self._kept = [name for name in axes if name not in self._dropped]
        # The kept terms' parameters come first, term by term; then the others, label by label.
        self._axis, n_dropped = axes[self._dropped[0]], len(self._dropped)
        self._rows, self._n_kept = {}, 0
        for name in self._kept:
            self._rows[name] = slice(self._n_kept, self._n_kept + len(axes[name].labels), 1)
            self._n_kept += len(axes[name].labels)
        self._size = self._n_kept + n_dropped * len(self._axis.labels)
        for place, name in enumerate(self._dropped):
            self._rows[name] = slice(self._n_kept + place, self._size, n_dropped)
        of_cells = np.array([s.start + s.step * axes[n].of_cell for n, s in self._rows.items()])
        # Columns: the score, then the kept parameters.
        columns = np.vstack([np.zeros_like(of_cells[:1]), 1 + of_cells[: len(self._kept)]])
        self._in_border = (of_cells[:, None] * (1 + self._n_kept) + columns).ravel()
        in_block = (of_cells[len(self._kept) :, None] - self._n_kept) * n_dropped
        self._in_blocks = (in_block + np.arange(n_dropped)[:, None]).ravel()

    def step(
        self,
        slopes: dict[str, Floats],
        constraints: dict[str, Floats],
        weights: Floats,
        errors: Floats,
        cross: float = 0.0,
    ) -> _Values:
        """Each term's step, given the cells' weighted means and deaths less means.

        A step is orthogonal to the rows of its ``constraints``. ``cross`` is the share of the cross
        derivative of ``b`` and ``k`` that enters the Hessian. With 0 the step is Fisher scoring:
        slower, but always uphill.
        """
        border, blocks = self._sums(slopes, weights, errors, cross)
        multipliers = [np.zeros((self._size, len(rows))) for rows in constraints.values()]
        for columns, (name, rows) in zip(multipliers, constraints.items(), strict=True):
            columns[self._rows[name]] = rows.T
        border, n_kept = np.hstack([border, *multipliers]), self._n_kept
        system = np.zeros((border.shape[1] - 1, border.shape[1]))
        system[:n_kept] = border[:n_kept]
        system[:n_kept, 1 : 1 + n_kept] += _DAMPING * np.eye(n_kept)
        system[n_kept:, 1 : 1 + n_kept] = border[:n_kept, 1 + n_kept :].T

        border = border[n_kept:]
        inverses = _inverses(blocks + _DAMPING * np.eye(len(self._dropped)))
        solved = (inverses @ border.reshape(*blocks.shape[:2], -1)).reshape(border.shape)
        system -= border[:, 1:].T @ solved
        kept = np.linalg.solve(system[:, 1:], system[:, 0])
        step = np.concatenate([kept[:n_kept], solved[:, 0] - solved[:, 1:] @ kept])
        return {name: step[rows] for name, rows in self._rows.items()}

    def _sums(
        self, slopes: dict[str, Floats], weights: Floats, errors: Floats, cross: float
    ) -> tuple[Floats, Floats]:
        """Each parameter's score and Hessian against the kept ones; and the others' blocks."""
        names, n_kept, n_dropped = list(self._rows), len(self._kept), len(self._dropped)
        stacked = np.array([slopes[name] for name in names])
        weighted = np.vstack([errors, weights * stacked])
        products = stacked[:, None] * weighted[: 1 + n_kept]
        for row, column in (("k0", "b"), ("b", "k0")):
            if cross and column in self._kept:
                products[names.index(row), 1 + names.index(column)] -= cross * errors
        border = _totals(self._in_border, products, self._size * (1 + self._n_kept))
        products = stacked[n_kept:, None] * weighted[1 + n_kept :]
        blocks = _totals(self._in_blocks, products, len(self._axis.labels) * n_dropped**2)
        return border.reshape(self._size, -1), blocks.reshape(-1, n_dropped, n_dropped)


def _totals(places: Ints, values: Floats, size: int) -> Floats:
    return np.asarray(np.bincount(places, values.ravel(), size), dtype=float)


def _inverses(blocks: Floats) -> Floats:
    return np.asarray(1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks))
