"""Time and memory against the last release, on two threads. It needs the git history.

``python -m benchmarks.release JOB ...`` runs only some jobs. ``districts=300`` is a smaller one.
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import dask
import numpy as np

import xmort
from benchmarks.measuring import SHARED, japan, show_ratio
from benchmarks.regions import simulate
from benchmarks.usage import Usage

RELEASE = "67d602e"
CHECKOUT = Path(__file__).resolve().parents[1]
# The most that each job may take of the release's time.
TARGETS = {"life-table": 1, "auto": 1, "districts": 0.67} | dict.fromkeys(
    ["apc", "plat", "renshaw-haberman", "li-lee"], 0.333
)


def backtest(model: str) -> Callable[[], object]:
    """Both sexes from 16 origins, 16 years ahead, with 1,000 paths."""
    counts = japan()
    origins = counts["year"].values[-17:-1]
    xmort.backtest(counts, model, origins=origins[:2], horizon=2, seed=1).compute()
    return lambda: xmort.backtest(counts, model, origins=origins, horizon=16, seed=1).compute()


def life_table() -> Callable[[], object]:
    """Every column of the bundled tables, 200 times."""
    table = xmort.datasets.usa()
    xmort.life_table(table)
    return lambda: sum(len(xmort.life_table(table)) for _ in range(200))


def districts(count: int = 3000) -> Callable[[], object]:
    """Life expectancy with intervals: 20 years of counts, 200 paths, 10 years ahead."""
    counts = simulate(np.geomspace(20e3, 100e3, count), seed=1)[0].isel(year=slice(-20, None))
    counts = counts.copy(deep=True)

    def run(rows: slice) -> object:
        lazy = counts.isel(population=rows).chunk()
        forecast = xmort.forecast(lazy, "regional", horizon=10, n_draws=200, seed=1)
        return forecast.mort.life_expectancy().compute()

    run(slice(4))
    return lambda: run(slice(None))


def measure(job: str) -> None:
    """Print what one job used, with whichever xmort this process imported."""
    warnings.simplefilter("ignore")
    name, *size = job.split("=")
    with dask.config.set(num_workers=2):
        others: dict[str, Callable[..., Callable[[], object]]]
        others = {"life-table": life_table, "districts": districts}
        run = others[name](*map(int, size)) if name in others else backtest(name)
        with Usage() as used:
            run()
    print(json.dumps([used.seconds, used.cpu_seconds, used.peak_bytes]))


def measured(job: str, package_folder: Path | str) -> np.ndarray:
    code = f"from benchmarks.release import measure; measure({job!r})"
    path = {"PYTHONPATH": os.pathsep.join([str(package_folder), str(CHECKOUT)])}
    printed = subprocess.check_output([sys.executable, "-P", "-c", code], env=os.environ | path)
    return np.array(json.loads(printed.splitlines()[-1]))


def main(jobs: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "xmort"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for job in jobs or TARGETS:
            name = job.partition("=")[0]
            if name == "districts" and not SHARED.is_dir():
                print("The districts are skipped: they need the folder ../shared.")
                continue
            before, now = measured(job, folder), measured(job, CHECKOUT)
            print(f"{job}: {now[0]:.1f} s and {now[2] / 1e9:.2f} GB, against {RELEASE}'s", end=" ")
            print(f"{before[0]:.1f} s and {before[2] / 1e9:.2f} GB")
            seconds, cpu_seconds, peak = now / before
            show_ratio("  Time", seconds, at_most=TARGETS.get(name))
            show_ratio("  Processor time", cpu_seconds)
            if name == "districts":
                show_ratio("  Peak memory", peak, at_most=1)


if __name__ == "__main__":
    main(sys.argv[1:])
