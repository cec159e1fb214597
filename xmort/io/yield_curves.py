"""Reading a yield curve: maturities down or across, for one date or for many."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import OptionError, ReadError, warn
from xmort.io.dates import DateLike, as_date, date_in, plain_dates
from xmort.io.ledger import Account
from xmort.io.options import PANDAS, FileOptions, Sheets, listed, option_text
from xmort.io.sheets import EMPTY, HEADER_ROWS, MISSING, NUMBER, Sheet, as_text
from xmort.io.sources import Source, sheets_in
from xmort.io.values import is_missing, is_number, is_percentage, parse_number
from xmort.kernels.arrays import Floats

_ROLES = ("maturity", "rate", "date")
_YEARS = "y|yrs?|years?|jahre?|ans?|a[ñn]os?|ann[oi]|jaar|år"
_MONTHS = "mos?|mths?|months?|monate?|mois|mes(?:es|[ei])?|maand(?:en)?"
_OTHER_PERIODS = (
    r"(?:days|weeks|quarters?|quartale?|[a-z]+mestr(?:es?|i)|half.years?|tagen?|jours|\bd[ií]as"
    r"|giorni|\bdagen|wochen|semaines|semanas|settimane|\bweken)\b"
)
_TENOR = re.compile(rf"(?i)(\d*[.,]?\d+(?:e[-+]?\d\d?)?)[ -]?(?:{_YEARS}|(m|{_MONTHS}))?")
_MATURITY = re.compile(
    r"matur|tenor|term\b|duration|years?\b|months?\b|days\b|^[tn]$|laufzeit|jahre|looptijd|plazo"
    r"|[ée]ch[ée]ance|dur[ée]e|scadenza",
    re.I,
)
_RATE = re.compile("rate|yield|spot|zero|zins|taux|%", re.I)
_SPOT = re.compile("spot|zero", re.I)
_NOT_SPOT = re.compile(
    r"forward|fwd|terminz|[aà] terme|fa[ckt]?t(?:or|eur)|price|\bpar\b(?! an)|^df$", re.I
)
_NOT_SPOT_TITLE = re.compile(r"(?<!ultimate )\b(?:forward|fwd|par yield)s? (?:curve|rate)", re.I)
_UNIT_IN_TITLE = re.compile(r"(?:matur|tenor|term|laufzeit)\w*(?: are| is)? (?:in |\()(\w+)", re.I)
_UNIT_ALONE = re.compile("(years|months):?", re.I)
_TOTAL = re.compile(r"(?:total|sum|average|mean)\W*$", re.I)
_EIOPA_PARAMETER = re.compile(r"coupon_freq|llp|convergence|ufr|alpha\w*|cra|va", re.I)
# A sign that follows a figure, as in "Shock of 1%", is no unit.
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(%|per ?cent|pct|prozent)", re.I)
_BASIS_POINTS = re.compile(r"(?<![\da-z])(?<!\d )(bps?\b|basis points)", re.I)
_HIGHEST_USUAL, _BEYOND_ANY_UNIT = 0.25, 1e6
_LONGEST = 200


def read_curve(
    path: Source,
    *,
    column: str | None = None,
    sheet: Sheets = None,
    percent: bool | None = None,
    date: DateLike | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read spot rates by maturity, to pass as ``rate`` to :func:`annuity` or a valuation.

    Parameters
    ----------
    path
        A file in any format that :func:`read_policies` takes, such as EIOPA's zip archive, or a
        DataFrame. Maturities run down or across, in years unless they or their heading say months.
    column
        The heading of the rates, or the label on their rows, such as ``"Euro"``, if there are
        several curves.
    sheet
        The sheet to read. By default the only one with a curve, or the first of spot rates.
    percent
        Whether plain numbers are in percent. By default the heading or the title says so, and
        failing that their size does. A cell with its own ``%`` always is.
    date
        The curve's date. It picks one from a file that has several, and labels one that has none.
    columns
        The headings of ``maturity``, ``rate`` or ``date``, where they are not recognised.
        ``{"maturity": "SVENY*"}`` names maturities that stand where the star does, as in the
        headings SVENY01, SVENY02 and so on. A list gives every column's heading in turn.
    decimal, encoding
        As for :func:`read`.

    Returns
    -------
    xarray.DataArray
        Rates as fractions, by ``maturity`` in years. The attribute ``date`` is the curve's date,
        as in ``"2025-06-30"``, if it is known.

    Examples
    --------
    >>> rates = {"Date": ["2025-05-30", "2025-06-30"], "1Y": ["2%", "2.1%"], "10Y": ["3%", "2.9%"]}
    >>> curve = xmort.read_curve(pd.DataFrame(rates), date="2025-06-30")
    >>> curve.values.tolist(), curve.attrs["date"]
    ([0.021, 0.029], '2025-06-30')
    """
    if percent not in (None, True, False):
        raise OptionError(f"`percent` must be True or False, not {percent!r}.")
    header, columns = ([], columns) if isinstance(columns, Mapping) else (listed(columns), {})
    if not set(columns) <= set(_ROLES):
        raise OptionError(f"`columns` maps {', '.join(_ROLES)} to headings; got {columns!r}.")
    headings = {role: str(text).strip().casefold() for role, text in columns.items()}
    wanted = None if date is None else str(as_date(date, "date"))
    options = FileOptions(listed(sheet), decimal=decimal, encoding=encoding, headings=header)
    with options.naming_encodings():
        curves = _curves_in(_with_index(path), options, headings, wanted)
        name = columns.get("rate", column)
        position, lines, day = curves.pick(name, wanted)
        account = options.ledger.account(curves.sheet)
        maturities = _maturities(curves, position, lines, account)
        rates = _rates(curves, position, list(maturities), percent, decimal)
    account.use(curves.block(list(maturities), [curves.key, position]))
    if name is None and (rivals := curves.rivals(position)):
        text, advice = f"only {curves.names[position]!r} was read", "Choose a curve with `column`."
        account.pass_over(curves.at(slice(None), rivals), text, matters=True, advice=advice)
    account.pass_over(curves.at(slice(None), list(curves.names)), "not the curve asked for")
    stub = max(curves.key + 1, min(curves.names))
    account.pass_over(curves.at(slice(None), slice(stub)), "labels")
    account.pass_over(curves.at(slice(curves.lines.start), slice(None)), "labels")
    options.ledger.close()
    parts = PurePath(curves.sheet.file).name, curves.sheet.name, curves.names[position]
    curve = xr.DataArray(rates, {"maturity": list(maturities.values())}, name="rate")
    curve["maturity"].attrs = {"units": "years"}
    curve.attrs = {"long_name": "spot rate", "source": ", ".join(filter(None, parts))}
    return curve.sortby("maturity").assign_attrs({"date": day} if day else {})


