"""Once the ages are found: which rows hold the table's values."""

import re

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.layout.scan import Scan, TableArea, is_age_heading
from xmort.io.reading.vocabulary.ages import is_all_ages, is_part_of_year, is_unit_of_infancy
from xmort.io.sheets import EMPTY, MISSING, NUMBER, TEXT
from xmort.kernels.arrays import Bools, Ints


def ages_across(scan: Scan, age_rows: list[int]) -> TableArea | None:
    """The table whose ages are in ``age_rows``."""
    is_aged = (scan.starts[scan.codes[age_rows]] >= 0).any(axis=0)
    kinds = scan.kinds[:, is_aged]
    values = np.isin(kinds, (NUMBER, MISSING)).sum(axis=1)
    is_body = (values > 0) & (values >= (kinds == TEXT).sum(axis=1))
    is_body[: age_rows[0]] = is_body[age_rows] = False
    years = scan.is_year[scan.codes[:, is_aged]] | (kinds == EMPTY)
    under_ages = np.isin(np.arange(len(values)), np.add.outer(age_rows, [1, 2]))
    is_body &= ~(under_ages & years.all(axis=1) & (values > 4))
    # A row with a label and no values is a missing year if the label is like its neighbours'.
    labels = scan.kinds != EMPTY
    stub = labels[:, : (scan.starts[scan.codes[age_rows[0]]] >= 0).argmax()]
    if is_body.any() and stub.shape[1] and stub[is_body].all():
        is_year = scan.is_year[scan.codes[:, : stub.shape[1]]]
        if is_year[is_body].any(axis=1).all():
            blank = stub.all(axis=1) & is_year.any(axis=1) & ~kinds.any(axis=1)
            is_body[age_rows[0] :] |= blank[age_rows[0] :]
    if not is_body.any():
        return None
    return TableArea(scan, np.flatnonzero(is_body), [], age_rows, np.zeros_like(is_body))


def ages_down(scan: Scan, candidates: list[int]) -> TableArea | None:
    """The table whose ages are in the ``candidates`` columns."""
    columns = _panels(scan, candidates)
    ages = scan.starts[scan.codes[:, columns]].max(axis=1)
    others = np.delete(np.arange(scan.codes.shape[1]), columns)
    kinds = scan.kinds[:, others]
    years = scan.is_year[scan.codes[:, others]].sum(axis=1)
    numbers = ((kinds == NUMBER) & ~scan.is_year[scan.codes[:, others]]).sum(axis=1)
    valued = (numbers > 0) | (kinds == MISSING).any(axis=1)

    is_body = ages >= 0
    worded = np.flatnonzero(~is_body & (scan.codes[:, columns[0]] > 0))[:50].tolist()
    heading = next((row for row in worded if is_age_heading(scan.sheet.text(row, columns[0]))), 0)
    if is_body[:heading].sum() < min(5, is_body[heading:].sum()):
        is_body[:heading] = False
    passed_over = _infant_details(scan, columns[0], ages) | _numbering(scan, is_body, ages)
    is_body &= ~passed_over & ~_footnotes(scan, is_body, valued)
    if not np.isin(kinds[is_body], (NUMBER, MISSING)).any():
        return None

    # An age may stand only on the first of its rows.
    first = int(is_body.argmax())
    ageless = ~scan.codes[:, columns].any(axis=1) & (np.arange(len(ages)) > first)
    if (ageless & valued).sum() >= 0.9 * is_body.sum():
        # A value may look like a year.
        is_body |= ageless & (valued | (years == max(np.median(years[is_body]), 1) + 1))

    stray = ~is_body & ~passed_over & (numbers >= max(np.median(numbers[is_body]) / 2, 1))
    stray[: max(first - 1, 0)] = False
    end = len(is_body) - is_body[::-1].argmax()
    if (blank := np.flatnonzero(~scan.codes[end:].any(axis=1))).size:
        apart = np.flatnonzero(stray[end + blank[0] :]) + end + blank[0]
        stray[apart] = False
        if rows := [row for row in apart if not is_all_ages(scan.sheet.text(row, columns[0]))]:
            warn(
                f"{scan.sheet.label}: the numbers below the table, from row "
                f"{scan.sheet.file_row(rows[0]) + 1} on, have no ages and were not read. If they "
                "belong to it, give them their ages.",
                DataWarning,
            )
    for row in np.flatnonzero(stray).tolist():
        # The row above the first age may be a heading, unless it has labels like those below.
        repeats = (scan.codes[row] == scan.codes[first]) & (scan.codes[row] > 0)
        may_head = row < first and not repeats.any()
        passed_over[row] = _check_stray(scan, row, columns[0], may_head=may_head)
    return TableArea(scan, np.flatnonzero(is_body), columns, [], passed_over)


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


