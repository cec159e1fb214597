"""Dates as people write them, and the time between two dates."""

import datetime
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xmort.errors import OptionError
from xmort.kernels.arrays import Bools, Floats, Ints

Days = NDArray[np.datetime64]
"""Dates, with NaT for none."""
DateLike = str | datetime.date | np.datetime64

# How the names of the months begin in English, French, German, Dutch, Spanish and Italian.
_MONTHS = re.compile(
    "(jan|ene|gen)|(feb|fev)|(mar|maa|mrt|mrz)|(apr|avr|abr)|(may|mai|mei|mag)|(jun|juin|giu)"
    "|(jul|juil|lug)|(aug|aou|ago)|(sep|set)|(oct|okt|ott)|(nov)|(dec|dez|dic)"
)
_FILLER = re.compile("st|nd|rd|th|er|of|de|年|月|日|(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_TIME = re.compile(r"[t\s]\d{1,2}:\d\d.*$")
_DATE_IN_TEXT = re.compile(
    r"(?<!\d)(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/._]\d\d?[-/._]\d{4}"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- ][^\W\d]{3,9}[- ]\d{4}|[^\W\d]{3,9} \d\d?,? \d{4})(?!\d)"
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
# A spreadsheet's count of days below this could as well be a year.
_FIRST_SERIAL = 2200
# The chance that this many dates all fall on the first 12 days of a month is 2%.
_FEWEST_CONVERTED = 4
_FIRST_YEAR, _LAST_YEAR = 1800, 2199
_UNREADABLE, _CLEAR, _SWAPPABLE, _SERIAL = range(4)


