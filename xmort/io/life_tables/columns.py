"""What each column of a table is for: first as ``columns=`` states, and else as it seems."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.life_tables.locate import AGE_LABEL, Codes, Table
from xmort.io.life_tables.options import ROLES, Settings
from xmort.io.sheets import NUMBER, TEXT, Sheet, as_text
from xmort.io.vocabulary.labels import OLDEST, is_age_heading, parse_period, period_in
from xmort.io.vocabulary.words import (
    COUNTS,
    QUANTITIES,
    UNIT_NAMES,
    UNUSED,
    fold,
    per_in,
    quantity_of,
    role_of,
    sex_codes_in,
    sex_in,
    sex_named,
    sexes_flagged,
    sexes_named,
    unit_in,
)
from xmort.kernels.arrays import Bools, Floats, Ints

_NOT_USED = "not used"
_PACKED_HEADING = re.compile(r"\w+(?:,\w+)+\\\w+")
_FEWEST_AGES = 3
# The roles of the columns whose labels tell one curve of ages from another.
_OF_CURVES = ("year", "unheaded year", "cohort", "population", "key")


def restated(sheet: Sheet, settings: Settings) -> tuple[Sheet, dict[int, str]]:
    """The sheet with plain words for the cells that ``columns=`` names, and each one's role."""
    sheet = _with_keys_unpacked(sheet)
    if settings.headings:
        is_row = (sheet.kinds[sheet.codes] == NUMBER).sum(axis=1) >= 2
        headings = [heading or _NOT_USED for heading in settings.headings]
        sheet = sheet.with_header(headings, is_row, _with_scale)
        added = enumerate(headings, len(sheet.cells) - len(headings))
        return sheet, {code: role for code, role in added if role in ROLES}
    stated: dict[int, str] = {}
    # Codes for the sexes come last, as they count only in the column of sexes.
    for role in sorted(settings.roles, key=SEXES.__contains__):
        texts = [as_text(cell) for cell in sheet.cells]
        words = _plain_words(texts, role, settings)
        places = np.isin(sheet.codes, [code for code in words if code not in stated])
        if role in SEXES and settings.roles[role].isdigit():
            top = np.unique(sheet.codes[:50]).tolist()
            headings = [code for code in top if "sex" in (role_of(texts[code]), stated.get(code))]
            places &= np.isin(sheet.codes[:50], headings).any(axis=0)
        if places.any():
            settings.applied.add(("columns", role))
            is_pattern = role in ("age", "year") and role not in words.values()
            named = {code for code, text in enumerate(texts) if text in settings.roles.values()}
            codes = _without_rivals(sheet, places, role, named | set(stated))
            first = len(sheet.cells) + 1
            codes[places] = first + np.searchsorted(list(words), sheet.codes[places])
            sheet = replace(sheet, codes=codes, cells=[*sheet.cells, _NOT_USED, *words.values()])
            meaning = f"{role} label" if is_pattern else role
            stated |= dict.fromkeys(range(first, len(sheet.cells)), meaning)
    return sheet, stated


def _with_scale(role: str, heading: str) -> str:
    """A role, with the scale that its heading states: naming a column does not change that."""
    if role not in ("value", *SEXES, *QUANTITIES):
        return role
    unit, per = UNIT_NAMES.get(unit_in(heading) or 1), per_in(heading)
    is_per = per and not (unit and role in COUNTS)  # "x 1000" may be either.
    return " ".join(filter(None, [role, f"per {per:.0f}" if is_per else "", unit]))


def _plain_words(texts: list[str], role: str, settings: Settings) -> dict[int, str]:
    """What to write in place of each cell that has ``role``, by the cell's code."""
    word, typed = _with_scale(role, heading := settings.roles[role]), re.escape(heading)
    if role == "sex" and (sex_codes_in(heading) or sex_named(heading) in SEXES[:2]):
        word = "sex " + heading.replace("\\", " ")  # It explains the codes.
    elif role in SEXES and (quantity := quantity_of(heading)) in (
        settings.quantities or QUANTITIES
    ):
        word = f"{quantity} {word}"
    attempts = [(typed, word), (f"(?i){typed}", word)]
    if role in ("age", "year") and heading.count("*") == 1 < len(heading):
        attempts.append(("(?i)" + typed.replace(r"\*", r"\s*([<≥>]?\s*\d.*?)\s*"), r"\1"))
    elif role in SEXES and not heading.isdigit():
        attempts.append((rf"(?i)(.*[\W_]|^){typed}([\W_].*|$)", rf"\1{role}\2"))
    for pattern, template in attempts:
        matches = map(re.compile(pattern).fullmatch, texts)
        if words := {code: m.expand(template) for code, m in enumerate(matches) if m and code}:
            return words
    return {}


