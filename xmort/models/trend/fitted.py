"""A fitted trend model: its point forecast, its paths, and what ``xmort.fit`` shows of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import deaths_from_qx, mx_from_deaths
from xmort.models.base import Fitted, RandomStreams
from xmort.models.parts import Part, PartsLayout, PartType
from xmort.models.training import Training
from xmort.models.trend.cohorts import along_cohorts, cohort_persistence, cohort_slope
from xmort.models.trend.long_run import LongRun
from xmort.models.trend.recent import Trend
from xmort.models.trend.shocks import Shocks
from xmort.models.trend.surface import Surface
from xmort.models.trend.uncertainty import hazard_factors


def _improvement(dims: tuple[str, ...], name: str) -> PartType:
    return PartType(dims, {"quantity": "improvement", "long_name": name})


LAYOUT = PartsLayout(
    {
        "recent_improvement": _improvement(("age",), "recent yearly fall in the log hazard"),
        "long_run_improvement": _improvement(("age",), "long-run yearly fall in the log hazard"),
        "long_run_rate": _improvement((), "long-run rate, before the taper at old ages"),
        "shock_excess": PartType(("age",), {"long_name": "excess log hazard in the last year"}),
    }
)


@dataclass(frozen=True)
class FittedTrend(Fitted):
    """The results of the steps of :meth:`TrendModel.fit`."""

    training: Training
    surface: Surface
    cohorts: Floats
    long_run: LongRun
    shocks: Shocks
    recent: Trend
    damping: float

    def predict(self, steps: int) -> Floats:
        return _deaths(self._hazards(steps))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        step = self.training.step
        factors = hazard_factors(self.surface, self.long_run, self.shocks, step, n_draws, streams)
        for hazards, factor in zip(self._hazards(steps).swapaxes(0, 1), factors, strict=False):
            factor *= hazards[:, None]
            yield _deaths(factor)

    def fitted_mx(self) -> Floats:
        surface, rates = self.surface, np.full(self.training.deaths.shape, np.nan)
        smooth = _deaths(surface.pattern[:, None] * np.exp(surface.movement + self.cohorts))
        rows = -1 - np.rint(surface.lags / self.training.step).astype(int)
        rates[:, rows] = mx_from_deaths(smooth, self.training.ages)
        return np.where(np.isnan(self.training.deaths), np.nan, rates)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        closed = {"age": self.training.ages[:-1]}
        return {
            "recent_improvement": Part(-self.recent.slope, closed),
            "long_run_improvement": Part(-self.long_run.slope, closed),
            "long_run_rate": Part(self.long_run.rate),
            "shock_excess": Part(self.shocks.excess, closed),
        }

    def _hazards(self, steps: int) -> Floats:
        """Step 6, the forecast (member, step, age)."""
        ages, step = self.surface.ages, self.training.step
        years = np.arange(1, steps * step + 1)[:, None]
        gap = self.recent.slope - self.long_run.slope
        of_cohorts = cohort_slope(gap, self.surface)
        kept = cohort_persistence(years, self.damping)
        slopes = self.damping**years * (gap - of_cohorts)[:, None]
        slopes += kept * along_cohorts(of_cohorts, ages, years, self.recent.lag)
        change = np.cumsum(slopes, axis=1) + self.long_run.change(years)
        change += kept * along_cohorts(self.cohorts[:, -1], ages, years, np.zeros(len(gap)))
        change += self.shocks.remaining(years)
        return np.exp(self.recent.level[:, None] + change[:, step - 1 :: step])


def _deaths(hazards: Floats) -> Floats:
    qx = np.ones((*hazards.shape[:-1], hazards.shape[-1] + 1))
    np.negative(np.expm1(-hazards), out=qx[..., :-1])
    return deaths_from_qx(qx)
