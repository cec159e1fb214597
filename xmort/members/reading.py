"""Reading policies, a scheme's members or experience records."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from xmort.errors import OptionError, ReadError, warn
from xmort.io.ledger import Account
from xmort.io.options import PANDAS, FileOptions, Sheets, listed, option_text
from xmort.io.sheets import EMPTY, NUMBER, TEXT, Sheet, as_text
from xmort.io.sources import Source, sheets_in
from xmort.io.values import is_percentage, parse_figures, parse_number, without_currency
from xmort.io.vocabulary.words import RATES, quantity_of, unit_in
from xmort.kernels.arrays import Ints
from xmort.members.headings import (
    DATES,
    FRACTIONS,
    YEARS,
    Columns,
    HeadingMeaning,
    advice_on_headings,
    checked_columns,
    interpret,
    is_unit,
    paired_order,
    parse_heading,
    plain_name,
    unit_problem,
    without_percent,
    words_of,
)
from xmort.members.rows import BLANKS, Rows

_NUMERIC = (*YEARS, *FRACTIONS, "amount", "deaths", "exposure")
_NEEDED = (("age", "date_of_birth"), ("amount", "exit_date", "date_of_death", "exposure"))
"""A header names one role of each group."""
_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|sum)\b.{0,30}", re.IGNORECASE)
_NOT_YEARLY = re.compile(
    r"(?i)\b(?:month|week|quarter)ly (?:pension|amount|benefit|annuit)"
    r"|(?:pension|amount|benefit|annuitie)s?\b.{0,20}\b(?:per (?:month|week)|are monthly)"
)
_THOUSANDS = re.compile(r"\d{1,3},\d{3}(\.\d+)?")


def read_policies(
    path: Source,
    *,
    sheet: Sheets = None,
    decimal: str | None = None,
    columns: Columns | Sequence[str] | None = None,
    ignore: str | Sequence[str] | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read the policies or members that :func:`value_portfolio` takes, or experience records.

    Parameters
    ----------
    path
        A text file, a workbook, a Parquet, Stata or R file, perhaps compressed; or a DataFrame.
        The header is the first row that names an age or a date of birth, and an amount or a date
        of exit. Titles above it and empty rows are skipped; totals, a row of units and closing
        notes are left out with a warning.
    sheet
        The sheet to read, by name or by position from 0, if several hold policies. The sheets of
        a list are joined, and a column ``sheet`` names each row's.
    decimal
        ``"."`` or ``","``, for a file whose numbers, such as ``1.200``, leave it open.
    columns
        The headings that are not recognised, by role, as in ``{"amount": "Rente"}``. Where sheets
        differ, a role takes a list of headings. Several amounts in one sheet are tranches. For a
        file with no headings, a list gives every column's in turn.
    ignore
        The headings of columns to leave out.
    encoding
        That of a text file, such as ``"cp1250"``. By default it is detected.

    Returns
    -------
    pandas.DataFrame
        Indexed by the row in the file, so that errors name it. Recognised columns are named by
        their role, and dates stay as they are written. A cell that is not a number where one is
        due stays as text, for :func:`value_portfolio` to refuse.

    Examples
    --------
    >>> extract = pd.DataFrame({"Age": [65, 70], "Rente": ["£12,000", "£800"], "Notes": "none"})
    >>> extract.to_csv("members.csv", index=False)
    >>> xmort.read_policies("members.csv", columns={"amount": "Rente"}, ignore="Notes")
          age   amount
    row
    2    65.0  12000.0
    3    70.0    800.0
    """
    headings, columns = ([], columns) if isinstance(columns, Mapping) else (listed(columns), {})
    options = FileOptions(listed(sheet), decimal=decimal, encoding=encoding, headings=headings)
    roles, ignored = checked_columns(columns), list(map(str, listed(ignore)))
    with options.naming_encodings():
        headers = [_Header.of(grid, roles, ignored) for grid in sheets_in(path, options)]
        options.check_applied()
        chosen = _chosen(headers, options, roles, ignored)
        rivals = {heading for header in chosen for heading in header.rivals}
        frames = [_frame(header, options, rivals) for header in chosen]
    if sheet is None or isinstance(sheet, str | int | np.integer):
        (frame,) = frames
    else:
        frame = _joined(frames, [header.sheet for header in chosen])
    frame = frame.iloc[:, paired_order(list(frame.columns), columns)]
    frame.attrs["headings"] = [plain_name(text) for header in chosen for text in header.texts]
    options.report_encodings(cell for _, column in frame.items() for cell in column.unique())
    options.ledger.close()
    return frame


