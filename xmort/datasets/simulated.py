"""Simulated counts, for the examples of models that need deaths and exposures."""

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.lifetable.columns import life_table
from xmort.schema.counts import COUNT_ATTRS
from xmort.validation import positive_number, whole_number


def simulate_counts(table: xr.DataArray, size: float = 5_000_000, *, seed: int = 0) -> xr.Dataset:
    """Made-up deaths and exposures of a population with the mortality of a life table.

    The population has the age structure of each year's life table, and its deaths are Poisson
    with that table's rates. The attribute ``source`` says that the counts are simulated.

    Parameters
    ----------
    table
        A life table, such as :func:`usa`.
    size
        The person-years lived in each year, for each sex and any other dimension.
    seed
        Fixes the deaths.

    Returns
    -------
    xarray.Dataset
        ``deaths`` and ``exposure``, with the table's dimensions.
    """
    size = positive_number("size", size, error=OptionError)
    random = np.random.default_rng(whole_number("seed", seed, least=0, error=OptionError))
    columns = life_table(table).compute()
    exposure = size * columns["Lx"] / columns["Lx"].sum("age", skipna=False)
    expected = exposure * columns["mx"]
    deaths = expected.copy(data=random.poisson(expected.fillna(0))).where(exposure.notnull())
    source = table.attrs.get("source", "a life table")
    counts = xr.Dataset({"deaths": deaths, "exposure": exposure})
    for name, attrs in COUNT_ATTRS.items():
        counts[name].attrs = dict(attrs)
    return counts.assign_attrs(source=f"Simulated counts, not real ones. Their rates: {source}")
