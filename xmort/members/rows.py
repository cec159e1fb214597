"""The cells of a table of people, checked so that a bad row is named and none is dropped."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import OptionError
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.members.columns import PeopleColumns
from xmort.members.dates import Days, WrittenDates, decimal_year
from xmort.members.headings import DATES

BLANKS = ("", "-", "na", "n/a", "nan", "none", "null")
_SEXES = (
    dict.fromkeys(("f", "female", "woman", "women"), "female")
    | dict.fromkeys(("m", "male", "man", "men"), "male")
    | {"total": "total"}
)
_OLDEST = 110


class Rows(PeopleColumns):
    """A table of people, whose columns are read as numbers, dates or labels."""

    def blank(self, role: Hashable, *also: str) -> Bools:
        """Where the column is absent or empty, or holds one of the words in ``also``."""
        if role not in self:
            return np.ones(len(self), dtype=bool)
        column = self.column(role)
        if column.dtype.kind not in "OU":
            return column.isna().to_numpy()
        codes, cells = pd.factorize(column)
        words = {*BLANKS, *also}
        empty = [isinstance(cell, str) and cell.strip().lower() in words for cell in cells.tolist()]
        return np.array([*empty, True])[codes]

    def numbers(self, role: str) -> Floats:
        """NaN for a blank, and for text that is no number."""
        if role not in self:
            return np.full(len(self), np.nan)
        column = self.column(role)
        if column.dtype.kind not in "iufOU":
            raise OptionError(f"`{role}` in {self.source} must hold numbers, not {column.dtype}.")
        return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    def between(self, role: str, low: float, high: float, cause: str) -> Floats:
        """Numbers from ``low`` to ``high``, and NaN for blanks."""
        values = self.numbers(role)
        self.refuse(role, ~((values >= low) & (values <= high) | self.blank(role)), cause)
        return values

    def fractions(self, role: str, low: float, high: float, usual: float) -> Floats:
        """Like `between`, for a column that may be written in percent.

        Under a heading with %, a spreadsheet may hold 0.5 or 50 for one half. The column is taken
        to be in percent if some plain number in it is above ``usual``.
        """
        values = self.numbers(role)
        if role not in self:
            return values
        if self.headings[self._find(role)[0]].in_percent and (np.abs(values) > usual).any():
            cause = "is taken to be in percent, as the larger numbers in its column are"
            self.warn(role, (values != 0) & (np.abs(values) < usual), cause)
            values = values / 100
        if (column := self.column(role)).dtype.kind in "OU":
            signed = column.astype(str).str.extract(r"^(.*)%\s*$", expand=False)
            percent = pd.to_numeric(signed, errors="coerce").to_numpy(float, na_value=np.nan)
            values = np.where(np.isnan(percent), values, percent / 100)
        cause = f"is not a number from {low:g} to {high:g} (for 5%, write 0.05 or 5%)"
        self.refuse(role, ~((values >= low) & (values <= high) | self.blank(role)), cause)
        return values

    def dates(self, role: str, *, latest: np.datetime64 | None = None) -> Days:
        """NaT for blanks. ``latest``, by default today, settles the century of 15-Mar-58."""
        if role not in self:
            return np.full(len(self), "NaT", dtype="datetime64[D]")
        self.column(role)  # which checks the heading
        written = self._written[role]
        last_year = int(decimal_year(np.datetime64("today") if latest is None else latest))
        days = written.days(self._day_comes_first, last_year)
        if (unread := np.isnat(days)).any():
            self.refuse(role, unread & ~self.blank(role), "is not a date, such as 1958-03-15")
        if "birth" in role:
            age = last_year - (days.astype("datetime64[Y]").astype(np.int64) + 1970)
            cause = "could be in either century: write the year with four digits"
            self.refuse(role, written.no_century & ~unread & (age + 100 <= _OLDEST), cause)
        self.warn(
            role,
            written.half_converted,
            "may have had its day and month swapped by a spreadsheet, which converted only the "
            "dates up to the 12th. Check it against the original",
        )
        for assumed, how in (
            (written.no_century & ~unread, "has no century"),
            (written.serial, "is taken for a spreadsheet's count of days from 1900"),
        ):
            if assumed.any():
                self.warn(role, assumed, f"{how}, and is read as {days[assumed][0]}")
        return days

    def sexes(self, role: str, blank: str | pd.Series) -> pd.Series:
        """``female``, ``male`` or ``total``, however they are spelt. Other text stays as it is."""
        spelt = self._labels(role) if role in self else np.full(len(self), "", dtype=object)
        return pd.Series(spelt, dtype=object).mask(self.blank(role), blank)

    def positions(self, name: Hashable, labels: xr.DataArray) -> Ints:
        """Where each row's label is among ``labels``."""
        held = [str(label) for label in labels.values.ravel().tolist()]
        positions = pd.Index(held, dtype=object).get_indexer(self._labels(name))
        self.refuse(name, positions < 0, f"is not in the life table, which has {shortlist(held)}")
        return positions

    def _labels(self, name: Hashable) -> pd.Index:
        codes, given = pd.factorize(self.column(name), use_na_sentinel=False)
        spelt = [str(label).strip() for label in given]
        if name in ("sex", "spouse_sex"):
            spelt = [_SEXES.get(label.lower(), label) for label in spelt]
        return pd.Index(spelt, dtype=object)[codes]

    @cached_property
    def _written(self) -> dict[str, WrittenDates]:
        found = {role: self._find(role) for role in DATES}
        return {
            role: WrittenDates.of(self.frame.iloc[:, at[0]]) for role, at in found.items() if at
        }

    @cached_property
    def _day_comes_first(self) -> bool:
        """One order holds for all the dates: as given, as a heading says, or as some date shows."""
        if self._dayfirst is not None:
            return self._dayfirst
        shown = {
            dayfirst: (role, rows)
            for role, written in self._written.items()
            for dayfirst, rows in ((True, written.day_first), (False, written.month_first))
            if rows.any()
        }
        if len(shown) == 2:
            other = self._rows(np.flatnonzero(shown[True][1])[:1])
            self.refuse(*shown[False], f"has the month first, but {other} has the day first")
        if shown:
            return True in shown
        for heading in self.headings:
            order = "".join(unit[0] for unit in heading.units)
            if heading.role in DATES and order in ("dmy", "mdy"):
                return order == "dmy"
        for role, written in self._written.items():
            cause = "may have the day or the month first: give dayfirst=True or dayfirst=False"
            self.refuse(role, written.ambiguous, cause)
        return True
