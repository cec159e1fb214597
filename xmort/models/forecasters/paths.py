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
) -> Iterator[Floats]:
    """For each step of ``point`` (series, step), draws (series, draw) about it.

    They hold the shocks to come, and the errors of the estimated trend and variance. The series
    have ``n_years`` values, of which all but ``n_observed`` were interpolated.
    """
    (n_series, n_shocks), steps = errors.shocks.shape, point.shape[1]
    # Interpolated years have next to no error, and would understate the variance.
    gaps = np.sqrt(n_years / n_observed)
    spread = gaps * spread_factors(n_observed - 2, n_draws, streams.generator(0))

    def shock(*key: int) -> Floats:
        return errors.shocks @ year_multipliers(n_shocks, n_draws, streams.generator(*key)) * spread

    trend = errors.trend_error[:, None] * shock(0, 0)
    shocks = np.empty((n_series, steps, n_draws))
    for step in range(1, steps + 1):
        shocks[:, step - 1] = shock(step)
        carried = (errors.persistence[:, None, step - 1 :: -1] @ shocks[:, :step])[:, 0]
        yield point[:, step - 1, None] + step * trend + carried
