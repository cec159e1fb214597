"""Reading a portfolio's policies from a text file or a workbook."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.reading import limits
from xmort.io.reading.cells import EMPTY, TEXT, Sheet, as_text, load_sheets
from xmort.io.reading.numbers import Cell, decimal_mark, is_missing, parse_number
from xmort.schema.labels import spans

_NUMERIC = ("age", "amount", "term", "deferral")
_SYNONYMS = {"gender": "sex", "deferment": "deferral"}
_BLANKS = ("", "-", "na", "n/a", "nan", "none", "null")
_CURRENCY = re.compile(r"^[$€£¥]\s*|\s*[$€£¥]$")
_HEADER_ROWS = 50


def read_policies(
    path: str | os.PathLike[str], *, sheet: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Read the policies that :func:`value_portfolio` takes.

    Parameters
    ----------
    path
        A text file with any usual separator, or a workbook. The header is the first row that names
        ``age`` and ``amount``; titles above it and empty rows are skipped.
    sheet
        The sheet to read, if several hold policies.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1.200``, leave it open.

    Returns
    -------
    pandas.DataFrame
        Indexed by the row in the file, so that errors name it. A cell that is not a number where
        one is due stays as text, for :func:`value_portfolio` to refuse.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise OptionError(f"`decimal` must be '.' or ','; got {decimal!r}.")
    grid, header = _find_policies(_load(Path(path)), str(path), sheet)
    names = _headings(grid, header)
    rows = _policy_rows(grid, header, names)
    cells = np.array(grid.cells, dtype=object)
    codes = grid.codes[rows]
    numeric = np.unique(codes[:, [name in _NUMERIC for name in names]])
    cells[numeric] = _numbers(grid, [grid.cells[code] for code in numeric], decimal)
    text = np.array([as_text(cell) for cell in grid.cells], dtype=object)
    columns = {
        position: (cells if name in _NUMERIC else text)[codes[:, position]]
        for position, name in enumerate(names)
        if name
    }
    frame = pd.DataFrame(columns, index=pd.Index(rows + 1, name="row")).infer_objects()
    frame.columns = pd.Index([name for name in names if name])
    frame.attrs["source"] = grid.label
    return frame


def _load(path: Path) -> list[Sheet]:
    try:
        with path.expanduser().open("rb") as file:
            limits.check_bytes(str(path), os.fstat(file.fileno()).st_size, limits.FILE_BYTES)
            return load_sheets(str(path), file.read())
    except OSError as error:
        raise ReadError(f"Cannot read {path}: {error.strerror}.") from error


def _headings(grid: Sheet, row: int) -> list[str]:
    """A row's cells as column names, without a unit in brackets or a comment mark."""
    texts = (grid.text(row, column) for column in range(grid.codes.shape[1]))
    names = (re.sub(r"^#\s*|\s*[(\[].*[)\]]$", _without_unit, text).lower() for text in texts)
    return [_SYNONYMS.get(name, name) for name in names]


def _without_unit(match: re.Match[str]) -> str:
    """A unit such as months or thousands would change the meaning, so it stays in the name."""
    harmless = re.fullmatch(
        r"#\s*|\s*.(years?|yrs?|[$€£¥]|(?-i:[A-Z]{3})|m/f|f/m).", match[0], re.I
    )
    return "" if harmless else match[0]


def _find_policies(sheets: list[Sheet], file: str, wanted: str | None) -> tuple[Sheet, int]:
    if wanted is not None:
        held = [grid.name for grid in sheets]
        if wanted not in held:
            raise ReadError(f"{file} has no sheet {wanted!r}; it has {', '.join(held) or 'none'}.")
        sheets = [sheets[held.index(wanted)]]
    found = []
    for grid in sheets:
        rows = range(min(len(grid.codes), _HEADER_ROWS))
        headers = (row for row in rows if {"age", "amount"} <= set(_headings(grid, row)))
        if (header := next(headers, None)) is not None:
            found.append((grid, header))
    if not found:
        raise ReadError(
            f"No row of {file} names the columns `age` and `amount`. A portfolio has a header "
            "with age, sex, amount (a year's payment) and, optionally, term and deferral."
        )
    if len(found) > 1:
        names = ", ".join(repr(grid.name) for grid, _ in found)
        raise ReadError(f"Several sheets of {file} hold policies: {names}. Choose one `sheet`.")
    return found[0]


