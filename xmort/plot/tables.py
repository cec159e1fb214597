"""Pictures of life tables by age: curves, heat maps, and each age's part in a change."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from textwrap import shorten
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.core.edits import tidied
from xmort.core.labels import IMPROVEMENT, cause_names, closed_groups, widths_of, year_step
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, as_table, by_year
from xmort.errors import OptionError
from xmort.forecasting.transform import transform as to_curves
from xmort.lifetable.summaries import improvement_rates
from xmort.models.transforms import Transform
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels, require
from xmort.validation import whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.container import BarContainer
    from matplotlib.lines import Line2D

OBSERVED_YEAR = "observed_year"
DEATHS_LABEL = "Share of deaths per year of age"

_RESULTS = (Kind.FORECAST, Kind.PROJECTION, Kind.BACKTEST)
# A few wild cells, at ages with few deaths, would otherwise wash out all the rest.
_COLOURED_SHARE = 0.95
_MOST_CAUSES, _LONGEST_NAME = 6, 40


def holds_tables(data: Any) -> bool:
    """Whether ``data`` has life tables or counts, and not figures derived from them."""
    return kind_of(data) in (Kind.TABLE, Kind.COUNTS, *_RESULTS) and "age" in data.dims


def with_point(data: Any) -> Any:
    """Anything that can be drawn, as a tidy Dataset with ``point``. Counts give a life table."""
    kind = kind_of(data)
    if kind in (Kind.TABLE, Kind.COUNTS) and holds_tables(data):
        data = as_table(data).to_xarray()
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="point")
    return tidied(data) if kind in _RESULTS else data


def time_axis(data: Any) -> tuple[str, str]:
    """The dimension that runs through time, and its label. Cohorts go by their year of birth."""
    coords = getattr(data, "coords", ())
    if "birth_year" in coords and "year" not in coords:
        return "birth_year", "Year of birth"
    return "year", "Year"


def history_of(
    forecast: xr.Dataset, quantity: Callable[[xr.DataArray], xr.DataArray]
) -> dict[str, xr.DataArray]:
    """``quantity`` of a forecast's observed years, if it has them, as a variable to assign."""
    if "training" not in forecast:
        return {}
    return {"history": quantity(by_year(forecast["training"])).rename(year=OBSERVED_YEAR)}


def per_year_of_age(shares: xr.DataArray) -> xr.DataArray:
    """Shares of deaths over the width of their age group. The open group has no such figure."""
    closed = closed_groups(shares)
    return closed / xr.Variable("age", widths_of(closed))


def central_ages(data: xr.Dataset) -> np.ndarray:
    """The middle one of the single ages in each group."""
    return data["age"].values + (widths_of(data) - 1) / 2


def closed_ages_label(data: xr.Dataset) -> str:
    return f"Age (years, below {data['age'].values[-1] + widths_of(data)[-1]:g})"


