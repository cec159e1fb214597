"""``forecast``, and the way to summarise one whose paths do not all fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmort.core.labels import chunked, year_step
from xmort.core.recipe import Recipe
from xmort.core.result import Data, Result
from xmort.errors import no_warnings
from xmort.forecasting.diagnostics import (
    DESCRIBED,
    gap_notes,
    notes_of,
    shock_notes,
    status_notes,
    warn_of,
)
from xmort.forecasting.engine import Outputs, run_task, run_tasks
from xmort.forecasting.regions import first_stage
from xmort.forecasting.request import Draws, Request, count_steps, outputs_of
from xmort.forecasting.series import BORROW, Series, Windows
from xmort.kernels.arrays import Floats, Ints
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.fitting import TooFewYearsError

# Paths with more values than the first are made lazily, in blocks of about the second.
_PATH_VALUES_IN_MEMORY = 50_000_000
_PATH_VALUES_IN_A_BLOCK = 8_000_000


def forecast(
    table: Data,
    model: ModelLike = "auto",
    *,
    horizon: int = 30,
    levels: float | Iterable[float] = (80, 95),
    n_draws: int = 1000,
    uncertainty: str = "paths",
    keep_paths: bool = True,
    seed: int | None = None,
    year_weights: Mapping[int, float] | None = None,
    outliers: str | None = None,
    on_error: str = "raise",
) -> xr.Dataset:
    """Forecast a life table from its last year.

    Parameters
    ----------
    table
        Life-table deaths by year and age, or a Dataset of ``deaths`` and ``exposure``. Further
        dimensions broadcast. If it is chunked, the result is lazy.
    model
        The name of a preset, or a model object.
    horizon
        How many calendar years to forecast.
    levels
        The coverage of the intervals, in percent. ``()`` skips the draws.
    n_draws
        How many paths, or bootstrap draws, to make.
    uncertainty
        ``"paths"`` simulates possible futures. ``"bootstrap"`` is the paper's method, whose draws
        give bounds at each age but cannot price anything.
    keep_paths
        Whether the result holds the paths. Intervals of derived quantities need them.
    seed
        Fixes the draws. If None, one is chosen and recorded.
    year_weights
        Weights from 0 to 1 for some years, as in ``{2020: 0, 2021: 0}``.
    outliers
        ``"auto"`` finds shock years and down-weights them, and ``"keep"`` does not. The default is
        the model's: ``"auto"``, ``"regional"`` and the standard models' presets look for them.
    on_error
        ``"flag"`` leaves a population that cannot be fitted as NaN, with the cause in ``status``.

    Returns
    -------
    xarray.Dataset
        ``point``, ``lower``, ``upper`` and ``paths``, as shares of deaths; the input as
        ``training``; and ``status``, ``year_weight``, ``n_repaired``, ``n_filled`` and ``n_zeros``.
        Paths may be added up across populations that have the same ``simulation_id``. Counts are
        kept as ``deaths`` and ``exposure``, and an ensemble's weights as ``ensemble_weight``.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> fc = xmort.forecast(dx, horizon=10, n_draws=100, seed=1)
    >>> e65 = fc.mort.life_expectancy(65).sel(year=2027, sex="female", level=95)
    >>> bool(e65.lower < e65.point < e65.upper)
    True
    """
    resolved = resolve_model(model)
    series = Series.parse(table, [resolved])
    windows = Windows.of(series.table, year_weights, outliers)
    label = model_label(model)
    draws = Draws.checked({label: resolved}, levels, n_draws, uncertainty, seed)
    request = Request(
        models={label: resolved},
        populations=series.populations,
        windows=windows,
        steps=count_steps(horizon, windows),
        draws=draws,
        on_error=on_error,
        keep_paths=bool(keep_paths and draws.levels) and uncertainty == "paths",
        choices=resolved.choices,
    )
    origins, lazy = windows.years[-1:], series.table.lazy
    task = _run_and_warn if lazy else run_task
    try:
        result = run(series, request, origins, lazy=lazy, task=task).as_forecast()
    except TooFewYearsError as error:
        raise TooFewYearsError(f"{error} {BORROW}") from None
    settings = {"model": label, **request.settings(), "shocks_fade": resolved.lets_shocks_fade}
    dataset = with_recipe(result, request.models[label].to_dict(), settings).to_xarray()
    series.warn_of_future_years(origins[0])
    if not lazy:
        warn_of(*notes_of(dataset))
    return dataset


def run(
    series: Series,
    request: Request,
    origins: Ints,
    *,
    lazy: bool,
    task: Callable[..., tuple[Floats, ...]] = run_task,
) -> Outputs:
    """Every model's forecasts from ``origins``, after any first stage that the models need."""
    return run_tasks(series, request, origins, first_stage(series, request), lazy=lazy, task=task)


def with_recipe(result: Result, model: Mapping[str, Any], settings: Mapping[str, Any]) -> Result:
    """A new forecast or backtest, with the record of how it was made."""
    assert result.training is not None
    observed = result.training.deaths.rename(year="training_year")
    return replace(result, recipe=Recipe.of_fit(result.kind, model, settings, observed))


def _run_and_warn(
    origins: Ints,
    shared: np.ndarray,
    cells: Ints,
    factors: Floats,
    deaths: Floats,
    *counts: Floats,
    request: Request,
) -> tuple[Floats, ...]:
    """A lazy forecast can warn only from its tasks, each of its own populations."""
    arrays = run_task(origins, shared, cells, factors, deaths, *counts, request=request)
    outputs = dict(zip(outputs_of(request), arrays, strict=True))
    names = [request.populations.name(cell) for cell in cells.ravel().tolist()]
    by_year = {DESCRIBED: names, "year": request.windows.years}
    block = xr.DataArray(deaths.reshape(cells.size, *deaths.shape[-2:]), by_year, (*by_year, "age"))
    weights = xr.DataArray(outputs["year_weight"].reshape(cells.size, -1), by_year)
    status = xr.DataArray(outputs["status"].ravel(), {DESCRIBED: names})
    shocks = shock_notes(weights, request.windows.weighted_years)
    if shared.flat[0] and cells.min():
        # A shared fit has one set of shocks, which the first task reports.
        shocks = []
    notes = status_notes(status, model=next(iter(request.models)), origin=origins.item())
    warn_of(gap_notes(block) + shocks, notes)
    return arrays


def chunked_if_large(data: Data, horizon: int, n_draws: int) -> Data:
    """A life table or counts, chunked by population if their paths would crowd the memory."""
    apart = [dim for dim in data.dims if dim not in ("sex", "year", "age")]
    if not apart or "year" not in data.dims:
        return data
    values = (
        math.prod(data.sizes.values()) // data.sizes["year"] * n_draws * horizon // year_step(data)
    )
    if values <= _PATH_VALUES_IN_MEMORY:
        return data
    chunks = {apart[0]: max(1, data.sizes[apart[0]] * _PATH_VALUES_IN_A_BLOCK // values)}
    return chunked(data, chunks) if isinstance(data, xr.DataArray) else data.chunk(chunks)


def compute_summaries(forecast: xr.Dataset, *summaries: Any) -> tuple[Any, ...]:
    """The forecast without its paths, and summaries of it, computed in one pass over the paths.

    A lazy forecast warns once, of all its populations, where its tasks would each warn.
    """
    with no_warnings():
        computed = dask.compute(forecast.drop_vars("paths", errors="ignore"), *summaries)
    if forecast["point"].chunks is not None:
        warn_of(*notes_of(computed[0]))
    return computed
