"""``xmort compare``."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
import xarray as xr

import xmort
from xmort.cli.inputs import Inputs, reads_tables
from xmort.cli.percentages import fraction
from xmort.cli.tables import as_frame, print_table
from xmort.errors import DataWarning, OptionError, warn
from xmort.schema.results import kind_of

_ROWS_OF_YEARS = 4


@reads_tables
def compare(
    saved: Annotated[Path, typer.Argument(metavar="OLD.nc", help="A saved forecast.")],
    inputs: Inputs,
    age: Annotated[
        int | None, typer.Option(metavar="N", help="The annuitant's age. By default 65.")
    ] = None,
    term: Annotated[
        str | None,
        typer.Option(metavar="YEARS|life", help="By default, as long as both forecasts reach."),
    ] = None,
    rate: Annotated[
        str | None, typer.Option(metavar="RATE", help="Annual interest. By default 3%.")
    ] = None,
    year: Annotated[
        int | None,
        typer.Option("--year", metavar="YEAR", help="Of purchase. By default the first shared."),
    ] = None,
) -> None:
    """Score a saved forecast on newer life tables, or set it beside a newer saved forecast."""
    given: dict[str, Any] = {"age": age, "term": term, "rate": rate, "year": year}
    contract = {name: value for name, value in given.items() if value is not None}
    old, new = xmort.load(saved), inputs.archive()
    for path, result in ((saved, old), (inputs.files[0], new)):
        if result is not None and kind_of(result) != "forecast":
            raise OptionError(f"{path} is a saved {kind_of(result)}; compare takes forecasts.")
    if new is not None:
        if term is not None:
            contract["term"] = _term(term)
        if rate is not None:
            contract["rate"] = fraction("rate", rate)
        _print_changes(xmort.compare_forecasts(*_by_single_years(old, new), **contract))
    elif contract:
        raise OptionError(f"--{next(iter(contract))} applies only to two saved forecasts.")
    else:
        _print_scores(xmort.score_forecast(old, inputs.table()))


def _by_single_years(old: xr.Dataset, new: xr.Dataset) -> list[xr.Dataset]:
    from xmort.evaluation.vintages import why_no_price
    from xmort.lifetable.interpolation import interpolate_years

    if not (why_no_price(old) or why_no_price(new)):
        return [old, new]
    warn("The forecasts were interpolated to single ages and years, for the price.", DataWarning)
    return [interpolate_years(xmort.ungroup(forecast)) for forecast in (old, new)]


def _term(text: str) -> int | None:
    if text != "life" and not text.isdecimal():
        raise OptionError(f"--term takes a number of years, or life, not {text!r}.")
    return None if text == "life" else int(text)


def _quantities(result: xr.Dataset) -> list[str]:
    names = (str(name).removesuffix("_point") for name in result if str(name).endswith("_point"))
    return [name for name in names if name != "annuity"]


def _in_words(quantity: str) -> str:
    return f"Life expectancy at {int(quantity[1:]) or 'birth'}"


def _print_scores(scores: xr.Dataset) -> None:
    scores = scores.swap_dims(horizon="year")
    widest = scores.isel(level=-1, missing_dims="ignore")
    for name in _quantities(scores):
        title = f"{_in_words(name)}, as forecast from {scores['origin'].item()}"
        parts = {"observed": "observed", "forecast": "point", "error": "bias"}
        if f"{name}_lower" in scores:
            parts |= {"lower": "lower", "upper": "upper", "inside": "coverage"}
            title += f", with {widest['level'].item():g}% intervals"
        columns = xr.Dataset({heading: widest[f"{name}_{p}"] for heading, p in parts.items()})
        frame = as_frame(columns, "year")
        if "inside" in frame:
            frame["inside"] = frame["inside"].map({1: "yes", 0: "no"})
        print_table(frame, title, decimals=2)
    columns = xr.Dataset({"kld x 100": scores["kld"] * 100, "ex error": scores["ex_mafe"]})
    for level in scores["level"].values if "coverage" in scores else []:
        columns[f"coverage {level:g}%"] = scores["coverage"].sel(level=level, drop=True)
    print_table(as_frame(columns, "year"), "Errors over all ages")


def _print_changes(changes: xr.Dataset) -> None:
    for vintage in changes["vintage"].values:
        one = changes.sel(vintage=vintage)
        typer.echo(f"{vintage}: model {one['model'].item()}, from {one['origin'].item()}")
    typer.echo()
    rows = np.unique(np.linspace(0, changes.sizes["year"] - 1, _ROWS_OF_YEARS).round().astype(int))
    for name in _quantities(changes):
        columns = _old_and_new(changes.isel(year=rows), name)
        print_table(as_frame(columns, "year"), _in_words(name), decimals=2)
    if "annuity_point" in changes:
        columns = _old_and_new(changes, "annuity")
        columns["change %"] = 100 * changes["annuity_relative_change"]
        term = changes["term"].item()
        print_table(
            as_frame(columns.expand_dims(age=[changes["age"].item()]), "age"),
            f"Annuity of 1 a year in arrears, for {'life' if np.isinf(term) else f'{term} years'}, "
            f"bought in {changes['purchase_year'].item()}, at {100 * changes['rate'].item():g}%",
        )


def _old_and_new(changes: xr.Dataset, name: str) -> xr.Dataset:
    columns = changes[f"{name}_point"].reset_coords(drop=True).to_dataset("vintage")
    return columns.assign(change=changes[f"{name}_change"].reset_coords(drop=True))
