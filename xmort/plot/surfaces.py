"""Heat maps by year and age."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xmort.core.labels import year_step
from xmort.errors import OptionError
from xmort.lifetable.summaries import improvement_rates
from xmort.plot import style, tables
from xmort.plot.panels import Facets, Layout, Panels
from xmort.plot.principal_components import A_FIT
from xmort.plot.residual_scatter import residual_scatter
from xmort.schema.results import training_of
from xmort.validation import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection, QuadMesh

# A few wild cells, at ages with few deaths, would otherwise wash out all the rest.
_COLOURED_SHARE = 0.95
_TREND = ("recent_improvement", "long_run_improvement", "long_run_rate")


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
    """
    fit = tables.require(fit, ["residuals"], ["year", "age"], A_FIT)
    _check_vmax(vmax)
    fit = fit[[name for name in ("residuals", *_TREND) if name in fit]].compute()
    # Years before the model's window have no residuals.
    some = fit["residuals"].notnull().any([dim for dim in fit["residuals"].dims if dim != "year"])
    values = fit["residuals"].isel(year=slice(int(some.values.argmax()), None))
    label = style.value_label(values)
    if by is not None:
        return residual_scatter(values, label, listed(by), vmax, layout)
    trend = fit[list(_TREND)] if set(_TREND) <= set(fit) else None
    return _heat_map(values, label, vmax, layout, trend=trend)


def improvement(
    data: xr.DataArray | xr.Dataset,
    *,
    history: bool = True,
    vmax: float | None = None,
    **layout: Unpack[Layout],
) -> QuadMesh | Facets:
    """The yearly fall in the death rate, by year and age. Blue is falling mortality.

    Parameters
    ----------
    data
        A life table or a forecast.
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
    """
    _check_vmax(vmax)
    table, boundary = data, None
    if not isinstance(table, xr.DataArray):
        forecast = tables.require(table, ["point"], ["year"], "a life table or a forecast")
        table = forecast["point"]
        if history and "training" in forecast:
            past = improvement_rates(training_of(forecast))
            ahead = improvement_rates(forecast.drop_vars("paths", errors="ignore"))["point"]
            parts = [past, ahead.drop_vars(["origin", "horizon"], errors="ignore")]
            table = xr.concat(parts, "year", coords="minimal", compat="override", join="exact")
            boundary = past["year"].values[-1] + year_step(past) / 2
    if table.attrs.get("quantity") != "improvement":
        table = improvement_rates(table)
    label = "Yearly fall in the death rate"
    return _heat_map(table, label, vmax, layout, percent=True, boundary=boundary)


def _check_vmax(vmax: float | None) -> None:
    if vmax is not None and not vmax > 0:
        raise OptionError(f"`vmax` must be above 0, not {vmax!r}.")


def _heat_map(
    values: xr.DataArray,
    label: str,
    vmax: float | None,
    layout: Layout,
    *,
    percent: bool = False,
    boundary: float | None = None,
    trend: xr.Dataset | None = None,
) -> QuadMesh | Facets:
    from matplotlib import cm, colormaps, colors

    values = values.compute()
    if vmax is None:
        sizes = np.abs(values.values[np.isfinite(values.values)])
        vmax = (float(np.quantile(sizes, _COLOURED_SHARE)) if sizes.size else 0) or 0.01
    shades = colormaps["RdBu"].with_extremes(bad=style.GREY)
    norm = colors.Normalize(-vmax, vmax)
    years, ages, step = values["year"].values, values["age"].values, year_step(values)
    year_edges = np.append(years[0] - step / 2, years + step / 2)
    width = values["age_width"].values[-1] if "age_width" in values.coords else 1
    age_edges = np.append(ages, ages[-1] + (width if np.isfinite(width) else 1))

    def picture(ax: Axes, panel: xr.Dataset) -> QuadMesh:
        cells = panel["cells"].transpose("age", "year").values
        mesh = ax.pcolormesh(year_edges, age_edges, cells, cmap=shades, norm=norm)
        if boundary is not None:
            ax.axvline(boundary, color="black", linewidth=0.9, linestyle="--")
        ax.set(xlabel="Year", ylabel="Age (years)")
        style.whole_ticks(ax.xaxis)
        if trend is not None:
            _improvement_by_age(ax, panel)
        return mesh

    panels = Panels(values.to_dataset(name="cells").assign(trend or {}), ["year", "age"], layout)
    drawn = panels.draw(picture)
    bar = panels.add_colorbar(cm.ScalarMappable(norm, shades), label, extend="both")
    if percent:
        style.percent_ticks(bar.ax.yaxis)
    return drawn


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
