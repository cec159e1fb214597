"""Writing tables as CSV or xlsx, so that no label can act as a formula."""

import io
import math
import re
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from xmort.errors import TooLargeError
from xmort.io.atomic import replacing

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_576, 16_384, 31
_NARROWEST, _WIDEST, _MEASURED_ROWS = 14, 80, 100


def write_tables(path: Path, tables: dict[str, pd.DataFrame], *, key: str) -> None:
    """A sheet for each table. In a CSV file they are stacked, and the column ``key`` names them."""
    with replacing(path) as partial:
        if path.suffix.lower() == ".xlsx":
            partial.write_bytes(_workbook(tables))
        else:
            _write_csv(partial, tables, key)


def _write_csv(path: Path, tables: dict[str, pd.DataFrame], key: str) -> None:
    if len(tables) == 1:
        (frame,) = tables.values()
    else:
        # Years would turn into floats beside the blanks of a table that has none.
        whole = {
            name: table.astype(dict.fromkeys(table.select_dtypes("integer"), "Int64"))
            for name, table in tables.items()
        }
        frame = pd.concat(whole, names=[key]).reset_index(key)
    texts = {
        name: frame[name].map(_inert).astype(object)
        for name in frame.select_dtypes(exclude="number")
    }
    frame = frame.assign(**texts).rename(columns=_inert)
    # Excel reads UTF-8 only after a byte-order mark, which other programs may stumble on.
    words = [*frame.columns, *(text for column in texts.values() for text in column.unique())]
    encoding = "utf-8" if all(str(word).isascii() for word in words) else "utf-8-sig"
    frame.to_csv(path, index=False, lineterminator="\r\n", encoding=encoding, errors="replace")


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _workbook(tables: dict[str, pd.DataFrame]) -> bytes:
    import xlsxwriter
    from xlsxwriter.exceptions import FileCreateError

    for name, table in tables.items():
        if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise TooLargeError(
                f"`{name}` needs {len(table):,} rows and {table.shape[1]:,} columns, more than a "
                "sheet holds. Write a CSV file, change the layout, or select a part."
            )
    contents = io.BytesIO()
    # Rows wait in temporary files, which XlsxWriter would leave behind on a full disk.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        book = xlsxwriter.Workbook(contents, {"constant_memory": True, "tmpdir": folder})
        bold = book.add_format({"bold": True})
        for name, table in zip(_sheet_names(list(tables)), tables.values(), strict=True):
            _fill_sheet(book.add_worksheet(name), table, bold)
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from error
    return contents.getvalue()


def _fill_sheet(sheet: Any, table: pd.DataFrame, heading_format: Any) -> None:
    sheet.freeze_panes(1, 0)
    for column, heading in enumerate(map(str, table.columns)):
        texts = [cell for cell in table.iloc[:_MEASURED_ROWS, column] if isinstance(cell, str)]
        width = max(map(len, [heading, *texts])) + 2
        sheet.set_column(column, column, min(max(width, _NARROWEST), _WIDEST))
        if heading.isascii() and heading.isdigit():
            sheet.write_number(0, column, int(heading), heading_format)
        else:
            sheet.write_string(0, column, heading, heading_format)
    for row, cells in enumerate(table.itertuples(index=False, name=None), start=1):
        for column, cell in enumerate(cells):
            if isinstance(cell, int | float) and math.isfinite(cell):
                sheet.write_number(row, column, cell)
            elif not pd.isna(cell):
                _write_text(sheet, row, column, str(cell))


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    # A file's name, for one, need not be valid Unicode.
    text = text.encode("utf-8", "replace").decode()
    if text.startswith("<r>"):  # Some versions of XlsxWriter would pass it on as markup.
        sheet.write_rich_string(row, column, "<", "r", text[2:])
    else:
        sheet.write_string(row, column, text)


def _sheet_names(names: list[str]) -> list[str]:
    """Unique names for the sheets. Excel ignores case, so `Lx` beside `lx` gets a number."""
    taken: list[str] = []
    for name in names:
        base = candidate = re.sub(r"[\[\]:*?/\\']", "_", name)[:_SHEET_NAME] or "value"
        copies = 1
        while candidate.lower() in map(str.lower, taken):
            copies += 1
            candidate = f"{base[: _SHEET_NAME - 6]} ({copies})"
        taken.append(candidate)
    return taken
