"""Pictures of a fit: its components, its parameters and its residuals."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels, require
from xmort.plot.tables import check_vmax, heat_map
from xmort.validation import check_choice, listed, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection, QuadMesh
    from matplotlib.lines import Line2D

_A_FIT = "the Dataset that `fit` returns"
_AXIS_LABELS = {"age": "Age (years)", "year": "Year", "cohort": "Year of birth"}
_TREND = ("recent_improvement", "long_run_improvement", "long_run_rate")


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
        sex's own, dashed.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        A line for each component.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> panels = table.mort.fit("ufts").mort.plot.components(first=2)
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

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> panels = table.mort.fit("ufts").mort.plot.scores(first=2)
    """
    return _lines(fit, "scores", "year", ("Year", "Principal component score"), first, layout)


def _lines(
    fit: xr.Dataset, name: str, along: str, labels: tuple[str, str], first: int, layout: Layout
) -> list[Line2D] | Facets:
    first = whole_number("first", first, error=OptionError)
    variables = [name, "variance_explained"]
    what = f'{_A_FIT} for a functional model, such as "mlfts"'
    fit = require(fit, variables, ["component"], what)[variables]

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        lines: list[Line2D] = []
        seen: Counter[str] = Counter()
        ax.axhline(0, color=style.GREY, linewidth=0.8)
        for position in range(panel.sizes["component"]):
            component = panel.isel(component=position)
            scope = str(component["scope"].values) if "scope" in component.coords else ""
            if seen[scope] < first and component[name].notnull().any():
                lines += ax.plot(
                    component[along].values,
                    component[name].values,
                    color=style.colour(seen[scope]),
                    linestyle="--" if scope == "own" else "-",
                    linewidth=1.1 if scope == "own" else 1.6,
                    label=f"{component['component'].item()}{scope and ', '}{scope}: "
                    f"{float(component['variance_explained']):.1%}",
                )
                seen[scope] += 1
        style.label_axes(ax, *labels)
        style.whole_ticks(ax.xaxis)
        style.add_legend(ax, lines, "variance explained")
        return lines

    return Panels(fit, ["component", along], layout).draw(picture)


def parameters(
    fit: xr.Dataset, *, first: int = 3, **layout: Unpack[Layout]
) -> list[Line2D] | Facets:
    """A panel for each of a fit's parameters by age, year or cohort, with a line for each sex.

    Parameters
    ----------
    fit
        What :func:`xmort.fit` returned. Age loadings that a model's form fixes are left out.
    first
        How many components to draw, if the model has several.
    **layout
        See :class:`Layout`. The panels' own dimension is ``"parameter"``, and each has its own
        vertical scale.

    Returns
    -------
    Facets, or list of matplotlib.lines.Line2D
        A line for each sex in each panel.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> panels = table.mort.fit().mort.plot.parameters()
    """
    first = whole_number("first", first, error=OptionError)
    fit = require(fit, ["residuals"], [], _A_FIT).compute()
    curves = dict(_curves(fit, first))
    if not curves:
        raise OptionError("This model has no parameters to draw. Try .mort.plot.residuals().")
    data = xr.Dataset(curves, {"parameter": list(curves)})
    if layout.get("ax") is None:
        defaults: Layout = {"sharey": False}
        if set(data.dims) <= {*_AXIS_LABELS, "sex", "parameter"}:
            defaults["col_wrap"] = 2 if len(curves) == 4 else min(len(curves), 3)
        layout = defaults | layout
    hue = "sex" if "sex" in {*data.dims} - {layout.get("row"), layout.get("col")} else None
    if layout.get("col") is None and layout.get("row") != "parameter" and len(curves) > 1:
        layout["col"] = "parameter"
    panels = Panels(data, _AXIS_LABELS, layout, hue=hue)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        name, lines = panel["parameter"].item(), []
        (along,) = panel[name].dims if hue is None else panel[name].isel(sex=0).dims
        for series in panels.series(panel):
            values = series.data[name]
            lines += ax.plot(values[along], values, color=series.colour, label=series.name)
        style.label_axes(ax, _AXIS_LABELS[str(along)], "")
        style.whole_ticks(ax.xaxis)
        if panel[name].attrs.get("quantity") == "improvement":
            style.percent_ticks(ax.yaxis)
        style.add_legend(ax, lines if hue else [])
        return lines

    return panels.draw(picture)