def _with_index(source: Source) -> Source:
    """A DataFrame of nothing but rates has its maturities or dates in the index, named or not."""
    if not isinstance(source, pd.DataFrame) or source.index.names != [None]:
        return source
    is_counted = source.index.equals(pd.RangeIndex(len(source)))
    has_labels = any(
        t.kind not in "if" or _MATURITY.search(str(c)) for c, t in source.dtypes.items()
    )
    return source if is_counted or has_labels else source.rename_axis(" ")


@dataclass(frozen=True)
class _Curves:
    """Where the curves are in a sheet. Each is a column, and each maturity has a line: a row.

    Where maturities run across, rows and columns change places.
    """

    sheet: Sheet
    is_across: bool
    key: int
    """Where the maturities are."""
    lines: range
    names: dict[int, str]
    """The curves' headings, by position."""
    units: dict[int, str]
    """For the key and each curve: its heading, and whatever else may give a unit or a date."""
    title: str
    date_key: int | None = None
    """Where the dates are, if each line has its own."""
    is_eiopa: bool = False

    def at(self, line: object, position: object) -> tuple:
        """The row and the column."""
        return (position, line) if self.is_across else (line, position)

    def block(self, lines: Sequence[int], positions: Sequence[int]) -> tuple:
        """The rows and the columns of every cell where these cross."""
        return self.at(*np.ix_(lines, positions))

    def footnotes(self) -> str:
        """The text below the last row of rates."""
        rows, columns = np.broadcast_arrays(*self.block(self.lines, list(self.names)))
        last = rows[self.sheet.kinds[self.sheet.codes[rows, columns]] == NUMBER].max(initial=0)
        below = range(last + 1, len(self.sheet.codes))
        return " | ".join(text for row in below for text in self.sheet.texts(row) if text)

    def dates(self) -> dict[int, str | None]:
        """Each line's date if it has one, or else each curve's."""
        if self.date_key is not None:
            texts = [self.sheet.text(line, self.date_key) for line in self.lines]
            return dict(zip(self.lines, plain_dates(texts), strict=True))
        stated = date_in(self.title) or date_in(self.sheet.name)
        headed = zip(self.names, plain_dates(list(self.names.values())), strict=True)
        return {at: day or date_in(self.units[at]) or stated for at, day in headed}

    def pick(self, name: str | None, date: str | None) -> tuple[int, list[int], str | None]:
        """The position, the lines and the date of the curve that is asked for."""
        label, dates = self.sheet.label, self.dates()
        held = sorted(set(filter(None, dates.values())))
        if date and held and date not in held:
            nearest = min(held, key=lambda day: abs(np.datetime64(day) - np.datetime64(date)))
            raise ReadError(
                f"{label} has no curve for {date}. The nearest is {option_text('date', nearest)}."
            )
        others = {at for at, day in dates.items() if date and day not in (date, None)}
        is_long = self.date_key is not None
        names = {
            at: text or f"{'row' if self.is_across else 'column'} {at + 1}"
            for at, text in self.names.items()
            if is_long or at not in others
        }
        lines = [line for line in self.lines if not is_long or line not in others]
        if name is not None and (labelled := self._labelled(lines, str(name))):
            lines, name = labelled, None
        if name is None:
            matches = [at for at in names if _SPOT.search(names[at])] or list(names)
        else:
            matches = [at for at in names if names[at].casefold() == str(name).strip().casefold()]
        days = held if is_long else sorted({dates[at] or "" for at in matches} - {""})
        problems = [self.advice_on_dates()] if not date and len(days) > 1 else []
        if not matches or len(matches) > (len(days) if problems and not is_long else 1):
            problem = "several curves" if matches else f"no curve {name!r}"
            listing = ", ".join(list(names.values())[:100])
            problems.append(f"{label} has {problem}. Choose one `column` of: {listing}.")
        if problems:
            raise ReadError(" ".join(problems))
        self._check_spot(matches[0])
        return matches[0], lines, date or next(iter(days), None)

    def _labelled(self, lines: list[int], name: str) -> list[int]:
        """The rows that hold a curve's name, where the curves stand one below another."""
        name = name.strip().casefold()
        if self.is_across or is_number(name) or name in map(str.casefold, self.names.values()):
            return []
        return [line for line in lines if name in map(str.casefold, self.sheet.texts(line))]

    def rivals(self, position: int) -> list[int]:
        """The curves that gave way to one headed "spot", and may be of spot rates too."""
        dates = {} if self.date_key is not None else self.dates()
        return [
            at
            for at, name in self.names.items()
            if at != position and dates.get(at) == dates.get(position)
            if not (_NOT_SPOT.search(name) or _MATURITY.search(name) or "discount" in name.lower())
        ]

    def advice_on_dates(self) -> str:
        """The option that a sheet with several dates needs; nothing for any other."""
        if len(days := sorted(set(filter(None, self.dates().values())))) < 2:
            return ""
        return (
            f"{self.sheet.label} has curves for {len(days)} dates from {days[0]}. Choose one, such "
            f"as the last: {option_text('date', days[-1])}."
        )

    def _check_spot(self, position: int) -> None:
        name, title = self.names[position], f"{self.sheet.name} | {self.title}"
        says_other = _NOT_SPOT_TITLE.search(title) and not _SPOT.search(title)
        if (_NOT_SPOT.search(name) or says_other) and not _SPOT.search(name):
            raise ReadError(
                f"{self.sheet.label}: {name!r} does not seem to hold spot rates. Convert it to the "
                "zero-coupon rate for each maturity, and head it 'spot rate'."
            )
        if "swap" in name.lower() and not _SPOT.search(f"{name} | {title}"):
            warn(
                f"{self.sheet.label}: {name!r} is taken for spot rates, though swap rates are "
                "quoted at par. Convert them to zero-coupon rates, and head those 'spot rate'."
            )


