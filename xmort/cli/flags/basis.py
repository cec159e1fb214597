"""The flags of a scheme's mortality basis, and the basis that they build."""

import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option

import xmort
from xmort.cli.flags.contracts import number_list
from xmort.cli.flags.inputs import Inputs, column_roles
from xmort.cli.flags.members import MemberFlags, flags_for, no_flags_for
from xmort.cli.flags.options import flag_group, fraction, refuse_given
from xmort.cli.price_source import PriceSource, Valued
from xmort.core.labels import shortlist
from xmort.core.recipe import Kind, kind_of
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
    status_table: Annotated[
        list[str] | None,
        Option(
            metavar="STATUS=FILE",
            help="A base table for deferred, dependant or spouse. Repeat it for each file.",
        ),
    ] = None
    improvements: Annotated[
        list[str] | None,
        Option(
            metavar="1.5%|FILE",
            help="Improve a base table at a flat rate, or by a scale's files. Repeatable.",
        ),
    ] = None
    jump_off: Annotated[
        int | None,
        Option(
            metavar="YEAR", help="From which --long-run-rate changes a scale, if it is unknown."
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
    experience_smooth: Annotated[
        bool, Option("--experience-smooth", help="Take a smooth ratio by age from the records.")
    ] = False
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
        if not self.scales():
            refuse_given({"jump_off": self.jump_off}, "applies only to a scale in --improvements")
        if not (self.base or self.improvements):
            given = {
                "younger": self.younger,
                "base_year": self.base_year,
                "status_table": self.status_table,
            }
            refuse_given(given, "needs --base, or --improvements, which may be 0")

    def paths(self) -> dict[str, list[Path]]:
        """The files that are read, by their use."""
        return {
            "base table": self.base or [],
            "base table for younger ages": self.younger or [],
            **{f"base table for {status}": files for status, files in self.by_status().items()},
            "improvement scale": self.scales(),
            "experience": [self.experience] if self.experience else [],
        }

    def by_status(self) -> dict[str, list[Path]]:
        files: dict[str, list[Path]] = {}
        for text in self.status_table or []:
            status, sign, file = text.partition("=")
            if not sign:
                raise OptionError(f"--status-table takes STATUS=FILE, such as spouse={text}.")
            files.setdefault(status.strip().lower(), []).append(Path(file))
        return files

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


def basis_arguments(
    flags: BasisFlags, source: PriceSource, book: MemberFlags, valued: Valued
) -> tuple[dict[str, Any], dict[str, str]]:
    """The arguments of `Scheme` that make its mortality, and the files that each came from."""
    from xmort.actuarial.by_status import joined_by_status
    from xmort.actuarial.scheme_basis import SchemeBasis

    tables, sources = _base_tables(flags, source)
    parts: dict[str, Any] = {"base_year": flags.base_year, "age_shift": flags.age_shift or None}
    if flags.improvements:
        parts["improvements"], sources["improvements"] = _scale(flags)
    if flags.scales() and (rate := source.assumptions.given().get("long_run_rate")) is not None:
        parts["long_run_rate"] = rate
        source = replace(source, assumptions=replace(source.assumptions, long_run_rate=None))
    parts["jump_off"] = flags.jump_off
    base: Any = joined_by_status(tables) if len(tables) > 1 else tables.get("pensioner")
    if flags.improvements and not flags.base:
        source.refuse_forecast_flags("is for a forecast, which --improvements replaces")
        data: Any = base
    else:
        data = source.for_members(valued, ages_of=base, youngest=_YOUNGEST_SHOWN)
        sources["data"] = source.inputs.files[0].name if source.is_saved else _titled(source.inputs)
        if flags.base and kind_of(data) is Kind.TABLE:
            raise OptionError(
                "--base takes its improvements, or their risk, from a forecast of FILE, which must "
                "then be a population's tables for past years, on the cohort basis."
            )
        # A new forecast reaches just far enough; a saved one's last improvements may have to go on.
        to_year = int(data["year"][-1]) if flags.base and not source.is_saved else None
        parts |= {"base": base, "to_year": to_year}
    study = None
    if flags.experience is not None:
        unadjusted = SchemeBasis(data, **parts | {"to_year": None}).central.mortality
        study = _experience(flags.experience, flags, book, _of_pensioners(unadjusted))
    factor = {
        "qx_factor": flags.factor(),
        "experience": study,
        "smooth_ratio": flags.experience_smooth,
    }
    return {"data": data, **parts, **factor}, sources


def _of_pensioners(basis: Any) -> Any:
    from xmort.actuarial.by_status import TABLE_FOR

    return basis.sel({TABLE_FOR: "pensioner"}, drop=True) if TABLE_FOR in basis.dims else basis


def _base_tables(flags: BasisFlags, source: PriceSource) -> tuple[dict[str, Any], dict[str, str]]:
    """The tables to project, by status, and their files; none if FILE or its forecast serves."""
    if flags.base:
        inputs = Inputs(flags.base, which_table=flags.base_table)
        with flags_for("base", "table"), no_flags_for("base"):
            base = inputs.table()
    elif flags.improvements:
        inputs, base = source.inputs, source.inputs.table()
    else:
        return {}, {}
    base = _one_year(source.prepared(base), flags.base_year)
    sources = {"base": _titled(inputs)}
    if flags.younger and flags.splice_age is not None:
        inputs = Inputs(flags.younger, which_table=flags.younger_table)
        with flags_for("younger", "table"), no_flags_for("younger"):
            younger = _one_year(inputs.table(), flags.base_year)
        sources["splice"] = f"Below age {flags.splice_age}: {_titled(inputs)}."
        base = xmort.splice(younger, base, flags.splice_age)
    tables, titles = {"pensioner": base}, []
    for status, files in flags.by_status().items():
        inputs = Inputs(files)
        with no_flags_for("status-table"):
            tables[status] = _one_year(source.prepared(inputs.table()), flags.base_year)
        titles.append(f"{status}, {_titled(inputs)}")
    return tables, sources | {"statuses": "; ".join(titles)}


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
        with no_flags_for("improvements"):
            scale = xmort.read_improvements(*files)
        return scale, _credited(files, scale.attrs.get("source", ""))
    return fraction("improvements", "".join(flags.improvements or [])), ""


def _experience(file: Path, flags: BasisFlags, book: MemberFlags, basis: Any) -> xr.Dataset:
    columns = column_roles(flags.experience_columns or [])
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


def _titled(inputs: Inputs) -> str:
    titles = [textwrap.shorten(title, _LONGEST_TITLE) for title in inputs.titles()]
    chosen = f", table {inputs.which_table}" if inputs.which_table else ""
    return _credited(inputs.files, shortlist(titles, _MOST_TITLES)) + chosen


def _credited(files: list[Path], credit: str) -> str:
    names = ", ".join(file.name for file in files)
    return f"{names} ({credit.rstrip('.')})" if credit else names
