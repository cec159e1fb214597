"""``check_model``: the checks that every model, built in or a user's, must pass."""

from __future__ import annotations

import json
import pickle
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from xmort.core.table import Table
from xmort.datasets import simulate_counts, usa
from xmort.errors import ModelError, XmortWarning
from xmort.evaluation.backtesting import backtest
from xmort.forecasting.fit import fit
from xmort.forecasting.forecast import forecast
from xmort.io.archive import load, save
from xmort.lifetable.reshape import close
from xmort.lifetable.summaries import life_expectancy
from xmort.models.base import Model
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.ensemble import Ensemble

_YEARS, _OPEN_AGE = slice(1993, 2017), 100
_OPTIONS: dict[str, Any] = {"horizon": 3, "n_draws": 40, "seed": 1}
# Life expectancy moves by far less than this in three years.
_PLAUSIBLE_YEARS = 3


def check_model(model: ModelLike, data: xr.DataArray | xr.Dataset | None = None) -> None:
    """Check that a model behaves as the rest of xmort expects, and say how it does not.

    Its forecasts must be plausible life tables, with any intervals in order. They must be the same
    on a second run, for chunked or reordered data, from a pickled copy, in a backtest and in an
    ensemble of one. It must take a missing year, ignore a year of weight 0, fit, and be saved.

    Parameters
    ----------
    model
        A model object, or the name of a preset.
    data
        A life table or counts to check it on, with at least 15 years. By default the bundled US
        tables or, for a model that needs counts or further dimensions, counts simulated from them.

    Raises
    ------
    ModelError
        Listing every check that failed.

    Examples
    --------
    >>> xmort.check_model(xmort.TrendModel(damping=0.5))
    """
    resolved = resolve_model(model)
    failures: dict[str, Exception] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", XmortWarning)
        trial = _Trial(resolved, _sample_data(resolved) if data is None else data)
        for check in _CHECKS:
            try:
                check(trial)
            except Exception as error:
                failures[str(check.__doc__)] = error
                if check is _forecasts_life_tables:  # every other check would fail with it
                    break
    if failures:
        lines = [f"- {rule} {type(error).__name__}: {error}" for rule, error in failures.items()]
        message = "\n".join([f"{model_label(model)} failed these checks:", *lines])
        raise ModelError(message) from next(iter(failures.values()))


def _sample_data(model: Model) -> xr.DataArray | xr.Dataset:
    table = close(usa().sel(year=_YEARS), _OPEN_AGE)
    regions = {dim: ["east", "west"] for dim in model.joint_dims if dim != "sex"}
    return simulate_counts(table.expand_dims(regions)) if model.needs_counts or regions else table


@dataclass(frozen=True)
class _Trial:
    model: Model
    data: Any

    @cached_property
    def result(self) -> xr.Dataset:
        return self.forecast(self.data)

    def forecast(self, data: Any, model: Model | None = None, **options: Any) -> xr.Dataset:
        return forecast(data, model or self.model, **_OPTIONS | options).compute()

    def year(self, position: int) -> int:
        return int(np.sort(self.data["year"])[position])


def _require(holds: Any, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)


def _require_same(result: xr.Dataset, expected: xr.Dataset) -> None:
    for name in ("point", "lower", "upper"):
        if name in expected:
            gap = float(abs(result[name] - expected[name]).max(skipna=False))
            _require(gap < 1e-9, f"`{name}` differs by up to {gap:.1e}.")


def _forecasts_life_tables(trial: _Trial) -> None:
    """It forecasts plausible life tables."""
    result, age = trial.result, int(trial.result["age"][0])
    last = life_expectancy(result["training"].isel(training_year=-1, drop=True), age)
    gap = float(abs(life_expectancy(result["point"], age) - last).max(skipna=False))
    _require(gap < _PLAUSIBLE_YEARS, f"Life expectancy moves by {gap:.1f} years.")


def _simulates_paths(trial: _Trial) -> None:
    """If it simulates, its paths are life tables that lie around the point forecast."""
    if trial.model.simulates:
        Table.parse(trial.result["paths"])
        figures = life_expectancy(trial.result, int(trial.result["age"][0])).isel(level=-1)
        inside = (figures["lower"] < figures["point"]) & (figures["point"] < figures["upper"])
        _require(inside.all(), "Life expectancy lies outside its own interval.")


def _repeats(trial: _Trial) -> None:
    """A pickled copy, as a cluster gets, gives the same for the same seed."""
    copy = pickle.loads(cloudpickle.dumps(trial.model))
    _require_same(trial.forecast(trial.data, copy), trial.result)
    _require(copy.to_dict() == json.loads(trial.result.attrs["model"]), "Fitting changed it.")


def _ignores_order_and_chunks(trial: _Trial) -> None:
    """The order and the chunks of the populations do not matter."""
    dims = [dim for dim in trial.data.dims if dim not in ("year", "age")]
    data = trial.data.isel({dim: slice(None, None, -1) for dim in dims})
    _require_same(trial.forecast(data.chunk(dict.fromkeys(dims, 1))), trial.result)


def _sees_no_future(trial: _Trial) -> None:
    """A backtest equals the forecast from the years up to its origin."""
    origin = trial.year(-3)
    tested = backtest(trial.data, trial.model, origins=origin, **_OPTIONS).compute()
    tested = tested.squeeze(["model", "origin"]).swap_dims(horizon="year")
    _require_same(tested, trial.forecast(trial.data.sel(year=trial.data["year"] <= origin)))


def _passes_over_years(trial: _Trial) -> None:
    """A missing year is accepted, and a year of weight 0 has no more effect."""
    year = trial.year(-5)
    missing = trial.forecast(trial.data.where(trial.data["year"] != year), levels=())
    _require_same(trial.forecast(trial.data, year_weights={year: 0}, levels=()), missing)


def _joins_an_ensemble(trial: _Trial) -> None:
    """An ensemble of it alone forecasts and reports the same."""
    alone = trial.forecast(trial.data, Ensemble([trial.model]), levels=())
    _require_same(alone, trial.result[["point"]])
    for name in ("n_zeros", "n_repaired", "n_filled"):
        _require(alone[name].equals(trial.result[name]), f"`{name}` differs.")


def _fits(trial: _Trial) -> None:
    """``fit`` gives fitted rates and residuals."""
    parts = fit(trial.data, trial.model).compute()
    for name in ("fitted_mx", "residuals"):
        _require(np.isfinite(parts[name]).any(), f"`{name}` has no finite value.")


def _is_saved(trial: _Trial) -> None:
    """Its forecast comes back whole from an archive."""
    with tempfile.TemporaryDirectory() as folder:
        save(trial.result, Path(folder, "forecast.nc"))
        _require(load(Path(folder, "forecast.nc")).identical(trial.result), "It differs.")


_CHECKS: tuple[Callable[[_Trial], None], ...] = (
    _forecasts_life_tables,
    _simulates_paths,
    _repeats,
    _ignores_order_and_chunks,
    _sees_no_future,
    _passes_over_years,
    _joins_an_ensemble,
    _fits,
    _is_saved,
)
