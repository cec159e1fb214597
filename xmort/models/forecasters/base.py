"""The interface of a score forecaster."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats
from xmort.models.base import MIN_YEARS


class ErrorModel(NamedTuple):
    """How a forecast of each series goes wrong. Every array has one row for each series."""

    shocks: Floats
    """Past one-step errors, up to the last year, whose mean square estimates their variance."""
    persistence: Floats
    """The effect of a unit shock 0, 1, 2, ... steps later."""
    trend_error: Floats
    """The standard error of the trend per step, as a multiple of the shocks'."""


class ScoreForecast(NamedTuple):
    """Forecasts (series, step), the name of each fitted form, and the errors if known."""

    point: Floats
    forms: list[str]
    errors: ErrorModel | None = None


class Forecaster(ABC):
    """Forecasts series of principal component scores. Subclass it and define :meth:`forecast`.

    Sample paths then add up its own one-step errors, as a random walk with uncertain drift.
    """

    # Roughly how long one population's scores take.
    _fit_seconds = 0.1

    @abstractmethod
    def forecast(self, series: Floats, steps: int) -> Floats:
        """Forecasts (series, step) of each row of ``series`` (series, year)."""

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        point = np.asarray(self.forecast(series.copy(), steps), dtype=float)
        if point.shape != (len(series), steps):
            raise ModelError(
                f"{type(self).__name__}.forecast must return shape {(len(series), steps)}, "
                f"not {point.shape}."
            )
        return ScoreForecast(point, [type(self).__name__] * len(series))

    def _forecast_prefixes(self, series: Floats, steps: int) -> Floats:
        """(series, prefix, step), refitted to the first 7, 8, ... values, short of them all."""
        lengths = range(MIN_YEARS, series.shape[1])
        return np.stack([self._fit(series[:, :k], steps).point for k in lengths], axis=1)


class BuiltInForecaster(Forecaster):
    """A forecaster whose :meth:`_fit` also describes its errors."""

    _fit_seconds = 0.001

    def forecast(self, series: Floats, steps: int) -> Floats:
        return self._fit(series, steps).point

    @abstractmethod
    def _fit(self, series: Floats, steps: int) -> ScoreForecast: ...


def random_walk_errors(shocks: Floats, steps: int, *, drift: bool) -> ErrorModel:
    """Shocks that last for ever; a drift is known as well as the mean of the shocks."""
    n_series, n_shocks = shocks.shape
    trend_error = np.full(n_series, drift / np.sqrt(n_shocks))
    return ErrorModel(shocks, np.ones((n_series, steps)), trend_error)


def unbiased(residuals: Floats, n_parameters: Floats | int) -> Floats:
    """Residuals scaled up for the degrees of freedom that fitting used."""
    n = residuals.shape[-1]
    return residuals * np.sqrt(n / np.maximum(n - np.asarray(n_parameters), 1))[..., None]
