"""A file's columns checked against each other: ``qx``, ``lx`` and ``ex`` must agree."""

import numpy as np
import xarray as xr

from xmort.core.labels import year_step
from xmort.core.plausibility import spikes
from xmort.errors import DataWarning, warn
from xmort.io.reading.dataset.precision import qx_by_survivors, rounding_of, with_rate
from xmort.kernels.arrays import Bools, Floats
from xmort.kernels.lifetable import life_expectancy_at, survivors
from xmort.schema.open_group import open_factor
from xmort.untyped.convert.gaps import OLD_AGE, places

_EXPECTANCY_YEARS = 0.3
_CHECKED_AGE = 65
_OLD_AGES = range(72, 90, 2)
_QX_SHARE = 0.25


def with_rate_checked(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Publishers say "death rate" for both ``qx`` and ``mx``. The survivors show which it is."""
    held = [rate for rate in ("qx", "mx") if rate in columns]
    if len(held) != 1 or "lx" not in columns:
        return columns
    (stated,), alive = held, columns["lx"].values
    qx = qx_by_survivors(columns)[0]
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
    return with_rate(columns, other, columns[stated].values).drop_vars(stated)


def warn_if_at_odds(table: xr.DataArray, columns: xr.Dataset, name: str) -> None:
    """Warn if the table contradicts the file's ``lx`` or ``ex``, ends early or repeats a year."""
    like, problem = table.isel(age=0, drop=True), ""
    if (odd := _unlike_survivors(columns)).any():
        problem = f"`qx` and `lx` disagree at {places(odd, columns['qx'].isel(age=slice(-1)))}"
    elif (gaps := expectancy_gaps(table, columns)).any():
        problem = (
            f"life expectancy is up to {np.abs(gaps).max():.1f} years from the file's own at "
            f"{places(gaps != 0, like)}"
        )
    elif (ends := early_ends(table)).any():
        problem = f"nobody survives at {places(ends, table)}"
    elif 0 < (repeats := repeated_years(table)).mean() < 0.3 and year_step(table) == 1:
        problem = f"the table is the same as the year before at {places(repeats, like)}"
    # A mistyped value has had a warning of its own.
    if problem and not spikes(table).any():
        advice = "Check those values, or pick the column to trust with quantity= (--quantity)."
        warn(f"{name}: {problem}. {advice}", DataWarning)


def expectancy_gaps(table: xr.DataArray, columns: xr.Dataset) -> Floats:
    """The table's life expectancy less the file's own, at the first age or at 65; 0 if near."""
    gaps, ages = np.zeros(table.shape[:-1]), table["age"].values
    if "ex" in columns:
        own, factor = complete_expectancy(columns), open_factor(table).values
        for at in np.flatnonzero(np.isin(columns["age"].values, [ages[0], _CHECKED_AGE])):
            gap = life_expectancy_at(table.values, ages, ages[at], factor) - own[..., at]
            gaps = np.where((np.abs(gap) > _EXPECTANCY_YEARS) & (gaps == 0), gap, gaps)
    return gaps


def complete_expectancy(columns: xr.Dataset) -> Floats:
    """The file's life expectancy, with half a year added if it counts only whole years.

    e(x) - p(x) (1 + e(x+1)) is q(x) / 2 for the complete expectation, and 0 for the curtate one.
    """
    ex = columns["ex"].values
    if "qx" not in columns and "lx" not in columns:
        return ex
    qx = columns["qx"].values[..., :-1] if "qx" in columns else qx_by_survivors(columns)[0]
    ages = columns["age"].values
    at = np.flatnonzero((np.diff(ages) == 1) & np.isin(ages[:-1], _OLD_AGES))
    q, now, later = (
        np.where(qx[..., at] > 0.01, qx[..., at], np.nan),
        ex[..., at],
        ex[..., at + 1],
    )
    shares = (now - (1 - q) * (1 + later)) / q
    is_curtate = np.isfinite(shares).any() and abs(np.nanmedian(shares)) < 0.2
    return ex + 0.5 if is_curtate else ex


def early_ends(table: xr.DataArray) -> Bools:
    """The age, before old age, at which the last person dies."""
    ages = table["age"].values
    young = np.searchsorted(ages[:-1], OLD_AGE)
    ends = np.zeros(table.shape, dtype=bool)
    if (extinct := np.asarray(table.values[..., young:].sum(axis=-1) == 0)).any():
        deaths = table.values[extinct]
        ends[extinct] = (deaths > 0) & (survivors(deaths) == deaths)
    return ends


def repeated_years(table: xr.DataArray) -> Bools:
    """The years whose table is the same as the year before's."""
    repeats = np.zeros(table.shape[:-1], dtype=bool)
    if "year" in table.dims:
        repeats[..., 1:] = (table.values[..., 1:, :] == table.values[..., :-1, :]).all(axis=-1)
    return repeats


def _unlike_survivors(columns: xr.Dataset) -> Bools:
    if "qx" not in columns or "lx" not in columns:
        return np.zeros(0, dtype=bool)
    qx, alive = columns["qx"].values[..., :-1], columns["lx"].values
    dying = alive[..., :-1] - alive[..., 1:]
    # In persons, so that only the few cells that differ need their rounding looked at.
    excess = np.abs(qx * alive[..., :-1] - dying) - _QX_SHARE * dying
    of_survivors = 2 * rounding_of(columns["lx"])
    if (odd := excess > of_survivors).any():
        odd[odd] = excess[odd] > of_survivors + rounding_of(columns["qx"]) * alive[..., :-1][odd]
    return odd
