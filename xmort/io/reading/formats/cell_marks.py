"""What calamine does not tell of a workbook's cells: errors, and the percent format.

It gives an error such as ``#N/A``, and a formula with no stored value, as an empty cell; and it
gives a cell shown as ``0.5%`` as 0.005, whatever its heading says.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from defusedxml import ElementTree

from xmort.io import limits

PERCENT = "%"
NO_VALUE = "#NO STORED VALUE"
Marks = dict[tuple[int, int], str]
"""By row and column: ``PERCENT``, ``NO_VALUE`` or an error such as ``#N/A``."""

_BUILT_IN_PERCENT = ("9", "10")


def marks_of(data: bytes, sheet: str, *, errors: bool = True) -> Marks:
    """The marked cells of one sheet of an xlsx, xls or ods file.

    Without ``errors``, an xlsx file that has no percent format need not be searched.
    """
    if not data.startswith(b"PK"):
        return dict(_xls_marks(data, sheet))
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" in archive.namelist():
            return dict(_xlsx_marks(archive, sheet, errors))
        return dict(_ods_marks(archive, sheet)) if "content.xml" in archive.namelist() else {}


def column_number(letters: str) -> int:
    """0 for ``A``, 26 for ``AA``."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters))) - 1


def _is_percent(number_format: str) -> bool:
    """A quoted or escaped sign is only shown, and does not multiply by 100."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def _attributes(element: Element) -> dict[str, str]:
    """Without namespaces. Of two with one name, the later is the more specific."""
    return {name.rpartition("}")[2]: value for name, value in element.items()}


def _xlsx_marks(
    archive: zipfile.ZipFile, sheet: str, errors: bool
) -> Iterator[tuple[tuple[int, int], str]]:
    def part(name: str) -> Element:
        is_there = name in archive.namelist()
        return ElementTree.fromstring(archive.read(name)) if is_there else Element("none")

    book, styles = part("xl/workbook.xml"), part("xl/styles.xml")
    ids = {item.get("name"): _attributes(item)["id"] for item in book.iterfind("{*}sheets/*")}
    paths = {item.get("Id"): item.get("Target", "") for item in part("xl/_rels/workbook.xml.rels")}
    custom = styles.iterfind("{*}numFmts/*")
    percent = {item.get("numFmtId") for item in custom if _is_percent(item.get("formatCode", ""))}
    percent_styles = {
        str(number)
        for number, style in enumerate(styles.iterfind("{*}cellXfs/*"))
        if style.get("numFmtId") in (*percent, *_BUILT_IN_PERCENT)
    }
    if not percent_styles and not errors:
        return
    # Programs that cannot calculate store 0 for every formula, and ask Excel to do it.
    is_uncalculated = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    cells = part("xl/" + paths[ids[sheet]].removeprefix("/").removeprefix("xl/"))
    row = -1
    for line in cells.iterfind("{*}sheetData/*"):
        row, column = int(line.get("r", row + 2)) - 1, -1
        for cell in line:
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_number(letters) if letters else column + 1
            value, is_formula = cell.findtext("{*}v"), cell.find("{*}f") is not None
            if cell.get("t") == "e":
                yield (row, column), value or NO_VALUE
            elif is_formula and (
                (not value and cell.get("t") != "str") or (value == "0" and is_uncalculated)
            ):
                yield (row, column), NO_VALUE
            elif value and cell.get("s") in percent_styles:
                yield (row, column), PERCENT


def _ods_marks(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
    table = next(table for table in tables if _attributes(table).get("name") == sheet)
    row = 0
    for line in table.iterfind(".//{*}table-row"):
        rows = range(row, row + int(_attributes(line).get("number-rows-repeated", 1)))
        row, column = rows.stop, 0
        for cell in line:
            about, text = _attributes(cell), "".join(cell.itertext())
            columns = range(column, column + int(about.get("number-columns-repeated", 1)))
            column, kind = columns.stop, about.get("value-type")
            mark = {"error": text or NO_VALUE, "percentage": PERCENT}.get(kind or "")
            if mark or ("formula" in about and kind is None and not len(cell)):
                limits.check_sheet(sheet, rows.stop, columns.stop)
                yield from (((r, c), mark or NO_VALUE) for r in rows for c in columns)


def _xls_marks(data: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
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
                yield (row, column), PERCENT
