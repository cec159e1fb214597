"""Giving every value of a table its labels.

A label comes from the nearest place that gives one: the value's row, its column's heading, a
line above its block, the sheet's name, the titles, the file's name, and last its folder's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePath

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.reading.layout.column_roles import Columns
from xmort.io.reading.layout.headings import Clues, clues_in_name, clues_in_titles, heading_of
from xmort.io.reading.layout.sex_columns import sexes_in
from xmort.io.reading.layout.unknown_headings import told_by_numbers
from xmort.io.reading.layout.value_columns import panel_of, value_columns
from xmort.io.reading.records import UNKNOWN
from xmort.io.reading.vocabulary.hmd_names import sex_of
from xmort.io.reading.vocabulary.quantities import UNUSED, quantities_of
from xmort.io.reading.vocabulary.words import per_in, sex_in, unit_in
from xmort.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Values:
    """Where a table's values are, in the order of the file, and what is written around them."""

    columns: Columns
    line: Ints
    """Each value's position in the body."""
    column: Ints
    group: Ints
    """Each value's position in ``headings`` and ``titles``: one for each column of each block."""
    headings: list[Clues]
    titles: list[Clues]
    title_lines: list[str]
    clues: dict[int, Clues]
    """What the headings say of every column of numbers, used or not."""

    @property
    def row(self) -> Ints:
        """Each value's row in the sheet."""
        return self.columns.table.body[self.line]

    def spread(self, by_group: list) -> np.ndarray:
        """Each value's item, from a list with one for each group."""
        return np.array(by_group)[self.group]


def values_of(columns: Columns, *, in_folder: bool) -> Values | None:
    """Walk down the blocks. What one block's heading says holds until another says otherwise."""
    table, sheet = columns.table, columns.table.scan.sheet
    named, filed = clues_in_name(sheet.name), clues_in_path(sheet.file, in_folder=in_folder)
    # A column that says the same on every row is as good as a title.
    constant = [labels[0] for c in columns["text"] if len(labels := columns.labels(c)[0]) == 1]
    stated = Clues(quantity=clues_in_titles(constant).quantity)
    stated = stated.over(Clues(quantity="ex" if "YR" in constant else None))
    clues: dict[int, Clues] = {}
    section, title, depth = Clues(), Clues(), 0
    headings: list[Clues] = []
    titles, parts = [], []
    lines = list(constant)
    for above, block in table.blocks:
        heading = heading_of(columns, above)
        if block.start == 0 or heading.depth or not _interrupts(columns, block, heading.lines):
            clues = dict.fromkeys(columns["number"], Clues()) | clues
            clues |= {c: new.over(clues.get(c, Clues())) for c, new in heading.columns.items()}
            # A new title's sex or year ends an earlier section's.
            ended = {name: None for name in ("sex", "period") if getattr(heading.title, name)}
            section = heading.section.over(replace(section, **ended))
            title, depth = heading.title.over(title), heading.depth or depth
            lines += heading.lines
        # Stacked tables are told apart by their own titles, whatever the sheet is called.
        around = title.over(named) if len(table.blocks) > 1 else named.over(title)
        around = section.over(stated).over(replace(around.over(filed), rest=title.rest))
        clues |= told_by_numbers(columns, clues, block)
        chosen = value_columns(columns, clues, table.body[block], depth)
        groups = len(headings) + np.arange(len(chosen))
        parts.append((np.arange(block.start, block.stop), np.array([*chosen], dtype=int), groups))
        headings += chosen.values()
        titles += [around] * len(chosen)
    if not headings:
        return None
    return Values(
        columns,
        line=np.concatenate([np.repeat(rows, len(across)) for rows, across, _ in parts]),
        column=np.concatenate([np.tile(across, len(rows)) for rows, across, _ in parts]),
        group=np.concatenate([np.tile(groups, len(rows)) for rows, _, groups in parts]),
        headings=headings,
        titles=titles,
        title_lines=lines,
        clues=clues,
    )


def clues_in_path(file: str, *, in_folder: bool) -> Clues:
    """What a file's name says, and its folder's if it was found in one."""
    path = PurePath(file)
    clues = Clues(sex=sex_of(file)).over(clues_in_name(path.name))
    return clues.over(clues_in_name(path.parent.name)) if in_folder else clues


def _interrupts(columns: Columns, block: slice, lines: list[str]) -> bool:
    """Whether some lines are a remark in the middle of a run of ages."""
    table = columns.table
    if not table.age_columns or all(len(line.split()) <= 3 for line in lines):
        return False
    rows = table.body[block.start - 1 : block.start + 1]
    before, after = table.scan.starts[table.scan.codes[rows, table.age_columns[0]]]
    return bool(0 <= before < after <= before + 5)


