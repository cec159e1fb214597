"""The standard models: their gaps to R, the time of their backtests, and their intervals."""

import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

import xmort
from benchmarks.measuring import SHARED, best_times, japan
from benchmarks.standard_coverage import show_coverage
from xmort.models.functional import SMOOTHED_PRESETS
from xmort.models.poisson.model import POISSON_PRESETS
from xmort.models.presets import PRESETS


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
        seconds = best_times({label: lazy.compute}, 1, time.process_time)[label]
        print(f"  {label}: {seconds:.1f} s", flush=True)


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
    if SHARED.is_dir():
        show_gaps(counts)
        show_flags()
    show_backtests(counts)
    show_coverage()


if __name__ == "__main__":
    main()
