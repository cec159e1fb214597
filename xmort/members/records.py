"""The records of an experience study: single lives, or deaths and exposure in groups."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, OptionError, warn
from xmort.io.dates import DateLike, Days, as_date, decimal_year, exact_age
from xmort.io.vocabulary.labels import parse_age
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.members.rows import Rows, first_rows
from xmort.members.statuses import MEANINGS, meaning_of
from xmort.validation import check_choice

# Only in a column `died`: as a status, D may stand for deferred.
_YES_OR_NO = dict.fromkeys(("1", "true", "t", "yes", "y", "x", "d"), "dead") | dict.fromkeys(
    ("0", "false", "f", "no", "n"), "alive"
)
_LARGEST_AMOUNT, _OLDEST = 1e18, 150
_INSTANT = 1e-9
"""In years: far less than a day, and far more than a rounding error."""


class Spell(NamedTuple):
    """The ``exposure`` of some ``rows`` in one year, at ages from ``age``, ``width`` years wide."""

    year: int
    rows: Ints
    age: Ints
    exposure: Floats
    width: Floats | float = 1.0


class Deaths(NamedTuple):
    rows: Ints
    year: Ints
    age: Ints
    number: Floats


class Period(NamedTuple):
    """The first and last days of a study, where they are known."""

    start: np.datetime64 | None
    end: np.datetime64 | None

    @classmethod
    def of(cls, start: DateLike | None, end: DateLike | None) -> "Period":
        return cls(
            None if start is None else as_date(start, "start"),
            None if end is None else as_date(end, "end"),
        )


@dataclass(frozen=True)
class Lives:
    """Lives aged ``age`` at the calendar time ``entry``, and observed until ``exit``.

    A life that lies outside the study has ``exit`` equal to ``entry``, and has not ``died``.
    So has each further tranche of a life, whose first row holds the whole ``amount``.
    """

    entry: Floats
    exit: Floats
    age: Floats
    age_at_exit: Floats
    died: Bools
    amount: Floats | None
    period: Period

    @classmethod
    def of(cls, rows: Rows, period: Period, statuses: Mapping[str, str] | None) -> "Lives":
        """Check ``rows``, and cut them to the ``period``."""
        rows.require(
            "age" if "age" in rows and "date_of_birth" not in rows else "date_of_birth",
            "entry_date",
            "date_of_death" if "date_of_death" in rows else "exit_date",
        )
        if repeated := rows.repeated_identifier():
            raise OptionError(repeated)
        entered = rows.dates("entry_date")
        rows.refuse("entry_date", np.isnat(entered), "is missing")
        born = _births(rows, entered)
        left, died = _exits(rows, entered, _marked_dead(rows, statuses))
        facts = {"date_of_birth" if "date_of_birth" in rows else "age": born, "entry_date": entered}
        facts |= {"whether the life died": died, "the day of exit": left.astype(np.int64)}
        rows.check_tranches_agree(life := rows.lives(), facts)
        is_first = (first := first_rows(life)) == np.arange(len(rows))
        if period.end is not None:
            died, left = died & (left <= period.end), np.fmin(left, period.end + 1)
        _require_exits(rows, left, died)
        if period.start is not None:
            entered = np.maximum(entered, period.start)
        died &= left >= entered
        if not (left > entered).any():
            raise OptionError(f"Nobody in {rows.source} is under observation for as much as a day.")
        is_future = (left > np.datetime64("today")) & (left > entered)
        rows.warn("exit_date", is_future & ~rows.blank("exit_date"), "is in the future, and counts")
        left, died = np.where(is_first, np.maximum(left, entered), entered), died & is_first
        return cls(
            entry=decimal_year(entered),
            exit=decimal_year(left),
            age=exact_age(born, entered),
            age_at_exit=exact_age(born, left),
            died=died,
            amount=_amounts(rows, first),
            period=_covered(entered, left, died, period.end),
        )

    @property
    def observed(self) -> Bools:
        return (self.exit > self.entry) | self.died

    @property
    def first_age(self) -> Ints:
        return self.age.astype(np.int64)

    @property
    def last_age(self) -> Ints:
        """The age of each life's last moment of exposure: 70, for an exit on the 71st birthday."""
        reached = np.minimum(self.age_at_exit, self.age + (self.exit - self.entry))
        return np.maximum(reached - _INSTANT, self.age).astype(np.int64)

    def spells(self) -> Iterator[Spell]:
        """Each calendar year, before and after the birthday."""
        observed = self.observed
        for year in range(int(self.entry[observed].min()), int(self.exit[observed].max()) + 1):
            first, last = np.maximum(self.entry, year), np.minimum(self.exit, year + 1)
            rows = np.flatnonzero(last > first)
            ages, part = np.divmod((self.age + (first - self.entry))[rows], 1)
            spent = (last - first)[rows]
            before = np.minimum(spent, 1 - part)
            for birthdays, years in enumerate((before, spent - before)):
                if (some := years > 0).any():
                    age = ages[some].astype(np.int64) + birthdays
                    yield Spell(year, rows[some], age, years[some])

    def deaths(self) -> Deaths:
        rows = np.flatnonzero(self.died)
        year = self.exit[rows].astype(np.int64)
        return Deaths(rows, year, self.last_age[rows], np.ones(len(rows)))

    def check_ages(self, rows: Rows, youngest: int, oldest: int) -> None:
        outside = (self.age < youngest) | (self.age >= oldest + 1)
        cause = f"gives an age at entry outside the ages of the basis, {youngest} to {oldest}"
        role = "date_of_birth" if "date_of_birth" in rows else "age"
        rows.refuse(role, self.observed & outside, cause)
        cause = f"is at an age above the basis's last, {oldest}, where mortality is extrapolated"
        is_older = self.observed & (self.age_at_exit > oldest + 1)
        is_dated = ~rows.blank("exit_date")
        rows.warn("exit_date", is_older & is_dated, cause)
        rows.warn(role, is_older & ~is_dated, f"is of a life that, at its exit, {cause}")


