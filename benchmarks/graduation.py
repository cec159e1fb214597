"""Graduating 100 ages by 70 years, against one dense solve of that size."""

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import xmort
from benchmarks.measuring import best_times, show_ratio


def main() -> None:
    usa = xmort.datasets.usa().sel(sex="male", year=slice(1948, 2017))
    counts = xmort.datasets.simulate_counts(usa).sel(age=slice(1, 100))
    cells = counts["deaths"].size
    dense = np.eye(cells) + 1 / cells
    jobs = {
        "a given smoothing": lambda: xmort.graduate(counts, ["age", "year"], smoothing=1000),
        "a chosen smoothing": lambda: xmort.graduate(counts, ["age", "year"]),
        "one dense Cholesky factor": lambda: linalg.cholesky(dense),
    }
    with threadpool_limits(1):
        seconds = best_times(jobs, rounds=2)
    for name, taken in seconds.items():
        print(f"{cells:,} cells, {name}: {taken:.2f} s")
    given, chosen, factor = seconds.values()
    show_ratio("A whole fit with its errors, over one dense factor", given / factor, at_most=1)
    show_ratio("The same with the smoothing chosen", chosen / factor, at_most=5)


if __name__ == "__main__":
    main()
