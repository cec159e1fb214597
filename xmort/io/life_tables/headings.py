"""What the headings, titles and names around a block of values say about each of its columns."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import PurePath

import numpy as np

from xmort.core.labels import IMPROVEMENT, SEXES
from xmort.io.life_tables.columns import Columns
from xmort.io.life_tables.hmd import sex_of
from xmort.io.vocabulary.labels import (
    Period,
    is_age_heading,
    parse_period,
    period_in,
    without_periods,
)
from xmort.io.vocabulary.words import (
    UNUSED,
    fold,
    is_bound,
    per_in,
    quantities_of,
    quantity_in,
    role_of,
    sex_in,
    sex_named,
    sexes_named,
    unit_in,
    with_sexes_apart,
    without_quantity,
    without_sex,
)

_REMARK = re.compile(
    r"(?:sources?|notes?|quelle|fuente|stand|copyright|footnotes?|published|released?|updated"
    r"|last (?:modified|updated?)|data extracted|extracted|downloaded|generated|created|exported"
    r"|printed|date|champ|lecture|注|資料)\b|[©*†]|\(?\d\)",
    re.IGNORECASE,
)
_DATED = re.compile(
    r"(?:last (?:modified|updated?)|published|released|updated|revised|downloaded|exported"
    r"|generated|accessed)\b.*|\d{1,2}[./]\d{1,2}[./]\d{4}|\d{4}-\d\d-\d\d"
    r"|\d{4}[- ](?:trustees report|census|edition|revision)",
    re.IGNORECASE,
)
NAMES_SCALE = re.compile(r"improve|reduction|(?<![a-z])scale|^(?:\w+ )?rates?\W*$", re.IGNORECASE)
_PLACE_CODE = re.compile(r"(?<![A-Za-z])[TM]X(?![A-Za-z])")


@dataclass(frozen=True)
class Clues:
    """The labels that some text gives. Each is None if it is not given."""

    sex: str | None = None
    period: Period | None = None
    quantity: str | None = None
    per: float | None = None
    unit: float | None = None
    """What counts are in, such as 1000."""
    rest: str | None = None
    """The text that is left over, which may name a population."""
    words: str | None = field(default=None, compare=False)
    """All the text, should its quantity prove to be a name."""
    age_code: int | None = None
    is_value: bool | None = None
    """The heading is a word such as "value"."""
    is_guessed: bool | None = None
    """The quantity is told by the numbers, where no heading names a usable one."""

    def over(self, other: "Clues") -> "Clues":
        """These clues, and ``other``'s where these say nothing."""
        return Clues(**vars(other) | {name: v for name, v in vars(self).items() if v is not None})


@dataclass(frozen=True)
class Heading:
    """All that is written above one block."""

    columns: dict[int, Clues]
    section: Clues
    """From lines that are a label and nothing else, such as ``1998/00`` or ``Females``."""
    title: Clues
    lines: list[str]
    depth: int
    """The number of rows of column headings."""


def heading_of(columns: Columns, rows: list[int], *, is_scale: bool) -> Heading:
    """Read the rows above a block."""
    table, numbers = columns.table, columns["number"]
    heading_rows = _heading_rows(columns, rows)
    lines, corners = [], []
    for row in rows[::-1]:
        if row not in heading_rows:
            lines.append(", ".join(table.scan.line(row)))
        elif len(table.age_columns) <= 1:
            stub = table.scan.texts(np.delete(table.scan.codes[row], numbers))
            corners += [text for text in stub if text and role_of(text) in (None, "age")]
    remarks = [line for line in lines if _REMARK.match(line)]
    lines = [line for line in lines if line not in remarks]
    corners = [text for text in corners if sex_in(text) or period_in(text) or per_in(text)]
    section = Clues()
    for line in lines[::-1]:
        label = re.sub(r"^\w+ ?[:=],? ", "", line)
        sex = sex_named(label) if len(label) > 1 or label in "FM" else None
        sex = columns.section_sexes.get(line, sex)
        section = Clues(sex=sex, period=parse_period(label)).over(section)
    title = clues_in_titles(corners + lines).over(Clues(per=clues_in_titles(remarks).per))
    clues = _stacked(columns, heading_rows, is_scale=is_scale)
    return Heading(clues, section, title, lines, len(heading_rows))


