"""Which column of a life table a heading means."""

import re
from collections.abc import Sequence
from functools import lru_cache

from xmort.io.reading.vocabulary.words import fold, per_in, role_of, unaccented, words_for

QUANTITIES = ("qx", "mx", "px", "ax", "lx", "dx", "Lx", "Tx", "ex", "deaths", "exposure")
RATES = ("qx", "mx", "px")
COUNTS = ("deaths", "exposure")
MAKE_A_TABLE = (*RATES, "lx", "dx", *COUNTS)
LONG_NAMES = {
    "qx": "probability of dying",
    "mx": "central death rate",
    "px": "probability of surviving",
    "ax": "years lived in the age group by those who die in it",
    "lx": "survivors",
    "dx": "life-table deaths",
    "Lx": "person-years lived in the age group",
    "Tx": "person-years lived from the age group on",
    "ex": "life expectancy",
    "deaths": "deaths",
    "exposure": "exposure to risk",
}
UNUSED = "unused"
"""Stands for a column that is known not to be one of the quantities, such as a standard error."""
EITHER_RATE = "rate"
"""Stands for a "mortality rate", which can be qx or mx."""

_SYMBOL = re.compile(
    r"(?<![A-Za-z])(?:[nN]_?)?([qmpaldtesncr])[o°]?"
    r"(?:_?x(?![a-z])|\s?[(\[]\s*x\s*(?:[,;][^)\]]{1,8})?[)\]])",
    re.IGNORECASE,
)
_BY_LETTER = {letter: f"{letter}x" for letter in "qmpalde"} | {"t": "Tx", "s": "lx"}
_COUNTS = [{f"D{index}": "deaths", f"E{index}": "exposure"} for index in ("", "xt")]
_UNUSED = re.compile(words_for("unused"))
_AGE_AT = re.compile(rf"(?:{words_for('age')}|year) \w{{1,3}} ")
_OBSERVED = re.compile(words_for("observed"))
# A title that starts so is of figures about the rates. Later in it, these may be further columns.
_ABOUT_RATES = re.compile(
    r"(?:table [\d ]+)?(?:annual |mortality |rates? of )*"
    r"(?:improvements?|standard errors?|margins? of error|variances?|log|ln|logit)\b"
)
# The first that matches wins, as the later ones also occur inside the earlier ones' headings.
_BY_WORDS = ("qx", "px", "mx", EITHER_RATE, "ex", "ax", "Tx", "Lx", "dx", "lx", *COUNTS)
_WORD_PATTERNS = {name: re.compile(words_for(name)) for name in _BY_WORDS}
_ANY_QUANTITY = re.compile(rf"[a-z0-9æø]*{words_for(*_BY_WORDS)}[a-z0-9æø]*|\bn?[qmpaldtes] ?x\b")
# Other notations: P(x) for a population, and T(x) for a rate (taux).
_OTHER_SYMBOLS = {("p", "exposure"), ("t", "mx")}


@lru_cache(maxsize=1 << 14)
def quantity_of(heading: str) -> str | None:
    """The quantity of one heading. A symbol such as ``q(x)`` counts for more than words."""
    words = fold(heading)
    if _UNUSED.search(words) and len(words.split()) < 12:
        return UNUSED
    found = next((name for name, pattern in _WORD_PATTERNS.items() if pattern.search(words)), None)
    if (found == "deaths" and _AGE_AT.match(words)) or role_of(heading) == "cause":
        return None
    if letters := _letters(heading):
        is_observed = found == "deaths" and letters[0] in "dD" and _OBSERVED.search(words)
        if not is_observed and (letters[0].lower(), found) not in _OTHER_SYMBOLS:
            return "Lx" if letters[0] == "L" else _BY_LETTER.get(letters[0].lower(), UNUSED)
    if found == "deaths" and per_in(heading):
        return "mx"
    if found == "deaths" and re.search(r"between age|entre les ages", words):
        return "dx"
    if words == "mortality":
        return EITHER_RATE
    return found or ("qx" if re.fullmatch(r"q ?y?(?: ?\d{4})?", words) else None)


