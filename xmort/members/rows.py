"""A table of people, whose cells are checked so that a bad row is named and none is dropped."""

import copy
import re
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.dates import Days, WrittenDates, decimal_year
from xmort.io.values import is_percentage, parse_figures, parse_number
from xmort.io.vocabulary.words import sexes_named
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.members.headings import (
    DATES,
    OF_TRANCHE,
    Columns,
    HeadingMeaning,
    advice_on_headings,
    checked_columns,
    could_matter,
    interpret,
    paired_order,
    plain_name,
    unit_problem,
    words_of,
)

People: TypeAlias = pd.DataFrame | Mapping[str, Any]
"""A row for each policy, member or record."""

BLANKS = ("", "-", "na", "n/a", "nan", "none", "null")
_OLDEST = 110
_NO_END = (2999, 9999)
"""The years in which databases end what has not ended."""
_DAY_ZERO = np.array(["1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01"], "datetime64[D]")
"""What spreadsheets and databases show for an empty date."""
_LARGEST_FRACTION = {"growth": 0.099, "revaluation": 0.099, "multiplier": 10}
"""Under a heading with %, a larger number shows that its column is in percent. For shares, 1."""
_NAMES = ("name", "member name", "policy name", "contract name")
_ROWS_SHOWN = 3
_FIGURE = re.compile(r"[\d\W]+")


