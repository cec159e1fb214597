"""Finding the columns of a table of people, and messages that name a row of it."""

from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Bools
from xmort.members.headings import interpret, plain_name, unit_problem, words_of

People: TypeAlias = pd.DataFrame | Mapping[str, Any]
"""A row for each policy, member or record."""

_NAMES = ("name", "member name", "policy name", "contract name")
_ROWS_SHOWN = 3


class PeopleColumns:
    """A table of people, whose columns are found by role or by the name of a dimension.

    Messages call the rows ``what``, and the table ``source`` unless it came from a file.
    """

    def __init__(
        self,
        people: People,
        *,
        columns: Mapping[str, str] | None = None,
        dayfirst: bool | None = None,
        what: str = "policies",
        source: str = "the portfolio",
    ) -> None:
        self.frame = _as_frame(people, what)
        self.source = self.frame.attrs.get("source", source)
        if self.frame.empty:
            raise OptionError(f"There are no {what} in {self.source}.")
        if dayfirst not in (None, True, False):
            raise OptionError(f"`dayfirst` must be True or False, not {dayfirst!r}.")
        self.headings = interpret(list(self.frame.columns), columns)
        self.names = [plain_name(heading) for heading in self.frame.columns]
        # `read_policies` has renamed the columns that it knew, and recorded their headings.
        for heading in (columns or {}).values():
            if plain_name(heading) not in [*self.names, *self.frame.attrs.get("headings", ())]:
                raise OptionError(f"`columns` names {heading!r}, but {self._contents()}.")
        self._dayfirst = dayfirst
        self._used: set[int] = set()

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, role: Hashable) -> bool:
        return bool(self._find(role))

    def require(self, *roles: str) -> None:
        if absent := [role for role in roles if role not in self]:
            other = (
                ", or give dates of birth the role `date_of_birth`" if absent[0] == "age" else ""
            )
            raise OptionError(
                f"There is no `{absent[0]}` column: {self._contents()}. If it has another heading, "
                f"give columns={{{absent[0]!r}: 'HEADING'}}{other}."
            )

    def column(self, role: Hashable) -> pd.Series:
        first, *others = self._find(role)
        if others:
            rivals = [str(self.frame.columns[position]) for position in (first, *others)]
            raise OptionError(
                f"There are several `{role}` columns in {self.source}: {', '.join(rivals)}. Keep "
                f"one, or choose with columns={{{role!r}: {rivals[0]!r}}}."
            )
        if role == self.headings[first].role and not self.headings[first].has_usual_unit:
            raise OptionError(unit_problem(self.frame.columns[first], str(role)))
        self._used.add(first)
        return self.frame.iloc[:, first]

    def refuse(self, role: Hashable, bad: Bools, cause: str) -> None:
        """Raise an error that names the first bad row, its cell and ``cause``."""
        if bad.any():
            raise OptionError(self._about(role, bad, cause, "The same column is wrong in"))

    def warn(self, role: Hashable, doubtful: Bools, cause: str) -> None:
        """The same as a warning."""
        if doubtful.any():
            warn(self._about(role, doubtful, cause, "The same holds for"), DataWarning)

    def identifiers(self) -> np.ndarray | None:
        """The first column with a name such as `id` or `policy`."""
        found = [i for i in range(len(self.names)) if self._identifies(i)]
        return self.frame.iloc[:, found[0]].to_numpy() if found else None

    def repeated_identifier(self) -> str | None:
        """A message about the first row whose identifiers an earlier row has. Names may repeat."""
        keys = self.frame.iloc[:, self._find("id")]
        if keys.empty or not (repeats := keys.duplicated().to_numpy()).any():
            return None
        repeats = repeats & ~(keys.isna() | keys.eq("")).all(axis=1).to_numpy()
        if not repeats.any():
            return None
        row, *others = np.flatnonzero(repeats)
        first = np.argmax(keys.iloc[: row + 1].duplicated(keep="last"))
        more = f" It happens again in {self._rows(others)}." if others else ""
        return (
            f"In {self.source}, {self._rows([row])}: the identifier {_shown(keys.iloc[row, 0])} is "
            f"repeated from {self._rows([first])}.{more} Remove the copy, or give each row its own."
        )

    def warn_of_unused(self, advice: str) -> None:
        """Warn of unused columns: a misspelt `deferral` would change the value unnoticed."""
        unused = [
            str(heading)
            for position, heading in enumerate(self.frame.columns)
            if position not in self._used and not self._identifies(position)
        ]
        if unused:
            message = f"These columns of {self.source} play no part: {', '.join(unused)}. {advice}"
            warn(message, DataWarning)

    def _find(self, role: Hashable) -> list[int]:
        by_role = [i for i, heading in enumerate(self.headings) if heading.role == role]
        return by_role or [i for i, name in enumerate(self.names) if name == plain_name(role)]

    def _identifies(self, position: int) -> bool:
        is_name = " ".join(words_of(self.names[position])) in _NAMES
        return is_name or self.headings[position].role == "id"

    def _contents(self) -> str:
        return f"{self.source} has {', '.join(map(str, self.frame.columns))}"

    def _rows(self, positions: Any) -> str:
        noun, labels = self.frame.index.name or "row", self.frame.index[positions]
        return shortlist((f"{noun} {label}" for label in labels), _ROWS_SHOWN)

    def _about(self, role: Hashable, rows: Bools, cause: str, likewise: str) -> str:
        first, *others = np.flatnonzero(rows)
        cell = self.column(role).iloc[first] if role in self else None
        problem = "is missing" if pd.isna(cell) or cell == "" else f"{_shown(cell)} {cause}"
        more = f" {likewise} {self._rows(others)}." if others else ""
        return f"In {self.source}, {self._rows([first])}: {role} {problem}.{more}"


def _as_frame(people: People, what: str) -> pd.DataFrame:
    frame: object = people
    try:
        if isinstance(people, xr.Dataset):
            frame = people.to_dataframe()
        elif isinstance(people, Mapping):
            frame = pd.DataFrame(people)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The {what} do not form a table: {error}.") from error
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(
            f"`{what}` must be a DataFrame, not a {type(people).__name__}. Read a file with "
            "xmort.read_policies."
        )
    return frame


def _shown(cell: object) -> str:
    if isinstance(cell, str):
        return repr(cell)
    return str(cell).removesuffix(".0").removesuffix(" 00:00:00")
