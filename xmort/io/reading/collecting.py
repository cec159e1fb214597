"""From the caller's sources to the records that were asked for."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.reading.cells import NUMBER, Sheet, load_sheets
from xmort.io.reading.choosing import chosen
from xmort.io.reading.columns import with_stated_columns
from xmort.io.reading.frames import array_sheet, frame_sheet
from xmort.io.reading.general import read_sheet
from xmort.io.reading.hmd import read_hmd
from xmort.io.reading.netcdf import SIGNATURES, netcdf_sheet
from xmort.io.reading.options import Request
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.sources import files_at
from xmort.io.reading.xtbml import is_xml, xtbml_sheet
from xmort.schema.labels import shortlist

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray

_MANY_NUMBERS = 60
_NO_TABLE = (
    "no table with ages and mortality was found. Name the columns with columns= "
    "(--columns), as in columns={'age': 'Edad', 'qx': 'Riesgo'}"
)


def collect(sources: Sequence[Source], request: Request) -> list[Records]:
    """Read every source, then label and select as the options say."""
    if not sources:
        raise OptionError("Give at least one file to read.")
    reader = _Reader(request)
    found = []
    for index, source in enumerate(sources):
        ours = list(reader.records_of(source, index))
        if not ours or index == len(sources) - 1:
            reader.check_options()
        if not ours:
            name = source if isinstance(source, str | os.PathLike) else type(source).__name__
            raise ReadError(f"{name}: {_NO_TABLE}.")
        found += ours
    for label in reader.skipped:
        warn(f"{label} holds numbers but was skipped: {_NO_TABLE}.", DataWarning)
    for records in found:
        _check_complete(records)
    return chosen(_periods_first(found), request, len(sources))


class _Reader:
    """Reads sources, and remembers which of the options found something to apply to."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.sheets_seen: list[str] = []
        self.options_met: set[object] = set()
        self.skipped: list[str] = []

    def records_of(self, source: Source, index: int) -> Iterator[Records]:
        if isinstance(source, pd.Series):
            source = source.to_frame("value" if source.name is None else source.name)
        if isinstance(source, pd.DataFrame):
            yield from self._read([frame_sheet(f"DataFrame {index + 1}", source)], index)
        elif isinstance(source, xr.Dataset | xr.DataArray):
            yield from self._read([array_sheet(f"Array {index + 1}", source)], index)
        elif isinstance(source, str | os.PathLike):
            for file, data in files_at(Path(source), self.request):
                yield from self._read_file(file.name, data, index, in_folder=file.is_member)
        else:
            raise OptionError(
                f"A source is a path, a DataFrame or an xarray object, not {type(source).__name__}."
            )

    def check_options(self) -> None:
        request = self.request
        if absent := [sheet for sheet in request.sheets if sheet not in self.options_met]:
            there = shortlist(self.sheets_seen, 12) or "none"
            raise OptionError(f"There is no sheet {absent[0]!r}. The sheets are: {there}.")
        if absent := [
            request.roles[role] for role in request.roles if role not in self.options_met
        ]:
            raise OptionError(f"`columns` names the heading {absent[0]!r}, which no file has.")

    def _read_file(self, name: str, data: bytes, index: int, *, in_folder: bool) -> list[Records]:
        request = self.request
        if data.startswith(SIGNATURES):
            sheets = [netcdf_sheet(name, data)]
        elif is_xml(data):
            sheets = [xtbml_sheet(name, data)]
        elif not (request.roles or request.headings or request.decimal) and (
            found := read_hmd(Origin(name, source=index), data)
        ):
            return found
        else:
            sheets = self._wanted(load_sheets(name, data))
        return self._read(sheets, index, in_folder=in_folder)

    def _wanted(self, sheets: list[Sheet]) -> list[Sheet]:
        self.sheets_seen += [sheet.name for sheet in sheets if sheet.name]
        if not self.request.sheets or not any(sheet.name for sheet in sheets):
            return sheets
        names = [sheet.name.strip().casefold() for sheet in sheets]
        positions = set()
        for wanted in self.request.sheets:
            if (name := str(wanted).strip().casefold()) in names:
                positions.add(names.index(name))
            elif isinstance(wanted, int) and 0 <= wanted < len(sheets):
                positions.add(wanted)
            else:
                continue
            self.options_met.add(wanted)
        return [sheets[position] for position in sorted(positions)]

    def _read(self, sheets: list[Sheet], index: int, *, in_folder: bool = False) -> list[Records]:
        found = []
        for sheet in sheets:
            sheet, roles = with_stated_columns(sheet, self.request)
            self.options_met |= roles
            origin = Origin(sheet.file, sheet.name, index)
            if ours := read_sheet(sheet, origin, self.request, in_folder=in_folder):
                found += ours
            elif (sheet.kinds[sheet.codes] == NUMBER).sum() >= _MANY_NUMBERS:
                self.skipped.append(sheet.label)
            else:
                self.request.notes.append(f"{sheet.label} holds no table.")
        return found


def _periods_first(found: list[Records]) -> list[Records]:
    """Cohort tables are never mixed with period tables."""
    periods = [records for records in found if not records.is_cohort]
    if 0 < len(periods) < len(found):
        cohorts = dict.fromkeys(str(records.origin) for records in found if records.is_cohort)
        warn(f"Cohort tables were left out: {shortlist(cohorts)}.", DataWarning)
    return periods or found


def _check_complete(records: Records) -> None:
    """Refuse a file whose last year stops at a younger age than all its others reach."""
    age, sex, year = records.age, records.sex, records.year
    if np.isinf(records.width[-1]) or age[-1] == age.max():
        return
    peers = records.population == records.population[-1]
    last_row = records.row == records.row[-1]
    curve = year * 4 + sex
    cut = peers & np.isin(curve, curve[last_row])
    if age[-1] >= 80:
        peers &= np.isin(sex, sex[last_row])
    others = pd.Series(age[peers & ~cut]).groupby(curve[peers & ~cut]).max()
    if len(others) and age[cut].max() == age[-1] < others.min():
        raise ReadError(
            f"{records.origin} is truncated: it stops on row {records.row[-1] + 1} at age "
            f"{age[-1]}, but its earlier tables go on to age {others.min()}."
        )
