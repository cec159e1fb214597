"""Reporting the columns of numbers that were not used."""

import re

import numpy as np

from xmort.errors import DataWarning, warn
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.labels import Values
from xmort.io.reading.options import Settings
from xmort.io.reading.vocabulary.ages import is_all_ages, is_part_of_year
from xmort.io.reading.vocabulary.quantities import MAKE_A_TABLE, QUANTITIES
from xmort.io.reading.vocabulary.words import fold, role_of
from xmort.schema.labels import shortlist

_IDENTIFIER = re.compile(r"(?:\b|iso\d?)(?:id|code|no|nr|number|row)$")


def report_unused(values: Values, settings: Settings) -> bool:
    """Note the unused columns, warn of any that could change the table, and say if one could."""
    columns, table = values.columns, values.columns.table
    unused = sorted(set(columns["number"]) - set(np.unique(values.column)))
    unused = [column for column in unused if table.scan.codes[table.body, column].any()]
    names = {column: columns.heading(column) or f"column {column + 1}" for column in unused}
    label, is_chosen = table.scan.sheet.label, bool(set(settings.roles) & {"value", *QUANTITIES})
    if unused:
        settings.notes.append(f"{label}: columns not used: {shortlist(names.values(), 8)}.")
    doubtful = [
        names[c]
        for c in unused
        if not is_chosen and not settings.headings and _could_matter(values, c)
    ]
    if doubtful:
        warn(
            f"{label}: these columns hold numbers but were not used: "
            f"{shortlist(dict.fromkeys(doubtful), 8)}. To use one, or to say that the right ones "
            "were used, name it with columns= (--columns).",
            DataWarning,
        )
    return bool(doubtful)


def _could_matter(values: Values, column: int) -> bool:
    """Whether a column is neither a known aside, nor a label, a code or a row number."""
    columns, table = values.columns, values.columns.table
    quantity, heading = values.clues.get(column, Clues()).quantity, columns.heading(column)
    if quantity is not None:
        return quantity in MAKE_A_TABLE and quantity != "dx"
    if role_of(heading) not in (None, "value") or is_all_ages(heading) or is_part_of_year(heading):
        return False
    # Workings may stand apart, to the right of a table whose columns confirm each other.
    between = table.scan.codes[
        table.body, values.column.max() + 1 : max(column, values.column.max())
    ]
    is_confirmed = {"qx", "lx", "ex"} <= {clue.quantity for clue in values.headings}
    if is_confirmed and (np.count_nonzero(between, axis=0) < len(between) / 10).any():
        return False
    numbers = table.scan.sheet.numbers(table.body[:500], [column])[:, 0]
    if len(numbers := numbers[~np.isnan(numbers)]) < 2:
        return False
    steps, is_whole = np.diff(numbers), not (numbers % 1).any()
    is_before = column < (table.age_columns or [values.column.min()])[0]
    is_code = is_whole and (
        is_before or (heading != "" and bool(_IDENTIFIER.search(fold(heading))))
    )
    # Labels change seldom, and row numbers and ages by a constant step.
    is_label = max((steps == 0).mean(), (steps == 1).mean(), (steps == 5).mean()) > 0.7
    # A value may be given twice, as a number and as it is shown.
    is_twin = role_of(heading) == "value" and any(clue.is_value for clue in values.headings)
    return not (is_code or is_label or is_twin)
