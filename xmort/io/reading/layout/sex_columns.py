"""The sex of each row, from a column of words, codes or flags."""

import re

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.column_roles import LEFT_OUT, Columns
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.stated_columns import roles_option
from xmort.io.reading.records import UNKNOWN
from xmort.io.reading.vocabulary.words import fold, sexes_flagged, sexes_named, words_for
from xmort.kernels.arrays import Ints

_CODES = {"1": "male", "2": "female", "0": "total", "3": "total"}
_UNKNOWN = re.compile(rf"{words_for('unknown')}|divers")
# Whether a quantity is higher or lower where more young adults die.
_DIRECTIONS = dict.fromkeys(("qx", "mx", "rate", "dx", "deaths"), 1)
_DIRECTIONS |= dict.fromkeys(("px", "lx", "Lx", "Tx", "ex"), -1)


def sexes_in(columns: Columns, column: int, clues: dict[int, Clues]) -> Ints:
    """Each row's position in ``SEXES``."""
    sheet, (labels, which) = columns.table.scan.sheet, columns.labels(column)
    sexes = sexes_flagged(columns.heading(column), labels) or sexes_named(labels)
    if set(labels) <= set(_CODES) and set(labels) not in ({"0"}, {"3"}, {"0", "1"}, {"0", "3"}):
        sexes = [_CODES[label] for label in labels]
        warn(
            f"{sheet.label} gives sex as a number; 1 was taken as male and 2 as female. If not, "
            f"pass {roles_option(sheet, {'female': '1', 'male': '2'})}.",
            DataWarning,
        )
    unread = [
        index
        for index, label in enumerate(labels)
        if label and not sexes[index] and not _UNKNOWN.fullmatch(fold(label))
    ]
    if unread:
        absent = [sex for sex in SEXES if sex not in sexes] or ["female"]
        ranked = _by_mortality(columns, which, unread, clues) if "total" not in absent[:2] else []
        order = ranked or [*unread[:3]]
        option = roles_option(sheet, {s: labels[i] for s, i in zip(absent, order, strict=False)})
        how = "the numbers suggest" if ranked else "check the order of"
        how = f"; {how}" if len(unread) > 1 else ", as in"
        problem = f"{labels[unread[0]]!r} is not a sex. If it is, say which{how} {option}."
        raise columns.unreadable(column, which == unread[0], problem)
    found = [
        SEXES.index(sex) if sex else LEFT_OUT if label else UNKNOWN
        for label, sex in zip(labels, sexes, strict=True)
    ]
    return np.array(found)[which]


def _by_mortality(
    columns: Columns, which: Ints, unread: list[int], clues: dict[int, Clues]
) -> list[int]:
    """Two or three labels in the order of ``SEXES``: young women die least, and young men most."""
    table = columns.table
    known = [column for column, clue in clues.items() if clue.quantity in _DIRECTIONS]
    if not known or not table.age_columns or len(unread) not in (2, 3):
        return []
    quantity = str(clues[known[0]].quantity)
    ages = table.scan.starts[columns.codes(table.age_columns[0])]
    levels = {}
    for index in unread:
        rows = table.body[(which == index) & (ages >= 15) & (ages < 70)][:2000]
        if not rows.size:
            return []
        numbers = table.scan.sheet.numbers(rows, known[:1])
        levels[index] = _DIRECTIONS[quantity] * np.nansum(numbers) / rows.size
    order = sorted(unread, key=levels.__getitem__)
    # Both sexes together have the most deaths, and rates between the others'.
    return order if quantity == "deaths" else [order[0], order[-1], *order[1:-1]]
