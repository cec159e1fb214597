"""Pictures of life tables, forecasts, fits and backtests, on matplotlib.

``data.mort.plot.NAME(...)`` calls ``xmort.plot.NAME(data, ...)``.
"""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any

import xarray as xr

from xmort.core.labels import IMPROVEMENT
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data
from xmort.errors import OptionError
from xmort.plot.accuracy import coverage, errors
from xmort.plot.figures import distribution, excess, experience, ranking
from xmort.plot.fits import components, parameters, residuals, scores
from xmort.plot.graduated import graduation
from xmort.plot.intervals import deaths, fan
from xmort.plot.panels import Facets, Layout
from xmort.plot.tables import contributions, holds_tables, improvement, rainbow, time_axis

__all__ = [
    "Facets",
    "Layout",
    "PlotMethods",
    "components",
    "contributions",
    "coverage",
    "deaths",
    "distribution",
    "errors",
    "excess",
    "experience",
    "fan",
    "graduation",
    "improvement",
    "parameters",
    "rainbow",
    "ranking",
    "residuals",
    "scores",
]

_BY_KIND: dict[Kind | None, Callable[..., Any]] = {
    Kind.BACKTEST: errors,
    Kind.EVALUATION: errors,
    Kind.EXPERIENCE: experience,
}
_BY_QUANTITY: dict[str | None, Callable[..., Any]] = {
    IMPROVEMENT: improvement,
    "contribution": contributions,
    "transformed curves": rainbow,
}


class _Picture:
    """Binds a picture to the data, keeping its signature and help text."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, methods: PlotMethods | None, owner: type) -> Callable[..., Any]:
        return self._function if methods is None else MethodType(self._function, methods._data)


class PlotMethods:
    """``data.mort.plot.NAME(...)`` calls ``xmort.plot.NAME(data, ...)``.

    Calling ``data.mort.plot(...)`` itself draws the usual picture: :func:`rainbow` for a life
    table, :func:`fan` for a forecast or a summary, :func:`errors` for a backtest or an evaluation,
    :func:`distribution` for a figure by path, and :func:`experience` and :func:`graduation` for
    their own results. A fit shows its :func:`components` or :func:`parameters` or, with neither,
    its :func:`residuals`. One cohort shows its :func:`deaths`.

    Examples
    --------
    >>> panels = xmort.datasets.usa().sel(year=slice(1950, None, 10)).mort.plot()
    """

    def __init__(self, data: Data) -> None:
        self._data = data

    def __call__(self, **options: Any) -> Any:
        return _usual_picture(self._data)(self._data, **options)

    rainbow = _Picture(rainbow)
    components = _Picture(components)
    scores = _Picture(scores)
    residuals = _Picture(residuals)
    improvement = _Picture(improvement)
    fan = _Picture(fan)
    deaths = _Picture(deaths)
    distribution = _Picture(distribution)
    errors = _Picture(errors)
    coverage = _Picture(coverage)
    excess = _Picture(excess)
    experience = _Picture(experience)
    graduation = _Picture(graduation)
    ranking = _Picture(ranking)
    parameters = _Picture(parameters)
    contributions = _Picture(contributions)


def _usual_picture(data: Any) -> Callable[..., Any]:
    kind = kind_of(data)
    if kind in _BY_KIND:
        return _BY_KIND[kind]
    if isinstance(data, xr.Dataset) and "log_mx_error" in data:
        return graduation
    if kind is Kind.FIT:
        if "components" in data:
            return components
        return parameters if "period_index" in data else residuals
    if isinstance(data, xr.Dataset) and "excess" in data:
        return excess
    values = data if isinstance(data, xr.DataArray) else data.get("point", data)
    if "path" in values.dims:
        return distribution
    if (quantity := values.attrs.get("quantity")) in _BY_QUANTITY:
        return _BY_QUANTITY[quantity]
    time, _ = time_axis(values)
    if kind in (Kind.TABLE, Kind.COUNTS) and ("year" in data.coords or time in data.dims):
        return rainbow
    if kind is not None and time in values.dims:
        return fan
    if holds_tables(data):
        return deaths
    raise OptionError(
        "There is no usual picture for this. Name one, as in .mort.plot.rainbow(), or use "
        "xarray's own .plot(). For a price, draw forecast.paths.mort.annuity(...)."
    )
