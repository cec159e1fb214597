"""How far a forecast must reach to value some members."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.portfolio.clock import Clock
from xmort.actuarial.portfolio.members import AGE_GAP, Members
from xmort.errors import DataWarning
from xmort.members.rows import People, Rows
from xmort.schema.table import as_life_table
from xmort.untyped.survival import Mortality, horizon_needed


def horizon_for(table: xr.DataArray, people: People, terms: Mapping[str, Any]) -> int:
    """The years after the last of ``table`` that the youngest life needs, on the cohort basis.

    ``terms`` are arguments of `value_portfolio`. The valuation is on their ``date``, at the start
    of their ``year``, or else at that of the next year.
    """
    rows = Rows(people, columns=terms.get("columns"), dayfirst=terms.get("dayfirst"))
    date, year = terms.get("date"), terms.get("year")
    following = int(table["year"].max()) + 1
    mortality = Mortality.of(table, as_life_table(table), "cohort")
    clock = Clock.of(mortality, date, following if date is None and year is None else year)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The valuation warns.
        members = Members.of(rows, mortality.table, clock, 0, terms.get("age_gap", AGE_GAP))
    youngest = np.append(members.lives.age, members.spouses.age).min() - clock.elapsed
    years = np.ceil(members.start + members.term).max() + (clock.elapsed > 0)
    return horizon_needed(table, math.floor(youngest), years, delay=clock.year - following)


def in_last_year_of(table: xr.DataArray, base: xr.DataArray) -> xr.DataArray:
    """A base table in place of a population's, since its ages set the horizon and may run on."""
    one = base.isel(year=0, missing_dims="ignore").drop_vars("year", errors="ignore")
    return one.expand_dims(year=table["year"].values[-1:])
