"""Summaries of forecasts of many populations, whose paths may not all fit in memory."""

from typing import Any

import dask
import xarray as xr

from xmort.core.labels import chunked, population_dims, year_step
from xmort.errors import no_warnings
from xmort.forecasting.aggregate import aggregate
from xmort.forecasting.diagnostics import data_notes, status_notes, warn_of
from xmort.schema.counts import WEIGHTS
from xmort.schema.results import settings_of
from xmort.untyped.apply import Data

_PATH_VALUES_IN_MEMORY = 50_000_000
_PATH_VALUES_IN_A_BLOCK = 8_000_000


def chunked_if_large(data: Data, horizon: int, n_draws: int) -> Data:
    """A life table or counts, chunked by population if their paths would crowd the memory."""
    table = data if isinstance(data, xr.DataArray) else data["deaths"]
    apart = [dim for dim in population_dims(table) if dim != "sex"]
    if not apart or "year" not in table.dims:
        return data
    values = table.size // table.sizes["year"] * n_draws * horizon // year_step(table)
    if values <= _PATH_VALUES_IN_MEMORY:
        return data
    at_once = max(1, table.sizes[apart[0]] * _PATH_VALUES_IN_A_BLOCK // values)
    chunks = {apart[0]: at_once}
    return chunked(data, chunks) if isinstance(data, xr.DataArray) else data.chunk(chunks)


def whole_of(forecast: xr.Dataset) -> xr.Dataset | None:
    """The total of regions that were forecast together, if exposures or weights say how."""
    regions = [dim for dim in forecast["status"].dims if dim != "sex"]
    together = settings_of(forecast).get("joint_dims", [])
    weighted = "exposure" in forecast or WEIGHTS in forecast
    if len(regions) != 1 or regions[0] not in together or not weighted:
        return None
    return aggregate(forecast, str(regions[0])) if forecast.sizes[regions[0]] > 1 else None


def compute_summaries(forecast: xr.Dataset, *summaries: Any) -> tuple[Any, ...]:
    """The forecast without its paths, and summaries of it, computed in one pass over the paths.

    A lazy forecast warns once, of all its populations, where its tasks would each warn.
    """
    with no_warnings():
        computed = dask.compute(forecast.drop_vars("paths", errors="ignore"), *summaries)
    if forecast["point"].chunks is not None:
        warn_of(data_notes(computed[0]), status_notes(computed[0]["status"]))
    return computed
