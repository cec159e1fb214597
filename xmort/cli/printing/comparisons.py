"""A forecast's scores, and its changes from another, as text on stdout."""

from typing import TYPE_CHECKING

import numpy as np
import typer
import xarray as xr

from xmort.cli.printing.tables import as_frame, print_table

if TYPE_CHECKING:
    import pandas as pd

_ROWS_OF_YEARS = 4


def quantities_in(result: xr.Dataset) -> list[str]:
    names = (str(name).removesuffix("_point") for name in result if str(name).endswith("_point"))
    return [name for name in names if name != "annuity"]


def _in_words(quantity: str) -> str:
    return f"Life expectancy at {int(quantity[1:]) or 'birth'}"


def print_scores(scores: xr.Dataset, theirs: xr.Dataset | None = None) -> None:
    """Year by year, with the scores of someone else's projection in further columns."""
    scores = scores.swap_dims(horizon="year")
    theirs = xr.Dataset() if theirs is None else theirs.swap_dims(horizon="year")
    widest = scores.isel(level=-1, missing_dims="ignore")
    for name in quantities_in(scores):
        title = f"{_in_words(name)}, as forecast from {scores['origin'].item()}"
        parts = {"observed": "observed", "forecast": "point", "error": "bias"}
        if f"{name}_lower" in scores:
            parts |= {"lower": "lower", "upper": "upper", "inside": "coverage"}
            title += f", with {widest['level'].item():g}% intervals"
        columns = {heading: widest[f"{name}_{part}"] for heading, part in parts.items()}
        if name in quantities_in(theirs):
            columns |= {"projection": theirs[f"{name}_point"], "its error": theirs[f"{name}_bias"]}
        frame = _by_year(columns)
        if "inside" in frame:
            frame["inside"] = frame["inside"].map({1: "yes", 0: "no"})
        print_table(frame, title, decimals=2)
    if "kld" not in scores:
        return
    columns = {"kld x 100": scores["kld"] * 100, "ex error": scores["ex_mafe"]}
    for level in scores["level"].values if "coverage" in scores else []:
        columns[f"coverage {level:g}%"] = scores["coverage"].sel(level=level, drop=True)
    if "kld" in theirs:
        columns["projection's kld x 100"] = theirs["kld"] * 100
        columns["its ex error"] = theirs["ex_mafe"]
    ages = scores.attrs.get("ages")
    print_table(_by_year(columns), f"Errors over ages {ages}" if ages else "Errors over all ages")


def _by_year(columns: dict[str, xr.DataArray]) -> "pd.DataFrame":
    plain = [column.reset_coords(drop=True).rename(name) for name, column in columns.items()]
    return as_frame(xr.merge(plain, join="left"), "year")


def print_changes(changes: xr.Dataset) -> None:
    for vintage in changes["vintage"].values:
        one = changes.sel(vintage=vintage)
        typer.echo(f"{vintage}: model {one['model'].item()}, from {one['origin'].item()}")
    typer.echo()
    rows = np.unique(np.linspace(0, changes.sizes["year"] - 1, _ROWS_OF_YEARS).round().astype(int))
    for name in quantities_in(changes):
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
