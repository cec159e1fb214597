"""Time and peak memory of a backtest streamed to an archive, from 18 to 180 populations."""

import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import numpy as np
import xarray as xr

import xmort
from benchmarks.measuring import show_ratio
from benchmarks.study import study_backtest, study_table
from benchmarks.usage import Usage

FEW, MANY = 18, 180
MODELS = ["mlfts"]


def perturbed_copies(table: xr.DataArray, count: int) -> xr.DataArray:
    """Populations whose deaths differ from the table's by about 2% in each cell."""
    copies = table.expand_dims(population=[f"P{number:04}" for number in range(count)])
    deaths = np.random.default_rng(1).lognormal(0, 0.02, copies.shape)
    deaths *= copies.values
    deaths /= deaths.sum(axis=-1, keepdims=True)
    return copies.copy(data=deaths)


def stream_to_archive(table: xr.DataArray, count: int) -> tuple[Usage, int]:
    """What it used, and the archive's bytes."""
    warnings.simplefilter("ignore", xmort.XmortWarning)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=2):
        path = Path(folder, "backtest.nc")
        xmort.save(study_backtest(table, MODELS), path)  # loads the kernels
        populations = perturbed_copies(table, count)
        with Usage() as used:
            xmort.save(study_backtest(populations, MODELS), path)
        return used, path.stat().st_size


def main() -> None:
    table, found = study_table(), []
    print(f"The study's backtest of {', '.join(MODELS)}, on two threads")
    for count in (FEW, MANY):
        # A new process, because memory once taken is not always given back.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            used, size = pool.submit(stream_to_archive, table, count).result()
        print(f"{count:>4} populations: {used}, archive {size / 1e6:.0f} MB")
        found.append(used)
    few, many = found
    show_ratio(f"Time, {MANY} against {FEW}", many.seconds / few.seconds, at_most=11)
    show_ratio(f"Peak memory, {MANY} against {FEW}", many.peak_bytes / few.peak_bytes, at_most=1.5)


if __name__ == "__main__":
    main()
