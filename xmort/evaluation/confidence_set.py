"""The model confidence set of Hansen, Lunde and Nason, with a test for overlapping forecasts.

Two models differ if t tests reject both for their errors and for the logarithms of those;
the second guards against skewed losses. The variance is the equal-weighted-cosine estimate over the
origins (Lazarus, Lewis, Stock and Watson, 2018). The p-value is exact under a Gaussian benchmark,
as in Mueller and Watson (2022): here, errors add up one shock a year, which all populations share.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats, Ints

FEWEST_ORIGINS = 5
FEWEST_INDEPENDENT = 2
# There is one cosine for every two independent origins, up to this. More would add little power.
_MOST_COSINES = 8
# The autocorrelation of the benchmark's shocks: a margin for errors that outlast the overlap.
_MEMORY = 0.3
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(64)


class ConfidenceSet(NamedTuple):
    p_values: Floats
    """(model): each is in the set at any level above one minus its own. NaN if there is no test."""
    n_independent: float
    """How many independent origins the overlapping ones are worth."""


def confidence_set(
    losses: Floats, origins: Ints, horizons: Ints, weights: Floats, power: float = 1
) -> ConfidenceSet:
    """Test losses (model, origin, horizon, population), which are NaN in the same cases for all.

    A model's error is the sum of ``weights`` (horizon, population) times its mean loss over origins
    to the ``power``, which is 0.5 for a root mean square.
    """
    used = ~np.isnan(losses[0]).all(axis=(1, 2))
    if not used.any():
        return ConfidenceSet(np.full(len(losses), np.nan), 0.0)
    scored, origins = ~np.isnan(losses[0, used]), origins[used]
    distinct, copies = np.unique(np.nan_to_num(losses[:, used]), axis=0, return_inverse=True)
    distinct += 1e-100  # a perfect model has a logarithm too
    in_mean = scored / np.maximum(scored.sum(axis=0), 1)
    means = (distinct * in_mean).sum(axis=1)
    parts = weights * means**power
    errors = parts.sum(axis=(1, 2))
    shares = parts / errors[:, None, None]
    # How much each origin moves each model's log error: the delta method.
    relative = distinct / np.where(means > 0, means, 1)[:, None] - 1
    influence = power * np.einsum("mohp,ohp,mhp->mo", relative, in_mean, shares)

    whole, centred = _benchmark(origins, horizons, in_mean, shares.mean(axis=0))
    n_independent = np.linalg.norm(whole, axis=1).sum() ** 2 / (whole.sum(axis=0) ** 2).sum()
    if len(origins) < FEWEST_ORIGINS or n_independent < FEWEST_INDEPENDENT:
        return ConfidenceSet(np.full(len(losses), np.nan), n_independent)
    cosines = _cosines(len(origins), min(round(n_independent / 2), _MOST_COSINES))
    root = _covariance_root(np.vstack([whole.sum(axis=0), cosines @ centred]))
    on_log_scale = influence @ cosines.T
    scales = (np.log(errors), on_log_scale), (errors, errors[:, None] * on_log_scale)
    pairs = {
        (better, worse): max(
            _p_value(value[worse] - value[better], waves[worse] - waves[better], root)
            for value, waves in scales
        )
        for better, worse in combinations(np.argsort(errors), 2)
    }
    return ConfidenceSet(_eliminate(pairs, len(errors))[copies.ravel()], n_independent)


def _benchmark(
    origins: Ints, horizons: Ints, in_mean: Floats, shares: Floats
) -> tuple[Floats, Floats]:
    """(origin, year): each year's shock in each origin's part of the error, whole and centred.

    The error h years after the origin is the sum of those h years' shocks, over sqrt(h).
    """
    ahead = np.arange(origins.min(), origins.max() + horizons.max()) + 1 - origins[:, None, None]
    shocks = ((ahead > 0) & (ahead <= horizons[:, None])) / np.sqrt(horizons[:, None])
    whole = np.einsum("ohp,hp,ohy->oy", in_mean, shares, shocks, optimize=True)
    mean_shocks = np.einsum("ohp,ohy->hpy", in_mean, shocks, optimize=True)
    return whole, whole - np.tensordot(in_mean * shares, mean_shocks)


def _cosines(length: int, count: int) -> Floats:
    return np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(length) + 0.5) / length)


def _covariance_root(loadings: Floats) -> Floats:
    """R such that R.T @ R is the covariance of these (sum, year) weighted sums of the shocks."""
    years = np.arange(loadings.shape[1])
    correlation = _MEMORY ** np.abs(years[:, None] - years)
    return np.asarray(np.linalg.qr((loadings @ np.linalg.cholesky(correlation)).T, mode="r"))


def _p_value(gap: float, waves: Floats, root: Floats) -> float:
    """The chance that z[0]**2 / sum(z[1:]**2) > gap**2 / sum(waves**2) under the benchmark.

    That quadratic form has one positive eigenvalue, so Craig's integral for the normal tail gives
    it: the mean over t in (0, pi/2) of prod(1 + ratio / sin(t)**2) ** -0.5.
    """
    square, spread = gap**2, waves @ waves
    if square == 0 or spread < 1e-12 * square:
        return float(square == 0)
    form = np.append(spread / square, np.full(root.shape[1] - 1, -1.0))
    *negative, positive = np.linalg.eigvalsh((root * form) @ root.T)
    ratios = np.abs(np.array(negative) / positive)
    sines = np.sin((_NODES + 1) * np.pi / 4)
    return float(((1 + ratios[:, None] / sines**2) ** -0.5).prod(axis=0) @ _NODE_WEIGHTS / 2)


def _eliminate(pairs: dict[tuple[int, int], float], n_models: int) -> Floats:
    """Drop the loser of the clearest pair in turn, with Bonferroni's bound over the pairs left."""
    p_values, highest = np.ones(n_models), 0.0
    while pairs:
        clearest = min(pairs, key=pairs.__getitem__)
        p_values[clearest[1]] = highest = max(highest, min(len(pairs) * pairs[clearest], 1))
        pairs = {pair: p for pair, p in pairs.items() if clearest[1] not in pair}
    return p_values
