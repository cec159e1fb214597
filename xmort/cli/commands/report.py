"""``xmort report``."""

import secrets
from pathlib import Path
from typing import Annotated, Any

import typer

import xmort
from xmort.cli.flags.assumptions import Assumptions, assumes
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import ForecastFlags, check_output, command_line, forecasts, was_typed
from xmort.cli.flags.percentages import fraction
from xmort.cli.running import Scheduler, Workers, running
from xmort.errors import OptionError


@assumes
@forecasts
@reads_tables
def report(
    inputs: Inputs,
    flags: ForecastFlags,
    assumptions: Assumptions,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The page to write.")] = Path(
        "report.html"
    ),
    model: Annotated[
        str | None, typer.Option("--model", metavar="NAME", help="By default auto.")
    ] = None,
    horizon: Annotated[
        int | None, typer.Option(metavar="YEARS", help="How far to forecast. By default 50.")
    ] = None,
    rate: Annotated[
        str, typer.Option("--rate", metavar="RATE", help="Annual interest, as 0.03 or 3%.")
    ] = "0.03",
    backtest: Annotated[
        Path | None,
        typer.Option(metavar="FILE.nc", help="Show this saved backtest instead of running one."),
    ] = None,
    no_backtest: Annotated[
        bool, typer.Option("--no-backtest", help="Leave the backtest out, which is quicker.")
    ] = False,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The page's heading.")] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Write one HTML page on life tables, a saved forecast or a saved backtest."""
    check_output(out, inputs.files + ([backtest] if backtest else []))
    if backtest and no_backtest:
        raise OptionError("Give --backtest or --no-backtest, not both.")
    usual = ForecastFlags().keywords()
    options: dict[str, Any] = {
        name: value
        for name, value in ({"model": model, "horizon": horizon} | flags.keywords()).items()
        if value != usual.get(name) or (name == "n_draws" and was_typed("--n-draws"))
    }
    if assumptions.given():
        options["model"] = assumptions.model(model or "auto")
    saved = inputs.archive()
    data, inspection = (inputs.data(), inputs.inspect()) if saved is None else (saved, None)
    if saved is None and "seed" not in options:
        options["seed"] = secrets.randbelow(10**6)
    with running(workers, scheduler):
        xmort.write_report(
            data,
            out,
            backtest=xmort.load(backtest) if backtest else not no_backtest,
            rate=fraction("rate", rate),
            title=title,
            inspection=inspection,
            command=command_line(options.get("seed")),
            **options,
        )
    seed = options.get("seed") if saved is None else options.get("seed", saved.attrs.get("seed"))
    typer.echo(f"Wrote {out}, seed {seed}")
