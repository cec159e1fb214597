"""The data that a model is fitted to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths


class Counts(NamedTuple):
    """Numbers of deaths and person-years lived, each (member, year, age); NaN where unknown."""

    deaths: Floats
    exposure: Floats


class Regions(NamedTuple):
    """How members add up to a whole. They come region by region, each with the whole's members."""

    dim: str
    whole: "Training"
    whole_mx: Floats
    """The whole's rates (member, year, age), with the open group's own."""
    open_factor: Floats
    """The factor (member) on the open group's hazard in the whole's forecast."""
    mx: Floats
    """The regions' rates (region, member, year, age), with the open group's own."""
    shares: Floats
    """The regions' weights, likewise. They sum to 1 over regions."""

    @property
    def usable(self) -> Bools:
        """(member, year): the whole was observed, and has some weight."""
        return ~np.isnan(self.whole.deaths[..., 0]) & (self.whole.weights > 0)

    def cut(self, rows: slice) -> "Regions":
        """A run of the years."""
        return self._replace(
            whole=self.whole.cut(rows),
            whole_mx=self.whole_mx[:, rows],
            mx=self.mx[:, :, rows],
            shares=self.shares[:, :, rows],
        )


@dataclass(frozen=True)
class Training:
    """The years up to one origin, for the members (sexes, say) that are fitted together.

    Every member has the first and the last year. A year between them that is missing, or has a
    weight of 0, is NaN at every age.
    """

    deaths: Floats
    """Life-table deaths (member, year, age), as shares that sum to 1 over age."""
    weights: Floats
    """How much each (member, year) should count, from 0 to 1."""
    ages: Ints
    """The start of each age group. The last group is open."""
    step: int = 1
    """The calendar years from one row to the next."""
    first_year: int = 0
    labels: Sequence[Mapping[str, Any]] = ()
    """Each member's labels, such as ``{"population": "JPN", "sex": "male"}``."""
    counts: Counts | None = None
    """``counts.deaths`` and ``counts.exposure`` (member, year, age), if the input had them."""
    shocks: Floats | None = None
    """How surely each (member, year) is a shock, from 0 to 1, if shocks were looked for."""
    regions: Regions | None = None
    """The whole that the members add up to. Only the built-in regional models get it."""

    @property
    def years(self) -> Ints:
        """The calendar year of each row."""
        return self.first_year + self.step * np.arange(self.deaths.shape[1])

    @property
    def mx(self) -> Floats:
        """Central death rates (member, year, age). In a small population, some are 0."""
        return mx_from_deaths(self.deaths, self.ages)

    def future_years(self, steps: int) -> Ints:
        """The calendar years of the next ``steps`` rows."""
        return self.years[-1] + self.step * np.arange(1, steps + 1)

    def deaths_from_mx(self, mx: Floats) -> Floats:
        """Shares of deaths from central death rates (..., age) at these ages."""
        return deaths_from_mx(mx, self.ages)

    def select(self, members: Sequence[int]) -> "Training":
        """Some of the members."""
        labels = [self.labels[member] for member in members] if self.labels else ()
        return replace(self._indexed(list(members)), labels=labels, regions=None)

    def cut(self, rows: slice) -> "Training":
        """A run of the years."""
        first_year, regions = int(self.years[rows][0]), self.regions and self.regions.cut(rows)
        return replace(self._indexed((slice(None), rows)), first_year=first_year, regions=regions)

    def _indexed(self, index: Any) -> "Training":
        return replace(
            self,
            deaths=self.deaths[index],
            weights=self.weights[index],
            counts=self.counts and Counts(*(values[index] for values in self.counts)),
            shocks=None if self.shocks is None else self.shocks[index],
        )