def _curves_in(
    source: Source, options: FileOptions, headings: dict[str, str], date: str | None
) -> _Curves:
    """Those of the sheet that is asked for, or the only one, or else the first of spot rates."""
    of_spots = options if options.sheets else replace(options, sheets=[_SPOT])
    tables, labels = _tables_in(source, of_spots, headings)
    options.check_applied()
    is_of_spots = bool(tables) and not options.sheets and all(t.sheet.name for t in tables)
    if not tables and not options.sheets and options.sheets_seen:
        tables, labels = _tables_in(source, options, headings)
    if not tables:
        raise ReadError(
            f"{shortlist(labels, 3) or 'The input'} holds no yield curve: maturities in years, "
            f"down or across, such as 10 or 10Y, and their spot rates. {PANDAS}"
        )
    # A sheet for each date.
    dated = [t for t in tables if date in t.dates().values()] if date and tables[1:] else []
    for table in (table for table in tables if dated and not any(table is t for t in dated)):
        is_dated = any(table.dates().values())
        options.ledger.account(table.sheet).pass_over(
            ..., f"no curve for {date} was found", matters=not is_dated
        )
    first, *others = dated or tables
    if others and (first.is_across or not is_of_spots):
        longest = max(tables, key=lambda table: len(table.lines) / _per_year(table))
        names = ", ".join(repr(table.sheet.name or table.sheet.file) for table in tables)
        raise ReadError(
            f"Several sheets of {first.sheet.file} may hold curves: {names}. Choose one, as in "
            f"{option_text('sheet', longest.sheet.name)}. "
            f"{'' if date else longest.advice_on_dates()}".rstrip()
        )
    for table in others:
        text = f"only the first sheet of spot rates, {first.sheet.name!r}, was read"
        account = options.ledger.account(table.sheet)
        account.pass_over(..., text, matters=True, advice="Choose one with `sheet`.")
    return first


