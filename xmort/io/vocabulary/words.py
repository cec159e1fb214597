"""What headings, titles and labels say of sexes, quantities, kinds of column, units and cohorts.

The words themselves are in ``words.toml``, by language.
"""

import re
import tomllib
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from importlib.resources import files

from xmort.core.labels import IMPROVEMENT, SEXES

_LANGUAGES = tomllib.loads(files(__package__).joinpath("words.toml").read_text("utf-8")).values()
# Unlike \b, this also holds between the characters of scripts that put no space between words.
_EDGE = r"(?:(?<![a-zæø])|(?![a-zæø]))"


def words_for(*meanings: str) -> str:
    """A regular expression for any of these meanings in any language, the last listed first."""
    entries = [language.get(meaning, []) for meaning in meanings for language in _LANGUAGES]
    words = [word for entry in entries for word in ([entry] if isinstance(entry, str) else entry)]
    return f"(?:{'|'.join(reversed(words))})"


_SEX_WORDS = {sex: re.compile(_EDGE + words_for(sex) + _EDGE) for sex in SEXES}
_SEX_LABELS = {sex: re.compile(words_for(sex, f"{sex}_label")) for sex in SEXES}
_ANY_SEX = re.compile(
    rf"{_EDGE}(?:{words_for(*SEXES)}|[fmhwt]|both|total|persons|ensemble|insgesamt){_EDGE}"
)
_AFFIX = rf"(?P<sex>{words_for('female_label', 'male_label', *SEXES)}|total|both|all|[hktb])"
_AFFIXED = [
    re.compile(rf"(?P<stem>.{{2,60}}?|q)[_. (]*{_AFFIX}\)?", re.IGNORECASE),
    re.compile(rf"{_AFFIX}[_. ]?(?P<stem>.{{2,60}}|\d)", re.IGNORECASE),
]
_ROLES = {
    role: re.compile(pattern)
    for role, pattern in {
        "cause": words_for("cause"),
        "key": words_for("key"),
        "triangle": words_for("triangle"),
        "multiplier": words_for("multiplier"),
        "ignored": words_for("ignored"),
        "cohort": words_for("birth_year", "birth_year_label"),
        "year_end": words_for("year_end"),
        "year": words_for("year"),
        "age": rf"x|(?:.* )?{words_for('age')}\b.*",
        "sex": words_for("sex") + "(?: id| code| name| label)?",
        "population": words_for("population"),
        "value": words_for("value"),
    }.items()
}
_PER_WORDS = {per: re.compile(words_for(f"per_{per}")) for per in (10**6, 10**5, 10**4, 1000, 100)}
_UNIT_WORDS = {unit: re.compile(words_for(f"in_{unit}")) for unit in (10**6, 10**4, 1000)}
_IN_A_YEAR = {"months": 12, "days": 365.25}
_EXPOSED_FOR = re.compile(
    r"\b(?:exposures?(?: in)?|person) (months|days)\b|^(months|days) (?:of )?expos"
)
_LEGEND = re.compile(r"(\d) ?[-=:] ?([^\W\d_]+)|([^\W\d_]+) ?[=:] ?(\d)")
_ALL_TOGETHER = re.compile(words_for("all_together"))
_MAYBE_ALL = re.compile(words_for("maybe_all"))
_COHORT = re.compile(words_for("cohort", "birth_year"))
_PERIOD = re.compile(words_for("period"))
_POWER = r"(1(?:(?:, |[ ,.'\u2019])?0){2,6}|10\s*(?:\^|\*\*)\s*[2-6]|1e\+?0?[2-6])"
_POWER += r"(?![0-9k万萬]| ?mil\b)"
_PER = re.compile(
    rf"(?:\b(?:{words_for('per_word')})[ _:=]*"
    rf"|[/*\u00d7]\s*|\bx\s*){_POWER}"
    rf"|(?<![0-9.,]){_POWER}\s*[*\u00d7.]?\s*n?[qm]\s*[_(]?x"
)
_TIMES_1000 = re.compile(r"\([x\u00d7] ?1[ ,.]?000\)")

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
    IMPROVEMENT: "yearly fall in the probability of dying",
}
UNIT_NAMES = {1000: "(thousands)", 10**4: "(万人)", 10**6: "(millions)"} | {
    1 / count: f"(person {unit})" for unit, count in _IN_A_YEAR.items()
}
"""For each unit of counts, words in which `unit_in` finds it."""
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


