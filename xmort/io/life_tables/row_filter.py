"""Keeping only the wanted populations and years of a long text file, while it is read."""

import io
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from xmort.errors import ReadError
from xmort.io import limits
from xmort.io.files import LineFilter
from xmort.io.formats.text import encoding_of, split_text
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.populations import WHOLE
from xmort.io.values import is_number
from xmort.io.vocabulary.labels import is_all_ages, parse_age, parse_period
from xmort.io.vocabulary.words import fold, role_of
from xmort.kernels.arrays import Bools, Ints

_SAMPLE_ROWS = 300


@dataclass(frozen=True)
class RowFilter:
    """The columns of a delimited file by which its rows can be kept or dropped one by one."""

    encoding: str | None
    """None if the start is plain ASCII, which shows nothing of the rest."""
    separator: str
    width: int
    heading_rows: int
    age: int
    populations: list[int]
    year: int | None

    def kept(
        self, blocks: Iterable[bytes], name: str, settings: Settings
    ) -> tuple[bytes, Ints] | None:
        """The wanted lines, with titles and notes, and their numbers; None if none is wanted."""
        lines: list[bytes] = []
        numbers, count, size, has_values = [], 0, 0, False
        for block in _whole_lines(blocks, name):
            ours = block.splitlines(keepends=True)
            encoding = self.encoding or ("ascii" if block.isascii() else encoding_of(name, block))
            is_row, is_wanted = self._judge(block, encoding, len(ours), settings)
            is_row[: max(self.heading_rows - count, 0)] = False
            has_values |= bool((is_row & is_wanted).any())
            positions = np.flatnonzero(~is_row | is_wanted)
            kept = b"".join(ours[position] for position in positions.tolist())
            limits.check_bytes(name, size := size + len(kept), limits.FILE_BYTES)
            lines.append(kept)
            numbers.append(positions + count)
            count += len(ours)
        if dropped := count - sum(map(len, numbers)):
            settings.ledger.pass_over(name, f"{dropped:,} rows were not asked for")
        return (b"".join(lines), np.concatenate(numbers)) if has_values else None

    def _judge(
        self, block: bytes, encoding: str, count: int, settings: Settings
    ) -> tuple[Bools, Bools]:
        """Which lines are rows of values, and which of those are wanted."""
        columns = [self.age, *self.populations, *([] if self.year is None else [self.year])]
        try:
            # A first line as wide as the table keeps a short one from setting the width.
            frame = pd.read_csv(
                io.BytesIO(self.separator.encode() * (self.width - 1) + b"\n" + block),
                sep=self.separator,
                header=None,
                usecols=columns,
                dtype="category",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                encoding=encoding,
                encoding_errors="replace",
            )[1:]
        except ValueError:
            frame = pd.DataFrame()
        if len(frame) != count:  # A quoted cell spans lines, so they cannot be judged one by one.
            return np.ones(count, dtype=bool), np.ones(count, dtype=bool)

        def by_line(column: int, test: Callable[[str], object]) -> Bools:
            labels = frame[column].cat
            return np.array([bool(test(text.strip())) for text in labels.categories])[labels.codes]

        is_row = by_line(self.age, lambda text: parse_age(text) or is_all_ages(text))
        is_wanted = np.ones(count, dtype=bool)
        if self.populations:
            # A name may have had a code added, to tell it from a namesake.
            wanted = {fold(name.rpartition(" (")[0] or name) for name in settings.populations}
            wanted |= set(map(fold, settings.populations))
            is_wanted = np.logical_or.reduce(
                [by_line(c, lambda text: fold(text or WHOLE) in wanted) for c in self.populations]
            )
            settings.streamed_past.update(frame[self.populations[0]][is_row & ~is_wanted].unique())
        if self.year is not None:
            periods = map(parse_period, frame[self.year][is_row & is_wanted].unique())
            settings.streamed_years.update(period.year for period in periods if period)
            is_wanted &= by_line(self.year, partial(_is_near, settings.years))
        return is_row, is_wanted


def row_filter(name: str, start: bytes, settings: Settings) -> LineFilter | None:
    """The filter for a file that starts so, if its every row names what the options select by."""
    by_year = bool(np.isfinite(settings.years).any())
    start = start[: start.rfind(b"\n", 0, 1_000_000) + 1]
    if settings.headings or b"\0" in start:
        return None
    try:
        encoding = settings.encoding or encoding_of(name, start)
        separator, rows = split_text(name, start, encoding)
        sample = [[cell.strip() for cell in row] for row in islice(rows, _SAMPLE_ROWS)]
    except (ReadError, UnicodeError):
        return None
    stated = {heading.casefold(): role for role, heading in settings.roles.items()}
    for top, headings in enumerate(sample[:50]):
        roles = [stated.get(text.casefold()) or role_of(text) for text in headings]
        if "age" in roles and len(roles) > 2 and separator != " ":
            body = [row for row in sample[top + 1 :] if len(row) >= len(roles)]
            break
    else:
        return None
    if not body or len(body) < len(sample[top + 1 :]) - 2 or len(body[0]) > len(roles):
        return None
    cells = [[row[column] for row in body] for column in range(len(roles))]
    for column, text in enumerate(headings):
        if fold(text) in ("population", "pop") and not any(map(is_number, cells[column])):
            roles[column] = "population"
    # A label that stands only on the first of its rows could be dropped with that row.
    labels = [roles.index(r) for r in ("age", "year", "sex", "population", "key") if r in roles]
    populations = [c for c, r in enumerate(roles) if r == "population" and settings.populations]
    year = roles.index("year") if by_year and "year" in roles and "year_end" not in roles else None
    if not all(all(cells[column]) for column in labels) or (not populations and year is None):
        return None
    codes = [c for c, text in enumerate(headings) if re.match(r"iso ?[23]?\b", fold(text))]
    populations = populations and populations + codes
    known = None if start.isascii() and not settings.encoding else encoding
    lines = RowFilter(known, separator, len(roles), top + 1, roles.index("age"), populations, year)
    return partial(lines.kept, name=name, settings=settings)


def _is_near(years: tuple[float, float], label: str) -> bool:
    """Whether a label is within a year of ``years``: exposures need the counts at both ends."""
    period = parse_period(label)
    return period is None or years[0] - 1 <= period.year <= years[1] + 1


def _whole_lines(blocks: Iterable[bytes], name: str) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        lines, newline, rest = (rest + block).rpartition(b"\n")
        limits.check_bytes(f"A line of {name}", len(rest), limits.SMALL_BYTES)
        if newline:
            yield lines + newline
    if rest:
        yield rest
