"""What is needed to repeat a valuation."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

FILE_COLUMNS = ["use", "file", "sha256"]


@dataclass(frozen=True)
class Record:
    """The command with its seed, as text and word by word; its files; and the warnings it gave."""

    command: str
    arguments: list[str]
    files: pd.DataFrame
    warnings: list[str]

    @classmethod
    def of(
        cls,
        command: str,
        arguments: list[str],
        files: Mapping[str, Iterable[Path]],
        warnings: list[str],
    ) -> "Record":
        """``files`` lists those that were read for each use."""
        rows = [(use, str(path), _digest(path)) for use, paths in files.items() for path in paths]
        return cls(command, arguments, pd.DataFrame(rows, columns=FILE_COLUMNS), warnings)

    def changed_files(self, folder: Path, apart_from: str) -> list[str]:
        """Those that are missing or different, as seen from ``folder``, other than for one use."""
        return [
            file
            for use, file, digest in self.files.values
            if use != apart_from and _digest(folder / Path(file).expanduser()) != digest
        ]


def _digest(path: Path) -> str:
    """The SHA-256 digest of a file, or of all the files in a folder."""
    path = path.expanduser()
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()
