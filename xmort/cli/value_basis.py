"""The flags that build a scheme's mortality basis, and building it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import xarray as xr
from typer import Option

import xmort
from xmort.cli.members import MemberFlags, members_advice
from xmort.cli.options import flag_group
from xmort.cli.percentages import fraction
from xmort.cli.price_source import PriceSource, refuse_given
from xmort.errors import OptionError
from xmort.schema.results import settings_of

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class BasisFlags:
    """Each field is a flag."""

    base: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A base table, to improve as the population does. Repeatable."),
    ] = None
    base_table: Annotated[
        str | None, Option(metavar="NAME", help="Picks one of the tables in --base or --younger.")
    ] = None
    younger: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="Another base table, for ages below --splice-age. Repeatable."),
    ] = None
    splice_age: Annotated[
        int | None, Option(metavar="AGE", help="The first age that is not from --younger.")
    ] = None
    base_year: Annotated[
        int | None, Option(metavar="YEAR", help="Of the base table, if it does not say.")
    ] = None
    improvements: Annotated[
        list[str] | None,
        Option(metavar="1.5%|FILE", help="Improve a base table at a flat rate, or by a scale."),
    ] = None
    qx_factor: Annotated[
        str | None, Option(metavar="95%", help="Of each q, or by sex: female=95%,male=90%.")
    ] = None
    age_shift: Annotated[
        int, Option(metavar="YEARS", help="-1 gives each life the rates of a year younger.")
    ] = 0
    experience: Annotated[
        Path | None,
        Option(metavar="FILE", help="Find --qx-factor from the scheme's records of deaths."),
    ] = None

    def __post_init__(self) -> None:
        if bool(self.younger) != (self.splice_age is not None):
            raise OptionError("--younger and --splice-age go together.")
        if self.experience is not None:
            refuse_given({"qx_factor": self.qx_factor}, "cannot be given with --experience")
        if self.base and self.improvements:
            raise OptionError(
                "With --improvements, no population is needed: give the base table as FILE, "
                "without --base."
            )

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
        is_rate = len(texts) == 1 and not texts[0].strip("+-.0123456789% ")
        return [] if is_rate else [Path(text) for text in texts]

    def factor(self) -> float | dict[str, float]:
        if self.qx_factor is None or "=" not in self.qx_factor:
            return fraction("qx-factor", self.qx_factor or "1")
        pairs = (part.partition("=") for part in self.qx_factor.split(","))
        return {sex.strip().lower(): fraction("qx-factor", text) for sex, _, text in pairs}


builds_basis = flag_group("building", BasisFlags)
"""Decorates a command that has a parameter ``building: BasisFlags``."""


@dataclass
class BuiltBasis:
    """``mortality`` values the members, and ``steps`` say how it was built.

    ``base`` is the base table as adjusted, and ``forecast`` the population's, where there is one.
    """

    mortality: Any = None
    base: xr.DataArray | None = None
    forecast: xr.Dataset | None = None
    experience: xr.Dataset | None = None
    steps: list[str] = field(default_factory=list)


def build_basis(
    flags: BasisFlags,
    source: PriceSource,
    book: MemberFlags,
    members: "pd.DataFrame",
    options: dict[str, Any],
) -> BuiltBasis:
    """Splice, rate by age, apply a percentage, and project, in that order."""
    built = BuiltBasis()
    base = _base_table(flags, source, built.steps)
    if base is not None and flags.age_shift:
        base = xmort.adjust(base, age_shift=flags.age_shift)
    if flags.improvements:
        trend, described = _scale(flags)
    else:
        with members_advice():
            trend = source.for_members(members, options, ages_of=base)
        described = _described(trend, source)
        built.forecast = trend if isinstance(trend, xr.Dataset) else None

    def finished(factor: Any) -> Any:
        if base is None:
            unchanged = flags.age_shift == 0 and isinstance(factor, float) and factor == 1
            return (
                trend
                if unchanged
                else xmort.adjust(trend, qx_factor=factor, age_shift=flags.age_shift)
            )
        built.base = xmort.adjust(base, qx_factor=factor)
        to_year = None if built.forecast is None else int(built.forecast["year"][-1])
        return xmort.project(built.base, trend, base_year=flags.base_year, to_year=to_year)

    if flags.base and built.forecast is None:
        raise OptionError(
            "--base takes its improvements from a forecast of FILE, which must then be a "
            "population's tables up to before the pensions end."
        )
    if base is None:
        built.steps.append(f"Mortality: {described}.")
    if flags.age_shift:
        built.steps.append(f"Each life has the rates of its age {flags.age_shift:+d}.")
    factor: Any = flags.factor()
    if flags.experience is not None:
        with members_advice():
            records = xmort.read_policies(flags.experience, decimal=book.members_decimal)
        built.experience = xmort.experience(records, finished(1.0), dayfirst=book.dayfirst)
        by_amount = "credible_ratio_by_amount" in built.experience
        factor = built.experience["credible_ratio_by_amount" if by_amount else "credible_ratio"]
        factor = factor.reset_coords(drop=True)
        built.steps.append(
            f"Each q is multiplied by {_percent(factor)}: the credibility-weighted ratio of actual "
            f"to expected deaths, by {'amounts' if by_amount else 'lives'}, in {flags.experience}."
        )
    elif flags.qx_factor is not None:
        built.steps.append(f"Each q is multiplied by {_percent(factor)}.")
    built.mortality = finished(factor)
    if base is not None:
        year = flags.base_year or int(base["year"])
        built.steps.append(f"Improvements from {year}: {described}.")
    return built


def _base_table(flags: BasisFlags, source: PriceSource, steps: list[str]) -> xr.DataArray | None:
    """The table to project; None if the files' own years, or their forecast, are the basis."""
    if flags.base:
        files, base = flags.base, xmort.read(*flags.base, table=flags.base_table)
    elif flags.improvements:
        files, base = source.inputs.files, source.inputs.table()
    else:
        given = {"younger": flags.younger, "base_year": flags.base_year}
        refuse_given(given, "applies only with --base or --improvements")
        return None
    base = _one_year(source.prepared(base), flags.base_year)
    steps.append(f"Base table: {_source(files, base)}.")
    if flags.younger and flags.splice_age is not None:
        younger = _one_year(xmort.read(*flags.younger, table=flags.base_table), flags.base_year)
        steps.append(f"Below age {flags.splice_age}: {_source(flags.younger, younger)}.")
        base = xmort.splice(younger, base, flags.splice_age)
    return base


