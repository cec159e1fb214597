"""What a valuation was made from, stored in its workbook so that the next can be set against it.

The sheet ``Record`` holds JSON, compressed with zlib and written in Base64 down one column.
"""

import base64
import datetime
import json
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.roll_forward import Valuation
from xmort.actuarial.scheme_basis import SchemeBasis
from xmort.actuarial.terms import Terms
from xmort.errors import ReadError
from xmort.io.options import FileOptions
from xmort.io.sources import sheets_in
from xmort.members.rows import Rows

SHEET = "Record"
_HEADING = "The members, terms and central mortality, for the next valuation. Do not edit."
_VERSION = 1
# A spreadsheet's cell holds 32,767 characters.
_CELL_LENGTH = 30_000
_MOST_BYTES = 2**30


def record_sheet(valuation: Valuation) -> pd.DataFrame:
    parts = {
        "version": _VERSION,
        "basis": _encoded(_fields_of(valuation.basis.central)),
        "members": _encoded(Rows(valuation.members).frame),
        "terms": _encoded(_fields_of(valuation.terms)),
        "values": [valuation.best_estimate, valuation.point],
    }
    text = base64.b64encode(zlib.compress(json.dumps(parts, default=_plain).encode())).decode()
    cells = [text[first : first + _CELL_LENGTH] for first in range(0, len(text), _CELL_LENGTH)]
    # The mark keeps a spreadsheet from taking a cell for a number or a formula.
    return pd.DataFrame({_HEADING: [f"x{cell}" for cell in cells]})


def stored_valuation(workbook: Path) -> Valuation | None:
    """None if the workbook has no record, as those of xmort 0.2 do not."""
    if (sheet := read_sheets(workbook, SHEET).get(SHEET)) is None:
        return None
    try:
        packed = base64.b64decode("".join(cell[1:] for cell in sheet.iloc[:, 0]), validate=True)
        parts = json.loads(zlib.decompressobj().decompress(packed, _MOST_BYTES))
        if parts["version"] > _VERSION:
            raise ReadError(f"{workbook} was written by a later version of xmort. Upgrade.")
        basis, members, terms = (_decoded(parts[name]) for name in ("basis", "members", "terms"))
        return Valuation(SchemeBasis(**basis), members, Terms(**terms), *parts["values"])
    except (LookupError, TypeError, ValueError, zlib.error) as error:
        raise ReadError(f"The sheet {SHEET} of {workbook} has been changed or damaged.") from error


def read_sheets(workbook: Path, *names: str) -> dict[str, pd.DataFrame]:
    """Those of the sheets that are there, as text below a row of headings."""
    frames = {}
    for sheet in sheets_in(workbook, FileOptions(sheets=list(names))):
        rows = [sheet.texts(row) for row in range(len(sheet.codes))]
        if sheet.name in names and rows:
            frames[sheet.name] = pd.DataFrame(rows[1:], columns=rows[0])
    return frames


def _fields_of(parts: SchemeBasis | Terms) -> dict[str, Any]:
    return {field.name: getattr(parts, field.name) for field in fields(parts)}


def _encoded(value: Any) -> Any:
    """JSON has no labelled arrays, and no keys but text, so each of those says what it is."""
    if isinstance(value, xr.DataArray | xr.Dataset):
        return {type(value).__name__: value.to_dict()}
    if isinstance(value, pd.DataFrame):
        cells = value.astype(object).where(value.notna(), None)
        index = value.index.to_flat_index()
        table = {"data": cells.to_numpy().tolist(), "index": index, "columns": value.columns}
        return {"DataFrame": table, "index": index.name, "attrs": value.attrs}
    if isinstance(value, Mapping | pd.Series):
        return {"pairs": [[key, _encoded(item)] for key, item in value.items()]}
    return value


def _plain(value: object) -> object:
    if isinstance(value, datetime.date | np.datetime64):
        return str(value)
    return value.tolist() if isinstance(value, np.generic | np.ndarray | pd.Index) else str(value)


def _decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "pairs" in value:
        return {key: _decoded(item) for key, item in value["pairs"]}
    if "DataFrame" in value:
        frame = pd.DataFrame(**value["DataFrame"]).rename_axis(value["index"])
        frame.attrs = value["attrs"]
        return frame
    if "Dataset" in value:
        return xr.Dataset.from_dict(value["Dataset"])
    return xr.DataArray.from_dict(value["DataArray"])
