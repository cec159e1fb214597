"""Improvement scales: checking one, and drawing one from a forecast."""

import numpy as np
import xarray as xr

from xmort.actuarial.basis.graduation import observed_improvements
from xmort.actuarial.basis.matching import Adjustment, by_sex_or_age, require_single_ages
from xmort.core.arguments import as_argument
from xmort.core.labels import IMPROVEMENT, LARGEST_TYPICAL, in_one_chunk, label_scale, year_step
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import qx_from_deaths
from xmort.schema.open_group import without_open_factors
from xmort.schema.results import kind_of, later_steps, provenance_of
from xmort.schema.table import as_life_table, credit_of, sort_labels

# Real scales are below this yearly rate at most ages and years.
_LARGEST_LIKELY = 0.05
# An excess is at most this many times its first yearly fall, for half-lives of up to three years.
_FADING_YEARS = 10
_TINY = 1e-12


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
    """
    point = _checked_point(forecast)
    scale = _forecast_improvements(point)
    if "training" not in forecast:
        scale = scale.isel(year=slice(1, None))
    elif forecast["training_year"][-1] + 1 == point["year"][0]:
        observed = observed_improvements(forecast, point)
        ahead = _with_step(scale, observed, is_aligned="align" in later_steps(forecast))
        scale = xr.concat([observed[{"year": slice(-1)}], ahead], "year")
    labels = {name: label for name, label in point.coords.items() if not label.ndim}
    scale = label_scale(without_open_factors(scale.assign_coords(labels)))
    credit = credit_of(forecast.get("training", point))
    return scale.drop_vars("origin", errors="ignore").assign_attrs(provenance_of(forecast) | credit)


def checked_scale(improvements: Adjustment) -> xr.DataArray:
    """A scale or flat rates, with sorted ages and years if it has any."""
    if isinstance(improvements, xr.DataArray):
        if (held := improvements.attrs.get("quantity", IMPROVEMENT)) != IMPROVEMENT:
            raise OptionError(
                f"`improvements` holds {held}, not rates of improvement. Pass a scale from "
                "xmort.read_improvements, a flat rate, or a whole forecast."
            )
        if "sex" in improvements.coords and "sex" not in improvements.dims:
            improvements = improvements.expand_dims("sex")
        if "year" in improvements.dims:
            improvements = from_common_start(improvements)
    scale = as_argument(by_sex_or_age(improvements, "improvements"), "improvements")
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


def _with_step(scale: xr.DataArray, observed: xr.DataArray, *, is_aligned: bool) -> xr.DataArray:
    """``scale``, with the graduated step into a fading shock, if any, as its first year.

    The step is limited by how much the forecast fades: the rest is a small population's noise. But
    an alignment spreads the fading over all the years up to its target.
    """
    first, last = scale.isel(year=0, drop=True), scale.isel(year=-1, drop=True)
    limit = np.inf if is_aligned else _FADING_YEARS * abs(first - last)
    step = observed.isel(year=-1, drop=True).clip(first - limit, first + limit).fillna(first)
    return scale.where(scale["year"] > scale["year"][0], step)


def _checked_point(forecast: xr.Dataset) -> xr.DataArray:
    is_forecast = isinstance(forecast, xr.Dataset) and kind_of(forecast) in ("forecast", None)
    if not (is_forecast and "point" in forecast and forecast.sizes.get("year", 0) > 1):
        raise OptionError("Improvements need a whole forecast, of at least two years.")
    point = as_life_table(forecast["point"])
    require_single_ages(point, "A forecast's improvement scale")
    if (np.diff(point["year"].values) != 1).any():
        raise OptionError(
            f"Improvements are yearly, but this forecast moves in steps of {year_step(point)} "
            "years, or skips some. Fill in the others with mort.interpolate_years()."
        )
    return point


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
