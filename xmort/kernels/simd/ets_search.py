"""Nash's Nelder-Mead search for the parameters of exponential smoothing.

One search is a long chain of dependent operations, which leaves a processor mostly idle. So each
vector lane runs a search of its own, all take their steps together, and a lane that finishes is
given the next. The stopping point is part of the estimator, so the steps are exactly those of R's
``optim``. Only the logarithm is left out: sums of squares rank vertices just as it does.

A search's ``size`` counts its free parameters: 5, or 4 with phi fixed at 1, or 2 with beta and the
trend fixed at 0 too. Fixed values pass through every step exactly. The vertices that a smaller
simplex lacks are zero, with NaN for a sum of squares, so they are never summed or chosen.
"""

from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel
from xmort.kernels.simd.lanes import WIDTH, bits, fill, load, scratch, store, where

_LEAST_GAIN, _MOST_GAIN = 1e-4, 0.9999
_LEAST_PHI, _MOST_PHI = 0.8, 0.98
_TOLERANCE = 2.0**-26
_MAX_EVALUATIONS = 2000
_LEAST_OBJECTIVE = -1e10

_PARAMETERS, _VERTICES = 5, 6
_ALPHA, _BETA, _PHI, _LEVEL, _TREND = range(_PARAMETERS)
# The rows of _Searches.status.
_LENGTH, _SIZE, _BEST, _EVALUATIONS, _STOP_RATIO, _SPREAD = range(6)
# Where the trial points lie in _Searches.points, after the vertices.
_CENTROID, _FIRST_TRIAL, _SECOND_TRIAL = range(_VERTICES, _VERTICES + 3)


class _Searches(NamedTuple):
    """The searches under way. The last axis of each array is the lane."""

    points: Floats
    """(vertex or trial point, parameter)"""
    squares: Floats
    """(vertex): the sum of squared errors."""
    series: Floats
    """(time)"""
    status: Floats
    """An idle lane has length 0."""


@kernel
def search(series: Floats, rows: Ints, lengths: Ints, sizes: Ints) -> Floats:
    """(search, 6): the alpha, beta, phi, level, trend and objective at which each search stops.

    Each takes the first values of one row of ``series``. It is fastest to list the longest first.
    """
    searches = _Searches(
        scratch((_SECOND_TRIAL + 1) * _PARAMETERS, WIDTH).reshape(-1, _PARAMETERS, WIDTH),
        scratch(_VERTICES, WIDTH),
        scratch(series.shape[1], WIDTH),
        scratch(_SPREAD + 1, WIDTH),
    )
    points, squares, _, status = searches
    found = np.empty((len(rows), _PARAMETERS + 1))
    running = np.zeros(WIDTH, dtype=np.int64)
    started, finished = 0, (1 << WIDTH) - 1
    while True:
        longest = 0
        for lane in range(WIDTH):
            if finished >> lane & 1:
                if status[_LENGTH, lane]:
                    job, best = running[lane], int(status[_BEST, lane])
                    for j in range(_PARAMETERS):
                        found[job, j] = points[best, j, lane]
                    found[job, -1] = _objective(squares[best, lane], lengths[job])
                    status[_LENGTH, lane] = 0
                if started < len(rows):
                    job = running[lane] = started
                    _begin(searches, lane, series[rows[job], : lengths[job]], sizes[job])
                    started += 1
            longest = max(longest, int(status[_LENGTH, lane]))
        if longest == 0:
            return found
        finished = _advance(searches, longest)


