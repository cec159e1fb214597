"""The improvements in a forecast's observed years, without their noise and their shocks."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.labels import in_one_chunk, spans
from xmort.errors import ForecastWarning, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import qx_from_deaths, survivors
from xmort.models.base import Training
from xmort.models.outliers import find_outliers
from xmort.schema.results import settings_of, training_of
from xmort.schema.table import as_life_table

# The standard deviation, in years of age, of the window over which observed deaths are pooled.
_AGE_WINDOW = 3.0
# Whittaker and Henderson's weight on second differences. A year's own data then count a ninth.
_SMOOTHNESS = 100.0
_USUAL_YEARS = 11
# A shock in this many last years can still move a forecast.
_RECENT_YEARS = 10
_TINY = 1e-12


def observed_improvements(forecast: xr.Dataset, point: xr.DataArray) -> xr.DataArray:
    """Graduated improvements up to the first forecast year, which is NaN unless a shock is fading.

    The observed years leave out a shock's rise, and the forecast years have its fall. Without the
    step between them, that fall would lower the basis for ever.
    """
    observed = as_life_table(training_of(forecast)).reset_coords(drop=True)
    years = np.arange(int(observed["year"][0]), int(observed["year"][-1]) + 2)
    observed = in_one_chunk(observed.reindex(year=years), "year", "age")
    given = xr.DataArray(np.ones(len(years)), {"year": years})
    if "year_weight" in forecast:
        given = forecast["year_weight"].reset_coords(drop=True).drop_vars("year", errors="ignore")
        given = in_one_chunk(given.rename(training_year="year").reindex(year=years), "year")
    weights = given.fillna(0).where(observed.notnull().all("age"), 0)
    by_population = partial(
        xr.apply_ufunc, vectorize=True, dask="parallelized", output_dtypes=[float]
    )
    ages, recent = observed["age"].values, {"year": slice(-1 - _RECENT_YEARS, -1)}

    # Most models keep shock years, so the forecast's own weights are not enough.
    found = by_population(
        _shock_weights,
        observed,
        weights,
        input_core_dims=[["year", "age"], ["year"]],
        output_core_dims=[["year"]],
        kwargs={"ages": ages, "first_year": int(years[0])},
    )
    if found.chunks is None and settings_of(forecast).get("outliers") != "keep":
        _warn_of_kept_shocks(((found == 0) & (given == 1))[recent])
    lets_shocks_fade = '"shock_half_life"' in forecast.attrs.get("model", "")
    is_fading = (given[recent] < 1).any("year") & lets_shocks_fade
    return by_population(
        _graduated_falls,
        observed,
        weights * found,
        in_one_chunk(point.isel(year=0).reset_coords(drop=True).where(is_fading), "age"),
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

    differences = np.diff(np.eye(len(deaths)), 2, axis=0)
    system = np.diag(weights) + _SMOOTHNESS * differences.T @ differences
    graduated = np.linalg.solve(system, weights[:, None] * logs)
    graduated[-1] = np.log(np.maximum(pooled[-1], _TINY))
    start = np.argmax(known)
    falls[start + 1 :] = -np.expm1(np.diff(graduated[start:], axis=0))
    return falls
