"""Age labels: ``65``, ``1-4``, ``<1``, ``85 years and over``, ``0 Jahre``, ``Y_LT1``."""

import html
import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from xmort.io.reading.vocabulary.words import fold, sex_named, unaccented, words_for

OLDEST = 130
AFTER_LAST = OLDEST + 1
"""The start of an open group whose label has no number: it follows the last age with a value."""
UNSTATED = math.nan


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
_UNKNOWN = re.compile(rf"{words_for('unknown')}\b.*|.* (?:unknown|unbekannt|not stated)|.*不詳")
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
    text = re.sub(r"^\[(\d+), ?(\d+)\)$", r"\1 to under \2", text)
    text = re.sub(r"^\[?(\d+) ?(?:[-,]|to) ?(?:inf\w*|∞|ω|open|omega)\)?$", r"\1+", text)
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
    match = re.fullmatch(r"([^\W\d_]+)[ _,.:-]*([\d<].*)|(.*?[\d+])[ _,.:]+([^\W\d_]+)", heading)
    word, rest = (match[1] or match[4], match[2] or match[3]) if match else ("", "")
    return parse_age(rest) if sex_named(word) or word.lower() in ("qx", "mx", "lx", "dx") else None


def widths_of(ages: Sequence[Age]) -> list[float]:
    """The groups' widths, given that ``0-1, 1-5, 5-10`` leave out their upper ends."""
    ranges = {age for age in ages if age.is_range}
    starts = {age.start for age in ages}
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
    """Whether a label stands for people of unknown age."""
    return bool(_UNKNOWN.fullmatch(fold(label)))


def is_part_of_year(label: str) -> bool:
    """Whether a label is a number of days, weeks or months, as infants' ages can be."""
    return bool(_PART_OF_YEAR.fullmatch(fold(label)))


def is_unit_of_infancy(word: str) -> bool:
    """Whether a word is days, weeks or months, spelt out."""
    return bool(_INFANCY_UNIT.fullmatch(fold(word)))
