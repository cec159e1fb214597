"""Whether each member is paid, waiting, a dependant or dead, from an administrator's words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from xmort.errors import OptionError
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


def meaning_of(word: str) -> str:
    """One of ``MEANINGS``, or empty text for a word that is not known."""
    plain = " ".join(words_of(word))
    return _KNOWN.get(plain) or _KNOWN.get(plain.removesuffix("s"), "")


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

    def meaning(text: str) -> str:
        known = meaning_of(text)
        return stated.get(text.casefold(), known if known in STATUSES else "")

    if not any(role in rows for role in ("status", "sheet", "date_of_death")):
        return rows.texts("status")

    def meanings(role: str) -> np.ndarray:
        codes, texts = pd.factorize(rows.texts(role))
        return np.array(list(map(meaning, texts)), dtype=object)[codes]

    written = meanings("status")
    status = np.where(written == "", meanings("sheet"), written)
    died = rows.dates("date_of_death")
    is_dead = ~np.isnat(died) if date is None else died <= date
    # An extract that was taken later marks those who were still alive on the date.
    status = np.where(is_dead, "dead", np.where((status == "dead") & ~np.isnat(died), "", status))
    if (unknown := (written == "") & ~rows.blank("status") & ~is_dead).any():
        words = dict.fromkeys(pd.unique(rows.texts("status")[unknown])[:6], "STATUS")
        cause = (
            "is not a known status, so the member is valued as alive, and by age or by sheet. Give "
            f"statuses={words}, where each STATUS is pensioner, deferred, dependant or dead"
        )
        rows.warn("status", unknown, cause)
    return status
