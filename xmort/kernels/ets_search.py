"""Nash's Nelder-Mead search for the parameters of one form of exponential smoothing.

One search is a long chain of dependent operations, which leaves a processor mostly idle. So each
vector lane runs a search of its own, all take their steps together, and a lane that finishes is
given the next series. The stopping point is part of the estimator, so the steps are exactly those
of R's ``optim``. Only the logarithm is left out: sums of squares rank vertices just as it does.

A point's ``size`` parameters tell its form: (alpha, level), (alpha, beta, level, trend) or
(alpha, beta, phi, level, trend).
"""

from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.lanes import WIDTH, bits, fill, load, scratch, store, where

_LEAST_GAIN, _MOST_GAIN = 1e-4, 0.9999
_LEAST_PHI, _MOST_PHI = 0.8, 0.98
_TOLERANCE = 2.0**-26
_MAX_EVALUATIONS = 2000
_LEAST_OBJECTIVE = -1e10

# The rows of _Searches.status.
_LENGTH, _BEST, _EVALUATIONS, _STOP_RATIO, _SPREAD = range(5)


class _Searches(NamedTuple):
    """The searches under way. The last axis of each array is the lane."""

    simplex: Floats  # (vertex, parameter)
    squares: Floats  # (vertex): the sum of squared errors
    series: Floats  # (time)
    status: Floats  # an idle lane has length 0
    points: Floats  # (3, parameter): working space
    one_series: Floats  # (time): working space


@kernel
def search(series: Floats, lengths: Ints, order: Ints, size: int) -> Floats:
    """(6, fits): the objective, alpha, beta, phi, level and trend at which each search stops.

    ``order`` lists the fits from the longest to the shortest.
    """
    searches = _Searches(
        scratch((size + 1) * size).reshape(size + 1, size, WIDTH),
        scratch(size + 1),
        scratch(series.shape[1]),
        scratch(5),
        scratch(3 * size).reshape(3, size, WIDTH),
        scratch(series.shape[1]),
    )
    found = np.zeros((6, len(series)))
    fits = np.full(WIDTH, -1)
    started, finished = 0, (1 << WIDTH) - 1
    while True:
        longest = 0
        for lane in range(WIDTH):
            if finished >> lane & 1:
                if fits[lane] >= 0:
                    _report(searches, lane, found, fits[lane])
                searches.status[_LENGTH, lane] = 0
                if started < len(order):
                    fit = fits[lane] = order[started]
                    started += 1
                    _begin(searches, lane, series[fit, : lengths[fit]])
            longest = max(longest, int(searches.status[_LENGTH, lane]))
        if longest == 0:
            return found
        finished = _advance(searches, longest)


@kernel
def _begin(searches: _Searches, lane: int, values: Floats) -> None:
    """Set up the first simplex, around a line through the first ten values."""
    simplex, status, size = searches.simplex, searches.status, searches.simplex.shape[1]
    for t in range(len(values)):
        searches.series[t, lane] = values[t]
    first = min(10, len(values))
    mean, cross, spread = 0.0, 0.0, 0.0
    for t in range(first):
        mean += values[t]
    mean /= first
    for t in range(first):
        time = t - (first - 1) / 2
        cross += time * (values[t] - mean)
        spread += time * time
    alpha = simplex[0, 0, lane] = _LEAST_GAIN + 0.2 * (_MOST_GAIN - _LEAST_GAIN)
    if size == 2:
        simplex[0, 1, lane] = mean
    else:
        simplex[0, 1, lane] = _LEAST_GAIN + 0.1 * (alpha - _LEAST_GAIN)
        if size == 5:
            simplex[0, 2, lane] = _LEAST_PHI + 0.99 * (_MOST_PHI - _LEAST_PHI)
        slope = simplex[0, size - 1, lane] = cross / spread
        simplex[0, size - 2, lane] = mean - slope * (first + 1) / 2
    step = 0.0
    for j in range(size):
        step = max(step, 0.1 * abs(simplex[0, j, lane]))
    for vertex in range(1, size + 1):
        for j in range(size):
            simplex[vertex, j, lane] = simplex[0, j, lane] + (step if j == vertex - 1 else 0.0)
    status[_LENGTH, lane], status[_BEST, lane] = len(values), 0
    status[_EVALUATIONS, lane], status[_SPREAD, lane] = size + 1, step * size
    _evaluate_simplex(searches, lane)
    tolerance = _TOLERANCE * (abs(_objective(searches.squares[0, lane], len(values))) + _TOLERANCE)
    status[_STOP_RATIO, lane] = np.exp(tolerance / len(values))


