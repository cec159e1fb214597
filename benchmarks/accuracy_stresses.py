"""Accuracy where forecasting is hardest: in and after shocks, and where mortality is high."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xmort
from benchmarks.accuracy_cases import counts, populations, quietly, world

_WARS = (*range(1914, 1920), *range(1939, 1946))
_LAST_ESTIMATE = 2017


def pandemic(model: Any, n_draws: int) -> pd.Series:
    """Life expectancy at 65 from 2022 on, from origins since 2020, where the data reach 2023."""
    frames = []
    for data in counts().values():
        if (last := int(data["year"][-1])) >= 2023:
            recent = data.sel(year=slice(1975, None))
            found = _forecasts(recent, model, "e65", range(2020, last), last - 2020, n_draws)
            frames.append(found.query("year >= 2022"))
    return _summary(pd.concat(frames))


def earlier_shocks(model: Any, n_draws: int) -> pd.DataFrame:
    """Life expectancy at 65 in the five years after each shock year from 1860 to 2003.

    A year counts if ``auto`` finds it with hindsight, for either sex.
    """
    frames = []
    for table in populations().values():
        with quietly():
            weights = xmort.fit(table.sel(year=slice(None, 2008)), "naive", outliers="auto")
        shocked = (weights["year_weight"] < 0.5).any("sex")
        first = max(1860, int(table["year"][20]))
        if origins := [y for y in shocked["year"].values[shocked] if first <= y <= 2003]:
            frames.append(_forecasts(table, model, "e65", origins, 5, n_draws))
    found = pd.concat(frames)
    wartime = found.index.get_level_values("origin").isin(_WARS)
    return found.groupby(np.where(wartime, "world wars", "other shocks")).apply(_summary)


def high_mortality(model: Any, n_draws: int) -> pd.DataFrame:
    """Women's life expectancy at birth 15 years on from 1987 to 2002, by its value at the start."""
    table, origins = world().sel(year=slice(None, _LAST_ESTIMATE)), [1987, 1992, 1997, 2002]
    found = _forecasts(table, model, "e0", origins, 15, n_draws).query("horizon == 15")
    start = xmort.life_expectancy(table.sel(year=origins), age=0).rename(year="origin")
    found = found.join(start.to_series().rename("start"))
    groups = pd.cut(found["start"], [0, 60, 72, 120], labels=["below 60", "60 to 72", "above 72"])
    rows = {name: _summary(rows) for name, rows in found.groupby(groups, observed=True)}
    return pd.DataFrame(rows | {"all": _summary(found)}).T


def world_in_2097(model: Any) -> pd.DataFrame:
    """Women's life expectancy at birth in each location, beside the UN's own projection."""
    with quietly():
        past = world().sel(year=slice(None, _LAST_ESTIMATE))
        point = xmort.forecast(past, model, horizon=80, levels=())["point"]
    ends = {"forecast": point, "UN": world()}
    at_birth = {k: xmort.life_expectancy(t.sel(year=2097), age=0) for k, t in ends.items()}
    return pd.DataFrame({k: v.squeeze("sex").to_series() for k, v in at_birth.items()})


def _forecasts(
    data: xr.DataArray | xr.Dataset, model: Any, name: str, origins: Any, horizon: int, n_draws: int
) -> pd.DataFrame:
    """A row for each forecast of the quantity ``name`` that has an outcome."""
    options = {"origins": origins, "horizon": horizon, "n_draws": n_draws, "seed": 1}
    with quietly():
        result = xmort.backtest(data, model, quantities=[name], **options).compute()
    point, lower, upper, observed = (
        result[f"{name}_{part}"] for part in ("point", "lower", "upper", "observed")
    )
    outside = (lower - observed).clip(0) + (observed - upper).clip(0)
    figures = {
        "error": point - observed,
        **{f"in {level}%": outside.sel(level=level, drop=True) == 0 for level in (80, 95)},
        "interval score": (upper - lower + 40 * outside).sel(level=95, drop=True),
    }
    return xr.Dataset(figures).to_dataframe().dropna(subset="error")


def _summary(found: pd.DataFrame) -> pd.Series:
    means = found[["in 80%", "in 95%", "interval score"]].mean()
    errors = {"mean error": found["error"].abs().mean(), "bias": found["error"].mean()}
    return pd.Series({"forecasts": len(found), **errors, **means})
