"""What each column of a table is for: a kind of label, or values."""

import re
from dataclasses import dataclass, field

import numpy as np

from xmort.errors import ReadError
from xmort.io.reading.layout.scan import TableArea, is_age_heading
from xmort.io.reading.records import UNKNOWN
from xmort.io.reading.vocabulary.ages import OLDEST, is_all_ages
from xmort.io.reading.vocabulary.quantities import QUANTITIES, quantity_of
from xmort.io.reading.vocabulary.words import fold, role_of, sex_in, sexes_flagged, sexes_named
from xmort.io.reading.vocabulary.years import parse_period, period_in
from xmort.io.sheets import EMPTY, NUMBER, TEXT
from xmort.kernels.arrays import Ints

LEFT_OUT = -2
"""In place of a sex or a year: a row for people of unknown sex, or a total over the years."""


@dataclass(frozen=True)
class Columns:
    """The columns that have each role. ``number`` is for any that may hold values."""

    table: TableArea
    roles: dict[str, list[int]] = field(default_factory=dict)

    def __getitem__(self, role: str) -> list[int]:
        return self.roles.get(role, [])

    def codes(self, column: int) -> Ints:
        """A column's cells over the body. A label holds until the next one is given."""
        codes = self.table.scan.codes[self.table.body, column]
        return codes[np.maximum.accumulate(np.where(codes > 0, np.arange(len(codes)), 0))]

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct labels, and which of them each row of the body has."""
        codes = self.codes(column)
        present = np.flatnonzero(np.bincount(codes))
        return self.table.scan.texts(present), np.searchsorted(present, codes)

    def heading(self, column: int) -> str:
        """The text that stands nearest above a column."""
        sheet, above = self.table.scan.sheet, self.table.blocks[0][0]
        return next(filter(None, (sheet.text(row, column) for row in above[::-1][:4])), "")

    def is_headed_as(self, column: int, role: str) -> bool:
        """Whether a column's heading gives it ``role``, whatever it holds."""
        sheet, above = self.table.scan.sheet, self.table.blocks[0][0]
        return any(role_of(sheet.text(row, column)) == role for row in above[-2:])

    def periods(self, column: int) -> Ints:
        """Each row's year and span, along the last axis."""
        labels, which = self.labels(column)
        found = []
        for index, label in enumerate(labels):
            period = parse_period(label) or parse_period(_ungrouped(label))
            if label and not period and not is_all_ages(label):
                raise self.unreadable(column, which == index, f"{label!r} is not a year.")
            found.append(period or (LEFT_OUT if label else UNKNOWN, 1))
        return np.array(found)[which]

    def unreadable(self, column: int, rows: np.ndarray, problem: str) -> ReadError:
        """The error for the first of some rows of the body."""
        row = int(self.table.body[rows.argmax()])
        return ReadError(f"{self.table.scan.sheet.place(row, column)}: {problem}")


def columns_of(table: TableArea) -> Columns:
    """Give each column a role, by its heading and by what it holds."""
    scan, above = table.scan, table.blocks[0][0]
    rows = [row for row in above if np.count_nonzero(scan.codes[row]) > 1][-4:]
    # A lone word on the last row above the values names its column.
    rows += [row for row in above[-1:] if row not in rows and role_of(_line(table, row))]
    aged = np.count_nonzero(scan.starts[scan.codes[table.age_rows]] >= 0, axis=0)
    columns = Columns(table)
    for column in range(scan.codes.shape[1]):
        if column not in table.age_columns:
            headings = [text for row in rows[::-1] if (text := scan.sheet.text(row, column))]
            role = "number" if aged[column] else _role(columns, column, headings)
            columns.roles.setdefault(role, []).append(column)
    return columns


def _line(table: TableArea, row: int) -> str:
    return " ".join(table.scan.texts(table.scan.codes[row])).strip()