def _stacked(columns: Columns, rows: list[int], *, is_scale: bool) -> dict[int, Clues]:
    """What some rows of headings, the lowest first, say of each column. The lowest counts most."""
    scan, clues = columns.table.scan, dict.fromkeys(columns["number"] if rows else [], Clues())
    for row in rows:
        codes = _over_repeats(columns, row, rows[0])
        codes = _spread(columns, row, is_lowest=row == rows[0]) if codes is None else codes
        across = _clues_across(tuple(scan.texts(codes)))
        stated = list(map(scan.stated.get, codes.tolist()))
        for column, code, upper, role in zip(clues, codes, across, stated, strict=True):
            lower = clues[column]
            if row in columns.table.age_rows and (age := scan.starts[code]) >= 0:
                per = None if upper.per == age else upper.per  # X100 is R's name for age 100.
                upper = replace(upper, age_code=int(code), per=per, rest=None)
            if role == "value":
                upper = replace(upper, is_value=True, rest=None)
            elif not role and "value" in stated:
                upper = replace(upper, quantity=UNUSED)
            elif is_scale and role in SEXES and len(rows) == 1:
                upper = replace(upper, quantity=IMPROVEMENT)
            elif is_scale and NAMES_SCALE.search(upper.words or ""):
                upper = replace(upper, quantity=IMPROVEMENT, period=None, rest=None)
            rest = " ".join(filter(None, [upper.rest, lower.rest])) or None
            words = " ".join(filter(None, [upper.rest, lower.words])) if lower.words else None
            clues[column] = replace(lower.over(upper), rest=rest, words=words or upper.words)
    return clues


def clues_in_titles(lines: Sequence[str]) -> Clues:
    """What titles say; the first to mention something counts."""
    clues = Clues()
    for line in lines:
        dated = _DATED.sub("", line)
        # HMD ends its titles with ", Total".
        ending = sex_named(re.split(r"[,;]", dated.strip(" ,;\t"))[-1]) if "," in dated else None
        said = Clues(
            sex=sex_in(line) or (ending if ending == "total" else None),
            period=period_in(dated),
            quantity=quantity_in(line),
            per=per_in(line),
            unit=unit_in(line),
            rest=leftover(line),
        )
        if clues.quantity in ("deaths", "exposure") and said.quantity in ("qx", "mx"):
            clues = replace(clues, quantity=None)
        clues = clues.over(said)
    return clues


@lru_cache(maxsize=1 << 8)
def clues_in_name(name: str) -> Clues:
    """What the name of a sheet, a file or a folder says."""
    # A symbol and a letter for the sex may run together, as in mxF and e0Mproj.
    name = re.sub(r"^([qme])[x0]([FMB])(?:[15]?\b|proj)", r"\1x \2 ", name)
    name = name.replace("x B ", "x both ")
    if is_bound(name):
        return Clues(quantity=UNUSED)
    if re.fullmatch(r"Lx \(\d+\)", name):  # Excel takes no sheet Lx beside one named lx.
        return Clues(quantity="Lx")
    words = fold(without_periods(name)).split()
    letters = {sex_named(word) for word in words if word in ("f", "m", "total", "both")}
    return Clues(
        sex=sex_in(name) or (letters.pop() if len(letters) == 1 else None),
        period=period_in(_DATED.sub("", name)),
        # In capitals, these are Texas and, beside another quantity, Mexico.
        quantity=quantity_in(_PLACE_CODE.sub(" ", name)) or quantity_in(name.replace("TX", " ")),
        per=per_in(name),
        rest=leftover(name),
    )


def clues_in_path(file: str, *, in_folder: bool) -> Clues:
    """What a file's name says, and its folder's if it was found in one."""
    path = PurePath(file)
    clues = Clues(sex=sex_of(file)).over(clues_in_name(path.name))
    return clues.over(clues_in_name(path.parent.name)) if in_folder else clues


@lru_cache(maxsize=1 << 12)
def leftover(text: str, names: tuple[str, ...] = ()) -> str | None:
    """The words of ``text`` that are not a year, a sex or a quantity, or are among ``names``."""
    words = re.findall(r"[^\s_,;:.]+", without_periods(text[:1000]))
    kept = ["-".join(p for p in word.split("-") if p in names or _is_other(p)) for word in words]
    return " ".join(filter(None, kept)) or None


def _is_other(word: str) -> bool:
    return bool(without_sex(without_quantity(fold(word))).strip())


def place_in(name: str, quantities: Collection[str]) -> str | None:
    """The words of a sheet's or a file's name that could name the population of ``quantities``."""
    codes = [code for code in _PLACE_CODE.findall(name) if code.lower() not in quantities]
    return leftover(name, tuple(codes))


