"""Forecasts and draws from a fitted functional model."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import mx_from_deaths
from xmort.kernels.simd.draws import DrawnCurves
from xmort.models.base import MIN_YEARS, DrawPlan, Fitted, RandomStreams
from xmort.models.bootstrap import bootstrap_years, check_bootstrap
from xmort.models.forecasters.base import ErrorModel, Forecaster, ScoreForecast, random_walk_errors
from xmort.models.forecasters.paths import series_paths
from xmort.models.functional.curves import Curves
from xmort.models.functional.parts import functional_parts
from xmort.models.functional.structures import Decomposition
from xmort.models.noise import pick_years, replay_years
from xmort.models.parts import Part, PartsLayout
from xmort.models.status import HEAVY_REPAIR, ZERO_BIAS_YEARS, Findings, Status
from xmort.models.training import Training
from xmort.models.transforms.base import NO_REPAIR
from xmort.models.window import in_years, padded


@lru_cache(maxsize=128)
def _picked(streams: RandomStreams, n_draws: int, *sizes: int) -> list[Ints]:
    """Cached because every model and sex at an origin makes the same picks, holding the GIL."""
    generator = streams.generator()
    return [pick_years(size, n_draws, generator) for size in sizes]


class FittedFunctional(Fitted):
    """A decomposition of curves, with a forecaster for its scores.

    The curves may be of only the last of the training years.
    """

    def __init__(
        self,
        training: Training,
        curves: Curves,
        decomposition: Decomposition,
        forecaster: Forecaster,
        *,
        from_observed: bool,
        by_calendar: bool,
    ) -> None:
        self.curves = curves
        self.decomposition = decomposition
        self.scores = decomposition.scores
        self.residuals = curves.values - decomposition.curves(self.scores)
        self._forecaster = forecaster
        self._ages, self._years = training.ages, training.years
        self._n_observed = int((training.weights[:, -self.scores.shape[1] :] > 0).all(axis=0).sum())
        self._last_period = int(training.years[-1]) // training.step if by_calendar else None
        jump = self.residuals[:, -1] if from_observed else 0
        self._ahead = decomposition._replace(mean=decomposition.mean + jump)
        self._forecasts: dict[int, ScoreForecast] = {}

    def forecast_scores(self, steps: int) -> ScoreForecast:
        if steps not in self._forecasts:
            self._forecasts[steps] = self._forecaster._fit(self.scores, steps)
        return self._forecasts[steps]

    def predict(self, steps: int) -> Floats:
        return self.curves.to_deaths(self._curves_ahead(steps))

    def fitted_mx(self) -> Floats:
        deaths = self.curves.to_deaths(self.decomposition.curves(self.scores))
        return padded(mx_from_deaths(deaths, self._ages), len(self._years))

    def findings(self, steps: range) -> Findings:
        ahead = self._curves_ahead(max(steps.stop, 1))[:, steps.start : steps.stop]
        repaired = self.curves.transform.negative_deaths(ahead)
        heavy = (repaired > HEAVY_REPAIR).any(axis=1)
        biased = self.curves.zero_bias > ZERO_BIAS_YEARS
        status = heavy * Status.HEAVILY_REPAIRED.value + biased * Status.BIASED_BY_ZEROS.value
        return Findings(self.curves.n_zeros, (repaired > NO_REPAIR).sum(axis=1), status)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        ages = self.curves.ages[: self.residuals.shape[-1]]
        parts = functional_parts(self.decomposition, self.forecast_scores(1).forms, ages, layout)
        parts["residuals"] = Part(self.residuals, {"age": ages})
        return in_years(parts, self._years[-self.scores.shape[1] :])

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return map(self.curves.to_deaths, self._paths(steps, n_draws, streams))

    def bootstrap(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        return map(self.curves.to_deaths, self._resampled(steps, n_draws, streams))

    def bounds(self, plan: DrawPlan) -> Floats:
        source = self._paths if plan.uncertainty == "paths" else self._resampled
        drawn = source(plan.steps, plan.n_draws, plan.streams)
        return self.curves.to_quantiles(drawn, plan.probabilities)

    def _curves_ahead(self, steps: int) -> Floats:
        curves = self._ahead.curves(self.forecast_scores(steps).point)
        if not np.isfinite(curves).all():
            raise ModelError("The forecast of the scores is not finite.")
        return curves

    def _paths(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[DrawnCurves]:
        forecast = self.forecast_scores(steps)
        errors = forecast.errors or self._errors_by_refitting(steps)
        n_years = self.scores.shape[1]
        scores = series_paths(
            forecast.point,
            errors,
            n_draws,
            streams,
            n_years=n_years,
            n_observed=self._n_observed,
            last_period=self._last_period,
        )
        # Residuals persist from year to year, so a path takes them in their order.
        return map(self._draw, scores, replay_years(n_years, n_draws, streams.generator(0, 1)))

    def _resampled(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[DrawnCurves]:
        n_years = self.scores.shape[1]
        check_bootstrap(n_years, steps)
        point = self.forecast_scores(steps).point
        past = self._forecaster._forecast_prefixes(self.scores, steps)
        for step in range(1, steps + 1):
            outcomes = self.scores[:, MIN_YEARS + step - 1 :]
            errors = outcomes - past[:, : outcomes.shape[1], step - 1]
            picks, years = _picked(streams.child(step), n_draws, errors.shape[1], n_years)
            yield self._draw((point[:, step - 1, None] + errors).take(picks, axis=1), years)

    def _draw(self, scores: Floats, residual_years: Ints) -> DrawnCurves:
        bases, shapes, series = self._parts_of_draws
        return DrawnCurves(bases, residual_years, shapes, series, scores)

    @cached_property
    def _parts_of_draws(self) -> tuple[Floats, Floats, Ints]:
        return self._ahead.mean[:, None] + self.residuals, *self._ahead.by_member()

    def _errors_by_refitting(self, steps: int) -> ErrorModel:
        if self.scores.shape[1] < bootstrap_years(1):
            raise ModelError(
                f"Paths from your own forecaster need {bootstrap_years(1)} training years "
                "to measure its errors. Pass levels=() for a point forecast."
            )
        past = self._forecaster._forecast_prefixes(self.scores, 1)[..., 0]
        return random_walk_errors(self.scores[:, MIN_YEARS:] - past, steps, drift=True)
