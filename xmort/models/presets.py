"""The named models."""

from dataclasses import replace

from xmort.errors import ModelError
from xmort.models.base import Model
from xmort.models.functional import FunctionalModel
from xmort.models.functional.presets import SMOOTHED_PRESETS
from xmort.models.poisson.presets import POISSON_PRESETS
from xmort.models.regional import RegionalModel
from xmort.models.trend import TrendModel
from xmort.validation import check_choice

_PAPER = {
    "ufts": FunctionalModel(structure="univariate"),
    "mfts": FunctionalModel(structure="multivariate"),
    "mlfts": FunctionalModel(structure="multilevel"),
    "clr": FunctionalModel("clr-weighted", "univariate", pca="uncentred"),
}
PRESETS: dict[str, Model] = {
    "auto": TrendModel(),
    "regional": RegionalModel(model=TrendModel()),
    **_PAPER,
    **{f"{name}-evr": replace(model, n_components="evr") for name, model in _PAPER.items()},
    "mlfts-arima": FunctionalModel(forecaster="arima"),
    "clr-centred": FunctionalModel("clr", "univariate"),
    "lee-carter": FunctionalModel("log-rate", "univariate", 1, "drift", pca="plain"),
    "lee-carter-coda": FunctionalModel("clr", "univariate", 1, "drift"),
    "naive": FunctionalModel("cdf", "univariate", forecaster="random-walk", jump_off="observed"),
    **POISSON_PRESETS,
    **SMOOTHED_PRESETS,
}


def named_model(model: str | Model) -> Model:
    """A model from its name or itself."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise ModelError(f"Pass a model, not its class: {model.__name__}().")
    check_choice("model", model, PRESETS)
    return PRESETS[model]
