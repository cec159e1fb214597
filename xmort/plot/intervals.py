"""Forecasts with their uncertainty, and other people's projections beside them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers
from xmort.core.labels import shortlist, spans
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, as_table
from xmort.errors import OptionError
from xmort.evaluation.projections import Projection, as_forecast, is_expectancy
from xmort.lifetable.summaries import life_expectancy
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, LineSet, Panels, require
from xmort.plot.tables import (
    DEATHS_LABEL,
    OBSERVED_YEAR,
    central_ages,
    closed_ages_label,
    history_of,
    holds_tables,
    per_year_of_age,
    time_axis,
    with_point,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_BAND_ALPHA = 0.2
_PARTS = ("point", "lower", "upper")
_DASHES = ((1, 1), (5, 1.5, 1, 1.5), (9, 2), (5, 1.5, 1, 1.5, 1, 1.5))
_NOT_MATCHED = ("level", "origin", "horizon", "age_width")


def fan(
    data: Data,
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
        A forecast, which needs its paths for the bands; a life table or counts; or a summary.
        Cohorts are drawn by year of birth.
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

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> forecast = table.mort.forecast(horizon=20, n_draws=50)
    >>> artists = forecast.mort.plot.fan(age=65, hue="sex")
    """
    if beside is not None and not holds_tables(data):
        raise OptionError("`beside` needs the forecast or life table itself, not a summary of it.")
    time, time_label = time_axis(data)
    if beside is not None and time != "year":
        raise OptionError("`beside` compares calendar years, and these tables are of cohorts.")
    of_expectancy = summary is None
    summary = summary_to_draw(data, summary, age)
    values = by_level(with_point(data if summary is None else summary(data)), [time])
    if history and summary is not None and kind_of(data) is Kind.FORECAST:
        values = values.assign(history_of(with_point(data), summary))
    elif history and summary is None and "history" in with_point(data):
        values = values.assign(history=data["history"])
    others = Beside(beside, values, "year", partial(_summary_of, summary, of_expectancy))
    drawn = [time, "level", OBSERVED_YEAR]
    if "age" in values.dims and layout.get("ax") is None:
        layout.setdefault("sharey", False)
    panels = Panels(values, drawn, layout, overlays=True, hue=hue)

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        for series in panels.series(panel):
            artists += _with_bands(ax, series, panel[time].values, time)
            if "history" in panel:
                past = series.data["history"]
                years = past[OBSERVED_YEAR].values
                artists += ax.plot(years, past.values, color=series.colour, label="observed")
            artists += others.draw(ax, series, lambda other: other["year"].values)
        style.label_axes(ax, time_label, style.value_label(panel["point"]))
        style.whole_ticks(ax.xaxis)
        ax.margins(x=0)
        _add_key(ax, panels, panel, others, "observed")
        return artists

    return panels.draw(picture)


