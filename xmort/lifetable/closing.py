"""Ending a life table at an earlier age."""

import xarray as xr

from xmort.errors import OptionError
from xmort.schema.table import as_life_table, label_table


def close(table: xr.DataArray, age: int) -> xr.DataArray:
    """Pool the deaths at ``age`` and above into an open group.

    Parameters
    ----------
    table
        A whole life table. Slicing old ages off first would lose their deaths.
    age
        One of the table's ages, after its first.
    """
    table = as_life_table(table)
    ages = table["age"].values.tolist()
    if age not in ages[1:]:
        raise OptionError(
            f"Cannot close the table at age {age!r}: choose the start of one of its age groups, "
            f"from {ages[1]} to {ages[-1]}."
        )
    return pool_from(table, age)


def pool_from(table: xr.DataArray, age: int) -> xr.DataArray:
    """:func:`close` for a checked table, at the last group that starts by ``age``."""
    kept = table.sel(age=slice(None, age))
    if kept.sizes["age"] == table.sizes["age"]:
        return table
    if kept.sizes["age"] < 2:
        raise OptionError(f"Pooling ages from {age} on would leave a single age group.")
    last = kept["age"].values[-1]
    oldest = table.sel(age=slice(last, None)).sum("age", skipna=False)
    return label_table(kept.where(kept["age"] < last, oldest))
