"""Figures that summarise a life table."""

from typing import Any

import xarray as xr

from xmort.kernels import lifetable
from xmort.lifetable.applying import Data, along_age, as_argument, check_ages, named, on_tables


def life_expectancy(data: Data, age: Any = 0) -> Any:
    """Remaining life expectancy."""
    wanted = as_argument(age, "age", whole=True)

    def expectancy(table: xr.DataArray) -> xr.DataArray:
        check_ages(wanted, table)
        if wanted.ndim == 0:
            years = along_age(lifetable.life_expectancy_at, table, age=int(wanted))
            years = years.assign_coords(age=int(wanted))
        else:
            years = along_age(lifetable.life_expectancy, table, keep_age=True)
            years = years.drop_vars("age_width").sel(age=wanted)
        return named(years, "ex", "life expectancy", "years")

    return on_tables(data, expectancy)
