"""A fitted trend model: its point forecast, its paths, and what ``xmort.fit`` shows of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import deaths_from_qx, mx_from_deaths
from xmort.models.base import Fitted, RandomStreams
from xmort.models.parts import Layout, Part, PartType
from xmort.models.training import Training
from xmort.models.trend.surface import Surface
from xmort.models.trend.uncertainty import hazard_factors


def _improvement(dims: tuple[str, ...], name: str) -> PartType:
    return PartType(dims, {"quantity": "improvement", "long_name": name})


LAYOUT = Layout(
    {
        "recent_improvement": _improvement(("age",), "recent yearly fall in the log hazard"),
        "long_run_improvement": _improvement(("age",), "long-run yearly fall in the log hazard"),
        "long_run_rate": _improvement((), "long-run rate, before the taper at old ages"),
    }
)


@dataclass(frozen=True)
class FittedTrend(Fitted):
    """``level`` is a log hazard, and ``recent`` and ``long_run`` its slopes, each (member, age)."""

    training: Training
    surface: Surface
    level: Floats
    recent: Floats
    long_run: Floats
    rates: Floats
    taper: Floats
    damping: float

    def predict(self, steps: int) -> Floats:
        return _deaths(self._hazards(steps))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        factors = hazard_factors(self.surface, self.taper, self.training.step, n_draws, streams)
        for hazards, factor in zip(self._hazards(steps).swapaxes(0, 1), factors, strict=False):
            factor *= hazards[:, None]
            yield _deaths(factor)

    def fitted_mx(self) -> Floats:
        surface, rates = self.surface, np.full(self.training.deaths.shape, np.nan)
        smooth = _deaths(surface.pattern[:, None] * np.exp(surface.movement))
        rows = -1 - np.rint(surface.lags / self.training.step).astype(int)
        rates[:, rows] = mx_from_deaths(smooth, self.training.ages)
        return np.where(np.isnan(self.training.deaths), np.nan, rates)

    def parts(self, layout: Layout) -> dict[str, Part]:
        closed = {"age": self.training.ages[:-1]}
        return {
            "recent_improvement": Part(-self.recent, closed),
            "long_run_improvement": Part(-self.long_run, closed),
            "long_run_rate": Part(self.rates),
        }

    def _hazards(self, steps: int) -> Floats:
        """Step 5. Recent minus long-run slope is shifted along cohorts, and damped each year."""
        ages, step = self.surface.ages, self.training.step
        years = np.arange(1, steps * step + 1)[:, None]
        infant = ages < 1
        youngest = ages[~infant].min(initial=np.inf)
        age_at_origin = np.where(infant, ages, np.maximum(ages - years, youngest))
        gap = np.stack([np.interp(age_at_origin, ages, row) for row in self.recent - self.long_run])
        change = np.cumsum(self.long_run[:, None] + self.damping**years * gap, axis=1)
        return np.exp(self.level[:, None] + change[:, step - 1 :: step])


def _deaths(hazards: Floats) -> Floats:
    qx = np.ones((*hazards.shape[:-1], hazards.shape[-1] + 1))
    np.negative(np.expm1(-hazards), out=qx[..., :-1])
    return deaths_from_qx(qx)
