"""From transformed curves to valid shares of deaths.

The curves are inverted a block at a time, one curve to a vector lane, so that a block stays in the
fastest cache and a curve's result does not depend on its neighbours.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.quantiles import by_network, network_for, quantiles
from xmort.kernels.simd.lanes import WIDTH, bits, fill, load, power_of_two, scratch, store, where

LOGIT, CLOGLOG, LOG = range(3)
_LN2 = math.log(2)
# ln 2 in two parts, the first so short that its whole multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52
_TAYLOR = tuple(1 / math.factorial(n) for n in range(2, 14))


class DrawnCurves(NamedTuple):
    """Curves (member, draw, point), given by their parts so that they need never be stored.

    Each is a past year's base curve, plus some shapes times their drawn scores.
    """

    bases: Floats
    """(member, year, point)"""
    years: Ints
    """(draw)"""
    shapes: Floats
    """(member, shape, point)"""
    series: Ints
    """(member, shape): the row of ``scores`` that multiplies each shape."""
    scores: Floats
    """(series, draw)"""

    def values(self) -> Floats:
        curves = self.scores[self.series].swapaxes(1, 2) @ self.shapes
        curves += self.bases[:, self.years]
        return curves


def logit_to_deaths(curves: Floats) -> Floats:
    """Shares (..., m) from logits of their running sum (..., m - 1), sorted first along age."""
    return _to_deaths(curves, LOGIT)


def cloglog_to_deaths(curves: Floats) -> Floats:
    """Shares (..., m) from log cumulative hazards (..., m - 1), sorted first along age."""
    return _to_deaths(curves, CLOGLOG)


def log_to_deaths(curves: Floats) -> Floats:
    """Shares (..., m) from their logarithms (..., m), up to any constant."""
    return _to_deaths(curves, LOG)


def draws_to_deaths(curves: DrawnCurves, link: int) -> Floats:
    """Shares (member, draw, age) from curves on the scale ``LOGIT``, ``CLOGLOG`` or ``LOG``."""
    n_members, _, n_points = curves.bases.shape
    deaths = np.empty((n_members, len(curves.years), n_points + (link != LOG)))
    _invert(*curves, link, deaths)
    return deaths


def quantiles_of_deaths(
    steps: Iterable[DrawnCurves], link: int, probabilities: Sequence[float]
) -> Floats:
    """(step, probability, member, age), for steps that differ only in their years and scores.

    One call does them all, because each return to Python may have to wait for the GIL.
    """
    first = next(later := iter(steps))
    steps, network = chain([first], later), network_for(len(first.years), probabilities)
    if network is None:
        return np.array([quantiles(draws_to_deaths(step, link), probabilities) for step in steps])
    years, scores = map(np.array, zip(*((step.years, step.scores) for step in steps), strict=True))
    return _invert_and_reduce(first.bases, years, first.shapes, first.series, scores, link, network)


def _to_deaths(curves: Floats, link: int) -> Floats:
    *others, n_points = np.shape(curves)
    count = math.prod(others)
    bases = np.asarray(curves, dtype=float).reshape(1, count, n_points)
    no_shapes = np.empty((1, 0, n_points)), np.empty((1, 0), dtype=np.int64), np.empty((0, count))
    deaths = draws_to_deaths(DrawnCurves(bases, np.arange(count), *no_shapes), link)
    return deaths.reshape(*others, deaths.shape[-1])


@kernel
def _invert_and_reduce(
    bases: Floats,
    years: Ints,
    shapes: Floats,
    series: Ints,
    scores: Floats,
    link: int,
    network: tuple[Ints, Ints, int, Floats],
) -> Floats:
    n_members, _, n_points = bases.shape
    n_ages, n_quantiles = n_points + (link != LOG), len(network[-1])
    found = np.empty((len(years), n_quantiles, n_members, n_ages))
    deaths = np.empty((1, years.shape[1], n_ages))
    for step, member in np.ndindex(len(years), n_members):
        one = slice(member, member + 1)
        _invert(bases[one], years[step], shapes[one], series[one], scores[step], link, deaths)
        reduced = by_network(deaths, *network)
        for k, age in np.ndindex(n_quantiles, n_ages):
            found[step, k, member, age] = reduced[k, 0, age]
    return found


@kernel
def _invert(
    bases: Floats,
    years: Ints,
    shapes: Floats,
    series: Ints,
    scores: Floats,
    link: int,
    deaths: Floats,
) -> None:
    n_members, n_draws, n_ages = deaths.shape
    _, n_shapes, n_points = shapes.shape
    block, weights = scratch(n_ages), scratch(n_shapes)
    for member in range(n_members):
        for first in range(0, n_draws, WIDTH):
            count = min(WIDTH, n_draws - first)
            for lane in range(count):
                year = years[first + lane]
                for point in range(n_points):
                    block[point, lane] = bases[member, year, point]
                for shape in range(n_shapes):
                    weights[shape, lane] = scores[series[member, shape], first + lane]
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
            for lane in range(count):
                for age in range(n_ages):
                    deaths[member, first + lane, age] = block[age, lane]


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
