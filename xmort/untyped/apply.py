"""Running an array kernel over labelled life tables, and over the tables inside a result."""

import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.schema.counts import COUNT_ATTRS, WEIGHT_ATTRS, WEIGHTS
from xmort.schema.edits import RECORDS, with_records, without_stale_intervals
from xmort.schema.open_group import FACTOR_COORDS, open_factor, without_open_factors
from xmort.schema.results import (
    bounds_like,
    can_bound,
    derive,
    digest,
    provenance_of,
    require_point,
    training_of,
    with_history,
    with_tables,
)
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
    result = without_stale_intervals(result)
    names = [name for name in ("point", "paths", "observed") if name in result]
    return {name: as_life_table(result[name]) for name in names}


def with_new_ages(data: Data, change: Callable[[xr.DataArray], xr.DataArray], step: str) -> Any:
    """``change`` of a life table, or of every table in a result, its observed years included.

    ``step`` names the change in a result's history.
    """
    if not isinstance(data, xr.Dataset):
        return change(as_life_table(data))
    result = _replacing(data, data.drop_dims("age", errors="ignore"), change)
    result = result.assign(_sizes_at(data, result["age"].values))
    if "training" in data:
        training = change(as_life_table(training_of(data))).rename(year="training_year")
        result = with_tables(result, training=training)
        if result.attrs.pop("input_digest", None) and training.chunks is None:
            result.attrs["input_digest"] = digest(result["training"])
    return with_history(result, step)


def with_new_forecasts(
    result: xr.Dataset, change: Callable[[xr.DataArray], xr.DataArray]
) -> xr.Dataset:
    """``change``, which keeps the ages, of a result's tables other than its observed years."""
    tables = ("point", "paths", "observed", "lower", "upper")
    return _replacing(result, result.drop_vars(tables, errors="ignore"), change)


def _replacing(
    result: xr.Dataset, rest: xr.Dataset, change: Callable[[xr.DataArray], xr.DataArray]
) -> xr.Dataset:
    stale = [*RECORDS, *(name for name in FACTOR_COORDS if not name.startswith("training"))]
    rest = rest.drop_vars(stale, errors="ignore")
    merged = map_tables(result, change).merge(rest, compat="override", join="exact")
    merged.attrs = dict(result.attrs)
    return merged


def _sizes_at(result: xr.Dataset, ages: Ints) -> dict[str, xr.Variable]:
    """A result's counts and weights at other ages.

    Counts can be pooled but not split. Spread evenly, exposures still weight the populations.
    """
    own = result["age"].values
    names = [name for name in (*COUNT_ATTRS, WEIGHTS) if name in result]
    sizes = {name: result[name].variable for name in names if "age" in result[name].dims}
    if np.isin(ages, own).all():
        return {name: _pooled_counts(size, np.isin(own, ages)) for name, size in sizes.items()}
    if (size := sizes.get(WEIGHTS if WEIGHTS in result else "exposure")) is None:
        return {}
    group = np.searchsorted(own, ages, side="right") - 1
    spread = size.isel(age=group) / xr.Variable("age", np.bincount(group)[group])
    return {WEIGHTS: xr.Variable(spread.dims, spread.data, WEIGHT_ATTRS)}


def _pooled_counts(counts: xr.Variable, starts_group: Bools) -> xr.Variable:
    """The sums over age groups, each of which runs up to the start of the next."""
    groups = np.split(np.arange(len(starts_group)), np.flatnonzero(starts_group))[1:]
    sums = [counts.isel(age=group).sum("age", min_count=1, keep_attrs=True) for group in groups]
    return xr.Variable.concat(sums, "age").transpose(*counts.dims)


def map_tables(result: xr.Dataset, remake: Callable[[xr.DataArray], xr.DataArray]) -> xr.Dataset:
    """New life tables from those of a forecast, with bounds found again from the new paths."""
    tables = {name: remake(table) for name, table in tables_of(result).items()}
    remade = with_tables(xr.Dataset(attrs=provenance_of(result)), **tables)
    if "paths" in tables and can_bound(result):
        for name, bound in bounds_like(result, without_open_factors(tables["paths"])).items():
            remade[name] = bound.assign_attrs(tables["point"].attrs, quantity="bound")
    return with_records(remade)


def along_age(
    kernel: Callable[..., Floats], table: xr.DataArray, *, n_ages: int = 0, **options: Any
) -> xr.DataArray:
    """Apply ``kernel(deaths, ages, factor=..., **options)`` to every curve; lazy if ``table`` is.

    ``factor`` is each curve's open-group factor. The kernel gives one figure for a curve, or
    ``n_ages`` of them. The result keeps the table's age labels only if it has as many.
    """
    ages, tail = table["age"].values, [n_ages] if n_ages else []

    def by_block(deaths: Floats, factor: Floats) -> Floats:
        curves, factors = deaths.reshape(-1, len(ages)), np.ravel(factor)
        figures = np.empty((len(curves), *tail))
        for first in range(0, len(curves), _CURVES_AT_ONCE):
            block = slice(first, first + _CURVES_AT_ONCE)
            figures[block] = kernel(curves[block], ages, factor=factors[block], **options)
        return figures.reshape((*deaths.shape[:-1], *tail))

    resized = n_ages not in (0, len(ages))
    return xr.apply_ufunc(
        by_block,
        in_one_chunk(without_open_factors(table), "age"),
        open_factor(table),
        input_core_dims=[["age"], []],
        output_core_dims=[["age"] if n_ages else []],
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
    array = without_open_factors(array).rename(name)
    array.attrs = {"quantity": name, "long_name": long_name, "units": units}
    return array
