"""``xmort forecast``."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
import xarray as xr

import xmort
from xmort.cli.flags.assumptions import Assumptions, assumes
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import ForecastFlags, ModelName, check_output, command_line, forecasts
from xmort.cli.printing.life_expectancy import life_expectancies, print_life_expectancy
from xmort.cli.running import Scheduler, Workers, running
from xmort.errors import OptionError, no_warnings

_LEAST_HORIZON = 30
_PENSION_AGE = 65


@assumes
@forecasts
@reads_tables
def forecast(
    inputs: Inputs,
    flags: ForecastFlags,
    assumptions: Assumptions,
    model: ModelName = "auto",
    horizon: Annotated[
        int | None,
        typer.Option(
            metavar="YEARS",
            help="How far to forecast. By default enough for a life annuity at 65, at least 30.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.nc", help="Save the forecast as NetCDF.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write the forecast qx for other systems."),
    ] = None,
    export_improvements: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv|xlsx", help="Write the forecast as an improvement scale."),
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
    """Forecast life tables and print life expectancy, with a league table of any regions."""
    from xmort.forecasting import large
    from xmort.io.export import check_export

    outputs = [path for path in (out, export, export_improvements) if path is not None]
    for path in outputs:
        check_output(path, inputs.files)
    if len({path.expanduser().resolve() for path in outputs}) < len(outputs):
        raise OptionError("Give --out, --export and --export-improvements a file each.")
    if out is not None and out.suffix.lower() in (".csv", ".xlsx"):
        raise OptionError(f"--out writes NetCDF. For a table of qx, use --export {out}.")
    for path in filter(None, (export, export_improvements)):
        check_export(path, layout)
    chosen, data = assumptions.model(model), inputs.data()
    if horizon is None:
        horizon = _usual_horizon(inputs.table(), flags.uncertainty)
    data = large.chunked_if_large(data, horizon, flags.n_draws)
    with running(workers, scheduler), ExitStack() as files:
        result = xmort.forecast(
            data, chosen, horizon=horizon, keep_paths=keep_paths, **flags.keywords()
        )
        if out is not None:
            with no_warnings():  # `compute_summaries` warns once for all tasks.
                xmort.save(result, out)
            if result["point"].chunks is not None:
                result = files.enter_context(xmort.load(out, lazy=True))
        whole = large.whole_of(result)
        result, expectancies, total = large.compute_summaries(
            result, life_expectancies(result), whole and life_expectancies(whole)
        )
    command = command_line(result.attrs["seed"])
    write = partial(xmort.export, layout="wide" if layout == "wide" else "tidy")
    if export is not None:
        write(result.assign_attrs(command=command), export)
    if export_improvements is not None:
        yearly = xmort.interpolate_years(xmort.ungroup(result))
        write(xmort.improvement_scale(yearly).assign_attrs(command=command), export_improvements)
    print_life_expectancy(result, expectancies, total)
    for path in outputs:
        typer.echo(f"Saved {path}", err=True)


def _usual_horizon(table: xr.DataArray, uncertainty: str) -> int:
    """Far enough to price a life annuity at 65; the bootstrap prices nothing, and reaches less."""
    from xmort.untyped.survival import horizon_needed

    if uncertainty == "bootstrap":
        return _LEAST_HORIZON
    return max(_LEAST_HORIZON, horizon_needed(table, _PENSION_AGE))
