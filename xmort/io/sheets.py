"""The cells of a text file, a workbook's sheet or a frame, whatever they mean."""

import datetime
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from itertools import chain, count, islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xmort.errors import OptionError, ReadError
from xmort.io import limits
from xmort.io.values import (
    AMBIGUOUS,
    LARGEST,
    CellValue,
    decimal_mark,
    has_mark,
    is_missing,
    is_number,
    parse_number,
)
from xmort.kernels.arrays import Bools, Floats, Ints

EMPTY, NUMBER, MISSING, TEXT = range(4)
NO_VALUE = "#NO STORED VALUE"
"""A formula that was never calculated. It counts as a number, which nothing can read."""
HEADER_ROWS = 50

_MANY_NUMBERS = 30
_PADDING = " \t\r\n\xa0\u3000\u200b\ufeff\x1a\0"
_ASIDE = re.compile(
    r"\W*(?:table of )?(?:contents?|index|cover|notes?|about|info\w*|read ?me.*|main.menu"
    r"|method\w*|inhalt\w*|sommaire|[ií]ndice)\W*",
    re.IGNORECASE,
)


class UncalculatedError(ReadError, OptionError):
    """A formula has no value. Like any bad cell among members, it is an `OptionError` too."""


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
    lengths: NDArray[np.int32] | None = None
    """How many cells each row has in the file, the empty ones included."""
    added_rows: int = 0
    added_columns: int = 0
    """Rows at the top and columns at the left that the file does not have."""
    file_rows: Ints | None = None
    """Where each row is in the file, if only some were kept."""
    notes: tuple[str, ...] = ()
    """The text of a workbook's sheets of notes, which may state a scale."""
    descriptions: Mapping[str, str] = field(default_factory=dict)
    """By heading, the labels of a Stata file's variables, which may state a unit."""

    @classmethod
    def from_rows(
        cls, file: str, name: str, rows: Iterable[Sequence[object]], separator: str = ""
    ) -> "Sheet":
        """Collect rows of any lengths."""
        seen: dict[object, int] = defaultdict(count(1).__next__, {"": 0})
        rows, parts, height, width = iter(rows), [], 0, 1
        while batch := list(islice(rows, 2000)):
            lengths = np.fromiter(map(len, batch), dtype=np.int32)
            height, width = height + len(batch), max(width, int(lengths.max()))
            limits.check_sheet(file, height, width)
            written = np.fromiter(map(seen.__getitem__, chain.from_iterable(batch)), dtype=np.int32)
            parts.append((lengths, written))
        codes, top = np.zeros((height, width), dtype=np.int32), 0
        for lengths, written in parts:
            codes[top : top + len(lengths)][np.arange(width) < lengths[:, None]] = written
            top += len(lengths)
        lengths = np.concatenate([np.zeros(0, np.int32), *(part[0] for part in parts)])
        return cls(file, name, codes, _tidied(seen, codes), separator, lengths)

    @classmethod
    def from_columns(
        cls, file: str, name: str, header: list[list[object]], columns: list[pd.Series]
    ) -> "Sheet":
        """Collect typed columns of one length, below the rows of their ``header``."""
        height = len(columns[0]) if columns else 0
        limits.check_sheet(file, height, len(columns))
        seen: dict[object, int] = defaultdict(count(1).__next__, {"": 0})
        codes = np.zeros((len(header) + height, max(len(columns), 1)), dtype=np.int32)
        for row, headings in enumerate(header):
            codes[row, : len(headings)] = [seen[_tidy(heading)] for heading in headings]
        for at, column in enumerate(columns):
            column = column.map(_tidy, na_action="ignore") if column.dtype == object else column
            positions, distinct = pd.factorize(column)
            cells = distinct.tolist()
            cells = cells if column.dtype.kind in "iuf" else map(_tidy, cells)
            codes[len(header) :, at] = np.array([*map(seen.__getitem__, cells), 0])[positions]
        return cls(file, name, codes, _tidied(seen, codes))

    def with_header(
        self, names: Sequence[str], is_row: Bools, heading: Callable[[str, str], str]
    ) -> "Sheet":
        """With a header above the first row of data, in place of any that the file has there.

        ``heading`` makes each heading from its name and the file's own. They are the last cells.
        """
        width = int(np.flatnonzero(self.codes.any(axis=0)).max(initial=0)) + 1
        if len(names) != width:
            raise ReadError(f"`columns` has {len(names)} names; {self.label} has {width} columns.")
        first, own = int(is_row.argmax()) if is_row.any() else 0, [""] * width
        codes = np.insert(self.codes, first, 0, axis=0)
        codes[first, :width] = len(self.cells) + np.arange(width)
        if first and np.count_nonzero(codes[first - 1]) >= max(width - 1, 2):
            own, codes[first - 1] = self.texts(first - 1), 0
        lengths = None if self.lengths is None else np.insert(self.lengths, first, width)
        cells = [*self.cells, *map(heading, names, own)]
        return replace(self, codes=codes, cells=cells, lengths=lengths, added_rows=1)

    @property
    def label(self) -> str:
        """The file, and the sheet if it has a name."""
        return f"{self.file}, sheet {self.name!r}" if self.name else self.file

    def file_row(self, row: Any) -> Any:
        """Where a row, or each of an array of rows, is in the file, counting from 0."""
        row = row - self.added_rows
        return row if self.file_rows is None else self.file_rows.take(row, mode="clip")

    def place(self, row: int, column: int) -> str:
        """Where a cell is, counting from 1 as a spreadsheet does."""
        row, column = self.file_row(row), max(column - self.added_columns, 0)
        return f"{self.label}, row {row + 1}, column {column + 1}"

    def text(self, row: int, column: int) -> str:
        """One cell as text."""
        return as_text(self.cells[self.codes[row, column]])

    def texts(self, row: int) -> list[str]:
        """A row as text, without the mark that makes a header a comment."""
        return [re.sub(r"^#\s*", "", as_text(self.cells[code])) for code in self.codes[row]]

    def header_row(
        self, score: Callable[[int], float], rows: Iterable[int] | None = None
    ) -> int | None:
        """Of the top rows, or of ``rows``, the first with the best ``score`` and the most words."""
        rows = range(min(len(self.codes), HEADER_ROWS)) if rows is None else rows

        def fitness(row: int) -> tuple[float, int]:
            return score(row), int((self.kinds[self.codes[row]] == TEXT).sum())

        return max((row for row in rows if self.codes[row].any()), key=fitness, default=None)

    def numbers(self, rows: Ints, columns: Sequence[int]) -> Floats:
        """The numbers in some rows and columns, for a first look; NaN where there is none."""
        codes, inverse = np.unique(self.codes[rows][:, columns], return_inverse=True)
        cells = [self.cells[code] for code in codes]
        mark = decimal_mark(cells, self.separator) or "."
        numbers = np.array([parse_number(cell, mark) for cell in cells], dtype=float)
        numbers[np.abs(numbers) > LARGEST] = np.nan
        return numbers[inverse].reshape(len(rows), len(columns))

    def values(self, rows: Any, columns: Any, decimal: str | None) -> Floats:
        """The numbers at ``codes[rows, columns]``, or NaN. An unreadable one is named."""
        self.check_calculated(rows, columns)
        codes = self.codes[rows, columns]
        present = np.flatnonzero(np.bincount(codes.ravel()))

        def refusal(code: int, problem: str) -> ReadError:
            place = self.place(*_first(codes == code, rows, columns))
            return ReadError(f"{place}: {self.cells[code]!r} {problem}")

        mark = decimal or decimal_mark(map(self.cells.__getitem__, present), self.separator)
        if mark is None:
            raise refusal(next(c for c in present.tolist() if has_mark(self.cells[c])), AMBIGUOUS)
        numbers = self.plain.copy()
        unsure = present if mark == "," else present[~np.isfinite(numbers[present])]
        for code in unsure[self.kinds[unsure] != EMPTY].tolist():
            number = parse_number(self.cells[code], mark)
            if number is None or np.isinf(number):
                is_other_mark = number is None and is_number(self.cells[code])
                why = f" with {mark!r} as its decimal mark, as others are" if is_other_mark else ""
                raise refusal(code, f"is not a finite number{why}.")
            numbers[code] = number
        if (huge := present[np.abs(numbers[present]) > LARGEST]).size:
            raise refusal(int(huge[0]), "is too large for a rate or a count.")
        return numbers[codes]

    def check_calculated(self, rows: Any = None, columns: Any = None, heading: str = "") -> None:
        """Refuse a formula that was never calculated: at ``codes[rows, columns]``, or anywhere."""
        if NO_VALUE not in self.cells:
            return
        if rows is None:
            rows, columns = np.ogrid[: len(self.codes), : self.codes.shape[1]]
        if (is_formula := self.codes[rows, columns] == self.cells.index(NO_VALUE)).any():
            row, column = _first(is_formula, rows, columns)
            row, column = self.file_row(row) + 1, column - self.added_columns
            raise UncalculatedError(
                f"{self.label}, row {row}: {heading or f'column {column + 1}'} {NO_VALUE!r}. The "
                f"formula in cell {_letters(column)}{row} has not been calculated. Open the "
                "workbook in a spreadsheet program, recalculate it, and save it."
            )

    def holds_numbers(self) -> bool:
        """Whether there are enough numbers for a table, which a page of notes lacks."""
        return bool((self.kinds[self.codes] == NUMBER).sum() >= _MANY_NUMBERS)

    def holds_data(self) -> bool:
        """Whether there is more than contents or notes, with their years and tables' numbers."""
        plain = self.plain
        is_aside = (plain.round() == plain) & ((plain < 100) | (abs(plain - 1950) < 150))
        figures = ((self.kinds == NUMBER) & ~is_aside)[self.codes].sum()
        return not _ASIDE.fullmatch(self.name) and (figures > 1 or self.holds_numbers())

    @cached_property
    def plain(self) -> Floats:
        """For each distinct cell, its value if it is a number as a program writes it, or NaN."""
        numbers = np.fromiter(map(_plain_number, self.cells), dtype=float, count=len(self.cells))
        return np.where(np.isinf(numbers), np.nan, numbers)

    @cached_property
    def kinds(self) -> NDArray[np.int8]:
        """For each distinct cell: EMPTY, NUMBER, MISSING or TEXT."""
        kinds = np.full(len(self.cells), NUMBER, dtype=np.int8)
        for code in np.flatnonzero(np.isnan(self.plain)).tolist():
            if is_missing(cell := self.cells[code]):
                kinds[code] = EMPTY if cell == "" else MISSING
            elif not is_number(cell) and cell != NO_VALUE:
                kinds[code] = TEXT
        return kinds


