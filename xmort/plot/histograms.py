"""Distributions over simulated paths."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def distribution(
    values: xr.DataArray,
    *,
    level: float = 95,
    bins: int = 40,
    hue: str | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """The distribution of an annuity's price, or of any figure that was found path by path.

    Parameters
    ----------
    values
        A figure for each ``path``, such as ``forecast.paths.mort.annuity(65, rate=0.03)``.
    level
        The central interval to mark, in percent.
    bins
        The number of bars.
    hue
        A dimension to tell apart by colour inside each panel, such as ``"sex"``.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        For each colour: the histogram, and lines at the lower bound, median and upper bound.
    """
    if not isinstance(values, xr.DataArray) or "path" not in values.dims:
        raise OptionError(
            "A distribution needs a figure for each path, such as "
            "forecast.paths.mort.annuity(65, rate=0.03)."
        )
    if not 1 < level < 100:
        raise OptionError(f"`level` is a percentage such as 95, not {level!r}.")
    panels = Panels(values.to_dataset(name="draws"), ["path"], layout, overlays=True, hue=hue)
    marks = {"lower": 50 - level / 2, "median": 50, "upper": 50 + level / 2}

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        key: list[Artist] = []
        for series in panels.series(panel):
            draws = series.data["draws"].dropna("path").values
            if not draws.size:
                continue
            counts, edges = np.histogram(draws, bins)
            low, middle, high = places = np.percentile(draws, list(marks.values()))
            label = f"median {middle:.2f}; {level:g}% from {low:.2f} to {high:.2f}"
            label = f"{series.name}: {label}" if series.name else label
            shares = counts / draws.size
            key.append(
                ax.stairs(shares, edges, fill=True, color=series.colour, alpha=0.4, label=label)
            )
            artists.append(key[-1])
            for name, place in zip(marks, places, strict=True):
                dashes = "-" if name == "median" else ":"
                artists.append(
                    ax.axvline(place, ymax=0.82, color=series.colour, linestyle=dashes, label=name)
                )
        style.label_axes(ax, style.value_label(panel["draws"]), "Share of paths")
        style.percent_ticks(ax.yaxis)
        ax.margins(y=0.25)
        style.add_legend(ax, key)
        return artists

    return panels.draw(picture)