@dataclass(frozen=True)
class _Header:
    """The row of a sheet that names most columns. An ignored column has no meaning."""

    sheet: Sheet
    row: int
    texts: list[str]
    is_ignored: list[bool]
    columns: dict[str, list[str]]

    @classmethod
    def of(cls, sheet: Sheet, columns: dict[str, list[str]], ignore: list[str]) -> _Header:
        ignored = set(map(plain_name, ignore))
        stated = ignored | {plain_name(text) for texts in columns.values() for text in texts}

        def at(row: int, texts: list[str]) -> _Header:
            return cls(sheet, row, texts, [plain_name(t) in ignored for t in texts], columns)

        def score(row: int) -> float:
            header = at(row, sheet.texts(row))
            return np.inf if header.is_complete else len(header.roles)

        row = sheet.header_row(score)
        return at(0, []) if row is None else at(row, _headings(sheet, row, stated))

    @cached_property
    def kept(self) -> list[str]:
        return ["" if skip else t for t, skip in zip(self.texts, self.is_ignored, strict=True)]

    @cached_property
    def meanings(self) -> list[HeadingMeaning]:
        return interpret(self.kept, self.columns)

    @property
    def roles(self) -> set[str]:
        return {meaning.role for meaning in self.meanings if meaning.role}

    @property
    def rivals(self) -> list[str]:
        """The headings that share their role with another, as the amounts of tranches do."""
        roles = [meaning.role for meaning in self.meanings]
        pairs = zip(self.texts, roles, strict=True)
        return [plain_name(text) for text, role in pairs if role and roles.count(role) > 1]

    @property
    def is_complete(self) -> bool:
        usable = {meaning.role for meaning in self.meanings if meaning.has_usual_unit}
        return all(usable.intersection(group) for group in _NEEDED)

    @property
    def lists_people(self) -> bool:
        """Whether the rows are of people, though a heading that is needed may be unknown."""
        is_table = any(quantity_of(text) in RATES for text in self.texts)
        has_key = bool(self.roles & {*_NEEDED[0], "id"}) and len(self.roles) > 1
        return self.is_complete or (has_key and not is_table)


def _headings(sheet: Sheet, row: int, stated: set[str]) -> list[str]:
    """A row's texts. Each takes in one above that changes its meaning, as Spouse over DOB does."""
    texts, start = sheet.texts(row), int((sheet.codes[row] > 0).argmax())
    if not row or not sheet.codes[row - 1, start + 1 :].any():  # A title is in the first column.
        return texts
    spanning = ""
    for at, upper in enumerate(sheet.texts(row - 1)):
        if words := words_of(upper):  # The spouse's columns run on until the next group starts.
            spanning = words[0] if parse_heading(f"{words[0]} age").role == "spouse_age" else ""
        joined = f"{spanning or upper} {texts[at]}"
        meaning, own = parse_heading(joined), parse_heading(texts[at])
        is_changed = meaning.role not in (None, own.role) or (
            meaning.role and (meaning.in_percent > own.in_percent or not meaning.has_usual_unit)
        )
        is_figure = re.search("[1-9]", upper)
        if texts[at] and is_changed and not is_figure and plain_name(texts[at]) not in stated:
            texts[at] = joined.strip()
    return texts


def _chosen(
    headers: list[_Header], options: FileOptions, columns: dict[str, list[str]], ignore: list[str]
) -> list[_Header]:
    """The sheets to read. A refusal gives every option that they need."""
    if not headers:
        raise ReadError("The input holds no visible sheet. Name a hidden one with `sheet`.")
    people = headers if options.sheets else [h for h in headers if h.lists_people]
    people = people or [max(headers, key=lambda h: (len(h.roles), h.sheet.codes.size))]
    file, texts = people[0].sheet.file, [text for h in people for text in h.texts if text]
    named = [*ignore, *(text for headings in columns.values() for text in headings)]
    if absent := [text for text in named if plain_name(text) not in map(plain_name, texts)]:
        raise ReadError(f"{file} has no column {absent[0]!r}: it has {', '.join(texts)}.")
    problems = []
    if len(files := dict.fromkeys(h.sheet.file for h in people)) > 1:
        raise ReadError(f"Several files hold policies: {', '.join(files)}. Read one. {PANDAS}")
    if len(people) > max(len(options.sheets), 1):
        option = option_text("sheet", [h.sheet.name for h in people])
        problems.append(f"Several sheets of {file} hold policies. Choose one, or join: {option}.")
    for header in (h for h in people if not h.is_complete):
        header.sheet.check_calculated()
        problems.append(
            f"No row of {header.sheet.label} names the columns `age` or `date_of_birth`, and "
            f"`amount` (a year's payment). It has {', '.join(filter(None, header.texts))}."
        )
    if problems:
        advice = advice_on_headings([h.kept for h in people], _NEEDED, columns, ignore)
        raise ReadError(" ".join(filter(None, [*problems, advice, PANDAS])))
    for header in (h for h in headers if h not in people):
        advice = "If it holds policies, name it with `sheet`, and its headings with `columns`."
        options.ledger.pass_over_sheet(header.sheet, "no policies were found", advice)
    return people


