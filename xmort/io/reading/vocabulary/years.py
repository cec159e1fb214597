"""Year labels: ``2020``, ``2018-2020``, ``1998/00``, ``1959+``, ``令和4年``."""

import re
from functools import lru_cache
from typing import NamedTuple

from xmort.io.reading.vocabulary.words import fold, unaccented, words_for

EARLIEST, LATEST = 1500, 2300
JANUARY, DECEMBER = 1, -1
"""Added to the year of a count, each gives the year of the count at the year's other end."""

OLD_TERRITORY = 1000
"""The span of HMD's ``1959-``, so that ``1959+``, with the later borders, takes its place."""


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
    found = {_period(match) for match in _PERIOD.finditer(text)}
    return found.pop() if len(found) == 1 else None


def without_periods(text: str) -> str:
    """Text with its years and periods taken out."""
    if not text.isascii():
        text = re.sub(r"(?<=\d{4})[年년]度?", " ", _western(text))
    return _PERIOD.sub(" ", text)


def between(first: int, last: int) -> Period:
    """The period from one year to another."""
    return Period((first + last) // 2, last - first + 1)


def _period(match: re.Match[str]) -> Period | None:
    first = last = int(match[1])
    if match[2]:
        last = int(match[2]) if len(match[2]) == 4 else first + (int(match[2]) - first) % 100
    return between(first, last) if 0 <= last - first <= 10 else None


def _western(text: str) -> str:
    def year(match: re.Match[str]) -> str:
        return f"{_ERAS[match[1]] + int(match[2].replace('元', '1'))}年"

    return re.sub(rf"({'|'.join(_ERAS)}) ?(\d{{1,2}}|元) ?年", year, text)
