"""Workbooks: xlsx, xlsb, xls and ods."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from decimal import Decimal

import numpy as np
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from xmort.errors import DataWarning, ReadError, XmortError, warn
from xmort.io import limits
from xmort.io.reading.formats.cell_marks import PERCENT, Marks, column_number, marks_of
from xmort.io.reading.formats.delimited import split_again
from xmort.io.reading.options import Settings, option_text
from xmort.io.reading.records import Origin
from xmort.io.reading.vocabulary.words import per_in
from xmort.io.sheets import Sheet

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLD_EXCEL)


def read_workbook(origin: Origin, data: bytes, settings: Settings) -> list[Sheet] | None:
    """The sheets that ``sheet=`` asks for, or else all that are visible."""
    if not data.startswith(SIGNATURES):
        return None
    with _parsing(origin.file):
        book, visible = _opened(origin.file, data)
        names = list(visible)
        sheets = [_sheet(book, origin.file, names[at]) for at in settings.pick_sheets(names)]
        hidden = [sheet for sheet in sheets if not visible[sheet.name] and not settings.sheets]
        sheets = [_with_percent_signs(sheet, data) for sheet in sheets if sheet not in hidden]
    for sheet in filter(Sheet.holds_numbers, hidden):
        option = option_text("sheet", sheet.name)
        warn(f"{sheet.label} is hidden, and was not read. To read it, pass {option}.", DataWarning)
    sheets = list(map(split_again, sheets))
    prose = [
        sheet.cells[:300]
        for sheet in sheets
        if len(sheet.cells) < 1000 and not sheet.holds_numbers()
    ]
    notes = tuple(cell for cells in prose for cell in cells if isinstance(cell, str))
    return [replace(sheet, notes=notes) for sheet in sheets]


def workbook_sheets(file: str, data: bytes) -> list[Sheet]:
    """Every worksheet, with errors as text such as ``#N/A``, and percentages as in ``3%``."""
    with _parsing(file):
        book, names = _opened(file, data)
        sheets = [_marked(_sheet(book, file, name), marks_of(data, name)) for name in names]
    return list(map(split_again, sheets))


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an xlsx, xlsb or ods file."""
    names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


@contextmanager
def _parsing(file: str) -> Iterator[None]:
    try:
        yield
    except (XmortError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise ReadError(f"{file} is a damaged, truncated or locked workbook: {error}") from error


def _opened(file: str, data: bytes) -> tuple[CalamineWorkbook, dict[str, bool]]:
    """The workbook, and whether each of its worksheets is visible."""
    if data.startswith(_ZIP):
        _check_unpacked(file, data)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    return book, {about.name: about.visible == SheetVisibleEnum.Visible for about in sheets}


def _sheet(book: CalamineWorkbook, file: str, name: str) -> Sheet:
    sheet = book.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    limits.check_sheet(file, last_row + 1, last_column + 1)
    rows = sheet.to_python(skip_empty_area=False)
    return Sheet.from_rows(file, name, map(_without_booleans, rows))


def _with_percent_signs(sheet: Sheet, data: bytes) -> Sheet:
    """Mark percent-formatted cells, so that a heading "qx (%)" does not scale them again."""
    texts = (cell for cell in sheet.cells[:2000] + sheet.cells[-200:] if isinstance(cell, str))
    if not any(per_in(text) == 100 for text in texts):
        return sheet
    marks = marks_of(data, sheet.name, errors=False)
    return _marked(sheet, {place: mark for place, mark in marks.items() if mark == PERCENT})


def _marked(sheet: Sheet, marks: Marks) -> Sheet:
    """The sheet with each marked cell as the text that a spreadsheet shows for it."""
    if not marks:
        return sheet
    shape = np.maximum(np.max(list(marks), axis=0) + 1, sheet.codes.shape)
    limits.check_sheet(sheet.file, *shape)
    codes = np.pad(sheet.codes, [(0, extra) for extra in shape - sheet.codes.shape])
    added: dict[str, int] = {}
    for place, text in marks.items():
        if text == PERCENT:
            if isinstance(value := sheet.cells[codes[place]], str):
                continue
            # Four decimals at least, so that 1.234% cannot pass for a thousand.
            whole, _, decimals = f"{Decimal(repr(value)).scaleb(2):f}".partition(".")
            text = f"{whole}.{decimals:0<4}%"
        codes[place] = added.setdefault(text, len(sheet.cells) + len(added))
    return replace(sheet, codes=codes, cells=[*sheet.cells, *added])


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
            width = column_number(letters.decode()) + 1
            limits.check_sheet(name, max(map(int, rows), default=1), width)


def _without_booleans(row: Sequence[object]) -> Sequence[object]:
    """``row`` with booleans as text, since True would be taken for 1."""
    if bool not in map(type, row):
        return row
    return [str(cell) if isinstance(cell, bool) else cell for cell in row]
