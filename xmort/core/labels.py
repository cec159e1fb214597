"""The labels of arrays: their names, their checks, and how messages spell them."""

import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import TableError
from xmort.kernels.arrays import Bools, Floats, Ints

SEXES = ("female", "male", "total")
RESULT_DIMS = ("model", "origin", "horizon", "level", "path", "term", "component")

OPEN_FACTOR = "open_factor"
FACTOR_COORDS = (OPEN_FACTOR, *(f"{n}_{OPEN_FACTOR}" for n in ("paths", "training", "observed")))
"""The coordinates in which xarray objects keep the factors of `Table.open_factor`."""

_DIMS_OF_LABELS = {
    "age_width": {"age"},
    "origin": {"origin"},
    "horizon": {"horizon", "year"},
    "year": {"year", "origin", "horizon"},
}

SELECT_YEAR = "select_year"
"""A select table has a table by attained age for each year since selection: 1, 2, ... and then
infinity, for the ultimate rates. Where a year has no rate of its own, it has the ultimate one."""
SELECT_AGES = ("first_select_age", "last_select_age")
"""Coordinates along `SELECT_YEAR`: the ages at selection for which there are select rates."""

DEATHS = "life_table_deaths"
"""The ``quantity`` attribute of a life table. An array with any other is refused as one."""
IMPROVEMENT = "improvement"
"""The ``quantity`` attribute of an improvement scale."""
LARGEST_TYPICAL = 0.2
"""A scale whose median size is above this is in percent, or is no scale."""

ALL_CAUSES = (
    r"(?i)\W*(total|all|(.* )?all[ _-]causes?\b(?!.*other).*|(total|all) deaths|insgesamt)\W*"
)
"""A label that stands for every cause of death together."""
_CAUSE = (
    r"(?i)(.*_)?(caus[ae]s?|icd\d*|cod|diagnos[ei]s|diseases?|todesursachen?|doodsoorza\w+)(_.*)?"
    r"|死因.*|사망원인.*"
)


def named(array: xr.DataArray, name: str, long_name: str, units: str) -> xr.DataArray:
    """Label a derived array, so that it is never taken for a life table."""
    array = without(array, FACTOR_COORDS).rename(name)
    array.attrs = {"quantity": name, "long_name": long_name, "units": units}
    return array


def label_scale(rates: xr.DataArray) -> xr.DataArray:
    """Mark ``1 - q(x, t) / q(x, t - 1)`` as a scale."""
    return named(rates, IMPROVEMENT, "yearly fall in qx", "1")


