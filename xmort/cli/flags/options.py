"""The flags that say how to forecast, shared by the commands."""

import functools
import inspect
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from xmort.cli.flags.percentages import percentages
from xmort.errors import DataWarning, OptionError, warn

Command = Callable[..., None]

ModelName = Annotated[
    str,
    typer.Option(
        "--model",
        metavar="NAME",
        help="auto, regional, mlfts, lee-carter, naive, ...; with counts also apc, cbd, plat, ...",
    ),
]
AgesFlag = Annotated[
    str | None, typer.Option(metavar="FROM:TO", help="Score only these ages, as in 55:89.")
]


def age_range(text: str | None) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    if not (match := re.fullmatch(r"(\d*)[:-](\d*)", text.strip())):
        raise OptionError(f"--ages takes FROM:TO, such as 55:89 or 65:, not {text!r}.")
    first, last = (int(age) if age else None for age in match.groups())
    return first, last


def flag_group(name: str, group: type) -> Callable[[Command], Command]:
    """Give a command the fields of the dataclass ``group`` in place of its parameter ``name``."""

    def decorate(command: Command) -> Command:
        own = inspect.signature(command, eval_str=True).parameters
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in (*own.values(), *inspect.signature(group).parameters.values())
            if parameter.name != name
        ]

        @functools.wraps(command)
        def with_group(**arguments: Any) -> None:
            values = {field.name: arguments.pop(field.name) for field in fields(group)}
            command(**{name: group(**values)}, **arguments)

        with_group.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_group.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_group

    return decorate


def check_output(out: Path | None, inputs: list[Path]) -> None:
    """Refuse, before the work is done, an output that cannot be written or would lose an input."""
    if out is None:
        return
    target, sources = out.expanduser(), [path.expanduser() for path in inputs]
    if not target.parent.is_dir():
        raise OptionError(f"Cannot write {out}: the folder {out.parent} does not exist.")
    if target.is_dir():
        raise OptionError(f"Cannot write {out}: it is a folder.")
    folders = [path for path in sources if path.is_dir()] if _may_be_data(target) else []
    if target.exists():
        members = (file for folder in folders for file in folder.rglob("*"))
        if any(file.exists() and target.samefile(file) for file in chain(sources, members)):
            raise OptionError(
                f"{out} is one of the inputs, and would be lost. Choose another name."
            )
    elif target.suffix != ".nc" and any(f.resolve() in target.resolve().parents for f in folders):
        warn(
            f"{out} lies in a folder of inputs, and will be taken for data the next time that "
            "folder is read. Move it elsewhere.",
            DataWarning,
        )


def _may_be_data(file: Path) -> bool:
    """Reading a folder passes over pages and archives, so these can be replaced."""
    from xmort.io.archive import is_archive

    return file.suffix.lower() != ".html" and not is_archive(file)


def was_typed(flag: str) -> bool:
    return any(word.partition("=")[0] == flag for word in sys.argv[1:])


def command_line(seed: object = None) -> str:
    """The command as it was typed, with the seed that was chosen for it."""
    words = ["xmort", *sys.argv[1:]]
    if seed is not None and not was_typed("--seed"):
        words += ["--seed", str(seed)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


@dataclass(frozen=True)
class ForecastFlags:
    """Each field is a flag. ``keywords()`` passes them to ``forecast`` or ``backtest``."""

    levels: Annotated[
        str, typer.Option(metavar="80,95", help="Coverage of the intervals in percent, or none.")
    ] = "80,95"
    n_draws: Annotated[int, typer.Option(metavar="N", help="Number of paths or draws.")] = 1000
    uncertainty: Annotated[
        str, typer.Option(metavar="METHOD", help="paths, or the paper's bootstrap.")
    ] = "paths"
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="Fixes the draws. Archives record it.")
    ] = None
    year_weights: Annotated[
        str | None,
        typer.Option(metavar="YEAR=WEIGHT,...", help="Down-weight years, as in 2020=0,2021=0."),
    ] = None
    outliers: Annotated[
        str | None,
        typer.Option(metavar="auto|keep", help="Down-weight shock years, or keep them."),
    ] = None
    on_error: Annotated[
        str,
        typer.Option(metavar="raise|flag", help="flag goes on past populations that fail."),
    ] = "raise"

    def keywords(self) -> dict[str, Any]:
        levels = percentages("levels", self.levels)
        return vars(self) | {"levels": levels, "year_weights": self._year_weights()}

    def _year_weights(self) -> dict[int, float]:
        pairs = self.year_weights.split(",") if self.year_weights else []
        try:
            return {int(year): float(weight) for year, weight in (p.split("=") for p in pairs)}
        except ValueError:
            raise OptionError(
                f"--year-weights takes pairs such as 2020=0,2021=0.5, not {self.year_weights!r}."
            ) from None


forecasts = flag_group("flags", ForecastFlags)
"""Decorates a command that has a parameter ``flags: ForecastFlags``."""
