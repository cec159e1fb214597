"""Exponential smoothing, as R's ``ets(y, model = "AZN")`` estimates it."""

from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.kernels.ets import FORMS, ets_errors, fit_ets, forecast_ets
from xmort.models.base import MIN_YEARS
from xmort.models.forecasters.base import BuiltInForecaster, ErrorModel, ScoreForecast, unbiased

_N_PARAMETERS = {"ANN": 2, "AAdN": 5, "AAN": 4}


@dataclass(frozen=True)
class ExponentialSmoothing(BuiltInForecaster):
    """No trend, a damped trend or a linear one, whichever has the lowest AICc."""

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        fit, n = fit_ets(series), series.shape[1]
        forms = [FORMS[form] for form in fit.form]
        trended = np.array([form != "ANN" for form in forms], dtype=bool)
        damped_sums = np.cumsum(fit.phi[:, None] ** np.arange(1, steps), axis=1)
        later = fit.alpha[:, None] + np.where(trended[:, None], fit.beta[:, None] * damped_sums, 0)
        errors = ErrorModel(
            shocks=unbiased(ets_errors(fit, series), np.array([_N_PARAMETERS[f] for f in forms])),
            persistence=np.column_stack([np.ones(len(series)), later]),
            # The slope of a random walk (alpha = 1) or of a noisy line (alpha = 0). Choosing
            # no trend is an estimate of it too, so every form has this error.
            trend_error=np.sqrt(fit.alpha**2 / n + 12 * (1 - fit.alpha) / n**3),
        )
        return ScoreForecast(forecast_ets(fit, steps), forms, errors)

    def _forecast_prefixes(self, series: Floats, steps: int) -> Floats:
        lengths = np.arange(MIN_YEARS, series.shape[1])
        fit = fit_ets(np.repeat(series, len(lengths), axis=0), np.tile(lengths, len(series)))
        return forecast_ets(fit, steps).reshape(len(series), len(lengths), steps)
