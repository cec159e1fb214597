"""For a refusal: the headings that were seen, and the options that the numbers suggest."""

import re
from collections import Counter

import numpy as np

from xmort.core.labels import shortlist
from xmort.io.life_tables.columns import Columns
from xmort.io.life_tables.headings import Clues
from xmort.io.life_tables.labelling import age_codes_of
from xmort.io.life_tables.records import Advice
from xmort.io.life_tables.shapes import likely
from xmort.io.life_tables.value_cells import MOST_COLUMNS, Values, side_by_side
from xmort.io.sheets import HEADER_ROWS, Sheet
from xmort.io.vocabulary.labels import OLDEST, is_age_heading, parse_age
from xmort.io.vocabulary.words import QUANTITIES, fold, quantity_of
from xmort.kernels.arrays import Floats, Ints

SAY_WHAT = (
    "Say what the values are with quantity= (--quantity): qx, mx, lx, dx, deaths or exposure; or "
    "give a heading for one of those with columns= (--columns). If rates are not per person, say "
    "what they are per with scale= (--scale)."
)
_DOUBTS = {
    "qx": "Put mx if these are central death rates.",
    "mx": "Put qx if these are probabilities.",
}
_NUMBERED = re.compile(r"(\D*)(\d{1,3})(\D*)")


def advice_for_values(values: Values) -> Advice:
    """The options that would name the unknown columns as their numbers suggest."""
    columns, clues = values.columns, values.clues
    seen = _headings_seen(columns.table.sheet)
    if columns.table.age_rows:
        ages, curves = _first_row(values)
    else:
        group = next(iter(side_by_side(columns, clues)), [])[:MOST_COLUMNS]
        ages, curves = columns.first_curve(columns.table.blocks[0][1], group)
    guesses = {c: guess for c, guess in likely(ages, curves).items() if not clues[c].quantity}
    if not guesses:
        return Advice(seen, remark=SAY_WHAT)
    for column, (quantity, per) in guesses.items():
        if quantity == "qx" and re.search("rate|haz|force", fold(columns.heading(column))):
            guesses[column] = ("mx", per)
    quantity, per = next(iter(guesses.values()))
    options: dict[str, object] = {"quantity": quantity}
    is_stated = "value" in columns.table.scan.stated.values()
    if not is_stated and (len(guesses) < len(curves) or len(set(guesses.values())) > 1):
        options = {"columns": naming(columns, {c: name for c, (name, _) in guesses.items()})}
    remark = _DOUBTS.get(quantity, "")
    if per > 1 and not any((curve % 1).any() for curve in curves.values()):
        remark += " If they are counts, put deaths, with no scale."
    if "quantity" in options and len(curves) > 1 and not is_stated:
        remark += " Each column is then a population, to pick with population= (--population)."
    return Advice(seen, options | ({"scale": int(per)} if per > 1 else {}), remark.strip())


def naming(columns: Columns, quantities: dict[int, str]) -> dict[str, str] | list[str]:
    """The ``columns=`` that gives some columns these quantities: a list, if they lack headings."""
    headings = {name: columns.heading(column) for column, name in reversed(quantities.items())}
    if all(headings.values()):
        return dict(reversed(headings.items()))
    roles = dict.fromkeys(columns.table.age_columns, "age") | dict.fromkeys(columns.of_sex, "sex")
    roles |= dict.fromkeys(columns["unheaded year"][:1], "year") | quantities
    return [roles.get(column) or columns.heading(column) for column in _every(columns)]


def _every(columns: Columns) -> range:
    return range(np.flatnonzero(columns.table.scan.codes.any(axis=0))[-1] + 1)


def _first_row(values: Values) -> tuple[Ints, dict[int, Floats]]:
    """The ages and the numbers of the first row, in a table that has its ages across."""
    scan, is_first = values.table.scan, values.line == values.line[0]
    ages, firsts = np.unique(scan.starts[age_codes_of(values)[is_first]], return_index=True)
    across = values.column[is_first][firsts].tolist()
    numbers = scan.sheet.numbers(values.row[:1], across)[0]
    is_known = ~np.isnan(numbers)
    return ages[is_known].astype(np.int64), {across[0]: numbers[is_known]} if is_known.any() else {}