def _tables_in(
    source: Source, options: FileOptions, headings: dict[str, str]
) -> tuple[list[_Curves], list[str]]:
    """The curves of each sheet that has some, and the labels of the other sheets."""
    tables, labels = [], []
    for sheet in sheets_in(source, options):
        is_pattern = "*" in headings.get("maturity", "")
        sheet = _with_tenors(sheet, headings["maturity"], options) if is_pattern else sheet
        if table := _find(sheet, {} if is_pattern else headings):
            tables.append(table)
            if table.is_eiopa and options.sheets == [_SPOT]:  # The rest are its variants.
                break
            continue
        if sheet.holds_data():
            sheet.check_calculated()
        options.ledger.pass_over_sheet(sheet, "no curve was found")
        labels.append(sheet.label)
    return tables, labels


def _with_tenors(sheet: Sheet, pattern: str, options: FileOptions) -> Sheet:
    """With the headings that fit a pattern such as ``sveny*`` as tenors, and no other figures."""
    fitting = re.compile(re.escape(pattern).replace(r"\*", r"(\d*\.?\d+)", 1), re.I)
    matches = [fitting.fullmatch(cell) if isinstance(cell, str) else None for cell in sheet.cells]
    rows, named = np.nonzero(np.array(list(map(bool, matches)))[sheet.codes])
    unit = "M" if re.search(rf"(?<![a-z])(?:m|{_MONTHS})(?![a-z])", pattern) else "Y"
    cells = [m[1] + unit if m else cell for m, cell in zip(matches, sheet.cells, strict=True)]
    sheet = replace(sheet, codes=sheet.codes.copy(), cells=cells)
    if len(set(named)) > 1:
        others = np.flatnonzero((sheet.kinds[sheet.codes] == NUMBER).any(axis=0))
        sheet.codes[rows[0] :, np.setdiff1d(others, named)] = 0
        options.ledger.pass_over(sheet.label, f"columns that do not fit {pattern} were not read")
    options.ledger.account(sheet)
    return sheet


