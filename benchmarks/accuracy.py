"""Accuracy across countries: ``python -m benchmarks.accuracy [MODEL ...]``.

Without names it measures every preset and an ensemble, and searches the trend model's settings.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

import xmort
from benchmarks import accuracy_figures as figures
from benchmarks import accuracy_search
from xmort.models.presets import PRESETS

N_DRAWS = 500
MODELS = {
    "auto": "auto",
    **{name: name for name in PRESETS},
    "ensemble": xmort.Ensemble(["auto", "mlfts", "lee-carter"], "backtest"),
}


def main(names: Sequence[str] = ()) -> None:
    if not figures.SHARED.is_dir():
        print("Accuracy is not measured: it needs the folder ../shared of real life tables.")
        return
    models = {name: MODELS.get(name, name) for name in names} or MODELS
    print("The targets are those of the model auto. Data: Human Mortality Database.")
    _point_forecasts(models)
    _long_range(models)
    _intervals(models)
    if not names:
        accuracy_search.main()


def _point_forecasts(models: Mapping[str, Any]) -> None:
    ratios = figures.relative_kld(models)
    _show(
        "Headline kld relative to mlfts (targets: both 0.60, each window 0.75, better in 0.85)",
        figures.headline(ratios),
    )
    if "auto" in models:
        _show("auto, case by case", ratios["auto"].unstack(["window", "sex"]))
        best = pd.DataFrame(
            {"auto": ratios["auto"], "best": ratios.min(axis=1), "by": ratios.idxmin(axis=1)}
        )
        _show("Where another model has the lowest kld", best[best["by"] != "auto"])


def _long_range(models: Mapping[str, Any]) -> None:
    errors = figures.thirty_year_errors(models)
    _show(
        "Life expectancy at 65, 30 years ahead (targets: mean absolute error 1.6, bias within 1.3)",
        pd.DataFrame({"mean absolute error": errors.abs().mean(), "bias": errors.mean()}),
    )
    shifts = {
        code: {name: figures.pandemic_shift(model, code) for name, model in models.items()}
        for code in ("SWE", "ITA", "USA")
    }
    _show("How far 2020 moves life expectancy at 65 in 2040 (target: 0.3)", pd.DataFrame(shifts))
    rows = {}
    for name, model in models.items():
        outlook = figures.fifty_year_outlook(model)
        rows[name] = {
            f"implausible, of {len(outlook)}": (~outlook["plausible"]).sum(),
            "least rise in e0": outlook["rise"].min(),
            "highest e0": outlook["e0"].max(),
            "most deaths at 110+": outlook["over_110"].max(),
        }
    _show("Fifty years ahead (targets: none, above 0, below 105, below 0.05)", pd.DataFrame(rows).T)


def _intervals(models: Mapping[str, Any]) -> None:
    reference = figures.interval_scores("mlfts", N_DRAWS, "bootstrap")
    scores = {name: figures.interval_scores(model, N_DRAWS) for name, model in models.items()}
    scores["mlfts, bootstrap"] = reference
    for band in figures.HORIZON_BANDS:
        targets = " (targets: deaths within 0.04, e65 within 0.08)" * (band == "1-16")
        rows = {name: figures.coverage(s, band).unstack([0, 1]) for name, s in scores.items()}
        _show(f"Coverage at horizons {band}{targets}", pd.DataFrame(rows).T)
    rows = {name: figures.relative_interval_score(s, reference) for name, s in scores.items()}
    _show(
        "Interval score relative to mlfts with the bootstrap (target: 0.85)", pd.DataFrame(rows).T
    )


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
