"""Prices and valuations as text on stdout."""

import math
from typing import Any

import xarray as xr
from typer import echo

from xmort.cli.tables import as_frame, print_table
from xmort.schema.results import settings_of

_PERIODS = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}
_CASH_FLOW_YEARS = (0, 1, 2, 4, 9, 19, 29, 39, 49)


def print_prices(prices: xr.DataArray | xr.Dataset, data: Any, terms: dict[str, Any]) -> None:
    """A row for each age and term, with the widest interval."""
    echo("Price of an annuity of 1 a year")
    echo(_basis(data, terms, prices.coords["year"].item() if "year" in prices.coords else None))
    if isinstance(prices, xr.DataArray):
        prices = prices.to_dataset(name="point")
    names = {"point": "price"}
    if "level" in prices.dims:
        level = prices["level"].values.max()
        prices = prices.sel(level=level)
        names |= {bound: f"{bound} {level:g}%" for bound in ("lower", "upper")}
    terms_shown = ["life" if math.isinf(t) else f"{t:g}" for t in prices["term"].values]
    print_table(as_frame(prices.assign_coords(term=terms_shown).rename(names)))


def print_valuation(valuation: xr.Dataset, data: Any, terms: dict[str, Any]) -> None:
    """The value, its risk, the stresses and a few years of cash flows."""
    count = valuation.attrs["n_policies"]
    echo(f"Value of {count:,} {'policy' if count == 1 else 'policies'}")
    echo(_basis(data, terms, valuation.attrs.get("valuation_year")))
    flows = valuation[["cash_flow"]]
    flows = flows.isel(year=[i for i in _CASH_FLOW_YEARS if i < flows.sizes["year"]])
    values = valuation[[name for name in ("best_estimate", "point") if name in valuation]]
    _print_money(values if values.dims else values.expand_dims("row"), "")
    if "value_at_risk" in valuation:
        risks = valuation[["percentile", "value_at_risk", "expected_shortfall"]]
        title = f"Risk on {valuation.sizes['path']:,} paths: {valuation.attrs['risk']}"
        _print_money(risks, title, "level")
    else:
        echo("No risk is measured: that needs a forecast with paths.\n")
    _print_money(valuation[["stressed", "stress_effect"]], "Mortality multiplied by", "stress")
    _print_money(flows, "Expected payments, in some of the years", "year")


def _print_money(figures: xr.Dataset, title: str, across: str | None = None) -> None:
    if across is not None:
        figures = figures if across in figures.dims else figures.expand_dims(across)
        figures = figures.assign_coords({across: [f"{x:g}" for x in figures[across].values]})
    frame = as_frame(figures, *filter(None, [across]))
    print_table(frame.reset_index(drop=True) if "row" in figures.dims else frame, title, decimals=2)


def _basis(data: Any, terms: dict[str, Any], year: int | None) -> str:
    name = "rate" if terms["rate"] is not None else "force"
    interest = terms[name]
    often = _PERIODS.get(terms["frequency"], f"{terms['frequency']} times a year")
    parts = [
        f"Paid {often} in {'advance' if terms['timing'] == 'due' else 'arrears'}",
        *([f"rising {100 * terms['growth']:g}% a year"] if terms["growth"] else []),
        "on a yield curve" if isinstance(interest, dict) else f"at a {name} of {100 * interest:g}%",
        *([f"from the start of {year}"] if year is not None else []),
    ]
    source = "mortality as in the file"
    if isinstance(data, xr.Dataset):
        source = f"model {settings_of(data).get('model')}, data to {int(data['origin'])}"
    scaled = f", mortality times {terms['multiplier']:g}" if terms["multiplier"] != 1 else ""
    return f"{', '.join(parts)}\n{terms['basis'].capitalize()} basis, {source}{scaled}\n"