def _from_rows(values: Values, candidates: list[int], read: Callable[[int], Ints]) -> Ints | None:
    """Each value's label from its own row. Tables side by side may each have such a column."""
    if not candidates:
        return None
    columns = values.columns
    labels = read(candidates[0])[values.line]
    used = np.unique(values.column)
    panels = np.array([panel_of(columns, column) for column in used])
    for panel in np.unique(panels[panels > panels[0]]):
        after, ours = used[panels < panel].max(), used[panels == panel]
        if own := [column for column in candidates if after < column < ours.max()]:
            inside = np.isin(values.column, ours)
            labels[inside] = read(own[0])[values.line[inside]]
    return labels


def age_codes_of(values: Values) -> Ints:
    """The cell that gives each value's age."""
    table = values.columns.table
    if table.age_rows:
        return values.spread([heading.age_code or 0 for heading in values.headings])
    if len(table.age_columns) == 1:
        return values.columns.codes(table.age_columns[0])[values.line]
    panels = np.maximum(np.searchsorted(table.age_columns, values.column) - 1, 0)
    filled = np.stack([values.columns.codes(column) for column in table.age_columns])
    own = table.scan.codes[values.row, np.array(table.age_columns)[panels]]
    # Where one of the tables is shorter, its blank rows have no age.
    is_blank = (own == 0) & (table.scan.codes[values.row, values.column] == 0)
    return np.where(is_blank, 0, filled[panels, values.line])


def sexes_of(values: Values) -> Ints:
    """Each value's position in ``SEXES``."""
    stated = [h.sex or t.sex for h, t in zip(values.headings, values.titles, strict=True)]
    above = values.spread([SEXES.index(sex) if sex else UNKNOWN for sex in stated])
    read = partial(sexes_in, values.columns, clues=values.clues)
    beside = _from_rows(values, values.columns["sex"] or values.columns["coded sex"], read)
    if beside is None and (indicator := indicator_of(values)) is not None:
        labels, by_line = values.columns.labels(indicator)
        sexes = [SEXES.index(sex) if sex else UNKNOWN for sex in map(sex_in, labels)]
        beside = np.array(sexes)[by_line[values.line]]
    return above if beside is None else np.where(beside == UNKNOWN, above, beside)


def periods_of(values: Values) -> tuple[Ints, Ints]:
    """Each value's year and the span of its period."""
    columns = values.columns
    stated = [h.period or t.period for h, t in zip(values.headings, values.titles, strict=True)]
    periods = values.spread([period or (UNKNOWN, 1) for period in stated])
    is_across = len({heading.period for heading in values.headings} - {None}) > 1
    candidates = (
        columns["year"] or columns["cohort"] or ([] if is_across else columns["unheaded year"])
    )
    if (beside := _from_rows(values, candidates, columns.periods)) is not None:
        if is_across:
            place = columns.table.scan.sheet.place(values.row[0], candidates[0])
            raise ReadError(f"{place}: there are years both in this column and in the headings.")
        periods = np.where(beside[:, :1] == UNKNOWN, periods, beside)
    year, span = periods.T
    if (ends := _from_rows(values, columns["year_end"], columns.periods)) is not None:
        last = np.maximum(ends[:, 0], year)
        return (year + last) // 2, last - year + 1
    return year, span


def indicator_of(values: Values) -> int | None:
    """The column that names each row's quantity, if the headings do not."""
    if any(heading.quantity for heading in values.headings):
        return None
    counts = {}
    for column in values.columns["text"] + values.columns["sex"]:
        labels = values.columns.labels(column)[0]
        found = set(quantities_of(labels)) - {None, UNUSED} if 1 < len(labels) < 200 else set()
        # One label such as "Total population" among the names of groups is no indicator.
        if len(found) > 1 or found - {"deaths", "exposure"}:
            counts[column] = len(found)
    return max(counts, key=counts.__getitem__, default=None)


def quantities_by_value(values: Values) -> tuple[list[str | None], Ints]:
    """The distinct quantities, and which of them each value is."""
    if (indicator := indicator_of(values)) is None:
        stated = [
            h.quantity or t.quantity for h, t in zip(values.headings, values.titles, strict=True)
        ]
        which = values.group
    else:
        labels, by_line = values.columns.labels(indicator)
        stated = [quantity or UNUSED for quantity in quantities_of(labels)]
        which = by_line[values.line]
    names = list(dict.fromkeys(stated))
    return names, np.array([names.index(quantity) for quantity in stated])[which]


def units_of(values: Values) -> tuple[Floats, Floats]:
    """From its own row or column, what each value is per and what it is counted in; or NaN."""
    columns = values.columns
    per = values.spread([heading.per or np.nan for heading in values.headings])
    unit = values.spread([heading.unit or np.nan for heading in values.headings])
    for column in columns["text"] + columns["multiplier"]:
        labels, by_line = columns.labels(column)
        if len(labels) < 200:
            # SDMX gives a multiplier as its power of ten.
            powers = {str(n): 10**n for n in range(1, 10) if column in columns["multiplier"]}
            pers = np.array([per_in(label) or np.nan for label in labels])
            units = np.array([powers.get(label) or unit_in(label) or np.nan for label in labels])
            per = np.where(np.isnan(per), pers[by_line[values.line]], per)
            unit = np.where(np.isnan(unit), units[by_line[values.line]], unit)
    return per, unit
