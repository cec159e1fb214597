"""Random numbers, and valid shares of deaths from drawn curves. numba is loaded on first use."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.quantiles import MOST_DRAWS_FOR_NETWORK, interpolate, positions, quantiles
from xmort.kernels.simd import CLOGLOG, LOG, LOGIT, MANY_VALUES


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
    twins: Ints | None = None
    """(draw): the first draw with the same year and scores, if some repeat, as a bootstrap's do."""

    @property
    def originals(self) -> Ints:
        """(draw): the draw whose deaths each can copy, or else itself."""
        return np.arange(len(self.years)) if self.twins is None else self.twins

    def values(self) -> Floats:
        curves = self.scores[self.series].swapaxes(1, 2) @ self.shapes
        curves += self.bases[:, self.years]
        return curves


def standard_normal(generator: np.random.Generator, n_rows: int, n_columns: int) -> Floats:
    """The generator's own normal numbers. Compiled code draws many of them twice as fast."""
    if n_rows * n_columns < MANY_VALUES:
        return generator.standard_normal((n_rows, n_columns))
    from xmort.kernels.simd.paths import normal_numbers

    return normal_numbers(generator, n_rows, n_columns)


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
    from xmort.kernels.simd.inversion import invert

    n_members, _, n_points = curves.bases.shape
    deaths = np.empty((n_members, len(curves.years), n_points + (link != LOG)))
    invert(*curves[:-1], curves.originals, link, deaths)
    return deaths


def quantiles_of_deaths(
    steps: Iterable[DrawnCurves], link: int, probabilities: Sequence[float]
) -> Floats:
    """(step, probability, member, age), for steps that differ only in their draws.

    One call does them all, because each return to Python may have to wait for the GIL.
    """
    from xmort.kernels.simd.inversion import invert_and_rank
    from xmort.kernels.simd.sorting import network

    first = next(later := iter(steps))
    bases, shapes, series, n_draws = first.bases, first.shapes, first.series, len(first.years)
    if n_draws > MOST_DRAWS_FOR_NETWORK:
        return _by_sorting(chain([first], later), link, probabilities)
    steps = [first, *later]
    years, scores = np.array([s.years for s in steps]), np.array([s.scores for s in steps])
    if not all(np.isfinite(part).all() for part in (bases, shapes, scores)):
        return _by_sorting(steps, link, probabilities)
    ranks, fractions = positions(n_draws, probabilities)
    plan = network(n_draws, tuple(ranks.tolist()))
    originals = np.array([step.originals for step in steps])
    ranked = invert_and_rank(bases, years, shapes, series, scores, originals, link, plan)
    return interpolate(ranked, fractions).swapaxes(0, 1)


def _by_sorting(steps: Iterable[DrawnCurves], link: int, probabilities: Sequence[float]) -> Floats:
    return np.array([quantiles(draws_to_deaths(step, link), probabilities) for step in steps])


def _to_deaths(curves: Floats, link: int) -> Floats:
    *others, n_points = np.shape(curves)
    count = math.prod(others)
    bases = np.asarray(curves, dtype=float).reshape(1, count, n_points)
    no_shapes = np.empty((1, 0, n_points)), np.empty((1, 0), dtype=np.int64), np.empty((0, count))
    deaths = draws_to_deaths(DrawnCurves(bases, np.arange(count), *no_shapes), link)
    return deaths.reshape(*others, deaths.shape[-1])
