"""Numbers as people write them: either decimal mark, grouped digits, flags, missing values."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from xmort.errors import ReadError

CellValue = str | float
"""A spreadsheet's number, or text without surrounding space. An empty cell is ``""``."""

LARGEST = 1e30
"""No count is as large as this, and sums and products of larger numbers overflow."""
AMBIGUOUS = (
    "may have decimals or thousands. Say which mark is the decimal one with decimal='.' or "
    "decimal=',' (--decimal)."
)
CURRENCIES = (
    r"(?:r|us|a|c|nz|hk)?[$]|[€£¥]|aed|ars|aud|bgn|brl|cad|chf|clp|cny|cop|czk|dkk|egp|eur|euros?|gbp|ghs|hkd|huf|idr|ils"
    "|inr|isk|jpy|kes|krw|mad|mxn|myr|ngn|nok|nzd|pen|php|pkr|pln|qar|rmb|ron|rub|sar|sek|sgd|thb"
    "|try|twd|uah|usd|vnd|zar|pounds|dollars|yen|kr|kč|zł"
)

_CURRENCY = re.compile(rf"^(?:{CURRENCIES})\s*(?=[-\d.,])|(?<=\d)\s*(?:{CURRENCIES})$", re.I)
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
    r"(?P<sign>[-+\u2212]?)(?:[$€£¥] ?)?(?P<digits>[.,]?[0-9](?:[0-9.,'\u2019]| (?=[0-9]{3}))*)"
    rf"(?P<power>e[-+]?[0-9]+)?\s*(?P<unit>[%‰$€£¥]?)(?P<flag>{_FLAG})?",
    re.IGNORECASE,
)
_SIMPLE = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
"""Nearly every number is written so, and needs none of the slower steps."""
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{group} '\u2019][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*(?: [0-9]{{3}})*)?"
    )
    for mark, group in {".": ",", ",": "."}.items()
}
_SEPARATORS = {".": re.compile(r"[, '\u2019]"), ",": re.compile(r"[. '\u2019]")}
_UNIT_POWERS = {"%": -2, "‰": -3}


def is_missing(cell: CellValue) -> bool:
    """Whether a cell is empty or says that there is no value, as ``.``, ``:`` and ``NA`` do."""
    if not isinstance(cell, str):
        return math.isnan(cell)
    return not cell or bool(_MISSING.fullmatch(_plain(cell)))


def is_number(cell: CellValue) -> bool:
    """Whether a cell is a number under one decimal mark or the other."""
    return not isinstance(cell, str) or bool(_readings(cell))


def is_percentage(cell: object) -> bool:
    """Whether a cell is a number with its own % or ‰."""
    match = isinstance(cell, str) and _NUMBER.fullmatch(_plain(cell))
    return bool(match and match["unit"] in _UNIT_POWERS and not match["flag"])


def has_mark(cell: CellValue) -> bool:
    """Whether a cell is written with a point or a comma among its digits."""
    return isinstance(cell, str) and bool(re.search("[0-9][.,][0-9]", cell))