def _without_rivals(sheet: Sheet, places: Bools, role: str, stated: set[int]) -> np.ndarray:
    """The codes, with the next free one for other headings or indicators that claim ``role``."""
    row, column = np.argwhere(places)[0]
    is_indicator = role in QUANTITIES and places[:, column].sum() > 5
    codes = sheet.codes.copy()
    line = codes[:, column] if is_indicator else codes[row]
    for code in set(line.tolist()) - stated:
        text = as_text(sheet.cells[code])
        quantity = quantity_of(text)
        is_value = role == "value" and quantity not in (None, UNUSED)
        if is_value or role == (quantity or role_of(text)):
            line[line == code] = len(sheet.cells)
    return codes


def _with_keys_unpacked(sheet: Sheet) -> Sheet:
    r"""Give a column to each key that Eurostat packs in one cell: ``unit,sex,age,geo\time``."""
    first_cells = (as_text(sheet.cells[code]) for code in sheet.codes[:20, :1].ravel())
    if not (heading := next(filter(_PACKED_HEADING.fullmatch, first_cells), "")):
        return sheet
    count = heading.count(",") + 1
    packed, inverse = np.unique(sheet.codes[:, 0], return_inverse=True)
    positions: dict[str, int] = {}
    keys = np.zeros((len(packed), count), dtype=np.int32)
    for index, code in enumerate(packed):
        text = as_text(sheet.cells[code])
        parts = [text] if text.count(",") != count - 1 else text.partition("\\")[0].split(",")
        if len(parts) < count and code:
            for row in np.flatnonzero((inverse == index) & sheet.codes[:, 1:].any(axis=1)).tolist():
                raise ReadError(f"{sheet.place(row, 0)}: {text!r} does not match {heading!r}.")
        for column, part in enumerate(parts):
            if part:
                keys[index, column] = positions.setdefault(part, len(sheet.cells) + len(positions))
    codes = np.hstack([keys[inverse], sheet.codes[:, 1:]])
    return replace(sheet, codes=codes, cells=[*sheet.cells, *positions], added_columns=count - 1)


@dataclass(frozen=True)
class Columns:
    """The columns that have each role. ``number`` is for any that may hold values."""

    table: Table
    roles: dict[str, list[int]] = field(default_factory=dict)
    _filled: dict[int, Ints] = field(default_factory=dict)

    def __getitem__(self, role: str) -> list[int]:
        return self.roles.get(role, [])

    @property
    def of_sex(self) -> list[int]:
        """The columns that give the sex. A heading that says so counts most."""
        return self["sex"] or self["coded sex"] or self["unheaded sex"]

    @cached_property
    def section_sexes(self) -> dict[str, str | None]:
        """The sexes of lines such as ``H`` and ``M`` above the blocks, if both are there."""
        lines = [" ".join(self.table.scan.line(r)) for rows, _ in self.table.blocks for r in rows]
        letters = [line for line in lines if len(line) == 1]
        sexes = dict(zip(letters, sexes_named(letters), strict=True))
        return sexes if {"female", "male"} <= set(sexes.values()) else {}

    def codes(self, column: int) -> Ints:
        """A column's cells over the body. A label holds until the next one is given."""
        if column not in self._filled:
            codes = self.table.scan.codes[self.table.body, column]
            latest = np.maximum.accumulate(np.where(codes > 0, np.arange(len(codes)), 0))
            self._filled[column] = codes[latest]
        return self._filled[column]

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct labels, and which of them each line of the body has."""
        codes = self.codes(column)
        present = np.flatnonzero(np.bincount(codes))
        return self.table.scan.texts(present), np.searchsorted(present, codes)

    def heading(self, column: int) -> str:
        """The text that stands nearest above a column."""
        texts = (self.table.sheet.text(row, column) for row in self.table.top[::-1][:4])
        return next(filter(None, texts), "")

    def place(self, column: int, lines: Bools) -> str:
        """Where the first of some lines of the body crosses a column."""
        return self.table.sheet.place(int(self.table.body[lines.argmax()]), column)

    def first_curve(self, lines: slice | Ints, group: list[int]) -> tuple[Ints, dict[int, Floats]]:
        """The ages, and some columns' numbers, in the lines that are labelled as the first."""
        table = self.table
        if not group or not table.age_columns:
            return np.zeros(0, dtype=np.int64), {}
        starts = table.scan.starts[self.codes(table.age_columns[table.panel(group[0])])][lines]
        is_alike = starts >= 0
        for column in self.of_sex + [column for role in _OF_CURVES for column in self[role]]:
            is_alike &= (codes := self.codes(column)[lines]) == codes[0]
        ages, firsts = np.unique(starts[is_alike], return_index=True)
        numbers = table.sheet.numbers(table.body[lines][is_alike][firsts], group)
        is_full = np.isfinite(numbers).sum(axis=0) >= max(_FEWEST_AGES, 0.5 * len(ages))
        is_known = np.isfinite(numbers[:, is_full]).all(axis=1)
        is_full &= is_known.sum() >= _FEWEST_AGES
        curves = {group[i]: numbers[is_known, i] for i in np.flatnonzero(is_full)}
        return ages[is_known].astype(np.int64), curves


