"""A model's own training window, within the years that it is given."""

from collections.abc import Mapping

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.models.base import MIN_YEARS
from xmort.models.parts import Part
from xmort.models.training import Training


def last_years(training: Training, window: int | None) -> Training:
    """The last ``window`` calendar years, or more if they hold fewer rows than a fit needs."""
    if window is None:
        return training
    usable = np.flatnonzero((training.weights > 0).all(axis=0))
    recent = usable[training.years[usable] > training.years[-1] - window]
    return training.cut(slice(min(recent[0], usable[-MIN_YEARS]), None))


def in_years(parts: Mapping[str, Part], years: Ints) -> dict[str, Part]:
    """``parts``, labelled as spanning only these years."""
    return {name: Part(part.values, {"year": years, **part.labels}) for name, part in parts.items()}


def padded(rates: Floats, n_years: int) -> Floats:
    """A window's rates (member, year, age) among all ``n_years``, NaN before it."""
    return np.pad(rates, [(0, 0), (n_years - rates.shape[1], 0), (0, 0)], constant_values=np.nan)
