"""Each value's age, sex, year and quantity, and what the table's words say that these mean."""

import re
from collections.abc import Callable
from functools import partial
from itertools import compress
from pathlib import PurePath

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.ledger import Ledger
from xmort.io.life_tables.columns import Columns, ungrouped
from xmort.io.life_tables.headings import NAMES_SCALE
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import (
    UNKNOWN,
    UNNAMED,
    Advice,
    Origin,
    Records,
    UnstatedError,
    sex_code,
)
from xmort.io.life_tables.value_cells import Values
from xmort.io.options import option_text
from xmort.io.vocabulary.labels import (
    JANUARY,
    YEAR_ENDS,
    is_all_ages,
    is_unknown,
    parse_period,
    year_end_in,
)
from xmort.io.vocabulary.words import (
    EITHER_RATE,
    IMPROVEMENT,
    UNUSED,
    basis_in,
    fold,
    quantities_of,
    sex_codes_in,
    sex_in,
    sexes_flagged,
    sexes_named,
    words_for,
)
from xmort.kernels.arrays import Ints

NOT_KNOWN, ALL_YEARS = -2, -3
"""In place of a sex or a year: a row for people of whom it is unknown, or a total over years."""

_SEX_CODES = {"1": "male", "2": "female", "0": "total", "3": "total"}
_NEITHER = ("divers", "u", "9")
# Whether a quantity is higher or lower where more young adults die.
_DIRECTIONS = dict.fromkeys(("qx", "mx", EITHER_RATE, "dx", "deaths", None), 1)
_DIRECTIONS |= dict.fromkeys(("px", "lx", "Lx", "Tx", "ex"), -1)
_BORN_IN = re.compile(r"\b(?:born in|nee?s en|nacid[oa]s en|geboren(?: in)?|born) \d{4}\b")
_AGE_CAUTIONS = {
    "the age reached during the year": words_for("age_reached"),
    "the age next birthday": "age next birthday",
}
_PEOPLE = words_for("exposure")
_COUNTED_ON = {
    end: re.compile(rf"{_PEOPLE}\w*? ?(?:\w+ ){{0,6}}{day}|{day}\w*? ?{_PEOPLE}")
    for end, day in YEAR_ENDS.items()
}
_MEAN = re.compile(words_for("mean"))


def labels_of(values: Values, origin: Origin, settings: Settings) -> Records:
    """A record for every value, as yet with no population and no number."""
    scan, age_codes = values.table.scan, age_codes_of(values)
    sex, (year, span) = _sexes(values, settings), _periods(values)
    return Records.of(
        origin,
        {},
        sex=sex,
        year=year,
        span=span,
        age=scan.starts[age_codes].astype(np.int64),
        width=scan.widths(age_codes),
        row=scan.sheet.file_row(values.row),
        column=np.maximum(values.column - scan.sheet.added_columns, 0),
        is_cohort=_is_cohort(values, settings.ledger, in_folder=origin.in_folder),
        title="\n".join(values.title_lines[:20]),
        counted_on=_counted_on(values),
    )


def age_codes_of(values: Values) -> Ints:
    """The cell that gives each value's age."""
    table = values.table
    if table.age_rows:
        return values.spread([heading.age_code or 0 for heading in values.headings])
    if len(table.age_columns) == 1:
        return values.columns.codes(table.age_columns[0])[values.line]
    panels = table.panel(values.column)
    filled = np.stack([values.columns.codes(column) for column in table.age_columns])
    written = table.scan.codes[values.row, np.array(table.age_columns)[panels]]
    # Where one of the tables is shorter, its blank rows have no age.
    is_blank = (written == 0) & (table.scan.codes[values.row, values.column] == 0)
    return np.where(is_blank, 0, filled[panels, values.line])


