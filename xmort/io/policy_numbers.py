"""The numbers in a file of policies, read strictly: a dropped unit would change a value."""

import re

import numpy as np

from xmort.errors import DataWarning, ReadError, warn
from xmort.io.sheets import Sheet, as_text
from xmort.io.values import CellValue, decimal_mark, is_missing, parse_number
from xmort.kernels.arrays import Ints
from xmort.members.headings import CURRENCIES, FRACTIONS, YEARS
from xmort.members.rows import BLANKS

_CURRENCY = re.compile(rf"^(?:{CURRENCIES})\s*(?=[-\d.,])|(?<=\d)\s*(?:{CURRENCIES})$", re.I)
# A life table's `12 p` is a provisional 12. Here it may be pence, and `1.2 M` millions.
_UNIT = re.compile(r"[%‰]|[^\W\d](?<!e)|e(?![-+]?\d)", re.IGNORECASE)
_PERCENT = re.compile(r"([-+]?\d*[.,]?\d+)\s*%")
_THOUSANDS = re.compile(r"\d{1,3},\d{3}(\.\d+)?")


def numbers_of(
    grid: Sheet, rows: Ints, roles: dict[int, str], decimal: str | None
) -> dict[int, np.ndarray]:
    """The columns in ``roles``, by position: numbers, NaN for blanks, and other text as it is."""
    cells = np.array(grid.cells, dtype=object)
    codes = np.unique(grid.codes[rows][:, list(roles)])
    cells[codes] = _numbers(grid, [grid.cells[code] for code in codes], decimal)
    columns = {position: cells[grid.codes[rows, position]] for position in roles}
    for position, role in roles.items():
        if role in FRACTIONS:
            columns[position][:] = [_fraction(cell) for cell in columns[position]]
    return columns


def check_split_amounts(grid: Sheet, header: int, rows: Ints, roles: list[str | None]) -> None:
    """In ``60,F,12,150,,`` a comma has cut the amount in two, and moved the cells after it."""
    if grid.separator != "," or grid.name or "amount" not in roles[:-1]:
        return
    amount = roles.index("amount")
    lengths = grid.lengths
    too_long = lengths[rows] > lengths[header]
    for row, longer in zip(rows, too_long, strict=True):
        if not (longer or roles[amount + 1] in YEARS[1:]):
            continue
        joined = f"{grid.text(row, amount)},{grid.text(row, amount + 1)}"
        grouped = _THOUSANDS.fullmatch(_CURRENCY.sub("", joined))
        if grouped or (longer and re.fullmatch(r"[\d.]+,\d+", joined) and not too_long.all()):
            message = (
                f"{grid.place(row, amount)}: a comma seems to have cut the amount {joined} in two. "
                "Put it in quotes, or write it without the comma."
            )
            if longer:
                raise ReadError(message)
            warn(message, DataWarning)
            return


def _numbers(grid: Sheet, cells: list[CellValue], decimal: str | None) -> list[CellValue]:
    signed = [_CURRENCY.search(cell) if isinstance(cell, str) else None for cell in cells]
    if len(signs := sorted({found[0].strip().upper() for found in signed if found})) > 1:
        raise ReadError(
            f"{grid.label} has amounts in {' and '.join(signs)}, which cannot be added up. "
            "Convert them to one currency."
        )
    bare = [
        _CURRENCY.sub("", found.string) if found else cell
        for cell, found in zip(cells, signed, strict=True)
    ]
    mark = decimal or _mark(grid, [c for c in bare if isinstance(c, str) and not _UNIT.search(c)])
    numbers = [_number(plain, mark, cell) for plain, cell in zip(bare, cells, strict=True)]
    # Left as text, 1.5 would pass for a number later, though it may be what remains of 1.500.
    for plain, number in zip(bare, numbers, strict=True):
        if isinstance(number, str) and mark == "," and re.fullmatch(r"\d*\.\d+", str(plain)):
            raise ReadError(
                f"{_place_of(grid, str(plain))}: {number!r} is not a number in a file whose "
                "decimal mark is ','."
            )
    return numbers


def _number(plain: CellValue, mark: str, original: CellValue) -> CellValue:
    if isinstance(plain, str) and (is_missing(plain) or _UNIT.search(plain)):
        return np.nan if plain.lower() in BLANKS else original
    value = parse_number(plain, mark)
    return original if value is None else value


def _fraction(cell: CellValue) -> CellValue:
    found = _PERCENT.fullmatch(cell) if isinstance(cell, str) else None
    return float(found[1].replace(",", ".") + "e-2") if found else cell


def _mark(grid: Sheet, texts: list[str]) -> str:
    """The decimal mark. Amounts are too varied to guess it from their size."""
    doubtful = []
    marked = [text for text in texts if re.search(r"\d[.,]|[.,]\d", text)]
    for text in marked:
        point, comma = (parse_number(text, mark) for mark in ".,")
        if (point is None) != (comma is None):
            return decimal_mark(marked, grid.separator) or "."
        if point != comma:
            doubtful.append(text)
    if doubtful and grid.separator != ",":
        raise ReadError(
            f"{_place_of(grid, doubtful[0])}: {doubtful[0]!r} may have three decimals or a "
            "thousands separator. Say which is the decimal mark, '.' or ',', with `decimal`."
        )
    return "."


def _place_of(grid: Sheet, bare: str) -> str:
    texts = (_CURRENCY.sub("", as_text(cell)) for cell in grid.cells)
    code = next(code for code, text in enumerate(texts) if text == bare)
    return grid.place(*np.argwhere(grid.codes == code)[0])
