"""``xmort report`` and ``xmort reproduce``."""

import secrets
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import xarray as xr

import xmort
from xmort.cli.flags.forecasting import Assumptions, ForecastFlags, assumes, forecasts
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import check_output, command_line, fraction, was_typed
from xmort.cli.printing import print_table
from xmort.cli.running import Scheduler, Workers, running
from xmort.errors import DataWarning, OptionError, ReadError, warn

if TYPE_CHECKING:
    from xmort.report.study import Study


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
    no_annuities: Annotated[
        bool, typer.Option("--no-annuities", help="Leave the annuity prices out.")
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
            annuities=not no_annuities,
            rate=fraction("rate", rate),
            title=title,
            inspection=inspection,
            command=command_line(options.get("seed")),
            **options,
        )
    seed = options.get("seed") if saved is None else options.get("seed", saved.attrs.get("seed"))
    typer.echo(f"Wrote {out}, seed {seed}")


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
    chooses others, and prints the mean errors; for Japan, beside the published ones.
    """
    from xmort.report.paper import checked_folder, write_study
    from xmort.report.study import PAPER_YEARS, Study

    folder = checked_folder(out)
    for earlier in folder.glob("table_*.csv"):
        check_output(earlier, inputs.files)
    table = _female_and_male(inputs)
    with running(workers, scheduler):
        study = Study.run(table, None if inputs.years else PAPER_YEARS, n_draws, seed)
        tables = write_study(study, folder)
    _print_means(study)
    typer.echo(f"Wrote {len(tables)} tables and the figures; open {out / 'index.html'}")


def _print_means(study: "Study") -> None:
    from xmort.report import published

    means, title = study.mean_errors().map("{:.4f}".format), "means over the horizons"
    if japan := published.is_japan(study.table):
        means += published.mean_errors().map(" ({:.4f})".format).reindex_like(means)
        title += ", with the paper's in brackets"
        if reason := published.why_not_comparable(study.table):
            warn(reason, DataWarning)
    print_table(means[published.POINT_METRICS], f"Point forecasts: {title}")
    print_table(means[published.INTERVAL_METRICS], f"Intervals, seed {study.seed}: {title}")
    if japan:
        typer.echo(published.ON_INTERVALS)


def _female_and_male(inputs: Inputs) -> xr.DataArray:
    """Two files that name no sex are taken in that order."""
    if len(inputs.files) != 2 or inputs.sex:
        return inputs.table()
    with suppress(ReadError):
        if "sex" in (table := inputs.table()).coords:
            return table
    return replace(inputs, sex=["female", "male"]).table()
