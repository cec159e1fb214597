"""Poisson Lee-Carter, from counts to a fit and to bounds, beside R's gnm and pystmomo.

Only pystmomo's Lee-Carter is compared: its cohort models did not converge on these data.
"""

import shutil
import subprocess
import time
import warnings
from importlib.util import find_spec

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xmort
from benchmarks.measuring import best_times, japan, show_ratio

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
ALL_AGES, OLD_AGES = (0, 100), (55, 89)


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


def against_gnm(counts: xr.Dataset) -> None:
    if (peer := gnm(counts.sel(age=slice(*ALL_AGES)))) is None:
        print("gnm is skipped: it needs R and its package gnm (apt install r-cran-gnm).")
        return
    model = xmort.PoissonModel(ages=ALL_AGES)
    seconds = best_times({"xmort": lambda: xmort.fit(counts, model)}, 50, time.process_time)
    print(f"Deviance: gnm {peer[1]:.2f}, xmort {xmort.fit(counts, model)['deviance']:.2f}")
    show("fit, ages 0 to 100", "gnm", seconds | {"gnm": peer[0]}, at_least=300)


def against_pystmomo(counts: xr.Dataset) -> None:
    if find_spec("pystmomo") is None:
        print("pystmomo is skipped: it is in the extra `bench`.")
        return
    import pystmomo

    def as_arrays(ages: tuple[int, int]) -> list[np.ndarray]:
        cells = counts.sel(age=slice(*ages)).transpose("age", "year")
        return [cells[name].values.copy() for name in ("deaths", "exposure", "age", "year")]

    old, every = as_arrays(OLD_AGES), as_arrays(ALL_AGES)
    # By default pystmomo leaves out the corner cohorts, so it is told to fit every cell.
    peer_fit = pystmomo.lc().fit(*old, wxt=np.ones(old[0].shape))
    fit = xmort.fit(counts, xmort.PoissonModel(ages=OLD_AGES))
    print(f"Deviance: pystmomo {peer_fit.deviance:.2f}, xmort {fit['deviance']:.2f}")
    jobs = {
        "xmort": lambda: xmort.fit(counts, xmort.PoissonModel(ages=OLD_AGES)),
        "pystmomo": lambda: pystmomo.lc().fit(*old),
    }
    show("fit, ages 55 to 89", "pystmomo", best_times(jobs, 50, time.process_time), at_least=2)

    def peer_bounds() -> np.ndarray:
        paths = pystmomo.simulate(pystmomo.lc().fit(*every), nsim=1000, h=30, seed=1)
        return np.quantile(paths.rates, [0.025, 0.1, 0.9, 0.975], axis=-1)

    model = xmort.PoissonModel(ages=ALL_AGES)
    jobs = {
        "xmort": lambda: xmort.forecast(counts, model, horizon=30, n_draws=1000, seed=1),
        "pystmomo": peer_bounds,
    }
    show("1,000 paths and bounds", "pystmomo", best_times(jobs, 15, time.process_time), at_least=2)


def show(work: str, peer: str, seconds: dict[str, float], at_least: float) -> None:
    label = f"{work} ({1000 * seconds['xmort']:.1f} ms) against {peer}"
    show_ratio(label, seconds[peer] / seconds["xmort"], at_least=at_least)


def main() -> None:
    warnings.simplefilter("ignore", xmort.XmortWarning)
    women = japan().sel(sex="female")
    print("Poisson Lee-Carter on 45 years, in processor time on one thread")
    with threadpool_limits(1):
        against_gnm(women)
        against_pystmomo(women)


if __name__ == "__main__":
    main()