def credit_of(data: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """The ``source`` attribute, if there is one: it follows the data into results and reports."""
    return {"source": str(data.attrs["source"])} if "source" in data.attrs else {}


def ages_of(data: xr.DataArray) -> Ints:
    """``data["age"].values``, without making a DataArray on the way."""
    return data.coords.variables["age"].values


def without(array: xr.DataArray, labels: Iterable[Hashable]) -> xr.DataArray:
    """``array`` less any of these coordinates. ``drop_vars`` is slow even when it has none."""
    held = array.coords.variables.keys() & labels
    return array.drop_vars(held) if held else array


def age_widths(ages: Ints) -> Floats:
    """The width of each age group; the last is open."""
    return np.append(np.diff(ages).astype(float), np.inf)


def closed_widths(ages: Ints) -> Ints:
    """The width of each age group, taking the last to be as wide as the one before."""
    widths = np.diff(ages)
    return np.append(widths, widths[-1] if widths.size else 1)


def widths_of(data: xr.DataArray | xr.Dataset) -> Floats:
    """The width of each age group. The last is infinite, unless the labels say that it is not."""
    stored = data.coords.variables.get("age_width")
    return age_widths(data["age"].values) if stored is None else stored.values


def age_edges(data: xr.DataArray) -> Floats:
    """The start of each age group, and then the end of the last: infinite if that is open."""
    ages = data["age"].values
    return np.append(ages, ages[-1] + widths_of(data)[-1]).astype(float)


def shared_edges(first: Floats, second: Floats) -> Floats:
    """Those of the finest age groups into which two sets of groups can be pooled."""
    if len(edges := np.intersect1d(first, second)) < 2:
        raise TableError(
            f"Age groups that start at {spans(first[:-1])} and at {spans(second[:-1])} have no "
            "ages in common."
        )
    return edges


def cause_names(data: xr.DataArray) -> list[Hashable]:
    """The dimensions and selected labels that are named as causes of death, such as ``cause``."""
    selected = [name for name, labels in data.coords.variables.items() if not labels.ndim]
    return [name for name in (*data.dims, *selected) if names_causes(name)]


def names_causes(name: Hashable) -> bool:
    """Whether a dimension's name is one for causes of death, as "ICD-10" is."""
    return bool(re.fullmatch(_CAUSE, re.sub(r"[\s.-]+", "_", str(name))))


def closed_groups(data: xr.DataArray) -> xr.DataArray:
    """``data`` without its open age group, and labelled with the widths of the others."""
    widths = widths_of(data)
    labelled = without(data, FACTOR_COORDS).assign_coords(age_width=("age", widths))
    return labelled.isel(age=np.isfinite(widths))


def ends_open(data: xr.DataArray) -> bool:
    """Whether the last age group is open, as it is when nothing says otherwise."""
    return bool(np.isinf(widths_of(data)[-1]))


def population_dims(table: xr.DataArray) -> list[Hashable]:
    """Every dimension beside year and age, in the table's order."""
    return [dim for dim in table.dims if dim not in ("year", "age")]


def has_both_sexes(table: xr.DataArray) -> bool:
    """Whether a model that joins women and men can be fitted."""
    return "sex" in table.dims and {"female", "male"} <= set(table["sex"].values)


def usual_ages(ages: np.ndarray) -> tuple[int, ...]:
    """The ages at which life expectancy is usually quoted, or failing them the first."""
    return tuple(age for age in (0, 65) if age in ages) or (int(ages[0]),)


def year_step(years: xr.DataArray | xr.Dataset | Iterable[int]) -> int:
    """The widest spacing on which all the years lie; of labelled data, its ``year`` labels."""
    labels = years["year"].values if isinstance(years, xr.DataArray | xr.Dataset) else list(years)
    return int(np.gcd.reduce(np.diff(np.ravel(labels).astype(np.int64)))) or 1


def sort_labels(data: xr.DataArray) -> xr.DataArray:
    """Check that labels are unique, and years and ages whole; sort those two."""
    if "age" not in data.dims:
        raise TableError(f"The array needs an `age` dimension; it has {list(data.dims)}.")
    if data.dtype.kind not in "iuf":
        raise TableError(f"The array must hold numbers; it holds {data.dtype}.")
    data = with_loaded_labels(data)
    if narrowed := narrowed_labels(data):
        data = data.assign_coords(narrowed)
    for dim in data.dims:
        if data.sizes[dim] == 0:
            raise TableError(f"The `{dim}` dimension is empty: did a selection match nothing?")
        data = _with_plain_labels(data, dim)
        if dim in ("year", "age"):
            data = _with_sorted_integers(data, dim)
        if not (index := data.get_index(dim)).is_unique:
            repeated = index[index.duplicated()].unique().tolist()
            raise TableError(f"Duplicate `{dim}` labels: {repeated}. Each may appear once.")
    if ages_of(data)[0] < 0:
        raise TableError(f"Ages cannot be negative; the first is {int(data['age'][0])}.")
    if "sex" in data.coords or "sex" in data.dims:
        unknown = [sex for sex in data["sex"].values.ravel().tolist() if sex not in SEXES]
        if unknown:
            raise TableError(f"`sex` must be 'female', 'male' or 'total'; found {unknown}.")
    return data


def narrowed_labels(data: xr.DataArray | xr.Dataset) -> dict[str, xr.Variable]:
    """The labels that ``concat`` or ``unstack`` copied along other dimensions, without the copies.

    One that really varies, as ``origin`` does among forecasts from different years, is left out.
    """
    narrowed = {}
    for name, own_dims in _DIMS_OF_LABELS.items():
        label = data.coords.variables.get(name)
        if label is None or not (foreign := [dim for dim in label.dims if dim not in own_dims]):
            continue
        if label.size and label.dtype.kind in "iuf":
            label = label.compute()
            if (highest := label.max(foreign, keep_attrs=True)).equals(label.min(foreign)):
                narrowed[name] = highest
    return narrowed


def _with_plain_labels(data: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """pandas' categorical and nullable labels as NumPy's, which sort by value and can be saved."""
    if not isinstance(dim, str):
        raise TableError(f"Dimensions must be named by text; rename {dim!r}.")
    index = data.get_index(dim)
    if isinstance(index, pd.MultiIndex):
        return data
    if index.hasnans or not (index.is_monotonic_increasing or _sortable(index)):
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


def with_loaded_labels(array: xr.DataArray) -> xr.DataArray:
    """``array`` with the coordinates that the user's ``.chunk()`` made lazy back in memory."""
    coords = array.coords.variables
    names = coords.keys() - {*array.xindexes, *FACTOR_COORDS}
    lazy = {name: coords[name] for name in names if coords[name].chunks is not None}
    if not lazy:
        return array
    from dask.local import get_sync

    return array.assign_coords(
        {name: label.compute(scheduler=get_sync, callbacks=()) for name, label in lazy.items()}
    )


def relabelled(coords: xr.Coordinates, labels: Mapping[Any, Any]) -> xr.Coordinates:
    """``coords`` with more ``labels``. A dimension that gets new ones loses all its old ones.

    Nothing is aligned or copied, which is what makes ``assign_coords`` slow.
    """
    added = xr.Coordinates(labels)
    replaced = added.xindexes.keys()
    kept = {name: c for name, c in coords.variables.items() if replaced.isdisjoint(c.dims)}
    indexes = {name: index for name, index in coords.xindexes.items() if name in kept}
    return xr.Coordinates({**kept, **added.variables}, {**indexes, **added.xindexes})


def ending_with(array: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """``array`` with ``dims`` last, in that order."""
    return array if array.dims[-len(dims) :] == dims else array.transpose(..., *dims)


def chunked(array: xr.DataArray, chunks: Mapping[Hashable, Any]) -> xr.DataArray:
    """``array.chunk(chunks)``, which would also chunk coordinates such as ``age_width``."""
    return array.copy(deep=False, data=array.variable.chunk(chunks).data)


def in_one_chunk(array: xr.DataArray, *dims: Hashable) -> xr.DataArray:
    """``array`` with ``dims`` whole, as ``apply_ufunc`` needs its core dimensions."""
    return array if array.chunks is None else chunked(array, dict.fromkeys(dims, -1))


def describe(labels: Mapping[Hashable, object]) -> str:
    """``population=JPN, sex=male``."""
    return ", ".join(f"{name}={value}" for name, value in labels.items())


def place_names(array: xr.DataArray, dims: Iterable[Hashable]) -> xr.DataArray:
    """The description of each cell of ``dims``, for kernels that must name a place."""
    dims = list(dims)
    labels = [array[dim].values for dim in dims]
    names = np.empty([len(values) for values in labels], dtype=object)
    for index in np.ndindex(names.shape):
        names[index] = describe({d: v[i] for d, v, i in zip(dims, labels, index, strict=True)})
    return xr.DataArray(names.astype(str), dims=dims)


def places(cells: Bools, like: xr.DataArray) -> str:
    """``sex=male, years 1991-1999, ages 90-100`` for each population with a flagged cell."""
    flags = like.copy(data=cells)
    inner = [dim for dim in ("year", "age") if dim in flags.dims]
    outer = [dim for dim in flags.dims if dim not in inner]
    cells = flags.transpose(*outer, *inner).values
    labels = {dim: flags[dim].values for dim in flags.dims}
    descriptions = []
    for index in np.argwhere(cells.any(axis=tuple(range(len(outer), cells.ndim)))):
        parts = [describe({dim: labels[dim][i] for dim, i in zip(outer, index, strict=True)})]
        flagged = np.argwhere(cells[tuple(index)]).T
        for dim, positions in zip(inner, flagged, strict=True):
            values = np.unique(labels[dim][positions])
            parts.append(f"{dim}{'s' if len(values) > 1 else ''} {spans(values)}")
        descriptions.append(", ".join(filter(None, parts)))
    return shortlist(descriptions) or "the table"


def spans(values: Iterable[int], step: int = 1) -> str:
    """``1914-1918, 1940`` for a collection of years or ages."""
    ordered = sorted({int(value) for value in values})
    runs = groupby(enumerate(ordered), key=lambda item: item[1] - step * item[0])
    ends = [[value for _, value in run] for _, run in runs]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in ends)


def shortlist(items: Iterable[str], most: int = 5) -> str:
    """The first few items and a count of the rest."""
    items = list(items)
    rest = f"; and {len(items) - most} more" if len(items) > most else ""
    return "; ".join(items[:most]) + rest
