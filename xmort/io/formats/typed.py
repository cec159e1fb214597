"""Typed data: DataFrames, and Parquet, Stata and R files, with their value labels.

R data is parsed by the library rdata, and no R code is run.
"""

import importlib
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from types import ModuleType
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import OptionError, ReadError
from xmort.io import limits
from xmort.io.files import File, parsing
from xmort.io.options import FileOptions
from xmort.io.sheets import Sheet
from xmort.io.vocabulary.words import COUNTS, quantities_of, quantity_of, role_of, sex_named
from xmort.kernels.arrays import Floats

PARQUET = b"PAR1"
# Before version 13: the release, the order of bytes, and the constants 1 and 0.
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")
# An rda file has a first line of its own. Then come the encoding and the version of the format.
R_DATA = re.compile(rb"(RD[XAB][23]\n)?(?:X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}|B\n[\2\3]\0\0\0)")

_PARTITION = r"[/\\](\w+)=([^/\\]+)"
# As dask, Spark, Arrow, DuckDB and Polars name the parts of one table.
_PART = re.compile(
    rf"(.*?)(?:{_PARTITION})*[/\\](?:(?:part|chunk)[-_.]?\d|data_\d{{1,3}}\.|[0-9a-f-]{{32}}|0\d*\.)"
    r"[^/\\]*"
)


@dataclass(frozen=True, eq=False)
class Frame:
    """A DataFrame, and where it comes from."""

    file: str
    name: str
    data: pd.DataFrame
    has_index: bool
    """Whether the index holds labels. One that merely numbers the rows could pass for ages."""
    is_member: bool = False
    descriptions: Mapping[str, str] = field(default_factory=dict)
    """What the file says of each column, beside its name."""

    @classmethod
    def of(cls, file: File, data: pd.DataFrame, name: str = "") -> "Frame":
        """A frame from a file, where an index with no name is kept only if it says something."""
        index = data.index
        is_named = any(index.names) and not str(index.name).startswith("__")
        # pandas counts the rows from 0, and R from 1.
        is_counted = isinstance(index, pd.RangeIndex) or list(index[:9]) == list(range(1, 10))
        has_index = is_named or not (is_counted or only_numbers_rows(data) or index.name)
        return cls(file.name, name, data, has_index, file.is_member)

    def sheet(self, options: FileOptions) -> Sheet:
        """The frame as it would look in a spreadsheet."""
        data = self.data
        has_index = self.has_index and len(options.headings) != data.shape[1]
        index = data.index.to_frame(index=False).iloc[:, : None if has_index else 0]
        stub = ["" if level is None else level for level in data.index.names][: index.shape[1]]
        # Columns that pandas has merely numbered could pass for ages; the headings are in a row.
        is_numbered = isinstance(data.columns, pd.RangeIndex) and data.columns.name is None
        has_text = any(dtype.kind not in "iuf" for dtype in data.dtypes)
        is_replaced = options.headings and list(data.columns) == list(range(data.shape[1]))
        levels = 0 if is_replaced or (is_numbered and has_text) else data.columns.nlevels
        header = [
            [*(stub if level == levels - 1 else [""] * len(stub)), *_headings(data, level)]
            for level in range(levels)
        ]
        # A pivot's columns have a name, which alone says that they are years of birth.
        title: list = [["cohort"] for name in data.columns.names if role_of(str(name)) == "cohort"]
        columns = [column for part in (index, data) for _, column in part.items()]
        sheet = Sheet.from_columns(self.file, self.name, [*title, *header], columns)
        return replace(sheet, added_rows=len(title), descriptions=self.descriptions)


def only_numbers_rows(data: pd.DataFrame) -> bool:
    """Whether an unnamed index of whole numbers stands beside columns that label the rows."""
    if data.index.names != [None] or not all(str(label).isdecimal() for label in data.index[:100]):
        return False
    roles = {role_of(str(heading)) for heading in data.columns.get_level_values(-1)}
    are_years = all(1500 < int(label) < 2500 for label in data.index[:100])
    return bool(roles & {"age", "year", "cohort"}) and not (are_years and "year" not in roles)


def _headings(data: pd.DataFrame, level: int) -> list[object]:
    headings = data.columns.get_level_values(level)
    return ["" if pd.isna(h) or str(h).startswith("Unnamed: ") else h for h in headings]


