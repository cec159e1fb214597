"""Reporting the columns and rows of numbers that were not used."""

import re

import numpy as np

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, warn
from xmort.io.life_tables.options import Settings
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.labels import Values, indicator_of
from xmort.io.reading.vocabulary.ages import is_all_ages, is_part_of_year, is_unknown
from xmort.io.reading.vocabulary.quantities import MAKE_A_TABLE, QUANTITIES, quantities_of
from xmort.io.reading.vocabulary.words import fold, role_of
from xmort.kernels.arrays import Bools, Floats

# So small a share of the deaths moves life expectancy by about 0.01 years.
_NEGLIGIBLE = 1e-3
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
    last = values.column.max()
    between = table.scan.codes[table.body, last + 1 : max(column + (not heading), last)]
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
    return not (is_code or (is_label and (is_whole or is_before)) or is_twin)


def report_unknown_people(
    values: Values, numbers: Floats, has_no_sex: Bools, settings: Settings
) -> None:
    """Report counts of people whose age or sex is unknown: without them, rates are too low."""
    columns, table = values.columns, values.columns.table
    sheet, across = table.scan.sheet, np.unique(values.column).tolist()
    totals = np.bincount(values.column, np.nan_to_num(numbers), table.scan.codes.shape[1])
    if table.age_rows:
        ageless = table.body
        across = [column for column in columns["number"] if is_unknown(columns.heading(column))]
        totals[:] = totals.sum()
    else:
        ageless = np.setdiff1d(np.arange(len(sheet.codes)), table.body, assume_unique=True)
        labels = table.scan.texts(table.scan.codes[ageless, table.age_columns[0]])
        ageless = ageless[np.array(list(map(is_unknown, labels)), dtype=bool)]
    sexless = np.unique(values.row[has_no_sex]), np.unique(values.column[has_no_sex]).tolist()
    for label, (rows, ours) in {"age": (ageless, across), "sex": sexless}.items():
        if not len(rows) or not ours or not ((counts := sheet.numbers(rows, ours)) > 0).any():
            continue
        row, column = np.argwhere(counts > 0)[0]
        message = (
            f"{sheet.place(rows[row], ours[column])}: people of unknown {label} were left out."
        )
        if (np.nansum(counts, axis=0) > _NEGLIGIBLE * totals[ours]).any():
            warn(f"{message} To include them, share them among the others.", DataWarning)
        else:
            settings.notes.append(message)


def report_unknown_indicators(values: Values, settings: Settings) -> None:
    """Warn of rows whose indicator is neither a quantity nor a known aside."""
    if settings.roles or settings.quantities or (column := indicator_of(values)) is None:
        return
    labels = values.columns.labels(column)[0]
    if unknown := [text for text, q in zip(labels, quantities_of(labels), strict=True) if not q]:
        warn(
            f"{values.columns.table.scan.sheet.label}: the rows of {shortlist(map(repr, unknown))} "
            "were not used. To use one, or to say that the right ones were used, name it with "
            "columns= (--columns).",
            DataWarning,
        )
