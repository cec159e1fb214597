"""Pictures of figures with their uncertainty: rankings, distributions, experience and excess."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS, closed_widths, widths_of
from xmort.core.result import Data
from xmort.errors import OptionError
from xmort.plot import style
from xmort.plot.intervals import by_level, summary_to_draw
from xmort.plot.panels import Facets, Layout, Panels, require
from xmort.plot.tables import with_point
from xmort.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import BarContainer, ErrorbarContainer

# With more regions than this, or than the panel has room for, only some are named.
_MOST_NAMES = 40
_INCHES_PER_NAME, _PANEL_INCHES, _MARGIN_INCHES = 0.19, 5.0, 2.0
_LEAST_INCHES_PER_NAME = 0.14
_ENDINGS = {"lives": ("", "_by_age"), "amounts": ("_by_amount", "_by_amount_and_age")}
# A band with next to no exposure has a huge interval, which would flatten all the others.
_TALLEST = 3.0


def ranking(
    data: Data,
    summary: Callable[[Any], Any] | None = None,
    *,
    age: int | None = None,
    year: int | None = None,
    dim: str | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """A league table as a picture: each region's figure and its intervals, the highest on top.

    Parameters
    ----------
    data
        A forecast, which needs its paths for the intervals; a life table or counts; or a summary,
        such as the price of an annuity.
    summary
        A function such as :func:`xmort.modal_age`. By default, life expectancy.
    age
        The age for life expectancy, by default the table's first.
    year
        By default the last.
    dim
        The dimension of the regions. By default ``population``, or the only one beside ``sex``.
    **layout
        See :class:`Layout`. Each panel has its own order.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        The intervals from the widest, then the points.

    Examples
    --------
    >>> artists = xmort.datasets.usa().mort.plot.ranking(age=65, year=2017, dim="sex")
    """
    summary = summary_to_draw(data, summary, age)
    data = _in_year(data, year)
    values = by_level(with_point(data if summary is None else summary(data)), [])
    dim = _ranked_dim(values["point"], dim)
    across = style.value_label(values["point"])
    if "year" in values.coords and values["year"].ndim == 0:
        across += f", {values['year'].item()}"

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        colour = next(panels.series(panel)).colour
        artists = _draw_ranks(ax, panel, dim, colour)
        style.label_axes(ax, across, "")
        ax.grid(axis="y", visible=False)
        ax.grid(axis="x", color="#e8e8e8", linewidth=0.7)
        style.add_legend(ax, artists[:-1])
        return artists

    if layout.get("ax") is None:
        count = values["point"].size // values.sizes[dim]
        height = _MARGIN_INCHES + _INCHES_PER_NAME * min(values.sizes[dim], _MOST_NAMES)
        layout.setdefault("sharey", False)
        if count <= 3 and not {"row", "col_wrap"} & set(layout):
            layout.setdefault("figsize", (_PANEL_INCHES * count + 0.8, height))
    panels = Panels(values, [dim, "level"], layout)
    return panels.draw(picture)


def _in_year(data: Data, year: int | None) -> Any:
    if "year" in getattr(data, "dims", ()):
        if year is not None and year not in data.indexes["year"]:
            years = data["year"].values
            raise OptionError(f"There is no year {year}; they run from {years[0]} to {years[-1]}.")
        return data.sel(year=data["year"].values.max() if year is None else year)
    if year is not None:
        raise OptionError("`year` applies only where the data have a `year` dimension.")
    return data


def _ranked_dim(point: xr.DataArray, dim: str | None) -> str:
    choices = [str(d) for d in point.dims if d not in ("sex", "age", *RESULT_DIMS)]
    if dim is None:
        dim = choices[0] if len(choices) == 1 else "population"
    if dim not in point.dims:
        raise OptionError(
            f"This picture ranks the regions along `{dim}`, but the dimensions are "
            f"{list(point.dims)}. Name one with `dim`."
        )
    return dim


def _draw_ranks(ax: Axes, panel: xr.Dataset, dim: str, colour: str) -> list[Artist]:
    """A region with no figure comes last, and has no rank."""
    panel = panel.isel({dim: np.argsort(-panel["point"].values, kind="stable")})
    point, ranks = panel["point"].values, np.arange(1, panel.sizes[dim] + 1)
    inches = ax.bbox.height / ax.figure.dpi
    most_names = int(np.clip(inches / _LEAST_INCHES_PER_NAME, 2, _MOST_NAMES))
    room = min(1.0, most_names / len(ranks))
    artists: list[Artist] = []
    levels = panel["level"].values.tolist() if "lower" in panel else []
    for position, level in enumerate(levels):
        bounds = panel.sel(level=level)
        artists.append(
            ax.hlines(
                ranks,
                bounds["lower"].values,
                bounds["upper"].values,
                color=colour,
                alpha=0.25 + 0.35 * position / len(levels),
                linewidth=max(9 * room, 0.5),
                label=f"{level:g}% interval",
            )
        )
    artists += ax.plot(point, ranks, "o", color="black", markersize=max(4 * room, 1.5))

    every = math.ceil(len(ranks) / most_names)
    named = np.linspace(0, len(ranks) - 1, math.ceil(len(ranks) / every)).round().astype(int)
    labels = [style.as_text(label) for label in panel.get_index(dim)[named]]
    places = ["none" if np.isnan(point[row]) else ranks[row] for row in named]
    texts = [f"{label} ({place})" for label, place in zip(labels, places, strict=True)]
    ax.set_yticks(ranks[named], texts, fontsize="small")
    ax.set_ylim(len(ranks) + 0.7 / room, 1 - 0.7 / room)
    return artists


def distribution(
    values: xr.DataArray,
    *,
    level: float = 95,
    bins: int = 40,
    hue: str | None = None,
    **layout: Unpack[Layout],
) -> list[Artist] | Facets:
    """The distribution of an annuity's price, or of any figure that was found path by path.

    Parameters
    ----------
    values
        A figure for each ``path``, such as ``forecast.paths.mort.annuity(65, rate=0.03)``.
    level
        The central interval to mark, in percent.
    bins
        The number of bars.
    hue
        A dimension to tell apart by colour inside each panel, such as ``"sex"``.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.artist.Artist, or Facets
        For each colour: the histogram, and lines at the lower bound, median and upper bound.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> forecast = table.mort.forecast(horizon=20, n_draws=50)
    >>> prices = forecast.paths.mort.annuity(65, 20, rate=0.03)
    >>> artists = prices.mort.plot.distribution(hue="sex")
    """
    if not isinstance(values, xr.DataArray) or "path" not in values.dims:
        raise OptionError(
            "A distribution needs a figure for each path, such as "
            "forecast.paths.mort.annuity(65, rate=0.03)."
        )
    if not 1 < level < 100:
        raise OptionError(f"`level` is a percentage such as 95, not {level!r}.")
    panels = Panels(values.to_dataset(name="draws"), ["path"], layout, overlays=True, hue=hue)
    marks = {"lower": 50 - level / 2, "median": 50, "upper": 50 + level / 2}

    def picture(ax: Axes, panel: xr.Dataset) -> list[Artist]:
        artists: list[Artist] = []
        key: list[Artist] = []
        for series in panels.series(panel):
            draws = series.data["draws"].dropna("path").values
            if not draws.size:
                continue
            counts, edges = np.histogram(draws, bins)
            low, middle, high = places = np.percentile(draws, list(marks.values()))
            label = f"median {middle:.2f}; {level:g}% from {low:.2f} to {high:.2f}"
            label = f"{series.name}: {label}" if series.name else label
            shares = counts / draws.size
            key.append(
                ax.stairs(shares, edges, fill=True, color=series.colour, alpha=0.4, label=label)
            )
            artists.append(key[-1])
            for name, place in zip(marks, places, strict=True):
                dashes = "-" if name == "median" else ":"
                artists.append(
                    ax.axvline(place, ymax=0.82, color=series.colour, linestyle=dashes, label=name)
                )
        style.label_axes(ax, style.value_label(panel["draws"]), "Share of paths")
        style.percent_ticks(ax.yaxis)
        ax.margins(y=0.25)
        style.add_legend(ax, key)
        return artists

    return panels.draw(picture)


def experience(
    study: xr.Dataset, *, by: Literal["lives", "amounts"] = "lives", **layout: Unpack[Layout]
) -> ErrorbarContainer | Facets:
    """Actual over expected deaths in each age band, against the ratio for all ages and the basis.

    A study that covers shock years also shows its ratio without them.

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

    Examples
    --------
    >>> born = pd.date_range("1925", "1950", periods=200).normalize()
    >>> records = pd.DataFrame({"sex": "male", "date_of_birth": born, "died": [0, 1] * 100})
    >>> records = records.assign(entry_date="2010-01-01", exit_date="2016-12-31")
    >>> study = xmort.experience(records, xmort.datasets.usa())
    >>> bars = study.mort.plot.experience()
    """
    check_choice("value of `by`", by, _ENDINGS, OptionError)
    whole, banded = _ENDINGS[by]
    names = [name + banded for name in ("ratio", "lower", "upper")]
    what = f"the Dataset that `experience` returns{', from records with amounts' if whole else ''}"
    study = require(study, names, ["age"], what).drop_dims("single_age", errors="ignore")
    highest = max(float(study[names[2]].fillna(0).max()), 1.0)
    top = 1.05 * min(highest, _TALLEST * max(float(study["ratio" + whole].max()), 2 / _TALLEST))

    def picture(ax: Axes, panel: xr.Dataset) -> ErrorbarContainer:
        colour = next(panels.series(panel)).colour
        ratio, lower, upper = (panel[name].values for name in names)
        overall = float(panel["ratio" + whole])
        basis = ax.axhline(1, color=style.DARK_GREY, linewidth=0.8, label="The basis")
        label = "No records" if np.isnan(overall) else f"All ages: {overall:.1%}"
        line = ax.axhline(overall, color=colour, linestyle="--", linewidth=1, label=label)
        lines = [line, basis]
        if np.isfinite(ordinary := float(panel.get("ratio_without_shocks" + whole, np.nan))):
            label = f"Without {study.attrs.get('shock_years', 'shock years')}: {ordinary:.1%}"
            lines.insert(1, ax.axhline(ordinary, color=colour, linestyle=":", label=label))
        ends = [float(panel[end + whole].fillna(0)) for end in ("lower", "upper")]
        ax.axhspan(ends[0], ends[1], color=colour, alpha=0.12, linewidth=0)
        bars = ax.errorbar(
            panel["age"].values + widths_of(panel) / 2,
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
        style.add_legend(ax, [bars[0], *lines])
        return bars

    panels = Panels(study, ["age"], layout)
    return panels.draw(picture)


def excess(deaths: xr.Dataset, **layout: Unpack[Layout]) -> BarContainer | Facets:
    """Excess deaths as a bar for each year, or for each age, with their intervals.

    Parameters
    ----------
    deaths
        What :func:`xmort.excess_deaths` returned. If it has both years and ages, years are panels.
    **layout
        See :class:`Layout`.

    Returns
    -------
    matplotlib.container.BarContainer or Facets
        The bars.

    Examples
    --------
    >>> counts = xmort.datasets.simulate_counts(xmort.datasets.usa().sel(year=slice(1990, 2017)))
    >>> baseline = counts.sel(year=slice(2014)).mort.forecast(horizon=3, n_draws=100)
    >>> bars = counts.mort.excess_deaths(baseline, sum_over=["age", "sex"]).mort.plot.excess()
    """
    along = "age" if "age" in getattr(deaths, "dims", ()) else "year"
    deaths = require(deaths, ["excess"], [], "what `excess_deaths` returns")
    values = by_level(deaths.rename(excess="point"), [along])
    x = values[along].values.astype(float)
    widths = np.ones(len(x)) if along == "year" else closed_widths(values["age"].values)
    x += widths / 2 if along == "age" else 0

    def picture(ax: Axes, panel: xr.Dataset) -> BarContainer:
        colour = next(panels.series(panel)).colour
        bars = ax.bar(x, panel["point"].values, 0.8 * widths, color=colour, alpha=0.7)
        key = []
        for rank, level in enumerate(panel["level"].values if "lower" in panel else []):
            low, high = (panel[name].sel(level=level).values for name in ("lower", "upper"))
            look: dict[str, Any] = {"linewidth": 0.9 + 1.3 * rank, "label": f"{level:g}% interval"}
            key.append(ax.vlines(x, low, high, color="black", **look))
        ax.axhline(0, color=style.DARK_GREY, linewidth=0.8)
        style.label_axes(ax, "Year" if along == "year" else "Age (years)", "Excess deaths")
        style.whole_ticks(ax.xaxis)
        ax.yaxis.set_major_formatter("{x:,.0f}")
        style.add_legend(ax, key)
        return bars

    panels = Panels(values, [along, "level"], layout)
    return panels.draw(picture)
