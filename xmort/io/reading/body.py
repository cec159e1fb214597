"""Once the ages are found: which rows hold the table's values."""

import re

import numpy as np

from xmort.errors import ReadError
from xmort.io.reading.ages import is_all_ages, is_part_of_year
from xmort.io.reading.cells import EMPTY, MISSING, NUMBER, TEXT
from xmort.io.reading.grid import Grid, Table, is_age_heading
from xmort.kernels.arrays import Bools, Ints


def ages_across(grid: Grid, age_rows: list[int]) -> Table | None:
    """The table whose ages are in ``age_rows``."""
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


def ages_down(grid: Grid, candidates: list[int]) -> Table | None:
    """The table whose ages are in the ``candidates`` columns."""
    columns = _panels(grid, candidates)
    ages = grid.starts[grid.codes[:, columns]].max(axis=1)
    others = np.delete(np.arange(grid.codes.shape[1]), columns)
    kinds = grid.kinds[:, others]
    years = grid.is_year[grid.codes[:, others]].sum(axis=1)
    numbers = ((kinds == NUMBER) & ~grid.is_year[grid.codes[:, others]]).sum(axis=1)
    valued = (numbers > 0) | (kinds == MISSING).any(axis=1)

    is_body = ages >= 0
    worded = np.flatnonzero(~is_body & (grid.codes[:, columns[0]] > 0))[:50].tolist()
    heading = next((row for row in worded if is_age_heading(grid.sheet.text(row, columns[0]))), 0)
    if is_body[:heading].sum() < min(5, is_body[heading:].sum()):
        is_body[:heading] = False
    passed_over = _infant_details(grid, columns[0], ages) | _numbering(grid, is_body, ages)
    is_body &= ~passed_over & ~_footnotes(grid, is_body, valued)
    if not np.isin(kinds[is_body], (NUMBER, MISSING)).any():
        return None

    # An age may stand only on the first of its rows.
    first = int(is_body.argmax())
    ageless = ~grid.codes[:, columns].any(axis=1) & (np.arange(len(ages)) > first)
    if (ageless & valued).sum() >= 0.9 * is_body.sum():
        is_body |= ageless & (valued | (years == 2))

    stray = ~is_body & ~passed_over & (numbers >= max(np.median(numbers[is_body]) / 2, 1))
    stray[: max(first - 1, 0)] = False
    end = len(is_body) - is_body[::-1].argmax()
    if (blank := np.flatnonzero(~grid.codes[end:].any(axis=1))).size:
        stray[end + blank[0] :] = False
    for row in np.flatnonzero(stray).tolist():
        # The row above the first age may be a heading, unless it has labels like those below.
        repeats = (grid.codes[row] == grid.codes[first]) & (grid.codes[row] > 0)
        may_head = row < first and not repeats.any()
        passed_over[row] = _check_stray(grid, row, columns[0], may_head=may_head)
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
    worded = (grid.kinds[:, column] == TEXT) & (ages < 0)
    # The unit may have the next cell to itself.
    beside = grid.codes[:, min(column + 1, grid.codes.shape[1] - 1)]
    texts = np.unique(beside[grid.sheet.kinds[beside] == TEXT])
    units = texts[[is_part_of_year(f"1 {text}") for text in grid.texts(texts)]]
    has_unit = np.isin(beside, units) & (ages >= 0)
    for row in np.flatnonzero(worded | has_unit).tolist():
        if has_unit[row] or is_part_of_year(grid.sheet.text(row, column)):
            rows[row] = True
            later = ages[row + 1 : row + 20]
            if (later == 0).any() and not (later[: (later == 0).argmax()] > 11).any():
                rows[row : row + 1 + (later == 0).argmax()] = True
    return rows


def _numbering(grid: Grid, is_body: Bools, ages: Ints) -> Bools:
    """A first row that only numbers the columns."""
    rows = np.zeros_like(is_body)
    if is_body.sum() > 1:
        first, second = np.flatnonzero(is_body)[:2]
        cells = grid.sheet.plain[grid.codes[first][grid.codes[first] > 0]]
        rows[first] = len(cells) > 2 and (np.diff(cells) == 1).all() and ages[second] <= ages[first]
    return rows


def _footnotes(grid: Grid, is_body: Bools, valued: Bools) -> Bools:
    """Numbered notes after the last values, whose numbers would pass for ages."""
    rows = np.zeros_like(is_body)
    written = np.flatnonzero(is_body & valued)
    for row in range(written[-1] + 1 if written.size else len(rows), len(rows)):
        cells = grid.texts(grid.codes[row][grid.codes[row] > 0])
        is_note = len(cells) == 2 and (len(cells[1].split()) > 1 or not is_body[written[-1] + 1])
        rows[row] = is_body[row] and is_note
    return rows


def _check_stray(grid: Grid, row: int, column: int, *, may_head: bool) -> bool:
    """Whether a row with values and no age is a total. If it is no heading either, raise."""
    label = grid.sheet.text(row, column)
    cells = grid.texts(grid.codes[row][grid.kinds[row] == TEXT])
    # A row of sums may even sum the ages.
    if is_all_ages(label) or (grid.kinds[row, column] != TEXT and any(map(is_all_ages, cells))):
        return True
    if is_age_heading(label) or (may_head and (not label or label.endswith(":"))):
        return False
    place = grid.sheet.place(row, column)
    if not label:
        raise ReadError(f"{place}: this row has values but no age.")
    is_date = re.fullmatch(r"\d{4}-\d\d-\d\d|\d+[-. /]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+", label)
    hint = " A spreadsheet may have turned an age group such as 1-4 into a date." * bool(is_date)
    raise ReadError(f"{place}: {label!r} is not an age.{hint}")
