"""Running an array kernel over labelled life tables, and over the tables inside a result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmort.errors import OptionError
from xmort.kernels.arrays import Floats
from xmort.schema.labels import spans
from xmort.schema.results import derive
from xmort.schema.table import as_life_table

Data = xr.DataArray | xr.Dataset
"""A life table, or a forecast or backtest that holds some."""


def on_tables(data: Data, quantity: Callable[[xr.DataArray], xr.DataArray]) -> Any:
    """``quantity`` of a life table, or its point and interval for a result."""
    if isinstance(data, xr.Dataset):
        return derive(data, lambda table: quantity(as_life_table(table)))
    return quantity(as_life_table(data))


def along_age(
    kernel: Callable[..., Floats], table: xr.DataArray, *, keep_age: bool = False, **options: Any
) -> xr.DataArray:
    """Apply ``kernel(deaths, ages, **options)`` to every curve; lazy if ``table`` is."""
    return xr.apply_ufunc(
        kernel,
        table if table.chunks is None else table.chunk(age=-1),
        kwargs={"ages": table["age"].values, **options},
        input_core_dims=[["age"]],
        output_core_dims=[["age"] if keep_age else []],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )


def named(array: xr.DataArray, name: str, long_name: str, units: str) -> xr.DataArray:
    """Label a derived array, so that it is never taken for a life table."""
    array = array.rename(name)
    array.attrs = {"quantity": name, "long_name": long_name, "units": units}
    return array


def as_argument(value: ArrayLike | xr.DataArray, name: str, *, whole: bool = False) -> xr.DataArray:
    """A numeric argument, labelled: a list becomes the dimension ``name``."""
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.size == 0:
        raise OptionError(f"`{name}` must be a number, a list of numbers or a DataArray of them.")
    if not np.isfinite(values).all():
        raise OptionError(f"`{name}` must be finite; got {values[~np.isfinite(values)][0]}.")
    if whole and (bad := (values % 1 != 0) | (np.abs(values) > 1e9)).any():
        raise OptionError(f"`{name}` must be a whole number of years; got {values[bad][0]}.")
    values = values.astype(np.int64 if whole else float)
    if isinstance(value, xr.DataArray):
        return xr.DataArray(values, coords=value.coords, dims=value.dims)
    if values.ndim > 1:
        raise OptionError(f"Pass `{name}` as a DataArray to give it more than one dimension.")
    return xr.DataArray(values, dims=[name] * values.ndim, coords={name: values})


def check_ages(wanted: ArrayLike, table: xr.DataArray) -> None:
    """Refuse ages at which no age group of ``table`` starts."""
    ages = table["age"].values
    if (absent := np.setdiff1d(wanted, ages)).size:
        raise OptionError(
            f"No age group starts at {spans(absent)}. The table has ages {spans(ages)}, and the "
            "last is open."
        )
