"""A sheet seen as possible ages and years, and a table's place in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from xmort.io.reading.vocabulary.ages import OLDEST, Age, parse_age, widths_of
from xmort.io.reading.vocabulary.quantities import quantity_of
from xmort.io.reading.vocabulary.words import role_of
from xmort.io.reading.vocabulary.years import EARLIEST, LATEST, parse_period
from xmort.io.sheets import MISSING, TEXT, Sheet, as_text
from xmort.kernels.arrays import Bools, Floats, Ints

Codes = NDArray[np.integer]
"""Positions among a sheet's distinct cells."""


class Scan:
    """A sheet with what each of its distinct cells could be as a label."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.codes = sheet.codes
        self.kinds = sheet.kinds[sheet.codes]
        whole = np.where(np.floor(sheet.plain) == sheet.plain, sheet.plain, -1)
        self.is_year: Bools = (whole >= EARLIEST) & (whole <= LATEST)
        self.starts: Ints = np.where((whole >= 0) & (whole <= OLDEST), whole, -1).astype(np.int16)
        self.spelt: dict[int, Age] = {}
        """The ages that are more than a number."""
        for code in np.flatnonzero(np.isnan(sheet.plain) & (sheet.kinds != MISSING)).tolist():
            text = as_text(sheet.cells[code])
            is_text = sheet.kinds[code] == TEXT
            if (is_text or len(text) <= 6) and (age := parse_age(text)):
                self.starts[code] = age.start
                if is_text:
                    self.spelt[code] = age
            elif is_text or text[:4].isdigit():
                self.is_year[code] = parse_period(text) is not None

    def texts(self, codes: Codes) -> list[str]:
        """The cells with these codes, as text."""
        return [as_text(self.sheet.cells[code]) for code in codes]

    def widths(self, codes: Codes) -> Floats:
        """The widths of the age groups with these codes, NaN where the label does not say."""
        present = np.unique(codes).tolist()
        ages = [self.spelt.get(code) or Age(int(self.starts[code])) for code in present]
        return np.array(widths_of(ages), dtype=float)[np.searchsorted(present, codes)]


@dataclass(frozen=True, eq=False)
class TableArea:
    """The rows that hold values, and where the ages are: in columns, or else in rows."""

    scan: Scan
    body: Ints
    age_columns: list[int]
    age_rows: list[int]
    passed_over: Bools
    """Rows of values that belong to no age group, such as totals."""

    @cached_property
    def blocks(self) -> list[tuple[list[int], slice]]:
        """Each run of the body, as a slice of it, with the written rows just above it."""
        written = self.scan.codes.any(axis=1) & ~self.passed_over
        written[self.body] = False
        between = np.flatnonzero(written)
        follower = np.searchsorted(self.body, between)
        starts = sorted({0, *follower[follower < len(self.body)].tolist()})
        edges = np.searchsorted(follower, np.add.outer(starts, [0, 1]))
        return [
            (between[first:last].tolist(), slice(start, stop))
            for (first, last), start, stop in zip(
                edges, starts, [*starts[1:], len(self.body)], strict=True
            )
        ]

    @cached_property
    def footer(self) -> list[str]:
        """The lines below the values."""
        below = self.scan.codes[self.body[-1] + 1 :][:1000]
        return [
            " ".join(self.scan.texts(codes[codes > 0])) for codes in below[below.any(axis=1)][:200]
        ]

    @cached_property
    def remarks(self) -> list[str]:
        """The texts in columns that are otherwise almost empty, as notes beside a table are."""
        is_sparse = np.count_nonzero(self.scan.codes, axis=0) <= len(self.body) / 4
        codes = self.scan.codes[:1000, is_sparse]
        return self.scan.texts(codes[self.scan.sheet.kinds[codes] == TEXT][:200])


def is_age_heading(text: str) -> bool:
    """Whether a cell is the heading of a column of ages."""
    return role_of(text) == "age" and not parse_age(text) and not quantity_of(text)
