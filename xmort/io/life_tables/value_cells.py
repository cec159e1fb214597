"""Which cells of a table hold its values, and what is written around each.

A label comes from the nearest place that gives one: the value's row, its column's heading, a
line above its block, the sheet's name, the titles, the file's name, and last its folder's.
"""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from xmort.core.labels import SEXES
from xmort.errors import ReadError
from xmort.io.life_tables.columns import Columns
from xmort.io.life_tables.headings import (
    Clues,
    clues_in_name,
    clues_in_path,
    clues_in_titles,
    heading_of,
)
from xmort.io.life_tables.locate import Table
from xmort.io.life_tables.records import Advice, UnstatedError
from xmort.io.life_tables.shapes import confirmed, is_rescaled, rises_below_one
from xmort.io.sheets import NUMBER
from xmort.io.values import is_missing
from xmort.io.vocabulary.labels import is_all_ages, is_part_of_year
from xmort.io.vocabulary.words import MAKE_A_TABLE, UNUSED, quantities_of, role_of
from xmort.kernels.arrays import Ints

MOST_COLUMNS = 16
"""Of one life table. More columns than this are years, ages or populations."""
# A second column of the same name differs by a letter case that the file has lost.
_SECOND_OF = {"lx": "Lx", "dx": UNUSED}
# Over death rates, "Contingent Survivor" and "Population" only say whose rates they are.
_PEOPLE = ("lx", "exposure")
_LONE_V = re.compile(r"(?<![^\W_])v(?![^\W_])")

Headed = dict[int, Clues]
"""Some columns of numbers, with what their headings say."""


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
    clues: Headed
    """Every column of numbers, used or not."""

    @property
    def table(self) -> Table:
        """The table that holds them."""
        return self.columns.table

    @cached_property
    def row(self) -> Ints:
        """Each value's row in the sheet."""
        return self.table.body[self.line]

    @cached_property
    def used_columns(self) -> list[int]:
        """The columns that hold values."""
        return np.flatnonzero(np.bincount(self.column)).tolist()

    @cached_property
    def indicator(self) -> int | None:
        """The column that names each row's quantity, if the headings do not."""
        if any(heading.quantity for heading in self.headings):
            return None
        counts = {}
        for column in self.columns["text"] + self.columns["sex"] + self.columns["unheaded sex"]:
            labels = self.columns.labels(column)[0]
            named = set(quantities_of(labels)) - {None, UNUSED} if 1 < len(labels) < 200 else set()
            # One label such as "Total population" among the names of groups is no indicator.
            if len(named) > 1 or named - {"deaths", "exposure"}:
                counts[column] = len(named)
        return max(counts, key=counts.__getitem__, default=None)

    def nearest(self, label: str) -> list:
        """For each group, the ``sex``, ``period`` or ``quantity`` of its heading or else title."""
        pairs = zip(self.headings, self.titles, strict=True)
        return [getattr(heading, label) or getattr(title, label) for heading, title in pairs]

    def spread(self, by_group: list) -> np.ndarray:
        """Each value's item, from a list with one for each group."""
        return np.array(by_group)[self.group]


