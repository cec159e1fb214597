"""The cells of a text file or of a workbook's sheet, whatever they mean."""

import datetime
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmort.io import limits
from xmort.io.values import (
    LARGEST,
    CellValue,
    decimal_mark,
    is_missing,
    is_number,
    parse_number,
)
from xmort.kernels.arrays import Floats, Ints

EMPTY, NUMBER, MISSING, TEXT = range(4)
_MANY_NUMBERS = 30
_PADDING = " \t\r\n\xa0\u3000\u200b\ufeff\x1a\0"


@dataclass(frozen=True, eq=False)
class Sheet:
    """A grid of cells. Each distinct cell is kept once, so that it is interpreted once."""

    file: str
    name: str
    """The name of a workbook's sheet; empty for a text file."""
    codes: NDArray[np.int32]
    """For each row and column, a position in ``cells``."""
    cells: list[CellValue]
    """The distinct cells. The first is the empty one."""
    separator: str = ""
    added_rows: int = 0
    added_columns: int = 0
    """Rows at the top and columns at the left that the file does not have."""
    file_rows: Ints | None = None
    """Where each row is in the file, if only some were kept."""
    notes: tuple[str, ...] = ()
    """The text of a workbook's sheets of notes, which may state a scale."""
    stated: tuple[tuple[str, str], ...] = ()
    """The roles and headings that ``columns=`` gave, which further advice must keep."""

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

    def file_row(self, row: Any) -> Any:
        """Where a row, or each of an array of rows, is in the file, counting from 0."""
        row = row - self.added_rows
        return row if self.file_rows is None else self.file_rows.take(row, mode="clip")

    def numbers(self, rows: Ints, columns: Sequence[int]) -> Floats:
        """The numbers in some rows and columns, for a first look; NaN where there is none."""
        codes, inverse = np.unique(self.codes[rows][:, columns], return_inverse=True)
        cells = [self.cells[code] for code in codes]
        mark = decimal_mark(cells, self.separator) or "."
        numbers = np.array([parse_number(cell, mark) for cell in cells], dtype=float)
        return np.where(np.abs(numbers) > LARGEST, np.nan, numbers)[inverse].reshape(
            len(rows), len(columns)
        )

    def place(self, row: int, column: int) -> str:
        """Where a cell is, counting from 1 as a spreadsheet does."""
        row, column = self.file_row(row), max(column - self.added_columns, 0)
        return f"{self.label}, row {row + 1}, column {column + 1}"

    def text(self, row: int, column: int) -> str:
        """One cell as text."""
        return as_text(self.cells[self.codes[row, column]])

    def holds_numbers(self) -> bool:
        """Whether there are enough numbers for a table, which a page of notes lacks."""
        return bool((self.kinds[self.codes] == NUMBER).sum() >= _MANY_NUMBERS)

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


def as_text(cell: CellValue) -> str:
    """A cell as text, with whole numbers written without decimals."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _tidy(cell: object) -> CellValue:
    if isinstance(cell, str):
        cell = cell.strip(_PADDING)
        if cell[:1] not in "='":
            return cell
        # An apostrophe keeps a spreadsheet from taking a label for a formula.
        cell = cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
        # Some programs write ="0-4" to keep a spreadsheet from making a date of it.
        return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    if isinstance(cell, int | float | np.number):
        return float(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return str(cell)


def _plain_number(cell: CellValue) -> float:
    try:
        return float(cell) if not isinstance(cell, str) or "_" not in cell else np.nan
    except ValueError:
        return np.nan
