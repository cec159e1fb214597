"""Which regions count towards a sum: not an empty one, and not a total of the others."""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.counts import Counts
from xmort.core.labels import (
    describe,
    has_both_sexes,
    shortlist,
    spans,
    year_step,
)
from xmort.core.table import Table
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths

_SCATTER_YEARS = 40
# Warn of a region with no deaths if it would have more than this many at the pooled rates.
_MISSED_DEATHS = 20
# No population has a lower death rate from this age on.
_OLD_AGE, _LOWEST_OLD_RATE = 85, 0.08


def counted_regions(data: Table | Counts, dim: str, *, refuse_totals: bool = False) -> xr.Variable:
    """Whether each population of a life table or of counts is to be added along ``dim``.

    Whatever is left out, or leaves the sum with missing values, is reported when it is computed.
    """
    if isinstance(data, Table):
        arrays, samples = [data.deaths.isel(age=[0])], [_recent_years(data.deaths, dim)]
    else:
        arrays, samples = [data.deaths, data.exposure], []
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
            by_numbers = totals_by_numbers(deaths, exposure[0], filled.any(axis=1) & ~named)
            _report_deathless(labels[dim], deaths, exposure[0], dim)
            _report_shared_exposure(deaths, exposure[0], first["age"].values, dim)
        else:
            by_numbers = totals_by_scatter(values[-1], filled.any(axis=1) & ~named)
        _report_totals(labels[dim], by_numbers, dim, "by its numbers", refuse=refuse_totals)
        totals |= by_numbers
        counted = filled & ~totals[:, None]
        _report_gaps(labels, years, known, counted, ~filled & ~totals[:, None])
        return counted.reshape([len(names) for names in labels.values()])

    order = [*dims, *(d for d in ("year", "age") if d in first.dims)]
    variables = [array.variable.transpose(*order) for array in arrays]
    return in_one_task(count, [*variables, *samples], dims, bool)


def _report_shared_exposure(deaths: Floats, exposure: Floats, ages: Ints, dim: str) -> None:
    """Causes of death under another name: the same people in each, and too few deaths for all."""
    old = np.isfinite(deaths + exposure) & (ages >= _OLD_AGE)
    if len(exposure) < 2 or deaths.sum(where=old) >= _LOWEST_OLD_RATE * exposure.sum(where=old):
        return
    if np.array_equal(np.fmin.reduce(exposure), np.fmax.reduce(exposure), equal_nan=True):
        warn(
            f"The exposures are the same along `{dim}`, and were added up, which leaves too few "
            "deaths for so many people. If its labels are causes of death, which share one "
            f"exposure, say so with .rename({{{dim!r}: 'cause'}}).",
            DataWarning,
        )


def _recent_years(table: xr.DataArray, dim: str) -> xr.Variable:
    """The last 40 years, for detecting totals: (region, sex, year, age) under other names."""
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
    if not (names := [labels[i] for i in np.flatnonzero(totals).tolist()]):
        return
    fact = f"{shortlist(map(repr, names))} is, {evidence}, a total of others along `{dim}`"
    if refuse:
        raise TableError(
            f"{fact}, and would be counted twice. Leave it out, as in .drop_sel({dim}={names}), "
            "or pick the regions with --population. `aggregate` gives the forecast of the total."
        )
    warn(f"{fact}. It is left out of the sum, so as not to count anyone twice.", DataWarning)


def _report_deathless(labels: Sequence[Any], deaths: Floats, exposure: Floats, dim: str) -> None:
    deathless = ~(deaths > 0).any(axis=(2, 3))
    if not deathless.any():
        return
    rates = np.nansum(deaths, axis=0) / np.maximum(np.nansum(exposure, axis=0), 1)
    missed = np.nansum(exposure * rates, axis=(2, 3), where=deaths == 0)
    if (rows := np.flatnonzero((deathless & (missed > _MISSED_DEATHS)).any(axis=1))).size:
        places = shortlist(describe({dim: labels[i]}) for i in rows.tolist())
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
        sizes = [len(names) for names in labels.values()]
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


# Recognising a total among the regions, by its label or by its numbers.
#
# The deaths of real regions differ by chance. Those of a total match the sum of its parts far more
# closely than chance allows. In life tables, a total's chance scatter is the mean of its parts'.

_TOTAL = re.compile(
    r"(grand |national |\w+ )?tota(l|ls|le|lt|al)|nation(al|wide)?|whole( country)?|all( regions"
    r"| states| districts| areas| provinces| counties)?|(ins)?gesamt|ensemble|全国",
    re.IGNORECASE,
)
# A published total may include a few people who belong to no region.
_UNASSIGNED_SHARE = 0.03
# Squared differences between two counts of deaths, over their sum. By chance alone it is 1.
_LEAST_CHANCE = 0.2
# The search for subtotals reads the cells with the most deaths: this many for each region.
_CELLS_PER_REGION, _FEWEST_CELLS = 3, 500
# The share of a total's scatter that its parts may leave unexplained, as their weights vary by age.
_UNEXPLAINED_SCATTER = 0.15
_SMALLEST_PART = 0.02


def without_total_sex(data: Any) -> Any:
    """Before a sum or a mean over the sexes, where "total" would count everyone twice."""
    is_spare = has_both_sexes(data) and "total" in data["sex"].values
    return data.drop_sel(sex="total") if is_spare else data


