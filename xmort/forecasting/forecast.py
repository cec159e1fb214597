"""``forecast``."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
import xarray as xr

from xmort.forecasting.diagnostics import (
    DESCRIBED,
    data_notes,
    gap_notes,
    shock_notes,
    status_notes,
    warn_of,
)
from xmort.forecasting.engine import run_task, run_tasks
from xmort.forecasting.regions import first_stage
from xmort.forecasting.request import Draws, Request, count_steps, outputs_of
from xmort.forecasting.series import Populations, Series, Windows, as_series, warn_of_future_years
from xmort.kernels.arrays import Floats, Ints
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.schema.edits import with_records
from xmort.schema.results import result_attrs


def forecast(
    table: xr.DataArray | xr.Dataset,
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
        ``"auto"`` finds shock years and down-weights them, and ``"keep"`` does not. By default
        only the model ``"auto"`` looks for them.
    on_error
        ``"flag"`` leaves a population that cannot be fitted as NaN, with the cause in ``status``.

    Returns
    -------
    xarray.Dataset
        ``point``, ``lower``, ``upper`` and ``paths``, as shares of deaths; the input as
        ``training``; and ``status``, ``year_weight``, ``n_repaired``, ``n_filled`` and ``n_zeros``.
        Paths may be added up across populations that have the same ``simulation_id``. Counts are
        kept as ``deaths`` and ``exposure``.
    """
    resolved = resolve_model(model)
    series = as_series(table, [resolved])
    windows = Windows.of(series.table, year_weights, outliers)
    models = {model_label(model): resolved}
    draws = Draws.checked(models, levels, n_draws, uncertainty, seed)
    request = Request(
        models=models,
        populations=Populations.of(series.table),
        windows=windows,
        steps=count_steps(horizon, windows),
        draws=draws,
        on_error=on_error,
        keep_paths=bool(keep_paths and draws.levels) and uncertainty == "paths",
        choices=resolved.choices,
    )
    origin, lazy = int(windows.years[-1]), series.lazy
    task = _run_and_warn if lazy else run_task
    result = run(series, request, np.array([origin]), lazy=lazy, task=task)
    result = result.isel(model=0, drop=True).isel(origin=0)
    # Not swap_dims, which breaks up the index of a stacked dimension.
    result = result.drop_indexes("horizon").rename_dims(horizon="year")
    result = with_records(result.assign_coords(year=origin + request.horizons))
    result.attrs = result_attrs(
        "forecast",
        model=request.models[model_label(model)].to_dict(),
        settings={"model": model_label(model), **request.settings()},
        training=result["training"],
    )
    warn_of_future_years(series.table, origin)
    if not lazy:
        warn_of(data_notes(result), status_notes(result["status"]))
    return result


def run(
    series: Series,
    request: Request,
    origins: Ints,
    *,
    lazy: bool,
    task: Callable[..., tuple[Floats, ...]] = run_task,
) -> xr.Dataset:
    """Every model's forecasts from ``origins``, on (model, populations..., origin, ...)."""
    return run_tasks(series, request, origins, first_stage(series, request), lazy=lazy, task=task)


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
    warn_of(gap_notes(block) + shocks, status_notes(status))
    return arrays
