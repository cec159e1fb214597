"""The accuracy figures of a model on the Human Mortality Database's life tables."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import pandas as pd

import xmort
from benchmarks.accuracy_cases import geometric_mean, populations, quietly
from benchmarks.measuring import SHARED

CASE = ["window", "population", "sex"]
HORIZON_BANDS = {"1-16": (1, 16), "1-5": (1, 5), "6-10": (6, 10), "11-16": (11, 16)}
_HORIZON = 16


@cache
def baseline() -> pd.DataFrame:
    """The 48-year window of each case, and the headline ``kld`` of ``mlfts`` in it."""
    return pd.read_csv(SHARED / "reference/mlfts_baseline.csv").set_index(CASE)


def window_scores(models: Mapping[str, Any], every: int = 1, **options: Any) -> pd.DataFrame:
    """What ``evaluate`` gives in each window, from 16 origins with 32 years to train at first.

    With ``every`` above 1, the origins lie that many years apart.
    """
    frames = {}
    for key, rows in baseline().groupby(["window", "population"]):
        first, last = rows["first_year"].iloc[0], rows["last_year"].iloc[0]
        table = populations()[key[1]].sel(year=slice(first, last))
        origins = range(last - _HORIZON, last, every)
        with quietly():
            backtest = xmort.backtest(table, models, origins=origins, horizon=_HORIZON, **options)
            frames[key] = xmort.evaluate(backtest).compute().to_dataframe()
    return pd.concat(frames, names=["window", "population"])


def relative_kld(models: Mapping[str, Any]) -> pd.DataFrame:
    """The headline ``kld`` as a share of that of ``mlfts``: a row per case, a column per model."""
    kld = window_scores(models, levels=())["kld"].groupby([*CASE, "model"]).mean().unstack()
    return (100 * kld[list(models)]).div(baseline()["kld_x100"], axis=0)


def headline(ratios: pd.DataFrame) -> pd.DataFrame:
    """Geometric means of :func:`relative_kld`, and the share of cases that beat ``mlfts``."""
    windows = {name: geometric_mean(ratios.loc[name]) for name in ("recent", "early")}
    # The reference is unrepaired, which moves it by up to 0.4%: that is a tie, not a win.
    better = (ratios < 0.996).mean()
    return pd.DataFrame({"both": geometric_mean(ratios), **windows, "better": better})


def interval_scores(model: Any, n_draws: int, every: int = 1) -> pd.DataFrame:
    """:func:`window_scores` with intervals at 80% and 95%, also for life expectancy at 65."""
    options = {"n_draws": n_draws, "quantities": ["e65"], "seed": 1}
    return window_scores({"model": model}, every, levels=(80, 95), **options)


def coverage(scores: pd.DataFrame, band: str = "1-16") -> pd.DataFrame:
    """By window and level: the share of all forecasts in a band of horizons that were covered."""
    scores = scores.query("{} <= horizon <= {}".format(*HORIZON_BANDS[band]))
    counts, by = scores["n_origins"], ["window", "level"]
    covered = scores[["coverage", "e65_coverage"]].mul(counts, axis=0).groupby(by).sum()
    return covered.div(counts.groupby(by).sum(), axis=0).set_axis(["deaths", "e65"], axis=1)


def thirty_year_errors(models: Mapping[str, Any]) -> pd.DataFrame:
    """Errors in life expectancy at 65, 30 years on from 1981 to 1989, trained from 1950."""
    errors = {}
    for code, table in populations().items():
        if code == "ISL" or table["year"][0] > 1950:
            continue
        with quietly():
            result = xmort.backtest(
                table.sel(year=slice(1950, 2019)),
                models,
                origins=range(1981, 1990),
                horizon=30,
                levels=(),
                quantities=["e65"],
            )
            error = (result["e65_point"] - result["e65_observed"]).sel(horizon=30)
            errors[code] = error.to_series().unstack("model")
    return pd.concat(errors, names=["population"])[list(models)]


def pandemic_shift(model: Any, code: str) -> float:
    """How far adding 2020 to the years from 1975 moves life expectancy at 65 in 2040, at most."""
    ends = []
    for last in (2019, 2020):
        table = populations()[code].sel(year=slice(1975, last))
        with quietly():
            point = xmort.forecast(table, model, horizon=2040 - last, levels=())["point"]
        ends.append(xmort.life_expectancy(point, age=65).sel(year=2040))
    return float(abs(ends[1] - ends[0]).max())


def revisions(model: Any) -> pd.Series:
    """How far each year of data from 2001 to 2019 moves life expectancy at 65 in 2040."""
    moves = {}
    for code, table in populations().items():
        options = {"origins": range(2000, 2020), "horizon": 40, "levels": (), "quantities": ["e65"]}
        with quietly():
            result = xmort.backtest(table.sel(year=slice(1975, 2019)), model, **options)
            ahead = result["e65_point"].compute()
        in_2040 = ahead.sel(horizon=2040 - ahead["origin"])
        moves[code] = abs(in_2040.diff("origin")).to_series()
    return pd.concat(moves)


def fifty_year_outlook(model: Any) -> pd.DataFrame:
    """Forecasts from the last 48 years and from all, for each population and the bundled data."""
    outlook = {}
    for code, whole in (populations() | {"bundled": xmort.datasets.usa()}).items():
        for span, table in {"last 48": whole.isel(year=slice(-48, None)), "all": whole}.items():
            with quietly():
                result = xmort.forecast(table, model, horizon=50, levels=(), on_error="flag")
                end = result["point"].isel(year=-1)
                then, now = (xmort.life_expectancy(t, age=0) for t in (end, table.isel(year=-1)))
            figures = {
                "status": result["status"],
                "e0": then,
                "rise": then - now,
                "over_110": end.sel(age=slice(110, None)).sum("age"),
            }
            outlook[code, span] = pd.DataFrame({k: v.to_series() for k, v in figures.items()})
    frame = pd.concat(outlook, names=["population", "years"])
    # Rounding, and pooling the oldest ages, move a constant forecast a little.
    return frame.assign(
        plausible=frame.eval("status == 0 and rise > 0.01 and e0 < 105 and over_110 < 0.05")
    )