@lru_cache(maxsize=1 << 16)
def fold(text: str) -> str:
    """``"Âge_Exact (x)"`` becomes ``"age exact x"``."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unaccented(text[:500]))
    words = " ".join(re.findall(r"[^\W_]+", text.lower()))
    return re.sub(r"(?<=[^\x00-\u2fff]) (?=[^\x00-\u2fff])", "", words)


def unaccented(text: str) -> str:
    """Without accents, and with wide or raised characters made ordinary."""
    if text.isascii():
        return text
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    return unicodedata.normalize("NFC", bare)


@lru_cache(maxsize=1 << 14)
def sex_in(text: str) -> str | None:
    """The one sex that a title or a heading mentions."""
    words = fold(text)
    if _SEX_WORDS["total"].search(words):
        # "Maschi e femmine" is one phrase, and names neither sex.
        words = _SEX_WORDS["total"].sub(" ", words)
        if not _SEX_WORDS["female"].search(words) and not _SEX_WORDS["male"].search(words):
            return "total"
    sexes = [sex for sex in ("female", "male") if _SEX_WORDS[sex].search(words)]
    return sexes[0] if len(sexes) == 1 else None


@lru_cache(maxsize=1 << 14)
def sex_named(label: str) -> str | None:
    """The sex that a label on its own stands for, such as ``F``, ``Total`` or ``2: Women``."""
    words = re.sub(r"^(?:sexe?|\d+) (?=\D)", "", fold(label.partition(":")[2] or label))
    named = next((sex for sex, names in _SEX_LABELS.items() if names.fullmatch(words)), None)
    return named or (sex_in(words) if len(words.split()) <= 2 else None)


def sexes_named(labels: Sequence[str]) -> list[str | None]:
    """The sexes of labels that stand side by side."""
    letters = [fold(label) for label in labels]
    # Beside H for hombres or hommes, M is for mujeres.
    local = {"h": "male", "m": "male" if "f" in letters else "female"} if "h" in letters else {}
    # K is for kvinner or kobiety. V is left open: it is for vrouwen, but also for varones.
    local = local or ({"k": "female"} if "m" in letters else {})
    return [local.get(key) or sex_named(label) for key, label in zip(letters, labels, strict=True)]


def sexes_flagged(heading: str, labels: Sequence[str]) -> list[str | None]:
    """The sexes in a column such as ``female`` that says yes or no; for any other, none."""
    sex, flags = sex_named(heading), [label.lower() for label in labels]
    if sex not in SEXES[:2] or set(flags) not in ({"0", "1"}, {"false", "true"}):
        return []
    other = "male" if sex == "female" else "female"
    return [sex if flag in ("1", "true") else other for flag in flags]


def sex_codes_in(heading: str) -> dict[str, str | None]:
    """The sex of each code, where a heading explains them, as in ``Sex (1=female, 2=male)``."""
    pairs = [(a or d, b or c) for a, b, c, d in _LEGEND.findall(heading[:200])]
    sexes = sexes_named([word for _, word in pairs])
    is_legend = {"female", "male"} <= set(sexes)
    return dict(zip((code for code, _ in pairs), sexes, strict=True)) if is_legend else {}


def with_sexes_apart(headings: Sequence[str]) -> list[str]:
    """``qxM`` beside ``qxF``, or ``maledeaths`` beside ``femaledeaths``, with the sex as a word."""
    spelt = list(headings)
    for pattern in _AFFIXED:
        by_stem: dict[str, dict[int, str]] = defaultdict(dict)
        for index, heading in enumerate(spelt):
            if match := pattern.fullmatch(unaccented(heading)):
                by_stem[match["stem"]][index] = match["sex"]
        for stem, affixes in by_stem.items():
            if {"female", "male"} <= set(sexes := sexes_named([*affixes.values()])):
                for index, sex in zip(affixes, sexes, strict=True):
                    word = "both sexes" if sex == "total" else sex
                    if sex and sex_in(spelt[index]) != sex:  # "Female" is no "fem" and "ale".
                        spelt[index] = f"{stem} {word}"
    return spelt


def without_sex(words: str) -> str:
    """Folded text with the words for sexes taken out."""
    return _ANY_SEX.sub(" ", words)


def is_total(label: str) -> bool:
    """Whether a label stands for all the others together, as "Total" and "All causes" do."""
    words = fold(label)
    return bool(_ALL_TOGETHER.fullmatch(words)) or (len(words) > 1 and sex_named(label) == "total")


def may_be_total(label: str) -> bool:
    """Whether a label is like "Total Maori" or "All cancers", which may be the whole or a part."""
    return bool(_MAYBE_ALL.fullmatch(fold(label)))


@lru_cache(maxsize=1 << 14)
def role_of(heading: str) -> str | None:
    """What a column holds, if its heading names a kind of label."""
    words = fold(heading)
    if len(words) > 60:
        return None
    return next((role for role, names in _ROLES.items() if names.fullmatch(words)), None)


@lru_cache(maxsize=1 << 14)
def per_in(text: str) -> float | None:
    """1000 for ``per 1,000``, ``‰``, ``1000 qx`` and the like."""
    text = re.sub("(?<=10)(?=[²³⁴⁵⁶])", "^", text[:500])
    text = unaccented(text).lower().replace("_", " ")
    if match := _PER.search(text):
        digits = re.sub(r"\D", "", stated := match[1] or match[2])
        return 10.0 ** int(digits[-1]) if re.search(r"[*^e]", stated) else float(digits)
    return next((per for per, words in _PER_WORDS.items() if words.search(text)), None)


@lru_cache(maxsize=1 << 14)
def unit_in(text: str) -> float | None:
    """1000 where counts are said to be in thousands, or 1/12 for an exposure in months."""
    if match := _EXPOSED_FOR.search(fold(text)):
        return 1 / _IN_A_YEAR[match[1] or match[2]]
    text = unaccented(text[:500]).lower().replace("_", " ")
    return next((unit for unit, words in _UNIT_WORDS.items() if words.search(text)), None)


def basis_in(text: str) -> str | None:
    """``"cohort"`` or ``"period"`` if the text says which kind a table is, ``"both"`` if both."""
    words = fold(text)
    cohort, period = bool(_COHORT.search(words)), bool(_PERIOD.search(words))
    # "A hypothetical cohort" is how period tables are explained.
    cohort &= not re.search(r"hypothetical|synthetic|ficti|cohort of 1", words)
    return "both" if cohort and period else "cohort" if cohort else "period" if period else None


def _is_per_head(text: str) -> bool:
    """Whether deaths are given as a rate. "Deaths (x 1000)" are counts in thousands."""
    return bool(per_in(text)) and not _TIMES_1000.search(text)


@lru_cache(maxsize=1 << 14)
def quantity_of(heading: str) -> str | None:
    """The quantity of one heading. A symbol such as ``q(x)`` counts for more than words."""
    words = re.sub(r"(?<=[a-z]{3})(?=\d+$)", " ", fold(heading))  # Stata writes deaths2019.
    if _UNUSED.search(words) and len(words.split()) < 12:
        return UNUSED
    worded = next((name for name, pattern in _WORD_PATTERNS.items() if pattern.search(words)), None)
    if (worded == "deaths" and _AGE_AT.match(words)) or role_of(heading) == "cause":
        return None
    if letters := _letters(heading):
        is_observed = worded == "deaths" and letters[0] in "dD" and _OBSERVED.search(words)
        if not is_observed and (letters[0].lower(), worded) not in _OTHER_SYMBOLS:
            return "Lx" if letters[0] == "L" else _BY_LETTER.get(letters[0].lower(), UNUSED)
    if worded == "deaths" and _is_per_head(heading):
        return "mx"
    if worded == "deaths" and re.search(r"between age|entre les ages", words):
        return "dx"
    if words == "mortality":
        return EITHER_RATE
    return worded or ("qx" if re.fullmatch(r"q ?y?(?: ?\d{4})?", words) else None)


def quantities_of(headings: Sequence[str]) -> list[str | None]:
    """The quantities of headings that stand side by side, where letter case can tell them apart."""
    if len(set(headings) & set("qmldLTe")) >= 3:
        headings = [f"{text}x" if text in list("qmpaldLTe") else text for text in headings]
    symbols = ["".join(_letters(heading)[:1]) for heading in headings]
    by_symbol = _symbols_in_company(set(symbols))
    by_heading = next((pair for pair in _COUNTS if set(pair) <= set(headings)), {})
    is_cased = any(map(str.islower, symbols))
    quantities: list[str | None] = []
    for heading, symbol in zip(headings, symbols, strict=True):
        quantity = by_heading.get(heading) or by_symbol.get(symbol) or quantity_of(heading)
        if quantity == "Lx" and symbol == "L" and _means_survivors(heading, is_cased, headings):
            quantity = "lx"
        elif symbol == "D" and "d" in symbols and "deaths" not in quantities:
            quantity = UNUSED
        quantities.append(quantity)
    return quantities


def _symbols_in_company(symbols: set[str]) -> dict[str, str]:
    """The letters whose meaning the others change."""
    letters = set(map(str.lower, symbols))
    meanings = dict.fromkeys("Ss", UNUSED) if "l" in letters else {}
    if {"n", "d", "l"} <= letters:
        # Commutation columns: D, N, M and A are discounted, and a(x) is then an annuity.
        return meanings | dict.fromkeys("aAM" if "M" in symbols else "aAm", UNUSED)
    return meanings | (dict.fromkeys("Nn", "exposure") if "d" in letters else {})


def is_bound(name: str) -> bool:
    """Whether a name is that of an interval's end, such as ``qx_lower_80``."""
    return bool(re.fullmatch(r"[a-zA-Z]x_(?:lower|upper)(?:_[\d.]+)?(?: \(\d\))?", name))


