"""The Kannisto model of old-age mortality: a death rate that is logistic in age."""

import numpy as np

from xmort.kernels.arrays import Floats

PIVOT_AGE = 80
_START = np.array([-2.5, 0.11])
# A faint pull towards the start keeps the estimate finite when the data cannot fix it, as when
# every rate is above 1. With a few dozen deaths it is lost in the rounding.
_PULL = np.array([1e-4, 1e-1])
# The search must stop where it does: the functional models' own search can turn a change of 1e-10
# in a life table into one of 1e-5 in its forecast.
_MOST_STEPS, _SMALLEST_STEP = 100, 1e-10
_LOWEST = np.array([-np.inf, 0])


def kannisto_rates(parameters: Floats, ages: Floats) -> Floats:
    """The hazard at exact ``ages``, given the logit at 80 and its slope along the last axis."""
    return (1 + np.tanh(_logits(parameters, ages) / 2)) / 2


def fit_kannisto(deaths: Floats, exposure: Floats, ages: Floats) -> Floats:
    """Maximise the Poisson likelihood of many curves at once; the slope is not negative.

    Age is the last axis, and ``ages`` are the middles of the groups. Cells with no exposure or
    with a missing value carry no weight. A curve with no deaths gets NaN. To fit rates, pass
    ``rates * weights`` and ``weights``.
    """
    usable = (exposure > 0) & np.isfinite(deaths) & np.isfinite(exposure)
    shape = usable.shape[:-1]
    deaths = np.where(usable, deaths, 0.0).reshape(-1, len(ages))
    exposure = np.where(usable, exposure, 0.0).reshape(-1, len(ages))
    active = np.flatnonzero(deaths.sum(axis=-1) > 0)
    parameters = np.full((len(deaths), 2), np.nan)
    parameters[active] = _START
    reached = _likelihood(np.broadcast_to(_START, parameters.shape), deaths, exposure, ages)
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        before, counts = parameters[active], (deaths[active], exposure[active], ages)
        step = _scoring_step(before, *counts)
        parameters[active], reached[active] = _uphill(before, reached[active], step, *counts)
        active = active[np.abs(parameters[active] - before).max(axis=-1) > _SMALLEST_STEP]
    return parameters.reshape(*shape, 2)


def _logits(parameters: Floats, ages: Floats) -> Floats:
    return parameters[..., :1] + parameters[..., 1:] * (ages - PIVOT_AGE)


def _likelihood(parameters: Floats, deaths: Floats, exposure: Floats, ages: Floats) -> Floats:
    log_rates = -np.logaddexp(0, -_logits(parameters, ages))
    fit = (deaths * log_rates - exposure * np.exp(log_rates)).sum(axis=-1)
    return fit - (_PULL * (parameters - _START) ** 2).sum(axis=-1) / 2


def _scoring_step(parameters: Floats, deaths: Floats, exposure: Floats, ages: Floats) -> Floats:
    """Fisher's step for each curve. Where the slope is held at 0, only the level moves."""
    design = np.stack([np.ones(len(ages)), ages - PIVOT_AGE], axis=-1)
    rates = kannisto_rates(parameters, ages)
    score = ((deaths - exposure * rates) * (1 - rates)) @ design - _PULL * (parameters - _START)
    weights = exposure * rates * (1 - rates) ** 2
    information = (design.T * weights[:, None, :]) @ design + np.diag(_PULL)
    step = np.linalg.solve(information, score[..., None])[..., 0]
    at_bound = (parameters[:, 1] <= 0) & (step[:, 1] < 0)
    step[at_bound] = (score[:, 0] / information[:, 0, 0])[at_bound, None] * [1, 0]
    return step


def _uphill(
    start: Floats, reached: Floats, step: Floats, deaths: Floats, exposure: Floats, ages: Floats
) -> tuple[Floats, Floats]:
    """The parameters and likelihoods after each step, halved until the likelihood does not fall."""
    best, waiting = start.copy(), np.arange(len(start))
    for halvings in range(30):
        trial = np.maximum(start[waiting] + step[waiting] / 2**halvings, _LOWEST)
        likelihood = _likelihood(trial, deaths[waiting], exposure[waiting], ages)
        better = likelihood >= reached[waiting]
        best[waiting[better]], reached[waiting[better]] = trial[better], likelihood[better]
        waiting = waiting[~better & (np.abs(step[waiting]).max(1) > _SMALLEST_STEP * 2**halvings)]
        if not waiting.size:
            break
    return best, reached
