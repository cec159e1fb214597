"""The estimated parameters of any fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from xmort.errors import OptionError
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.plot.principal_components import A_FIT
from xmort.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

AXIS_LABELS = {"age": "Age (years)", "year": "Year", "cohort": "Year of birth"}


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
    """
    first = whole_number("first", first, error=OptionError)
    fit = tables.require(fit, ["residuals"], [], A_FIT).compute()
    curves = dict(_curves(fit, first))
    if not curves:
        raise OptionError("This model has no parameters to draw. Try .mort.plot.residuals().")
    data = xr.Dataset(curves, {"parameter": list(curves)})
    if layout.get("ax") is None:
        defaults: Layout = {"sharey": False}
        if set(data.dims) <= {*AXIS_LABELS, "sex", "parameter"}:
            defaults["col_wrap"] = 2 if len(curves) == 4 else min(len(curves), 3)
        layout = defaults | layout
    hue = "sex" if "sex" in {*data.dims} - {layout.get("row"), layout.get("col")} else None
    if layout.get("col") is None and layout.get("row") != "parameter" and len(curves) > 1:
        layout["col"] = "parameter"
    panels = Panels(data, AXIS_LABELS, layout, hue=hue)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        name, lines = panel["parameter"].item(), []
        (along,) = panel[name].dims if hue is None else panel[name].isel(sex=0).dims
        for series in panels.series(panel):
            values = series.data[name]
            lines += ax.plot(values[along], values, color=series.colour, label=series.name)
        style.label_axes(ax, AXIS_LABELS[str(along)], "")
        style.whole_ticks(ax.xaxis)
        if panel[name].attrs.get("quantity") == "improvement":
            style.percent_ticks(ax.yaxis)
        style.add_legend(ax, lines if hue else [])
        return lines

    return panels.draw(picture)


def _curves(fit: xr.Dataset, first: int) -> Iterator[tuple[str, xr.DataArray]]:
    """Each estimated series along one axis, under its title."""
    for name, values in fit.data_vars.items():
        along_one = len(AXIS_LABELS.keys() & values.dims) == 1
        if not along_one or name == "year_weight" or values.attrs.get("quantity") == "fixed":
            continue
        title = style.capitalised(str(values.attrs.get("long_name", name)).replace("_", " "))
        if "component" not in values.dims or values.sizes["component"] == 1:
            yield title, values.isel(component=0, drop=True, missing_dims="ignore")
            continue
        for position in range(min(first, values.sizes["component"])):
            one = values.isel(component=position)
            scope = f" ({one['scope'].item()})" if "scope" in one.coords else ""
            if one.notnull().any():
                curve = one.drop_vars(["component", "scope"], errors="ignore")
                yield f"{title}: {one['component'].item()}{scope}", curve
