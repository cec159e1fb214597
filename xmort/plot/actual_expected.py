"""Actual against expected deaths, by age band."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.container import ErrorbarContainer

_ENDINGS = {"lives": ("", "_by_age"), "amounts": ("_by_amount", "_by_amount_and_age")}
# A band with next to no exposure has a huge interval, which would flatten all the others.
_TALLEST = 3.0


def experience(
    study: xr.Dataset, *, by: Literal["lives", "amounts"] = "lives", **layout: Unpack[Layout]
) -> ErrorbarContainer | Facets:
    """Actual over expected deaths in each age band, against the ratio for all ages and the basis.

    Parameters
    ----------
    study
        What :func:`xmort.experience` returned.
    by
        Whether each death counts once, or by its amount.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.container.ErrorbarContainer or Facets
        The bands' ratios and intervals.
    """
    check_choice("value of `by`", by, _ENDINGS, OptionError)
    whole, banded = _ENDINGS[by]
    names = [name + banded for name in ("ratio", "lower", "upper")]
    what = f"the Dataset that `experience` returns{', from records with amounts' if whole else ''}"
    study = tables.require(study, names, ["age"], what)
    highest = max(float(study[names[2]].fillna(0).max()), 1.0)
    top = 1.05 * min(highest, _TALLEST * max(float(study["ratio" + whole].max()), 2 / _TALLEST))

    def picture(ax: Axes, panel: xr.Dataset) -> ErrorbarContainer:
        colour = next(panels.series(panel)).colour
        ratio, lower, upper = (panel[name].values for name in names)
        overall = float(panel["ratio" + whole])
        basis = ax.axhline(1, color=style.DARK_GREY, linewidth=0.8, label="The basis")
        label = "No records" if np.isnan(overall) else f"All ages: {overall:.1%}"
        line = ax.axhline(overall, color=colour, linestyle="--", linewidth=1, label=label)
        ends = [float(panel[end + whole].fillna(0)) for end in ("lower", "upper")]
        ax.axhspan(ends[0], ends[1], color=colour, alpha=0.12, linewidth=0)
        bars = ax.errorbar(
            panel["age"].values + panel["age_width"].values / 2,
            ratio,
            [ratio - lower, upper - ratio],
            fmt="o",
            color=colour,
            markersize=4,
            linewidth=1.1,
        )
        bars[0].set_label(f"Bands, with {study.attrs.get('level', 95):g}% intervals")
        ax.set_ylim(0, top)
        style.label_axes(ax, "Age (years)", f"Actual over expected deaths, by {by}")
        style.percent_ticks(ax.yaxis)
        style.whole_ticks(ax.xaxis)
        style.add_legend(ax, [bars[0], line, basis])
        return bars

    panels = Panels(study, ["age"], layout)
    return panels.draw(picture)
