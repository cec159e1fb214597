"""Finding the table in a sheet. Every life table has ages, so the search starts from them."""

import re
from dataclasses import replace

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.body import ages_across, ages_down
from xmort.io.reading.layout.scan import Codes, Scan, TableArea, is_age_heading
from xmort.io.reading.vocabulary.ages import (
    AFTER_LAST,
    Age,
    age_within,
    is_all_ages,
    is_part_of_year,
    parse_age,
    says_above,
)
from xmort.io.reading.vocabulary.words import fold
from xmort.io.sheets import MISSING, NUMBER, TEXT, Sheet, as_text
from xmort.kernels.arrays import Ints

_USUAL_STEPS = (1, 4, 5, 10)
_NOT_THE_START = re.compile(r"\b(?:id|code|index|end|to|upper|max|bis)\b")


def find_table(sheet: Sheet) -> TableArea | None:
    """The table in a sheet, or None if it has no ages."""
    if min(sheet.codes.shape) < 2:
        return None
    scan = Scan(sheet)
    return _table_of(scan) or (_table_of(scan) if _find_worded_ages(scan) else None)


def _table_of(scan: Scan) -> TableArea | None:
    headed = _headed_columns(scan)
    # A heading "Age" may also stand over a row of ages, above a column of small counts.
    is_down = headed and len(_distinct_ages(scan, scan.codes[:, headed[0]])) >= 30
    columns = headed or _unheaded_columns(scan)
    if not is_down and (rows := _age_rows(scan, columns)):
        _find_open_groups(scan, scan.codes[rows[0]], scan.kinds[rows[0] :].T)
        return ages_across(scan, rows)
    if not columns:
        return None
    _find_open_groups(scan, scan.codes[:, columns[0]], scan.kinds[:, columns[0] + 1 :])
    return ages_down(scan, columns)


def _find_worded_ages(scan: Scan) -> bool:
    """Take labels such as "5 éves" for ages, if their numbers run from birth to old age."""
    found = {}
    for code in np.flatnonzero((scan.sheet.kinds == TEXT) & (scan.starts < 0))[:2000].tolist():
        text = as_text(scan.sheet.cells[code])
        match = re.fullmatch(r"([\d\W]{1,9}?) ?[^\W\d]{2,8}\.?", text)
        if match and not is_part_of_year(text) and (age := parse_age(match[1])):
            found[code] = age
    starts = np.unique([age.start for age in found.values()])
    if not _is_regular(starts, 10) or starts[0] > 1 or starts[-1] < 70:
        return False
    scan.starts[list(found)] = [age.start for age in found.values()]
    scan.spelt |= found
    example = scan.sheet.cells[max(found)]
    warn(f"{scan.sheet.label}: labels such as {example!r} were taken for ages.", DataWarning)
    return True


def _find_open_groups(scan: Scan, labels: Codes, kinds: np.ndarray) -> None:
    """Take a label in unknown words for the open group, if its number follows the oldest age.

    ``kinds`` has, for each of the ``labels``, the kinds of the cells that go with it.
    """
    starts = scan.starts[labels]
    oldest = int(starts.max())
    follows = (starts[:-1] == oldest) & (starts[1:] < 0) & (labels[1:] > 0)
    after = np.flatnonzero(follows) + 1
    for code in np.unique(labels[after[(kinds[after] == NUMBER).any(axis=1)]]).tolist():
        text = as_text(scan.sheet.cells[code])
        match = re.fullmatch(r"\D{0,30}(\d{2,3})\D{0,30}", text)
        if match and 60 <= oldest <= int(match[1]) <= oldest + 10 and not is_all_ages(text):
            scan.starts[code], scan.spelt[code] = AFTER_LAST, Age(AFTER_LAST, np.inf)
            if not says_above(text):
                warn(f"{scan.sheet.label}: {text!r} was taken for the open age group.", DataWarning)


def _distinct_ages(scan: Scan, codes: Codes) -> Ints:
    starts = scan.starts[codes]
    return np.flatnonzero(np.bincount(starts[starts >= 0]))


def _is_regular(ages: Ints, fewest: int) -> bool:
    return len(ages) >= fewest and np.isin(np.diff(ages), _USUAL_STEPS).mean() >= 0.8


def _counts_up(starts: Ints) -> bool:
    """Whether some cells, in their order, mostly rise as ages do."""
    steps = np.diff(starts[starts >= 0])
    steps = steps[steps != 0]
    return len(steps) >= 4 and np.isin(steps, _USUAL_STEPS).mean() >= 0.8


