"""Reading against pandas.read_csv, and how its time and memory grow with the rows."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import xmort
from benchmarks.measuring import SHARED, best_times, show_ratio


def against_pandas() -> None:
    paths = sorted((SHARED / "data/hmd").glob("*.txt"))
    if not paths:
        print("The comparison with pandas needs the folder ../shared/data/hmd.")
        return
    times = best_times(
        {
            "pandas": lambda: [
                pd.read_csv(p, sep=r"\s+", skiprows=2, na_values=".") for p in paths
            ],
            "read": lambda: xmort.read(*paths),
            "read_table": lambda: xmort.read_table(*paths),
        },
        rounds=5,
    )
    for name in ("read", "read_table"):
        label = f"{name} of {len(paths)} HMD files, time over pandas.read_csv"
        show_ratio(label, times[name] / times["pandas"], at_most=2)


def write_regions(path: Path, count: int) -> Path:
    """A long file of ``count`` regions, each the bundled table with its own noise."""
    qx = xmort.life_table(xmort.datasets.usa().mort.close(100)).qx.to_series()
    noise = np.random.default_rng(0).uniform(0.9, 1, (count, len(qx)))
    regions = {f"R{number}": (qx * noise[number]).round(7) for number in range(count)}
    pd.concat(regions, names=["region"]).to_csv(path)
    return path


def peak_bytes(job: Callable[[], object]) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def growth() -> None:
    with tempfile.TemporaryDirectory() as folder:
        jobs = {
            count: partial(xmort.read, write_regions(Path(folder) / f"{count}.csv", count))
            for count in (2, 20)
        }
        times = best_times(jobs, rounds=5)
        memory = {count: peak_bytes(job) for count, job in jobs.items()}
    show_ratio("ten times the rows of a CSV file, time", times[20] / times[2], at_most=12)
    show_ratio("ten times the rows of a CSV file, peak memory", memory[20] / memory[2], at_most=12)


def main() -> None:
    against_pandas()
    growth()


if __name__ == "__main__":
    main()
