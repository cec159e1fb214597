"""Finding a yield curve among a file's cells: its sheet, its column and its maturities."""

import re
from dataclasses import dataclass

import numpy as np

from xmort.core.labels import spans
from xmort.errors import DataWarning, ReadError, warn
from xmort.io.sheets import EMPTY, MISSING, NUMBER, Sheet
from xmort.io.values import is_missing, parse_number

_TENOR = re.compile(r"(\d*[.,]?\d+(?:e[-+]?\d\d?)?)[ -]?(?:y|yrs?|years?|(m|mos?|months?))?", re.I)
_MATURITY = re.compile(
    r"matur|tenor|term\b|duration|years?\b|months?\b|days\b|^[tn]$|laufzeit|jahre|looptijd|plazo"
    r"|[ée]ch[ée]ance|dur[ée]e|scadenza",
    re.I,
)
_RATE = re.compile("rate|yield|spot|zero|zins|taux|%", re.I)
_SPOT = re.compile("spot|zero", re.I)
_NOT_SPOT = re.compile(r"forward|fwd|factor|price|\bpar\b(?! an)|^df$", re.I)
_EIOPA_PARAMETERS = ("coupon_freq", "llp", "convergence", "ufr", "alpha", "cra", "va")
_HEADER_ROWS = 50
_LONGEST = 200


@dataclass(frozen=True)
class CurveTable:
    """Where the curves are in a sheet. ``header`` is -1 if they have no headings."""

    grid: Sheet
    header: int
    first_row: int
    key: int
    """The column of maturities."""
    columns: list[int]
    is_eiopa: bool

    @classmethod
    def find(cls, grid: Sheet) -> "CurveTable | None":
        """The first row with a maturity and another number starts the table."""
        kinds = grid.kinds[grid.codes]
        for first in range(min(len(kinds), _HEADER_ROWS)):
            filled: list[int] = np.flatnonzero(kinds[first]).tolist()
            years = {at: _years(grid.text(first, at)) for at in filled}
            held = [at for at in years if kinds[first, at] == NUMBER or years[at] >= 0]
            is_parameter = any(_is_parameter(grid.text(first, at)) for at in years)
            if len(held) > 1 and any(years[at] <= _LONGEST for at in held) and not is_parameter:
                break
        else:
            return None

        def keys(row: int) -> list[int]:
            named = [at for at in held if _MATURITY.search(grid.text(row, at))]
            return [at for at in named if not _RATE.search(grid.text(row, at))]

        def fitness(row: int) -> tuple[int, bool]:
            return int(np.count_nonzero(kinds[row, held[1:]])), bool(keys(row))

        above = [row for row in range(first) if kinds[row, held[1:]].any()]
        header = max((r for r in above if _is_heading(grid, r, held)), key=fitness, default=-1)
        key = (keys(header) or held)[0] if header >= 0 else held[0]
        columns = [
            at
            for at in np.flatnonzero((kinds[first:] == NUMBER).any(axis=0)).tolist()
            # An unnamed column before the maturities only numbers the rows.
            if at > key or (at < key and header >= 0 and kinds[header, at] != EMPTY)
        ]
        is_eiopa = any(grid.text(row, key).lower() == "llp" for row in above)
        return cls(grid, header, first, key, columns, is_eiopa) if columns else None

    def heading(self, column: int) -> str:
        return self.grid.text(self.header, column) if self.header >= 0 else ""

    def above(self, column: int) -> str:
        """A column's heading, and any row of units below it."""
        rows = range(self.header, self.first_row) if self.header >= 0 else ()
        return " ".join(self.grid.text(row, column) for row in rows)

    def title(self) -> str:
        """All that stands above the table."""
        rows = self.grid.codes[: self.header if self.header >= 0 else self.first_row]
        return " | ".join(str(self.grid.cells[code]) for code in rows[rows != EMPTY])

    def rate_column(self, wanted: str | None) -> int:
        names = {at: self.heading(at) or f"column {at + 1}" for at in self.columns}
        if wanted is None:
            found = [at for at in names if _SPOT.search(names[at])] or self.columns
        else:
            found = [at for at in names if names[at].casefold() == str(wanted).strip().casefold()]
        last = self.columns[-1]
        if self.grid.separator == "," and self.heading(self.columns[0]) and not self.heading(last):
            raise ReadError(
                f"{self.grid.label}: column {last + 1} has numbers but no heading. If decimal "
                "commas have cut the rates in two, write points, or separate with semicolons."
            )
        if len(found) != 1:
            problem = "several curves" if wanted is None or found else f"no curve {wanted!r}"
            raise ReadError(
                f"{self.grid.label} has {problem}. Choose one `column` of: "
                f"{', '.join(names.values())}."
            )
        if _NOT_SPOT.search(name := names[found[0]]) and not _SPOT.search(name):
            raise ReadError(
                f"{self.grid.label}: {name!r} does not seem to hold spot rates. Convert it to the "
                "zero-coupon rate for each maturity, and head it 'spot rate'."
            )
        return found[0]

    def maturities(self, column: int) -> dict[int, float]:
        """In years, for each row that has a rate in ``column``."""
        grid, unit = self.grid, self.above(self.key)
        if re.search(r"days\b|weeks\b", unit, re.I):
            raise ReadError(f"{grid.label}: give the maturities in years, not {unit.strip()!r}.")
        per_year = 12 if re.search("month|monat|mois", unit, re.I) else 1
        rows: dict[float, int] = {}
        for row in range(self.header + 1, len(grid.codes)):
            text, kind = grid.text(row, self.key), grid.kinds[grid.codes[row, column]]
            years = _years(text, per_year)
            if _is_parameter(text) or (np.isnan(years) and kind != NUMBER):
                continue
            if not years <= _LONGEST:
                raise ReadError(
                    f"{grid.place(row, self.key)}: {text!r} is not a maturity: a number of years "
                    f"from the valuation, up to {_LONGEST}, or a tenor such as 6M or 10Y."
                )
            if (earlier := rows.setdefault(years, row)) != row:
                raise ReadError(
                    f"{grid.place(row, self.key)}: the maturity {text} is there twice, first in "
                    f"row {earlier + 1}. Keep one rate for each."
                )
        blank = {r for r in rows.values() if grid.kinds[grid.codes[r, column]] in (EMPTY, MISSING)}
        kept = {row: years for years, row in rows.items() if years and row not in blank}
        if max(kept.values(), default=0) < 1:
            raise ReadError(
                f"{grid.label} has no rate for a maturity of a year or more. The maturities were "
                f"looked for in column {self.key + 1}; head them 'maturity' if they are elsewhere."
            )
        if left_out := [row + 1 for years, row in rows.items() if years and row in blank]:
            warn(f"{grid.label}: row {spans(left_out)} has no rate, and is left out.", DataWarning)
        return kept