@lru_cache(maxsize=1 << 8)
def _clues_across(headings: tuple[str, ...]) -> list[Clues]:
    # R's reshape writes qx.2019.
    texts = with_sexes_apart([re.sub(r"(?<=[A-Za-z])\.(?=\d{4}$)", " ", h) for h in headings])
    bare = [without_quantity(fold(without_periods(text))).strip() for text in texts]
    sexes = sexes_named(bare)
    # "Total" and single letters are sexes only beside the others.
    if not {"female", "male"} <= set(sexes):
        sexes = [None] * len(texts)
    # In actuarial notation x is a man's age, and y a woman's.
    symbols = [fold(without_periods(text)).replace(" ", "") for text in texts]
    if {"qx", "qy"} <= set(symbols):
        sexes = [{"qx": "male", "qy": "female"}.get(symbol) for symbol in symbols]
    # "Male smoker" beside "Male nonsmoker" says more than the sex.
    spellings = Counter(sex for sex, _ in set(zip(sexes, bare, strict=True)))
    return [
        Clues(
            sex=sex or sex_in(text),
            period=parse_period(text) or period_in(text),
            quantity=quantity,
            per=per_in(text),
            unit=unit_in(text),
            rest=None if sex and spellings[sex] == 1 else leftover(text),
            words=text or None,
            is_value=role_of(text) == "value" or None,
        )
        for text, sex, quantity in zip(texts, sexes, quantities_of(texts), strict=True)
    ]


def _spread(columns: Columns, row: int, *, is_lowest: bool) -> np.ndarray:
    """A row's cells over the columns of numbers.

    An upper heading spans the blanks after it, up to where the row above starts a new one.
    """
    sheet_codes = columns.table.scan.codes
    codes = sheet_codes[row]
    if not is_lowest:
        starts = codes > 0
        if row and np.count_nonzero(above := sheet_codes[row - 1]) > 2:
            written = np.flatnonzero(above)
            starts[written[1:][np.diff(above[written]) != 0]] = True
        codes = codes[np.maximum.accumulate(np.where(starts, np.arange(len(codes)), 0))]
    return codes[columns["number"]]


def _over_repeats(columns: Columns, row: int, lowest: int) -> np.ndarray | None:
    """Where the lowest headings repeat, and ``row`` has one cell anywhere over each repeat."""
    upper, lower = columns.table.scan.codes[[row, lowest]][:, columns["number"]]
    count = np.count_nonzero(upper)
    if not 1 < count < len(upper) or len(upper) % count or not lower.all():
        return None
    upper, lower = upper.reshape(count, -1), lower.reshape(count, -1)
    if (lower != lower[0]).any() or not upper.any(axis=1).all():
        return None
    return np.repeat(upper.max(axis=1), upper.shape[1])


def _heading_rows(columns: Columns, rows: list[int]) -> list[int]:
    """The rows that speak of single columns, from the lowest up. The others are titles."""
    table, numbers = columns.table, columns["number"]
    scan = table.scan
    beside_ages = {row: scan.texts(scan.codes[row, table.age_columns]) for row in rows}
    marked = [r for r in rows if r in table.age_rows or any(map(is_age_heading, beside_ages[r]))]
    heading_rows: list[int] = []
    stacks: list[tuple[int, ...]] = [()] * len(numbers)
    for row in rows[::-1][:30]:
        spread = _spread(columns, row, is_lowest=not heading_rows)
        is_lone = np.count_nonzero(scan.codes[row]) < 2
        is_title = is_lone and (heading_rows or len(numbers) > 1 or row not in marked)
        if is_title or not spread.any():
            continue
        taller = [(*stack, code) for stack, code in zip(stacks, spread.tolist(), strict=True)]
        if (
            not heading_rows
            or (marked and row >= marked[-1])
            or len(set(taller)) > len(set(stacks))
            or _varies(scan.texts(np.unique(spread)))
            or (len(numbers) > 1 and scan.codes[row, numbers].all() and len(set(spread)) == 1)
        ):
            heading_rows.append(row)
            stacks = taller
    return heading_rows


def _varies(texts: Iterable[str]) -> bool:
    clues = _clues_across(tuple(texts))
    labels = zip(*((clue.sex, clue.period, clue.quantity) for clue in clues), strict=True)
    return any(len(set(values) - {None}) > 1 for values in labels)
