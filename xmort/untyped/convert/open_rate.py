"""Taking the open age group's death rate from the input, where it can be true."""

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, warn
from xmort.kernels.arrays import Floats
from xmort.kernels.open_group import open_hazards, top_hazard
from xmort.schema.open_group import has_open_factor
from xmort.untyped.convert.gaps import places
from xmort.untyped.open_group import open_expectancy, with_open_expectancy

# Deaths fall at mid-year, so nobody lives less than half a year on average.
_HIGHEST_RATE = 2.0
_HIGHEST_MEAN_AGE = 120
# A doubtful rate gets a warning if this share reach the open group, or it adds this many years.
_TELLING_SHARE = 0.01
_TELLING_YEARS = 0.2


def with_open_rate(table: xr.DataArray, mx: xr.DataArray) -> xr.DataArray:
    """A checked table, in memory, whose open group has the death rate ``mx``.

    ``mx`` has the table's dimensions and labels, less age. For a life expectancy at the open age,
    pass ``1 / ex``. Where it is NaN nothing changes; where it cannot be true, there is a warning.
    """
    if not has_open_factor(table):
        return table
    like, open_age = table.isel(age=-1, drop=True), int(table["age"][-1])
    rates = mx.variable.set_dims(like.sizes).values
    possible = (rates < _HIGHEST_RATE) & (rates >= 1 / (_HIGHEST_MEAN_AGE - open_age))
    if (refused := ~possible & ~np.isnan(rates) & (like.values > _TELLING_SHARE)).any():
        warn(
            f"The death rate of the open group, {open_age}+, cannot be {rates[refused][0]:.3g}, so "
            f"it was extrapolated at {places(np.asarray(refused), like)}. Check its scale.",
            DataWarning,
        )
    rates = np.where(possible, rates, np.nan)
    _warn_if_single_year(table, rates)
    return with_open_expectancy(table, like.copy(data=np.asarray(1 / rates)))


def _warn_if_single_year(table: xr.DataArray, rates: Floats) -> None:
    """Warn if the last rate looks like one year of age's, far lower than an open group's."""
    ages, deaths = table["age"].values, table.values
    known = np.isfinite(rates) & (deaths[..., -1] > 0)
    if not known.any():
        return
    first_year = open_hazards(top_hazard(deaths[known], ages), ages)[:, 0]
    gain = deaths[known][:, -1] * (1 / rates[known] - open_expectancy(table).values[known])
    if np.median(rates[known] / first_year) < 1.15 and np.median(gain) > _TELLING_YEARS:
        warn(
            f"The last age is taken for the open group, {ages[-1]}+, but its death rate is no "
            f"higher than that of age {ages[-1]} alone would be. This adds {np.median(gain):.1f} "
            "years to life expectancy. If older ages were cut off, leave the last value empty "
            "(NaN) to have them extrapolated.",
            DataWarning,
        )
