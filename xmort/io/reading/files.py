"""From paths to the bytes of files: folders, zip archives and compression, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any

import numpy as np

from xmort.errors import ReadError
from xmort.io import limits
from xmort.io.archive import is_archive
from xmort.io.reading.formats.workbook import is_workbook
from xmort.io.reading.hmd_variants import best_files
from xmort.io.reading.options import Settings
from xmort.io.reading.row_filter import row_filter
from xmort.kernels.arrays import Ints

_CLUTTER = re.compile(
    r"(?:^|/)(?:[.~]|__MACOSX)|thumbs\.db$|desktop\.ini$|_SUCCESS$", re.IGNORECASE
)
_NOT_DATA = re.compile(
    r"read_?me|metadata|licen[cs]es?(?![a-z])|\.(?:pdf|docx?|md|html?|png|jpe?g|svg|py|r|json|bib)$",
    re.IGNORECASE,
)
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError)


@dataclass(frozen=True)
class File:
    """A file that has not been loaded yet."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    is_member: bool = False
    """Whether it was found in a folder or an archive, and not asked for by name."""
    packed: int | None = None
    """Its size inside a zip archive."""
    kept_rows: Ints | None = None
    """Of a long text file, the lines that were kept."""


def files_at(path: Path, settings: Settings) -> Iterator[tuple[File, bytes]]:
    """The file at ``path``, or the tables inside it, each with its unpacked bytes."""
    if re.match(r"[a-z][a-z0-9+]+:/", path.as_posix()):
        raise ReadError("xmort does not fetch files. Download the table and pass its path.")

    def opened(file: Path) -> IO[bytes]:
        settings.paths.append(file)
        return file.open("rb")

    with _reading(str(path)):
        path = path.expanduser()
        if path.is_dir():
            found = [
                File(str(file), file.stat().st_size, partial(opened, file), is_member=True)
                for file in sorted(path.rglob("*"))
                if file.is_file() and not _CLUTTER.search(file.relative_to(path).as_posix())
                if not is_archive(file)
            ]
            yield from _members(str(path), found, settings, depth=0)
        elif not path.exists():
            raise ReadError(f"{path} does not exist.")
        elif not path.is_file():
            raise ReadError(f"{path} is neither a file nor a folder.")
        elif _opens_as_zip(path):
            limits.check_bytes(str(path), path.stat().st_size, limits.ZIP_BYTES)
            settings.paths.append(path)
            yield from _zipped(str(path), path, settings, depth=0)
        else:
            file = File(str(path), path.stat().st_size, partial(opened, path))
            yield from _unpacked(file, settings, depth=0)


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, ValueError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged, truncated or locked ({error})"
        raise ReadError(f"{name} cannot be read: {cause}.") from error


def _opens_as_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return _is_plain_zip(file)


def _is_plain_zip(file: IO[bytes]) -> bool:
    # An old workbook that embeds a theme ends as a zip archive does, but does not start so.
    if file.read(2) != b"PK" or not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        return not is_workbook(archive)


def _unpacked(file: File, settings: Settings, depth: int) -> Iterator[tuple[File, bytes]]:
    with _reading(file.name), file.open() as raw:
        start = raw.read(8)
        raw.seek(0)
        unpack = next((how for mark, how in _COMPRESSIONS.items() if re.match(mark, start)), None)
        stream, packed = (unpack(raw), file.size) if unpack else (raw, file.packed)
        first = stream.read(limits.BLOCK_BYTES)
        if len(first) == limits.BLOCK_BYTES and (rows := row_filter(file.name, first, settings)):
            blocks = _blocks(file.name, first, stream, limits.STREAMED_BYTES, packed)
            if kept := rows.kept(blocks, file.name, settings):
                yield replace(file, kept_rows=kept[1]), kept[0]
            return
        limits.check_bytes(file.name, file.size, limits.FILE_BYTES, packed=file.packed)
        data = b"".join(_blocks(file.name, first, stream, limits.FILE_BYTES, packed))
        is_zip = _is_plain_zip(io.BytesIO(data))
    if is_zip:
        yield from _zipped(file.name, io.BytesIO(data), settings, depth + 1)
    elif data.startswith(b"PK") and file.name.lower().endswith(".zip"):
        raise ReadError(f"{file.name} is a damaged or truncated zip archive.")
    else:
        yield file, data


def _blocks(
    name: str, block: bytes, stream: IO[bytes], limit: int, packed: int | None
) -> Iterator[bytes]:
    """``block`` and the rest of ``stream``, until they are too large."""
    size = 0
    while block:
        limits.check_bytes(name, size := size + len(block), limit, packed=packed)
        yield block
        block = stream.read(limits.BLOCK_BYTES)


def _zipped(
    name: str, file: Path | io.BytesIO, settings: Settings, depth: int
) -> Iterator[tuple[File, bytes]]:
    if depth > 2:
        raise ReadError(f"{name} is an archive nested too deeply. Unpack it first.")

    with _reading(name), zipfile.ZipFile(file) as archive:
        found = [
            File(
                f"{name}/{member.filename}",
                member.file_size,
                partial(archive.open, member),
                True,
                member.compress_size,
            )
            for member in sorted(archive.infolist(), key=lambda member: member.filename)
            if not member.is_dir() and not _CLUTTER.search(member.filename.removeprefix("./"))
        ]
        yield from _members(name, found, settings, depth)


def _members(
    name: str, files: list[File], settings: Settings, depth: int
) -> Iterator[tuple[File, bytes]]:
    # Only a file's own name counts, and not its folder's, whichever slash divides them.
    names = [file.name for file in files if not _NOT_DATA.search(PureWindowsPath(file.name).name)]
    wanted = set(best_files(names, settings))
    if not wanted:
        raise ReadError(f"{name} holds no files with tables.")
    if len(wanted) < len(files):
        settings.notes.append(f"{name}: {len(files) - len(wanted)} other files were not needed.")
    files = [file for file in files if file.name in wanted]
    if not settings.populations and np.isinf(settings.years).all():
        limits.check_bytes(name, sum(file.size for file in files), limits.UNPACKED_BYTES)
    total = 0
    for file in files:
        for member, data in _unpacked(file, settings, depth):
            total += len(data)
            limits.check_bytes(name, total, limits.UNPACKED_BYTES)
            yield member, data
