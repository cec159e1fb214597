"""Workbooks: xlsx, xlsb, xls and ods.

calamine reads the values. It gives an error such as ``#N/A`` as an empty cell, a cell shown as
``0.5%`` as 0.005 whatever its heading says, and a formula's stored value however stale. Such
cells are found here, and replaced by text.
"""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from xmort.io import limits
from xmort.io.files import File, parsing
from xmort.io.formats.text import split_again
from xmort.io.options import FileOptions, option_text
from xmort.io.sheets import NO_VALUE, Sheet
from xmort.io.vocabulary.words import per_in

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _OLD_EXCEL)

_PERCENT = "%"
_BUILT_IN_PERCENT = ("9", "10")
_Marks = Iterator[tuple[tuple[int, int], str]]
"""Rows and columns, with ``_PERCENT``, ``NO_VALUE`` or an error such as ``#N/A``."""
_FORMULA = re.compile(rb"[<:]f[ >/]")
_NO_STORED_VALUE = re.compile(rb"(?:f>|/>)\s*(?:<v\s*/>|<v></v>|</(?:\w+:)?c>)")


def sheets_of(file: File, options: FileOptions) -> Iterator[Sheet]:
    """The sheets that ``sheet=`` asks for, or else all that are visible."""
    with parsing(file.name, "workbook"):
        archive = zipfile.ZipFile(io.BytesIO(file.data)) if file.data.startswith(_ZIP) else None
        if archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_bytes(file.name, size, limits.FILE_BYTES, packed=len(file.data))
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.data))
        sheets = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
        is_visible = {about.name: about.visible == SheetVisibleEnum.Visible for about in sheets}
        xlsx = _Xlsx(archive) if archive and "xl/workbook.xml" in archive.namelist() else None
    for name in options.pick_sheets(file.name, list(is_visible)):
        with parsing(file.name, "workbook"):
            xml = xlsx.checked_xml(file.name, name) if xlsx else b""
            sheet = _sheet(book, file.name, name)
            is_shown = options.shows_errors or _mentions_percent(sheet)
            if xlsx:
                marks = xlsx.marks(xml, is_shown=is_shown)
            elif archive:
                marks = _ods_marks(archive, name, is_shown=is_shown)
            else:
                marks = _xls_marks(file.data, name) if is_shown else iter(())
            wanted = (_PERCENT, NO_VALUE)
            sheet = _marked(sheet, (m for m in marks if options.shows_errors or m[1] in wanted))
        if is_visible[name] or options.sheets:
            yield split_again(sheet)
        else:
            advice = f"To read one, name it, as in {option_text('sheet', name)}."
            options.ledger.pass_over_sheet(sheet, "the sheet is hidden, and was not read", advice)


def _sheet(book: CalamineWorkbook, file: str, name: str) -> Sheet:
    sheet = book.get_sheet_by_name(name)
    last_row, last_column = sheet.end or (0, 0)
    limits.check_sheet(file, last_row + 1, last_column + 1)
    rows = sheet.to_python(skip_empty_area=False)
    return Sheet.from_rows(file, name, map(_without_booleans, rows))


def _without_booleans(row: Sequence[object]) -> Sequence[object]:
    """``row`` with booleans as text, since True would be taken for 1."""
    if bool not in map(type, row):
        return row
    return [str(cell) if isinstance(cell, bool) else cell for cell in row]


def _mentions_percent(sheet: Sheet) -> bool:
    """Whether a heading such as "qx (%)" would scale percent-formatted cells again."""
    texts = (cell for cell in sheet.cells[:2000] + sheet.cells[-200:] if isinstance(cell, str))
    return any(per_in(text) == 100 for text in texts)


def _marked(sheet: Sheet, cells: _Marks) -> Sheet:
    """The sheet with each marked cell as the text that a spreadsheet shows for it."""
    if not (marks := dict(cells)):
        return sheet
    shape = np.maximum(np.max(list(marks), axis=0) + 1, sheet.codes.shape)
    limits.check_sheet(sheet.file, *shape)
    codes = np.pad(sheet.codes, [(0, extra) for extra in shape - sheet.codes.shape])
    added: dict[str, int] = {}
    for place, text in marks.items():
        if text == _PERCENT:
            if isinstance(value := sheet.cells[codes[place]], str):
                continue
            whole, _, decimals = f"{Decimal(repr(value)).scaleb(2):f}".partition(".")
            text = f"{whole}.{decimals:0<4}%"
        codes[place] = added.setdefault(text, len(sheet.cells) + len(added))
    return replace(sheet, codes=codes, cells=[*sheet.cells, *added])


