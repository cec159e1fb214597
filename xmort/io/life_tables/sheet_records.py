"""From a sheet to records, with an entry in the ledger for each of its numbers."""

import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from xmort.core.labels import shortlist
from xmort.errors import ReadError
from xmort.io.ledger import Account, Reason
from xmort.io.life_tables.advice import advice_for_repeats, advice_for_values, naming
from xmort.io.life_tables.columns import columns_of, restated
from xmort.io.life_tables.headings import Clues, clues_in_name
from xmort.io.life_tables.hmd import name_in, populations_of
from xmort.io.life_tables.keys import warn_of_one_cause
from xmort.io.life_tables.labelling import (
    ALL_YEARS,
    NOT_KNOWN,
    labels_of,
    quantities_in,
    warn_of_ages,
)
from xmort.io.life_tables.locate import (
    INFANTS,
    NOTES,
    TOTALS,
    UNKNOWN_AGE,
    Table,
    find_table,
    table_at_one_age,
)
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.populations import key_name, warn_if_rows_joined, with_groups
from xmort.io.life_tables.records import UNNAMED, Origin, Records, combined, distinct, splits
from xmort.io.life_tables.units import in_plain_units
from xmort.io.life_tables.value_cells import Values, values_of
from xmort.io.options import option_text
from xmort.io.sheets import NUMBER, TEXT, Sheet, as_text
from xmort.io.vocabulary.labels import is_all_ages, is_part_of_year, is_unknown
from xmort.io.vocabulary.words import (
    COUNTS,
    MAKE_A_TABLE,
    QUANTITIES,
    UNUSED,
    basis_in,
    fold,
    quantities_of,
    quantity_in,
    role_of,
)
from xmort.kernels.arrays import Bools

COHORTS = Reason("Cohort tables were left out, since there are period tables too", matters=True)
# So small a share of the deaths moves life expectancy by about 0.01 years.
_NEGLIGIBLE = 1e-3
_FEWEST_FIGURES = 10
_IDENTIFIER = re.compile(r"(?:\b|iso\d?)(?:id|code|no|nr|number|row)$")
_NAME_IT = "To use one, or to say that the right ones were used, name it with columns= (--columns)."


def read_sheet(sheet: Sheet, origin: Origin, settings: Settings) -> list[Records]:
    """The records of a sheet, a set for each quantity. A sheet with no table has none."""
    table, is_scale = _table_in(*restated(sheet, settings), settings), settings.purpose == "scale"
    values = table and values_of(columns_of(table), in_folder=origin.in_folder, is_scale=is_scale)
    if not table or not values:
        return []
    sheet = table.sheet
    _check_width(values)
    labels = labels_of(values, origin, settings)
    quantities, which = quantities_in(values, settings)
    left_out = _rows_left_out(values, labels, (np.array(quantities) == UNUSED)[which], settings)
    used = ~np.logical_or.reduce([*left_out.values()])
    is_ageless = used & (labels.age < 0)
    if (is_lost := is_ageless & (table.scan.kinds[values.row, values.column] == NUMBER)).any():
        raise ReadError(f"{labels.place(int(is_lost.argmax()))}: this value has no readable age.")
    if not (used := used & ~is_ageless).any():
        return []
    numbers = np.full(len(used), np.nan)
    numbers[used] = sheet.values(values.row[used], values.column[used], settings.decimal)
    kept = with_groups(labels.holding({}, used), values, which[used], used, settings)

    account = settings.ledger.account(sheet)
    account.use((values.row[used], values.column[used]))
    counts = next((name for name in ("deaths", UNNAMED, "exposure") if name in quantities), None)
    is_count = (np.array(quantities) == counts)[which]
    _enter_unknown_people(account, values, labels, np.nansum(numbers[is_count]), is_count)
    for reason, is_out in left_out.items():
        account.pass_over((values.row[is_out], values.column[is_out]), **reason._asdict())
    has_doubt = _enter_columns(account, values, kept, used, settings) or UNNAMED in quantities
    _enter_other_rows(account, values)
    _warn_of_meanings(values, kept, used, settings)

    advice = advice_for_repeats(values) or (advice_for_values(values) if has_doubt else None)
    kept, parts = replace(kept, advice=advice), []
    if kept.is_unnamed:
        name, aliases = populations_of(origin.file, next(filter(name_in, values.title_lines), ""))
        kept = replace(kept.named(name), aliases=aliases)
    # "In thousands" multiplies what `quantity=` calls counts, and divides anything else unnamed.
    stated = (settings.quantities[origin.source :] or settings.quantities or [UNNAMED])[0]
    for position, quantity in enumerate(quantities):
        if (cells := used & (which == position)).any():
            kind = stated if quantity == UNNAMED and stated in COUNTS else quantity
            plain = in_plain_units(values, labels, cells, numbers, kind, settings)
            parts.append(kept.holding({quantity: plain}, cells[used]))
    return parts


