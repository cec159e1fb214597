"""Open NetCDF files in any folder, and never take a replaced file for the original."""

import mmap
from contextlib import chdir
from pathlib import Path
from typing import Any, Literal

import netCDF4
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from xmort.errors import ArchiveError


def store_for_reading(file: Path) -> NetCDF4DataStore:
    """xarray opens the file again whenever a lazy value needs it, so each opening is checked."""
    manager = CachingFileManager(
        _open_unchanged, file, _identity(file), mode="r", lock=NETCDF4_PYTHON_LOCK
    )
    return NetCDF4DataStore(manager, mode="r")


def store_for_writing(file: Path) -> NetCDF4DataStore:
    """The file's own name must be ASCII; its folder's need not be."""
    manager = CachingFileManager(_open_to_write, file, mode="w", lock=NETCDF4_PYTHON_LOCK)
    return NetCDF4DataStore(manager, mode="w")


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


def _open_to_write(file: Path, mode: Literal["w", "a"]) -> Any:
    try:
        return netCDF4.Dataset(str(file), mode)
    except (OSError, UnicodeError):
        if str(file).isascii():
            raise
    # On Windows netCDF4 fails on folders with accents, unless the path leaves them out.
    with chdir(file.parent):
        return netCDF4.Dataset(file.name, mode)
