"""What a backtest found."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xmort.core.recipe import Kind, kind_of
from xmort.errors import OptionError
from xmort.evaluation.metrics import OF_DEATHS, is_metric, metric_named
from xmort.evaluation.scoring import evaluate
from xmort.plot import style
from xmort.plot.panels import Facets, Layout, Panels, require
from xmort.validation import check_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_MOST_MARKERS = 20
_SHARE_LABELS = {"coverage": "Achieved coverage", "cpd": "Distance from nominal coverage"}
_LABELS = {
    "kld": "Kullback-Leibler divergence (kld)",
    "jsd": "Jensen-Shannon divergence (jsd)",
    "ex_mafe": "Mean absolute error of\nlife expectancy, {ages} (years)",
    "ex_rmsfe": "Root mean square error of\nlife expectancy, {ages} (years)",
    "log_rate_mse": "Mean squared error of\nlog death rates, {ages}",
    "interval_score": "Interval score (share of deaths)",
}
_QUANTITY_LABELS = {
    "bias": "Mean error",
    "mafe": "Mean absolute error",
    "rmsfe": "Root mean square error",
    "interval_score": "Interval score",
}


def errors(
    data: xr.Dataset, metric: str = "kld", **layout: Unpack[Layout]
) -> list[Line2D] | Facets:
    """A metric by horizon, with a line for each model.

    Parameters
    ----------
    data
        An evaluation, or a backtest, which is scored on the cases that every model completed.
    metric
        One of the evaluation's variables, such as ``"kld"``, ``"e65_mafe"`` or ``"coverage"``.
        A metric of intervals has a panel for each level.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        The lines, each labelled with its model.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> tested = table.mort.backtest(["naive", "ufts"], horizon=3, n_draws=50)
    >>> panels = tested.mort.plot.errors("ex_mafe")
    """
    scored = _evaluation(data, metric, "horizon")[[metric]]
    label, is_share = _label(metric, scored)
    panels = Panels(scored, ["horizon"], layout, overlays=True, hue=_models(scored))

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        if metric.endswith("bias"):
            ax.axhline(0, color=style.DARK_GREY, linewidth=0.8)
        elif metric.endswith("coverage"):
            ax.axhline(panel["level"].item() / 100, color=style.DARK_GREY, linestyle=":")
        else:
            ax.update_datalim([(float(panel["horizon"][0]), 0)])
        lines = _model_lines(ax, panels, panel, panel["horizon"].values, metric)
        style.label_axes(ax, "Horizon (years ahead)", label)
        style.whole_ticks(ax.xaxis)
        if is_share:
            style.percent_ticks(ax.yaxis)
        return lines

    return panels.draw(picture)


def coverage(
    data: xr.Dataset, quantity: str | None = None, **layout: Unpack[Layout]
) -> list[Line2D] | Facets:
    """The coverage that intervals achieved, averaged over horizons, against what they promised.

    Intervals below the diagonal were too narrow.

    Parameters
    ----------
    data
        An evaluation, or a backtest, which is scored on the cases that every model completed.
    quantity
        One of the backtest's quantities, such as ``"e65"``. By default, deaths at each age.
    **layout
        See :class:`Layout`.

    Returns
    -------
    list of matplotlib.lines.Line2D, or Facets
        The lines, each labelled with its model.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> tested = table.mort.backtest(["naive", "ufts"], horizon=3, n_draws=50)
    >>> panels = tested.mort.plot.coverage()
    """
    metric = "coverage" if quantity is None else f"{quantity}_coverage"
    scored = _evaluation(data, metric, "level")[[metric]]
    label = _label(metric, scored)[0]
    scored = scored.mean("horizon") if "horizon" in scored.dims else scored
    panels = Panels(scored, ["level"], layout, overlays=True, hue=_models(scored))
    nominal = scored["level"].values / 100

    def picture(ax: Axes, panel: xr.Dataset) -> list[Line2D]:
        ends = [max(nominal.min() - 0.05, 0), 1]
        ideal = ax.plot(ends, ends, color=style.DARK_GREY, linestyle=":", label="as promised")
        lines = _model_lines(ax, panels, panel, nominal, metric, *ideal)
        style.label_axes(ax, "Nominal coverage", label)
        ax.set_xticks(nominal)
        style.percent_ticks(ax.xaxis)
        style.percent_ticks(ax.yaxis)
        return lines

    return panels.draw(picture)


def _evaluation(data: xr.Dataset, metric: str, along: str) -> xr.Dataset:
    if kind_of(data) is Kind.BACKTEST:
        data = evaluate(data, common_cases=True)
    metrics = [str(name) for name in getattr(data, "data_vars", ()) if is_metric(str(name))]
    if not metrics:
        raise OptionError("This picture needs a backtest or its evaluation.")
    if metric.endswith("coverage") and "level" not in data.coords:
        raise OptionError("There is no coverage to draw: the backtest was run without `levels`.")
    check_choice("metric", metric, metrics, OptionError)
    return require(data[[metric]], [metric], [along], "a backtest or its evaluation")


def _models(scored: xr.Dataset) -> str | None:
    return "model" if "model" in scored.dims else None


def _label(metric: str, scored: xr.Dataset) -> tuple[str, bool]:
    """The axis label, and whether the values are shares."""
    ages = f"ages {scored.attrs['ages']}" if "ages" in scored.attrs else ""
    if metric in _SHARE_LABELS:
        return f"{_SHARE_LABELS[metric]}, deaths {f'at {ages}' if ages else 'by age'}", True
    if metric in OF_DEATHS:
        label = _LABELS.get(metric, style.capitalised(OF_DEATHS[metric].description))
        label += ",\n{ages}" if ages and "{ages}" not in label else ""
        return label.format(ages=ages or "all ages"), False
    quantity, _, name = metric.partition("_")
    if name in _SHARE_LABELS:
        return f"{_SHARE_LABELS[name]}, {quantity}", True
    return f"{_QUANTITY_LABELS.get(name, name)} of {quantity} (years)", False


def _model_lines(
    ax: Axes, panels: Panels, panel: xr.Dataset, x: np.ndarray, metric: str, *others: Line2D
) -> list[Line2D]:
    lines: list[Line2D] = []
    for position, series in enumerate(panels.series(panel)):
        look: dict[str, Any] = {
            "marker": style.MARKERS[position % len(style.MARKERS)],
            "markersize": 4.5,
            "markevery": 1 + len(x) // _MOST_MARKERS,
        }
        values = series.data[metric].values
        if np.isnan(values).all() and metric_named(metric).by_level:
            continue  # a model without intervals
        lines += ax.plot(x, values, color=series.colour, label=series.name, **look)
    style.add_legend(ax, [*(lines if panels.hue else []), *others])
    return lines
