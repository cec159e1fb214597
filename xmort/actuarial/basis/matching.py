"""Pairing a table with factors, improvements or another table, label by label."""

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.lifetable.arguments import aligned


def for_populations(values: xr.DataArray, table: xr.DataArray, name: str) -> xr.DataArray:
    """``values`` at the table's sexes and populations. Those for the total serve either sex."""
    if "sex" in values.coords and "sex" in table.coords:
        values = values if "sex" in values.dims else values.expand_dims("sex")
        if values["sex"].values.tolist() == ["total"]:
            values = values.squeeze("sex", drop=True)
    return aligned(table, **{name: values.reset_coords(drop=True)})[name]


def require_single_ages(table: xr.DataArray, what: str) -> None:
    if (np.diff(table["age"].values) != 1).any():
        raise OptionError(
            f"{what} needs single years of age, but these are in groups. Split them first with "
            "mort.ungroup()."
        )
