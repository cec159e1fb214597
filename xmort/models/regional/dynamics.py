"""How much each region's deviation moves, by empirical Bayes on a grid of variances.

A region with many deaths speaks for itself. One with few takes after the others.
"""

import itertools

import numpy as np
from scipy.special import softmax

from xmort.kernels.arrays import Floats
from xmort.models.regional.kalman import Dynamics

# Standard deviations of the log ratio at working ages, and the slope's persistence.
_CHOICES = {
    "start": (0.03, 0.12, 0.4),
    "passing": (0.002, 0.015, 0.04),
    "lasting": (0.001, 0.008, 0.016, 0.032, 0.06),
    "slope": (0.0002, 0.003, 0.007, 0.015),
    "persistence": (0.9, 0.99),
}
# The prior over the grid is uniform, and counts as much as the data of this many regions.
_PRIOR_REGIONS = 3
_ROUNDS = 60

_PICKS = np.array(list(itertools.product(*(range(len(c)) for c in _CHOICES.values())))).T
_VALUES = [np.array(choices)[pick] for choices, pick in zip(_CHOICES.values(), _PICKS, strict=True)]
GRID = Dynamics(*np.square(_VALUES))._replace(persistence=_VALUES[-1])
"""Every combination of the choices."""


def likely_dynamics(log_likelihoods: Floats) -> tuple[Dynamics, Dynamics]:
    """Each region's typical and mean dynamics, from log likelihoods (region, point of ``GRID``).

    The posterior means of the variances give the uncertainty. The largest values dominate them,
    however unlikely, so the estimates use the typical ones: the mean standard deviations, squared.
    How common each choice is among the regions is estimated too, by expectation-maximisation.
    """
    log_prior = np.zeros(_PICKS.shape[1])
    for _ in range(_ROUNDS):
        posterior = softmax(log_likelihoods + log_prior, axis=1)
        regions = posterior.sum(axis=0) + _PRIOR_REGIONS / len(log_prior)
        log_prior[:] = np.log([np.bincount(pick, regions)[pick] for pick in _PICKS]).sum(axis=0)
    # Persistence matters only as far as there is a slope.
    persistence = posterior @ (GRID.persistence * GRID.slope) / (posterior @ GRID.slope)
    typical = Dynamics(*((posterior @ np.sqrt(values)) ** 2 for values in GRID))
    mean = Dynamics(*(posterior @ values for values in GRID))
    return typical._replace(persistence=persistence), mean._replace(persistence=persistence)
