"""Time and peak memory of saving a regional forecast with its paths, from 100 to 1,000 districts.

The larger archive takes over 3 GB of disk. ``python -m benchmarks.districts FEW HORIZON`` runs
other sizes.
"""

import contextlib
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np

import xmort
from benchmarks.measuring import show_ratio
from benchmarks.regions import simulate
from benchmarks.usage import Usage


def save_districts(count: int, horizon: int, scheduler: str) -> tuple[Usage, int]:
    """What the forecast and the saving used, and the archive's bytes."""
    warnings.simplefilter("ignore")
    counts = simulate(np.geomspace(20e3, 100e3, count), seed=1)[0]
    with contextlib.ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "districts.nc")
        if scheduler == "cluster":
            from distributed import Client

            client = Client(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
            stack.enter_context(client).run(warnings.simplefilter, "ignore")
        else:
            stack.enter_context(dask.config.set(num_workers=2))
        warm_up = counts.isel(population=slice(4)).chunk(population=1)
        xmort.save(xmort.forecast(warm_up, "regional", horizon=2, n_draws=200), path)
        with Usage() as used:
            result = xmort.forecast(counts.chunk(), "regional", horizon=horizon, n_draws=200)
            xmort.save(result, path)
        return used, path.stat().st_size


def main(few: int = 100, horizon: int = 10) -> None:
    print(f"Districts by two sexes, 200 paths of {horizon} years, on two threads or two workers")
    for scheduler in ("threads", "cluster"):
        found = []
        for count in (few, 10 * few):
            # A new process, because memory once taken is not always given back.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                used, size = pool.submit(save_districts, count, horizon, scheduler).result()
            print(f"{count:>5} on {scheduler}: {used}, archive {size / 1e6:.0f} MB", flush=True)
            found.append(used)
        show_ratio("  Time", found[1].seconds / found[0].seconds, at_most=12)
        show_ratio("  Processor time", found[1].cpu_seconds / found[0].cpu_seconds, at_most=12)
        show_ratio("  Peak memory over 4 GB", found[1].peak_bytes / 4e9, at_most=1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
