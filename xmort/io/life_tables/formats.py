"""From a source to sheets, or straight to records where its format says what its numbers are."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import DEATHS, SELECT_YEAR
from xmort.core.recipe import Kind, kind_of
from xmort.core.table import Table
from xmort.errors import OptionError, ReadError
from xmort.io import limits
from xmort.io.archive import netcdf_in_memory
from xmort.io.files import File, Unpacker, parsing
from xmort.io.formats.typed import R_DATA, Frame, only_numbers_rows, with_parts_joined
from xmort.io.life_tables.frames import long_records
from xmort.io.life_tables.hmd import best_files, read_hmd
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import Origin, Records
from xmort.io.life_tables.row_filter import row_filter
from xmort.io.life_tables.soa import entry_records
from xmort.io.life_tables.soa_files import exported_entry, is_xml, xtbml_entry
from xmort.io.sheets import Sheet
from xmort.io.sources import tables_in
from xmort.io.vocabulary.words import (
    COUNTS,
    QUANTITIES,
    RATES,
    per_in,
    quantity_of,
    role_of,
    unit_in,
)

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n\x1a\n")


def flattened(sources: Sequence[Source | Sequence[Source]]) -> list[Source]:
    """A reader's arguments, each of which may be a list of sources."""
    many = (list, tuple, Iterator)
    flat: list = [one for item in sources for one in (item if isinstance(item, many) else [item])]
    if not flat:
        raise OptionError("Give at least one file to read.")
    return flat


def parts_of(
    source: Source, index: int, settings: Settings
) -> Iterator[tuple[Origin, Sheet | Records]]:
    """The tables in the source number ``index``. Each sheet comes with its account open."""
    for file in _files_of(source, index, settings):
        name = file.name if isinstance(file, File) else file.file
        origin = Origin(name, source=index, in_folder=file.is_member)
        for table in _tables_of(file, origin, settings):
            if not isinstance(table, Records):
                origin = replace(origin, sheet=table.name)
            part = table if isinstance(table, Records) else _interpreted(table, origin, settings)
            if isinstance(part, Sheet):
                settings.ledger.account(part)
            else:
                settings.ledger.used += part.count()
            yield origin, part
        settings.ledger.balance()


def _files_of(source: Source, index: int, settings: Settings) -> Iterator[File | Frame]:
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if isinstance(source, pd.DataFrame):
        has_index = source.index.dtype.kind not in "iu" or not only_numbers_rows(source)
        yield Frame(f"DataFrame {index + 1}", "", source, has_index)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        yield Frame(name := f"Array {index + 1}", "", _long_frame(name, source), has_index=False)
    elif isinstance(source, str | os.PathLike):
        selects = settings.populations or np.isfinite(settings.years).any()
        lines = partial(row_filter, settings=settings) if selects else None
        unpacker = Unpacker(settings, partial(best_files, settings=settings), lines)
        yield from with_parts_joined(unpacker.files_at(Path(source)))
    else:
        raise OptionError(
            f"A source is a path, a DataFrame or an xarray object, not {type(source).__name__}."
        )


def _tables_of(
    file: File | Frame, origin: Origin, settings: Settings
) -> Sequence[Sheet | Frame | Records]:
    if isinstance(file, File) and file.kept_rows is None:
        if file.data.startswith(_NETCDF):
            with parsing(file.name, "NetCDF file"), netcdf_in_memory(file.data) as dataset:
                return [Frame.of(file, _long_frame(file.name, dataset))]
        if is_xml(file.data):
            return [entry_records(xtbml_entry(origin, file.data), settings)]
        if settings.purpose != "scale" and (records := read_hmd(origin, file.data, settings)):
            return records
    tables = list(tables_in(file, settings))
    if isinstance(file, File) and R_DATA.match(file.data):
        _warn_of_row_names([table for table in tables if isinstance(table, Frame)], settings)
    prose = [
        table.cells[:300]
        for table in tables
        if isinstance(table, Sheet) and table.name
        if len(table.cells) < 1000 and not table.holds_numbers()
    ]
    notes = tuple(cell for cells in prose for cell in cells if isinstance(cell, str))
    return [replace(t, notes=notes) if notes and isinstance(t, Sheet) else t for t in tables]


def _warn_of_row_names(frames: list[Frame], settings: Settings) -> None:
    """In R, the rows of a subset keep their numbers, which only a 0 or a year cannot be."""
    for frame in frames:
        index = frame.data.index
        if frame.has_index and index.dtype.kind == "i" and 0 < index.min() < 1500:
            text = f"the row names from {index.min()} are read as labels, but may only count rows"
            settings.ledger.assume(frame.file, text, "Put ages in a column.")