@kernel
def _advance(searches: _Searches, longest: int) -> int:
    """Step all searches until some stop; return their lanes as bits."""
    simplex, squares, series, status, points, _ = searches
    size = simplex.shape[1]
    centroid, reflected, second = points[0], points[1], points[2]
    while True:
        lengths, evaluations = load(status, _LENGTH, 0), load(status, _EVALUATIONS, 0)
        exhausted = evaluations > _MAX_EVALUATIONS
        previous, least = load(status, _BEST, 0), fill(0)
        for vertex in range(size + 1):
            least = where(previous == vertex, load(squares, vertex, 0), least)
        best, worst, most = previous, previous, least
        for vertex in range(size + 1):
            value = load(squares, vertex, 0)
            best, least = where(value < least, vertex, best), where(value < least, value, least)
            worst, most = where(value > most, vertex, worst), where(value > most, value, most)
        store(where(exhausted, previous, best), status, _BEST, 0)
        converged = ~(most > least * load(status, _STOP_RATIO, 0))
        finished = bits((converged | exhausted) & (lengths > 0))
        if finished:
            return finished

        for j in range(size):
            high = load(simplex, 0, j, 0)
            for vertex in range(1, size + 1):
                high = where(worst == vertex, load(simplex, vertex, j, 0), high)
            total = -high
            for vertex in range(size + 1):
                total = total + load(simplex, vertex, j, 0)
            middle = total / size
            store(middle, centroid, j, 0)
            store(middle + middle - high, reflected, j, 0)
            store(high, second, j, 0)
        at_reflected = _sum_squares(reflected, series, lengths, longest)

        # The second trial goes further if the reflection is the best yet, else halfway back.
        expand, accept = at_reflected < least, at_reflected < most
        for j in range(size):
            middle = load(centroid, j, 0)
            kept = where(accept, load(reflected, j, 0), load(second, j, 0))
            store(kept, reflected, j, 0)
            store(where(expand, kept + kept - middle, 0.5 * kept + 0.5 * middle), second, j, 0)
        at_kept = where(accept, at_reflected, most)
        at_second = _sum_squares(second, series, lengths, longest)

        better = at_second < at_kept
        for j in range(size):
            new = where(better, load(second, j, 0), load(reflected, j, 0))
            for vertex in range(size + 1):
                old = load(simplex, vertex, j, 0)
                store(where(worst == vertex, new, old), simplex, vertex, j, 0)
        new = where(better, at_second, at_kept)
        for vertex in range(size + 1):
            store(where(worst == vertex, new, load(squares, vertex, 0)), squares, vertex, 0)
        store(evaluations + 2, status, _EVALUATIONS, 0)
        stuck = bits(~(accept | better) & (lengths > 0))
        if stuck:
            for lane in range(WIDTH):
                if stuck >> lane & 1:
                    _shrink(searches, lane)


@kernel
def _shrink(searches: _Searches, lane: int) -> None:
    """Move every vertex halfway to the best, and stop if that gains nothing."""
    simplex, status, size = searches.simplex, searches.status, searches.simplex.shape[1]
    best, spread = int(status[_BEST, lane]), 0.0
    for vertex in range(size + 1):
        for j in range(size):
            target = simplex[best, j, lane]
            simplex[vertex, j, lane] = 0.5 * (simplex[vertex, j, lane] - target) + target
            spread += abs(simplex[vertex, j, lane] - target)
    if spread < status[_SPREAD, lane] and status[_EVALUATIONS, lane] <= _MAX_EVALUATIONS:
        status[_SPREAD, lane] = spread
        status[_EVALUATIONS, lane] += size
        _evaluate_simplex(searches, lane)
    else:
        status[_EVALUATIONS, lane] = np.inf


@kernel
def _evaluate_simplex(searches: _Searches, lane: int) -> None:
    """Evaluate all the vertices of one search together, a vertex to a lane."""
    simplex, squares, series, status, points, one_series = searches
    size, length = simplex.shape[1], int(status[_LENGTH, lane])
    for t in range(length):
        store(fill(series[t, lane]), one_series, t, 0)
    for vertex in range(size + 1):
        for j in range(size):
            points[0, j, vertex] = simplex[vertex, j, lane]
    store(_sum_squares(points[0], one_series, fill(length), length), points, 1, 0, 0)
    for vertex in range(size + 1):
        squares[vertex, lane] = points[1, 0, vertex]


@kernel
def _sum_squares(point: Floats, series: Floats, lengths: Floats, longest: int) -> Floats:
    """In each lane, the sum of squared one-step errors, or infinity outside the bounds."""
    size = len(point)
    alpha, beta, phi = load(point, 0, 0), fill(0), fill(1)
    level, trend = load(point, 1, 0), fill(0)
    total = where((alpha >= _LEAST_GAIN) & (alpha <= _MOST_GAIN), 0.0, np.inf)
    if size > 2:
        beta, level, trend = load(point, 1, 0), load(point, size - 2, 0), load(point, size - 1, 0)
        total = where((beta >= _LEAST_GAIN) & (beta <= alpha), total, np.inf)
    if size == 5:
        phi = load(point, 2, 0)
        total = where((phi >= _LEAST_PHI) & (phi <= _MOST_PHI), total, np.inf)
    for t in range(longest):
        trend = phi * trend
        level = level + trend
        error = load(series, t, 0) - level
        level = level + alpha * error
        trend = trend + beta * error
        total = where(lengths > t, total + error * error, total)
    return where(total < np.inf, total, np.inf)


@kernel
def _report(searches: _Searches, lane: int, found: Floats, fit: int) -> None:
    best = int(searches.status[_BEST, lane])
    point = searches.simplex[best, :, lane]
    size = len(point)
    found[0, fit] = _objective(searches.squares[best, lane], int(searches.status[_LENGTH, lane]))
    found[1, fit] = point[0]
    found[2, fit] = point[1] if size > 2 else 0.0
    found[3, fit] = point[2] if size == 5 else 1.0
    found[4, fit] = point[max(size - 2, 1)]
    found[5, fit] = point[size - 1] if size > 2 else 0.0


@kernel
def _objective(squares: float, length: int) -> float:
    return max(length * np.log(squares), _LEAST_OBJECTIVE)
