"""Loading the cells of a text file or a workbook, whatever they mean."""

import datetime
import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice

import numpy as np
from numpy.typing import NDArray
from python_calamine import CalamineWorkbook, SheetTypeEnum

from xmort.errors import ReadError, XmortError
from xmort.io.reading import limits
from xmort.io.reading.numbers import Cell, is_missing, is_number
from xmort.io.reading.text import split_text
from xmort.kernels.arrays import Floats

EMPTY, NUMBER, MISSING, TEXT = range(4)
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_NOT_TABLES = {
    rb"%PDF": "a PDF document",
    rb"<!doctype html|<html|<table": "a web page (a download may have asked for a login)",
    rb"CHARSET=|AXIS-VERSION=": "a PC-Axis file",
    rb'\{\s*"|\[\s*\{': "a JSON file",
}
_PADDING = " \t\r\n\xa0\u3000\u200b\ufeff\x1a\0"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A grid of cells. Each distinct cell is kept once, so that it is interpreted once."""

    file: str
    name: str
    """The name of a workbook's sheet; empty for a text file."""
    codes: NDArray[np.int32]
    """For each row and column, a position in ``cells``."""
    cells: list[Cell]
    """The distinct cells. The first is the empty one."""
    separator: str = ""
    added_rows: int = 0
    added_columns: int = 0
    """Rows at the top and columns at the left that the file does not have."""

    @classmethod
    def from_rows(
        cls, file: str, name: str, rows: Iterable[Sequence[object]], separator: str = ""
    ) -> "Sheet":
        """Collect rows of any lengths."""
        seen: dict[object, int] = defaultdict(count(1).__next__, {"": 0})
        rows, parts, height, width = iter(rows), [], 0, 1
        while batch := list(islice(rows, 2000)):
            lengths = np.fromiter(map(len, batch), dtype=np.int64)
            height, width = height + len(batch), max(width, int(lengths.max()))
            limits.check_sheet(file, height, width)
            found = np.fromiter(map(seen.__getitem__, chain.from_iterable(batch)), dtype=np.int32)
            parts.append((lengths, found))
        codes, top = np.zeros((height, width), dtype=np.int32), 0
        for lengths, found in parts:
            codes[top : top + len(lengths)][np.arange(width) < lengths[:, None]] = found
            top += len(lengths)
        cells = [_tidy(cell) for cell in seen]
        blank = np.array([cell == "" for cell in cells])
        codes[blank[codes]] = 0
        return cls(file, name, codes, cells, separator)

    @property
    def label(self) -> str:
        """The file, and the sheet if it has a name."""
        return f"{self.file}, sheet {self.name!r}" if self.name else self.file

    def place(self, row: int, column: int) -> str:
        """Where a cell is, counting from 1 as a spreadsheet does."""
        row, column = row - self.added_rows, max(column - self.added_columns, 0)
        return f"{self.label}, row {row + 1}, column {column + 1}"

    def text(self, row: int, column: int) -> str:
        """One cell as text."""
        return as_text(self.cells[self.codes[row, column]])

    @cached_property
    def plain(self) -> Floats:
        """For each distinct cell, its value if it is a number as a program writes it, or NaN."""
        return np.fromiter(map(_plain_number, self.cells), dtype=float, count=len(self.cells))

    @cached_property
    def kinds(self) -> NDArray[np.int8]:
        """For each distinct cell: EMPTY, NUMBER, MISSING or TEXT."""
        kinds = np.full(len(self.cells), NUMBER, dtype=np.int8)
        for code in np.flatnonzero(np.isnan(self.plain)).tolist():
            if is_missing(cell := self.cells[code]):
                kinds[code] = EMPTY if cell == "" else MISSING
            elif not is_number(cell):
                kinds[code] = TEXT
        return kinds


def as_text(cell: Cell) -> str:
    """A cell as text, with whole numbers written without decimals."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an xlsx, xlsb or ods file."""
    names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


def load_sheets(name: str, data: bytes) -> list[Sheet]:
    """The sheets of a workbook, or the one grid of a text file, from the file's bytes."""
    if data.startswith((_ZIP, _OLD_EXCEL)):
        return list(map(_split_again, _workbook_sheets(name, data)))
    if not data.strip():
        raise ReadError(f"{name} is empty.")
    for start, kind in _NOT_TABLES.items():
        if re.match(rb"(?:\xef\xbb\xbf)?\s*(?:" + start + b")", data, re.I):
            raise ReadError(f"{name} is {kind}. Save the table as CSV or as a workbook.")
    return [_split_again(_text_sheet(name, "", data))]


def _text_sheet(file: str, name: str, data: bytes) -> Sheet:
    separator, rows = split_text(file, data)
    return Sheet.from_rows(file, name, rows, separator)


def _split_again(sheet: Sheet) -> Sheet:
    """A spreadsheet that expects another separator keeps each line of a text file in one cell."""
    if sheet.codes[:, 1:].any() or not sheet.codes.size:
        return sheet
    lines = [sheet.text(row, 0).replace("\n", " ") for row in range(len(sheet.codes))]
    if sum(bool(re.search(r"[0-9](?:[,;\t]| +)[0-9]", line)) for line in lines) < len(lines) / 2:
        return sheet
    return _text_sheet(sheet.file, sheet.name, "\n".join([*lines, ""]).encode())


def _workbook_sheets(name: str, data: bytes) -> list[Sheet]:
    try:
        if data.startswith(_ZIP):
            _check_unpacked(name, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = []
        for about in book.sheets_metadata:
            if about.typ == SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(about.name)
                last_row, last_column = sheet.end or (0, 0)
                limits.check_sheet(name, last_row + 1, last_column + 1)
                rows = sheet.to_python(skip_empty_area=False)
                sheets.append(Sheet.from_rows(name, about.name, map(_without_booleans, rows)))
    except (XmortError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise ReadError(f"{name} is a damaged, truncated or locked workbook: {error}") from error
    return sheets


def _check_unpacked(name: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(name, size, limits.FILE_BYTES, packed=len(data))
        for member in archive.namelist():
            if "worksheets/" not in member or not member.endswith(".xml"):
                continue
            # The library allocates the whole rectangle up to the farthest cell with a value.
            xml = archive.read(member)
            columns = re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml)
            rows = re.findall(rb' r="[A-Z]+(\d{4,9})"[^>/]*>', xml)
            letters = max(columns, key=lambda found: (len(found), found), default=b"Z")
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
            limits.check_sheet(name, max(map(int, rows), default=1), width)


def _without_booleans(row: Sequence[object]) -> Sequence[object]:
    """True equals 1, and would be taken for it."""
    if bool not in map(type, row):
        return row
    return [str(cell) if isinstance(cell, bool) else cell for cell in row]


def _tidy(cell: object) -> Cell:
    if isinstance(cell, str):
        cell = cell.strip(_PADDING)
        # Some programs write ="0-4" to keep a spreadsheet from making a date of it.
        return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    if isinstance(cell, int | float | np.number):
        return float(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return str(cell)


def _plain_number(cell: Cell) -> float:
    try:
        return float(cell) if not isinstance(cell, str) or "_" not in cell else np.nan
    except ValueError:
        return np.nan
