"""Making a result again from its recipe: the same model and settings, then each later step."""

import json
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import xarray as xr

from xmort.core.recipe import Kind, Recipe, Step
from xmort.core.result import Data, Result
from xmort.errors import ModelError
from xmort.forecasting.alignment import region_dims
from xmort.forecasting.forecast import forecast
from xmort.models.base import Model
from xmort.models.descriptions import ModelLike, resolve_model

_SETTINGS = ("horizon", "levels", "n_draws", "uncertainty", "seed", "outliers", "on_error")
# These steps change the observed years and the counts along with the forecast.
_STEPS_ON_INPUT = ("abridge", "aggregate", "close", "extend", "ungroup")
_REPLAYED = (*_STEPS_ON_INPUT, "adjust", "align", "cohort", "interpolate_years")


def refit(
    result: Result,
    data: Data | None = None,
    *,
    model: ModelLike | None = None,
    replay: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Forecast as ``result`` was forecast, and then change the forecast as it was changed.

    ``data`` replaces the result's own input, ``model`` its model, and ``options``, which are those
    of :func:`forecast`, its settings. Without ``replay`` the later steps are left out.
    """
    steps = result.recipe.steps if replay else ()
    if data is None:
        data, steps = input_of(result), tuple(s for s in steps if s.name not in _STEPS_ON_INPUT)
    model = model_for(result, data.dims) if model is None else model
    refitted = forecast(data, model, **settings_for(result.recipe, data["year"].values) | options)
    for step in steps:
        refitted = _replayed(step, refitted)
    return refitted


def with_later_steps(result: Result, refitted: xr.Dataset) -> xr.Dataset:
    """Change a new forecast of a result's own input as that result was changed."""
    for step in result.recipe.steps:
        if step.name not in _STEPS_ON_INPUT:
            refitted = _replayed(step, refitted)
    return refitted


def input_of(result: Result) -> Data:
    """The counts or the life tables to fit a result's model to again."""
    if (observed := result.fitted_input()) is None:
        changed = f"were changed after the fit, by {result.recipe.changed_by}"
        cause = changed if result.training else "are missing"
        raise ModelError(f"The model cannot be fitted again, because its observed years {cause}.")
    if (result.origin or 0) > (last := int(observed.deaths["year"].max())):
        raise ModelError(
            f"The model cannot be fitted again, because its years after {last} were sliced off."
        )
    return observed.to_xarray()


def settings_for(recipe: Recipe, years: Iterable[int]) -> dict[str, Any]:
    """The recorded options of :func:`forecast`, for data that have these ``years``."""
    settings = {name: recipe.settings[name] for name in _SETTINGS if name in recipe.settings}
    weights, kept = recipe.settings.get("year_weights", {}), set(years)
    return settings | {"year_weights": {y: w for y, w in weights.items() if int(y) in kept}}


def model_for(result: Result, dims: Iterable[Hashable]) -> Model:
    """The recorded model, or a backtest's first; for data without its regions, the whole's."""
    description = result.recipe.model
    if description and result.kind is Kind.BACKTEST:
        description = description.get(result.point.deaths["model"].values.ravel()[0])
    model = recorded_model(description)
    if not model.partition or model.partition.dim in dims:
        return model
    # The regions' dimension may only have been renamed.
    regions = [dim for dim in region_dims(result) if dim in dims]
    is_gone = result.recipe.did("aggregate") or model.partition.dim in result.point.deaths.coords
    return model.of_whole() if is_gone or not regions else model.on_dims(regions)


def is_one_region(result: Result) -> bool:
    """Whether a result is one of several regions, whose model cannot be fitted to it alone."""
    with suppress(ModelError):
        if partition := recorded_model(result.recipe.model).partition:
            labels = result.point.deaths.coords.get(partition.dim)
            return labels is not None and labels.size == 1
    return False


def recorded_model(description: Mapping[str, Any] | None) -> Model:
    """The model that a result records. Raises unless the record holds all of it."""
    if description is None:
        raise ModelError(
            "The result has lost the attribute `model`, so it cannot be run again. drop_attrs "
            "removes it, and xr.concat keeps only that of the first result."
        )
    with suppress(Exception):  # a user's class may raise anything at what its record holds
        model = resolve_model(description)
        if _agrees(_as_json(model), description):
            return model
    raise ModelError(
        "The model cannot be run again from its record, which does not hold your own code. "
        "In Python, pass the model itself as `model`."
    )


def described_as(model: ModelLike, description: Mapping[str, Any] | None) -> bool:
    """Whether ``description``, as a result records it, is that of ``model``."""
    with suppress(ModelError):
        description = _as_json(recorded_model(description))
    return bool(_as_json(model) == description)


def _as_json(model: ModelLike) -> Any:
    return json.loads(json.dumps(resolve_model(model).to_dict()))


def _agrees(described: Any, recorded: Any) -> bool:
    """Whether a model has its recorded fields. An older archive lacks those added since."""
    if isinstance(described, dict) and isinstance(recorded, Mapping):
        return all(n in described and _agrees(described[n], v) for n, v in recorded.items())
    if isinstance(described, list) and isinstance(recorded, list | tuple):
        return len(described) == len(recorded) and all(map(_agrees, described, recorded))
    return bool(described == recorded)


def lets_shocks_fade(recipe: Recipe) -> bool:
    """Whether a forecast's model says that it does. Older archives record only the model."""
    if "shocks_fade" in recipe.settings:
        return bool(recipe.settings["shocks_fade"])
    try:
        return recorded_model(recipe.model).lets_shocks_fade
    except ModelError:
        return False


def _replayed(step: Step, refitted: xr.Dataset) -> xr.Dataset:
    # An archive names the step, so its name is checked before anything is called.
    if step.name not in _REPLAYED or step.arguments is None:
        raise ModelError(f"The step `{step}` was not recorded in full, so it cannot be repeated.")
    if step.name == "aggregate" and step.arguments["dim"] not in refitted.dims:
        return refitted
    return getattr(refitted.mort, step.name)(**step.arguments)
