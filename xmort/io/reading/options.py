"""The options that say what a file does not."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Literal, TypedDict

from xmort.core.labels import SEXES, shortlist
from xmort.errors import OptionError
from xmort.io.ledger import Ledger
from xmort.io.reading.vocabulary.quantities import QUANTITIES, UNUSED, quantity_of
from xmort.io.reading.vocabulary.words import sex_named

ROLES = ("year", "age", "sex", "population", "quantity", "value", *SEXES, *QUANTITIES)
Purpose = Literal["table", "counts", "columns"]
"""What is being read: a life table, counts, or the columns as they stand."""


class ReadOptions(TypedDict, total=False):
    """The keyword arguments of the readers; :func:`xmort.read` describes them."""

    sex: str | Sequence[str] | None
    population: str | Sequence[str] | None
    quantity: str | Sequence[str] | None
    columns: Mapping[str, str] | Sequence[str] | None
    sheet: str | int | Sequence[str | int] | None
    select: Mapping[str, object] | None
    sum_over: str | Sequence[str] | None
    table: str | int | None
    scale: float | None
    decimal: str | None
    years: tuple[int | None, int | None] | None


@dataclass(frozen=True)
class Settings:
    """Checked options, and what has been noted while reading."""

    sexes: list[str] = field(default_factory=list)
    populations: list[str] = field(default_factory=list)
    quantities: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    """For a role, the heading of the column that has it."""
    headings: list[str] = field(default_factory=list)
    """For a file with none, the headings of all its columns."""
    sheets: list[str | int] = field(default_factory=list)
    table: str | int | None = None
    """Which of a file's tables to read, for the formats that hold several."""
    scale: float | None = None
    decimal: str | None = None
    years: tuple[float, float] = (-math.inf, math.inf)
    select: dict[str, list[str]] = field(default_factory=dict)
    sum_over: list[str] = field(default_factory=list)
    purpose: Purpose = "columns"
    streamed_past: set[str] = field(default_factory=set)
    """The populations in rows that were dropped while a long file was read."""
    streamed_years: set[int] = field(default_factory=set)
    paths: list[Path] = field(default_factory=list)
    """The files on disk that have been read."""
    spare_counts: list[str] = field(default_factory=list)
    """Files of counts that were passed over for life tables."""
    credits: list[str] = field(default_factory=list)
    """The names of published tables that have been read, for the result's ``source``."""
    notes: list[str] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    sheets_seen: list[str] = field(default_factory=list)
    applied: set[tuple[str, object]] = field(default_factory=set)
    """The options that found something to apply to, such as ``("sheet", "Males")``."""

    def pick_sheets(self, names: list[str]) -> list[int]:
        """The positions of a workbook's sheets that ``sheet=`` asks for, or of all."""
        self.sheets_seen.extend(names)
        folded, positions = [name.strip().casefold() for name in names], set()
        for wanted in self.sheets:
            name = str(wanted).strip().casefold()
            position = folded.index(name) if name in folded else wanted
            if isinstance(position, int) and 0 <= position < len(names):
                positions.add(position)
                self.applied.add(("sheet", wanted))
        return sorted(positions) if self.sheets else list(range(len(names)))

    def check_applied(self) -> None:
        """Refuse an option that names something which no file has."""
        if absent := [sheet for sheet in self.sheets if ("sheet", sheet) not in self.applied]:
            there = shortlist(self.sheets_seen, 12) or "none"
            raise OptionError(f"There is no sheet {absent[0]!r}. The sheets are: {there}.")
        if self.table is not None and ("table", self.table) not in self.applied:
            raise OptionError(
                f"No file has a table {self.table!r} to pick. In a workbook, use sheet= (--sheet)."
            )
        for role, heading in self.roles.items():
            if ("columns", role) not in self.applied:
                raise OptionError(f"`columns` names the heading {heading!r}, which no file has.")


def checked(options: ReadOptions, purpose: Purpose = "columns") -> Settings:
    """Check the options and put them in one form."""
    if unknown := sorted(set(options) - set(ReadOptions.__annotations__)):
        known = ", ".join(ReadOptions.__annotations__)
        raise OptionError(f"There is no option `{unknown[0]}`. The options are {known}.")
    scale, decimal, columns = options.get("scale"), options.get("decimal"), options.get("columns")
    if scale is not None and not (isinstance(scale, Real) and 1 <= float(scale) < math.inf):
        raise OptionError(
            f"`scale` is what the rates are given per, such as 1000 or 100000, not {scale!r}."
        )
    if decimal not in (None, ".", ","):
        raise OptionError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if not isinstance(select := options.get("select") or {}, Mapping):
        raise OptionError(
            f"`select` maps a key to a label, as in {{'race': 'Asian'}}, not {select!r}."
        )
    return Settings(
        purpose=purpose,
        select={str(key): list(map(str, _listed(labels))) for key, labels in select.items()},
        sum_over=list(map(str, _listed(options.get("sum_over")))),
        sexes=[_sex(str(sex)) for sex in _listed(options.get("sex"))],
        populations=[str(name) for name in _listed(options.get("population"))],
        quantities=[_quantity(str(name)) for name in _listed(options.get("quantity"))],
        roles=_roles(columns) if isinstance(columns, Mapping) else {},
        headings=[] if isinstance(columns, Mapping) else [str(c) for c in _listed(columns)],
        sheets=_listed(options.get("sheet")),
        table=options.get("table"),
        scale=scale,
        decimal=decimal,
        years=_years(options.get("years")),
    )


def option_text(name: str, value: object) -> str:
    """An option as it is typed in Python and as a flag: ``sex='male' (--sex male)``."""
    if isinstance(value, dict):
        words = [",".join(f"{key}={item}" for key, item in value.items())]
    elif isinstance(value, list):
        words = [",".join(value)] if name in ("columns", "sex", "quantity") else value
    else:
        words = [str(value)]
    # Double quotes are the ones that both Windows and POSIX shells take.
    words = [word if re.fullmatch(r"[\w=,.:+-]+", word) else f'"{word}"' for word in words]
    flags = " ".join(f"--{name.replace('_', '-')} {word}" for word in words)
    return f"{name}={value!r} ({flags})"


def _listed(value: object) -> list:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _sex(name: str) -> str:
    if (sex := sex_named(name)) is None:
        raise OptionError(f"`sex` must be 'female', 'male' or 'total', not {name!r}.")
    return sex


def _quantity(name: str) -> str:
    quantity = name if name in QUANTITIES else quantity_of(name)
    if quantity is None or quantity == UNUSED or quantity not in QUANTITIES:
        raise OptionError(f"`quantity` must be one of {', '.join(QUANTITIES)}, not {name!r}.")
    return quantity


def _roles(columns: Mapping[str, str]) -> dict[str, str]:
    # DataFrame.rename goes from the heading to the new name, and people expect that too.
    if not set(columns) <= set(ROLES) and set(columns.values()) <= set(ROLES):
        columns = {role: heading for heading, role in columns.items()}
    if unknown := [role for role in columns if role not in ROLES]:
        raise OptionError(
            f"`columns` maps a role to a heading, as in {{'age': 'Edad'}}; {unknown[0]!r} is not "
            f"one of the roles {', '.join(ROLES)}."
        )
    return {role: str(heading) for role, heading in columns.items()}


def _years(years: object) -> tuple[float, float]:
    if years is None:
        return -math.inf, math.inf
    ends = _listed(years)
    if len(ends) != 2 or not all(end is None or isinstance(end, Integral) for end in ends):
        raise OptionError(f"`years` is the first and last year, as in (1975, 2022), not {years!r}.")
    return -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
