"""Accuracy across countries: ``python -m benchmarks.accuracy [PART ...]``; by default all parts."""

import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd

import xmort
from benchmarks import accuracy_figures as figures
from benchmarks import accuracy_ranking, accuracy_search, accuracy_stresses
from benchmarks.measuring import SHARED
from xmort.models.presets import PRESETS

N_DRAWS, FEW_DRAWS = 1000, 200
# The default, the paper's recommended model, and the most widely used one.
COMPARED = {name: name for name in ("auto", "mlfts", "lee-carter")}


def ranking() -> None:
    # The regional model needs regions, and forecasts their whole with "auto".
    models: dict[str, Any] = {name: model for name, model in PRESETS.items() if name != "regional"}
    tried = [accuracy_ranking.scores({"auto": "auto"}, "test")]
    labels = {}
    for name in accuracy_ranking.STANDARD:
        variants = accuracy_ranking.variants(name)
        tried.append(accuracy_ranking.scores(variants, "test"))
        labels[name] = accuracy_ranking.best(tried[-1])
        models[name] = variants[labels[name]]
    _show("Every setting of the standard models", accuracy_ranking.ranking(pd.concat(tried)))
    four = [models[name] for name in ("lee-carter-poisson", "apc", "cbd", "plat")]
    models["mean of four"] = xmort.Ensemble(four)
    rivals = {name: models[name] for name in ("auto", "apc", "mean of four")}
    for period, ranked, n_draws in (("test", models, FEW_DRAWS), ("tuning", rivals, 0)):
        found = [accuracy_ranking.scores({n: m}, period, n_draws) for n, m in ranked.items()]
        _show(
            f"The {period} years, relative to auto (targets: standard models 1.2 and 1.05)",
            accuracy_ranking.ranking(pd.concat(found)).rename(labels),
        )


def shocks() -> None:
    models = {half_life: xmort.TrendModel(shock_half_life=half_life) for half_life in (0, 1, 2)}
    recent = {k: accuracy_stresses.pandemic(model, N_DRAWS) for k, model in models.items()}
    _show(
        "After 2020, by half-life (targets: error 0.33, coverage 0.70 and 0.88)",
        pd.DataFrame(recent).T,
    )
    earlier = {k: accuracy_stresses.earlier_shocks(model, N_DRAWS) for k, model in models.items()}
    _show("After earlier shocks, by half-life", pd.concat(earlier))


def world() -> None:
    _show(
        "The UN's women (targets: 0.88 in the 95% interval, error 2.10, score 23)",
        accuracy_stresses.high_mortality("auto", N_DRAWS),
    )
    ends = accuracy_stresses.world_in_2097("auto")
    _show("The UN's women in 2097", ends.assign(gap=ends["forecast"] - ends["UN"]).describe())
    _show("The highest", ends.nlargest(3, "forecast"))
    _show("Bolivia", ends.filter(like="Bolivia", axis=0))


def tables() -> None:
    ratios = figures.relative_kld(COMPARED | {"naive": "naive"})
    _show(
        "Headline kld relative to mlfts (targets: both 0.40, better in 0.85)",
        figures.headline(ratios),
    )
    _show("Where another of these beats auto", ratios[ratios.idxmin(axis=1) != "auto"])


def intervals() -> None:
    scores = figures.interval_scores("auto", FEW_DRAWS)
    rows = {band: figures.coverage(scores, band).unstack([0, 1]) for band in figures.HORIZON_BANDS}
    _show(
        "Coverage by horizon (targets over all: deaths within 0.03, e65 within 0.05)",
        pd.DataFrame(rows).T,
    )


def decades() -> None:
    errors = figures.thirty_year_errors(COMPARED)
    _show(
        "Life expectancy at 65, 30 years ahead (targets: mean error 1.05, bias within 0.9)",
        pd.DataFrame({"mean absolute error": errors.abs().mean(), "bias": errors.mean()}),
    )
    shifts = {
        code: {name: figures.pandemic_shift(name, code) for name in COMPARED}
        for code in ("SWE", "ITA", "USA")
    }
    _show("How far 2020 moves life expectancy at 65 in 2040 (target: 0.3)", pd.DataFrame(shifts))
    _show("auto: a year's revision of it (target: 0.14)", figures.revisions("auto").describe())
    rows = {}
    for name in COMPARED:
        outlook = figures.fifty_year_outlook(name)
        rows[name] = {
            f"implausible, of {len(outlook)}": (~outlook["plausible"]).sum(),
            "least rise in e0": outlook["rise"].min(),
            "highest e0": outlook["e0"].max(),
            "most deaths at 110+": outlook["over_110"].max(),
        }
    _show("Fifty years ahead (targets: none, above 0, below 105, below 0.05)", pd.DataFrame(rows).T)


PARTS = {part.__name__: part for part in (ranking, tables, intervals, shocks, world, decades)}
PARTS["search"] = accuracy_search.main


def main(names: Sequence[str] = ()) -> int:
    if unknown := set(names) - set(PARTS):
        print(f"No part {min(unknown)!r}. There are: {', '.join(PARTS)}.")
        return 2
    if not SHARED.is_dir():
        print("Accuracy is not measured: it needs the folder ../shared of real life tables.")
        return 0
    print("The targets are those of the model auto. Data: Human Mortality Database, UN.")
    for name in names or PARTS:
        PARTS[name]()
    return 0


def _show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
