"""The general reader: from any sheet to records."""

import re
from pathlib import PurePath

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading import hmd, labelling
from xmort.io.reading.cells import EMPTY, NUMBER, Sheet
from xmort.io.reading.columns import NOT_A_SEX, columns_of
from xmort.io.reading.eurostat import with_keys_unpacked
from xmort.io.reading.headings import facts_of_titles
from xmort.io.reading.labelling import Values
from xmort.io.reading.locating import find_table
from xmort.io.reading.numbers import Cell, decimal_mark, parse_number
from xmort.io.reading.options import Request
from xmort.io.reading.populations import populations_in
from xmort.io.reading.quantities import EITHER_RATE, RATES, UNUSED
from xmort.io.reading.records import UNNAMED, Origin, Records
from xmort.io.reading.words import basis_in, fold
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.schema.labels import shortlist

_CAUTIONS = {
    r"age atteint|age (?:reached|attained) (?:during|in|at the end)|age at (?:the )?end of (?:the )?"
    r"year|alder vid arets slut": "counts age as reached during the year, which is on average half "
    "a year more than the exact age that xmort assumes",
    r"population (?:\w+ )?(?:1 ?(?:st|er)? jan|jan\w* 1\b|31 dec)|\bpjan\b": "counts the population "
    "at the turn of the year; it is used as it is, in place of the person-years lived",
}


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
    used = np.array([name != UNUSED for name in quantities])[which] & (sex != NOT_A_SEX)
    if (ageless := used & (age < 0) & (sheet.kinds[cells] == NUMBER)).any():
        place = sheet.place(row[ageless.argmax()], values.column[ageless.argmax()])
        raise ReadError(f"{place}: this value has no readable age.")
    used &= age >= 0
    numbers = _numbers(values, np.where(used, cells, 0), request)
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
        _is_cohort(values),
        aliases,
    )
    _warn_of_definitions(values)
    _note_unused(values, request)
    units = labelling.units_of(values)
    found = []
    for index, quantity in enumerate(quantities):
        if (ours := used & (which == index)).any():
            scaled = _in_plain_units(numbers, ours, quantity, values, units, request)
            if quantity == "deaths":
                _count_dashes_as_zero(scaled, sheet, cells[ours], year[ours])
            found.append(everything.holding({quantity: scaled}, ours))
    return found


def _check_width(values: Values) -> None:
    """Numbers beyond the last heading mean that a row's cells have slipped."""
    table = values.columns.table
    sheet, above = table.grid.sheet, [row for rows, _ in table.blocks for row in rows]
    headed = table.grid.codes[above].any(axis=0)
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


def _numbers(values: Values, cells: Ints, request: Request) -> Floats:
    sheet = values.columns.table.grid.sheet
    present = np.flatnonzero(np.bincount(cells))
    written = [sheet.cells[code] for code in present]

    def refusal(code: int, problem: str) -> ReadError:
        first = (cells == code).argmax()
        place = sheet.place(values.row[first], values.column[first])
        return ReadError(f"{place}: {sheet.cells[code]!r} {problem}")

    mark = request.decimal or decimal_mark(written, sheet.separator)
    if mark is None:
        code = next(c for c in present if _has_mark(sheet.cells[c]))
        raise refusal(
            code,
            "may have decimals or thousands. Say which mark is the decimal one with decimal='.' "
            "or decimal=',' (--decimal).",
        )
    numbers = sheet.plain.copy()
    unsure = present if mark == "," else present[~np.isfinite(numbers[present])]
    for code in unsure[sheet.kinds[unsure] != EMPTY].tolist():
        number = parse_number(sheet.cells[code], mark)
        if number is None or np.isinf(number):
            is_other = sheet.kinds[code] == NUMBER and parse_number(sheet.cells[code], mark) is None
            reason = f" with {mark!r} as its decimal mark, as the others are" * bool(
                is_other and np.isfinite(np.nan_to_num(sheet.plain[code], posinf=np.inf))
            )
            raise refusal(code, f"is not a finite number{reason}.")
        numbers[code] = number
    return numbers[cells]