def _frame(header: _Header, options: FileOptions, rivals: set[str]) -> pd.DataFrame:
    sheet, account = header.sheet, options.ledger.account(header.sheet)
    rows = _rows_below(header, account)
    rows, meanings = _without_units_row(account, rows, header.meanings)
    roles = [meaning.role for meaning in meanings]
    rows = _without_totals(account, rows, roles)
    _check_row_lengths(header, rows, roles)
    if "amount" in roles and "amount" not in header.columns:
        _warn_of_titles(header, options)
    for position in (at for at, role in enumerate(roles) if role):
        sheet.check_calculated(rows, position, str(roles[position]))

    named = [position for position, text in enumerate(header.kept) if text]
    account.use(np.ix_([header.row, *rows], named))
    account.pass_over(np.s_[:, header.is_ignored], "the column is ignored")
    numbers = sheet.plain[sheet.codes[rows]]
    counts_rows = (np.diff(numbers, axis=0) == 1).all(axis=0) & (len(rows) > 1)
    # R and pandas write the rows' numbers first, and a subset keeps those that it had.
    counts_rows[0] |= (numbers[:, 0] % 1 == 0).all() and len(set(numbers[:, 0])) == len(rows)
    account.pass_over(np.s_[:, counts_rows], "the column only counts the rows")

    numeric = [position for position in named if roles[position] in _NUMERIC]
    figures = _figures(sheet, rows, numeric, options.decimal)
    words = np.array([as_text(cell) for cell in sheet.cells], dtype=object)
    cells, names = {}, []
    for at in named:
        codes, meaning = sheet.codes[rows, at], meanings[at]
        cells[at] = figures[codes] if at in numeric else words[codes]
        if meaning.role in ("growth", "revaluation"):  # "None" may be the label of an increase.
            cells[at] = np.where(pd.isna(cells[at]) & (codes != EMPTY), words[codes], cells[at])
        if meaning.role in FRACTIONS:
            cells[at], meaning = _with_percentages_read(cells[at], meaning)
        names.append(_name(header, at, meaning, rivals))
    frame = pd.DataFrame(
        cells, index=pd.Index(sheet.file_row(rows) + 1, name="row")
    ).infer_objects()
    frame.columns, frame.attrs = pd.Index(names), {"source": sheet.label}
    return frame


def _name(header: _Header, at: int, meaning: HeadingMeaning, rivals: set[str]) -> str:
    """The role, with any unit that says how to read the cells; failing that, the heading."""
    role, heading = meaning.role, plain_name(header.texts[at])
    if role in (None, "id") or not meaning.has_usual_unit:
        return f"id: {heading}" if role == "id" and "id" in header.columns else heading
    if heading in rivals:
        if role == "amount" and role in header.columns:  # It names a tranche.
            heading = header.texts[at].strip()
        if role in FRACTIONS and not meaning.in_percent:  # Any percentages have been read.
            heading = without_percent(heading)
        return f"{role}: {heading}" if role in header.columns else heading
    if role in DATES and meaning.units:
        return f"{role} ({'/'.join(meaning.units)})"
    return f"{role} (%)" if meaning.in_percent else str(role)


