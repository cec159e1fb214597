"""A table of policies or of a scheme's members, as checked arrays."""

import math
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.contract import OPPOSITE_SEX
from xmort.actuarial.interest import HIGHEST_USUAL_RATE
from xmort.core.arguments import as_number
from xmort.core.labels import RESULT_DIMS, population_dims, shortlist
from xmort.core.result import Data, Result, as_table
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.dates import DateLike, as_date, decimal_year, exact_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.lifetable.survival import Mortality, horizon_needed
from xmort.members.rows import People, Rows

AGE_GAP = 3.0
_LONGEST = 200
_LONGEST_USUAL_GUARANTEE = 30
_OLDEST_RETIREMENT = 120
_HIGHEST_MULTIPLIER = 20
_SPOUSE_COLUMNS = ("spouse_date_of_birth", "spouse_age", "spouse_sex")
_SCHEME_COLUMNS = (
    *("retirement_age", "growth", "revaluation", "guarantee", "multiplier", "spouse_share"),
    *(*_SPOUSE_COLUMNS, "proportion_married"),
)
_UNUSED = (
    f"Those that do are age or date_of_birth, sex, amount, term, deferral, "
    f"{', '.join(_SCHEME_COLUMNS)} and the table's dimensions. To use another, rename it, or "
    "give it a role with `columns`."
)
_NO_SHARE = "No spouse is valued: that needs a column `spouse_share`, such as 0.5 for one half."


@dataclass(frozen=True)
class Clock:
    """Lives are followed from 1 January of ``table_year``, and ``elapsed`` of it has passed.

    ``date`` is None if neither the call nor the table has a year. Where mortality does not
    change with time, ``elapsed`` is 0.
    """

    date: np.datetime64 | None
    table_year: int
    elapsed: float = 0.0
    has_date: bool = False
    is_default: bool = False

    @classmethod
    def of(cls, mortality: Mortality, date: DateLike | None, year: int | None) -> "Clock":
        """On the period basis, ``year`` may pick the table while ``date`` gives the ages."""
        year = None if year is None else int(as_number(year, "year", whole=True))
        if date is None:
            start = int(mortality.start_year(year))
            new_year = np.datetime64(start - 1970, "Y").astype("datetime64[D]")
            return cls(new_year if start else None, start, is_default=year is None)
        day = as_date(date, "date")
        start, elapsed = int(decimal_year(day)), float(decimal_year(day) % 1)
        if mortality.basis == "period" or not mortality.years:
            only = mortality.years[0] if len(mortality.years) == 1 else start
            return cls(day, only if year is None else year, has_date=True)
        if year not in (None, start):
            raise OptionError(f"The date {day} is not in the year {year}. Give only the date.")
        return cls(day, start, elapsed, has_date=True)

    @property
    def year(self) -> int:
        """The calendar year of the valuation, or 0."""
        return 0 if self.date is None else int(decimal_year(self.date))


@dataclass(frozen=True)
class Lives:
    """Exact ages, and positions along the table's dimensions. A NaN multiplier is the call's."""

    age: Floats
    places: dict[Hashable, Ints]
    multiplier: Floats


