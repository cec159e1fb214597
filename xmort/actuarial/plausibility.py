"""Warnings for assumptions that are valid, but probably not what was meant."""

import xarray as xr

from xmort.errors import DataWarning, warn
from xmort.schema.open_group import keeps_own_rate
from xmort.untyped.closing import LOWEST_OPEN_AGE
from xmort.untyped.survival import Mortality

HIGHEST_USUAL_RATE = 0.25
HIGHEST_USUAL_FACTOR = 10
_LOWEST_USUAL_FACTOR = {"multiplier": 0.25, "qx_factor": 0.25, "stress": 0.45, "qx_stress": 0.45}
# Most published tables close at this age or later, so there would be nothing better to advise.
_FULL_TABLE_AGE = 100
_MATERIAL_SHARE = 0.05
# From this age, the open group's own rate says how long it lives, and only the shape is a guess.
_OWN_RATE_SUFFICES_FROM = 85
_MATERIAL_SHARE_WITH_OWN_RATE = 0.25


def warn_of_unlikely_rate(values: xr.DataArray | float, name: str) -> None:
    """Warn of a rate such as 3 or 0.5, which is almost always meant as 3% or 0.5%."""
    rate = max(xr.DataArray(values).values.ravel().tolist(), key=abs)
    if abs(rate) >= HIGHEST_USUAL_RATE:
        warn(
            f"`{name}` is {rate:g}, which means {rate:.0%} a year. For {rate:g}%, write "
            f"{rate / 100:g}.",
            DataWarning,
        )


def warn_of_unlikely_factor(values: xr.DataArray, name: str) -> None:
    """Warn of a factor such as 95, meant as 95%, or 0.2, meant as a cut of 20%."""
    if not values.size:
        return
    if (highest := float(values.max())) > HIGHEST_USUAL_FACTOR:
        warn(
            f"`{name}` is {highest:g}, which means {highest:g} times the mortality. For "
            f"{highest:g}% of it, write {highest / 100:g}.",
            DataWarning,
        )
    elif (lowest := float(values.min())) <= _LOWEST_USUAL_FACTOR[name]:
        warn(
            f"`{name}` is {lowest:g}, which cuts mortality by {1 - lowest:.0%}. For a cut of "
            f"{100 * lowest:g}%, write {1 - lowest:g}.",
            DataWarning,
        )


def closes_early(table: xr.DataArray) -> bool:
    """Whether it is worth finding how much of a price lies beyond the table's last age."""
    return int(table["age"][-1]) < _FULL_TABLE_AGE


def warn_of_extrapolation(
    mortality: Mortality, whole: xr.DataArray, within: xr.DataArray, what: str
) -> None:
    """Say how much of ``whole`` is not ``within`` the table's ages, if that matters."""
    share = float((1 - within / whole.where(whole > 0)).fillna(0).max())
    open_age = int(mortality.table["age"][-1])
    if open_age < LOWEST_OPEN_AGE or mortality.closing_advice:
        material = 1e-9
    elif open_age >= _OWN_RATE_SUFFICES_FROM and keeps_own_rate(mortality.table):
        material = _MATERIAL_SHARE_WITH_OWN_RATE
    else:
        material = _MATERIAL_SHARE
    if share >= material:
        figure = f"{share:.0%}" if share >= 0.01 else "1%"
        advice = mortality.closing_advice or (
            f"The table closes at age {open_age}: use one that reaches older ages."
        )
        warn(
            f"{'About' if whole.size == 1 and share >= 0.01 else 'Up to'} {figure} of {what} rests "
            f"on extrapolation beyond age {open_age}. {advice}",
            DataWarning,
        )
