"""Labels of ages and years.

Ages: ``65``, ``1-4``, ``<1``, ``85 years and over``, ``0 Jahre``, ``Y_LT1``.
Years: ``2020``, ``2018-2020``, ``1998/00``, ``1959+``, ``令和4年``.
"""

import html
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from xmort.io.vocabulary.words import (
    QUANTITIES,
    fold,
    quantity_of,
    role_of,
    sex_named,
    unaccented,
    words_for,
)

OLDEST = 130
AFTER_LAST = OLDEST + 1
"""The start of an open group whose label has no number: it follows the last age with a value."""
UNSTATED = math.nan
EARLIEST, LATEST = 1500, 2300
JANUARY, DECEMBER = 1, -1
"""Added to the year of a count, each gives the year of the count at the year's other end."""

OLD_TERRITORY = 1000
"""The span of HMD's ``1959-``, so that ``1959+``, with the later borders, takes its place."""


class Age(NamedTuple):
    """An age group as it is written."""

    start: int
    width: float = UNSTATED
    """Infinite for an open group. For a range, it counts both ends."""
    is_range: bool = False
    """``1-4``, whose upper end some publishers include and others do not."""


_FILLER = re.compile(
    rf"\b(?:{words_for('age_filler')}|a(?= *$))\b|{words_for('age_unit')}|\(.*\)$|\[.*\]$|\*"
)
_OVER = re.compile(words_for("age_over"))
_INFANTS = re.compile(words_for("age_infants"))
_OPEN = re.compile(words_for("age_open"))
_ALL = re.compile(rf"{words_for('age_all')}\b.*")
_UNKNOWN = re.compile(rf"(?:\D* )?{words_for('unknown')}\b\D*|.*不詳")
_N = r"(\d{1,3})"
_FORMS = {
    "single": re.compile(rf"{_N}(?:[.,]0*)?"),
    "range": re.compile(rf"{_N} ?(?:-|to|a|bis|t|y|and|et|til|till) ?{_N}"),
    "until": re.compile(rf"{_N} ?(?:{words_for('age_until')}|- ?<) ?{_N}"),
    "under": re.compile(rf"{words_for('age_under')} ?{_N}|{_N} ?{words_for('age_below')}"),
    "open": re.compile(rf"{_N} ?[-+]|(?:>=|\+|ge|ab) ?{_N}"),
    "above": re.compile(rf"(?:>|older than|more than) ?{_N}"),
}
_INFANCY_UNIT = re.compile(r"days?|weeks?|months?|[日週月]|[かカヶ]月")
_PART_OF_YEAR = re.compile(rf"\d+(?: \d+)? ?(?:{_INFANCY_UNIT.pattern})")
_ABOVE = re.compile(rf"{words_for('age_above')} ?\d")


@lru_cache(maxsize=1 << 14)
def parse_age(label: str) -> Age | None:
    """The age group that a label names, if it names one."""
    if len(label) > 50:
        return None
    if _INFANTS.fullmatch(fold(label)):
        return Age(0, 1)
    if _OPEN.fullmatch(fold(label.partition(":")[0])):
        return Age(AFTER_LAST, math.inf)
    text = unaccented(html.unescape(label)).lower()
    text = re.sub("[≥≧]", ">=", text)
    text = re.sub(r"[\u2010-\u2015\u2212~\u301c]", "-", text)
    if code := re.match(r"(y\w[\w-]*) ?:", text):
        text = code[1]
    text = re.sub(r"^(?:agegroup_)?(?:age|years|y|x|q|m)(?=[_.]?(?:\d|lt|ge))[_.]?", "", text)
    text = re.sub(r"(?<=\d)_(?=\d)", "-", text).replace("_", " ")
    text = re.sub(r"(?<=\d)(?:-(?=[a-z]{3}))?(?=[a-z])|(?<=[a-z])['\u2019-](?=[a-z0-9])", " ", text)
    text = re.sub(r"(?<=\d)\.0(?=[,)])", "", text)  # pandas.cut writes [60.0, 65.0).
    text = re.sub(r"^\[(\d+), ?(\d+)\)$", r"\1 to under \2", text)
    text = re.sub(r"^\[?(\d+) ?(?:[-,]|to) ?(?:inf\w*|∞|ω|open|omega)[)\]]?$", r"\1+", text)
    text = " ".join(_FILLER.sub(" ", _OVER.sub("+", text)).split())
    for form, pattern in _FORMS.items():
        if match := pattern.fullmatch(text):
            return _age(form, *(int(number) for number in match.groups() if number))
    return None


