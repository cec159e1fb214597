"""What an entry of the Society of Actuaries' library holds: mortality, a scale or neither."""

import re
from pathlib import PurePath

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import DataWarning, ReadError, warn
from xmort.io.reading.formats.soa_choice import by_attained_age, chosen_table, ultimate_of
from xmort.io.reading.formats.soa_entry import Entry, Table
from xmort.io.reading.layout.headings import clues_in_name
from xmort.io.reading.options import Settings
from xmort.io.reading.records import UNKNOWN, Records
from xmort.io.reading.vocabulary.ages import OLDEST
from xmort.io.reading.vocabulary.words import basis_in, sex_in
from xmort.io.reading.vocabulary.years import Period, period_in

_OTHER_CONTENT = re.compile(r"lapse|termin|claim|recover|remarr|select|adb|persist")
# The library files some entries under mortality that are none, and only their names say so.
_OTHER_NAMES = re.compile(r"\b(?:factors|remarriage)\b")
_OTHER_TABLES = re.compile(r"\b(?:monthly \w+|incidence) rates\b")
_BLEND = re.compile(r"(?<![\d.])\d\d? ?% ?(?:fe)?male|(?:gender|sex|male)[ -]blend", re.IGNORECASE)
# Ungraduated rates can be 0 at the last age or two.
_OLD_AGE, _FEWEST_PADDED = 90, 3


def mortality_records(entry: Entry, settings: Settings) -> Records:
    """The probabilities of dying, or the survivors, of the table that is asked for."""
    if entry.is_scale or _OTHER_CONTENT.search(entry.content.lower()):
        advice = " Read it with xmort.read_improvements." if entry.is_scale else ""
        raise ReadError(
            f"{entry.origin} holds a table of the kind {entry.content!r}, not rates of "
            f"mortality.{advice}"
        )
    if other := _OTHER_NAMES.search(entry.name.lower()):
        raise ReadError(f"{entry.origin} holds {other[0]}, not rates of mortality: {entry.name!r}.")
    if all(_OTHER_TABLES.search(table.description.lower()) for table in entry.tables):
        raise _not_yearly(entry, entry.tables[0])
    settings.credits.append(entry.credit)
    table = chosen_table(entry, settings)
    if _OTHER_TABLES.search(table.description.lower()):
        raise _not_yearly(entry, table)
    if table is ultimate_of(entry.tables):
        table = by_attained_age(entry, table)
    # "Life Table" is the library's name for a column of survivors.
    if entry.content.lower() == "life table" or _starts_at_one(table):
        return _records(entry, table, "lx", settings)
    return _without_padding(_records(entry, table, "qx", settings))


def scale_records(entry: Entry, settings: Settings) -> Records:
    """The rates of improvement, labelled ``qx`` since they are assembled as those are."""
    if not entry.is_scale:
        raise ReadError(
            f"{entry.origin} holds {entry.name!r}, of the kind {entry.content!r}, and not yearly "
            "rates of improvement."
        )
    if re.search(r"\blamb?da\b", entry.name.lower()):
        raise ReadError(
            f"{entry.origin} holds the exponents of a trend, which have a formula of their own, "
            f"and not yearly rates of improvement: {entry.name!r}."
        )
    return _records(entry, chosen_table(entry, settings), "qx", settings)


def _not_yearly(entry: Entry, table: Table) -> ReadError:
    return ReadError(f"{entry.origin} holds no yearly rates of mortality: {table.description!r}.")


def _starts_at_one(table: Table) -> bool:
    """Whether the values are survivors out of 1: no table has all die at its first age."""
    ages, values = table.labels.get("age"), np.array([cell.value for cell in table.cells])
    first = values[(ages == ages.min()) & ~np.isnan(values)] if ages is not None else values[:0]
    return bool(first.size and (first == 1).all() and np.nanmax(values) == 1 > np.nanmin(values))


def _records(entry: Entry, table: Table, quantity: str, settings: Settings) -> Records:
    labels, count = table.labels, len(table.cells)
    if "age" not in labels or len(labels) < len(table.axes):
        raise ReadError(f"{entry.origin} has the axes {', '.join(table.axes)}, and needs one age.")
    if (outside := labels["age"][(labels["age"] < 0) | (labels["age"] > OLDEST)]).size:
        raise ReadError(f"{entry.origin} has the age {outside[0]}; ages run from 0 to {OLDEST}.")
    if table.power not in ("", *"0123456"):
        raise ReadError(
            f"{entry.origin} has the scaling factor {table.power!r}, which is not a power of ten."
        )
    values, rows, columns = np.array([cell[1:] for cell in table.cells]).T
    if quantity == "qx" and settings.scale is None:
        values = values / 10 ** int(table.power or 0)
    years, period = labels.get("year", labels.get("cohort")), _period(entry)
    sex = _sex(entry, table)
    return Records(
        entry.origin,
        values={quantity: values},
        names=[""],
        population=np.zeros(count, dtype=np.int64),
        sex=np.full(count, SEXES.index(sex) if sex else UNKNOWN),
        year=np.full(count, period.year) if years is None else years,
        span=np.full(count, period.span if years is None else 1),
        age=labels["age"],
        width=np.full(count, np.nan),
        row=rows.astype(np.int64),
        column=columns.astype(np.int64),
        is_cohort="cohort" in labels or (not entry.is_scale and _is_cohort(entry, table)),
        title=entry.name,
    )


def _period(entry: Entry) -> Period:
    # The number in a name like t2012.xml is the entry's identity.
    stem = re.sub(rf"(?i)\bt\d+|(?<!\d){re.escape(entry.identity or '-1')}$", "", entry.origin.stem)
    return period_in(entry.name) or period_in(stem) or Period(UNKNOWN)


def _sex(entry: Entry, table: Table) -> str | None:
    related = entry.tables if ultimate_of(entry.tables) else [table]
    texts = [entry.name, *(each.description for each in related)]
    if any(map(_BLEND.search, texts)):
        return "total"
    sexes = list(filter(None, map(sex_in, texts)))
    if {"female", "male"} <= set(sexes):
        warn(
            f"{entry.origin} is called female in one place and male in another. It was taken as "
            f"{sexes[0]}, which comes first.",
            DataWarning,
        )
    named = sexes[0] if sexes else sex_in(entry.description)
    return named or clues_in_name(PurePath(entry.origin.file).name).sex


def _is_cohort(entry: Entry, table: Table) -> bool:
    if basis_in(entry.name) != "cohort":
        return False
    # The library also calls a projection by calendar year "generational".
    if is_doubtful := "year" in table.labels and "generational" in entry.name.lower():
        warn(
            f"{entry.origin} is called generational. Its years were taken as calendar years; if "
            "they are years of birth, the results are wrong.",
            DataWarning,
        )
    return not is_doubtful


def _without_padding(records: Records) -> Records:
    """Leave out the zeros with which some tables fill the ages beyond their last rate."""
    last = records.age[records.values["qx"] > 0].max(initial=0)
    padding = (records.age > last) & (records.values["qx"] == 0)
    if last < _OLD_AGE or len(set(records.age[padding])) < _FEWEST_PADDED:
        return records
    warn(f"{records.origin}: the zeros after age {last} were left out.", DataWarning)
    return records.take(records.age <= last)