def find_curves(sheets: list[Sheet], file: str, wanted: str | None) -> CurveTable:
    """That of the ``wanted`` sheet, or else the only one, or else the first of spot rates."""
    if wanted is not None:
        held = ", ".join(grid.name for grid in sheets) or "none"
        sheets = [grid for grid in sheets if grid.name.casefold() == str(wanted).casefold()]
        if not sheets:
            raise ReadError(f"{file} has no sheet {wanted!r}; it has {held}.")
    tables = [table for grid in sheets if (table := CurveTable.find(grid))]
    if not tables:
        raise ReadError(
            f"{sheets[0].label if len(sheets) == 1 else file} holds no yield curve: a column of "
            "maturities in years, beside one of spot rates."
        )
    of_spots = [table for table in tables if _SPOT.search(table.grid.name)]
    if len(tables) > 1 and not of_spots:
        names = ", ".join(repr(table.grid.name) for table in tables)
        raise ReadError(f"Several sheets of {file} may hold curves: {names}. Choose one `sheet`.")
    return (of_spots or tables)[0]


def _years(text: str, per_year: int = 1) -> float:
    """A maturity such as 10, 10Y or 6M; NaN for anything else."""
    if not (found := _TENOR.fullmatch(text)):
        return np.nan
    is_plain = found[1] == text
    return float(found[1].replace(",", ".")) / (12 if found[2] else per_year if is_plain else 1)


def _is_parameter(text: str) -> bool:
    return text.lower() in _EIOPA_PARAMETERS


def _is_heading(grid: Sheet, row: int, columns: list[int]) -> bool:
    """A heading may be a calendar year, but no other number: that is a row with a fault."""
    texts = [grid.text(row, at) for at in columns]
    numbers = [parse_number(text.replace(",", ".")) for text in texts if not is_missing(text)]
    is_tenor = _years(texts[0]) <= _LONGEST
    return not is_tenor and all(number is None or number > _LONGEST for number in numbers)