def _find(sheet: Sheet, headings: dict[str, str]) -> _Curves | None:
    """The first row with a maturity and another number starts the table."""
    for first in range(min(len(sheet.codes), HEADER_ROWS)):
        texts = {at: text for at, text in enumerate(sheet.texts(first)) if text}
        years = {at: _years(text) for at, text in texts.items()}
        is_figure = sheet.kinds[sheet.codes[first]] == NUMBER
        held = [at for at in texts if is_figure[at] or years[at] >= 0]
        is_parameter = any(map(_EIOPA_PARAMETER.fullmatch, texts.values()))
        if len(held) > 1 and any(years[at] <= _LONGEST for at in held) and not is_parameter:
            is_across = "maturity" not in headings and _heads_columns(sheet, first, held)
            return _across(sheet, first, held) if is_across else _down(sheet, first, held, headings)
    return None


def _heads_columns(sheet: Sheet, row: int, held: list[int]) -> bool:
    """Whether a row is one of maturities, and not the first maturity with its rates."""
    years = np.array([_years(sheet.text(row, at)) for at in held])
    if np.isnan(years).any() or not sheet.codes[row + 1 :, held].any():
        return False
    if (sheet.kinds[sheet.codes[row, held]] != NUMBER).all():
        return True
    corner, labels = sheet.codes[row, : held[0]], sheet.codes[row + 1 :, : held[0]]
    is_headed = row > 0 and sheet.codes[row - 1, held].all()
    # Plain numbers are maturities if the rows below have labels, and theirs is of another kind.
    is_date = any(plain_dates(sheet.texts(row)[: held[0]]))
    is_label = is_date or np.isin(corner, labels[labels > 0]).any()
    return bool(labels.any() and len(set(years)) == len(years) and not is_headed and not is_label)


def _across(sheet: Sheet, key: int, held: list[int]) -> _Curves:
    def label(row: int) -> str:
        return " ".join(filter(None, sheet.texts(row)[: held[0]]))

    has_rates = (sheet.kinds[sheet.codes[:, held]] == NUMBER).any(axis=1)
    names = {row: label(row) for row in np.flatnonzero(has_rates).tolist() if row > key}
    # The same maturities may follow in another unit.
    names = {at: text for at, text in names.items() if not _UNIT_ALONE.fullmatch(text)}
    # "Month" in the corner heads the dates below it.
    is_dated = any(plain_dates(list(names.values()), strict=False))
    unit = re.sub(r"(?i)\b(month|quarter)\b", "", label(key)) if is_dated else label(key)
    lines, title = range(held[0], sheet.codes.shape[1]), f"{_title(sheet, key)} | {label(key)}"
    return _Curves(sheet, True, key, lines, names, names | {key: unit}, title)