def _table_in(sheet: Sheet, stated: dict[int, str], settings: Settings) -> Table | None:
    """The table in a sheet. Life expectancy with no ages is at birth, unless named as in e65."""
    if (table := find_table(sheet, stated)) or not sheet.holds_numbers():
        return table
    name, top = PurePath(sheet.file).name, sheet.codes[:3][sheet.codes[:3] > 0][:10]
    text = " ".join([name, sheet.name, *(as_text(sheet.cells[code]) for code in top)])
    if age := re.search(r"\be\(?(\d{1,2})(?!\d)", text):
        is_expectancy = clues_in_name(name).quantity == "ex"
    else:
        is_expectancy = "at birth" in fold(text) and quantity_in(text) == "ex" and not sheet.name
    if is_expectancy or settings.quantities == ["ex"]:
        return table_at_one_age(sheet, stated, int(age[1]) if age else 0)
    return None


def _check_width(values: Values) -> None:
    """Refuse numbers beyond the last heading, which mean that a row's cells have slipped."""
    table = values.table
    sheet = table.sheet
    above = [row for rows, _ in table.blocks for row in rows]
    is_headed = np.count_nonzero(table.scan.codes[above], axis=0) > 0
    if not sheet.separator or is_headed.sum() < 2 or not is_headed[values.used_columns].any():
        return
    beyond = np.flatnonzero(is_headed)[-1] + 1
    for line, column in np.argwhere(table.scan.kinds[table.body, beyond:] == NUMBER):
        raise ReadError(
            f"{sheet.place(table.body[line], beyond + column)}: this number has no heading. Does "
            f"a cell of the row hold the separator {sheet.separator!r} without quotation marks?"
        )


def _rows_left_out(
    values: Values, labels: Records, is_unused: Bools, settings: Settings
) -> dict[Reason, Bools]:
    """The values in the table's body that are not wanted, by the reason."""
    columns = values.columns
    left_out = {TOTALS: labels.year == ALL_YEARS}
    for label, codes in (("sex", labels.sex), ("year", labels.year)):
        left_out[Reason(f"people of unknown {label} were left out")] = codes == NOT_KNOWN
    if values.indicator is not None and not (settings.roles or settings.quantities):
        names, by_line = columns.labels(values.indicator)
        is_unknown_name = np.array([not quantity for quantity in quantities_of(names)])
        listed = shortlist(map(repr, np.array(names, dtype=object)[is_unknown_name]))
        reason = Reason(f"the rows of {listed} were not used", True, _NAME_IT)
        left_out[reason] = is_unknown_name[by_line[values.line]]
    left_out[Reason("these values are of no quantity that was wanted")] = is_unused
    for column in columns["text"]:
        names, by_line = columns.labels(column)
        if len(names) == 2 and set(bases := list(map(basis_in, names))) == {"cohort", "period"}:
            left_out[COHORTS] = by_line[values.line] == bases.index("cohort")
    return left_out