def parse_number(cell: CellValue, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it is missing, None if it is unreadable. ``3%`` is 0.03."""
    if not isinstance(cell, str) or (decimal == "." and _SIMPLE.fullmatch(cell)):
        return float(cell)
    if not (match := _NUMBER.fullmatch(_plain(cell))):
        return math.nan if is_missing(cell) else None
    if match["unit"] in _UNIT_POWERS:  # No percentage has thousands.
        decimal = "," if "," in match["digits"] else "."
    if not _DIGITS[decimal].fullmatch(match["digits"]):
        return None
    digits = _SEPARATORS[decimal].sub("", match["digits"]).replace(",", ".")
    power = int((match["power"] or "e0")[1:6]) + _UNIT_POWERS.get(match["unit"], 0)
    return float(f"{match['sign'].replace(chr(0x2212), '-')}{digits}e{power}")


def parse_figures(
    cells: Sequence[CellValue], decimal: str | None, separator: str, place: Callable[[int], str]
) -> list[CellValue]:
    """Amounts and periods as numbers. Any other cell stays as it is; ``place`` says where one is.

    A life table's ``12 p`` is a provisional 12. Here it may be pence, and ``1.2 M`` millions, so
    no flag is dropped. Amounts are also too varied for their size to show the decimal mark.
    """
    texts = {at: cell for at, cell in enumerate(cells) if isinstance(cell, str)}
    dressed = {at: text for at, text in texts.items() if not _SIMPLE.fullmatch(text)}
    signs = {at: sign[0] for at, text in dressed.items() if (sign := _CURRENCY.search(text))}
    if len(currencies := {sign.strip().upper(): at for at, sign in signs.items()}) > 1:
        raise ReadError(
            f"{place(max(currencies.values()))}: amounts in {' and '.join(sorted(currencies))} "
            "cannot be added up. Convert them to one currency."
        )
    texts |= {at: without_currency(texts[at]) for at in signs}
    texts = {at: text for at, text in texts.items() if at not in dressed or _is_figure(text)}
    marked = {at: text for at, text in texts.items() if "." in text or "," in text}
    mark = decimal or _shown_mark(marked, signs) or ("." if separator == "," else None)
    if marked and not mark:
        raise ReadError(f"{place(min(marked))}: {cells[min(marked)]!r} {AMBIGUOUS}")
    figures = list(cells)
    for at, text in texts.items():
        if (number := parse_number(text, mark or ".")) is None:
            raise ReadError(
                f"{place(at)}: {text!r} is not a number with the decimal mark {mark!r}."
            )
        figures[at] = number
    return figures


def without_currency(text: str) -> str:
    """``1,200`` for ``£1,200`` and ``1,200 EUR``."""
    return _CURRENCY.sub("", text)


def _is_figure(text: str) -> bool:
    match = _NUMBER.fullmatch(_plain(text))
    is_bare = match and not match["flag"] and match["unit"] not in _UNIT_POWERS
    return bool(is_bare and _readings(text))


def _shown_mark(marked: dict[int, str], signs: dict[int, str]) -> str | None:
    """The mark that most numbers need. Failing those, ``£12,000`` has thousands, as money does."""
    votes = (marks[0] for text in marked.values() if len(marks := _readings(text)) == 1)
    shown = Counter(islice(votes, 1000))
    shown = shown or Counter("." if "," in marked[at] else "," for at in marked if at in signs)
    return shown.most_common(1)[0][0] if shown else None


def decimal_mark(cells: Iterable[CellValue], separator: str = "") -> str | None:
    """The decimal mark of some cells, or None if numbers like ``1,234`` leave it open.

    ``separator`` is what divides the cells of the file that they come from.
    """
    votes: Counter[str] = Counter()
    doubtful, short_whole, long_whole = set(), False, False
    for cell in cells:
        if not isinstance(cell, str) or cell.endswith("%"):
            continue
        marks = [".", ","] if cell.isdigit() else _readings(cell)
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] > 100:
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
    is_usual = mark == ("," if separator == ";" else ".")
    if long_whole:
        # 1234 shows that digits are not grouped, but perhaps only in its own column.
        return mark if is_usual else None
    if short_whole:
        # Beside 987, with never more or fewer than three digits after the mark, 1.234 is 1234.
        return other
    return "." if separator == "," or (mark == "." and separator != ";") else None


def _plain(text: str) -> str:
    if text.isascii():
        return text
    # The raised digits of footnotes would turn into ordinary ones.
    return unicodedata.normalize("NFKC", re.sub("[⁰¹²³⁴-⁹⁽⁾]+[)]?", "", text)).strip()


def _readings(text: str) -> list[str]:
    match = _NUMBER.fullmatch(_plain(text))
    return [mark for mark in ".," if match and _DIGITS[mark].fullmatch(match["digits"])]
