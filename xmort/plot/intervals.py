"""Forecasts with their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers
from xmort.core.labels import spans
from xmort.errors import OptionError
from xmort.evaluation.projections import Projection, is_expectancy
from xmort.lifetable.summaries import life_expectancy
from xmort.plot import style, tables
from xmort.plot.beside import Beside
from xmort.plot.panels import Facets, Layout, LineSet, Panels
from xmort.schema.edits import without_stale_intervals
from xmort.schema.table import DEATHS, as_life_table

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_BAND_ALPHA = 0.2
_PARTS = ("point", "lower", "upper")


def fan(
    data: xr.DataArray | xr.Dataset,
    summary: Callable[[Any], Any] | None = None,
    *,
    age: Numbers | None = None,
    history: bool = True,
    hue: str | None = None,
    beside: Mapping[str, Projection] | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """A fan chart: a summary by year, with a band for each interval.

    Parameters
    ----------
    data
        A forecast, which needs its paths for the bands; a life table; or a summary of either.
    summary
        A function such as :func:`xmort.modal_age`. By default, life expectancy.
    age
        The age for life expectancy, by default the table's first. A list gives panels.
    history
        Draw a forecast's observed years before it.
    hue
        A dimension to tell apart by colour inside each panel, such as ``"sex"``.
    beside
        Other forecasts by name, such as an official projection; see :func:`xmort.score_forecast`.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        For each colour: the bands from the widest, the point forecast, and the observed years.
    """
    given = data.to_dataset(name="point") if isinstance(data, xr.DataArray) else data
    given = tables.require(given, ["point"], [], "a life table, a forecast or a summary of one")
    point = data if isinstance(data, xr.DataArray) else given["point"]
    is_table = "age" in point.dims and point.attrs.get("quantity", DEATHS) == DEATHS
    if age is not None and (summary is not None or not is_table):
        raise OptionError("`age` applies only where the fan chart works out life expectancy.")
    if summary is not None and not callable(summary):
        raise OptionError(f"`summary` is a function such as xmort.modal_age, not {summary!r}.")
    if beside is not None and not is_table:
        raise OptionError("`beside` needs the forecast or life table itself, not a summary of it.")
    at = None
    if summary is None and is_table:
        at = int(point["age"].min()) if age is None else age
        summary = partial(life_expectancy, age=at)
    values = data if summary is None else summary(data)
    values = values.to_dataset(name="point") if isinstance(values, xr.DataArray) else values
    values = _by_level(values, "year", "a forecast or a life table")
    if history and summary is not None:
        values = values.assign(tables.history_of(given, summary))
    elif history and "history" in given:
        values = values.assign(history=given["history"])
    others = Beside(beside, values, "year", partial(_summary_of, summary=summary, ages=at))
    drawn = ["year", "level", tables.OBSERVED_YEAR]
    if "age" in values.dims and layout.get("ax") is None:
        layout.setdefault("sharey", False)
    panels = Panels(values, drawn, layout, overlays=True, hue=hue)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        for series in panels.series(panel):
            artists += _with_bands(ax, series, panel["year"].values, "year")
            if "history" in panel:
                past = series.data["history"]
                years = past[tables.OBSERVED_YEAR].values
                artists += ax.plot(years, past.values, color=series.colour, label="observed")
            artists += others.draw(ax, series, lambda other: other["year"].values)
        style.label_axes(ax, "Year", style.value_label(panel["point"]))
        style.whole_ticks(ax.xaxis)
        ax.margins(x=0)
        _add_key(ax, panels, panel, others, "observed")
        return artists

    return panels.draw(picture)


def deaths(
    data: xr.DataArray | xr.Dataset,
    year: Numbers | None = None,
    *,
    history: bool = True,
    hue: str | None = None,
    beside: Mapping[str, Projection] | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """One year's deaths by age, with a band for each interval.

    Parameters
    ----------
    data
        A forecast or a life table, a cohort's included.
    year
        By default, the last. A list gives panels.
    history
        Draw the last observed year as well.
    hue
        A dimension to tell apart by colour inside each panel, such as ``"sex"``.
    beside
        Other forecasts by name, such as an official projection; see :func:`xmort.score_forecast`.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        For each colour: the bands from the widest, the point forecast, and the observed year.
    """
    given = xr.Dataset({"point": as_life_table(data)}) if isinstance(data, xr.DataArray) else data
    given = without_stale_intervals(given) if isinstance(given, xr.Dataset) else given
    dated = year is not None or "year" in getattr(given, "coords", ())
    shares = _by_level(given, "year" if dated else "age", "a forecast or a life table")
    if shares["point"].attrs.get("quantity") != DEATHS or "age" not in shares.dims:
        raise OptionError("This picture needs deaths by age: a forecast or a life table.")
    if dated:
        years = shares["year"].values
        wanted = years[-1:] if year is None else np.ravel(year)
        if not np.isin(wanted, years).all():
            raise OptionError(f"`year` must be among {spans(years)}, not {year!r}.")
        shares = shares.sel(year=wanted)
    if history:
        shares = shares.assign(tables.history_of(given, lambda table: table.isel(year=[-1])))
    shares = shares.map(tables.per_year_of_age)
    others = Beside(beside, shares, "age", partial(_deaths_of, first_age=int(shares["age"][0])))
    panels = Panels(shares, ["age", "level"], layout, overlays=True, hue=hue)
    ages = tables.central_ages(shares)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        past = f"observed in {panel[tables.OBSERVED_YEAR].item()}" if "history" in panel else ""
        for series in panels.series(panel):
            artists += _with_bands(ax, series, ages, "age")
            if past:
                artists += ax.plot(ages, series.data["history"], color=series.colour, label=past)
            artists += others.draw(ax, series, tables.central_ages)
        style.label_axes(ax, tables.closed_ages_label(panel), tables.DEATHS_LABEL)
        style.percent_ticks(ax.yaxis)
        ax.margins(x=0.01)
        when = f" for {wanted[0]}" if dated and len(wanted) == 1 else ""
        _add_key(ax, panels, panel, others, past, f"forecast{when}")
        return artists

    return panels.draw(picture)


def _summary_of(other: xr.Dataset, summary: Any, ages: Numbers | None) -> xr.Dataset:
    if not is_expectancy(other):
        return summary(other)
    if ages is None:
        raise OptionError("A projection of life expectancy can be drawn only beside the same.")
    return other  # each panel picks its own age


def _deaths_of(other: xr.Dataset, first_age: int) -> xr.Dataset:
    """Shares of the deaths from ``first_age`` on, so that both curves start with the same lives."""
    if is_expectancy(other) or first_age not in other["age"]:
        raise OptionError(f"A forecast in `beside` has no deaths by age from age {first_age}.")
    table = as_life_table(other["point"].sel(age=slice(first_age, None)))
    return tables.per_year_of_age(table).to_dataset(name="point")


def _by_level(data: xr.Dataset, along: str, what: str) -> xr.Dataset:
    """The point and any bounds, which then have a ``level`` dimension, widest first."""
    data = tables.require(data, ["point"], [], what)
    data = data[[name for name in _PARTS if name in data]]
    data = tables.require(data, [str(name) for name in data], [along], what)
    if "lower" not in data:
        return data
    return tables.require(data, ["lower", "upper"], ["level"], what).sortby("level", False)


def _levels(data: xr.Dataset) -> list[float]:
    """Those with a band. Beside other models, one without intervals has missing bounds."""
    has_bounds = "lower" in data and data["lower"].notnull().any()
    return data["level"].values.tolist() if has_bounds else []


def _with_bands(ax: Axes, series: LineSet, x: np.ndarray, along: Hashable) -> list[Artist]:
    data, artists = series.data.transpose(..., along), list[Any]()
    for level in _levels(data):
        low, high = (data[name].sel(level=level).values for name in ("lower", "upper"))
        label = f"{level:g}% interval"
        look: dict[str, Any] = {"color": series.colour, "alpha": _BAND_ALPHA, "label": label}
        if len(x) == 1:
            artists.append(ax.vlines(x, low, high, linewidth=10, **look))
        else:
            artists.append(ax.fill_between(x, low, high, linewidth=0, **look))
    ahead = "origin" in data.coords
    return artists + ax.plot(
        x,
        data["point"].values,
        color=series.colour,
        linestyle="--" if ahead else "-",
        marker="o" if len(x) == 1 else "",
        label="forecast" if ahead else "observed",
    )


def _add_key(
    ax: Axes, panels: Panels, panel: xr.Dataset, others: Beside, past: str, ahead: str = "forecast"
) -> None:
    """A legend of the colours, then of the kinds of line and band in grey."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    key: list[Artist] = [
        Patch(color=series.colour, label=series.name)
        for series in panels.series(panel)
        if series.name
    ]
    if "history" in panel:
        key.append(Line2D([], [], color=style.DARK_GREY, label=past))
    if "origin" in panel.coords:
        key.append(Line2D([], [], color=style.DARK_GREY, linestyle="--", label=ahead))
    for layers, level in reversed(list(enumerate(_levels(panel), start=1))):
        alpha = 1 - (1 - _BAND_ALPHA) ** layers
        key.append(Patch(facecolor=style.DARK_GREY, alpha=alpha, label=f"{level:g}% interval"))
    style.add_legend(ax, key + others.key(ax))
