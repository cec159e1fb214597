"""The commands, and how their errors and warnings reach the terminal."""

import importlib
import sys
import warnings

import typer

from xmort._version import __version__
from xmort.errors import XmortError

COMMANDS = ("demo", "forecast", "backtest", "annuity", "inspect", "report", "reproduce", "compare")

app = typer.Typer(
    help="Forecast mortality: from a life table to a tested forecast and an annuity price.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name in COMMANDS:
    app.command(name)(getattr(importlib.import_module(f"xmort.cli.{name}"), name))


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        typer.echo(f"xmort {__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command line. Bad input gives one message and exit status 2."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: typer.echo(f"warning: {message}", err=True)
        try:
            app(prog_name="xmort")
        except XmortError as error:
            typer.echo(f"error: {error}", err=True)
            sys.exit(2)
