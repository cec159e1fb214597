"""Finding the table in a sheet. Every life table has ages, so the search starts from them."""

import re

import numpy as np

from xmort.io.reading.ages import age_within
from xmort.io.reading.body import ages_across, ages_down
from xmort.io.reading.cells import MISSING, NUMBER, TEXT, Sheet, as_text
from xmort.io.reading.grid import Codes, Grid, Table, is_age_heading
from xmort.io.reading.words import fold
from xmort.kernels.arrays import Ints

_USUAL_STEPS = (1, 4, 5, 10)
_NOT_THE_START = re.compile(r"\b(?:id|code|index|end|to|upper|max|bis)\b")


def find_table(sheet: Sheet) -> Table | None:
    """The table in a sheet, or None if it has no ages."""
    if min(sheet.codes.shape) < 2:
        return None
    grid = Grid(sheet)
    headed = _headed_columns(grid)
    # A heading "Age" may also stand over a row of ages, above a column of small counts.
    if headed and len(_distinct_ages(grid, grid.codes[:, headed[0]])) >= 30:
        return ages_down(grid, headed)
    columns = headed or _unheaded_columns(grid)
    if rows := _age_rows(grid, columns):
        return ages_across(grid, rows)
    return ages_down(grid, columns) if columns else None


def _distinct_ages(grid: Grid, codes: Codes) -> Ints:
    starts = grid.starts[codes]
    return np.flatnonzero(np.bincount(starts[starts >= 0]))


def _is_regular(ages: Ints, fewest: int) -> bool:
    return len(ages) >= fewest and np.isin(np.diff(ages), _USUAL_STEPS).mean() >= 0.8


def _counts_up(starts: Ints) -> bool:
    """Whether some cells, in their order, mostly rise as ages do."""
    steps = np.diff(starts[starts >= 0])
    steps = steps[steps != 0]
    return len(steps) >= 4 and np.isin(steps, _USUAL_STEPS).mean() >= 0.8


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
                    is_aside = bool(_NOT_THE_START.search(fold(text)))
                    ranks[column] = (not spelt and is_aside, fold(text) == "x", not spelt, column)
                    break
    return sorted(ranks, key=ranks.__getitem__)


def _unheaded_columns(grid: Grid) -> list[int]:
    """Columns whose cells are spelt as ages or, failing that, count up as ages do."""
    spelt: list[int] = []
    counted: list[int] = []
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
            is_stepped = np.isin(steps[steps > 0], _USUAL_STEPS).mean() >= 0.8
            if is_stepped and strays <= 0.1 * len(starts):
                # Row numbers may stand just before the ages.
                if counted[-1:] == [column - 1] and _counts_up(starts):
                    counted.pop()
                counted.append(column)
    return spelt or counted


def _age_rows(grid: Grid, age_columns: list[int]) -> list[int]:
    """Rows of ages. Small whole values in a row that ``age_columns`` gives an age are not one."""
    starts = grid.starts.copy()
    compound = {}
    for code in np.unique(grid.codes[:50][grid.kinds[:50] == TEXT]).tolist():
        if starts[code] < 0 and (age := age_within(as_text(grid.sheet.cells[code]))):
            starts[code], compound[code] = age.start, age
    aged = starts[grid.codes] >= 0
    candidates = aged.sum(axis=1) >= 5
    for column in age_columns[:1]:
        if _counts_up(grid.starts[grid.codes[:, column]]):
            # The column may only number the rows, so a long and orderly row of ages still counts.
            for row in np.flatnonzero(candidates & aged[:, column]).tolist():
                across = starts[grid.codes[row, column + 1 :]]
                candidates[row] = _counts_up(across) and np.ptp(across[across >= 0]) >= 40
    rows = []
    for row in np.flatnonzero(candidates).tolist():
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
