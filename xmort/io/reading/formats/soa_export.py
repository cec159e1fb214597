"""The Society of Actuaries' export of an entry of its library, as CSV or as a sheet.

Lines such as ``Table Name:`` describe the entry. Each table then starts with ``Table #``, has
such lines of its own, and ends with a grid whose corner is ``Row\\Column``.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.formats.soa_entry import Cell, Entry, Table
from xmort.io.reading.formats.soa_library import mortality_records
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.sheets import Sheet
from xmort.io.values import decimal_mark, parse_number

_NAME, _TABLE, _CORNER = "table name", "table #", "row\\column"
_TOP_ROWS = 10


def with_exports_read(
    origin: Origin, parts: Sequence[Sheet | Records], settings: Settings
) -> list[Sheet | Records]:
    """``parts``, with records in place of each sheet that is such an export."""
    return [
        mortality_records(entry, settings)
        if isinstance(part, Sheet) and (entry := exported_entry(origin, part, settings))
        else part
        for part in parts
    ]


def exported_entry(origin: Origin, sheet: Sheet, settings: Settings) -> Entry | None:
    """The entry in a sheet; None if the sheet is anything else."""
    top = sheet.codes[:_TOP_ROWS, :_TOP_ROWS]
    corners = [(r, c) for r, c in np.argwhere(top).tolist() if _key(sheet, r, c) == _NAME]
    if not corners:
        return None
    left = corners[0][1]
    keys = [_key(sheet, row, left) for row in range(len(sheet.codes))]
    starts = [row for row, key in enumerate(keys) if key == _TABLE]
    if not starts or left + 1 >= sheet.codes.shape[1]:
        return None
    about = {keys[row]: sheet.text(row, left + 1) for row in range(starts[0])}
    return Entry(
        replace(origin, sheet=sheet.name),
        identity=about.get("table identity", ""),
        name=about.get(_NAME, ""),
        content=about.get("content type", ""),
        description=about.get("table description", ""),
        tables=[
            _table(sheet, keys, range(*rows), left, settings)
            for rows in pairwise([*starts, len(keys)])
        ],
    )


def _key(sheet: Sheet, row: int, column: int) -> str:
    """``Row, Column (if applicable)->AxisName:`` becomes ``axisname``."""
    return sheet.text(row, column).rpartition("->")[2].strip(" :").lower()


def _table(sheet: Sheet, keys: list[str], rows: range, left: int, settings: Settings) -> Table:
    heading = next((row for row in rows if keys[row] == _CORNER), rows.stop)
    right = range(left + 1, sheet.codes.shape[1])
    about = {
        keys[row]: [text for column in right if (text := sheet.text(row, column))]
        for row in range(rows.start, heading)
    }
    body = [row for row in range(heading + 1, rows.stop) if sheet.codes[row, left + 1 :].any()]
    axes = about.get("axisname") or about.get("id", [])
    if not body or len(axes) not in (1, 2):
        raise ReadError(
            f"{sheet.place(rows.start, left)}: this table lacks its values or the names of its "
            "axes. Is the file cut short?"
        )
    columns = [column for column in right if sheet.codes[heading, column]][
        : None if axes[1:] else 1
    ]
    grid = [sheet.cells[code] for code in np.unique(sheet.codes[body, left + 1 :])]
    mark = settings.decimal or decimal_mark(grid, sheet.separator) or "."

    def number(row: int, column: int) -> float:
        if (value := parse_number(sheet.cells[sheet.codes[row, column]], mark)) is None:
            raise ReadError(
                f"{sheet.place(row, column)}: {sheet.text(row, column)!r} is not a number."
            )
        return value

    def label(row: int, column: int) -> int:
        if not (math.isfinite(value := number(row, column)) and value % 1 == 0 and value < 1e6):
            raise ReadError(f"{sheet.place(row, column)}: a whole number is needed as a label.")
        return int(value)

    for row in body:
        if stray := [c for c in right if sheet.codes[row, c] and c not in columns]:
            raise ReadError(f"{sheet.place(row, stray[0])}: this value has no heading.")
    across = {column: (label(heading, column),) if axes[1:] else () for column in columns}
    cells = [
        Cell((label(row, left), *across[column]), number(row, column), sheet.file_row(row), column)
        for row in body
        for column in columns
    ]
    description, power, stated = (
        next(iter(about.get(key, [])), "")
        for key in ("table description", "scaling factor", "maxscalevalue")
    )
    if (
        rows.stop == len(keys)
        and stated.isdigit()
        and (last := label(body[-1], left)) < int(stated)
    ):
        warn(
            f"{sheet.label} stops at {axes[0].lower()} {last}, but says that it goes on to "
            f"{stated}. Is the file cut short?",
            DataWarning,
        )
    return Table(description, axes, power, cells)
