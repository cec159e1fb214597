"""What headings, titles and labels say of sexes, kinds of column, units and cohorts.

The words themselves are in ``words.toml``, by language.
"""

import re
import tomllib
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from importlib.resources import files

from xmort.core.labels import SEXES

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
    re.compile(pattern, re.IGNORECASE)
    for pattern in (rf"(?P<stem>\S{{2,40}}?|q)[_.]?{_AFFIX}", rf"{_AFFIX}[_.]?(?P<stem>\S{{2,40}})")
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
    found = [sex for sex in ("female", "male") if _SEX_WORDS[sex].search(words)]
    return found[0] if len(found) == 1 else None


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
    local = {"h": "male", "m": "female"} if "h" in letters else {}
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


def with_sexes_apart(headings: Sequence[str]) -> list[str]:
    """``qxM`` beside ``qxF``, or ``maledeaths`` beside ``femaledeaths``, with the sex as a word."""
    for pattern in _AFFIXED:
        matches = [pattern.fullmatch(heading) for heading in headings]
        sexes = sexes_named([match["sex"] if match else "" for match in matches])
        stems = [match["stem"] if match else "" for match in matches]
        pairs = set(zip(stems, sexes, strict=True))
        paired = {stem for stem in stems if {(stem, "female"), (stem, "male")} <= pairs}
        headings = [
            f"{stem} {'both sexes' if sex == 'total' else sex}" if sex and stem in paired else text
            for text, stem, sex in zip(headings, stems, sexes, strict=True)
        ]
    return list(headings)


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
    """1000 where counts are said to be in thousands, and likewise for millions."""
    text = unaccented(text[:500]).lower()
    return next((unit for unit, words in _UNIT_WORDS.items() if words.search(text)), None)


def basis_in(text: str) -> str | None:
    """``"cohort"`` or ``"period"`` if the text says which kind a table is, ``"both"`` if both."""
    words = fold(text)
    cohort, period = bool(_COHORT.search(words)), bool(_PERIOD.search(words))
    # "A hypothetical cohort" is how period tables are explained.
    cohort &= not re.search(r"hypothetical|synthetic|ficti|cohort of 1", words)
    return "both" if cohort and period else "cohort" if cohort else "period" if period else None
