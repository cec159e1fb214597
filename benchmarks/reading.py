"""Reading against pandas.read_csv, how it grows with the rows, and one country of a long file."""

import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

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
    noise[:, qx == 1] = 1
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


# Run in a process of its own, so that its peak memory is that of this read and the imports alone.
PICK_ONE = """
import resource, sys, time, xmort
read, start = xmort.read, time.process_time()
assert read(sys.argv[1], population="Country 3").shape == (3, 74, 101)
unit = 1 if sys.platform == "darwin" else 1024
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
"""


def write_world(path: Path, megabytes: int) -> Path:
    """Complete life tables in the layout of the UN's: a row for each country, year, sex and age."""
    table = xmort.datasets.usa().sel(year=slice(1944, 2017)).mort.close(100)
    table = xr.concat([table, table.sel(sex=["male"]).assign_coords(sex=["total"])], "sex")
    names = ["mx", "qx", "lx", "dx", "Lx", "Tx", "ex", "ax"]
    rows = xmort.life_table(table).to_dataframe()[names].round(8).reset_index()
    labels = {"LocID": 900, "Notes": "", "ISO3_code": "XYZ", "Location": "@", "Variant": "Medium"}
    rows = rows.rename(columns={"sex": "Sex", "year": "Time", "age": "AgeGrp"}).assign(**labels)
    heading, _, body = (
        rows[[*labels, "Time", "Sex", "AgeGrp", *names]].to_csv(index=False).partition("\n")
    )
    with path.open("w", newline="") as file:
        file.write(f"{heading}\n")
        for number in range(megabytes * 10**6 // len(body)):
            file.write(body.replace("@", f"Country {number}"))
    return path


def one_country(sizes: tuple[int, ...] = (70, 700)) -> None:
    if sys.platform == "win32":
        print("Peak memory is not measured on Windows.")
        return
    with tempfile.TemporaryDirectory() as folder:
        for megabytes in sizes:
            path = write_world(Path(folder) / "world.csv", megabytes)
            output = subprocess.check_output([sys.executable, "-c", PICK_ONE, path], text=True)
            seconds, peak = map(float, output.split())
            label = f"one country of {megabytes} MB ({seconds:.1f} s), peak memory over 1 GB"
            show_ratio(label, peak / 1e9, at_most=1)


def main() -> None:
    against_pandas()
    growth()
    one_country()


if __name__ == "__main__":
    main()
