"""Results as NetCDF files."""

from __future__ import annotations

import inspect
import json
import math
import mmap
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any, Literal

import dask.array as da
import netCDF4
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from xarray.backends import CachingFileManager, NetCDF4DataStore

from xmort.core.labels import SELECT_YEAR
from xmort.core.recipe import FORMAT_VERSION, Kind, digest, kind_of
from xmort.core.table import OWN_RATE
from xmort.errors import ArchiveError
from xmort.io.atomic import replacing, uninterrupted
from xmort.io.streaming import Region, stream
from xmort.memory import require_memory
from xmort.metadata import described

_CHUNK_BYTES = 2**20
_SIGNATURES = (b"\x89HDF", b"CDF")
# Lists the descriptions that `save` added, so that `load` can return exactly what was saved.
_ADDED = "added_on_saving"
# The lock that xarray takes for every NetCDF file, the user's own included.
_XARRAY_LOCK = inspect.signature(NetCDF4DataStore).parameters["lock"].default


class _NetcdfLock(threading.local):
    """Guards every call of the NetCDF library, which is not thread-safe even on different files.

    xarray locks only while it moves values, not names and attributes. So its lock is held here
    around whole steps, and a thread may take it again. An interrupt waits until it is released,
    or the lock would stay held and closing the file would hang.
    """

    depth = 0

    def acquire(self, blocking: bool = True) -> bool:
        if self.depth == 0:
            with ExitStack() as held:
                held.enter_context(uninterrupted())
                if not _XARRAY_LOCK.acquire(blocking):
                    return False
                held.callback(_XARRAY_LOCK.release)
                self.held = held.pop_all()
        self.depth += 1
        return True

    def release(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self.held.close()

    def __enter__(self) -> None:
        self.acquire()

    def __exit__(self, *error: object) -> None:
        self.release()

    def __reduce__(self) -> str:
        """A lazy result that is sent to another process uses that process's lock."""
        return "_LOCK"


_LOCK: Any = _NetcdfLock()


def save(result: xr.DataArray | xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result to one NetCDF file.

    A lazy result is computed on the active dask scheduler and written block by block, so it need
    not fit in memory. The file appears only when it is complete: a failure leaves any earlier
    file at ``path`` as it was. Every variable in the file has a ``long_name``, and ``units`` where
    the CF conventions have them.

    Parameters
    ----------
    result
        A forecast, a backtest, a fit, an evaluation or an experience study; or counts, or life
        tables such as a forecast's variants; or a Dataset of figures, such as excess deaths.
    path
        The file to write or replace.

    Raises
    ------
    ArchiveError
        If the file cannot be written, or ``result`` is something else.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1990, None))
    >>> table.mort.forecast(horizon=5, n_draws=20, seed=1).mort.save("forecast.nc")
    >>> xr.load_dataset("forecast.nc")["age"].attrs["units"]
    'year'
    """
    kind = kind_of(result)
    if kind is None or (kind is Kind.FIGURES and isinstance(result, xr.DataArray)):
        raise ArchiveError(
            "An archive holds life tables, counts or a result such as a forecast, and this "
            f"{type(result).__name__} is none. Use its to_netcdf method, or xmort.export."
        )
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "dx")
    check_archive_name(path)
    with replacing(path) as partial:
        _write(result, str(kind), partial, path)


def check_archive_name(path: str | os.PathLike[str]) -> None:
    """Refuse a name that :func:`save` would refuse, as a command does before its work."""
    _check_path(path)
    if Path(path).suffix.lower() == ".zarr":
        raise ArchiveError(
            f"Cannot write {path}: an archive is a NetCDF file, so give it a name that ends in "
            ".nc. For Zarr, install the package zarr and call the result's to_zarr method."
        )


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> Any:
    """Read a result that :func:`save` wrote.

    Parameters
    ----------
    path
        The archive.
    lazy
        Leave the values on disk, as dask arrays, instead of reading them into memory. The file
        stays open until the result's ``close`` method is called. If it is then replaced, computing
        anything that still needs it is an error.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The result as it was saved.

    Raises
    ------
    ArchiveError
        If the file is missing, damaged, not an archive, or in a newer format.
    TooLargeError
        If it does not fit in memory and ``lazy`` is false.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1990, None))
    >>> forecast = table.mort.forecast(horizon=5, n_draws=20, seed=1)
    >>> forecast.mort.save("forecast.nc")
    >>> xmort.load("forecast.nc").identical(forecast)
    True
    """
    _check_path(path)
    file = Path(path).expanduser().absolute()
    if file.is_dir() and file.suffix.lower() == ".zarr":
        raise ArchiveError(f"{path} is not an archive. Open Zarr with xarray.open_zarr.")
    if not file.is_file():
        raise ArchiveError(f"Cannot open {path}: there is no such file.")
    try:
        with _LOCK:
            stored = xr.open_dataset(_store_for_reading(file), chunks={} if lazy else None)
        try:
            _check_format(stored, path)
            if not lazy:
                advice = "Open it with xmort.load(path, lazy=True)."
                require_memory(stored.nbytes, f"Loading {path}", advice)
                stored.load().close()
            result = _as_saved(stored)
        except BaseException:
            stored.close()
            raise
    except PermissionError as error:
        raise ArchiveError(f"Cannot open {path}: {error.strerror}.") from error
    except (OSError, RuntimeError, ValueError, AttributeError) as error:
        raise ArchiveError(
            f"Cannot open {path}: it is not a NetCDF file, or it is damaged or cut short "
            f"({getattr(error, 'strerror', None) or error})."
        ) from error
    result.set_close(stored.close if lazy else None)
    return result


def is_archive(path: Path) -> bool:
    """Whether ``path`` is a result that xmort saved, and not plain tables or counts to be read."""
    try:
        file = path.expanduser().absolute()
        with file.open("rb") as opened:
            if not opened.read(4).startswith(_SIGNATURES):
                return False
        with _LOCK, _store_for_reading(file) as store:
            kind, is_select = (
                store.get_attrs().get("xmort_kind"),
                SELECT_YEAR in store.get_dimensions(),
            )
        return kind is not None and (is_select or kind not in (Kind.TABLE, Kind.COUNTS))
    except (OSError, RuntimeError):
        return False


@contextmanager
def netcdf_in_memory(contents: bytes) -> Iterator[xr.Dataset]:
    """Any NetCDF file, opened from its bytes. Its values can be read only within the block."""
    with _LOCK, netCDF4.Dataset("table", memory=contents) as file:
        yield xr.open_dataset(NetCDF4DataStore(file, lock=_LOCK), decode_timedelta=False)


def _check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        shown = repr(path) if isinstance(path, str) else f"a {type(path).__name__}"
        raise ArchiveError(f"An archive needs the name of a file, not {shown}.")


def _check_format(stored: xr.Dataset, path: object) -> None:
    version = stored.attrs.get("format_version")
    if isinstance(version, int | np.integer) and version > FORMAT_VERSION:
        raise ArchiveError(
            f"{path} has archive format version {version}, which is newer than this xmort reads "
            f"(up to {FORMAT_VERSION}). Upgrade xmort to open it."
        )
    if not isinstance(version, int | np.integer) or version < 1 or "xmort_kind" not in stored.attrs:
        raise ArchiveError(
            f"{path} is not a complete xmort archive: it lacks a valid `format_version` or "
            "`xmort_kind` attribute. Open other NetCDF files with xarray.open_dataset."
        )


def _store_for_reading(file: Path) -> NetCDF4DataStore:
    """xarray opens the file again whenever a lazy value needs it, so each opening is checked."""
    manager = CachingFileManager(_open_unchanged, file, _identity(file), mode="r", lock=_LOCK)
    return NetCDF4DataStore(manager, mode="r", lock=_LOCK)


def _identity(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _open_unchanged(file: Path, identity: tuple[int, ...], mode: Literal["r"]) -> Any:
    if not file.is_file() or _identity(file) != identity:
        raise ArchiveError(
            f"{file} has been replaced or removed since it was loaded with lazy=True, so values "
            "that were not yet computed are gone. Compute them before saving under that name."
        )
    try:
        return netCDF4.Dataset(str(file), mode)
    except (OSError, UnicodeError):
        if str(file).isascii():
            raise
    # On Windows netCDF4 fails on paths with accents. Python can map the file, still lazily.
    with file.open("rb") as opened:
        mapped = mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ)
    return netCDF4.Dataset("archive", mode, memory=mapped)


def _as_saved(stored: xr.Dataset) -> xr.DataArray | xr.Dataset:
    """``stored`` without the descriptions that `_for_storing` added."""
    result = stored.drop_encoding().copy()
    attrs = _attrs_by_owner(result)
    for owner, keys in json.loads(result.attrs.pop(_ADDED, "{}")).items():
        for key in keys:
            attrs.get(owner, {}).pop(key, None)
    for variable in result.data_vars.values():
        if OWN_RATE in variable.attrs:
            variable.encoding[OWN_RATE] = 1
    return next(iter(result.values())) if kind_of(stored) is Kind.TABLE else result


def _attrs_by_owner(result: xr.Dataset) -> dict[str, dict[Any, Any]]:
    """Each variable's attributes by its name, and the file's by "/", which no variable has."""
    return {"/": result.attrs} | {str(k): v.attrs for k, v in result.variables.items()}


def _for_storing(result: xr.Dataset, kind: str) -> xr.Dataset:
    """A described copy of ``result``, without ``format_version``, that encodes without reading."""
    # Inherited encodings could round the values.
    contents = described(result.drop_encoding())
    contents.attrs |= {"xmort_kind": kind, "format_version": FORMAT_VERSION}
    before = _attrs_by_owner(result)
    added = {
        owner: keys
        for owner, attrs in _attrs_by_owner(contents).items()
        if (keys := [key for key in attrs if key not in before[owner]])
    }
    del contents.attrs["format_version"]
    contents.attrs.pop(_ADDED, None)
    if added:
        contents.attrs[_ADDED] = json.dumps(added)
    for variable in contents.variables.values():
        # Encoding happens under the lock, where reading these from another file would wait for
        # ever. Objects and dates are encoded by their values, so they cannot be streamed.
        if variable.chunks is None or variable.dtype.kind in "OMm":
            variable.load()
    return contents


class _Writer:
    """Takes the place of xarray's writer, to keep large and lazy variables back for later."""

    def __init__(self, path: object) -> None:
        self.path = path
        self.large: list[tuple[np.ndarray, Any]] = []
        self.lazy: list[tuple[da.Array, Any]] = []

    def add(self, source: Any, target: Any) -> None:
        if isinstance(source, da.Array):
            self.lazy.append((source, target))
        elif source.nbytes > _CHUNK_BYTES:
            self.large.append((source, target))
        else:
            target[...] = source

    def write_blocks(self) -> None:
        """The lock is taken for one block at a time, so that Ctrl-C never has long to wait."""
        for values, target in self.large:
            chunks = normalize_chunks(_chunk_shape(values.shape, values.itemsize), values.shape)
            for region in slices_from_chunks(chunks):
                with _writing(self.path):
                    target[region] = values[region]
        stream([array for array, _ in self.lazy], self._receive)

    def _receive(self, which: int, region: Region, values: np.ndarray) -> None:
        with _writing(self.path):
            self.lazy[which][1][region] = values


