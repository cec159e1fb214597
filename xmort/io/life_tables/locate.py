"""Finding the table in a sheet: first its ages, which every life table has, and then its rows."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmort.errors import ReadError
from xmort.io.ledger import Reason
from xmort.io.sheets import EMPTY, MISSING, NUMBER, TEXT, Sheet, as_text
from xmort.io.values import is_missing
from xmort.io.vocabulary.labels import (
    AFTER_LAST,
    EARLIEST,
    LATEST,
    OLDEST,
    Age,
    age_within,
    is_age_heading,
    is_all_ages,
    is_part_of_year,
    is_unit_of_infancy,
    is_unknown,
    parse_age,
    parse_period,
    says_above,
    widths_of,
)
from xmort.io.vocabulary.words import fold
from xmort.kernels.arrays import Bools, Floats, Ints

Codes = NDArray[np.integer]
"""Positions among a sheet's distinct cells."""

AGE_LABEL = "age label"
"""What is stated of the cells that a pattern such as ``Dra*`` matches."""
TOTALS = Reason("totals were not needed")
UNKNOWN_AGE = Reason("people of unknown age were left out")
INFANTS = Reason("the days, weeks and months of the first year were left out")
NOTES = Reason("these numbers stand in titles, headings or notes")
_BELOW = Reason(
    "the numbers below the table have no ages, and were not read",
    matters=True,
    advice="If they belong to it, give them their ages.",
)
_USUAL_STEPS = (1, 4, 5, 10)
_WEEKS = 52
_NOT_THE_START = re.compile(r"\b(?:id|code|index|end|to|upper|max|bis)\b")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d+[-. /]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+")


class Scan:
    """A sheet, with the age or the year that each of its distinct cells could be."""

    def __init__(self, sheet: Sheet, stated: dict[int, str]) -> None:
        self.sheet, self.codes, self.kinds = sheet, sheet.codes, sheet.kinds[sheet.codes]
        self.stated = stated
        """For the code of a heading, the role that ``columns=`` gave it."""
        self.guesses: list[str] = []
        whole = np.where(np.floor(sheet.plain) == sheet.plain, sheet.plain, -1)
        self.is_year: Bools = (whole >= EARLIEST) & (whole <= LATEST)
        self.starts: Ints = np.where((whole >= 0) & (whole <= OLDEST), whole, -1).astype(np.int16)
        self.spelt: dict[int, Age] = {}
        """The ages that are more than a number."""
        for code in np.flatnonzero(np.isnan(sheet.plain) & (sheet.kinds != MISSING)).tolist():
            text, is_text = as_text(sheet.cells[code]), sheet.kinds[code] == TEXT
            if (is_text or len(text) <= 6) and (age := parse_age(text)):
                self.starts[code] = age.start
                if is_text:
                    self.spelt[code] = age
            elif is_text or text[:4].isdigit():
                self.is_year[code] = parse_period(text) is not None

    def texts(self, codes: Codes) -> list[str]:
        """The cells with these codes, as text."""
        return [as_text(self.sheet.cells[code]) for code in codes]

    def line(self, row: int) -> list[str]:
        """The cells of a row that are not empty."""
        return self.texts(self.codes[row][self.codes[row] > 0])

    def ages(self, codes: Codes) -> Ints:
        """The distinct ages among some cells, from the youngest."""
        starts = self.starts[codes]
        return np.flatnonzero(np.bincount(starts[starts >= 0]))

    def widths(self, codes: Codes) -> Floats:
        """The widths of the age groups with these codes, NaN where the label does not say."""
        present = np.flatnonzero(np.bincount(codes)).tolist()
        ages = [self.spelt.get(code) or Age(int(self.starts[code])) for code in present]
        return np.array(widths_of(ages), dtype=float)[np.searchsorted(present, codes)]


