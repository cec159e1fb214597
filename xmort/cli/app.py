"""The commands, and how their errors and warnings reach the terminal."""

import functools
import importlib
import io
import os
import sys
import traceback
import warnings
from contextlib import suppress
from typing import NoReturn

import typer

from xmort._version import __version__
from xmort.cli.advice import as_flags
from xmort.errors import XmortError

COMMANDS = (
    *("demo", "forecast", "backtest", "annuity", "value"),
    *("inspect", "report", "reproduce", "compare"),
)

app = typer.Typer(
    help="Forecast mortality: from a life table to a tested forecast and an annuity price.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for name in COMMANDS:
    app.command(name)(getattr(importlib.import_module(f"xmort.cli.commands.{name}"), name))


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        typer.echo(f"xmort {__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command line. Whatever goes wrong gives one message, and bad input exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        # Redirected output on Windows is in a legacy code page, which lacks most letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        # Reading and forecasting make some of the same checks.
        say_once = functools.cache(_say)
        warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
        try:
            app(prog_name="xmort")
        except XmortError as error:
            _fail(str(error))
        except MemoryError:
            _fail("Out of memory. Ask for fewer populations, draws, years or prices at a time.")
        except OSError as error:
            name = error.filename or "the output"
            _fail(f"Cannot go on with {name}: {error.strerror or error}.")
        except Exception as error:
            if sys.flags.dev_mode:
                raise
            where = traceback.extract_tb(error.__traceback__)[-1]
            _fail(
                f"Unexpected {type(error).__name__} in {where.filename}, line {where.lineno}: "
                f"{error}. For the traceback, run again with PYTHONDEVMODE=1 in the environment.",
                status=1,
            )


def _say(message: str) -> None:
    """Print on stderr, with advice as the flags of the command that is running."""
    commands = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    parameters = commands[sys.argv[1]].params if set(sys.argv[1:2]) & set(commands) else []
    typer.echo(as_flags(message, [flag for one in parameters for flag in one.opts]), err=True)


def _fail(message: str, status: int = 2) -> NoReturn:
    with suppress(OSError):
        _say(f"error: {message}")
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            # Python would try again on its way out, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(status)
