"""Which of the tables in an entry of the Society of Actuaries' library to read."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.reading.formats.soa_entry import Entry, Table
from xmort.io.reading.options import Settings, option_text
from xmort.io.reading.vocabulary.words import fold

# Over a shorter select period, rates rise too little to show how the ultimate ones are listed.
_LONG_SELECTION = 10


def chosen_table(entry: Entry, settings: Settings) -> Table:
    """The table that ``table=`` names, the ultimate rates, or all if they make one table."""
    tables, ultimate = entry.tables, ultimate_of(entry.tables)
    if settings.table is not None:
        matches = _matching(tables, settings.table, entry.name)
        if ultimate and fold(str(settings.table)) == "ultimate":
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
            f"{entry.origin} is a select table. Only its ultimate rates were read. To read them "
            f"without this note, pass {option_text('table', 'ultimate')}.",
            DataWarning,
        )
        return ultimate
    if len(tables) == 1 or all("duration" in table.labels for table in tables):
        return _usable(entry, tables[0], ultimate)
    if _are_age_ranges(tables):
        return replace(tables[0], cells=[cell for table in tables for cell in table.cells])
    raise ReadError(f"{entry.origin} holds {len(tables)} tables. {_listing(tables)}")


def ultimate_of(tables: Sequence[Table]) -> Table | None:
    """The last table, if it is by attained age and those before it are select."""
    *earlier, last = tables
    are_select = earlier and all(
        "duration" in table.labels or re.search(r"\bselect\b", table.description.lower())
        for table in earlier
    )
    words = last.description.lower()
    is_select = "ultimate" not in words and re.search(r"\bselect (?:age|period)", words)
    return last if are_select and last.is_by_age_alone and not is_select else None


def by_attained_age(entry: Entry, ultimate: Table) -> Table:
    """A few entries list the ultimate rate by age at selection, as one more select column."""
    select, ages = entry.tables[0], ultimate.labels["age"]
    if list(select.labels) != ["age", "duration"] or set(select.labels["age"]) != set(ages):
        return ultimate
    durations = select.labels["duration"]
    period, rates = len(set(durations)), {cell.labels[0]: cell.value for cell in ultimate.cells}
    # Whichever rate is nearer to a row's last select rate is the one that follows it.
    is_nearer = [
        abs(rates[age] - cell.value) < abs(rates[age + period] - cell.value)
        for cell in select.cells
        if cell.labels[1] == durations.max() and (age := cell.labels[0]) + period in rates
    ]
    if period < _LONG_SELECTION or not is_nearer or np.mean(is_nearer) < 0.9:
        return ultimate
    warn(
        f"{entry.origin} lists its ultimate rates by age at selection, so {period} years were "
        "added to their ages.",
        DataWarning,
    )
    cells = [c._replace(labels=(c.labels[0] + period, *c.labels[1:])) for c in ultimate.cells]
    return replace(ultimate, cells=cells)


def _usable(entry: Entry, table: Table, ultimate: Table | None) -> Table:
    if table is ultimate or not (ultimate or "duration" in table.labels):
        return table
    advice = f" Its ultimate rates are {option_text('table', 'ultimate')}." if ultimate else ""
    raise ReadError(
        f"{entry.origin}: {table.description or entry.name!r} has rates by duration, as a select "
        f"table does. xmort reads rates by attained age, and by calendar year.{advice}"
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
