"""Adding populations up: sums of counts, and means of rates with exposures or other weights."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmort.core.counts import Counts
from xmort.core.labels import (
    in_one_chunk,
    shortlist,
)
from xmort.core.result import WEIGHT_ATTRS
from xmort.core.table import LOWEST_OPEN_AGE, Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.forecasting.totals import in_one_task, is_total
from xmort.kernels.arrays import Floats, Ints
from xmort.models.base import as_json
from xmort.models.regional.model import Weights

# A recipe is JSON text, so it does not record weights with more values than this.
_MOST_RECORDED_WEIGHTS = 100_000


def summed_counts(counts: Counts, counted: xr.Variable, dim: str) -> Counts:
    """The sums along ``dim``. They are missing wherever a region that counts is."""

    def total(array: xr.DataArray) -> xr.DataArray:
        like = without_dim(array, dim)
        sums = array.variable.where(counted, 0).sum(dim, skipna=False)
        return like.copy(deep=False, data=sums.transpose(*like.dims).data)

    # Where nobody lived, nobody died.
    deaths = counts.deaths.variable
    deaths = deaths.where(deaths.notnull() | (counts.exposure.variable != 0), 0)
    return replace(counts, deaths=counts.deaths.copy(deep=False, data=deaths.data)).edit(total)


def mean_table(table: Table, shares: xr.Variable, counted: xr.Variable, dim: str) -> Table:
    """The life table whose death rates are the mean of those along ``dim``."""
    sums = []
    for block in table.blocks([dim], table.deaths.size)[1]:
        rates = table.isel(block).mx().variable.where(counted.isel(block), 0)
        sums.append((rates * shares.isel(block)).sum(dim, skipna=False))
    mean = sum(sums[1:], sums[0]).where(counted.any(dim))
    like = without_dim(table.deaths, dim)
    mx = like.copy(deep=False, data=mean.transpose(*like.dims).data)
    return replace(Table.of_mx(mx), source=table.source)


def without_dim(array: xr.DataArray, dim: str) -> xr.DataArray:
    """The shape and the labels that a sum along ``dim`` has."""
    labels = [name for name, coord in array.coords.variables.items() if dim in coord.dims]
    return array.drop_vars(labels).isel({dim: 0})


# The weights by which regions' rates are averaged: exposures, the user's, or equal ones.


def equal_weights(table: Table, dim: str) -> xr.DataArray:
    """The last resort, with a note."""
    if table.sizes[dim] > 1:
        warn(
            f"Life tables do not say how large a population is, so all along `{dim}` count "
            "equally. To weight them, pass `weights`, or use deaths and exposures.",
            DataWarning,
        )
    return xr.DataArray(np.ones(table.sizes[dim]), {dim: table.deaths.get_index(dim)}, [dim])


def matched_weights(weights: Any, table: xr.DataArray, dim: str) -> xr.DataArray:
    """The user's weights with the labels of ``table``, but with their own years, if any."""
    array = weights if isinstance(weights, xr.DataArray) else _labelled(weights, table, dim)
    if dim not in array.dims:
        raise OptionError(f"`weights` need a `{dim}` dimension; they have {list(array.dims)}.")
    array = array.reset_coords(drop=True).astype(float)
    for name in map(str, array.dims):
        index = array.get_index(name)
        if not index.is_unique:
            raise OptionError(f"`weights` repeat the `{name}` {index[index.duplicated()][0]!r}.")
        if name in ("year", "age"):
            if name not in array.indexes or index.dtype.kind not in "iuf":
                raise OptionError(f"The `{name}` labels of `weights` must be numbers.")
            array = array.sortby(name)
        elif name in table.dims:
            array = _with_labels_of(array, table, name, is_dim=name == dim)
        elif name in table.coords and table[name].ndim == 0 and table[name].item() in index:
            array = array.sel({name: table[name].item()}, drop=True)
        else:
            raise OptionError(
                f"`weights` have a `{name}` dimension that does not match the data. Select one of "
                "its labels, or sum over it."
            )
    labels = table.get_index(dim).tolist()
    values = array.variable.transpose(dim, ...)
    checked = in_one_task(lambda v: _checked(v, labels), [values], values.dims, float)
    array = xr.DataArray(checked, array.coords, attrs=WEIGHT_ATTRS)
    return _at_ages(array, table["age"].values) if "age" in array.dims else array


def shares_of(weights: xr.DataArray, counted: xr.Variable, dim: str) -> xr.DataArray:
    """Weights that sum to 1 along ``dim``.

    A missing weight is that of the year before. At an age that nobody in any region has, the shares
    are those of the age below.
    """
    sizes = _carried_along(weights.variable, "year").fillna(0) * counted
    total = sizes.sum(dim)
    shares = _carried_along(sizes / total.where(total > 0), "age")
    equal = counted / counted.sum(dim).clip(min=1)
    years = {"year": weights["year"].values} if "year" in weights.dims else {}
    return xr.DataArray(shares.fillna(equal), years)


