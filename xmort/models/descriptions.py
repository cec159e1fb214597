"""The ways to say which model: a name, an object, or the JSON that a result records."""

from collections.abc import Iterator, Mapping
from typing import Any

from xmort.errors import ModelError
from xmort.models.base import Model, named_model
from xmort.models.ensemble import Ensemble
from xmort.models.presets import PRESETS, preset_name
from xmort.models.transforms import AlphaTransform
from xmort.validation import check_choice

ModelLike = str | Model | Mapping[str, Any]


def resolve_model(model: ModelLike) -> Model:
    """A model from itself, its name, or what its ``to_dict`` returned."""
    if isinstance(model, list | tuple) or (isinstance(model, Mapping) and "type" not in model):
        raise ModelError(
            "This takes one model. Compare several with `backtest`, or pool them with `Ensemble`."
        )
    return named_model(rebuild(model), PRESETS)


def model_label(model: ModelLike) -> str:
    """A preset's name, or the name of the model's class."""
    return preset_name(resolve_model(model))


def rebuild(description: Any) -> Any:
    """The model or transform that ``as_json`` described."""
    if isinstance(description, list):
        return tuple(rebuild(item) for item in description)
    if not isinstance(description, Mapping):
        return description
    fields = {name: rebuild(value) for name, value in description.items()}
    if "type" not in fields:
        return fields
    kind = fields.pop("type")
    try:
        return _class_named(kind)(**fields)
    except TypeError as error:
        raise ModelError(f"Cannot rebuild a {kind}: {error}") from None


def _class_named(name: Any) -> type:
    """One of xmort's classes, or else the one subclass of ``Model`` that the user has so named."""
    classes: list[type] = [AlphaTransform, Ensemble, *_subclasses(Model)]
    check_choice("type of model", name, dict.fromkeys(cls.__name__ for cls in classes))
    named = {cls for cls in classes if cls.__name__ == name}
    named = {cls for cls in named if cls.__module__.startswith("xmort.")} or named
    if len(named) > 1:
        raise ModelError(f"Several classes are named {name}. Pass the model itself.")
    return named.pop()


def _subclasses(cls: type[Any]) -> Iterator[type[Any]]:
    for subclass in cls.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)
