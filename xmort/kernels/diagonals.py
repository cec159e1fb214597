"""The hazards that lives meet as they age through a run of life tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import survivors
from xmort.kernels.open_group import open_hazards, top_hazard


def years_needed(age: Any, span: Any, open_age: int) -> Any:
    """How many calendar years of mortality a cohort meets in ``span`` years from ``age``.

    From the last closed age on, a life stays with one year's table.
    """
    return np.maximum(np.minimum(span, open_age - age), 1)


@dataclass(frozen=True)
class Routes:
    """Lives aged ``age`` at the start of ``year``, each followed for ``span`` years.

    ``pace`` is 1 if calendar time moves on as they age, and 0 if it stands still.
    """

    ages: Ints
    age: Ints
    year: Ints
    span: Ints
    pace: int

    @property
    def closed_span(self) -> Ints:
        """The years spent below the open group."""
        return np.minimum(self.span, self.ages[-1] - self.age)

    @property
    def last_year(self) -> Ints:
        return self.year + self.pace * (years_needed(self.age, self.span, self.ages[-1]) - 1)

    def years(self) -> list[int]:
        """Every calendar year that some life needs."""
        spans = set(zip(self.year.tolist(), self.last_year.tolist(), strict=True))
        return sorted({year for first, last in spans for year in range(first, last + 1)})


def cumulative_hazards(
    tables: Mapping[int, Floats], factors: Mapping[int, Floats], routes: Routes
) -> Floats:
    """The hazard met after 0, 1, ... years, as (..., life, duration); infinite past a span.

    ``tables`` holds the deaths by single age for each of ``routes.years()``, and ``factors`` the
    factor on that year's open-group hazard.
    """
    leading = np.broadcast_shapes(*(deaths.shape[:-1] for deaths in tables.values()))
    durations = np.arange(routes.span.max())
    # Paths go last while this is filled, so that every write is contiguous.
    total = np.full((len(routes.age), len(durations) + 1, *leading), np.inf)
    total[:, 0] = 0
    closed_span, last_year = routes.closed_span, routes.last_year
    lives, elapsed = np.nonzero(durations < closed_span[:, None])
    years = routes.year[lives] + routes.pace * elapsed
    positions = routes.age[lives] + elapsed - routes.ages[0]

    for year in routes.years():
        deaths = np.broadcast_to(tables[year], (*leading, len(routes.ages)))
        if (now := years == year).any():
            total[lives[now], elapsed[now] + 1] = _closed_hazards(deaths, positions[now])
        entering = np.flatnonzero((last_year == year) & (routes.span > closed_span))
        if entering.size:
            top = top_hazard(deaths, routes.ages)
            tail = np.moveaxis(open_hazards(top, routes.ages, factors[year]), -1, 0)
            for life in entering:
                first, last = closed_span[life], routes.span[life]
                total[life, first + 1 : last + 1] = tail[: last - first]
    for duration in durations:
        total[:, duration + 1] += total[:, duration]
    return np.moveaxis(total, (0, 1), (-2, -1))


def _closed_hazards(deaths: Floats, positions: Ints) -> Floats:
    """The year's hazard at each of ``positions``, which become the first axis."""
    youngest, oldest = positions.min(), positions.max()
    needed = np.moveaxis(deaths[..., youngest : oldest + 2], -1, 0).copy()
    needed[-1] += deaths[..., oldest + 2 :].sum(axis=-1)
    outliving = survivors(needed.T).T[positions - youngest + 1]
    odds = np.full(outliving.shape, np.inf)
    with np.errstate(over="ignore"):
        np.divide(needed[positions - youngest], outliving, out=odds, where=outliving != 0)
    return np.log1p(odds, out=odds)
