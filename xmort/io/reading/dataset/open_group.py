"""Giving a life table the open age group that its file states."""

import numpy as np
import xarray as xr

from xmort.io.reading.dataset.cross_checks import complete_expectancy
from xmort.kernels.arrays import Bools, Floats
from xmort.kernels.lifetable import deaths_from_qx, life_expectancy, qx_from_deaths
from xmort.schema.open_group import has_open_factor
from xmort.untyped.convert.gaps import missing_top
from xmort.untyped.convert.open_rate import with_open_rate

_FEWEST_DEATHS = 10
# A rate that is further than this from the extrapolated one is taken for a mistake.
_MOST_SCALING = 4.0


def with_open_group(table: xr.DataArray, columns: xr.Dataset) -> xr.DataArray:
    """The table with the file's own life expectancy at its open age, where the file has one."""
    if "open_age" in columns.coords:
        table = _with_early_groups(table, columns)
    elif not has_open_factor(table):
        return table
    last = columns.isel(age=-1)
    if table.sizes["age"] == columns.sizes["age"]:
        rates = _open_rates(columns)[..., -1]
    elif "ex" in columns and "qx" in columns and last["age_width"] == 1:
        # An open group was added after the last age: e(x) = 0.5 + p(x) (0.5 + e(x+1)).
        ex = complete_expectancy(columns)[..., -1]
        with np.errstate(all="ignore"):
            rates = 1 / ((ex - 0.5) / (1 - last["qx"].values) - 0.5)
    else:
        return table
    return with_open_rate(table, xr.DataArray(rates, dims=table.dims[:-1]))


def _open_rates(columns: xr.Dataset) -> Floats:
    """The death rate of an open group that started at each age, from the best column."""
    held = {name: column.values for name, column in columns.items()}
    found = []
    with np.errstate(all="ignore"):
        if "ex" in held:
            found.append(1 / complete_expectancy(columns))
        if "mx" in held:
            found.append(held["mx"])
        found += [held["lx"] / held[name] for name in ("Lx", "Tx") if {"lx", name} <= set(held)]
        if "ax" in held:
            # Half a group's width only fills the cell.
            found.append(np.where(np.isin(held["ax"], (0.5, 2.5)), np.nan, 1 / held["ax"]))
        if "deaths" in held and "exposure" in held:
            # Where one of the two goes on to older ages, its count is not the open group's.
            ends = ~np.isnan(held["deaths"]) & _is_last(held["deaths"]) & _is_last(held["exposure"])
            is_usable = ends & (held["deaths"] >= _FEWEST_DEATHS)
            found.append(np.where(is_usable, held["deaths"] / held["exposure"], np.nan))
    rates = np.full(next(iter(held.values())).shape, np.nan)
    for rate in reversed(found):
        rates = np.where(np.isfinite(rate) & (rate > 0), rate, rates)
    return rates


def _is_last(values: Floats) -> Bools:
    """Whether no older age has a value."""
    return np.append(
        missing_top(np.isnan(values))[..., 1:], np.ones_like(values[..., :1], bool), -1
    )


def _with_early_groups(table: xr.DataArray, columns: xr.Dataset) -> xr.DataArray:
    """Where a year's open group starts early, scale the extrapolated hazards to fit its rate."""
    ages, open_age = table["age"].values, columns["open_age"].values
    position = np.searchsorted(ages, open_age)[..., None]
    rates = np.take_along_axis(_open_rates(columns), position, axis=-1)[..., 0]
    early = (open_age < columns["age"].values[-1]) & np.isfinite(rates + table.values[..., 0])
    if not early.any():
        return table
    qx, is_top = qx_from_deaths(table.values[early]), ages >= open_age[early][:, None]
    power, step = np.zeros((len(qx), 1)), np.log(_MOST_SCALING)
    for _ in range(20):  # Bisection, in the logarithm of the multiplier.
        deaths = deaths_from_qx(np.where(is_top, 1 - (1 - qx) ** np.exp(power), qx))
        years = np.take_along_axis(life_expectancy(deaths, ages), position[early], axis=-1)
        step /= 2
        power += np.where(years > 1 / rates[early][:, None], step, -step)
    values = table.values.copy()
    is_reached = np.abs(power) < 0.99 * np.log(_MOST_SCALING)
    values[early] = np.where(is_reached, deaths, values[early])
    return table.copy(data=values)
