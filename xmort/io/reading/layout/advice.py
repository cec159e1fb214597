"""For a refusal: the headings that were seen, and the option that the numbers suggest."""

import re
from collections import Counter

import numpy as np

from xmort.core.labels import shortlist
from xmort.io.options import option_text
from xmort.io.reading.layout.column_roles import Columns
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.labels import Values, age_codes_of
from xmort.io.reading.layout.scan import is_age_heading
from xmort.io.reading.layout.stated_columns import roles_option
from xmort.io.reading.layout.unknown_headings import MOST_COLUMNS, first_curve, side_by_side
from xmort.io.reading.vocabulary.ages import OLDEST
from xmort.io.reading.vocabulary.shapes import confirmed, likely
from xmort.io.reading.vocabulary.words import fold
from xmort.io.sheets import Sheet, as_text
from xmort.kernels.arrays import Floats, Ints

_ANY_OPTION = (
    "Say what the values are with quantity= (--quantity): qx, mx, lx, dx, deaths or exposure. Or "
    "give a heading for one of those with columns= (--columns)."
)
_DOUBTS = {
    "qx": "; put mx if these are central death rates",
    "mx": "; put qx if these are probabilities",
}


def advice_for(values: Values) -> str:
    """The headings, and the option that would name the unknown ones as their numbers suggest."""
    columns, clues = values.columns, values.clues
    seen = headings_seen(columns.table.scan.sheet)
    if labels := _indicators(values):
        return f"{seen} The numbers suggest {roles_option(columns.table.scan.sheet, labels)}."
    if columns.table.age_rows:
        ages, curves = _first_row(values)
    else:
        group = next(iter(side_by_side(columns, clues)), [])[:MOST_COLUMNS]
        ages, curves = first_curve(columns, columns.table.blocks[0][1], group)
    unknown = {c: guess for c, guess in likely(ages, curves).items() if not clues[c].quantity}
    if not unknown:
        return f"{seen} {_ANY_OPTION}"
    for column, (quantity, per) in unknown.items():
        if quantity == "qx" and re.search("rate|haz|force", fold(columns.heading(column))):
            unknown[column] = ("mx", per)
    quantity, per = next(iter(unknown.values()))
    if len(unknown) == len(curves) and len(set(unknown.values())) == 1:
        option = option_text("quantity", quantity)
    else:
        option = columns_option(columns, {c: name for c, (name, _) in unknown.items()})
    if per > 1:
        option += f" with {option_text('scale', int(per))}"
    return f"{seen} The numbers suggest {option}{_DOUBTS.get(quantity, '')}."


def columns_option(columns: Columns, quantities: dict[int, str]) -> str:
    """The ``columns=`` that gives some columns these quantities: a list, if they lack headings."""
    headings = {name: columns.heading(column) for column, name in reversed(quantities.items())}
    if all(headings.values()):
        return roles_option(columns.table.scan.sheet, dict(reversed(headings.items())))
    roles = dict.fromkeys(columns.table.age_columns, "age") | dict.fromkeys(columns["sex"], "sex")
    roles |= dict.fromkeys(columns["unheaded year"][:1], "year") | quantities
    return option_text("columns", [roles.get(c) or columns.heading(c) for c in _all(columns)])


def _all(columns: Columns) -> range:
    return range(np.flatnonzero(columns.table.scan.codes.any(axis=0))[-1] + 1)


def _first_row(values: Values) -> tuple[Ints, dict[int, Floats]]:
    """The ages and the numbers of the first row, in a table that has its ages across."""
    scan, is_first = values.columns.table.scan, values.line == values.line[0]
    ages, firsts = np.unique(scan.starts[age_codes_of(values)[is_first]], return_index=True)
    across = values.column[is_first][firsts].tolist()
    numbers = scan.sheet.numbers(values.row[:1], across)[0]
    is_known = ~np.isnan(numbers)
    return ages[is_known].astype(np.int64), {across[0]: numbers[is_known]} if is_known.any() else {}


