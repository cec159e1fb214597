"""Numbers as people write them: either decimal mark, grouped digits, flags, missing values."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

CellValue = str | float
"""A spreadsheet's number, or text without surrounding space. An empty cell is ``""``."""

LARGEST = 1e30
"""No count is as large as this, and sums and products of larger numbers overflow."""

_FLAG = (
    r"(?:\s*(?:[*†‡]+|[(\[](?:[a-z]{1,3}|note \d+|unreliable|provisional)[)\]])|\s+[(\[]\d[)\]]"
    r"|\s+[bcdefimnprsuvz]{1,3}|[bepr])"
)
_MISSING = re.compile(
    rf"(?:\.+|[-\u2010-\u2015\u2212ー]+|:|/|x|\*+|・|·|\?|na|n/a|n\.a\.?|n\.d\.?|nd|nan|null|none"
    rf"|#n/a|#nv|<na>|missing|suppressed|unreliable|not applicable|\[[a-z]\]){_FLAG}?",
    re.IGNORECASE,
)
_NUMBER = re.compile(
    r"(?P<sign>[-+\u2212]?)(?P<digits>[.,]?[0-9](?:[0-9.,'\u2019]| (?=[0-9]{3}))*)"
    rf"(?P<power>e[-+]?[0-9]+)?\s*(?P<unit>[%‰]?){_FLAG}?",
    re.IGNORECASE,
)
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group} '\u2019][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*(?: [0-9]{{3}})*)?"
    )
    for mark, group in {".": ",", ",": "."}.items()
}
_SEPARATORS = {".": re.compile(r"[, '\u2019]"), ",": re.compile(r"[. '\u2019]")}
_UNIT_POWERS = {"": 0, "%": -2, "‰": -3}


def is_missing(cell: CellValue) -> bool:
    """Whether a cell is empty or says that there is no value, as ``.``, ``:`` and ``NA`` do."""
    if not isinstance(cell, str):
        return math.isnan(cell)
    return not cell or bool(_MISSING.fullmatch(_plain(cell)))


def is_number(cell: CellValue) -> bool:
    """Whether a cell is a number under one decimal mark or the other."""
    return not isinstance(cell, str) or bool(_readings(cell))


def parse_number(cell: CellValue, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it is missing, None if it is unreadable. ``3%`` is 0.03."""
    if not isinstance(cell, str):
        return float(cell)
    match = _NUMBER.fullmatch(_plain(cell))
    if not match or not _DIGITS[decimal].fullmatch(match["digits"]):
        return math.nan if is_missing(cell) else None
    digits = _SEPARATORS[decimal].sub("", match["digits"]).replace(",", ".")
    power = int((match["power"] or "e0")[1:6]) + _UNIT_POWERS[match["unit"]]
    return float(f"{match['sign'].replace(chr(0x2212), '-')}{digits}e{power}")


def decimal_mark(cells: Iterable[CellValue], separator: str = "") -> str | None:
    """The decimal mark of some cells, or None if numbers like ``1,234`` leave it open.

    ``separator`` is what divides the cells of the file that they come from.
    """
    votes: Counter[str] = Counter()
    doubtful, short_whole, long_whole = set(), False, False
    for cell in cells:
        if not isinstance(cell, str):
            continue
        marks = [".", ","] if cell.isdigit() else _readings(cell)
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] > 1000:
                break
        elif marks and (found := set(cell) & {".", ","}):
            doubtful |= found
            short_whole |= cell in ("100,000", "100.000")  # The usual radix.
        elif marks and cell.isdigit():
            short_whole |= len(cell) <= 3
            long_whole |= len(cell) > 3
    if votes:
        return votes.most_common(1)[0][0]
    if len(doubtful) != 1:
        return None if doubtful else "."
    (mark,) = doubtful
    other = "," if mark == "." else "."
    if long_whole:
        return mark
    if short_whole:
        # Beside 987, with never more or fewer than three digits after the mark, 1.234 is 1234.
        return other
    return "." if separator == "," or (mark == "." and separator != ";") else None


def _plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", _unraised(text)).strip()


def _unraised(text: str) -> str:
    """Without raised footnote digits, which would otherwise turn into ordinary ones."""
    return re.sub("[⁰¹²³⁴-⁹⁽⁾]+[)]?", "", text)


def _readings(text: str) -> list[str]:
    match = _NUMBER.fullmatch(_plain(text))
    return [mark for mark in ".," if match and _DIGITS[mark].fullmatch(match["digits"])]
