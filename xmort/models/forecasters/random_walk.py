"""Random walks, with and without drift."""

from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.forecasters.base import (
    BuiltInForecaster,
    ScoreForecast,
    random_walk_errors,
    unbiased,
)


@dataclass(frozen=True)
class RandomWalk(BuiltInForecaster):
    """The last value, plus the average change each step if ``drift``."""

    drift: bool

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        changes = np.diff(series, axis=1)
        slope = changes.mean(axis=1, keepdims=True) * self.drift
        shocks = unbiased(changes - slope, int(self.drift))
        return ScoreForecast(
            point=series[:, -1:] + slope * np.arange(1, steps + 1),
            forms=["random walk with drift" if self.drift else "random walk"] * len(series),
            errors=random_walk_errors(shocks, steps, drift=self.drift),
        )
