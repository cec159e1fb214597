"""What a life table is: the checks on its labels, and its attributes."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.checks import CONVERT, FIRST_AGE, checked_shares
from xmort.core.labels import SEXES, with_loaded_labels
from xmort.errors import TableError
from xmort.kernels.arrays import Floats, Ints
from xmort.schema.open_group import OWN_RATE, keeps_own_rate, warn_if_rate_lost, with_own_factor

DEATHS = "life_table_deaths"
"""The ``quantity`` attribute of a life table. An array with any other is refused as one."""
TABLE_ATTRS = {"quantity": DEATHS, "long_name": "share of life-table deaths", "units": "1"}

_OTHER_COLUMNS = ("qx", "mx", "px", "ax", "lx", "Lx", "Tx", "ex", "exposure")


def label_table(shares: xr.DataArray) -> xr.DataArray:
    """Mark shares of deaths, with sorted ages whose last is open, as a life table."""
    ages = shares["age"].values
    attrs = {FIRST_AGE: int(ages[0])} if ages[0] else {}
    if keeps_own_rate(shares):
        attrs[OWN_RATE] = 1
    table = with_own_factor(shares).assign_coords(age_width=("age", age_widths(ages), attrs))
    table.attrs = dict(TABLE_ATTRS)
    table.encoding = {}
    return table.rename("dx")


def age_widths(ages: Ints) -> Floats:
    """The width of each age group; the last is open."""
    return np.append(np.diff(ages).astype(float), np.inf)


def as_life_table(data: object) -> xr.DataArray:
    """Check ``data`` and return it as shares, with sorted years and ages and age last.

    ``year`` may be a dimension, a scalar or absent. A year with no values at all stays missing.
    Chunked values are checked when they are computed.
    """
    if not isinstance(data, xr.DataArray):
        is_dataset = isinstance(data, xr.Dataset)
        hint = " Pass one of its variables, such as `point`." if is_dataset else ""
        raise TableError(
            f"A life table is a DataArray of deaths, not a {type(data).__name__}.{hint}"
        )
    _refuse_other_quantities(data)
    table = sort_labels(data)
    if table.sizes["age"] < 2:
        raise TableError("A life table needs at least two age groups.")
    check_age_groups(table)
    warn_if_rate_lost(table)
    shares = checked_shares(table, keep_exact=False)
    table = table.transpose(*shares.dims).copy(deep=False, data=shares.data)
    return label_table(table).assign_attrs(credit_of(data))


def credit_of(data: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """The ``source`` attribute, if there is one: it follows the data into results and reports."""
    return {"source": str(data.attrs["source"])} if "source" in data.attrs else {}


def sort_labels(data: xr.DataArray) -> xr.DataArray:
    """Check that labels are unique, and years and ages whole; sort those two."""
    if "age" not in data.dims:
        raise TableError(f"The array needs an `age` dimension; it has {list(data.dims)}.")
    if data.dtype.kind not in "iuf":
        raise TableError(f"The array must hold numbers; it holds {data.dtype}.")
    data = with_loaded_labels(data)
    for dim in data.dims:
        if data.sizes[dim] == 0:
            raise TableError(f"The `{dim}` dimension is empty: did a selection match nothing?")
        data = _with_plain_labels(data, dim)
        if dim in ("year", "age"):
            data = _with_sorted_integers(data, dim)
        if dim in data.indexes and not (index := data.indexes[dim]).is_unique:
            repeated = index[index.duplicated()].unique().tolist()
            raise TableError(f"Duplicate `{dim}` labels: {repeated}. Each may appear once.")
    if data["age"].values[0] < 0:
        raise TableError(f"Ages cannot be negative; the first is {int(data['age'][0])}.")
    if "sex" in data.coords or "sex" in data.dims:
        unknown = [sex for sex in data["sex"].values.ravel().tolist() if sex not in SEXES]
        if unknown:
            raise TableError(f"`sex` must be 'female', 'male' or 'total'; found {unknown}.")
    return data


def _with_plain_labels(data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """pandas' categorical and nullable labels as NumPy's, which sort by value and can be saved."""
    if not isinstance(dim, str):
        raise TableError(f"Dimensions must be named by text; rename {dim!r}.")
    index = data.indexes.get(dim)
    if index is None or isinstance(index, pd.MultiIndex):
        return data
    if index.hasnans or not _sortable(index):
        raise TableError(
            f"`{dim}` labels must be all text or all numbers, with none missing; they begin "
            f"{index[:5].tolist()}."
        )
    if not isinstance(index.dtype, np.dtype) and (
        isinstance(index, pd.CategoricalIndex) or index.dtype.kind in "iuf"
    ):
        return data.assign_coords({dim: np.array(index.tolist())})
    return data


def _sortable(index: pd.Index) -> bool:
    try:
        index.sort_values()
    except TypeError:
        return False
    return True


def _with_sorted_integers(data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    if dim not in data.coords:
        raise TableError(f"The `{dim}` dimension has no labels. Add them with assign_coords.")
    labels = data.coords.variables[dim].values
    if labels.dtype.kind not in "iuf" or not (np.isfinite(labels) & (labels % 1 == 0)).all():
        raise TableError(f"`{dim}` labels must be integers; they begin {labels[:3].tolist()}.")
    if labels.dtype != np.int64:
        data = data.assign_coords({dim: labels.astype(np.int64)})
    return data if data.indexes[dim].is_monotonic_increasing else data.sortby(dim)


def _refuse_other_quantities(data: xr.DataArray) -> None:
    quantity = data.attrs.get("quantity", DEATHS)
    if data.name in ("lower", "upper") or quantity == "bound":
        raise TableError(
            "`lower` and `upper` are bounds at each age, not life tables. Call this on the "
            "whole forecast, which derives intervals path by path."
        )
    if quantity != DEATHS or data.name in _OTHER_COLUMNS:
        held = data.name if quantity == DEATHS else quantity
        raise TableError(f"This array holds {held}, not life-table deaths. {CONVERT}")


def check_age_groups(table: xr.DataArray) -> None:
    """Raise if ``age_width`` shows that ages were sliced out or off the end."""
    if "age_width" not in table.coords:
        return
    ages, widths = table["age"].values, table["age_width"].values
    if widths.shape != ages.shape:
        raise TableError(
            "`age_width` must vary by age alone. Give the tables the same open age group with "
            "mort.close(age) before joining them."
        )
    advice = "To end a table earlier, call mort.close(age) on the whole table instead of slicing."
    if np.isfinite(widths[-1]):
        raise TableError(
            f"The table stops at age {ages[-1]} and has lost its open age group, so everyone "
            f"older would be missing. {advice}"
        )
    if (gaps := np.flatnonzero(widths[:-1] != np.diff(ages))).size:
        raise TableError(
            f"The table has a gap: the group at age {ages[gaps[0]]} does not end where the next "
            f"one, {ages[gaps[0] + 1]}, starts. {advice}"
        )
