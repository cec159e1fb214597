"""Which column of a life table a heading means."""

import re
from collections.abc import Sequence
from functools import lru_cache

from xmort.io.reading.vocabulary.words import fold, per_in, unaccented

QUANTITIES = ("qx", "mx", "px", "ax", "lx", "dx", "Lx", "Tx", "ex", "deaths", "exposure")
RATES = ("qx", "mx", "px")
COUNTS = ("deaths", "exposure")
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
EITHER_RATE = "qx or mx"

_SYMBOL = re.compile(
    r"(?<![A-Za-z])(?:[nN]_?)?([qmpaldtesncr])[o°]?"
    r"(?:_?x(?![a-z])|\s?[(\[]\s*x\s*(?:[,;][^)\]]{1,8})?[)\]])",
    re.IGNORECASE,
)
_BY_LETTER = {letter: f"{letter}x" for letter in "qmpalde"} | {"t": "Tx", "s": "lx"}
_COUNTS = [{f"D{index}": "deaths", f"E{index}": "exposure"} for index in ("", "xt")]
_UNUSED = re.compile(
    r"margin of error|marge d erreur|standard (?:error|deviation)|confidence|\b(?:ci|se|sd)\b"
    r"|\b(?:lower|upper|variance|improvement|change|log|ln|logit|infant)\b"
    r"|standardi[sz]ed|adjusted rate|survival ratio"
)
# A title that starts so is of figures about the rates. Later in it, these may be further columns.
_ABOUT_RATES = re.compile(
    r"(?:table [\d ]+)?(?:annual |mortality |rates? of )*"
    r"(?:improvements?|standard errors?|margins? of error|variances?|log|ln|logit)\b"
)
# The first that matches wins, as the later ones also occur inside the earlier ones' headings.
_WORDS = {
    "qx": r"probabili[td]\w+ (?:\w+ )?(?:of|de|di) (?:dying|death|deces|mourir|muerte|morir|morte)"
    r"|(?:death|mortality|dying) ?prob|prob(?: of)? ?(?:death|dying)|\bquotients?\b|sterbewahrsch"
    r"|riesgo de muerte|probabilidad de (?:fallec|defunc)|sterftekans|d[oø]ds(?:risk|sanns|hypp)"
    r"|risks? of (?:death|dying)|death risks?|死亡確率",
    "px": r"probabili[td]\w+ (?:of|de) (?:surviv|survie)|survival prob|prob ?surv|berlebenswahrsch"
    r"|probabilidad de superviv|生存率",
    "mx": r"death ?rates?|central (?:mortality |death )?rate|taux de (?:mortalite|deces)"
    r"|tasas? (?:\w+ )?de mortalidad|sterbe(?:rate|ziffer)|crude rate|\basdr\b|中央死亡率",
    EITHER_RATE: r"mortality rates?|rates? of mortality|mortalitatsrate|死亡率",
    "ex": r"life ?expec|expectation of life|\blifexp\b|lexpec|esperance de vie|lebenserwartung"
    r"|esperanza de vida|levensverwachting|livslangd|levetid|平均余命",
    "ax": r"average number of years lived|promedio de anos vividos",
    "Tx": r"tot ?pylived|total (?:number of )?person years|years lived above|insgesamt noch"
    r"|cumulative number of life years|tiempo por vivir",
    "Lx": r"pylived|(?:person|life) years lived|durchlebte jahre|poblacion estacionaria"
    r"|stationary population|定常人口",
    "dx": r"number ?dying|(?:life )?table deaths|defunciones teoricas|deces de la table"
    r"|overledenen tafel",
    "lx": r"surviv[oa]|number (?:surviving|alive|living)|left alive|berlebende|supervivientes"
    r"|levenden|kvarlevande|生存数",
    "deaths": r"\bdeaths?\b|\bdeces\b|gestorbene|sterbefa|todesfa|defunciones|muertes|decessi"
    r"|obitos|\bd[oø]d[ae]\b|overledenen|\bmagec\b|死亡者?数",
    "exposure": r"exposure|exposed|\bexpos\b|person years|\bpop(?:ulation)?\b|exposition"
    r"|bevo(?:e)?lkerung|poblacion|exposicion|folkmangd|risktid|\bpjan\b|人口",
}
_WORD_PATTERNS = {quantity: re.compile(words) for quantity, words in _WORDS.items()}


@lru_cache(maxsize=1 << 14)
def quantity_of(heading: str) -> str | None:
    """The quantity of one heading. A symbol such as ``q(x)`` counts for more than words."""
    words = fold(heading)
    if _UNUSED.search(words) and len(words.split()) < 12:
        return UNUSED
    if re.fullmatch(r"(?:age|year) (?:at|of) death", words):
        return None
    if letters := _letters(heading):
        return "Lx" if letters[0] == "L" else _BY_LETTER.get(letters[0].lower(), UNUSED)
    found = next((name for name, pattern in _WORD_PATTERNS.items() if pattern.search(words)), None)
    if found == "deaths" and per_in(heading):
        return "mx"
    if found == "deaths" and re.search(r"between age|entre les ages", words):
        return "dx"
    return found or ("qx" if re.fullmatch(r"q ?y?(?: ?\d{4})?", words) else None)


def quantities_of(headings: Sequence[str]) -> list[str | None]:
    """The quantities of headings that stand side by side, where letter case can tell them apart."""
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
        elif symbol == "L" and not cased and quantity == "Lx" and "nL" not in heading:
            quantity = "lx"
        elif symbol in ("N", "n") and letters & {"D", "d"} and not actuarial:
            quantity = "exposure"
        elif (symbol == "D" and "d" in letters) or (symbol in ("S", "s") and letters & set("lL")):
            quantity = UNUSED
        found.append(quantity)
    return found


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


def without_quantity(words: str) -> str:
    """Folded text with the names of quantities taken out."""
    names = "|".join(_WORDS.values())
    return re.sub(rf"\w*(?:{names})\w*|\bn?[qmpaldtes] ?x\b", " ", words)


def _letters(text: str) -> list[str]:
    text = re.sub(r"(?<=[qm]x)(?=[FM]\b)", " ", unaccented(text[:500]))
    return _SYMBOL.findall(text)
