"""Adding populations up: sums of counts, and means of rates with exposures or other weights."""

from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, shortlist
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.forecasting.totals import in_one_task, is_total
from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.models.regional.model import Weights
from xmort.schema.counts import COUNT_ATTRS, WEIGHT_ATTRS
from xmort.schema.open_group import without_open_factors
from xmort.schema.table import credit_of, label_table, sort_labels
from xmort.untyped.apply import along_age, blocks
from xmort.untyped.closing import LOWEST_OPEN_AGE
from xmort.untyped.open_group import with_open_expectancy


def checked_counts(counts: xr.Dataset) -> xr.Dataset:
    """Only the deaths and the exposures, with checked labels."""
    deaths, exposure = (without_open_factors(sort_labels(counts[name])) for name in COUNT_ATTRS)
    if set(deaths.dims) != set(exposure.dims):
        raise TableError(
            f"Deaths have the dimensions {list(deaths.dims)}, but exposures {list(exposure.dims)}."
        )
    return xr.Dataset({"deaths": deaths, "exposure": exposure}, attrs=counts.attrs)


def summed_counts(counts: xr.Dataset, counted: xr.Variable, dim: str) -> xr.Dataset:
    """The sums along ``dim``. They are missing wherever a region that counts is."""
    deaths, exposure = counts["deaths"].variable, counts["exposure"].variable
    # Where nobody lived, nobody died.
    parts = {"deaths": deaths.where(deaths.notnull() | (exposure != 0), 0), "exposure": exposure}
    sums = {}
    for name, values in parts.items():
        sums[name] = values.where(counted, 0).sum(dim, skipna=False)
        sums[name].attrs = dict(counts[name].attrs)
    return counts.drop_dims(dim).assign(sums)


def rates_of(table: xr.DataArray) -> xr.DataArray:
    """The central death rates of a checked table, with the open group's own."""
    return along_age(mx_from_deaths, table, n_ages=table.sizes["age"])


def table_of(rates: xr.DataArray) -> xr.DataArray:
    """The inverse of :func:`rates_of`, for rates that need no checks."""
    deaths = xr.apply_ufunc(
        deaths_from_mx,
        rates,
        input_core_dims=[["age"]],
        output_core_dims=[["age"]],
        kwargs={"ages": rates["age"].values},
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs="drop",
    )
    open_rate = rates.isel(age=-1)
    return with_open_expectancy(label_table(deaths), 1 / open_rate.where(open_rate > 0))


def mean_table(
    table: xr.DataArray, shares: xr.Variable, counted: xr.Variable, dim: str
) -> xr.DataArray:
    """The life table whose rates are the mean of a checked table's along ``dim``."""
    sums = []
    for part in blocks(table, [dim], table.size)[1]:
        rates = rates_of(table.isel(part))
        weighted = rates.variable.where(counted.isel(part), 0) * shares.isel(part)
        sums.append(weighted.sum(dim, skipna=False))
    mean = sum(sums[1:], sums[0]).where(counted.any(dim))
    like = rates.isel({dim: 0}, drop=True)
    rates = like.copy(deep=False, data=mean.transpose(*like.dims).data)
    return table_of(in_one_chunk(rates, "age")).assign_attrs(credit_of(table))


# The weights by which regions' rates are averaged: exposures, the user's, or equal ones.


def equal_weights(table: xr.DataArray, dim: str) -> xr.DataArray:
    """The last resort, with a note."""
    if table.sizes[dim] > 1:
        warn(
            f"Life tables do not say how large a population is, so all along `{dim}` count "
            "equally. To weight them, pass `weights`, or use deaths and exposures.",
            DataWarning,
        )
    return xr.DataArray(np.ones(table.sizes[dim]), {dim: table.get_index(dim)}, [dim])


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


def as_result_variable(weights: xr.DataArray, training_years: np.ndarray) -> xr.Variable:
    """``weights`` as a result keeps them."""
    kept = in_years(weights, xr.Variable("training_year", training_years))
    return xr.Variable(kept.dims, kept.data, WEIGHT_ATTRS)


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