def _curves(fit: xr.Dataset, first: int) -> Iterator[tuple[str, xr.DataArray]]:
    """Each estimated series along one axis, under its title."""
    for name, values in fit.data_vars.items():
        along_one = len(_AXIS_LABELS.keys() & values.dims) == 1
        if not along_one or name == "year_weight" or values.attrs.get("quantity") == "fixed":
            continue
        title = style.capitalised(str(values.attrs.get("long_name", name)).replace("_", " "))
        if "component" not in values.dims or values.sizes["component"] == 1:
            yield title, values.isel(component=0, drop=True, missing_dims="ignore")
            continue
        for position in range(min(first, values.sizes["component"])):
            component = values.isel(component=position)
            scope = f" ({component['scope'].item()})" if "scope" in component.coords else ""
            if component.notnull().any():
                curve = component.drop_vars(["component", "scope"], errors="ignore")
                yield f"{title}: {component['component'].item()}{scope}", curve


def residuals(
    fit: xr.Dataset,
    *,
    by: str | Sequence[str] | None = None,
    vmax: float | None = None,
    **layout: Unpack[Layout],
) -> QuadMesh | PathCollection | Facets:
    """What a fit leaves unexplained, by year and age. Diagonal streaks are cohort effects.

    Beside the map of a :class:`xmort.TrendModel` stand its recent and long-run improvement by age.

    Parameters
    ----------
    fit
        What :func:`xmort.fit` returned.
    by
        ``"age"``, ``"year"`` or ``"cohort"``, or a list of them, for a scatter of the residuals
        against each with a line through their means, in place of the heat map.
    vmax
        The colours run from ``-vmax`` to ``vmax``. By default they span 95% of the cells. With
        ``by``, it limits the vertical axis.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.collections.QuadMesh, matplotlib.collections.PathCollection or Facets
        The heat map, or the scatter.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> panels = table.mort.fit("ufts").mort.plot.residuals(by="cohort")
    """
    fit = require(fit, ["residuals"], ["year", "age"], _A_FIT)
    check_vmax(vmax)
    fit = fit[[name for name in ("residuals", *_TREND) if name in fit]].compute()
    # Years before the model's window have no residuals.
    is_fitted = fit["residuals"].notnull().any(set(fit["residuals"].dims) - {"year"})
    values = fit["residuals"].isel(year=slice(int(is_fitted.values.argmax()), None))
    label = style.value_label(values)
    if by is not None:
        return _residual_scatter(values, label, listed(by), vmax, layout)
    if not set(_TREND) <= set(fit):
        return heat_map(values.to_dataset(name="cells"), label, vmax, layout)
    cells = fit[list(_TREND)].assign(cells=values)
    return heat_map(cells, label, vmax, layout, strip=_improvement_by_age)


def _residual_scatter(
    values: xr.DataArray, label: str, by: list[str], vmax: float | None, layout: Layout
) -> PathCollection | Facets:
    """A panel of ``values`` (year, age) against each of ``by``, with a line through the means."""
    for name in by:
        check_choice("value of `by`", name, _AXIS_LABELS, OptionError)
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
        style.label_axes(ax, _AXIS_LABELS[name], label)
        style.whole_ticks(ax.xaxis)
        if vmax is not None:
            ax.set_ylim(-vmax, vmax)
        return points

    return Panels(data, ["year", "age"], layout).draw(picture)


def _improvement_by_age(ax: Axes, panel: xr.Dataset) -> None:
    """A strip to the right of ``ax``, on the same ages."""
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    side = make_axes_locatable(ax).append_axes("right", size="50%", pad=0.12, sharey=ax)
    recent, long_run, rate = (panel[name].values for name in _TREND)
    side.axvline(0, color=style.GREY, linewidth=0.8)
    side.plot(recent, panel["age"], color=style.colour(1), label="recent")
    side.plot(long_run, panel["age"], color=style.colour(0), linestyle="--", label="long run")
    side.set_title(f"long run {rate:.2%}" if np.isfinite(rate) else "", fontsize="small")
    side.set_xlabel("Yearly improvement")
    side.tick_params(labelleft=False)
    side.spines[["top", "right"]].set_visible(False)
    style.percent_ticks(side.xaxis)
    side.legend(loc="upper right", frameon=False, fontsize="x-small", handlelength=1.4)
