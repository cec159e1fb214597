"""For a refusal: the headings that were seen, and the option that the numbers suggest."""

import re
from collections import Counter

import numpy as np

from xmort.io.reading.layout.guesses import MOST_COLUMNS, first_curve, side_by_side
from xmort.io.reading.layout.headings import Clues
from xmort.io.reading.layout.labels import Values
from xmort.io.reading.layout.scan import is_age_heading
from xmort.io.reading.layout.sheet import Sheet, as_text
from xmort.io.reading.options import option_text
from xmort.io.reading.vocabulary.ages import OLDEST
from xmort.io.reading.vocabulary.shapes import likely
from xmort.io.reading.vocabulary.words import fold
from xmort.schema.labels import shortlist

_ANY_OPTION = (
    "Say what the values are with quantity= (--quantity): qx, mx, lx, dx, deaths or exposure. Or "
    "give a heading for one of those with columns= (--columns)."
)


def advice_for(values: Values) -> str:
    """The headings, and the option that would name the unknown ones as their numbers suggest."""
    columns, clues = values.columns, values.clues
    seen = headings_seen(columns.table.scan.sheet)
    group = next(iter(side_by_side(columns, clues)), [])[:MOST_COLUMNS]
    guesses = likely(*first_curve(columns, columns.table.blocks[0][1], group))
    unknown = {c: guess for c, guess in guesses.items() if not clues[c].quantity}
    if not unknown:
        return f"{seen} {_ANY_OPTION}"
    for column, (quantity, per) in unknown.items():
        if quantity == "qx" and re.search("rate|hazard|force", fold(columns.heading(column))):
            unknown[column] = ("mx", per)
    quantity, per = next(iter(unknown.values()))
    if len(unknown) == len(group) and len(set(unknown.values())) == 1:
        option = option_text("quantity", quantity)
    else:
        option = option_text(
            "columns", {name: columns.heading(c) for c, (name, _) in reversed(unknown.items())}
        )
    if per > 1:
        option += f" with {option_text('scale', int(per))}"
    doubts = {
        "qx": "; put mx if these are central death rates",
        "mx": "; put qx if these are probabilities",
    }
    other = doubts.get(quantity, "")
    return f"{seen} The numbers suggest {option}{other}."


def advice_for_repeats(values: Values) -> str:
    """For blocks of columns with the same headings, the ``columns=`` that tells them apart."""
    columns, table = values.columns, values.columns.table
    blocks: dict[int, int] = {}
    seen: Counter[Clues] = Counter()
    for column in np.unique(values.column).tolist():
        blocks[column] = seen[clue := values.clues.get(column, Clues())]
        seen[clue] += 1
    if table.age_rows or not any(blocks.values()):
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
        for c in range(np.flatnonzero(table.scan.codes.any(axis=0))[-1] + 1)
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
        option = option_text("columns", {"age": heading})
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
