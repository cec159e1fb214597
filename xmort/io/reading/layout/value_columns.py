"""Choosing, among a block's columns of numbers, those that hold the table's values."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.reading.layout.column_roles import Columns
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.vocabulary.ages import is_all_ages, is_part_of_year
from xmort.io.reading.vocabulary.quantities import UNUSED
from xmort.io.sheets import NUMBER
from xmort.io.values import is_missing
from xmort.kernels.arrays import Ints

# A second column of the same name differs by a letter case that the file has lost.
_SECOND_OF = {"lx": "Lx", "dx": UNUSED}


def value_columns(
    columns: Columns, clues: dict[int, Clues], rows: Ints, depth: int
) -> dict[int, Clues]:
    """The columns with values in these ``rows``, with what their headings say."""
    table = columns.table
    used = np.count_nonzero(table.scan.codes[rows], axis=0)
    found = {column: clues.get(column, Clues()) for column in columns["number"]}
    found = {c: f for c, f in found.items() if used[c] or f.period or f.age_code is not None}
    if table.age_rows:
        found = _having(columns, found, "age_code", rows)
    if stated := {clue.quantity for clue in found.values()} - {None, UNUSED}:
        # Beside a population alone, a column headed "rate" or "value" is the main one.
        is_aside = stated == {"exposure"}
        found = {c: f for c, f in found.items() if f.quantity or (f.is_value and is_aside)}
    found = {
        c: clue for c, clue in _told_apart(columns, found, rows).items() if clue.quantity != UNUSED
    }
    if not (columns["year"] or columns["cohort"]):
        found = _having(columns, found, "period", rows)
    if any(clue.sex for clue in found.values()):
        return _with_sexes(columns, found | _totals(columns, found, rows), rows, depth)
    if table.age_rows or any(clue.quantity or clue.period for clue in found.values()):
        return found
    if named := [column for column, clue in found.items() if clue.is_value]:
        return _first_in_each_panel(columns, {column: found[column] for column in named})
    # Whole numbers before the ages are codes or row numbers.
    first = table.age_columns[0]
    numbers = table.scan.sheet.plain[table.scan.codes[rows, :first]]
    fractions = np.count_nonzero(numbers != np.floor(numbers), axis=0)
    return {c: clue for c, clue in found.items() if c > first or fractions[c]}


def panel_of(columns: Columns, column: int) -> int:
    """Which of the tables that stand side by side a column of values belongs to."""
    return max(int(np.searchsorted(columns.table.age_columns, column)) - 1, 0)


def _with_sexes(
    columns: Columns, found: dict[int, Clues], rows: Ints, depth: int
) -> dict[int, Clues]:
    """The columns that have a sex. One that has none is a stray, if the sexes' blocks are alike."""
    blocks: dict[str | None, Counter] = defaultdict(Counter)
    for clue in found.values():
        blocks[clue.sex][clue.quantity, clue.period] += 1
    if (
        blocks.pop(None, None)
        and depth > 1
        and ("male" not in blocks or blocks["male"] != blocks.get("female"))
    ):
        bare = next(column for column, clue in found.items() if not clue.sex)
        raise ReadError(
            f"{columns.table.scan.sheet.place(rows[0], bare)}: no sex stands over this column, as "
            "one does over the others. Put each sex above the first of its columns."
        )
    return {column: clue for column, clue in found.items() if clue.sex}


def _totals(columns: Columns, found: dict[int, Clues], rows: Ints) -> dict[int, Clues]:
    """Columns under an unknown word whose values lie between the sexes', or are their sum."""
    if any(clue.sex == "total" for clue in found.values()):
        return {}
    where = {(clue.sex, clue.quantity, clue.period, clue.age_code): c for c, clue in found.items()}
    blocks: dict[str | None, dict[int, bool]] = defaultdict(dict)
    for column, clue in found.items():
        pair = [
            where.get((sex, clue.quantity, clue.period, clue.age_code), -1) for sex in SEXES[:2]
        ]
        if not clue.sex and min(pair) >= 0:
            numbers = columns.table.scan.sheet.numbers(rows[:200], [column, *pair])
            own, female, male = numbers[~np.isnan(numbers).any(axis=1)].T
            fits = ((own - female) * (own - male) <= 0) | np.isclose(own, female + male, rtol=0.01)
            blocks[clue.rest][column] = fits.sum() > 0.8 * len(fits)
    block = next((block for block in blocks.values() if 2 * sum(block.values()) >= len(block)), {})
    return {column: replace(found[column], sex="total", rest=None) for column in block}


def _first_in_each_panel(columns: Columns, found: dict[int, Clues]) -> dict[int, Clues]:
    firsts = {panel_of(columns, column): column for column in sorted(found, reverse=True)}
    return {column: found[column] for column in sorted(firsts.values())}


def _having(columns: Columns, found: dict[int, Clues], label: str, rows: Ints) -> dict[int, Clues]:
    """The columns headed by a year, or by an age. One that is not, amid them, is an error."""
    kept = {column: clue for column, clue in found.items() if getattr(clue, label) is not None}
    if not kept:
        return found
    scan = columns.table.scan
    for column in set(found) - set(kept):
        above = np.flatnonzero(scan.codes[: rows[0], column])
        heading = scan.sheet.text(above[-1], column) if above.size else ""
        is_amid = min(kept) < column < max(kept)
        numbers = scan.sheet.plain[scan.codes[rows, column]]
        is_fraction = (numbers > np.floor(numbers)).any()
        is_beside = min(kept) - 1 <= column <= max(kept) + 1 and (
            any(map(str.isdigit, heading))
            or (is_fraction and (column < min(kept) or (heading != "" and is_missing(heading))))
        )
        if is_all_ages(heading) or is_part_of_year(heading) or not (is_amid or is_beside):
            continue
        if (scan.kinds[rows, column] == NUMBER).any():
            place = scan.sheet.place(above[-1] if above.size else rows[0], column)
            kind = "a year" if label == "period" else "an age"
            raise ReadError(
                f"{place}: the heading {heading!r} is not {kind}, as its neighbours are."
            )
    return kept


def _told_apart(columns: Columns, found: dict[int, Clues], rows: Ints) -> dict[int, Clues]:
    """Settle columns of one quantity: ``LX`` twice, or ``qx`` beside ``qx smoothed``."""
    plain = {clue for clue in found.values() if clue.quantity and clue.rest is None}
    firsts = columns.table.scan.codes[rows[0]]
    seen: dict[object, int] = {}
    result = {}
    for column, clue in found.items():
        key = (panel_of(columns, column), clue)
        result[column] = clue
        # Two columns that start at one radix are two tables' survivors.
        is_second = key in seen and firsts[seen[key]] != firsts[column]
        if is_second and clue.quantity in _SECOND_OF:
            result[column] = replace(clue, quantity=_SECOND_OF[clue.quantity])
        elif clue.rest and plain and replace(clue, rest=None) in plain:
            result[column] = replace(clue, quantity=UNUSED)
        seen.setdefault(key, column)
    return result
