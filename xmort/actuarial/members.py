"""A table of policies or of a scheme's members, as checked arrays."""

import math
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.by_status import TABLE_CHOICES, TABLE_FOR, YOUNGEST_AGE, table_positions
from xmort.actuarial.contract import OPPOSITE_SEX
from xmort.actuarial.interest import HIGHEST_USUAL_RATE
from xmort.actuarial.terms import Clock, Increases, Rises, Terms, years_between
from xmort.core.arguments import as_number
from xmort.core.labels import RESULT_DIMS, population_dims, shortlist
from xmort.core.result import Data, Result, as_table
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.dates import Days, exact_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.lifetable.survival import Mortality, horizon_needed
from xmort.members.rows import People, Rows
from xmort.members.statuses import statuses_of, warn_of_other_signs

_WORD = re.compile(r"[^\W\d_]{2}")
_STATUS_BY_AGE = np.array(["pensioner", "deferred"], dtype=object)
_LONGEST = 200
_LONGEST_USUAL_GUARANTEE = 30
_OLDEST_RETIREMENT = 120
_HIGHEST_MULTIPLIER = 20
_SPOUSE_COLUMNS = ("spouse_date_of_birth", "spouse_age", "spouse_sex")
_SCHEME_COLUMNS = (
    *("retirement_age", "growth", "revaluation", "guarantee", "multiplier", "spouse_share"),
    *(*_SPOUSE_COLUMNS, "proportion_married", "status", "tranche"),
)
_UNUSED = "If one should, rename it, or give it a role with `columns`."
_NO_SHARE = "No spouse is valued: that needs a column `spouse_share`, such as 0.5 for one half."


class Lives(NamedTuple):
    """Exact ages, and positions along the table's dimensions. A NaN multiplier is the call's."""

    age: Floats
    born: Days
    places: dict[Hashable, Ints]
    multiplier: Floats

    def take(self, positions: Ints) -> "Lives":
        return _taken(self, positions)


