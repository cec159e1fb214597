"""``xmort value``."""

import json
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option, echo

import xmort
from xmort.cli.flags.basis import BasisFlags, basis_arguments, builds_basis
from xmort.cli.flags.contracts import ContractFlags, contracts
from xmort.cli.flags.forecasting import (
    Assumptions,
    ForecastFlags,
    ModelFlags,
    assumes,
    forecasts,
    models,
    seeded,
)
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.members import MemberFlags, members_advice, values_members
from xmort.cli.flags.options import Command, check_output, command_line, flag_group
from xmort.cli.price_source import PriceSource, Valued
from xmort.cli.printing import as_frame, print_risks, print_table, print_valuation
from xmort.cli.running import running
from xmort.errors import (
    DataWarning,
    OptionError,
    ReadError,
    failing_with,
    no_warnings,
    warn,
)

if TYPE_CHECKING:
    from xmort.report.scheme import Review

PREVIOUS = "previous valuation"
_LONGEVITY_SHOCK = 0.8
_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class ValueRequest:
    """Each field is an argument of the command, or a group of them."""

    members: Annotated[Path, Argument(metavar="MEMBERS", help="A text file or a workbook.")]
    inputs: Inputs
    building: BasisFlags
    contract: ContractFlags
    book: MemberFlags
    modelling: ModelFlags
    flags: ForecastFlags
    assumptions: Assumptions
    out: Annotated[
        Path, Option(metavar="FILE.xlsx", help="The workbook. The page is written beside it.")
    ] = Path("valuation.xlsx")
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Another place for the page.")
    ] = None
    one_year_risk: Annotated[
        bool, Option("--one-year-risk", help="Also simulate next year, and refit for each draw.")
    ] = False
    previous: Annotated[
        Path | None,
        Option(metavar="FILE.xlsx", help="Explain the change since this earlier valuation."),
    ] = None
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Also give the value by this column.")
    ] = None
    backtest: Annotated[
        bool, Option("--backtest/--no-backtest", help="Test the forecast's model for the page.")
    ] = True

    @property
    def source(self) -> PriceSource:
        basis = self.contract.basis
        source = PriceSource(self.inputs, self.flags, self.modelling, self.assumptions, basis)
        if self.one_year_risk and source.is_saved:
            # --n-draws is then only the number of refits.
            return replace(source, flags=replace(self.flags, n_draws=ForecastFlags.n_draws))
        return source

    def files(self) -> dict[str, list[Path]]:
        """The files and folders that are named, by their use."""
        return {
            "members": [self.members],
            "life tables": self.inputs.files,
            **self.building.paths(),
            "yield curve": self.contract.paths(),
            "curve of increases": self.contract.growth_paths(),
            PREVIOUS: [self.previous] if self.previous else [],
        }

    def outputs(self) -> tuple[Path, Path]:
        """The workbook and the page, checked. --out may name either."""
        from xmort.scheme import output_paths

        out = self.out
        if out.suffix.lower() not in (".xlsx", ".html"):
            raise OptionError(f"--out names the workbook, and must end in .xlsx, not {out}.")
        workbook = out if out.suffix.lower() == ".xlsx" else out.with_suffix(".xlsx")
        page = self.report or out.with_suffix(".html")
        for path in (workbook, page):
            check_output(path, [file for files in self.files().values() for file in files])
        return output_paths(workbook, page)

    def terms(self) -> dict[str, Any]:
        shock = {} if self.book.stress else {"qx_stress": [_LONGEVITY_SHOCK]}
        return shock | self.book.keywords() | self.contract.keywords() | {"seed": self.flags.seed}

    def scheme(self) -> "tuple[xmort.Scheme, dict[str, str]]":
        """The scheme, and the files behind the parts of its basis."""
        members, terms, source = self.book.read(self.members), self.terms(), self.source
        if self.book.individual_deaths:
            # Where there are no paths, --n-draws counts the draws of deaths.
            terms["n_draws"] = self.flags.n_draws
            if self.building.improvements and not self.building.base:
                source = replace(source, flags=replace(self.flags, n_draws=ForecastFlags.n_draws))
        basis, sources = basis_arguments(self.building, source, self.book, Valued(members, terms))
        scheme = xmort.Scheme(members, **basis, **terms)
        mortality = scheme.mortality
        if (
            "year" in mortality.coords
            and mortality["year"].size == 1
            and terms["basis"] == "cohort"
        ):
            raise OptionError(
                "This is one year's table. Project it with --improvements, at a flat rate such as "
                "1.5% or by a scale's file, or hold it fixed with --basis period."
            )
        if "origin" not in mortality.coords and not (terms.get("date") or terms["year"]):
            raise OptionError("Give the day of the valuation, as in --date 2025-06-30.")
        return scheme, sources

    def steps(self) -> list[str]:
        """What was done to the tables before they became the basis."""
        steps = ["The age groups were split into single years."] * self.modelling.ungroup
        if self.modelling.extend_to is not None:
            steps.append(f"The tables were carried to age {self.modelling.extend_to}.")
        if self.building.experience is not None:
            steps.append(f"The scheme's own deaths are those in {self.building.experience.name}.")
        return steps


