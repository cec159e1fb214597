"""``xmort annuity``."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from typer import Option, echo

import xmort
from xmort.cli.contracts import ContractFlags, contracts, number_list
from xmort.cli.inputs import Inputs, reads_tables
from xmort.cli.options import ForecastFlags, ModelName, check_output, flag_group, forecasts
from xmort.cli.prices import print_prices, print_valuation
from xmort.errors import OptionError
from xmort.schema.labels import year_step
from xmort.schema.results import kind_of

_USUAL_AGE = "65"


@dataclass(frozen=True)
class PortfolioFlags:
    """The file of policies, and what to find out about it."""

    portfolio: Annotated[
        Path | None,
        Option(metavar="FILE", help="Value these policies: age, sex, amount, term, deferral."),
    ] = None
    portfolio_sheet: Annotated[
        str | None, Option(metavar="NAME", help="The sheet that holds the policies.")
    ] = None
    portfolio_decimal: Annotated[
        str | None, Option(metavar=".|,", help="Their decimal mark, if it is in doubt.")
    ] = None
    risk_levels: Annotated[
        str | None, Option(metavar="95,99.5", help="Levels of value at risk, in percent.")
    ] = None
    stress: Annotated[
        str | None, Option(metavar="0.8", help="Multipliers of mortality to stress it with.")
    ] = None
    individual_deaths: Annotated[
        bool, Option("--individual-deaths", help="Add the chance of each death to its risk.")
    ] = False

    def keywords(self) -> dict[str, Any]:
        given: dict[str, Any] = {"individual_deaths": self.individual_deaths}
        if self.risk_levels is not None:
            given["levels"] = number_list("risk-levels", self.risk_levels)
        if self.stress is not None:
            given["stress"] = number_list("stress", self.stress)
        return given


@flag_group("book", PortfolioFlags)
@forecasts
@contracts
@reads_tables
def annuity(
    inputs: Inputs,
    contract: ContractFlags,
    book: PortfolioFlags,
    flags: ForecastFlags,
    age: Annotated[
        str | None,
        Option("--age", "--ages", metavar="60,65", help="Ages, or 60:80:5. By default 65."),
    ] = None,
    term: Annotated[
        str | None,
        Option("--term", "--terms", metavar="10,life", help="Years of payment. By default life."),
    ] = None,
    deferral: Annotated[
        str | None, Option(metavar="YEARS", help="Years before payments start.")
    ] = None,
    model: ModelName = "auto",
    horizon: Annotated[
        int | None, Option(metavar="YEARS", help="How far to forecast. By default, as needed.")
    ] = None,
    ungroup: Annotated[
        bool, Option("--ungroup", help="First split abridged tables into single years of age.")
    ] = False,
    extend_to: Annotated[
        int | None, Option(metavar="AGE", help="First carry the tables to this age (Kannisto).")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Also write the result, as .csv or .xlsx.")
    ] = None,
    layout: Annotated[
        str, Option(metavar="tidy|wide", help="wide gives each term or year a column.")
    ] = "tidy",
) -> None:
    """Price life annuities, or value a portfolio, from life tables or a saved forecast."""
    from xmort.io.export import check_export
    from xmort.io.policies import read_policies

    check_output(out, [*inputs.files, *filter(None, [book.portfolio])])
    if out is not None:
        check_export(out, layout)
    if flags.uncertainty == "bootstrap":
        raise OptionError(
            "The bootstrap's years are drawn apart, so they give no interval for a price. Use "
            "--uncertainty paths, or --levels none for the price alone."
        )
    terms = contract.keywords()
    source = _Source(inputs, flags, model, horizon, ungroup, extend_to, contract)

    if book.portfolio is None:
        _refuse_given(vars(book), "applies only with --portfolio")
        grid: dict[str, Any] = {
            "age": number_list("age", age or _USUAL_AGE),
            "term": number_list("term", term or "life", endless=True),
            **({"deferral": number_list("deferral", deferral)} if deferral else {}),
        }
        data = source.for_grid(grid)
        result = xmort.annuity(data, **grid, **terms)
        print_prices(result, data, terms)
    else:
        cause = "does not apply with --portfolio, whose rows have their own"
        _refuse_given({"age": age, "term": term, "deferral": deferral}, cause)
        policies = read_policies(
            book.portfolio, sheet=book.portfolio_sheet, decimal=book.portfolio_decimal
        )
        options = book.keywords()
        data = source.for_policies(policies)
        result = xmort.value_portfolio(data, policies, seed=flags.seed, **options, **terms)
        print_valuation(result, data, terms)
    if out is not None:
        xmort.export(result, out, layout=layout)  # type: ignore[arg-type]
        echo(f"Saved {out}", err=True)


def _refuse_given(flags: dict[str, Any], cause: str) -> None:
    if given := [name for name, value in flags.items() if value]:
        raise OptionError(f"--{given[0].replace('_', '-')} {cause}.")


@dataclass(frozen=True)
class _Source:
    """What to price on: a saved forecast, the observed years if they suffice, or a new forecast."""

    inputs: Inputs
    flags: ForecastFlags
    model: str
    horizon: int | None
    ungroup: bool
    extend_to: int | None
    contract: ContractFlags

    def for_grid(self, grid: dict[str, list[float]]) -> Any:
        years = max(grid["term"]) + max(grid.get("deferral", [0]))
        return self._saved() or self._made(
            self._prepared(self.inputs.table()), min(grid["age"]), years
        )

    def for_policies(self, frame: Any) -> Any:
        from xmort.actuarial.portfolio.policies import longest_need

        if saved := self._saved():
            return saved
        table = self._prepared(self.inputs.table())
        return self._made(table, *longest_need(frame, table))

    def _saved(self) -> xr.Dataset | None:
        if (saved := self.inputs.archive()) is None:
            return None
        file = self.inputs.files[0]
        if kind_of(saved) != "forecast":
            raise OptionError(f"{file} holds a {kind_of(saved)}, and prices need a forecast.")
        usual = vars(ForecastFlags()) | {"seed": self.flags.seed, "model": "auto", "horizon": None}
        given = vars(self.flags) | {"model": self.model, "horizon": self.horizon}
        changed = {name: value != usual[name] for name, value in given.items()}
        changed["ungroup"] = self.ungroup
        _refuse_given(changed, f"cannot change the forecast that is saved in {file}")
        return self._prepared(saved)

    def _prepared(self, data: Any) -> Any:
        data = xmort.ungroup(data) if self.ungroup else data
        return data if self.extend_to is None else xmort.extend(data, self.extend_to)

    def _made(self, table: xr.DataArray, youngest: float, years: float) -> Any:
        if "year" not in table.dims:
            return table
        last = int(table["year"][-1])
        if table.sizes["year"] == 1 and self.contract.year is None:
            return table
        start = last + 1 if self.contract.year is None else self.contract.year
        self._check_years(table, start)
        first_age, open_age = table["age"].values[[0, -1]].tolist()
        # An age outside the table is refused later, and must not lengthen the forecast first.
        followed = min(years, open_age - max(youngest, first_age))
        needed = start + (max(followed - 1, 0) if self.contract.basis == "cohort" else 0) - last
        if needed < 1 and self.horizon is None:
            return table
        horizon = int(needed) if self.horizon is None else self.horizon
        return xmort.forecast(table, self.model, horizon=horizon, **self.flags.keywords())

    def _check_years(self, table: xr.DataArray, start: int) -> None:
        """The years of a table of periods, and of its forecast, lie several apart."""
        years = table["year"].values.tolist()
        step = year_step(years)
        if step > 1 and (self.contract.basis == "cohort" or (start - years[-1]) % step):
            raise OptionError(
                f"The table's years are {step} apart, so no cohort can be followed through them. "
                f"Give --basis period and a --year such as {years[-1]} or {years[-1] + step}."
            )