def rainbow(
    data: Data,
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
        A life table, counts or a forecast. Any other quantity by year and age is drawn as it is.
        Cohorts get a curve for each year of birth.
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

    Examples
    --------
    >>> panels = xmort.datasets.usa().sel(year=slice(1950, 2017, 10)).mort.plot.rainbow()
    """
    from matplotlib import cm, colormaps, colors

    if cumulative and transform is not None:
        raise OptionError("Give `cumulative` or `transform`, not both.")
    is_plain = not cumulative and transform is None
    time, time_label = time_axis(data)
    data = require(with_point(data), ["point"], [time, "age"], "a life table or a forecast")
    as_it_is = is_plain and not holds_tables(data)

    def curves_of(array: xr.DataArray) -> xr.DataArray:
        if transform is not None:
            return to_curves(array, transform)
        table = as_table(array).to_xarray()
        return table.cumsum("age", skipna=False) if cumulative else per_year_of_age(table)

    curves = xr.Dataset({"point": data["point"] if as_it_is else curves_of(data["point"])})
    if history and not as_it_is:
        curves = curves.assign(history_of(data, curves_of))
    if is_plain and not as_it_is:
        ages = central_ages(curves)
        labels = closed_ages_label(curves), DEATHS_LABEL
    else:
        ages = curves["age"].values
        label = "Cumulative share of deaths" if cumulative else style.value_label(curves["point"])
        labels = "Age (years)", label
    years = curves[time].values
    # The palest yellow of viridis is lost on white.
    shades = colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.94, 256)))
    scale = cm.ScalarMappable(colors.Normalize(years.min() - 0.5, years.max() + 0.5), shades)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        lines: list[Line2D] = []
        for name, dim in (("history", OBSERVED_YEAR), ("point", time)):
            if name in panel:
                values = panel[name].transpose(dim, "age").values
                for year, curve in zip(panel[dim].values, values, strict=True):
                    shade = style.GREY if name == "history" else scale.to_rgba(year)
                    lines += ax.plot(ages, curve, color=shade, linewidth=0.9, label=str(year))
        if "history" in panel:
            past = panel[OBSERVED_YEAR].values[panel["history"].notnull().any("age").values]
            text = f"observed, {past[0]} to {past[-1]}" if past.size else "observed"
            ax.legend(lines[:1], [text], edgecolor="none", fontsize="small", loc="upper left")
        style.label_axes(ax, *labels)
        ax.margins(x=0.01)
        if transform is None and not as_it_is:
            style.percent_ticks(ax.yaxis)
        return lines

    panels = Panels(curves, [time, "age", OBSERVED_YEAR], layout)
    drawn = panels.draw(picture)
    ahead = time == "year" and "origin" in curves.coords
    bar = panels.add_colorbar(scale, "Forecast year" if ahead else time_label)
    style.whole_ticks(bar.ax.yaxis)
    return drawn


def improvement(
    data: Data,
    *,
    history: bool = True,
    vmax: float | None = None,
    **layout: Unpack[Layout],
) -> QuadMesh | Facets:
    """The yearly fall in the death rate, by year and age. Blue is falling mortality.

    Parameters
    ----------
    data
        A life table, counts or a forecast.
    history
        Put a forecast's observed years before it, with a line where they end.
    vmax
        The colours run from ``-vmax`` to ``vmax``, where 0.05 is 5% a year. By default they span
        95% of the cells.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.collections.QuadMesh or Facets
        The heat map of :func:`xmort.improvement_rates`.

    Examples
    --------
    >>> mesh = xmort.datasets.usa().sel(sex="male").mort.plot.improvement(vmax=0.05)
    """
    check_vmax(vmax)
    data = require(with_point(data), ["point"], ["year"], "a life table or a forecast")
    rates, boundary = data["point"], None
    if history and (past := history_of(data, improvement_rates)):
        observed = past["history"].rename({OBSERVED_YEAR: "year"})
        ahead = improvement_rates(data.drop_dims("path", errors="ignore"))["point"]
        parts = [observed, ahead.drop_vars(["origin", "horizon"], errors="ignore")]
        rates = xr.concat(parts, "year", coords="minimal", compat="override", join="exact")
        boundary = observed["year"].values[-1] + year_step(observed) / 2
    elif rates.attrs.get("quantity") != IMPROVEMENT:
        rates = improvement_rates(rates)
    label = "Yearly fall in the death rate"
    return heat_map(rates.to_dataset(name="cells"), label, vmax, layout, boundary=boundary)


def check_vmax(vmax: float | None) -> None:
    if vmax is not None and not vmax > 0:
        raise OptionError(f"`vmax` must be above 0, not {vmax!r}.")


def heat_map(
    data: xr.Dataset,
    label: str,
    vmax: float | None,
    layout: Layout,
    *,
    boundary: float | None = None,
    strip: Callable[[Axes, xr.Dataset], None] | None = None,
) -> QuadMesh | Facets:
    """The variable ``cells`` by year and age. ``strip`` draws beside each panel."""
    from matplotlib import cm, colormaps, colors

    data = data.compute()
    values = data["cells"]
    if vmax is None:
        sizes = np.abs(values.values[np.isfinite(values.values)])
        vmax = (float(np.quantile(sizes, _COLOURED_SHARE)) if sizes.size else 0) or 0.01
    shades = colormaps["RdBu"].with_extremes(bad=style.GREY)
    norm = colors.Normalize(-vmax, vmax)
    years, ages, step = values["year"].values, values["age"].values, year_step(values)
    year_edges = np.append(years[0] - step / 2, years + step / 2)
    width = widths_of(values)[-1]
    age_edges = np.append(ages, ages[-1] + (width if np.isfinite(width) else 1))

    def picture(ax: Axes, panel: xr.Dataset) -> QuadMesh:
        cells = panel["cells"].transpose("age", "year").values
        mesh = ax.pcolormesh(year_edges, age_edges, cells, cmap=shades, norm=norm)
        if boundary is not None:
            ax.axvline(boundary, color="black", linewidth=0.9, linestyle="--")
        ax.set(xlabel="Year", ylabel="Age (years)")
        style.whole_ticks(ax.xaxis)
        if strip is not None:
            strip(ax, panel)
        return mesh

    panels = Panels(data, ["year", "age"], layout)
    drawn = panels.draw(picture)
    bar = panels.add_colorbar(cm.ScalarMappable(norm, shades), label, extend="both")
    if values.attrs.get("quantity") == IMPROVEMENT:
        style.percent_ticks(bar.ax.yaxis)
    return drawn


def contributions(
    parts: Data, *, width: int = 5, **layout: Unpack[Layout]
) -> BarContainer | Facets:
    """Each age group's part of a change in life expectancy, as bars that add up to the change.

    Parameters
    ----------
    parts
        What :func:`xmort.decompose` returned. Of a forecast's, the point is drawn. Parts by
        cause are stacked, with the smaller causes as one.
    width
        Ages are added up in groups of this many years. Infants and the open group stay apart.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.container.BarContainer or Facets
        The bars; by cause, those of the largest.

    Examples
    --------
    >>> panels = xmort.datasets.usa().mort.decompose(1980, 2017).mort.plot.contributions()
    """
    what = "parts by age, such as table.mort.decompose(1980, 2017)"
    values = require(with_point(parts), ["point"], ["age"], what)["point"]
    if values.attrs.get("quantity") != "contribution":
        raise OptionError(f"This picture needs {what}.")
    width, ages = whole_number("width", width, error=OptionError), values["age"].values
    ends = ages + widths_of(values)
    is_open = np.isinf(ends)
    starts = np.flatnonzero((ages % width == 0) | (ages <= max(ages[0], 1)) | is_open)
    widths = np.diff([*ages[starts], ages[-1] + width if is_open[-1] else ends[-1]])
    causes = _largest_first(values)
    change = str(values.attrs["long_name"]).removeprefix("part of the ")
    upward = style.as_text(style.capitalised(change)).replace(", ", ",\n", 1) + " (years)"

    def picture(ax: Axes, panel: xr.Dataset) -> BarContainer:
        gains, losses, stack = np.zeros(len(starts)), np.zeros(len(starts)), []
        for name, colour, by_age in _layers(
            panel["parts"], causes, next(panels.series(panel)).colour
        ):
            years = np.add.reduceat(by_age, starts)
            bottom = np.where(years < 0, losses, gains)
            look: dict[str, Any] = {"color": colour, "edgecolor": "white", "linewidth": 0.5}
            stack.append(ax.bar(ages[starts], years, widths, bottom, align="edge", **look))
            stack[-1][0].set_label(f"{name}: {years.sum():+.2f} years")
            gains, losses = gains + years.clip(min=0), losses + years.clip(max=0)
        ax.use_sticky_edges = False
        ax.axhline(0, color=style.DARK_GREY, linewidth=0.8)
        across = f"Age (years; the last bar is {ages[-1]}+)" if is_open[-1] else "Age (years)"
        style.label_axes(ax, across, upward)
        ax.margins(y=0.15)
        style.add_legend(ax, [bars[0] for bars in stack])
        return stack[0]

    panels = Panels(values.to_dataset(name="parts"), ["age", *causes.dims], layout)
    return panels.draw(picture)


def _largest_first(parts: xr.DataArray) -> xr.DataArray:
    """The positions of any causes, by size over all panels, so that each keeps its colour."""
    for dim in {*cause_names(parts)} & {*parts.dims}:
        sizes = abs(parts).sum({*parts.dims} - {dim}).values
        return xr.DataArray(np.argsort(-sizes, kind="stable"), dims=[dim])
    return xr.DataArray(0)


def _layers(
    parts: xr.DataArray, causes: xr.DataArray, colour: str
) -> Iterator[tuple[str, str, np.ndarray]]:
    """The name, the colour and the parts by age of each layer of the bars."""
    if not causes.dims:
        yield "All ages", colour, parts.values
        return
    parts = parts.transpose(..., "age")[causes.values]
    for position, cause in enumerate(parts[:_MOST_CAUSES]):
        name = shorten(str(cause[causes.dims[0]].item()), _LONGEST_NAME, placeholder="...")
        yield style.as_text(name), style.colour(position), cause.values
    if len(parts) > _MOST_CAUSES:
        yield "The other causes", style.GREY, parts.values[_MOST_CAUSES:].sum(axis=0)
