"""The flags of a scheme's mortality basis, and the basis that they build."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option

import xmort
from xmort.cli.flags.contracts import number_list
from xmort.cli.flags.inputs import Inputs
from xmort.cli.flags.members import MemberFlags, flags_for, headings_by_role
from xmort.cli.flags.options import flag_group, fraction, refuse_given
from xmort.cli.price_source import PriceSource, Valued
from xmort.core.labels import shortlist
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
    experience_ignore: Annotated[
        list[str] | None, Option(metavar="HEADING", help="A column of the records to leave out.")
    ] = None
    experience_start: Annotated[
        str | None, Option(metavar="DATE", help="The study's first day, if after the records'.")
    ] = None
    experience_end: Annotated[
        str | None, Option(metavar="DATE", help="Its last day, which ends records with no exit.")
    ] = None
    experience_exclude_years: Annotated[
        str | None, Option(metavar="2020,2021", help="Years to leave out of the study.")
    ] = None
    experience_statuses: Annotated[
        str | None, Option(metavar="VALUE=MEANING,...", help="As in DTH=dead,TV=alive.")
    ] = None

    def __post_init__(self) -> None:
        if bool(self.younger) != (self.splice_age is not None):
            raise OptionError("--younger and --splice-age go together.")
        if self.experience is not None:
            refuse_given({"qx_factor": self.qx_factor}, "cannot be given with --experience")
        for file in ("base", "younger", "experience"):
            details = {
                name: value for name, value in vars(self).items() if name.startswith(f"{file}_")
            }
            if not getattr(self, file):
                refuse_given(details | {"base_year": None}, f"applies only with --{file}")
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


# The page shows the life expectancy at 65 of those who are now this old.
_YOUNGEST_SHOWN = 45
_MOST_TITLES, _LONGEST_TITLE = 2, 80


@dataclass(frozen=True)
class BuiltBasis:
    """``mortality`` values the members, and ``steps`` say how it was built.

    Where it rests on a population's ``forecast``, ``recipe`` has the arguments with which
    `one_year_risk` and `explain_change` build it from that.
    """

    mortality: Any
    steps: list[str]
    forecast: xr.Dataset | None
    recipe: dict[str, Any]
    experience: xr.Dataset | None


def build_basis(
    flags: BasisFlags, source: PriceSource, book: MemberFlags, valued: Sequence[Valued]
) -> BuiltBasis:
    """Splice, rate by age, apply a percentage, and project, as far as all of ``valued`` need."""
    from xmort.actuarial.projection import basis_from
    from xmort.core.result import Result

    base, steps = _base_table(flags, source)
    if flags.improvements:
        source.refuse_forecast_flags("is for a forecast, which --improvements replaces")
        trend, described = _scale(flags)
    else:
        trend = source.for_members(*valued, ages_of=base, youngest=_YOUNGEST_SHOWN)
        described = _described(trend, source)
    forecast = trend if isinstance(trend, xr.Dataset) else None
    if flags.base and forecast is None:
        raise OptionError(
            "--base takes its improvements from a forecast of FILE, which must then be a "
            "population's tables for past years, on the cohort basis."
        )
    # A new forecast reaches just far enough; a saved one's last improvements may have to go on.
    to_year = None if forecast is None or source.is_saved else int(forecast["year"][-1])
    recipe: dict[str, Any] = {"base": base, "base_year": flags.base_year}
    recipe |= {"qx_factor": flags.factor(), "age_shift": flags.age_shift or None}
    if base is None:
        steps.append(f"Mortality: {described}.")
    if flags.age_shift:
        steps.append(f"Each life has the rates of its age {flags.age_shift:+g}.")
    study, origin = None, ""
    if flags.experience is not None:
        central = (
            trend
            if forecast is None
            else Result.parse(trend, paths=False).without_paths().to_xarray()
        )
        study = _experience(flags.experience, flags, book, basis_from(central, **recipe))
        by, ending = ("amounts", "_by_amount") if "actual_by_amount" in study else ("lives", "")
        recipe["qx_factor"] = study[f"credible_ratio{ending}"].reset_coords(drop=True)
        origin = (
            f": the credibility-weighted ratio of actual to expected deaths, by {by}, in "
            f"{flags.experience.name}"
        )
    if recipe["qx_factor"] is not None:
        steps.append(f"Each q is multiplied by {_percent(recipe['qx_factor'])}{origin}.")
    mortality = basis_from(trend, **recipe, to_year=to_year)
    if base is not None:
        steps.append(f"Improvements from {int(mortality['year'][0])}: {described}.")
    return BuiltBasis(mortality, steps, forecast, recipe, study)


def _base_table(flags: BasisFlags, source: PriceSource) -> tuple[xr.DataArray | None, list[str]]:
    """The table to project; None if the files' own years, or their forecast, are the basis."""
    if flags.base:
        inputs = Inputs(flags.base, which_table=flags.base_table)
        with flags_for("base", "table"):
            base = inputs.table()
    elif flags.improvements:
        inputs, base = source.inputs, source.inputs.table()
    else:
        return None, []
    base = _one_year(source.prepared(base), flags.base_year)
    steps = [f"Base table: {_titled(inputs)}."]
    if flags.younger and flags.splice_age is not None:
        inputs = Inputs(flags.younger, which_table=flags.younger_table)
        with flags_for("younger", "table"):
            younger = _one_year(inputs.table(), flags.base_year)
        steps.append(f"Below age {flags.splice_age}: {_titled(inputs)}.")
        base = xmort.splice(younger, base, flags.splice_age)
    return base, steps


