"""The principal components of a fit, and their scores."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

A_FIT = "the Dataset that `fit` returns"


def components(
    fit: xr.Dataset, *, first: int = 3, **layout: Unpack[Layout]
) -> list[Line2D] | Facets:
    """The leading principal components by age, with the share of variance that each explains.

    Parameters
    ----------
    fit
        What :func:`xmort.fit` returned.
    first
        How many to draw. A multilevel model shows this many common ones, and as many of each
        member's own, dashed.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        A line for each component.
    """
    return _lines(fit, "components", "age", ("Age (years)", "Principal component"), first, layout)


def scores(fit: xr.Dataset, *, first: int = 3, **layout: Unpack[Layout]) -> list[Line2D] | Facets:
    """The scores of the leading principal components by year: the series that a model forecasts.

    Parameters
    ----------
    fit, first, **layout
        As for :func:`components`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        A line for each component.
    """
    return _lines(fit, "scores", "year", ("Year", "Principal component score"), first, layout)


def _lines(
    fit: xr.Dataset, name: str, along: str, labels: tuple[str, str], first: int, layout: Layout
) -> list[Line2D] | Facets:
    first = whole_number("first", first, error=OptionError)
    variables = [name, "variance_explained"]
    fit = tables.require(fit, variables, ["component"], A_FIT)[variables]

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        lines: list[Line2D] = []
        seen: Counter[str] = Counter()
        ax.axhline(0, color=style.GREY, linewidth=0.8)
        for position in range(panel.sizes["component"]):
            one = panel.isel(component=position)
            scope = str(one["scope"].values) if "scope" in one.coords else ""
            if seen[scope] < first and one[name].notnull().any():
                lines += ax.plot(
                    one[along].values,
                    one[name].values,
                    color=style.colour(seen[scope]),
                    linestyle="--" if scope == "own" else "-",
                    linewidth=1.1 if scope == "own" else 1.6,
                    label=f"{one['component'].item()}{scope and ', '}{scope}: "
                    f"{float(one['variance_explained']):.1%}",
                )
                seen[scope] += 1
        style.label_axes(ax, *labels)
        style.whole_ticks(ax.xaxis)
        style.add_legend(ax, lines, "variance explained")
        return lines

    return Panels(fit, ["component", along], layout).draw(picture)
