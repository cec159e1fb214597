"""The tail of a simulated value, and how well a number of paths measures it."""

import numpy as np
import xarray as xr

from xmort.errors import ForecastWarning, warn
from xmort.kernels.arrays import Floats

_RESAMPLES = 200


def risk_measures(
    values: xr.DataArray, best: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    """Value at risk and expected shortfall along ``path``, with their standard errors.

    ``levels`` are in percent, along ``level``. Both measures are in excess of ``best``.
    """
    count = values.sizes["path"]
    if count * (100 - (highest := float(levels.max()))) < 100 - 1e-6:
        warn(
            f"Not one of {count} paths is expected beyond the {highest:g}% level, so the risk "
            "there is understated. Forecast with a larger n_draws.",
            ForecastWarning,
        )
    percentile, tail_mean, *errors = xr.apply_ufunc(
        lambda paths, at: (percentiles(paths, at), tail_means(paths, at), *_errors(paths, at)),
        values,
        levels,
        input_core_dims=[["path"], ["level"]],
        output_core_dims=[["level"]] * 4,
    )
    return {
        "percentile": percentile,
        "value_at_risk": percentile - best,
        "value_at_risk_error": errors[0],
        "expected_shortfall": tail_mean - best,
        "expected_shortfall_error": errors[1],
    }


def percentiles(values: Floats, levels: Floats) -> Floats:
    """Quantiles over the last axis, which ``levels`` in percent replace."""
    return np.moveaxis(np.quantile(values, levels / 100, axis=-1), 0, -1)


def tail_means(values: Floats, levels: Floats) -> Floats:
    """The mean of the `percentiles` beyond each level, so never less than the percentile itself."""
    ordered = np.sort(values, axis=-1)
    count = values.shape[-1]
    if count == 1:
        return np.repeat(ordered, len(levels), axis=-1)
    # The quantile function is linear between neighbouring values: add up its trapezia.
    cut = levels / 100 * (count - 1)
    share = np.clip(np.arange(1, count)[:, None] - cut, 0, 1)
    areas = ordered[..., 1:] @ share - np.diff(ordered, axis=-1) @ (share**2 / 2)
    return areas / (count - 1 - cut)


def _errors(values: Floats, levels: Floats) -> Floats:
    """How the two measures vary when the paths are resampled: the bootstrap's standard errors."""
    rng, ordered, measures = np.random.default_rng(0), np.sort(values, axis=-1), []
    for _ in range(_RESAMPLES):
        resampled = ordered[..., np.sort(rng.integers(values.shape[-1], size=values.shape[-1]))]
        excess = resampled - resampled.mean(axis=-1, keepdims=True)
        measures.append([percentiles(excess, levels), tail_means(excess, levels)])
    return np.std(measures, axis=0, ddof=1)


def as_precisely_as(value: float, error: float) -> str:
    """``value`` as text, down to the second significant digit of its standard ``error``."""
    if not np.isfinite([value, error]).all():
        return "-"
    decimals = min(1 - int(np.floor(np.log10(error))), 2) if error > 0 else 2
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"