@dataclass(frozen=True)
class Members:
    """Pensions of ``amount`` a year, paid from ``start`` years after the valuation for ``term``.

    The members at the positions ``married`` have ``spouses``, who get ``spouse_part`` of it.
    """

    labels: pd.Index
    identifiers: np.ndarray | None
    lives: Lives
    amount: Floats
    start: Floats
    term: Floats
    guarantee: Floats
    growth: Floats
    revaluation: Floats
    married: Ints
    spouses: Lives
    spouse_part: Floats
    n_assumed_ages: int

    @classmethod
    def of(
        cls, rows: Rows, table: xr.DataArray, clock: Clock, growth: float, age_gap: float
    ) -> "Members":
        """Check ``rows`` against the life table that will value them."""
        rows.require(*([] if "date_of_birth" in rows else ["age"]), "amount")
        age = _ages(rows, "", table, clock, np.ones(len(rows), dtype=bool))
        rows.refuse("date_of_birth" if "age" not in rows else "age", np.isnan(age), "is missing")
        amount = rows.numbers("amount")
        rows.refuse("amount", ~(amount >= 0) | np.isinf(amount), "is not an amount of 0 or more")
        multiplier = rows.fractions("multiplier", 0, _HIGHEST_MULTIPLIER)
        rows.refuse("multiplier", multiplier == 0, "is not above 0: leave it blank for the table's")
        lives = Lives(age, _places(rows, table), multiplier)
        rises = yearly_rises(rows, "growth", growth)
        part = _shares(rows, "spouse_share", 0) * _shares(rows, "proportion_married", 1)
        spouses, n_assumed_ages = _spouses(rows, table, clock, lives, part > 0, age_gap)
        guarantee = rows.between("guarantee", 0, 100, "is not a number of years from 0 to 100")
        rows.warn("guarantee", guarantee > _LONGEST_USUAL_GUARANTEE, "is read as years, not months")
        members = cls(
            labels=rows.frame.index,
            identifiers=rows.identifiers(),
            lives=lives,
            amount=amount,
            start=_start(rows, age),
            term=_whole_years(rows, "term", 1, "in years, or blank for life", np.inf, "life"),
            guarantee=np.nan_to_num(guarantee),
            growth=rises,
            revaluation=yearly_rises(rows, "revaluation", rises),
            married=np.flatnonzero(part > 0),
            spouses=spouses,
            spouse_part=part[part > 0],
            n_assumed_ages=n_assumed_ages,
        )
        _check_identifiers(rows, clock)
        is_unpaid = "spouse_share" not in rows and any(role in rows for role in _SPOUSE_COLUMNS)
        rows.warn_of_unused(_NO_SHARE if is_unpaid else _UNUSED)
        return members

    def in_used_places(self) -> tuple["Members", dict[Hashable, Ints]]:
        """The positions where somebody lives, and the members placed in a table of only those."""
        used = {
            dim: np.flatnonzero(np.bincount(np.append(positions, self.spouses.places[dim])))
            for dim, positions in self.lives.places.items()
        }
        lives, spouses = (
            replace(who, places={dim: used[dim].searchsorted(at) for dim, at in who.places.items()})
            for who in (self.lives, self.spouses)
        )
        return replace(self, lives=lives, spouses=spouses), used


def _ages(rows: Rows, prefix: str, table: xr.DataArray, clock: Clock, needed: Bools) -> Floats:
    """Exact ages from dates of birth, or else as stated; NaN where a row has neither."""
    stated, born = f"{prefix}age", f"{prefix}date_of_birth"
    youngest, oldest = table["age"].values[[0, -1]].tolist()
    ages = f"the ages of the life table, {youngest} to {oldest}"
    age = rows.numbers(stated)
    rows.refuse(stated, np.isnan(age) & ~rows.blank(stated), "is not a number")
    # Without a date, stated ages say more than dates of birth do.
    if born in rows and (clock.has_date or np.isnan(age[needed]).any()):
        if clock.date is None:
            raise OptionError(f"`{born}` needs the day of the valuation: give date='2025-06-30'.")
        if clock.is_default and not (prefix and "date_of_birth" in rows):
            warn(
                f"Ages are taken on {clock.date}. For another day of valuation, give `date`.",
                DataWarning,
            )
        days = rows.dates(born, latest=clock.date)
        rows.refuse(born, days > clock.date, f"is after the valuation date, {clock.date}")
        exact = exact_age(days, clock.date)
        outside = needed & ((exact < youngest) | (exact >= oldest + 1))
        rows.refuse(born, outside, f"gives an age on {clock.date} outside {ages}")
        rows.warn(stated, np.abs(age - exact) > 1.5, f"disagrees with `{born}`, which is used")
        age = np.where(np.isnan(exact), age, exact)
    rows.refuse(stated, needed & ((age < youngest) | (age >= oldest + 1)), f"is outside {ages}")
    return age


def _places(rows: Rows, table: xr.DataArray) -> dict[Hashable, Ints]:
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
    places = {name: rows.positions(name, table[name]) for name in labelled if name in rows}
    places.setdefault("sex", np.zeros(len(rows), dtype=np.int64))
    return {name: positions for name, positions in places.items() if name in dims}


def _is_by_sex(table: xr.DataArray) -> bool:
    return "sex" in table.coords and bool((table["sex"] != "total").any())