def _age(form: str, first: int, last: int = 0) -> Age | None:
    if first > OLDEST or (form in ("range", "until") and last < first):
        return None
    if last > OLDEST:  # Some write the open group as 85-999.
        return Age(first, math.inf) if last in (199, 999) else None
    return {
        "single": Age(first),
        "range": Age(first, last - first + 1, is_range=True),
        "until": Age(first, last - first),
        "under": Age(0, first),
        "open": Age(first, math.inf),
        "above": Age(first + 1, math.inf),
    }[form]


def says_above(label: str) -> bool:
    """Whether a label is like "over 85", which some write for 85+ and others for 86+."""
    return bool(_ABOVE.match(unaccented(label).lower()))


def age_within(heading: str) -> Age | None:
    """The age in a heading that also names a sex or a quantity, such as ``Males 0-4``."""
    if age := parse_age(heading):
        return age
    match = re.fullmatch(r"(\D+?)[ _,.:-]*(Y?[\d<].*)|(.*?[\d+])[ _,.:]+([^\W\d_]+)", heading)
    words, rest = (match[1] or match[4], match[2] or match[3]) if match else ("", "")
    is_named = sex_named(words) or (len(words) > 1 and quantity_of(words) in QUANTITIES)
    return parse_age(rest) if is_named else None


def widths_of(ages: Sequence[Age]) -> list[float]:
    """The groups' widths, given that ``0-1, 1-5, 5-10`` leave out their upper ends."""
    ranges = {age for age in ages if age.is_range}
    starts: set[float] = {age.start for age in ages}
    starts |= {age.start + age.width - 1 for age in ranges if age.start == max(starts)}
    touching = sum(age.start + age.width - 1 in starts and age.width > 1 for age in ranges)
    # Beside single ages, 1-4 is a subtotal, and its end starts another group by accident.
    apart = sum(age.start + age.width in {other.start for other in ranges} for age in ranges)
    chained = sum(age.start + age.width - 1 in {other.start for other in ranges} for age in ranges)
    exclusive = touching == len(ranges) > 1 and chained >= max(apart, 1)
    return [age.width - (age.is_range and exclusive) for age in ages]


def is_all_ages(label: str) -> bool:
    """Whether a label stands for a total over ages, or for people of unknown age."""
    return bool(_ALL.fullmatch(fold(label))) or is_unknown(label) or sex_named(label) == "total"


def is_unknown(label: str) -> bool:
    """Whether a label stands for people whose age, sex or year is not known."""
    return bool(_UNKNOWN.fullmatch(fold(label)))


def is_part_of_year(label: str) -> bool:
    """Whether a label is a number of days, weeks or months, as infants' ages can be."""
    return bool(_PART_OF_YEAR.fullmatch(fold(label)))


def is_unit_of_infancy(word: str) -> bool:
    """Whether a word is days, weeks or months, spelt out. M is for men, and W for women."""
    return bool(_INFANCY_UNIT.fullmatch(fold(word)))


def is_age_heading(text: str) -> bool:
    """Whether a cell is the heading of a column of ages."""
    return role_of(text) == "age" and not parse_age(text) and not quantity_of(text)


class Period(NamedTuple):
    """A year, or several that go by their middle year, rounded down."""

    year: int
    span: int = 1


