"""What was understood of some files, and what in them deserves a second look."""

from __future__ import annotations

import datetime
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

import numpy as np
import xarray as xr

from xmort.core.labels import places, shortlist, spans, year_step
from xmort.core.plausibility import spikes
from xmort.core.table import Table
from xmort.errors import DataWarning, ReadError, TableError, XmortError
from xmort.io.life_tables.assemble import DIMS
from xmort.io.life_tables.checks import oddities
from xmort.io.life_tables.formats import Source
from xmort.io.life_tables.options import ReadOptions
from xmort.io.life_tables.reading import Reading
from xmort.io.life_tables.records import UNKNOWN, Records
from xmort.io.vocabulary.labels import OLD_TERRITORY
from xmort.io.vocabulary.words import QUANTITIES
from xmort.kernels.lifetable import life_expectancy_at

_JUMP_YEARS = 3.0


@dataclass(frozen=True)
class Inspection:
    """What :func:`xmort.inspect` found. Printing it gives a summary.

    Examples
    --------
    >>> xmort.datasets.usa().sel(year=slice(2010, None)).mort.export("usa.csv")
    >>> xmort.inspect("usa.csv").sexes
    ['female', 'male']
    """

    files: list[str]
    """The files that held tables."""
    quantities: list[str]
    """The columns that were recognised."""
    used: list[str]
    """Those from which the life table was made."""
    populations: list[str]
    sexes: list[str]
    years: str
    ages: str
    zeros: list[str]
    """Where there are no deaths."""
    gaps: list[str]
    """The years that are missing inside a series."""
    suspicious: list[str]
    """Values that may be mistakes, wars or epidemics."""
    filled: list[str]
    """Everything that was filled, smoothed or assumed."""
    notes: list[str]
    """What was passed over or rescaled."""
    problem: str | None
    """Why no life table can be made, if none can."""
    table: xr.DataArray | None = field(repr=False, compare=False)
    """The life table that :func:`xmort.read` gives."""
    account: list[str] = field(default_factory=list)
    """How many numbers were used, and a line for each reason that any were passed over."""

    def summary(self) -> dict[str, list[str]]:
        """Each heading of the printed summary, with its lines."""
        table = f"from {' and '.join(self.used)}" if self.used else f"none. {self.problem}"
        return {
            "Files": _first(self.files),
            "Quantities": [", ".join(self.quantities)],
            "Life table": [table],
            "Populations": [shortlist(self.populations, 8) or "one, not named"],
            "Sexes": [", ".join(self.sexes) or "not stated; give it with sex= (--sex)"],
            "Years": [self.years],
            "Ages": [self.ages],
            "Zeros": self.zeros or ["none"],
            "Gaps": self.gaps or ["none"],
            "Suspicious": self.suspicious or ["none"],
            "Filled": self.filled or ["nothing"],
            "Notes": _first([n for n in self.notes if n not in self.account]) or ["none"],
            "Account": self.account,
        }

    def __str__(self) -> str:
        return "\n".join(
            textwrap.fill(
                line,
                100,
                initial_indent=("" if number else heading).ljust(13),
                subsequent_indent=" " * 15,
                break_long_words=False,
                break_on_hyphens=False,
            )
            for heading, lines in self.summary().items()
            for number, line in enumerate(lines)
        )


def inspect(*sources: Source | Sequence[Source], **options: Unpack[ReadOptions]) -> Inspection:
    """Say what :func:`xmort.read` understands of some files, and check their values.

    Parameters
    ----------
    *sources, **options
        As for :func:`xmort.read`. A life table that is already in memory is a source too.

    Returns
    -------
    Inspection
        The ranges of years and ages, zeros, gaps, suspicious values and everything that was
        filled. It takes the place of the warnings of ``read``. Print it for a summary.

    Examples
    --------
    >>> frame = pd.DataFrame({"age": [60, 61, 62, "Total"], "qx": [0.01, 0.02, 1.0, 0.3]})
    >>> xmort.inspect(frame).account
    ['6 numbers used, 1 passed over.', 'DataFrame 1, row 5: totals were not needed.']
    """
    return inspected(sources, options).inspection


class Inspected(NamedTuple):
    """An inspection, with the parsed files and what ``read`` would have said of them."""

    inspection: Inspection
    reading: Reading
    warnings: list[str]
    error: XmortError | None


