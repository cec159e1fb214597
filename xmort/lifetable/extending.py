"""Carrying a life table to older ages by the Kannisto model."""

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates
from xmort.kernels.lifetable import ax_from_deaths, deaths_from_qx, life_expectancy_at, person_years
from xmort.kernels.open_group import hazard_factor, open_expectancy, open_years
from xmort.lifetable import open_group
from xmort.lifetable.apply import DataT, along_age, with_new_ages
from xmort.lifetable.arguments import as_number
from xmort.schema.open_group import has_open_factor, keeps_own_rate, open_factor
from xmort.schema.table import credit_of, label_table

# Mortality rises faster after 80 than before, so a fit that reaches far back or ends early is low.
_FITTED_YEARS, _LOWEST_TO_EXTEND = 10, 85
_OLDEST = 150
# The fit weighs ages by their share of this many lives, against a faint prior.
_LIVES = 1e6


def extend(data: DataT, to_age: int = 120, *, fit_from: int | None = None) -> DataT:
    """Split the open age group into single years by the Kannisto model.

    A logistic death rate is fitted to the last closed ages of each curve by Poisson likelihood.
    Only the open group's deaths are shared out: the closed ages stay as they are. If the table
    has the open group's own death rate, the curve is scaled to reproduce it.

    Parameters
    ----------
    data
        A life table or a forecast.
    to_age
        The age at which the new open group starts.
    fit_from
        The youngest age in the fit. By default 10 years before the present open group.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The longer table. For a forecast, each path and each observed year is extended, and the
        bounds are found again from the paths; bounds that have no paths are left out.
    """
    last = int(as_number(to_age, "to_age", whole=True))
    first = None if fit_from is None else int(as_number(fit_from, "fit_from", whole=True))
    return with_new_ages(data, lambda table: _extended(table, last, first), "extend")


def _extended(table: xr.DataArray, to_age: int, fit_from: int | None) -> xr.DataArray:
    ages = table["age"].values
    if not ages[-1] <= to_age <= max(_OLDEST, ages[-1]):
        raise OptionError(
            f"`to_age` must be from {ages[-1]}, where the open group starts, to {_OLDEST}; got "
            f"{to_age}. To end a table earlier, call mort.close(age)."
        )
    if to_age == ages[-1]:
        return table
    fit_from = ages[-1] - _FITTED_YEARS if fit_from is None else fit_from
    first = int(np.searchsorted(ages, fit_from))
    if len(ages) - first < 3:
        raise OptionError(
            f"The Kannisto model needs two closed age groups from age {max(fit_from, 0)} on, and "
            f"the open group starts at {ages[-1]}. Give a lower `fit_from`."
        )
    if ages[-1] < _LOWEST_TO_EXTEND:
        warn(
            f"The table closes at age {ages[-1]}. The Kannisto model, fitted to younger ages, "
            "tends to give too few deaths after that: life expectancy can be over a year too high.",
            DataWarning,
        )
    longer = np.concatenate([ages[:-1], np.arange(ages[-1], to_age + 1)])
    deaths = along_age(_share_out, table, n_ages=len(longer), first=first, to_age=to_age)
    extended = label_table(deaths.assign_coords(age=longer)).assign_attrs(credit_of(table))
    return _keeping_expectancy(extended, table) if has_open_factor(extended) else extended


def _keeping_expectancy(extended: xr.DataArray, table: xr.DataArray) -> xr.DataArray:
    """Give the new open group the years that are left of the old one's own life expectancy."""
    open_age = table["age"].values[-1]
    known = open_group.open_expectancy(table).where(open_factor(table) != 1)
    shortfall = known - along_age(life_expectancy_at, extended, age=open_age)
    reaching = extended.variable.isel(age=-1)
    each = shortfall * table.variable.isel(age=-1) / reaching.where(reaching > 0)
    expectancy = open_group.open_expectancy(extended) + each
    return open_group.with_open_expectancy(extended, expectancy, own_rate=keeps_own_rate(table))


def _share_out(deaths: Floats, ages: Ints, factor: Floats, first: int, to_age: int) -> Floats:
    old, old_ages = deaths[..., first:], ages[first:]
    with np.errstate(invalid="ignore"):
        old = _LIVES * old / old.sum(axis=-1, keepdims=True)
    exposure = person_years(old, ax_from_deaths(old, old_ages), old_ages)
    middles = old_ages[:-1] + np.diff(old_ages) / 2
    parameters = fit_kannisto(old[..., :-1], exposure[..., :-1], middles)
    survivors = deaths[..., -1:]
    if (np.isnan(parameters[..., :1]) & (survivors > 0)).any():
        raise TableError(
            f"A table has no deaths at ages {ages[first]} to {ages[-1] - 1}, so the Kannisto "
            "model cannot be fitted to it. Give a lower `fit_from`."
        )
    single_ages = ages[-1] + np.arange(max(open_years(ages), to_age - ages[-1]))
    rates = kannisto_rates(np.nan_to_num(parameters), single_ages + 0.5)
    hazards, own = -np.log1p(-rates / (1 + rates / 2)), factor != 1
    scale = hazard_factor(hazards[own], open_expectancy(deaths[own], ages, factor[own]))
    hazards[own] *= np.nan_to_num(scale, nan=1.0)[:, None]
    dying = -np.expm1(-hazards[:, : to_age - ages[-1]])
    tail = survivors * deaths_from_qx(np.concatenate([dying, np.ones_like(survivors)], axis=-1))
    return np.concatenate([deaths[..., :-1], tail], axis=-1)
