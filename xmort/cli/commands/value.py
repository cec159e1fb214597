"""``xmort value``."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import xarray as xr
from typer import Argument, Option, echo

import xmort
from xmort.cli.flags.basis import BasisFlags, BuiltBasis, build_basis, builds_basis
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
from xmort.cli.printing import (
    describe_mortality,
    describe_payments,
    describe_spouses,
    print_risks,
    print_table,
    print_valuation,
)
from xmort.errors import (
    DataWarning,
    OptionError,
    ReadError,
    XmortWarning,
    failing_with,
    no_warnings,
    warn,
)

if TYPE_CHECKING:
    import pandas as pd

    from xmort.report.scheme import Record, Review

PREVIOUS = "previous valuation"
_LONGEVITY_SHOCK = 0.8


@dataclass(frozen=True)
class Scheme:
    """The arguments of `value_portfolio`."""

    basis: BuiltBasis
    members: "pd.DataFrame"
    options: dict[str, Any]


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
            PREVIOUS: [self.previous] if self.previous else [],
        }

    def outputs(self) -> tuple[Path, Path]:
        """The workbook and the page, checked. --out may name either."""
        out = self.out
        if out.suffix.lower() not in (".xlsx", ".html"):
            raise OptionError(f"--out names the workbook, and must end in .xlsx, not {out}.")
        workbook = out if out.suffix.lower() == ".xlsx" else out.with_suffix(".xlsx")
        page = self.report or out.with_suffix(".html")
        if page.suffix.lower() not in (".html", ".htm"):
            raise OptionError(f"--report names the page, and must end in .html, not {page}.")
        for path in (workbook, page):
            check_output(path, [file for files in self.files().values() for file in files])
        return workbook.expanduser(), page.expanduser()

    def scheme(self, earlier: Scheme | None = None) -> Scheme:
        """With a basis that also reaches far enough to value the ``earlier`` members now."""
        shock = {} if self.book.stress else {"qx_stress": [_LONGEVITY_SHOCK]}
        options = shock | self.book.keywords() | self.contract.keywords()
        options["seed"] = self.flags.seed
        members = self.book.read(self.members)
        valued = [Valued(members, options)]
        if earlier is not None:
            now = {name: options.get(name) for name in ("date", "year")}
            valued.append(Valued(earlier.members, earlier.options | now))
        basis = build_basis(self.building, self.source, self.book, valued)
        _check_start(basis, options)
        return Scheme(basis, members, options)


def takes_request(command: Command) -> Command:
    """Decorates a command that has a parameter ``request: ValueRequest``."""
    groups = (reads_tables, contracts, values_members, builds_basis, models, forecasts, assumes)
    for add_flags in (flag_group("request", ValueRequest), *groups):
        command = add_flags(command)
    return command


def _check_start(basis: BuiltBasis, options: dict[str, Any]) -> None:
    mortality = basis.mortality
    n_years = mortality["year"].size if "year" in mortality.coords else 0
    if n_years == 1 and options["basis"] == "cohort":
        raise OptionError(
            "This is one year's table. Project it with --improvements, at a flat rate such as "
            "1.5% or by a scale's file, or hold it fixed with --basis period."
        )
    if basis.forecast is None and not (options.get("date") or options["year"]):
        raise OptionError("Give the day of the valuation, as in --date 2025-06-30.")


@takes_request
def value(request: ValueRequest) -> None:
    """Value a pension scheme, and write a workbook and a page for its reviewer.

    FILE... is a population's life tables, a saved forecast, or a base table with --improvements.
    """
    from xmort.report.scheme import Review, write_workbook
    from xmort.report.scheme_page import write_valuation_page

    workbook, page = request.outputs()
    request = replace(request, flags=seeded(request.flags))
    with _noting() as notes, request.source.advice():
        previous = None if request.previous is None else Previous.of(request.previous)
        scheme = request.scheme(None if previous is None else previous.scheme)
        with members_advice():
            review = Review.of(scheme.basis.mortality, scheme.members, scheme.options)
        review = replace(
            review,
            steps=_steps(request, scheme, review),
            experience=scheme.basis.experience,
            change=None if previous is None else previous.change_to(scheme),
        )
        if request.one_year_risk:
            review = replace(review, next_year=risk_over_one_year(scheme, request.flags.n_draws))
    record = _record(request, review, notes)
    write_workbook(workbook, review, record)
    write_valuation_page(page, review, record, describe_payments(review.valuation, scheme.options))
    _print(review, scheme)
    echo(f"Saved {workbook} and {page}", err=True)


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Keep the warnings for the reviewer, as well as showing them."""
    notes: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, XmortWarning) and str(message) not in notes:
            notes.append(str(message))
        show(message, category, *place)

    with warnings.catch_warnings():
        warnings.showwarning = note  # type: ignore[assignment]
        yield notes


def _steps(request: ValueRequest, scheme: Scheme, review: "Review") -> list[str]:
    """Every assumption, in words."""
    modelling, contract, steps = request.modelling, request.contract, [*scheme.basis.steps]
    if modelling.ungroup:
        steps.append("The age groups were split into single years.")
    if modelling.extend_to is not None:
        steps.append(f"The tables were carried to age {modelling.extend_to}.")
    steps.append(f"{describe_mortality(review.basis, scheme.options, with_source=False)}.")
    steps.append(f"{describe_payments(review.valuation, scheme.options)}.")
    if contract.curve is not None:
        steps.append(f"Yield curve: {scheme.options['rate'].attrs['source']}.")
    if spouses := describe_spouses(review.valuation):
        steps.append(f"{spouses}.")
    return steps


