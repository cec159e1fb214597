"""``xmort annuity``."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option, echo

import xmort
from xmort.cli.flags.contracts import ContractFlags, contracts, number_list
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
from xmort.cli.flags.options import check_output, command_line, fractions, refuse_given
from xmort.cli.price_source import PriceSource, Valued
from xmort.cli.printing import describe_mortality, print_prices, print_valuation

_USUAL_AGE = "65"


@values_members
@assumes
@forecasts
@models
@contracts
@reads_tables
def annuity(
    inputs: Inputs,
    contract: ContractFlags,
    modelling: ModelFlags,
    book: MemberFlags,
    flags: ForecastFlags,
    assumptions: Assumptions,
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
    guarantee: Annotated[
        str | None, Option(metavar="YEARS", help="The first years of payment are certain.")
    ] = None,
    portfolio: Annotated[
        Path | None, Option(metavar="FILE", help="Value these policies: age, sex, amount, ...")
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

    check_output(out, [*inputs.files, *contract.paths(), *filter(None, [portfolio])])
    if out is not None:
        check_export(out, layout)
    terms, flags = contract.keywords(), seeded(flags)
    source = PriceSource(inputs, flags, modelling, assumptions, contract.basis)
    periods = {"deferral": deferral, "guarantee": guarantee}

    if portfolio is None:
        refuse_given(vars(book) | {"qx_stress": None}, "applies only with --portfolio")
        grid: dict[str, Any] = {
            "age": number_list("age", age or _USUAL_AGE),
            "term": number_list("term", term or "life", endless=True),
            **{name: number_list(name, years) for name, years in periods.items() if years},
            **({"qx_stress": fractions("qx-stress", book.qx_stress)} if book.qx_stress else {}),
        }
        years = max(grid["term"]) + max(grid.get("deferral", [0]))
        data = source.for_life(min(grid["age"]), years, contract.year)
        with source.advice():
            result = xmort.annuity(data, **grid, **terms)
        print_prices(result, data, terms)
    else:
        cause = "does not apply with --portfolio, whose rows have their own"
        refuse_given({"age": age, "term": term, **periods}, cause)
        policies, options = book.read(portfolio), book.keywords() | terms
        data = source.for_members(Valued(policies, options))
        with members_advice(), source.advice():
            result = xmort.value_portfolio(data, policies, seed=flags.seed, **options)
        print_valuation(result, describe_mortality(data, terms), terms)
    if out is not None:
        recorded = result.assign_attrs(command=command_line(flags.seed))
        xmort.export(recorded, out, layout=layout)  # type: ignore[arg-type]
        echo(f"Saved {out}", err=True)