def _policy_rows(grid: Sheet, header: int, names: list[str]) -> np.ndarray:
    """The rows below the header, without empty ones, repeated headers and closing notes."""
    filled = grid.codes != EMPTY
    wanted = filled.any(axis=1) & (grid.codes != grid.codes[header]).any(axis=1)
    rows = header + 1 + np.flatnonzero(wanted[header + 1 :])
    is_note = (filled[rows].sum(axis=1) == 1) & (grid.kinds[grid.codes[rows].max(axis=1)] == TEXT)
    end = np.flatnonzero(~is_note).max(initial=-1) + 1
    if end < len(rows):
        warn(f"{grid.label}: row {spans(rows[end:] + 1)} is taken for a note.", DataWarning)
    rows = rows[:end]
    last_named = max(position for position, name in enumerate(names) if name)
    if (stray := np.argwhere(filled[rows, last_named + 1 :])).size:
        place = grid.place(rows[stray[0, 0]], last_named + 1 + stray[0, 1])
        raise ReadError(
            f"{place} has a value but no heading. If a number holds the separator, as 1,200 does, "
            "put it in quotes."
        )
    return rows


def _numbers(grid: Sheet, cells: list[Cell], decimal: str | None) -> list[Cell]:
    bare = [_CURRENCY.sub("", cell) if isinstance(cell, str) else cell for cell in cells]
    signed = (_CURRENCY.search(cell) for cell in cells if isinstance(cell, str))
    if len(signs := sorted({found[0].strip() for found in signed if found})) > 1:
        raise ReadError(
            f"{grid.label} has amounts in {' and '.join(signs)}, which cannot be added up. "
            "Convert them to one currency."
        )
    mark = decimal or _mark(grid, bare)
    numbers = [_number(plain, mark, cell) for plain, cell in zip(bare, cells, strict=True)]
    # Left as text, 1.5 would pass for a number later, though it may be what remains of 1.500.
    for plain, number in zip(bare, numbers, strict=True):
        if isinstance(number, str) and mark == "," and re.fullmatch(r"\d*\.\d+", str(plain)):
            raise ReadError(
                f"{_place_of(grid, str(plain))}: {number!r} is not a number in a file whose "
                "decimal mark is ','."
            )
    return numbers


def _number(plain: Cell, mark: str, original: Cell) -> Cell:
    if isinstance(plain, str) and (is_missing(plain) or "%" in plain):
        return np.nan if plain.lower() in _BLANKS else original
    value = parse_number(plain, mark)
    return original if value is None else value


def _mark(grid: Sheet, cells: list[Cell]) -> str:
    """The decimal mark. Amounts are too varied to guess it from their size."""
    doubtful = []
    marked = [cell for cell in cells if isinstance(cell, str) and re.search(r"\d[.,]|[.,]\d", cell)]
    for cell in marked:
        point, comma = (parse_number(cell, mark) for mark in ".,")
        if (point is None) != (comma is None):
            return decimal_mark(marked, grid.separator) or "."
        if point != comma:
            doubtful.append(cell)
    if doubtful and grid.separator != ",":
        raise ReadError(
            f"{_place_of(grid, doubtful[0])}: {doubtful[0]!r} may have three decimals or a "
            "thousands separator. Say which is the decimal mark, '.' or ',', with `decimal`."
        )
    return "."


def _place_of(grid: Sheet, bare: str) -> str:
    texts = (_CURRENCY.sub("", as_text(cell)) for cell in grid.cells)
    code = next(code for code, text in enumerate(texts) if text == bare)
    return grid.place(*np.argwhere(grid.codes == code)[0])
