"""What every command's flags need: groups of them, numbers in them, and checks of outputs."""

import functools
import inspect
import math
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from xmort.errors import DataWarning, OptionError, warn

Command = Callable[..., None]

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
        declared = inspect.signature(command, eval_str=True).parameters
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in (*declared.values(), *inspect.signature(group).parameters.values())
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


def refuse_given(flags: dict[str, Any], cause: str) -> None:
    if names := [name for name, value in flags.items() if value]:
        raise OptionError(f"--{names[0].replace('_', '-')} {cause}.")


def was_typed(flag: str) -> bool:
    return any(word.partition("=")[0] == flag for word in sys.argv[1:])


def command_line(seed: object = None) -> str:
    """The command as it was typed, with the seed that was chosen for it."""
    words = ["xmort", *sys.argv[1:]]
    if seed is not None and not was_typed("--seed"):
        words += ["--seed", str(seed)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def fraction(flag: str, text: str) -> float:
    """A rate or a factor: ``0.95`` or ``95%``."""
    written = text.strip()
    try:
        # Decimal arithmetic makes 1.1% the same float as 0.011.
        value = float(Decimal(written.removesuffix("%")) / (100 if written.endswith("%") else 1))
    except ArithmeticError:
        value = math.nan
    if not math.isfinite(value):
        raise OptionError(f"--{flag} takes a number such as 0.03 or 3%, not {text!r}.")
    return value


def fractions(flag: str, text: str) -> list[float]:
    """Several of those, without repeats: ``80%,1.1``."""
    return list(dict.fromkeys(fraction(flag, part) for part in text.split(",")))


def pairs(flag: str, text: str) -> dict[str, str]:
    """``NAME=VALUE,...``. A name may hold commas, and a value may not."""
    if not re.fullmatch(r"[^=]*=[^,=]+(,[^=]*=[^,=]+)*", text):
        raise OptionError(f"--{flag} takes pairs such as NAME=VALUE,NAME=VALUE, not {text!r}.")
    return {name.strip(): value.strip() for name, value in re.findall(r"([^=]*)=([^,]+),?", text)}


def percentages(flag: str, text: str) -> list[float]:
    """Levels that are always in percent, with or without the sign: ``80,95%``, or ``none``."""
    if text.strip().lower() in ("", "none"):
        return []
    try:
        levels = [float(part.strip().removesuffix("%")) for part in text.split(",")]
    except ValueError:
        raise OptionError(
            f"--{flag} takes percentages, such as 80,95, or none, not {text!r}."
        ) from None
    return list(dict.fromkeys(levels))
