"""Automatic ARIMA: differences by the KPSS test, then a stepwise search on AICc."""

import threading
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.forecasters.base import BuiltInForecaster, ErrorModel, ScoreForecast, unbiased
from xmort.models.forecasters.differencing import (
    MOST_DIFFERENCES,
    arima_name,
    count_differences,
    integrate,
    is_constant,
)

_HIGHEST_ORDER = 3
_SMALLEST_ROOT = 1.01
_NOISY_MODULES = r"statsmodels|scipy|numpy|.*\.arima$"
# Warning filters are global, so only one thread at a time may change them.
_FILTER_LOCK = threading.Lock()


class _Arma(NamedTuple):
    """A model of the differenced series."""

    aicc: float
    ar: Floats
    ma: Floats
    mean: float
    residuals: Floats
    results: Any


@dataclass(frozen=True)
class AutoArima(BuiltInForecaster):
    """Hyndman and Khandakar's procedure, on statsmodels' likelihood."""

    _fit_seconds = 1.0

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        import statsmodels.tsa.api  # noqa: F401  (its import resets the warning filters)

        count, n = series.shape
        point, forms = np.empty((count, steps)), []
        errors = ErrorModel(
            np.empty((count, n - MOST_DIFFERENCES)), np.empty((count, steps)), np.empty(count)
        )
        with _FILTER_LOCK, warnings.catch_warnings():
            # Candidates that do not converge are expected, and lose on AICc. Notices of
            # deprecation belong to neither category, and still get through.
            for category in (UserWarning, RuntimeWarning):
                warnings.filterwarnings("ignore", category=category, module=_NOISY_MODULES)
            for i, values in enumerate(series):
                point[i], form, parts = _forecast_one(values, steps)
                forms.append(form)
                errors.shocks[i], errors.persistence[i], errors.trend_error[i] = parts
        return ScoreForecast(point, forms, errors)


def _forecast_one(values: Floats, steps: int) -> tuple[Floats, str, tuple[Floats, Floats, float]]:
    from statsmodels.tsa.arima_process import arma2ma

    d = count_differences(values)
    changes = np.diff(values, d)
    # The optimiser's tolerances suit a series of unit size.
    scale = float(np.abs(changes).mean()) or 1.0
    best = _search(changes / scale, allow_mean=d < MOST_DIFFERENCES)
    ahead = np.full(steps, best.mean) if best.results is None else best.results.forecast(steps)
    point, persistence = integrate(values, d, ahead * scale, arma2ma(best.ar, best.ma, lags=steps))
    p, q = len(best.ar) - 1, len(best.ma) - 1
    shocks = unbiased(best.residuals * scale, p + q + bool(best.mean))[MOST_DIFFERENCES - d :]
    trend_error = (d == 1) * abs(best.ma.sum() / best.ar.sum()) / np.sqrt(len(changes))
    return point, arima_name(p, d, q, with_mean=bool(best.mean)), (shocks, persistence, trend_error)


def _search(changes: Floats, *, allow_mean: bool) -> _Arma:
    if is_constant(changes):
        return _white_noise(changes, with_mean=True)
    tried: dict[tuple[int, int, bool], _Arma | None] = {}
    candidates = [(p, q, allow_mean) for p, q in ((0, 0), (1, 0), (0, 1))] + [(0, 0, False)]
    while new := [order for order in dict.fromkeys(candidates) if order not in tried]:
        tried |= {order: _fit_arma(changes, *order) for order in new}
        fitted = {order: arma for order, arma in tried.items() if arma is not None}
        p, q, with_mean = min(fitted, key=lambda order: fitted[order].aicc)
        moves = ((p + 1, q), (p, q + 1), (p + 1, q + 1), (p - 1, q), (p, q - 1))
        candidates = [(*m, with_mean) for m in moves if min(m) >= 0 and max(m) <= _HIGHEST_ORDER]
        candidates.append((p, q, allow_mean and not with_mean))
    return fitted[p, q, with_mean]


def _fit_arma(changes: Floats, p: int, q: int, with_mean: bool) -> _Arma | None:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    if p == q == 0:
        return _white_noise(changes, with_mean=with_mean)
    n, k = len(changes), p + q + with_mean + 1
    if n < 3 * k:
        return None
    model = SARIMAX(
        changes, order=(p, 0, q), trend="c" if with_mean else "n", concentrate_scale=True
    )
    try:
        results = model.fit(disp=False, cov_type="none")
    except np.linalg.LinAlgError:
        return None
    roots = np.abs(np.concatenate([results.arroots, results.maroots]))
    if not np.isfinite(results.llf) or roots.min() < _SMALLEST_ROOT:
        return None
    ar, ma = results.polynomial_ar, results.polynomial_ma
    mean = results.params[0] / ar.sum() if with_mean else 0.0
    return _Arma(_aicc(results.llf, k, n), ar, ma, mean, results.resid, results)


def _white_noise(changes: Floats, *, with_mean: bool) -> _Arma:
    mean, n = changes.mean() * with_mean, len(changes)
    variance = max(np.mean((changes - mean) ** 2), np.finfo(float).tiny)
    log_likelihood = -n / 2 * (np.log(2 * np.pi * variance) + 1)
    aicc = _aicc(log_likelihood, with_mean + 1, n)
    return _Arma(aicc, np.ones(1), np.ones(1), mean, changes - mean, None)


def _aicc(log_likelihood: float, k: int, n: int) -> float:
    return -2 * log_likelihood + 2 * k * n / (n - k - 1)