def columns_of(table: Table) -> Columns:
    """Give each column a role, by the first of the rules that has one for it."""
    scan, columns = table.scan, Columns(table)
    rows = [row for row in table.top if np.count_nonzero(scan.codes[row]) > 1][-4:]
    # A lone word on the last row above the values names its column.
    rows += [row for row in table.top[-1:] if row not in rows and role_of(scan.line(row)[0])]
    is_aged = np.count_nonzero(scan.starts[scan.codes[table.age_rows]] >= 0, axis=0)
    for index in range(scan.codes.shape[1]):
        if index not in table.age_columns:
            above = scan.codes[rows[::-1], index]
            column = _Column(columns, index, above[above > 0])
            roles: Iterable[str | None] = (rule(column) for rule in _RULES)
            role = "number" if is_aged[index] else next(filter(None, roles))
            columns.roles.setdefault(role, []).append(index)
    return columns


def ungrouped(label: str) -> str:
    """A year that was written as a number, such as ``2,020``, or ``2020.5`` for its middle."""
    label = re.sub(r"(?<=^\d{4})[.,]50*$", "", label)
    return re.sub(r"^(\d)[,.'\s](\d{3})(?:[.,]0+)?$", r"\1\2", label)


class _Column:
    """What the rules know of a column. ``above`` has its headings' codes, the nearest first."""

    def __init__(self, columns: Columns, index: int, above: Codes) -> None:
        self.columns, self.index, self.scan = columns, index, columns.table.scan
        codes = self.scan.codes[columns.table.body, index]
        self.written = codes[codes > 0]
        kinds = self.scan.sheet.kinds[self.written]
        self.texts, self.numbers = int((kinds == TEXT).sum()), int((kinds == NUMBER).sum())
        self.is_worded = self.texts > self.numbers
        headings = self.scan.texts(above)
        self.heading = headings[0] if headings else ""
        self.stated = next(filter(None, map(self.scan.stated.get, above.tolist())), None)
        self.headed = next(filter(None, map(role_of, headings)), None)
        self.quantity = quantity_of(self.heading)
        self.names_values = bool(self.quantity or period_in(self.heading) or sex_in(self.heading))

    @cached_property
    def plain(self) -> Floats:
        return self.scan.sheet.plain[self.written]

    @cached_property
    def labels(self) -> list[str]:
        return self.scan.texts(np.flatnonzero(np.bincount(self.written))[:200])


def _as_stated(column: _Column) -> str | None:
    if column.stated in ("year", "sex", "population"):
        return column.stated
    if column.stated == "quantity":
        return "text"
    return "number" if column.stated and column.stated != AGE_LABEL else None


def _as_aside(column: _Column) -> str | None:
    if not column.written.size:
        is_headed = column.heading and column.headed != "ignored"
        return "number" if is_headed or len(column.columns.table.blocks) > 1 else "ignored"
    # An "n" is the width of an age group, unless it is far too large for that.
    is_count = fold(column.heading) == "n" and np.median(column.plain) > OLDEST
    may_be_values = column.numbers > column.texts and (column.names_values or is_count)
    return "ignored" if column.headed == "ignored" and not may_be_values else None


