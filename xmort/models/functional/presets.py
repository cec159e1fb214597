"""The functional models of smoothed death rates, by name."""

from dataclasses import replace

from xmort.models.base import Model
from xmort.models.functional.model import FunctionalModel

_HYNDMAN_ULLAH = FunctionalModel(
    "log-rate", "univariate", forecaster="ar", half_life=6, smooth=True, window=50, outliers="auto"
)

SMOOTHED_PRESETS: dict[str, Model] = {
    "hyndman-ullah": _HYNDMAN_ULLAH,
    "product-ratio": replace(_HYNDMAN_ULLAH, structure="product-ratio"),
}
