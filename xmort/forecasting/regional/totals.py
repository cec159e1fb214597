"""Recognising a total among the regions, by its label or by its numbers.

The deaths of real regions differ by chance. Those of a total match the sum of its parts far more
closely than chance allows.
"""

import re
from collections.abc import Iterator

import numpy as np

from xmort.kernels.arrays import Bools, Floats, Ints

_TOTAL = re.compile(
    r"(grand |national |\w+ )?tota(l|ls|le|lt|al)|nation(al|wide)?|whole( country)?|all( regions"
    r"| states| districts| areas| provinces| counties)?|(ins)?gesamt|ensemble|全国",
    re.IGNORECASE,
)
# A published total may include a few people who belong to no region.
_UNASSIGNED_SHARE = 0.03
# Squared differences between two counts of deaths, over their sum. By chance alone it is 1.
_LEAST_CHANCE = 0.2
# The search for subtotals reads the cells with the most deaths, so many for each region.
_CELLS_PER_REGION, _FEWEST_CELLS = 3, 500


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
    """Each region whose deaths a regression on smaller ones explains, and those with a factor of 1.

    This is Gram-Schmidt orthogonalisation, which passes over the regions that it finds.
    """
    n = len(by_size)
    sums = deaths[by_size].sum(axis=0)
    cells = np.flatnonzero(sums > 0)
    cells = cells[np.argsort(-sums[cells])[: max(_CELLS_PER_REGION * n, _FEWEST_CELLS)]]
    if len(cells) < 2 * n:
        return
    scaled = deaths[np.ix_(by_size, cells)] / np.sqrt(sums[cells])
    products, chance = scaled @ scaled.T, scaled @ sums[cells] ** -0.5
    # Row i combines the regions up to i into a unit vector, orthogonal to the earlier rows'.
    basis = np.zeros((n, n))
    for i in np.flatnonzero(chance > 0):
        along = basis[:i, :i] @ products[i, :i]
        factors, unexplained = along @ basis[:i, :i], products[i, i] - along @ along
        if unexplained > _LEAST_CHANCE * chance[i]:
            basis[i, : i + 1] = np.append(-factors, 1) / np.sqrt(unexplained)
        else:
            yield by_size[i], by_size[:i][abs(factors - 1) < 0.5]
