"""Tables that are already in memory, from pandas and xarray."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import ReadError
from xmort.io.reading import limits
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.vocabulary.quantities import QUANTITIES
from xmort.io.reading.vocabulary.words import per_in, role_of
from xmort.schema.results import kind_of
from xmort.schema.table import DEATHS


def frame_sheet(name: str, frame: pd.DataFrame) -> Sheet:
    """A DataFrame as it would look in a spreadsheet, with its index if that holds labels."""
    index = frame.index.to_frame(index=False)
    if _only_numbers_rows(frame):
        index = index.iloc[:, :0]
    stub = ["" if level is None else str(level) for level in frame.index.names][: index.shape[1]]
    # Columns that pandas has merely numbered could pass for ages; the headings are then in a row.
    is_numbered = isinstance(frame.columns, pd.RangeIndex) and frame.columns.name is None
    has_text = any(dtype.kind not in "iuf" for dtype in frame.dtypes)
    levels = 0 if is_numbered and has_text else frame.columns.nlevels
    header = [
        [*(stub if level == levels - 1 else [""] * len(stub)), *_headings(frame, level)]
        for level in range(levels)
    ]
    columns = [part.iloc[:, i] for part in (index, frame) for i in range(part.shape[1])]
    limits.check_sheet(name, len(frame), len(columns))
    body = zip(*map(_cells, columns), strict=True)
    # A pivot's columns have a name, which alone says that they are years of birth.
    title = [["cohort"]] * ("cohort" in (role_of(str(level)) for level in frame.columns.names))
    return replace(Sheet.from_rows(name, "", [*title, *header, *body]), added_rows=len(title))


def _headings(frame: pd.DataFrame, level: int) -> list[object]:
    cells = _cells(frame.columns.get_level_values(level).to_series())
    return ["" if str(cell).startswith("Unnamed: ") else cell for cell in cells]


def _only_numbers_rows(frame: pd.DataFrame) -> bool:
    """Whether the index is the one that pandas supplies. It could pass for ages."""
    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        return False
    roles = {role_of(str(heading)) for heading in frame.columns.get_level_values(-1)}
    return bool(roles & {"age", "year", "cohort"}) and not (frame.index > 1500).all()


def _cells(column: pd.Series) -> list[object]:
    if column.dtype.kind in "iuf":
        return column.astype(object).where(column.notna(), "").tolist()
    return [
        "" if missing else cell if type(cell) in (int, float) else str(cell)
        for cell, missing in zip(column, column.isna(), strict=True)
    ]


def array_sheet(name: str, data: xr.Dataset | xr.DataArray) -> Sheet:
    """The variables of a Dataset that vary by age, with a row for each combination of labels."""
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
    labels = {dim: data[dim].values for dim in dims}
    for dim in dims:
        if dim != age and role_of(str(dim)) not in ("year", "cohort", "sex"):
            labels[dim] = labels[dim].astype(str)
    if "age_width" in data.coords and data["age_width"].dims == (age,):
        labels[age] = np.array(list(map(_age_label, labels[age], data["age_width"].values)))
    frame = table.assign_coords(labels).to_dataframe(dim_order=dims).reset_index()
    for scalar, coord in data.coords.items():
        if coord.ndim == 0 and scalar in ("year", "sex", "population"):
            frame.insert(0, scalar, coord.item())
    if any(array.attrs.get("basis") == "cohort" for array in variables):
        frame = frame.rename(columns={"year": "cohort"})
    return frame_sheet(name, frame)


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
