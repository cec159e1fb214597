"""Dimension names, and how labels are spelt in messages."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import groupby

import numpy as np
import xarray as xr

SEXES = ("female", "male", "total")
RESULT_DIMS = ("model", "origin", "horizon", "level", "path", "term", "component")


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