@dataclass(frozen=True, eq=False)
class Table:
    """The rows that hold values, and where the ages are: in columns, or else in rows."""

    scan: Scan
    body: Ints
    age_columns: list[int]
    age_rows: list[int]
    asides: dict[Reason, Bools] = field(default_factory=dict)
    """The rows whose numbers belong to no age group, by the reason for the ledger."""

    @property
    def sheet(self) -> Sheet:
        """The sheet that holds it."""
        return self.scan.sheet

    @cached_property
    def blocks(self) -> list[tuple[list[int], slice]]:
        """Each run of the body, as a slice of it, with the written rows just above it."""
        written = self.scan.codes.any(axis=1) & ~_any(self.asides.values())
        written[self.body] = False
        between = np.flatnonzero(written)
        follower = np.searchsorted(self.body, between)
        starts = sorted({0, *follower[follower < len(self.body)].tolist()})
        above = np.split(between, np.searchsorted(follower, starts, "right"))
        runs = map(slice, starts, [*starts[1:], len(self.body)])
        return [(rows.tolist(), run) for rows, run in zip(above[:-1], runs, strict=True)]

    @property
    def top(self) -> list[int]:
        """The written rows above the first values."""
        return self.blocks[0][0]

    @cached_property
    def footer(self) -> list[str]:
        """The lines below the values."""
        rows = np.flatnonzero(self.scan.codes[self.body[-1] + 1 :][:1000].any(axis=1))[:200]
        return [" ".join(self.scan.line(row)) for row in rows + self.body[-1] + 1]

    @cached_property
    def remarks(self) -> list[str]:
        """The texts in columns that are almost empty, and those of a workbook's sheets of notes."""
        scan = self.scan
        codes = scan.codes[:1000, np.count_nonzero(scan.codes, axis=0) <= len(self.body) / 4]
        return [*scan.texts(codes[scan.sheet.kinds[codes] == TEXT][:200]), *scan.sheet.notes]

    def panel(self, column: Any) -> Any:
        """Which of the tables side by side a column of values, or each of an array, belongs to."""
        return np.searchsorted(self.age_columns[1:], column)


def find_table(sheet: Sheet, stated: dict[int, str]) -> Table | None:
    """The table in a sheet, or None if it has no ages. Ages that are stated are not looked for."""
    if min(sheet.codes.shape) < 2:
        return None
    scan = Scan(sheet, stated)
    rows, columns = _stated_ages(scan) or _guessed_ages(scan)
    if rows:
        _find_open_groups(scan, scan.codes[rows[0]], scan.kinds[rows[0] :].T)
        return _ages_across(scan, rows)
    if columns:
        _find_open_groups(scan, scan.codes[:, columns[0]], scan.kinds[:, columns[0] + 1 :])
        return _ages_down(scan, _panels(scan, columns))
    return None


def table_at_one_age(sheet: Sheet, stated: dict[int, str], age: int) -> Table | None:
    """The table in a sheet that has no ages, as one of life expectancy at birth has none."""
    is_filled = np.count_nonzero(sheet.codes, axis=1) > 1
    if is_filled.sum() < 2:
        return None
    cells = [*sheet.cells, "age", f"age {age}"]
    ages = np.where(is_filled & (sheet.kinds[sheet.codes] == NUMBER).any(axis=1), len(cells) - 1, 0)
    ages[is_filled.argmax()] = len(cells) - 2
    codes = np.column_stack([ages, sheet.codes]).astype(np.int32)
    sheet = replace(sheet, codes=codes, cells=cells, added_columns=sheet.added_columns + 1)
    return _ages_down(Scan(sheet, stated), [0])


def _stated_ages(scan: Scan) -> tuple[list[int], list[int]] | None:
    """The rows or else the columns of ages that ``columns=`` names."""
    if not (stated := [code for code, role in scan.stated.items() if role in ("age", AGE_LABEL)]):
        return None
    cells = np.isin(scan.codes, stated)
    rows, columns = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))
    if AGE_LABEL in scan.stated.values() and len(columns) > len(rows):
        return rows.tolist(), []
    aged = [column for column in columns.tolist() if len(scan.ages(scan.codes[:, column])) > 1]
    return ([], aged) if aged else None


def _guessed_ages(scan: Scan) -> tuple[list[int], list[int]]:
    headed = _headed_columns(scan)
    # A heading "Age" may also stand over a row of ages, above a column of small counts.
    if headed and len(scan.ages(scan.codes[:, headed[0]])) >= 30:
        return [], headed
    columns = headed or _unheaded_columns(scan)
    return _age_rows(scan, columns, in_headings=not headed), columns


def _find_open_groups(scan: Scan, labels: Codes, kinds: np.ndarray) -> None:
    """Take a label in unknown words for the open group, if its number follows the oldest age.

    ``kinds`` has, for each of the ``labels``, the kinds of the cells that go with it.
    """
    starts = scan.starts[labels]
    oldest = int(starts.max())
    after = np.flatnonzero((starts[:-1] == oldest) & (starts[1:] < 0) & (labels[1:] > 0)) + 1
    for code in np.unique(labels[after[(kinds[after] == NUMBER).any(axis=1)]]).tolist():
        text = as_text(scan.sheet.cells[code])
        match = re.fullmatch(r"\D{0,30}(\d{2,3})\D{0,30}", text)
        if match and 60 <= oldest <= int(match[1]) <= oldest + 10 and not is_all_ages(text):
            scan.starts[code], scan.spelt[code] = AFTER_LAST, Age(AFTER_LAST, np.inf)
            if not says_above(text):
                scan.guesses.append(f"{text!r} was taken for the open age group")