@dataclass(frozen=True)
class WrittenDates:
    """A column of dates, split into numbers. A swappable one is held as if its day came first."""

    year: Ints
    month: Ints
    day: Ints
    form: Ints

    @classmethod
    def of(cls, column: pd.Series) -> "WrittenDates":
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        if isinstance(distinct, pd.DatetimeIndex):
            typed = distinct
        else:
            distinct = pd.Index([str(cell) for cell in distinct.tolist()], dtype=object)
            typed = pd.to_datetime(distinct, format="%Y-%m-%d", errors="coerce")
        parts = np.column_stack([typed.year, typed.month, typed.day, np.full(len(typed), _CLEAR)])
        for position in np.flatnonzero(typed.isna()):
            parts[position] = _split(str(distinct[position]))
        return cls(*parts.astype(np.int64)[codes].T)

    @property
    def day_first(self) -> Bools:
        """Those that can be read only with the day first, as 25/12/1960."""
        return (self.form == _SWAPPABLE) & (self.day > 12) & (self.day <= 31) & (self.month <= 12)

    @property
    def month_first(self) -> Bools:
        return (self.form == _SWAPPABLE) & (self.month > 12) & (self.month <= 31) & (self.day <= 12)

    @property
    def ambiguous(self) -> Bools:
        either = (self.day <= 12) & (self.month <= 12) & (self.day != self.month)
        return (self.form == _SWAPPABLE) & either

    @property
    def half_converted(self) -> Bools:
        """Those that a spreadsheet with the other order of day and month seems to have converted.

        It turns 01/02/1960 into the wrong date, and leaves 25/12/1960, which it cannot, as text.
        """
        converted = (self.form == _CLEAR) | self.serial
        is_split = (self.form == _SWAPPABLE).any() and not self.ambiguous.any()
        if not is_split or converted.sum() < _FEWEST_CONVERTED or (self.day[converted] > 12).any():
            return np.zeros_like(converted)
        return converted & (self.day != self.month)

    @property
    def serial(self) -> Bools:
        """Those written as a spreadsheet's count of days."""
        return self.form == _SERIAL

    @property
    def no_century(self) -> Bools:
        return (self.form != _UNREADABLE) & (self.year < 100)

    def days(self, dayfirst: bool, last_year: int) -> Days:
        """The dates, or NaT. A year of two digits is the latest that is not after ``last_year``."""
        swap = (self.form == _SWAPPABLE) & (not dayfirst)
        month, day = np.where(swap, self.day, self.month), np.where(swap, self.month, self.day)
        year = np.where(self.no_century, last_year - (last_year - self.year) % 100, self.year)
        months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (day - 1)
        real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
        real &= (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
        return np.where(real, days, np.datetime64("NaT", "D"))


def as_date(value: DateLike, name: str) -> np.datetime64:
    """An argument that must be one date, in a spelling that leaves no doubt."""
    written = WrittenDates.of(pd.Series([str(value)]))
    (date,) = written.days(not written.month_first.any(), _LAST_YEAR)
    if np.isnat(date) or (written.ambiguous | written.no_century | written.serial).any():
        raise OptionError(
            f"`{name}` must be a date written as year-month-day, such as 2025-06-30, not {value!r}."
        )
    return date


def plain_dates(texts: list[str], *, strict: bool = True) -> list[str | None]:
    """Texts as year-month-day. None for what is no date or, if ``strict``, is ambiguous."""
    written = WrittenDates.of(pd.Series(texts, dtype=object))
    is_settled = written.day_first.any() != written.month_first.any() or not strict
    days = written.days(not written.month_first.any(), datetime.date.today().year + 1)
    is_date = ~np.isnat(days) & ~written.serial & (is_settled | ~written.ambiguous)
    return [str(day) if is_plain else None for day, is_plain in zip(days, is_date, strict=True)]


def date_in(text: str) -> str | None:
    """The date that a title or a heading gives, if it gives just one."""
    written = _DATE_IN_TEXT.findall(text)
    days = set(filter(None, plain_dates(written))) if written else set()
    return days.pop() if len(days) == 1 else None


def decimal_year(dates: Days | np.datetime64) -> Floats:
    """Calendar time at the start of each day: 1 January 2025 is 2025.0."""
    year = dates.astype("datetime64[Y]")
    start, end = year.astype("datetime64[D]"), (year + 1).astype("datetime64[D]")
    return 1970 + year.astype(np.int64) + (dates - start) / (end - start)


def exact_age(born: Days, on: Days | np.datetime64) -> Floats:
    """Completed years, and the part of the time from the last birthday to the next.

    A birthday on 29 February falls on 1 March in other years. NaT gives NaN.
    """
    month = born.astype("datetime64[M]")
    day = born - month.astype("datetime64[D]")

    def birthday(age: Ints) -> Days:
        return (month + 12 * age).astype("datetime64[D]") + day

    years = (on.astype("datetime64[Y]") - born.astype("datetime64[Y]")).astype(np.int64)
    years = np.where(np.isnat(born) | np.isnat(on), 0, years)
    years -= birthday(years) > on
    last = birthday(years)
    return years + (on - last) / (birthday(years + 1) - last)


def _split(text: str) -> tuple[int, int, int, int]:
    """The year, month, day and form of one date."""
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = _TIME.sub("", text.strip().lower())
    if number := re.fullmatch(r"([0-9]{4,8})(\.[0-9]+)?", text):
        return _split_digits(number[1])
    numbers = re.findall("[0-9]+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    lengths = [len(number) for number in numbers]
    if len(words) == 1 and lengths and (named := _MONTHS.match(words[0])):
        month = named.lastindex or 0
        if lengths in ([4, 1], [4, 2]):
            return int(numbers[0]), month, int(numbers[1]), _CLEAR
        if lengths in ([1, 2], [2, 2], [1, 4], [2, 4]):
            return int(numbers[1]), month, int(numbers[0]), _CLEAR
    if not words and len(numbers) == 3 and max(lengths) <= 4:
        first, second, third = map(int, numbers)
        if lengths[0] == 4:
            return first, second, third, _CLEAR
        if lengths[2] in (2, 4):
            return third, second, first, _SWAPPABLE
    return 0, 0, 0, _UNREADABLE


def _split_digits(digits: str) -> tuple[int, int, int, int]:
    """19580315, 15031958 or a spreadsheet's count of days."""
    if len(digits) <= 5 and int(digits) >= _FIRST_SERIAL:
        date = _SPREADSHEET_EPOCH + datetime.timedelta(days=int(digits))
        return date.year, date.month, date.day, _SERIAL
    if len(digits) < 7:
        return 0, 0, 0, _UNREADABLE
    # Restore a lost leading zero. Digits 5 and 6 are a month in YYYYMMDD, a century in DDMMYYYY.
    digits = digits.zfill(8)
    if int(digits[4:6]) <= 12:
        return int(digits[:4]), int(digits[4:6]), int(digits[6:]), _CLEAR
    return int(digits[4:]), int(digits[2:4]), int(digits[:2]), _SWAPPABLE