@dataclass(frozen=True)
class Groups:
    """Deaths and exposure by age group and ``year``, which is 0 if the rows give none."""

    year: Ints
    age: Ints
    width: Floats
    count: Floats
    exposure: Floats
    observed: Bools
    period: Period
    amount = None

    @classmethod
    def of(cls, rows: Rows, period: Period) -> "Groups":
        """Check ``rows``, and keep the years of the ``period``."""
        rows.require("age", "deaths", "exposure")
        count, exposure = rows.numbers("deaths"), rows.numbers("exposure")
        for role, values in (("deaths", count), ("exposure", exposure)):
            rows.refuse(role, ~(np.isfinite(values) & (values >= 0)), "is not a number, 0 or more")
        rows.refuse("exposure", (exposure == 0) & (count > 0), "stands beside deaths")
        year, observed = np.zeros(len(rows), dtype=np.int64), exposure > 0
        if "year" in rows or period != (None, None):
            year, in_period = _calendar_years(rows, period)
            observed &= in_period
        if not observed.any():
            raise OptionError(f"There is no exposure in {rows.source} in the study's years.")
        if "year" in rows:
            first, last = year[observed].min(), year[observed].max()
            period = Period(np.datetime64(f"{first}-01-01"), np.datetime64(f"{last}-12-31"))
        return cls(year, *_age_groups(rows), count, exposure, observed, period)

    @property
    def first_age(self) -> Ints:
        return self.age

    @property
    def last_age(self) -> Ints:
        return self.age + np.where(np.isinf(self.width), 0, self.width - 1).astype(np.int64)

    def spells(self) -> Iterator[Spell]:
        for year in np.unique(self.year[self.observed]).tolist():
            rows = np.flatnonzero(self.observed & (self.year == year))
            yield Spell(year, rows, self.age[rows], self.exposure[rows], self.width[rows])

    def deaths(self) -> Deaths:
        rows = np.flatnonzero(self.observed)
        age = middle_age(self.age[rows], self.width[rows])
        return Deaths(rows, self.year[rows], age, self.count[rows])

    def check_ages(self, rows: Rows, youngest: int, oldest: int) -> None:
        outside = (self.age < youngest) | (self.age > oldest)
        cause = f"is outside the ages of the basis, {youngest} to {oldest}"
        rows.refuse("age", self.observed & outside, cause)


