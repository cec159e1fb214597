"""Additive exponential smoothing of many series at once, as R's ``ets(model="AZN")`` fits it."""

from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints

FORMS = ("ANN", "AAdN", "AAN")
MIN_LENGTH = 7
# The number of parameters of each form.
_SIZES = np.array([2, 5, 4])


class EtsFit(NamedTuple):
    """One value for each fit. ``level`` and ``trend`` are the states after its last value.

    ``form`` indexes :data:`FORMS`. A form without a trend has ``beta`` and both trends 0, and a
    form without damping has ``phi`` 1, so one recursion serves all three.
    """

    form: Ints
    aicc: Floats
    alpha: Floats
    beta: Floats
    phi: Floats
    level0: Floats
    trend0: Floats
    level: Floats
    trend: Floats


def fit_ets(series: Floats, lengths: Ints | None = None) -> EtsFit:
    """Fit each row of ``series`` (fits, n) on its first ``lengths`` values; choose by AICc.

    A fit does not depend, even in its last bit, on the other rows.
    """
    from xmort.kernels.simd.ets_search import search, smooth  # loads numba

    series = np.asarray(series, dtype=float)
    count, longest = series.shape
    lengths = np.full(count, longest) if lengths is None else np.asarray(lengths, dtype=np.int64)
    if lengths.shape != (count,) or ((lengths < MIN_LENGTH) | (lengths > longest)).any():
        raise ValueError(f"Each series needs one length from {MIN_LENGTH} to {longest}.")
    order = np.argsort(-lengths, kind="stable")
    rows = np.repeat(order, len(FORMS))
    candidates = np.empty((count, len(FORMS), 6))
    candidates[order] = search(series, rows, lengths[rows], np.tile(_SIZES, count)).reshape(
        candidates.shape
    )
    k = _SIZES + 1
    with np.errstate(divide="ignore"):  # no degrees of freedom: the form is never chosen
        aicc = candidates[..., -1] + 2 * k + 2 * k * (k + 1) / (lengths[:, None] - k - 1)
    form = aicc.argmin(axis=1)
    parameters = candidates[np.arange(count), form, :-1].T
    level, trend = smooth(series, lengths, parameters)[1]
    return EtsFit(form, aicc.min(axis=1), *parameters, level, trend)  # type: ignore[call-arg]


def forecast_ets(fit: EtsFit, horizon: int) -> Floats:
    """(fits, horizon): the forecasts 1 to ``horizon`` steps after each fit's last value."""
    damping = np.cumprod(np.repeat(fit.phi[:, None], horizon, axis=1), axis=1)
    return fit.level[:, None] + damping.cumsum(axis=1) * fit.trend[:, None]


def ets_errors(fit: EtsFit, series: Floats) -> Floats:
    """(fits, n): the one-step errors of each fit along the whole of its row of ``series``."""
    from xmort.kernels.simd.ets_search import smooth

    series = np.asarray(series, dtype=float)
    if len(series) != len(fit.form):
        raise ValueError(f"There are {len(fit.form)} fits but {len(series)} series.")
    parameters = np.stack([fit.alpha, fit.beta, fit.phi, fit.level0, fit.trend0])
    return smooth(series, np.full(len(series), series.shape[1]), parameters)[0]
