"""The compiled inverse transforms behind ``kernels/draws.py``.

The curves are inverted a block at a time, one curve to a vector lane, so that a block stays in the
fastest cache and a curve's result does not depend on its neighbours.
"""

import math

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.simd import LOG, LOGIT
from xmort.kernels.simd.lanes import WIDTH, bits, fill, load, power_of_two, scratch, store, where
from xmort.kernels.simd.sorting import rank_columns, whole_vectors

_LN2 = math.log(2)
# ln 2 in two parts, the first so short that its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(n) for n in range(2, 14))


@kernel
def invert_and_rank(
    bases: Floats,
    years: Ints,
    shapes: Floats,
    series: Ints,
    scores: Floats,
    originals: Ints,
    link: int,
    network: tuple[Ints, Ints, int],
) -> Floats:
    """(rank, step, member, age), where the arrays along draws have a first axis of steps."""
    comparisons, outputs, n_rows = network
    n_members, n_ages = len(bases), bases.shape[2] + (link != LOG)
    found = np.empty((len(outputs), len(years), n_members, n_ages))
    block = scratch(n_rows, whole_vectors(n_ages))
    deaths = block.reshape(1, *block.shape)
    for step, member in np.ndindex(len(years), n_members):
        one = slice(member, member + 1)
        curves = bases[one], years[step], shapes[one], series[one], scores[step]
        invert(*curves, originals[step], link, deaths)
        ranked = rank_columns(block, years.shape[1], comparisons, outputs)
        for rank, age in np.ndindex(len(outputs), n_ages):
            found[rank, step, member, age] = ranked[rank, age]
    return found


@kernel
def invert(
    bases: Floats,
    years: Ints,
    shapes: Floats,
    series: Ints,
    scores: Floats,
    originals: Ints,
    link: int,
    deaths: Floats,
) -> None:
    """Fill ``deaths`` (member, draw, age), which may be padded, from a ``DrawnCurves``."""
    n_members, n_shapes, n_points = shapes.shape
    n_draws, n_ages = len(years), n_points + (link != LOG)
    block, weights = scratch(n_ages, WIDTH), scratch(n_shapes, WIDTH)
    distinct = np.flatnonzero(originals == np.arange(n_draws))
    for member in range(n_members):
        for first in range(0, len(distinct), WIDTH):
            draws = distinct[first : first + WIDTH]
            for lane in range(len(draws)):
                base = bases[member, years[draws[lane]]]
                for point in range(n_points):
                    block[point, lane] = base[point]
                for shape in range(n_shapes):
                    weights[shape, lane] = scores[series[member, shape], draws[lane]]
            for point in range(n_points):
                curve = load(block, point, 0)
                for shape in range(n_shapes):
                    curve = curve + shapes[member, shape, point] * load(weights, shape, 0)
                store(curve, block, point, 0)
            if link == LOG:
                _exponentiate_and_rescale(block)
            else:
                _sort(block, n_points)
                _difference(block, link)
            for lane in range(len(draws)):
                of_draw = deaths[member, draws[lane]]
                for age in range(n_ages):
                    of_draw[age] = block[age, lane]
        _copy_repeats(deaths[member], originals)


@kernel
def _copy_repeats(deaths: Floats, originals: Ints) -> None:
    for draw, original in enumerate(originals):
        if original != draw:
            for age in range(deaths.shape[1]):
                deaths[np.uint64(draw), age] = deaths[np.uint64(original), age]


@kernel
def _sort(block: Floats, n_points: int) -> None:
    """Insertion sort, since nearly every curve is nearly in order."""
    for point in range(1, n_points):
        later = load(block, point, 0)
        for place in range(point - 1, -1, -1):
            earlier = load(block, place, 0)
            swap = later < earlier
            if not bits(swap):
                break
            store(where(swap, earlier, later), block, place + 1, 0)
            later = where(swap, later, earlier)
            store(later, block, place, 0)


@kernel
def _difference(block: Floats, link: int) -> None:
    """Replace sorted curves by the steps of their distribution function.

    That function is held as 0 plus the share dead up to the median age, and as 1 minus the share
    alive beyond it, so that small shares keep their precision at both ends.
    """
    whole, part = fill(0), fill(0)
    for age in range(len(block) - 1):
        curve = load(block, age, 0)
        if link == LOGIT:
            old = curve > 0
            scale, rest = _exp(where(old, -curve, curve))
            odds = scale + scale * rest
            new_part = where(old, -odds, odds) / (1 + odds)
        else:
            scale, rest = _exp(curve)
            hazard = scale + scale * rest
            old = hazard > _LN2
            scale, rest = _exp(-hazard)
            new_part = where(old, 0.0, 1.0) - scale - scale * rest
        new_whole = where(old, 1.0, 0.0)
        share = (new_part - part) + (new_whole - whole)
        store(where(share < 0, 0.0, share), block, age, 0)
        whole, part = new_whole, new_part
    store((1 - whole) - part, block, len(block) - 1, 0)


@kernel
def _exponentiate_and_rescale(block: Floats) -> None:
    highest, total = fill(-np.inf), fill(0)
    for age in range(len(block)):
        curve = load(block, age, 0)
        highest = where(curve > highest, curve, highest)
    for age in range(len(block)):
        scale, rest = _exp(load(block, age, 0) - highest)
        size = scale + scale * rest
        store(size, block, age, 0)
        total = total + size
    factor = 1 / total
    for age in range(len(block)):
        store(load(block, age, 0) * factor, block, age, 0)


@kernel
def _exp(x: Floats) -> tuple[Floats, Floats]:
    """``exp(x) = scale * (1 + rest)``, to rounding. It is 0 below 1e-308 and never infinite."""
    x = where(x < -709.2, -709.2, x)
    x = where(x > 709.0, 709.0, x)
    doublings = (x * (1 / _LN2) + _ROUNDER) - _ROUNDER
    r = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    r2 = r * r
    r4 = r2 * r2
    c = _TAYLOR
    low = (c[0] + c[1] * r) + (c[2] + c[3] * r) * r2
    middle = (c[4] + c[5] * r) + (c[6] + c[7] * r) * r2
    high = (c[8] + c[9] * r) + (c[10] + c[11] * r) * r2
    return power_of_two(doublings), r + r2 * (low + r4 * (middle + r4 * high))
