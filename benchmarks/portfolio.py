"""The processor time to value 100,000 members on 1,000 paths, against that to make the paths."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

import xmort
from benchmarks.measuring import best_times, show_ratio

N_POLICIES, N_PATHS = 100_000, 1000
YOUNGEST, OLDEST = 40, 105
DATE = pd.Timestamp("2018-06-30")
SPOUSE_GAP = 8
RISES = {"GMP": 0.0, "Fixed": 0.03, "CPI": {1: 0.035, 10: 0.028, 30: 0.025}}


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


def made_up_members(count: int) -> pd.DataFrame:
    """Births fall on every day of 60 years, and each member has a rate of increase of their own."""
    rng = np.random.default_rng(1)
    born = DATE - pd.to_timedelta(365.25 * rng.uniform(YOUNGEST, 100, count), "D")
    gap = pd.to_timedelta(365.25 * rng.uniform(-SPOUSE_GAP, SPOUSE_GAP, count), "D")
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "date_of_birth": born,
            "sex": rng.choice(["female", "male"], count),
            "amount": rng.lognormal(9, 1, count),
            "retirement_age": rng.choice([60, 65], count),
            "growth": rng.uniform(0, 0.03, count),
            "guarantee": rng.choice([0, 5], count),
            "spouse_share": rng.choice([0, 0.5], count),
            "spouse_date_of_birth": born + gap,
        }
    )


def in_three_tranches(members: pd.DataFrame) -> pd.DataFrame:
    """A row for each, with a label for its increase."""
    rows = [
        members.assign(tranche=name, growth=name, amount=members["amount"] / 3) for name in RISES
    ]
    return pd.concat(rows, ignore_index=True)


def main() -> None:
    table = xmort.datasets.usa().sel(year=slice(1975, 2017))
    ages, terms = range(55, 101), [5, 10, 15, 20, 25, 30, None]
    options = {"horizon": 111 - YOUNGEST + SPOUSE_GAP, "n_draws": N_PATHS, "seed": 1}
    forecast = xmort.forecast(table, **options)
    scheme = partial(xmort.value_portfolio, forecast, date=DATE, rate=0.03, frequency=12)
    tranches = in_three_tranches(made_up_members(N_POLICIES))
    jobs = {
        "paths": partial(xmort.forecast, table, **options),
        "policies": partial(xmort.value_portfolio, forecast, made_up_policies(), rate=0.03),
        "members": partial(scheme, made_up_members(N_POLICIES)),
        "ten times the members": partial(scheme, made_up_members(10 * N_POLICIES)),
        "members of three tranches": partial(scheme, tranches, growth=RISES, increase_date="01-01"),
        "grid": partial(xmort.annuity, forecast, ages, terms, rate=0.03),
    }
    times = best_times(jobs, rounds=2, clock=time.process_time)
    print(", ".join(f"{name} {seconds:.2f} s" for name, seconds in times.items()))
    for job, most in (("policies", 3), ("members", 5), ("members of three tranches", 5)):
        label = f"  {N_POLICIES:,} {job} / making {N_PATHS:,} paths"
        show_ratio(label, times[job] / times["paths"], at_most=most)
    ratio = times["ten times the members"] / times["members"]
    show_ratio("  ten times the members / those", ratio, at_most=11)
    label = f"  {len(ages)} ages by {len(terms)} terms / making the paths"
    show_ratio(label, times["grid"] / times["paths"])

    rates = np.linspace(0, 0.05, 20)
    large_grid = partial(xmort.annuity, forecast, range(55, 100), range(1, 41), rate=rates)
    print(f"The forecast itself takes {forecast.nbytes / 1e9:.2f} GB. Beside it, at the peak:")
    measured = {name: jobs[name] for name in ("members", "members of three tranches")}
    for label, job in (measured | {"45 by 40 by 20 prices": large_grid}).items():
        tracemalloc.start()
        job()
        print(f"  {label}: {tracemalloc.get_traced_memory()[1] / 1e9:.2f} GB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
