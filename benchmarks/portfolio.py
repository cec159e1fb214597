"""The time to value 100,000 policies on 1,000 paths, against the time to make those paths."""

from functools import partial

import numpy as np
import pandas as pd

import xmort
from benchmarks.measuring import best_times, show_ratio

N_POLICIES, N_PATHS = 100_000, 1000
YOUNGEST, OLDEST = 40, 105


def made_up_policies() -> pd.DataFrame:
    rng = np.random.default_rng(1)
    age = rng.integers(YOUNGEST, OLDEST + 1, N_POLICIES)
    temporary = rng.random(N_POLICIES) < 0.3
    return pd.DataFrame(
        {
            "age": age,
            "sex": rng.choice(["female", "male"], N_POLICIES),
            "amount": rng.lognormal(9, 1, N_POLICIES),
            "term": np.where(temporary, rng.integers(1, 31, N_POLICIES), np.nan),
            "deferral": np.maximum(65 - age, 0),
        }
    )


def main() -> None:
    table, policies = xmort.datasets.usa().sel(year=slice(1975, 2017)), made_up_policies()
    ages, terms = range(55, 101), [5, 10, 15, 20, 25, 30, None]
    for model in ("auto", "mlfts"):
        options = {"horizon": 110 - YOUNGEST, "n_draws": N_PATHS, "seed": 1}
        forecast = xmort.forecast(table, model, **options)
        times = best_times(
            {
                "paths": partial(xmort.forecast, table, model, **options),
                "portfolio": partial(xmort.value_portfolio, forecast, policies, rate=0.03),
                "grid": partial(xmort.annuity, forecast, ages, terms, rate=0.03),
            },
            rounds=3,
        )
        print(
            f"{model}: " + ", ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items())
        )
        label = f"  {N_POLICIES:,} policies / making {N_PATHS:,} paths"
        show_ratio(label, times["portfolio"] / times["paths"], at_most=3)
        label = f"  {len(ages)} ages by {len(terms)} terms / making the paths"
        show_ratio(label, times["grid"] / times["paths"])


if __name__ == "__main__":
    main()
