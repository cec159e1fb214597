"""Timing, and ratios printed beside their targets."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

SHARED = Path(__file__).resolve().parents[2] / "shared"


def best_times(jobs: Mapping[Any, Callable[[], object]], rounds: int) -> dict[Any, float]:
    """Each job's least wall time in seconds. They take turns, so a busy spell slows them all."""
    best = dict.fromkeys(jobs, float("inf"))
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            best[name] = min(best[name], time.perf_counter() - start)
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