def middle_age(age: Ints, width: Floats | float) -> Ints:
    """The single age that stands for a group. For an open group it is the first."""
    return age + (np.where(np.isinf(width), 0, width - 1) // 2).astype(np.int64)


def counts_as_frame(counts: xr.Dataset) -> pd.DataFrame:
    """A row for each cell of counts, with its age group as text. Empty cells are left out."""
    if "age" not in counts.dims:
        raise OptionError("Counts need the dimension `age`.")
    counts = counts.sortby("age")
    ages = counts["age"].values.tolist()
    if "age_width" in counts.coords:
        widths = counts["age_width"].values
    else:
        widths = np.diff(ages, append=2 * ages[-1] - ages[-2]) if ages[1:] else np.ones(1)
    groups = [
        f"{age}+" if np.isinf(width) else f"{age} to under {age + int(width)}"
        for age, width in zip(ages, widths, strict=True)
    ]
    cells = counts[["deaths", "exposure"]].assign_coords(age=groups)
    labels = [name for name in cells.coords if name not in (*cells.dims, "sex", "year")]
    frame = cells.drop_vars(labels).to_dataframe().reset_index()
    frame = frame.dropna(subset=["deaths", "exposure"], how="all")
    keys = frame.drop(columns=["deaths", "exposure"]).astype(str)
    return frame.set_axis(pd.Index(map(", ".join, keys.to_numpy()), name="cell"))


def _calendar_years(rows: Rows, period: Period) -> tuple[Ints, Bools]:
    """Each row's year, and whether it lies in the period."""
    if "year" not in rows:
        raise OptionError(f"`start` and `end` need a column `year` in {rows.source}.")
    year = rows.numbers("year")
    rows.refuse("year", ~((year % 1 == 0) & (year >= 1000) & (year < 9999)), "is not a year")
    first = -np.inf if period.start is None else decimal_year(period.start)
    after = np.inf if period.end is None else decimal_year(period.end + 1)
    if first != np.floor(first) or after != np.floor(after):
        raise OptionError(
            "Counts are for whole years, so `start` must be a 1 January and `end` a 31 December."
        )
    return year.astype(np.int64), (year >= first) & (year < after)


def _age_groups(rows: Rows) -> tuple[Ints, Floats]:
    """The first ages and the widths of groups such as 70, 70-74 and 90+."""
    codes, labels = pd.factorize(rows.column("age"), use_na_sentinel=False)
    groups = [parse_age(str(label)) for label in labels]
    is_age = np.array([group is not None and 0 <= group.start <= _OLDEST for group in groups])
    rows.refuse("age", ~is_age[codes], "is not a whole age, or a group such as 70-74 or 90+")
    starts, widths, is_range = map(np.array, zip(*filter(None, groups), strict=True))
    is_plain = ~(widths > 0)
    if is_plain.sum() > 2 and (np.diff(np.sort(starts[is_plain])) == 5).all():
        warn(
            f"The ages in {rows.source} are five years apart, and each is taken for a single age. "
            "If they are groups, write them as in 70-74.",
            DataWarning,
        )
    # In 60-65 beside 65-70, the upper end belongs to the next group, as it does in the last.
    is_range &= widths > 1
    if np.isin((starts + widths - 1)[is_range], starts).any():
        widths = widths - is_range
    return starts[codes], np.where(is_plain, 1.0, widths)[codes]


def _births(rows: Rows, entered: Days) -> Days:
    if "date_of_birth" not in rows:
        age = rows.numbers("age")
        rows.refuse("age", ~((age >= 0) & (age <= _OLDEST)), "is not an age")
        warn(
            f"There is no date of birth in {rows.source}, so `age` is taken for the exact age on "
            "`entry_date`. To an age last birthday, add 0.5.",
            DataWarning,
        )
        month = entered.astype("datetime64[M]")
        birthday = (month - 12 * age.astype(np.int64)) + (entered - month)
        return birthday - np.rint(365.25 * (age % 1)).astype(np.int64)
    born = rows.dates("date_of_birth", latest=entered.max())
    rows.refuse("date_of_birth", np.isnat(born), "is missing")
    rows.refuse("date_of_birth", born > entered, "is after `entry_date`")
    return born


def _marked_dead(rows: Rows, statuses: Mapping[str, str] | None) -> Bools:
    """Who has died according to the column `died` or, failing that, `status`."""
    role = "status" if "status" in rows and "died" not in rows else "died"
    is_dated, blank = not rows.blank("date_of_death").all(), rows.blank(role)
    if blank.all() and not is_dated:
        rows.require(
            role := "date_of_death" if role not in rows and "date_of_death" in rows else role
        )
        raise OptionError(
            f"The column `{role}` of {rows.source} is blank in every row. Mark the deaths; or, if "
            "nobody died, give a column `died` of zeros."
        )
    if blank.all():
        return ~blank
    codes, cells = pd.factorize(rows.column(role), use_na_sentinel=False)
    stated = _checked_statuses(statuses)
    vocabulary = _YES_OR_NO | stated if role == "died" else stated
    meanings = np.array([vocabulary.get(_plain(c)) or meaning_of(str(c)) for c in cells])[codes]
    died, unknown = (meanings == "dead") & ~blank, (meanings == "") & ~blank
    if any(stated.get(_plain(cell)) == "dead" for cell in cells):
        names = shortlist(map(repr, rows.column(role)[unknown].unique().tolist()))
        rows.warn(role, unknown, f"is not in `statuses`. These are taken for alive: {names}")
    elif unknown.any() and (role == "died" or not is_dated):
        rows.refuse(role, unknown, _advice_on_statuses(rows, role, unknown))
    # Where survivors are marked too, a blank says that nobody knows.
    if not is_dated and (~died & ~blank).any():
        rows.refuse(role, blank, "is missing")
    return died


def _checked_statuses(statuses: Mapping[str, str] | None) -> dict[str, str]:
    if not isinstance(statuses, Mapping | None):
        raise OptionError("`statuses` maps values to their meanings, as in {'Death': 'dead'}.")
    for meaning in (statuses or {}).values():
        check_choice("meaning in `statuses`", meaning, MEANINGS, OptionError)
    return {_plain(status): meaning for status, meaning in (statuses or {}).items()}


def _plain(cell: object) -> str:
    return str(cell).strip().lower().removesuffix(".0")


def _advice_on_statuses(rows: Rows, role: str, unknown: Bools) -> str:
    values = [str(cell) for cell in rows.column(role)[unknown].unique()]
    # Only the records' owner knows which one is a death.
    example = dict.fromkeys(values[:8], "alive")
    cause = "is not yes or no: write 1 or 0. Or say" if role == "died" else "is not known. Say"
    return f"{cause} what each value means, as in statuses={example!r}, with 'dead' for a death"


def _exits(rows: Rows, entered: Days, marked_dead: Bools) -> tuple[Days, Bools]:
    """When each life left, which is NaT if it has not, and whether it left by death."""
    left, death = rows.dates("exit_date"), rows.dates("date_of_death")
    rows.refuse("exit_date", left < entered, "is before `entry_date`")
    rows.refuse("date_of_death", death < entered, "is before `entry_date`")
    is_dated, died_later = ~np.isnat(death), death > left
    role = "date_of_death" if "date_of_death" in rows else "exit_date"
    rows.refuse(role, marked_dead & ~is_dated & np.isnat(left), "is no date, but the life has died")
    rows.warn("date_of_death", died_later, "is after `exit_date`, so the death is not counted")
    denied = is_dated & ~died_later & ~marked_dead & ~rows.blank("died")
    rows.refuse("died", denied, "stands beside a date of death")
    return np.fmin(left, death), (marked_dead | is_dated) & ~died_later


def _require_exits(rows: Rows, left: Days, died: Bools) -> None:
    """Only the study's last day can end the exposure of a life that is still observed."""
    try:
        rows.refuse("exit_date", np.isnat(left), "is no day of exit")
    except OptionError as error:
        advice = "For lives still under observation, give the study's last day as `end`."
        if "status" in rows and "died" not in rows:
            deaths = shortlist(map(repr, rows.column("status")[died].unique().tolist()))
            advice += f" The deaths have the status {deaths or '(none)'}; `statuses` names others."
        raise OptionError(f"{error} {advice}") from None


def _covered(entered: Days, left: Days, died: Bools, end: np.datetime64 | None) -> Period:
    """From the first entry to the last exit. An exit on the 1st closes the month before."""
    observed = (left > entered) | died
    last = left[observed].max()
    if last == last.astype("datetime64[M]") and not (left[died] == last).any():
        last -= 1
    return Period(entered[observed].min(), last if end is None else min(last, end))


def _amounts(rows: Rows, first: Ints) -> Floats | None:
    """Each life's tranches added up, in the ``first`` of its rows."""
    if "amount" not in rows:
        return None
    tranches, total = rows.tranches().values(), np.zeros(len(rows))
    has_none = np.all([tranche.blank("amount") for tranche in tranches], axis=0)
    for tranche in tranches:
        amount = np.where(tranche.blank("amount") & ~has_none, 0, tranche.numbers("amount"))
        tranche.refuse("amount", ~(amount >= 0), "is not an amount of 0 or more")
        tranche.refuse("amount", amount > _LARGEST_AMOUNT, "is too large for a pension")
        np.add.at(total, first, amount)
    return total
