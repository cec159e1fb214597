"""The forecast and the backtest that a report needs, made where they were not given."""

import json
import math
from dataclasses import replace
from typing import Any

import xarray as xr

from xmort.core.labels import has_both_sexes, usual_ages, year_step
from xmort.errors import ModelError, OptionError
from xmort.evaluation.backtesting import backtest
from xmort.evaluation.matching import on_shared_populations, pooled, shared_ages
from xmort.forecasting.forecast import forecast
from xmort.forecasting.large import chunked_if_large
from xmort.models.base import MIN_YEARS, Model
from xmort.models.descriptions import ModelLike, resolve_model
from xmort.models.fitting import bootstrap_reach
from xmort.models.presets import PRESETS
from xmort.schema.counts import counts_of
from xmort.schema.results import kind_of, settings_of, training_of

BASELINES = ("mlfts", "lee-carter", "naive")
SHARED_SETTINGS = ("levels", "n_draws", "uncertainty", "seed", "year_weights", "outliers")
# Long enough to follow someone of 60 to 110.
_HORIZON = 50
_USUAL_DRAWS = 1000
_TESTED_YEARS = 15
_MOST_BACKTEST_DRAWS = 500
# Many series get fewer draws, and a backtest from fewer origins, whose means are steady even so.
_MANY_SERIES, _DRAWS_OF_MANY = 24, 200
_ORIGINS_OF_MANY, _BACKTEST_DRAWS_OF_MANY = 3, 100


def forecast_of_data(data: xr.DataArray | xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """A forecast of a life table or counts, which is lazy if there are many populations."""
    reach = _HORIZON
    if options.get("uncertainty") == "bootstrap" and "year" in data.dims:
        reach = min(reach, max(bootstrap_reach(data.sizes["year"]), 1) * year_step(data))
    n_series = math.prod(n for dim, n in data.sizes.items() if dim not in ("year", "age"))
    n_draws = _DRAWS_OF_MANY if n_series > _MANY_SERIES else _USUAL_DRAWS
    data = chunked_if_large(data, _HORIZON, _USUAL_DRAWS if "n_draws" in options else n_draws)
    defaults: dict[str, Any] = {"horizon": reach, "n_draws": n_draws}
    return forecast(data, **defaults | options)


def forecast_of_backtest(tested: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """A forecast from all of a backtest's data, by default with its first model and settings."""
    settings, data = settings_of(tested), _input_of(tested)
    if settings.get("window"):
        data = data.sel(year=slice(int(data["year"][-1]) - settings["window"] + 1, None))
    inherited = {name: settings[name] for name in (*SHARED_SETTINGS, "on_error")}
    inherited["year_weights"] = {
        year: weight
        for year, weight in settings["year_weights"].items()
        if int(year) in data["year"]
    }
    inherited["model"] = options.get("model") or rebuilt(next(iter(models_of(tested).values())))
    return forecast_of_data(data, inherited | options)


def backtest_against_baselines(result: xr.Dataset, model: ModelLike | None) -> xr.Dataset:
    """Test a forecast's model and settings on the last years of its own training data."""
    settings, table = settings_of(result), training_of(result)
    own = rebuilt(json.loads(result.attrs["model"])) if model is None else resolve_model(model)
    models: dict[str, ModelLike] = {settings["model"]: own}
    for name in BASELINES:
        if name not in models and (not PRESETS[name].joint or has_both_sexes(table)):
            models[name] = replace(PRESETS[name], max_age=own.max_age)  # type: ignore[type-var]
    years, step = table["year"].values, year_step(table)
    steps = min(max(_TESTED_YEARS // step, 3), len(years) // 2, len(years) - MIN_YEARS)
    if settings["uncertainty"] == "bootstrap" and settings["levels"]:
        steps = min(steps, bootstrap_reach(len(years)) // 2)
    if steps < 1:
        raise OptionError(
            f"All {len(years)} years of data are needed to train on, so none is left to test on."
        )
    origins, most_draws = years[-1 - steps : -1].tolist(), _MOST_BACKTEST_DRAWS
    if result["status"].size > _MANY_SERIES:
        origins, most_draws = origins[:: max(steps // _ORIGINS_OF_MANY, 1)], _BACKTEST_DRAWS_OF_MANY
    options = {name: settings[name] for name in SHARED_SETTINGS}
    options["n_draws"] = min(options["n_draws"], most_draws)
    return backtest(
        _input_of(result),
        models,
        origins=origins,
        horizon=steps * step,
        quantities=[f"e{age}" for age in usual_ages(table["age"].values)],
        on_error="flag",
        **options,
    )


def backtest_of_same_data(tested: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The part of a user's backtest that bears on the forecast; other data are refused."""
    if kind_of(tested) != "backtest":
        raise OptionError("`backtest` must be what xmort.backtest returned, True or False.")
    covered, tested = on_shared_populations(result, tested, ("the forecast", "the backtest"))
    ages = shared_ages(result["age"].values, tested["age"].values)
    gap = abs(pooled(training_of(covered), ages) - pooled(training_of(tested), ages))
    if covered["status"].size < result["status"].size or not (gap.size and gap.max() < 1e-9):
        raise OptionError(
            "The backtest was not made from the forecast's life tables, so it says nothing about "
            "this forecast. Leave it out, and the report will run its own."
        )
    return tested


def models_of(tested: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The descriptions of the models that are still in a backtest, by label."""
    described = json.loads(tested.attrs["model"])
    return {label: described.get(label) for label in tested["model"].values.ravel().tolist()}


def described_as(model: ModelLike, description: object) -> bool:
    """Whether ``description``, as a result records it, is that of ``model``."""
    return bool(json.loads(json.dumps(resolve_model(model).to_dict())) == description)


def rebuilt(description: dict[str, Any]) -> Model:
    try:
        model = resolve_model(description)
    except Exception:  # a user's class may raise anything at what its record holds
        model = None
    if model is None or not described_as(model, description):
        raise ModelError(
            "The model cannot be run again from its record, which does not hold your own code. "
            "In Python, give write_report the model itself as `model`."
        )
    return model


def _input_of(result: xr.Dataset) -> Any:
    counts = counts_of(result)
    return training_of(result) if counts is None else counts
