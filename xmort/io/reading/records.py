"""Values with their labels and the cells they came from: what every format is read into."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from xmort.kernels.arrays import Bools, Floats, Ints

UNKNOWN = -1
"""The sex or the year of a record that has none."""
UNNAMED = "value"
"""The quantity of values that nothing names."""


@dataclass(frozen=True)
class Origin:
    """The file or the sheet that some records come from."""

    file: str
    sheet: str = ""
    source: int = 0
    """Which of the caller's arguments led to it."""
    in_folder: bool = False
    """Whether it was found in a folder or an archive, and not asked for by name."""

    @property
    def stem(self) -> str:
        """The file's name without its folder and endings."""
        name = PurePath(self.file).name
        return re.sub(r"(?:\.[A-Za-z][A-Za-z0-9]{1,3})?(?:\.gz|\.bz2|\.xz)?$", "", name, count=1)

    def __str__(self) -> str:
        return f"{self.file}, sheet {self.sheet!r}" if self.sheet else self.file


@dataclass(frozen=True, eq=False)
class Records:
    """Arrays of one length, in the order of the file."""

    origin: Origin
    values: dict[str, Floats]
    names: list[str]
    """The populations. An empty name means that the file gives none."""
    population: Ints
    """Positions in ``names``."""
    sex: Ints
    """Positions in ``SEXES``."""
    year: Ints
    span: Ints
    """The years that a period covers. Of two that go by the same year, the shorter is kept."""
    age: Ints
    width: Floats
    """Infinite for an open group; NaN where the label does not say."""
    row: Ints
    column: Ints
    """Negative where each quantity has its own."""
    is_cohort: bool = False
    aliases: dict[str, str] = field(default_factory=dict)
    """Other names for the populations, such as Japan for JPN."""
    title: str = ""
    keys: dict[str, list[str]] = field(default_factory=dict)
    """For each further key, such as race, the label that goes with each of ``names``."""
    counted_on: int = 0
    """For a population: ``JANUARY`` or ``DECEMBER`` if it is counted at that end of the year."""
    advice: str = ""
    """The headings that were seen and the option to try, should these records be unusable."""

    @property
    def is_unnamed(self) -> bool:
        """Whether the file names no population."""
        return not any(self.names)

    def named(self, name: str) -> "Records":
        """The same records, all of one population."""
        return replace(self, names=[name] * len(self.names))

    def curves(self) -> Ints:
        """A number for each combination of population, keys, sex and period."""
        return combined([self.population, self.sex, self.year, self.span])

    def __len__(self) -> int:
        return len(self.age)

    def take(self, keep: Bools) -> "Records":
        """Some of the records."""
        if keep.all():
            return self
        return self.holding({name: value[keep] for name, value in self.values.items()}, keep)

    def holding(self, values: dict[str, Floats], keep: Bools) -> "Records":
        """The labels of some of the records, with ``values`` for just those."""
        if keep.all():
            return replace(self, values=values)
        labels: dict[str, Any] = {
            name: value[keep] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, values=values, **labels)

    def place(self, index: int) -> str:
        """Where a record is in its file."""
        column = f", column {self.column[index] + 1}" if self.column[index] >= 0 else ""
        return f"{self.origin}, row {self.row[index] + 1}{column}"


def combined(keys: Sequence[np.ndarray]) -> Ints:
    """A number for each distinct combination of ``keys``, from 0 up in order of appearance."""
    numbers, count = np.zeros(len(keys[0]), dtype=np.int64), 1
    for key in keys:
        if not key.size or (lowest := key.min()) == key.max():
            continue
        codes = key - lowest if key.dtype.kind == "i" else pd.factorize(key)[0]
        if count > 2**31:
            numbers = pd.factorize(numbers)[0]
            count = int(numbers.max()) + 1
        size = int(codes.max()) + 1
        numbers, count = numbers * size + codes, count * size
    return pd.factorize(numbers)[0]
