"""Accuracy across countries: ``python -m benchmarks.accuracy [MODEL ...]``.

Without names it measures every preset and two ensembles, and searches the trend model's settings.
"""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

import xmort
from benchmarks import accuracy_figures as figures
from benchmarks import accuracy_ranking, accuracy_search, accuracy_stresses
from benchmarks.measuring import SHARED
from xmort.models.descriptions import resolve_model
from xmort.models.presets import PRESETS

N_DRAWS = 500
MODELS = {
    # The regional model needs regions, and forecasts their whole with "auto".
    **{name: name for name in PRESETS if name != "regional"},
    "ensemble": xmort.Ensemble(["auto", "mlfts", "lee-carter"], "backtest"),
    "mean of four": xmort.Ensemble(["lee-carter-poisson", "apc", "cbd", "plat"]),
}
# It would take hours for the 544 origins of the life tables.
_SLOW = "mlfts-arima"


def main(names: Sequence[str] = ()) -> None:
    if not SHARED.is_dir():
        print("Accuracy is not measured: it needs the folder ../shared of real life tables.")
        return
    models = {name: MODELS.get(name, name) for name in ("auto", *names)} if names else MODELS
    print("The targets are those of the model auto. Data: Human Mortality Database, UN.")
    _rankings(models)
    _stresses()
    of_tables = {
        n: m for n, m in models.items() if n != _SLOW and not resolve_model(m).needs_counts
    }
    _point_forecasts(of_tables)
    _long_range(of_tables)
    _intervals(of_tables)
    if not names:
        accuracy_search.main()


def _rankings(models: Mapping[str, Any]) -> None:
    for period, n_draws in (("test", N_DRAWS), ("tuning", 0)):
        found = accuracy_ranking.scores(models, period, n_draws)
        _show(
            f"The {period} years, relative to auto (targets: standard models 1.2 and 1.05)",
            accuracy_ranking.ranking(found),
        )


def _stresses() -> None:
    _show(
        "After 2020 (targets: error 0.33, coverage 0.70 and 0.88)",
        accuracy_stresses.pandemic("auto", 2 * N_DRAWS).to_frame().T,
    )
    for half_life in (0, 1, 2):
        _show(
            f"After earlier shocks, with a half-life of {half_life}",
            accuracy_stresses.earlier_shocks(xmort.TrendModel(shock_half_life=half_life), N_DRAWS),
        )
    _show(
        "The UN's women (targets: 0.88 in the 95% interval, error 2.10, score 23)",
        accuracy_stresses.high_mortality("auto", N_DRAWS),
    )
    ends = accuracy_stresses.world_in_2097("auto")
    _show("The UN's women in 2097", ends.assign(gap=ends["forecast"] - ends["UN"]).describe())


def _point_forecasts(models: Mapping[str, Any]) -> None:
    ratios = figures.relative_kld(models)
    _show(
        "Headline kld relative to mlfts (targets: both 0.40, each window 0.75, better in 0.85)",
        figures.headline(ratios),
    )
    _show("auto, case by case", ratios["auto"].unstack(["window", "sex"]))
    best = pd.DataFrame(
        {"auto": ratios["auto"], "best": ratios.min(axis=1), "by": ratios.idxmin(axis=1)}
    )
    _show("Where another model has the lowest kld", best[best["by"] != "auto"])


def _long_range(models: Mapping[str, Any]) -> None:
    errors = figures.thirty_year_errors(models)
    _show(
        "Life expectancy at 65, 30 years ahead (targets: mean absolute error 1.05, bias within 0.9)",
        pd.DataFrame({"mean absolute error": errors.abs().mean(), "bias": errors.mean()}),
    )
    shifts = {
        code: {name: figures.pandemic_shift(model, code) for name, model in models.items()}
        for code in ("SWE", "ITA", "USA")
    }
    _show("How far 2020 moves life expectancy at 65 in 2040 (target: 0.3)", pd.DataFrame(shifts))
    _show("auto: a year's revision of it (target: 0.14)", figures.revisions("auto").describe())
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
        targets = " (targets: deaths within 0.03, e65 within 0.05)" if band == "1-16" else ""
        rows = {name: figures.coverage(s, band).unstack([0, 1]) for name, s in scores.items()}
        _show(f"Coverage at horizons {band}{targets}", pd.DataFrame(rows).T)
    unit = figures.mean_interval_score(reference)
    _show("Interval score of mlfts with the bootstrap, times 1,000", 1000 * unit)
    rows = {name: figures.mean_interval_score(s) / unit for name, s in scores.items()}
    _show(
        "Interval score relative to mlfts with the bootstrap (target: 0.85)", pd.DataFrame(rows).T
    )


def _show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
