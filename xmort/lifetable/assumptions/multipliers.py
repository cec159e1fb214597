"""A multiplier on the hazard at every age, and the one that gives a life expectancy."""

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels import lifetable, open_group
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.arguments import check_labels
from xmort.schema.open_group import (
    ALWAYS_EXTRAPOLATED,
    open_factor,
    with_open_factor,
    without_open_factors,
)
from xmort.schema.table import credit_of, label_table

# A multiplier outside 1/50 to 50 is refused, and one outside 1/5 to 5 gets a warning.
_LARGEST, _LARGEST_LIKELY = 50.0, 5.0
_BISECTIONS = 40


def with_multiplier(table: xr.DataArray, multiplier: xr.DataArray) -> xr.DataArray:
    """A checked table with its hazards multiplied; as it was where ``multiplier`` is NaN."""
    deaths, factor = xr.apply_ufunc(
        _multiplied,
        without_open_factors(table),
        open_factor(table),
        multiplier.fillna(1.0).reset_coords(drop=True),
        input_core_dims=[["age"], [], []],
        output_core_dims=[["age"], []],
        kwargs={"ages": table["age"].values},
        dask="parallelized",
        output_dtypes=[float, float],
    )
    return with_open_factor(label_table(deaths), factor).assign_attrs(credit_of(table))


def multiplier_for(table: xr.DataArray, expectancy: xr.DataArray, age: int) -> xr.DataArray:
    """The multiplier that gives a checked table this life expectancy at ``age``; NaN with it."""
    check_labels(xr.DataArray(age), table, "age")
    return xr.apply_ufunc(
        _solved,
        table.reset_coords(drop=True),
        open_factor(table),
        expectancy.reset_coords(drop=True),
        input_core_dims=[["age"], [], []],
        kwargs={"ages": table["age"].values, "age": age},
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    )


def _multiplied(
    deaths: Floats, factor: Floats, multiplier: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """The deaths and the open-group factor under ``multiplier`` times the hazard."""
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-lifetable.qx_from_deaths(deaths))
    changed = lifetable.deaths_from_qx(-np.expm1(-hazards * np.asarray(multiplier)[..., None]))
    if ages[-1] >= ALWAYS_EXTRAPOLATED:
        return changed, np.ones(changed.shape[:-1])
    deaths = np.broadcast_to(deaths, changed.shape)
    expectancy = open_group.open_expectancy(deaths, ages, factor * multiplier)
    return changed, np.nan_to_num(open_group.factor_for(changed, expectancy, ages), nan=1.0)


def _solved(deaths: Floats, factor: Floats, expectancy: Floats, ages: Ints, age: int) -> Floats:
    """Bisection on the logarithm, since life expectancy falls as the multiplier rises."""

    def reached(logs: Floats) -> Floats:
        changed, new_factor = _multiplied(deaths, factor, np.exp(logs), ages)
        return lifetable.life_expectancy_at(changed, ages, age, new_factor)

    logs, step = np.zeros(np.broadcast(deaths[..., 0], expectancy).shape), np.log(_LARGEST)
    for _ in range(_BISECTIONS):
        step /= 2
        logs = logs + np.where(reached(logs) > expectancy, step, -step)
    missed = np.asarray(reached(logs) - expectancy)
    multiplier = np.where(np.isnan(missed), np.nan, np.exp(logs))
    if (far := np.abs(np.log(multiplier)) > np.log(_LARGEST_LIKELY)).any():
        out_of_reach = np.abs(missed) > 1e-6
        worst = out_of_reach if out_of_reach.any() else far
        target = np.broadcast_to(expectancy, far.shape)[worst][0]
        needs = f"A life expectancy of {target:.4g} at age {age} needs"
        advice = "Is the target for that age, and in years still to live?"
        if out_of_reach.any():
            raise OptionError(f"{needs} mortality to change over {_LARGEST:g}-fold. {advice}")
        warn(f"{needs} {multiplier[worst][0]:.2g} times the mortality. {advice}", DataWarning)
    return multiplier
