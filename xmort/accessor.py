"""The ``.mort`` accessor: each method is the public function of the same name."""

import importlib
from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any

import xarray as xr

if TYPE_CHECKING:
    from xmort.plot import PlotMethods


class _PublicFunction:
    """Binds ``xmort.<name>`` to the accessor's data, keeping its signature and help text."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: "MortAccessor | None", owner: type) -> Callable[..., Any]:
        function = getattr(importlib.import_module("xmort"), self._name)
        return function if accessor is None else MethodType(function, accessor._data)


@xr.register_dataarray_accessor("mort")
@xr.register_dataset_accessor("mort")
class MortAccessor:
    """``data.mort.name(...)`` calls ``xmort.name(data, ...)``."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    abridge = _PublicFunction()
    close = _PublicFunction()
    extend = _PublicFunction()
    ungroup = _PublicFunction()
    cohort = _PublicFunction()
    life_table = _PublicFunction()
    interpolate_years = _PublicFunction()
    timeline = _PublicFunction()

    life_expectancy = _PublicFunction()
    modal_age = _PublicFunction()
    median_age = _PublicFunction()
    interquartile_range = _PublicFunction()
    life_disparity = _PublicFunction()
    gini_lifespan = _PublicFunction()
    gini_concentration = _PublicFunction()
    improvement_rates = _PublicFunction()
    decompose = _PublicFunction()
    survival_ratios = _PublicFunction()
    standardised_rate = _PublicFunction()
    without_cause = _PublicFunction()
    excess_deaths = _PublicFunction()

    transform = _PublicFunction()
    inverse_transform = _PublicFunction()
    fit = _PublicFunction()
    forecast = _PublicFunction()
    diagnose = _PublicFunction()
    aggregate = _PublicFunction()
    variants = _PublicFunction()
    align = _PublicFunction()

    backtest = _PublicFunction()
    evaluate = _PublicFunction()
    compare_models = _PublicFunction()
    score_forecast = _PublicFunction()
    compare_forecasts = _PublicFunction()

    graduate = _PublicFunction()
    mp_scale = _PublicFunction()
    adjust = _PublicFunction()
    splice = _PublicFunction()
    project = _PublicFunction()
    improvement_scale = _PublicFunction()
    annuity = _PublicFunction()
    insurance = _PublicFunction()
    endowment = _PublicFunction()
    premium = _PublicFunction()
    reserve = _PublicFunction()
    value_portfolio = _PublicFunction()
    one_year_risk = _PublicFunction()

    save = _PublicFunction()
    export = _PublicFunction()

    @property
    def plot(self) -> "PlotMethods":
        """The pictures of :mod:`xmort.plot`, as methods."""
        from xmort.plot import PlotMethods

        return PlotMethods(self._data)
