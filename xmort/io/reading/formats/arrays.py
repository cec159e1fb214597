"""Datasets and DataArrays, in memory or from a NetCDF file."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xmort.errors import ReadError
from xmort.io import limits
from xmort.io.reading.formats.frames import frame_parts
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.vocabulary.quantities import QUANTITIES
from xmort.io.reading.vocabulary.words import per_in, role_of
from xmort.io.sheets import Sheet
from xmort.schema.open_group import keeps_own_rate
from xmort.schema.results import kind_of
from xmort.schema.table import DEATHS
from xmort.untyped.open_group import open_expectancy


def array_parts(
    origin: Origin, data: xr.Dataset | xr.DataArray, settings: Settings
) -> Sequence[Sheet | Records]:
    """The variables of a Dataset that vary by age, as records."""
    name = origin.file
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if (kind := kind_of(data)) in ("forecast", "backtest", "fit", "evaluation"):
        raise ReadError(f"{name} is a saved {kind}, not a life table. Open it with xmort.load.")
    age = next((dim for dim in data.dims if role_of(str(dim)) == "age"), None)
    variables = [array for array in data.data_vars.values() if age in array.dims]
    if not variables:
        raise ReadError(f"{name} has no variable with an `age` dimension.")
    dims = list(dict.fromkeys(dim for array in variables for dim in array.dims))
    limits.check_sheet(name, math.prod(data.sizes[dim] for dim in dims), len(dims + variables))
    if unlabelled := [dim for dim in dims if dim not in data.coords]:
        raise ReadError(f"The `{unlabelled[0]}` dimension of {name} has no labels.")

    table = xr.Dataset({_heading(array): array.variable for array in variables})
    for array in variables:
        if _heading(array) == "dx" and "ex" not in table and keeps_own_rate(array) and age == "age":
            expectancy = open_expectancy(array).where(array["age"] == array["age"][-1])
            table["ex"] = expectancy.variable
    labels = {dim: data[dim].values for dim in dims}
    for dim in dims:
        if dim != age and role_of(str(dim)) not in ("year", "cohort", "sex"):
            labels[dim] = labels[dim].astype(str)
    if "age_width" in data.coords and data["age_width"].dims == (age,):
        labels[age] = np.array(list(map(_age_label, labels[age], data["age_width"].values)))
    frame = table.assign_coords(labels).to_dataframe(dim_order=dims).reset_index()
    for scalar, coord in data.coords.items():
        if coord.ndim == 0 and scalar in ("year", "birth_year", "sex", "population"):
            frame.insert(0, scalar, coord.item())
    if any(array.attrs.get("basis") == "cohort" for array in variables):
        frame = frame.rename(columns={"year": "cohort"})
    return frame_parts(origin, frame, settings)


def _heading(array: xr.DataArray) -> str:
    quantity = str(array.attrs.get("quantity", array.name))
    if quantity in (DEATHS, *QUANTITIES):
        heading = "dx" if quantity == DEATHS else quantity
    else:
        heading = f"{array.name} {array.attrs.get('long_name', '')}".strip()
    per = per_in(str(array.attrs.get("units", "")))
    return f"{heading} per {per:.0f}" if per else heading


def _age_label(start: float, width: float) -> str:
    if not np.isfinite(width):
        return f"{start:.0f}+"
    return f"{start:.0f} to under {start + width:.0f}"
