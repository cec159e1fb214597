"""The files that a command takes, and the flags that say how to read them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import xarray as xr

import xmort
from xmort.cli.options import flag_group
from xmort.errors import OptionError

if TYPE_CHECKING:
    from xmort.io.reading.inspection import Inspection


def _flag(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@dataclass(frozen=True)
class Inputs:
    """What the user said about the files. Each field is an argument of the command."""

    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Life tables: files, folders or zip archives."),
    ]
    years: Annotated[str | None, _flag("Use only these years, as in 1975:2022.", "FROM:TO")] = None
    sex: Annotated[
        list[str] | None,
        _flag("female, male or total: picks a sex, or labels a file that names none.", "SEX"),
    ] = None
    population: Annotated[
        list[str] | None,
        _flag("Picks a population, or labels a file that names none. Can be repeated.", "NAME"),
    ] = None
    quantity: Annotated[
        list[str] | None,
        _flag("What the values are: qx, mx, lx, dx, deaths or exposure.", "NAME"),
    ] = None
    columns: Annotated[
        list[str] | None,
        _flag("What columns hold, as in age=Edad,qx=Riesgo.", "ROLE=HEADING,..."),
    ] = None
    sheet: Annotated[
        list[str] | None, _flag("The sheet of a workbook to read. Can be repeated.", "NAME")
    ] = None
    which_table: Annotated[
        str | None,
        typer.Option("--table", help="Picks one of a file's tables.", metavar="NAME"),
    ] = None
    scale: Annotated[
        float | None, _flag("What the rates are given per, such as 1000.", "NUMBER")
    ] = None
    decimal: Annotated[
        str | None, _flag("The decimal mark, where 1,234 could be read either way.", "MARK")
    ] = None

    def table(self) -> xr.DataArray:
        """The life table in the files, cut to the years asked for."""
        return xmort.read(*self.files, **self._options())

    def inspect(self) -> "Inspection":
        """What was understood of the files."""
        return xmort.inspect(*self.files, **self._options())

    def archive(self) -> xr.Dataset | None:
        """The saved result, if the one file is an xmort archive."""
        from xmort.io.reading.formats.netcdf import is_archive

        if len(self.files) != 1 or not is_archive(self.files[0]):
            return None
        given = [name for name, value in self._options().items() if value is not None]
        if given:
            raise OptionError(
                f"{self.files[0]} is a saved result, and --{given[0]} applies only to life tables."
            )
        return xmort.load(self.files[0])

    def _options(self) -> dict[str, Any]:
        return {
            "years": _year_range(self.years) if self.years else None,
            "sex": _split(self.sex),
            "population": self.population or None,
            "quantity": _split(self.quantity),
            "columns": _roles(self.columns) if self.columns else None,
            "sheet": self.sheet or None,
            "table": self.which_table,
            "scale": self.scale,
            "decimal": self.decimal,
        }


reads_tables = flag_group("inputs", Inputs)
"""Decorates a command that has a parameter ``inputs: Inputs``."""


def _split(values: list[str] | None) -> list[str] | None:
    return [part.strip() for value in values for part in value.split(",")] if values else None


def _year_range(text: str) -> tuple[int | None, int | None]:
    match = re.fullmatch(r"(\d{4})?(?:([:-])(\d{4})?)?", text.strip())
    if not match or not (match[1] or match[3]):
        raise OptionError(f"--years takes FROM:TO, such as 1975:2022 or 1975:, not {text!r}.")
    first, last = (int(year) if year else None for year in (match[1], match[3]))
    if first and last and first > last:
        raise OptionError(f"--years {text} runs backwards.")
    return (first, last) if match[2] else (first, first)


def _roles(values: list[str]) -> dict[str, str] | list[str] | None:
    if not any("=" in value for value in values):
        return _split(values)
    # A heading may hold commas, so only one that a role follows starts a new pair.
    pairs = [pair for value in values for pair in re.split(r",(?=\s*\w+=)", value)]
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise OptionError(f"--columns takes ROLE=HEADING, such as age=Edad, not {bad[0]!r}.")
    return {role.strip(): heading for role, _, heading in (pair.partition("=") for pair in pairs)}
