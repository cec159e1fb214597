"""From any sheet to records."""

import numpy as np

from xmort.errors import ReadError
from xmort.io.reading.layout.columns import LEFT_OUT, columns_of
from xmort.io.reading.layout.definitions import (
    cohorts_among_periods,
    is_cohort,
    warn_of_definitions,
)
from xmort.io.reading.layout.find_table import find_table
from xmort.io.reading.layout.labels import (
    Values,
    age_codes_of,
    periods_of,
    quantities_by_value,
    sexes_of,
    units_of,
    values_of,
)
from xmort.io.reading.layout.packed_keys import with_keys_unpacked
from xmort.io.reading.layout.populations import populations_in
from xmort.io.reading.layout.sheet import NUMBER, Sheet
from xmort.io.reading.layout.stated_columns import with_stated_columns
from xmort.io.reading.layout.units import (
    check_one_mark,
    count_dashes_as_zero,
    in_plain_units,
    numbers_of,
)
from xmort.io.reading.options import Settings
from xmort.io.reading.records import UNNAMED, Origin, Records
from xmort.io.reading.vocabulary.hmd_names import name_in, populations_of
from xmort.io.reading.vocabulary.quantities import EITHER_RATE, RATES, UNUSED
from xmort.schema.labels import shortlist


def read_sheet(sheet: Sheet, origin: Origin, settings: Settings) -> list[Records]:
    """The records of a sheet, a set for each quantity. A sheet with no table has none."""
    sheet = with_keys_unpacked(with_stated_columns(sheet, settings))
    table = find_table(sheet)
    values = table and values_of(columns_of(table), in_folder=origin.in_folder)
    if not table or not values:
        return []
    _check_width(values)
    scan, row = table.scan, values.row
    cells, age_codes = scan.codes[row, values.column], age_codes_of(values)
    age, width = scan.starts[age_codes].astype(np.int64), scan.widths(age_codes)
    sex = sexes_of(values)
    year, span = periods_of(values)
    stated, which = quantities_by_value(values)
    quantities = [_settled(name, stated, values, settings) for name in stated]
    used = np.array([name != UNUSED for name in quantities])[which] & (sex != LEFT_OUT)
    used &= (year != LEFT_OUT) & ~cohorts_among_periods(values)
    if (ageless := used & (age < 0) & (sheet.kinds[cells] == NUMBER)).any():
        place = sheet.place(row[ageless.argmax()], values.column[ageless.argmax()])
        raise ReadError(f"{place}: this value has no readable age.")
    used &= age >= 0
    numbers = numbers_of(values, np.where(used, cells, 0), settings)
    is_open = np.isinf(width)
    keys = [sex, year, span, age, np.where(is_open, -1, np.nan_to_num(width, posinf=0)), which]
    names, population = populations_in(values, keys, used)
    aliases: dict[str, str] = {}
    if names == [""]:
        title = next(filter(name_in, values.title_lines), "")
        names[0], aliases = populations_of(origin.file, title)

    everything = Records(
        origin,
        {},
        names,
        population,
        sex,
        year,
        span,
        age,
        width,
        row - sheet.added_rows,
        np.maximum(values.column - sheet.added_columns, 0),
        is_cohort(values, in_folder=origin.in_folder),
        aliases,
        " ".join(values.title_lines[:20]),
    )
    warn_of_definitions(values)
    _note_unused(values, settings)
    units = units_of(values)
    found = []
    for index, quantity in enumerate(quantities):
        if (ours := used & (which == index)).any():
            if quantity not in RATES and not settings.decimal:
                check_one_mark(values, cells, numbers, ours)
            scaled = in_plain_units(numbers, ours, quantity, values, units, settings)
            if quantity == "deaths":
                count_dashes_as_zero(scaled, sheet, cells[ours], year[ours])
            found.append(everything.holding({quantity: scaled}, ours))
    return found


def _check_width(values: Values) -> None:
    """Numbers beyond the last heading mean that a row's cells have slipped."""
    table = values.columns.table
    sheet, above = table.scan.sheet, [row for rows, _ in table.blocks for row in rows]
    headed = np.count_nonzero(table.scan.codes[above], axis=0) > 0
    if not sheet.separator or headed.sum() < 2 or not headed[values.column].any():
        return
    beyond = len(headed) - int(headed[::-1].argmax())
    if (slipped := np.argwhere(table.scan.kinds[table.body, beyond:] == NUMBER)).size:
        line, column = slipped[0]
        raise ReadError(
            f"{sheet.place(table.body[line], beyond + column)}: this number has no heading. Does "
            f"a cell of the row hold the separator {sheet.separator!r} without quotation marks?"
        )


def _settled(name: str | None, stated: list[str | None], values: Values, settings: Settings) -> str:
    """The quantity that a word stands for, given the company that it keeps."""
    if name == "deaths" and "lx" in stated and not {"dx", "exposure"} & set(stated):
        return "dx"
    if name != EITHER_RATE:
        return name or UNNAMED
    if len(left := {"qx", "mx"} - set(stated)) < 2:
        return left.pop() if left else UNUSED
    hints = [*settings.quantities, values.titles[0].quantity, "qx" if "lx" in stated else None]
    if rate := next((hint for hint in hints if hint in ("qx", "mx")), None):
        return rate
    if {"deaths", "exposure"} <= set(stated):
        return UNUSED
    raise ReadError(
        f'{values.columns.table.scan.sheet.label} holds "mortality rates", which can be '
        "probabilities of dying or central death rates. Say which with quantity='qx' or "
        "quantity='mx' (--quantity)."
    )


def _note_unused(values: Values, settings: Settings) -> None:
    table = values.columns.table
    sheet, above = table.scan.sheet, table.blocks[0][0]
    unused = sorted(set(values.columns["number"]) - set(np.unique(values.column)))
    headings = [
        next(filter(None, (sheet.text(row, column) for row in above[::-1])), f"{column + 1}")
        for column in unused
        if table.scan.codes[table.body, column].any()
    ]
    if headings:
        settings.notes.append(f"{sheet.label}: columns not used: {shortlist(headings, 8)}.")