def values_of(columns: Columns, *, in_folder: bool, is_scale: bool) -> Values | None:
    """Walk down the blocks. What one block's heading says holds until another says otherwise."""
    table, sheet = columns.table, columns.table.sheet
    _refuse_v_beside_m(table)
    named, filed = clues_in_name(sheet.name), clues_in_path(sheet.file, in_folder=in_folder)
    # A column that says the same on every row is as good as a title.
    lines = [labels[0] for c in columns["text"] if len(labels := columns.labels(c)[0]) == 1]
    constant = Clues(quantity=clues_in_titles(lines).quantity or ("ex" if "YR" in lines else None))
    clues = dict.fromkeys(columns["number"], Clues())
    section, title, depth = Clues(), Clues(), 0
    headings: list[Clues] = []
    titles, cells = [], []
    for above, block in table.blocks:
        heading = heading_of(columns, above, is_scale=is_scale)
        if block.start == 0 or heading.depth or not _interrupts(columns, block, heading.lines):
            clues |= {column: new.over(clues[column]) for column, new in heading.columns.items()}
            # A new title's sex or year ends an earlier section's.
            ended = {name: None for name in ("sex", "period") if getattr(heading.title, name)}
            section = heading.section.over(replace(section, **ended))
            title, depth = heading.title.over(title), heading.depth or depth
            lines += heading.lines
        # Stacked tables are told apart by their own titles, whatever the sheet is called.
        around = title.over(named) if len(table.blocks) > 1 else named.over(title)
        around = section.over(constant).over(replace(around.over(filed), rest=title.rest))
        if not is_scale:
            clues |= _told_by_numbers(columns, clues, block)
        chosen = _value_columns(columns, clues, table.body[block], depth)
        if around.quantity in _PEOPLE and not any(clue.quantity for clue in chosen.values()):
            curves = columns.first_curve(block, [*chosen][:1])[1].values()
            around = replace(around, quantity=None) if any(map(rises_below_one, curves)) else around
        line, index = np.mgrid[block, : len(chosen)].reshape(2, -1)
        cells.append((line, np.array([*chosen], dtype=int)[index], len(headings) + index))
        headings += chosen.values()
        titles += [around] * len(chosen)
    line, column, group = map(np.concatenate, zip(*cells, strict=True))
    return Values(columns, line, column, group, headings, titles, lines, clues) if titles else None


def _refuse_v_beside_m(table: Table) -> None:
    """V and M are vrouwen and mannen, but also varones and mujeres."""
    rows = [row for above, _ in table.blocks for row in above]
    texts = {text.casefold() for text in table.scan.texts(np.unique(table.scan.codes[rows]))}
    if any(_LONE_V.search(text) and _LONE_V.sub("m", text) in texts for text in texts):
        female, male = "MV" if any("edad" in text for text in texts) else "VM"
        raise UnstatedError(
            f"{table.sheet.label}: of V and M, the men are M in Dutch and V in Spanish.",
            Advice(options={"columns": {"female": female, "male": male}}, remark="Check which."),
        )


def _interrupts(columns: Columns, block: slice, lines: list[str]) -> bool:
    """Whether some lines are a remark in the middle of a run of ages."""
    table = columns.table
    if not table.age_columns or all(len(line.split()) <= 3 for line in lines):
        return False
    rows = table.body[block.start - 1 : block.start + 1]
    before, after = table.scan.starts[table.scan.codes[rows, table.age_columns[0]]]
    return bool(0 <= before < after <= before + 5)


def side_by_side(columns: Columns, clues: Headed) -> list[list[int]]:
    """The columns of numbers that belong to one life table, for each table that has ages down."""
    groups = defaultdict(list)
    for column, clue in clues.items():
        if columns.table.age_columns and clue.quantity != UNUSED:
            groups[columns.table.panel(column), clue.sex, clue.period].append(column)
    return list(groups.values())


def _told_by_numbers(columns: Columns, clues: Headed, block: slice) -> Headed:
    """New clues for the columns of a block whose numbers confirm, repeat or belie a quantity."""
    told: Headed = {}
    for group in side_by_side(columns, clues):
        named = [clues[column].quantity for column in group]
        is_plain = None not in named and len(set(named)) == len(named)
        if is_plain or not 1 < len(group) <= MOST_COLUMNS:
            continue
        ages, curves = columns.first_curve(block, group)
        is_guessed = set(named).isdisjoint(MAKE_A_TABLE) or None
        for column, (quantity, per) in confirmed(ages, curves).items():
            if not clues[column].quantity and quantity not in named:
                named.append(quantity)
                new = Clues(quantity=quantity, per=per if per > 1 else None, is_guessed=is_guessed)
                told[column] = replace(new.over(clues[column]), rest=None)
        for column, other in permutations(curves, 2):
            is_rival = clues[column].quantity in (None, clues[other].quantity)
            if is_rival and column not in told and is_rescaled(curves[column], curves[other]):
                told[column] = replace(clues[column], quantity=UNUSED)
        for column, curve in curves.items():
            if (clue := clues[column]).quantity in _PEOPLE and rises_below_one(curve):
                told[column] = replace(clue, quantity=None, rest=clue.words)
    return told