@dataclass(frozen=True)
class Members:
    """Pensions of ``amount`` a year, paid from ``start`` years after the valuation for ``term``.

    There is one for each tranche of each living member. ``row`` is its position in the user's
    table, and the tranches of one ``life`` share a number.
    """

    row: Ints
    life: Ints
    tranche: np.ndarray
    status: np.ndarray
    lives: Lives
    spouses: Lives
    amount: Floats
    start: Floats
    retirement_age: Floats
    term: Floats
    guarantee: Floats
    growth: Rises
    revaluation: Rises
    spouse_share: Floats
    proportion_married: Floats
    assumed: dict[str, Bools]
    """Whose cells were blank, by the role that was filled in."""

    @classmethod
    def of(cls, all_rows: Rows, table: xr.DataArray, clock: Clock, terms: Terms) -> "Members":
        """Check the rows against the life table that will value them."""
        all_rows.require(*([] if "date_of_birth" in all_rows else ["age"]), "amount")
        stated, life = statuses_of(all_rows, terms.statuses, clock.date), all_rows.lives()
        has_own_id = ~_is_succeeded(all_rows, stated)
        identified = all_rows.take(has_own_id)
        identified.check_tranches_agree(life[has_own_id], {"status": stated[has_own_id]})
        if not (is_alive := stated != "dead").any():
            raise OptionError(f"Every member in {all_rows.source} is dead.")
        rows, stated, life = all_rows.take(is_alive), stated[is_alive], life[is_alive]
        age, born = _ages(rows, "", table, clock, np.ones(len(rows), dtype=bool))
        rows.refuse("date_of_birth" if "age" not in rows else "age", np.isnan(age), "is missing")
        start, retirement_age = _start(rows, age, stated)
        is_unstated = stated == ""
        warn_of_other_signs(rows, is_unstated, ~np.isnan(retirement_age))
        status = np.where(is_unstated, _STATUS_BY_AGE[(start > 0).astype(int)], stated)
        multiplier = rows.fractions("multiplier", 0, _HIGHEST_MULTIPLIER)
        rows.refuse("multiplier", multiplier == 0, "is not above 0: leave it blank for the table's")
        lives = Lives(age, born, _places(rows, table, status), multiplier)
        _check_status_ages(rows, "", table, lives, np.ones(len(rows), dtype=bool))

        at, pensions = _pensions(rows, terms.increases, start > 0)
        pensions["spouse_share"] *= status[at] != "dependant"
        proportion = _shares(rows, "proportion_married", 1)
        married = np.bincount(at, pensions["spouse_share"], len(rows)) * proportion > 0
        _check_tranches_wait(rows, life, start, stated)
        spouses, is_age_assumed = _spouses(rows, table, clock, lives, married, terms.age_gap)
        rows.check_tranches_agree(life, _of_life(rows, "", lives))
        rows.take(married).check_tranches_agree(
            life[married], _taken(_of_life(rows, "spouse_", spouses), married)
        )
        blanks = {role: married & rows.blank(role) for role in ("spouse_sex", "proportion_married")}
        blanks |= {"spouse_age": is_age_assumed, "status": is_unstated}
        by_row = {
            "row": np.flatnonzero(is_alive),
            "life": life,
            "status": status,
            "lives": lives,
            "spouses": spouses,
            "start": start,
            "retirement_age": retirement_age,
            "term": _whole_years(rows, "term", 1, "in years, or blank for life", np.inf, "life"),
            "guarantee": _guarantee(rows, clock, start),
            "proportion_married": proportion,
        }
        assumed = _taken(blanks, at) | pensions.pop("assumed")
        _check_identifiers(identified, clock)
        return cls(**_taken(by_row, at), **pensions, assumed=assumed)

    @property
    def spouse_part(self) -> Floats:
        return self.spouse_share * self.proportion_married

    @property
    def married(self) -> Ints:
        """The positions of the pensions that pass to a spouse."""
        return np.flatnonzero(self.spouse_part > 0)

    def count_lives(self, chosen: Bools | slice = slice(None)) -> int:
        return int(np.count_nonzero(np.bincount(self.life[chosen])))

    def take(self, positions: Ints | Bools) -> "Members":
        return Members(**{f.name: _taken(getattr(self, f.name), positions) for f in fields(self)})

    def in_used_places(self) -> tuple["Members", dict[Hashable, Ints]]:
        """The positions where somebody lives, and the members placed in a table of only those."""
        used = {
            dim: np.flatnonzero(np.bincount(np.append(at, self.spouses.places[dim][self.married])))
            for dim, at in self.lives.places.items()
        }
        lives, spouses = (
            who._replace(places={dim: used[dim].searchsorted(at) for dim, at in who.places.items()})
            for who in (self.lives, self.spouses)
        )
        return replace(self, lives=lives, spouses=spouses), used


def _taken(arrays: Any, positions: Ints | Bools) -> Any:
    """An array at ``positions``, or each of those in a dict or a named tuple."""
    if isinstance(arrays, dict):
        return {name: _taken(array, positions) for name, array in arrays.items()}
    if isinstance(arrays, tuple):
        return type(arrays)(*(_taken(array, positions) for array in arrays))
    return arrays[positions]


def _joined(parts: Sequence[Any]) -> Any:
    """Arrays end to end, or each of those in dicts or named tuples."""
    if isinstance(first := parts[0], dict):
        return {name: _joined([part[name] for part in parts]) for name in first}
    if isinstance(first, tuple):
        return type(first)(*map(_joined, zip(*parts, strict=True)))
    return np.concatenate(parts)


