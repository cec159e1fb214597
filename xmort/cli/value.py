"""``xmort value``."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, echo

import xmort
from xmort.cli.assumptions import Assumptions, assumes
from xmort.cli.contracts import ContractFlags, contracts
from xmort.cli.inputs import Inputs, reads_tables
from xmort.cli.members import MemberFlags, members_advice, values_members
from xmort.cli.options import ForecastFlags, check_output, command_line, forecasts
from xmort.cli.price_source import ModelFlags, PriceSource, models, seeded
from xmort.cli.prices import describe_mortality, describe_payments, print_risks, print_valuation
from xmort.cli.value_basis import BasisFlags, BuiltBasis, build_basis, builds_basis
from xmort.errors import OptionError, XmortWarning
from xmort.schema.counts import counts_of
from xmort.schema.results import training_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LONGEVITY_SHOCK = 0.8


@assumes
@forecasts
@models
@values_members
@contracts
@builds_basis
@reads_tables
def value(
    members: Annotated[Path, Argument(metavar="MEMBERS", help="A text file or a workbook.")],
    inputs: Inputs,
    building: BasisFlags,
    contract: ContractFlags,
    book: MemberFlags,
    modelling: ModelFlags,
    flags: ForecastFlags,
    assumptions: Assumptions,
    out: Annotated[
        Path, Option(metavar="FILE.xlsx", help="The workbook. The page is written beside it.")
    ] = Path("valuation.xlsx"),
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Another place for the page.")
    ] = None,
    one_year_risk: Annotated[
        bool, Option("--one-year-risk", help="Also simulate next year, and refit for each draw.")
    ] = False,
) -> None:
    """Value a pension scheme, and write a workbook and a page for its reviewer.

    FILE... is a population's life tables, a saved forecast, or a base table with --improvements.
    """
    from xmort.report.valuation.page import write_valuation_page
    from xmort.report.valuation.record import Record
    from xmort.report.valuation.review import Review, as_table
    from xmort.report.valuation.workbook import write_workbook

    files = {"members": [members], "life tables": inputs.files, "yield curve": contract.paths()}
    files |= building.paths()
    workbook, page = _outputs(out, report, [path for paths in files.values() for path in paths])
    flags = seeded(flags)
    source = PriceSource(inputs, flags, modelling, assumptions, contract.basis)
    studies = {}
    with _noting() as notes, source.advice():
        terms = contract.keywords()
        shock = {} if book.stress else {"qx_stress": [_LONGEVITY_SHOCK]}
        options = shock | book.keywords() | terms | {"seed": flags.seed}
        people = book.read(members)
        built = build_basis(building, source, book, people, options)
        _check_start(built, options)
        with members_advice():
            review = Review.of(built.mortality, people, options)
        if built.experience is not None:
            studies["Experience"] = as_table(built.experience)
        if one_year_risk:
            next_year = _one_year_risk(built, building, source, people, options)
            studies["One-year risk"] = as_table(next_year)
        files["life tables"] = inputs.paths()

    review = replace(review, steps=built.steps, studies=studies)
    drew = "path" in review.valuation.dims
    record = Record.of(command_line(flags.seed if drew else None), files, notes)
    write_workbook(workbook, review, record)
    write_valuation_page(page, review, record, describe_payments(review.valuation, terms))
    mortality = describe_mortality(built.mortality, terms, "built as follows")
    print_valuation(review.valuation, "\n  ".join([mortality, *built.steps]), terms)
    if one_year_risk:
        print_risks(next_year, f"Risk over one year, on {flags.n_draws:,} simulated years")
    echo(f"Saved {workbook} and {page}", err=True)


def _outputs(out: Path, report: Path | None, inputs: list[Path]) -> tuple[Path, Path]:
    """The workbook and the page. --out may name either."""
    if out.suffix.lower() not in (".xlsx", ".html"):
        raise OptionError(f"--out names the workbook, and must end in .xlsx, not {out.name}.")
    workbook = out if out.suffix.lower() == ".xlsx" else out.with_suffix(".xlsx")
    page = report or out.with_suffix(".html")
    if page.suffix.lower() not in (".html", ".htm"):
        raise OptionError(f"--report names the page, and must end in .html, not {page.name}.")
    for path in (workbook, page):
        check_output(path, inputs)
    return workbook.expanduser(), page.expanduser()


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


def _check_start(built: BuiltBasis, options: dict[str, Any]) -> None:
    if (
        built.base is not None
        and built.forecast is None
        and not (options.get("date") or options["year"])
    ):
        raise OptionError("Give the day of the valuation, as in --date 2025-06-30.")
    is_base_table = built.mortality.sizes.get("year", 1) == 1 and "year" in built.mortality.coords
    if is_base_table and options["basis"] == "cohort":
        raise OptionError(
            "This is one year's table. Project it with --improvements, at a flat rate such as "
            "1.5% or by a scale's file, or hold it fixed with --basis period."
        )


def _one_year_risk(
    built: BuiltBasis,
    building: BasisFlags,
    source: PriceSource,
    people: "pd.DataFrame",
    options: dict[str, Any],
) -> "xr.Dataset":
    from xmort.report.valuation.review import RISKS

    if built.forecast is None:
        raise OptionError("--one-year-risk refits a forecast, so it needs a population's tables.")
    if built.base is None and built.mortality is not built.forecast:
        raise OptionError("--one-year-risk takes a percentage or an age rating only with --base.")
    left_out = ("stress", "qx_stress", "individual_deaths")
    risk = xmort.one_year_risk(
        counts_of(built.forecast) or training_of(built.forecast),
        people,
        model=json.loads(built.forecast.attrs["model"]),
        base=built.base,
        base_year=building.base_year,
        n_draws=source.flags.n_draws,
        **{name: given for name, given in options.items() if name not in left_out},
    )
    return risk[list(RISKS)]
