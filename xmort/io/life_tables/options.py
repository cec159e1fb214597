"""The options that say what a file does not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Literal, TypedDict

from xmort.core.labels import SEXES
from xmort.errors import OptionError
from xmort.io.options import FileOptions, Sheets, listed
from xmort.io.vocabulary.words import QUANTITIES, quantity_of, sex_named

ROLES = ("year", "age", "sex", "population", "quantity", "value", *SEXES, *QUANTITIES)
Purpose = Literal["table", "counts", "columns", "scale"]
"""What is being read: a life table, counts, the columns as they stand, or improvements."""


class ReadOptions(TypedDict, total=False):
    """The keyword arguments of the readers; :func:`xmort.read` describes them."""

    sex: str | Sequence[str] | None
    population: str | Sequence[str] | None
    quantity: str | Sequence[str] | None
    columns: Mapping[str, str] | Sequence[str] | None
    sheet: Sheets
    select: Mapping[str, object] | None
    sum_over: str | Sequence[str] | None
    table: str | int | None
    scale: float | None
    decimal: str | None
    encoding: str | None
    years: tuple[int | None, int | None] | None


@dataclass(frozen=True)
class Settings(FileOptions):
    """Checked options, and what has been noted while reading."""

    sexes: list[str] = field(default_factory=list)
    populations: list[str] = field(default_factory=list)
    quantities: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    """For a role, the heading of the column that has it."""
    scale: float | None = None
    years: tuple[float, float] = (-math.inf, math.inf)
    select: dict[str, list[str]] = field(default_factory=dict)
    sum_over: list[str] = field(default_factory=list)
    purpose: Purpose = "columns"
    streamed_past: set[str] = field(default_factory=set)
    """The populations in rows that were dropped while a long file was read."""
    streamed_years: set[int] = field(default_factory=set)
    spare_counts: list[str] = field(default_factory=list)
    """Files of counts that were passed over for life tables."""
    credits: list[str] = field(default_factory=list)
    """The names of published tables that have been read, for the result's ``source``."""
    notes: list[str] = field(default_factory=list)
    select_ages: list[tuple[int, int]] = field(default_factory=list)
    """The first and the last age at selection of each select table that has been read."""

    def check_applied(self) -> None:
        """Refuse an option that names something which no file has."""
        super().check_applied()
        for role, heading in self.roles.items():
            if ("columns", role) not in self.applied:
                raise OptionError(f"`columns` names the heading {heading!r}, which no file has.")


def checked(options: ReadOptions, purpose: Purpose = "columns") -> Settings:
    """Check the options and put them in one form."""
    if unknown := sorted(set(options) - set(ReadOptions.__annotations__)):
        known = ", ".join(ReadOptions.__annotations__)
        raise OptionError(f"There is no option `{unknown[0]}`. The options are {known}.")
    scale, columns = options.get("scale"), options.get("columns")
    if scale is not None and not (isinstance(scale, Real) and 1 <= float(scale) < math.inf):
        raise OptionError(
            f"`scale` is what the rates are given per, such as 1000 or 100000, not {scale!r}."
        )
    if not isinstance(select := options.get("select") or {}, Mapping):
        raise OptionError(
            f"`select` maps a key to a label, as in {{'race': 'Asian'}}, not {select!r}."
        )
    return Settings(
        purpose=purpose,
        select={str(key): list(map(str, listed(labels))) for key, labels in select.items()},
        sum_over=list(map(str, listed(options.get("sum_over")))),
        sexes=[_sex(str(sex)) for sex in listed(options.get("sex"))],
        populations=[str(name) for name in listed(options.get("population"))],
        quantities=[_quantity(str(name)) for name in listed(options.get("quantity"))],
        roles=_roles(columns) if isinstance(columns, Mapping) else {},
        headings=[] if isinstance(columns, Mapping) else [str(c) for c in listed(columns)],
        sheets=listed(options.get("sheet")),
        table=options.get("table"),
        scale=scale,
        decimal=options.get("decimal"),
        encoding=options.get("encoding"),
        shows_errors=False,
        years=_years(options.get("years")),
    )


def _sex(name: str) -> str:
    if (sex := sex_named(name)) is None:
        raise OptionError(f"`sex` must be 'female', 'male' or 'total', not {name!r}.")
    return sex


def _quantity(name: str) -> str:
    quantity = name if name in QUANTITIES else quantity_of(name)
    if quantity is None or quantity not in QUANTITIES:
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
    ends = listed(years)
    if len(ends) != 2 or not all(end is None or isinstance(end, Integral) for end in ends):
        raise OptionError(f"`years` is the first and last year, as in (1975, 2022), not {years!r}.")
    return -math.inf if ends[0] is None else ends[0], math.inf if ends[1] is None else ends[1]
