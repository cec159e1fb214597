"""Checks of values that are valid, but unlikely to mean what they were taken to mean."""

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, warn
from xmort.kernels.lifetable import life_expectancy_at
from xmort.lifetable.convert.gaps import OLD_AGE, places
from xmort.lifetable.convert.rates import has_survivors

_PLAUSIBLE_LIFESPANS = (12, 96)
_MOST_REACHING_OLD_AGE = 0.98
_ADVICE = "Check the quantity, its scale and the age groups with xmort inspect."


def with_rate_checked(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Publishers say "death rate" for both ``qx`` and ``mx``. The survivors show which it is."""
    held = [rate for rate in ("qx", "mx") if rate in columns]
    if len(held) != 1 or "lx" not in columns:
        return columns
    (stated,), alive = held, columns["lx"].values
    with np.errstate(divide="ignore", invalid="ignore"):
        qx = 1 - alive[..., 1:] / alive[..., :-1]
    # The two differ clearly where many die, and rounding does not matter while many are alive.
    telling = (qx > 0.1) & (qx < 0.5) & (alive[..., 1:] > alive[..., :1] / 100)
    rates = columns[stated].values[..., :-1]
    telling &= (np.diff(columns["age"].values) == 1) & np.isfinite(rates)
    if not telling.any():
        return columns
    qx, rates = qx[telling], rates[telling]
    errors = {"qx": np.abs(rates - qx).mean(), "mx": np.abs(rates - qx / (1 - qx / 2)).mean()}
    other = "mx" if stated == "qx" else "qx"
    if errors[other] > errors[stated] / 4:
        return columns
    warn(
        f"{name}: the column taken for {stated} agrees with the survivors only as {other}, and was "
        "used as that.",
        DataWarning,
    )
    columns = columns.assign({other: columns[stated].drop_attrs(deep=False)}).drop_vars(stated)
    if other == "qx":
        widths = np.append(np.diff(columns["age"]), 1 if has_survivors(columns["qx"]) else np.inf)
        columns = columns.assign_coords(age_width=("age", widths))
    return columns


def warn_if_implausible(table: xr.DataArray, name: str) -> None:
    """Warn of lost ages, a wrong scale, and zeros that stand for missing values."""
    ages = table["age"].values
    if ages[0] == 1:
        warn(f"{name} starts at age 1. Has it lost the infants?", DataWarning)
    if ages[-1] < OLD_AGE:
        warn(
            f"{name} ends at age {ages[-1]}, so the rest of life is extrapolated. Is it complete?",
            DataWarning,
        )
    curves = table.values.reshape(-1, len(ages))
    curves = curves[~np.isnan(curves[:, 0])]
    sample = curves[:: len(curves) // 200 + 1]
    lifespan = ages[0] + np.median(life_expectancy_at(sample, ages, ages[0]))
    low, high = _PLAUSIBLE_LIFESPANS
    if lifespan <= low or (ages[-1] >= OLD_AGE and lifespan >= high + 0.15 * ages[0]):
        message = f"{name} gives a mean age at death of {lifespan:.0f}, which is implausible."
        warn(f"{message} {_ADVICE}", DataWarning)
    elif ages[-1] >= OLD_AGE:
        _warn_of_odd_years(table, name)


def _warn_of_odd_years(table: xr.DataArray, name: str) -> None:
    ages, deaths, like = table["age"].values, table.values, table.isel(age=0, drop=True)
    deathless = deaths[..., ages >= OLD_AGE].sum(axis=-1) > _MOST_REACHING_OLD_AGE
    deathless &= ages[0] <= OLD_AGE - 15
    if deathless.any():
        where = places(np.asarray(deathless), like)
        warn(f"{name}: almost nobody dies before age {OLD_AGE} at {where}. {_ADVICE}", DataWarning)
    top = (ages >= min(ages[-1] - 5, ages[-2])) & (ages < ages[-1])
    padded = (deaths[..., top].sum(axis=-1) == 0) & (deaths[..., -1] > 0.01) & ~deathless
    if padded.any():
        warn(
            f"{name}: nobody dies in the last years before age {ages[-1]} at "
            f"{places(np.asarray(padded), like)}. If zeros stand for missing values, leave those "
            "cells empty.",
            DataWarning,
        )