def _headed_columns(scan: Scan) -> list[int]:
    """Columns of ages under a heading that says so, the most trustworthy first."""
    ranks = {}
    for column in range(scan.codes.shape[1]):
        codes = scan.codes[:, column]
        aged = scan.starts[codes] >= 0
        if aged.sum() < 2:
            continue
        worded = np.flatnonzero(np.isin(scan.kinds[:200, column], (TEXT, MISSING)) & ~aged[:200])
        for row in worded[::-1].tolist():
            text = scan.sheet.text(row, column)
            below = scan.starts[codes[row + 1 :][codes[row + 1 :] > 0]] >= 0
            if is_age_heading(text) and below[:12].any() and below.mean() >= 0.3:
                is_title = np.count_nonzero(scan.codes[row]) == 1 and len(text.split()) > 3
                if len(_distinct_ages(scan, codes[row:])) >= 2 and not is_title:
                    spelt = np.isin(codes, list(scan.spelt)).any()
                    is_aside = bool(_NOT_THE_START.search(fold(text)))
                    ranks[column] = (not spelt and is_aside, fold(text) == "x", not spelt, column)
                    break
    return sorted(ranks, key=ranks.__getitem__)


def _unheaded_columns(scan: Scan) -> list[int]:
    """Columns whose cells are spelt as ages or, failing that, count up as ages do."""
    spelt: list[int] = []
    counted: list[int] = []
    is_row = np.count_nonzero(scan.codes, axis=1) > 1  # Titles and notes fill one cell.
    for column in range(scan.codes.shape[1]):
        codes = scan.codes[:, column]
        ages = _distinct_ages(scan, codes)
        starts = scan.starts[codes][scan.starts[codes] >= 0]
        if len(ages) < 3 or len(starts) < 0.5 * np.count_nonzero(codes[is_row]):
            continue
        if len(set(np.unique(codes).tolist()) & set(scan.spelt)) >= 3:
            spelt.append(column)
        elif _is_regular(ages, 10) and ages[-1] >= 40:
            steps = np.abs(np.diff(starts))
            strays = (scan.kinds[:, column] == NUMBER).sum() - len(starts)
            is_stepped = np.isin(steps[steps > 0], _USUAL_STEPS).mean() >= 0.8
            if is_stepped and strays <= 0.1 * len(starts):
                # Row numbers may stand just before the ages.
                if counted[-1:] == [column - 1] and _counts_up(starts):
                    counted.pop()
                counted.append(column)
    return spelt or counted


def _age_rows(scan: Scan, age_columns: list[int]) -> list[int]:
    """Rows of ages. Small whole values in a row that ``age_columns`` gives an age are not one."""
    starts = scan.starts.copy()
    compound = {}
    for code in np.unique(scan.codes[:50][scan.kinds[:50] == TEXT]).tolist():
        if starts[code] < 0 and (age := age_within(as_text(scan.sheet.cells[code]))):
            starts[code], compound[code] = age.start, age
    aged = starts[scan.codes] >= 0
    candidates = aged.sum(axis=1) >= 5
    for column in age_columns[:1]:
        if _counts_up(scan.starts[scan.codes[:, column]]):
            # The column may only number the rows, so a long and orderly row of ages still counts.
            for row in np.flatnonzero(candidates & aged[:, column]).tolist():
                across = starts[scan.codes[row, column + 1 :]]
                candidates[row] = _counts_up(across) and np.ptp(across[across >= 0]) >= 40
    rows: list[int] = []
    for row in np.flatnonzero(candidates).tolist():
        codes = scan.codes[row, aged[row].argmax() :]
        ages, repeats = np.unique(starts[codes][starts[codes] >= 0], return_counts=True)
        if (
            _is_regular(ages, 5)
            and repeats.sum() >= 0.7 * np.count_nonzero(codes)
            and (repeats == np.median(repeats)).mean() >= 0.8
            and (ages[-1] >= 20 or ages[0] == 0)
            and (not rows or _is_another_heading(starts[scan.codes[[rows[0], row]]]))
        ):
            rows.append(row)
    if rows:
        scan.starts = starts
        scan.spelt |= compound
    return rows


def _is_another_heading(starts: Ints) -> bool:
    """Whether the second of two rows repeats or continues the first one's ages."""
    first, second = (row[row >= 0] for row in starts)
    is_same = np.isin(first, second).mean() > 0.9 and np.isin(second, first).mean() > 0.9
    steps = np.diff(second)
    return is_same or (
        _counts_up(second)
        and (steps >= 0).all()
        and (np.ptp(second) >= 40 or second[0] > first.max())
    )


def table_at_one_age(sheet: Sheet, age: int) -> TableArea | None:
    """The table in a sheet that has no ages, as one of life expectancy at birth has none."""
    is_filled = np.count_nonzero(sheet.codes, axis=1) > 1
    if is_filled.sum() < 2:
        return None
    cells = [*sheet.cells, "age", float(age)]
    ages = np.where(is_filled & (sheet.kinds[sheet.codes] == NUMBER).any(axis=1), len(cells) - 1, 0)
    ages[is_filled.argmax()] = len(cells) - 2
    codes = np.column_stack([ages, sheet.codes]).astype(np.int32)
    sheet = replace(sheet, codes=codes, cells=cells, added_columns=sheet.added_columns + 1)
    return ages_down(Scan(sheet), [0])
