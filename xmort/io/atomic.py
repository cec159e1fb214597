"""Replace files in one step, so that a failed or interrupted write loses nothing."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from xmort.errors import ArchiveError


@dataclass
class _Replacement:
    path: str | os.PathLike[str]
    """As the user gave it, for messages."""
    target: Path
    partial: Path


@dataclass
class _Batch:
    """Complete files that wait to be renamed, and the removal of all hidden files afterwards."""

    replacements: list[_Replacement] = field(default_factory=list)
    cleanup: ExitStack = field(default_factory=ExitStack)

    def hidden_file_beside(self, target: Path) -> Path:
        # In ASCII, which is all that netCDF4 can be trusted with on Windows.
        name = target.name.encode("ascii", "ignore").decode()[:50]
        hidden = target.with_name(f".{name}.{secrets.token_hex(4)}.partial")
        with uninterrupted():
            hidden.touch(exist_ok=False)
            self.cleanup.callback(hidden.unlink, missing_ok=True)
        return hidden


_BATCH: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty hidden file beside ``path``, which replaces it if the block succeeds.

    The system's errors, such as a full disk, become an `ArchiveError` that names ``path``.
    """
    with all_or_none() as batch, _naming(path):
        target = Path(path).expanduser().resolve()
        if not target.parent.is_dir():
            raise FileNotFoundError(f"the folder {target.parent} does not exist")
        if target.exists() and not target.is_file():
            raise FileExistsError("it exists and is not a regular file")
        partial = batch.hidden_file_beside(target)
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        batch.replacements.append(_Replacement(path, target, partial))


@contextmanager
def all_or_none() -> Iterator[_Batch]:
    """Hold back every `replacing` in the block until its end, and then replace all files or none.

    So a workbook is never left beside the page of another valuation.
    """
    if (outer := _BATCH.get()) is not None:
        yield outer
        return
    batch = _Batch()
    token = _BATCH.set(batch)
    try:
        with batch.cleanup:
            yield batch
            _rename_all(batch)
    finally:
        _BATCH.reset(token)


def _rename_all(batch: _Batch) -> None:
    with uninterrupted(), ExitStack() as undo:
        for file in batch.replacements:
            with _naming(file.path):
                backup = None
                # Nothing can fail after the last file, so it needs no copy to go back to.
                if file is not batch.replacements[-1] and file.target.exists():
                    backup = shutil.copy2(file.target, batch.hidden_file_beside(file.target))
                os.replace(file.partial, file.target)
            if backup is None:
                undo.callback(file.target.unlink)
            else:
                undo.callback(os.replace, backup, file.target)
        undo.pop_all()


@contextmanager
def _naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        message = f"Cannot write {path}: {error.strerror or error}."
        # Windows denies access to a file that any program has open.
        if isinstance(error, PermissionError) and os.path.exists(path):
            message += " If it is open, in Excel or as a lazily loaded archive, close it first."
        raise ArchiveError(message) from error


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Python's handlers of Ctrl-C and SIGTERM until the end of a short block."""
    received: list[int] = []
    try:
        with ExitStack() as restore:
            # Handlers run in the main thread alone.
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if callable(handler := signal.getsignal(number)):
                        restore.callback(signal.signal, number, handler)
                        signal.signal(number, lambda number, frame: received.append(number))
            yield
    finally:
        for number_received in received:
            signal.raise_signal(number_received)
