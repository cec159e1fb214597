"""The hazards that lives meet along the diagonals of labelled life tables."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmort.core.arguments import DURATION
from xmort.core.labels import in_one_chunk, place_names, population_dims
from xmort.errors import OptionError
from xmort.kernels.arrays import Floats
from xmort.kernels.diagonals import Routes, cumulative_hazards
from xmort.schema.open_group import open_factor, without_open_factors
from xmort.schema.table import as_life_table

LIFE = "distinct_life"
_OBSERVED = "observed_year"


def hazards_along(
    routes: Routes, table: xr.DataArray, history: xr.DataArray | None, *, is_forecast: bool
) -> xr.DataArray:
    """The cumulative hazard of each route, on ``LIFE`` and ``DURATION``; lazy if the table is.

    Years that ``table`` lacks come from ``history``. A table with no year serves for every year.
    """
    timeless = "year" not in table.dims
    table = table.expand_dims(year=[0]) if timeless else table
    sources = [without_open_factors(table), open_factor(table)]
    core_dims = [["year", "age"], ["year"]]
    years = [table["year"].values.tolist()]
    if history is not None and (earlier := sorted({*routes.years()} - {*years[0]})):
        observed = as_life_table(history.sel(year=earlier)).rename(year=_OBSERVED)
        sources += [observed.reset_coords(drop=True), open_factor(observed)]
        core_dims += [[_OBSERVED, "age"], [_OBSERVED]]
        years.append(earlier)
    dims: list[Hashable] = [dim for dim in population_dims(table) if dim != "path"]
    return xr.apply_ufunc(
        _hazards_kernel,
        place_names(table, dims),
        *(in_one_chunk(source, *core) for source, core in zip(sources, core_dims, strict=True)),
        input_core_dims=[[], *core_dims],
        output_core_dims=[[LIFE, DURATION]],
        kwargs={
            "years": years,
            "routes": routes,
            "timeless": timeless,
            "may_have_failed": is_forecast or timeless,
        },
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {LIFE: len(routes.age), DURATION: int(routes.span.max()) + 1}
        },
        output_dtypes=[float],
        keep_attrs=False,
    )


def _hazards_kernel(
    places: np.ndarray,
    *sources: Floats,
    years: list[list[int]],
    routes: Routes,
    timeless: bool,
    may_have_failed: bool,
) -> Floats:
    """``sources`` are the deaths and the open-group factors of the table, then of its history."""
    held = {
        year: (deaths[..., position, :], factors[..., position])
        for deaths, factors, labels in zip(sources[::2], sources[1::2], years, strict=True)
        for position, year in enumerate(labels)
    }
    tables, factors = (
        {year: held[0 if timeless else year][part] for year in routes.years()} for part in (0, 1)
    )
    # A population whose forecast failed has no years at all, and stays missing.
    failed = np.asarray(np.isnan(sources[0][..., 0]).all(axis=-1) & may_have_failed)
    for year, deaths in tables.items():
        if (absent := np.isnan(deaths[..., 0]) & ~failed).any():
            place = np.broadcast_to(places, absent.shape)[absent][0]
            raise OptionError(
                f"Mortality in {year} is needed, but it is missing from {place or 'the table'}."
            )
    hazards = cumulative_hazards(tables, factors, routes)
    shape = (*failed.shape, *hazards.shape[-2:])
    if failed.any() or hazards.shape != shape:
        return np.where(failed[..., None, None], np.nan, hazards)
    return hazards
