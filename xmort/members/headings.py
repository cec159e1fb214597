"""What a column holds, from its heading as people write it."""

import re
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain, compress
from typing import NamedTuple

from xmort.errors import OptionError
from xmort.io.options import listed, option_text
from xmort.io.values import CURRENCIES
from xmort.validation import check_choice

Columns = Mapping[str, str | Sequence[str]]
"""For a role, the heading that has it, or several."""

_MEMBER = "(member|annuitant|pensioner|participant|policyholder)?"
_BIRTH = "dateofbirth|dob|birthdate|birthday|born|birth"
_SEX = "sex|gender"
_SPOUSE = "spouse|sp|partner|dependant|dependent|widow(er)?|survivor"
_NUMBER = "id|identifier|no|num|number|ref(erence)?"
_HOLDER = "pensioner|annuitant|participant|person|unique"
_RISE = "increases?|escalation|indexation|growth|cola"
# Each is matched against a heading in lower case, without its spaces, punctuation and units.
_SPELLINGS = {
    "age": f"{_MEMBER}(current|exact|attained)?age(atvaluation(date)?)?",
    "date_of_birth": f"{_MEMBER}({_BIRTH})",
    "sex": f"{_MEMBER}({_SEX})|mf",
    "amount": (
        "amount|(amountof)?(member|current|accrued|deferred|gross|total)?(pension|annuity|benefit)"
        "(amount|inpayment)?"
    ),
    "term": "(remaining)?term",
    "deferral": "(deferral|deferment)(period)?",
    "retirement_age": "(normal)?(retirement|pension|ret)age|nra|npa",
    "growth": f"(pension)?({_RISE})(rate)?(inpayment)?",
    "revaluation": "(deferred)?reval(uation)?(rate)?(indeferment)?",
    "guarantee": "(remaining)?guaranteed?(period|term)?(left|remaining)?",
    "guarantee_end": "guaranteed?(period)?(ends?|expiry|expires|until)(date)?|endofguarantee",
    "status": f"({_MEMBER}|membership|pension)status(code)?|member(category|type)",
    "date_of_death": f"{_MEMBER}(dateofdeath|dod|deathdate|datedied)",
    "tranche": "(pension|benefit)?tranche(name)?|(pension|benefit)(element|component)",
    "spouse_share": f"({_SPOUSE})(pension|benefit)?(share|fraction|proportion|pct)|reversion(ary)?",
    "spouse_age": f"({_SPOUSE})age|age(of)?({_SPOUSE})",
    "spouse_date_of_birth": f"({_SPOUSE})({_BIRTH})|({_BIRTH})(of)?({_SPOUSE})",
    "spouse_sex": f"({_SPOUSE})({_SEX})|({_SEX})(of)?({_SPOUSE})",
    "proportion_married": "(proportion|prop|probability|pct)married|married(proportion|pct)",
    "multiplier": "(mortality|hazard|rating)?multiplier",
    "entry_date": "entry(date)?|dateofentry|startdate|datejoined|issuedate",
    "exit_date": "exit(date)?|dateofexit|enddate|dateleft|term(ination)?date",
    "died": "died|dead|death|deceased",
    "deaths": "(actual|observed|(number|no)of)?deaths",
    "exposure": "(central)?(exposures?|exposedtorisk)|(person|life)years",
    "id": f"(pol|policy|member(ship)?|contract|employee|ni)({_NUMBER})?|({_HOLDER})?({_NUMBER})",
}
_LAST_RESORTS = r"issuedate|term(ination)?date|\w*statuscode"
ROLES = tuple(_SPELLINGS)
"""The names by which xmort knows the columns."""
DATES = (
    "date_of_birth",
    "spouse_date_of_birth",
    "entry_date",
    "exit_date",
    "date_of_death",
    "guarantee_end",
)
YEARS = ("age", "term", "deferral", "retirement_age", "guarantee", "spouse_age")
FRACTIONS = ("growth", "revaluation", "spouse_share", "proportion_married", "multiplier")
OF_TRANCHE = ("amount", "growth", "revaluation", "spouse_share")
"""The roles that may have a column for each tranche."""

