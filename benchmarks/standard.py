"""The standard models: their speed beside R's gnm, their gaps to R, and their intervals."""

import shutil
import subprocess
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import xmort
from benchmarks.measuring import SHARED, show_ratio
from benchmarks.standard_coverage import show_coverage
from xmort.models.base import CountArrays, Training
from xmort.models.functional import SMOOTHED_PRESETS
from xmort.models.poisson.model import POISSON_PRESETS
from xmort.models.presets import PRESETS

_R_SCRIPT = """
if (!suppressMessages(require(gnm, quietly = TRUE))) quit(status = 3)
cells <- transform(read.csv(file("stdin")), age = factor(age), year = factor(year))
run <- function(seed) {
  set.seed(seed)
  used <- system.time(fit <- suppressWarnings(gnm(
    deaths ~ -1 + offset(log(exposure)) + age + Mult(age, year),
    family = poisson, data = cells, verbose = FALSE
  )))
  c(used[["user.self"]] + used[["sys.self"]], deviance(fit))
}
cat(apply(sapply(1:3, run), 1, min))
"""


def japan() -> xr.Dataset:
    """Both sexes' counts, or simulated ones if the folder ../shared is absent."""
    if SHARED.is_dir():
        files = (SHARED / f"data/hmd-other/JPN.{kind}_1x1.txt" for kind in ("Deaths", "Exposures"))
        return xmort.read_counts(*files).sel(sex=["female", "male"], year=slice(1975, 2019))
    print("There is no folder ../shared, so simulated counts stand in for Japan's.")
    table = xmort.datasets.usa().isel(year=slice(-45, None)).mort.close(110)
    return xmort.datasets.simulate_counts(table, 60e6)


def cpu_seconds(job, rounds: int) -> float:
    """The least processor time of a call, on one thread."""
    times = []
    with threadpool_limits(1):
        for _ in range(rounds):
            start = time.process_time()
            job()
            times.append(time.process_time() - start)
    return min(times)


def gnm(counts: xr.Dataset) -> tuple[float, float] | None:
    """The seconds and the deviance of R's Lee-Carter fit, or None without R and gnm."""
    if shutil.which("Rscript") is None:
        return None
    cells = counts.to_dataframe()[["deaths", "exposure"]].to_csv()
    done = subprocess.run(["Rscript", "-e", _R_SCRIPT], input=cells, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr}")
    seconds, deviance = map(float, done.stdout.split())
    return seconds, deviance


def show_speed(counts: xr.Dataset) -> None:
    women, model = counts.sel(sex="female"), xmort.PoissonModel("lee-carter", ages=(0, 100))
    table = xmort.from_counts(women["deaths"], women["exposure"]).values[None]
    arrays = CountArrays(women["deaths"].values[None], women["exposure"].values[None])
    training = Training(table, np.ones(table.shape[:2]), women["age"].values, counts=arrays)
    times = {
        "the fit alone": cpu_seconds(lambda: model.fit(training), 50),
        "xmort.fit, with its life table and labels": cpu_seconds(lambda: women.mort.fit(model), 20),
    }
    print("Poisson Lee-Carter on ages 0 to 100 and 45 years, in processor time")
    for name, seconds in times.items():
        print(f"  {name}: {1000 * seconds:.1f} ms")
    if (peer := gnm(women.sel(age=slice(0, 100)))) is None:
        print("  gnm is skipped: it needs R and its package gnm (apt install r-cran-gnm).")
        return
    ours = float(women.mort.fit(model)["deviance"])
    print(f"  gnm: {peer[0]:.2f} s, to a deviance of {peer[1]:.2f}; xmort's is {ours:.2f}")
    for name, seconds in times.items():
        show_ratio(f"Faster than gnm: {name}", peer[0] / seconds, at_least=50)


def show_backtests(counts: xr.Dataset) -> None:
    print("\nA backtest of both sexes from 16 origins, 16 years ahead, in processor time")
    standard = [*POISSON_PRESETS, *SMOOTHED_PRESETS]
    quick = [name for name in PRESETS if name not in ("mlfts-arima", "regional")]
    origins = counts["year"].values[-17:-1]
    for label, names, levels in [
        ("the nine standard presets, point forecasts", standard, ()),
        ("the same with 1,000 paths", standard, (80, 95)),
        (f"all {len(quick)} presets but mlfts-arima and regional, point forecasts", quick, ()),
        ("mlfts-arima, point forecasts", ["mlfts-arima"], ()),
    ]:
        lazy = counts.mort.backtest(names, origins=origins, horizon=16, levels=levels, seed=1)
        print(f"  {label}: {cpu_seconds(lazy.compute, 1):.1f} s", flush=True)


def show_gaps(counts: xr.Dataset) -> None:
    print("\nMean and largest gap to R's forecast log rates, Japan, 2020 to 2039")
    rates = pd.read_csv(SHARED / "reference/standard_rates.csv.gz").query("kind == 'forecast'")
    as_in_r = {
        name: replace(model, window=None, half_life=None, outliers="keep", max_age=101)
        for name, model in SMOOTHED_PRESETS.items()
    } | {"li-lee": xmort.PoissonModel("li-lee")}
    for name, theirs in zip(as_in_r, ["fdm", "coherentfdm", "lilee"], strict=True):
        rows = rates[(rates["model"] == theirs) & (rates["age"] < 100)]
        expected = rows.set_index(["sex", "year", "age"])["rate"].to_xarray()
        for label, model in [("R's settings", as_in_r[name]), ("the preset", name)]:
            point = counts.mort.forecast(model, horizon=20, levels=())["point"]
            gap = abs(np.log(point.mort.life_table()["mx"] / expected))
            old = gap.sel(age=slice(55, 89))
            print(
                f"  {name}, {label}: {gap.mean():.2g} and {gap.max():.2g}; "
                f"at ages 55 to 89, {old.mean():.2g} and {old.max():.2g}"
            )


def show_flags() -> None:
    print("\nFlags on forecasts 50 years ahead, with 200 paths, of every population with counts")
    folders = [SHARED / "data/counts", SHARED / "data/regions/aus-abridged"]
    populations = {
        file.name.split(".")[0]: xmort.read_counts(file, str(file).replace("Deaths", "Exposures"))
        for folder in folders
        for file in sorted(folder.glob("*.Deaths*"))
    }
    for name in [*POISSON_PRESETS, *SMOOTHED_PRESETS]:
        flagged = {}
        for code, counts in populations.items():
            sexes = counts.sel(sex=["female", "male"])
            if (status := sexes.mort.forecast(name, horizon=50, n_draws=200, seed=1).status).any():
                flagged[code] = status.values.tolist()
        print(f"  {name}: {flagged or 'none'}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore", xmort.XmortWarning)
    counts = japan()
    show_speed(counts)
    if SHARED.is_dir():
        show_gaps(counts)
        show_flags()
    show_backtests(counts)
    show_coverage()


if __name__ == "__main__":
    main()
