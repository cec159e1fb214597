"""Replace a file in one step, so that a failed write loses nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xmort.errors import ArchiveError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty hidden file beside ``path``, which replaces it if the block succeeds.

    The system's errors, such as a full disk, become an `ArchiveError` that names ``path``.
    """
    try:
        target = Path(path).expanduser().resolve()
        partial = _partial_beside(target)
        try:
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}."
        # Windows denies access to a file that any program has open.
        if isinstance(error, PermissionError) and os.path.exists(path):
            message += " If it is open, in Excel or as a lazily loaded archive, close it first."
        raise ArchiveError(message) from error


def _partial_beside(target: Path) -> Path:
    if not target.parent.is_dir():
        raise FileNotFoundError(f"the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise FileExistsError("it exists and is not a regular file")
    # In ASCII, which is all that netCDF4 can be trusted with on Windows.
    name = target.name.encode("ascii", "ignore").decode()[:50]
    partial = target.with_name(f".{name}.{secrets.token_hex(4)}.partial")
    partial.touch(exist_ok=False)
    return partial