def _pensions(rows: Rows, increases: Increases, waits: Bools) -> tuple[Ints, dict[str, Any]]:
    """The row of each tranche, and the fields of `Members` in which tranches differ."""
    tranches, positions, parts = rows.tranches(), [], []
    for heading, whole in tranches.items():
        is_paid = ~whole.blank("amount") | (len(tranches) == 1)
        part = whole.take(is_paid)
        amount = part.numbers("amount")
        part.refuse("amount", ~(amount >= 0) | np.isinf(amount), "is not an amount of 0 or more")
        names = np.full(len(part), heading, dtype=object) if heading else part.texts("tranche")
        growth, takes_default = _growth(part, increases, names)
        revaluation, is_revalued = _stated_rises(part, "revaluation", increases)
        rises = (growth.rate != 0) | (growth.curve > 0)
        _warn_of_blank_words(part, "growth", increases, rises)
        _warn_of_blank_words(part, "revaluation", increases, rises & waits[is_paid])
        positions.append(np.flatnonzero(is_paid))
        parts.append(
            {
                "tranche": names,
                "amount": amount,
                "growth": growth,
                "revaluation": either(is_revalued, revaluation, growth),
                "spouse_share": _shares(part, "spouse_share", 0),
                "assumed": {"growth": takes_default, "revaluation": ~is_revalued},
            }
        )
    at = np.concatenate(positions)
    next(iter(tranches.values())).refuse("amount", np.bincount(at, minlength=len(rows)) == 0, "")
    return at, _joined(parts)


def either(condition: Bools, chosen: Rises, otherwise: Rises) -> Rises:
    rate, curve = (np.where(condition, *pair) for pair in zip(chosen, otherwise, strict=True))
    return Rises(rate, curve)


def _growth(rows: Rows, increases: Increases, tranches: np.ndarray) -> tuple[Rises, Bools]:
    """As stated, or else those of the tranche's name, or else the call's; and who has the last."""
    stated, is_stated = _stated_rises(rows, "growth", increases)
    of_tranche = np.where(tranches == "", -1, increases.find(tranches))
    (default,) = increases.find(np.array([""], dtype=object))
    takes_default = ~is_stated & (of_tranche < 0)
    if default < 0 and takes_default.any():
        warn(
            f"{takes_default.sum():,} pensions in {rows.source} state no increase, and get none. "
            "Give them a label, or give `growth` a rate for the empty label.",
            DataWarning,
        )
    unstated = increases.rises(np.where(of_tranche < 0, default, of_tranche))
    return either(is_stated, stated, unstated), takes_default


def _stated_rises(rows: Rows, role: str, increases: Increases) -> tuple[Rises, Bools]:
    """The column ``growth`` or ``revaluation``, and where it is filled."""
    is_numeric = role not in rows or rows.column(role).dtype.kind in "iuf"
    label = np.full(len(rows), -1)
    if not is_numeric or any(text[:1].isdigit() for text in increases.by_label):
        texts = rows.texts(role)
        label = np.where(texts == "", -1, increases.find(texts))
        words = [
            text for text in pd.unique(texts[(label < 0) & ~rows.blank(role)]) if _WORD.search(text)
        ]
        advice = dict.fromkeys([*filter(None, increases.by_label), *words[:20]], "RATE")
        cause = f"is not a rate. Say what each label means, with growth={advice}"
        rows.refuse(role, pd.Series(texts).isin(words).to_numpy(), cause)
    plain = rows.take(label < 0)
    rates = plain.fractions(role, -0.5, 0.5)
    plain.warn(
        role, np.abs(rates) >= HIGHEST_USUAL_RATE, "is 25% a year or more: for 0.5%, write 0.005"
    )
    rises = increases.rises(label)
    rises.rate[label < 0] = rates
    return rises, ~np.isnan(rises.rate)


def _warn_of_blank_words(rows: Rows, role: str, increases: Increases, rises: Bools) -> None:
    """Warn where a pension ``rises`` by default, though its "None" or "-" may mean no increase."""
    if role not in rows or rows.column(role).dtype.kind in "iuf":
        return
    texts = rows.texts(role)
    if (doubtful := rises & rows.blank(role) & (texts != "") & (increases.find(texts) < 0)).any():
        advice = dict.fromkeys(increases.by_label, "RATE") | dict.fromkeys(texts[doubtful], 0)
        cause = "is taken for a blank, so the pension rises as others do. If it means no increase, "
        rows.warn(role, doubtful, f"{cause}give growth={advice}")


