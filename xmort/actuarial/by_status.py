"""A table of its own for pensioners, deferred members, dependants or spouses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.basis import joint_source, require_single_ages
from xmort.core.labels import spans
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths
from xmort.validation import check_choice

Mortalities = Data | Mapping[str, Data]
"""Life tables or a forecast, for everybody or by status."""

TABLE_FOR = "table_for"
"""The dimension along which they are joined: a forecast has a variable called ``status``."""
YOUNGEST_AGE = "youngest_age"
"""The coordinate that says where each began. Younger ages only fill out the array."""
STATED_YEARS = "stated_years"
"""The coordinate that keeps their years, where each is of one year and these differ."""
TABLE_CHOICES = {
    "pensioner": ("pensioner",),
    "deferred": ("deferred", "pensioner"),
    "dependant": ("dependant", "spouse", "pensioner"),
    "spouse": ("spouse", "dependant", "pensioner"),
}
"""The tables that serve each status, in order of preference."""


def joined_by_status(data: Mortalities) -> Data:
    """Tables by status as one, in the years and up to the age that all reach."""
    if isinstance(data, xr.DataArray | xr.Dataset) or not isinstance(data, Mapping):
        return data
    statuses = list(map(str, data))
    for status in statuses:
        check_choice("status of a table", status, TABLE_CHOICES, OptionError)
    if not data:
        raise OptionError("Tables by status need one for 'pensioner', at the least.")
    results = [Result.parse(table) for table in data.values()]
    main = max(results, key=lambda result: (result.has_paths, not result.is_table))
    _warn_if_independent([result for result in results if result.has_paths])
    paths = [result.paths or result.point for result in results]
    pasts = [r.training if r.point.years.size > 1 else r.point for r in results]
    has_past = main.training is not None and all(pasts)
    records = main.records.drop_dims(["age", "year", "training_year"], errors="ignore")
    joined = Result(
        main.kind,
        _stacked([result.point for result in results], statuses),
        _stacked(paths, statuses) if main.has_paths else None,
        main.levels,
        training=_stacked(list(filter(None, pasts)), statuses) if has_past else None,
        recipe=main.recipe,
        records=records,
    )
    return joined.then("splice", None).to_xarray()


def _stacked(tables: Sequence[Table], statuses: list[str]) -> Table:
    for table in tables:
        require_single_ages(table, "A table for a status")
    dated = [table.years for table in tables if table.years.size > 1]
    years = reduce(np.intersect1d, dated) if dated else None
    ages = np.arange(min(t.ages[0] for t in tables), min(t.open_age for t in tables) + 1)
    labels = {d: i for table in tables for d, i in table.deaths.indexes.items() if d != "age"}

    def conformed(table: Table) -> Table:
        if table.years.size > 1:
            table = table.sel(year=years)
        elif years is not None or any(set(t.years) != set(table.years) for t in tables):
            table = table.isel({"year": 0}).drop_labels("year")
        for dim in {*table.deaths.indexes} - {"age", "year"}:
            if set(table.deaths.indexes[dim]) != set(labels[dim]):
                raise OptionError(f"The tables of all statuses must have the same `{dim}` labels.")
        order = {str(d): i for d, i in labels.items() if d != "year" and d in table.deaths.indexes}
        table = table.sel(**order).closed(int(ages[-1]))
        return replace(table, deaths=table.per_age(_padded, ages, count=len(ages)))

    stacked = Table.concat([conformed(table) for table in tables], TABLE_FOR)
    coords = {TABLE_FOR: statuses, YOUNGEST_AGE: (TABLE_FOR, [table.ages[0] for table in tables])}
    if years is None and len({year for table in tables for year in table.years}) > 1:
        coords[STATED_YEARS] = (TABLE_FOR, [spans(table.years.tolist()) for table in tables])
    source = joint_source(*(table.source for table in tables))
    return replace(stacked, deaths=stacked.deaths.assign_coords(coords), source=source)


def _padded(deaths: Floats, ages: Ints, factor: Floats, count: int) -> Floats:
    return deaths_from_qx(np.pad(qx_from_deaths(deaths), ((0, 0), (count - len(ages), 0)), "edge"))


def _warn_if_independent(results: list[Result]) -> None:
    ids = {tuple(np.unique(result.records.get("simulation_id", 0))) for result in results}
    if len(ids) > 1:
        warn(
            "The paths of the statuses were simulated independently, so the risk is understated. "
            "Project each table with the same forecast.",
            DataWarning,
        )


def table_positions(statuses: np.ndarray, tables: Sequence[str]) -> Ints:
    """Which of ``tables`` serves each of ``statuses``; -1 if none does."""
    codes, distinct = pd.factorize(statuses)
    choices = ([tables.index(t) for t in TABLE_CHOICES[s] if t in tables] for s in distinct)
    return np.array([[*positions, -1][0] for positions in choices], dtype=np.int64)[codes]
