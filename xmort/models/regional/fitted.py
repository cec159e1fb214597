"""Forecasts of the regions, scaled so that they add up to the whole's.

    rate[region] = whole's rate * ratio[region] / sum over regions of (share * ratio)

On a path the ratios are random, so the sum needs every region's draws. They are made once to find
it, and made again from the same seeds by whichever task forecasts the region.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.kernels.open_group import factor_for
from xmort.models.base import DrawPlan, Fitted, RandomStreams
from xmort.models.parts import Part, PartsLayout
from xmort.models.regional.deviations import AgeBasis, Deviations, blocks_of
from xmort.models.status import Findings
from xmort.models.training import Regions

_VALUES_AT_ONCE = 2**18
# Sampling noise treats a knot with fewer deaths as having this many.
_FEWEST_DEATHS = 0.5


@dataclass(frozen=True)
class FittedRegions(Fitted):
    """Some or all of the regions. Arrays are (region, member of the whole, ...)."""

    whole: Fitted
    whole_mx: Floats
    open_factor: Floats
    ages: Ints
    step: int
    basis: AgeBasis
    deviations: Deviations
    shares: Floats
    """(region, member, age), in the last year."""
    past_totals: Floats
    """The sum of share * ratio (member, year, age) in the observed years."""
    seeds: Sequence[int]
    sampling_noise: bool
    point_scales: Floats | None = None
    """Once prepared: the whole's rate over that sum (member, step, age)."""
    drawn_scales: Floats | None = None
    """The same for the draws (step, member, draw, age)."""

    @classmethod
    def of(
        cls,
        whole: Fitted,
        regions: Regions,
        basis: AgeBasis,
        deviations: Deviations,
        names: Sequence[Any],
        sampling_noise: bool,
    ) -> "FittedRegions":
        totals = np.einsum("rmya,rmya->mya", regions.shares, _ratios(basis, deviations.past))
        shares = regions.shares[:, :, -1].copy()
        return cls(
            whole=whole,
            whole_mx=regions.whole_mx,
            open_factor=regions.open_factor[:, None],
            ages=regions.whole.ages,
            step=regions.whole.step,
            basis=basis,
            deviations=deviations,
            shares=shares,
            past_totals=totals,
            seeds=[int.from_bytes(hashlib.sha256(str(n).encode()).digest()[:8]) for n in names],
            sampling_noise=sampling_noise,
        )

    def predict(self, steps: int) -> Floats:
        return deaths_from_mx(self._point_mx(steps), self.ages)

    def open_factors(self, steps: int) -> Floats:
        return self._tables(self._point_mx(steps))[1]

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self.draws(DrawPlan("paths", steps, n_draws, streams, ()))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return self.draws(DrawPlan("bootstrap", steps, n_draws, streams, ()))

    def draws(self, plan: DrawPlan) -> Iterator[Floats]:
        return (deaths_from_mx(mx, self.ages) for mx in self._drawn_mx(plan))

    def draws_and_open_factors(self, plan: DrawPlan) -> Iterator[tuple[Floats, Floats]]:
        return map(self._tables, self._drawn_mx(plan))

    def fitted_mx(self) -> Floats:
        return _by_member(self.whole_mx * self._past_ratios())

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        return {"ratio": Part(_by_member(self._past_ratios()))}

    def findings(self, steps: range) -> Findings:
        """The whole's, in every region."""
        found = self.whole.findings(steps)
        return Findings(*(np.tile(each, len(self.shares)) for each in found))

    def prepared(self, steps: int, plan: DrawPlan | None) -> "FittedRegions":
        drawn = None if plan is None else self._find_drawn_scales(plan)
        return replace(self, point_scales=self._find_point_scales(steps), drawn_scales=drawn)

    def select(self, members: Sequence[int]) -> "FittedRegions":
        n_members = self.shares.shape[1]
        return self._regions([member // n_members for member in members[::n_members]])

    def _regions(self, rows: Sequence[int] | slice) -> "FittedRegions":
        seeds = self.seeds[rows] if isinstance(rows, slice) else [self.seeds[row] for row in rows]
        deviations = self.deviations.select(rows)
        return replace(self, deviations=deviations, shares=self.shares[rows], seeds=seeds)

    def _past_ratios(self) -> Floats:
        return _ratios(self.basis, self.deviations.past) / self.past_totals

    def _point_ratios(self, steps: int) -> Floats:
        return _ratios(self.basis, self.deviations.expected(steps, self.step))

    def _drawn_ratios(self, plan: DrawPlan) -> Iterator[Floats]:
        """For each step, (region, member, draw, age). A region's draws depend on its label."""
        generators = [plan.streams.generator(seed) for seed in self.seeds]
        errors = self.deviations.errors(self.step, plan.n_draws, generators)
        # Scaling to the whole multiplies a region's error variance by about 1 - share: undo that.
        spread = (1 - np.minimum(self.shares.mean(axis=(1, 2)), 0.5))[:, None, None] ** -0.5
        for expected in self.deviations.expected(plan.steps, self.step).swapaxes(0, 1):
            ratios = _ratios(self.basis, expected[:, None] + spread * next(errors))
            if self.sampling_noise:
                ratios *= self._chance(plan.n_draws, generators)
            yield ratios

    def _chance(self, n_draws: int, generators: Sequence[np.random.Generator]) -> Floats:
        """Factors with mean 1 and, as for a Poisson count, variance 1 / deaths at each knot."""
        deaths = np.maximum(self.deviations.yearly_deaths, _FEWEST_DEATHS)[:, :, None]
        size = (deaths.shape[1], n_draws, deaths.shape[3])
        drawn = [random.gamma(n, 1 / n, size) for random, n in zip(generators, deaths, strict=True)]
        return 1 + (np.array(drawn) - 1) @ self.basis.hats

    def _find_point_scales(self, steps: int) -> Floats:
        totals = np.einsum("rma,rmsa->msa", self.shares, self._point_ratios(steps))
        return (
            self._rates_of_whole(self.whole.predict(steps), self.whole.open_factors(steps)) / totals
        )

    def _find_drawn_scales(self, plan: DrawPlan) -> Floats:
        n_regions, n_members, n_ages = self.shares.shape
        totals = np.zeros((plan.steps, n_members, plan.n_draws, n_ages))
        for rows in blocks_of(n_regions, max(_VALUES_AT_ONCE // totals[0].size, 1)):
            block = self._regions(rows)
            for total, ratios in zip(totals, block._drawn_ratios(plan), strict=True):
                total += np.einsum("rma,rmda->mda", block.shares, ratios)
        for total, drawn in zip(totals, self.whole.draws_and_open_factors(plan), strict=True):
            np.divide(self._rates_of_whole(*drawn), total, out=total)
        return totals

    def _rates_of_whole(self, deaths: Floats, open_factors: Floats | None) -> Floats:
        factors = self.open_factor if open_factors is None else open_factors
        return mx_from_deaths(deaths, self.ages, factors)

    def _point_mx(self, steps: int) -> Floats:
        scales = self._find_point_scales(steps) if self.point_scales is None else self.point_scales
        return _by_member(scales * self._point_ratios(steps))

    def _drawn_mx(self, plan: DrawPlan) -> Iterator[Floats]:
        scales = self._find_drawn_scales(plan) if self.drawn_scales is None else self.drawn_scales
        for scale, ratios in zip(scales, self._drawn_ratios(plan), strict=True):
            ratios *= scale
            yield _by_member(ratios)

    def _tables(self, mx: Floats) -> tuple[Floats, Floats]:
        """Shares of deaths, and the factors that give the open group its rate."""
        deaths = deaths_from_mx(mx, self.ages)
        return deaths, np.nan_to_num(factor_for(deaths, 1 / mx[..., -1], self.ages), nan=1.0)


def _ratios(basis: AgeBasis, components: Floats) -> Floats:
    logs = basis.log_ratios(components)
    return np.exp(logs, out=logs)


def _by_member(values: Floats) -> Floats:
    """Regions and the whole's members as one axis, as the engine counts members."""
    return values.reshape(-1, *values.shape[2:])