def in_years(weights: xr.DataArray, years: xr.Variable | None) -> xr.Variable:
    """For each of ``years``, the weights of that year or the last before; else the first."""
    if "year" not in weights.dims:
        return weights.variable
    if years is None:
        return weights.variable.isel(year=-1)
    rows = np.maximum(np.searchsorted(weights["year"].values, years.values, side="right") - 1, 0)
    return weights.variable.isel(year=xr.Variable(years.dims, rows))


def kept_weights(weights: xr.DataArray, years: Ints) -> xr.DataArray:
    """``weights`` as a result keeps them: for its observed ``years``, if they vary by year."""
    kept = in_years(weights, xr.Variable("year", years))
    return xr.DataArray(kept, {"year": years} if "year" in kept.dims else {}, attrs=WEIGHT_ATTRS)


def recorded_weights(arguments: dict[str, Any], weights: Any) -> dict[str, Any] | None:
    """A step's ``arguments`` with any weights; None if those are lazy or too many to record."""
    if weights is None:
        return arguments
    if dask.is_dask_collection(weights) or np.size(weights) > _MOST_RECORDED_WEIGHTS:
        return None
    return arguments | {"weights": as_json(vars(Weights.of(weights)))}


def _labelled(weights: Any, table: xr.DataArray, dim: str) -> xr.DataArray:
    parsed = Weights.of(weights)
    dims = [dim if name is None else name for name in parsed.dims]
    if parsed.labels == (None,):
        if len(parsed.values) != table.sizes[dim]:
            raise OptionError(
                f"There are {len(parsed.values)} weights for {table.sizes[dim]} labels of `{dim}`. "
                "Give them by label, as a dict or a DataArray."
            )
        return xr.DataArray(list(parsed.values), {dim: table.get_index(dim)}, dims)
    coords = {name: list(labels or ()) for name, labels in zip(dims, parsed.labels, strict=True)}
    values = np.reshape(parsed.values, [len(labels) for labels in coords.values()])
    return xr.DataArray(values, coords, dims)


def _with_labels_of(
    weights: xr.DataArray, table: xr.DataArray, name: str, *, is_dim: bool
) -> xr.DataArray:
    of_table, of_weights = table.get_index(name), weights.get_index(name)
    positions = of_weights.get_indexer(of_table)
    # A total needs no weight.
    lacking = [label for label in of_table[positions < 0] if not (is_dim and is_total(label))]
    if lacking:
        raise OptionError(
            f"`weights` lack the `{name}` {shortlist(map(repr, lacking))}. They have "
            f"{shortlist(map(repr, of_weights))}."
        )
    if is_dim and (spare := [x for x in of_weights[~of_weights.isin(of_table)] if not is_total(x)]):
        warn(
            f"`weights` name a `{name}` that the data lack: {shortlist(map(repr, spare))}. The "
            "sum is that of the others.",
            DataWarning,
        )
    matched = weights.drop_vars(name, errors="ignore").isel({name: np.maximum(positions, 0)})
    return matched.where(xr.DataArray(positions >= 0, dims=[name]), 0)


def _checked(weights: Floats, labels: list[Any]) -> Floats:
    by_region = weights.reshape(len(labels), -1)
    bad = ((by_region < 0) | np.isinf(by_region)).any(axis=1) | np.isnan(by_region).all(axis=1)
    if bad.any():
        places = shortlist(repr(labels[i]) for i in np.flatnonzero(bad))
        raise OptionError(f"The `weights` of {places} are negative, infinite or missing.")
    if not (by_region > 0).any():
        raise OptionError("All `weights` are 0.")
    if (gaps := np.isnan(by_region).any(axis=1)).any():
        places = shortlist(repr(labels[i]) for i in np.flatnonzero(gaps))
        warn(
            f"Some `weights` of {places} are missing. They count as those of the year before, or "
            "else as 0.",
            DataWarning,
        )
    return weights


def _at_ages(weights: xr.DataArray, ages: np.ndarray) -> xr.DataArray:
    """Finer age groups are added up. A coarser one serves every age in it: only shares matter."""
    starts = weights["age"].values
    if starts[0] > ages[0] or starts[-1] < min(ages[-1], LOWEST_OPEN_AGE):
        raise OptionError(
            f"`weights` have the ages {starts[0]} to {starts[-1]}, and the data {ages[0]} to "
            f"{ages[-1]}. Give them for all ages, or sum them over age."
        )
    if np.array_equal(starts, ages):
        return weights
    first = np.searchsorted(starts, ages, side="right") - 1
    last = np.maximum(np.append(np.searchsorted(starts, ages[1:]), len(starts)), first + 1)
    groups = [weights.isel(age=slice(*ends)) for ends in zip(first, last, strict=True)]
    sums = xr.concat([group.sum("age", min_count=1) for group in groups], "age")
    return sums.assign_coords(age=ages)


def _carried_along(values: xr.Variable, dim: str) -> xr.Variable:
    """Each NaN replaced by the last number before it."""

    def carry(array: Floats) -> Floats:
        positions = np.where(np.isnan(array), 0, np.arange(array.shape[-1]))
        return np.take_along_axis(array, np.maximum.accumulate(positions, axis=-1), axis=-1)

    if dim not in values.dims:
        return values
    return xr.apply_ufunc(
        carry,
        in_one_chunk(xr.DataArray(values), dim).variable,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[float],
    )
