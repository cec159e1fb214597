"""Rainbow plots: a curve for each year."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.forecasting.transform import transform as to_curves
from xmort.models.transforms import Transform
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.schema.table import DEATHS, as_life_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D


def rainbow(
    data: xr.DataArray | xr.Dataset,
    *,
    cumulative: bool = False,
    transform: str | Transform | None = None,
    history: bool = True,
    **layout: Unpack[Layout],
) -> list[Line2D] | Facets:
    """Deaths by age, a curve for each year, with a colour bar for the years.

    Parameters
    ----------
    data
        A life table or a forecast. Any other quantity by year and age is drawn as it is.
    cumulative
        Draw the distribution function: the share who die by the end of each age group.
    transform
        Draw the curves that this transform makes, such as ``"cdf"`` or ``"clr"``.
    history
        Draw a forecast's observed years behind it, in grey.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        The lines in order of time, each labelled with its year.
    """
    from matplotlib import cm, colormaps, colors

    if cumulative and transform is not None:
        raise OptionError("Give `cumulative` or `transform`, not both.")
    given = data.to_dataset(name="point") if isinstance(data, xr.DataArray) else data
    what = "a life table or a forecast"
    given = tables.require(given, ["point"], ["year", "age"], what)
    source = given["point"].rename(data.name) if isinstance(data, xr.DataArray) else given["point"]
    plain = not cumulative and transform is None
    as_it_is = plain and source.attrs.get("quantity", DEATHS) != DEATHS

    def curves_of(table: xr.DataArray) -> xr.DataArray:
        if transform is not None:
            return to_curves(table, transform)
        table = as_life_table(table)
        return table.cumsum("age", skipna=False) if cumulative else tables.per_year_of_age(table)

    curves = xr.Dataset({"point": source if as_it_is else curves_of(source)})
    if history and not as_it_is:
        curves = curves.assign(tables.history_of(given, curves_of))
    if plain and not as_it_is:
        ages = tables.central_ages(curves)
        labels = tables.closed_ages_label(curves), tables.DEATHS_LABEL
    else:
        ages = curves["age"].values
        label = "Cumulative share of deaths" if cumulative else style.value_label(curves["point"])
        labels = "Age (years)", label
    years = curves["year"].values
    # The palest yellow of viridis is lost on white.
    shades = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.94, 256)))
    scale = cm.ScalarMappable(colors.Normalize(years.min() - 0.5, years.max() + 0.5), shades)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        lines: list[Line2D] = []
        for name, dim in (("history", tables.OBSERVED_YEAR), ("point", "year")):
            if name in panel:
                values = panel[name].transpose(dim, "age").values
                for year, curve in zip(panel[dim].values, values, strict=True):
                    shade = style.GREY if name == "history" else scale.to_rgba(year)
                    lines += ax.plot(ages, curve, color=shade, linewidth=0.9, label=str(year))
        if "history" in panel:
            past = panel[tables.OBSERVED_YEAR].values[panel["history"].notnull().any("age").values]
            text = f"observed, {past[0]} to {past[-1]}" if past.size else "observed"
            ax.legend(lines[:1], [text], edgecolor="none", fontsize="small", loc="upper left")
        style.label_axes(ax, *labels)
        ax.margins(x=0.01)
        if transform is None and not as_it_is:
            style.percent_ticks(ax.yaxis)
        return lines

    panels = Panels(curves, ["year", "age", tables.OBSERVED_YEAR], layout)
    drawn = panels.draw(picture)
    bar = panels.add_colorbar(scale, "Forecast year" if "origin" in curves.coords else "Year")
    style.whole_ticks(bar.ax.yaxis)
    return drawn
