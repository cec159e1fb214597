"""R's rda and rds files: data frames, matrices, and the objects of StMoMo and demography.

They are parsed by the library rdata, and no R code is run.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import OptionError, ReadError
from xmort.io import limits
from xmort.io.reading.formats.frames import frame_parts, library, parsing
from xmort.io.reading.options import Settings
from xmort.io.reading.records import Origin, Records
from xmort.io.reading.vocabulary.quantities import COUNTS, quantities_of, quantity_of
from xmort.io.reading.vocabulary.words import role_of, sex_named
from xmort.io.sheets import Sheet
from xmort.kernels.arrays import Floats

# An rda file has a first line of its own. Then come the encoding and the version of the format.
_SIGNATURE = re.compile(
    rb"(RD[XAB][23]\n)?(?:X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}|B\n[\2\3]\0\0\0)"
)


def read_r_data(origin: Origin, data: bytes, settings: Settings) -> list[Sheet | Records] | None:
    """The tables in an R file, or those that ``table=`` or ``sheet=`` names."""
    if not (match := _SIGNATURE.match(data)):
        return None
    rdata = library("rdata", origin, "R data")
    limits.check_bytes(origin.file, len(data), limits.R_BYTES)
    with parsing(origin, "R data"):
        builders = {
            name: partial(_within_limits, origin, name, build)
            for name, build in rdata.parser.DEFAULT_ALTREP_MAP.items()
        }
        parsed = rdata.parser.parse_data(
            data, altrep_constructor_dict=builders, extension=".rda" if match[1] else ".rds"
        )
        objects = rdata.conversion.convert(parsed, default_encoding="utf_8")
        frames = dict(_frames("", objects))
    if not frames:
        raise ReadError(f"{origin} holds no data frame, matrix, StMoMoData or demogdata object.")
    if settings.table is not None:
        if str(settings.table) not in frames:
            raise OptionError(
                f"{origin} has no table {settings.table!r}; it has {shortlist(frames, 12)}."
            )
        settings.applied.add(("table", settings.table))
        frames = {str(settings.table): frames[str(settings.table)]}
    names = list(frames)
    return [
        part
        for name in (names[at] for at in settings.pick_sheets(names))
        for part in frame_parts(replace(origin, sheet=name), frames[name], settings)
    ]


def _within_limits(origin: Origin, kind: bytes, build: Callable, state: Any) -> Any:
    """Check a compact sequence's size before building it: R stores 1:n in three numbers."""
    if kind.startswith(b"compact"):
        limits.check_sheet(origin.file, int(state.value[0]), 1)
    return build(state)


def _frames(name: str, item: object) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table in an R object, by name. A list is searched through."""
    if isinstance(item, pd.DataFrame):
        is_numbered = item.index.astype(str).str.isdigit().all() and "age" in map(
            role_of, map(str, item)
        )
        yield name, item.reset_index(drop=True) if is_numbered else item
    elif isinstance(item, xr.DataArray) and item.ndim == 2:
        yield name, item.to_pandas().rename_axis(index=None, columns=None)
    elif isinstance(item, xr.DataArray) and item.ndim > 2:
        yield name, item.to_dataframe("value").reset_index()
    elif not isinstance(item, dict):
        return
    elif {"Dxt", "Ext", "ages", "years"} <= set(item):
        yield name, _stmomo(item)
    elif {"rate", "age", "year"} <= set(item) and isinstance(item["rate"], dict):
        if _text(item, "type") in ("mortality", ""):
            series = [_demogdata(item, sex) for sex in item["rate"]]
            yield name, pd.concat(series, ignore_index=True)
    elif (frame := _by_own_labels(item)) is not None:
        yield name, frame
    else:
        # Side by side, names such as Dx and Nx say more than each does alone.
        keys = list(map(str, item))
        for key, quantity, member in zip(keys, quantities_of(keys), item.values(), strict=True):
            is_count = quantity in COUNTS and quantity != quantity_of(key)
            yield from _frames(f"{name} {quantity if is_count else key}".strip(), member)


def _by_own_labels(item: dict) -> pd.DataFrame | None:
    """A list with a vector of ages, perhaps one of years, and vectors or matrices to match."""
    arrays = {str(k): v for k, v in item.items() if isinstance(v, np.ndarray | xr.DataArray)}
    roles = {role_of(key): key for key, array in reversed(arrays.items()) if array.ndim == 1}
    if "age" not in roles:
        return None
    labels = {
        role: np.asarray(arrays.pop(roles[role])) for role in ("age", "year") if role in roles
    }
    shape = tuple(map(len, labels.values()))
    columns = {
        key: _numbers(array if array.shape == shape else array.T).ravel()
        for key, array in arrays.items()
        if array.dtype.kind in "iuf" and array.shape in (shape, shape[::-1])
    }
    index = pd.MultiIndex.from_product(list(labels.values()), names=list(labels))
    return pd.DataFrame(columns, index).reset_index() if columns else None


def _stmomo(item: dict) -> pd.DataFrame:
    deaths, exposure = _numbers(item["Dxt"]), _numbers(item["Ext"])
    if _text(item, "type") == "initial":
        exposure = exposure - deaths / 2  # Those who die are exposed for half the year.
    return _long(
        item, item["ages"], item["years"], _text(item, "series"), deaths=deaths, exposure=exposure
    )


def _demogdata(item: dict, series: str) -> pd.DataFrame:
    values = {"mx": _numbers(item["rate"][series])}
    if series in (item.get("pop") or {}):
        exposure = _numbers(item["pop"][series])
        values |= {
            "deaths": np.where(exposure == 0, 0, values["mx"] * exposure),
            "exposure": exposure,
        }
    return _long(item, item["age"], item["year"], str(series), **values)


def _long(item: dict, ages: object, years: object, series: str, **matrices: Floats) -> pd.DataFrame:
    """Matrices of age by year. A series is a sex, or else a population."""
    index = pd.MultiIndex.from_product([_numbers(ages), _numbers(years)], names=["age", "year"])
    frame = pd.DataFrame(
        {name: values.ravel() for name, values in matrices.items()}, index
    ).reset_index()
    sex, label = sex_named(series), _text(item, "label")
    labels = {"sex": sex, "population": label if sex or len(item.get("rate", ())) < 2 else series}
    return frame.assign(**{name: value for name, value in labels.items() if value})


def _numbers(values: Any) -> Floats:
    values = values.values if isinstance(values, xr.DataArray) else values
    numbers: Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return np.where(np.isinf(numbers), np.nan, numbers)  # A rate with no exposure.


def _text(item: dict, key: str) -> str:
    return "" if item.get(key) is None else " ".join(map(str, np.ravel(item[key])))