class _Xlsx:
    """The parts of an xlsx file that its sheets share."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        book, styles = self._part("xl/workbook.xml"), self._part("xl/styles.xml")
        links = self._part("xl/_rels/workbook.xml.rels")
        paths = {link.get("Id"): link.get("Target", "") for link in links}
        self._paths = {
            sheet.get("name"): paths.get(_attributes(sheet).get("id"), "")
            for sheet in book.iterfind("{*}sheets/*")
        }
        custom = styles.iterfind("{*}numFmts/*")
        percent = {fmt.get("numFmtId") for fmt in custom if _is_percent(fmt.get("formatCode", ""))}
        self._percent_styles = {
            str(number)
            for number, style in enumerate(styles.iterfind("{*}cellXfs/*"))
            if style.get("numFmtId") in (*percent, *_BUILT_IN_PERCENT)
        }
        # A program that cannot calculate stores 0 or an old value, and asks Excel to do it.
        settings = book.iterfind("{*}calcPr")
        self._is_stale = any(item.get("fullCalcOnLoad") in ("1", "true") for item in settings)

    def checked_xml(self, file: str, sheet: str) -> bytes:
        """A sheet's XML, if its extent is within the limit: calamine allocates all of it."""
        path = "xl/" + self._paths[sheet].removeprefix("/").removeprefix("xl/")
        names = {name.replace("\\", "/").lower(): name for name in self._archive.namelist()}
        xml = self._archive.read(names[path.lower()])
        columns = re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml)
        rows = re.findall(rb' r="[A-Z]+(\d{4,9})"[^>/]*>', xml)
        letters = max(columns, key=lambda name: (len(name), name), default=b"Z").decode()
        limits.check_sheet(file, max(map(int, rows), default=1), _column_number(letters) + 1)
        return xml

    def marks(self, xml: bytes, *, is_shown: bool) -> _Marks:
        """The marked cells. Parsing is slow, so it waits for a sign that there may be some."""
        signs = [b' t="e"', *(f' s="{style}"'.encode() for style in self._percent_styles)]
        is_uncalculated = _FORMULA.search(xml) and (self._is_stale or _NO_STORED_VALUE.search(xml))
        if not (is_uncalculated or (is_shown and any(sign in xml for sign in signs))):
            return
        row = -1
        for line in ElementTree.fromstring(xml).iterfind("{*}sheetData/*"):
            row, column = int(line.get("r", row + 2)) - 1, -1
            for cell in line:
                letters = cell.get("r", "").rstrip("0123456789")
                column = _column_number(letters) if letters else column + 1
                parts = {part.tag.rpartition("}")[2]: part.text for part in cell}
                value, kind = parts.get("v"), cell.get("t")
                if "f" in parts and (self._is_stale or not (value or kind == "str")):
                    yield (row, column), NO_VALUE
                elif kind == "e":
                    yield (row, column), value or NO_VALUE
                elif is_shown and value and cell.get("s") in self._percent_styles:
                    yield (row, column), _PERCENT

    def _part(self, name: str) -> Element:
        is_there = name in self._archive.namelist()
        return ElementTree.fromstring(self._archive.read(name)) if is_there else Element("none")


def _ods_marks(archive: zipfile.ZipFile, sheet: str, *, is_shown: bool) -> _Marks:
    xml = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if not (xml and (is_shown or b":formula=" in xml)):
        return
    tables = ElementTree.fromstring(xml).iterfind(".//{*}table")
    table = next(table for table in tables if _attributes(table).get("name") == sheet)
    row = 0
    for line in table.iterfind(".//{*}table-row"):
        rows = range(row, row + int(_attributes(line).get("number-rows-repeated", 1)))
        row, column = rows.stop, 0
        for cell in line:
            about, text = _attributes(cell), "".join(cell.itertext())
            columns = range(column, column + int(about.get("number-columns-repeated", 1)))
            column, kind = columns.stop, about.get("value-type")
            mark = {"error": text or NO_VALUE, "percentage": _PERCENT}.get(kind or "")
            if mark or ("formula" in about and kind is None and not len(cell)):
                limits.check_sheet(sheet, rows.stop, columns.stop)
                yield from (((r, c), mark or NO_VALUE) for r in rows for c in columns)


def _xls_marks(data: bytes, sheet: str) -> _Marks:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=data, formatting_info=True, on_demand=True, logfile=io.StringIO()
    )
    formats = {key: _is_percent(item.format_str or "") for key, item in book.format_map.items()}
    for row, line in enumerate(book.sheet_by_name(sheet).get_rows()):
        for column, cell in enumerate(line):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                yield (row, column), xlrd.error_text_from_code.get(cell.value, NO_VALUE)
            elif formats.get(book.xf_list[cell.xf_index].format_key):
                yield (row, column), _PERCENT


def _column_number(letters: str) -> int:
    """0 for ``A``, 26 for ``AA``."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters))) - 1


def _is_percent(number_format: str) -> bool:
    """A quoted or escaped sign is only shown, and does not multiply by 100."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _attributes(element: Element) -> dict[str, str]:
    """Without namespaces. Of two with one name, the later is the more specific."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}
