"""Residuals against age, year or year of birth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.estimates import AXIS_LABELS
from xmort.plot.panels import Facets, Layout, Panels
from xmort.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection


def residual_scatter(
    values: xr.DataArray, label: str, by: list[str], vmax: float | None, layout: Layout
) -> PathCollection | Facets:
    """A panel of ``values`` (year, age) against each of ``by``, with a line through the means."""
    for name in by:
        check_choice("value of `by`", name, AXIS_LABELS, OptionError)
    data = xr.Dataset({"cells": values}, {"by": [f"by {name}" for name in by]})
    if len(by) > 1 and layout.get("col") is None and layout.get("row") != "by":
        layout = layout | {"col": "by"}

    def picture(ax: Axes, panel: xr.Dataset) -> PathCollection:
        name = panel["by"].item().removeprefix("by ")
        cells = panel["cells"].to_dataframe(dim_order=["year", "age"]).reset_index()
        cells = cells.assign(cohort=cells["year"] - cells["age"]).dropna(subset="cells")
        ax.axhline(0, color=style.DARK_GREY, linewidth=0.8)
        points = ax.scatter(cells[name], cells["cells"], s=5, c=style.colour(0), alpha=0.35, lw=0)
        means = cells.groupby(name)["cells"].mean()
        ax.plot(means.index, means, color=style.colour(1), linewidth=1.3)
        style.label_axes(ax, AXIS_LABELS[name], label)
        style.whole_ticks(ax.xaxis)
        if vmax is not None:
            ax.set_ylim(-vmax, vmax)
        return points

    return Panels(data, ["year", "age"], layout).draw(picture)