def takes_request(command: Command) -> Command:
    """Decorates a command that has a parameter ``request: ValueRequest``."""
    groups = (reads_tables, contracts, values_members, builds_basis, models, forecasts, assumes)
    for add_flags in (flag_group("request", ValueRequest), *groups):
        command = add_flags(command)
    return command


@takes_request
def value(request: ValueRequest) -> None:
    """Value a pension scheme, and write a workbook and a page for its reviewer.

    FILE... is a population's life tables, a saved forecast, or a base table with --improvements.
    """
    from xmort.report.scheme import Provenance
    from xmort.scheme import noting, review_of, write_review

    outputs = request.outputs()
    request, notes = replace(request, flags=seeded(request.flags)), list[str]()
    with running(), request.source.advice():
        with noting(notes):
            previous = None if request.previous is None else _previous(request.previous)
            scheme, sources = request.scheme()
        files = request.files() | {"life tables": request.inputs.paths()}
        provenance = Provenance(None, files, sources, request.steps(), notes)
        with members_advice():
            review = review_of(scheme, provenance, request.by, previous)
        if request.one_year_risk:
            with members_advice(), noting(notes):
                review = replace(
                    review, next_year=scheme.one_year_risk(n_draws=request.flags.n_draws)
                )
        seed = str(request.flags.seed)
        drew = request.one_year_risk or str(review.valuation.attrs.get("seed")) == seed
        command = command_line(seed if drew else None)
        review = replace(review, provenance=replace(review.provenance, command=command))
        write_review(review, *outputs, backtest=request.backtest)
    _print(review)
    echo(f"Saved {outputs[0]} and {outputs[1]}", err=True)


def _print(review: "Review") -> None:
    from xmort.report.scheme_words import describe_mortality, describe_retiming

    inputs = review.inputs
    mortality = [describe_mortality(inputs.basis.mortality, inputs.terms), *review.basis_steps]
    print_valuation(
        review.valuation, "\n  ".join(mortality), vars(inputs.terms), ("member", "members")
    )
    if len(by_status := review.membership("status")) > 1:
        print_table(by_status, "By status", decimals=1)
    if review.split is not None:
        print_table(as_frame(review.split[["best_estimate", "duration"]]), decimals=1)
    if review.next_year is not None:
        count, mean = review.next_year.sizes["path"], review.next_year["best_estimate"].sum()
        title = f"Risk over one year, on {count:,} simulated years whose mean value is {mean:,.0f}"
        print_risks(review.next_year, title)
    if review.change is not None:
        steps = review.changes.set_index("step")
        print_table(steps, "The change since the previous valuation", decimals=0)
        if retiming := describe_retiming(review.change):
            echo(retiming)


def _previous(workbook: Path) -> Any:
    """The valuation in a workbook. One of xmort 0.2 has only its command, which is run again."""
    from xmort.report.record import read_sheets, stored_valuation
    from xmort.report.scheme import FILE_COLUMNS, file_digest

    if (stored := stored_valuation(workbook)) is not None:
        return stored
    sheets = read_sheets(workbook, "About", "Files", "Value")
    try:
        settings = dict(sheets["About"][["setting", "value"]].values.tolist())
        arguments = list(map(str, json.loads(settings["arguments"])))
        files = sheets["Files"][FILE_COLUMNS].values
        best_estimate = sheets["Value"]["best_estimate"].astype(float).sum()
    except (LookupError, TypeError, ValueError) as error:
        raise ReadError(
            f"{workbook} is not a workbook that `xmort value` wrote, or its sheets were changed."
        ) from error
    changed = {
        folder: [
            file
            for use, file, digest in files
            if use != PREVIOUS and file_digest(folder / Path(file).expanduser()) != digest
        ]
        for folder in (workbook.expanduser().parent, Path())
    }
    folder = min(changed, key=lambda each: len(changed[each]))
    if changed[folder]:
        raise ReadError(
            f"The valuation in {workbook} read {', '.join(changed[folder])}, now missing or "
            "changed. Put the workbook in a folder with its files as they were then."
        )
    request = _request(workbook, arguments)
    # Its warnings were given when it was made.
    with chdir(folder), no_warnings(), failing_with(f"Cannot repeat the valuation in {workbook}"):
        scheme, _ = request.scheme()
        repeated = float(scheme.value()["best_estimate"].sum())
    if abs(repeated - best_estimate) > _SAME_VALUE * best_estimate:
        warn(
            f"{workbook} has the value {best_estimate:,.0f}, but repeating it gives "
            f"{repeated:,.0f}, from which the change is measured. It may have been made by "
            "another version of xmort.",
            DataWarning,
        )
    return scheme


def _request(workbook: Path, arguments: list[str]) -> ValueRequest:
    """The arguments are only parsed: nothing is written, and no further study is made."""
    parsed: list[ValueRequest] = []

    def keep(request: ValueRequest) -> None:
        parsed.append(request)

    parser = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    parser.command(add_help_option=False)(takes_request(keep))
    try:
        parser(arguments, standalone_mode=False)
    except Exception as error:  # Typer's usage errors have no public class.
        raise ReadError(f"The command in {workbook} is not understood: {error}") from error
    return parsed[0]