def _rows_below(header: _Header, account: Account) -> Ints:
    """The rows below the header, without empty ones, repeated headers and closing notes."""
    sheet, top = header.sheet, header.row
    filled = sheet.codes != EMPTY
    is_title = (sheet.kinds[sheet.codes[:top]] == NUMBER).sum(axis=1) < 2
    account.pass_over(np.flatnonzero(is_title), "the row is a title")
    is_header = (sheet.codes == sheet.codes[top]).all(axis=1)
    account.pass_over(is_header, "the row is a header")
    rows = top + np.flatnonzero((filled.any(axis=1) & ~is_header)[top:])
    is_note = (filled[rows].sum(axis=1) == 1) & (sheet.kinds[sheet.codes[rows].max(axis=1)] == TEXT)
    end = np.flatnonzero(~is_note).max(initial=-1) + 1
    account.leave_out(rows[end:], "is taken for a note")
    last_named = max(position for position, text in enumerate(header.texts) if text)
    if (stray := np.argwhere(filled[rows[:end], last_named + 1 :])).size:
        place = sheet.place(rows[stray[0, 0]], last_named + 1 + stray[0, 1])
        raise ReadError(
            f"{place} has a value but no heading. If a number holds the separator, as 1,200 does, "
            "put it in quotes."
        )
    return rows[:end]


def _without_units_row(
    account: Account, rows: Ints, meanings: list[HeadingMeaning]
) -> tuple[Ints, list[HeadingMeaning]]:
    """A first row that holds units in place of figures adds them to the headings."""
    if not rows.size:
        return rows, meanings
    sheet = account.sheet
    units = {
        position: HeadingMeaning(meaning.role, tuple(words_of(sheet.text(rows[0], position))))
        for position, meaning in enumerate(meanings)
        if meaning.role in (*_NUMERIC, *DATES)
    }
    words = [word for unit in units.values() for word in unit.units]
    has_figure = any(re.search("[0-9]", word) and not word.endswith("000") for word in words)
    has_unit = any(is_unit(word) and not word.isdigit() for word in words)
    only_dashes = not words_of(" ".join(sheet.texts(rows[0])))
    if has_figure or not (has_unit or only_dashes):
        return rows, meanings
    for position, unit in units.items():
        if not unit.has_usual_unit:
            raise ReadError(
                f"{sheet.place(rows[0], position)}: the unit {sheet.text(rows[0], position)!r} may "
                f"change the meaning of `{unit.role}`. Amounts are yearly and in whole units of "
                "currency, and periods are in years: convert the column, and remove that row."
            )
    account.leave_out(rows[:1], "is taken for units")
    return rows[1:], [
        HeadingMeaning(meaning.role, meaning.units or units.get(position, meaning).units)
        for position, meaning in enumerate(meanings)
    ]


def _warn_of_titles(header: _Header, options: FileOptions) -> None:
    """A title may give the amounts another unit than a year's payment in ones."""
    titles = [text for row in range(header.row) for text in header.sheet.texts(row)]
    amounts = compress(header.texts, [meaning.role == "amount" for meaning in header.meanings])
    for title in [*titles, *(header.sheet.descriptions.get(text, "") for text in amounts)]:
        if (unit_in(title) or _NOT_YEARLY.search(title)) and len(words_of(title)) > 1:
            options.ledger.assume(
                header.sheet.label,
                f"the amounts were taken as yearly and in ones, though it says {title!r}",
                "Convert them or, if they are right, name their heading with `columns`.",
            )


def _without_totals(account: Account, rows: Ints, roles: list[str | None]) -> Ints:
    """A total says so, or closes the table with the sum of the amounts."""
    sheet = account.sheet
    codes = sheet.codes[rows]
    says_total = np.array([bool(_TOTAL.fullmatch(as_text(cell))) for cell in sheet.cells])
    ages = codes[:, [role in _NEEDED[0] for role in roles]]
    has_age = ((ages != EMPTY) & ~says_total[ages]).any(axis=1)
    # "total" is also a sex, and may start a firm's name, so a row with an age needs more proof.
    is_total = says_total[codes].any(axis=1) & ~has_age
    is_average = np.array([as_text(cell).lower() == "average" for cell in sheet.cells])
    is_total |= is_average[codes[:, 0]] & (codes == EMPTY).any(axis=1)
    labelled = says_total[codes[-1:, [role != "sex" for role in roles]]].any()
    if "amount" in roles and len(rows) > 2 and (labelled or not has_age[-1]):
        amounts = sheet.numbers(rows, [roles.index("amount")])[:, 0]
        is_total[-1] |= np.isclose(amounts[-1], amounts[:-1][~is_total[:-1]].sum(), rtol=1e-4)
    account.leave_out(rows[is_total], "is taken for a total")
    return rows[~is_total]


