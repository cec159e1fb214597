"""Results as NetCDF files."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmort.errors import ArchiveError
from xmort.io.atomic import replacing
from xmort.io.netcdf_store import store_for_reading, store_for_writing
from xmort.io.streaming import Region, stream
from xmort.memory import require_memory
from xmort.schema.results import FORMAT_VERSION, digest, kind_of

_CHUNK_BYTES = 2**20
_SIGNATURES = (b"\x89HDF", b"CDF")


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result to one compressed NetCDF file.

    A lazy result is computed on the active dask scheduler and written block by block, so it need
    not fit in memory. The file appears only when it is complete: a failure leaves any earlier
    file at ``path`` as it was.

    Parameters
    ----------
    result
        A forecast, a backtest, a fit or an evaluation.
    path
        The file to write or replace.

    Raises
    ------
    ArchiveError
        If the file cannot be written, or ``result`` is something else.
    """
    if kind_of(result) is None:
        raise ArchiveError(
            "Only a forecast, a backtest, a fit or an evaluation can be saved as an archive, and "
            f"this {type(result).__name__} is none. Use its to_netcdf method, or xmort.export."
        )
    _check_path(path)
    with replacing(path) as partial:
        _write(result, partial, path)


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> xr.Dataset:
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
    xarray.Dataset
        The result as it was saved.

    Raises
    ------
    ArchiveError
        If the file is missing, damaged, not an archive, or in a newer format.
    TooLargeError
        If it does not fit in memory and ``lazy`` is false.
    """
    _check_path(path)
    file = Path(path).expanduser().absolute()
    if not file.is_file():
        raise ArchiveError(f"Cannot open {path}: there is no such file.")
    try:
        stored = xr.open_dataset(store_for_reading(file), chunks={} if lazy else None)
        try:
            _check_format(stored, path)
            if not lazy:
                advice = "Open it with xmort.load(path, lazy=True)."
                require_memory(stored.nbytes, f"Loading {path}", advice)
                stored.load().close()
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
    result = stored.drop_encoding()
    result.set_close(stored.close if lazy else None)
    return result


def is_archive(path: Path) -> bool:
    """Whether ``path`` is a result that xmort saved."""
    try:
        file = path.expanduser().absolute()
        with file.open("rb") as opened:
            if not opened.read(4).startswith(_SIGNATURES):
                return False
        with store_for_reading(file) as store:
            return "xmort_kind" in store.get_attrs()
    except (OSError, RuntimeError):
        return False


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
    if not isinstance(version, int | np.integer) or version < 1 or kind_of(stored) is None:
        raise ArchiveError(
            f"{path} is not a complete xmort archive: it lacks a valid `format_version` or "
            "`xmort_kind` attribute. Open other NetCDF files with xarray.open_dataset."
        )


class _Writer:
    """Takes the place of xarray's writer, to keep lazy variables back for streaming."""

    def __init__(self) -> None:
        self.arrays: list[da.Array] = []
        self.targets: list[Any] = []

    def add(self, source: Any, target: Any) -> None:
        if isinstance(source, da.Array):
            self.arrays.append(source)
            self.targets.append(target)
        else:
            target[...] = source


def _write(result: xr.Dataset, partial: Path, path: object) -> None:
    # Inherited encodings could round the values.
    contents = result.drop_encoding()
    contents.attrs = {k: v for k, v in result.attrs.items() if k != "format_version"}
    encoding = {name: _encoding(variable) for name, variable in contents.variables.items()}
    writer = _Writer()

    def receive(which: int, region: Region, values: np.ndarray) -> None:
        with _writing(path):
            writer.targets[which][region] = values

    store = store_for_writing(partial)
    file = store.ds
    try:
        with _writing(path):
            contents.dump_to_store(store, writer=writer, encoding=encoding)
            with store.lock:
                for variable in file.variables.values():
                    # The default cache would hold tens of megabytes of each variable.
                    variable.set_var_chunk_cache(size=2 * _CHUNK_BYTES)
        stream(writer.arrays, receive)
        with _writing(path), store.lock:
            if "training" in result and "input_digest" not in result.attrs:
                # Reading it back spares computing it again.
                training = result["training"].copy(data=np.asarray(file["training"][...]))
                file.setncattr("input_digest", digest(training))
            # Last, so that what a killed process leaves behind is never taken for an archive.
            file.setncattr("format_version", FORMAT_VERSION)
    finally:
        with _writing(path):
            store.close()


@contextmanager
def _writing(path: object) -> Iterator[None]:
    """Tell NetCDF's failures (a full disk, a value it has no type for) from those of a task."""
    try:
        yield
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        # HDF5 does not pass the system's reason on.
        hint = ". Is the disk full?" if "HDF error" in str(error) else ""
        raise ArchiveError(f"Cannot write {path}: {error}{hint}") from error


def _encoding(variable: xr.Variable) -> dict[str, Any]:
    if variable.dtype.kind not in "fiub" or variable.ndim == 0 or variable.size == 0:
        return {}
    # Chunks that match dask's blocks are compressed once and never read back.
    shape = [max(sizes) for sizes in variable.chunks or zip(variable.shape)]
    for axis in range(variable.ndim):
        while shape[axis] > 1 and math.prod(shape) * variable.dtype.itemsize > _CHUNK_BYTES:
            shape[axis] = math.ceil(shape[axis] / 2)
    return {"zlib": True, "complevel": 1, "shuffle": True, "chunksizes": tuple(shape)}
