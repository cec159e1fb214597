"""Improvement scales: checking one, and drawing one from a forecast and its observed years."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.basis import Adjustment, by_sex_or_age, require_single_ages
from xmort.core.arguments import as_argument
from xmort.core.edits import warning_when
from xmort.core.labels import (
    IMPROVEMENT,
    LARGEST_TYPICAL,
    in_one_chunk,
    label_scale,
    sort_labels,
    spans,
    year_step,
)
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Result
from xmort.core.table import Table
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.forecasting.refit import lets_shocks_fade
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths, survivors
from xmort.kernels.whittaker import Penalty
from xmort.models.base import Training
from xmort.models.outliers import find_outliers

PANDEMIC = range(2020, 2023)
# Real scales are below this yearly rate at most ages and years.
_LARGEST_LIKELY = 0.05
# An excess is at most this many times its first yearly fall, for half-lives of up to three years.
_FADING_YEARS = 10
# The standard deviation, in years of age, of the window over which observed deaths are pooled.
_AGE_WINDOW = 3.0
# Whittaker and Henderson's weight on second differences. A year's own data then count a ninth.
_SMOOTHNESS = 100.0
_USUAL_YEARS = 11
# A shock in this many last years can still move a forecast.
_RECENT_YEARS = 10
_TINY = 1e-12
_UNKNOWN_MODEL = (
    "The forecast has lost the record of its model, as happens in drop_attrs and xr.concat. It is "
    "taken to let the recent shock fade, as the default model does."
)


def improvement_scale(forecast: xr.Dataset) -> xr.DataArray:
    """A forecast's yearly falls in ``q``, as a scale for :func:`project` or for another system.

    The forecast years are those of the point forecast. The first repeats the second, so that the
    step from the last observed year is not taken for an improvement. The observed years are
    graduated over age and time, without shock years, so that any of them can be a base year.
    Where the forecast lets a recent shock fade, its first year rises by what is left of that shock.

    Parameters
    ----------
    forecast
        A forecast of at least two years, by single years of age and time.

    Returns
    -------
    xarray.DataArray
        ``1 - q(x, t) / q(x, t - 1)`` by year and closed age. :func:`export` writes it in a form
        that :func:`read_improvements` reads.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="female")
    >>> scale = xmort.improvement_scale(table.mort.forecast(horizon=30, levels=()))
    >>> float(scale.sel(year=2040, age=70))
    0.015
    """
    return scale_of(parse_forecast(forecast, paths=False))


def parse_forecast(forecast: xr.Dataset, *, paths: bool = True) -> Result:
    """Check that yearly improvements can be drawn from ``forecast``."""
    is_forecast = kind_of(forecast) in (Kind.FORECAST, Kind.PROJECTION)
    if not (is_forecast and forecast.sizes.get("year", 0) > 1):
        raise OptionError("Improvements need a whole forecast, of at least two years.")
    result = Result.parse(forecast, paths=paths)
    require_single_ages(result.point, "A forecast's improvement scale")
    if (np.diff(years := result.point.years) != 1).any():
        raise OptionError(
            f"Improvements are yearly, but this forecast moves in steps of {year_step(years)} "
            "years, or skips some. Fill in the others with mort.interpolate_years()."
        )
    return result


def scale_of(forecast: Result) -> xr.DataArray:
    """:func:`improvement_scale`, for a parsed forecast."""
    point, training = forecast.point, forecast.training
    scale = _forecast_improvements(point.deaths)
    if training is None:
        scale = scale.isel(year=slice(1, None))
    elif training.years[-1] + 1 == point.years[0]:
        observed = _observed_improvements(forecast, training)
        ahead = _with_step(scale, observed, is_aligned=forecast.recipe.did("align"))
        scale = xr.concat([observed[{"year": slice(-1)}], ahead], "year")
    labels = {name: label for name, label in point.deaths.coords.items() if not label.ndim}
    scale = label_scale(scale.assign_coords(labels)).drop_vars("origin", errors="ignore")
    return scale.assign_attrs(forecast.recipe.provenance() | (training or point).credit)


def checked_scale(improvements: Adjustment, name: str = "improvements") -> xr.DataArray:
    """A scale or flat rates, with sorted ages and years if it has any."""
    if isinstance(improvements, xr.DataArray):
        if (held := improvements.attrs.get("quantity", IMPROVEMENT)) != IMPROVEMENT:
            raise OptionError(
                f"`{name}` holds {held}, not rates of improvement. Pass a scale from "
                "xmort.read_improvements, a flat rate, or a whole forecast."
            )
        if "sex" in improvements.coords and "sex" not in improvements.dims:
            improvements = improvements.expand_dims("sex")
        if "year" in improvements.dims:
            improvements = from_common_start(improvements)
    scale = as_argument(by_sex_or_age(improvements, name), name)
    typical, highest = float(abs(scale).median()), float(scale.max())
    if typical > LARGEST_TYPICAL or highest >= 1:
        shown = typical if typical > LARGEST_TYPICAL else highest
        raise OptionError(
            f"Improvements are fractions: for {shown:g}% a year, write {shown / 100:g}."
        )
    if typical > _LARGEST_LIKELY:
        warn(f"Mortality changes by {typical:.1%} a year. For 1.5%, write 0.015.", DataWarning)
    return sort_labels(scale if "age" in scale.dims else scale.expand_dims(age=[0]))


def from_common_start(scale: xr.DataArray) -> xr.DataArray:
    """Without the first years, which some population lacks. One with none at all stays NaN."""
    is_held = scale.notnull() | scale.isnull().all("year")
    held_by_all = is_held.all([dim for dim in scale.dims if dim != "year"])
    return scale.isel(year=slice(int(np.argmax(held_by_all.values)), None))


def interpolation(wanted: Ints, held: Ints) -> Floats:
    """The weights (wanted, held) that are linear between the held labels and flat outside."""
    return np.array([np.interp(wanted, held, unit) for unit in np.eye(len(held))]).T


def _with_step(scale: xr.DataArray, observed: xr.DataArray, *, is_aligned: bool) -> xr.DataArray:
    """``scale``, with the graduated step into a fading shock, if any, as its first year.

    The step is limited by how much the forecast fades: the rest is a small population's noise. But
    an alignment spreads the fading over all the years up to its target.
    """
    first, last = scale.isel(year=0, drop=True), scale.isel(year=-1, drop=True)
    limit = np.inf if is_aligned else _FADING_YEARS * abs(first - last)
    step = observed.isel(year=-1, drop=True).clip(first - limit, first + limit).fillna(first)
    return scale.where(scale["year"] > scale["year"][0], step)


def _forecast_improvements(point: xr.DataArray) -> xr.DataArray:
    def falls(deaths: Floats) -> Floats:
        qx = qx_from_deaths(deaths)
        earlier, later = qx[..., :-1, :], qx[..., 1:, :]
        # Where nobody dies, or everybody, there is nothing to measure.
        unmeasured = (earlier == 0) | (later == 0) | (earlier == 1) | (later == 1)
        rates = np.where(unmeasured, 0, 1 - later / np.maximum(earlier, _TINY))
        return np.concatenate([rates[..., :1, :], rates], axis=-2)

    return xr.apply_ufunc(
        falls,
        in_one_chunk(point.reset_coords(drop=True), "year", "age"),
        input_core_dims=[["year", "age"]],
        output_core_dims=[["year", "age"]],
        dask="parallelized",
        output_dtypes=[float],
    ).isel(age=slice(-1))


def _observed_improvements(forecast: Result, training: Table) -> xr.DataArray:
    """Graduated improvements up to the first forecast year, which is NaN unless a shock is fading.

    The observed years leave out a shock's rise, and the forecast years have its fall. Without the
    step between them, that fall would lower the basis for ever.
    """
    observed = training.deaths.reset_coords(drop=True)
    years = np.arange(int(observed["year"][0]), int(observed["year"][-1]) + 2)
    observed = in_one_chunk(observed.reindex(year=years), "year", "age")
    fit_weights = xr.DataArray(np.ones(len(years)), {"year": years})
    if (recorded := forecast.records.get("year_weight")) is not None:
        fit_weights = in_one_chunk(
            recorded.rename(training_year="year").reindex(year=years), "year"
        )
    weights = fit_weights.fillna(0).where(observed.notnull().all("age"), 0)
    by_population = partial(
        xr.apply_ufunc, vectorize=True, dask="parallelized", output_dtypes=[float]
    )
    ages, recent = observed["age"].values, {"year": slice(-1 - _RECENT_YEARS, -1)}

    # Most models keep shock years, so the forecast's own weights are not enough.
    shock_weights = by_population(
        _shock_weights,
        observed,
        weights,
        input_core_dims=[["year", "age"], ["year"]],
        output_core_dims=[["year"]],
        kwargs={"ages": ages, "first_year": int(years[0])},
    )
    if shock_weights.chunks is None and forecast.recipe.settings.get("outliers") != "keep":
        _warn_of_kept_shocks(((shock_weights == 0) & (fit_weights == 1))[recent])
    is_fading = (fit_weights[recent] < 1).any("year")
    if forecast.recipe.settings:
        is_fading = is_fading & lets_shocks_fade(forecast.recipe)
    else:
        weights = weights + warning_when(is_fading.variable, _UNKNOWN_MODEL)
    first_forecast = forecast.point.deaths.isel(year=0).reset_coords(drop=True)
    return by_population(
        _graduated_falls,
        observed,
        weights * shock_weights,
        in_one_chunk(first_forecast.where(is_fading), "age"),
        input_core_dims=[["year", "age"], ["year"], ["age"]],
        output_core_dims=[["year", "age"]],
        kwargs={"ages": ages},
    ).isel(year=slice(1, None), age=slice(-1))


def _shock_weights(deaths: Floats, weights: Floats, ages: Ints, first_year: int) -> Floats:
    training = Training(deaths[None, :-1], weights[None, :-1], ages, 1, first_year)
    return np.append(find_outliers(training)[0], 1)


def _warn_of_kept_shocks(kept: xr.DataArray) -> None:
    """One sex alone gives false alarms, so only a shock to every sex counts."""
    kept = kept.all("sex") if "sex" in kept.dims else kept
    years = kept["year"][kept.any([dim for dim in kept.dims if dim != "year"])]
    if years.size:
        warn(
            f"The forecast treats the shock of {spans(years.values.tolist())} as ordinary, so its "
            'improvements carry it on. Forecast with outliers="auto" (--outliers auto), or confirm '
            'this with outliers="keep".',
            ForecastWarning,
        )


def _graduated_falls(deaths: Floats, weights: Floats, following: Floats, ages: Ints) -> Floats:
    """The falls (year, age) in one population's underlying mortality; NaN before its data.

    The last year has no data. Its fall is that from the graduated year before to ``following``.
    """
    known, falls = ~np.isnan(deaths[:, 0]), np.full(deaths.shape, np.nan)
    if np.count_nonzero(weights) < 2:
        return falls
    window = np.exp(-0.5 * ((ages[:-1, None] - ages) / _AGE_WINDOW) ** 2)
    window *= (ages[:-1, None] == 0) == (ages == 0)  # Infants improve at a pace of their own.
    standard = survivors(deaths[known].mean(axis=0))
    pooled = (standard * qx_from_deaths(np.vstack([deaths[:-1], following])))[:, :-1] @ window
    # A small population has years with no deaths near an age: those get a fifth of the usual.
    nearby = pd.DataFrame(pooled).rolling(_USUAL_YEARS, center=True, min_periods=1).mean()
    logs = np.log(np.fmax(np.fmax(pooled, nearby.to_numpy() / 5), _TINY))

    graduated = Penalty(weights.shape, (2,)).smooth(logs.T, weights, [_SMOOTHNESS]).T
    graduated[-1] = np.log(np.maximum(pooled[-1], _TINY))
    start = np.argmax(known)
    falls[start + 1 :] = -np.expm1(np.diff(graduated[start:], axis=0))
    return falls
