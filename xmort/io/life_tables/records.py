"""Values with their labels and the cells they came from: what every format is read into."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.ledger import Ledger, Reason
from xmort.io.options import PANDAS, option_text
from xmort.kernels.arrays import Bools, Floats, Ints

UNKNOWN = -1
"""The sex or the year of a record that has none."""
NOT_ASKED_FOR = Reason("the options leave these values out")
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


@dataclass(frozen=True)
class Advice:
    """For a refusal: the headings that were seen, the options to pass, and what is left open."""

    headings: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    remark: str = ""

    def __str__(self) -> str:
        options = " and ".join(option_text(*option) for option in self.options.items())
        suggestion = f"The numbers suggest {options}." if options else ""
        return " ".join(filter(None, [self.headings, suggestion, self.remark, PANDAS]))


class UnstatedError(ReadError):
    """A refusal that options can settle. The reader tries them, to learn what else is needed."""

    def __init__(self, cause: str, advice: Advice) -> None:
        super().__init__(f"{cause} {advice}")
        self.cause, self.advice = cause, advice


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
    advice: Advice | None = None
    """What to try, should these records be unusable."""

    @classmethod
    def of(cls, origin: Origin, values: dict[str, Floats], **fields: Any) -> "Records":
        """Records with some of their labels. One that is a single number holds for all of them."""
        defaults = {"population": 0, "sex": UNKNOWN, "span": 1, "width": np.nan, "column": -1}
        for name, default in (defaults | {"year": UNKNOWN}).items():
            label = fields.get(name, default)
            fields[name] = label if np.ndim(label) else np.full(len(fields["age"]), label)
        return cls(origin, values, **{"names": [""], **fields})

    def __len__(self) -> int:
        return len(self.age)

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

    def cells(self) -> Ints:
        """A number for each combination of curve and age group."""
        return combined([self.curves(), self.age, np.nan_to_num(self.width)])

    def has_value(self) -> Bools:
        """Which records have a number for any quantity."""
        is_blank = np.ones(len(self), dtype=bool)
        for values in self.values.values():
            if not (is_blank := is_blank & np.isnan(values)).any():
                break
        return ~is_blank

    def count(self, which: Bools | slice = np.s_[:]) -> int:
        """How many numbers some of the records hold, or all."""
        return sum(int(np.count_nonzero(~np.isnan(v[which]))) for v in self.values.values())

    def without(self, dropped: Bools | bool, reason: Reason, ledger: Ledger) -> "Records":
        """The other records. This is the one way to leave any out, and the ledger is told."""
        if not np.any(dropped):
            return self
        keep = ~np.broadcast_to(dropped, len(self))
        if numbers := self.count(~keep):
            ledger.give_up(str(self.origin), reason, numbers)
        return self.holding({name: values[keep] for name, values in self.values.items()}, keep)

    def holding(self, values: dict[str, Floats], which: Bools | Ints) -> "Records":
        """The labels of some of the records, with ``values`` for just those."""
        if which.dtype == bool and which.all():
            return replace(self, values=values)
        labels: dict[str, Any] = {
            name: array[which]
            for name, array in vars(self).items()
            if isinstance(array, np.ndarray)
        }
        return replace(self, values=values, **labels)

    def place(self, index: int) -> str:
        """Where a record is in its file."""
        column = f", column {self.column[index] + 1}" if self.column[index] >= 0 else ""
        return f"{self.origin}, row {self.row[index] + 1}{column}"

    def describe(self, index: int) -> str:
        """A record's labels: ``Peru, female, year 2020, age 65``."""
        group, sex, year = self.population[index], self.sex[index], self.year[index]
        labels = [self.names[group], *(labels[group] for labels in self.keys.values())]
        labels += [SEXES[sex] if sex != UNKNOWN else "", f"year {year}" if year != UNKNOWN else ""]
        return ", ".join(filter(None, [*labels, f"age {self.age[index]}"]))


def sex_code(sex: str | None) -> int:
    """A sex as ``Records`` hold it."""
    return SEXES.index(sex) if sex else UNKNOWN


def nonempty(parts: Iterable[Records]) -> list[Records]:
    """The sets of records that have any left."""
    return [records for records in parts if len(records) and records.values]


def distinct(numbers: Ints) -> Ints:
    """`np.unique` of small numbers that are not negative, without sorting."""
    return np.flatnonzero(np.bincount(numbers))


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


def splits(groups: Ints, labels: np.ndarray) -> bool:
    """Whether ``labels`` differ within any of the ``groups``, which are numbered from 0."""
    return bool(groups.size and combined([groups, labels]).max() > groups.max())
