"""What a column holds, from its heading as people write it."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from xmort.errors import OptionError
from xmort.validation import check_choice

_BIRTH = "dateofbirth|dob|birthdate|birthday|born|birth"
_SEX = "sex|gender"
_SPOUSE = "spouse|sp|partner|dependant|dependent|widow(er)?|survivor"
_NUMBER = "id|identifier|no|number|ref(erence)?"
_HOLDER = "pensioner|annuitant|participant|person|unique"
_RISE = "increases?|escalation|indexation|growth|cola"
# Each is matched against a heading in lower case, without its spaces, punctuation and units.
_SPELLINGS = {
    "age": "(member|current|exact|attained)?age(atvaluation(date)?)?",
    "date_of_birth": f"(member)?({_BIRTH})",
    "sex": f"(member)?({_SEX})|mf",
    "amount": (
        "amount|(member|current|accrued|deferred|gross|total)?(pension|annuity|benefit)"
        "(amount|inpayment)?"
    ),
    "term": "(remaining)?term",
    "deferral": "(deferral|deferment)(period)?",
    "retirement_age": "(normal)?(retirement|pension|ret)age|nra|npa",
    "growth": f"(pension)?({_RISE})(rate)?(inpayment)?",
    "revaluation": "(deferred)?reval(uation)?(rate)?(indeferment)?",
    "guarantee": "(remaining)?guaranteed?(period|term)?(left|remaining)?",
    "spouse_share": f"({_SPOUSE})(pension|benefit)?(share|fraction|proportion|pct)|reversion(ary)?",
    "spouse_age": f"({_SPOUSE})age|age(of)?({_SPOUSE})",
    "spouse_date_of_birth": f"({_SPOUSE})({_BIRTH})|({_BIRTH})(of)?({_SPOUSE})",
    "spouse_sex": f"({_SPOUSE})({_SEX})|({_SEX})(of)?({_SPOUSE})",
    "proportion_married": "(proportion|prop|probability|pct)married|married(proportion|pct)",
    "multiplier": "(mortality|hazard)?multiplier",
    "entry_date": "entry(date)?|dateofentry|startdate|datejoined",
    "exit_date": "exit(date)?|dateofexit|enddate|dateleft",
    "died": "died|dead|death|deceased",
    "id": f"(policy|member(ship)?|contract|employee|ni)({_NUMBER})?|({_HOLDER})?({_NUMBER})",
}
ROLES = tuple(_SPELLINGS)
"""The names by which xmort knows the columns."""
DATES = ("date_of_birth", "spouse_date_of_birth", "entry_date", "exit_date")
YEARS = ("age", "term", "deferral", "retirement_age", "guarantee", "spouse_age")
FRACTIONS = ("growth", "revaluation", "spouse_share", "proportion_married", "multiplier")

CURRENCIES = (
    "[$€£¥]|aed|ars|aud|bgn|brl|cad|chf|clp|cny|cop|czk|dkk|egp|eur|euros?|gbp|ghs|hkd|huf|idr|ils"
    "|inr|isk|jpy|kes|krw|mad|mxn|myr|ngn|nok|nzd|pen|php|pkr|pln|qar|rmb|ron|rub|sar|sek|sgd|thb"
    "|try|twd|uah|usd|vnd|zar|pounds|dollars|yen"
)
_YEARLY = "pa|per|a|annum|annual|yearly|years?|yrs?"
_SCALES = r"k|m|mn|mln|bn|\d*000s?|thousands?|millions?|pence|cents|pm|pw|mths?|days"
_PERIODS = "months?|monthly|weeks?|weekly|quarters?|quarterly"
_UNIT = re.compile(f"{CURRENCIES}|{_YEARLY}|{_SCALES}|{_PERIODS}|pct")
_USUAL_UNITS = (
    dict.fromkeys(YEARS, "years?|yrs?|in")
    | dict.fromkeys(FRACTIONS, f"pct|in|{_YEARLY}")
    | dict.fromkeys(DATES, "d+|m+|y+|date|text")
    | {"amount": f"{CURRENCIES}|{_YEARLY}|in"}
)


class HeadingMeaning(NamedTuple):
    """One of ``ROLES``, or None, and the words of the heading that give a unit."""

    role: str | None
    units: tuple[str, ...] = ()

    @property
    def in_percent(self) -> bool:
        return "pct" in self.units

    @property
    def has_usual_unit(self) -> bool:
        """False for months, thousands and anything else that may change the meaning."""
        usual = _USUAL_UNITS.get(self.role or "", ".*")
        return all(re.fullmatch(usual, unit) for unit in self.units)


def parse_heading(heading: Hashable) -> HeadingMeaning:
    """``"Pension (GBP p.a.)"`` is the role ``amount``, with the units ``gbp`` and ``pa``."""
    text = str(heading)
    words = words_of(text)
    if role := _role(words):
        return HeadingMeaning(role, ("pct",) if "pct" in words else ())
    outside, *bracketed = re.split(r"[(\[]", text)
    name = [word for word in words_of(outside) if not is_unit(word)]
    units = [*filter(is_unit, words_of(outside)), *words_of(" ".join(bracketed))]
    if units and name[-1:] == ["in"]:
        name.pop()
    role = _role(name) or _role([*name, "pct"] if "pct" in units else [])
    return HeadingMeaning(role, tuple(units))


def words_of(text: str) -> list[str]:
    """The words and currency signs in lower case, with one spelling each of % and p.a."""
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", text)
    text = re.sub(r"%|percent(age)?|per cent", " pct ", text.lower())
    text = re.sub(r"\bp\.? ?([amw])\b", r"p\1", re.sub(r"['\u2019]s\b", "", text))
    return re.findall(r"[^\W_]+|[$€£¥]", re.sub("(spouse|widow)s", r"\1", text))


def is_unit(word: str) -> bool:
    return bool(_UNIT.fullmatch(word))


def plain_name(heading: Hashable) -> str:
    return str(heading).strip().lower()


def interpret(
    headings: Sequence[Hashable], columns: Mapping[str, str] | None
) -> list[HeadingMeaning]:
    """What each column holds. Of rivals for a role, only the most plainly named keep it.

    ``columns`` maps roles to headings. It comes first, then a role's own name, then any other
    spelling, and last one in an unusual unit.
    """
    names = [plain_name(heading) for heading in headings]
    chosen = {plain_name(heading): role for role, heading in checked_columns(columns).items()}
    ranked = []
    for name, heading in zip(names, map(parse_heading, headings), strict=True):
        if name in chosen:
            ranked.append((0, HeadingMeaning(chosen[name], ("pct",) if heading.in_percent else ())))
        elif heading.role == "id":
            ranked.append((2, heading))
        else:
            ranked.append((1 if name == heading.role else 3 - heading.has_usual_unit, heading))
    best = {heading.role: rank for rank, heading in sorted(ranked, key=lambda pair: -pair[0])}
    return [
        heading if rank == best[heading.role] else HeadingMeaning(None) for rank, heading in ranked
    ]


def checked_columns(columns: Mapping[str, str] | None) -> Mapping[str, str]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise OptionError("`columns` maps roles to headings, as in {'amount': 'Rente'}.")
    for role, heading in columns.items():
        if role not in ROLES and heading in ROLES:
            raise OptionError(f"`columns` names the role first: {{{heading!r}: {role!r}}}.")
        check_choice("role in `columns`", role, ROLES, OptionError)
    return columns


def unit_problem(heading: Hashable, role: str) -> str:
    """Why a column in an unusual unit cannot be used, and what to do."""
    needed = "years" if role in YEARS else "a year's payment in whole units of currency"
    expected = f", which is {needed}" if role in (*YEARS, "amount") else ""
    return (
        f"The heading {str(heading)!r} has a unit or a note that may change the meaning of "
        f"`{role}`{expected}. Convert the column and rename it, or, if it is right as it is, give "
        f"columns={{{role!r}: {str(heading)!r}}}."
    )


def _role(words: list[str]) -> str | None:
    joined = "".join(words)
    return next((role for role, known in _SPELLINGS.items() if re.fullmatch(known, joined)), None)