def _is_stepped(steps: Ints, fewest: int) -> bool:
    """Whether there are enough steps other than 0, and most are those between age groups."""
    steps = steps[steps != 0]
    return len(steps) >= fewest and np.isin(steps, _USUAL_STEPS).mean() >= 0.8


def _counts_up(starts: Ints) -> bool:
    return _is_stepped(np.diff(starts[starts >= 0]), 4)


def _headed_columns(scan: Scan) -> list[int]:
    """Columns of ages under a heading that says so, the most trustworthy first."""
    ranks = {}
    for column, codes in enumerate(scan.codes.T):
        is_aged = scan.starts[codes] >= 0
        worded = ((kinds := scan.kinds[:200, column]) == TEXT) | (kinds == MISSING)
        worded &= ~is_aged[:200]
        for row in np.flatnonzero(worded & (is_aged.sum() > 1))[::-1].tolist():
            if is_age_heading(text := scan.sheet.text(row, column)):
                below = is_aged[row + 1 :][codes[row + 1 :] > 0]
                is_title = np.count_nonzero(scan.codes[row]) == 1 and len(text.split()) > 3
                has_ages = below[:12].any() and below.mean() >= 0.3
                if has_ages and len(scan.ages(codes[row:])) > 1 and not is_title:
                    is_bare = not np.isin(codes, list(scan.spelt)).any()
                    is_aside = is_bare and bool(_NOT_THE_START.search(fold(text)))
                    ranks[column] = (is_aside, fold(text) == "x", is_bare, column)
                    break
    return sorted(ranks, key=ranks.__getitem__)


def _unheaded_columns(scan: Scan) -> list[int]:
    """Columns whose cells are spelt as ages or, failing that, count up as ages do."""
    spelt: list[int] = []
    counted: list[int] = []
    is_row = np.count_nonzero(scan.codes, axis=1) > 1  # Titles and notes fill one cell.
    for column, codes in enumerate(scan.codes.T):
        ages, starts = scan.ages(codes), scan.starts[codes][scan.starts[codes] >= 0]
        if len(ages) < 3 or len(starts) < 0.5 * np.count_nonzero(codes[is_row]):
            continue
        if len(set(np.unique(codes).tolist()) & set(scan.spelt)) >= 3:
            spelt.append(column)
        elif ages[-1] >= 40 and _is_stepped(np.diff(ages), 9):
            strays = (scan.kinds[:, column] == NUMBER).sum() - len(starts)
            if _is_stepped(np.abs(np.diff(starts)), 1) and strays <= 0.1 * len(starts):
                # Row numbers may stand just before the ages.
                is_after_numbers = counted[-1:] == [column - 1] and _counts_up(starts)
                counted[len(counted) - is_after_numbers :] = [column]
    return spelt or counted


def _age_rows(scan: Scan, age_columns: list[int], *, in_headings: bool) -> list[int]:
    """Rows of ages: on their own or, if ``in_headings``, also as in ``Males 0-4``."""
    starts, compound = scan.starts.copy(), {}
    top = scan.codes[: 50 * in_headings]
    for code in np.unique(top[np.isnan(scan.sheet.plain[top]) & (starts[top] < 0)]).tolist():
        if age := age_within(str(scan.sheet.cells[code])):
            starts[code], compound[code] = age.start, age
    grid = starts[scan.codes]
    candidates = (grid >= 0).sum(axis=1) >= 5
    if age_columns and _counts_up(grid[:, column := age_columns[0]]):
        # Beside an age, small whole numbers are counts. But the column may only number the rows.
        for row in np.flatnonzero(candidates & (grid[:, column] >= 0)).tolist():
            across = grid[row, column + 1 :]
            candidates[row] = _counts_up(across) and np.ptp(across[across >= 0]) >= 40
    rows: list[int] = []
    for row in np.flatnonzero(candidates).tolist():
        is_aged = grid[row] >= 0
        ages, repeats = np.unique(grid[row, is_aged], return_counts=True)
        span = np.flatnonzero(is_aged)
        if (
            _is_stepped(np.diff(ages), 4)
            and len(span) >= 0.7 * np.count_nonzero(scan.codes[row, span[0] : span[-1] + 1])
            and (not rows or _is_another_heading(grid[rows[0]], grid[row]))
            and (repeats == np.median(repeats)).mean() >= 0.8
            and (ages[-1] >= 20 or ages[0] == 0)
            and (scan.kinds[row, span[-1] + 1 :] == NUMBER).sum() <= 0.4 * len(span)
        ):
            rows.append(row)
    if rows:
        scan.starts, scan.spelt = starts, scan.spelt | compound
    return rows