def _ungrouped(label: str) -> str:
    """A year that was written as a number, such as ``2,020``, or ``2020.5`` for its middle."""
    label = re.sub(r"(?<=^\d{4})[.,]50*$", "", label)
    return re.sub(r"^(\d)[,.'\s](\d{3})(?:[.,]0+)?$", r"\1\2", label)


def _follows_from_age(columns: Columns, column: int) -> bool:
    """Whether a column of years of birth is of one calendar year: one or two for each age."""
    table = columns.table
    if not table.age_columns:
        return False
    ages = table.scan.starts[columns.codes(table.age_columns[0])]
    years = table.scan.sheet.plain[table.scan.codes[table.body, column]] + ages
    years = years[~np.isnan(years)]
    return len(years) > 10 and bool(np.ptp(years) <= 1)


def _role(columns: Columns, column: int, headings: list[str]) -> str:
    scan, body = columns.table.scan, columns.table.body
    codes, kinds = scan.codes[body, column], scan.kinds[body, column]
    texts, numbers = (kinds == TEXT).sum(), (kinds == NUMBER).sum()
    stated = next(filter(None, map(role_of, headings)), None)
    nearest = headings[0] if headings else ""
    quantity = quantity_of(nearest)
    names_values = bool(quantity or period_in(nearest) or sex_in(nearest))
    # An "n" is the width of an age group, unless it is far too large for that.
    is_count = fold(nearest) == "n" and np.median(scan.sheet.plain[codes]) > OLDEST
    if stated == "ignored" and (texts >= numbers or not (names_values or is_count)):
        return "ignored"
    if (kinds == EMPTY).all():
        return "number" if headings or len(columns.table.blocks) > 1 else "ignored"

    written = codes[codes > 0]
    if stated in ("key", "cause", "triangle") and (
        texts > numbers or not np.modf(scan.sheet.plain[written])[0].any()
    ):
        return stated
    if stated == "multiplier" and (texts or np.isin(scan.sheet.plain[written], range(10)).all()):
        return stated
    if stated == "cohort" and _follows_from_age(columns, column):
        return "births"
    if sex_in(nearest) and sexes_flagged(nearest, scan.texts(np.unique(written)[:3])):
        return "sex"
    years = scan.is_year[written].mean()
    if stated in ("year", "year_end", "cohort") and not quantity:
        sample = [_ungrouped(text) for text in scan.texts(written[:20])]
        if years >= 0.5 or all(map(parse_period, sample)) or (texts and period_in(sample[0])):
            return stated
    if years >= 0.9 and (
        texts > numbers or not (names_values or stated in ("value", "population"))
    ):
        return "unheaded year"
    if any(map(is_age_heading, headings[:1])) and (scan.starts[written] >= 0).mean() > 0.9:
        return "ignored"
    if stated == "sex" or texts > numbers:
        labels = scan.texts(np.unique(written)[:200])
        sexes = sexes_named(labels)
        if {"female", "male"} & set(sexes) and sexes.count(None) <= len(sexes) / 2:
            # One letter on its own could be any code.
            if stated == "sex" or len(labels) > 1 or len(labels[0]) > 1 or labels[0] in "FM":
                return "sex"
        elif stated == "sex" and len(labels) <= 5:
            return "sex" if texts else "coded sex"
    if texts <= numbers:
        # Before the ages, a "population" that stays the same over them is a code and no count.
        is_code = fold(nearest) == "population" and column < min(
            columns.table.age_columns, default=0
        )
        if is_code and 0 < np.count_nonzero(np.diff(written)) < len(written) / 10:
            return "coded population"
        return "coded population" if stated == "population" and not names_values else "number"
    if np.isin(written, list(scan.spelt)).mean() > 0.9:
        return "ignored"
    if stated == "population" or fold(nearest) in ("population", "pop"):
        return "population"
    unreadable = quantity in QUANTITIES and any(map(str.isdigit, scan.texts(written[:1])[0]))
    return "number" if unreadable else "text"
