"""The open age group's own death rate: setting it on a table, and carrying it into forecasts."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk
from xmort.kernels import open_group
from xmort.schema.open_group import (
    OPEN_FACTOR,
    has_open_factor,
    open_factor,
    with_open_factor,
    without_open_factors,
)
from xmort.untyped.apply import along_age


def open_expectancy(table: xr.DataArray) -> xr.DataArray:
    """Life expectancy at the open age of a checked table: 1 over the open group's death rate."""
    return along_age(open_group.open_expectancy, table)


def with_open_expectancy(
    table: xr.DataArray, expectancy: xr.DataArray, *, own_rate: bool = True
) -> xr.DataArray:
    """A checked table with this life expectancy at its open age; lazy if either is.

    ``expectancy`` is in the order of the table's labels. Where it is NaN, and in a table that
    closes at 110 or later, nothing changes.
    """
    if not has_open_factor(table):
        return table
    found = xr.apply_ufunc(
        open_group.factor_for,
        in_one_chunk(table, "age").variable,
        expectancy.variable,
        input_core_dims=[["age"], []],
        kwargs={"ages": table["age"].values},
        dask="parallelized",
        output_dtypes=[float],
    )
    factor = xr.DataArray(found.fillna(open_factor(table).variable))
    return with_open_factor(table, factor, own_rate=own_rate)


def carried_open_factor(
    series: xr.DataArray,
    origins: Iterable[int],
    *,
    window: int | None = None,
    skipped: Iterable[int] = (),
) -> xr.DataArray:
    """The factor for a forecast from each origin, as (populations..., origin), without labels.

    It comes from the ``window`` calendar years up to the origin, less the ``skipped`` ones.
    """
    years, ends = series["year"].values, np.array(list(origins))[:, None]
    used = (years <= ends) & (years > ends - (window or np.inf)) & ~np.isin(years, list(skipped))
    if not has_open_factor(series):
        sizes = {dim: size for dim, size in series.sizes.items() if dim not in ("year", "age")}
        return xr.DataArray(xr.Variable((), 1.0).set_dims(sizes | {"origin": len(ends)}))
    known = open_factor(series).variable.where(series.variable.isel(age=0).notnull())
    carried = xr.apply_ufunc(
        lambda factors: open_group.latest_factor(np.where(used, factors[..., None, :], np.nan)),
        in_one_chunk(xr.DataArray(known), "year"),
        input_core_dims=[["year"]],
        output_core_dims=[["origin"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"origin": len(ends)}},
    )
    return carried.drop_attrs()


def with_carried_factors(
    result: xr.Dataset, series: xr.DataArray, carried: xr.DataArray
) -> xr.Dataset:
    """A result on ``horizon`` whose forecasts have ``carried``, and its ``training`` its own."""
    if not has_open_factor(series):
        return result
    own = series[OPEN_FACTOR].rename(year="training_year").variable
    ahead = carried.variable * xr.Variable("horizon", np.ones(result.sizes["horizon"]))
    factors = {OPEN_FACTOR: (ahead.dims, ahead.data, own.attrs), f"training_{OPEN_FACTOR}": own}
    return without_open_factors(result).assign_coords(factors)


def with_observed_factors(backtest: xr.Dataset, series: xr.DataArray) -> xr.Dataset:
    """A backtest whose ``observed`` tables have the factors of those years of ``series``."""
    if not has_open_factor(series):
        return backtest
    years = backtest["origin"].values[:, None] + backtest["horizon"].values
    rows = np.minimum(np.searchsorted(series["year"].values, years), series.sizes["year"] - 1)
    own = series[OPEN_FACTOR].variable.isel(year=xr.Variable(("origin", "horizon"), rows))
    return backtest.assign_coords({f"observed_{OPEN_FACTOR}": own})
