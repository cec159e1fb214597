"""Maps between shares of deaths and the curves that models extrapolate."""

from xmort.models.transforms.base import Transform
from xmort.models.transforms.compositional import AlphaTransform, ClrTransform
from xmort.models.transforms.cumulative import CdfTransform, CloglogTransform
from xmort.models.transforms.rates import LogRateTransform
from xmort.validation import check_choice

__all__ = ["TRANSFORMS", "AlphaTransform", "Transform", "resolve_transform"]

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
