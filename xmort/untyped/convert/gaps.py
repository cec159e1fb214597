"""Rates that are missing at some ages of a year: which can be filled, and how."""

import numpy as np
import xarray as xr

from xmort.core.labels import describe, shortlist, spans
from xmort.errors import DataWarning, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates

OLD_AGE = 80
"""Rates must be known below this age for the older ones to be extrapolated."""
LONGEST_GAP = 3
"""The most neighbouring age groups that are interpolated below that age."""


def closed_widths(ages: Ints) -> Ints:
    """The width of each age group, taking the last to be as wide as the one before."""
    widths = np.diff(ages)
    return np.append(widths, widths[-1] if widths.size else 1)


def beyond_repair(missing: Bools, ages: Ints) -> Bools:
    """The curves that have some rates, but too few for the rest to be filled."""
    young = missing[..., ages < OLD_AGE]
    hopeless = missing[..., 0].copy()
    if young.shape[-1] > LONGEST_GAP:
        runs = np.lib.stride_tricks.sliding_window_view(young, LONGEST_GAP + 1, axis=-1)
        hopeless |= runs.all(axis=-1).any(axis=-1)
    hopeless |= (missing_top(missing) & (ages < OLD_AGE)).any(axis=-1)
    return hopeless & ~missing.all(axis=-1)


def filled(rates: Floats, ages: Ints) -> Floats:
    """Death rates with inner gaps interpolated and missing top ages on a Kannisto curve."""
    missing = np.isnan(rates)
    partial = missing.any(axis=-1) & ~missing.all(axis=-1)
    curves, tail = rates[partial], missing_top(missing[partial])
    widths = closed_widths(ages)
    middles = ages + widths / 2
    inner = missing[partial] & ~tail
    for row in np.flatnonzero(inner.any(axis=-1)):
        known = np.isfinite(curves[row]) & (curves[row] > 0)
        if known.any():
            logs = np.interp(middles[inner[row]], middles[known], np.log(curves[row, known]))
            curves[row, inner[row]] = np.exp(logs)
    if tail.any():
        # Survivors stand in for the exposures, so that noisy top ages count for little.
        hazards = np.nan_to_num(curves, posinf=0) * widths
        survivors = np.exp(hazards / 2 - np.cumsum(hazards, axis=-1)) * widths
        first_missing = np.where(tail, ages, ages[-1]).min(axis=-1, keepdims=True)
        weights = 1e5 * survivors * (ages >= np.minimum(OLD_AGE, first_missing - 15))
        parameters = fit_kannisto(curves * weights, weights, middles)
        curves = np.where(tail, kannisto_rates(parameters, middles), curves)
    result = rates.copy()
    result[partial] = curves
    return result


def report_filled(what: str, missing: Bools, like: xr.DataArray) -> None:
    """Warn about the cells that :func:`filled` supplies."""
    missing = missing & ~missing.all(axis=-1, keepdims=True)
    tail = missing_top(missing)
    methods = {
        "extrapolated on a Kannisto curve through the ages below": tail,
        "interpolated between the neighbouring ages": missing & ~tail,
    }
    for method, cells in methods.items():
        if cells.any():
            message = f"Missing {what} were {method} ({cells.sum()} in all): {places(cells, like)}."
            warn(message, DataWarning)


def places(cells: Bools, like: xr.DataArray) -> str:
    """``sex=male, years 1991-1999, ages 90-100`` for each population with a flagged cell."""
    flags = like.copy(data=cells)
    inner = [dim for dim in ("year", "age") if dim in flags.dims]
    outer = [dim for dim in flags.dims if dim not in inner]
    cells = flags.transpose(*outer, *inner).values
    labels = {dim: flags[dim].values for dim in flags.dims}
    found = []
    for index in np.argwhere(cells.any(axis=tuple(range(len(outer), cells.ndim)))):
        parts = [describe({dim: labels[dim][i] for dim, i in zip(outer, index, strict=True)})]
        flagged = np.argwhere(cells[tuple(index)]).T
        for dim, positions in zip(inner, flagged, strict=True):
            values = np.unique(labels[dim][positions])
            parts.append(f"{dim}{'s' if len(values) > 1 else ''} {spans(values)}")
        found.append(", ".join(filter(None, parts)))
    return shortlist(found) or "the table"


def missing_top(missing: Bools) -> Bools:
    """The missing cells with no known one above them."""
    return np.logical_and.accumulate(missing[..., ::-1], axis=-1)[..., ::-1]