# Words that suggest a role for an unknown heading. They serve only in advice.
_HINTS = {
    "date_of_birth": "birth|born|dob|geb|naiss|nacim|nasc",
    "age": r"\b[aâ]ge\b|alter|edad|leeftijd",
    "sex": "sex|sesso|gender|geschlecht|geslacht",
    "amount": "pensi|annuit|benefit|income|amount|payment|rente|betrag|montant|importe",
    "entry_date": "entry|start|join|eintritt",
    "exit_date": "exit|left|leav|austritt",
}
# What an administrator keeps about a member, and no valuation uses.
_ADMINISTRATIVE = re.compile(
    r"\b(\w*names?|initials|title|address\d*|\w*code|zip|town|city|e ?mail|\w*phone|mobile|nino|"
    r"notes?|comments?|salary|service|payroll|bank|account|number|no|band|join\w*|left|retired)\b"
)
_OF_BENEFITS = re.compile(
    f"{'|'.join(_HINTS.values())}|{_RISE}|spouse|partner|depend[ae]nt|widow|surviv|marri|marital|"
    "guarant|defer|reval|retire|term|dea[dt]|died|deceas|status|tranche|gmp|rating|multipl"
)
_ALWAYS_MATTERS = re.compile(
    rf"\b(status|{_RISE}|reval\w*|tranche|guarantee)\b|\b(pension|annuity)( code| pa)?$"
)
_YEARLY = "pa|per|a|annum|annual|yearly|years?|yrs?"
_SCALES = r"k|m|mn|mln|bn|\d*000s?|thousands?|millions?|pence|cents|pc?m|pw|mths?|days"
_PERIODS = "months?|monthly|weeks?|weekly|quarters?|quarterly"
_UNIT = re.compile(f"{CURRENCIES}|{_YEARLY}|{_SCALES}|{_PERIODS}|pct")
_USUAL_UNITS = (
    dict.fromkeys((*YEARS, "exposure"), "years?|yrs?|in")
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
    stated, colon, own = text.partition(": ")
    if colon and stated in ROLES:  # One of several columns that `columns` gave this role.
        return HeadingMeaning(stated, parse_heading(own).units)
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


def could_matter(heading: Hashable, *, holds_figures: bool) -> bool:
    """Whether a column that is not used may hold part of a benefit, such as a misspelt term."""
    words = " ".join(words_of(str(heading)))
    if _ADMINISTRATIVE.search(words):  # As in "Increase code" and "Past service pension"
        return bool(_ALWAYS_MATTERS.search(words))
    return holds_figures or bool(parse_heading(heading).role or _OF_BENEFITS.search(words))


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


def without_percent(heading: str) -> str:
    return re.sub(r" ?\(?(%|\bpct\b|\bper ?cent(age)?\b)\)?", "", heading)


def interpret(headings: Sequence[Hashable], columns: Columns | None) -> list[HeadingMeaning]:
    """What each column holds. Of rivals for a role, only the most plainly named keep it.

    ``columns`` maps roles to headings. It comes first, then a role's own name, then any other
    spelling, then one in an unusual unit, and last one that may mean something else.
    """
    stated = checked_columns(columns)
    chosen = {plain_name(text): role for role, texts in stated.items() for text in texts}
    ranked = []
    for name, heading in zip(map(plain_name, headings), map(parse_heading, headings), strict=True):
        if name in chosen:
            ranked.append((0, HeadingMeaning(chosen[name], ("pct",) if heading.in_percent else ())))
        elif heading.role == "id":
            ranked.append((2, heading))
        elif name.partition(": ")[0] == heading.role:
            ranked.append((1, heading))
        elif re.match(_LAST_RESORTS, "".join(words_of(name))):
            ranked.append((4, heading))
        else:
            ranked.append((3 - heading.has_usual_unit, heading))
    best = {heading.role: rank for rank, heading in sorted(ranked, key=lambda pair: -pair[0])}
    return [
        heading if rank == best[heading.role] else HeadingMeaning(None) for rank, heading in ranked
    ]


def paired_order(headings: Sequence[Hashable], columns: Columns | None) -> list[int]:
    """The columns' positions, moved so that those of each tranche stand in the amounts' order.

    The lists in ``columns`` say which belong together, whatever their order in the file.
    """
    order, listed_for = list(range(len(headings))), checked_columns(columns)
    roles = [meaning.role for meaning in interpret(headings, columns)]

    def key(heading: Hashable, role: str) -> str:
        return without_percent(plain_name(heading).removeprefix(f"{role}: "))

    def as_listed(role: str) -> list[int]:
        wanted = [key(heading, role) for heading in listed_for.get(role, ())]
        held = {key(headings[at], role): at for at in order if roles[at] == role}
        # In joined sheets, those with a single such column share one under the role's name.
        found = [held.get(text, held.get(role, -1)) for text in wanted]
        found = [at for at in dict.fromkeys(found) if at >= 0]
        return found if len(found) == roles.count(role) else []

    amounts, *others = map(as_listed, OF_TRANCHE)
    for positions in (each for each in others if len(each) == len(amounts)):
        pairs = sorted(zip(amounts, positions, strict=True))
        for place, (_, at) in zip(sorted(positions), pairs, strict=True):
            order[place] = at
    return order


def checked_columns(columns: Columns | None) -> dict[str, list[str]]:
    """``columns`` with a list of headings for each role."""
    if columns is None:
        return {}
    if not isinstance(columns, Mapping):
        raise OptionError("`columns` maps roles to headings, as in {'amount': 'Rente'}.")
    for role, heading in columns.items():
        if role not in ROLES and heading in ROLES:
            raise OptionError(f"`columns` names the role first: {{{heading!r}: {role!r}}}.")
        check_choice("role in `columns`", role, ROLES, OptionError)
    return {role: list(map(str, listed(headings))) for role, headings in columns.items()}


def advice_on_headings(
    tables: Sequence[Sequence[str]],
    needed: Sequence[Sequence[str]],
    columns: Columns | None = None,
    ignore: Sequence[str] = (),
) -> str:
    """Every option that some tables need, given their headings, to have one role of each group."""
    stated, suggested = checked_columns(columns), checked_columns(columns)
    unusable: dict[str, str] = {}
    for texts in tables:
        meanings = list(zip(texts, interpret(texts, columns), strict=True))
        unusable |= {text: m.role for text, m in meanings if m.role and not m.has_usual_unit}
        held = {meaning.role for _, meaning in meanings}
        unknown = [text for text, meaning in meanings if text and not meaning.role]
        for group in (group for group in [*needed, ["sex"]] if held.isdisjoint(group)):
            likely = [(role, text) for role in group for text in unknown if _suggests(text, role)]
            for role, text in likely[:1] or [(group[0], "HEADING")] * (group in needed):
                suggested.setdefault(role, []).append(text)
    essential = {role for group in needed for role in group}
    advice = [unit_problem(text, role) for text, role in unusable.items() if role in essential]
    options = []
    if suggested != stated:
        roles = [meaning.role for texts in tables for meaning in interpret(texts, suggested)]
        for role in suggested:  # For other sheets, the headings that were recognised.
            known = compress(chain(*tables), [each == role for each in roles])
            suggested[role] = list(dict.fromkeys([*known, *suggested[role]]))
        by_role = {role: texts if texts[1:] else texts[0] for role, texts in suggested.items()}
        options.append(option_text("columns", by_role))
    if aside := [text for text, role in unusable.items() if role not in essential]:
        advice.append(f"Convert {', '.join(map(repr, aside))} to the usual unit, or do without.")
        options.append(option_text("ignore", [*ignore, *aside]))
    return " ".join([*advice, *([f"Try {' and '.join(options)}."] if options else [])])


def _suggests(heading: str, role: str) -> bool:
    words = " ".join(words_of(heading))
    is_other = re.search(rf"\b(?:{_SPOUSE}|{_RISE}|{_PERIODS}|{_SCALES})\b", words)
    is_date = role == "amount" and re.search(r"\b(?:date|age|type|frequency)\b", words)
    is_past = role == "age" and re.search(r"\bat (?:entry|issue|joining|retirement|exit)", words)
    return bool(re.search(_HINTS.get(role, role), words)) and not (is_other or is_date or is_past)


def unit_problem(heading: Hashable, role: str) -> str:
    """Why a column in an unusual unit cannot be used, and what to do."""
    needed = "years" if role in YEARS else "a year's payment in whole units of currency"
    expected = f", which is {needed}" if role in (*YEARS, "amount") else ""
    option = option_text("ignore", [str(heading)])
    otherwise = "" if role in ("age", "amount") else f" To do without it, read with {option}."
    return (
        f"The heading {str(heading)!r} has a unit or a note that may change the meaning of "
        f"`{role}`{expected}. Convert the column and rename it, or, if it is right as it is, give "
        f"columns={{{role!r}: {str(heading)!r}}}.{otherwise}"
    )


def _role(words: list[str]) -> str | None:
    joined = "".join(words)
    return next((role for role, known in _SPELLINGS.items() if re.fullmatch(known, joined)), None)
