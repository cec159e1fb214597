"""From paths to the bytes of files: folders, zip archives and compression, within the limits."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import IO, Any, NamedTuple

from xmort.errors import ReadError, XmortError
from xmort.io import limits
from xmort.io.archive import is_archive
from xmort.io.options import FileOptions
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
_WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
_DAMAGE = (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError)


class File(NamedTuple):
    """A file and its unpacked bytes."""

    name: str
    data: bytes
    is_member: bool = False
    """Whether it was found in a folder or an archive, and not asked for by name."""
    kept_rows: Ints | None = None
    """Of a long text file, the lines that were kept."""


LineFilter = Callable[[Iterable[bytes]], tuple[bytes, Ints] | None]
"""From the blocks of a long text file to the wanted lines and their numbers, if there are any."""


@dataclass(frozen=True)
class _Unopened:
    name: str
    size: int
    open: Callable[[], IO[bytes]]
    is_member: bool = False
    packed: int | None = None
    """Its size inside a zip archive."""


@dataclass(frozen=True)
class Unpacker:
    """Opens files. A reader that needs only a part of a large input says which."""

    options: FileOptions
    needed: Callable[[list[str]], list[str]] = list
    """Those of a folder's or an archive's files that are needed."""
    lines: Callable[[str, bytes], LineFilter | None] | None = None
    """The filter for a long file, given its name and its first block."""

    def files_at(self, path: Path) -> Iterator[File]:
        """The file at ``path``, or the tables inside it."""
        if re.match(r"[a-z][a-z0-9+]+:/", path.as_posix()):
            raise ReadError("xmort does not fetch files. Download the table and pass its path.")
        with _reading(str(path)):
            path = path.expanduser()
            if path.is_dir():
                members = [
                    self.on_disk(file, is_member=True)
                    for file in sorted(path.rglob("*"))
                    if file.is_file() and not _CLUTTER.search(file.relative_to(path).as_posix())
                    if not is_archive(file)
                ]
                yield from self.members(str(path), members, depth=0)
            elif not path.exists():
                raise ReadError(f"{path} does not exist.")
            elif not path.is_file():
                raise ReadError(f"{path} is neither a file nor a folder.")
            elif _is_plain_zip(path.open("rb")):
                limits.check_bytes(str(path), path.stat().st_size, limits.ZIP_BYTES)
                self.options.paths.append(path)
                yield from self.zipped(str(path), path, depth=0)
            else:
                yield from self.unpacked(self.on_disk(path, is_member=False), depth=0)

    def on_disk(self, path: Path, *, is_member: bool) -> _Unopened:
        def opened() -> IO[bytes]:
            self.options.paths.append(path)
            return path.open("rb")

        return _Unopened(str(path), path.stat().st_size, opened, is_member)

    def unpacked(self, file: _Unopened, depth: int) -> Iterator[File]:
        with _reading(file.name), file.open() as raw:
            start = raw.read(8)
            raw.seek(0)
            unpack = next((f for mark, f in _COMPRESSIONS.items() if re.match(mark, start)), None)
            stream, packed = (unpack(raw), file.size) if unpack else (raw, file.packed)
            first = stream.read(limits.BLOCK_BYTES)
            is_long = len(first) == limits.BLOCK_BYTES
            if is_long and self.lines and (keep := self.lines(file.name, first)):
                if kept := keep(_blocks(file.name, first, stream, limits.STREAMED_BYTES, packed)):
                    yield File(file.name, kept[0], file.is_member, kept[1])
                return
            limits.check_bytes(file.name, file.size, limits.FILE_BYTES, packed=file.packed)
            data = b"".join(_blocks(file.name, first, stream, limits.FILE_BYTES, packed))
            is_zip = _is_plain_zip(io.BytesIO(data))
        if is_zip:
            yield from self.zipped(file.name, io.BytesIO(data), depth + 1)
        elif data.startswith(b"PK") and file.name.lower().endswith(".zip"):
            raise ReadError(f"{file.name} is a damaged or truncated zip archive.")
        else:
            yield File(file.name, data, file.is_member)

    def zipped(self, name: str, file: Path | io.BytesIO, depth: int) -> Iterator[File]:
        if depth > 2:
            raise ReadError(f"{name} is an archive nested too deeply. Unpack it first.")
        with _reading(name), zipfile.ZipFile(file) as archive:
            members = [
                _Unopened(
                    f"{name}/{member.filename}",
                    member.file_size,
                    partial(archive.open, member),
                    is_member=True,
                    packed=member.compress_size,
                )
                for member in sorted(archive.infolist(), key=lambda member: member.filename)
                if not member.is_dir() and not _CLUTTER.search(member.filename.removeprefix("./"))
            ]
            yield from self.members(name, members, depth)

    def members(self, name: str, files: list[_Unopened], depth: int) -> Iterator[File]:
        # Only a file's own name counts, and not its folder's, whichever slash divides them.
        names = [f.name for f in files if not _NOT_DATA.search(PureWindowsPath(f.name).name)]
        wanted = set(self.needed(names))
        if not wanted:
            raise ReadError(f"{name} holds no files with tables.")
        for file in files:
            if file.name not in wanted:
                self.options.ledger.pass_over(file.name, "not needed")
        files = [file for file in files if file.name in wanted]
        if not self.lines:
            limits.check_bytes(name, sum(file.size for file in files), limits.UNPACKED_BYTES)
        total = 0
        for file in files:
            for member in self.unpacked(file, depth):
                limits.check_bytes(name, total := total + len(member.data), limits.UNPACKED_BYTES)
                yield member


@contextmanager
def parsing(name: str, kind: str) -> Iterator[None]:
    """Turn the errors of the library that parses a file into `ReadError`, and hide its warnings."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (XmortError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        raise ReadError(f"{name} is a damaged, truncated or locked {kind}: {error!r}.") from error


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (*_DAMAGE, ValueError) as error:
        cause = getattr(error, "strerror", None) or f"it is damaged, truncated or locked ({error})"
        raise ReadError(f"{name} cannot be read: {cause}.") from error


def _is_plain_zip(file: IO[bytes]) -> bool:
    """Whether a file, which this closes, is a zip archive and no workbook."""
    with file:
        # An old workbook that embeds a theme ends as a zip archive does, but does not start so.
        if file.read(2) != b"PK" or not zipfile.is_zipfile(file):
            return False
        names = zipfile.ZipFile(file).namelist()
    return not any(name.replace("\\", "/").lower() in _WORKBOOK_PARTS for name in names)


def _blocks(
    name: str, block: bytes, stream: IO[bytes], limit: int, packed: int | None
) -> Iterator[bytes]:
    """``block`` and the rest of ``stream``, until they are too large."""
    size = 0
    while block:
        limits.check_bytes(name, size := size + len(block), limit, packed=packed)
        yield block
        block = stream.read(limits.BLOCK_BYTES)