def _down(sheet: Sheet, first: int, held: list[int], headings: dict[str, str]) -> _Curves | None:
    kinds = sheet.kinds[sheet.codes]

    def keys(row: int) -> list[int]:
        texts = {at: sheet.text(row, at) for at in held}
        if "maturity" in headings:
            return [at for at in held if texts[at].casefold() == headings["maturity"]]
        headed = [at for at in held if _MATURITY.search(texts[at]) and not _RATE.search(texts[at])]
        # Calendar years may stand beside the maturities.
        return sorted(headed, key=lambda at: not _years(sheet.text(first, at)) <= _LONGEST)

    above = [row for row in range(first) if kinds[row, held[1:]].any()]
    header = sheet.header_row(
        lambda row: 2 * int(np.count_nonzero(kinds[row, held[1:]])) + bool(keys(row)),
        (row for row in above if _is_heading(sheet, row, held)),
    )
    top = first if header is None else header
    texts = [""] * kinds.shape[1] if header is None else sheet.texts(header)
    folded = [text.casefold() for text in texts]
    if not {headings[role] for role in headings if role != "rate"} <= set(folded):
        return None
    dated = [at for at, day in enumerate(plain_dates(sheet.texts(first), strict=False)) if day]
    date_key = folded.index(headings["date"]) if "date" in headings else next(iter(dated), None)
    headed = [] if header is None else keys(header)
    if date_key is not None and not headed:
        days = sheet.codes[first:, date_key]
        if len(set(days) - {0}) == np.count_nonzero(days):
            return None  # With one row for each date, the first numbers are rates too.
    key = next(at for at in [*headed, *held, 0] if at != date_key)
    # An unnamed column before the maturities, or pandas' "index", only numbers the rows.
    names = {
        at: texts[at]
        for at in np.flatnonzero((kinds[first:] == NUMBER).any(axis=0)).tolist()
        if at not in (key, date_key) and (at > key or texts[at] not in ("", "index"))
    }
    if not names:
        return None
    if sheet.separator == "," and names[min(names)] and not names[max(names)]:
        raise ReadError(
            f"{sheet.label}: column {max(names) + 1} has numbers but no heading. If decimal "
            "commas have cut the rates in two, write points, or separate with semicolons."
        )

    def unit(at: int) -> str:
        words = [sheet.text(row, at) for row in range(top, first)]
        text = " ".join([*words, sheet.descriptions.get(texts[at], "")]).strip()
        return re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", text)  # As in SpotRateBps.

    units = {at: unit(at) for at in (key, *names)}
    lines = range(0 if header is None else header + 1, len(kinds))
    is_eiopa = any(sheet.text(row, key).lower() == "llp" for row in above)
    # The unit may have a column of its own.
    signs = [t for t in sheet.texts(first) if _PERCENT.fullmatch(t) or _BASIS_POINTS.fullmatch(t)]
    title = " | ".join(filter(None, [_title(sheet, top), *signs]))
    return _Curves(sheet, False, key, lines, names, units, title, date_key, is_eiopa)


def _is_heading(sheet: Sheet, row: int, columns: list[int]) -> bool:
    """A heading may be a calendar year, but no other number: that is a row with a fault."""
    texts = [sheet.text(row, at) for at in columns]
    numbers = [parse_number(text.replace(",", ".")) for text in texts if not is_missing(text)]
    is_tenor = _years(texts[0]) <= _LONGEST
    return not is_tenor and all(number is None or number > _LONGEST for number in numbers)


def _title(sheet: Sheet, top: int) -> str:
    return " | ".join(text for row in range(top) for text in sheet.texts(row) if text)


def _years(text: str, per_year: int = 1) -> float:
    """A maturity such as 10, 10Y or 6M; NaN for anything else."""
    if not (tenor := _TENOR.fullmatch(text)):
        return np.nan
    is_plain = tenor[1] == text
    return float(tenor[1].replace(",", ".")) / (12 if tenor[2] else per_year if is_plain else 1)