def _from_rows(values: Values, candidates: list[int], read: Callable[[int], Ints]) -> Ints | None:
    """Each value's label from its own row. Tables side by side may each have such a column."""
    if not candidates:
        return None
    labels, used = read(candidates[0])[values.line], np.array(values.used_columns)
    panels = values.table.panel(used)
    for panel in np.unique(panels[panels > panels[0]]):
        start, inside = used[panels < panel].max(), used[panels == panel]
        if nearest := [column for column in candidates if start < column < inside.max()]:
            is_inside = np.isin(values.column, inside)
            labels[is_inside] = read(nearest[0])[values.line[is_inside]]
    return labels


def _sexes(values: Values, settings: Settings) -> Ints:
    """Each value's position in ``SEXES``."""
    columns = values.columns
    above = values.spread([sex_code(sex) for sex in values.nearest("sex")])
    read = partial(_sexes_in, values, settings)
    beside = _from_rows(values, columns.of_sex, read)
    if beside is not None and columns.of_sex is columns["unheaded sex"] and not np.ptp(beside):
        return np.where(above == UNKNOWN, beside, above)  # The same M on every row may be a code.
    if beside is None and values.indicator is not None:
        labels, by_line = columns.labels(values.indicator)
        beside = np.array([sex_code(sex_in(label)) for label in labels])[by_line[values.line]]
    return above if beside is None else np.where(beside == UNKNOWN, above, beside)


def _sexes_in(values: Values, settings: Settings, column: int) -> Ints:
    """The sex of each line, from a column of words, codes or flags."""
    labels, by_line = values.columns.labels(column)
    heading = values.columns.heading(column)
    legend = sex_codes_in(heading)
    sexes = sexes_flagged(heading, labels) or sexes_named(labels)
    sexes = [legend.get(label, sex) for label, sex in zip(labels, sexes, strict=True)]
    # A third label may be for neither sex. Beside one sex alone, U could be for uomo.
    neither = _NEITHER if len(labels) > 2 else ()
    is_neither = [is_unknown(text) or fold(text) in neither for text in labels]
    codes = set(compress(labels, np.logical_not(is_neither)))
    if codes <= set(_SEX_CODES) and codes & {"1", "2"} and codes != {"0", "1"} and not legend:
        sexes = list(map(_SEX_CODES.get, labels))
        option = option_text("columns", settings.roles | {"female": "1", "male": "2"})
        text = "sex is given as a number; 1 was taken as male and 2 as female"
        settings.ledger.assume(values.table.sheet.label, text, f"If not, pass {option}.")
    if labels in (["M"], ["m"]) and fold(heading) == "sexo":
        option = option_text("columns", settings.roles | {"female": labels[0]})
        text = "the sex M was taken as male"
        settings.ledger.assume(values.table.sheet.label, text, f"For mujeres, pass {option}.")
    if unread := [i for i, label in enumerate(labels) if label and not (sexes[i] or is_neither[i])]:
        # Beside an unknown letter such as V, M may be for men or for mujeres.
        is_open = len(labels) == len("".join(labels)) == 2
        absent = [sex for sex in SEXES if is_open or sex not in sexes] or ["female"]
        order = [0, 1] if is_open else unread
        order = _by_mortality(values, by_line, order) if "total" not in absent[:2] else order
        named = {sex: labels[index] for sex, index in zip(absent, order, strict=False)}
        raise UnstatedError(
            f"{values.columns.place(column, by_line == unread[0])}: {labels[unread[0]]!r} is not "
            "a sex.",
            Advice(options={"columns": named}, remark="Check that each sex has its own label."),
        )
    positions = [
        SEXES.index(sex) if sex else NOT_KNOWN if label else UNKNOWN
        for label, sex in zip(labels, sexes, strict=True)
    ]
    return np.array(positions)[by_line]


