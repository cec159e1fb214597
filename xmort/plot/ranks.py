"""Regions in order of a figure, with its intervals."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS
from xmort.errors import OptionError
from xmort.lifetable.summaries import life_expectancy
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.schema.table import DEATHS

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# With more regions than this, or than the panel has room for, only some are named.
_MOST_NAMES = 40
_INCHES_PER_NAME, _PANEL_INCHES, _MARGIN_INCHES = 0.19, 5.0, 2.0
_LEAST_INCHES_PER_NAME = 0.14


def ranking(
    data: xr.DataArray | xr.Dataset,
    summary: Callable[[Any], Any] | None = None,
    *,
    age: int | None = None,
    year: int | None = None,
    dim: str | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """A league table as a picture: each region's figure and its intervals, the highest on top.

    Parameters
    ----------
    data
        A forecast, which needs its paths for the intervals; a life table; or a summary of either,
        such as the price of an annuity.
    summary
        A function such as :func:`xmort.modal_age`. By default, life expectancy.
    age
        The age for life expectancy, by default the table's first.
    year
        By default the last.
    dim
        The dimension of the regions. By default ``population``, or the only one beside ``sex``.
    **layout
        See :class:`Layout`. Each panel has its own order.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        The intervals from the widest, then the points.
    """
    values = _figures(_in_year(data, year), summary, age)
    dim = _ranked_dim(values["point"], dim)
    across = style.value_label(values["point"])
    if "year" in values.coords and values["year"].ndim == 0:
        across += f", {values['year'].item()}"

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        colour = next(panels.series(panel)).colour
        artists = _draw_ranks(ax, panel, dim, colour)
        style.label_axes(ax, across, "")
        ax.grid(axis="y", visible=False)
        ax.grid(axis="x", color="#e8e8e8", linewidth=0.7)
        style.add_legend(ax, artists[:-1])
        return artists

    if layout.get("ax") is None:
        count = values["point"].size // values.sizes[dim]
        height = _MARGIN_INCHES + _INCHES_PER_NAME * min(values.sizes[dim], _MOST_NAMES)
        layout.setdefault("sharey", False)
        if count <= 3 and not {"row", "col_wrap"} & set(layout):
            layout.setdefault("figsize", (_PANEL_INCHES * count + 0.8, height))
    panels = Panels(values, [dim, "level"], layout)
    return panels.draw(picture)


def _in_year(data: xr.DataArray | xr.Dataset, year: int | None) -> Any:
    if "year" in getattr(data, "dims", ()):
        if year is not None and year not in data.indexes["year"]:
            years = data["year"].values
            raise OptionError(f"There is no year {year}; they run from {years[0]} to {years[-1]}.")
        return data.sel(year=data["year"].values.max() if year is None else year)
    if year is not None:
        raise OptionError("`year` applies only where the data have a `year` dimension.")
    return data


def _figures(data: Any, summary: Callable[[Any], Any] | None, age: int | None) -> xr.Dataset:
    """``point``, and any ``lower`` and ``upper`` by level."""
    what = "a life table, a forecast or a summary of one"
    point = (
        data if isinstance(data, xr.DataArray) else tables.require(data, ["point"], [], what).point
    )
    is_table = "age" in point.dims and point.attrs.get("quantity", DEATHS) == DEATHS
    if age is not None and (summary is not None or not is_table):
        raise OptionError("`age` applies only where the picture works out life expectancy.")
    if summary is not None:
        data = summary(data)
    elif is_table:
        data = life_expectancy(data, int(point["age"][0]) if age is None else age)
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="point")
    if not {"lower", "upper", "level"} <= set(data.variables):
        return data[["point"]]
    return tables.require(data[["point", "lower", "upper"]], ["lower", "upper"], ["level"], what)


def _ranked_dim(point: xr.DataArray, dim: str | None) -> str:
    choices = [str(d) for d in point.dims if d not in ("sex", "age", *RESULT_DIMS)]
    if dim is None:
        dim = choices[0] if len(choices) == 1 else "population"
    if dim not in point.dims:
        raise OptionError(
            f"This picture ranks the regions along `{dim}`, but the dimensions are "
            f"{list(point.dims)}. Name one with `dim`."
        )
    return dim


def _draw_ranks(ax: Axes, panel: xr.Dataset, dim: str, colour: str) -> list[Artist]:
    """A region with no figure comes last, and has no rank."""
    panel = panel.isel({dim: np.argsort(-panel["point"].values, kind="stable")})
    point, ranks = panel["point"].values, np.arange(1, panel.sizes[dim] + 1)
    inches = ax.bbox.height / ax.figure.dpi
    most_names = int(np.clip(inches / _LEAST_INCHES_PER_NAME, 2, _MOST_NAMES))
    room = min(1.0, most_names / len(ranks))
    artists: list[Artist] = []
    levels = sorted(panel["level"].values.tolist(), reverse=True) if "lower" in panel else []
    for position, level in enumerate(levels):
        bounds = panel.sel(level=level)
        artists.append(
            ax.hlines(
                ranks,
                bounds["lower"].values,
                bounds["upper"].values,
                color=colour,
                alpha=0.25 + 0.35 * position / len(levels),
                linewidth=max(9 * room, 0.5),
                label=f"{level:g}% interval",
            )
        )
    artists += ax.plot(point, ranks, "o", color="black", markersize=max(4 * room, 1.5))

    every = math.ceil(len(ranks) / most_names)
    named = np.linspace(0, len(ranks) - 1, math.ceil(len(ranks) / every)).round().astype(int)
    labels = [style.as_text(label) for label in panel.get_index(dim)[named]]
    places = ["none" if np.isnan(point[row]) else ranks[row] for row in named]
    texts = [f"{label} ({place})" for label, place in zip(labels, places, strict=True)]
    ax.set_yticks(ranks[named], texts, fontsize="small")
    ax.set_ylim(len(ranks) + 0.7 / room, 1 - 0.7 / room)
    return artists