def _means_survivors(heading: str, is_cased: bool, headings: Sequence[str]) -> bool:
    """Whether ``Lx`` is meant as ``lx``: where case is lost, or the words say so."""
    if not is_cased:
        return "nL" not in heading
    says_so = _WORD_PATTERNS["lx"].search(fold(heading))
    return bool(says_so) and "lx" not in map(quantity_of, headings)


def quantity_in(title: str) -> str | None:
    """The one quantity that a title, a sheet's name or a file's name mentions."""
    words = fold(title)
    if _ABOUT_RATES.match(words):
        return UNUSED
    symbols = {_BY_LETTER.get(letter.lower()) for letter in _letters(title)} - {None}
    if len(symbols) == 1:
        return symbols.pop()
    worded = [name for name, pattern in _WORD_PATTERNS.items() if pattern.search(words)]
    specific = [name for name in worded if name not in ("deaths", "exposure")]
    if len(specific) > 1:
        # "Quotients pour 100 000 survivants", "mortality rates: the probability of dying".
        specific = [name for name in specific if name not in ("lx", EITHER_RATE)]
    if specific or symbols:
        return specific[0] if len(specific) == 1 else None
    if worded[:1] == ["deaths"] and _is_per_head(title):
        return "mx"
    if "life table" in words or worded == ["deaths", "exposure"]:
        return None
    return worded[0] if worded else None


@lru_cache(maxsize=1 << 14)
def without_quantity(words: str) -> str:
    """Folded text with the names of quantities taken out."""
    return _ANY_QUANTITY.sub(" ", words)


def _letters(text: str) -> list[str]:
    text = re.sub(r"(?<=[qm]x)(?=[FM]\b)", " ", unaccented(text[:500]))
    return _SYMBOL.findall(text)