def _indicators(values: Values) -> dict[str, str]:
    """The labels of a column of unknown indicators, whose values agree as a life table's do."""
    columns, first = values.columns, int(values.column[0])
    for column in columns["text"] if columns.table.age_columns else []:
        labels, by_line = columns.labels(column)
        if not 1 < len(labels) <= MOST_COLUMNS:
            continue
        lines = [np.flatnonzero(by_line == code) for code in range(len(labels))]
        found = [first_curve(columns, ours, [first]) for ours in lines]
        ages = max((ages for ages, _ in found), key=len)
        curves = {i: c[first] for i, (own, c) in enumerate(found) if c and len(own) == len(ages)}
        if guesses := confirmed(ages, curves):
            return {quantity: labels[i] for i, (quantity, _) in guesses.items()}
    return {}


def advice_for_repeats(values: Values) -> str:
    """For blocks of columns with the same headings, the ``columns=`` that tells them apart."""
    columns, table = values.columns, values.columns.table
    blocks: dict[int, int] = {}
    seen: Counter[Clues] = Counter()
    for column in np.unique(values.column).tolist():
        blocks[column] = seen[clue := values.clues.get(column, Clues())]
        seen[clue] += 1
    if table.age_rows or not any(blocks.values()) or not any(map(columns.heading, blocks)):
        return ""
    names = [f"group {number + 1}" for number in range(max(seen.values()))]
    rates = [c for c in blocks if values.clues.get(c, Clues()).quantity in ("qx", "mx", None)]
    numbers = first_curve(
        columns, table.blocks[0][1], rates[: len(names)] if len(rates) == len(names) else []
    )[1]
    if len(numbers) == len(names) <= 3 and not columns["sex"]:
        # Women have the lowest mortality, and men the highest.
        ranks = np.argsort(np.argsort([np.nanmedian(rate) for rate in numbers.values()]))
        sexes = ["female", "male"] if len(names) == 2 else ["female", "both sexes", "male"]
        names = [sexes[rank] for rank in ranks]
    headings = [
        "age"
        if c in table.age_columns
        else f"{columns.heading(c)} {names[blocks[c]] if c in blocks else ''}".replace(
            ",", ""
        ).strip()
        for c in _all(columns)
    ]
    option = option_text("columns", headings)
    return (
        f"{headings_seen(table.scan.sheet)} Say whose each column is; the numbers suggest {option}."
    )


def advice_for_no_table(sheet: Sheet) -> str:
    """The headings of a sheet in which no table was found, and the option to name its ages."""
    row = _heading_row(sheet)
    numbers = sheet.plain[sheet.codes[row + 1 : row + 200]]
    is_age = ((np.floor(numbers) == numbers) & (numbers <= OLDEST)).sum(axis=0) > len(numbers) / 2
    headings = [
        text for column in np.flatnonzero(is_age).tolist() if (text := sheet.text(row, column))
    ]
    if any(map(is_age_heading, headings)):
        return f"{headings_seen(sheet)} None of them is a quantity of a life table."
    if heading := next(iter(headings), None):
        option = roles_option(sheet, {"age": heading})
        return f"{headings_seen(sheet)} Name the ages, as in {option}."
    return f"{headings_seen(sheet)} A table needs a column or a row of ages, with values."


def headings_seen(sheet: Sheet) -> str:
    """A sentence with the row of a sheet that looks most like its headings."""
    row = sheet.codes[_heading_row(sheet)] if sheet.codes.size else []
    texts = [repr(as_text(sheet.cells[code])[:40]) for code in row if code]
    return (
        f"Its headings are {shortlist(texts, 12).replace(';', ',')}."
        if texts
        else "It has no headings."
    )


def _heading_row(sheet: Sheet) -> int:
    """The first of the top rows that is about as full as any."""
    filled = np.count_nonzero(sheet.codes[:50], axis=1)
    return int((filled >= 0.7 * filled.max()).argmax()) if filled.size else 0
