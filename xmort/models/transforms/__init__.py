"""Maps between shares of deaths and the curves that models extrapolate."""

import json

from xmort.models.base import as_json
from xmort.models.transforms.base import Transform
from xmort.models.transforms.compositional import AlphaTransform, ClrTransform
from xmort.models.transforms.cumulative import CdfTransform, CloglogTransform
from xmort.models.transforms.rates import LogRateTransform
from xmort.validation import check_choice

__all__ = ["TRANSFORMS", "AlphaTransform", "Transform", "curve_attrs", "resolve_transform"]

TRANSFORMS: dict[str, Transform] = {
    "cdf": CdfTransform(),
    "cloglog": CloglogTransform(),
    "clr": ClrTransform(),
    "clr-weighted": ClrTransform(weighted=True),
    "alpha": AlphaTransform(),
    "log-rate": LogRateTransform(),
}


def resolve_transform(transform: str | Transform) -> Transform:
    """A transform, from its name or itself."""
    if isinstance(transform, Transform):
        return transform
    check_choice("transform", transform, TRANSFORMS)
    return TRANSFORMS[transform]


def curve_attrs(transform: str | Transform) -> dict[str, str]:
    """Attributes that let curves be inverted, and keep them from passing as deaths."""
    name = transform if isinstance(transform, str) else type(transform).__name__
    return {
        "quantity": "transformed curves",
        "long_name": f"{name} transform of deaths",
        "transform": json.dumps(as_json(transform)),
    }
