"""Other forecasts, such as official projections, drawn as lines beside the one in a picture."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import OptionError
from xmort.evaluation.projections import Projection, as_forecast
from xmort.plot import style
from xmort.plot.panels import LineSet

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_DASHES = ((1, 1), (5, 1.5, 1, 1.5), (9, 2), (5, 1.5, 1, 1.5, 1, 1.5))
_NOT_MATCHED = ("level", "origin", "horizon", "age_width")


class Beside:
    """The ``quantity`` of each of ``others``, to draw ``along`` a dimension as ``ours`` is."""

    def __init__(
        self,
        others: Mapping[str, Projection] | None,
        ours: xr.Dataset,
        along: str,
        quantity: Callable[[xr.Dataset], xr.Dataset],
    ) -> None:
        if not isinstance(others, Mapping | None) or isinstance(others, xr.Dataset):
            raise OptionError('`beside` takes forecasts by name, as in {"Official": projection}.')
        self._along = along
        self._others = {
            style.as_text(name): self._matched(quantity(as_forecast(other, repr(name))), ours, name)
            for name, other in (others or {}).items()
        }
        self._dashes = dict(zip(self._others, cycle(_DASHES)))

    def draw(
        self, ax: Axes, series: LineSet, x: Callable[[xr.Dataset], np.ndarray]
    ) -> list[Artist]:
        """For each that has this series' labels: its line, and thin ones for its widest bounds."""
        artists: list[Artist] = []
        for name, other in self._others.items():
            labels = {dim: series.data[dim].item() for dim in self._labelled(other)}
            if all(label in other[dim] for dim, label in labels.items()):
                own = other.sel(labels)
                colour = series.colour if series.name else "black"
                for part, values in own.items():
                    look = self._look(name, own, part)
                    artists += ax.plot(x(own), values.values, color=colour, **look)
        return artists

    def key(self, ax: Axes) -> list[Artist]:
        """Legend entries for those that were drawn on ``ax``."""
        from matplotlib.lines import Line2D

        drawn = {line.get_label() for line in ax.lines}
        looks = [
            self._look(name, other, part)
            for name, other in self._others.items()
            for part in other
            if part != "upper"
        ]
        return [Line2D([], [], color="black", **look) for look in looks if look["label"] in drawn]

    def _look(self, name: str, other: xr.Dataset, part: Hashable) -> dict[str, Any]:
        look = {
            "dashes": self._dashes[name],
            "marker": "." if other.sizes[self._along] == 1 else "",
        }
        if part == "point":
            return look | {"label": name, "linewidth": 1.8}
        return look | {"label": f"{name}, {other['level'].item():g}% bounds", "linewidth": 0.7}

    def _labelled(self, other: xr.Dataset) -> list[Hashable]:
        return [dim for dim in other.dims if dim != self._along]

    def _matched(self, other: xr.Dataset, ours: xr.Dataset, name: str) -> xr.Dataset:
        """``other`` with a dimension for each label that it shares with ``ours``, and no more."""
        other = other.compute()
        if "level" in other.dims:
            other = other.sel(level=other["level"].max())
        other = other.sel({self._along: slice(None, ours[self._along].values.max())})
        for dim in [d for d in other.coords if d not in (self._along, *_NOT_MATCHED)]:
            if dim in ours.coords and other[dim].ndim == 0:
                other = other.expand_dims(dim)
        for dim in self._labelled(other):
            if dim not in ours.coords and other.sizes[dim] > 1:
                raise OptionError(f"{name!r} has several labels of `{dim}`. Select one first.")
            if dim not in ours.coords:
                other = other.squeeze(dim)
            elif not np.isin(other[dim], ours[dim]).any():
                wanted = shortlist(map(str, np.ravel(ours[dim])))
                raise OptionError(f"{name!r} has no `{dim}` that this picture shows: {wanted}.")
        if not other.sizes[self._along]:
            raise OptionError(f"{name!r} starts after the last year of this picture.")
        return other
