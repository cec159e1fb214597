"""Someone else's projection, of life tables or of life expectancy alone, in a forecast's form."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.core.labels import spans, usual_ages, year_step
from xmort.errors import OptionError
from xmort.evaluation.matching import shared_ages
from xmort.forecasting.request import quantity_ages
from xmort.kernels.arrays import Ints
from xmort.lifetable.summaries import life_expectancy
from xmort.schema.edits import without_stale_intervals
from xmort.schema.results import kind_of
from xmort.schema.table import as_life_table, credit_of, sort_labels
from xmort.untyped.apply import named

Projection = xr.DataArray | xr.Dataset
"""A forecast, a life table of future years, or life expectancy by year with or without bounds."""

_BOUNDS = ("lower", "upper")


def as_forecast(data: Projection, name: str) -> xr.Dataset:
    """``data`` with ``point``, ``origin`` and ``horizon``; ``name`` is for messages.

    Unless it has an ``origin``, a projection starts from the year before its first.
    """
    kind = kind_of(data)
    if kind not in (None, "forecast") or not isinstance(data, xr.DataArray | xr.Dataset):
        held = f"a saved {kind}" if kind else f"a {type(data).__name__}"
        raise OptionError(f"{name} must be a forecast or a projection, and this is {held}.")
    if "year" not in data.dims:
        raise OptionError(f"{name} has no `year` dimension. Select years with a list.")
    if kind and isinstance(data, xr.Dataset):
        return without_stale_intervals(data)
    parts = _parts(data, name)
    if is_expectancy(parts):
        parts = _checked_expectancy(parts, name)
    elif set(_BOUNDS) & set(parts):
        raise OptionError(
            f"{name} has bounds, but is neither xmort's forecast nor life expectancy. Pass its "
            "`point` alone, or give that the attribute quantity='ex'."
        )
    else:
        parts = as_life_table(parts["point"]).to_dataset(name="point")
    years = parts["year"].values
    origin = int(data["origin"]) if "origin" in data.coords else int(years[0]) - year_step(years)
    parts = parts.assign_coords(origin=origin, horizon=("year", years - origin))
    return parts.assign_attrs(credit_of(data))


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


def _parts(data: Projection, name: str) -> xr.Dataset:
    if isinstance(data, xr.Dataset) and "point" in data:
        return data[[part for part in ("point", *_BOUNDS) if part in data]]
    if isinstance(data, xr.Dataset) and "ex" not in data:
        raise OptionError(f"{name} has neither `point` nor `ex`. Read it with xmort.read.")
    point = data["ex"] if isinstance(data, xr.Dataset) else data
    parts = xr.Dataset(
        {"point": point.assign_attrs(quantity="ex") if point.name == "ex" else point}
    )
    # A table is checked under its own name, which may show that it is something else.
    return parts if is_expectancy(parts) else xr.Dataset({"point": as_life_table(point)})


def _checked_expectancy(parts: xr.Dataset, name: str) -> xr.Dataset:
    if "age" not in parts.coords:
        raise OptionError(
            f"{name} does not say at what age its life expectancy is. Add that, as in "
            ".assign_coords(age=0)."
        )
    parts = parts if "age" in parts.dims else parts.expand_dims("age")
    if bounds := [part for part in _BOUNDS if part in parts]:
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


def common_ages(first: xr.Dataset, second: xr.Dataset) -> Ints:
    """The age groups, or the ages of life expectancy, at which both can be compared."""
    ours, theirs = first["age"].values, second["age"].values
    if not (is_expectancy(first) or is_expectancy(second)):
        return shared_ages(ours, theirs)
    if not (ages := np.intersect1d(ours, theirs)).size:
        raise OptionError(f"Ages {spans(ours)} and ages {spans(theirs)} have none in common.")
    return ages


def ages_of_quantities(quantities: str | Iterable[str] | None, ages: Ints) -> tuple[int, ...]:
    """The ages of the life expectancies that were asked for, or else the usual ones."""
    return usual_ages(ages) if quantities is None else quantity_ages(quantities, ages)
