"""Finding the table in a sheet. Every life table has ages, so the search starts from them."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmort.errors import ReadError
from xmort.io.reading.ages import (
    OLDEST,
    Age,
    age_within,
    is_all_ages,
    is_part_of_year,
    parse_age,
    widths_of,
)
from xmort.io.reading.cells import EMPTY, MISSING, NUMBER, TEXT, Sheet, as_text
from xmort.io.reading.quantities import quantity_of
from xmort.io.reading.words import fold, role_of
from xmort.io.reading.years import EARLIEST, LATEST, parse_period
from xmort.kernels.arrays import Bools, Floats, Ints

_USUAL_STEPS = (1, 4, 5, 10)


class Grid:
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

    def texts(self, codes: Ints) -> list[str]:
        """The cells with these codes, as text."""
        return [as_text(self.sheet.cells[code]) for code in codes]

    def widths(self, codes: Ints) -> Floats:
        """The widths of the age groups with these codes, NaN where the label does not say."""
        present = np.unique(codes).tolist()
        ages = [self.spelt.get(code) or Age(int(self.starts[code])) for code in present]
        return np.array(widths_of(ages), dtype=float)[np.searchsorted(present, codes)]


@dataclass(frozen=True, eq=False)
class Table:
    """The rows that hold values, and where the ages are: in columns, or else in rows."""

    grid: Grid
    body: Ints
    age_columns: list[int]
    age_rows: list[int]
    passed_over: Bools
    """Rows of values that belong to no age group, such as totals."""

    @cached_property
    def blocks(self) -> list[tuple[list[int], slice]]:
        """Each run of the body, as a slice of it, with the written rows just above it."""
        written = self.grid.codes.any(axis=1) & ~self.passed_over
        written[self.body] = False
        between = np.flatnonzero(written)
        follower = np.searchsorted(self.body, between)
        starts = sorted({0, *follower[follower < len(self.body)].tolist()})
        edges = np.searchsorted(follower, [starts, np.add(starts, 1)]).T
        return [
            (between[first:last].tolist(), slice(start, stop))
            for (first, last), start, stop in zip(
                edges, starts, [*starts[1:], len(self.body)], strict=True
            )
        ]


def find_table(sheet: Sheet) -> Table | None:
    """The table in a sheet, or None if it has no ages."""
    if min(sheet.codes.shape) < 2:
        return None
    grid = Grid(sheet)
    headed = _headed_columns(grid)
    # A heading "Age" may also stand over a row of ages, above a column of small counts.
    if headed and len(_distinct_ages(grid, grid.codes[:, headed[0]])) >= 30:
        return _ages_down(grid, headed)
    if rows := _age_rows(grid):
        return _ages_across(grid, rows)
    columns = headed or _unheaded_columns(grid)
    return _ages_down(grid, columns) if columns else None


def is_age_heading(text: str) -> bool:
    """Whether a cell is the heading of a column of ages."""
    return role_of(text) == "age" and not parse_age(text) and not quantity_of(text)


def _distinct_ages(grid: Grid, codes: Ints) -> Ints:
    starts = grid.starts[codes]
    return np.flatnonzero(np.bincount(starts[starts >= 0]))


def _is_regular(ages: Ints, fewest: int) -> bool:
    return len(ages) >= fewest and np.isin(np.diff(ages), _USUAL_STEPS).mean() >= 0.8


def _headed_columns(grid: Grid) -> list[int]:
    """Columns of ages under a heading that says so, the most trustworthy first."""
    ranks = {}
    for column in range(grid.codes.shape[1]):
        codes = grid.codes[:, column]
        aged = grid.starts[codes] >= 0
        if aged.sum() < 2:
            continue
        worded = np.flatnonzero(np.isin(grid.kinds[:200, column], (TEXT, MISSING)) & ~aged[:200])
        for row in worded[::-1].tolist():
            text = grid.sheet.text(row, column)
            below = grid.starts[codes[row + 1 :][codes[row + 1 :] > 0]] >= 0
            if is_age_heading(text) and below[:12].any() and below.mean() >= 0.3:
                is_title = np.count_nonzero(grid.codes[row]) == 1 and len(text.split()) > 3
                if len(_distinct_ages(grid, codes[row:])) >= 2 and not is_title:
                    spelt = np.isin(codes, list(grid.spelt)).any()
                    ranks[column] = (fold(text) == "x", not spelt, column)
                    break
    return sorted(ranks, key=ranks.__getitem__)


def _unheaded_columns(grid: Grid) -> list[int]:
    """Columns whose cells are spelt as ages or, failing that, count up as ages do."""
    spelt, counted = [], []
    for column in range(grid.codes.shape[1]):
        codes = grid.codes[:, column]
        ages = _distinct_ages(grid, codes)
        starts = grid.starts[codes][grid.starts[codes] >= 0]
        if len(ages) < 3 or len(starts) < 0.5 * np.count_nonzero(codes):
            continue
        if len(set(np.unique(codes).tolist()) & set(grid.spelt)) >= 3:
            spelt.append(column)
        elif _is_regular(ages, 10) and ages[-1] >= 40:
            steps = np.abs(np.diff(starts))
            strays = (grid.kinds[:, column] == NUMBER).sum() - len(starts)
            if np.isin(steps[steps > 0], _USUAL_STEPS).mean() >= 0.8 and strays <= 0.1 * len(
                starts
            ):
                counted.append(column)
    return spelt or counted


def _age_rows(grid: Grid) -> list[int]:
    starts = grid.starts.copy()
    compound = {}
    for code in np.unique(grid.codes[:50][grid.kinds[:50] == TEXT]).tolist():
        if starts[code] < 0 and (age := age_within(as_text(grid.sheet.cells[code]))):
            starts[code], compound[code] = age.start, age
    aged = starts[grid.codes] >= 0
    rows = []
    for row in np.flatnonzero(aged.sum(axis=1) >= 5).tolist():
        codes = grid.codes[row, aged[row].argmax() :]
        ages, repeats = np.unique(starts[codes][starts[codes] >= 0], return_counts=True)
        if (
            _is_regular(ages, 5)
            and repeats.sum() >= 0.7 * np.count_nonzero(codes)
            and (repeats == np.median(repeats)).mean() >= 0.8
            and (ages[-1] >= 20 or ages[0] == 0)
        ):
            rows.append(row)
    if rows:
        grid.starts = starts
        grid.spelt |= compound
    return rows


def _ages_across(grid: Grid, age_rows: list[int]) -> Table | None:
    is_aged = (grid.starts[grid.codes[age_rows]] >= 0).any(axis=0)
    kinds = grid.kinds[:, is_aged]
    values = np.isin(kinds, (NUMBER, MISSING)).sum(axis=1)
    is_body = (values > 0) & (values >= (kinds == TEXT).sum(axis=1))
    is_body[: age_rows[0]] = is_body[age_rows] = False
    years = grid.is_year[grid.codes[:, is_aged]] | (kinds == EMPTY)
    under_ages = np.isin(np.arange(len(values)), np.add.outer(age_rows, [1, 2]))
    is_body &= ~(under_ages & years.all(axis=1) & (values > 4))
    # A row with a label and no values is a missing year if the label is like its neighbours'.
    labels = grid.kinds != EMPTY
    stub = labels[:, : (grid.starts[grid.codes[age_rows[0]]] >= 0).argmax()]
    if is_body.any() and stub.shape[1] and stub[is_body].all():
        is_year = grid.is_year[grid.codes[:, : stub.shape[1]]]
        if is_year[is_body].any(axis=1).all():
            blank = stub.all(axis=1) & is_year.any(axis=1) & ~kinds.any(axis=1)
            is_body[age_rows[0] :] |= blank[age_rows[0] :]
    if not is_body.any():
        return None
    return Table(grid, np.flatnonzero(is_body), [], age_rows, np.zeros_like(is_body))


def _ages_down(grid: Grid, candidates: list[int]) -> Table | None:
    columns = _panels(grid, candidates)
    ages = grid.starts[grid.codes[:, columns]].max(axis=1)
    others = np.delete(np.arange(grid.codes.shape[1]), columns)
    kinds = grid.kinds[:, others]
    numbers = ((kinds == NUMBER) & ~grid.is_year[grid.codes[:, others]]).sum(axis=1)
    is_body = ages >= 0
    headings = [
        row
        for row in np.flatnonzero(~is_body & (grid.codes[:, columns[0]] > 0))[:50].tolist()
        if is_age_heading(grid.sheet.text(row, columns[0]))
    ]
    if headings and is_body[headings[0] :].sum() > is_body[: headings[0]].sum() < 5:
        is_body[: headings[0]] = False
    passed_over = _infant_details(grid, columns[0], ages) | _numbering(grid, is_body, ages)
    is_body &= ~passed_over & ~_footnotes(grid, is_body, kinds, numbers)
    if not is_body.any() or not np.isin(kinds[is_body], (NUMBER, MISSING)).any():
        return None

    # An age may stand only on the first of its rows.
    first = is_body.argmax()
    valued = (numbers > 0) | (kinds == MISSING).any(axis=1)
    unlabelled = valued & ~grid.codes[:, columns].any(axis=1)
    unlabelled[:first] = False
    if unlabelled.sum() >= 0.9 * is_body.sum():
        years = (kinds == NUMBER).sum(axis=1) - numbers
        is_body[first:] |= (~grid.codes[:, columns].any(axis=1) & (years == 2))[
            first:
        ] | unlabelled[first:]

    usual = max(np.median(numbers[is_body]) / 2, 1)
    suspect = ~is_body & ~passed_over & (numbers >= usual)
    suspect[: max(first - 1, 0)] = False
    last = len(is_body) - is_body[::-1].argmax()
    if (blank := np.flatnonzero(~grid.codes[last:].any(axis=1))).size:
        suspect[last + blank[0] :] = False
    for row in np.flatnonzero(suspect).tolist():
        passed_over[row] = _check_stray(grid, row, columns[0], is_top=row < first)
    return Table(grid, np.flatnonzero(is_body), columns, [], passed_over)


def _panels(grid: Grid, candidates: list[int]) -> list[int]:
    """Of several columns of ages, those that begin tables side by side; the rest are repeats."""
    numbers = (grid.kinds == NUMBER) & ~grid.is_year[grid.codes]
    has_values = numbers.sum(axis=0) > (grid.kinds == TEXT).sum(axis=0)
    has_values[candidates] = False
    chosen = candidates[:1]
    for column in candidates[1:]:
        if all(has_values[min(column, c) : max(column, c)].any() for c in chosen):
            chosen.append(column)
    return sorted(chosen)


def _infant_details(grid: Grid, column: int, ages: Ints) -> Bools:
    """Rows that split the first year into weeks and months; bare numbers continue the unit."""
    rows = np.zeros(len(ages), dtype=bool)
    for row in np.flatnonzero((grid.kinds[:, column] == TEXT) & (ages < 0)).tolist():
        if is_part_of_year(grid.sheet.text(row, column)):
            rows[row] = True
            later = ages[row : row + 20]
            if (later == 0).any() and not (later[: (later == 0).argmax()] > 11).any():
                rows[row : row + (later == 0).argmax()] = True
    return rows


def _numbering(grid: Grid, is_body: Bools, ages: Ints) -> Bools:
    """A first row that only numbers the columns."""
    rows = np.zeros_like(is_body)
    if is_body.sum() > 1:
        first, second = np.flatnonzero(is_body)[:2]
        cells = grid.sheet.plain[grid.codes[first][grid.codes[first] > 0]]
        rows[first] = len(cells) > 2 and (np.diff(cells) == 1).all() and ages[second] <= ages[first]
    return rows


def _footnotes(grid: Grid, is_body: Bools, kinds: Ints, numbers: Ints) -> Bools:
    """Numbered notes after the last values, whose numbers would pass for ages."""
    rows = np.zeros_like(is_body)
    valued = np.flatnonzero(is_body & ((numbers > 0) | (kinds == MISSING).any(axis=1)))
    for row in range(valued[-1] + 1 if valued.size else len(rows), len(rows)):
        cells = grid.texts(grid.codes[row][grid.codes[row] > 0])
        rows[row] = is_body[row] and len(cells) == 2 and len(cells[1].split()) > 1
    return rows


def _check_stray(grid: Grid, row: int, column: int, *, is_top: bool) -> bool:
    """Whether a row with values and no age is a total. If it is no heading either, raise."""
    label = grid.sheet.text(row, column)
    cells = grid.texts(grid.codes[row][grid.kinds[row] == TEXT])
    if is_all_ages(label) if label else any(map(is_all_ages, cells)):
        return True
    if is_age_heading(label) or (is_top and (not label or label.endswith(":"))):
        return False
    place = grid.sheet.place(row, column)
    if not label:
        raise ReadError(f"{place}: this row has values but no age.")
    is_date = re.fullmatch(r"\d{4}-\d\d-\d\d|\d+[-. /]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+", label)
    hint = " A spreadsheet may have turned an age group such as 1-4 into a date." * bool(is_date)
    raise ReadError(f"{place}: {label!r} is not an age.{hint}")