def _value_columns(columns: Columns, clues: Headed, rows: Ints, depth: int) -> Headed:
    """The columns with values in these ``rows``. The ledger is told of the others later."""
    table = columns.table
    is_filled = np.count_nonzero(table.scan.codes[rows], axis=0)
    chosen = {c: k for c, k in clues.items() if is_filled[c] or k.period or k.age_code is not None}
    if table.age_rows:
        chosen = _having(columns, chosen, "age_code", rows)
    if quantities := {clue.quantity for clue in chosen.values()} - {None, UNUSED}:
        # Beside a population alone, a column headed "rate" or "value" is the main one.
        is_aside = quantities == {"exposure"}
        chosen = {c: k for c, k in chosen.items() if k.quantity or (k.is_value and is_aside)}
    chosen = _without_variants(columns, chosen, rows)
    if not (columns["year"] or columns["cohort"]):
        chosen = _having(columns, chosen, "period", rows)
    if any(clue.sex for clue in chosen.values()):
        return _with_sexes(columns, chosen, rows, depth)
    if table.age_rows or any(clue.quantity or clue.period for clue in chosen.values()):
        return chosen
    if firsts := {table.panel(c): c for c in sorted(chosen, reverse=True) if chosen[c].is_value}:
        return {column: chosen[column] for column in sorted(firsts.values())}
    # Whole numbers before the ages are codes or row numbers.
    first = table.age_columns[0]
    has_fractions = (table.sheet.plain[table.scan.codes[rows, :first]] % 1 != 0).any(axis=0)
    return {c: clue for c, clue in chosen.items() if c > first or has_fractions[c]}


def _having(columns: Columns, chosen: Headed, label: str, rows: Ints) -> Headed:
    """The columns headed by a year, or by an age. One that is not, amid them, is an error."""
    kept = {column: clue for column, clue in chosen.items() if getattr(clue, label) is not None}
    scan = columns.table.scan
    for column in sorted(set(chosen) - set(kept)) if kept else ():
        row = np.flatnonzero(scan.codes[: rows[0], column]).max(initial=-1)
        heading = scan.sheet.text(row, column) if row >= 0 else ""
        has_fractions = (scan.sheet.plain[scan.codes[rows, column]] % 1 > 0).any()
        is_lost = has_fractions and is_missing(heading) and (heading or column < min(kept))
        is_beside = column in (min(kept) - 1, max(kept) + 1)
        is_mangled = is_beside and (is_lost or any(map(str.isdigit, heading)))
        is_amid = min(kept) < column < max(kept) and _is_amid(chosen, column, label)
        is_known = is_all_ages(heading) or is_part_of_year(heading)
        if (is_amid or is_mangled) and not is_known and (scan.kinds[rows, column] == NUMBER).any():
            kind = "a year" if label == "period" else "an age"
            place = scan.sheet.place(row if row >= 0 else rows[0], column)
            raise ReadError(
                f"{place}: the heading {heading!r} is not {kind}, as its neighbours are."
            )
    return kept or chosen


def _is_amid(chosen: Headed, column: int, label: str) -> bool:
    """Whether the nearest labelled columns on both sides are of one quantity and sex."""
    labelled = [c for c, clue in chosen.items() if getattr(clue, label) is not None]
    after = int(np.searchsorted(labelled, column))
    return len({(chosen[c].quantity, chosen[c].sex) for c in labelled[after - 1 : after + 1]}) == 1


