"""How far a forecast must reach to value some members."""

import math
import warnings

import numpy as np
import xarray as xr

from xmort.actuarial.portfolio.clock import Clock
from xmort.actuarial.portfolio.members import AGE_GAP, Members
from xmort.errors import DataWarning
from xmort.lifetable.survival import Mortality, horizon_needed
from xmort.members.dates import DateLike
from xmort.members.rows import Rows
from xmort.schema.table import as_life_table


def horizon_for(
    table: xr.DataArray,
    rows: Rows,
    *,
    date: DateLike | None = None,
    year: int | None = None,
    age_gap: float = AGE_GAP,
) -> int:
    """The years after the last of ``table`` that the youngest life needs, on the cohort basis.

    The valuation is on ``date``, at the start of ``year``, or else at that of the next year.
    """
    following = int(table["year"].max()) + 1
    mortality = Mortality.of(table, as_life_table(table), "cohort")
    clock = Clock.of(mortality, date, following if date is None and year is None else year)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The valuation warns.
        members = Members.of(rows, mortality.table, clock, 0, age_gap)
    youngest = np.append(members.lives.age, members.spouses.age).min() - clock.elapsed
    years = np.ceil(members.start + members.term).max() + (clock.elapsed > 0)
    return horizon_needed(table, math.floor(youngest), years, delay=clock.year - following)
