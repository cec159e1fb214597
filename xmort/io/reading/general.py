"""The general reader: from any sheet to records."""

import numpy as np

from xmort.errors import ReadError
from xmort.io.reading import hmd, labelling
from xmort.io.reading.amounts import (
    check_one_mark,
    count_dashes_as_zero,
    in_plain_units,
    numbers_of,
)
from xmort.io.reading.cells import NUMBER, Sheet
from xmort.io.reading.columns import LEFT_OUT, columns_of
from xmort.io.reading.definitions import cohorts_among_periods, is_cohort, warn_of_definitions
from xmort.io.reading.eurostat import with_keys_unpacked
from xmort.io.reading.labelling import Values
from xmort.io.reading.locating import find_table
from xmort.io.reading.options import Request
from xmort.io.reading.populations import populations_in
from xmort.io.reading.quantities import EITHER_RATE, RATES, UNUSED
from xmort.io.reading.records import UNNAMED, Origin, Records
from xmort.schema.labels import shortlist


def read_sheet(sheet: Sheet, origin: Origin, request: Request, *, in_folder: bool) -> list[Records]:
    """The records of a sheet, a set for each quantity. A sheet with no table has none."""
    sheet = with_keys_unpacked(sheet)
    table = find_table(sheet)
    values = table and labelling.values_of(columns_of(table), in_folder=in_folder)
    if not table or not values:
        return []
    _check_width(values)
    grid, row = table.grid, values.row
    cells, age_codes = grid.codes[row, values.column], labelling.age_codes_of(values)
    age, width = grid.starts[age_codes].astype(np.int64), grid.widths(age_codes)
    sex = labelling.sexes_of(values)
    year, span = labelling.periods_of(values)
    stated, which = labelling.quantities_by_value(values)
    quantities = [_settled(name, stated, values, request) for name in stated]
    used = np.array([name != UNUSED for name in quantities])[which] & (sex != LEFT_OUT)
    used &= (year != LEFT_OUT) & ~cohorts_among_periods(values)
    if (ageless := used & (age < 0) & (sheet.kinds[cells] == NUMBER)).any():
        place = sheet.place(row[ageless.argmax()], values.column[ageless.argmax()])
        raise ReadError(f"{place}: this value has no readable age.")
    used &= age >= 0
    numbers = numbers_of(values, np.where(used, cells, 0), request)
    is_open = np.isinf(width)
    keys = [sex, year, span, age, np.where(is_open, -1, np.nan_to_num(width, posinf=0)), which]
    names, population = populations_in(values, keys, used)
    aliases: dict[str, str] = {}
    if names == [""]:
        title = next(filter(hmd.name_in, values.title_lines), "")
        names[0], aliases = hmd.populations_of(origin.file, title)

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
        is_cohort(values, in_folder=in_folder),
        aliases,
        " ".join(values.title_lines[:20]),
    )
    warn_of_definitions(values)
    _note_unused(values, request)
    units = labelling.units_of(values)
    found = []
    for index, quantity in enumerate(quantities):
        if (ours := used & (which == index)).any():
            if quantity not in RATES and not request.decimal:
                check_one_mark(values, cells, numbers, ours)
            scaled = in_plain_units(numbers, ours, quantity, values, units, request)
            if quantity == "deaths":
                count_dashes_as_zero(scaled, sheet, cells[ours], year[ours])
            found.append(everything.holding({quantity: scaled}, ours))
    return found


def _check_width(values: Values) -> None:
    """Numbers beyond the last heading mean that a row's cells have slipped."""
    table = values.columns.table
    sheet, above = table.grid.sheet, [row for rows, _ in table.blocks for row in rows]
    headed = np.count_nonzero(table.grid.codes[above], axis=0) > 0
    if not sheet.separator or headed.sum() < 2 or not headed[values.column].any():
        return
    beyond = len(headed) - int(headed[::-1].argmax())
    if (slipped := np.argwhere(table.grid.kinds[table.body, beyond:] == NUMBER)).size:
        line, column = slipped[0]
        raise ReadError(
            f"{sheet.place(table.body[line], beyond + column)}: this number has no heading. Does "
            f"a cell of the row hold the separator {sheet.separator!r} without quotation marks?"
        )


def _settled(name: str | None, stated: list[str | None], values: Values, request: Request) -> str:
    """The quantity that a word stands for, given the company that it keeps."""
    if name == "deaths" and "lx" in stated and not {"dx", "exposure"} & set(stated):
        return "dx"
    if name != EITHER_RATE:
        return name or UNNAMED
    if len(left := {"qx", "mx"} - set(stated)) < 2:
        return left.pop() if left else UNUSED
    hints = [*request.quantities, values.titles[0].quantity, "qx" if "lx" in stated else None]
    if rate := next((hint for hint in hints if hint in ("qx", "mx")), None):
        return rate
    if {"deaths", "exposure"} <= set(stated):
        return UNUSED
    raise ReadError(
        f'{values.columns.table.grid.sheet.label} holds "mortality rates", which can be '
        "probabilities of dying or central death rates. Say which with quantity='qx' or "
        "quantity='mx' (--quantity)."
    )


def _note_unused(values: Values, request: Request) -> None:
    table = values.columns.table
    sheet, above = table.grid.sheet, table.blocks[0][0]
    unused = sorted(set(values.columns["number"]) - set(np.unique(values.column)))
    headings = [
        next(filter(None, (sheet.text(row, column) for row in above[::-1])), f"{column + 1}")
        for column in unused
        if table.grid.codes[table.body, column].any()
    ]
    if headings:
        request.notes.append(f"{sheet.label}: columns not used: {shortlist(headings, 8)}.")
