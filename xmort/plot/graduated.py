"""Observed and graduated rates, with the graduation's band."""

from __future__ import annotations

from statistics import NormalDist
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xmort.core.arguments import as_number
from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def graduation(
    graduated: xr.Dataset, *, level: float = 95, **layout: Unpack[Layout]
) -> Line2D | Facets:
    """Observed and graduated death rates by age, or their ratios to a standard table.

    Rates are on a logarithmic scale, where an age without deaths is a mark on the axis.

    Parameters
    ----------
    graduated
        What :func:`xmort.graduate` returned. Of many years, select a few.
    level
        The coverage of the band at each age, in percent.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.lines.Line2D or Facets
        The graduated curve.

    Examples
    --------
    >>> exposure = xr.DataArray(np.full(8, 500.0), {"age": range(80, 88)})
    >>> deaths = exposure.copy(data=[22, 31, 27, 38, 35, 49, 46, 58])
    >>> counts = xr.Dataset({"deaths": deaths, "exposure": exposure})
    >>> xmort.graduate(counts).mort.plot.graduation().get_label()
    'Graduated'
    """
    if not 1 < (level := as_number(level, "level")) < 100:
        raise OptionError(f"`level` is a percentage between 1 and 100, such as 95, not {level:g}.")
    name = "ratio" if "ratio" in getattr(graduated, "data_vars", ()) else "mx"
    names = [name, f"crude_{name}", "log_mx_error"]
    graduated = require(graduated, names, ["age"], "the Dataset that `graduate` returns")

    def picture(ax: Axes, panel: xr.Dataset) -> Line2D:
        colour, ages = next(panels.series(panel)).colour, panel["age"].values
        smooth, crude, errors = (panel[each].values for each in names)
        spread = np.exp(NormalDist().inv_cdf(0.5 + level / 200) * errors)
        shading = {"color": colour, "alpha": 0.2, "linewidth": 0, "label": f"{level:g}% band"}
        band = ax.fill_between(ages, smooth / spread, smooth * spread, **shading)  # type: ignore[arg-type]
        (dots,) = ax.plot(ages, crude, "o", color=style.DARK_GREY, markersize=3, label="Observed")
        (curve,) = ax.plot(ages, smooth, color=colour, label="Graduated")
        if name == "ratio":
            ax.axhline(1, color=style.DARK_GREY, linewidth=0.8)
            # An age with next to no exposure would flatten all the others.
            ax.set_ylim(0, 2 * max(float(graduated["ratio"].max()), 1))
            style.label_axes(ax, "Age (years)", "Actual over expected deaths")
            style.percent_ticks(ax.yaxis)
        else:
            ax.set_yscale("log", nonpositive="mask")
            marks = {"color": style.DARK_GREY, "transform": ax.get_xaxis_transform()}
            ax.plot(ages[crude == 0], crude[crude == 0], "|", **marks)  # type: ignore[arg-type]
            style.label_axes(ax, "Age (years)", "Deaths per person-year")
        style.whole_ticks(ax.xaxis)
        style.add_legend(ax, [dots, curve, band])
        return curve

    panels = Panels(graduated[names], ["age"], layout)
    return panels.draw(picture)