class Rows:
    """A table of people, whose columns are found by role or by the name of a dimension.

    Messages call the rows ``what``, and the table ``source`` unless it came from a file.
    """

    def __init__(
        self,
        people: People,
        *,
        columns: Columns | None = None,
        dayfirst: bool | None = None,
        what: str = "policies",
        source: str = "the portfolio",
    ) -> None:
        self.frame = _as_frame(people, what)
        self.source = self.frame.attrs.get("source", source)
        if self.frame.empty:
            raise OptionError(f"There are no {what} in {self.source}.")
        if dayfirst not in (None, True, False):
            raise OptionError(f"`dayfirst` must be True or False, not {dayfirst!r}.")
        if columns:
            self.frame = self.frame.iloc[:, paired_order(list(self.frame.columns), columns)]
        self.headings = interpret(list(self.frame.columns), columns)
        self.names = [plain_name(heading) for heading in self.frame.columns]
        # `read_policies` has renamed the columns that it knew, and recorded their headings.
        for heading in (h for headings in checked_columns(columns).values() for h in headings):
            if plain_name(heading) not in [*self.names, *self.frame.attrs.get("headings", ())]:
                raise OptionError(f"`columns` names {heading!r}, but {self._contents()}.")
        self._columns, self._dayfirst = columns, dayfirst
        self._used: set[int] = set()
        self._whole = self

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, role: Hashable) -> bool:
        return bool(self._find(role))

    def take(self, chosen: Bools) -> "Rows":
        """Some of the rows. The whole table still settles how dates and sexes are written."""
        if chosen.all():
            return self
        part = copy.copy(self)
        part.frame = self.frame[chosen]
        vars(part).pop("_written", None)
        return part

    def tranches(self) -> dict[str, "Rows"]:
        """For each of several amount columns, by heading, the table as if it had only that one.

        Where increases or spouses' shares have as many columns, they pair off in order.
        """
        amounts = self._find("amount")
        stated = set(map(plain_name, checked_columns(self._columns).get("amount", ())))
        headings = (str(self.frame.columns[at]).strip() for at in amounts)
        labels = [text if plain_name(text) in stated else _suffix(text) for text in headings]
        if len(amounts) < 2 or len(set(labels)) < len(labels):
            return {"": self}
        paired = [at for role in OF_TRANCHE if len(at := self._find(role)) == len(amounts)]
        views = {}
        for number, label in enumerate(labels):
            others = {at for columns in paired for at in columns if at != columns[number]}
            views[label] = view = copy.copy(self)
            view.headings = [
                HeadingMeaning(None) if at in others else h for at, h in enumerate(self.headings)
            ]
        return views

    def require(self, *roles: str) -> None:
        if absent := [role for role in roles if role not in self]:
            needed = [["age", "date_of_birth"] if role == "age" else [role] for role in absent]
            advice = advice_on_headings([list(map(str, self.frame))], needed, self._columns)
            raise OptionError(f"There is no `{absent[0]}` column: {self._contents()}. {advice}")

    def column(self, role: Hashable) -> pd.Series:
        first, *others = self._find(role)
        if others:
            rivals = [str(self.frame.columns[position]) for position in (first, *others)]
            advice = f"Keep one, or choose with columns={{{role!r}: {rivals[0]!r}}}." + (
                f" For tranches, give columns={{'amount': {rivals}}}." * (role == "amount")
            )
            raise OptionError(
                f"There are several `{role}` columns in {self.source}: {', '.join(rivals)}. "
                + (advice if len(set(rivals)) > 1 else "Keep one, or give each its own heading.")
            )
        if role == self.headings[first].role and not self.headings[first].has_usual_unit:
            raise OptionError(unit_problem(self.frame.columns[first], str(role)))
        self._used.add(first)
        return self.frame.iloc[:, first]

    def refuse(self, role: Hashable, bad: Bools, cause: str) -> None:
        """Raise an error that names the first bad row, its cell and ``cause``."""
        if bad.any():
            raise OptionError(self._about(role, bad, cause, "The same column is wrong in"))

    def warn(self, role: Hashable, doubtful: Bools, cause: str) -> None:
        """The same as a warning."""
        if doubtful.any():
            warn(self._about(role, doubtful, cause, "The same holds for"), DataWarning)

    def name_of(self, position: int | np.integer) -> str:
        """Such as "row 12"."""
        return self._rows([position])

    def identifiers(self) -> np.ndarray | None:
        """The first column with a heading such as `id` or `policy`, or else of names."""
        positions = self._find("id") or list(filter(self._identifies, range(len(self.names))))
        return self.frame.iloc[:, positions[0]].to_numpy() if positions else None

    def lives(self) -> Ints:
        """A number for each row's life. Rows share one if they have its `id` and a `tranche`."""
        if "id" not in self or "tranche" not in self:
            return np.arange(len(self))
        self._used.update(self._find("tranche"))
        keys = self.frame.iloc[:, self._find("id")].set_axis(range(len(self)))
        keys.columns = pd.RangeIndex(keys.shape[1])
        numbers = keys.groupby(list(keys.columns), dropna=False, sort=False).ngroup().to_numpy()
        return np.where(_are_blank(keys), len(self) + np.arange(len(self)), numbers)

    def check_tranches_agree(self, life: Ints, facts: Mapping[str, np.ndarray]) -> None:
        """Refuse a row that differs, in one of ``facts`` by role, from its life's first row."""
        if "tranche" not in self:
            return
        first = first_rows(life)
        for role, values in facts.items():
            if (differs := values != values[first]).any():
                row = np.argmax(differs)
                raise OptionError(
                    f"In {self.source}, {self.name_of(row)}: {role} differs from that in "
                    f"{self.name_of(first[row])}, which has the same identifier. A life's tranches "
                    "must agree."
                )

    def repeated_identifier(self) -> str | None:
        """A message about the first row that repeats an `id` and a `tranche`. Names may repeat."""
        ids = self._find("id")
        keys = self.frame.iloc[:, ids + self._find("tranche")]
        if not ids or not (repeats := keys.duplicated().to_numpy()).any():
            return None
        if not (repeats := repeats & ~_are_blank(self.frame.iloc[:, ids])).any():
            return None
        row, *others = np.flatnonzero(repeats)
        first = np.argmax(keys.iloc[: row + 1].duplicated(keep="last"))
        more = f" It happens again in {self._rows(others)}." if others else ""
        return (
            f"In {self.source}, {self._rows([row])}: the identifier {_shown(keys.iloc[row, 0])} is "
            f"repeated from {self._rows([first])}.{more} Remove the copy, or give each row its own."
            " For parts of one pension, name each in a column `tranche`."
        )

    def warn_of_unused(self, advice: str) -> None:
        """Warn of unused columns that could matter, as a misspelt `deferral` does."""
        unused = [
            str(heading)
            for position, (heading, column) in enumerate(self.frame.items())
            if position not in self._used
            and not self._identifies(position)
            and heading != "sheet"
            and (cells := column.dropna().astype(str).str.strip().loc[lambda c: c != ""]).size
            and could_matter(heading, holds_figures=bool(_FIGURE.fullmatch(cells.iloc[0])))
        ]
        if unused:
            message = f"These columns of {self.source} play no part: {', '.join(unused)}. {advice}"
            warn(message, DataWarning)

    def texts(self, role: Hashable) -> np.ndarray:
        """The cells as text without outer spaces; empty where there is no cell or no column."""
        if role not in self:
            return np.full(len(self), "", dtype=object)
        codes, cells = pd.factorize(self.column(role))
        return np.array([*map(as_label, cells.tolist()), ""], dtype=object)[codes]

    def blank(self, role: Hashable, *also: str) -> Bools:
        """Where the column is absent or empty, or holds one of the words in ``also``."""
        if role not in self:
            return np.ones(len(self), dtype=bool)
        column = self.column(role)
        if column.dtype.kind not in "OU":
            return column.isna().to_numpy()
        codes, cells = pd.factorize(column)
        words = {*BLANKS, *also}
        empty = [isinstance(cell, str) and cell.strip().lower() in words for cell in cells.tolist()]
        return np.array([*empty, True])[codes]

    def numbers(self, role: str) -> Floats:
        """NaN for a blank, and for text that is no number."""
        if role not in self:
            return np.full(len(self), np.nan)
        column = self.column(role)
        if column.dtype.kind not in "iufOU":
            raise OptionError(f"`{role}` in {self.source} must hold numbers, not {column.dtype}.")
        numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if column.dtype.kind in "iuf" or not (np.isnan(numbers) & ~self.blank(role)).any():
            return numbers
        codes, distinct = pd.factorize(column, use_na_sentinel=False)

        def place(at: int) -> str:
            return f"In {self.source}, {self._rows([np.argmax(codes == at)])}, {role}"

        try:
            cells = [cell.strip() if isinstance(cell, str) else cell for cell in distinct]
            figures = pd.Series(parse_figures(cells, None, ",", place), dtype=object)
        except ReadError as error:
            raise OptionError(str(error)) from None
        return pd.to_numeric(figures, errors="coerce").to_numpy(float, na_value=np.nan)[codes]

    def between(self, role: str, low: float, high: float, cause: str) -> Floats:
        """Numbers from ``low`` to ``high``, and NaN for blanks."""
        values = self.numbers(role)
        self.refuse(role, ~((values >= low) & (values <= high) | self.blank(role)), cause)
        return values

    def plain_fractions(self, role: str) -> Floats:
        """The numbers that have no sign of their own, with any % in the heading applied.

        Under such a heading, a spreadsheet may hold 0.5 or 50 for one half. The column is in
        percent if some number in it is too large for a likely fraction.
        """
        values, largest = self.numbers(role), _LARGEST_FRACTION.get(role, 1)
        if role not in self or not self.headings[self._find(role)[0]].in_percent:
            return values
        is_small = (values != 0) & (np.abs(values) < largest)
        if (np.abs(values) > largest).any():
            self.warn(role, is_small, "is taken to be in percent, as the larger ones beside it are")
            return values / 100
        if largest < 1:  # A rise of 0.05% is possible, as a spouse's share of 0.5% is not.
            self.warn(role, is_small, "is taken for a fraction, though its heading has %")
        return values

    def fractions(self, role: str, low: float, high: float) -> Floats:
        """Like `between`, for a column that may be written in percent."""
        values = self.plain_fractions(role)
        if role in self and (column := self.column(role)).dtype.kind in "OU":
            codes, cells = pd.factorize(column, use_na_sentinel=False)
            texts = [str(cell).strip() for cell in cells]
            signed = np.array([parse_number(t) if is_percentage(t) else None for t in texts], float)
            values = np.where(np.isnan(signed[codes]), values, signed[codes])
        cause = f"is not a number from {low:g} to {high:g} (for 5%, write 0.05 or 5%)"
        self.refuse(role, ~((values >= low) & (values <= high) | self.blank(role)), cause)
        return values

    def dates(self, role: str, *, latest: np.datetime64 | None = None) -> Days:
        """NaT for blanks. ``latest``, by default today, settles the century of 15-Mar-58."""
        if role not in self:
            return np.full(len(self), "NaT", dtype="datetime64[D]")
        self.column(role)  # which checks the heading
        written = self._written[role]
        last_year = int(decimal_year(np.datetime64("today") if latest is None else latest))
        days = written.days(self._whole._day_comes_first, last_year)
        if (unread := np.isnat(days)).any():
            is_end = role in ("exit_date", "date_of_death")
            is_blank = self.blank(role) | (np.isin(written.year, _NO_END) & is_end)
            self.refuse(role, unread & ~is_blank, "is not a date, such as 1958-03-15")
        if role == "date_of_death" and (is_empty := np.isin(days, _DAY_ZERO)).any():
            self.warn(role, is_empty, "is what databases show for no date, and is taken as blank")
            days = np.where(is_empty, np.datetime64("NaT", "D"), days)
        if "birth" in role:
            age = last_year - (days.astype("datetime64[Y]").astype(np.int64) + 1970)
            cause = "could be in either century: write the year with four digits"
            self.refuse(role, written.no_century & ~unread & (age + 100 <= _OLDEST), cause)
        self.warn(
            role,
            written.half_converted,
            "may have had its day and month swapped by a spreadsheet, which converted only the "
            "dates up to the 12th. Check it against the original",
        )
        for assumed, how in (
            (written.no_century & ~unread, "has no century"),
            (written.serial, "is taken for a spreadsheet's count of days from 1900"),
        ):
            if assumed.any():
                self.warn(role, assumed, f"{how}, and is read as {days[assumed][0]}")
        return days

    def sexes(self, role: str, blank: str | pd.Series) -> pd.Series:
        """``female``, ``male`` or ``total``, however they are spelt. Other text stays as it is."""
        spelt = self._labels(role) if role in self else np.full(len(self), "", dtype=object)
        return pd.Series(spelt, dtype=object).mask(self.blank(role), blank)

    def positions(self, name: Hashable, labels: xr.DataArray) -> Ints:
        """Where each row's label is among ``labels``."""
        held = [str(label) for label in labels.values.ravel().tolist()]
        positions = pd.Index(held, dtype=object).get_indexer(self._labels(name))
        self.refuse(name, positions < 0, f"is not in the life table, which has {shortlist(held)}")
        return positions

    def _labels(self, name: Hashable) -> pd.Index:
        codes, given = pd.factorize(self.column(name), use_na_sentinel=False)
        spelt = [str(label).strip() for label in given]
        if name in ("sex", "spouse_sex"):
            spelt = [self._whole._sexes.get(label) or label for label in spelt]
        return pd.Index(spelt, dtype=object)[codes]

    @cached_property
    def _sexes(self) -> dict[str, str | None]:
        """What each label stands for. Beside H, M is for a woman; beside F too, it is in doubt."""
        columns = [self.frame.iloc[:, at] for r in ("sex", "spouse_sex") for at in self._find(r)]
        labels = list({str(label).strip() for column in columns for label in column.unique()})
        sexes = dict(zip(labels, sexes_named(labels), strict=True))
        is_mixed = {"F", "H", "M"} <= set(map(str.upper, labels))
        return sexes | ({"M": None, "m": None} if is_mixed else {})

    @cached_property
    def _written(self) -> dict[str, WrittenDates]:
        found = {role: self._find(role) for role in DATES}
        return {
            role: WrittenDates.of(self.frame.iloc[:, at[0]]) for role, at in found.items() if at
        }

    @cached_property
    def _day_comes_first(self) -> bool:
        """One order holds for all the dates: as given, as a heading says, or as some date shows."""
        if self._dayfirst is not None:
            return self._dayfirst
        shown = {
            dayfirst: (role, rows)
            for role, written in self._written.items()
            for dayfirst, rows in ((True, written.day_first), (False, written.month_first))
            if rows.any()
        }
        if len(shown) == 2:
            other = self._rows(np.flatnonzero(shown[True][1])[:1])
            self.refuse(*shown[False], f"has the month first, but {other} has the day first")
        if shown:
            return True in shown
        for heading in self.headings:
            order = "".join(unit[0] for unit in heading.units)
            if heading.role in DATES and order in ("dmy", "mdy"):
                return order == "dmy"
        for role, written in self._written.items():
            cause = "may have the day or the month first: give dayfirst=True or dayfirst=False"
            self.refuse(role, written.ambiguous, cause)
        return True

    def _find(self, role: Hashable) -> list[int]:
        by_role = [i for i, heading in enumerate(self.headings) if heading.role == role]
        if by_role or role in OF_TRANCHE:
            return by_role
        return [i for i, name in enumerate(self.names) if name == plain_name(role)]

    def _identifies(self, position: int) -> bool:
        is_name = " ".join(words_of(self.names[position])) in _NAMES
        return is_name or self.headings[position].role == "id"

    def _contents(self) -> str:
        return f"{self.source} has {', '.join(map(str, self.frame.columns))}"

    def _rows(self, positions: Any) -> str:
        noun, labels = self.frame.index.name or "row", self.frame.index[positions]
        return shortlist((f"{noun} {label}" for label in labels), _ROWS_SHOWN)

    def _about(self, role: Hashable, rows: Bools, cause: str, likewise: str) -> str:
        first, *others = np.flatnonzero(rows)
        cell = self.column(role).iloc[first] if role in self else None
        problem = "is missing" if pd.isna(cell) or cell == "" else f"{_shown(cell)} {cause}"
        more = f" {likewise} {self._rows(others)}." if others else ""
        return f"In {self.source}, {self._rows([first])}: {role} {problem}.{more}"


