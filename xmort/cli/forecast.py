"""``xmort forecast``."""

from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

import xmort
from xmort.cli.inputs import Inputs, reads_tables
from xmort.cli.options import ForecastFlags, ModelName, check_output, command_line, forecasts
from xmort.cli.running import Scheduler, Workers, running
from xmort.cli.tables import as_frame, print_table, seed_note
from xmort.errors import OptionError
from xmort.schema.labels import usual_ages
from xmort.schema.results import settings_of

_ROWS_OF_YEARS = 3


@forecasts
@reads_tables
def forecast(
    inputs: Inputs,
    flags: ForecastFlags,
    model: ModelName = "auto",
    horizon: Annotated[int, typer.Option(metavar="YEARS", help="How far to forecast.")] = 30,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Save the forecast as NetCDF.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write the forecast qx for other systems."),
    ] = None,
    layout: Annotated[
        str, typer.Option(metavar="tidy|wide", help="Export a row for each value, or age by year.")
    ] = "tidy",
    keep_paths: Annotated[
        bool, typer.Option(help="Keep the paths, which intervals of prices need.")
    ] = True,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Forecast life tables and print life expectancy."""
    from xmort.io.export import check_export

    check_output(out, inputs.files)
    check_output(export, inputs.files)
    if out is not None and out.suffix.lower() in (".csv", ".xlsx"):
        raise OptionError(f"--out writes NetCDF. For a table of qx, use --export {out}.")
    if export is not None:
        check_export(export, layout)
    table = inputs.table()
    with running(workers, scheduler):
        result = xmort.forecast(
            table, model, horizon=horizon, keep_paths=keep_paths, **flags.keywords()
        )
        if out is not None:
            xmort.save(result, out)
    if export is not None:
        recorded = result.assign_attrs(command=command_line(result.attrs["seed"]))
        xmort.export(recorded, export, layout="wide" if layout == "wide" else "tidy")
    print_life_expectancy(result)
    for path in filter(None, (out, export)):
        typer.echo(f"Saved {path}", err=True)


def print_life_expectancy(result: xr.Dataset) -> None:
    """Life expectancy at birth and at 65 in a few of the forecast years."""
    last = result.sizes["year"]
    rows = sorted({0, *(max(last * i // _ROWS_OF_YEARS - 1, 0) for i in range(_ROWS_OF_YEARS + 1))})
    title = f"Life expectancy: model {settings_of(result)['model']}, from {int(result['origin'])}"
    shown = result.isel(year=rows)
    if "paths" in shown:
        shown = shown.isel(level=-1)
        title += f", with {shown['level'].item():g}% intervals"
    columns = {}
    for age in usual_ages(result["age"].values):
        expectancy = xmort.life_expectancy(shown, age=age).reset_coords(drop=True)
        for part, values in expectancy.items():
            columns[f"e{age}" if part == "point" else f"e{age} {part}"] = values
    print_table(as_frame(xr.Dataset(columns), "year"), title + seed_note(result), decimals=2)
