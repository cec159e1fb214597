"""Runs a request over populations and origins, and labels what comes back."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xmort.core.labels import chunked
from xmort.forecasting.engine.memory import check_memory, in_blocks
from xmort.forecasting.engine.request import Request, naming
from xmort.forecasting.engine.task import PATHS_OPEN_FACTOR, outputs_of, run_task
from xmort.forecasting.regional.shared_fits import as_dask, shared_fits
from xmort.forecasting.regional.weights import as_result_variable
from xmort.forecasting.regional.whole import weights_of
from xmort.forecasting.series import Series
from xmort.forecasting.status import status_attrs
from xmort.kernels.arrays import Floats, Ints
from xmort.models.fitting import check_bootstrap, check_years
from xmort.schema.counts import WEIGHTS
from xmort.schema.open_group import OPEN_FACTOR
from xmort.schema.table import TABLE_ATTRS
from xmort.untyped.open_group import carried_open_factor, with_carried_factors

OUTPUT_ATTRS: dict[str, dict[str, Any]] = {
    **{name: {**TABLE_ATTRS} for name in ("point", "paths")},
    **{name: {**TABLE_ATTRS, "quantity": "bound"} for name in ("lower", "upper")},
    "year_weight": {"long_name": "weight of each training year"},
    "n_repaired": {"long_name": "point forecasts whose negative deaths were repaired"},
    "n_filled": {"long_name": "missing training years that were interpolated"},
    "n_zeros": {"long_name": "zero deaths that were replaced"},
    "status": status_attrs(),
    "simulation_id": {"long_name": "equal in populations whose paths were simulated together"},
}


def run(
    series: Series,
    request: Request,
    origins: Ints,
    *,
    lazy: bool,
    task: Callable[..., tuple[Floats, ...]] = run_task,
) -> xr.Dataset:
    """The task's outputs on (model, populations..., origin, ...), ``training`` and any counts."""
    table = series.table
    joint = request.populations.joint_dims(request.models.values(), split=True)
    if request.on_error == "raise":
        _check_before_work(table, request, origins)
    blocks = in_blocks(table, request, joint)
    n_cells = math.prod(blocks.data.chunksize[:-2] if lazy else table.shape[:-2])
    check_memory(request, n_cells, math.prod(table.sizes[dim] for dim in joint), lazy=lazy)

    # Eager work that is too small to share out runs here, without a scheduler.
    direct = not lazy and blocks.data.npartitions == 1
    inputs = series.arrays
    if not direct:
        inputs = [blocks, *(chunked(array, blocks.variable.chunksizes) for array in inputs[1:])]
    windows = request.windows
    skipped = windows.years[windows.weights == 0]
    carried = carried_open_factor(table, origins, window=windows.length, skipped=skipped)
    weights = {label: weights_of(series, each) for label, each in request.partitions.items()}
    by_origin = xr.Variable("origin", origins)
    shared = shared_fits(series, weights, request, origins, lazy=lazy)
    if not direct:
        by_origin, shared = by_origin.chunk(1), as_dask(shared)
    arrays = [array.variable for array in inputs]
    variables = _apply_task(by_origin, shared, arrays, carried.variable, request, joint, task)
    own_factors = {n: variables.pop(n) for n in (OPEN_FACTOR, PATHS_OPEN_FACTOR) if n in variables}
    coords = {"model": list(request.models), "origin": origins, "horizon": request.horizons}
    if "lower" in variables:
        coords["level"] = list(request.draws.levels)
    if "paths" in variables:
        coords["path"] = np.arange(request.draws.n_draws)
    given = {"training": table, **series.counts}
    given = {name: array.rename(year="training_year") for name, array in given.items()}
    result = with_carried_factors(xr.Dataset({**variables, **given}, coords), table, carried)
    for name, factors in own_factors.items():
        result.coords[name] = factors.dims, factors.data, table[OPEN_FACTOR].attrs
    chosen = {(partition.dim, partition.weights) for partition in request.partitions.values()}
    if len(chosen) == 1 and chosen.pop()[1] is not None:
        result[WEIGHTS] = as_result_variable(next(iter(weights.values())), windows.years)
    return result if lazy or direct else result.compute()


def _apply_task(
    origins: xr.Variable,
    shared: xr.Variable,
    inputs: list[xr.Variable],
    factors: xr.Variable,
    request: Request,
    joint: list[Hashable],
    task: Callable[..., tuple[Floats, ...]],
) -> dict[str, xr.Variable]:
    """The task's outputs without labels: one task for each origin and block, if it is chunked."""
    cells = request.populations.cells().variable
    if inputs[0].chunks is not None:
        cells = cells.chunk({dim: inputs[0].chunksizes[dim] for dim in cells.dims})
        factors = factors.chunk({**cells.chunksizes, "origin": 1})
    outputs = outputs_of(request)
    sizes = {dim: size for output in outputs.values() for dim, size in output.sizes.items()}
    arrays = apply_by_origin(
        task,
        origins,
        shared,
        cells,
        factors,
        *inputs,
        input_core_dims=[[], [], joint, joint] + [[*joint, "year", "age"]] * len(inputs),
        output_core_dims=[[*joint, "model", *output.sizes] for output in outputs.values()],
        kwargs={"request": request},
        dask="parallelized",
        output_dtypes=[type(output.empty) for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": sizes | {"model": len(request.models)}},
        keep_attrs="drop",
    )
    variables = {}
    for name, array in zip(outputs, arrays, strict=True):
        variables[name] = array.transpose("model", *cells.dims, "origin", ...)
        variables[name].attrs = OUTPUT_ATTRS.get(name, {})
    return variables


def apply_by_origin(*args: Any, **options: Any) -> Any:
    """``apply_ufunc``, without dask's warning that origins times blocks makes many more chunks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask.array.PerformanceWarning)
        return xr.apply_ufunc(*args, **options)


def _check_before_work(series: xr.DataArray, request: Request, origins: Ints) -> None:
    """Raise now what would otherwise surface in a task, perhaps after minutes."""
    windows = request.windows
    if series.chunks is None and len(request.partitions) < len(request.models):
        known = ~np.isnan(series.values[..., 0]).reshape(-1, len(windows.years))
        windows.check_origins(known, np.arange(len(known)), origins, request.populations)
    n_years = len(windows.years[windows.rows(origins[0])])
    with naming(f"a model at origin {origins[0]}"):
        check_years(n_years)
        if request.draws.levels and request.draws.uncertainty == "bootstrap":
            check_bootstrap(n_years, request.steps)
