"""Each age's part of a change in life expectancy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels
from xmort.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer


def contributions(
    parts: xr.DataArray | xr.Dataset, *, width: int = 5, **layout: Unpack[Layout]
) -> BarContainer | Facets:
    """Each age group's part of a change in life expectancy, as bars that add up to the change.

    Parameters
    ----------
    parts
        What :func:`xmort.decompose` returned. Of a forecast's, the point is drawn.
    width
        Ages are added up in groups of this many years. Infants and the open group stay apart.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.container.BarContainer or Facets
        The bars.
    """
    values: Any = parts.get("point") if isinstance(parts, xr.Dataset) else parts
    if getattr(values, "attrs", {}).get("quantity") != "contribution" or "age" not in values.dims:
        raise OptionError(
            "This picture needs parts by age, such as table.mort.decompose(1980, 2017)."
        )
    width, ages = whole_number("width", width, error=OptionError), values["age"].values
    is_open = np.isinf(values["age_width"].values)
    starts = np.flatnonzero((ages % width == 0) | (ages <= max(ages[0], 1)) | is_open)
    last_width = (
        width if is_open[-1] else ages[-1] + values["age_width"].values[-1] - ages[starts[-1]]
    )
    widths = np.append(np.diff(ages[starts]), last_width)
    change = str(values.attrs["long_name"]).removeprefix("part of the ")
    upward = style.as_text(style.capitalised(change)).replace(", ", ",\n", 1) + " (years)"

    def picture(ax: Axes, panel: xr.Dataset) -> BarContainer:
        years = np.add.reduceat(panel["parts"].values, starts)
        colour = next(panels.series(panel)).colour
        bars = ax.bar(
            ages[starts],
            years,
            widths,
            align="edge",
            color=colour,
            edgecolor="white",
            linewidth=0.5,
        )
        bars[0].set_label(f"All ages: {years.sum():+.2f} years")
        ax.axhline(0, color=style.DARK_GREY, linewidth=0.8)
        across = f"Age (years; the last bar is {ages[-1]}+)" if is_open[-1] else "Age (years)"
        style.label_axes(ax, across, upward)
        ax.margins(y=0.15)
        style.add_legend(ax, [bars[0]])
        return bars

    panels = Panels(values.to_dataset(name="parts"), ["age"], layout)
    return panels.draw(picture)
