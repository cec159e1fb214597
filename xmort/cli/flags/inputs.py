"""The files that a command takes, and the flags that say how to read them."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
import xarray as xr

import xmort
from xmort.cli.flags.options import flag_group
from xmort.errors import DataWarning, OptionError, ReadError, XmortError, warn

if TYPE_CHECKING:
    from xmort.io.life_tables.inspection import Inspected, Inspection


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
    select: Annotated[
        list[str] | None, _flag("Picks a label of a further key, as in race=Asian.", "KEY=LABEL")
    ] = None
    sum_over: Annotated[
        list[str] | None, _flag("Adds up the counts over a further key, such as race.", "KEY")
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
    encoding: Annotated[
        str | None, _flag("The encoding of text files, such as cp1250, if not detected.", "NAME")
    ] = None

    def table(self) -> xr.DataArray:
        """The period life table in the files, cut to the years asked for."""
        return self._table

    def counts(self) -> xr.Dataset | None:
        """The deaths and exposures, if the files have them for every year of the life table."""
        return self._counts

    def read_counts(self) -> xr.Dataset:
        """The deaths and exposures, even if they are too few for a life table."""
        return xmort.read_counts(self.files, **self._options())

    def data(self) -> xr.Dataset | xr.DataArray:
        """What to fit models to: the counts if the files have them, or else the life table."""
        return self._table if self._counts is None else self._counts

    def own_columns(self) -> xr.Dataset:
        """The files' own columns, as `read_table` gives them."""
        return self._parsed.reading.columns

    def paths(self) -> list[Path]:
        """Every file on disk that is read, those inside folders included."""
        from xmort.io.archive import is_archive

        if len(self.files) == 1 and is_archive(self.files[0]):
            return self.files
        settings = self._parsed.reading.settings
        return [*settings.paths, *map(Path, settings.spare_counts)]

    def titles(self) -> list[str]:
        """What the tables that were read call themselves."""
        titles = (" ".join(records.title.split()) for records in self._parsed.reading.records)
        return list(dict.fromkeys(filter(None, titles)))

    def inspect(self) -> "Inspection":
        """What was understood of the files."""
        return self._parsed.inspection

    def archive(self) -> xr.Dataset | None:
        """The saved result, if the one file is an xmort archive."""
        from xmort.io.archive import is_archive

        if len(self.files) != 1 or not is_archive(self.files[0]):
            return None
        given = [name for name, value in self._options().items() if value is not None]
        if given:
            flag = f"--{given[0].replace('_', '-')}"
            raise OptionError(
                f"{self.files[0]} is a saved result, and {flag} applies only to life tables."
            )
        return xmort.load(self.files[0])

    @cached_property
    def _parsed(self) -> "Inspected":
        from xmort.io.life_tables.inspection import inspected

        return inspected(self.files, self._options())

    @cached_property
    def _table(self) -> xr.DataArray:
        inspection, reading, said, error = self._parsed
        for message in said:
            warn(message, DataWarning)
        if inspection.table is None:
            raise error or ReadError(inspection.problem)
        if reading.records[0].is_cohort:
            raise ReadError(
                f"{reading.name} is a cohort table: its years are years of birth. The commands "
                "start from period tables, by calendar year, such as HMD's fltper_1x1."
            )
        return inspection.table

    @cached_property
    def _counts(self) -> xr.Dataset | None:
        from xmort.io.life_tables.reading import read_counts

        table, reading = self._table, self._parsed.reading
        has_counts = {"deaths", "exposure"} <= set(reading.columns.data_vars)
        if not has_counts and (self.quantity or not reading.settings.spare_counts):
            return None
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):  # Already given.
                counts = (
                    reading.counts() if has_counts else read_counts(self.files, **self._options())
                )
        except XmortError:
            return None
        if set(counts.dims) != set(table.dims):
            return None
        present = table.notnull().any("age")
        counts = counts.reindex_like(present)
        return counts if (counts["deaths"].notnull().any("age") >= present).all() else None

    def _options(self) -> Any:
        return {
            "years": _year_range(self.years) if self.years else None,
            "sex": _split(self.sex),
            "population": self.population or None,
            "quantity": _split(self.quantity),
            "columns": column_roles(self.columns) if self.columns else None,
            "sheet": self.sheet or None,
            "select": _selection(self.select) if self.select else None,
            "sum_over": _split(self.sum_over),
            "table": self.which_table,
            "scale": self.scale,
            "decimal": self.decimal,
            "encoding": self.encoding,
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


def column_roles(values: list[str]) -> dict[str, Any] | list[str] | None:
    """What ``--columns`` says, as ``columns=`` takes it. A repeated role has a list."""
    if not any("=" in value for value in values):
        return _split(values)
    pairs = _pairs(values)
    if bad := [pair for pair in pairs if "=" not in pair]:
        raise OptionError(f"--columns takes ROLE=HEADING, such as age=Edad, not {bad[0]!r}.")
    return {role: texts if texts[1:] else texts[0] for role, texts in _selection(values).items()}


def _selection(values: list[str]) -> dict[str, list[str]]:
    selection: dict[str, list[str]] = {}
    for key, equals, label in (pair.partition("=") for pair in _pairs(values)):
        if not equals:
            raise OptionError(f"--select takes KEY=LABEL, such as race=Asian, not {key!r}.")
        selection.setdefault(key.strip(), []).append(label)
    return selection


def _pairs(values: list[str]) -> list[str]:
    """A label may hold commas, so only one that a name and ``=`` follow starts a new pair."""
    return [pair for value in values for pair in re.split(r",(?=\s*\w+=)", value)]
