"""Whether each member is paid, waiting, a dependant or dead, from an administrator's words."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Bools
from xmort.members.headings import words_of
from xmort.members.rows import Rows, as_label
from xmort.validation import check_choice

_SPELLINGS = {
    "pensioner": "pensioner,retired,retiree,early retiree,early retired,annuitant,in payment,"
    "pensioner in payment,pension in payment,current pensioner,retired member",
    "deferred": "deferred,preserved,deferred pensioner,deferred member,preserved pensioner,"
    "deferred vested,terminated vested,vested terminated",
    "dependant": "dependant,dependent,spouse,widow,widower,widow er,survivor,surviving spouse,"
    "beneficiary,beneficiaries,dependant pensioner",
    "dead": "dead,deceased,died,death",
    # Enough for an experience study, but they do not tell a valuation what is paid.
    "alive": "alive,living,survived,censored,active,in force,inforce,surrender,surrendered,lapse,"
    "lapsed,withdrawal,withdrawn,transferred",
}
MEANINGS = tuple(_SPELLINGS)
STATUSES = tuple(meaning for meaning in MEANINGS if meaning != "alive")
_KNOWN = {word: status for status, words in _SPELLINGS.items() for word in words.split(",")}
# What a sheet's name may hold beside a status, as in "Widows and children at 30 June 2025".
_BESIDE_A_STATUS = re.compile(
    r"\b(\d\w*|as|at|of|on|and|in (the )?year|members?|current|scheme|data|list|extract|children|"
    r"(jan|febr?)(uary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|oct(ober)?|"
    r"(sept?|nov|dec)(ember)?)\b"
)


def meaning_of(word: str) -> str:
    """One of ``MEANINGS``, or empty text for a word that is not known."""
    plain = " ".join(words_of(word))
    return _KNOWN.get(plain) or _KNOWN.get(plain.removesuffix("s"), "")


def _meaning_of_sheet(name: str) -> str:
    """What a sheet's name says of all its members. "Deceased pensioners" may be about spouses."""
    rest = _BESIDE_A_STATUS.sub("", " ".join(words_of(name)))
    of_each = set(map(meaning_of, rest.split()))
    return meaning_of(name) or meaning_of(rest) or (of_each.pop() if len(of_each) == 1 else "")


def statuses_of(
    rows: Rows, statuses: Mapping[str, str] | None, date: np.datetime64 | None
) -> np.ndarray:
    """One of ``STATUSES`` for each row on ``date``, or empty text where nothing says.

    A death by that date comes first, then the column ``status``, then the name of the row's sheet.
    ``statuses`` explains the words that are not known.
    """
    if not isinstance(statuses, Mapping | None):
        raise OptionError("`statuses` maps a file's words to statuses, as in {'P': 'pensioner'}.")
    stated = {}
    for word, meant in (statuses or {}).items():
        check_choice("status in `statuses`", meant, STATUSES, OptionError)
        stated[as_label(word).casefold()] = meant

    if not any(role in rows for role in ("status", "sheet", "date_of_death")):
        return rows.texts("status")

    def meanings(role: str, meaning: Callable[[str], str]) -> np.ndarray:
        codes, texts = pd.factorize(rows.texts(role))
        meant = [stated.get(text.casefold()) or meaning(text) for text in texts]
        return np.array([each if each in STATUSES else "" for each in meant], dtype=object)[codes]

    written, of_sheet = meanings("status", meaning_of), meanings("sheet", _meaning_of_sheet)
    status = np.where(written == "", of_sheet, written)
    # Among dependants, a status that says only that the pension is paid makes nobody a member.
    status[(written == "pensioner") & (of_sheet == "dependant")] = "dependant"
    died = rows.dates("date_of_death")
    is_dead = ~np.isnat(died) if date is None else died <= date
    # An extract that was taken later marks those who were still alive on the date.
    status = np.where((status == "dead") & ~np.isnat(died), of_sheet, status)
    status = np.where(is_dead, "dead", np.where((status == "dead") & ~np.isnat(died), "", status))
    if (unknown := (written == "") & ~rows.blank("status") & ~is_dead).any():
        words = dict.fromkeys(pd.unique(rows.texts("status")[unknown])[:6], "STATUS")
        cause = (
            "is not a known status, so the member is valued as alive, and by age or by sheet. Give "
            f"statuses={words}, where each STATUS is pensioner, deferred, dependant or dead"
        )
        rows.warn("status", unknown, cause)
    return status


def warn_of_other_signs(rows: Rows, is_unstated: Bools, waits: Bools) -> None:
    """Warn where a sheet's name, or a date of retirement, tells against a status given by age."""

    def doubt(is_doubtful: Bools, valued: str, sign: str, other: str) -> None:
        if is_doubtful.any():
            warn(
                f"In {rows.source}, {rows.name_of(np.argmax(is_doubtful))}: the member is valued "
                f"as {valued}, though {sign}. Rows like it: {is_doubtful.sum():,} in all. If that "
                f"is wrong, give them {other!r} in a column `status`.",
                DataWarning,
            )

    by_age, is_deferred_by_age = "deferred, by age", is_unstated & waits
    # A sheet that was read alone has no column of its name, and gives no status.
    alone = re.findall(r", sheet (.*)", rows.source)
    sheets = rows.texts("sheet") if "sheet" in rows else np.array(alone[:1], dtype=object)
    signs_of = {name: set(map(meaning_of, words_of(name))) for name in pd.unique(sheets)}
    deferred_are_apart = any("deferred" in signs for signs in signs_of.values())
    sign = "the sheet's name suggests otherwise"
    for name, signs in signs_of.items():
        if "dead" in signs:
            is_undated = is_unstated & rows.blank("date_of_death")
            doubt((sheets == name) & is_undated, "alive", sign, "dead")
        elif "deferred" not in signs and (deferred_are_apart or signs & {"pensioner", "dependant"}):
            doubt((sheets == name) & is_deferred_by_age, by_age, sign, "pensioner")
    for heading in (name for name in rows.names if {"date", "retired"} <= set(words_of(name))):
        is_retired = is_deferred_by_age & ~rows.blank(heading)
        doubt(is_retired, by_age, f"{heading!r} is filled in", "pensioner")
