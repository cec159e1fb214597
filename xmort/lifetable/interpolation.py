"""A life table for every calendar year, from tables that are several years apart."""

import json

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths
from xmort.lifetable.apply import DataT, with_new_ages
from xmort.schema.labels import year_step
from xmort.schema.open_group import keeps_own_rate, open_factor, with_open_factor
from xmort.schema.results import last_observed, settings_of
from xmort.schema.table import as_life_table, credit_of, label_table


def interpolate_years(data: DataT) -> DataT:
    """Fill in the calendar years between a table's own, as between five-year periods.

    At each age the hazard changes at a constant rate from one of the given years to the next.
    Those years keep their values. Forecast first and interpolate afterwards: interpolated years
    are smoother than real ones, so a forecast made from them is too sure of itself.

    Parameters
    ----------
    data
        A life table or a forecast. Chunked input stays lazy.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The same with every year from its first to its last. A forecast starts in the year after
        its last observed one, from which each path is interpolated. Its bounds are found again
        from the paths; bounds that have no paths are left out.
    """
    if not isinstance(data, xr.DataArray | xr.Dataset) or "year" not in data.dims:
        raise OptionError("Interpolation needs a life table or a forecast with a `year` dimension.")
    if isinstance(data, xr.DataArray):
        table = as_life_table(data)
        return _interpolated(table, _every_year(table["year"].values))

    observed = last_observed(data)
    start = [] if observed is None else [int(observed["year"])]
    given = {dim: data[dim].values for dim in ("year", "training_year") if dim in data.dims}
    yearly = {dim: _every_year(years) for dim, years in given.items()}
    yearly["year"] = _every_year(np.append(start, given["year"]))[len(start) :]
    if all(len(yearly[dim]) == len(given[dim]) for dim in given):
        return data
    spread = data.reindex(yearly)
    if "origin" in data.coords:
        spread = spread.assign_coords(horizon=("year", yearly["year"] - int(data["origin"])))
    known = np.unique(np.concatenate(list(given.values())))

    def fill(table: xr.DataArray) -> xr.DataArray:
        years = table["year"].values
        anchors = table.sel(year=np.intersect1d(years, known))
        first = observed if start and years[0] > start[0] else None
        return _interpolated(anchors, years, first)

    filled = with_new_ages(spread, fill, "interpolate_years")
    settings = settings_of(data) | {"year_step": year_step(known)}
    return filled.assign_attrs(settings=json.dumps(settings))


def _every_year(years: np.ndarray) -> np.ndarray:
    return np.arange(int(years.min()), int(years.max()) + 1)


def _interpolated(
    table: xr.DataArray, years: np.ndarray, first: xr.DataArray | None = None
) -> xr.DataArray:
    """A checked table in ``years``. ``first`` is a table of one year before its own."""
    given, shares, factors = table["year"].values, table.variable, open_factor(table).variable
    if first is not None:
        given = np.append(first["year"].values, given)
        shares = _prepended(first.variable, shares)
        factors = _prepended(open_factor(first).variable, factors)
    before = np.searchsorted(given, years, side="right") - 1
    after = np.searchsorted(given, years)
    weight = xr.Variable(
        "year", (years - given[before]) / np.maximum(given[after] - given[before], 1)
    )
    deaths = xr.apply_ufunc(
        _between,
        shares.isel(year=before),
        shares.isel(year=after),
        weight,
        input_core_dims=[["age"], ["age"], []],
        output_core_dims=[["age"]],
        dask="parallelized",
        dask_gufunc_kwargs={"allow_rechunk": True},
        output_dtypes=[float],
    )
    labels = {name: label for name, label in table.coords.items() if "year" not in label.dims}
    found = label_table(xr.DataArray(deaths, {**labels, "year": years}))
    factor = factors.isel(year=before) ** (1 - weight) * factors.isel(year=after) ** weight
    found = with_open_factor(found, xr.DataArray(factor), own_rate=keeps_own_rate(table))
    return found.assign_attrs(credit_of(table))


def _prepended(first: xr.Variable, later: xr.Variable) -> xr.Variable:
    return xr.Variable.concat([first.set_dims({**later.sizes, "year": 1}), later], "year")


def _between(earlier: Floats, later: Floats, weight: Floats) -> Floats:
    """Hazards interpolated geometrically, or probabilities linearly where one is 0 or 1."""
    first, last, weight = qx_from_deaths(earlier), qx_from_deaths(later), weight[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        hazards = (-np.log1p(-first)) ** (1 - weight) * (-np.log1p(-last)) ** weight
    inside = (hazards > 0) & np.isfinite(hazards)
    qx = np.where(inside, -np.expm1(-hazards), first + weight * (last - first))
    return deaths_from_qx(qx)