def _check_row_lengths(header: _Header, rows: Ints, roles: list[str | None]) -> None:
    """Report a row that has lost cells, or gained one from a comma, as ``60,F,12,150,,`` has."""
    sheet = header.sheet
    if sheet.lengths is None or not sheet.separator:
        return
    extra = sheet.lengths[rows] - sheet.lengths[header.row]
    if 0 < (is_short := extra < 0).sum() <= len(rows) / 3:
        warn(
            f"{sheet.label}, row {sheet.file_row(rows[is_short][0]) + 1} has fewer cells than the "
            "others, and its last columns are taken as blank. Is it cut short?"
        )
    if sheet.separator != "," or "amount" not in roles[:-1]:
        return
    amount = roles.index("amount")
    is_suspect = (extra > 0) | (roles[amount + 1] in YEARS[1:])
    for row, is_long in zip(rows[is_suspect], extra[is_suspect] > 0, strict=True):
        joined = f"{sheet.text(row, amount)},{sheet.text(row, amount + 1)}"
        is_grouped = _THOUSANDS.fullmatch(without_currency(joined))
        if is_grouped or (is_long and re.fullmatch(r"[\d.]+,\d+", joined) and extra.min() <= 0):
            message = (
                f"{sheet.place(row, amount)}: a comma seems to have cut the amount {joined} in "
                "two. Put it in quotes, or write it without the comma."
            )
            if is_long:
                raise ReadError(message)
            warn(message)
            return


def _figures(sheet: Sheet, rows: Ints, columns: list[int], decimal: str | None) -> np.ndarray:
    """The sheet's distinct cells, with numbers and NaN for those in ``rows`` and ``columns``."""
    block = sheet.codes[rows][:, columns]
    codes = block.ravel()[np.sort(np.unique(block, return_index=True)[1])]

    def place(at: int) -> str:
        row, column = np.argwhere(block == codes[at])[0]
        return sheet.place(rows[row], columns[column])

    cells = np.array(sheet.cells, dtype=object)
    figures = parse_figures(cells[codes].tolist(), decimal, sheet.separator, place)
    cells[codes] = [np.nan if isinstance(f, str) and f.lower() in BLANKS else f for f in figures]
    return cells


def _with_percentages_read(
    cells: np.ndarray, meaning: HeadingMeaning
) -> tuple[np.ndarray, HeadingMeaning]:
    """``3%`` as 0.03. Beside plain numbers that are in percent too, it has to keep its sign."""
    is_signed = np.array([is_percentage(cell) for cell in cells], dtype=bool)
    has_plain = any(isinstance(cell, float) and abs(cell) > 0 for cell in cells)
    if not is_signed.any() or (meaning.in_percent and has_plain):
        return cells, meaning
    cells[is_signed] = [parse_number(cell) for cell in cells[is_signed]]
    return cells, meaning._replace(units=tuple(unit for unit in meaning.units if unit != "pct"))


def _joined(frames: list[pd.DataFrame], sheets: list[Sheet]) -> pd.DataFrame:
    """One table, in which a role has one column and one unit, however each sheet heads it."""
    names: dict[str, str] = {}
    parts = []
    for frame, sheet in zip(frames, sheets, strict=True):
        part = {"sheet": pd.Series(sheet.name, frame.index)}
        meanings = interpret(list(frame.columns), None)
        for (name, column), meaning in zip(frame.items(), meanings, strict=True):
            role = meaning.role
            if role and not meaning.has_usual_unit:
                raise OptionError(f"{sheet.label}: {unit_problem(name, role)}")
            if role in FRACTIONS and meaning.in_percent and not frame.empty:
                fractions = Rows(frame[[name]]).plain_fractions(role)
                column = column.where(np.isnan(fractions), fractions)
                name = without_percent(str(name))
            if role in DATES and meaning.units and names.setdefault(role, name) != name:
                raise ReadError(f"{sheet.label} has {name!r}, but another has {names[role]!r}.")
            name = role if role in (*DATES, "id") and role not in part else name
            if name in part and role == "amount":
                Rows(frame).column(role)  # which refuses the rivals
            part[f"{name}: {len(part)}" if name in part else name] = column
        labels = pd.Index([f"{row} of {sheet.name!r}" for row in frame.index], name="row")
        parts.append(pd.DataFrame(part).set_axis(labels))
    joined = pd.concat(parts).rename(columns=names).infer_objects()
    joined.attrs = {"source": sheets[0].file}
    return joined
