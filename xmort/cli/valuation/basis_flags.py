"""The flags that say what a scheme's mortality basis is built from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Option

from xmort.cli.flags.options import flag_group
from xmort.cli.flags.percentages import fraction
from xmort.cli.price_source import refuse_given
from xmort.errors import OptionError


@dataclass(frozen=True)
class BasisFlags:
    """The flags that name a base table, its adjustments and its improvements."""

    base: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A base table, to improve as the population does. Repeatable."),
    ] = None
    base_table: Annotated[
        str | None, Option(metavar="NAME", help="Picks one of the tables in --base.")
    ] = None
    base_year: Annotated[
        int | None, Option(metavar="YEAR", help="Of the base table, if it does not say.")
    ] = None
    younger: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Another base table, for ages below --splice-age. Repeatable."),
    ] = None
    younger_table: Annotated[
        str | None, Option(metavar="NAME", help="Picks one of the tables in --younger.")
    ] = None
    splice_age: Annotated[
        int | None, Option(metavar="AGE", help="The first age that is not from --younger.")
    ] = None
    improvements: Annotated[
        list[str] | None,
        Option(
            metavar="1.5%|FILE",
            help="Improve a base table at a flat rate, or by a scale's files. Repeatable.",
        ),
    ] = None
    qx_factor: Annotated[
        str | None, Option(metavar="95%", help="Of each q, or by sex: female=95%,male=90%.")
    ] = None
    age_shift: Annotated[
        float, Option(metavar="YEARS", help="-1 gives each life the rates of a year younger.")
    ] = 0
    experience: Annotated[
        Path | None,
        Option(metavar="FILE", help="Find --qx-factor from the scheme's records of deaths."),
    ] = None
    experience_sheet: Annotated[str | None, Option(metavar="NAME", help="The records' sheet.")] = (
        None
    )
    experience_columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING,...", help="The records' headings, as in died=Status."),
    ] = None
    experience_start: Annotated[
        str | None, Option(metavar="DATE", help="The study's first day, if after the records'.")
    ] = None
    experience_end: Annotated[
        str | None, Option(metavar="DATE", help="Its last day, which ends records with no exit.")
    ] = None

    def __post_init__(self) -> None:
        if bool(self.younger) != (self.splice_age is not None):
            raise OptionError("--younger and --splice-age go together.")
        if self.experience is not None:
            refuse_given({"qx_factor": self.qx_factor}, "cannot be given with --experience")
        for file in ("base", "younger", "experience"):
            own = {name: value for name, value in vars(self).items() if name.startswith(f"{file}_")}
            if not getattr(self, file):
                refuse_given(own | {"base_year": None}, f"applies only with --{file}")
        if self.base and self.improvements:
            raise OptionError(
                "With --improvements, no population is needed: give the base table as FILE, "
                "without --base."
            )
        if not (self.base or self.improvements):
            given = {"younger": self.younger, "base_year": self.base_year}
            refuse_given(given, "needs --base, or --improvements, which may be 0")

    def paths(self) -> dict[str, list[Path]]:
        """The files that are read, by their use."""
        return {
            "base table": self.base or [],
            "base table for younger ages": self.younger or [],
            "improvement scale": self.scales(),
            "experience": [self.experience] if self.experience else [],
        }

    def scales(self) -> list[Path]:
        """The files among --improvements; a single number is a flat rate."""
        texts = self.improvements or []
        is_rate = len(texts) == 1 and not texts[0].strip("+-.,0123456789% ")
        return [] if is_rate else [Path(text) for text in texts]

    def factor(self) -> float | dict[str, float] | None:
        if self.qx_factor is None:
            return None
        if "=" not in self.qx_factor:
            return fraction("qx-factor", self.qx_factor)
        pairs = (part.partition("=") for part in self.qx_factor.split(","))
        return {sex.strip().lower(): fraction("qx-factor", text) for sex, _, text in pairs}


builds_basis = flag_group("building", BasisFlags)
"""Decorates a command that has a parameter ``building: BasisFlags``."""