def _by_mortality(values: Values, by_line: Ints, unread: list[int]) -> list[int]:
    """Two or three labels in the order of ``SEXES``: young women die least, and young men most."""
    scan = values.table.scan
    groups = [g for g, quantity in enumerate(values.nearest("quantity")) if quantity in _DIRECTIONS]
    if not groups or len(unread) not in (2, 3):
        return unread
    quantity, ages = values.nearest("quantity")[groups[0]], scan.starts[age_codes_of(values)]
    is_adult = (ages >= 15) & (ages < 70)
    is_telling = is_adult | ~is_adult.any()
    first = values.group[is_telling & np.isin(values.group, groups)][:1]
    is_telling &= np.isin(values.group, first)
    levels = {}
    for index in unread:
        rows = values.row[is_telling & (by_line[values.line] == index)][:2000]
        numbers = scan.sheet.numbers(rows, values.column[is_telling][:1].tolist())
        levels[index] = _DIRECTIONS[quantity] * np.nansum(numbers) / max(rows.size, 1)
    order = sorted(unread, key=levels.__getitem__)
    # Both sexes together have the most deaths, and rates between the others'.
    return order if quantity == "deaths" else [order[0], order[-1], *order[1:-1]]


def _periods(values: Values) -> tuple[Ints, Ints]:
    """Each value's year and the span of its period."""
    columns, read = values.columns, partial(periods_in, values.columns)
    periods = values.spread([period or (UNKNOWN, 1) for period in values.nearest("period")])
    is_across = len({heading.period for heading in values.headings} - {None}) > 1
    dated = columns["year"] or columns["cohort"] or ([] if is_across else columns["unheaded year"])
    if (beside := _from_rows(values, dated, read)) is not None:
        if is_across:
            place = columns.table.sheet.place(values.row[0], dated[0])
            raise ReadError(f"{place}: there are years both in this column and in the headings.")
        periods = np.where(beside[:, :1] == UNKNOWN, periods, beside)
    year, span = periods.T
    if (ends := _from_rows(values, columns["year_end"], read)) is not None:
        last = np.maximum(ends[:, 0], year)
        return (year + last) // 2, last - year + 1
    return year, span


def periods_in(columns: Columns, column: int) -> Ints:
    """The year and the span of each line, along the last axis."""
    labels, by_line = columns.labels(column)
    periods = []
    for index, label in enumerate(labels):
        period = parse_period(label) or parse_period(ungrouped(label))
        if label and not period and not is_all_ages(label):
            raise ReadError(f"{columns.place(column, by_line == index)}: {label!r} is not a year.")
        blank = NOT_KNOWN if is_unknown(label) else ALL_YEARS if label else UNKNOWN
        periods.append(period or (blank, 1))
    return np.array(periods)[by_line]


def quantities_in(values: Values, settings: Settings) -> tuple[list[str], Ints]:
    """The table's quantities, and which of them each value is."""
    names, which = values.nearest("quantity"), values.group
    if settings.purpose == "scale":
        sheet = values.table.sheet
        is_said = any(map(NAMES_SCALE.search, [sheet.name, sheet.file, *values.title_lines]))
        names = [heading.quantity for heading in values.headings] if is_said else names
        names = [name or IMPROVEMENT for name in names]
    elif values.indicator is not None:
        labels, by_line = values.columns.labels(values.indicator)
        names, which = [name or UNUSED for name in quantities_of(labels)], by_line[values.line]
    headed = list(dict.fromkeys(names))
    quantities = [_resolved(name, set(headed), values, settings) for name in headed]
    return quantities, np.array([headed.index(name) for name in names])[which]


def _resolved(name: str | None, headed: set[str | None], values: Values, settings: Settings) -> str:
    """The quantity that "deaths" or "mortality rate" stands for, given the other columns."""
    is_stated = name in settings.roles
    if name == "deaths" and "lx" in headed and not ({"dx", "exposure"} & headed or is_stated):
        return "dx"
    if name != EITHER_RATE:
        return name or UNNAMED
    if len(left := {"qx", "mx"} - headed) < 2:
        return left.pop() if left else UNUSED
    hints = [*settings.quantities, values.titles[0].quantity, "qx" if "lx" in headed else None]
    if rate := next((hint for hint in hints if hint in ("qx", "mx")), None):
        return rate
    if {"deaths", "exposure"} <= headed:
        return UNUSED
    raise UnstatedError(
        f'{values.table.sheet.label} holds "mortality rates", which can be '
        "probabilities of dying or central death rates.",
        Advice(options={"quantity": "qx"}, remark="Put mx if these are central death rates."),
    )


