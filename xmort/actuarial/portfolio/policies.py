"""Checking a table of policies, so that a bad row is named and none is dropped."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.schema.labels import RESULT_DIMS, population_dims, shortlist

_SEXES = {"f": "female", "female": "female", "m": "male", "male": "male", "total": "total"}
_IDENTIFIER = re.compile(
    r"(?=.)((policy|member|contract)[ _]?)?(id|no\.?|number|name|ref(erence)?)?"
)
_LONGEST = 200
_ROWS_SHOWN = 3


@dataclass(frozen=True)
class Policies:
    """Annuities that pay ``amount`` a year from ``start`` to ``end`` years after the valuation.

    ``places`` gives each policy's position along the table's dimensions that have a column.
    """

    rows: pd.Index
    identifiers: np.ndarray | None
    age: Ints
    amount: Floats
    start: Ints
    end: Floats
    places: dict[Hashable, Ints]

    @classmethod
    def of(cls, policies: pd.DataFrame | Mapping[str, Any], table: xr.DataArray) -> "Policies":
        """Check ``policies`` against the life table that will value them."""
        rows = _Rows(policies)
        dims = [dim for dim in population_dims(table) if dim != "path"]
        selected = [name for name, labels in table.coords.items() if labels.ndim == 0]
        labelled = dims + [name for name in selected if name not in ("year", *RESULT_DIMS)]
        rows.require("age", "amount", *(["sex"] if "sex" in dims else []))
        age, start, term = rows.times(table)
        amount = rows.numbers("amount")
        rows.refuse("amount", ~(amount >= 0) | np.isinf(amount), "is not an amount of 0 or more")
        if "sex" in rows and "sex" not in dims and table.coords.get("sex", "total") == "total":
            warn(f"The table is not by sex, so {rows.source} is valued without it.", DataWarning)
            rows.used.add("sex")
            labelled = [name for name in labelled if name != "sex"]
        found = {name: rows.positions(name, table[name]) for name in labelled if name in rows}
        rows.warn_of_unused()
        places = {name: positions for name, positions in found.items() if name in dims}
        first = start.astype(np.int64)
        return cls(
            rows.frame.index,
            rows.identifiers(),
            age.astype(np.int64),
            amount,
            first,
            first + term,
            places,
        )


def longest_need(policies: pd.DataFrame, table: xr.DataArray) -> tuple[float, float]:
    """The youngest age and the most years of cover, which bound the forecast that is needed."""
    age, deferral, term = _Rows(policies).times(table)
    return float(age.min()), float((deferral + term).max())


class _Rows:
    """The columns of the policies, by their lower-case names."""

    def __init__(self, policies: pd.DataFrame | Mapping[str, Any]) -> None:
        frame: object = policies
        try:
            if isinstance(policies, xr.Dataset):
                frame = policies.to_dataframe()
            elif isinstance(policies, Mapping):
                frame = pd.DataFrame(policies)
        except (TypeError, ValueError) as error:
            raise OptionError(f"The policies do not form a table: {error}.") from error
        if not isinstance(frame, pd.DataFrame):
            raise OptionError(
                f"`policies` must be a DataFrame, not a {type(policies).__name__}. Read a file "
                "with xmort.read_policies."
            )
        self.source = frame.attrs.get("source", "the portfolio")
        self.frame = frame.rename(columns=_key)
        self.used: set[str] = set()
        if self.frame.empty:
            raise OptionError(f"There are no policies in {self.source}.")

    def __contains__(self, name: Hashable) -> bool:
        return _key(name) in self.frame.columns

    def require(self, *names: str) -> None:
        if absent := [name for name in names if name not in self]:
            raise OptionError(
                f"There is no `{absent[0]}` column in {self.source}, which has "
                f"{', '.join(self.frame.columns)}. It needs {', '.join(names)}."
            )

    def column(self, name: Hashable) -> pd.Series:
        self.used.add(_key(name))
        column = self.frame[_key(name)]
        if isinstance(column, pd.DataFrame):
            raise OptionError(f"There are several `{name}` columns in {self.source}.")
        return column

    def numbers(self, name: str) -> Floats:
        column = self.column(name)
        if column.dtype.kind not in "iufOU":
            raise OptionError(f"`{name}` in {self.source} must hold numbers, not {column.dtype}.")
        return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    def whole(self, name: str, low: int, high: int, note: str, blank: float = np.nan) -> Floats:
        """Whole numbers in a range. Blanks, and the whole column, may be missing if ``blank``."""
        if name not in self:
            return np.full(len(self.frame), blank)
        values, column = self.numbers(name), self.column(name)
        empty = column.isna().to_numpy()
        if column.dtype.kind in "OU":
            words = ["", "life"] if np.isinf(blank) else [""]
            empty = empty | column.astype(str).str.strip().str.lower().isin(words).to_numpy()
        values = np.where(empty, blank, values)
        valid = (values == blank) | (
            (values >= low) & (values <= high) & (values == values.round())
        )
        self.refuse(name, ~valid, f"is not a whole number from {low} to {high} ({note})")
        return values

    def times(self, table: xr.DataArray) -> tuple[Floats, Floats, Floats]:
        """Each policy's age, deferral and term."""
        self.require("age")
        youngest, oldest = table["age"].values[[0, -1]].tolist()
        return (
            self.whole("age", youngest, oldest, "the ages of the life table"),
            self.whole("deferral", 0, _LONGEST, "in years", blank=0),
            self.whole("term", 1, _LONGEST, "in years, or blank for life", blank=np.inf),
        )

    def positions(self, name: Hashable, labels: xr.DataArray) -> Ints:
        held = [str(label) for label in labels.values.ravel().tolist()]
        codes, given = pd.factorize(self.column(name), use_na_sentinel=False)
        spelt = [str(label).strip() for label in given]
        if name == "sex":
            spelt = [_SEXES.get(label.lower(), label) for label in spelt]
        positions = pd.Index(held).get_indexer(spelt)[codes]
        self.refuse(name, positions < 0, f"is not in the life table, which has {shortlist(held)}")
        return positions

    def refuse(self, name: Hashable, bad: Bools, cause: str) -> None:
        if not bad.any():
            return
        rows, column = np.flatnonzero(bad), self.column(name)
        noun = self.frame.index.name or "row"
        cell = column.iloc[rows[0]]
        shown = repr(cell) if isinstance(cell, str) else str(cell).removesuffix(".0")
        problem = "is missing" if pd.isna(cell) or cell == "" else f"{shown} {cause}"
        others = shortlist((f"{noun} {label}" for label in column.index[rows[1:]]), _ROWS_SHOWN)
        raise OptionError(
            f"In {self.source}, {noun} {column.index[rows[0]]}: {name} {problem}."
            + f" The same column is wrong in {others}." * bool(others)
        )

    def identifiers(self) -> np.ndarray | None:
        """The first column with a name such as `id` or `policy`."""
        for position, name in enumerate(self.frame.columns):
            if _IDENTIFIER.fullmatch(name):
                return self.frame.iloc[:, position].to_numpy()
        return None

    def warn_of_unused(self) -> None:
        """A misspelt `deferral` would otherwise change the value without a word."""
        unused = [
            name
            for name in self.frame.columns
            if name not in self.used and not _IDENTIFIER.fullmatch(name)
        ]
        if unused:
            warn(
                f"These columns of {self.source} play no part in its value: {', '.join(unused)}. "
                "Those that do are age, sex, amount, term, deferral and the table's dimensions.",
                DataWarning,
            )


def _key(name: Hashable) -> str:
    return str(name).strip().lower()
