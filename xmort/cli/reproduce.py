"""``xmort reproduce``."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

import xmort
from xmort.cli.inputs import Inputs, reads_tables
from xmort.cli.options import check_output
from xmort.cli.running import Scheduler, Workers, running
from xmort.cli.tables import print_table
from xmort.errors import ReadError


@reads_tables
def reproduce(
    inputs: Inputs,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    n_draws: Annotated[int, typer.Option(metavar="N", help="Number of bootstrap draws.")] = 1000,
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes the draws.")] = 1,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run Shang and Haberman's study on FEMALE_FILE MALE_FILE, or one file with both.

    It writes the paper's nine tables and seven figures, from the last 48 years unless --years
    chooses others, and prints the mean errors.
    """
    import pandas as pd

    for earlier in out.glob("table_*.csv"):
        check_output(earlier, inputs.files)
    table = _female_and_male(inputs)
    window = {"n_years": None} if inputs.years else {}
    with running(workers, scheduler):
        tables = xmort.reproduce(table, out, n_draws=n_draws, seed=seed, **window)
    means = pd.concat(
        frame[frame["horizon"] == "mean"].drop(columns="horizon").melt(["components", "sex"])
        for frame in tables.values()
        if "horizon" in frame
    )
    means[["model", "metric"]] = means["variable"].str.split("_", n=1, expand=True)
    summary = means.pivot_table("value", ["components", "sex", "model"], "metric", sort=False)
    print_table(summary, f"Means over the horizons, seed {seed}", decimals=4)
    typer.echo(f"Wrote {len(tables)} tables and the figures; open {out / 'index.html'}")


def _female_and_male(inputs: Inputs) -> xr.DataArray:
    """Two files that name no sex are taken in that order."""
    if len(inputs.files) != 2 or inputs.sex:
        return inputs.table()
    with suppress(ReadError):
        if "sex" in (table := inputs.table()).coords:
            return table
    return replace(inputs, sex=["female", "male"]).table()
