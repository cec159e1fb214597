"""Life tables and prices as CSV files and workbooks, for cash-flow systems."""

from __future__ import annotations

import json
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmort._version import __version__
from xmort.core.labels import DEATHS, FACTOR_COORDS
from xmort.core.recipe import Recipe
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TooLargeError, warn
from xmort.io.spreadsheets import write_tables
from xmort.io.vocabulary.words import QUANTITIES
from xmort.lifetable.columns import qx_of
from xmort.validation import check_choice

_MOST_VALUES = 50_000_000
# Above this open age, extrapolating its rate changes little.
_OPEN_RATE_MATTERS_TO = 90
# The attributes of a price that say what it is the price of.
_TERMS = (
    "rate", "force", "basis", "timing", "frequency", "deferral", "growth", "multiplier",
    "partner_age", "partner_sex", "status", "valuation_year", "valuation_date", "risk",
    "fractional", "qx_stress",
)  # fmt: skip
_NOT_SETTINGS = (
    "xmort_kind", "format_version", "Conventions", "history", "steps", "own_open_rate",
    "quantity", "units", "long_name",
)  # fmt: skip
_LAST_DIMS = ("path", "year", "age", "term")


def export(
    data: Data,
    path: str | os.PathLike[str],
    *,
    layout: Literal["tidy", "wide"] = "tidy",
) -> None:
    """Write probabilities of dying, a life table's columns or prices to a file.

    Text stays text in a spreadsheet: in a CSV file, a label that starts with ``=``, ``+``, ``-``
    or ``@`` gets an apostrophe in front. A failed write leaves any earlier file as it was.
    A workbook of a forecast or of prices ends with a sheet "About", which has what is needed to
    repeat it: the model, the seed, the interest and the other settings.

    Parameters
    ----------
    data
        A life table or a forecast, which is written as ``qx``: the point forecast's, or each
        path's for ``forecast.paths``. If the open age group has a death rate of its own, which
        ``qx`` cannot hold, ``mx`` is written too, except in a wide CSV file. Anything else is
        written as it is, such as the result of :func:`life_table`, :func:`improvement_scale`,
        :func:`survival_ratios`, :func:`annuity` or :func:`value_portfolio`.
    path
        Ends in ``.csv`` or ``.xlsx``.
    layout
        ``"tidy"`` has a column for each dimension and each variable. ``"wide"`` has a row for each
        age and a column for each year, each term of a grid of prices, or each cohort.

    Examples
    --------
    >>> xmort.datasets.usa().sel(year=[2016, 2017]).mort.export("qx.csv", layout="wide")
    >>> pd.read_csv("qx.csv").columns.tolist()
    ['sex', 'age', '2016', '2017']
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    check_export(Path(path), layout)
    table = _life_table_in(data)
    variables = _variables(data) if table is None else _rates(table)
    # Programs that read a wide CSV file expect one grid of qx, so leave out mx.
    if layout == "wide" and Path(path).suffix.lower() == ".csv" and table is not None:
        _drop_rates(variables, path)
    if (count := sum(values.size for values in variables.values())) > _MOST_VALUES:
        raise TooLargeError(
            f"This is {count:,} values, and export writes up to {_MOST_VALUES:,}. Select a part, "
            "or keep it all as NetCDF."
        )
    stated = {**data.attrs, **next(iter(variables.values())).attrs}
    stated |= Recipe.parse(data).provenance()
    terms = {name: stated[name] for name in _TERMS if name in stated and "timing" in stated}
    variables = _split_levels(
        xr.Dataset(variables)
        .drop_vars(FACTOR_COORDS, errors="ignore")
        .compute()
        .assign_coords(terms)
    )
    if layout == "wide":
        tables = {name: _wide(values) for name, values in variables.items()}
        if Path(path).suffix.lower() == ".csv" and len(tables) == 1:
            _name_quantity(tables)
    else:
        tables = _tidy(variables)
    if Path(path).suffix.lower() == ".xlsx" and {"model", "seed", "timing"} & stated.keys():
        tables["About"] = about(stated)
    write_tables(Path(path), tables, key="variable" if layout == "wide" else "table")


def about(attrs: Mapping[Hashable, Any]) -> pd.DataFrame:
    """A result's attributes and settings, a row for each, as text so that no digit is lost."""
    rows = {str(name): value for name, value in attrs.items() if name not in _NOT_SETTINGS}
    settings = json.loads(rows.pop("settings", "{}"))
    if "model" in settings and "model" in rows:
        rows["model_description"] = rows.pop("model")
    rows = settings | rows | {"exported_by": f"xmort {__version__}"}
    texts = [str(value.tolist() if hasattr(value, "tolist") else value) for value in rows.values()]
    return pd.DataFrame({"setting": list(rows), "value": texts})


def check_export(path: Path, layout: str) -> None:
    """Refuse a format or a layout that `export` cannot write."""
    check_choice("layout", layout, ("tidy", "wide"), OptionError)
    if path.suffix.lower() not in (".csv", ".xlsx"):
        raise OptionError(f"Cannot export to {path}: the name must end in .csv or .xlsx.")