def _per_year(curves: _Curves) -> int:
    """How many of the plain maturities make a year."""
    unit = curves.units[curves.key].replace("_", " ")
    if not re.search(rf"\b(?:{_YEARS}|{_MONTHS})\b", unit, re.I):
        unit = re.sub(r"(?i)(?<=\w)\W+m\b", " months", unit)  # Alone, m is a symbol.
        unit = " ".join([unit, *_UNIT_IN_TITLE.findall(curves.title)])
    if re.search(_OTHER_PERIODS, unit, re.I):
        raise ReadError(
            f"{curves.sheet.label}: give the maturities in years or months, not {unit.strip()!r}."
        )
    return 12 if re.search(rf"month|monat|mois|\b(?:{_MONTHS})\b", unit, re.I) else 1


def _units_beside(curves: _Curves, lines: list[int]) -> dict[int, str]:
    """Each line's unit of time, if those fill the column after the maturities."""
    if curves.is_across or curves.key + 1 == curves.sheet.codes.shape[1]:
        return {}
    units = {line: curves.sheet.text(line, curves.key + 1) for line in lines}
    words = set(units.values())
    are_units = all(re.fullmatch(f"{_YEARS}|{_MONTHS}|[mwd]|days?|weeks?", w, re.I) for w in words)
    # The same letter on every row may say how often the curve is published.
    return units if are_units and len("".join(words)) > 1 else {}


def _maturities(
    curves: _Curves, position: int, lines: list[int], account: Account
) -> dict[int, float]:
    """In years, for each of the ``lines`` that has a rate."""
    sheet, per_year, noun = curves.sheet, _per_year(curves), "column" if curves.is_across else "row"
    if not curves.is_across:
        totals = [line for line in lines if any(map(_TOTAL.match, sheet.texts(line)))]
        account.leave_out(np.array(totals, dtype=np.int64), "is taken for a total")
        lines = [line for line in lines if line not in totals]
    sheet.check_calculated(*curves.block(lines, [curves.key, position]))
    kinds = {line: sheet.kinds[sheet.codes[curves.at(line, position)]] for line in lines}
    units = _units_beside(curves, [line for line in lines if kinds[line] == NUMBER])
    line_of: dict[float, int] = {}
    for line in lines:
        text, place = sheet.text(*(cell := curves.at(line, curves.key))), sheet.place(*cell)
        text += f" {units[line]}" if line in units and is_number(text) else ""
        years = _years(text, per_year)
        if _EIOPA_PARAMETER.fullmatch(text) or (np.isnan(years) and kinds[line] != NUMBER):
            continue
        if not years <= _LONGEST:
            raise ReadError(
                f"{place}: {text!r} is not a maturity: a number of years from the valuation, up "
                f"to {_LONGEST}, or a tenor such as 6M or 10Y."
            )
        if (earlier := line_of.setdefault(years, line)) != line:
            raise ReadError(
                f"{place}: the maturity {text} is there twice, first in {noun} {earlier + 1}. "
                "Keep one rate for each, or give the label of one curve's rows as `column`. "
                + PANDAS
            )
    is_blank = {line: kinds[line] in (EMPTY, MISSING) for years, line in line_of.items() if years}
    kept = {line: years for years, line in line_of.items() if years and not is_blank[line]}
    if max(kept.values(), default=0) < 1:
        raise ReadError(
            f"{sheet.label} has no rate for a maturity of a year or more. If the maturities are "
            "not the first numbers, head them 'maturity', or name their heading with `columns`."
        )
    blank = [line for line in is_blank if is_blank[line]]
    if not curves.is_across:
        account.leave_out(np.array(blank, dtype=np.int64), "has no rate")
        header = sheet.codes[max(curves.lines.start - 1, 0)]
        for line in sorted(set(lines) - set(line_of.values())):
            row = sheet.codes[line]
            if min(kept) < line < max(kept) and row.any() and (row != header).any():
                words = " ".join(filter(None, sheet.texts(line)))
                warn(f"{sheet.label}: the rates above and below {words!r} were read as one curve.")
                break
    elif gaps := [line for line in blank if min(kept) < line < max(kept)]:
        warn(f"{sheet.place(position, gaps[0])} has no rate, and its maturity is left out.")
    return kept


