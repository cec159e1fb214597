"""The terms of each Poisson model, and the cells of deaths and exposures that it is fitted to.

    ln m(x, t) = a(x) + b1(x) k1(t) + b2(x) k2(t) + ... + g(t - x)

The constraints that identify the terms follow from the declaration. With ``a``, each ``k`` sums
to 0. An estimated ``b`` sums to 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.models.base import Training
from xmort.models.smoothing import pooled_rates


class Form(NamedTuple):
    """Which terms a model has."""

    age_effect: bool
    """Whether it has ``a``."""
    loadings: tuple[Callable[[Floats], Floats], ...] = ()
    """Each ``b`` as a function of age less the mean age. With none, one ``b`` is estimated."""
    cohort_constraints: int = 0
    """``g`` is orthogonal to this many of 1, c and c^2. With 0 there is no ``g``."""
    common: bool = False
    """Whether the terms describe a member's gap to the same form, fitted to all the members."""
    smooth: bool = False
    """Whether an estimated ``b`` is smoothed over age."""

    @property
    def n_indices(self) -> int:
        return len(self.loadings) or 1


def _level(z: Floats) -> Floats:
    return np.ones(len(z))


def _curvature(z: Floats) -> Floats:
    return z**2 - np.mean(z**2)


FORMS = {
    "lee-carter": Form(age_effect=True),
    "apc": Form(age_effect=True, loadings=(_level,), cohort_constraints=2),
    "cbd": Form(age_effect=False, loadings=(_level, np.positive)),
    "m7": Form(age_effect=False, loadings=(_level, np.positive, _curvature), cohort_constraints=3),
    "plat": Form(age_effect=True, loadings=(_level, np.negative), cohort_constraints=3),
    "renshaw-haberman": Form(age_effect=True, cohort_constraints=1),
    "li-lee": Form(age_effect=True, common=True),
}


_FEWEST_COHORTS = 6
_DEATHS_FOR_A_ZERO = 0.5


