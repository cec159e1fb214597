"""Time-series models for principal component scores and period indices, and their paths."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.draws import standard_normal
from xmort.kernels.ets import FORMS, ets_errors, fit_ets, forecast_ets
from xmort.models.arima import MOST_DIFFERENCES, ArimaForecast, auto_arima, autoregression, unbiased
from xmort.models.base import MIN_YEARS, RandomStreams
from xmort.validation import check_choice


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

    Examples
    --------
    >>> class LastValue(xmort.Forecaster):
    ...     def forecast(self, series, steps):
    ...         return series[:, -1:].repeat(steps, axis=1)
    >>> LastValue().forecast(np.array([[3.0, 2.0, 1.0]]), steps=2)
    array([[1., 1.]])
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


@dataclass(frozen=True)
class RandomWalk(BuiltInForecaster):
    """The last value, plus the average change each step if ``drift``."""

    drift: bool

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        changes = np.diff(series, axis=1)
        slope = changes.mean(axis=1, keepdims=True) * self.drift
        shocks = unbiased(changes - slope, int(self.drift))
        return ScoreForecast(
            point=series[:, -1:] + slope * np.arange(1, steps + 1),
            forms=["random walk with drift" if self.drift else "random walk"] * len(series),
            errors=random_walk_errors(shocks, steps, drift=self.drift),
        )


_N_PARAMETERS = {"ANN": 2, "AAdN": 5, "AAN": 4}


@dataclass(frozen=True)
class ExponentialSmoothing(BuiltInForecaster):
    """No trend, a damped trend or a linear one, whichever has the lowest AICc."""

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        fit, n = fit_ets(series), series.shape[1]
        forms = [FORMS[form] for form in fit.form]
        trended = np.array([form != "ANN" for form in forms], dtype=bool)
        damped_sums = np.cumsum(fit.phi[:, None] ** np.arange(1, steps), axis=1)
        later = fit.alpha[:, None] + np.where(trended[:, None], fit.beta[:, None] * damped_sums, 0)
        errors = ErrorModel(
            shocks=unbiased(ets_errors(fit, series), np.array([_N_PARAMETERS[f] for f in forms])),
            persistence=np.column_stack([np.ones(len(series)), later]),
            # The slope of a random walk (alpha = 1) or of a noisy line (alpha = 0). Choosing
            # no trend is an estimate of it too, so every form has this error.
            trend_error=np.sqrt(fit.alpha**2 / n + 12 * (1 - fit.alpha) / n**3),
        )
        return ScoreForecast(forecast_ets(fit, steps), forms, errors)

    def _forecast_prefixes(self, series: Floats, steps: int) -> Floats:
        lengths = np.arange(MIN_YEARS, series.shape[1])
        fit = fit_ets(np.repeat(series, len(lengths), axis=0), np.tile(lengths, len(series)))
        return forecast_ets(fit, steps).reshape(len(series), len(lengths), steps)


@dataclass(frozen=True)
class AutoArima(BuiltInForecaster):
    """Hyndman and Khandakar's (2008) procedure, on statsmodels' likelihood."""

    _fit_seconds = 1.0

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        forecasts = [auto_arima(values, steps) for values in series]
        return _stacked(forecasts, steps, n_shocks=series.shape[1] - MOST_DIFFERENCES)


@dataclass(frozen=True)
class Autoregression(BuiltInForecaster):
    """ARIMA(order, differences, 0) with a mean or a drift.

    Without ``differences``, the KPSS test chooses 0 or 1. Without ``order``, AICc chooses it.
    The drift is never dropped: a small population's noise can hide a real trend.
    """

    order: int | None = None
    differences: int | None = None

    _fit_seconds = 0.03

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        forecasts = [autoregression(row, steps, self.order, self.differences) for row in series]
        return _stacked(forecasts, steps, n_shocks=series.shape[1] - 1)


def _stacked(forecasts: list[ArimaForecast], steps: int, n_shocks: int) -> ScoreForecast:
    """The shapes are spelt out because there may be no series at all."""
    errors = ErrorModel(
        np.reshape([forecast.shocks for forecast in forecasts], (-1, n_shocks)),
        np.reshape([forecast.persistence for forecast in forecasts], (-1, steps)),
        np.array([forecast.trend_error for forecast in forecasts]),
    )
    point = np.reshape([forecast.point for forecast in forecasts], (-1, steps))
    return ScoreForecast(point, [forecast.form for forecast in forecasts], errors)


@dataclass(frozen=True)
class Coherent(BuiltInForecaster):
    """``common`` forecasts the first ``n_common`` series; the rest are stationary AR(order)."""

    common: Forecaster
    n_common: int
    order: int | None = None

    def _fit(self, series: Floats, steps: int) -> ScoreForecast:
        common = self.common._fit(series[: self.n_common], steps)
        gaps = Autoregression(self.order, differences=0)._fit(series[self.n_common :], steps)
        errors = None
        if common.errors and gaps.errors:
            n_shocks = min(common.errors.shocks.shape[1], gaps.errors.shocks.shape[1])
            aligned = (
                e._replace(shocks=e.shocks[:, -n_shocks:]) for e in (common.errors, gaps.errors)
            )
            errors = ErrorModel(*map(np.concatenate, zip(*aligned, strict=True)))
        return ScoreForecast(
            np.vstack([common.point, gaps.point]), common.forms + gaps.forms, errors
        )


FORECASTERS: dict[str, Forecaster] = {
    "ets": ExponentialSmoothing(),
    "arima": AutoArima(),
    "ar": Autoregression(),
    "drift": RandomWalk(drift=True),
    "random-walk": RandomWalk(drift=False),
}


def resolve_forecaster(forecaster: str | Forecaster) -> Forecaster:
    """A forecaster, from its name or itself."""
    if isinstance(forecaster, Forecaster):
        return forecaster
    check_choice("forecaster", forecaster, FORECASTERS)
    return FORECASTERS[forecaster]


# Sample paths. Their random numbers count years back from the origin, so two series that use the
# same numbers draw on the same years. That keeps ages, components and sexes dependent, even when
# they are fitted apart.


def pick_years(n_years: int, n_draws: int, generator: np.random.Generator) -> Ints:
    """Uniform positions in a series of ``n_years``."""
    return n_years - 1 - (generator.random(n_draws) * n_years).astype(np.int64)


def replay_years(n_years: int, n_draws: int, generator: np.random.Generator) -> Iterator[Ints]:
    """Positions that start anywhere and move a year at a time, turning round at either end."""
    start = pick_years(n_years, n_draws, generator)
    direction = generator.choice([-1, 1], n_draws)
    for step in count():
        position = (start + step * direction) % (2 * n_years)
        yield np.minimum(position, 2 * n_years - 1 - position)


def drawn_shocks(past: Floats, n_draws: int, generator: np.random.Generator) -> Floats:
    """Normal draws (series, draw) with the second moments of ``past`` (series, year)."""
    n_years = past.shape[1]
    newest_first = standard_normal(generator, n_years, n_draws)
    return (past[:, ::-1] / np.sqrt(n_years)) @ newest_first


def spread_factors(degrees_of_freedom: int, n_draws: int, generator: np.random.Generator) -> Floats:
    """A factor for each path that allows for a variance estimated from few years."""
    return np.sqrt(degrees_of_freedom / generator.chisquare(degrees_of_freedom, n_draws))


def series_paths(
    point: Floats,
    errors: ErrorModel,
    n_draws: int,
    streams: RandomStreams,
    *,
    n_years: int,
    n_observed: int,
    last_period: int | None = None,
) -> Iterator[Floats]:
    """For each step of ``point`` (series, step), draws (series, draw) about it.

    They hold the shocks to come, and the errors of the estimated trend and variance. The series
    have ``n_years`` values, of which all but ``n_observed`` were interpolated.

    Random numbers count years from the series' end or, given ``last_period`` (its last year over
    the step), by the calendar. Sexes then stay dependent even if one's last years were left out.
    """
    past = errors.shocks if last_period is None else _by_calendar(errors.shocks, last_period)
    n_series, steps = point.shape
    # Interpolated years have next to no error, and would understate the variance.
    gaps = np.sqrt(n_years / n_observed)
    spread = gaps * spread_factors(n_observed - 2, n_draws, streams.generator(0))

    def shock(*key: int) -> Floats:
        return drawn_shocks(past, n_draws, streams.generator(*key)) * spread

    trend = errors.trend_error[:, None] * shock(0, 0)
    shocks = np.empty((n_series, steps, n_draws))
    # Contiguous, or the product below would not use BLAS.
    oldest_first = errors.persistence[:, None, ::-1].copy()
    for step in range(1, steps + 1):
        shocks[:, step - 1] = shock(step + (last_period or 0) % 2**32)
        carried = (oldest_first[..., -step:] @ shocks[:, :step])[:, 0]
        yield point[:, step - 1, None] + step * trend + carried


def _by_calendar(shocks: Floats, last_period: int) -> Floats:
    """Shocks with the same mean square, each in the column of its period modulo a power of 2."""
    n = shocks.shape[1]
    n_columns = 1 << (n - 1).bit_length()
    padded = np.pad(shocks, [(0, 0), (n_columns - n, 0)]) * np.sqrt(n_columns / n)
    return np.roll(padded, last_period, axis=1)
