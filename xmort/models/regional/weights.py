"""A user's weights for the regions, as plain values that a result can record."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmort.errors import OptionError


@dataclass(frozen=True)
class Weights:
    """A labelled array in tuples. The dimension None is that of the regions, whatever its name."""

    dims: tuple[str | None, ...]
    labels: tuple[tuple[Any, ...] | None, ...]
    values: tuple[float, ...]
    """Flat, with the last dimension changing fastest."""

    @classmethod
    def of(cls, weights: Any) -> "Weights":
        """From a DataArray, a mapping or a Series by label, a list, or a recorded ``Weights``."""
        if isinstance(weights, cls):
            return weights
        if isinstance(weights, Mapping) and set(weights) == {"dims", "labels", "values"}:
            labels = tuple(None if each is None else tuple(each) for each in weights["labels"])
            return cls(tuple(weights["dims"]), labels, tuple(weights["values"]))
        if hasattr(weights, "coords") and hasattr(weights, "dtype"):
            labels = tuple(tuple(weights[dim].values.tolist()) for dim in weights.dims)
            return cls(weights.dims, labels, _numbers(np.ravel(weights.values)))
        if hasattr(weights, "items"):
            pairs = dict(weights.items())
            labels = (tuple(getattr(key, "item", lambda key=key: key)() for key in pairs),)
            return cls((None,), labels, _numbers(list(pairs.values())))
        return cls((None,), (None,), _numbers(weights))

    def __repr__(self) -> str:
        return f"<{len(self.values)} weights>"


def _numbers(values: Any) -> tuple[float, ...]:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim != 1 or not numbers.size:
        raise OptionError(
            "`weights` needs a number for each region, as in {'north': 2.1e6, 'south': 0.9e6}, or "
            "a DataArray by region and, if you have them, by sex, age and year."
        )
    return tuple(numbers.tolist())
