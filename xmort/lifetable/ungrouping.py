"""Single ages from an abridged life table."""

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import survivors
from xmort.lifetable.apply import DataT, along_age, with_new_ages
from xmort.lifetable.open_group import open_expectancy, with_open_expectancy
from xmort.schema.open_group import keeps_own_rate, open_factor
from xmort.schema.table import credit_of, label_table

# From birth, the cumulative hazard grows about as this power of age.
_INFANT_POWER = 0.15
# The cumulative hazard given to a group that nobody survives.
_FINAL_HAZARD = 6.0
_LEAST_HAZARD = 1e-12


def ungroup(table: DataT) -> DataT:
    """Split the age groups of an abridged life table into single years.

    The logarithm of the cumulative hazard, which is close to a straight line in adult life,
    is interpolated by a monotone cubic. So no share is negative, and each group keeps its
    total. The open group stays as it is; :func:`xmort.extend` splits it.

    Parameters
    ----------
    table
        A life table or a forecast. Chunked input stays lazy.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Shares of deaths at every age up to the open group. For a forecast, each path and each
        observed year is split, and the bounds are found again from the paths; bounds that have
        no paths are left out.
    """
    if isinstance(table, xr.Dataset) and "age" in table.dims and (np.diff(table["age"]) == 1).all():
        return table
    return with_new_ages(table, _ungrouped, "ungroup")


def _ungrouped(table: xr.DataArray) -> xr.DataArray:
    starts = table["age"].values
    ages = np.arange(starts[0], starts[-1] + 1)
    if len(ages) == len(starts):
        return table
    deaths = along_age(
        lambda deaths, starts, factor: _split(deaths, starts), table, n_ages=len(ages)
    )
    single = label_table(deaths.assign_coords(age=ages)).assign_attrs(credit_of(table))
    known = open_expectancy(table).where(open_factor(table) != 1)
    return with_open_expectancy(single, known, own_rate=keeps_own_rate(table))


def _split(deaths: Floats, starts: Ints) -> Floats:
    widths = np.diff(starts)
    alive = np.exp(-_cumulative_hazard(np.nan_to_num(deaths, nan=1 / len(starts)), starts))
    # Each weight is kept above zero, so that every group's total has somewhere to go.
    weights = np.maximum(-np.diff(alive, axis=-1), 1e-200)
    totals = np.add.reduceat(weights, starts[:-1] - starts[0], axis=-1)
    shares = weights / np.repeat(totals, widths, axis=-1)
    closed = shares * np.repeat(deaths[..., :-1], widths, axis=-1)
    return np.concatenate([closed, deaths[..., -1:]], axis=-1)


def _cumulative_hazard(deaths: Floats, starts: Ints) -> Floats:
    """At every whole age from the first to the start of the open group."""
    alive = survivors(deaths)
    ratios = np.divide(
        alive[..., 1:], alive[..., :-1], out=np.zeros_like(alive[..., 1:]), where=alive[..., 1:] > 0
    )
    steps = np.where(ratios > 0, -np.log(np.maximum(ratios, 1e-300)), _FINAL_HAZARD)
    at_ends = np.cumsum(np.maximum(steps, _LEAST_HAZARD), axis=-1)
    ages = np.arange(starts[0], starts[-1] + 1)
    if starts[0] > 0 or len(starts) == 2:
        # Counted from an adult age, the hazard is smoother than its logarithm.
        knots = np.concatenate([np.zeros_like(at_ends[..., :1]), at_ends], axis=-1)
        return PchipInterpolator(starts, knots, axis=-1)(ages)
    # The hazard starts at zero, which has no logarithm, so the first group has its own shape.
    first = at_ends[..., :1] * (ages[: starts[1]] / starts[1]) ** _INFANT_POWER
    rest = PchipInterpolator(starts[1:], np.log(at_ends), axis=-1)(ages[starts[1] :])
    return np.concatenate([first, np.exp(rest)], axis=-1)