def with_parts_joined(files: Iterable[File]) -> Iterator[File | Frame]:
    """The files, with one frame in place of the parts of each Parquet table."""

    def table_of(file: File) -> str | None:
        is_parquet = file.is_member and file.data.startswith(PARQUET)
        return part[1] if is_parquet and (part := _PART.fullmatch(file.name)) else None

    for table, parts in groupby(files, table_of):
        if table is None:
            yield from parts
            continue
        frames, rows = [], 0
        for part in sorted(parts, key=lambda part: (len(part.name), part.name)):
            frames.append(frame := parquet_frame(part))
            limits.check_sheet(table, rows := rows + len(frame.data), frame.data.shape[1])
        filled = [part.data for part in frames if len(part.data)] or [frame.data]
        data = pd.concat(filled, ignore_index=not frame.has_index)
        yield replace(frame, file=table, data=data)


def parquet_frame(file: File) -> Frame:
    """The frame in a Parquet file, within the limits on size."""
    parquet = _library("pyarrow.parquet", file, "a Parquet file")
    with parsing(file.name, "Parquet file"):
        about = parquet.read_metadata(io.BytesIO(file.data))
        limits.check_sheet(file.name, about.num_rows, about.num_columns)
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        limits.check_bytes(file.name, size, limits.FILE_BYTES, packed=len(file.data))
        # As dictionaries, long labels are not copied to every row.
        paths = [about.schema.column(index).path for index in range(about.num_columns)]
        table = parquet.ParquetFile(io.BytesIO(file.data), read_dictionary=paths)
        data = table.read(use_threads=False).to_pandas(use_threads=False)
        decimals = [c.name for c in table.schema_arrow if str(c.type).startswith("decimal")]
        data = data.astype({name: float for name in decimals if name in data})
    # The parts of a partitioned table have some of their labels in their folders' names.
    pairs = re.findall(rf"{_PARTITION}(?=[/\\])", file.name)
    return Frame.of(file, data.assign(**{k: unquote(v) for k, v in pairs if k not in data}))


def stata_frame(file: File) -> Frame:
    """The frame in a Stata file."""
    stream = io.BytesIO(file.data)
    with parsing(file.name, "Stata file"), pd.read_stata(stream, iterator=True) as dta:
        descriptions = dta.variable_labels()
        # pandas refuses to give two codes one label, so each has its code until it is read.
        for labels in dta.value_labels().values():
            labels.update({code: f"{label}\0{code}" for code, label in labels.items()})
        data = dta.read(limits.SHEET_CELLS // max(len(descriptions), 1) + 1)
        for name in data.select_dtypes("category"):
            data[name] = data[name].map(lambda c: c.split("\0")[0] if isinstance(c, str) else c)
    return replace(Frame.of(file, data.reset_index(drop=True)), descriptions=descriptions)


def r_frames(file: File, options: FileOptions) -> list[Frame]:
    """The tables in an R file, or those that ``table=`` or ``sheet=`` names."""
    rdata = _library("rdata", file, "R data")
    limits.check_bytes(file.name, len(file.data), limits.R_BYTES)
    with parsing(file.name, "R data file"):
        builders = {
            name: partial(_within_limits, file.name, name, build)
            for name, build in rdata.parser.DEFAULT_ALTREP_MAP.items()
        }
        extension = ".rda" if file.data.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(
            file.data, altrep_constructor_dict=builders, extension=extension
        )
        _drop_code(parsed.object, rdata.parser.RObjectType)
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, **_R_CLASSES}
        objects = rdata.conversion.convert(
            parsed, constructor_dict=classes, default_encoding=options.encoding or "utf_8"
        )
        frames = dict(_frames("", objects))
    if not frames:
        raise ReadError(f"{file.name} holds no data frame, matrix, StMoMoData or demogdata object.")
    if options.table is not None:
        if str(options.table) not in frames:
            raise OptionError(
                f"{file.name} has no table {options.table!r}; it has {shortlist(frames, 12)}."
            )
        options.applied.add(("table", options.table))
        frames = {str(options.table): frames[str(options.table)]}
    return [Frame.of(file, frames[n], n) for n in options.pick_sheets(file.name, list(frames))]