def _is_cohort(values: Values, ledger: Ledger, *, in_folder: bool) -> bool:
    """Whether the years are years of birth. Where the words leave a doubt, warn."""
    columns, table = values.columns, values.table
    sheet, path = table.sheet, PurePath(table.sheet.file)
    if columns["births"] or columns["cohort"]:
        return not (columns["births"] or columns["year"])
    if (basis := basis_in(sheet.name)) in ("cohort", "period"):
        return basis == "cohort"
    corner = [text for row in table.top[-3:] for text in table.scan.line(row)]
    said = {*map(basis_in, values.title_lines), *(set(map(basis_in, corner)) - {"period"})} - {None}
    said = said or {basis_in(re.sub(r"\bcoh\b", "cohort", fold(path.name)))} - {None}
    notes = [n for n in table.footer[:30] if re.search("ta[bfv]|表|basis|rates|figures", fold(n))]
    doubts = {
        "both periods and cohorts": "both" in said or {"cohort", "period"} <= said,
        "cohorts in a note or in its folder's name": not said
        and "cohort" in map(basis_in, [*notes, path.parent.name if in_folder else ""]),
        "a year of birth": not said
        and any(_BORN_IN.search(fold(text)) for text in [sheet.name, *values.title_lines]),
    }
    if doubt := next(filter(doubts.get, doubts), ""):
        text = f"the years were taken as calendar years, though it mentions {doubt}"
        ledger.assume(sheet.file, text, "If they are years of birth, the results are wrong.")
    return "cohort" in said and not doubt


def _counted_on(values: Values) -> int:
    """``JANUARY`` or ``DECEMBER`` if the population is said to be counted then, or else 0."""
    columns, quantities = values.columns, set(values.nearest("quantity"))
    if quantities.isdisjoint({"exposure", None}):
        return 0
    texts, dates = _words_above(values), []
    if not any(map(_MEAN.search, texts)):
        texts += map(fold, columns.table.footer[:30])
        # In a file of nothing but the population, any such day is that of the count, unless it
        # comes with a year outside the table, as the date of a download does.
        if quantities == {"exposure"}:
            dates = [columns.labels(c)[0][0] for c in columns["year"] + columns["unheaded year"]]
            dates.append(columns.heading(int(values.column[0])))
            dates += [t for t in texts if not re.search(r"\d{4}", t) and not _MEAN.search(t)]
    texts = [text for text in texts if not _MEAN.search(text)]
    if any(re.search(r"\bpjan\b", text) for text in texts):
        return JANUARY
    said = [end for end, words in _COUNTED_ON.items() if any(map(words.search, texts))]
    return next(filter(None, [*said, *map(year_end_in, dates)]), 0)


def warn_of_ages(values: Values, ledger: Ledger) -> None:
    """Warn of ages that are not counted as a life table counts them, or that may be none."""
    table, words = values.table, " ".join(_words_above(values))
    sheet = table.sheet
    for age, pattern in _AGE_CAUTIONS.items():
        if re.search(pattern, words):
            text = f"{age} was taken for an exact age, which is half a year off or more on average"
            ledger.assume(sheet.file, text)
    if table.age_columns == [0] and table.top and not values.columns.heading(0):
        numbers = sheet.plain[table.scan.codes[table.body, 0]]
        if (numbers == np.arange(1, len(numbers) + 1)).all():
            text = "the first column, which has no heading and counts from 1, was taken for ages"
            ledger.assume(sheet.label, text, "If it only numbers the rows, the results are wrong.")


def _words_above(values: Values) -> list[str]:
    scan = values.table.scan
    above = scan.texts(np.unique(scan.codes[values.table.top]))
    texts = [PurePath(scan.sheet.file).name, scan.sheet.name, *above, *values.title_lines[:20]]
    # A name may run into a date, as in Population1January.
    return [re.sub(r"(?<=[a-z]{3})(?=\d)", " ", fold(text)) for text in texts]
