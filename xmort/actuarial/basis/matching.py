"""Pairing a table with factors, improvements or another table, label by label."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers, aligned, as_argument
from xmort.errors import OptionError
from xmort.io.vocabulary.words import sex_named

Adjustment = Numbers | Mapping[Any, float]
"""One value, or values by sex or by age."""


def by_sex_or_age(value: Adjustment, name: str) -> Numbers:
    """A dict as a DataArray; anything else as it is."""
    if not isinstance(value, Mapping):
        return value
    values = as_argument(list(value.values()), name).values
    if all(isinstance(key, str) for key in value):
        return xr.DataArray(values, {"sex": [sex_named(key) or key for key in value]})
    return xr.DataArray(values, {"age": list(value)})


def for_populations(values: xr.DataArray, table: xr.DataArray, name: str) -> xr.DataArray:
    """``values`` at the table's sexes and populations. Those for the total serve either sex."""
    if "sex" in values.coords and "sex" in table.coords:
        values = values if "sex" in values.dims else values.expand_dims("sex")
        if values["sex"].values.tolist() == ["total"]:
            values = values.squeeze("sex", drop=True)
        elif np.ravel(table["sex"]).tolist() == ["total"] and "total" not in values["sex"]:
            raise OptionError(
                f"The table is for both sexes together, and `{name}` for each apart. To get a "
                "result for each sex, drop the table's label with .squeeze().drop_vars('sex')."
            )
    return aligned(table, **{name: values.reset_coords(drop=True)})[name]


def require_single_ages(table: xr.DataArray, what: str) -> None:
    if (np.diff(table["age"].values) != 1).any():
        raise OptionError(
            f"{what} needs single years of age, but these are in groups. Split them first with "
            "mort.ungroup()."
        )
