"""ARIMA without moving-average terms, by exact likelihood.

With no such terms the likelihood needs no Kalman filter, and a fit takes milliseconds. The
parameters are the partial autocorrelations: any that lie between -1 and 1 are stationary.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.forecasters.base import BuiltInForecaster, ErrorModel, ScoreForecast, unbiased
from xmort.models.forecasters.differencing import (
    arima_name,
    count_differences,
    integrate,
    is_constant,
)

_HIGHEST_ORDER = 3
_LARGEST_PARTIAL = 0.9999


class _Process(NamedTuple):
    """A stationary autoregression, fitted to a series."""

    partials: Floats
    mean: float
    residuals: Floats

    @property
    def coefficients(self) -> Floats:
        """The weights of the last value, the one before, ..., by Levinson's recursion."""
        weights = np.zeros(0)
        for partial in self.partials:
            weights = np.append(weights - partial * weights[::-1], partial)
        return weights

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood, up to a constant."""
        squares = np.maximum(self.residuals @ self.residuals, np.finfo(float).tiny)
        lags = np.arange(1, len(self.partials) + 1)
        return float(len(self.residuals) * np.log(squares) - lags @ np.log1p(-(self.partials**2)))

    @property
    def aicc(self) -> float:
        n, k = len(self.residuals), len(self.partials) + 2
        return self.misfit + 2 * k * n / (n - k - 1)


@dataclass(frozen=True)
class Autoregression(BuiltInForecaster):
    """ARIMA(order, differences, 0) with a mean or a drift.

    Without ``differences``, the KPSS test chooses 0 or 1. Without ``order``, AICc chooses it.
    The drift is never dropped: a small population's noise can hide a real trend.
    """

    order: int | None = None
    differences: int | None = None

    _fit_seconds = 0.03

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        count, n = series.shape
        point, forms = np.empty((count, steps)), []
        errors = ErrorModel(np.empty((count, n - 1)), np.empty((count, steps)), np.empty(count))
        for i, values in enumerate(series):
            d = count_differences(values, 1) if self.differences is None else self.differences
            changes = np.diff(values, d)
            process = _estimate(changes, self.order)
            weights, p = process.coefficients, len(process.partials)
            ahead = process.mean + _continued(changes - process.mean, weights, steps)
            impulse = np.append(1, _continued(np.append(np.zeros(p), 1), weights, steps - 1))
            point[i], errors.persistence[i] = integrate(values, d, ahead, impulse)
            errors.shocks[i] = unbiased(process.residuals, p + 1)[1 - d :]
            errors.trend_error[i] = d / (1 - weights.sum()) / np.sqrt(len(changes))
            forms.append(arima_name(p, d, 0, with_mean=True))
        return ScoreForecast(point, forms, errors)


def _estimate(values: Floats, order: int | None) -> _Process:
    """Burg's estimates choose the order, and start the search for the maximum likelihood."""
    from scipy.optimize import minimize

    if is_constant(values):
        return _process(values, np.zeros(0))
    if order is None:
        partials = _burg(values, min(_HIGHEST_ORDER, max(len(values) // 3 - 2, 0)))
        orders = range(len(partials) + 1)
        start = min((_process(values, partials[:p]) for p in orders), key=lambda fit: fit.aicc)
    else:
        start = _process(values, _burg(values, order))
    if not start.partials.size:
        return start

    def at(free: Floats) -> _Process:
        return _process(values, _LARGEST_PARTIAL * np.tanh(free))

    first = np.arctanh(start.partials)
    return at(minimize(lambda free: at(free).misfit / len(values), first, tol=1e-6).x)


def _process(values: Floats, partials: Floats) -> _Process:
    """The likeliest mean given these partial autocorrelations, by generalised least squares."""
    series, ones = _innovations(np.stack([values, np.ones(len(values))]), partials)
    mean = float(series @ ones / (ones @ ones))
    return _Process(partials, mean, series - mean * ones)


def _innovations(rows: Floats, partials: Floats) -> Floats:
    """One-step errors by the lattice filter. The first few are scaled to the others' variance."""
    forward, backward = rows.copy(), rows
    for lag, partial in enumerate(partials, start=1):
        later, earlier = forward[:, lag:], backward[:, :-1]
        backward = earlier - partial * later
        later -= partial * earlier
        forward[:, :lag] *= np.sqrt(1 - partial**2)
    return forward


def _burg(values: Floats, order: int) -> Floats:
    """Partial autocorrelations that minimise the forward and backward errors, lag by lag."""
    forward = backward = values - values.mean()
    partials = np.zeros(order)
    for lag in range(order):
        later, earlier = forward[1:], backward[:-1]
        partial = 2 * later @ earlier / (later @ later + earlier @ earlier)
        partials[lag] = partial = np.clip(partial, -0.99, 0.99)
        forward, backward = later - partial * earlier, earlier - partial * later
    return partials


def _continued(values: Floats, weights: Floats, steps: int) -> Floats:
    """The next values of an autoregression about 0, with no further shocks."""
    p = len(weights)
    series = np.append(values[len(values) - p :], np.zeros(steps))
    for step in range(steps if p else 0):
        series[p + step] = weights[::-1] @ series[step : p + step]
    return series[p:]
