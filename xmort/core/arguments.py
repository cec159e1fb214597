"""Checking numeric arguments, and giving them labels so that they broadcast by name."""

from collections.abc import Iterable
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmort.core.labels import population_dims, spans
from xmort.errors import OptionError
from xmort.validation import listed

Numbers = ArrayLike | xr.DataArray
"""A number, a list that becomes a dimension, or a DataArray that broadcasts by name."""

DURATION, INSTALMENT = "duration", "instalment"
"""The dimensions that a calculation adds up over: years since the start, and parts of a year."""

_LARGEST_WHOLE = 10_000
_CURVE_HINT = " A yield curve's dimension is called `maturity`."
_RESERVED = (DURATION, INSTALMENT, "level")


def as_argument(
    value: Numbers,
    name: str,
    *,
    whole: bool = False,
    above: float = -np.inf,
    endless: bool = False,
) -> xr.DataArray:
    """A numeric argument, labelled: a list becomes the dimension ``name``.

    Whole numbers may not be negative. ``endless`` admits infinity.
    """
    if isinstance(value, xr.Dataset):
        raise OptionError(f"`{name}` is a Dataset. Pass one of its variables, such as `point`.")
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or values.size == 0:
        raise OptionError(f"`{name}` must be a number, a list of numbers or a DataArray of them.")
    finite = values[values != np.inf] if endless else values.ravel()
    if not np.isfinite(finite).all():
        raise OptionError(f"`{name}` must be finite; got {finite[~np.isfinite(finite)][0]}.")
    if whole and (bad := (finite % 1 != 0) | (finite < 0) | (finite > _LARGEST_WHOLE)).any():
        raise OptionError(
            f"`{name}` must be a whole number from 0 to {_LARGEST_WHOLE}; got {finite[bad][0]}."
        )
    if (finite <= above).any():
        raise OptionError(f"`{name}` must be above {above:g}; got {finite.min():g}.")
    values = values.astype(np.int64 if whole and finite.size == values.size else float)
    if isinstance(value, xr.DataArray):
        labels = {dim: value.indexes[dim] for dim in value.dims if dim in value.indexes}
        if value.dims == (name,):
            labels.setdefault(name, values)
        return xr.DataArray(values, coords=labels, dims=value.dims)
    if values.ndim > 1:
        raise OptionError(f"Pass `{name}` as a DataArray to give it more than one dimension.")
    return xr.DataArray(values, dims=[name] * values.ndim, coords={name: values})


def aligned(table: xr.DataArray, **arguments: xr.DataArray) -> dict[str, xr.DataArray]:
    """The arguments, with the labels of ``table`` on any dimension that they share with it.

    Plain arithmetic would silently drop the labels that two arrays do not have in common.
    """
    _check_dimension_names(table, arguments)
    for name, argument in arguments.items():
        for dim in argument.indexes:
            if dim in table.coords and dim not in ("year", "age") and table[dim].ndim <= 1:
                wanted = table[dim].values
                if absent := sorted({*wanted.ravel().tolist()} - {*argument[dim].values.tolist()}):
                    spare = table[dim].size > len(absent) and absent == ["total"]
                    advice = f" Leave that out of the data with .drop_sel({dim}='total')"
                    advice += " or --sex female,male." if dim == "sex" else "."
                    raise OptionError(
                        f"`{name}` has no value for {dim}={absent[0]}.{advice if spare else ''}"
                    )
                argument = argument.sel({dim: wanted})
        arguments[name] = argument
    populations = xr.DataArray(
        np.broadcast_to(0, [table.sizes[dim] for dim in population_dims(table)]),
        dims=population_dims(table),
    )
    try:
        xr.align(populations, *arguments.values(), join="exact", copy=False)
    except ValueError as error:
        shapes = [
            f"`{name}` {dict(value.sizes)}" for name, value in arguments.items() if value.ndim
        ]
        raise OptionError(
            "Arguments that share a dimension, with each other or with the table, need the same "
            f"labels along it: {', '.join(shapes)}."
        ) from error
    return arguments


def _check_dimension_names(table: xr.DataArray, arguments: dict[str, xr.DataArray]) -> None:
    """Refuse dimensions that would mislabel the result, such as a multiplier by attained age."""
    for name, argument in arguments.items():
        hint = _CURVE_HINT if name in ("rate", "force") else ""
        for dim in map(str, argument.dims):
            if dim in arguments and dim not in arguments[dim].dims:
                raise OptionError(
                    f"`{name}` varies along `{dim}`, but the argument `{dim}` does not, so the "
                    f"result's `{dim}` labels would be false. One value of `{name}` holds for a "
                    f"whole life: give `{dim}` the same labels, or rename that dimension." + hint
                )
            if dim in _RESERVED or (dim == "origin" and dim not in table.dims):
                raise OptionError(
                    f"`{name}` cannot vary along `{dim}`, a name that xmort uses itself. Rename "
                    "that dimension to get a result for each value." + hint
                )


def with_arguments(result: xr.DataArray, arguments: dict[str, xr.DataArray]) -> xr.DataArray:
    """Record as coordinates the arguments that are not already dimensions of ``result``."""
    labels = {name: value.variable for name, value in arguments.items() if name not in result.dims}
    return result.assign_coords(labels)


def as_number(value: object, name: str, *, whole: bool = False, above: float = -np.inf) -> float:
    """An argument that must be a single number."""
    argument = as_argument(value, name, whole=whole, above=above)  # type: ignore[arg-type]
    if argument.ndim:
        raise OptionError(f"`{name}` must be a single number.")
    return argument.item()


def as_levels(levels: float | Iterable[float] | None) -> tuple[float, ...]:
    """The coverage of intervals in percent, sorted and without repeats."""
    percentages = listed(levels)
    for level in percentages:
        if not isinstance(level, Real) or not 1 < float(level) < 100:
            raise OptionError(
                f"Levels are percentages between 1 and 100, such as 95, not {level!r}."
            )
    return tuple(sorted({int(level) if level % 1 == 0 else float(level) for level in percentages}))


def check_labels(wanted: xr.DataArray, table: xr.DataArray, dim: str) -> None:
    """Refuse years or ages that ``table`` does not have."""
    held = table[dim].values.ravel().tolist() if dim in table.coords else []
    if (absent := np.setdiff1d(wanted, held)).size:
        raise OptionError(
            f"The table has no {dim} {spans(absent)}; it has {spans(held) or 'none'}."
        )
