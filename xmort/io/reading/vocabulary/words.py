"""The words for sexes, kinds of column, units and cohorts, in the publishers' languages.

Patterns are matched against :func:`fold`'s output: lower case, no accents, words apart.
"""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_SEX_WORDS = {
    "female": r"females?|wom[ae]n|girls|femmes?|feminine?|frauen|weiblich(?:e[nrs]?)?|mujer(?:es)?"
    r"|femenino|vrouwen|kvinnor|kvinner|kvinder|donne|femmine|mulheres|naiset|konur|fmle",
    "male": r"males?|men|boys|hommes?|masculine?|ma(?:e)?nner|ma(?:e)?nnlich(?:e[nrs]?)?|hombres?"
    r"|varones|masculino|mannen|menn|mænd|uomini|maschi|homens|miehet|karlar|mle",
    "total": r"both sexes|all sexes|both genders|unisex|(?:les )?deux sexes|ambos sexos|btsx"
    r"|beide geschlechter|sexes combined|totaal mannen en vrouwen|b[ae](?:da|gge) kj?[oø]nn?"
    r"|for the total population",
}
_JAPANESE_SEXES = {"total": "男女計|男女合計", "female": "(?<!男)女", "male": "男(?!女)"}
# These name a sex only when they stand alone.
_SEX_LABELS = {
    "female": r"f|w|fem|frau|vrouw",
    "male": r"m|man|mann|varon",
    "total": r"t|b|both|total|totals|totale|totalt|totaal|all|persons|all persons|combined"
    r"|ensemble|insgesamt|gesamt|zusammen|ambos|i alt|総数|合計|計",
}
_BIRTH_YEAR = (
    r"years? of birth|birth ?(?:years?|yr)|year born|geburtsjahr(?:gang)?|annee de naissance"
    r"|anos? de nacimiento|anno di nascita|geboortejaar|f[oø]dsels?[ae]a?r|fodelsear|出生年"
)
_ROLES = {
    "ignored": r"not used|.*\b(?:flags?|footnotes?|notes?|status|symbol|comments?|decimals|vector"
    r"|coordinate|terminated|last update|span|width|open interval|mid period|sort order)\b.*"
    r"|age int|age interval n|n|index|freq|frequency|dataflow|is latest year"
    r"|date modified|.* type|scalar .*|uom id",
    "cohort": rf"(?:birth )?cohorts?(?: year)?|{_BIRTH_YEAR}|yob|born|generation|kohorte?|cohorte"
    r"|jahrgang|generacion|生年",
    "year_end": r"year ?2|end year|year end|to year",
    "year": r"(?:calendar |reference |start |ref |data )?(?:years?|yr|periods?|time|date)"
    r"(?: ?1| period| code| s| of death| start)?|annees?|periodes?|perioden|jahre?|kalenderjahr"
    r"|zeit(?:raum)?|anos?|anno|periodo|ar|aar|tid|jaar|vuosi|年|年次|西暦|時間軸.*|調査年",
    "age": r"x|(?:.* )?(?:ages?|alter\w*|edad(?:es)?|eta|idade|leeftijd|alder|aldur|ika|agegroup"
    r"|agegrp)\b.*|.*年齢.*",
    "sex": r"(?:sex|sexe|sexo|sesso|gender|geschlecht|geslacht|kon|kjønn|køn|kyn|sukupuoli)"
    r"(?: id| code| name| label)?|性|性別|男女別?",
    "population": r"pop ?name|location|country(?: name| or area)?|geo(?:graphy)?|region\b.*|state"
    r"|province|municipality|county|nation|territory|(?:ref |reference )?area|name|pays|land"
    r"|bundesland|kanton|canton|departement|pais|provincias?|comunidad.*|entity|prefecture"
    r"|geopolitical entity.*|都道府県|地域",
    "value": r"values?|obs value|observation value|fact value numeric|numeric|val|wert|valeur"
    r"|valor|waarde|rate|値",
}
_ROLE_PATTERNS = {role: re.compile(pattern) for role, pattern in _ROLES.items()}
_POWER = r"(1(?:(?:, |[ ,.'\u2019])?0){2,6}|10\s*(?:\^|\*\*)\s*[2-6]|1e\+?0?[2-6])(?![0-9k])"
_PER = re.compile(
    rf"(?:\b(?:per|pour|por(?: cada)?|je|pro|par|auf|pr\.?|p\.)[ _]*"
    rf"|[/*\u00d7]\s*|\bx\s*){_POWER}"
    rf"|(?<![0-9.,]){_POWER}\s*[*\u00d7.]?\s*n?[qm]\s*[_(]?x"
)
_PER_WORDS = {
    100_000: r"hundred thousand|(?:per|/) ?100 ?k\b|cent mille|cien mil"
    r"|(?:10|十)万(?:人)?(?:対|当)",
    1000: r"per ?(?:thousand|mill?e?)\b|pour mille|por mil\b|promille|je tausend|‰"
    r"|千(?:人)?(?:対|当)",
    100: r"per ?cent\b|pour ?cent\b|prozent|por ciento|(?<![0-9] )(?<![0-9])%",
}
_THOUSANDS = re.compile(
    r"\bthousands\b|\bin 1[ ,.]?000\b|'000|\b000s\b|\bmilliers\b|\bin tausend|\ben miles\b|千人"
    r"|\bx ?1[ ,.]?000\b|\((?:1[ ,.]?)?000(?: ?s| persons| people)?\)|\((?:thousand|miles)\)"
)
_COHORT = re.compile(
    rf"cohort|[fmb]ltcoh|kohort|\bgeneration|generacion|generatie|コ[ー]?ホート|世代|{_BIRTH_YEAR}"
)
_PERIOD = re.compile(r"\bperiod\b|periodensterbe|du moment|calendar year")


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