def _start(rows: Rows, age: Floats) -> Floats:
    deferral = _whole_years(rows, "deferral", 0, "in years", 0)
    cause = f"is not an age from 0 to {_OLDEST_RETIREMENT}"
    retirement = rows.between("retirement_age", 0, _OLDEST_RETIREMENT, cause)
    waiting = np.maximum(retirement - age, 0)
    both = (deferral > 0) & (np.abs(waiting - deferral) >= 1)
    rows.refuse("deferral", both, "disagrees with `retirement_age`: give one of the two")
    return np.where(np.isnan(retirement), deferral, waiting)


def _whole_years(rows: Rows, role: str, low: int, note: str, blank: float, *words: str) -> Floats:
    years = np.where(rows.blank(role, *words), blank, rows.numbers(role))
    valid = (years == blank) | ((years >= low) & (years <= _LONGEST) & (years == years.round()))
    rows.refuse(role, ~valid, f"is not a whole number from {low} to {_LONGEST} ({note})")
    return years


def yearly_rises(rows: Rows, role: str, blank: Floats | float) -> Floats:
    """The column ``growth`` or ``revaluation``."""
    rises = rows.fractions(role, -0.5, 0.5)
    rows.warn(
        role, np.abs(rises) >= HIGHEST_USUAL_RATE, "is 25% a year or more: for 0.5%, write 0.005"
    )
    return np.where(np.isnan(rises), blank, rises)


def _shares(rows: Rows, role: str, blank: float) -> Floats:
    return np.nan_to_num(rows.fractions(role, 0, 1), nan=blank)


def _spouses(
    rows: Rows, table: xr.DataArray, clock: Clock, members: Lives, married: Bools, age_gap: float
) -> tuple[Lives, int]:
    """The spouses of the ``married``, and how many of their ages come from ``age_gap``."""
    places = {dim: positions[married] for dim, positions in members.places.items()}
    multiplier = np.full(married.sum(), np.nan)
    if "spouse_share" not in rows:
        return Lives(members.age[married], places, multiplier), 0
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
            places["sex"] = positions[married]
    age = _ages(rows, "spouse_", table, clock, married)
    # A man is older than his wife by the gap. Where the sexes are unknown, the member is older.
    older_by = (
        np.select([member_sex == "total", member_sex == sex, member_sex == "male"], [1, 0, 1], -1)
        * age_gap
    )
    assumed = np.clip(members.age - older_by, *table["age"].values[[0, -1]])
    unknown = np.isnan(age)
    lives = Lives(np.where(unknown, assumed, age)[married], places, multiplier)
    return lives, int(unknown[married].sum())


def _one_sex(table: xr.DataArray) -> bool:
    return "sex" in table.coords and table["sex"].size == 1


def _check_identifiers(rows: Rows, clock: Clock) -> None:
    """Check for repeated identifiers: an error in a scheme, and a warning among plain policies."""
    if (repeated := rows.repeated_identifier()) is None:
        return
    if clock.has_date or "age" not in rows or any(role in rows for role in _SCHEME_COLUMNS):
        raise OptionError(repeated)
    warn(repeated, DataWarning)


def horizon_for(tables: Data, people: People, terms: Mapping[str, Any]) -> int:
    """The years after the last of ``tables`` that the youngest life needs, on the cohort basis.

    ``terms`` are arguments of `value_portfolio`. The valuation is on their ``date``, at the start
    of their ``year``, or else at that of the next year.
    """
    rows = Rows(people, columns=terms.get("columns"), dayfirst=terms.get("dayfirst"))
    date, year = terms.get("date"), terms.get("year")
    result = Result.parse(tables)
    table, following = result.point, int(result.point.years.max()) + 1
    mortality = Mortality.of(result, table, "cohort")
    clock = Clock.of(mortality, date, following if date is None and year is None else year)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The valuation warns.
        members = Members.of(rows, table.deaths, clock, 0, terms.get("age_gap", AGE_GAP))
    youngest = np.append(members.lives.age, members.spouses.age).min() - clock.elapsed
    years = np.ceil(members.start + members.term).max() + (clock.elapsed > 0)
    return horizon_needed(table.ages, math.floor(youngest), years, delay=clock.year - following)


def in_last_year_of(table: Data, base: Data) -> xr.DataArray:
    """A base table in place of a population's, since its ages set the horizon and may run on."""
    one_year = as_table(base).isel({"year": 0}).drop_labels("year").to_xarray()
    return one_year.expand_dims(year=table["year"].values[-1:])
