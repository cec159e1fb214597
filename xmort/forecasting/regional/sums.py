"""Adding up counts, and averaging the rates of life tables."""

import xarray as xr

from xmort.core.labels import in_one_chunk
from xmort.errors import TableError
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.schema.counts import COUNT_ATTRS
from xmort.schema.open_group import without_open_factors
from xmort.schema.table import credit_of, label_table, sort_labels
from xmort.untyped.apply import along_age, blocks
from xmort.untyped.open_group import with_open_expectancy


def checked_counts(counts: xr.Dataset) -> xr.Dataset:
    """Only the deaths and the exposures, with checked labels."""
    deaths, exposure = (without_open_factors(sort_labels(counts[name])) for name in COUNT_ATTRS)
    if set(deaths.dims) != set(exposure.dims):
        raise TableError(
            f"Deaths have the dimensions {list(deaths.dims)}, but exposures {list(exposure.dims)}."
        )
    return xr.Dataset({"deaths": deaths, "exposure": exposure}, attrs=counts.attrs)


def summed_counts(counts: xr.Dataset, counted: xr.Variable, dim: str) -> xr.Dataset:
    """The sums along ``dim``. They are missing wherever a region that counts is."""
    deaths, exposure = counts["deaths"].variable, counts["exposure"].variable
    # Where nobody lived, nobody died.
    parts = {"deaths": deaths.where(deaths.notnull() | (exposure != 0), 0), "exposure": exposure}
    sums = {}
    for name, values in parts.items():
        sums[name] = values.where(counted, 0).sum(dim, skipna=False)
        sums[name].attrs = dict(counts[name].attrs)
    return counts.drop_dims(dim).assign(sums)


def rates_of(table: xr.DataArray) -> xr.DataArray:
    """The central death rates of a checked table, with the open group's own."""
    return along_age(mx_from_deaths, table, n_ages=table.sizes["age"])


def table_of(rates: xr.DataArray) -> xr.DataArray:
    """The inverse of :func:`rates_of`, for rates that need no checks."""
    deaths = xr.apply_ufunc(
        deaths_from_mx,
        rates,
        input_core_dims=[["age"]],
        output_core_dims=[["age"]],
        kwargs={"ages": rates["age"].values},
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs="drop",
    )
    open_rate = rates.isel(age=-1)
    return with_open_expectancy(label_table(deaths), 1 / open_rate.where(open_rate > 0))


def mean_table(
    table: xr.DataArray, shares: xr.Variable, counted: xr.Variable, dim: str
) -> xr.DataArray:
    """The life table whose rates are the mean of a checked table's along ``dim``."""
    sums = []
    for part in blocks(table, [dim], table.size)[1]:
        rates = rates_of(table.isel(part))
        weighted = rates.variable.where(counted.isel(part), 0) * shares.isel(part)
        sums.append(weighted.sum(dim, skipna=False))
    mean = sum(sums[1:], sums[0]).where(counted.any(dim))
    like = rates.isel({dim: 0}, drop=True)
    rates = like.copy(deep=False, data=mean.transpose(*like.dims).data)
    return table_of(in_one_chunk(rates, "age")).assign_attrs(credit_of(table))
