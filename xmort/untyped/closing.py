"""Ending a life table at an earlier age."""

import xarray as xr

from xmort.core.arguments import as_number
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.lifetable import life_expectancy_at
from xmort.schema.open_group import has_open_factor, without_open_factors
from xmort.schema.table import credit_of, label_table
from xmort.untyped.apply import DataT, along_age, with_new_ages
from xmort.untyped.open_group import with_open_expectancy

LOWEST_OPEN_AGE = 80
"""The open group's extrapolated hazard is fitted to tables that close at this age or later."""


def close(data: DataT, age: int) -> DataT:
    """Pool the deaths at ``age`` and above into an open group.

    Below 110 the open group keeps the death rate of the ages that it pools, so life expectancy
    does not change.

    Parameters
    ----------
    data
        A whole life table or a forecast. Slicing old ages off first would lose their deaths.
    age
        One of the table's ages, after its first.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The shorter table. For a forecast, each path and each observed year is closed, and the
        bounds are found again from the paths; bounds that have no paths are left out.
    """
    open_age = as_number(age, "age")
    return with_new_ages(data, lambda table: _closed(table, open_age), "close")


def warn_of_low_open_age(open_age: int) -> None:
    """For figures that depend on how long those in the open group live."""
    if open_age < LOWEST_OPEN_AGE:
        warn(
            f"The table closes at age {open_age}, too early to tell how mortality rises after it. "
            "Figures that depend on those ages are rough. Without the open group's own death "
            "rate, life expectancy can be years out.",
            DataWarning,
        )


def _closed(table: xr.DataArray, age: float) -> xr.DataArray:
    ages = table["age"].values.tolist()
    if age not in ages[1:]:
        raise OptionError(
            f"Cannot close the table at age {age:g}: choose the start of one of its age groups, "
            f"from {ages[1]} to {ages[-1]}."
        )
    return pool_from(table, int(age))


def pool_from(table: xr.DataArray, age: int) -> xr.DataArray:
    """:func:`close` for a checked table, at the last group that starts by ``age``."""
    shares = without_open_factors(table)
    kept = shares.sel(age=slice(None, age))
    if kept.sizes["age"] == table.sizes["age"]:
        return table
    if kept.sizes["age"] < 2:
        raise OptionError(f"Pooling ages from {age} on would leave a single age group.")
    last = kept["age"].values[-1]
    oldest = shares.sel(age=slice(last, None)).sum("age", skipna=False)
    closed = label_table(kept.where(kept["age"] < last, oldest)).assign_attrs(credit_of(table))
    if not has_open_factor(closed):
        return closed
    return with_open_expectancy(closed, along_age(life_expectancy_at, table, age=last))