def _one_year(table: xr.DataArray, year: int | None) -> xr.DataArray:
    """Of a table of several years, that of the base year."""
    if table.sizes.get("year", 1) == 1:
        return table
    first, last = table["year"].values[[0, -1]].tolist()
    if year not in table["year"].values.tolist():
        raise OptionError(
            f"The base table has years from {first} to {last}. Pick one, as in --base-year {last}."
        )
    return table.sel(year=year)


def _scale(flags: BasisFlags) -> tuple[Any, str]:
    if files := flags.scales():
        scale = xmort.read_improvements(*files)
        return scale, f"the scale in {_credited(files, scale.attrs.get('source', ''))}"
    rate = fraction("improvements", "".join(flags.improvements or []))
    return rate, f"{100 * rate:g}% a year at every age"


def _experience(file: Path, flags: BasisFlags, book: MemberFlags, basis: Any) -> xr.Dataset:
    columns = headings_by_role("experience", flags.experience_columns)
    years, statuses = flags.experience_exclude_years, flags.experience_statuses
    options: dict[str, Any] = {
        "start": flags.experience_start,
        "end": flags.experience_end,
        "exclude_years": number_list("experience-exclude-years", years) if years else None,
        "statuses": None,
    }
    if statuses:
        pairs = (pair.partition("=") for pair in statuses.split(","))
        options["statuses"] = {value: meaning.strip() for value, _, meaning in pairs}
    with (
        flags_for("members", "decimal", "encoding"),
        flags_for("experience", "columns", "sheet", "ignore", *options),
    ):
        records = xmort.read_policies(
            file,
            sheet=flags.experience_sheet,
            decimal=book.members_decimal,
            columns=columns,
            ignore=flags.experience_ignore,
            encoding=book.members_encoding,
        )
        return xmort.experience(records, basis, dayfirst=book.dayfirst, **options)


def _described(data: Any, source: PriceSource) -> str:
    from xmort.core.result import Result

    files = source.inputs.files[0].name if source.is_saved else _titled(source.inputs)
    result = Result.parse(data, paths=False)
    if result.is_table:
        return f"as in {files}"
    text = f"a forecast by the model {result.recipe.label}"
    if result.training is not None:
        years = result.training.years
        text += f", fitted to the years {years[0]} to {years[-1]}"
    for name, value in source.assumptions.given().items():
        text += f", with {name.replace('_', ' ')} {value}"
    return f"{text}, from {files}{result.recipe.later_steps}"


def _titled(inputs: Inputs) -> str:
    titles = [textwrap.shorten(title, _LONGEST_TITLE) for title in inputs.titles()]
    chosen = f", table {inputs.which_table}" if inputs.which_table else ""
    return _credited(inputs.files, shortlist(titles, _MOST_TITLES)) + chosen


def _credited(files: list[Path], credit: str) -> str:
    names = ", ".join(file.name for file in files)
    return f"{names} ({credit.rstrip('.')})" if credit else names


def _percent(factor: float | dict[str, float] | xr.DataArray) -> str:
    if isinstance(factor, xr.DataArray):
        factor = factor.to_series().to_dict() if factor.ndim else float(factor)
    if isinstance(factor, dict):
        return " and ".join(f"{value:.1%} ({sex})" for sex, value in factor.items())
    return f"{factor:.1%}"
