"""Other implementations of automatic exponential smoothing, timed on the same series.

Each function returns the seconds for one fit and forecast, or None if the peer is not installed.
"""

import shutil
import subprocess
import warnings
from collections.abc import Callable, Sequence
from importlib.util import find_spec

import numpy as np
import pandas as pd

from benchmarks.measuring import SHARED, best_times

HORIZON = 16
_R_SCRIPT = f"""
if (!suppressMessages(require(forecast, quietly = TRUE))) quit(status = 3)
series <- lapply(strsplit(readLines(file("stdin")), " "), as.numeric)
run <- function() for (y in series) forecast(ets(y, model = "AZN"), h = {HORIZON})
cat(min(replicate(3, system.time(run())[["elapsed"]])) / length(series))
"""


def reference_cases() -> pd.DataFrame | None:
    """The score series with R's answers, if the folder ../shared is there."""
    path = SHARED / "reference/ets_cases.csv"
    return pd.read_csv(path) if path.is_file() else None


def benchmark_series() -> list[np.ndarray]:
    """The reference series, or else random walks of the same lengths."""
    if (cases := reference_cases()) is not None:
        return [np.array(text.split(), dtype=float) for text in cases["series"]]
    print("There is no folder ../shared, so random walks stand in for the reference series.")
    generator = np.random.default_rng(1)
    return [generator.normal(-0.3, 1, n).cumsum() for n in np.resize([7, 8, 14, 27, 48], 300)]


def r_forecast(series: Sequence[np.ndarray]) -> float | None:
    if shutil.which("Rscript") is None:
        return None
    text = "".join(" ".join(map(str, values)) + "\n" for values in series)
    done = subprocess.run(["Rscript", "-e", _R_SCRIPT], input=text, capture_output=True, text=True)
    if done.returncode == 3:
        return None
    if done.returncode:
        raise RuntimeError(f"R failed: {done.stderr}")
    return float(done.stdout)


def statsforecast(series: Sequence[np.ndarray]) -> float | None:
    if find_spec("statsforecast") is None:
        return None
    from statsforecast.models import AutoETS

    return _per_series(lambda y: AutoETS(model="AZN").forecast(y, HORIZON), series, rounds=5)


def statsmodels(series: Sequence[np.ndarray]) -> float:
    from statsmodels.tsa.exponential_smoothing.ets import ETSModel

    def forecast(y: np.ndarray) -> object:
        forms = ({}, {"trend": "add"}, {"trend": "add", "damped_trend": True})
        fits = [ETSModel(y, **form).fit(disp=False) for form in forms]
        return min(fits, key=lambda fit: fit.aicc).forecast(HORIZON)

    return _per_series(forecast, series, rounds=1)


def _per_series(
    forecast: Callable[[np.ndarray], object], series: Sequence[np.ndarray], rounds: int
) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        forecast(series[-1])
        best = best_times({"all": lambda: [forecast(values) for values in series]}, rounds)
    return best["all"] / len(series)
