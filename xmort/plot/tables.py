"""Life tables and forecasts, made ready to draw."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.schema.results import training_of

OBSERVED_YEAR = "observed_year"
DEATHS_LABEL = "Share of deaths per year of age"


def require(data: object, variables: list[str], dims: list[str], what: str) -> xr.Dataset:
    """``data``, if it is a Dataset whose first variable has ``dims``; a scalar one is restored."""
    if not isinstance(data, xr.Dataset) or not set(variables) <= set(data):
        raise OptionError(f"This picture needs {what}.")
    for dim in dims:
        if dim in data.coords and data[dim].ndim == 0:
            lacking = [name for name in variables if name in data]
            data = data.assign({name: data[name].expand_dims(dim) for name in lacking})
        if dim not in data[variables[0]].dims:
            raise OptionError(f"This picture needs {what}, with a `{dim}` dimension.")
    return data


def history_of(
    forecast: xr.Dataset, quantity: Callable[[xr.DataArray], xr.DataArray]
) -> dict[str, xr.DataArray]:
    """``quantity`` of a forecast's observed years, if it has them, as a variable to assign."""
    if "training" not in forecast:
        return {}
    return {"history": quantity(training_of(forecast)).rename(year=OBSERVED_YEAR)}


def per_year_of_age(shares: xr.DataArray) -> xr.DataArray:
    """Shares of deaths over the width of their age group. The open group has no such figure."""
    closed = shares.isel(age=np.isfinite(shares["age_width"].values))
    return closed / closed["age_width"]


def central_ages(data: xr.Dataset) -> np.ndarray:
    """The middle one of the single ages in each group."""
    return data["age"].values + (data["age_width"].values - 1) / 2


def closed_ages_label(data: xr.Dataset) -> str:
    end = data["age"].values[-1] + data["age_width"].values[-1]
    return f"Age (years, below {end:g})"