def is_total(label: object) -> bool:
    """Whether a label, such as ``Total`` or ``All regions``, says that it is not a region."""
    return bool(_TOTAL.fullmatch(str(label).strip()))


def totals_by_numbers(deaths: Floats, exposure: Floats, regions: Bools) -> Bools:
    """Which of ``regions`` are the sum of two or more others. The counts begin with the regions."""
    totals = np.zeros(len(regions), dtype=bool)
    if regions.sum() < 3:
        return totals
    deaths, exposure = (values.reshape(len(regions), -1) for values in (deaths, exposure))
    sizes = np.max(exposure, axis=1, where=np.isfinite(exposure), initial=0)
    by_size = np.flatnonzero(regions)[np.argsort(sizes[regions], kind="stable")]

    def adds_up(total: int, parts: Ints) -> bool:
        return len(parts) > 1 and _adds_up(deaths, exposure, total, parts)

    dependent = dict(_dependent_regions(deaths, by_size))
    subtotals = [total for total, parts in dependent.items() if adds_up(total, parts)]
    # Smoothed or expected deaths depend on each other anyway, and some add up by accident.
    totals[subtotals] = 2 * len(subtotals) >= len(dependent)
    *smaller, largest = by_size[~totals[by_size]]
    totals[largest] = adds_up(largest, np.array(smaller))
    return totals


def totals_by_scatter(deaths: Floats, regions: Bools) -> Bools:
    """Which of ``regions`` have a life table (region, other, year, age) that is a mean of others.

    Graduated tables and forecasts have no scatter, and so none is found among them.
    """
    totals, rows = np.zeros(len(regions), dtype=bool), np.flatnonzero(regions)
    # Chance outweighs all else in the younger half of the ages.
    qx = qx_from_deaths(deaths[rows])[..., 1 : deaths.shape[-1] // 2]
    usual = np.nansum(qx, axis=(0, 2), keepdims=True)
    scatter = np.diff(np.diff(qx / np.sqrt(np.maximum(usual, 1e-12)), axis=2), axis=3)
    known = np.isfinite(scatter).all(axis=0)
    if len(rows) < 3 or known.sum() < max(4 * len(rows), _FEWEST_CELLS // 5):
        return totals
    scatter = np.where(known, scatter, 0)
    squares = (scatter**2).sum(axis=(1, 2, 3))
    # Differences of independent errors have the correlation -1/2 with their neighbours.
    by_chance = (scatter[..., 1:] * scatter[..., :-1]).sum(axis=(1, 2, 3)) < -squares / 4
    by_size = np.flatnonzero(by_chance)[np.argsort(-squares[by_chance], kind="stable")]
    flat = scatter[by_size][:, known]
    products = flat @ flat.T
    for i, factors in _regressions(products, _UNEXPLAINED_SCATTER * squares[by_size]):
        parts = np.flatnonzero(factors > _SMALLEST_PART * factors.max(initial=0))
        sizes = np.sqrt(products[parts, parts])
        alike = products[np.ix_(parts, parts)] / np.outer(sizes, sizes) > 0.5
        independent = len(parts) > 1 and alike.sum() == len(parts)
        totals[rows[by_size[i]]] = independent and abs(factors.sum() - 1) < 0.2
    return totals


def _adds_up(deaths: Floats, exposure: Floats, total: int, parts: Ints) -> bool:
    for counts in (exposure, deaths):
        published, summed = counts[total], counts[parts].sum(axis=0)
        known = np.isfinite(published + summed)
        published, summed = published[known], summed[known]
        if not abs(summed.sum() - published.sum()) < _UNASSIGNED_SHARE * published.sum():
            return False
    squares = ((published - summed * published.sum() / summed.sum()) ** 2).sum()
    return bool(squares < _LEAST_CHANCE * 2 * published.sum())


def _dependent_regions(deaths: Floats, by_size: Ints) -> Iterator[tuple[int, Ints]]:
    """Regions that are linear combinations of smaller ones, each with its parts of factor 1."""
    n = len(by_size)
    sums = deaths[by_size].sum(axis=0)
    cells = np.flatnonzero(sums > 0)
    cells = cells[np.argsort(-sums[cells])[: max(_CELLS_PER_REGION * n, _FEWEST_CELLS)]]
    if len(cells) < 2 * n:
        return
    scaled = deaths[np.ix_(by_size, cells)] / np.sqrt(sums[cells])
    products, chance = scaled @ scaled.T, scaled @ sums[cells] ** -0.5
    for i, factors in _regressions(products, _LEAST_CHANCE * chance):
        yield by_size[i], by_size[:i][abs(factors - 1) < 0.5]


def _regressions(products: Floats, limits: Floats) -> Iterator[tuple[int, Floats]]:
    """Each vector that earlier ones explain to within its limit, and their factors.

    This is Gram-Schmidt orthogonalisation, which leaves such dependent vectors out of its basis.
    """
    # Row i combines the vectors up to i into a unit vector, orthogonal to the earlier rows'.
    basis = np.zeros(products.shape)
    for i in np.flatnonzero(limits > 0).tolist():
        along = basis[:i, :i] @ products[i, :i]
        factors, unexplained = along @ basis[:i, :i], products[i, i] - along @ along
        if unexplained > limits[i]:
            basis[i, : i + 1] = np.append(-factors, 1) / np.sqrt(unexplained)
        else:
            yield i, factors