def _guarantee(rows: Rows, clock: Clock, start: Floats) -> Floats:
    """The years of payment that are certain, from ``start``."""
    years = rows.between("guarantee", 0, 100, "is not a number of years from 0 to 100")
    rows.warn("guarantee", years > _LONGEST_USUAL_GUARANTEE, "is read as years, not months")
    if "guarantee_end" in rows:
        today = clock.day("guarantee_end")
        ends = rows.dates("guarantee_end", latest=today + 365 * _LONGEST_USUAL_GUARANTEE)
        years = np.where(np.isnat(ends), years, np.maximum(years_between(today, ends) - start, 0))
        rows.refuse("guarantee_end", years > 100, "is more than 100 years away")
        is_long = ~np.isnat(ends) & (years > _LONGEST_USUAL_GUARANTEE)
        cause = (
            f"guarantees over {_LONGEST_USUAL_GUARANTEE} years. For no guarantee, leave it blank"
        )
        rows.warn("guarantee_end", is_long, cause)
    return np.nan_to_num(years)


def _of_life(rows: Rows, prefix: str, lives: Lives) -> dict[str, np.ndarray]:
    """What the tranches of one life must agree in, by role."""
    if "tranche" not in rows:
        return {}
    birth = f"{prefix}date_of_birth" if f"{prefix}date_of_birth" in rows else f"{prefix}age"
    if prefix:
        return {"spouse_sex": lives.places.get("sex", 0 * lives.age), birth: lives.age}
    facts = {birth: lives.age, "sex": rows.sexes("sex", "").to_numpy()}
    facts |= {str(dim): at for dim, at in lives.places.items() if dim not in ("sex", TABLE_FOR)}
    return facts | {"multiplier": np.nan_to_num(lives.multiplier)}


def _check_tranches_wait(rows: Rows, life: Ints, start: Floats, stated: np.ndarray) -> None:
    """A retirement age on only the first row of a life would put its other tranches in payment."""
    if "tranche" in rows and "retirement_age" in rows:
        is_open = (stated == "") & rows.blank("retirement_age") & rows.blank("deferral")
        cause = "has no retirement age, so it is in payment, though the life's others are deferred"
        rows.warn("tranche", is_open & np.isin(life, life[start > 0]), cause)


def _check_status_ages(
    rows: Rows, prefix: str, table: xr.DataArray, lives: Lives, needed: Bools
) -> None:
    if YOUNGEST_AGE in table.coords and TABLE_FOR in lives.places:
        youngest = table[YOUNGEST_AGE].values[lives.places[TABLE_FOR]]
        roles = [f"{prefix}date_of_birth", f"{prefix}age", "spouse_share"]
        cause = f"gives {'the spouse ' * bool(prefix)}an age below those in the table of its status"
        rows.refuse(next(r for r in roles if r in rows), needed & (lives.age < youngest), cause)


def warn_of_unused(rows: Rows) -> None:
    is_unpaid = "spouse_share" not in rows and any(role in rows for role in _SPOUSE_COLUMNS)
    rows.warn_of_unused(_NO_SHARE if is_unpaid else _UNUSED)


def _ages(
    rows: Rows, prefix: str, table: xr.DataArray, clock: Clock, needed: Bools
) -> tuple[Floats, Days]:
    """Exact ages from dates of birth, or else as stated or NaN; and those dates, or NaT."""
    stated, born = f"{prefix}age", f"{prefix}date_of_birth"
    youngest, oldest = table["age"].values[[0, -1]].tolist()
    ages = f"the ages of the life table, {youngest} to {oldest}"
    age, days = rows.numbers(stated), np.full(len(rows), "NaT", dtype="datetime64[D]")
    rows.refuse(stated, np.isnan(age) & ~rows.blank(stated), "is not a number")
    # Without a date, stated ages say more than dates of birth do.
    if born in rows and (clock.has_date or np.isnan(age[needed]).any()):
        today = clock.day(born)
        if clock.is_default and not (prefix and "date_of_birth" in rows):
            warn(
                f"Ages are taken on {today}. For another day of valuation, give `date`.",
                DataWarning,
            )
        days = rows.dates(born, latest=today)
        rows.refuse(born, days > today, f"is after the valuation date, {today}")
        exact = exact_age(days, today)
        outside = needed & ((exact < youngest) | (exact >= oldest + 1))
        rows.refuse(born, outside, f"gives an age on {today} outside {ages}")
        rows.warn(stated, np.abs(age - exact) > 1.5, f"disagrees with `{born}`, which is used")
        age = np.where(np.isnan(exact), age, exact)
    rows.refuse(stated, needed & ((age < youngest) | (age >= oldest + 1)), f"is outside {ages}")
    return age, days


