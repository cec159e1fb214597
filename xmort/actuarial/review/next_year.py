"""Next year's forecasts: simulate one more year of data, and fit the model again to each draw."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmort.core.labels import population_dims
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.forecasting.forecast import run
from xmort.forecasting.request import Draws, Request
from xmort.forecasting.series import Populations, Series, Windows, as_series
from xmort.forecasting.weights import rates_of
from xmort.kernels.arrays import Floats
from xmort.models.base import Model, Status, Training
from xmort.models.descriptions import model_label
from xmort.schema.open_group import OPEN_FACTOR
from xmort.schema.results import settings_of
from xmort.schema.table import as_life_table

# The engine takes each draw for one more population, and keeps the name `path` for itself.
_DRAW = "simulated_year"
# A task should outweigh the labelling around it, and still fit in little memory.
_TASK_SECONDS, _MOST_CURVES = 1.0, 20_000


def revised_forecasts(
    series: Series, model: Model, today: xr.Dataset, horizon: int
) -> xr.DataArray:
    """For each path of ``today``, its first year and then the point forecast that it leads to.

    ``today`` is the forecast of ``series`` by ``model``. The result covers ``horizon`` years.
    """
    model, settings = Populations.of(series.table).adapted(model), settings_of(today)
    drawn = _without_origin(as_life_table(today["paths"].isel(year=[0]))).rename(path=_DRAW)
    observed = _as_observed(drawn, series, model, settings["seed"])

    n_cells = math.prod(series.table.sizes[dim] for dim in population_dims(series.table))
    room = min(_TASK_SECONDS / model.fit_seconds, _MOST_CURVES / series.table.sizes["year"])
    size, refit = max(int(room / n_cells), 1), dask.delayed(_refit)
    past = dask.delayed(series, traverse=False)
    tasks = []
    for first in range(0, drawn.sizes[_DRAW], size):
        years = [array.isel({_DRAW: slice(first, first + size)}) for array in observed.arrays]
        opaque = (dask.delayed(each, traverse=False) for each in (years, model, settings))
        tasks.append(refit(past, *opaque, horizon - 1))
    # Tasks change the warning filters, which is not safe in threads: put them back afterwards.
    with warnings.catch_warnings():
        points, statuses = zip(*dask.compute(*tasks), strict=True)

    # The rebound from a simulated pandemic is a jump, but no fault.
    status = xr.concat(statuses, _DRAW) & ~Status.LIFE_EXPECTANCY_JUMPS.value
    warn_of(about_forecasts=status_notes(status))
    revised = _joined([drawn, xr.concat(points, _DRAW)])
    return revised.rename({_DRAW: "path"}).transpose(*today["paths"].dims)


@dataclass(frozen=True)
class _SettledShocks(Windows):
    """The observed years keep the shocks that they have today, and the simulated year is none.

    Left to itself, the search for shocks would discount the very years that carry the risk.
    """

    found: dict[bytes, Training] = field(default_factory=dict)

    def cut(
        self,
        arrays: Sequence[Floats],
        labels: Sequence[Mapping[str, Any]],
        origin: int,
        model: Model,
    ) -> Training:
        if (past := arrays[0][:, :-1].tobytes()) not in self.found:
            self.found[past] = super().cut(arrays, labels, origin - self.step, model)
        today, one_more = self.found[past], ((0, 0), (0, 1))
        return replace(
            Windows.cut(replace(self, outliers="keep"), arrays, labels, origin, model),
            weights=np.pad(today.weights, one_more, constant_values=1),
            shocks=None if today.shocks is None else np.pad(today.shocks, one_more),
        )


def _as_observed(drawn: xr.DataArray, series: Series, model: Model, seed: int) -> Series:
    """The data that the ``drawn`` tables would give, with the last year's exposures."""
    if not series.counts:
        return Series(drawn, {})
    exposure = series.counts["exposure"].isel(year=-1, drop=True).reset_coords(drop=True)
    deaths = (rates_of(drawn).reset_coords(drop=True) * exposure).drop_attrs()
    counts = {"deaths": deaths, "exposure": exposure.broadcast_like(deaths)}
    if not (model.needs_counts or model.partition):
        # The paths of a model of life tables have the noise of observed tables already.
        return Series(drawn, counts)
    died = np.random.default_rng([seed, 1]).poisson(deaths.fillna(0).values)
    counts["deaths"] = deaths.copy(data=died.astype(float)).where(deaths.notnull())
    return as_series(xr.Dataset(counts), [model])


def _refit(
    past: Series, years: list[xr.DataArray], model: Model, settings: dict[str, Any], steps: int
) -> tuple[xr.DataArray, xr.DataArray]:
    """The point forecasts and their status, for some draws of next year's table and counts."""
    table = _joined([past.table, years[0]])
    counts = {
        name: _joined([old.reset_coords(drop=True), new.reset_coords(drop=True)])
        for (name, old), new in zip(past.counts.items(), years[1:], strict=True)
    }
    models = {model_label(model): model}
    request = Request(
        models=models,
        populations=Populations.of(table),
        windows=_SettledShocks.of(table, settings["year_weights"], settings["outliers"]),
        steps=steps,
        draws=Draws.checked(models, (), 2, "paths", 0),
        on_error="raise",
    )
    origin = table["year"].values[-1:]
    series = Series(table, counts, xr.Dataset(counts) if counts else None)
    result = run(series, request, origin, lazy=True)[["point", "status"]]
    result = result.compute(scheduler="synchronous").isel(model=0, origin=0, drop=True)
    point = result["point"].rename(horizon="year").assign_coords(year=origin + request.horizons)
    return as_life_table(point), result["status"].reset_coords(drop=True)


def _joined(runs: list[xr.DataArray]) -> xr.DataArray:
    """Runs of years, one after the other, on the dimensions of all and the labels of the first."""
    draws = runs[-1][_DRAW].values
    runs = [one if _DRAW in one.dims else one.expand_dims({_DRAW: draws}) for one in runs]
    factors = [OPEN_FACTOR] if OPEN_FACTOR in runs[0].coords else []
    joined = xr.concat(runs, "year", coords=factors, compat="override", join="exact")
    return joined.transpose(_DRAW, ..., "year", "age")


def _without_origin(table: xr.DataArray) -> xr.DataArray:
    return table.drop_vars(["origin", "horizon"], errors="ignore")
