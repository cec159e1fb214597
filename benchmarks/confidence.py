"""The size and power of the model confidence set, in simulated worlds of many designs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from xmort.evaluation.comparison import confidence_set
from xmort.kernels.arrays import Floats


class Design(NamedTuple):
    origins: Sequence[int]
    horizon: int
    populations: int = 1
    cut: bool = False
    """Whether the data end a year after the last origin, as in a default backtest."""


Losses = Callable[[Floats, Floats, np.random.Generator], list[Floats]]
"""Each model's losses, from a random walk's moves (origin, horizon, population) and their years."""


def drifts(*slopes: float, power: int = 2) -> Losses:
    return lambda moves, years, _: [abs(moves - slope * years) ** power for slope in slopes]


def noisy_rivals(count: int, *, steady: bool = False) -> Losses:
    """Drifts drawn afresh at each origin; a ``steady`` model's is always one standard deviation."""

    def losses(moves: Floats, years: Floats, random: np.random.Generator) -> list[Floats]:
        slopes = 3 * random.normal(size=(count, len(moves), 1, 1))
        slopes[0] = 3 if steady else slopes[0]
        return [(moves - slope * years) ** 2 for slope in slopes]

    return losses


def skewed(moves: Floats, years: Floats, _: np.random.Generator) -> list[Floats]:
    """Squared errors against a constant of the same mean: the most lopsided of usual losses."""
    return [moves**2, years + 0 * moves]


EQUAL: dict[str, tuple[Losses, dict[str, float]]] = {
    "opposite drifts": (drifts(0.3, -0.3), {}),
    "absolute errors": (drifts(1, -1, power=1), {}),
    "heavy tails": (drifts(0.3, -0.3), {"freedom": 3}),
    "lasting shocks": (drifts(0.3, -0.3), {"memory": 0.5}),
    "six models": (noisy_rivals(6), {}),
    "steady or noisy": (noisy_rivals(2, steady=True), {}),
    "skewed": (skewed, {}),
}
DESIGNS = [
    *(Design(range(n), h) for n in (5, 10, 30) for h in (1, 3, 10)),
    Design(range(60), 20),
    Design(range(20), 5, cut=True),
    Design(range(30), 15, cut=True),
    Design(range(0, 40, 5), 10),
    Design([0, 1, 2, 3, 20, 21, 22, 40, 41], 5),
    Design(range(20), 5, populations=6),
]


def share_dropped(
    design: Design, losses: Losses, worlds: int, *, freedom: float = 1e6, memory: float = 0
) -> float:
    """The share of worlds in which the 90% set drops a model.

    Yearly shocks follow Student's t, with autocorrelation ``memory``; most of each is shared.
    """
    random = np.random.default_rng(0)
    origins, horizons = np.array(design.origins), np.arange(1, design.horizon + 1)
    targets, weights = origins[:, None] + horizons, np.ones((design.horizon, design.populations))
    dropped = 0
    for _ in range(worlds):
        shocks = random.standard_t(freedom, (targets.max() + 1, design.populations + 1))
        shocks = 0.96 * shocks[:, :1] + 0.28 * shocks[:, 1:]
        walk = lfilter([1], [1, -memory], shocks, axis=0).cumsum(axis=0)
        found = np.array(losses(walk[targets] - walk[origins, None], horizons[:, None], random))
        found[:, design.cut & (targets > origins[-1] + 1)] = np.nan
        dropped += (confidence_set(found, origins, horizons, weights).p_values < 0.1).any()
    return dropped / worlds


def main(worlds: int = 500) -> None:
    print(f"Per cent of {worlds} worlds in which one of equal models is dropped (at most 15)")
    print(f"{'':<42}", *(f"{name:>16}" for name in EQUAL))
    for design in DESIGNS:
        shares = [share_dropped(design, losses, worlds, **kind) for losses, kind in EQUAL.values()]
        label = f"{len(design.origins)} origins to {design.origins[-1]}, horizon {design.horizon}"
        label += ", cut" if design.cut else f", x{design.populations}"
        print(f"{label:<42}", *(f"{100 * share:>16.1f}" for share in shares), flush=True)
    for slope in (0.5, 0.75, 1, 1.5):
        share = share_dropped(Design(range(30), 3), drifts(0, slope), worlds)
        print(f"A drift wrong by {slope} of a year's shock, 30 origins, horizon 3: {share:.0%}")


if __name__ == "__main__":
    main()
