"""Results as plain text on stdout: tables of any figures, prices and valuations."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import typer
import xarray as xr
from typer import echo

from xmort.core.recipe import Kind, Recipe, kind_of

if TYPE_CHECKING:
    import pandas as pd


def print_table(frame: "pd.DataFrame", title: str = "", *, decimals: int = 3) -> None:
    """Print ``frame`` whole, with its index if that has a name."""
    if title:
        typer.echo(title)
    if any(frame.index.names):
        frame = frame.reset_index()
    text = frame.to_string(index=False, na_rep="-", float_format=lambda x: f"{x:z,.{decimals}f}")
    typer.echo(text + "\n")


def seed_note(result: xr.Dataset | xr.DataArray) -> str:
    """The end of a title, if the result rests on random draws."""
    drew = "seed" in result.attrs and Recipe.parse(result).settings.get("levels") != []
    return f", seed {result.attrs['seed']}" if drew else ""


def as_frame(results: xr.Dataset, *last: str) -> "pd.DataFrame":
    """A row for each combination of labels, the dimensions ``last`` varying fastest."""
    order = [dim for dim in results.dims if dim not in last] + list(last)
    return results.reset_coords(drop=True).to_dataframe(dim_order=order)


_CASH_FLOW_YEARS = (0, 1, 2, 4, 9, 19, 29, 39, 49)


def print_prices(prices: xr.DataArray | xr.Dataset, data: Any, terms: dict[str, Any]) -> None:
    """A row for each age and term, with the widest interval."""
    from xmort.actuarial.terms import Terms
    from xmort.report.scheme_words import describe_payments

    echo(f"Price of an annuity of 1 a year{seed_note(prices)}")
    start = f"the start of {prices['year'].item()}" if "year" in prices.coords else None
    echo(f"{describe_payments(Terms.among(terms), start)}\n{describe_mortality(data, terms)}\n")
    if isinstance(prices, xr.DataArray):
        prices = prices.to_dataset(name="point")
    names = {"point": "price"}
    if "level" in prices.dims:
        level = prices["level"].values.max()
        prices = prices.sel(level=level)
        names |= {bound: f"{bound} {level:g}%" for bound in ("lower", "upper")}
    terms_shown = ["life" if math.isinf(t) else f"{t:g}" for t in prices["term"].values]
    print_table(as_frame(prices.assign_coords(term=terms_shown).rename(names)))


def print_valuation(
    valuation: xr.Dataset,
    mortality: str,
    terms: dict[str, Any],
    nouns: tuple[str, str] = ("policy", "policies"),
) -> None:
    """The value, its risk, the stresses and a few years of cash flows."""
    from xmort.actuarial.terms import Terms
    from xmort.report.scheme_words import describe_payments, describe_spouses, start_of

    attrs, count = valuation.attrs, valuation.attrs["n_lives"]
    echo(f"Value of {count:,} {nouns[count != 1]}{seed_note(valuation)}")
    echo(f"{describe_payments(Terms.among(terms), start_of(valuation))}\n{mortality}")
    if spouses := describe_spouses(valuation):
        echo(spouses)
    echo()
    names = [
        name for name in ("best_estimate", "point", "duration", "convexity") if name in valuation
    ]
    _print_figures(valuation[names], "")
    if "value_at_risk" in valuation:
        print_risks(valuation, f"Risk on {valuation.sizes['path']:,} paths: {attrs['risk']}")
    elif "path" not in valuation.dims:
        echo("No risk is measured: that needs a forecast with paths.\n")
    stress, what = (
        ("qx_stress", "Each q") if "qx_stress" in valuation.coords else ("stress", "Mortality")
    )
    _print_figures(valuation[["stressed", "stress_effect"]], f"{what} multiplied by", stress)
    flows = valuation[[name for name in map(str, valuation) if name.startswith("cash_flow")]]
    flows = flows.isel(year=[i for i in _CASH_FLOW_YEARS if i < flows.sizes["year"]])
    if "cash_flow_lower" in flows:
        level = float(flows["level"].min())
        flows = flows.sel(level=level) if "level" in flows.dims else flows
        flows = flows.rename(
            {f"cash_flow_{end}": f"{end} {level:g}%" for end in ("lower", "upper")}
        )
    _print_figures(flows, "Expected payments, in some of the years", "year", decimals=0)


def describe_mortality(data: Any, terms: dict[str, Any]) -> str:
    """One line on the mortality, and on where it comes from."""
    from xmort.actuarial.terms import Terms
    from xmort.report import scheme_words

    source = "mortality as in the file"
    if kind_of(data) is not Kind.TABLE and "origin" in data.coords:
        recipe = Recipe.parse(data)
        source = f"model {recipe.label}, data to {int(data['origin'])}{recipe.later_steps}"
    return scheme_words.describe_mortality(data, Terms.among(terms), source)


def print_risks(valuation: xr.Dataset, title: str) -> None:
    """Digits that another seed would change are rounded away."""
    from xmort.actuarial.risk import as_precisely_as

    shown = {
        "percentile": ("percentile", "value_at_risk_error"),
        "value_at_risk": ("value_at_risk", "value_at_risk_error"),
        "(sampling error)": ("value_at_risk_error",) * 2,
        "expected_shortfall": ("expected_shortfall", "expected_shortfall_error"),
        "(its error)": ("expected_shortfall_error",) * 2,
    }
    as_text = np.vectorize(as_precisely_as, otypes=[object])
    texts = {
        heading: xr.apply_ufunc(as_text, valuation[name], valuation[error])
        for heading, (name, error) in shown.items()
    }
    _print_figures(xr.Dataset(texts), title, "level")


def _print_figures(
    figures: xr.Dataset, title: str, across: str | None = None, decimals: int = 2
) -> None:
    if across is not None:
        figures = figures if across in figures.dims else figures.expand_dims(across)
        figures = figures.assign_coords({across: [f"{x:g}" for x in figures[across].values]})
    if figures.dims:
        frame = as_frame(figures, *filter(None, [across]))
    else:
        frame = as_frame(figures.expand_dims("row")).reset_index(drop=True)
    print_table(frame, title, decimals=decimals)
