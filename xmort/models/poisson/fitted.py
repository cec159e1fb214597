"""A fitted Poisson model: its life tables, its paths and its bootstrap."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats
from xmort.kernels.open_group import factor_for
from xmort.models.base import Fitted, RandomStreams
from xmort.models.parts import Part, PartsLayout
from xmort.models.poisson.cells import Cells, Grid, TopUp
from xmort.models.poisson.estimation import Estimate, estimate_members
from xmort.models.poisson.other_ages import OtherAges
from xmort.models.poisson.parts import poisson_parts
from xmort.models.poisson.projection import RateForecast
from xmort.models.status import Findings, Status
from xmort.models.training import Training
from xmort.models.transforms.rates import LARGEST_LOG_RATE
from xmort.models.window import last_years, padded

if TYPE_CHECKING:
    from xmort.models.poisson.model import PoissonModel


class FittedPoisson(Fitted):
    """One member's fit or, if the form has common terms, those of all the members."""

    def __init__(self, model: PoissonModel, training: Training) -> None:
        self._model, self._form, self._n_years = model, model._terms, len(training.years)
        # Common terms need every member's year.
        weights = np.broadcast_to(training.weights.min(axis=0), training.weights.shape)
        self._training = recent = last_years(replace(training, weights=weights), model.window)
        self._members = [recent.select([i]) for i in range(len(weights))]
        self._grid = Grid.of(recent.years, recent.ages, model.ages, self._form)
        self._observed = [
            Cells.of(member, self._grid, self._form, model.clip_cohorts) for member in self._members
        ]
        self._top_ups = [
            TopUp(member, cells, self._form, model.min_deaths)
            for member, cells in zip(self._members, self._observed, strict=True)
        ]
        self.estimates = self._estimate(self._observed)

    def predict(self, steps: int) -> Floats:
        return self._to_deaths(self._central(self._project(self.estimates, self._observed, steps)))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        projections = self._project(self.estimates, self._observed, steps)
        centres = self._central(projections)[None]
        if self._model.n_bootstrap:
            refitted = self._refitted(steps, min(self._model.n_bootstrap, n_draws), streams)
            centres = centres + refitted - refitted.mean(axis=0)
        by_step, taken = centres.transpose(2, 1, 0, 3), np.arange(n_draws) % len(centres)
        errors = zip(*(one.errors(n_draws, streams) for one in projections), strict=True)
        for centre, error in zip(by_step, errors, strict=True):
            yield self._to_deaths(centre[:, taken] + self._other_ages[0].spread(np.array(error)))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        raise ModelError(
            'uncertainty="bootstrap" is for functional models. For the semiparametric bootstrap, '
            'keep uncertainty="paths" and use PoissonModel(..., n_bootstrap=200).'
        )

    def open_factors(self, steps: int) -> Floats | None:
        ages = self._training.ages
        if not self._model.forecasts_open_rate(ages[-1]):
            return None
        log_rates = self._central(self._project(self.estimates, self._observed, steps))
        factors = factor_for(self._to_deaths(log_rates), np.exp(-log_rates[..., -1]), ages)
        # No factor gives a rate of 2 or more, which is then extrapolated, as in any life table.
        return np.nan_to_num(factors, nan=1.0)

    def fitted_mx(self) -> Floats:
        rates = np.full(self._training.deaths.shape, np.nan)
        rates[..., self._grid.columns] = np.exp([e.log_rates(self._grid) for e in self.estimates])
        return padded(rates, self._n_years)

    def findings(self, steps: range) -> Findings:
        zeros = [
            np.sum(top_up.unidentified(cells) & (cells.deaths == 0))
            for top_up, cells in zip(self._top_ups, self._observed, strict=True)
        ]
        stopped = np.array([not estimate.converged for estimate in self.estimates])
        return Findings(n_zeros=np.array(zeros), status=stopped * Status.NOT_CONVERGED.value)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        return poisson_parts(self._form, self.estimates, self._observed, layout)

    @cached_property
    def _other_ages(self) -> list[OtherAges]:
        return [OtherAges(member, self._grid) for member in self._members]

    def _estimate(self, members: Sequence[Cells]) -> list[Estimate]:
        topped_up = [top_up(cells) for top_up, cells in zip(self._top_ups, members, strict=True)]
        return estimate_members(self._form, topped_up)

    def _project(
        self, estimates: Sequence[Estimate], members: Sequence[Cells], steps: int
    ) -> list[RateForecast]:
        pairs = zip(estimates, members, strict=True)
        return [RateForecast(self._model, estimate, cells, steps) for estimate, cells in pairs]

    def _central(self, projections: Sequence[RateForecast]) -> Floats:
        """Log rates (member, step, age) at all ages."""
        pairs = zip(self._other_ages, projections, strict=True)
        return np.array([ages.complete(projection.log_rates) for ages, projection in pairs])

    def _refitted(self, steps: int, n_refits: int, streams: RandomStreams) -> Floats:
        """The central forecasts of fits to resampled deaths (Brouhns and others, 2005)."""
        # The sexes share their streams, but chance in their deaths is unrelated.
        generator = streams.child(2).generator(round(self._observed[0].deaths.sum()))
        centres = []
        for _ in range(n_refits):
            members = [cells.resampled(generator) for cells in self._observed]
            estimates = self._estimate(members)
            if all(estimate.converged for estimate in estimates):
                centres.append(self._central(self._project(estimates, members, steps)))
        if len(centres) < n_refits / 2:
            raise ModelError(
                f"Only {len(centres)} of the bootstrap's {n_refits} fits converged. Steady the "
                "model with cohort_constraints=3 and min_deaths=5, as its preset does."
            )
        return np.array(centres)

    def _to_deaths(self, log_rates: Floats) -> Floats:
        return self._training.deaths_from_mx(np.exp(np.minimum(log_rates, LARGEST_LOG_RATE)))