def _write(result: xr.Dataset, kind: str, partial: Path, path: object) -> None:
    contents = _for_storing(result, kind)
    encoding = {name: _encoding(variable) for name, variable in contents.variables.items()}
    writer = _Writer(path)
    with ExitStack() as closing:
        with _writing(path):
            file = _create(partial)
            closing.callback(_close, file, path)
            store = NetCDF4DataStore(file, mode="w", lock=_LOCK)
            contents.dump_to_store(store, writer=writer, encoding=encoding)
            for variable in file.variables.values():
                # The default cache would hold tens of megabytes of each variable.
                variable.set_var_chunk_cache(size=2 * _CHUNK_BYTES)
        writer.write_blocks()
        with _writing(path):
            if "training" in result and "input_digest" not in result.attrs:
                # Reading it back spares computing it again.
                training = result["training"].copy(data=np.asarray(file["training"][...]))
                file.setncattr("input_digest", digest(training))
            # Last, so that what a killed process leaves behind is never taken for an archive.
            file.setncattr("format_version", FORMAT_VERSION)


def _create(file: Path) -> Any:
    """The file's own name must be ASCII; its folder's need not be."""
    try:
        return netCDF4.Dataset(str(file), "w")
    except (OSError, UnicodeError):
        if str(file).isascii():
            raise
    # On Windows netCDF4 fails on folders with accents, unless the path leaves them out.
    with chdir(file.parent):
        return netCDF4.Dataset(file.name, "w")


