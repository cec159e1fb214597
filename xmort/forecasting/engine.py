"""Runs a request over populations and origins, and labels what comes back."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xmort.forecasting.request import Request
from xmort.forecasting.sizing import check_memory, in_blocks
from xmort.forecasting.status import status_attrs
from xmort.forecasting.task import naming, outputs_of, run_task
from xmort.kernels.arrays import Floats, Ints
from xmort.models.fitting import check_years
from xmort.models.functional.fitted import check_bootstrap
from xmort.schema.table import DEATHS

_SHARES = {"long_name": "share of life-table deaths", "units": "1"}
_ATTRS: dict[str, dict[str, object]] = {
    **{name: {"quantity": DEATHS, **_SHARES} for name in ("point", "paths")},
    **{name: {"quantity": "bound", **_SHARES} for name in ("lower", "upper")},
    "year_weight": {"long_name": "weight of each training year"},
    "n_repaired": {"long_name": "point forecasts whose negative deaths were repaired"},
    "n_filled": {"long_name": "missing training years that were interpolated"},
    "n_zeros": {"long_name": "zero deaths that were replaced"},
    "status": status_attrs(),
}


def run(
    series: xr.DataArray,
    request: Request,
    origins: Ints,
    *,
    lazy: bool,
    task: Callable[..., tuple[Floats, ...]] = run_task,
) -> xr.Dataset:
    """The task's outputs, on (model, populations..., origin, ...), and ``training``."""
    joint = request.populations.joint_dims(request.models.values())
    if request.on_error == "raise":
        _check_before_work(series, request, origins)
    blocks = in_blocks(series, request, joint)
    n_cells = math.prod(blocks.data.chunksize[:-2] if lazy else series.shape[:-2])
    check_memory(request, n_cells, math.prod(series.sizes[dim] for dim in joint), lazy=lazy)

    # Eager work that is too small to share out runs here, without a scheduler.
    direct = not lazy and blocks.data.npartitions == 1
    cells = request.populations.cells()
    outputs = outputs_of(request)
    sizes = {dim: size for output in outputs.values() for dim, size in output.sizes.items()}
    arrays = apply_by_origin(
        task,
        xr.DataArray(
            origins if direct else dask.array.from_array(origins, chunks=1), dims="origin"
        ),
        series if direct else blocks,
        cells if direct else cells.chunk({dim: blocks.chunksizes[dim] for dim in cells.dims}),
        input_core_dims=[[], [*joint, "year", "age"], joint],
        output_core_dims=[[*joint, "model", *output.sizes] for output in outputs.values()],
        kwargs={"request": request},
        dask="parallelized",
        output_dtypes=[type(output.empty) for output in outputs.values()],
        dask_gufunc_kwargs={"output_sizes": sizes | {"model": len(request.models)}},
        keep_attrs="drop",
    )
    variables = {
        name: array.transpose("model", *cells.dims, "origin", ...).assign_attrs(
            _ATTRS.get(name, {})
        )
        for name, array in zip(outputs, arrays, strict=True)
    }
    coords = {"model": list(request.models), "origin": origins, "horizon": request.horizons}
    labels = {"level": list(request.draws.levels), "path": np.arange(sizes.get("path", 0))}
    result = xr.Dataset(variables, coords | {d: v for d, v in labels.items() if d in sizes})
    result = result.assign(training=series.rename(year="training_year"))
    return result if lazy or direct else result.compute()


def apply_by_origin(*args: Any, **options: Any) -> Any:
    """``apply_ufunc``, without dask's warning that origins times blocks makes many more chunks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dask.array.PerformanceWarning)
        return xr.apply_ufunc(*args, **options)


def _check_before_work(series: xr.DataArray, request: Request, origins: Ints) -> None:
    """Raise now what would otherwise surface in a task, perhaps after minutes."""
    windows = request.windows
    if series.chunks is None:
        known = ~np.isnan(series.values[..., 0]).reshape(-1, len(windows.years))
        windows.check_origins(known, np.arange(len(known)), origins, request.populations)
    n_years = len(windows.years[windows.rows(origins[0])])
    with naming(f"a model at origin {origins[0]}"):
        check_years(n_years)
        if request.draws.levels and request.draws.uncertainty == "bootstrap":
            check_bootstrap(n_years, request.steps)