@kernel
def _begin(searches: _Searches, lane: int, values: Floats, size: int) -> None:
    """Set up the first simplex, around a line through the first ten values."""
    points, squares, series, status = searches
    for t in range(len(values)):
        series[t, lane] = values[t]
    first = min(10, len(values))
    mean, cross, spread = 0.0, 0.0, 0.0
    for t in range(first):
        mean += values[t]
    mean /= first
    for t in range(first):
        time = t - (first - 1) / 2
        cross += time * (values[t] - mean)
        spread += time * time
    alpha = _LEAST_GAIN + 0.2 * (_MOST_GAIN - _LEAST_GAIN)
    beta = _LEAST_GAIN + 0.1 * (alpha - _LEAST_GAIN) if size > 2 else 0.0
    phi = _LEAST_PHI + 0.99 * (_MOST_PHI - _LEAST_PHI) if size == 5 else 1.0
    trend = cross / spread if size > 2 else 0.0
    start = (alpha, beta, phi, mean - trend * (first + 1) / 2, trend)
    free = (True, size > 2, size == 5, True, size > 2)

    step = 0.0
    for j in range(_PARAMETERS):
        step = max(step, 0.1 * abs(start[j]) * free[j])
        for vertex in range(_VERTICES):
            points[vertex, j, lane] = start[j] if vertex <= size else 0.0
            squares[vertex, lane] = np.nan
    vertex = 0
    for j in range(_PARAMETERS):
        if free[j]:
            vertex += 1
            points[vertex, j, lane] += step
    status[_LENGTH, lane], status[_SIZE, lane], status[_BEST, lane] = len(values), size, 0
    status[_EVALUATIONS, lane], status[_SPREAD, lane] = size + 1, step * size
    _evaluate_simplex(searches, lane)
    tolerance = _TOLERANCE * (abs(_objective(squares[0, lane], len(values))) + _TOLERANCE)
    status[_STOP_RATIO, lane] = np.exp(tolerance / len(values))


@kernel
def _advance(searches: _Searches, longest: int) -> int:
    """Step all searches until some stop; return their lanes as bits."""
    points, squares, series, status = searches
    while True:
        lengths, evaluations = load(status, _LENGTH, 0), load(status, _EVALUATIONS, 0)
        exhausted = evaluations > _MAX_EVALUATIONS
        previous, least = load(status, _BEST, 0), fill(0)
        for vertex in range(_VERTICES):
            least = where(previous == vertex, load(squares, vertex, 0), least)
        best, worst, most = previous, previous, least
        for vertex in range(_VERTICES):
            value = load(squares, vertex, 0)
            best, least = where(value < least, vertex, best), where(value < least, value, least)
            worst, most = where(value > most, vertex, worst), where(value > most, value, most)
        store(where(exhausted, previous, best), status, _BEST, 0)
        converged = ~(most > least * load(status, _STOP_RATIO, 0))
        finished = bits((converged | exhausted) & (lengths > 0))
        if finished:
            return finished

        for j in range(_PARAMETERS):
            high = load(points, 0, j, 0)
            for vertex in range(1, _VERTICES):
                high = where(worst == vertex, load(points, vertex, j, 0), high)
            total = -high
            for vertex in range(_VERTICES):
                total = total + load(points, vertex, j, 0)
            centroid = total / load(status, _SIZE, 0)
            store(centroid, points, _CENTROID, j, 0)
            store(centroid + centroid - high, points, _FIRST_TRIAL, j, 0)
            store(high, points, _SECOND_TRIAL, j, 0)
        at_first = _sum_squares(points, _FIRST_TRIAL, series, status, longest, -1)

        # The second trial goes further if the reflection is the best yet, else halfway back.
        expand, accept = at_first < least, at_first < most
        for j in range(_PARAMETERS):
            centroid, high = load(points, _CENTROID, j, 0), load(points, _SECOND_TRIAL, j, 0)
            kept = where(accept, load(points, _FIRST_TRIAL, j, 0), high)
            second = where(expand, kept + kept - centroid, 0.5 * kept + 0.5 * centroid)
            store(kept, points, _FIRST_TRIAL, j, 0)
            store(second, points, _SECOND_TRIAL, j, 0)
        at_kept = where(accept, at_first, most)
        at_second = _sum_squares(points, _SECOND_TRIAL, series, status, longest, -1)

        better = at_second < at_kept
        for j in range(_PARAMETERS):
            new = where(better, load(points, _SECOND_TRIAL, j, 0), load(points, _FIRST_TRIAL, j, 0))
            for vertex in range(_VERTICES):
                store(where(worst == vertex, new, load(points, vertex, j, 0)), points, vertex, j, 0)
        new = where(better, at_second, at_kept)
        for vertex in range(_VERTICES):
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
    points, status = searches.points, searches.status
    size, best, spread = int(status[_SIZE, lane]), int(status[_BEST, lane]), 0.0
    for vertex in range(size + 1):
        for j in range(_PARAMETERS):
            target = points[best, j, lane]
            points[vertex, j, lane] = 0.5 * (points[vertex, j, lane] - target) + target
            spread += abs(points[vertex, j, lane] - target)
    if spread < status[_SPREAD, lane] and status[_EVALUATIONS, lane] <= _MAX_EVALUATIONS:
        status[_SPREAD, lane] = spread
        status[_EVALUATIONS, lane] += size
        _evaluate_simplex(searches, lane)
    else:
        status[_EVALUATIONS, lane] = np.inf


