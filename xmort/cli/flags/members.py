"""The flags that say how to read a file of members or policies, and what risk to measure."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import xmort
from xmort.cli.flags.inputs import column_roles
from xmort.cli.flags.options import flag_group, fractions, pairs, percentages
from xmort.errors import XmortError

if TYPE_CHECKING:
    import pandas as pd

_READING_OPTION = re.compile(
    r"\b(?:columns?|sheet|quantity|scale|percent|decimal|encoding|select|sum_over)[=`]"
)


@dataclass(frozen=True)
class MemberFlags:
    """Each field is a flag. ``keywords()`` passes them to ``value_portfolio``."""

    date: Annotated[
        str | None, Option("--date", metavar="2025-06-30", help="The day of the valuation.")
    ] = None
    members_sheet: Annotated[
        list[str] | None,
        Option(
            "--members-sheet",
            "--portfolio-sheet",
            metavar="NAME",
            help="The members' sheet. Repeat it to join several.",
        ),
    ] = None
    members_decimal: Annotated[
        str | None,
        Option(
            "--members-decimal",
            "--portfolio-decimal",
            metavar=".|,",
            help="The members' decimal mark, if it is in doubt.",
        ),
    ] = None
    members_columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING,...", help="The members' headings, as in amount=Rente."),
    ] = None
    members_ignore: Annotated[
        list[str] | None, Option(metavar="HEADING", help="A column to leave out. Can be repeated.")
    ] = None
    members_encoding: Annotated[
        str | None, Option(metavar="NAME", help="The members' encoding, such as cp1250.")
    ] = None
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--no-dayfirst", help="Whether 01/02/1960 is in February.")
    ] = None
    age_gap: Annotated[
        float | None,
        Option(metavar="YEARS", help="How much older a husband is, where unknown. By default 3."),
    ] = None
    statuses: Annotated[
        str | None,
        Option(metavar="WORD=STATUS,...", help="What statuses mean, as in P=pensioner,X=dead."),
    ] = None
    increase_date: Annotated[
        str | None, Option(metavar="MM-DD", help="When pensions rise, if not on each anniversary.")
    ] = None
    spouse_in_deferment: Annotated[
        bool, Option("--spouse-in-deferment", help="Pay a spouse at once on a death in deferment.")
    ] = False
    risk_levels: Annotated[
        str | None, Option(metavar="95,99.5", help="Levels of value at risk, in percent.")
    ] = None
    stress: Annotated[
        str | None, Option(metavar="80%", help="Multipliers of the hazard to stress it with.")
    ] = None
    qx_stress: Annotated[
        str | None, Option(metavar="80%", help="Multipliers of each q instead, as in Solvency II.")
    ] = None
    individual_deaths: Annotated[
        bool, Option("--individual-deaths", help="Add the chance of each death to the risk.")
    ] = False

    def read(self, path: Path) -> "pd.DataFrame":
        columns = column_roles(self.members_columns or [])
        sheets = self.members_sheet or []
        with members_advice():
            return xmort.read_policies(
                path,
                sheet=sheets if sheets[1:] else next(iter(sheets), None),
                decimal=self.members_decimal,
                columns=columns,
                ignore=self.members_ignore,
                encoding=self.members_encoding,
            )

    def keywords(self) -> dict[str, Any]:
        given = {
            "date": self.date,
            "dayfirst": self.dayfirst,
            "age_gap": self.age_gap,
            "statuses": self.statuses and pairs("statuses", self.statuses),
            "increase_date": self.increase_date,
            "spouse_in_deferment": self.spouse_in_deferment or None,
            "levels": self.risk_levels and percentages("risk-levels", self.risk_levels),
            "stress": self.stress and fractions("stress", self.stress),
            "qx_stress": self.qx_stress and fractions("qx-stress", self.qx_stress),
            "individual_deaths": self.individual_deaths,
        }
        return {name: value for name, value in given.items() if value not in (None, "")}


values_members = flag_group("book", MemberFlags)
"""Decorates a command that has a parameter ``book: MemberFlags``."""


def flags_for(file: str, *names: str) -> AbstractContextManager[None]:
    """Point advice at a file's own flags, since --sheet and its kin are the life table's."""
    name = "|".join(names)
    return _reworded(partial(re.sub, rf"(?<=`)(?=(?:{name})`)|\b(?=(?:{name})=)", f"{file}_"))


def no_flags_for(flag: str) -> AbstractContextManager[None]:
    """Give advice that works for a file that has no flags of its own."""
    remark = (
        f" But options for reading do not apply to --{flag}: save its file as one table, with "
        "plain headings and rates as fractions."
    )
    return _reworded(lambda message: message + remark * bool(_READING_OPTION.search(message)))


@contextmanager
def _reworded(reword: Callable[[str], str]) -> Iterator[None]:
    show = warnings.showwarning
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest: show(reword(str(message)), *rest)
            yield
    except XmortError as error:
        raise type(error)(reword(str(error))) from error


members_advice = partial(flags_for, "members", "columns", "sheet", "decimal", "ignore", "encoding")
