"""``xmort reproduce``."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
import xarray as xr

from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.flags.options import check_output
from xmort.cli.printing.tables import print_table
from xmort.cli.running import Scheduler, Workers, running
from xmort.errors import DataWarning, ReadError, warn

if TYPE_CHECKING:
    from xmort.report.paper.study import Study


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
    from xmort.report.paper.reproduce import checked_folder, write_study
    from xmort.report.paper.study import PAPER_YEARS, Study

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
    from xmort.report.paper import published

    means, title = study.mean_errors().map("{:.4f}".format), "means over the horizons"
    if published.is_japan(study.table):
        means += published.mean_errors().map(" ({:.4f})".format).reindex_like(means)
        title += ", with the paper's in brackets"
        if reason := published.why_not_comparable(study.table):
            warn(reason, DataWarning)
    print_table(means[published.POINT_METRICS], f"Point forecasts: {title}")
    print_table(means[published.INTERVAL_METRICS], f"Intervals, seed {study.seed}: {title}")


def _female_and_male(inputs: Inputs) -> xr.DataArray:
    """Two files that name no sex are taken in that order."""
    if len(inputs.files) != 2 or inputs.sex:
        return inputs.table()
    with suppress(ReadError):
        if "sex" in (table := inputs.table()).coords:
            return table
    return replace(inputs, sex=["female", "male"]).table()