def _one_year(table: xr.DataArray, year: int | None) -> xr.DataArray:
    """Of a table of several years, the base year's, or else the last."""
    if "year" not in table.dims:
        return table
    return table.sel(year=year) if year in table["year"].values else table.isel(year=-1)


def _scale(flags: BasisFlags) -> tuple[Any, str]:
    if files := flags.scales():
        scale = xmort.read_improvements(*files)
        return scale, f"the scale in {_source(files, scale)}"
    rate = fraction("improvements", "".join(flags.improvements or []))
    return rate, f"{100 * rate:g}% a year at every age"


def _described(data: Any, source: PriceSource) -> str:
    if not isinstance(data, xr.Dataset):
        return f"as in {_source(source.inputs.files, data)}"
    observed = data["training"]
    return (
        f"a forecast by the model {settings_of(data).get('model')}, fitted to the years "
        f"{int(observed['training_year'][0])} to {int(data['origin'])} of "
        f"{_source(source.inputs.files, observed if 'source' in observed.attrs else data)}"
    )


def _source(files: list[Path], data: xr.DataArray | xr.Dataset) -> str:
    names = ", ".join(file.name for file in files)
    credit = str(data.attrs.get("source", names))
    return names if credit == names else f"{names} ({credit.rstrip('.')})"


def _percent(factor: float | dict[str, float] | xr.DataArray) -> str:
    if isinstance(factor, xr.DataArray):
        factor = factor.to_series().to_dict() if factor.ndim else float(factor)
    if isinstance(factor, dict):
        return " and ".join(f"{value:.1%} ({sex})" for sex, value in factor.items())
    return f"{factor:.1%}"
