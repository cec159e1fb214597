"""How a model describes its own parameters, which ``xmort.fit`` turns into a Dataset.

A lazy result must know its shape before anything is fitted. So the model declares a
:class:`PartsLayout` for the whole series, and each fit gives a :class:`Part` that is placed by
label.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class PartType(NamedTuple):
    """One variable of a fit, for one member."""

    dims: tuple[str, ...]
    attrs: Mapping[str, str] = {}
    empty: Any = np.nan
    """The value, and so the dtype, where a fit gives none."""


class PartsLayout(NamedTuple):
    """The variables that a model adds to a fit."""

    parts: Mapping[str, PartType] = {}
    coords: Mapping[str, tuple[str, np.ndarray]] = {}
    """Each new coordinate's dimension and sorted labels. ``age`` may keep only some ages."""


class Part(NamedTuple):
    """Values (member, ...) of one variable."""

    values: np.ndarray
    labels: Mapping[str, np.ndarray] = {}
    """The labels along any dimension that the values do not span whole. Years are the training
    years unless given."""
