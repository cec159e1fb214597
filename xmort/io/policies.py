"""Reading policies, a scheme's members or experience records from a text file or a workbook."""

import os
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from xmort.core.labels import spans
from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.options import FileOptions
from xmort.io.policy_numbers import check_split_amounts, numbers_of
from xmort.io.sheets import EMPTY, TEXT, Sheet, as_text
from xmort.io.sources import sheets_in
from xmort.kernels.arrays import Ints
from xmort.members.headings import (
    DATES,
    FRACTIONS,
    YEARS,
    HeadingMeaning,
    checked_columns,
    interpret,
    is_unit,
    plain_name,
    unit_problem,
    words_of,
)

_NUMERIC = (*YEARS, *FRACTIONS, "amount")
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum)\b.{0,30}", re.IGNORECASE)
_HEADER_ROWS = 50


def read_policies(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read the policies or members that :func:`value_portfolio` takes, or experience records.

    Parameters
    ----------
    path
        A text file with any usual separator, or a workbook. The header is the first row that names
        an age or a date of birth, and an amount or a date of exit. Titles above it and empty rows
        are skipped; totals, a row of units and closing notes are left out with a warning.
    sheet
        The sheet to read, if several hold policies.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1.200``, leave it open.
    columns
        The headings that are not recognised, by role, as in ``{"amount": "Rente"}``.

    Returns
    -------
    pandas.DataFrame
        Indexed by the row in the file, so that errors name it. Recognised columns are named by
        their role, and dates stay as they are written. A cell that is not a number where one is
        due stays as text, for :func:`value_portfolio` to refuse.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise OptionError(f"`decimal` must be '.' or ','; got {decimal!r}.")
    columns = checked_columns(columns)
    grid, header = _find_header(list(sheets_in(path, FileOptions())), str(path), sheet, columns)
    texts = _texts(grid, header)
    for text in columns.values():
        if plain_name(text) not in map(plain_name, texts):
            raise ReadError(f"{grid.label} has no column {text!r}: it has {', '.join(texts)}.")
    rows = _rows_below(grid, header, texts)
    rows, headings = _without_units_row(grid, rows, interpret(texts, columns))
    roles = [heading.role for heading in headings]
    rows = _without_totals(grid, rows, roles)
    check_split_amounts(grid, header, rows, roles)

    values = numbers_of(grid, rows, {i: r for i, r in enumerate(roles) if r in _NUMERIC}, decimal)
    words = np.array([as_text(cell) for cell in grid.cells], dtype=object)
    named = [position for position, text in enumerate(texts) if text]
    cells = {i: values[i] if i in values else words[grid.codes[rows, i]] for i in named}
    frame = pd.DataFrame(cells, index=pd.Index(rows + 1, name="row")).infer_objects()
    frame.columns = pd.Index([_name(texts[i], headings[i], roles) for i in named])
    frame.attrs = {"source": grid.label, "headings": [plain_name(texts[i]) for i in named]}
    return frame


def _texts(grid: Sheet, row: int) -> list[str]:
    """A row's cells, without the mark that makes a header a comment."""
    return [re.sub(r"^#\s*", "", grid.text(row, column)) for column in range(grid.codes.shape[1])]


def _name(text: str, heading: HeadingMeaning, roles: list[str | None]) -> str:
    """The role, with any unit that says how to read the cells; failing that, the heading."""
    if heading.role in (None, "id") or not heading.has_usual_unit or roles.count(heading.role) > 1:
        return plain_name(text)
    if heading.role in DATES and heading.units:
        return f"{heading.role} ({'/'.join(heading.units)})"
    return f"{heading.role} (%)" if heading.in_percent else str(heading.role)


def _find_header(
    sheets: list[Sheet], file: str, wanted: str | None, columns: Mapping[str, str]
) -> tuple[Sheet, int]:
    if wanted is not None:
        held = [grid.name for grid in sheets]
        if wanted not in held:
            raise ReadError(f"{file} has no sheet {wanted!r}; it has {', '.join(held) or 'none'}.")
        sheets = [sheets[held.index(wanted)]]
    found = []
    hint = "Name other headings, as in columns={'amount': 'Rente', 'date_of_birth': 'Geboren'}."
    for grid in sheets:
        for row in range(min(len(grid.codes), _HEADER_ROWS)):
            texts = _texts(grid, row)
            headings = interpret(texts, columns)
            usable = {heading.role for heading in headings if heading.has_usual_unit}
            if usable & {"age", "date_of_birth"} and usable & {"amount", "exit_date"}:
                found.append((grid, row))
                break
            for text, heading in zip(texts, headings, strict=True):
                if heading.role and not heading.has_usual_unit and usable - {None}:
                    hint = unit_problem(text, heading.role)
    if not found:
        raise ReadError(
            f"No row of {file} names the columns `age` or `date_of_birth`, and `amount` (a year's "
            f"payment). {hint}"
        )
    if len(found) > 1:
        names = ", ".join(repr(grid.name) for grid, _ in found)
        raise ReadError(f"Several sheets of {file} hold policies: {names}. Choose one `sheet`.")
    return found[0]


def _rows_below(grid: Sheet, header: int, texts: list[str]) -> Ints:
    """The rows below the header, without empty ones, repeated headers and closing notes."""
    filled = grid.codes != EMPTY
    wanted = filled.any(axis=1) & (grid.codes != grid.codes[header]).any(axis=1)
    rows = header + 1 + np.flatnonzero(wanted[header + 1 :])
    is_note = (filled[rows].sum(axis=1) == 1) & (grid.kinds[grid.codes[rows].max(axis=1)] == TEXT)
    end = np.flatnonzero(~is_note).max(initial=-1) + 1
    _report(grid, rows[end:], "a note")
    rows = rows[:end]
    last_named = max(position for position, text in enumerate(texts) if text)
    if (stray := np.argwhere(filled[rows, last_named + 1 :])).size:
        place = grid.place(rows[stray[0, 0]], last_named + 1 + stray[0, 1])
        raise ReadError(
            f"{place} has a value but no heading. If a number holds the separator, as 1,200 does, "
            "put it in quotes."
        )
    return rows


def _without_units_row(
    grid: Sheet, rows: Ints, headings: list[HeadingMeaning]
) -> tuple[Ints, list[HeadingMeaning]]:
    """A first row that holds units in place of figures adds them to the headings."""
    if not rows.size:
        return rows, headings
    units = {
        position: HeadingMeaning(heading.role, tuple(words_of(grid.text(rows[0], position))))
        for position, heading in enumerate(headings)
        if heading.role in (*_NUMERIC, *DATES)
    }
    words = [word for unit in units.values() for word in unit.units]
    has_figure = any(re.search("[0-9]", word) and not word.endswith("000") for word in words)
    has_unit = any(is_unit(word) and not word.isdigit() for word in words)
    only_dashes = not words_of(" ".join(_texts(grid, rows[0])))
    if has_figure or not (has_unit or only_dashes):
        return rows, headings
    for position, unit in units.items():
        if not unit.has_usual_unit:
            raise ReadError(
                f"{grid.place(rows[0], position)}: the unit {grid.text(rows[0], position)!r} may "
                f"change the meaning of `{unit.role}`. Amounts are yearly and in whole units of "
                "currency, and periods are in years: convert the column, and remove that row."
            )
    _report(grid, rows[:1], "units")
    return rows[1:], [
        HeadingMeaning(heading.role, heading.units or units.get(position, heading).units)
        for position, heading in enumerate(headings)
    ]


def _without_totals(grid: Sheet, rows: Ints, roles: list[str | None]) -> Ints:
    """A total says so, or closes the table with the sum of the amounts."""
    codes = grid.codes[rows]

    def filled(*wanted: str) -> np.ndarray:
        cells = codes[:, [role in wanted for role in roles]]
        return ((cells != EMPTY) & ~says_total[cells]).any(axis=1)

    says_total = np.array([bool(_TOTAL.fullmatch(as_text(cell))) for cell in grid.cells])
    has_age = filled("age", "date_of_birth")
    # "total" is also a sex, and may start a firm's name, so a row with an age needs more proof.
    is_total = says_total[codes].any(axis=1) & ~has_age
    if "amount" in roles and len(rows) > 2:
        amounts = grid.plain[codes[:, roles.index("amount")]]
        labelled = says_total[codes[-1, [role != "sex" for role in roles]]].any()
        if np.isclose(amounts[-1], amounts[:-1][~is_total[:-1]].sum(), rtol=1e-4):
            is_total[-1] |= labelled or not has_age[-1]
    _report(grid, rows[is_total], "a total")
    return rows[~is_total]


def _report(grid: Sheet, rows: Ints, what: str) -> None:
    if rows.size:
        warn(f"{grid.label}: row {spans(rows + 1)} is taken for {what}, and left out.", DataWarning)
