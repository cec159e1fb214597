"""``data.mort.plot``."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import xarray as xr

from xmort.errors import OptionError
from xmort.plot import (
    accuracy,
    actual_expected,
    age_contributions,
    curves,
    estimates,
    histograms,
    intervals,
    principal_components,
    ranks,
    surfaces,
)
from xmort.schema.results import kind_of
from xmort.schema.table import DEATHS


class _Picture:
    """Binds a picture to the data, keeping its signature and help text."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, methods: "PlotMethods | None", owner: type) -> Callable[..., Any]:
        return self._function if methods is None else MethodType(self._function, methods._data)


class PlotMethods:
    """``data.mort.plot.NAME(...)`` calls ``xmort.plot.NAME(data, ...)``.

    Calling ``data.mort.plot(...)`` itself draws the usual picture: :func:`rainbow` for a life
    table, :func:`fan` for a forecast or a summary, :func:`errors` for a backtest or an evaluation,
    :func:`distribution` for a figure by path, and :func:`experience` for such a study. A fit shows
    its :func:`components` or :func:`parameters` or, with neither, its :func:`residuals`.
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def __call__(self, **options: Any) -> Any:
        return _usual_picture(self._data)(self._data, **options)

    rainbow = _Picture(curves.rainbow)
    components = _Picture(principal_components.components)
    scores = _Picture(principal_components.scores)
    residuals = _Picture(surfaces.residuals)
    improvement = _Picture(surfaces.improvement)
    fan = _Picture(intervals.fan)
    deaths = _Picture(intervals.deaths)
    distribution = _Picture(histograms.distribution)
    errors = _Picture(accuracy.errors)
    coverage = _Picture(accuracy.coverage)
    experience = _Picture(actual_expected.experience)
    ranking = _Picture(ranks.ranking)
    parameters = _Picture(estimates.parameters)
    contributions = _Picture(age_contributions.contributions)


def _usual_picture(data: xr.DataArray | xr.Dataset) -> Callable[..., Any]:
    if kind_of(data) in ("backtest", "evaluation"):
        return accuracy.errors
    if kind_of(data) == "experience":
        return actual_expected.experience
    if kind_of(data) == "fit":
        if "components" in data:
            return principal_components.components
        return estimates.parameters if "period_index" in data else surfaces.residuals
    values = data if isinstance(data, xr.DataArray) else data.get("point")
    if values is not None:
        quantity = values.attrs.get("quantity", DEATHS)
        if "path" in values.dims:
            return histograms.distribution
        if quantity == "improvement":
            return surfaces.improvement
        if "age" in values.dims and quantity in (DEATHS, "transformed curves"):
            if isinstance(data, xr.DataArray) and "year" in values.coords:
                return curves.rainbow
            return intervals.fan if "year" in values.dims else intervals.deaths
        if "year" in values.dims:
            return intervals.fan
    raise OptionError(
        "There is no usual picture for this. Name one, as in .mort.plot.rainbow(), or use "
        "xarray's own .plot(). For a price, draw forecast.paths.mort.annuity(...)."
    )
