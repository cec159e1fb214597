"""Chunking values while labels stay in memory, where they can be checked without a scheduler."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xmort.schema.open_group import FACTOR_COORDS


def chunked(array: xr.DataArray, chunks: Mapping[Hashable, Any]) -> xr.DataArray:
    """``array.chunk(chunks)``, which would also chunk coordinates such as ``age_width``."""
    return array.copy(deep=False, data=array.variable.chunk(chunks).data)


def in_one_chunk(array: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """``array`` with ``dims`` whole, as ``apply_ufunc`` needs its core dimensions."""
    return array if array.chunks is None else chunked(array, dict.fromkeys(dims, -1))


def with_loaded_labels(array: xr.DataArray) -> xr.DataArray:
    """``array`` with the coordinates that the user's ``.chunk()`` made lazy back in memory."""
    labels = {name: c for name, c in array.coords.variables.items() if name not in FACTOR_COORDS}
    lazy = {name: label for name, label in labels.items() if label.chunks is not None}
    if not lazy:
        return array
    from dask.local import get_sync

    return array.assign_coords(
        {name: label.compute(scheduler=get_sync, callbacks=()) for name, label in lazy.items()}
    )
