"""The checks that an array is a life table. Those of its values run in its tasks, if it has any."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.core.labels import DEATHS, describe, in_one_chunk
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints

CONVERT = (
    "Convert rates with xmort.from_qx or xmort.from_mx, and counts with "
    "xmort.from_counts(deaths, exposure)."
)
MASKED_AGES = " To leave out young ages, use sel, or where with drop=True."
FIRST_AGE = "first_age"
"""An attribute of ``age_width``: the table's first age before any selection, if above 0."""

_OTHER_COLUMNS = ("qx", "mx", "px", "ax", "lx", "Lx", "Tx", "ex", "exposure")
# Published deaths are rounded to whole numbers, so their totals differ slightly.
_RADIX_TOLERANCE = 1e-3
# Death rates add up to something in this range: more than shares, less than any usual radix.
_TOTALS_OF_RATES = (1.2, 30)
# A total below 10 is a multiplier and not a radix. Rounded shares miss 1 by less than 0.002.
_LEAST_RADIX, _ROUNDED_SHARES = 10, 2e-3
# Unrounded shares miss 1 by less than this.
_EXACT_SHARES = 1e-12
# With fewer groups than an abridged table has, a largest value of 1 may be chance.
_FEWEST_TELLING_AGES = 15
# Up to this age, an open group holds well over the deaths of the year of age before it.
_OLDEST_LARGE_OPEN_GROUP, _LEAST_OPEN_RATIO = 95, 1.25


def refuse_other_quantities(data: xr.DataArray) -> None:
    """Raise if the name or the attributes say that ``data`` holds no life-table deaths."""
    quantity = data.attrs.get("quantity", DEATHS)
    if data.name in ("lower", "upper") or quantity == "bound":
        raise TableError(
            "`lower` and `upper` are bounds at each age, not life tables. Call this on the "
            "whole forecast, which derives intervals path by path."
        )
    if quantity != DEATHS or data.name in _OTHER_COLUMNS:
        held = data.name if quantity == DEATHS else quantity
        raise TableError(f"This array holds {held}, not life-table deaths. {CONVERT}")


def check_age_groups(table: xr.DataArray) -> None:
    """Raise if ``age_width`` shows that ages were sliced out or off the end."""
    if "age_width" not in table.coords:
        return
    ages, widths = table["age"].values, table["age_width"].values
    if widths.shape != ages.shape:
        raise TableError(
            "`age_width` must vary by age alone. Give the tables the same open age group with "
            "mort.close(age) before joining them."
        )
    advice = "To end a table earlier, call mort.close(age) on the whole table instead of slicing."
    if np.isfinite(widths[-1]):
        raise TableError(
            f"The table stops at age {ages[-1]} and has lost its open age group, so everyone "
            f"older would be missing. {advice}"
        )
    if (gaps := np.flatnonzero(widths[:-1] != np.diff(ages))).size:
        raise TableError(
            f"The table has a gap: the group at age {ages[gaps[0]]} does not end where the next "
            f"one, {ages[gaps[0] + 1]}, starts. {advice}"
        )


class _Provenance(NamedTuple):
    """What an array's labels and attributes say of where it came from."""

    has_widths: bool
    from_xmort: bool
    has_first_age: bool
    """No young ages were dropped, so shares should add up to 1."""

    @classmethod
    def of(cls, table: xr.DataArray) -> "_Provenance":
        has_widths = "age_width" in table.coords
        first_age = table["age_width"].attrs.get(FIRST_AGE, 0) if has_widths else 0
        return cls(has_widths, "quantity" in table.attrs, table["age"].values[0] == first_age)


def checked_shares(table: xr.DataArray, *, keep_exact: bool) -> xr.Variable:
    """The values as shares of each year's total, with age last.

    With ``keep_exact``, values that are shares already keep their last digits, and are not copied.
    """
    origin = _Provenance.of(table)
    # Only a test of totals needs all years in one chunk, and xmort's own tables need none.
    is_labelled = origin.has_widths and origin.from_xmort
    core = ["year", "age"] if "year" in table.dims and not is_labelled else ["age"]
    loop = [dim for dim in table.dims if dim not in core]
    positions = [xr.Variable([dim], np.arange(table.sizes[dim])) for dim in loop]
    labels = {dim: table[dim].values for dim in loop + core}
    return xr.apply_ufunc(
        _to_shares,
        in_one_chunk(table, *core).variable,
        *positions,
        input_core_dims=[core] + [[]] * len(loop),
        output_core_dims=[core],
        kwargs={"labels": labels, "core": len(core), "origin": origin, "keep_exact": keep_exact},
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs="drop",
    )