def _drop_code(root: Any, types: Any) -> None:
    """Turn functions and their kin into NULL, in place: rdata cannot convert them all."""
    code = (types.CLO, types.ENV, types.LANG, types.BCODE, types.PROM, types.EXTPTR)
    waiting = [root]
    while waiting:
        item = waiting.pop()
        if item.info.type in code:
            item.info = replace(item.info, type=types.NILVALUE, object=False)
            item.attributes = None
        elif item.info.type in (types.LIST, types.VEC):
            waiting += [*item.value, *filter(None, [item.attributes])]


def _labelled(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    """A column from Stata or SPSS, as the package haven keeps it."""
    named = attrs.get("labels")
    pairs = named.to_series().items() if isinstance(named, xr.DataArray) else ()
    labels = {code: name for name, code in pairs}
    return pd.Categorical([labels.get(code, code) for code in np.ma.asarray(codes).tolist()])


def _factor(codes: Any, attrs: Mapping[str, Any]) -> pd.Categorical:
    levels = np.array([*map(str, attrs["levels"]), None], dtype=object)
    return pd.Categorical(levels[np.nan_to_num(_numbers(codes)).astype(int) - 1])


def _times(seconds: Any, attrs: Mapping[str, Any]) -> Any:
    """R's date-times, as readxl makes of every date. With no zone they are local, as in R."""
    zone = next(map(str, np.ravel(attrs.get("tzone", ""))), "") or "tzlocal()"
    times = pd.to_datetime(_numbers(seconds), unit="s", errors="coerce", utc=True)
    return times.tz_convert(zone).tz_localize(None).array


_R_CLASSES = {
    "POSIXct": _times,
    "factor": _factor,  # That of rdata takes seconds where the cells have names.
    "haven_labelled": _labelled,
    "labelled": _labelled,
    "Date": lambda days, _: pd.to_datetime(_numbers(days), unit="D", errors="coerce").array,
}


def _within_limits(file: str, kind: bytes, build: Callable, state: Any) -> Any:
    """Check a compact sequence's size before building it: R stores 1:n in three numbers."""
    if kind.startswith(b"compact"):
        limits.check_sheet(file, int(state.value[0]), 1)
    return build(state)


def _frames(name: str, item: object) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each table in an R object, by name. A list is searched through."""
    if isinstance(item, pd.DataFrame):
        yield name, item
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
    labels = {dim: np.asarray(arrays.pop(roles[dim])) for dim in ("age", "year") if dim in roles}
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
    counts = {"deaths": deaths, "exposure": exposure}
    return _long(item, item["ages"], item["years"], _text(item, "series"), counts)


def _demogdata(item: dict, series: str) -> pd.DataFrame:
    values = {"mx": _numbers(item["rate"][series])}
    if series in (item.get("pop") or {}):
        exposure = _numbers(item["pop"][series])
        deaths = np.where(exposure == 0, 0, values["mx"] * exposure)
        values |= {"deaths": deaths, "exposure": exposure}
    return _long(item, item["age"], item["year"], str(series), values)


def _long(item: dict, ages: object, years: object, series: str, matrices: dict) -> pd.DataFrame:
    """Matrices of age by year. A series is a sex, or else a population."""
    index = pd.MultiIndex.from_product([_numbers(ages), _numbers(years)], names=["age", "year"])
    frame = pd.DataFrame({q: values.ravel() for q, values in matrices.items()}, index).reset_index()
    sex, label = sex_named(series), _text(item, "label")
    labels = {"sex": sex, "population": label if sex or len(item.get("rate", ())) < 2 else series}
    return frame.assign(**{name: value for name, value in labels.items() if value})


def _numbers(values: Any) -> Floats:
    values = values.values if isinstance(values, xr.DataArray) else values
    numbers: Floats = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    return np.where(np.isinf(numbers), np.nan, numbers)  # A rate with no exposure.


def _text(item: dict, key: str) -> str:
    return "" if item.get(key) is None else " ".join(map(str, np.ravel(item[key])))


def _library(module: str, file: File, kind: str) -> ModuleType:
    """One of the libraries in the extra ``formats``."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ReadError(
            f'{file.name} is {kind}. To read it, run: pip install "xmort[formats]"'
        ) from error
