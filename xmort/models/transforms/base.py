"""The interface of a transform."""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from xmort.kernels.arrays import Floats, Ints

NO_REPAIR = 1e-15
"""Negative deaths below this are rounding in a flat stretch of a curve."""


class Transform(ABC):
    """Maps shares of deaths to unconstrained curves, and any such curve back to valid shares.

    Subclass it and define :meth:`forward` and :meth:`inverse`.
    """

    rejects_zeros: Literal["all", "ends", "none"] = "all"
    """The zeros to replace before :meth:`forward`: all, runs at either end of the ages, or none."""

    covers_open_group: bool = True
    """Whether a curve has a value for every age, or for all but the last."""

    # LOGIT, CLOGLOG or LOG if kernels/simd/draws.py can invert this transform; otherwise None.
    _link: int | None = None

    @abstractmethod
    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        """Curves (year, point) from one population's shares (year, age)."""

    @abstractmethod
    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        """Non-negative shares (..., age) that sum to 1, from curves (..., point)."""

    def negative_deaths(self, curves: Floats) -> Floats:
        """The share of deaths in each curve that :meth:`inverse` must repair."""
        return np.zeros(curves.shape[:-1])
