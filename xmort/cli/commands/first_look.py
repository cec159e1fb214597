"""``xmort demo`` and ``xmort inspect``."""

from pathlib import Path
from typing import Annotated

import typer

import xmort
from xmort.cli.commands.backtest import USUAL_MODELS, print_ranking
from xmort.cli.commands.forecast import life_expectancies, print_life_expectancy
from xmort.cli.flags.inputs import Inputs, reads_tables
from xmort.cli.printing import as_frame, print_table
from xmort.cli.running import running
from xmort.errors import OptionError


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the report and the archives.")
    ] = Path("xmort-demo"),
) -> None:
    """Forecast, backtest and price the bundled US life tables, and write a report."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"Cannot make the folder {out}: {error.strerror}.") from error
    table = xmort.datasets.usa().sel(year=slice(1970, None))
    files = {name: out / name for name in ("forecast.nc", "backtest.nc", "report.html")}
    with running():
        forecast = xmort.forecast(table, horizon=55, n_draws=500, seed=1)
        backtest = xmort.backtest(table, USUAL_MODELS, quantities=["e65"], n_draws=500, seed=1)
        backtest = backtest.compute()

    typer.echo("United States, 1970-2017. Source: Social Security Administration.\n")
    print_life_expectancy(forecast, life_expectancies(forecast))
    print_ranking(xmort.evaluate(backtest), backtest)
    prices = xmort.annuity(forecast.sel(level=95), age=[65, 75], rate=0.03)
    print_table(
        as_frame(prices.rename(point="price"), "age"),
        "Life annuity of 1 a year at 3%, bought in 2018, with 95% intervals",
    )
    xmort.save(forecast, files["forecast.nc"])
    xmort.save(backtest, files["backtest.nc"])
    title = "Mortality forecast: United States"
    xmort.write_report(forecast, files["report.html"], backtest=backtest, title=title)
    typer.echo(f"Archives: {files['forecast.nc']}, {files['backtest.nc']}")
    typer.echo(f"Report:   {files['report.html']}")


@reads_tables
def inspect(inputs: Inputs) -> None:
    """Say what was understood of the files, and check their values."""
    typer.echo(str(inputs.inspect()))
