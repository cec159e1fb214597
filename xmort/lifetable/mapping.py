"""Running an array kernel over labelled life tables, and over the tables inside a result."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xmort.kernels.arrays import Floats
from xmort.schema.chunks import in_one_chunk
from xmort.schema.results import bounds_like, can_bound, derive, digest, require_point, training_of
from xmort.schema.table import as_life_table

Data = xr.DataArray | xr.Dataset
"""A life table, or a forecast or backtest that holds some."""
DataT = TypeVar("DataT", xr.DataArray, xr.Dataset)
"""The same, where a table gives a DataArray and a forecast a Dataset."""

# Curves per call of a kernel: its temporary arrays then stay in the processor's cache.
_CURVES_AT_ONCE = 2048
_CELLS_AT_ONCE = 8_000_000


def on_tables(data: Data, quantity: Callable[[xr.DataArray], xr.DataArray]) -> Any:
    """``quantity`` of a life table, or its point and interval for a result."""
    if isinstance(data, xr.Dataset):
        return derive(data, lambda table: quantity(as_life_table(table)))
    return quantity(as_life_table(data))


def tables_of(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """The life tables inside a forecast or a backtest, checked."""
    require_point(result)
    names = [name for name in ("point", "paths", "observed") if name in result]
    return {name: as_life_table(result[name]) for name in names}


def with_new_ages(data: Data, change: Callable[[xr.DataArray], xr.DataArray]) -> Any:
    """``change`` of a life table, or of every table in a result, its observed years included."""
    if not isinstance(data, xr.Dataset):
        return change(as_life_table(data))
    result = data.drop_dims("age", errors="ignore").merge(
        map_tables(data, change), compat="override"
    )
    result.attrs = dict(data.attrs)
    if "training" in data:
        training = change(as_life_table(training_of(data))).rename(year="training_year")
        result["training"] = training
        if result.attrs.pop("input_digest", None) and training.chunks is None:
            result.attrs["input_digest"] = digest(result["training"])
    return result


def map_tables(result: xr.Dataset, remake: Callable[[xr.DataArray], xr.DataArray]) -> xr.Dataset:
    """New life tables from those of a forecast, with bounds found again from the new paths."""
    tables = {name: remake(table) for name, table in tables_of(result).items()}
    if can_bound(result):
        for name, bound in bounds_like(result, tables["paths"]).items():
            tables[name] = bound.assign_attrs(tables["point"].attrs, quantity="bound")
    return xr.Dataset(tables)


def along_age(
    kernel: Callable[..., Floats], table: xr.DataArray, *, n_ages: int = 0, **options: Any
) -> xr.DataArray:
    """Apply ``kernel(deaths, ages, **options)`` to every curve; lazy if ``table`` is.

    The kernel gives one figure for a curve, or ``n_ages`` of them. The result keeps the table's
    age labels only if it has as many.
    """
    ages, tail = table["age"].values, [n_ages] * bool(n_ages)

    def by_block(deaths: Floats) -> Floats:
        curves = deaths.reshape(-1, len(ages))
        figures = np.empty((len(curves), *tail))
        for first in range(0, len(curves), _CURVES_AT_ONCE):
            block = slice(first, first + _CURVES_AT_ONCE)
            figures[block] = kernel(curves[block], ages, **options)
        return figures.reshape((*deaths.shape[:-1], *tail))

    resized = n_ages not in (0, len(ages))
    return xr.apply_ufunc(
        by_block,
        in_one_chunk(table, "age"),
        input_core_dims=[["age"]],
        output_core_dims=[["age"] * bool(n_ages)],
        exclude_dims={"age"} if resized else set(),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": {"age": n_ages}} if resized else None,
        output_dtypes=[float],
        keep_attrs=False,
    )


def blocks(
    table: xr.DataArray, dims: Iterable[Hashable], cells: int
) -> tuple[Hashable | None, list[dict[Hashable, slice]]]:
    """A dimension and slices of it that keep a calculation of ``cells`` numbers small in memory."""
    dim = max(dims, key=lambda dim: table.sizes[dim], default=None)
    if dim is None or table.chunks is not None or cells <= _CELLS_AT_ONCE:
        return None, [{}]
    step = math.ceil(table.sizes[dim] / math.ceil(cells / _CELLS_AT_ONCE))
    return dim, [{dim: slice(first, first + step)} for first in range(0, table.sizes[dim], step)]


def concat_blocks(parts: list[Any], dim: Hashable | None) -> Any:
    """Put together what was worked out on each of `blocks`."""
    if dim is None:
        return parts[0]
    return xr.concat(parts, dim, coords="minimal", compat="override", join="exact")


def named(array: xr.DataArray, name: str, long_name: str, units: str) -> xr.DataArray:
    """Label a derived array, so that it is never taken for a life table."""
    array = array.rename(name)
    array.attrs = {"quantity": name, "long_name": long_name, "units": units}
    return array
