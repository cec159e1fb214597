"""Which regions count towards a sum: not an empty one, and not a total of the others."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import describe, shortlist, spans, year_step
from xmort.errors import DataWarning, TableError, warn
from xmort.forecasting.regional.totals import is_total, totals_by_numbers, totals_by_scatter
from xmort.kernels.arrays import Bools, Floats

_SCATTER_YEARS = 40
# Warn of a region with no deaths if it would have more than this many at the pooled rates.
_MISSED_DEATHS = 20


def counted_regions(
    data: xr.DataArray | xr.Dataset, dim: str, *, refuse_totals: bool = False
) -> xr.Variable:
    """Whether each population of a life table or of counts is to be added along ``dim``.

    Whatever is left out, or leaves the sum with missing values, is reported when it is computed.
    """
    arrays = [data.isel(age=[0])] if isinstance(data, xr.DataArray) else list(data.values())
    first = arrays[0]
    dims = [dim, *(d for d in first.dims if d not in (dim, "year", "age"))]
    labels = {d: first.get_index(d).tolist() for d in dims}
    named = np.array([is_total(label) for label in labels[dim]]) & (first.sizes[dim] > 1)
    _report_totals(labels[dim], named, dim, "by its label", refuse=refuse_totals)
    years = first["year"].values if "year" in first.dims else np.zeros(0, dtype=int)

    def count(*values: Floats) -> Bools:
        shape = (len(named), -1, max(len(years), 1), first.sizes["age"])
        deaths, *exposure = (array.reshape(shape) for array in values[: len(arrays)])
        totals, known = named.copy(), np.isfinite(deaths)
        filled = np.asarray(known.any(axis=(2, 3)))
        if exposure:
            known = (known | (exposure[0] == 0)) & np.isfinite(exposure[0])
            filled = np.asarray((known & (exposure[0] > 0)).any(axis=(2, 3)))
            found = totals_by_numbers(deaths, exposure[0], filled.any(axis=1) & ~named)
            _report_deathless(labels[dim], deaths, exposure[0], dim)
        else:
            found = totals_by_scatter(values[-1], filled.any(axis=1) & ~named)
        _report_totals(labels[dim], found, dim, "by its numbers", refuse=refuse_totals)
        totals |= found
        counted = filled & ~totals[:, None]
        _report_gaps(labels, years, known, counted, ~filled & ~totals[:, None])
        return counted.reshape([len(each) for each in labels.values()])

    order = [*dims, *(d for d in ("year", "age") if d in first.dims)]
    variables = [array.variable.transpose(*order) for array in arrays]
    if isinstance(data, xr.DataArray):
        variables.append(_sample(data, dim))
    return in_one_task(count, variables, dims, bool)


def _sample(table: xr.DataArray, dim: str) -> xr.Variable:
    """Enough of a life table to tell a total by, as (region, sex, year, age) under other names."""
    kept = (dim, "sex" if dim != "sex" else "other", "year", "age")
    sample = table.variable.isel({d: 0 for d in table.dims if d not in kept}).set_dims(kept)
    sample = sample.isel(year=slice(-_SCATTER_YEARS, None))
    return xr.Variable([f"sample_{d}" for d in kept], sample.data)


def in_one_task(
    function: Callable[..., Any],
    variables: Sequence[xr.Variable],
    dims: Sequence[Hashable],
    dtype: type,
) -> xr.Variable:
    """``function`` of whole arrays, which gives one with ``dims``; lazy if any of them is."""
    return xr.apply_ufunc(
        function,
        *(variable if variable.chunks is None else variable.chunk(-1) for variable in variables),
        input_core_dims=[variable.dims for variable in variables],
        output_core_dims=[dims],
        dask="parallelized",
        output_dtypes=[dtype],
        keep_attrs="drop",
    )


def _report_totals(
    labels: Sequence[Any], totals: Bools, dim: str, evidence: str, *, refuse: bool
) -> None:
    if not (found := [labels[i] for i in np.flatnonzero(totals).tolist()]):
        return
    fact = f"{shortlist(map(repr, found))} is, {evidence}, a total of others along `{dim}`"
    if refuse:
        raise TableError(
            f"{fact}, and would be counted twice. Leave it out, as in .drop_sel({dim}={found}), "
            "or pick the regions with --population. `aggregate` gives the forecast of the total."
        )
    warn(f"{fact}. It is left out of the sum, so as not to count anyone twice.", DataWarning)


def _report_deathless(labels: Sequence[Any], deaths: Floats, exposure: Floats, dim: str) -> None:
    deathless = ~(deaths > 0).any(axis=(2, 3))
    if not deathless.any():
        return
    rates = np.nansum(deaths, axis=0) / np.maximum(np.nansum(exposure, axis=0), 1)
    missed = np.nansum(exposure * rates, axis=(2, 3), where=deaths == 0)
    if (found := np.flatnonzero((deathless & (missed > _MISSED_DEATHS)).any(axis=1))).size:
        places = shortlist(describe({dim: labels[i]}) for i in found.tolist())
        warn(
            f"There are many people but no deaths at all in {places}. If the deaths are unknown, "
            "leave it out or make them NaN: zeros lower the rates of the sum.",
            DataWarning,
        )


def _report_gaps(
    labels: dict[Hashable, list[Any]], years: np.ndarray, known: Bools, counted: Bools, empty: Bools
) -> None:
    """``known`` is (region, other populations, year, age)."""

    def place(index: np.ndarray) -> str:
        sizes = [len(each) for each in labels.values()]
        positions = [index[0], *np.unravel_index(index[1], sizes[1:])]
        return describe({d: labels[d][i] for d, i in zip(labels, positions, strict=True)})

    if not counted.any():
        raise TableError(f"There is nothing to add up: no `{next(iter(labels))}` has any data.")
    if empty.any():
        places = shortlist(map(place, np.argwhere(empty)))
        warn(f"There are no data for {places}. The sum is that of the others.", DataWarning)
    counted = counted[..., None, None]
    lacking = counted & ~known & (known & counted).any(axis=0)
    whole_years = np.asarray(lacking.any(axis=3) & ~known.any(axis=3))
    if whole_years.any():
        step = year_step(years)
        places = shortlist(
            f"{spans(years[whole_years[tuple(index)]], step)} ({place(index)})"
            for index in np.argwhere(whole_years.any(axis=2))
        )
        warn(f"The sum is missing in years that some regions lack: {places}.", DataWarning)
    if (cells := lacking & ~whole_years[..., None]).any():
        places = shortlist(map(place, np.argwhere(cells.any(axis=(2, 3)))))
        warn(
            f"The sum is missing at ages for which some regions have no counts: {places}. If "
            "nobody lived or died there, fill those in with .fillna(0).",
            DataWarning,
        )
