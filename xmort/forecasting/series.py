"""A life table as the regular time series that models need."""

import datetime
from collections.abc import Iterable

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, ModelError, TableError, warn
from xmort.lifetable.closing import pool_from
from xmort.models.base import Model
from xmort.schema.labels import RESULT_DIMS, spans, year_step
from xmort.schema.table import as_life_table

_RESERVED = {
    *RESULT_DIMS,
    *("training_year", "quantity", "scope", "column"),
    *("point", "lower", "upper", "paths", "observed", "training", "status", "year_weight"),
    *("n_repaired", "n_filled", "n_zeros", "n_origins"),
    *("mean_curve", "components", "scores", "residuals", "n_components"),
}


def as_series(data: xr.DataArray, models: Iterable[Model]) -> xr.DataArray:
    """Shares (..., year, age) on evenly spaced years, with the models' open age group."""
    table = as_life_table(data)
    if clashes := [dim for dim in table.dims if dim in _RESERVED]:
        raise TableError(
            f"The dimension `{clashes[0]}` has a name that results use. Rename it, or select "
            "one of its labels."
        )
    if "year" not in table.dims:
        raise TableError(f"A model needs a `year` dimension; the table has {list(table.dims)}.")
    stale = [
        name
        for name, coordinate in table.coords.items()
        if name not in ("year", "age", "age_width")
        and (name in _RESERVED or {"year", "age"} & set(coordinate.dims))
    ]
    table = table.drop_vars(stale).transpose(..., "year", "age")
    years, step = table["year"].values, year_step(table)
    if years[-1] - years[0] != step * (len(years) - 1):
        table = table.reindex(year=np.arange(years[0], years[-1] + 1, step))
    max_ages = {model.max_age for model in models}
    if len(max_ages) > 1:
        raise ModelError(f"Models that are compared need the same max_age; these have {max_ages}.")
    max_age = max_ages.pop()
    return table if max_age is None else pool_from(table, max_age)


def warn_of_future_years(series: xr.DataArray, last_origin: int) -> None:
    years = series["year"].values
    future = years[(years > datetime.date.today().year) & (years <= last_origin)]
    if future.size:
        warn(
            f"The training years {spans(future, year_step(series))} lie in the future, so they are "
            "someone's projection. Select the observed years to forecast from data.",
            DataWarning,
        )
