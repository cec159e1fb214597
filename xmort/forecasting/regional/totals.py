"""Recognising a total among the regions, by its label or by its numbers.

The deaths of real regions differ by chance. Those of a total match the sum of its parts far more
closely than chance allows. In life tables, a total's chance scatter is the mean of its parts'.
"""

import re
from collections.abc import Iterator

import numpy as np

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths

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


def is_total(label: object) -> bool:
    """Whether a label, such as ``Total`` or ``All regions``, says that it is not a region."""
    return bool(_TOTAL.fullmatch(str(label).strip()))


def totals_by_numbers(deaths: Floats, exposure: Floats, regions: Bools) -> Bools:
    """Which of ``regions`` are the sum of two or more others. The counts begin with the regions."""
    found = np.zeros(len(regions), dtype=bool)
    if regions.sum() < 3:
        return found
    deaths, exposure = (values.reshape(len(regions), -1) for values in (deaths, exposure))
    sizes = np.max(exposure, axis=1, where=np.isfinite(exposure), initial=0)
    by_size = np.flatnonzero(regions)[np.argsort(sizes[regions], kind="stable")]

    def adds_up(total: int, parts: Ints) -> bool:
        return len(parts) > 1 and _adds_up(deaths, exposure, total, parts)

    dependent = dict(_dependent_regions(deaths, by_size))
    subtotals = [total for total, parts in dependent.items() if adds_up(total, parts)]
    # Smoothed or expected deaths depend on each other anyway, and some add up by accident.
    found[subtotals] = 2 * len(subtotals) >= len(dependent)
    *rest, largest = by_size[~found[by_size]]
    found[largest] = adds_up(largest, np.array(rest))
    return found


def totals_by_scatter(deaths: Floats, regions: Bools) -> Bools:
    """Which of ``regions`` have a life table (region, other, year, age) that is a mean of others.

    Graduated tables and forecasts have no scatter, and so none is found among them.
    """
    found, rows = np.zeros(len(regions), dtype=bool), np.flatnonzero(regions)
    # Chance outweighs all else in the younger half of the ages.
    qx = qx_from_deaths(deaths[rows])[..., 1 : deaths.shape[-1] // 2]
    usual = np.nansum(qx, axis=(0, 2), keepdims=True)
    scatter = np.diff(np.diff(qx / np.sqrt(np.maximum(usual, 1e-12)), axis=2), axis=3)
    known = np.isfinite(scatter).all(axis=0)
    if len(rows) < 3 or known.sum() < max(4 * len(rows), _FEWEST_CELLS // 5):
        return found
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
        found[rows[by_size[i]]] = independent and abs(factors.sum() - 1) < 0.2
    return found


def _adds_up(deaths: Floats, exposure: Floats, total: int, parts: Ints) -> bool:
    for counts in (exposure, deaths):
        own, rest = counts[total], counts[parts].sum(axis=0)
        both = np.isfinite(own + rest)
        own, rest = own[both], rest[both]
        if not abs(rest.sum() - own.sum()) < _UNASSIGNED_SHARE * own.sum():
            return False
    squares = ((own - rest * own.sum() / rest.sum()) ** 2).sum()
    return bool(squares < _LEAST_CHANCE * 2 * own.sum())


def _dependent_regions(deaths: Floats, by_size: Ints) -> Iterator[tuple[int, Ints]]:
    """Each region whose deaths smaller ones explain, and those that have a factor of 1 in it."""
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

    This is Gram-Schmidt orthogonalisation, which passes over the vectors that it finds.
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
