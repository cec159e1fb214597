"""Workbooks: xlsx, xlsb, xls and ods."""

import io
import re
import zipfile
from collections.abc import Sequence

from python_calamine import CalamineWorkbook, SheetTypeEnum

from xmort.errors import ReadError, XmortError
from xmort.io.reading import limits
from xmort.io.reading.formats.delimited import split_again
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLD_EXCEL)


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Whether a zip archive is an xlsx, xlsb or ods file."""
    names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    return bool(names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"})


def workbook_sheets(name: str, data: bytes) -> list[Sheet]:
    """The worksheets, from the file's bytes."""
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
    return list(map(split_again, sheets))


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


def read_workbook(origin: Origin, data: bytes, settings: Settings) -> list[Sheet] | None:
    """The sheets that ``sheet=`` asks for, or all."""
    if not data.startswith(SIGNATURES):
        return None
    sheets = workbook_sheets(origin.file, data)
    return [sheets[position] for position in settings.pick_sheets([s.name for s in sheets])]
