"""How often the standard models' intervals hold the true death rate, where the model is true."""

import numpy as np

import xmort
from xmort.kernels.lifetable import deaths_from_mx, mx_from_deaths
from xmort.models.base import CountArrays, RandomStreams, Training
from xmort.models.presets import PRESETS

AGES, N_YEARS, HORIZONS, TRIALS = np.arange(55, 91), 30, (1, 10, 30), 200
LARGE, SMALL = 300_000, 2_000
# The true form, the lives at each age, and the models.
CASES = [
    ("lee-carter", LARGE, ["plain", "lee-carter-poisson", "hyndman-ullah"]),
    ("lee-carter", SMALL, ["plain", "lee-carter-poisson", "hyndman-ullah"]),
    ("cbd", LARGE, ["plain", "cbd"]),
    ("apc", LARGE, ["plain", "apc"]),
    ("apc", SMALL, ["plain", "apc"]),
]


def true_rates(form: str, random: np.random.Generator) -> np.ndarray:
    """(year, age) for the past and the future, with indices that are random walks."""
    n, z = N_YEARS + max(HORIZONS), AGES - AGES.mean()
    index = random.normal(-0.02, 0.02, (n, 1)).cumsum(axis=0)
    logs = -3.3 + 0.1 * z + index * (1 - z / 40 if form == "lee-carter" else 1)
    if form == "cbd":
        logs += z * random.normal(0, 0.0007, (n, 1)).cumsum(axis=0)
    if form == "apc":
        cohorts = random.normal(0, 0.015, n + len(AGES)).cumsum()
        logs += cohorts[np.arange(n)[:, None] + AGES[-1] - AGES]
    return np.exp(logs)


def covered(model: xmort.Model, form: str, size: float, trial: int) -> np.ndarray:
    """For each horizon, the share of the ages whose 90% interval holds the true rate."""
    random = np.random.default_rng(trial)
    rates = true_rates(form, random)
    exposure = np.full((1, N_YEARS, len(AGES)), size)
    deaths = random.poisson(exposure * rates[:N_YEARS]).astype(float)
    table = deaths_from_mx(deaths / exposure, AGES)
    training = Training(table, np.ones((1, N_YEARS)), AGES, counts=CountArrays(deaths, exposure))
    paths = list(model.fit(training).simulate(max(HORIZONS), 200, RandomStreams(trial)))
    shares = []
    for horizon in HORIZONS:
        drawn, truth = mx_from_deaths(paths[horizon - 1][0], AGES), rates[N_YEARS + horizon - 1]
        lower, upper = np.quantile(drawn, [0.05, 0.95], axis=0, method="weibull")
        shares.append(np.mean(((lower < truth) & (truth < upper))[:-1]))
    return np.array(shares)


def show_coverage() -> None:
    print(f"\nCoverage of 90% intervals {HORIZONS} years ahead, in {TRIALS} simulated populations")
    for form, size, names in CASES:
        for name in names:
            model = xmort.PoissonModel(form) if name == "plain" else PRESETS[name]
            shares = np.mean([covered(model, form, size, trial) for trial in range(TRIALS)], axis=0)
            figures = ", ".join(f"{share:.0%}" for share in shares)
            print(f"  {form}, {size:,} lives at each age, {name}: {figures}", flush=True)