def _has_mark(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(re.search("[0-9][.,][0-9]", cell))


def _in_plain_units(
    numbers: Floats,
    ours: Bools,
    quantity: str,
    values: Values,
    units: tuple[Floats, Bools],
    request: Request,
) -> Floats:
    numbers, per, thousands = numbers[ours], units[0][ours], units[1][ours]
    if quantity in ("deaths", "exposure"):
        return np.where(thousands, 1000, 1) * numbers * _title_thousands(values, quantity)
    if quantity not in (*RATES, UNNAMED) or request.scale is not None:
        return numbers
    table = values.columns.table
    cells = table.grid.codes[values.row[ours], values.column[ours]]
    has_sign = [c for c in np.unique(cells) if np.isnan(table.grid.sheet.plain[c])]
    has_sign = [c for c in has_sign if re.search("[%‰]", str(table.grid.sheet.cells[c]))]
    # A title's "per 100,000" may be about the survivors, so it counts only where it is needed.
    if np.nanmax(numbers, initial=0) > (1 if quantity in ("qx", "px") else 2):
        footer = [
            table.grid.texts(codes[codes > 0])
            for codes in table.grid.codes[table.body[-1] + 1 :][:30]
        ]
        fallback = facts_of_titles([" ".join(line) for line in footer]).per or np.nan
        stated = values.spread([title.per or fallback for title in values.titles])[ours]
        per = np.where(np.isnan(per), stated, per)
    per = np.where(np.isnan(per) | np.isin(cells, has_sign), 1, per)
    if scales := sorted(set(np.unique(per)) - {1}):
        listed = " and ".join(f"{scale:,.0f}" for scale in scales)
        request.notes.append(f"{table.grid.sheet.label}: {quantity} is given per {listed}.")
    return numbers / per


def _title_thousands(values: Values, quantity: str) -> int:
    """A title's "in thousands" counts if the title is about this quantity."""
    title = values.titles[0]
    already = any(heading.in_thousands for heading in values.headings)
    return 1000 if title.in_thousands and title.quantity == quantity and not already else 1


def _count_dashes_as_zero(deaths: Floats, sheet: Sheet, cells: Ints, years: Ints) -> None:
    """Statistical offices print a dash for nil. A year of nothing but dashes stays missing."""
    missing = np.unique(cells[np.isnan(deaths)])
    dashes = [code for code in missing if sheet.cells[code] in ("-", "\u2013", "\u2014", "\uff0d")]
    nil = np.isin(cells, dashes) & np.isin(years, years[deaths > 0])
    if nil.any() and not (deaths == 0).any():
        deaths[nil] = 0
        warn(f"{sheet.label}: {nil.sum()} dashes were read as no deaths.", DataWarning)


def _is_cohort(values: Values) -> bool:
    columns, sheet = values.columns, values.columns.table.grid.sheet
    if columns["cohort"]:
        return not columns["year"]
    if (basis := basis_in(sheet.name)) in ("cohort", "period"):
        return basis == "cohort"
    above = columns.table.blocks[0][0][-3:]
    corner = [text for row in above for text in columns.table.grid.texts(sheet.codes[row])]
    said = {basis_in(line) for line in values.title_lines}
    said |= {basis_in(text) for text in corner} - {"period"}
    if not said - {None}:
        said = {basis_in(re.sub(r"\bcoh\b", "cohort", fold(PurePath(sheet.file).name)))}
    if "both" in said or {"cohort", "period"} <= said:
        warn(
            f"{sheet.label} mentions both periods and cohorts. Its years were taken as calendar "
            "years; if they are years of birth, the results are wrong.",
            DataWarning,
        )
        return False
    return "cohort" in said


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


def _warn_of_definitions(values: Values) -> None:
    table = values.columns.table
    sheet = table.grid.sheet
    above = np.unique(sheet.codes[table.blocks[0][0]])
    words = " ".join(map(fold, [PurePath(sheet.file).name, *table.grid.texts(above)]))
    for pattern, caution in _CAUTIONS.items():
        if re.search(pattern, words):
            warn(f"{sheet.file} {caution}.", DataWarning)