def sex_in(text: str) -> str | None:
    """The one sex that a title or a heading mentions."""
    words = re.sub(r"(?<=[a-z])(?=\d)|(?<=\d)(?=[a-z])", " ", fold(text))
    found = {sex for sex, names in _SEX_WORDS.items() if re.search(rf"\b(?:{names})\b", words)}
    found |= {sex for sex, names in _JAPANESE_SEXES.items() if re.search(names, words)}
    if len(found) == 2:
        found.discard("total")
    if len(found) == 3 and re.fullmatch(_SEX_WORDS["total"], words):
        return "total"
    return found.pop() if len(found) == 1 else None


def sex_named(label: str) -> str | None:
    """The sex that a label on its own stands for, such as ``F``, ``Total`` or ``2: Women``."""
    words = re.sub(r"^(?:sexe?|\d+) (?=\D)", "", fold(label.partition(":")[2] or label))
    for sex, names in _SEX_LABELS.items():
        if re.fullmatch(f"{names}|{_SEX_WORDS[sex]}", words):
            return sex
    if re.fullmatch("males and females|men and women|hommes et femmes", words):
        return "total"
    return sex_in(words) if len(words.split()) <= 2 else None


def sexes_named(labels: Sequence[str]) -> list[str | None]:
    """The sexes of labels that stand side by side."""
    letters = [fold(label) for label in labels]
    # Beside H for hombres or hommes, M is for mujeres.
    local = {"h": "male", "m": "female"} if "h" in letters else {}
    # K is for kvinner or kobiety. V is left open: it is for vrouwen, but also for varones.
    local = local or ({"k": "female"} if "m" in letters else {})
    return [local.get(key) or sex_named(label) for key, label in zip(letters, labels, strict=True)]


def without_sex(words: str) -> str:
    """Folded text with the words for sexes taken out."""
    names = "|".join([*_SEX_WORDS.values(), "[fmhwt]|both|total|persons|ensemble|insgesamt"])
    return re.sub(rf"\b(?:{names})\b|男女計|[男女][性子]?", " ", words)


def role_of(heading: str) -> str | None:
    """What a column holds, if its heading names a kind of label."""
    words = fold(heading)
    if len(words) > 60:
        return None
    return next((role for role, names in _ROLE_PATTERNS.items() if names.fullmatch(words)), None)


def per_in(text: str) -> float | None:
    """1000 for ``per 1,000``, ``‰``, ``1000 qx`` and the like."""
    text = re.sub("(?<=10)(?=[²³⁴⁵⁶])", "^", text[:500])
    text = unaccented(text).lower().replace("_", " ")
    if match := _PER.search(text):
        digits = re.sub(r"\D", "", stated := match[1] or match[2])
        return 10.0 ** int(digits[-1]) if re.search(r"[*^e]", stated) else float(digits)
    return next((per for per, words in _PER_WORDS.items() if re.search(words, text)), None)


def says_thousands(text: str) -> bool:
    """Whether counts are said to be in thousands."""
    return bool(_THOUSANDS.search(unaccented(text[:500]).lower()))


def basis_in(text: str) -> str | None:
    """``"cohort"`` or ``"period"`` if the text says which kind a table is, ``"both"`` if both."""
    words = fold(text)
    cohort, period = bool(_COHORT.search(words)), bool(_PERIOD.search(words))
    # "A hypothetical cohort" is how period tables are explained.
    cohort &= not re.search(r"hypothetical|synthetic|ficti|cohort of 1", words)
    return "both" if cohort and period else "cohort" if cohort else "period" if period else None
