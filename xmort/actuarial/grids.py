"""Pricing a large grid of contracts in blocks, so that its paths never fill the memory."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import xarray as xr

from xmort.core.labels import population_dims
from xmort.errors import TooLargeError
from xmort.memory import memory_limit
from xmort.untyped.apply import Data, concat_blocks

Arguments = dict[str, xr.DataArray]

_CELLS_AT_ONCE = 4_000_000
_BYTES = 8
# Temporary arrays of a block's size, and the most years for which a contract has weights.
_COPIES, _YEARS = 8, 150
_PAYMENT_ARGUMENTS = ("term", "deferral", "growth", "rate", "force")


def price_in_blocks(price: Callable[[Arguments], Any], data: Data, arguments: Arguments) -> Any:
    """``price(arguments)``, worked out on slices of the arguments' own dimensions."""
    table = data.get("paths", data["point"]) if isinstance(data, xr.Dataset) else data
    if table.chunks is None:
        _refuse_too_large(data, table, _sizes(arguments, table))
    at_once = {dim: max(sizes) for dim, sizes in table.variable.chunksizes.items()} or table.sizes
    n_tables = math.prod(at_once[dim] for dim in population_dims(table))
    # Each block checks the tables again, so it should not be much smaller than they are.
    most = max(_CELLS_AT_ONCE, math.prod(at_once.values()) // 4)
    most = min(most, memory_limit() // (_BYTES * _COPIES))

    def in_halves(part: Arguments) -> Any:
        sizes = _sizes(part, table)
        paying = _sizes({name: part[name] for name in _PAYMENT_ARGUMENTS if name in part}, table)
        n_prices, n_weights = n_tables * math.prod(sizes.values()), math.prod(paying.values())
        if n_weights * _YEARS > most:
            candidates = [dim for dim in paying if paying[dim] > 1]
        elif n_prices > most:
            # Blocks of ages share no survival curve, so nothing is worked out twice.
            ages = [dim for dim in part["age"].dims if sizes.get(dim, 1) > 1]
            candidates = ages or [dim for dim in sizes if sizes[dim] > 1]
        else:
            candidates = []
        if not candidates:
            return price(part)
        dim = max(candidates, key=sizes.__getitem__)
        halves = [
            {name: values.isel({dim: half}, missing_dims="ignore") for name, values in part.items()}
            for half in (slice(sizes[dim] // 2), slice(sizes[dim] // 2, None))
        ]
        return concat_blocks([in_halves(half) for half in halves], dim)

    return in_halves(arguments)


def _sizes(arguments: Arguments, table: xr.DataArray) -> dict[Hashable, int]:
    """The dimensions that the arguments add to a price."""
    taken = {*population_dims(table), "maturity"}
    sizes = {dim: size for values in arguments.values() for dim, size in values.sizes.items()}
    return {dim: size for dim, size in sizes.items() if dim not in taken}


def _refuse_too_large(data: Data, table: xr.DataArray, sizes: dict[Hashable, int]) -> None:
    sizes = {dim: table.sizes[dim] for dim in population_dims(table)} | sizes
    n_figures = 1
    if isinstance(data, xr.Dataset) and sizes.pop("path", 0) > 0:
        n_figures += 2 * data.sizes.get("level", 1)
    # Joining the blocks holds the result twice.
    needed, limit = 2 * _BYTES * n_figures * math.prod(sizes.values()), memory_limit()
    if needed > limit:
        shape = " by ".join(f"{size:,} of `{dim}`" for dim, size in sizes.items())
        raise TooLargeError(
            f"A grid of {shape} needs {needed / 1e9:,.1f} GB, and there is room for "
            f"{limit / 1e9:,.1f} GB. Price it in parts."
        )
