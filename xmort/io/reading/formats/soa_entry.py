"""An entry of the Society of Actuaries' library, as ``xtbml`` and ``soa_export`` parse it."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmort.io.reading.records import Origin
from xmort.io.reading.vocabulary.words import role_of
from xmort.io.reading.vocabulary.years import EARLIEST, LATEST
from xmort.kernels.arrays import Ints

_SCALE = re.compile(r"scale|improv")


class Cell(NamedTuple):
    """A value, its label on each axis, and where it is in the file."""

    labels: tuple[int, ...]
    value: float
    row: int
    column: int = -1


@dataclass(frozen=True)
class Table:
    """One of an entry's tables."""

    description: str
    axes: list[str]
    power: str
    """The values are given per ten to this power."""
    cells: list[Cell]

    @cached_property
    def labels(self) -> dict[str, Ints]:
        """Each cell's ``age``, ``year`` and ``cohort``. Any other axis is a ``duration``."""
        columns = np.array([cell.labels for cell in self.cells]).reshape(-1, len(self.axes)).T
        roles = [role_of(axis) or "" for axis in self.axes]
        are_years = [((labels >= EARLIEST) & (labels <= LATEST)).all() for labels in columns]
        if sorted(roles) == ["age", "year"] and are_years == [role == "age" for role in roles]:
            roles.reverse()  # The axes' names were swapped.
        return {
            role if role == "age" or (is_year and role in ("year", "cohort")) else "duration": found
            for role, is_year, found in zip(roles, are_years, columns, strict=True)
        }

    @property
    def is_by_age_alone(self) -> bool:
        """Whether there is one value for each age."""
        return "age" in self.labels and len(set(self.labels["age"])) == len(self.cells)


@dataclass(frozen=True)
class Entry:
    """What one of the library's files holds."""

    origin: Origin
    identity: str
    name: str
    content: str
    description: str
    tables: list[Table]

    @property
    def is_scale(self) -> bool:
        """Whether it is filed under improvement scales."""
        return bool(_SCALE.search(self.content.lower()))

    @property
    def credit(self) -> str:
        """Its name and its number in the library."""
        return f"{self.name}, SOA table {self.identity}" if self.identity else self.name
