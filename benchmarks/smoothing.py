"""Exponential smoothing on one core, against R, statsforecast and statsmodels."""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.measuring import best_times, show_ratio
from xmort.kernels.ets import FORMS, fit_ets, forecast_ets
from xmort.kernels.simd.lanes import WIDTH

PEERS = {
    "statsforecast's AutoETS": (peers.statsforecast, 15),
    "R's forecast::ets": (peers.r_forecast, None),
    "statsmodels' ETSModel": (peers.statsmodels, None),
}


def main() -> None:
    series = peers.benchmark_series()
    lengths = np.array([len(y) for y in series])
    padded = np.array([np.pad(y, (0, lengths.max() - len(y))) for y in series])
    fit = fit_ets(padded, lengths)
    if (cases := peers.reference_cases()) is not None:
        ours = forecast_ets(fit, 16)[:, [0, 15]]
        close = np.isclose(ours, cases[["forecast_1", "forecast_16"]], rtol=1e-6, atol=0)
        matching = (close.all(axis=1) & (np.array(FORMS)[fit.form] == cases["form"])).sum()
        print(f"{matching} of {len(cases)} cases have R's form, and its forecasts to 1e-6.")
    job = {"all": lambda: forecast_ets(fit_ets(padded, lengths), peers.HORIZON)}
    seconds = best_times(job, rounds=100)["all"] / len(series)
    print(f"xmort, in {WIDTH} lanes: {seconds * 1e6:.1f} microseconds for a fit and forecast")
    for name, (time_peer, target) in PEERS.items():
        with threadpool_limits(1):
            theirs = time_peer(series)
        if theirs is None:
            print(f"Skipped {name}: it is not installed.")
        else:
            label = f"Faster than {name} ({theirs * 1e3:.2f} ms)"
            show_ratio(label, theirs / seconds, at_least=target)


if __name__ == "__main__":
    main()