def _is_another_heading(first: Ints, second: Ints) -> bool:
    """Whether the second of two rows repeats or continues the first one's ages."""
    first, second = first[first >= 0], second[second >= 0]
    is_same = np.isin(first, second).mean() > 0.9 and np.isin(second, first).mean() > 0.9
    rises = _counts_up(second) and (np.diff(second) >= 0).all()
    return bool(is_same or (rises and (np.ptp(second) >= 40 or second[0] > first.max())))


def _panels(scan: Scan, candidates: list[int]) -> list[int]:
    """Of several columns of ages, those that begin tables side by side; the rest are repeats."""
    numbers = (scan.kinds == NUMBER) & ~scan.is_year[scan.codes]
    has_values = numbers.sum(axis=0) > (scan.kinds == TEXT).sum(axis=0)
    has_values[candidates] = False
    chosen = candidates[:1]
    for column in candidates[1:]:
        if all(has_values[min(column, c) : max(column, c)].any() for c in chosen):
            chosen.append(column)
    return sorted(chosen)


def _ages_across(scan: Scan, age_rows: list[int]) -> Table | None:
    is_aged = (scan.starts[scan.codes[age_rows]] >= 0).any(axis=0)
    kinds = scan.kinds[:, is_aged]
    values = np.isin(kinds, (NUMBER, MISSING)).sum(axis=1)
    is_body = (values > 0) & (values >= (kinds == TEXT).sum(axis=1) + (values == 1))
    is_body[: age_rows[0]] = is_body[age_rows] = False
    only_years = (scan.is_year[scan.codes[:, is_aged]] | (kinds == EMPTY)).all(axis=1)
    under_ages = np.isin(np.arange(len(values)), np.add.outer(age_rows, [1, 2]))
    is_lone = np.count_nonzero(scan.codes, axis=1) == 1
    is_body &= ~(only_years & (is_lone | (under_ages & (values > 4))))
    if not is_body.any():
        return None
    # A row with a year and no values is a missing year, if the rows with values look the same.
    stub = scan.codes[:, : is_aged.argmax()]
    is_dated: Any = stub.all(axis=1) & scan.is_year[stub].any(axis=1)
    if is_dated[is_body].all():
        is_body[age_rows[0] :] |= (is_dated & ~kinds.any(axis=1))[age_rows[0] :]
    return Table(scan, np.flatnonzero(is_body), [], age_rows)


def _ages_down(scan: Scan, columns: list[int]) -> Table | None:
    ages = scan.starts[scan.codes[:, columns]].max(axis=1)
    kinds = np.delete(scan.kinds, columns, axis=1)
    is_year = np.delete(scan.is_year[scan.codes], columns, axis=1)
    numbers = ((kinds == NUMBER) & ~is_year).sum(axis=1)
    has_values = (numbers > 0) | (kinds == MISSING).any(axis=1)

    is_body = ages >= 0
    worded = np.flatnonzero(~is_body & (scan.codes[:, columns[0]] > 0))[:50].tolist()
    heading = next((row for row in worded if is_age_heading(scan.sheet.text(row, columns[0]))), 0)
    if is_body[:heading].sum() < min(5, is_body[heading:].sum()):
        is_body[:heading] = False
    labels = np.where(~is_body & (kinds == NUMBER).any(axis=1), scan.codes[:, columns[0]], 0)
    is_unknown_age = _labelled(scan, labels, is_unknown)
    asides = {
        INFANTS: _infant_details(scan, columns[0], ages),
        UNKNOWN_AGE: is_unknown_age,
        TOTALS: _labelled(scan, labels, is_all_ages) & (numbers > 0) & ~is_unknown_age,
        NOTES: _numbering(scan, is_body, ages),
    }
    is_body &= ~_any(asides.values()) & ~_footnotes(scan, is_body, has_values)
    if not np.isin(kinds[is_body], (NUMBER, MISSING)).any():
        return None

    # An age may stand only on the first of its rows, and a value there may look like a year.
    is_ageless = ~scan.codes[:, columns].any(axis=1) & (np.arange(len(ages)) > is_body.argmax())
    if (is_ageless & has_values).sum() >= 0.9 * is_body.sum():
        years = is_year.sum(axis=1)
        is_body |= is_ageless & (has_values | (years == max(np.median(years[is_body]), 1) + 1))
    is_stray = ~is_body & (numbers >= max(np.median(numbers[is_body]) / 2, 1))
    body = np.flatnonzero(is_body)
    sums, asides[_BELOW] = _strays(scan, columns[0], is_stray & ~_any(asides.values()), body)
    asides[TOTALS] |= sums
    return Table(scan, body, columns, [], asides)


