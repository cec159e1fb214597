"""From any sheet to records."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.life_tables.options import Settings
from xmort.io.options import option_text
from xmort.io.reading.layout.advice import advice_for, advice_for_repeats, columns_option
from xmort.io.reading.layout.column_roles import LEFT_OUT, columns_of
from xmort.io.reading.layout.definitions import (
    cohorts_among_periods,
    counted_on,
    is_cohort,
    warn_of_ages,
    warn_of_one_cause,
)
from xmort.io.reading.layout.find_table import find_table, table_at_one_age
from xmort.io.reading.layout.headings import clues_in_name
from xmort.io.reading.layout.join_warnings import warn_if_joined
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
from xmort.io.reading.layout.population_columns import groups_in
from xmort.io.reading.layout.scan import TableArea
from xmort.io.reading.layout.stated_columns import with_stated_columns
from xmort.io.reading.layout.units import (
    check_one_mark,
    count_dashes_as_zero,
    in_plain_units,
    numbers_of,
)
from xmort.io.reading.layout.unused import (
    report_unknown_indicators,
    report_unknown_people,
    report_unused,
)
from xmort.io.reading.records import UNNAMED, Origin, Records
from xmort.io.reading.vocabulary.hmd_names import name_in, populations_of
from xmort.io.reading.vocabulary.quantities import EITHER_RATE, RATES, UNUSED, quantity_in
from xmort.io.reading.vocabulary.words import fold
from xmort.io.sheets import NUMBER, Sheet, as_text


def read_sheet(sheet: Sheet, origin: Origin, settings: Settings) -> list[Records]:
    """The records of a sheet, a set for each quantity. A sheet with no table has none."""
    table = _table_in(with_keys_unpacked(with_stated_columns(sheet, settings)), settings)
    values = table and values_of(columns_of(table), in_folder=origin.in_folder)
    if not table or not values:
        return []
    _check_width(values)
    sheet, cells = table.scan.sheet, table.scan.codes[values.row, values.column]
    labels = _labels_of(values, origin)
    stated, which = quantities_by_value(values)
    quantities = [_resolved_quantity(name, stated, values, settings) for name in stated]
    used = np.array([name != UNUSED for name in quantities])[which] & (labels.sex != LEFT_OUT)
    used &= (labels.year != LEFT_OUT) & ~cohorts_among_periods(values)
    if (ageless := used & (labels.age < 0) & (sheet.kinds[cells] == NUMBER)).any():
        raise ReadError(f"{labels.place(int(ageless.argmax()))}: this value has no readable age.")
    used &= labels.age >= 0
    if not used.any():
        return []
    numbers = numbers_of(values, np.where(used, cells, 0), settings)
    warn_of_ages(values)
    if settings.purpose == "table" and not settings.select:
        warn_of_one_cause(values)
    _warn_of_guesses(values)
    report_unknown_indicators(values, settings)
    if {"deaths", UNNAMED} & set(quantities):
        report_unknown_people(values, numbers, labels.sex == LEFT_OUT, settings)
    has_unknown = report_unused(values, settings) or UNNAMED in quantities
    kept = labels.take(used)
    groups = groups_in(values, kept, which[used], used, settings)
    advice = advice_for_repeats(values) or (advice_for(values) if has_unknown else "")
    kept = replace(kept, **groups._asdict(), advice=advice)
    warn_if_joined(values, kept, used)
    if kept.is_unnamed:
        name, aliases = populations_of(origin.file, next(filter(name_in, values.title_lines), ""))
        kept = replace(kept.named(name), aliases=aliases)

    units, found = units_of(values), []
    for index, quantity in enumerate(quantities):
        if (ours := used & (which == index)).any():
            if quantity not in RATES and not settings.decimal:
                check_one_mark(values, cells, numbers, ours)
            scaled = in_plain_units(numbers, labels.age, ours, quantity, values, units, settings)
            if quantity == "deaths":
                count_dashes_as_zero(scaled, sheet, cells[ours], labels.year[ours])
            found.append(kept.holding({quantity: scaled}, ours[used]))
    return found


def _table_in(sheet: Sheet, settings: Settings) -> TableArea | None:
    """The table in a sheet. Life expectancy with no ages is at birth, unless named as in e65."""
    if (table := find_table(sheet)) or not sheet.holds_numbers():
        return table
    top = sheet.codes[:3][sheet.codes[:3] > 0][:10]
    text = " ".join(
        [PurePath(sheet.file).name, sheet.name, *(as_text(sheet.cells[c]) for c in top)]
    )
    if match := re.search(r"\be\(?(\d{1,2})(?!\d)", text):
        is_expectancy = (
            settings.quantities == ["ex"]
            or clues_in_name(PurePath(sheet.file).name).quantity == "ex"
        )
        return table_at_one_age(sheet, int(match[1])) if is_expectancy else None
    is_at_birth = "at birth" in fold(text) and quantity_in(text) == "ex" and not sheet.name
    return table_at_one_age(sheet, 0) if is_at_birth or settings.quantities == ["ex"] else None


def _labels_of(values: Values, origin: Origin) -> Records:
    """A record for every value, as yet with no population and no number."""
    scan, age_codes = values.columns.table.scan, age_codes_of(values)
    sex, (year, span) = sexes_of(values), periods_of(values)
    return Records(
        origin,
        values={},
        names=[""],
        population=np.zeros(len(sex), dtype=np.int64),
        sex=sex,
        year=year,
        span=span,
        age=scan.starts[age_codes].astype(np.int64),
        width=scan.widths(age_codes),
        row=scan.sheet.file_row(values.row),
        column=np.maximum(values.column - scan.sheet.added_columns, 0),
        is_cohort=is_cohort(values, in_folder=origin.in_folder),
        title="\n".join(values.title_lines[:20]),
        counted_on=counted_on(values),
    )


def _warn_of_guesses(values: Values) -> None:
    guessed = {c: str(clue.quantity) for c, clue in values.clues.items() if clue.is_guessed}
    if guessed:
        option = columns_option(values.columns, guessed)
        warn(
            f"{values.columns.table.scan.sheet.label} has unknown headings, but its columns agree "
            f"as a life table's do, and were read as with {option}.",
            DataWarning,
        )


def _check_width(values: Values) -> None:
    """Refuse numbers beyond the last heading, which mean that a row's cells have slipped."""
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


def _resolved_quantity(
    name: str | None, stated: list[str | None], values: Values, settings: Settings
) -> str:
    """The quantity that "deaths" or "mortality rate" stands for, given the other columns."""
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
        "probabilities of dying or central death rates. Say which with "
        f"{option_text('quantity', 'qx')}, or put mx."
    )
