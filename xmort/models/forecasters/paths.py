"""Sample paths of series about their forecasts."""

from collections.abc import Iterator

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.base import RandomStreams
from xmort.models.forecasters.base import ErrorModel
from xmort.models.noise import spread_factors, year_multipliers


def series_paths(
    point: Floats,
    errors: ErrorModel,
    n_draws: int,
    streams: RandomStreams,
    *,
    n_years: int,
    n_observed: int,
    last_period: int | None = None,
) -> Iterator[Floats]:
    """For each step of ``point`` (series, step), draws (series, draw) about it.

    They hold the shocks to come, and the errors of the estimated trend and variance. The series
    have ``n_years`` values, of which all but ``n_observed`` were interpolated.

    Random numbers count years from the series' end or, given ``last_period`` (its last year over
    the step), by the calendar. Sexes then stay dependent even if one's last years were left out.
    """
    past = errors.shocks if last_period is None else _by_calendar(errors.shocks, last_period)
    (n_series, n_shocks), steps = past.shape, point.shape[1]
    # Interpolated years have next to no error, and would understate the variance.
    gaps = np.sqrt(n_years / n_observed)
    spread = gaps * spread_factors(n_observed - 2, n_draws, streams.generator(0))

    def shock(*key: int) -> Floats:
        return past @ year_multipliers(n_shocks, n_draws, streams.generator(*key)) * spread

    trend = errors.trend_error[:, None] * shock(0, 0)
    shocks = np.empty((n_series, steps, n_draws))
    for step in range(1, steps + 1):
        shocks[:, step - 1] = shock(step + (last_period or 0) % 2**32)
        carried = (errors.persistence[:, None, step - 1 :: -1] @ shocks[:, :step])[:, 0]
        yield point[:, step - 1, None] + step * trend + carried


def _by_calendar(shocks: Floats, last_period: int) -> Floats:
    """Shocks with the same mean square, each in the column of its period modulo a power of 2."""
    n = shocks.shape[1]
    n_columns = 1 << (n - 1).bit_length()
    padded = np.pad(shocks, [(0, 0), (n_columns - n, 0)]) * np.sqrt(n_columns / n)
    return np.roll(padded, last_period, axis=1)