def _record(request: ValueRequest, review: "Review", notes: list[str]) -> "Record":
    from xmort.report.scheme import Record

    seed = str(request.flags.seed)
    drew = request.one_year_risk or str(review.valuation.attrs.get("seed")) == seed
    arguments = [*sys.argv[2:], *(["--seed", seed] if drew else [])]
    files = request.files() | {"life tables": request.inputs.paths()}
    return Record.of(command_line(seed if drew else None), arguments, files, notes)


def _print(review: "Review", scheme: Scheme) -> None:
    mortality = describe_mortality(review.basis, scheme.options, with_source=False)
    described = "\n  ".join([mortality, *scheme.basis.steps])
    print_valuation(review.valuation, described, scheme.options, ("member", "members"))
    if review.next_year is not None:
        count = review.next_year.sizes["path"]
        print_risks(review.next_year, f"Risk over one year, on {count:,} simulated years")
    if review.change is not None:
        steps = review.changes.set_index("step")
        print_table(steps, "The change since the previous valuation", decimals=0)


_SAME_VALUE = 1e-6


@dataclass(frozen=True)
class Previous:
    """The valuation that wrote ``workbook``, and the best estimate that it holds."""

    workbook: Path
    scheme: Scheme
    best_estimate: float

    @classmethod
    def of(cls, workbook: Path) -> "Previous":
        """Its files must be unchanged, and are sought from its own folder and from this one."""
        from xmort.report.scheme import read_record

        record, best_estimate = read_record(workbook)
        request = _request(workbook, record.arguments)
        folders = (workbook.expanduser().parent, Path())
        changed = {folder: record.changed_files(folder, apart_from=PREVIOUS) for folder in folders}
        folder = min(folders, key=lambda each: len(changed[each]))
        if changed[folder]:
            raise ReadError(
                f"The valuation in {workbook} read {', '.join(changed[folder])}, now missing or "
                "changed. Put the workbook in a folder with its files as they were then."
            )
        # Its warnings were given when it was made.
        with (
            chdir(folder),
            no_warnings(),
            failing_with(f"Cannot repeat the valuation in {workbook}"),
        ):
            return cls(workbook, request.scheme(), best_estimate)

    def change_to(self, scheme: Scheme) -> xr.Dataset:
        with no_warnings(), failing_with(f"Cannot explain the change since {self.workbook}"):
            change = xmort.explain_change(_arguments(self.scheme), _arguments(scheme))
        repeated = float(change["before"].sum())
        if abs(repeated - self.best_estimate) > _SAME_VALUE * self.best_estimate:
            warn(
                f"{self.workbook} has the value {self.best_estimate:,.0f}, but repeating it gives "
                f"{repeated:,.0f}, from which the change is measured. It may have been made by "
                "another version of xmort.",
                DataWarning,
            )
        return change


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


def _arguments(scheme: Scheme) -> dict[str, Any]:
    """A valuation's arguments for `explain_change`.

    Defaults are spelt out, since it takes whatever is left out from the earlier valuation.
    """
    from xmort.actuarial.members import AGE_GAP

    basis = scheme.basis
    mortality = {"data": basis.mortality, **dict.fromkeys(basis.recipe)}
    if basis.forecast is not None:
        mortality = {"data": basis.forecast, **basis.recipe}
    usual = {"date": None, "dayfirst": None, "age_gap": AGE_GAP}
    return mortality | {"policies": scheme.members} | usual | scheme.options


_OF_OTHER_RISKS = ("stress", "qx_stress", "individual_deaths")


def risk_over_one_year(scheme: Scheme, n_draws: int) -> xr.Dataset:
    from xmort.core.result import Result
    from xmort.forecasting.refit import input_of, model_for, settings_for

    forecast = scheme.basis.forecast
    if forecast is None:
        raise OptionError("--one-year-risk refits a forecast, so it needs a population's tables.")
    if scheme.options.get("levels") == []:
        raise OptionError("--one-year-risk needs some --risk-levels.")
    result = Result.parse(forecast, paths=False)
    recipe = result.recipe
    model = model_for(result, result.point.dims)
    unrepeatable = {"align", "adjust", "interpolate_years"}
    if result.counts is None and model.needs_counts:
        unrepeatable |= {"ungroup", "extend"}
    if steps := [step for step in recipe.steps if step.name in unrepeatable]:
        raise OptionError(
            "--one-year-risk refits the model to yearly data as they were observed, so it cannot "
            f"repeat this forecast, which was changed after its fit by {steps[0]}."
        )
    observed = input_of(result)
    settings = settings_for(recipe, observed["year"].values)
    return xmort.one_year_risk(
        observed,
        scheme.members,
        model=model,
        n_draws=n_draws,
        year_weights=settings["year_weights"],
        outliers=settings["outliers"],
        **scheme.basis.recipe,
        **{name: given for name, given in scheme.options.items() if name not in _OF_OTHER_RISKS},
    )
