"""The time to save a forecast with 1,000 paths, against xarray's plain ``to_netcdf``."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import xmort
from benchmarks.measuring import best_times, show_ratio


def main() -> None:
    table = xmort.datasets.usa().sel(year=slice(1980, None))
    forecast = xmort.forecast(table, horizon=30, n_draws=1000, seed=1)
    with TemporaryDirectory() as folder:
        archive, plain = Path(folder, "archive.nc"), Path(folder, "plain.nc")
        jobs = {
            "save": partial(xmort.save, forecast, archive),
            "to_netcdf": partial(forecast.to_netcdf, plain),
        }
        times = best_times(jobs, rounds=10)
        print(", ".join(f"{name} {seconds:.3f} s" for name, seconds in times.items()))
        show_ratio("  save / to_netcdf", times["save"] / times["to_netcdf"], at_most=5)
        show_ratio("  the sizes of their files", archive.stat().st_size / plain.stat().st_size)


if __name__ == "__main__":
    main()
