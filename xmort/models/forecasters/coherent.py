"""Common series that may trend, beside members' own series that return to their means."""

from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.forecasters.autoregression import Autoregression
from xmort.models.forecasters.base import BuiltInForecaster, ErrorModel, Forecaster, ScoreForecast


@dataclass(frozen=True)
class Coherent(BuiltInForecaster):
    """``common`` forecasts the first ``n_common`` series; the rest are stationary AR(order)."""

    common: Forecaster
    n_common: int
    order: int | None = None

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        common = self.common._fit(series[: self.n_common], steps)
        own = Autoregression(self.order, differences=0)._fit(series[self.n_common :], steps)
        errors = None
        if common.errors and own.errors:
            n_shocks = min(common.errors.shocks.shape[1], own.errors.shocks.shape[1])
            both = (e._replace(shocks=e.shocks[:, -n_shocks:]) for e in (common.errors, own.errors))
            errors = ErrorModel(*map(np.concatenate, zip(*both, strict=True)))
        return ScoreForecast(np.vstack([common.point, own.point]), common.forms + own.forms, errors)
