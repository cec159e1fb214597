"""The ways to say which model: a name, an object, or the JSON that a result records."""

from collections.abc import Mapping
from typing import Any

from xmort.errors import ModelError
from xmort.models.base import Model
from xmort.models.ensemble import Ensemble
from xmort.models.functional import FunctionalModel
from xmort.models.presets import PRESETS, named_model
from xmort.models.transforms import AlphaTransform
from xmort.models.trend import TrendModel
from xmort.validation import check_choice

ModelLike = str | Model | Mapping[str, Any]

_CLASSES: list[type] = [FunctionalModel, TrendModel, Ensemble, AlphaTransform]


def resolve_model(model: ModelLike) -> Model:
    """A model from itself, its name, or what its ``to_dict`` returned."""
    if isinstance(model, list | tuple) or (isinstance(model, Mapping) and "type" not in model):
        raise ModelError(
            "This takes one model. Compare several with `backtest`, or pool them with `Ensemble`."
        )
    return named_model(rebuild(model))


def model_label(model: ModelLike) -> str:
    """A preset's name, or the name of the model's class."""
    resolved = resolve_model(model)
    names = (name for name, preset in PRESETS.items() if preset == resolved)
    return next(names, type(resolved).__name__)


def rebuild(description: Any) -> Any:
    """The model or transform that ``as_json`` described."""
    if isinstance(description, list):
        return [rebuild(item) for item in description]
    if not isinstance(description, Mapping):
        return description
    classes = {cls.__name__: cls for cls in _CLASSES}
    fields = {name: rebuild(value) for name, value in description.items()}
    kind = fields.pop("type", None)
    check_choice("type of model", kind, classes)
    try:
        return classes[kind](**fields)
    except TypeError as error:
        raise ModelError(f"Cannot rebuild a {kind}: {error}") from None
