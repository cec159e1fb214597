"""Smoothing: of death rates over age, and of a series over its down-weighted years.

Over age, the smoother is a P-spline (Eilers and Marx, 1996) with a Poisson likelihood, so it
takes zeros. Its knots are evenly spaced in age to the power 0.4, to follow the fall in childhood.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.base import Training

_AGE_POWER, _SEGMENTS = 0.4, 30
_RISING_FROM = 65
# AIC chooses among these weights of the second differences, on a sample of the curves.
_PENALTIES, _SAMPLED_CURVES = np.logspace(-1, 6, 8), 8
# A faint penalty on first differences keeps a curve finite where nobody died.
_SLOPE_PENALTY = 0.1
_MOST_STEPS, _TOLERANCE = 40, 1e-4


def smoothed(training: Training) -> Training:
    """The training years with each year's life table smoothed."""
    rates = training.mx
    for member, exposure in zip(rates, _exposure(training), strict=True):
        known = ~np.isnan(member[:, 0])
        member[known] = smooth_rates(member[known], exposure[known], training.ages)
    return replace(training, deaths=training.deaths_from_mx(rates))


def pooled_rates(training: Training, year_weights: Floats) -> Floats:
    """One member's smooth rates (period, age), pooling years with the weights (period, year)."""
    exposure = _exposure(training)[0]
    deaths = np.nan_to_num(training.mx[0]) * exposure
    pooled = year_weights @ exposure
    return smooth_rates(year_weights @ deaths / pooled, pooled, training.ages)


def smooth_rates(rates: Floats, exposure: Floats, ages: Ints) -> Floats:
    """Smooth ``rates`` (curve, age), which then never fall from age 65. The open group is kept.

    The curves' pooled rates are smoothed first, and then each curve's ratio to them. A curve with
    few deaths thus borrows its shape from the others.
    """
    basis = _basis(tuple(ages.tolist()))
    deaths, lived = (rates * exposure)[:, :-1], exposure[:, :-1]
    smooth = _smooth_ratio(deaths.sum(axis=0)[None], lived.sum(axis=0)[None], basis)
    if len(rates) > 1:
        smooth = smooth * _smooth_ratio(deaths, lived * smooth, basis)
    old = ages[:-1] >= _RISING_FROM
    smooth[:, old] = np.maximum.accumulate(smooth[:, old], axis=1)
    return np.hstack([smooth, rates[:, -1:]])


class Graduation:
    """Whittaker and Henderson's smoother, for values with about these relative ``precisions``.

    The penalty on second differences has the weight that maximises the marginal likelihood.
    """

    def __init__(self, precisions: Floats) -> None:
        floored = np.maximum(precisions, 1e-9 * precisions.max()) + 1e-12
        self._roots = np.sqrt(floored / floored.sum())
        bends = np.diff(np.eye(len(precisions)), 2, axis=0) / self._roots
        # Along these shapes the noise is independent, and the penalty is diagonal.
        _, singular, self._shapes = np.linalg.svd(bends, full_matrices=False)
        roughness = singular**2
        least, most = (0.01 / roughness[0], 100 / roughness[-1]) if roughness.size else (1, 1)
        penalties = np.outer(np.geomspace(least, most, 100), roughness)
        self._shrinkage = penalties / (1 + penalties)
        self._complexity = -np.log(self._shrinkage).sum(axis=1)

    def __call__(self, values: Floats, total_precision: float) -> tuple[Floats, float]:
        """The smooth of noisy ``values``, and its effective dimension."""
        scores = self._shapes @ (self._roots * values)
        misfit = total_precision * (self._shrinkage @ scores**2)
        best = self._shrinkage[np.argmin(misfit + self._complexity)]
        return values - (best * scores) @ self._shapes / self._roots, len(values) - best.sum()


def discount_years(curves: Floats, weights: Floats) -> Floats:
    """Each year becomes ``w`` of itself and ``1 - w`` of the midpoint of its neighbours.

    Years of weight 0 are thus interpolated linearly. The end years have one neighbour, which is
    carried along the weighted least-squares trend.
    """
    if (weights == 1).all():
        return curves
    n = len(curves)
    curves = np.nan_to_num(curves, posinf=np.inf, neginf=-np.inf)
    times = np.arange(n) - np.average(np.arange(n), weights=weights)
    slope = (weights * times) @ curves / (weights * times**2).sum()
    neighbours = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
    neighbours[0, 1] = neighbours[-1, -2] = 1
    right = weights[:, None] * curves
    right[0] -= (1 - weights[0]) * slope
    right[-1] += (1 - weights[-1]) * slope
    return np.asarray(np.linalg.solve(np.eye(n) - (1 - weights)[:, None] * neighbours, right))


def _exposure(training: Training) -> Floats:
    """At least a person-year everywhere: where nobody lived, the life table still has a rate."""
    assert training.counts is not None
    return np.fmax(training.counts.exposure, 1)


@lru_cache(maxsize=16)
def _basis(ages: tuple[int, ...]) -> Floats:
    """Cubic B-splines (age, spline) at the middles of the closed age groups."""
    from scipy.interpolate import BSpline

    places = (ages[:-1] + np.diff(ages) / 2) ** _AGE_POWER
    places = (places - places[0]) / (np.ptp(places) or 1) * _SEGMENTS
    knots = np.arange(-3.0, _SEGMENTS + 4)
    return np.asarray(BSpline.design_matrix(places, knots, 3).toarray())


def _smooth_ratio(deaths: Floats, base: Floats, basis: Floats) -> Floats:
    """A smooth ``deaths / base`` for each curve, with one penalty for all."""
    sample = slice(None, None, -(-len(deaths) // _SAMPLED_CURVES))
    ratios, aic = _fit_splines(deaths[sample], base[sample], basis, _PENALTIES)
    best = np.argmin(aic)
    if len(deaths) <= _SAMPLED_CURVES:
        return ratios[best]
    return _fit_splines(deaths, base, basis, _PENALTIES[[best]])[0][0]


def _fit_splines(
    deaths: Floats, base: Floats, basis: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    """Ratios (penalty, curve, age) by iterated weighted least squares, and each penalty's AIC."""
    slopes, bends = (np.diff(np.eye(basis.shape[1]), order, axis=0) for order in (1, 2))
    penalty = penalties[:, None, None, None] * (bends.T @ bends)
    penalty += _SLOPE_PENALTY * slopes.T @ slopes
    logs = np.log((deaths + 0.1) / (base + 0.1))[None]
    for _ in range(_MOST_STEPS):
        means = base * np.exp(logs)
        information = basis.T * means[..., None, :] @ basis
        right = (means * logs + deaths - means) @ basis
        change = np.linalg.solve(information + penalty, right[..., None])[..., 0] @ basis.T - logs
        # A full step upwards can overshoot far, as the mean is exponential in it.
        logs = logs + np.minimum(change, 2)
        if np.abs(change).max() < _TOLERANCE:
            break
    dimension = np.einsum("pcii->p", np.linalg.solve(information + penalty, information))
    log_likelihood = (deaths * logs - base * np.exp(logs)).sum(axis=(1, 2))
    return np.exp(logs), 2 * (dimension - log_likelihood)
