"""Anyone's projection in the form of a forecast, and the labels that two projections share."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.edits import tidied
from xmort.core.labels import (
    RESULT_DIMS,
    credit_of,
    named,
    shortlist,
    sort_labels,
    spans,
    usual_ages,
    year_step,
)
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Bounds, Data, as_table
from xmort.errors import DataWarning, OptionError, warn
from xmort.forecasting.request import quantity_ages
from xmort.kernels.arrays import Ints
from xmort.lifetable.summaries import life_expectancy

Projection = xr.DataArray | xr.Dataset
"""A forecast, a life table of future years, or life expectancy by year with or without bounds."""

_NO_PROJECTIONS = (Kind.BACKTEST, Kind.FIT, Kind.EVALUATION, Kind.EXPERIENCE)
_NOT_POPULATIONS = ("year", "age", "training_year", *RESULT_DIMS)


def as_forecast(data: Projection, name: str) -> xr.Dataset:
    """``data`` with ``point``, ``origin`` and ``horizon``; ``name`` is for messages.

    Unless it has an ``origin``, a projection starts from the year before its first.
    """
    kind = kind_of(data)
    if kind in _NO_PROJECTIONS or not isinstance(data, Projection):
        held = f"a saved {kind}" if kind else f"a {type(data).__name__}"
        raise OptionError(f"{name} must be a forecast or a projection, and this is {held}.")
    if "year" not in data.dims:
        raise OptionError(f"{name} has no `year` dimension. Select years with a list.")
    if isinstance(data, xr.DataArray) or kind is Kind.COUNTS:
        forecast = _of_one_array(data)
    elif kind is Kind.FORECAST or (kind is Kind.PROJECTION and "path" in data.dims):
        forecast = tidied(data)
    else:
        forecast = _of_variables(data, name)
    if is_expectancy(forecast):
        forecast = _checked_expectancy(forecast, name)
    years = forecast["year"].values
    origins = np.unique(forecast.coords.get("origin", years[0] - year_step(years)))
    if len(origins) > 1:
        raise OptionError(f"{name} has the origins {spans(origins)}. Select one forecast.")
    forecast = forecast.assign_coords(origin=origins[0], horizon=("year", years - origins[0]))
    return forecast.assign_attrs(credit_of(data))


def _of_one_array(point: Any) -> xr.Dataset:
    """From life expectancy, a life table or counts."""
    if kind_of(point) is not Kind.COUNTS:
        point = point.assign_attrs(quantity="ex") if point.name == "ex" else point
        if is_expectancy(forecast := point.to_dataset(name="point")):
            return forecast
    return as_table(point).to_xarray().to_dataset(name="point")


def _of_variables(data: xr.Dataset, name: str) -> xr.Dataset:
    """From a Dataset that a user or a reader put together."""
    if "point" not in data and "ex" not in data:
        raise OptionError(f"{name} has neither `point` nor `ex`. Read it with xmort.read.")
    if "point" not in data or not (bounds := [part for part in Bounds._fields if part in data]):
        return _of_one_array(data["point" if "point" in data else "ex"])
    if not is_expectancy(data):
        raise OptionError(
            f"{name} has bounds, but is neither xmort's forecast nor life expectancy. Pass its "
            "`point` alone, or give that the attribute quantity='ex'."
        )
    return data[["point", *bounds]]


def _checked_expectancy(parts: xr.Dataset, name: str) -> xr.Dataset:
    if "age" not in parts.coords:
        raise OptionError(
            f"{name} does not say at what age its life expectancy is. Add that, as in "
            ".assign_coords(age=0)."
        )
    parts = parts if "age" in parts.dims else parts.expand_dims("age")
    if bounds := [part for part in Bounds._fields if part in parts]:
        levels = np.ravel(parts.coords.get("level", 0))
        if len(bounds) < 2 or not ((levels > 1) & (levels < 100)).all():
            raise OptionError(
                f"The bounds of {name} need `lower`, `upper` and their level in percent, as in "
                ".assign_coords(level=95)."
            )
        if (parts["lower"] > parts["upper"]).any():
            raise OptionError(f"The `lower` bound of {name} is above its `upper` bound.")
        if "level" not in parts.dims:
            parts = parts.assign({part: parts[part].expand_dims("level") for part in bounds})
    parts = parts.drop_vars("age_width", errors="ignore")
    return xr.Dataset(
        {part: named(sort_labels(a), "ex", "life expectancy", "years") for part, a in parts.items()}
    )


def is_expectancy(forecast: xr.Dataset) -> bool:
    """Whether a projection has only life expectancy, and no deaths by age."""
    point = forecast["point"]
    quantity = point.attrs.get("quantity")
    return quantity == "ex" or (quantity is None and point.sizes.get("age", 1) == 1)


def expectancy_of(forecast: xr.Dataset, age: int) -> xr.Dataset:
    """Life expectancy at ``age``, with any bounds, of what `as_forecast` returned."""
    if not is_expectancy(forecast):
        return life_expectancy(forecast, age)
    if age not in forecast["age"]:
        raise OptionError(
            f"The projection has life expectancy at {spans(forecast['age'].values)}, not at {age}."
        )
    return forecast.sel(age=age)


def common_ages(first: xr.Dataset, second: xr.Dataset) -> Ints:
    """The age groups, or the ages of life expectancy, at which both can be compared."""
    ages, other_ages = first["age"].values, second["age"].values
    if not (is_expectancy(first) or is_expectancy(second)):
        return shared_ages(ages, other_ages)
    if not (both := np.intersect1d(ages, other_ages)).size:
        raise OptionError(f"Ages {spans(ages)} and ages {spans(other_ages)} have none in common.")
    return both


def ages_of_quantities(quantities: str | Iterable[str] | None, ages: Ints) -> tuple[int, ...]:
    """The ages of the life expectancies that were asked for, or else the usual ones."""
    return usual_ages(ages) if quantities is None else quantity_ages(quantities, ages)


def shared_ages(first: Ints, second: Ints) -> Ints:
    """The finest age groups into which both can be pooled."""
    ages = np.intersect1d(first, second)
    if len(ages) < 2:
        raise OptionError(
            f"Ages {first[0]} to {first[-1]} and ages {second[0]} to {second[-1]} do not have two "
            "age groups in common."
        )
    return ages


def on_shared_populations(
    first: xr.Dataset, second: xr.Dataset, names: tuple[str, str]
) -> tuple[xr.Dataset, xr.Dataset]:
    """Two results, cut to the populations that they share, in the order of the first."""
    in_first, in_second = shared_populations(first, second, names)
    return first.isel(in_first), second.isel(in_second)


def shared_populations(
    first: Data, second: Data, names: tuple[str, str]
) -> tuple[dict[Hashable, Any], dict[Hashable, Any]]:
    """The positions in each of the shared populations. Those that ``first`` loses are warned of."""
    positions: tuple[dict[Hashable, Any], dict[Hashable, Any]] = {}, {}
    selected = [name for name in ("sex", "population") if name in {*first.coords, *second.coords}]
    for dim in dict.fromkeys([*first.dims, *second.dims, *selected]):
        if dim in _NOT_POPULATIONS:
            continue
        labels = _labels(first, dim), _labels(second, dim)
        if dim == "variant" and not all(labels):
            continue  # Every variant is of the same people.
        shared = _shared_labels(dim, *labels, names)
        for data, held, places in zip((first, second), labels, positions, strict=True):
            if dim not in first.dims or dim not in second.dims:
                places |= {dim: held.index(shared[0])} if dim in data.dims else {}
            elif held != shared:  # selecting everything would copy the paths
                places[dim] = data.get_index(dim).get_indexer(shared)
    return positions


def _labels(data: Data, dim: Hashable) -> list[object]:
    return np.ravel(data[dim].values).tolist() if dim in data.coords or dim in data.dims else []


def _shared_labels(
    dim: Hashable, first: list[object], second: list[object], names: tuple[str, str]
) -> list[object]:
    """A single label matches a result that has none."""
    if not (first and second):
        if len(first or second) > 1:
            having, lacking = names if first else names[::-1]
            raise OptionError(
                f"There is a `{dim}` dimension in {having} but none in {lacking}. Select the "
                f"matching {dim} first."
            )
        return first or second
    if not (shared := [label for label in first if label in second]):
        raise OptionError(
            f"No {dim} is shared: there is {shortlist(map(str, first))} in {names[0]}, and "
            f"{shortlist(map(str, second))} in {names[1]}."
        )
    if lost := [str(label) for label in first if label not in second]:
        warn(f"Left out, for want of a match in {names[1]}: {shortlist(lost)}.", DataWarning)
    return shared