@kernel
def _evaluate_simplex(searches: _Searches, lane: int) -> None:
    """Evaluate all the vertices of one search together, a vertex to a lane."""
    points, squares, series, status = searches
    n_vertices, length = int(status[_SIZE, lane]) + 1, int(status[_LENGTH, lane])
    for first in range(0, n_vertices, WIDTH):
        count = min(WIDTH, n_vertices - first)
        for slot in range(count):
            for j in range(_PARAMETERS):
                points[_FIRST_TRIAL, j, slot] = points[first + slot, j, lane]
        values = _sum_squares(points, _FIRST_TRIAL, series, status, length, lane)
        store(values, points, _FIRST_TRIAL, 0, 0)
        for slot in range(count):
            squares[first + slot, lane] = points[_FIRST_TRIAL, 0, slot]


@kernel
def _sum_squares(
    points: Floats, trial: int, series: Floats, status: Floats, longest: int, only: int
) -> Floats:
    """In each lane, the sum of squared one-step errors, or infinity outside the bounds.

    Each lane has its own search's series, unless ``only`` names the one that all are to take.
    """
    sizes = load(status, _SIZE, 0) if only < 0 else fill(status[_SIZE, only])
    lengths = load(status, _LENGTH, 0) if only < 0 else fill(longest)
    alpha, beta = load(points, trial, _ALPHA, 0), load(points, trial, _BETA, 0)
    phi = load(points, trial, _PHI, 0)
    level, trend = load(points, trial, _LEVEL, 0), load(points, trial, _TREND, 0)
    allowed = (alpha >= _LEAST_GAIN) & (alpha <= _MOST_GAIN)
    allowed = allowed & ((sizes == 2) | (beta >= _LEAST_GAIN) & (beta <= alpha))
    allowed = allowed & ((sizes < 5) | (phi >= _LEAST_PHI) & (phi <= _MOST_PHI))
    total = where(allowed, 0.0, np.inf)
    for t in range(longest):
        trend = phi * trend
        level = level + trend
        error = (load(series, t, 0) if only < 0 else fill(series[t, only])) - level
        level = level + alpha * error
        trend = trend + beta * error
        total = where(lengths > t, total + error * error, total)
    return where(total < np.inf, total, np.inf)


@kernel
def _objective(squares: float, length: int) -> float:
    return max(length * np.log(squares), _LEAST_OBJECTIVE)


@kernel
def smooth(series: Floats, lengths: Ints, parameters: Floats) -> tuple[Floats, Floats]:
    """The one-step errors (fits, n) and the last level and trend (2, fits)."""
    errors, states = np.empty(series.shape), np.empty((2, len(series)))
    for i in range(len(series)):
        alpha, beta, phi = parameters[0, i], parameters[1, i], parameters[2, i]
        level, trend = parameters[3, i], parameters[4, i]
        for t in range(lengths[i]):
            trend *= phi
            level += trend
            error = errors[i, t] = series[i, t] - level
            level += alpha * error
            trend += beta * error
        states[0, i], states[1, i] = level, trend
    return errors, states
