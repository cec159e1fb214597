"""Data that come with xmort, so that examples need no download."""

from __future__ import annotations

from dataclasses import replace
from importlib import resources

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.counts import COUNT_ATTRS
from xmort.core.rates import convert_qx
from xmort.errors import OptionError
from xmort.lifetable.columns import life_table
from xmort.validation import positive_number, whole_number

__all__ = ["simulate_counts", "usa"]

_SOURCE = (
    "US Social Security Administration, Office of the Chief Actuary: historical period life "
    "tables of the 2020 Trustees Report (public domain)"
)


def usa() -> xr.DataArray:
    """The life tables of women and men in the United States, 1900 to 2017.

    They are rebuilt from the probabilities of dying that the US Social Security Administration
    published with its 2020 Trustees Report, which are in the public domain.

    Returns
    -------
    xarray.DataArray
        Shares of deaths with dimensions ``(sex, year, age)``. Ages run from 0 to 119, with an
        open group at 120.

    Examples
    --------
    >>> dict(xmort.datasets.usa().sizes)
    {'sex': 2, 'year': 118, 'age': 121}
    """
    with resources.files(__package__).joinpath("usa_qx.csv.gz").open("rb") as packed:
        frame = pd.read_csv(packed, compression="gzip", comment="#", index_col=["sex", "year"])
    sexes, years = frame.index.unique("sex").tolist(), frame.index.unique("year").tolist()
    qx = xr.DataArray(
        frame.to_numpy().reshape(len(sexes), len(years), -1),
        coords={"sex": sexes, "year": years, "age": frame.columns.astype(int).tolist()},
    )
    return replace(convert_qx(qx), source=_SOURCE).to_xarray()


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

    Examples
    --------
    >>> counts = xmort.datasets.simulate_counts(xmort.datasets.usa().sel(year=2017), 100_000)
    >>> counts["exposure"].sum("age").round().values
    array([100000., 100000.])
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