def as_text(cell: CellValue) -> str:
    """A cell as text, with whole numbers written without decimals."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _first(mask: np.ndarray, rows: Any, columns: Any) -> tuple[int, int]:
    """The row and column of the first marked cell among ``codes[rows, columns]``."""
    row, column = (np.broadcast_to(at, mask.shape).flat[mask.argmax()] for at in (rows, columns))
    return int(row), int(column)


def _letters(column: int) -> str:
    """``A`` for 0, ``AA`` for 26."""
    return (_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def _tidied(distinct: Iterable[object], codes: NDArray[np.int32]) -> list[CellValue]:
    """The cells as text or numbers. Those that prove blank get the code 0, in place."""
    cells = list(map(_tidy, distinct))
    codes[np.array([cell == "" for cell in cells])[codes]] = 0
    return cells


def _tidy(cell: object) -> CellValue:
    if type(cell) is float:  # As most of a workbook's are.
        return cell
    if isinstance(cell, str):
        cell = cell.strip(_PADDING)
        if cell[:1] not in "='":
            return cell
        # An apostrophe keeps a spreadsheet from taking a label for a formula.
        cell = cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell
        # Some programs write ="0-4" to keep a spreadsheet from making a date of it.
        return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell
    if isinstance(cell, int | float | np.number | Decimal) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    return str(cell)


def _plain_number(cell: CellValue) -> float:
    try:
        return float(cell) if not isinstance(cell, str) or "_" not in cell else np.nan
    except ValueError:
        return np.nan