def _places(rows: Rows, table: xr.DataArray, status: np.ndarray) -> dict[Hashable, Ints]:
    """Positions along each dimension that has a column. A selected label must match too."""
    dims = [dim for dim in population_dims(table) if dim != "path"]
    selected = [name for name, labels in table.coords.items() if labels.ndim == 0]
    labelled = dims + [name for name in selected if name not in ("year", *RESULT_DIMS)]
    if table.sizes.get("sex", 1) > 1:
        rows.require("sex")
    elif not _is_by_sex(table):
        if (rows.sexes("sex", blank="total") != "total").any():
            warn(f"The table is not by sex, so {rows.source} is valued without it.", DataWarning)
        labelled = [name for name in labelled if name != "sex"]
    by_status = _status_dim(rows, table)
    places = {n: rows.positions(n, table[n]) for n in labelled if n in rows and n != by_status}
    if by_status:
        places[by_status] = table_positions(status, table[by_status].values.tolist())
        if (is_lacking := places[by_status] < 0).any():
            raise OptionError(f"There is no table for the status {status[is_lacking][0]!r}.")
    places.setdefault("sex", np.zeros(len(rows), dtype=np.int64))
    return {name: positions for name, positions in places.items() if name in dims}


def _status_dim(rows: Rows, table: xr.DataArray) -> str | None:
    """The dimension of tables by status. A user's own ``status`` counts if its labels are those."""
    if TABLE_FOR in table.dims:
        return TABLE_FOR
    is_known = "status" in table.indexes and set(table["status"].values) <= set(TABLE_CHOICES)
    return "status" if is_known and ("status" in rows or "sheet" in rows) else None


def _is_by_sex(table: xr.DataArray) -> bool:
    return "sex" in table.coords and bool((table["sex"] != "total").any())


def _start(rows: Rows, age: Floats, status: np.ndarray) -> tuple[Floats, Floats]:
    """The years until payments start, and the retirement age of those who wait for it."""
    is_paid = (status == "pensioner") | (status == "dependant")
    deferral = _whole_years(rows, "deferral", 0, "in years", 0)
    cause = f"is not an age from 0 to {_OLDEST_RETIREMENT}"
    retirement = rows.between("retirement_age", 0, _OLDEST_RETIREMENT, cause)
    waiting = np.maximum(retirement - age, 0)
    both = (deferral > 0) & (np.abs(waiting - deferral) >= 1)
    rows.refuse("deferral", both & ~is_paid, "disagrees with `retirement_age`: give one of the two")
    if (is_open := (status == "deferred") & np.isnan(retirement) & rows.blank("deferral")).any():
        raise OptionError(
            f"In {rows.source}, {rows.name_of(np.argmax(is_open))}: the member is deferred, but "
            "has no `retirement_age` or `deferral`."
        )
    start = np.where(is_paid, 0, np.where(np.isnan(retirement), deferral, waiting))
    return start, np.where(start > 0, retirement, np.nan)


def _whole_years(rows: Rows, role: str, low: int, note: str, blank: float, *words: str) -> Floats:
    years = np.where(rows.blank(role, *words), blank, rows.numbers(role))
    valid = (years == blank) | ((years >= low) & (years <= _LONGEST) & (years == years.round()))
    rows.refuse(role, ~valid, f"is not a whole number from {low} to {_LONGEST} ({note})")
    return years


def _shares(rows: Rows, role: str, blank: float) -> Floats:
    return np.nan_to_num(rows.fractions(role, 0, 1), nan=blank)


