"""Identifying columns with unknown headings by their numbers."""

from collections import defaultdict
from dataclasses import replace
from itertools import permutations

import numpy as np

from xmort.io.reading.layout.column_roles import Columns
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.value_columns import panel_of
from xmort.io.reading.vocabulary.quantities import MAKE_A_TABLE, UNUSED
from xmort.io.reading.vocabulary.shapes import confirmed, is_rescaled
from xmort.kernels.arrays import Floats, Ints

_FEWEST_AGES = 8
MOST_COLUMNS = 16


def told_by_numbers(columns: Columns, clues: dict[int, Clues], block: slice) -> dict[int, Clues]:
    """New clues for the columns of a block that the numbers identify, or show to be repeats."""
    told = {}
    for group in side_by_side(columns, clues):
        named = [clues[column].quantity for column in group]
        if not 1 < len(group) <= MOST_COLUMNS or (
            None not in named and len(set(named)) == len(named)
        ):
            continue
        ages, numbers = first_curve(columns, block, group)
        is_usable = bool(set(named) & set(MAKE_A_TABLE))
        for column, (quantity, per) in confirmed(ages, numbers).items():
            if not clues[column].quantity and quantity not in named:
                named.append(quantity)
                new = Clues(
                    quantity=quantity,
                    per=per if per > 1 else None,
                    is_guessed=not is_usable or None,
                )
                told[column] = replace(new.over(clues[column]), rest=None)
        for column, other in permutations(numbers, 2):
            is_rival = (
                clues[column].quantity in (None, clues[other].quantity) and column not in told
            )
            if is_rival and is_rescaled(numbers[column], numbers[other]):
                told[column] = replace(clues[column], quantity=UNUSED)
    return told


def side_by_side(columns: Columns, clues: dict[int, Clues]) -> list[list[int]]:
    """The columns of numbers that belong to one life table, for each table that has ages down."""
    groups = defaultdict(list)
    for column, clue in clues.items():
        if columns.table.age_columns and clue.quantity != UNUSED:
            groups[panel_of(columns, column), clue.sex, clue.period].append(column)
    return list(groups.values())


def first_curve(
    columns: Columns, block: slice | Ints, group: list[int]
) -> tuple[Ints, dict[int, Floats]]:
    """The ages and the numbers in the lines of a block that have its first line's labels."""
    table = columns.table
    if not group:
        return np.zeros(0, dtype=np.int64), {}
    rows = table.body[block]
    for role in ("year", "unheaded year", "cohort", "sex", "coded sex", "population", "key"):
        for column in columns[role]:
            codes = columns.codes(column)[block]
            rows = np.intersect1d(rows, table.body[block][codes == codes[0]])
    starts = table.scan.starts[
        table.scan.codes[rows, table.age_columns[panel_of(columns, group[0])]]
    ]
    ages, firsts = np.unique(starts[starts >= 0], return_index=True)
    numbers = table.scan.sheet.numbers(rows[starts >= 0][firsts], group)
    is_known = ~np.isnan(numbers)
    is_full = is_known.sum(axis=0) >= max(_FEWEST_AGES, 0.8 * len(ages))
    kept = is_known[:, is_full].all(axis=1)
    found = {
        column: numbers[kept, i]
        for i, column in enumerate(group)
        if is_full[i] and kept.sum() >= _FEWEST_AGES
    }
    return ages[kept].astype(np.int64), found