def _enter_unknown_people(
    account: Account, values: Values, labels: Records, total: float, is_count: Bools
) -> None:
    """Counts of people whose age, sex or year is unknown. Without many, rates are too low."""
    columns, table = values.columns, values.table
    counted = distinct(values.column[is_count]).tolist()
    unknown = [c for c in columns["number"] + columns["ignored"] if is_unknown(columns.heading(c))]
    places = [
        ("age", np.flatnonzero(table.asides.get(UNKNOWN_AGE, [])), counted),
        ("age" if table.age_rows else "sex", table.body, unknown),
    ]
    for label, codes in (("sex", labels.sex), ("year", labels.year)):
        places.append((label, np.unique(values.row[is_count & (codes == NOT_KNOWN)]), counted))
    for label, rows, across in places:
        if len(rows) and across:
            people = np.nansum(table.sheet.numbers(rows, across))
            account.pass_over(
                (rows[:, None], across) if across is unknown else rows,
                f"people of unknown {label} were left out",
                matters=bool(counted and people > _NEGLIGIBLE * total),
                advice="To include them, share them among the others.",
            )


def _enter_columns(
    account: Account, values: Values, records: Records, used: Bools, settings: Settings
) -> bool:
    """Enter the body's labels and unused columns, and say whether one of those could matter."""
    columns, table = values.columns, values.table
    spare = ("number", "text", "ignored")
    labelling = [c for role, group in columns.roles.items() if role not in spare for c in group]
    labelling += [
        column
        for column in set(columns["number"] + columns["text"]) - set(values.used_columns)
        if key_name(columns.heading(column)) in records.keys
        or columns.table.sheet.text(table.body[0], column) in set(records.names) - {""}
    ]
    account.use((table.body[:, None], table.age_columns + labelling))
    unused = np.flatnonzero(account.open[table.body].any(axis=0)).tolist()
    is_stated = bool(settings.headings or set(settings.roles) & {"value", *QUANTITIES})
    doubtful = [c for c in unused if not is_stated and _could_matter(values, records, used, c)]
    for group, text, matters in (
        (doubtful, "these columns hold numbers but were not used", True),
        ([column for column in unused if column not in doubtful], "columns not used", False),
    ):
        names = dict.fromkeys(columns.heading(c) or f"column {c + 1}" for c in group)
        reason = Reason(f"{text}: {shortlist(names, 8)}", matters, _NAME_IT)
        account.pass_over((table.body[:, None], group), **reason._asdict())
    return bool(doubtful)


def _could_matter(values: Values, records: Records, used: Bools, column: int) -> bool:
    """Whether an unused column is neither a known aside nor a label."""
    table, heading = values.table, values.columns.heading(column)
    quantity, role = values.clues.get(column, Clues()).quantity, role_of(heading)
    if quantity not in (None, UNUSED):
        return quantity in MAKE_A_TABLE and quantity != "dx"
    # A value may be given twice, as a number and as it is shown.
    is_twin = role == "value" and any(clue.is_value for clue in values.headings)
    if is_twin or is_all_ages(heading) or is_part_of_year(heading):
        return False
    if quantity or role not in (None, "value") or column in values.columns["ignored"]:
        # Among names, "Lower Saxony" is no lower bound, and "Retirees (note 1)" is no note.
        are_names = not any(clue.quantity for clue in values.headings)
        aside, first = table.sheet.numbers(table.body[:200], [column, values.column[0]]).T
        return are_names and (np.abs(aside - first) < 0.7 * np.fmax(aside, first)).mean() > 0.7
    # Workings may stand apart, to the right of a table whose columns confirm each other.
    last = values.used_columns[-1]
    between = table.scan.codes[table.body, last + 1 : max(column + (not heading), last)]
    is_confirmed = {"qx", "lx", "ex"} <= {clue.quantity for clue in values.headings}
    if is_confirmed and (np.count_nonzero(between, axis=0) < len(between) / 10).any():
        return False
    return not _is_label(values, records, used, column)


