"""The survival ratios of a cohort-component projection."""

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import ax_from_deaths, person_years
from xmort.lifetable.apply import DataT, along_age, named, on_tables
from xmort.lifetable.closing import warn_of_low_open_age


def survival_ratios(data: DataT) -> DataT:
    """The share of each age group that is alive one step later, from each year's own table.

    At age x this is ``L(x+1) / L(x)``. The last closed group and the open group end the step
    together in the open group, so both get ``T(open) / T(last closed)``. Births during the step
    have the age -1, and the ratio ``L(0) / l(0)``.

    An abridged table gives steps as long as its groups: with five-year groups, ages 0 and 1 to 4
    are joined, and births have the age -5.

    Parameters
    ----------
    data
        A life table or a forecast. If it starts above age 0, there are no births.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Ratios by the age at the start of the step. For a forecast, ``point`` and, if it has
        paths, ``lower`` and ``upper``.
    """
    return on_tables(data, _survival_ratios)


def _survival_ratios(table: xr.DataArray) -> xr.DataArray:
    ages = table["age"].values
    step = int(np.diff(ages).max())
    starts = np.arange(ages[0], ages[-1] + 1, step)
    if starts[-1] != ages[-1] or not np.isin(starts, ages).all():
        raise OptionError(
            f"Survival ratios need age groups of one width, and these cannot be joined into "
            f"groups of {step} years. Split them first with mort.ungroup()."
        )
    warn_of_low_open_age(int(ages[-1]))
    labels = np.append(-step, starts) if ages[0] == 0 else starts
    plain = table.drop_vars("age_width")
    ratios = along_age(_ratios, plain, n_ages=len(labels), starts=starts).assign_coords(age=labels)
    return named(ratios, "survival_ratio", f"share alive after a step of {step} years", "1")


def _ratios(deaths: Floats, ages: Ints, factor: Floats, starts: Ints) -> Floats:
    lived = person_years(deaths, ax_from_deaths(deaths, ages, factor), ages)
    before = np.add.reduceat(lived, np.searchsorted(ages, starts), axis=-1)
    after = np.concatenate([before[..., 1:], before[..., -1:]], axis=-1)
    births = before[..., :1] / (starts[1] - starts[0])
    before[..., -2:] = before[..., -2:].sum(axis=-1, keepdims=True)
    ratios = np.divide(after, before, out=np.zeros(before.shape), where=before != 0)
    return np.concatenate([births, ratios], axis=-1) if ages[0] == 0 else ratios
