"""What an entry of the Society of Actuaries' library holds, and which of its tables to read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmort.core.labels import IMPROVEMENT, SELECT_AGES, SELECT_YEAR
from xmort.errors import OptionError, ReadError, warn
from xmort.io.ledger import Reason
from xmort.io.life_tables.headings import clues_in_name
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import UNKNOWN, Records, sex_code
from xmort.io.life_tables.soa_files import Entry, Table
from xmort.io.options import option_text
from xmort.io.vocabulary.labels import OLDEST, Period, period_in
from xmort.io.vocabulary.words import basis_in, fold, sex_in

# Over a shorter select period, rates rise too little to show how the ultimate ones are listed.
_LONG_SELECTION = 10
_OTHER_CONTENT = re.compile(r"lapse|termin|claim|recover|remarr|select|adb|persist")
# The library files some entries under mortality that are none, and only their names say so.
_OTHER_NAMES = re.compile(r"\b(?:factors|remarriage)\b")
_OTHER_TABLES = re.compile(r"\b(?:monthly \w+|incidence) rates\b")
_BLEND = re.compile(r"(?<![\d.])\d\d? ?% ?(?:fe)?male|(?:gender|sex|male)[ -]blend", re.IGNORECASE)
# Ungraduated rates can be 0 at the last age or two.
_OLD_AGE, _FEWEST_PADDED = 90, 3


def entry_records(entry: Entry, settings: Settings) -> Records:
    """The probabilities of dying, the survivors or the improvements of the table asked for."""
    if settings.purpose == "scale":
        return _scale_records(entry, settings)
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
    table = _chosen_table(entry, settings)
    if _OTHER_TABLES.search(table.description.lower()):
        raise _not_yearly(entry, table)
    if is_ultimate := table is _ultimate_of(entry.tables):
        table = _by_attained_age(entry, table)
    # "Life Table" is the library's name for a column of survivors.
    if entry.content.lower() == "life table" or _starts_at_one(table):
        records = _records(entry, table, "lx", settings)
    else:
        records = _without_padding(_records(entry, table, "qx", settings), settings)
    if fold(str(settings.table)) != "select":
        return records
    if not is_ultimate or "qx" not in records.values:
        warn(f"{entry.origin} has no select rates, so it is read by attained age.")
        return records
    select, n_select = _select_rates(entry, settings)
    both = _with_select_rates(records, select, settings)
    # The caller counts all that it is given, but the copies and interpolations are in no file.
    settings.ledger.used -= both.count() - records.count() - n_select
    return both


def _select_rates(entry: Entry, settings: Settings) -> tuple[pd.DataFrame, int]:
    """By every age at selection, and by select year from 1; and how many of them the file has."""
    parts = []
    for number, table in enumerate(entry.tables[:-1], 1):
        if not {"age"} <= table.labels.keys() <= {"age", "duration"}:
            raise ReadError(f"{entry.origin} has select rates by {' and '.join(table.axes)}.")
        rates = table.values / _per(entry, table, settings)
        # Without an axis of durations, each table is one select year.
        parts.append(pd.DataFrame({"duration": number, "qx": rates} | table.labels))
    cells = pd.concat(parts)
    is_padding = (cells["qx"] == 0) & (cells["age"] + cells["duration"] >= _OLD_AGE)
    cells = cells[~is_padding].dropna()
    if cells.duplicated(["age", "duration"]).any() or not _is_run(cells["duration"]):
        raise ReadError(f"{entry.origin} has no single select rate for each age and year.")
    rates = cells.pivot_table("qx", "age", "duration")
    rates.columns = pd.RangeIndex(1, rates.shape[1] + 1)
    if _is_run(rates.index):
        return rates, len(cells)
    warn(f"{entry.origin} skips some ages at selection. They were interpolated.")
    every_age = rates.reindex(range(rates.index[0], rates.index[-1] + 1))
    return every_age.interpolate(limit_area="inside"), len(cells)


def _is_run(labels: ArrayLike) -> bool:
    return set(np.diff(np.unique(labels))) <= {1} and np.size(labels) > 0


def _with_select_rates(ultimate: Records, select: pd.DataFrame, settings: Settings) -> Records:
    """A table by attained age for each select year. The year 0 stands for the ultimate rates."""
    selected = select[1].dropna().index
    settings.select_ages.append((selected[0], selected[-1]))
    rates = {year: select[year].set_axis(select.index + year - 1) for year in select}
    rates[0] = pd.Series(ultimate.values["qx"], ultimate.age).dropna()
    ages = range(min(selected[0], rates[0].index.min()), rates[0].index.max() + 1)
    by_age = pd.DataFrame(rates).reindex(ages)
    # Below the first ultimate age, those who were selected longest ago stand in.
    by_age[0] = by_age.ffill(axis="columns")[0]
    qx = by_age.where(by_age.notna(), by_age[0], axis="index")
    years, positions = np.indices(qx.T.shape).reshape(2, -1)
    return replace(
        ultimate.holding({"qx": qx.T.to_numpy().ravel()}, np.zeros_like(years)),
        names=[""] * qx.shape[1],
        keys={SELECT_YEAR: list(map(str, qx.columns))},
        population=years,
        age=ages.start + positions,
    )


def with_select_labels(columns: xr.Dataset, settings: Settings) -> xr.Dataset:
    """The columns of select tables, with the ultimate rates last and after any shorter period."""
    if not settings.select_ages or SELECT_YEAR not in columns.dims:
        return columns
    years = columns[SELECT_YEAR].where(columns[SELECT_YEAR] > 0, np.inf).values
    qx = columns["qx"].fillna(columns["qx"].isel({SELECT_YEAR: 0}, drop=True))
    firsts, lasts = zip(*settings.select_ages, strict=True)
    ends = np.outer([max(firsts), min(lasts)], np.ones(len(years), dtype=np.int64))
    labels = {name: (SELECT_YEAR, end) for name, end in zip(SELECT_AGES, ends, strict=True)}
    return columns.assign(qx=qx).assign_coords({SELECT_YEAR: years} | labels).sortby(SELECT_YEAR)


def _scale_records(entry: Entry, settings: Settings) -> Records:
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
    settings.credits.append(entry.credit)
    return _records(entry, _chosen_table(entry, settings), IMPROVEMENT, settings)


def _not_yearly(entry: Entry, table: Table) -> ReadError:
    return ReadError(f"{entry.origin} holds no yearly rates of mortality: {table.description!r}.")


def _starts_at_one(table: Table) -> bool:
    """Whether the values are survivors out of 1: no table has all die at its first age."""
    ages, values = table.labels.get("age"), table.values
    first = values[(ages == ages.min()) & ~np.isnan(values)] if ages is not None else values[:0]
    return bool(first.size and (first == 1).all() and np.nanmax(values) == 1 > np.nanmin(values))


def _records(entry: Entry, table: Table, quantity: str, settings: Settings) -> Records:
    labels = table.labels
    if "age" not in labels or len(labels) < len(table.axes):
        raise ReadError(f"{entry.origin} has the axes {', '.join(table.axes)}, and needs one age.")
    if (outside := labels["age"][(labels["age"] < 0) | (labels["age"] > OLDEST)]).size:
        raise ReadError(f"{entry.origin} has the age {outside[0]}; ages run from 0 to {OLDEST}.")
    per = 1 if quantity == "lx" else _per(entry, table, settings)
    years, period = labels.get("year", labels.get("cohort")), _period(entry)
    return Records.of(
        entry.origin,
        {quantity: table.values / per},
        sex=sex_code(_sex(entry, table)),
        year=period.year if years is None else years,
        span=period.span if years is None else 1,
        age=labels["age"],
        row=table.places[:, 0],
        column=table.places[:, 1],
        is_cohort="cohort" in labels or (not entry.is_scale and _is_cohort(entry, table)),
        title=entry.name,
    )


def _per(entry: Entry, table: Table, settings: Settings) -> int:
    """What the rates are given per, unless ``scale=`` replaces that."""
    if table.power not in ("", *"0123456"):
        raise ReadError(
            f"{entry.origin} has the scaling factor {table.power!r}, which is not a power of ten."
        )
    return 10 ** int(table.power or 0) if settings.scale is None else 1


def _period(entry: Entry) -> Period:
    # The number in a name like t2012.xml is the entry's identity.
    stem = re.sub(rf"(?i)\bt\d+|(?<!\d){re.escape(entry.identity or '-1')}$", "", entry.origin.stem)
    return period_in(entry.name) or period_in(stem) or Period(UNKNOWN)


def _sex(entry: Entry, table: Table) -> str | None:
    related = entry.tables if _ultimate_of(entry.tables) else [table]
    texts = [entry.name, *(each.description for each in related)]
    if any(map(_BLEND.search, texts)):
        return "total"
    sexes = list(filter(None, map(sex_in, texts)))
    if {"female", "male"} <= set(sexes):
        warn(
            f"{entry.origin} is called female in one place and male in another. It was taken as "
            f"{sexes[0]}, which comes first."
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
            "they are years of birth, the results are wrong."
        )
    return not is_doubtful


def _without_padding(records: Records, settings: Settings) -> Records:
    """Leave out the zeros with which some tables fill the ages beyond their last rate."""
    last = records.age[records.values["qx"] > 0].max(initial=0)
    padding = (records.age > last) & (records.values["qx"] == 0)
    if last < _OLD_AGE or len(set(records.age[padding])) < _FEWEST_PADDED:
        return records
    reason = Reason(f"the zeros after age {last} were left out", matters=True)
    return records.without(records.age > last, reason, settings.ledger)


def _chosen_table(entry: Entry, settings: Settings) -> Table:
    """The table that ``table=`` names, the ultimate rates, or all if they make one table."""
    tables, ultimate = entry.tables, _ultimate_of(entry.tables)
    if settings.table is not None:
        matches = _matching(tables, settings.table, entry.name)
        if ultimate and fold(str(settings.table)) in ("ultimate", "select"):
            matches = [ultimate]
        if len(matches) == 1:
            settings.applied.add(("table", settings.table))
            return _usable(entry, matches[0], ultimate)
        if len(tables) > 1:
            raise OptionError(
                f"{entry.origin} has {'more than one' if matches else 'no'} table "
                f"{settings.table!r}. {_listing(tables)}"
            )
    if ultimate:
        warn(
            f"{entry.origin} is a select table. Only its ultimate rates were read. For its select "
            f"rates too, pass {option_text('table', 'select')}; to read the ultimate ones without "
            f"this note, {option_text('table', 'ultimate')}."
        )
        return ultimate
    if len(tables) == 1 or all("duration" in table.labels for table in tables):
        return _usable(entry, tables[0], ultimate)
    if _are_age_ranges(tables):
        arrays = zip(*((t.points, t.values, t.places) for t in tables), strict=True)
        points, values, places = map(np.concatenate, arrays)
        return replace(tables[0], points=points, values=values, places=places)
    raise ReadError(f"{entry.origin} holds {len(tables)} tables. {_listing(tables)}")


def _ultimate_of(tables: Sequence[Table]) -> Table | None:
    """The last table, if it is by attained age and those before it are select."""
    *earlier, last = tables
    are_select = earlier and all(
        "duration" in table.labels or re.search(r"\bselect\b", table.description.lower())
        for table in earlier
    )
    words = last.description.lower()
    is_select = "ultimate" not in words and re.search(r"\bselect (?:age|period)", words)
    is_by_age_alone = len(set(last.labels.get("age", ()))) == len(last.values)
    return last if are_select and is_by_age_alone and not is_select else None


def _by_attained_age(entry: Entry, ultimate: Table) -> Table:
    """A few entries list the ultimate rate by age at selection, as one more select column."""
    select, ages = entry.tables[0], ultimate.labels["age"]
    if list(select.labels) != ["age", "duration"] or set(select.labels["age"]) != set(ages):
        return ultimate
    durations = select.labels["duration"]
    period, rates = len(set(durations)), dict(zip(ages, ultimate.values, strict=True))
    # Whichever rate is nearer to a row's last select rate is the one that follows it.
    is_nearer = [
        abs(rates[age] - rate) < abs(rates[age + period] - rate)
        for (age, duration), rate in zip(select.points, select.values, strict=True)
        if duration == durations.max() and age + period in rates
    ]
    if period < _LONG_SELECTION or not is_nearer or np.mean(is_nearer) < 0.9:
        return ultimate
    warn(
        f"{entry.origin} lists its ultimate rates by age at selection, so {period} years were "
        "added to their ages."
    )
    shift = [period] + [0] * (len(ultimate.axes) - 1)
    return replace(ultimate, points=ultimate.points + shift)


def _usable(entry: Entry, table: Table, ultimate: Table | None) -> Table:
    if table is ultimate or not (ultimate or "duration" in table.labels):
        return table
    advice = "xmort reads those only together with their ultimate rates"
    if ultimate:
        advice += f": pass {option_text('table', 'select')}, or {option_text('table', 'ultimate')}"
    raise ReadError(
        f"{entry.origin}: {table.description or entry.name!r} has rates by duration, as a select "
        f"table does. {advice}."
    )


def _matching(tables: Sequence[Table], wanted: str | int, name: str) -> list[Table]:
    """The table with this number, counted from 1 as in the library, or those with these words."""
    words = fold(str(wanted))
    if re.fullmatch("-?[0-9]{1,2}", str(wanted).strip()):
        return [table for number, table in enumerate(tables, 1) if number == int(wanted)]
    if len(tables) == 1 and f" {words} " in f" {fold(name)} ":
        return list(tables)
    exact = [table for table in tables if fold(table.description) == words]
    return exact or [table for table in tables if f" {words} " in f" {fold(table.description)} "]


def _listing(tables: Sequence[Table]) -> str:
    names = "; ".join(f"{n}: {table.description!r}" for n, table in enumerate(tables[:20], 1))
    return f"Pick one by its number, or by words of its name, with table= (--table). {names}."


def _are_age_ranges(tables: Sequence[Table]) -> bool:
    """Whether these are the parts of one abridged table, split where the age step changes."""
    varying = "abridged |(?:min|max)imum age.*"
    names = {re.sub(varying, "", fold(table.description)) for table in tables}
    return (
        len(names) == 1
        and all(list(table.labels) == ["age"] for table in tables)
        and all(
            first.labels["age"].max() < second.labels["age"].min() and first.power == second.power
            for first, second in pairwise(tables)
        )
    )
