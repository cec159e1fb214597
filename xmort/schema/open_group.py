"""The coordinate that lets a life table keep its open age group's own death rate.

Shares of deaths do not say how long the open group lives, so its hazard is extrapolated.
``open_factor`` multiplies that hazard. It has every dimension of the table but age, so it follows
any selection. Every table that closes before 110 has it, if only as ones, because ``xr.concat``
would give a table without it the factors of the other.

The tables in a result share their coordinates, so all but ``point`` put their name in front, as in
``training_open_factor``. Paths with no factor of their own use the point's.
"""

from typing import TypeVar

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, warn

OPEN_FACTOR = "open_factor"
FACTOR_COORDS = (OPEN_FACTOR, *(f"{n}_{OPEN_FACTOR}" for n in ("paths", "training", "observed")))
ALWAYS_EXTRAPOLATED = 110
"""So few reach this age that a published rate for it is noise, or itself an extrapolation."""

# An attribute of `age_width`. It outlasts the arithmetic that drops the factor.
OWN_RATE = "own_open_rate"
# Above this open age, the extrapolation is within a few hundredths of a year at younger ages.
_LOSS_MATTERS_TO = 90

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def has_open_factor(table: xr.DataArray | xr.Dataset) -> bool:
    """Whether a table closes early enough to keep its open group's own rate."""
    return bool(table["age"].values[-1] < ALWAYS_EXTRAPOLATED)


def open_factor(table: xr.DataArray) -> xr.DataArray:
    """The factor for each curve, without labels and chunked like ``table``; 1 if it has none."""
    sizes = {dim: size for dim, size in table.sizes.items() if dim != "age"}
    stored = _stored_factor(table)
    factor = (xr.Variable((), 1.0) if stored is None else stored.fillna(1.0)).set_dims(sizes)
    if table.chunks is not None:
        factor = factor.chunk({dim: table.variable.chunksizes[dim] for dim in sizes})
    return xr.DataArray(factor)


def with_open_factor(
    table: xr.DataArray, factor: xr.DataArray, *, own_rate: bool = True
) -> xr.DataArray:
    """``table`` with this factor, which is in the order of its labels. No effect from 110 on.

    ``own_rate`` marks it as more than an extrapolation, so that losing it is worth a warning.
    """
    table = _assigned(table, factor.variable)
    if not (own_rate and OPEN_FACTOR in table.coords):
        return table
    return table.assign_coords(age_width=table["age_width"].assign_attrs({OWN_RATE: 1}).variable)


def with_own_factor(table: xr.DataArray) -> xr.DataArray:
    """``table`` with its own factor as ``open_factor``, and none of the other tables' factors."""
    stored = _stored_factor(table)
    return _assigned(table, xr.Variable((), 1.0) if stored is None else stored)


def without_open_factors(data: _Labelled) -> _Labelled:
    """For figures derived from a table, of which the factor is no label."""
    return data.drop_vars(FACTOR_COORDS, errors="ignore")


def keeps_own_rate(table: xr.DataArray) -> bool:
    """Whether the table was given its open group's own rate, and still has it.

    This is for messages. No value may depend on it, since a lazy factor is not looked at.
    """
    if (factor := _stored_factor(table)) is None:
        return False
    # xr.concat keeps only the first table's attributes.
    return _was_given_rate(table) or (factor.chunks is None and (abs(factor.values - 1) > 0).any())


def warn_if_rate_lost(table: xr.DataArray) -> None:
    """Arithmetic drops a coordinate on which two arrays disagree, and so does a mean."""
    open_age = table["age"].values[-1]
    if open_age <= _LOSS_MATTERS_TO and _was_given_rate(table) and not keeps_own_rate(table):
        warn(
            f"The death rate of the open group, {open_age}+, was lost in arithmetic on tables, so "
            "it is extrapolated. To keep it, do the arithmetic on mort.life_table().mx and pass "
            "the result to xmort.from_mx.",
            DataWarning,
        )


def _was_given_rate(table: xr.DataArray) -> bool:
    return "age_width" in table.coords and OWN_RATE in table["age_width"].attrs


def _stored_factor(table: xr.DataArray) -> xr.Variable | None:
    """The table's own among the factors that it has, unless that is for another open age."""
    by_dim = {"path": "paths", "training_year": "training"}
    owners = [table.name, *(owner for dim, owner in by_dim.items() if dim in table.dims)]
    for name in (*(f"{owner}_{OPEN_FACTOR}" for owner in owners), *FACTOR_COORDS):
        if name in table.coords:
            factor, open_age = table.coords[name].variable, table["age"].values[-1]
            return factor if factor.attrs.get("open_age", open_age) == open_age else None
    return None


def _assigned(table: xr.DataArray, factor: xr.Variable) -> xr.DataArray:
    table = without_open_factors(table)
    if not has_open_factor(table):
        return table
    shared = ("age",) if "path" in factor.dims else ("age", "path")
    sizes = {dim: size for dim, size in table.sizes.items() if dim not in shared}
    values = factor.set_dims(sizes).data
    attrs = {
        "long_name": "factor on the extrapolated hazard of the open age group",
        "open_age": int(table["age"].values[-1]),
    }
    values = np.array(values) if isinstance(values, np.ndarray) else values
    return table.assign_coords({OPEN_FACTOR: (tuple(sizes), values, attrs)})