def deaths(
    data: Data,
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
        A forecast, counts or a life table, a cohort's included.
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

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> forecast = table.mort.forecast(horizon=20, n_draws=50)
    >>> panels = forecast.mort.plot.deaths(2030)
    """
    if not holds_tables(data):
        raise OptionError("This picture needs deaths by age: a forecast or a life table.")
    data = with_point(data)
    dated = year is not None or "year" in data.coords
    shares = by_level(data, ["year" if dated else "age"])
    if dated:
        years = shares["year"].values
        wanted = years[-1:] if year is None else np.ravel(year)
        if not np.isin(wanted, years).all():
            raise OptionError(f"`year` must be among {spans(years)}, not {year!r}.")
        shares = shares.sel(year=wanted)
    if history:
        shares = shares.assign(history_of(data, lambda table: table.isel(year=[-1])))
    shares = shares.map(per_year_of_age)
    others = Beside(beside, shares, "age", partial(_deaths_of, first_age=int(shares["age"][0])))
    panels = Panels(shares, ["age", "level"], layout, overlays=True, hue=hue)
    ages = central_ages(shares)
    # A forecast's year is in the legend, and each of several years is in its panel's title.
    is_unnamed = dated and len(wanted) == 1 and "origin" not in shares.coords
    of_year = f", {wanted[0]}" if is_unnamed else ""

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        past = f"observed in {panel[OBSERVED_YEAR].item()}" if "history" in panel else ""
        for series in panels.series(panel):
            artists += _with_bands(ax, series, ages, "age")
            if past:
                artists += ax.plot(ages, series.data["history"], color=series.colour, label=past)
            artists += others.draw(ax, series, central_ages)
        style.label_axes(ax, closed_ages_label(panel), DEATHS_LABEL + of_year)
        style.percent_ticks(ax.yaxis)
        ax.margins(x=0.01)
        when = f" for {wanted[0]}" if dated and len(wanted) == 1 else ""
        _add_key(ax, panels, panel, others, past, f"forecast{when}")
        return artists

    return panels.draw(picture)


def summary_to_draw(
    data: Any, summary: Callable[[Any], Any] | None, age: Numbers | None
) -> Callable[[Any], Any] | None:
    """The user's ``summary``, or else life expectancy. None if ``data`` is a summary already."""
    if age is not None and (summary is not None or not holds_tables(data)):
        raise OptionError("`age` applies only where the picture works out life expectancy.")
    if summary is not None and not callable(summary):
        raise OptionError(f"`summary` is a function such as xmort.modal_age, not {summary!r}.")
    if summary is None and holds_tables(data):
        return partial(life_expectancy, age=int(data["age"].min()) if age is None else age)
    return summary


def _summary_of(summary: Any, of_expectancy: bool, other: xr.Dataset) -> xr.Dataset:
    if not is_expectancy(other):
        return summary(other)
    if not of_expectancy:
        raise OptionError("A projection of life expectancy can be drawn only beside the same.")
    return other  # each panel picks its own age


def _deaths_of(other: xr.Dataset, first_age: int) -> xr.Dataset:
    """Shares of the deaths from ``first_age`` on, so that both curves start with the same lives."""
    if is_expectancy(other) or first_age not in other["age"]:
        raise OptionError(f"A forecast in `beside` has no deaths by age from age {first_age}.")
    table = as_table(other["point"].sel(age=slice(first_age, None))).to_xarray()
    return per_year_of_age(table).to_dataset(name="point")


def by_level(data: Any, dims: list[str]) -> xr.Dataset:
    """The point and any bounds, along ``dims``. Bounds have a ``level`` dimension, widest first."""
    what = "a life table, a forecast or a summary of one"
    data = require(data, ["point"], [], what)
    parts = list(_PARTS) if {*_PARTS, "level"} <= {*data.variables} else ["point"]
    data = require(data[parts], parts, dims, what)
    return require(data, parts[1:], ["level"], what).sortby("level", False) if parts[1:] else data


def _levels(data: xr.Dataset) -> list[float]:
    """The levels that have a band. A model without intervals has missing bounds."""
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


class Beside:
    """Other projections, whose ``quantity`` goes ``along`` one axis beside what is ``drawn``."""

    def __init__(
        self,
        others: Mapping[str, Projection] | None,
        drawn: xr.Dataset,
        along: str,
        quantity: Callable[[xr.Dataset], xr.Dataset],
    ) -> None:
        if not isinstance(others, Mapping | None) or isinstance(others, xr.Dataset):
            raise OptionError('`beside` takes forecasts by name, as in {"Official": projection}.')
        self._along = along
        self._others = {
            style.as_text(name): self._matched(
                quantity(as_forecast(other, repr(name))), drawn, name
            )
            for name, other in (others or {}).items()
        }
        self._dashes = dict(zip(self._others, cycle(_DASHES)))

    def draw(
        self, ax: Axes, series: LineSet, x: Callable[[xr.Dataset], np.ndarray]
    ) -> list[Artist]:
        """A line for each projection that has the series' labels, and thin ones for its bounds."""
        artists: list[Artist] = []
        for name, other in self._others.items():
            labels = {dim: series.data[dim].item() for dim in self._labelled(other)}
            if all(label in other[dim] for dim, label in labels.items()):
                line = other.sel(labels)
                colour = series.colour if series.name else "black"
                for part, values in line.items():
                    look = self._look(name, line, part)
                    artists += ax.plot(x(line), values.values, color=colour, **look)
        return artists

    def key(self, ax: Axes) -> list[Artist]:
        """Legend entries for the projections that were drawn on ``ax``."""
        from matplotlib.lines import Line2D

        drawn = {line.get_label() for line in ax.lines}
        looks = [
            self._look(name, other, part)
            for name, other in self._others.items()
            for part in other
            if part != "upper"
        ]
        return [Line2D([], [], color="black", **look) for look in looks if look["label"] in drawn]

    def _look(self, name: str, other: xr.Dataset, part: Hashable) -> dict[str, Any]:
        look = {
            "dashes": self._dashes[name],
            "marker": "." if other.sizes[self._along] == 1 else "",
        }
        if part == "point":
            return look | {"label": name, "linewidth": 1.8}
        return look | {"label": f"{name}, {other['level'].item():g}% bounds", "linewidth": 0.7}

    def _labelled(self, other: xr.Dataset) -> list[Hashable]:
        return [dim for dim in other.dims if dim != self._along]

    def _matched(self, other: xr.Dataset, drawn: xr.Dataset, name: str) -> xr.Dataset:
        """``other`` with a dimension for each label that it shares with ``drawn``, and no more."""
        other = other.compute()
        if "level" in other.dims:
            other = other.sel(level=other["level"].max())
        other = other.sel({self._along: slice(None, drawn[self._along].values.max())})
        for dim in [d for d in other.coords if d not in (self._along, *_NOT_MATCHED)]:
            if dim in drawn.coords and other[dim].ndim == 0:
                other = other.expand_dims(dim)
        for dim in self._labelled(other):
            if dim not in drawn.coords and other.sizes[dim] > 1:
                raise OptionError(f"{name!r} has several labels of `{dim}`. Select one first.")
            if dim not in drawn.coords:
                other = other.squeeze(dim)
            elif not np.isin(other[dim], drawn[dim]).any():
                wanted = shortlist(map(str, np.ravel(drawn[dim])))
                raise OptionError(f"{name!r} has no `{dim}` that this picture shows: {wanted}.")
        if not other.sizes[self._along]:
            raise OptionError(f"{name!r} starts after the last year of this picture.")
        return other
