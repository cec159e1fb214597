"""The account of every number in a file: each is used, or passed over for a recorded reason.

A reader marks the cells that it uses, and those that it passes over. Only `Ledger.close` warns of
them, and it also warns of any number that was given neither mark. So no rule can drop a row, a
column or a sheet unseen.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from xmort.core.labels import shortlist, spans
from xmort.errors import warn
from xmort.io.sheets import NUMBER, Sheet
from xmort.kernels.arrays import Bools, Ints

_NO_NUMBER, _OPEN, _LEFT_OUT, _USED = range(4)


class Reason(NamedTuple):
    """Why something was passed over. Entries with one reason make one warning."""

    text: str
    """What follows the place in a message: "the row is taken for a total, and left out"."""
    matters: bool = False
    """Whether it could have changed the result."""
    advice: str = ""


UNEXPLAINED = Reason(
    "these numbers are no part of the table that was found, and were not read", True
)


class Entry(NamedTuple):
    """A line of the account."""

    place: str
    reason: Reason
    numbers: int = 0


class Account:
    """The marks on one sheet. ``cells`` is any NumPy index of it, such as ``np.s_[:, 3]``."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._marks = (sheet.kinds == NUMBER).astype(np.uint16)[sheet.codes]
        self._reasons: dict[Reason, int] = {}
        self._entries: list[Entry] = []
        self.is_blank = True

    @property
    def open(self) -> Bools:
        """The numbers that have no mark yet."""
        return self._marks == _OPEN

    def use(self, cells: Any) -> None:
        """Mark cells as values or labels of the result, even if they were passed over before."""
        self._marks[cells] = np.where(self._marks[cells] == _NO_NUMBER, _NO_NUMBER, _USED)
        self.is_blank = False

    def pass_over(self, cells: Any, text: str, *, matters: bool = False, advice: str = "") -> None:
        """Give a reason to those of the cells that have no mark yet."""
        reason, marks = Reason(text, matters, advice), self._marks[cells]
        if (is_open := marks == _OPEN).any():
            mark = self._reasons.setdefault(reason, _USED + 1 + len(self._reasons))
            self._marks[cells] = np.where(is_open, mark, marks)
        self.is_blank = False

    def leave_out(self, rows: Ints, what: str) -> None:
        """Pass over whole rows with a warning, whether or not they hold numbers."""
        if len(rows):
            is_open = self._marks[rows] == _OPEN
            self._marks[rows] = np.where(is_open, _LEFT_OUT, self._marks[rows])
            text = f"row {_brief(self.sheet.file_row(rows) + 1)} {what}, and is left out"
            self._entries.append(Entry(self.sheet.label, Reason(text, True), int(is_open.sum())))
        self.is_blank = False

    def settle(self) -> tuple[int, list[Entry]]:
        """How many numbers were used, and an entry for each reason that the others have."""
        entries = list(self._entries)
        for reason, mark in (*self._reasons.items(), (UNEXPLAINED, _OPEN)):
            if count := int(np.count_nonzero(cells := self._marks == mark)):
                entries.append(Entry(self._place(cells), reason, count))
        return int(np.count_nonzero(self._marks == _USED)), entries

    def _place(self, cells: Bools) -> str:
        """The cells' rows or columns, whichever hold no other numbers; or else both."""
        sheet, others = self.sheet, (self._marks == _USED) & ~cells
        rows, columns = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))
        in_rows = _counted("row", sheet.file_row(rows) + 1)
        in_columns = _counted("column", np.maximum(columns - sheet.added_columns, 0) + 1)
        if not others.any():
            return sheet.label
        if not others[rows].any():
            return f"{sheet.label}, {in_rows}"
        if not others[:, columns].any():
            return f"{sheet.label}, {in_columns}"
        return f"{sheet.label}, {in_rows}, {in_columns}"


class Ledger:
    """The accounts of all that one call reads."""

    def __init__(self) -> None:
        self.used = 0
        self.entries: list[Entry] = []
        self._accounts: list[Account] = []

    def account(self, sheet: Sheet) -> Account:
        """A sheet's account. A reshaped copy takes over the account of a sheet with no marks."""
        for account in self._accounts:
            if account.sheet is sheet:
                return account
        self._accounts = [
            a for a in self._accounts if not a.is_blank or a.sheet.label != sheet.label
        ]
        self._accounts.append(Account(sheet))
        return self._accounts[-1]

    def pass_over(self, place: str, text: str, numbers: int = 0) -> None:
        """Record what has no cells to mark: a file, a sheet that was not opened, some records."""
        self.entries.append(Entry(place, Reason(text), numbers))

    def assume(self, place: str, text: str, advice: str = "") -> None:
        """Record a guess that could change the result, so that like ones make one warning."""
        self.entries.append(Entry(place, Reason(text, True, advice)))

    def give_up(self, place: str, reason: Reason, numbers: int) -> None:
        """Record that some numbers, which were marked as used, have been left out after all."""
        self.used -= numbers
        self.entries.append(Entry(place, reason, numbers))

    def pass_over_sheet(self, sheet: Sheet, text: str, advice: str = "") -> None:
        """Pass over a whole sheet. That matters unless it is one of contents or notes."""
        self.account(sheet).pass_over(..., text, matters=sheet.holds_data(), advice=advice)

    def balance(self) -> None:
        """Settle the open accounts, which frees their sheets."""
        for account in self._accounts:
            used, entries = account.settle()
            self.used += used
            self.entries += entries
        self._accounts = []

    def close(self) -> None:
        """Balance the books, and warn of whatever could have changed the result."""
        self.balance()
        for reason, line in self._merged().items():
            if reason.matters:
                warn(f"{line} {reason.advice}".rstrip())

    def lines(self) -> list[str]:
        """The whole account, with a line for each reason."""
        passed = sum(entry.numbers for entry in self.entries)
        return [f"{self.used:,} numbers used, {passed:,} passed over.", *self._merged().values()]

    def _merged(self) -> dict[Reason, str]:
        """Entries with one text make one line, which has the advice of the first."""
        reasons: dict[tuple[str, bool], Reason] = {}
        places = defaultdict(list)
        for place, reason, _ in self.entries:
            places[reasons.setdefault((reason.text, reason.matters), reason)].append(place)
        return {reason: f"{_joined(where)}: {reason.text}." for reason, where in places.items()}


def _counted(noun: str, numbers: np.ndarray) -> str:
    numbers = np.unique(numbers)
    return f"{noun}{'s' if len(numbers) > 1 else ''} {_brief(numbers)}"


def _brief(numbers: np.ndarray) -> str:
    runs = spans(numbers).split(", ")
    return ", ".join(runs if len(runs) <= 20 else [*runs[:5], "...", runs[-1]])


def _joined(places: list[str]) -> str:
    """Several places, with the name of one file given once."""
    first, *others = dict.fromkeys(places)
    file = first.partition(", sheet ")[0]
    return shortlist([first, *(place.removeprefix(f"{file}, ") for place in others)], 6)
