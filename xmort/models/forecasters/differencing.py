"""How often to difference a series, and how to undo it in a forecast."""

import numpy as np

from xmort.kernels.arrays import Floats

MOST_DIFFERENCES = 2
_KPSS_AT_5_PERCENT = 0.463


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