def _infant_details(scan: Scan, column: int, ages: Ints) -> Bools:
    """Rows that split the first year into weeks and months; bare numbers continue the unit."""
    rows = np.zeros(len(ages), dtype=bool)
    worded = (scan.kinds[:, column] == TEXT) & (ages < 0)
    # The unit may have the next cell to itself. A letter there, or a word that also stands
    # beside adult ages, is a label: M is for men, and not for months.
    beside = scan.codes[:, min(column + 1, scan.codes.shape[1] - 1)]
    texts = np.setdiff1d(beside[scan.sheet.kinds[beside] == TEXT], beside[ages > 52])
    units = texts[[is_unit_of_infancy(text) for text in scan.texts(texts)]]
    has_unit = np.isin(beside, units) & (ages >= 0)
    for row in np.flatnonzero(worded | has_unit).tolist():
        if has_unit[row] or is_part_of_year(scan.sheet.text(row, column)):
            rows[row] = True
            later = ages[row + 1 : row + 20]
            if (later == 0).any() and not (later[: (later == 0).argmax()] > 11).any():
                rows[row : row + 1 + (later == 0).argmax()] = True
    return rows


def _numbering(scan: Scan, is_body: Bools, ages: Ints) -> Bools:
    """A first row that only numbers the columns."""
    rows = np.zeros_like(is_body)
    if is_body.sum() > 1:
        first, second = np.flatnonzero(is_body)[:2]
        cells = scan.sheet.plain[scan.codes[first][scan.codes[first] > 0]]
        rows[first] = len(cells) > 2 and (np.diff(cells) == 1).all() and ages[second] <= ages[first]
    return rows


def _footnotes(scan: Scan, is_body: Bools, valued: Bools) -> Bools:
    """Numbered notes after the last values, whose numbers would pass for ages."""
    rows = np.zeros_like(is_body)
    written = np.flatnonzero(is_body & valued)
    for row in range(written[-1] + 1 if written.size else len(rows), len(rows)):
        cells = scan.texts(scan.codes[row][scan.codes[row] > 0])
        is_note = len(cells) == 2 and (len(cells[1].split()) > 1 or not is_body[written[-1] + 1])
        rows[row] = is_body[row] and is_note
    return rows


def _check_stray(scan: Scan, row: int, column: int, *, may_head: bool) -> bool:
    """Whether a row with values and no age is a total. If it is no heading either, raise."""
    label = scan.sheet.text(row, column)
    cells = scan.texts(scan.codes[row][scan.kinds[row] == TEXT])
    # A row of sums may even sum the ages.
    if is_all_ages(label) or (scan.kinds[row, column] != TEXT and any(map(is_all_ages, cells))):
        return True
    if is_age_heading(label) or (may_head and (not label or label.endswith(":"))):
        return False
    place = scan.sheet.place(row, column)
    if not label:
        raise ReadError(f"{place}: this row has values but no age.")
    is_date = re.fullmatch(r"\d{4}-\d\d-\d\d|\d+[-. /]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+", label)
    hint = " A spreadsheet may have turned an age group such as 1-4 into a date." if is_date else ""
    raise ReadError(f"{place}: {label!r} is not an age.{hint}")
