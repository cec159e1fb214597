"""Every model on the same deaths and exposures, in the years after 2003 and in those up to it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

import xmort
from benchmarks.accuracy_cases import counts, geometric_mean, quietly
from xmort.models.functional import SMOOTHED_PRESETS
from xmort.models.poisson.model import POISSON_PRESETS
from xmort.models.presets import PRESETS

PERIODS = {"test": ((2003, 2008, 2013), 2019), "tuning": ((1988, 1993, 1998), 2003)}
"""The origins, and the last year that is forecast."""
PENSION_AGES = (55, 89)
ERRORS = ["log_rate_mse", "e65_mafe", "kld"]
STANDARD = ["lee-carter", *POISSON_PRESETS, *SMOOTHED_PRESETS]
_FIRST_YEAR, _WINDOWS = 1960, (15, 25, 40)


def scores(models: Mapping[str, Any], period: str, n_draws: int = 0) -> pd.DataFrame:
    """By population, model and sex: means over origins and then horizons."""
    origins, last = PERIODS[period]
    options = {"levels": (80, 95), "n_draws": n_draws, "seed": 1} if n_draws else {"levels": ()}
    frames = {}
    for code, data in counts().items():
        with quietly():
            backtest = xmort.backtest(
                data.sel(year=slice(_FIRST_YEAR, last)),
                models,
                origins=origins,
                horizon=last - origins[0],
                quantities=["e65"],
                **options,
            ).compute()
            found = xmort.evaluate(backtest, ages=PENSION_AGES)
            found["kld"] = xmort.evaluate(backtest)["kld"]
        figures = found[[*ERRORS, "e65_bias"]].mean("horizon")
        for level in options["levels"]:
            covered = found["e65_coverage"].sel(level=level, drop=True)
            figures[f"e65 in {level}%"] = covered.weighted(found["n_origins"]).mean("horizon")
        frames[code] = figures.reset_coords(drop=True).to_dataframe()
    return pd.concat(frames, names=["population"])


def variants(name: str) -> dict[str, Any]:
    """A standard model with other training windows and with an observed jump-off, by label."""
    preset: Any = PRESETS[name]
    settings = product(
        dict.fromkeys((preset.window, *_WINDOWS)), dict.fromkeys((preset.jump_off, "observed"))
    )
    return {
        f"{name}, {window or 'all'} years, {jump_off}": replace(
            preset, window=window, jump_off=jump_off
        )
        for window, jump_off in settings
    }


def best(found: pd.DataFrame) -> str:
    """The model with the least squared error in log rates."""
    return str(found["log_rate_mse"].groupby("model").agg(geometric_mean).idxmin())


def ranking(found: pd.DataFrame) -> pd.DataFrame:
    """Geometric means of the errors as multiples of those of ``auto``, and means of the rest."""
    by_model = found.groupby("model")
    errors = by_model[ERRORS].agg(geometric_mean)
    table = (errors / errors.loc["auto"]).join(by_model.mean().drop(columns=ERRORS))
    return table.sort_values("log_rate_mse")
