"""Search the trend model's settings, and score the search on countries that it did not see."""

import numpy as np
import pandas as pd

import xmort
from benchmarks.accuracy_figures import headline, relative_kld

RANGES = {
    "half_life": (1.5, 6),
    "damping": (0.75, 0.97),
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


def leave_one_country_out(ratios: pd.DataFrame) -> pd.Series:
    """Each case's ratio under the candidate that did best on all the other populations."""
    held_out = []
    for code, own in ratios.groupby("population"):
        best = np.log(ratios.drop(code, level="population")).mean().idxmin()
        held_out.append(own[best])
    return pd.concat(held_out).sort_index()


def main(count: int = 60) -> None:
    models = candidates(count)
    ratios = relative_kld(models)
    figures = headline(ratios).sort_values("both")
    settings = pd.DataFrame({label: model.to_dict() for label, model in models.items()}).T
    print(f"\nThe best, the middle and the worst of {count} random settings of the trend model")
    print(
        settings[list(RANGES)]
        .join(figures.round(3), how="right")
        .iloc[[0, count // 2, -1]]
        .to_string()
    )
    print("\nLeave one country out (targets as for the headline)")
    print(headline(leave_one_country_out(ratios).to_frame("held out")).round(3).to_string())


if __name__ == "__main__":
    main()