def first_rows(life: Ints) -> Ints:
    """For each row, the position of the first row of its ``life``."""
    _, first, position = np.unique(life, return_index=True, return_inverse=True)
    return first[position]


def as_label(cell: object) -> str:
    """The same text for 7, 7.0 and " 7"."""
    return cell.strip() if isinstance(cell, str) else str(cell).removesuffix(".0")


def _suffix(name: str) -> str:
    """The heading that `read_policies` kept after a role, as in ``amount: pre 97``."""
    return name.partition(": ")[2]


def _are_blank(keys: pd.DataFrame) -> Bools:
    return (keys.isna() | keys.eq("")).all(axis=1).to_numpy()


def _as_frame(people: People, what: str) -> pd.DataFrame:
    frame: object = people
    try:
        if isinstance(people, xr.Dataset):
            frame = people.to_dataframe()
        elif isinstance(people, Mapping):
            frame = pd.DataFrame(people)
    except (TypeError, ValueError) as error:
        raise OptionError(f"The {what} do not form a table: {error}.") from error
    if not isinstance(frame, pd.DataFrame):
        raise OptionError(
            f"`{what}` must be a DataFrame, not a {type(people).__name__}. Read a file with "
            "xmort.read_policies."
        )
    return frame


def _shown(cell: object) -> str:
    if isinstance(cell, str):
        return repr(cell)
    return str(cell).removesuffix(".0").removesuffix(" 00:00:00")