_ERAS = {"明治": 1867, "大正": 1911, "昭和": 1925, "平成": 1988, "令和": 2018}
_YEAR = r"(?:1[5-9]|2[0-2])\d\d"
_JOIN = r"\s?(?:[-/_~:\u2010-\u2015]|\s(?:to|tot|bis|a)\s)\s?"
_PERIOD = re.compile(rf"(?<![\d.,])({_YEAR})(?:{_JOIN}({_YEAR}|\d\d))?(?!\d|[.,]\d)")
_TRIMMINGS = re.compile(
    r"(?:x|y|yr|year|annee|jahr|ano|period)?[ _]?#"
    r"(?:[.,]0+|年度?|년|jj00|000000| ?[*†+]+| ?[(\[][^)\]]*[)\]]| ?[pre]| ?\d\)"
    r"| provis\w+| preliminary| vorlaufig)*"
)
# Dates stand for a year only on days that a spreadsheet would not have made of "2001/03".
_DATE = re.compile(
    rf"({_YEAR})-(?:01-01|12-31|06-30|07-01)(?:[ t]00:00.*)?"
    rf"|(?:0?1[./]0?1|31[./]12|12/31)[./]({_YEAR})"
)
YEAR_ENDS = {
    JANUARY: rf"(?<!\d)(?:{words_for('january')}|\d{{4}} 01 01|01 01\b|1 1 \d{{4}})",
    DECEMBER: rf"(?<!\d)(?:{words_for('december')}|\d{{4}} 12 31|12 31 \d{{4}})",
}
"""Regular expressions for the first and the last day of a year, in folded text."""

_DAY = rf"(?:\w{{2,3}} )?{words_for('january', 'december')}[a-z]*"
_WORDED_DATE = re.compile(rf"{_DAY} (?:de )?({_YEAR})|({_YEAR})[年년]? ?{_DAY}")


def year_end_in(text: str) -> int:
    """``JANUARY`` or ``DECEMBER`` if the text names that end of a year, or else 0."""
    return next((end for end, day in YEAR_ENDS.items() if re.search(day, fold(text))), 0)


@lru_cache(maxsize=1 << 14)
def parse_period(label: str) -> Period | None:
    """The year or the period that a label names, if it names nothing else."""
    if len(label) > 40:
        return None
    text = _western(unaccented(re.sub("[¹²³⁴-⁹]", "", label)).lower())
    if match := _DATE.fullmatch(text) or re.fullmatch(rf"({_YEAR})(?:jj00|000000|[.,]0+)", text):
        return Period(int(match[1] or match[2]))
    if match := _WORDED_DATE.fullmatch(fold(text)):
        return Period(int(match[1] or match[2]))
    text = re.sub(rf"^({_YEAR}) (?={_YEAR}$)", r"\1-", text)
    if re.fullmatch(rf"{_YEAR}-", text):
        return Period(int(text[:4]), OLD_TERRITORY)
    match = _PERIOD.search(text)
    if not match or not _TRIMMINGS.fullmatch(f"{text[: match.start()]}#{text[match.end() :]}"):
        return None
    return _period(match)


def period_in(text: str) -> Period | None:
    """The one year or period that a heading, a title or a file's name mentions."""
    text = _western(unaccented(text[:500]).lower())
    periods = {_period(match) for match in _PERIOD.finditer(text)}
    return periods.pop() if len(periods) == 1 else None


def without_periods(text: str) -> str:
    """Text with its years and periods taken out."""
    if not text.isascii():
        text = re.sub(r"(?<=\d{4})[年년]度?", " ", _western(text))
    return _PERIOD.sub(" ", text)


def _period(match: re.Match[str]) -> Period | None:
    first = last = int(match[1])
    if match[2]:
        last = int(match[2]) if len(match[2]) == 4 else first + (int(match[2]) - first) % 100
    return Period((first + last) // 2, last - first + 1) if 0 <= last - first <= 10 else None


def _western(text: str) -> str:
    def year(match: re.Match[str]) -> str:
        return f"{_ERAS[match[1]] + int(match[2].replace('元', '1'))}年"

    return re.sub(rf"({'|'.join(_ERAS)}) ?(\d{{1,2}}|元) ?年", year, text)
