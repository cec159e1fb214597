"""The forecast and the backtest that a report needs, made where they were not given."""

import json
from dataclasses import replace
from typing import Any

import xarray as xr

from xmort.errors import ModelError, OptionError
from xmort.evaluation.backtesting import backtest
from xmort.evaluation.matching import on_shared_populations, pooled, shared_ages
from xmort.forecasting.forecast import forecast
from xmort.models.base import MIN_YEARS, Model
from xmort.models.bootstrap import bootstrap_reach
from xmort.models.descriptions import ModelLike, resolve_model
from xmort.models.presets import PRESETS
from xmort.schema.chunks import chunked
from xmort.schema.labels import has_both_sexes, population_dims, usual_ages, year_step
from xmort.schema.results import kind_of, settings_of, training_of

BASELINES = ("mlfts", "lee-carter", "naive")
SHARED_SETTINGS = ("levels", "n_draws", "uncertainty", "seed", "year_weights", "outliers")
# Long enough to follow someone of 60 to 110.
_HORIZON = 50
_TESTED_YEARS = 15
_MOST_BACKTEST_DRAWS = 500
_USUAL_DRAWS = 1000
_PATH_VALUES_IN_MEMORY = 50_000_000
_PATH_VALUES_IN_A_BLOCK = 8_000_000


def forecast_of_table(table: xr.DataArray, options: dict[str, Any]) -> xr.Dataset:
    """A forecast that is lazy if the paths of all the populations would crowd the memory."""
    step = year_step(table) if "year" in table.dims else 1
    reach = _HORIZON
    if options.get("uncertainty") == "bootstrap":
        reach = min(reach, max(bootstrap_reach(table.sizes.get("year", 0)), 1) * step)
    options = {"horizon": reach} | options
    apart = [dim for dim in population_dims(table) if dim != "sex"]
    values = table.size // table.sizes.get("year", 1) * _USUAL_DRAWS * _HORIZON // step
    if apart and values > _PATH_VALUES_IN_MEMORY:
        at_once = max(1, table.sizes[apart[0]] * _PATH_VALUES_IN_A_BLOCK // values)
        table = chunked(table, {apart[0]: at_once})
    return forecast(table, **options)


def forecast_of_backtest(tested: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """A forecast from all of a backtest's data, by default with its first model and settings."""
    settings, table = settings_of(tested), training_of(tested)
    if settings.get("window"):
        table = table.sel(year=slice(int(table["year"][-1]) - settings["window"] + 1, None))
    inherited = {name: settings[name] for name in (*SHARED_SETTINGS, "on_error")}
    inherited["year_weights"] = {
        year: weight
        for year, weight in settings["year_weights"].items()
        if int(year) in table["year"]
    }
    inherited["model"] = options.get("model") or _rebuilt(next(iter(models_of(tested).values())))
    return forecast_of_table(table, inherited | options)


def backtest_against_baselines(result: xr.Dataset) -> xr.Dataset:
    """Test a forecast's model and settings on the last years of its own training data."""
    settings, table = settings_of(result), training_of(result)
    own = _rebuilt(json.loads(result.attrs["model"]))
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
    options = {name: settings[name] for name in SHARED_SETTINGS}
    options["n_draws"] = min(options["n_draws"], _MOST_BACKTEST_DRAWS)
    return backtest(
        table,
        models,
        origins=years[-1 - steps : -1].tolist(),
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


def _rebuilt(description: dict[str, Any]) -> Model:
    try:
        return resolve_model(description)
    except ModelError as error:
        raise ModelError(
            "The model cannot be run again from its record, as one with your own transform or "
            "forecaster cannot. Give write_report both a forecast and a `backtest`."
        ) from error
