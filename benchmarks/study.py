"""The paper's study: four models, 16 origins and bootstrap intervals, backtested and evaluated."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import xarray as xr

import xmort
from benchmarks import peers
from benchmarks.measuring import SHARED, best_times, show_ratio
from xmort.kernels.ets import fit_ets

MODELS = ["ufts", "mfts", "mlfts", "clr"]
# What the authors' scripts need for one level of one interval table.
FITS_IN_R = 179_112


def study_table() -> xr.DataArray:
    """Japan from 1975 to 2022, or else as many years of the bundled data."""
    if files := sorted((SHARED / "data/hmd").glob("JPN.*")):
        return xmort.read(*files).sel(year=slice(1975, 2022))
    print("There is no folder ../shared, so the bundled US tables stand in for Japan's.")
    return xmort.datasets.usa().isel(year=slice(-48, None))


def study_backtest(table: xr.DataArray, models: list[str] = MODELS) -> xr.Dataset:
    origins = table["year"].values[-17:-1]
    return xmort.backtest(
        table, models, origins=origins, horizon=16, uncertainty="bootstrap", seed=1
    )


def cpu_seconds() -> float:
    """The processor time of the study on one thread, with warm kernels."""
    warnings.simplefilter("ignore", xmort.XmortWarning)
    table = study_table()
    for models in (["mlfts"], MODELS):
        start = time.process_time()
        xmort.evaluate(study_backtest(table, models)).compute(scheduler="synchronous")
    return time.process_time() - start


def cpu_seconds_without_vectors() -> float:
    """The same in a process that has to fall back to plain numba."""
    code = (
        "import sys; sys.modules['xmort.kernels.simd.vectors'] = None\n"
        "from benchmarks.study import cpu_seconds; print(cpu_seconds())"
    )
    return float(subprocess.check_output([sys.executable, "-c", code]).split()[-1])


def main() -> None:
    warnings.simplefilter("ignore", xmort.XmortWarning)
    table = study_table()
    series = np.random.default_rng(1).normal(size=(1500, 30)).cumsum(axis=1)

    def study(threads: int) -> None:
        with dask.config.set(num_workers=threads):
            xmort.evaluate(study_backtest(table)).compute()

    def control(threads: int) -> None:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fit_ets, [series] * 60))

    jobs = {
        (job.__name__, threads): partial(job, threads)
        for job in (study, control)
        for threads in (1, 2)
    }
    seconds = best_times(jobs, rounds=20)
    r_seconds = peers.r_forecast(peers.benchmark_series())
    if r_seconds is None:
        print("Skipped the R baseline: R's forecast package is not installed.")
    else:
        print(
            f"R baseline: {FITS_IN_R:,} x {r_seconds * 1e3:.2f} ms = {FITS_IN_R * r_seconds:.0f} s"
        )
    one, two = seconds["study", 1], seconds["study", 2]
    print(f"The study: {one:.2f} s on one thread, {two:.2f} s on two")
    if r_seconds is not None:
        show_ratio("Faster than the R baseline", FITS_IN_R * r_seconds / two, at_least=800)
    show_ratio("Two threads against one", one / two, at_least=1.7)
    ceiling = seconds["control", 1] / seconds["control", 2]
    show_ratio("Control: two threads on compiled code alone", ceiling)
    gain = cpu_seconds_without_vectors() / cpu_seconds()
    show_ratio("Vector lanes against plain numba", gain, at_least=2)


if __name__ == "__main__":
    main()
