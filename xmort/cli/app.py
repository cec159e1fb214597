"""The commands, and how their errors, warnings and advice reach the terminal."""

import ast
import atexit
import functools
import gc
import io
import os
import re
import shlex
import sys
import traceback
import warnings
from collections.abc import Collection
from contextlib import suppress
from typing import NoReturn

import typer

from xmort._version import __version__
from xmort.cli.commands.annuity import annuity
from xmort.cli.commands.backtest import backtest
from xmort.cli.commands.compare import compare
from xmort.cli.commands.first_look import demo, inspect
from xmort.cli.commands.forecast import forecast
from xmort.cli.commands.observed import observed
from xmort.cli.commands.report import report, reproduce
from xmort.cli.commands.value import value
from xmort.errors import XmortError

COMMANDS = (demo, forecast, backtest, observed, annuity, value, inspect, report, reproduce, compare)

app = typer.Typer(
    help="Forecast mortality: from a life table to a tested forecast and an annuity price.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in COMMANDS:
    app.command()(command)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        typer.echo(f"xmort {__version__}")
        raise typer.Exit


def main() -> None:
    """Run the command line. Whatever goes wrong gives one message, and bad input exit status 2."""
    # The libraries make half a million objects that last. Searching them for garbage again and
    # again, and once more on the way out, would take a tenth of a command's time.
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)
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


_PYTHON_VALUE = r"""
    '[^']*' | "[^"]*" | \{[^{}]*\} | \[[^\[\]]*\] | \(\) | (?:True|False)\b | -?\d+(?:\.\d+)?\b
"""
_ARGUMENT = re.compile(
    rf"""
    (?<![\w\-=./\\(])
    (?: (?P<keyword>[a-z_]+) = (?: (?P<value>{_PYTHON_VALUE}) | (?=[\s.,]|$) )   # horizon=54
      | `(?P<quoted>[a-z_]+)`                                                    # `horizon`
      | (?P<bare>[a-z]+(?:_[a-z]+)+) (?![\w=/\\]|\.\w)                           # n_draws
    )
    (?:\ \(--(?:"[^"]*"|[^()"])*\))?  # the flag, where the message spells it too
    """,
    re.VERBOSE,
)
# Messages mostly use these for a dimension or a place in the data, as in "at age=65".
_DIMENSIONS = ("age", "year", "sex", "population", "model", "term", "status")


def as_flags(message: str, flags: Collection[str]) -> str:
    """``message`` with each argument that is one of ``flags`` spelt as on the command line."""

    def respelt(match: re.Match[str]) -> str:
        name, text = match["keyword"] or match["quoted"] or match["bare"], match["value"]
        flag = f"--{name.replace('_', '-')}"
        is_place = name in _DIMENSIONS and bool(match["quoted"] or (text or "").isdigit())
        if flag not in flags or is_place:
            return match[0]
        try:
            return flag if text is None else _with_value(flag, ast.literal_eval(text))
        except (ValueError, SyntaxError):
            return match[0]

    return _ARGUMENT.sub(respelt, message)


def _with_value(flag: str, value: object) -> str:
    if isinstance(value, bool):
        return flag if value else flag.replace("--", "--no-")
    if isinstance(value, list) and value and all(isinstance(item, str) for item in value):
        return " ".join(_with_value(flag, item) for item in value)
    if isinstance(value, dict):
        lists = {key: item if isinstance(item, list) else [item] for key, item in value.items()}
        value = ",".join(f"{key}={item}" for key, items in lists.items() for item in items)
    elif isinstance(value, list | tuple):
        value = ",".join(map(str, value)) or "none"
    return f"{flag} {shlex.quote(str(value))}"
