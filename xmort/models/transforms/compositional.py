"""Transforms that treat each year's deaths as a composition."""

from dataclasses import dataclass

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.simd.draws import LOG, log_to_deaths
from xmort.models.transforms.base import Transform
from xmort.validation import positive_number


@dataclass(frozen=True)
class ClrTransform(Transform):
    """The centred log ratio: log deaths minus their mean over ages.

    ``weighted`` weights that mean by the average deaths at each age.
    """

    weighted: bool = False
    _link = LOG

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        average = deaths.mean(axis=0)
        logs = np.log(deaths)
        weights = average[average > 0] if self.weighted else None
        return logs - np.average(logs[:, average > 0], axis=1, weights=weights)[:, None]

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return log_to_deaths(curves)


@dataclass(frozen=True)
class AlphaTransform(Transform):
    """The power transform of a composition, which takes zeros as they are.

    Parameters
    ----------
    alpha
        The power, above 0 and at most 1. Near 0 the transform approaches ``"clr"``; at 1 it is
        linear in the deaths.
    """

    alpha: float = 0.5
    rejects_zeros = "none"

    def __post_init__(self) -> None:
        if positive_number("alpha", self.alpha) > 1:
            raise ModelError(f"`alpha` must be at most 1, not {self.alpha!r}.")

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        powers = deaths**self.alpha
        return (powers / powers.mean(axis=-1, keepdims=True) - 1) / self.alpha

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return self._sizes(np.maximum(self.alpha * curves + 1, 0))

    def negative_deaths(self, curves: Floats) -> Floats:
        powers = self.alpha * curves + 1
        return self._sizes(np.abs(powers)).sum(axis=-1, where=powers < 0)

    def _sizes(self, powers: Floats) -> Floats:
        largest = powers.max(axis=-1, keepdims=True)
        sizes = np.divide(powers, largest, out=np.ones_like(powers), where=largest > 0)
        sizes **= 1 / self.alpha
        return sizes / sizes.sum(axis=-1, keepdims=True)