def quantities_of(headings: Sequence[str]) -> list[str | None]:
    """The quantities of headings that stand side by side, where letter case can tell them apart."""
    if len(set(headings) & set("qmldLTe")) >= 3:
        headings = [f"{text}x" if text in list("qmpaldLTe") else text for text in headings]
    symbols = ["".join(_letters(heading)[:1]) for heading in headings]
    letters = set("".join(symbols))
    cased = any(letter.islower() for letter in letters)
    # Commutation columns: D, N, M and A are discounted, and a(x) is then an annuity.
    actuarial = {"n", "d", "l"} <= {letter.lower() for letter in letters}
    in_company = next((pair for pair in _COUNTS if set(pair) <= set(headings)), {})
    # A few such headings could be quintiles or quarters.
    by_age = {heading: "qx" for heading in headings if re.fullmatch(r"q_?\d+\+?", heading)}
    in_company = in_company | (by_age if len(by_age) >= 10 else {})
    found = []
    for heading, symbol in zip(headings, symbols, strict=True):
        quantity = quantity_of(heading)
        if actuarial and (symbol in ("a", "A", "M") or (symbol == "m" and "M" not in letters)):
            quantity = UNUSED
        elif heading in in_company:
            quantity = in_company[heading]
        elif quantity == "Lx" and symbol == "L" and _means_survivors(heading, cased, headings):
            quantity = "lx"
        elif symbol in ("N", "n") and letters & {"D", "d"} and not actuarial:
            quantity = "exposure"
        elif (symbol == "D" and "d" in letters and "deaths" not in found) or (
            symbol in ("S", "s") and letters & set("lL")
        ):
            quantity = UNUSED
        found.append(quantity)
    return found


def is_bound(name: str) -> bool:
    """Whether a name is that of an interval's end, such as ``qx_lower_80``."""
    return bool(re.fullmatch(r"[a-zA-Z]x_(?:lower|upper)(?:_[\d.]+)?(?: \(\d\))?", name))


def _means_survivors(heading: str, is_cased: bool, headings: Sequence[str]) -> bool:
    """Whether ``Lx`` is meant as ``lx``: where case is lost, or the words say so."""
    if not is_cased:
        return "nL" not in heading
    return bool(_WORD_PATTERNS["lx"].search(fold(heading))) and "lx" not in map(
        quantity_of, headings
    )


def quantity_in(title: str) -> str | None:
    """The one quantity that a title, a sheet's name or a file's name mentions."""
    words = fold(title)
    if _ABOUT_RATES.match(words):
        return UNUSED
    symbols = {_BY_LETTER.get(letter.lower()) for letter in _letters(title)} - {None}
    if len(symbols) == 1:
        return symbols.pop()
    found = [name for name, pattern in _WORD_PATTERNS.items() if pattern.search(words)]
    specific = [name for name in found if name not in ("deaths", "exposure")]
    if len(specific) > 1:
        # "Quotients pour 100 000 survivants", "mortality rates: the probability of dying".
        specific = [name for name in specific if name not in ("lx", EITHER_RATE)]
    if specific or symbols:
        return specific[0] if len(specific) == 1 else None
    if found[:1] == ["deaths"] and per_in(title):
        return "mx"
    if "life table" in words or found == ["deaths", "exposure"]:
        return None
    return found[0] if found else None


@lru_cache(maxsize=1 << 14)
def without_quantity(words: str) -> str:
    """Folded text with the names of quantities taken out."""
    return _ANY_QUANTITY.sub(" ", words)


def _letters(text: str) -> list[str]:
    text = re.sub(r"(?<=[qm]x)(?=[FM]\b)", " ", unaccented(text[:500]))
    return _SYMBOL.findall(text)