def _life_table_in(data: object) -> Table | None:
    if isinstance(data, xr.DataArray):
        return Table.parse(data).drop_labels("weights") if _holds_deaths(data) else None
    if isinstance(data, xr.Dataset) and "point" in data and _holds_deaths(data["point"]):
        return Result.parse(data, paths=False).point
    return None


def _rates(table: Table) -> dict[str, xr.DataArray]:
    """``qx``, and ``mx`` too if that holds a rate of the open group that ``qx`` cannot."""
    return {"qx": qx_of(table)} | ({"mx": table.mx()} if table.own_rate else {})


def _drop_rates(variables: dict[str, xr.DataArray], path: object) -> None:
    open_age = int(variables["qx"]["age"][-1])
    if variables.pop("mx", None) is not None and open_age <= _OPEN_RATE_MATTERS_TO:
        warn(
            f"{path} holds qx alone, and so loses the death rate of the open group, {open_age}+. "
            'To keep it, write a workbook, or use layout="tidy".',
            DataWarning,
        )


def _variables(data: object) -> dict[str, xr.DataArray]:
    if isinstance(data, xr.DataArray):
        if data.name in ("lower", "upper") and data.attrs.get("quantity") == "bound":
            raise OptionError(
                f"`{data.name}` bounds the shares of deaths, not qx. For bounds of qx, export "
                "mort.life_table()[['qx', 'qx_lower', 'qx_upper']] of the whole forecast."
            )
        name = data.attrs.get("quantity") if data.name == "point" else data.name
        clashes = name is None or name in data.coords
        return {"value" if clashes else str(name): data}
    if not isinstance(data, xr.Dataset) or not data.data_vars:
        raise OptionError(f"There is nothing to export in this {type(data).__name__}.")
    return {str(name): values for name, values in data.items()}


def _holds_deaths(array: xr.DataArray) -> bool:
    """Arrays with no attributes count if they have neither a name nor another meaning."""
    unmarked = "quantity" not in array.attrs and array.name in (None, "dx", "deaths", "point")
    # The column `dx` of `life_table` counts persons, and is wanted for itself.
    shares = array.attrs.get("quantity") == DEATHS and array.attrs.get("units") != "persons"
    if shares and "age" not in array.dims:
        raise OptionError(
            "qx cannot be found from the deaths at one age. Call mort.life_table() on the whole "
            "table, then select the age and export that."
        )
    return shares or (unmarked and "age" in array.dims)


def _split_levels(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """``lower`` and ``upper`` become ``lower_80``, ``upper_80``, ``lower_95`` and so on."""
    split = {}
    for name, values in data.items():
        if "level" in values.dims and str(name).rpartition("_")[2] in ("lower", "upper"):
            for level in values["level"].values:
                split[f"{name}_{level:g}"] = values.sel(level=level, drop=True)
        else:
            split[str(name)] = values
    return split


def _ordered(values: xr.DataArray) -> list[Hashable]:
    last = [dim for dim in _LAST_DIMS if dim in values.dims]
    return [dim for dim in values.dims if dim not in last] + last


def _long(variables: dict[str, xr.DataArray]) -> pd.DataFrame:
    """Variables with the same dimensions side by side, after every label that they have."""
    first = next(iter(variables.values()))
    data = xr.Dataset(variables).drop_vars(["age_width"], errors="ignore")
    labels = [name for name in data.coords if name not in first.dims]
    if first.ndim:
        frame = data.to_dataframe(dim_order=_ordered(first)).reset_index()
    else:
        frame = pd.DataFrame({name: [data[name].item()] for name in data.variables})
    frame = frame[[*_ordered(first), *labels, *variables]]
    if "term" in frame and frame["term"].dtype.kind == "f":
        frame["term"] = [int(term) if np.isfinite(term) else "life" for term in frame["term"]]
    return frame


def _tidy(variables: dict[str, xr.DataArray]) -> dict[str, pd.DataFrame]:
    """One table for each set of dimensions, named after its first variable."""
    groups: dict[frozenset[Hashable], dict[str, xr.DataArray]] = {}
    for name, values in variables.items():
        groups.setdefault(frozenset(values.dims), {})[name] = values
    return {next(iter(group)): _long(group) for group in groups.values()}


def _wide(values: xr.DataArray) -> pd.DataFrame:
    across = next((dim for dim in ("year", "term", "birth_year") if dim in values.dims), None)
    if across is None and "year" in values.coords and values["year"].ndim == 0:
        values, across = values.expand_dims("year"), "year"
    if across is None:
        return _long({str(values.name): values})
    if across == "birth_year":
        # Bare headings would pass for calendar years.
        values = values.assign_coords(basis="cohort")
    varying = [name for name, label in values.coords.items() if across in label.dims]
    columns = {
        _heading(label): values.isel({across: position}).drop_vars(varying)
        for position, label in enumerate(values[across].values)
    }
    return _long(columns)


def _name_quantity(tables: dict[str, pd.DataFrame]) -> None:
    """Name the quantity of a wide grid of mx or lx, which would otherwise pass for qx."""
    for name, table in tables.items():
        if name in QUANTITIES and name != "qx" and name not in table:
            table.insert(0, "variable", name)


def _heading(label: object) -> str:
    return "life" if label == np.inf else str(label).removesuffix(".0")