def advice_for_repeats(values: Values) -> Advice | None:
    """For blocks of columns with the same headings, the ``columns=`` that tells them apart."""
    columns, table = values.columns, values.table
    block_of: dict[int, int] = {}
    seen: Counter[tuple[int, Clues]] = Counter()
    for column in values.used_columns:
        # Panels that start at different ages continue one table.
        first_age = table.scan.codes[table.body[0], (table.age_columns or [0])[table.panel(column)]]
        block_of[column] = seen[kind := (first_age, values.clues[column])]
        seen[kind] += 1
    if table.age_rows or not any(block_of.values()) or not any(map(columns.heading, block_of)):
        return None
    names = [f"group {number + 1}" for number in range(max(seen.values()))]
    rates = [c for c in block_of if values.clues[c].quantity in ("qx", "mx", None)]
    if len(rates) == len(names) <= 3 and not columns.of_sex:
        curves = columns.first_curve(table.blocks[0][1], rates)[1]
        # Women have the lowest mortality, and men the highest.
        sexes = ["female", "male"] if len(names) == 2 else ["female", "both sexes", "male"]
        ranks = np.argsort(np.argsort([np.median(curve) for curve in curves.values()]))
        names = [sexes[rank] for rank in ranks] if len(ranks) == len(names) else names
    headings = {c: f"{columns.heading(c)} {names[block]}".strip() for c, block in block_of.items()}
    headings |= dict.fromkeys(table.age_columns, "age")
    listed = [headings.get(c, columns.heading(c)).replace(",", "") for c in _every(columns)]
    return Advice(_headings_seen(table.sheet), {"columns": listed}, "Check whose each one is.")


def advice_for_no_table(sheet: Sheet) -> Advice:
    """The headings of a sheet in which no table was found, and the option to name its ages."""
    seen, row = _headings_seen(sheet), _heading_row(sheet)
    numbers = sheet.plain[sheet.codes[row + 1 : row + 200]]
    is_aged = ((numbers.round() == numbers) & (numbers <= OLDEST)).sum(axis=0) > len(numbers) / 2
    headings = [text for c in np.flatnonzero(is_aged).tolist() if (text := sheet.text(row, c))]
    if any(map(is_age_heading, headings)):
        is_named = any(quantity_of(text) in QUANTITIES for text in sheet.texts(row))
        lack = "has any values" if is_named else "is a quantity of a life table"
        return Advice(seen, remark=f"Apart from the labels, none of them {lack}.")
    if ages := _age_pattern(sheet):
        return Advice(seen, {"columns": {"age": ages}})
    if len(numbers):
        for heading, label in zip(sheet.texts(row), sheet.texts(row + 1), strict=True):
            if is_age_heading(heading) and re.search("[0-9]", label) and not parse_age(label):
                return Advice(seen, remark=f"{label!r} is not an age, as 65, 60-64 and 85+ are.")
    if headings:
        return Advice(seen, {"columns": {"age": headings[0]}})
    return Advice(seen, remark="A table needs a column or a row of ages, with values.")


def _age_pattern(sheet: Sheet) -> str | None:
    """``Dra*`` for the cells Dra0, Dra1 and so on, if there are enough that count up."""
    matches = (_NUMBERED.fullmatch(cell) for cell in sheet.cells[:2000] if isinstance(cell, str))
    numbers: dict[str, set[int]] = {}
    for match in filter(None, matches):
        if any(map(str.isalpha, match[0])):
            numbers.setdefault(f"{match[1]}*{match[3]}", set()).add(int(match[2]))
    pattern = max(numbers, key=lambda pattern: len(numbers[pattern]), default=None)
    ages = sorted(numbers[pattern]) if pattern else []
    return pattern if len(ages) >= 3 and np.isin(np.diff(ages), (1, 4, 5)).all() else None


def _heading_row(sheet: Sheet) -> int:
    """Of the top rows that are about as full as any, the one with the most words."""
    filled = np.count_nonzero(sheet.codes[:HEADER_ROWS], axis=1)
    return sheet.header_row(lambda row: filled[row] >= 0.7 * filled.max()) or 0


def _headings_seen(sheet: Sheet) -> str:
    cells = sheet.texts(_heading_row(sheet)) if sheet.codes.size else []
    listed = shortlist([repr(text[:40]) for text in cells if text], 12).replace(";", ",")
    return f"Its headings are {listed}." if listed else "It has no headings."
