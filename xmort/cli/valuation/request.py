"""All that ``xmort value`` is asked, and the members and the basis that this gives."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from xmort.cli.flags.assumptions import Assumptions, assumes
from xmort.cli.flags.contracts import ContractFlags, contracts
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.members import MemberFlags, values_members
from xmort.cli.flags.options import Command, ForecastFlags, check_output, flag_group, forecasts
from xmort.cli.price_source import ModelFlags, PriceSource, Valued, models
from xmort.cli.valuation.basis import BuiltBasis, build_basis
from xmort.cli.valuation.basis_flags import BasisFlags, builds_basis
from xmort.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd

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