def _without_variants(columns: Columns, chosen: Headed, rows: Ints) -> Headed:
    """Settle columns of one quantity: ``LX`` twice, or ``qx`` beside ``qx smoothed``."""
    plain = {clue for clue in chosen.values() if clue.quantity and clue.rest is None}
    first_cells = columns.table.scan.codes[rows[0]]
    seen: dict[object, int] = {}
    kept = {}
    for column, clue in chosen.items():
        earlier = seen.setdefault((columns.table.panel(column), clue), column)
        # Two columns that start at one radix are two tables' survivors.
        if first_cells[earlier] != first_cells[column] and clue.quantity in _SECOND_OF:
            clue = replace(clue, quantity=_SECOND_OF[clue.quantity])
        elif clue.rest and replace(clue, rest=None) in plain:
            continue
        if clue.quantity != UNUSED:
            kept[column] = clue
    return kept


def _with_sexes(columns: Columns, chosen: Headed, rows: Ints, depth: int) -> Headed:
    """The columns that have a sex, or whose numbers show them to be of both sexes together."""
    chosen = chosen | _totals(columns, chosen, rows)
    blocks: dict[str | None, Counter] = defaultdict(Counter)
    for clue in chosen.values():
        blocks[clue.sex][clue.quantity, clue.period] += 1
    sexless = [column for column, clue in chosen.items() if not clue.sex]
    if sexless and depth > 1 and ("male" not in blocks or blocks["male"] != blocks.get("female")):
        raise ReadError(
            f"{columns.table.sheet.place(rows[0], sexless[0])}: no sex stands over this "
            "column, as one does over the others. Put each sex above the first of its columns."
        )
    if sexless and len(lacking := {"female", "male"} - set(blocks)) == 1:
        _refuse_twins(columns, chosen, rows, lacking.pop())
    return {column: clue for column, clue in chosen.items() if clue.sex}


def _refuse_twins(columns: Columns, chosen: Headed, rows: Ints, lacking: str) -> None:
    """Refuse to read one sex alone, if a column like its own stands under an unknown word."""
    sheet = columns.table.sheet
    sexed = {(k.quantity, k.period, k.age_code): c for c, k in chosen.items() if k.sex}
    for column, clue in chosen.items():
        twin = sexed.get((clue.quantity, clue.period, clue.age_code))
        if clue.sex or not clue.rest or twin is None or role_of(columns.heading(column)):
            continue
        unknown, known = np.nansum(sheet.numbers(rows[:200], [column, twin]), axis=0)
        if known / 3 < unknown < 3 * known:
            shared = re.split(r"[\W_]+", columns.heading(twin))
            word = " ".join(w for w in clue.rest.split() if w not in shared) or clue.rest
            remark = "If it is no sex, keep the other column alone with sex= (--sex)."
            raise UnstatedError(
                f"{sheet.place(rows[0], column)}: {word!r} is not a sex, as its neighbour is.",
                Advice(options={"columns": {lacking: word}}, remark=remark),
            )


def _totals(columns: Columns, chosen: Headed, rows: Ints) -> Headed:
    """Columns under an unknown word whose values lie between the sexes', or are their sum."""
    where = {(k.sex, k.quantity, k.period, k.age_code): c for c, k in chosen.items()}
    blocks: dict[str | None, dict[int, bool]] = defaultdict(dict)
    for column, k in chosen.items():
        female, male, total = (where.get((s, k.quantity, k.period, k.age_code)) for s in SEXES)
        if not k.sex and female is not None and male is not None and total is None:
            numbers = columns.table.sheet.numbers(rows[:200], [column, female, male])
            both, women, men = numbers[~np.isnan(numbers).any(axis=1)].T
            fits = ((both - women) * (both - men) <= 0) | np.isclose(both, women + men, rtol=0.01)
            blocks[k.rest][column] = fits.sum() > 0.8 * len(fits)
    block = next((block for block in blocks.values() if 2 * sum(block.values()) >= len(block)), {})
    return {column: replace(chosen[column], sex="total", rest=None) for column in block}
