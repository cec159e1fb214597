"""The usual data, timing, and ratios printed beside their targets."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import xmort

SHARED = Path(__file__).resolve().parents[2] / "shared"


def japan() -> xr.Dataset:
    """Both sexes' counts, or simulated ones if the folder ../shared is absent."""
    if SHARED.is_dir():
        files = (SHARED / f"data/hmd-other/JPN.{kind}_1x1.txt" for kind in ("Deaths", "Exposures"))
        return xmort.read_counts(*files).sel(sex=["female", "male"], year=slice(1975, 2019))
    print("There is no folder ../shared, so simulated counts stand in for Japan's.")
    table = xmort.datasets.usa().isel(year=slice(-45, None)).mort.close(110)
    return xmort.datasets.simulate_counts(table, 60e6)


def best_times(
    jobs: Mapping[Any, Callable[[], object]],
    rounds: int,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[Any, float]:
    """Each job's least time in seconds. They take turns, so a busy spell slows them all."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            start = clock()
            job()
            best[name] = min(best[name], clock() - start)
    return best


def show_ratio(
    label: str, ratio: float, *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print a ratio and, if it has a target, whether it meets it."""
    verdict = ""
    if at_least is not None:
        verdict = f"  target at least {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"  target at most {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"{label:<58}{ratio:>8,.{0 if ratio >= 20 else 2}f}x{verdict}", flush=True)