def inspected(sources: Sequence[Source | Sequence[Source]], options: ReadOptions) -> Inspected:
    """Parse the sources once, keeping the warnings and any error about their values."""
    table, problem = None, None
    used: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        reading = Reading.of(sources, options, "table", QUANTITIES)
        try:
            table, used = reading.life_table()
        except (ReadError, TableError) as error:
            problem = error
    said = [str(item.message) for item in caught if issubclass(item.category, DataWarning)]
    columns, parts, filled = reading.columns, reading.records, list(said)
    if "deaths" in used:
        filled.append("Old-age rates come from a Kannisto curve, from age 95 at the latest.")
    if table is not None and table.sizes["age"] > columns.sizes["age"]:
        filled.append(f"An open group, {int(table['age'][-1])}+, was added for the survivors.")
    shown = table if table is not None else next(iter(columns.data_vars.values()))
    keys = [dim for dim in shown.dims if dim not in (*DIMS, "birth_year")]
    notes = [f"The key {key} has: {shortlist(map(str, columns[key].values), 8)}." for key in keys]
    account = reading.settings.ledger.lines()
    inspection = Inspection(
        files=reading.files,
        quantities=[str(name) for name in columns.data_vars],
        used=used,
        populations=_labels(columns, "population") or list(columns.attrs.values()),
        sexes=_labels(columns, "sex"),
        years=_years(columns, parts),
        ages=_ages(columns),
        zeros=_zeros(columns, used),
        gaps=_gaps(shown),
        suspicious=[] if table is None else _suspicious(table, columns),
        filled=list(dict.fromkeys(filled)),
        notes=list(dict.fromkeys(notes + account[1:] + reading.settings.notes)),
        problem=str(problem) if problem else None,
        table=table,
        account=account,
    )
    return Inspected(inspection, reading, list(dict.fromkeys(said)), problem)


def _first(lines: list[str]) -> list[str]:
    return lines if len(lines) <= 6 else [*lines[:5], f"and {len(lines) - 5} more"]


def _labels(columns: xr.Dataset, dim: str) -> list[str]:
    return columns[dim].values.tolist() if dim in columns.dims else []


def _years(columns: xr.Dataset, parts: list[Records]) -> str:
    if parts[0].year[0] == UNKNOWN:
        return "not stated"
    years = columns["year"].values
    text = f"{years[0]} to {years[-1]} ({len(years)})" if len(years) > 1 else str(years[0])
    if len(steps := set(np.diff(years).tolist())) == 1 and steps != {1}:
        text += f", every {steps.pop()} years"
    if any(((records.span > 1) & (records.span != OLD_TERRITORY)).any() for records in parts):
        text += "; each period goes by its middle year"
    return f"{text}; years of birth" if parts[0].is_cohort else text


def _ages(columns: xr.Dataset) -> str:
    ages, widths = columns["age"].values, columns["age_width"].values
    last = f"{ages[-1]}+" if np.isinf(widths[-1]) else f"{ages[-1] + widths[-1] - 1:.0f}"
    if (widths[:-1] == 1).all():
        return f"{ages[0]} to {last}, in single years"
    return f"{ages[0]} to {last}, in {len(ages)} groups; mort.ungroup() gives single years"


def _flagged(text: str, cells: np.ndarray, like: xr.DataArray) -> list[str]:
    return [f"{text} ({cells.sum():,}): {places(cells, like)}"] if cells.any() else []


def _zeros(columns: xr.Dataset, used: list[str]) -> list[str]:
    arrays = [columns[name] for name in used]
    return [line for a in arrays for line in _flagged(f"{a.name} is 0", a.values == 0, a)]


def _gaps(table: xr.DataArray) -> list[str]:
    if "year" not in table.dims or table.sizes["year"] < 2:
        return []
    years = table["year"].values
    lines = []
    step = year_step(years)
    if (absent := np.setdiff1d(np.arange(years[0], years[-1], step), years)).size:
        lines.append(f"not in the files: {spans(absent)}")
    like = table.isel(age=0, drop=True)
    present = ~np.isnan(table.values).all(axis=-1)
    begun = np.logical_or.accumulate(present, axis=-1)
    unfinished = np.logical_or.accumulate(present[..., ::-1], axis=-1)[..., ::-1]
    lines += _flagged("years with no values", ~present & begun & unfinished, like)
    return lines + _flagged("years after a series has ended", ~unfinished, like)


def _suspicious(table: xr.DataArray, columns: xr.Dataset) -> list[str]:
    ages, like = table["age"].values, table.isel(age=0, drop=True)
    lines = _flagged("mortality is far above or below both neighbouring ages", spikes(table), table)
    for text, fault in oddities(Table.stored(table), columns).items():
        lines += _flagged(text, *fault)
    if "year" in table.dims:
        years, expectancy = table["year"].values, life_expectancy_at(table.values, ages, ages[0])
        moves = np.abs(np.diff(expectancy, axis=-1, prepend=np.nan)) / np.diff(years, prepend=0)
        text = f"life expectancy moves by over {_JUMP_YEARS:g} years in a year"
        lines += _flagged(text, moves > _JUMP_YEARS, like)
        if (future := years[years > datetime.date.today().year]).size:
            lines.append(f"years {future[0]} to {future[-1]} lie in the future: a projection")
    return lines