def _any(masks: Collection[Bools]) -> Bools:
    return np.logical_or.reduce([*masks]) if masks else np.array(False)


def _infant_details(scan: Scan, column: int, ages: Ints) -> Bools:
    """Rows that split the first year into weeks and months; bare numbers continue the unit."""
    rows = np.zeros(len(ages), dtype=bool)
    # The unit may have the next cell to itself. A word that also stands beside adults is a label.
    beside = scan.codes[:, min(column + 1, scan.codes.shape[1] - 1)]
    is_word = (scan.sheet.kinds == TEXT) & (np.bincount(beside, minlength=len(scan.starts)) > 0)
    is_word[beside[ages > _WEEKS]] = False
    words = np.flatnonzero(is_word)
    units = words[[is_unit_of_infancy(text) for text in scan.texts(words)]]
    has_unit = np.isin(beside, units) & (ages >= 0)
    for row in np.flatnonzero(has_unit | ((scan.kinds[:, column] == TEXT) & (ages < 0))).tolist():
        if has_unit[row] or is_part_of_year(scan.sheet.text(row, column)):
            later = ages[row + 1 : row + 20]
            until_birth = int((later == 0).argmax())
            rows[row : row + 1 + until_birth * (later[:until_birth] < 12).all()] = True
    return rows


def _labelled(scan: Scan, labels: Codes, test: Callable[[str], bool]) -> Bools:
    codes = np.flatnonzero(np.bincount(labels))
    return np.isin(labels, codes[list(map(test, scan.texts(codes)))])


def _numbering(scan: Scan, is_body: Bools, ages: Ints) -> Bools:
    """A first row that only numbers the columns."""
    rows = np.zeros_like(is_body)
    if is_body.sum() > 1:
        first, second = np.flatnonzero(is_body)[:2]
        cells = scan.sheet.plain[scan.codes[first][scan.codes[first] > 0]]
        rows[first] = len(cells) > 2 and (np.diff(cells) == 1).all() and ages[second] <= ages[first]
    return rows


def _footnotes(scan: Scan, is_body: Bools, has_values: Bools) -> Bools:
    """Numbered notes after the last values, whose numbers would pass for ages."""
    rows = np.zeros_like(is_body)
    end = np.flatnonzero(is_body & has_values).max(initial=-1) + 1
    for row in np.flatnonzero(is_body[end:] & (end > 0)) + end:
        cells = scan.line(row)
        rows[row] = len(cells) == 2 and (len(cells[1].split()) > 1 or not is_body[end])
    return rows


def _strays(scan: Scan, column: int, is_stray: Bools, body: Ints) -> tuple[Bools, Bools]:
    """Sort the rows with values and no age into totals and numbers below. Refuse any other."""
    totals, below = np.zeros((2, len(is_stray)), dtype=bool)
    blank = np.flatnonzero(~scan.codes[body[-1] :].any(axis=1)).min(initial=len(is_stray))
    for row in np.flatnonzero(is_stray & (np.arange(len(is_stray)) >= body[0] - 1)).tolist():
        label, codes = scan.sheet.text(row, column), scan.codes[row]
        # A row of sums may even sum the ages.
        words = scan.texts(codes[scan.kinds[row] == TEXT])
        # The row above the first age may be a heading, unless it has labels like those below.
        may_head = row < body[0] and not ((codes == scan.codes[body[0]]) & (codes > 0)).any()
        if scan.kinds[row, column] != TEXT and any(map(is_all_ages, words)):
            totals[row] = True
        elif row > body[-1] + blank:
            below[row] = True
        elif not is_age_heading(label) and not (may_head and label[-1:] in ":"):
            raise _no_age(scan.sheet.place(row, column), label)
    return totals, below


def _no_age(place: str, label: str) -> ReadError:
    if is_missing(label):
        cause = f"{label!r} is not an age" if label else "this row has values but no age"
        return ReadError(f"{place}: {cause}. If it counts people of unknown age, write 'unknown'.")
    hint = " A spreadsheet may have turned an age group such as 1-4 into a date."
    return ReadError(f"{place}: {label!r} is not an age.{hint if _DATE.fullmatch(label) else ''}")