def _close(file: Any, path: object) -> None:
    with _writing(path):
        file.close()


@contextmanager
def _writing(path: object) -> Iterator[None]:
    """Hold the lock, and tell NetCDF's failures, such as a full disk, from those of a task."""
    try:
        with _LOCK:
            yield
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        # HDF5 does not pass the system's reason on.
        hint = ". Is the disk full?" if "HDF error" in str(error) else ""
        raise ArchiveError(f"Cannot write {path}: {error}{hint}") from error


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    if variable.dtype.kind not in "fiub" or variable.ndim == 0 or variable.size == 0:
        return {}
    # Chunks that match dask's blocks are encoded once and never read back.
    block = tuple(max(sizes) for sizes in variable.chunks or zip(variable.shape))
    chunks = _chunk_shape(block, variable.dtype.itemsize)
    if "path" in variable.dims and variable.nbytes > _CHUNK_BYTES:
        # Random digits hardly compress, and trying takes most of the time. A checksum shows
        # damage, as compression would.
        return {"fletcher32": True, "chunksizes": chunks}
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": chunks}


def _chunk_shape(block: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """``block``, halved along its leading axes until it is small enough."""
    shape = list(block)
    for axis in range(len(shape)):
        while shape[axis] > 1 and math.prod(shape) * itemsize > _CHUNK_BYTES:
            shape[axis] = math.ceil(shape[axis] / 2)
    return tuple(shape)