def _is_label(values: Values, records: Records, used: Bools, column: int) -> bool:
    """Whether a column's numbers are codes, row numbers, or the ages or years over again."""
    table, heading = values.table, values.columns.heading(column)
    rows = table.body[table.scan.kinds[table.body, column] == NUMBER][:500]
    numbers = table.sheet.numbers(rows, [column])[:, 0]
    is_before = column < (table.age_columns or values.used_columns)[0]
    if (numbers % 1 > 0).any() and not is_before:
        return False
    steps, is_whole = np.diff(numbers), not (numbers % 1 > 0).any()
    is_named = _IDENTIFIER.search(fold(heading)) or (is_before and not heading)
    if is_whole and (is_named or column in values.columns["text"] or len(numbers) < 2):
        return True
    if table.age_rows:
        return is_whole and is_before
    codes = table.scan.codes[values.row[used], column]
    curves = combined([records.population, records.sex, records.year])
    return not splits(curves, codes) or np.isin(steps, (0, 1, 5)).sum() > 0.7 * len(steps)


def _enter_other_rows(account: Account, values: Values) -> None:
    """Enter the numbers outside the body. Those that look like values get no reason."""
    table, scan = values.table, values.table.scan
    has_infants = 0 in scan.starts[scan.codes[table.body[:, None], table.age_columns]]
    for reason, rows in table.asides.items():
        matters = reason.matters or (reason == INFANTS and not has_infants)
        account.pass_over(np.flatnonzero(rows), reason.text, matters=matters, advice=reason.advice)
    outside = np.delete(np.arange(len(scan.codes)), table.body)
    codes = scan.codes[outside]
    is_small = scan.starts[codes] >= 0
    is_heading = scan.is_year[codes] | (is_small & np.isin(outside, table.age_rows)[:, None])
    is_heading &= (outside < table.body[-1])[:, None]
    # A footnote has words to explain each of its figures.
    is_figure = (scan.kinds[outside] == NUMBER) & ~is_heading
    is_worded = (scan.kinds[outside] == TEXT).sum(axis=1) > np.maximum(is_figure.sum(axis=1), 2)
    is_figure &= ~(is_worded & (outside > table.body[-1]))[:, None]
    # Values are many, or are fractions under a heading of values, or stand there beside an age.
    is_large = is_figure & ~is_small & ~scan.is_year[codes]
    is_value = is_large & (len(np.unique(codes[is_large])) >= _FEWEST_FIGURES)
    is_used = np.isin(range(codes.shape[1]), values.used_columns)
    is_below = is_used & (outside > table.body[0])[:, None]
    has_age = is_small[:, table.age_columns].any(axis=1, keepdims=True)
    is_value |= is_figure & is_below & (has_age | (scan.sheet.plain[codes] % 1 != 0))
    lines, across = np.nonzero(is_heading)
    account.use((outside[lines], across))
    lines, across = np.nonzero(~is_value)
    account.pass_over((outside[lines], across), **NOTES._asdict())


def _warn_of_meanings(values: Values, records: Records, used: Bools, settings: Settings) -> None:
    columns, sheet, label = values.columns, values.table.sheet, values.table.sheet.label
    warn_of_ages(values, settings.ledger)
    if sheet.separator and sheet.lengths is not None:
        *above, last = sheet.lengths[columns.table.body[-20:]]
        if last < min(above, default=0) and last <= values.used_columns[-1] - sheet.added_columns:
            text = f"row {records.row.max() + 1} has fewer cells than the others"
            settings.ledger.assume(label, text, "Is it cut short?")
    exposures = [clue.words or "" for clue in values.headings if clue.quantity == "exposure"]
    if initial := next((words for words in exposures if "initial" in fold(words)), None):
        settings.ledger.assume(
            label,
            f"{initial!r} was taken for person-years lived, which makes death rates too low",
            "Take half the deaths from it, or name a central exposure with columns= (--columns).",
        )
    for guess in columns.table.scan.guesses:
        settings.ledger.assume(label, guess)
    warn_if_rows_joined(values, records, used)
    for column in columns["cause"] if settings.purpose == "table" and not settings.select else ():
        warn_of_one_cause(label, columns.heading(column), columns.labels(column)[0])
    if guessed := {c: str(clue.quantity) for c, clue in values.clues.items() if clue.is_guessed}:
        settings.ledger.assume(
            label,
            "there are unknown headings, but the columns agree as a life table's do, and were "
            f"read as with {option_text('columns', naming(columns, guessed))}",
        )
