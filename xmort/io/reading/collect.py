"""From the caller's sources to the records that were asked for."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.reading.dataset.filter import apply_options
from xmort.io.reading.formats import parts_of
from xmort.io.reading.formats.typed import array_sheet, frame_sheet
from xmort.io.reading.layout.sheet import Sheet
from xmort.io.reading.layout.to_records import read_sheet
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.sources import files_at
from xmort.schema.labels import shortlist

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray

_NO_TABLE = (
    "no table with ages and mortality was found. Name the columns with columns= "
    "(--columns), as in columns={'age': 'Edad', 'qx': 'Riesgo'}"
)


def collect(sources: Sequence[Source], settings: Settings) -> list[Records]:
    """Read every source, then label and select as the options say."""
    if not sources:
        raise OptionError("Give at least one file to read.")
    skipped: list[str] = []
    found = []
    for index, source in enumerate(sources):
        ours = list(_records_of(source, index, settings, skipped))
        if not ours or index == len(sources) - 1:
            settings.check_applied()
        if not ours:
            name = source if isinstance(source, str | os.PathLike) else type(source).__name__
            raise ReadError(f"{name}: {_NO_TABLE}.")
        found += ours
    for label in skipped:
        warn(f"{label} holds numbers but was skipped: {_NO_TABLE}.", DataWarning)
    for records in found:
        _check_complete(records)
    return apply_options(_periods_first(found), settings, len(sources))


def _parts_of_source(
    source: Source, index: int, settings: Settings
) -> Iterator[tuple[Origin, Sequence[Sheet | Records]]]:
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        origin = Origin(f"DataFrame {index + 1}", source=index)
        yield origin, [frame_sheet(origin.file, source)]
    elif isinstance(source, xr.Dataset | xr.DataArray):
        origin = Origin(f"Array {index + 1}", source=index)
        yield origin, [array_sheet(origin.file, source)]
    elif isinstance(source, str | os.PathLike):
        for file, data in files_at(Path(source), settings):
            origin = Origin(file.name, source=index, in_folder=file.is_member)
            yield origin, parts_of(origin, data, settings)
    else:
        raise OptionError(
            f"A source is a path, a DataFrame or an xarray object, not {type(source).__name__}."
        )


def _records_of(
    source: Source, index: int, settings: Settings, skipped: list[str]
) -> Iterator[Records]:
    for origin, parts in _parts_of_source(source, index, settings):
        for part in parts:
            if isinstance(part, Records):
                yield part
            elif found := read_sheet(part, replace(origin, sheet=part.name), settings):
                yield from found
            elif part.holds_numbers():
                skipped.append(part.label)
            else:
                settings.notes.append(f"{part.label} holds no table.")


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
