"""The options that every reader takes, and how advice spells them."""

import codecs
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path

from xmort.core.labels import shortlist
from xmort.errors import OptionError, ReadError
from xmort.io.ledger import Ledger

Sheets = str | int | Sequence[str | int] | None
"""What ``sheet=`` takes: names, or positions from 0."""

PANDAS = "Failing that, load the file with pandas, tidy it, and pass the DataFrame in its place."


@dataclass(frozen=True)
class FileOptions:
    """How to open files, and what has been noted while they were read."""

    sheets: list[str | int | re.Pattern[str]] = field(default_factory=list)
    table: str | int | None = None
    """Which of a file's tables to read, for the formats that hold several."""
    decimal: str | None = None
    encoding: str | None = None
    headings: list[str] = field(default_factory=list)
    """For a file with none, the headings of all its columns."""
    shows_errors: bool = True
    """Whether a workbook's errors and percent formats always matter. Finding them takes time."""
    ledger: Ledger = field(default_factory=Ledger)
    paths: list[Path] = field(default_factory=list)
    """The files on disk that have been read."""
    assumed_encodings: dict[str, str] = field(default_factory=dict)
    """By file, where it is not Unicode."""
    sheets_seen: list[str] = field(default_factory=list)
    applied: set[tuple[str, object]] = field(default_factory=set)
    """The options that found something to apply to, such as ``("sheet", "Males")``."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise OptionError(f"`decimal` must be '.' or ',', not {self.decimal!r}.")
        if bad := [s for s in self.sheets if not isinstance(s, str | Integral | re.Pattern)]:
            raise OptionError(f"`sheet` takes names, or positions from 0, not {bad[0]!r}.")
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, TypeError, ValueError):
            raise OptionError(
                f"`encoding` must name one, such as 'utf-8' or 'cp1250', not {self.encoding!r}."
            ) from None

    def pick_sheets(self, file: str, names: list[str]) -> list[str]:
        """Those of a file's sheets that ``sheet=`` asks for, or all."""
        self.sheets_seen.extend(names)
        picked = set() if self.sheets else set(names)
        for wanted in self.sheets:
            if matches := _sheets_matching(wanted, names):
                picked.update(matches)
                self.applied.add(("sheet", wanted))
        for name in names:
            if name not in picked:
                self.ledger.pass_over(f"{file}, sheet {name!r}", "not asked for")
        return [name for name in names if name in picked]

    def check_applied(self) -> None:
        """Refuse an option that names something which no file has."""
        if absent := [sheet for sheet in self.sheets if ("sheet", sheet) not in self.applied]:
            there = ", ".join(list(dict.fromkeys(self.sheets_seen))[:40]) or "none"
            raise NoSheetError(f"The input has no sheet {absent[0]!r}; it has {there}.")
        if self.table is not None and ("table", self.table) not in self.applied:
            raise OptionError(
                f"No file has a table {self.table!r} to pick. In a workbook, use sheet= (--sheet)."
            )

    def report_encodings(self, labels: Iterable[object]) -> None:
        """Record each assumed encoding. It matters if the letters of some label depend on it."""
        if not self.assumed_encodings:
            return
        spelt = [label for label in map(str, labels) if re.search(r"(?![\0-\x7f])\w", label)]
        for file, encoding in self.assumed_encodings.items():
            text = f"the encoding is taken to be {encoding}"
            if spelt:
                text += f", which gives {shortlist(map(repr, spelt[:2]))}"
                advice = f"Confirm it with {option_text('encoding', encoding)}, or name another."
                self.ledger.assume(file, text, advice)
            else:
                self.ledger.pass_over(file, text)

    @contextmanager
    def naming_encodings(self) -> Iterator[None]:
        """Add to a refusal that an encoding was assumed, since that may garble a heading."""
        try:
            yield
        except ReadError as error:
            if encodings := " and ".join(sorted(set(self.assumed_encodings.values()))):
                advice = f"The text was read as {encodings}: for another, give encoding=."
                error.args = (f"{error} {advice}",)
            raise


class NoSheetError(ReadError, OptionError):
    """A sheet that was asked for is absent: the fault may be the file's or the option's."""


def _sheets_matching(wanted: str | int | re.Pattern[str], names: list[str]) -> list[str]:
    if isinstance(wanted, re.Pattern):
        return list(filter(wanted.search, names))
    text = str(wanted).strip()
    by_name = [name for name in names if name.strip().casefold() == text.casefold()]
    # A flag gives a position as text.
    return by_name[:1] or (names[int(text) : int(text) + 1] if text.isdecimal() else [])


def listed(value: object) -> list:
    """An option that may have one value, several or none."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def option_text(name: str, value: object) -> str:
    """An option as it is typed in Python and as a flag: ``sex='male' (--sex male)``."""
    if isinstance(value, Mapping):
        words = [",".join(f"{key}={one}" for key, item in value.items() for one in listed(item))]
    elif isinstance(value, list):
        words = [",".join(value)] if name in ("columns", "sex", "quantity") else value
    else:
        words = [str(value)]
    # Double quotes are the ones that both Windows and POSIX shells take.
    words = [word if re.fullmatch(r"[\w=,.:+-]+", word) else f'"{word}"' for word in words]
    flags = " ".join(f"--{name.replace('_', '-')} {word}" for word in words)
    return f"{name}={value!r} ({flags})"
