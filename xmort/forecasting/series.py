"""A life table, and any counts behind it, as the regular time series that models need."""

import datetime
from collections.abc import Collection, Iterable
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS, chunked, in_one_chunk, spans, year_step
from xmort.errors import DataWarning, ModelError, TableError, warn
from xmort.kernels.arrays import Bools, Floats
from xmort.models.base import Model
from xmort.models.descriptions import model_label
from xmort.schema.counts import COUNT_ATTRS, is_counts
from xmort.schema.edits import RECORDS
from xmort.schema.open_group import OPEN_FACTOR
from xmort.schema.table import as_life_table, credit_of, sort_labels
from xmort.untyped.closing import pool_from
from xmort.untyped.convert.counts import convert_counts, from_counts
from xmort.untyped.convert.gaps import beyond_repair

# The curve that fills in the oldest ages needs some deaths from this age on.
_OLD_AGE = 50
_RESERVED = {
    *RESULT_DIMS,
    *COUNT_ATTRS,
    *RECORDS,
    *("training_year", "quantity", "scope", "column"),
    *("point", "lower", "upper", "paths", "observed", "training", "status", "year_weight"),
    *("n_repaired", "n_filled", "n_zeros", "n_origins", "simulation_id", "weights", "smoothed"),
    *("mean_curve", "components", "scores", "residuals", "n_components", "fitted_mx"),
}


class Series(NamedTuple):
    """Shares of deaths (..., year, age), and the counts they came from with the same labels."""

    table: xr.DataArray
    counts: dict[str, xr.DataArray]
    given_counts: xr.Dataset | None = None
    """The counts as they came, before any ages were pooled."""

    @property
    def arrays(self) -> list[xr.DataArray]:
        """The table, then the deaths and the exposures if there are any."""
        return [self.table, *self.counts.values()]

    @property
    def lazy(self) -> bool:
        return self.table.chunks is not None


def as_series(data: xr.DataArray | xr.Dataset, models: Collection[Model]) -> Series:
    """A life table or counts, on evenly spaced years and with the models' open age group."""
    if is_counts(data):
        convert = _tables_of_regions if any(model.partition for model in models) else from_counts
        table = convert(data["deaths"], data["exposure"]).assign_attrs(credit_of(data))
        table = _regular_table(table, models)
        counts = {name: _like_table(data[name], table) for name in COUNT_ATTRS}
        return Series(table, counts, cast(xr.Dataset, data))
    if isinstance(data, xr.Dataset) and (some := set(COUNT_ATTRS) & set(data)) and len(some) == 1:
        raise TableError(f"Counts need `deaths` and `exposure`; this Dataset has only {some}.")
    table = _regular_table(data, models)
    for model in models:
        if model.needs_counts:
            raise ModelError(
                f"The model {model_label(model)!r} needs deaths and exposures, and a life table "
                "has neither. Read them with xmort.read_counts, or pass a Dataset with the "
                "variables `deaths` and `exposure`."
            )
    return Series(table, {})


def check_dims(table: xr.DataArray, reserved: Iterable[str]) -> None:
    if clashes := [dim for dim in reserved if dim in table.dims]:
        raise TableError(
            f"The dimension `{min(clashes)}` has a name that results use. Rename it, or select "
            "one of its labels."
        )


def _tables_of_regions(deaths: xr.DataArray, exposure: xr.DataArray) -> xr.DataArray:
    """Life tables that are missing in years with too few people or deaths to make one.

    A regional model reads the counts, so that is no reason to refuse them.
    """
    deaths, exposure = (in_one_chunk(sort_labels(each), "age") for each in (deaths, exposure))
    ages = deaths["age"].values

    def too_few(died: Floats, lived: Floats) -> Bools:
        dying, unknown = (died > 0) & (lived > 0), np.isnan(died) | ~(lived > 0)
        no_old_deaths = ~dying[..., :-1][..., ages[:-1] >= _OLD_AGE].any(axis=-1)
        unfillable = beyond_repair(unknown, ages) | (no_old_deaths & unknown.any(axis=-1))
        return unfillable | ~dying.any(axis=-1)

    skipped = xr.apply_ufunc(
        too_few,
        deaths.variable,
        exposure.variable,
        input_core_dims=[["age"], ["age"]],
        dask="parallelized",
        output_dtypes=[bool],
    )
    return convert_counts(deaths.where(~skipped), exposure)


def _regular_table(data: object, models: Iterable[Model]) -> xr.DataArray:
    table = as_life_table(data)
    check_dims(table, _RESERVED)
    if "year" not in table.dims:
        raise TableError(f"A model needs a `year` dimension; the table has {list(table.dims)}.")
    stale = [
        name
        for name, coordinate in table.coords.items()
        if name not in ("year", "age", "age_width", OPEN_FACTOR)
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


def _like_table(counts: xr.DataArray, table: xr.DataArray) -> xr.DataArray:
    """Deaths or exposures with the table's labels and chunks. The oldest ages are added up."""
    name, open_age = str(counts.name), table["age"].values[-1]
    counts = sort_labels(counts)
    if not all(counts.indexes[dim].equals(table.indexes[dim]) for dim in ("year", "age")):
        counts = counts.reset_coords(drop=True).astype(float)
        oldest = counts.sel(age=slice(open_age, None))
        if oldest.sizes["age"] > 1:
            counts = counts.where(counts["age"] < open_age, oldest.sum("age", min_count=1))
        counts = counts.reindex(year=table["year"].values, age=table["age"].values)
    values = counts.variable.transpose(*table.dims).data.astype(float)
    aligned = table.copy(deep=False, data=values).rename(name)
    aligned.attrs = dict(COUNT_ATTRS[name])
    return aligned if table.chunks is None else chunked(aligned, table.variable.chunksizes)


def warn_of_future_years(series: xr.DataArray, last_origin: int) -> None:
    years = series["year"].values
    future = years[(years > datetime.date.today().year) & (years <= last_origin)]
    if future.size:
        warn(
            f"The training years {spans(future, year_step(series))} lie in the future, so they are "
            "someone's projection. Select the observed years to forecast from data.",
            DataWarning,
        )
