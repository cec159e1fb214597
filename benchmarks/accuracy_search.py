"""Search the trend model's settings on years up to 2003, and score the search on later years."""

import numpy as np
import pandas as pd

import xmort
from benchmarks.accuracy_figures import headline, relative_kld

RANGES = {
    "half_life": (1.5, 6),
    "damping": (0.6, 0.95),
    "bandwidth": (2, 10),
    "typical_rate": (0.01, 0.025),
    "plateau_age": (98, 112),
}


def candidates(count: int) -> dict[str, xmort.TrendModel]:
    """Settings drawn evenly from wide ranges. The defaults are not among them."""
    draws = np.random.default_rng(1).uniform(
        *np.transpose(list(RANGES.values())), (count, len(RANGES))
    )
    return {
        f"candidate {number}": xmort.TrendModel(**dict(zip(RANGES, row.round(3), strict=True)))
        for number, row in enumerate(draws)
    }


def best_middle_worst(ratios: pd.DataFrame) -> pd.DataFrame:
    """The headline figures of three candidates, ranked by the early window alone."""
    ranked = headline(ratios).sort_values("early")
    return ranked.iloc[[0, len(ranked) // 2, -1]]


def main(count: int = 15) -> None:
    models = candidates(count)
    figures = best_middle_worst(relative_kld(models))
    settings = pd.DataFrame({label: model.to_dict() for label, model in models.items()}).T
    print(f"\nOf {count} random settings: the best, the middle and the worst in the early window")
    print(settings[list(RANGES)].join(figures.round(3), how="right").to_string())