def _spouses(
    rows: Rows, table: xr.DataArray, clock: Clock, members: Lives, married: Bools, age_gap: float
) -> tuple[Lives, Bools]:
    """A spouse for each row, which counts if it is ``married``; and whose age is assumed."""
    places, multiplier = dict(members.places), np.full(len(rows), np.nan)
    age_gap = as_number(age_gap, "age_gap")
    if "spouse_share" not in rows:
        return members._replace(multiplier=multiplier), married
    if dim := _status_dim(rows, table):
        tables = table[dim].values.tolist()
        if {"spouse", "dependant"} & set(tables):
            places[dim] = table_positions(np.full(len(rows), "spouse", dtype=object), tables)
    member_sex = rows.sexes(
        "sex", blank=str(table.coords["sex"].item()) if _one_sex(table) else "total"
    )
    sex = rows.sexes("spouse_sex", blank=member_sex.map(OPPOSITE_SEX))
    if _is_by_sex(table):
        sexes = table["sex"].values.ravel().tolist()
        positions = pd.Index(sexes).get_indexer(sex)
        cause = f"is not in the life table, which has {shortlist(sexes)}"
        rows.refuse("spouse_sex", married & (positions < 0) & ~rows.blank("spouse_sex"), cause)
        rows.refuse(
            "spouse_share", married & (positions < 0), f"needs the other sex, which {cause}"
        )
        if "sex" in places:
            places["sex"] = positions
    age, born = _ages(rows, "spouse_", table, clock, married)
    # A man is older than his wife by the gap. Where the sexes are unknown, the member is older.
    older_by = (
        np.select([member_sex == "total", member_sex == sex, member_sex == "male"], [1, 0, 1], -1)
        * age_gap
    )
    assumed = np.clip(members.age - older_by, *table["age"].values[[0, -1]])
    unknown = np.isnan(age)
    spouses = Lives(np.where(unknown, assumed, age), born, places, multiplier)
    _check_status_ages(rows, "spouse_", table, spouses, married & ~unknown)
    return spouses, married & unknown


def _one_sex(table: xr.DataArray) -> bool:
    return "sex" in table.coords and table["sex"].size == 1


def _is_succeeded(rows: Rows, status: np.ndarray) -> Bools:
    """The rows of the dead whose identifier a dependant with another birth now has."""
    is_dead, is_heir = status == "dead", status == "dependant"
    if "id" not in rows or not (is_dead.any() and is_heir.any()):
        return np.zeros(len(rows), dtype=bool)
    ids = pd.Index(rows.identifiers(), dtype=object)
    births = rows.texts("date_of_birth" if "date_of_birth" in rows else "age")
    people = pd.MultiIndex.from_arrays([ids, births])
    return is_dead & ids.isin(ids[is_heir]) & ~people.isin(people[is_heir])


def _check_identifiers(rows: Rows, clock: Clock) -> None:
    """Check for repeated identifiers: an error in a scheme, and a warning among plain policies."""
    if (repeated := rows.repeated_identifier()) is None:
        return
    if clock.has_date or "age" not in rows or any(role in rows for role in _SCHEME_COLUMNS):
        raise OptionError(repeated)
    warn(repeated, DataWarning)


def horizon_for(tables: Data, people: People, arguments: Mapping[str, Any]) -> int:
    """The years after the last of ``tables`` that the youngest life needs, on the cohort basis.

    ``arguments`` are those of `value_portfolio`. The valuation is on their ``date``, at the start
    of their ``year``, or else at that of the next year.
    """
    terms = Terms.among(arguments)
    rows = Rows(people, columns=terms.columns, dayfirst=terms.dayfirst)
    date, year = terms.date, terms.year
    result = Result.parse(tables)
    table, following = result.point, int(result.point.years.max()) + 1
    mortality = Mortality.of(result, table, "cohort")
    clock = Clock.of(mortality, date, following if date is None and year is None else year)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The valuation warns.
        members = Members.of(rows, table.deaths, clock, terms)
    youngest = (
        np.append(members.lives.age, members.spouses.age[members.married]).min() - clock.elapsed
    )
    years = np.ceil(members.start + members.term).max() + (clock.elapsed > 0)
    return horizon_needed(table.ages, math.floor(youngest), years, delay=clock.year - following)


def in_last_year_of(table: Data, base: Data) -> xr.DataArray:
    """A base table in place of a population's, since its ages set the horizon and may run on."""
    one_year = as_table(base).isel({"year": 0}).drop_labels("year").to_xarray()
    return one_year.expand_dims(year=table["year"].values[-1:])
