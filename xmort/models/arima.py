"""ARIMA forecasts of one series: with automatic orders, or quickly without moving averages."""

import threading
import warnings
from typing import Any, NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats

MOST_DIFFERENCES = 2
_KPSS_AT_5_PERCENT = 0.463


class ArimaForecast(NamedTuple):
    """One series' forecast, the name of its form, and one row of an ``ErrorModel``."""

    point: Floats
    form: str
    shocks: Floats
    persistence: Floats
    trend_error: float


def unbiased(residuals: Floats, n_parameters: Floats | int) -> Floats:
    """Residuals scaled up for the degrees of freedom that fitting used."""
    n = residuals.shape[-1]
    return residuals * np.sqrt(n / np.maximum(n - np.asarray(n_parameters), 1))[..., None]


def count_differences(values: Floats, most: int = MOST_DIFFERENCES) -> int:
    """The fewest differences after which the KPSS test accepts the series as stationary."""
    for d in range(most):
        changes = np.diff(values, d)
        if is_constant(changes) or kpss_statistic(changes) < _KPSS_AT_5_PERCENT:
            return d
    return most


def kpss_statistic(values: Floats) -> float:
    """The mean squared partial sum over n times the long-run variance, by Bartlett's weights."""
    n, centred = len(values), values - values.mean()
    lags = int(3 * np.sqrt(n) / 13)
    products = np.correlate(centred, centred, "full")[n - 1 - lags : n + lags]
    long_run = products @ np.bartlett(2 * lags + 3)[1:-1]
    return float((centred.cumsum() ** 2).mean() / long_run)


def is_constant(values: Floats) -> bool:
    return bool(np.ptp(values) <= 1e-9 * np.abs(values).max())


def integrate(values: Floats, d: int, ahead: Floats, persistence: Floats) -> tuple[Floats, Floats]:
    """The forecast of ``values`` and the effect of a shock, from those of their differences."""
    for order in reversed(range(d)):
        ahead = np.diff(values, order)[-1] + np.cumsum(ahead)
        persistence = np.cumsum(persistence)
    return ahead, persistence


def arima_name(p: int, d: int, q: int, *, with_mean: bool) -> str:
    constant = " with drift" if d else " with mean"
    return f"ARIMA({p},{d},{q}){constant if with_mean else ''}"


# Automatic ARIMA (Hyndman and Khandakar, 2008).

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


def auto_arima(values: Floats, steps: int) -> ArimaForecast:
    """Differences by the KPSS test, then a stepwise search on AICc."""
    import statsmodels.tsa.api  # noqa: F401  (its import resets the warning filters)
    from statsmodels.tsa.arima_process import arma2ma

    d = count_differences(values)
    changes = np.diff(values, d)
    # The optimiser's tolerances suit a series of unit size.
    scale = float(np.abs(changes).mean()) or 1.0
    with _FILTER_LOCK, warnings.catch_warnings():
        # Candidates that do not converge are expected, and lose on AICc. Notices of deprecation
        # belong to neither category, and still get through.
        for category in (UserWarning, RuntimeWarning):
            warnings.filterwarnings("ignore", category=category, module=_NOISY_MODULES)
        best = _search(changes / scale, allow_mean=d < MOST_DIFFERENCES)
        ahead = np.full(steps, best.mean) if best.results is None else best.results.forecast(steps)
    point, persistence = integrate(values, d, ahead * scale, arma2ma(best.ar, best.ma, lags=steps))
    p, q = len(best.ar) - 1, len(best.ma) - 1
    shocks = unbiased(best.residuals * scale, p + q + bool(best.mean))[MOST_DIFFERENCES - d :]
    trend_error = (d == 1) * abs(best.ma.sum() / best.ar.sum()) / np.sqrt(len(changes))
    form = arima_name(p, d, q, with_mean=bool(best.mean))
    return ArimaForecast(point, form, shocks, persistence, trend_error)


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


# ARIMA without moving-average terms, by exact likelihood.
#
# With no such terms the likelihood needs no Kalman filter, and a fit takes milliseconds. The
# parameters are the partial autocorrelations: any that lie between -1 and 1 are stationary.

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


def autoregression(
    values: Floats, steps: int, order: int | None, differences: int | None
) -> ArimaForecast:
    """ARIMA(order, differences, 0) with a mean or a drift. None leaves the choice to the data."""
    d = count_differences(values, 1) if differences is None else differences
    changes = np.diff(values, d)
    process = _estimate(changes, order)
    weights, p = process.coefficients, len(process.partials)
    ahead = process.mean + _continued(changes - process.mean, weights, steps)
    impulse = np.append(1, _continued(np.append(np.zeros(p), 1), weights, steps - 1))
    point, persistence = integrate(values, d, ahead, impulse)
    shocks = unbiased(process.residuals, p + 1)[1 - d :]
    trend_error = d / (1 - weights.sum()) / np.sqrt(len(changes))
    form = arima_name(p, d, 0, with_mean=True)
    return ArimaForecast(point, form, shocks, persistence, trend_error)


def _estimate(values: Floats, order: int | None) -> _Process:
    """Burg's estimates choose the order, and start the search for the maximum likelihood."""
    from scipy.optimize import minimize

    if order == 0 or is_constant(values):
        return _process(values, np.zeros(0))
    if order is None:
        partials = _burg(values, min(_HIGHEST_ORDER, max(len(values) // 3 - 2, 0)))
        orders = range(len(partials) + 1)
        return _estimate(values, min(orders, key=lambda p: _process(values, partials[:p]).aicc))
    if order == 1:
        return _process(values, np.array([_first_order_partial(values)]))

    def at(free: Floats) -> _Process:
        return _process(values, _LARGEST_PARTIAL * np.tanh(free))

    first = np.arctanh(_burg(values, order))
    return at(minimize(lambda free: at(free).misfit / len(values), first, tol=1e-6).x)


def _first_order_partial(values: Floats) -> float:
    """The likeliest coefficient of an AR(1), whose misfit depends on only four sums."""
    from scipy.optimize import brentq

    n, x = len(values), values - values.mean()
    squares, inner_squares = float(x @ x), float(x[1:-1] @ x[1:-1])
    products, ends = float(x[1:] @ x[:-1]), float(x[0] + x[-1])

    def slope(phi: float) -> float:
        """Of the misfit ``n log(residual) - log(1 - phi^2)``, over 2."""
        mean = phi * ends / (n - (n - 2) * phi)
        lagged = products + mean * ends + (n - 1) * mean**2
        inner = inner_squares + 2 * mean * ends + (n - 2) * mean**2
        residual = squares + n * mean**2 - 2 * phi * lagged + phi**2 * inner
        return n * (phi * inner - lagged) / residual + phi / (1 - phi**2)

    if slope(_LARGEST_PARTIAL) <= 0:
        return _LARGEST_PARTIAL
    if slope(-_LARGEST_PARTIAL) >= 0:
        return -_LARGEST_PARTIAL
    return float(brentq(slope, -_LARGEST_PARTIAL, _LARGEST_PARTIAL, xtol=1e-10))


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
    series, by_lag = values.tolist(), list(enumerate(weights.tolist(), start=1))
    for _ in range(steps):
        series.append(sum([weight * series[-lag] for lag, weight in by_lag], 0.0))
    return np.array(series[len(values) :])