def _to_shares(
    deaths: Floats,
    *positions: Ints,
    labels: dict[Hashable, np.ndarray],
    core: int,
    origin: _Provenance,
    keep_exact: bool,
) -> Floats:
    """``positions`` locate this block in the whole array, so that an error can name its place."""

    def first(bad: Bools) -> str:
        index = np.argwhere(bad)[0]
        starts = [p.ravel() for p in positions] + [np.arange(n) for n in deaths.shape[-core:]]
        cells = zip(labels.items(), starts, index, strict=False)
        return describe({dim: values[start[i]] for (dim, values), start, i in cells}) or "the table"

    deaths = np.asarray(deaths, dtype=float, order="C")
    totals = deaths.sum(axis=-1)
    if not (np.isfinite(totals).all() and deaths.min() >= 0):
        _check_cells(deaths, first)
    if (bad := totals == 0).any():
        raise TableError(f"There are no deaths at any age at {first(bad)}.")
    if core == 2:
        _check_totals(totals, first, has_widths=origin.has_widths)
    _refuse_probabilities(deaths, totals, first)
    if origin.from_xmort and not origin.has_widths:
        _check_shared_ages(totals, labels["age"], origin)
    if (origin.from_xmort and origin.has_widths) or deaths.shape[-1] >= _FEWEST_TELLING_AGES:
        _warn_if_multiplied(totals, origin)
    if not origin.has_widths and (core == 1 or totals.shape[-1] == 1):
        _warn_if_cut_short(deaths, labels["age"])
    if keep_exact and not (np.abs(totals - 1) > _EXACT_SHARES).any():
        return deaths
    return deaths / totals[..., None]


def _check_cells(deaths: Floats, first: Callable[[Bools], str]) -> None:
    if (bad := np.isinf(deaths)).any():
        raise TableError(f"Deaths are infinite at {first(bad)}.")
    if (bad := deaths < 0).any():
        raise TableError(f"Deaths are negative at {first(bad)}.")
    missing = np.isnan(deaths)
    if (bad := missing & ~missing.all(axis=-1, keepdims=True)).any():
        raise TableError(
            f"Deaths are missing at {first(bad)} but not at every age of that year. Supply "
            "the value, or set the whole year to NaN to have it interpolated."
            + (MASKED_AGES if bad[..., 0].any() else "")
        )


def _check_totals(totals: Floats, first: Callable[[Bools], str], *, has_widths: bool) -> None:
    lowest, highest = np.fmin.reduce(totals, axis=-1), np.fmax.reduce(totals, axis=-1)
    bad = highest > lowest * (1 + _RADIX_TOLERANCE)
    if has_widths:
        # Totals may vary once young ages are dropped, but deaths / exposure has `age_width` too.
        bad &= (lowest > _TOTALS_OF_RATES[0]) & (highest < _TOTALS_OF_RATES[1])
    if bad.any():
        raise TableError(
            f"The yearly totals of {first(bad)} run from {lowest[bad].flat[0]:.6g} to "
            f"{highest[bad].flat[0]:.6g}, but life-table deaths add up to the same radix "
            f"every year. {CONVERT} If the oldest ages were sliced off, use mort.close(age)."
        )


def _refuse_probabilities(deaths: Floats, totals: Floats, first: Callable[[Bools], str]) -> None:
    """Refuse values that are probabilities, though arithmetic left them a table's attributes."""
    if deaths.shape[-1] < _FEWEST_TELLING_AGES:
        return
    bad = totals > _TOTALS_OF_RATES[0]
    if bad.any() and (bad := bad & (np.abs(deaths.max(axis=-1) - 1) < 1e-6)).any():
        raise TableError(
            f"The values at {first(bad)} reach 1 and add up to {totals[bad].flat[0]:.6g}, so they "
            f"are probabilities, such as qx or lx, not life-table deaths. {CONVERT}"
        )


def _check_shared_ages(totals: Floats, ages: Ints, origin: _Provenance) -> None:
    """Two tables with different age groups disagree on `age_width`, so arithmetic drops it."""
    totals = totals[np.isfinite(totals)]
    radices = 10 ** np.round(np.log10(totals))
    if (totals < radices * (1 - _ROUNDED_SHARES)).any():
        message = (
            f"The deaths at ages {ages[0]} to {ages[-1]} add up to {totals.min():.3g}, so some "
            "seem to be missing. Arithmetic on tables with different age groups keeps only "
            "the ages that they share: give both the same open group with mort.close(age)."
        )
        if origin.has_first_age and (totals < 1 - _ROUNDED_SHARES).any():
            raise TableError(message)
        warn(message, DataWarning)


def _warn_if_multiplied(totals: Floats, origin: _Provenance) -> None:
    """No radix lies near 1, so such a total comes from multiplying shares of deaths."""
    above = (totals > 1 + _ROUNDED_SHARES) & (totals < _LEAST_RADIX * (1 - _ROUNDED_SHARES))
    below = (totals < 1 - _ROUNDED_SHARES) & origin.has_first_age
    if (multiplied := above | below).any():
        warn(
            f"The shares of deaths add up to {totals[multiplied][0]:.3g}, and are scaled back to "
            "1: multiplying a life table by a number does not change its mortality. For 90% of "
            "its mortality, use mort.adjust(qx_factor=0.9).",
            DataWarning,
        )


def _warn_if_cut_short(deaths: Floats, ages: Ints) -> None:
    """Warn if old ages were sliced off a single year's table, judging by its last group."""
    if ages[-1] > _OLDEST_LARGE_OPEN_GROUP or ages[-1] - ages[-2] > 1:
        return
    if (deaths[..., -1] < _LEAST_OPEN_RATIO * deaths[..., -2]).any():
        warn(
            f"The last age, {ages[-1]}, is taken to hold all deaths from there on, but it has "
            "too few for that. If older ages were sliced off, use mort.close(age) on the whole "
            f"table. {CONVERT}",
            DataWarning,
        )
