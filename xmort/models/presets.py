"""The named models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from xmort.errors import ModelError
from xmort.models.base import Model
from xmort.models.functional import FunctionalModel
from xmort.models.options import check_choice
from xmort.models.transforms import AlphaTransform
from xmort.models.trend import TrendModel

ModelLike = str | Model | Mapping[str, Any]

_PAPER = {
    "ufts": FunctionalModel(structure="univariate"),
    "mfts": FunctionalModel(structure="multivariate"),
    "mlfts": FunctionalModel(structure="multilevel"),
    "clr": FunctionalModel("clr-weighted", "univariate", pca="uncentred"),
}
PRESETS: dict[str, Model] = {
    "auto": TrendModel(),
    **_PAPER,
    **{f"{name}-evr": replace(model, n_components="evr") for name, model in _PAPER.items()},
    "clr-centred": FunctionalModel("clr", "univariate"),
    "lee-carter": FunctionalModel("log-rate", "univariate", 1, "drift", pca="plain"),
    "lee-carter-coda": FunctionalModel("clr", "univariate", 1, "drift"),
    "naive": FunctionalModel("cdf", "univariate", forecaster="random-walk", jump_off="observed"),
}


def resolve_model(model: ModelLike) -> Model:
    """A model from itself, its name, or what its ``to_dict`` returned."""
    if isinstance(model, Model):
        return model
    if isinstance(model, Mapping):
        return rebuild(model)
    check_choice("model", model, PRESETS)
    return PRESETS[model]


def model_label(model: ModelLike) -> str:
    """A preset's name, or the name of the model's class."""
    resolved = resolve_model(model)
    names = (name for name, preset in PRESETS.items() if preset == resolved)
    return next(names, type(resolved).__name__)


def rebuild(description: Any) -> Any:
    """The model or transform that ``as_json`` described."""
    if not isinstance(description, Mapping):
        return description
    from xmort.models.ensemble import Ensemble

    known: list[type] = [FunctionalModel, TrendModel, Ensemble, AlphaTransform]
    classes = {cls.__name__: cls for cls in known}
    fields = {name: rebuild(value) for name, value in description.items()}
    kind = fields.pop("type", None)
    check_choice("type of model", kind, classes)
    try:
        return classes[kind](**fields)
    except TypeError as error:
        raise ModelError(f"Cannot rebuild a {kind}: {error}") from None