def _rates(
    curves: _Curves, position: int, lines: list[int], percent: bool | None, decimal: str | None
) -> Floats:
    sheet = curves.sheet

    def read(codes: np.ndarray) -> tuple[Floats, np.ndarray]:
        """The numbers, and which have no unit. With no thousands, a comma is a decimal mark."""
        texts = [as_text(sheet.cells[code]) for code in codes.ravel()]
        numbers = [
            parse_number(sheet.cells[code], decimal or ("," if "," in text else "."))
            for code, text in zip(codes.ravel(), texts, strict=True)
        ]
        rates = np.array(numbers, dtype=float)
        return rates, ~np.array([is_percentage(text) for text in texts]) & (abs(rates) > 0)

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            cell = curves.at(lines[bad.argmax()], position)
            raise ReadError(f"{sheet.place(*cell)}: {sheet.text(*cell)!r} {cause}.")

    rates, plain = read(sheet.codes[curves.at(lines, position)])
    refuse(~(np.abs(rates) < _BEYOND_ANY_UNIT), "is not a rate")
    sizes, notes = np.abs(rates[plain]), curves.footnotes()
    if sizes.size and curves.advice_on_dates():  # One date's rates may all be near 0.
        same = [position] if curves.date_key is not None else list(curves.names)
        history, is_plain = read(np.unique(sheet.codes[curves.block(curves.lines, same)]))
        sizes = np.abs(history[is_plain])
    divisor = _stated_divisor(curves, position, percent, sizes.max(), notes) if sizes.size else 1
    if divisor is None and 1 <= sizes.max() < 100 and np.median(sizes) >= _HIGHEST_USUAL:
        divisor = 100
        warn(
            f"{sheet.label}: rates as large as {sizes.max():g} are taken to be in percent. To "
            "confirm it, give percent=True."
        )
    if divisor is None and sizes.max() >= _HIGHEST_USUAL:
        refuse(
            plain & (np.abs(rates) >= min(_HIGHEST_USUAL, np.abs(rates[plain]).max())),
            "may be a fraction, in percent or in basis points. Give percent=True, or "
            "percent=False for fractions, or put bp in the heading",
        )
    if divisor and divisor > 1:
        # Rounding makes 1.1 in percent the same float as 0.011.
        rates[plain] = (rates[plain] / divisor).round(15)
    refuse(np.abs(rates) >= 1, "means 100% a year or more")
    if re.search("continuous", f"{curves.title} {curves.units[position]} {notes}", re.I):
        warn(f"{sheet.label} has continuous rates: pass them as `force`, not `rate`.")
    return rates


def _stated_divisor(
    curves: _Curves, position: int, percent: bool | None, largest: float, notes: str
) -> int | None:
    """What plain numbers are divided by, if the caller or the file says."""
    if percent is not None or curves.is_eiopa:
        return 100 if percent else 1
    for text in (curves.units[position], curves.title):
        if _BASIS_POINTS.search(text):
            if largest < 100 * _HIGHEST_USUAL and not _BASIS_POINTS.search(curves.units[position]):
                raise ReadError(
                    f"{curves.sheet.label} mentions basis points, but its rates seem too small. "
                    "Give percent=True, or percent=False for fractions, or put bp in the heading."
                )
            return 10_000
        if _PERCENT.search(text):
            if largest < _HIGHEST_USUAL:
                warn(
                    f"{curves.sheet.label} says that its rates are in percent, so none is above "
                    f"{largest:g}%. If they are fractions, remove the unit, or give percent=False."
                )
            return 100
    # A footnote may be about other figures, so it settles nothing.
    if largest < _HIGHEST_USUAL and (unit := _PERCENT.search(notes)):
        warn(
            f"{curves.sheet.label}: the rates are taken for fractions, though a note below them "
            f"says {unit[0]!r}. Give percent=True, or percent=False for fractions."
        )
    return None