@dataclass(frozen=True)
class Grid:
    """The years and the fitted ages."""

    years: Ints
    step: int
    columns: slice
    """Where the fitted ages lie among all ages."""
    ages: Ints
    widths: Ints

    @classmethod
    def of(cls, years: Ints, ages: Ints, span: tuple[int, int], form: Form) -> "Grid":
        """The groups that start within ``span``. The open one counts only if ``span`` names it."""
        first, last = span
        stop = len(ages) if last == ages[-1] else np.searchsorted(ages[:-1], last, side="right")
        columns = slice(int(np.searchsorted(ages, first)), int(stop))
        needed = form.n_indices + 1 + bool(form.cohort_constraints)
        if (n_groups := len(ages[columns])) < needed:
            raise ModelError(
                f"The model needs at least {needed} age groups from {first} to {last}, but the "
                f"data, whose ages are {ages[0]} to {ages[-1]}+, have {n_groups}. Choose others "
                "with PoissonModel(..., ages=(first, last))."
            )
        step = int(years[1] - years[0]) if len(years) > 1 else 1
        return cls(years, step, columns, ages[columns], np.append(np.diff(ages), 1)[columns])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.ages)

    @property
    def middles(self) -> Floats:
        return self.ages + self.widths / 2

    @property
    def cohort_spacing(self) -> int:
        """Cohorts closer than the periods or the age groups are wide cannot be told apart."""
        return max(self.step, int(self.widths.max()))

    def cohorts_in(self, years: Ints) -> Ints:
        """(year, age): the year of birth of each cell's middle age."""
        return years[:, None] - (self.ages + (self.widths - 1) // 2)

    @cached_property
    def cohorts(self) -> Ints:
        return self.cohorts_in(self.years)

    def knots(self, cohorts: Ints) -> Ints:
        """Evenly spaced years of birth that end with the last of ``cohorts`` and span them."""
        spacing = self.cohort_spacing
        return np.arange(cohorts.max(), cohorts.min() - spacing, -spacing)[::-1]


@dataclass(frozen=True)
class Cells:
    """Counts (year, age). A cell that is missing has no deaths and no exposure."""

    grid: Grid
    deaths: Floats
    exposure: Floats
    year_weights: Floats
    included: Bools
    """The cells that are not left out with their year or their cohort."""

    @classmethod
    def of(cls, member: Training, grid: Grid, form: Form, clip_cohorts: int) -> "Cells":
        assert member.counts is not None
        deaths, exposure = (values[0, :, grid.columns] for values in member.counts)
        weights, born = member.weights[0], grid.cohorts
        included = (born >= born.min() + clip_cohorts) & (born <= born.max() - clip_cohorts)
        included &= weights[:, None] > 0
        if included.sum(axis=0).min() < 2 or included.sum(axis=1)[-1] <= form.n_indices:
            raise ModelError(
                f"clip_cohorts={clip_cohorts} leaves too few cells in the first and last ages and "
                "years. Lower it, or fit more ages and years."
            )
        has_counts = (exposure > 0) & np.isfinite(deaths)
        known = included & has_counts
        if not deaths[known].any():
            raise ModelError(f"Nobody died at the fitted ages, {grid.ages[0]} to {grid.ages[-1]}.")
        if form.cohort_constraints and len(grid.knots(born[known])) < _FEWEST_COHORTS:
            raise ModelError(
                f"A cohort effect needs {_FEWEST_COHORTS} cohorts, here {grid.cohort_spacing} "
                "years apart. Fit more ages or years, or choose a form without cohorts."
            )
        return cls(
            grid,
            np.where(has_counts, deaths, 0),
            np.where(has_counts, exposure, 0),
            weights,
            included,
        )

    @cached_property
    def known(self) -> Bools:
        """The cells of the likelihood."""
        return self.included & (self.exposure > 0)

    def resampled(self, generator: np.random.Generator) -> "Cells":
        """With Poisson deaths whose means are the observed deaths."""
        return replace(self, deaths=generator.poisson(self.deaths).astype(float))


def summed(members: Sequence[Cells]) -> Cells:
    """All members together. A cell that one lacks is left out, as it would change the mix."""
    exposure = np.array([member.exposure for member in members])
    complete = exposure.all(axis=0)
    return replace(
        members[0],
        deaths=np.sum([member.deaths for member in members], axis=0) * complete,
        exposure=exposure.sum(axis=0) * complete,
    )


class TopUp:
    """Made-up counts for cells that have too few, which draw a fit towards reference rates.

    Those are the member's smoothed rates over all years, times one factor for each year. Adding
    ``d`` deaths and ``d / rate`` person-years to a cell is a gamma prior on its rate.
    """

    def __init__(self, member: Training, cells: Cells, form: Form, min_deaths: float) -> None:
        self._member, self._cells, self._form, self._min_deaths = member, cells, form, min_deaths

    def __call__(self, cells: Cells) -> Cells:
        unidentified = self.unidentified(cells)
        extra = _DEATHS_FOR_A_ZERO * unidentified
        if self._min_deaths:
            shortfall = self._min_deaths - cells.exposure * self._reference
            extra = np.maximum(extra, shortfall * (cells.known | unidentified))
        if not extra.any():
            return cells
        exposure = cells.exposure + extra / self._reference
        return replace(cells, deaths=cells.deaths + extra, exposure=exposure)

    def unidentified(self, cells: Cells) -> Bools:
        """The cells of any age, year or cohort with deaths in fewer cells than it has parameters.

        The likelihood has no maximum there: it rises as their rates go to 0.
        """
        form, died = self._form, cells.known & (cells.deaths > 0)
        of_ages = died.sum(axis=0) < form.age_effect + (not form.loadings)
        of_years = died.sum(axis=1, keepdims=True) < form.n_indices
        sparse = of_ages | of_years
        if form.cohort_constraints:
            born = cells.grid.cohorts - cells.grid.cohorts.min()
            sparse |= cells.known & (np.bincount(born.ravel(), died.ravel()) == 0)[born]
        return sparse & cells.included

    @cached_property
    def _reference(self) -> Floats:
        cells = self._cells
        by_age = pooled_rates(self._member, cells.year_weights[None])[0, cells.grid.columns]
        by_year = (cells.deaths.sum(axis=1) + 0.5) / (cells.exposure @ by_age + 0.5)
        return np.outer(by_year, by_age)
