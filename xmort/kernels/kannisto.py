"""The Kannisto model of old-age mortality: a death rate that is logistic in age."""

import numpy as np

from xmort.kernels.arrays import Floats

PIVOT_AGE = 80
_START = np.array([-2.5, 0.11])
# A faint pull towards the start keeps the estimate finite when the data cannot fix it, as when
# every rate is above 1. With a few dozen deaths it is lost in the rounding.
_PULL = np.array([1e-4, 1e-1])
_MOST_STEPS, _SMALLEST_STEP = 100, 1e-10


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
    powers = (ages - PIVOT_AGE)[:, None] ** np.arange(3)
    active = np.flatnonzero(deaths.sum(axis=-1) > 0)
    parameters = np.full((len(deaths), 2), np.nan)
    parameters[active] = _START
    reached = _likelihood(parameters, deaths, exposure, ages)
    for _ in range(_MOST_STEPS):
        if not active.size:
            break
        before, counts = parameters[active], (deaths[active], exposure[active], ages)
        step = _scoring_step(before, *counts, powers)
        parameters[active], reached[active] = _uphill(before, reached[active], step, *counts)
        active = active[np.abs(parameters[active] - before).max(axis=-1) > _SMALLEST_STEP]
    return parameters.reshape(*shape, 2)


def _logits(parameters: Floats, ages: Floats) -> Floats:
    return parameters[..., :1] + parameters[..., 1:] * (ages - PIVOT_AGE)


def _likelihood(parameters: Floats, deaths: Floats, exposure: Floats, ages: Floats) -> Floats:
    logits = _logits(parameters, ages)
    log_rates = np.minimum(logits, 0) - np.log1p(np.exp(-np.abs(logits)))
    fit = (deaths * log_rates - exposure * np.exp(log_rates)).sum(axis=-1)
    return fit - (_PULL * (parameters - _START) ** 2).sum(axis=-1) / 2


def _scoring_step(
    parameters: Floats, deaths: Floats, exposure: Floats, ages: Floats, powers: Floats
) -> Floats:
    """Fisher's step for each curve. Where the slope is held at 0, only the level moves."""
    rates = kannisto_rates(parameters, ages)
    means, room = exposure * rates, 1 - rates
    by_level, by_slope = ((deaths - means) * room @ powers[:, :2] - _PULL * (parameters - _START)).T
    level, cross, slope = (means * room**2 @ powers + [_PULL[0], 0, _PULL[1]]).T
    slope_step = (level * by_slope - cross * by_level) / (level * slope - cross**2)
    slope_step[(parameters[:, 1] <= 0) & (slope_step < 0)] = 0
    return np.array([(by_level - cross * slope_step) / level, slope_step]).T


def _uphill(
    start: Floats,
    reached: Floats,
    step: Floats,
    deaths: Floats,
    exposure: Floats,
    ages: Floats,
    tries: int = 30,
) -> tuple[Floats, Floats]:
    """The parameters and likelihoods after each step, halved until the likelihood does not fall."""
    if not tries:
        return start, reached
    trial = start + step
    trial[:, 1] = np.maximum(trial[:, 1], 0)
    likelihood = _likelihood(trial, deaths, exposure, ages)
    # Near the maximum a gain is lost in the rounding, and halving the step would not find it.
    fell = ~(likelihood >= reached - 1e-14 * np.abs(reached))
    if fell.any():
        trial[fell], likelihood[fell] = _uphill(
            start[fell],
            reached[fell],
            step[fell] / 2,
            deaths[fell],
            exposure[fell],
            ages,
            tries - 1,
        )
    return trial, likelihood