def _interpreted(table: Sheet | Frame, origin: Origin, settings: Settings) -> Sheet | Records:
    if isinstance(table, Sheet):
        entry = exported_entry(origin, table, settings.decimal)
        return entry_records(entry, settings) if entry else table
    # A Stata variable's label stands in for a name that says nothing.
    better = {
        name: text
        for name, text in table.descriptions.items()
        if _is_known(text) and not _is_known(name) and name not in settings.roles.values()
    }
    if table.descriptions:
        table = replace(table, data=_in_plain_units(table, better, settings).rename(columns=better))
    records = None if settings.purpose == "scale" else long_records(origin, table, settings)
    return records or table.sheet(settings)


def _in_plain_units(table: Frame, renamed: dict[str, str], settings: Settings) -> pd.DataFrame:
    """The data without the scales that only the labels of its variables state."""
    data = table.data.copy()
    roles = {heading: role for role, heading in settings.roles.items() if role in QUANTITIES}
    for name in data.select_dtypes("number").columns.difference(list(renamed)):
        text = "" if per_in(name) or unit_in(name) else table.descriptions.get(name, "")
        quantity = roles.get(name) or quantity_of(name) or quantity_of(text)
        if quantity in COUNTS and (unit := unit_in(text)):
            data[name] = data[name].astype(float) * unit
        elif quantity in RATES and not settings.scale and (per := per_in(text)):
            data[name] = data[name].astype(float) / per
    return data


def _is_known(heading: str) -> bool:
    return bool(quantity_of(heading) or role_of(heading) not in (None, "value"))


def _long_frame(name: str, data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """The variables of a Dataset that vary by age."""
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=data.name or "value")
    if (kind := kind_of(data)) in (Kind.FORECAST, Kind.BACKTEST, Kind.FIT, Kind.EVALUATION):
        opener = "xmort.load" if "format_version" in data.attrs else "xarray.open_dataset"
        raise ReadError(f"{name} is a saved {kind}, not a life table. Open it with {opener}.")
    if "log_mx_error" in data:  # Its last `mx` is that of one age, and not of the open group.
        raise ReadError(
            f"{name} is a graduation. Its life table is `point`; open a saved one with xmort.load."
        )
    if SELECT_YEAR in data.dims:
        raise ReadError(f"{name} is a select table already. Open a saved one with xmort.load.")
    age = next((dim for dim in data.dims if role_of(str(dim)) == "age"), None)
    variables = [array for array in data.data_vars.values() if age in array.dims]
    if not variables:
        raise ReadError(f"{name} has no variable with an `age` dimension.")
    dims = list(dict.fromkeys(dim for array in variables for dim in array.dims))
    limits.check_sheet(name, math.prod(data.sizes[dim] for dim in dims), len(dims + variables))
    if unlabelled := [dim for dim in dims if dim not in data.coords]:
        raise ReadError(f"The `{unlabelled[0]}` dimension of {name} has no labels.")

    table = xr.Dataset({_heading(array): array.variable for array in variables})
    for array in variables:
        is_shares = _heading(array) == "dx" and age == "age" and data[age].dtype.kind in "iuf"
        if is_shares and "ex" not in table:
            stored = Table.stored(array.transpose(..., "age"))
            if stored.own_rate:
                table["ex"] = stored.open_expectancy().where(array.age == array.age[-1]).variable
    labels = {dim: data[dim].values for dim in dims}
    for dim in dims:
        if dim != age and role_of(str(dim)) not in ("year", "cohort", "sex"):
            labels[dim] = labels[dim].astype(str)
    if "age_width" in data.coords and data["age_width"].dims == (age,):
        labels[age] = np.array(list(map(_age_label, labels[age], data["age_width"].values)))
    frame = table.assign_coords(labels).to_dataframe(dim_order=dims).reset_index()
    for scalar, coord in data.coords.items():
        if coord.ndim == 0 and scalar in ("year", "birth_year", "sex", "population"):
            frame.insert(0, scalar, coord.item())
    if any(array.attrs.get("basis") == "cohort" for array in variables):
        frame = frame.rename(columns={"year": "cohort"})
    return frame


def _heading(array: xr.DataArray) -> str:
    quantity = str(array.attrs.get("quantity", array.name))
    if quantity in (DEATHS, *QUANTITIES):
        heading = "dx" if quantity == DEATHS else quantity
    else:
        heading = f"{array.name} {array.attrs.get('long_name', '')}".strip()
    units = str(array.attrs.get("units", ""))
    return f"{heading} ({units})" if per_in(units) or unit_in(units) else heading


def _age_label(start: float, width: float) -> str:
    if not np.isfinite(width):
        return f"{start:.0f}+"
    return f"{start:.0f} to under {start + width:.0f}"
