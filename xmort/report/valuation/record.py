"""What is needed to repeat a valuation."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class Record:
    """The command with its seed, the files with their digests, and the warnings that were given."""

    command: str
    files: pd.DataFrame
    warnings: list[str]

    @classmethod
    def of(cls, command: str, files: Mapping[str, Iterable[Path]], warnings: list[str]) -> "Record":
        """``files`` lists those that were read for each purpose."""
        rows = [(use, str(path), _digest(path)) for use, paths in files.items() for path in paths]
        return cls(command, pd.DataFrame(rows, columns=["use", "file", "sha256"]), warnings)


def _digest(path: Path) -> str:
    path = path.expanduser()
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()
