"""What a file's other columns show of its rates: their scale, rounding, kind and open group."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import closed_widths, places, year_step
from xmort.core.plausibility import OLD_AGE, spikes
from xmort.core.rates import has_survivors, missing_top, with_open_rate
from xmort.core.table import Table
from xmort.errors import warn
from xmort.io.life_tables.shapes import level_of, rate_scale
from xmort.io.options import option_text
from xmort.io.vocabulary.words import COUNTS
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import (
    deaths_from_qx,
    life_expectancy,
    mx_from_deaths,
    qx_from_deaths,
    qx_from_mx,
    survivors,
)

# Rates with four decimals or fewer lose digits that matter at young ages.
_COARSE = 1e-4
_SAMPLED_CURVES = 50
_TOP_AGE = 95
_EXPECTANCY_YEARS = 0.3
_CHECKED_AGE = 65
_OLD_AGES = range(72, 90, 2)
_QX_SHARE = 0.25
_FEWEST_DEATHS = 10
# A rate that is further than this from the extrapolated one is taken for a mistake.
_MOST_SCALING = 4.0
_REPEATED = "the table is the same as the year before"


def _rounding_of(column: xr.DataArray) -> float:
    """The last decimal place that a column's values use, as in 0.01; 0 if it has over eight."""
    values = column.values.reshape(-1, column.shape[-1])
    values = values[~np.isnan(values).all(axis=-1)]
    values = values[:: len(values) // _SAMPLED_CURVES + 1]
    values = values[np.isfinite(values)]
    for decimals in range(9):
        if (np.abs(values - values.round(decimals)) <= 1e-13 * np.abs(values)).all():
            return 10.0**-decimals
    return 0.0


def _qx_by_survivors(columns: xr.Dataset) -> tuple[Floats, Floats]:
    """1 - l(x+1) / l(x) at every age but the last, and how far rounding can move it."""
    alive = columns["lx"].values
    with np.errstate(all="ignore"):
        return 1 - alive[..., 1:] / alive[..., :-1], _rounding_of(columns["lx"]) / alive[..., :-1]


def with_scale_checked(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Rates per person, where the other columns or the open group show an unstated scale."""
    for rate in ("qx", "mx"):
        if rate not in columns or not (is_above_1 := columns[rate].values > 1).any():
            continue
        values = columns[rate].values
        # At the very top, true death rates pass 1.
        telling = columns["age"].values[:-1] < (np.inf if rate == "qx" else _TOP_AGE)
        is_scaled = len(np.intersect1d(np.nonzero(is_above_1)[-1], np.flatnonzero(telling))) > 1
        last = np.unique(values[..., -1][~np.isnan(values[..., -1])]).tolist()
        # The open group's probability is 1, so it shows the scale, unless it is mistyped.
        ends_at_scale = rate == "qx" and last in ([100], [1000], [100_000])
        if ends_at_scale and not is_scaled:
            warn(f"{name}: the last qx is {last[0]:,.0f}, unlike the others; it was taken as 1.")
            columns = _with_rate(columns, rate, np.where(values == last[0], 1, values))
        elif is_scaled and (
            scale := last[0] if ends_at_scale else _scale_by_others(columns, values)
        ):
            columns = _with_rate(columns, rate, values / scale)
            if rate == "qx" or not ("qx" in columns or set(COUNTS) <= set(columns)):
                cause = "its last value" if ends_at_scale else "the other columns"
                warn(f"{name}: by {cause}, {rate} was taken to be per {scale:,.0f}.")
    return columns


def suggested_scale(columns: xr.Dataset) -> float:
    """What the rates, or the deaths over the exposures, seem to be per."""
    rates = _fullest_rates(columns)
    return (rates.size > 1 and rate_scale(columns["age"].values, rates)) or 1


def _fullest_rates(columns: xr.Dataset) -> Floats:
    rates = columns.get("qx", columns.get("mx"))
    if rates is None and set(COUNTS) <= set(columns.data_vars):
        rates = columns["deaths"] / columns["exposure"]
    curves = np.zeros((1, 0)) if rates is None else rates.values.reshape(-1, rates.shape[-1])
    return curves[np.isfinite(curves).sum(axis=1).argmax()]


def advice_on_scale(columns: xr.Dataset, scale: float) -> str:
    """A sentence on the scale that the rates' level suggests, if the stated ``scale`` is not it."""
    is_above_1 = "qx" in columns and (columns["qx"] > 1).any()
    if is_above_1 and abs(level_of(columns["age"].values, _fullest_rates(columns))) < 1:
        other = next((name for name in ("lx", "mx", "dx") if name in columns), None)
        instead = f", or use another column with {option_text('quantity', other)}" if other else ""
        return f" The other values need no scale, though: correct or empty that cell{instead}."
    per = suggested_scale(columns)
    if "qx" not in columns and "mx" not in columns:
        return " If so, add (thousands) to the heading of the exposures." if per == 1000 else ""
    return f" The numbers suggest {option_text('scale', int(scale * per))}." if per > 1 else ""


def _with_rate(columns: xr.Dataset, rate: str, values: Floats) -> xr.Dataset:
    """``columns`` with these values of ``qx`` or ``mx``. The last qx says if its group is open."""
    like = next(iter(columns.data_vars.values()))
    columns = columns.assign({rate: (like.dims, values)})
    if rate != "qx":
        return columns
    widths = closed_widths(columns["age"].values).astype(float)
    widths[-1] = widths[-1] if has_survivors(columns["qx"]) else np.inf
    return columns.assign_coords(age_width=("age", widths))


def with_precise_rates(columns: xr.Dataset, name: str) -> tuple[xr.Dataset, list[str]]:
    """Replace coarsely rounded rates by finer ones from other columns, which are named too."""
    rate = next((rate for rate in ("qx", "mx") if rate in columns), None)
    if rate is None and "px" in columns and _rounding_of(columns["px"]) > _COARSE:
        return columns.drop_vars("px") if "lx" in columns or "dx" in columns else columns, []
    if rate is None or (unit := _rounding_of(columns[rate])) < _COARSE or columns.sizes["age"] < 2:
        return columns, []
    rounded = columns[rate].values
    values, best, used = rounded.copy(), np.full(rounded[..., :-1].shape, unit), []
    for needs, implied, error in _implied_qx(columns, rate):
        if rate == "mx":
            implied = np.where(np.isnan(implied), np.nan, _as_mx(implied, columns["age"].values))
        # A rate that rounding does not explain has been graduated, and stands.
        finer = (5 * error < best) & (np.abs(implied - rounded[..., :-1]) <= 0.51 * unit + error)
        if finer.any():
            values[..., :-1][finer], best = implied[finer], np.where(finer, error, best)
            used += needs
    if not used and unit >= 10 * _COARSE and (rounded == 0).any() and np.nanmax(rounded) < 2:
        warn(
            f"{name}: {rate} is rounded to {unit:g}, which makes it 0 at some ages. If the source "
            "has more decimals, save it again with them."
        )
    return columns.assign({rate: columns[rate].copy(data=values)}), used


def _implied_qx(columns: xr.Dataset, instead_of: str) -> list[tuple[list[str], Floats, Any]]:
    """From other columns: their names, qx at every age but the last, and its rounding error."""
    ages, held = columns["age"].values, {name: array.values for name, array in columns.items()}
    routes: list = [(["lx"], *_qx_by_survivors(columns))] if "lx" in held else []
    with np.errstate(all="ignore"):
        if "dx" in held and np.nanmax(deaths := held["dx"], initial=0) > 0:
            alive = (held["lx"] if "lx" in held else survivors(deaths))[..., :-1]
            routes.append((["dx"], deaths[..., :-1] / alive, _rounding_of(columns["dx"]) / alive))
        if "px" in held:
            routes.append((["px"], 1 - held["px"][..., :-1], _rounding_of(columns["px"])))
        if "mx" in held and instead_of == "qx":
            error = _rounding_of(columns["mx"]) * np.diff(ages)
            routes.append((["mx"], qx_from_mx(held["mx"], ages)[..., :-1], error))
        if set(COUNTS) <= set(held):
            rates = held["deaths"] / held["exposure"]
            routes.append((list(COUNTS), qx_from_mx(rates, ages)[..., :-1], 0))
    return routes


def _scale_by_others(columns: xr.Dataset, rates: Floats) -> float | None:
    """The power of ten by which ``rates`` exceed what the survivors or the counts imply."""
    for _, implied, _ in _implied_qx(columns, "mx"):
        telling = (implied > 1e-3) & (implied < 0.2) & (rates[..., :-1] > 0)
        if telling.any():
            power = np.log10(np.median(rates[..., :-1][telling] / implied[telling]))
            if power > 1.5 and abs(power - round(power)) < 0.1:
                return 10.0 ** round(power)
    return None


def _as_mx(qx: Floats, ages: Ints) -> Floats:
    """The death rates of the closed age groups with these probabilities."""
    closed = np.nan_to_num(qx, nan=1).clip(0, 1)
    deaths = deaths_from_qx(np.append(closed, np.ones_like(closed[..., :1]), axis=-1))
    return mx_from_deaths(deaths, ages)[..., :-1]


def with_rate_checked(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Publishers say "death rate" for both ``qx`` and ``mx``. The survivors show which it is."""
    held = [rate for rate in ("qx", "mx") if rate in columns]
    if len(held) != 1 or "lx" not in columns:
        return columns
    (stated,), alive = held, columns["lx"].values
    qx = _qx_by_survivors(columns)[0]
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
        "used as that."
    )
    return _with_rate(columns, other, columns[stated].values).drop_vars(stated)


def oddities(table: Table, columns: xr.Dataset) -> dict[str, tuple[Bools, xr.DataArray]]:
    """What may be wrong with a table: for each fault, its cells and an array with their labels."""
    deaths, curves = table.deaths, table.deaths.isel(age=0, drop=True)
    faults = {}
    if "qx" in columns and "lx" in columns:
        faults["`qx` and `lx` disagree"] = _unlike_survivors(columns), columns["qx"][..., :-1]
    if "ex" in columns and (gaps := np.abs(_expectancy_gaps(table, columns))).any():
        text = f"life expectancy is up to {gaps.max():.1f} years from the file's own"
        faults[text] = gaps > 0, curves
    faults["nobody survives"] = _early_ends(deaths), deaths
    if "year" in deaths.dims:
        steps = np.diff(deaths.values, axis=-2, prepend=np.nan)
        faults[_REPEATED] = (steps == 0).all(axis=-1), curves
    return {text: fault for text, fault in faults.items() if fault[0].any()}


def warn_if_at_odds(table: Table, columns: xr.Dataset, name: str) -> None:
    """Warn if the table contradicts the file's ``lx`` or ``ex``, ends early or repeats a year."""
    text, fault = next(iter(oddities(table, columns).items()), ("", None))
    # A mistyped value has had a warning of its own.
    if not fault or spikes(table.deaths).any():
        return
    # Some tables are renewed only every few years.
    if text != _REPEATED or (fault[0].mean() < 0.3 and year_step(table.deaths) == 1):
        advice = "Check those values, or pick the column to trust with quantity= (--quantity)."
        warn(f"{name}: {text} at {places(*fault)}. {advice}")


def _expectancy_gaps(table: Table, columns: xr.Dataset) -> Floats:
    """The table's life expectancy less the file's own, at the first age or at 65; 0 if near."""
    gaps, ages = np.zeros(table.deaths.shape[:-1]), columns["age"].values
    stated = _complete_expectancy(columns)
    for at in np.flatnonzero(np.isin(ages, [ages[0], _CHECKED_AGE])):
        gap = table.life_expectancy(ages[at]).values - stated[..., at]
        gaps = np.where((np.abs(gap) > _EXPECTANCY_YEARS) & (gaps == 0), gap, gaps)
    return gaps


def _complete_expectancy(columns: xr.Dataset) -> Floats:
    """The file's life expectancy, with half a year added if it counts only whole years.

    e(x) - p(x) (1 + e(x+1)) is q(x) / 2 for the complete expectation, and 0 for the curtate one.
    """
    ex = columns["ex"].values
    if "qx" not in columns and "lx" not in columns:
        return ex
    qx = columns["qx"].values[..., :-1] if "qx" in columns else _qx_by_survivors(columns)[0]
    ages = columns["age"].values
    at = np.flatnonzero((np.diff(ages) == 1) & np.isin(ages[:-1], _OLD_AGES))
    q = np.where(qx[..., at] > 0.01, qx[..., at], np.nan)
    shares = (ex[..., at] - (1 - q) * (1 + ex[..., at + 1])) / q
    is_curtate = np.isfinite(shares).any() and abs(np.nanmedian(shares)) < 0.2
    return ex + 0.5 if is_curtate else ex


def _early_ends(table: xr.DataArray) -> Bools:
    """The age, before old age, at which the last person dies."""
    ages = table["age"].values
    young = np.searchsorted(ages[:-1], OLD_AGE)
    ends = np.zeros(table.shape, dtype=bool)
    if (extinct := np.asarray(table.values[..., young:].sum(axis=-1) == 0)).any():
        deaths = table.values[extinct]
        ends[extinct] = (deaths > 0) & (survivors(deaths) == deaths)
    return ends


def _unlike_survivors(columns: xr.Dataset) -> Bools:
    qx, alive = columns["qx"].values[..., :-1], columns["lx"].values
    dying = alive[..., :-1] - alive[..., 1:]
    # In persons, so that only the few cells that differ need their rounding looked at.
    excess = np.abs(qx * alive[..., :-1] - dying) - _QX_SHARE * dying
    of_survivors = 2 * _rounding_of(columns["lx"])
    if (odd := excess > of_survivors).any():
        odd[odd] = excess[odd] > of_survivors + _rounding_of(columns["qx"]) * alive[..., :-1][odd]
    return odd


def with_open_group(table: Table, columns: xr.Dataset) -> Table:
    """The table with the file's own life expectancy at its open age, where the file has one."""
    if "open_age" in columns.coords:
        table = replace(table, deaths=_with_early_groups(table.deaths, columns))
    elif not table.closes_early:
        return table
    last = columns.isel(age=-1)
    if len(table.ages) == columns.sizes["age"]:
        rates = _open_rates(columns)[..., -1]
    elif "ex" in columns and "qx" in columns and last["age_width"] == 1:
        # An open group was added after the last age: e(x) = 0.5 + p(x) (0.5 + e(x+1)).
        ex = _complete_expectancy(columns)[..., -1]
        with np.errstate(all="ignore"):
            rates = 1 / ((ex - 0.5) / (1 - last["qx"].values) - 0.5)
    else:
        return table
    return with_open_rate(table, xr.DataArray(rates, dims=table.dims[:-1]))


def _open_rates(columns: xr.Dataset) -> Floats:
    """The death rate of an open group that started at each age, from the best column."""
    held = {name: column.values for name, column in columns.items()}
    candidates = []
    with np.errstate(all="ignore"):
        if "ex" in held:
            candidates.append(1 / _complete_expectancy(columns))
        if "mx" in held:
            candidates.append(held["mx"])
        candidates += [held["lx"] / held[q] for q in ("Lx", "Tx") if {"lx", q} <= set(held)]
        if "ax" in held:
            # Half a group's width only fills the cell.
            candidates.append(np.where(np.isin(held["ax"], (0.5, 2.5)), np.nan, 1 / held["ax"]))
        if "deaths" in held and "exposure" in held:
            # Where one of the two goes on to older ages, its count is not the open group's.
            tops = [np.roll(missing_top(np.isnan(held[q])), -1, axis=-1) for q in COUNTS]
            is_last = (tops[0] & tops[1]) | (columns["age"].values == columns["age"].values[-1])
            is_usable = is_last & (held["deaths"] >= _FEWEST_DEATHS)
            candidates.append(np.where(is_usable, held["deaths"] / held["exposure"], np.nan))
    rates = np.full(next(iter(held.values())).shape, np.nan)
    for rate in reversed(candidates):
        rates = np.where(np.isfinite(rate) & (rate > 0), rate, rates)
    return rates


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
