"""The flags that say what an annuity pays and how it is discounted."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import xmort
from xmort.cli.flags.inputs import column_roles
from xmort.cli.flags.members import flags_for, no_flags_for
from xmort.cli.flags.options import flag_group, fraction, pairs
from xmort.errors import OptionError

_LONGEST_RANGE = 1000


@dataclass(frozen=True)
class ContractFlags:
    """Each field is a flag. ``keywords()`` passes them to ``annuity`` or ``value_portfolio``."""

    rate: Annotated[
        str | None,
        Option(metavar="3%", help="Annual effective rate, or a curve: 1=2%,10=3%."),
    ] = None
    force: Annotated[
        str | None, Option(metavar="0.03", help="A force of interest instead, or a curve of them.")
    ] = None
    curve: Annotated[
        Path | None, Option(metavar="FILE", help="Spot rates instead: two columns, or EIOPA's.")
    ] = None
    curve_column: Annotated[
        str | None, Option(metavar="NAME", help="Which of its curves, such as Euro.")
    ] = None
    curve_sheet: Annotated[str | None, Option(metavar="NAME", help="And on which sheet.")] = None
    curve_date: Annotated[str | None, Option(metavar="DATE", help="And for which date.")] = None
    curve_percent: Annotated[
        bool | None, Option("--curve-percent/--no-curve-percent", help="Are its rates in percent?")
    ] = None
    curve_columns: Annotated[
        list[str] | None,
        Option(metavar="ROLE=HEADING,...", help="Its headings, as in maturity=Laufzeit."),
    ] = None
    curve_decimal: Annotated[str | None, Option(metavar=".|,", help="Its decimal mark.")] = None
    curve_encoding: Annotated[str | None, Option(metavar="NAME", help="Its encoding.")] = None
    year: Annotated[
        int | None,
        Option(
            "--year",
            metavar="YEAR",
            help="Start on its 1 January. By default the first forecast year.",
        ),
    ] = None
    timing: Annotated[
        str, Option(metavar="arrears|due", help="Pay at the end of each period, or in advance.")
    ] = "arrears"
    basis: Annotated[
        str, Option(metavar="cohort|period", help="period holds one year's mortality fixed.")
    ] = "cohort"
    frequency: Annotated[int, Option(metavar="N", help="Payments a year.")] = 1
    fractional: Annotated[
        str, Option(metavar="linear|woolhouse", help="How to value payments within a year.")
    ] = "linear"
    growth: Annotated[
        str,
        Option(
            metavar="2%",
            help="Yearly rise in the payments. For members, also a rate or a curve's file for "
            "each label: 'Fixed=3%,CPI=cpi.csv'.",
        ),
    ] = "0"
    multiplier: Annotated[str, Option(metavar="90%", help="Scales the hazard at every age.")] = "1"

    def paths(self) -> list[Path]:
        return [] if self.curve is None else [self.curve]

    def growth_paths(self) -> list[Path]:
        return [
            Path(text) for text in self._growth_texts().values() if Path(text).suffix[1:].isalpha()
        ]

    def _growth_texts(self) -> dict[str, str]:
        return pairs("growth", self.growth) if "=" in self.growth else {"": self.growth}

    def _growth(self) -> Any:
        files = self.growth_paths()
        with no_flags_for("growth"):
            rises = {
                label: xmort.read_curve(text) if Path(text) in files else fraction("growth", text)
                for label, text in self._growth_texts().items()
            }
        return rises if "=" in self.growth else rises[""]

    def keywords(self) -> dict[str, Any]:
        if sum(given is not None for given in (self.rate, self.force, self.curve)) != 1:
            raise OptionError(
                "Give exactly one of --rate and --force, as in --rate 3%, or --curve."
            )
        plain = ("year", "timing", "basis", "frequency", "fractional")
        return {name: getattr(self, name) for name in plain} | {
            "rate": _interest("rate", self.rate) if self.curve is None else self._curve(self.curve),
            "force": _interest("force", self.force),
            "growth": self._growth(),
            "multiplier": fraction("multiplier", self.multiplier),
        }

    def _curve(self, path: Path) -> Any:
        names = ("column", "sheet", "date", "percent", "decimal", "encoding")
        options = {name: getattr(self, f"curve_{name}") for name in names}
        options["columns"] = column_roles(self.curve_columns or [])
        with flags_for("curve", *options):
            return xmort.read_curve(path, **options)


contracts = flag_group("contract", ContractFlags)
"""Decorates a command that has a parameter ``contract: ContractFlags``."""


def number_list(flag: str, text: str, *, endless: bool = False) -> list[float]:
    """``60,65``, or ``60:80:5`` with both ends. ``endless`` admits ``life``."""
    numbers: list[float] = []
    try:
        for part in text.split(","):
            if ":" in part:
                first, last, step = map(int, [*part.split(":"), "1"][:3])
                if not (0 <= last - first <= _LONGEST_RANGE and step > 0 and part.count(":") < 3):
                    raise ValueError(part)
                numbers.extend(range(first, last + 1, step))
            elif endless and part.strip().lower() == "life":
                numbers.append(math.inf)
            elif math.isfinite(number := float(part)):
                numbers.append(number)
            else:
                raise ValueError(part)
    except ValueError:
        example = "10,20,life" if endless else "60,65"
        raise OptionError(
            f"--{flag} takes numbers such as {example}, or a range FROM:TO:STEP, not {text!r}."
        ) from None
    return list(dict.fromkeys(numbers))


def _interest(flag: str, text: str | None) -> float | dict[float, float] | None:
    if text is None:
        return None
    if "=" not in text:
        return fraction(flag, text)
    try:
        spots = [(float(years), spot) for years, spot in (p.split("=") for p in text.split(","))]
    except ValueError:
        raise OptionError(
            f"A curve in --{flag} is MATURITY=RATE pairs, such as 1=0.02,10=0.03, not {text!r}."
        ) from None
    if len(dict(spots)) < len(spots):
        raise OptionError(f"The curve in --{flag} has the same maturity twice.")
    return {years: fraction(flag, spot) for years, spot in spots}