def _as_remarks(column: _Column) -> str | None:
    """A few notes beside the table. Labels would start on its first row."""
    body = column.columns.table.body
    is_sparse = len(column.written) < len(body) / 4 and not column.scan.codes[body[0], column.index]
    return "ignored" if is_sparse and column.is_worded and not column.names_values else None


def _as_key(column: _Column) -> str | None:
    if column.headed in ("key", "cause", "triangle"):
        return column.headed if column.is_worded or not (column.plain % 1).any() else None
    if column.headed == "multiplier" and (column.texts or np.isin(column.plain, range(10)).all()):
        return "multiplier"
    return None


def _as_births(column: _Column) -> str | None:
    """Years of birth that are all of one calendar year: one or two for each age."""
    table = column.columns.table
    if column.headed != "cohort" or not table.age_columns:
        return None
    ages = column.scan.starts[column.columns.codes(table.age_columns[0])]
    years = column.scan.sheet.plain[column.scan.codes[table.body, column.index]] + ages
    years = years[~np.isnan(years)]
    return "births" if len(years) > 10 and np.ptp(years) <= 1 else None


def _as_year(column: _Column) -> str | None:
    share = column.scan.is_year[column.written].mean()
    if column.headed in ("year", "year_end", "cohort") and not column.quantity:
        sample = list(map(ungrouped, column.scan.texts(column.written[:20])))
        is_dated = all(map(parse_period, sample)) or (column.texts and period_in(sample[0]))
        if share >= 0.5 or is_dated:
            return column.headed
    may_be_values = column.names_values or column.headed in ("value", "population")
    return "unheaded year" if share >= 0.9 and (column.is_worded or not may_be_values) else None


def _as_sex(column: _Column) -> str | None:
    if sex_in(column.heading) and sexes_flagged(column.heading, column.labels):
        return "sex"
    if sex_codes_in(column.heading) and not column.is_worded:
        return "sex"
    is_headed = column.headed == "sex"
    if not (is_headed or column.is_worded):
        return None
    labels, sexes = column.labels, sexes_named(column.labels)
    if {"female", "male"} & set(sexes) and sexes.count(None) <= len(sexes) / 2:
        # A letter could be any code, unless it is F or M, or stands beside the other sex's.
        is_code = max(map(len, labels)) == 1 and labels not in (["F"], ["M"])
        is_code &= not {"female", "male"} <= set(sexes)
        return "sex" if is_headed else None if is_code else "unheaded sex"
    return ("sex" if column.texts else "coded sex") if is_headed and len(labels) <= 5 else None


def _as_ages_again(column: _Column) -> str | None:
    is_aged = column.scan.starts[column.written] >= 0
    is_spelt = column.is_worded and np.isin(column.written, list(column.scan.spelt)).mean() > 0.9
    is_headed = is_age_heading(column.heading) and is_aged.mean() > 0.9
    return "ignored" if is_spelt or is_headed else None


def _as_population(column: _Column) -> str | None:
    is_ambiguous = fold(column.heading) in ("population", "pop")
    if column.is_worded:
        return "population" if column.headed == "population" or is_ambiguous else None
    # Before the ages, a "population" that stays the same over them is a code and no count.
    is_before = column.index < min(column.columns.table.age_columns, default=0)
    changes = np.count_nonzero(np.diff(column.written))
    is_code = is_ambiguous and is_before and 0 < changes < len(column.written) / 10
    is_headed = column.headed == "population" and not column.names_values
    is_coded = (is_code or is_headed) and not (column.plain % 1 > 0).all()
    return "coded population" if is_coded else None


def _as_values(column: _Column) -> str:
    """Unreadable cells under a quantity are values too, so that the refusal names them."""
    first = column.scan.texts(column.written[:1])[0]
    is_unreadable = column.quantity in QUANTITIES and any(map(str.isdigit, first))
    return "text" if column.is_worded and not is_unreadable else "number"


_RULES: tuple[Callable[[_Column], str | None], ...] = (
    _as_stated,
    _as_aside,
    _as_key,
    _as_births,
    _as_year,
    _as_sex,
    _as_ages_again,
    _as_population,
    _as_remarks,
    _as_values,
)
