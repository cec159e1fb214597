"""Next year's forecasts: simulate one more year of data, and fit the model again to each draw."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmort.core.counts import Counts
from xmort.core.recipe import Recipe
from xmort.core.table import Table
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.forecasting.forecast import run
from xmort.forecasting.request import Draws, Request
from xmort.forecasting.series import Series, Windows
from xmort.kernels.arrays import Floats
from xmort.models.base import Model, Status, Training
from xmort.models.descriptions import model_label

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
    model, settings = series.populations.adapted(model), Recipe.parse(today).settings
    first_year = Table.parse(today["paths"].isel(year=[0])).drop_labels("origin", "horizon")
    drawn = first_year.edit(lambda arrays: arrays.rename(path=_DRAW))
    observed = _as_observed(drawn, series, model, settings["seed"])

    n_cells = math.prod(series.populations.sizes.values())
    room = min(_TASK_SECONDS / model.fit_seconds, _MOST_CURVES / series.table.sizes["year"])
    size, refit = max(int(room / n_cells), 1), dask.delayed(_refit)
    past = dask.delayed(series, traverse=False)
    tasks = []
    for first in range(0, drawn.sizes[_DRAW], size):
        year = _some_draws(observed, slice(first, first + size))
        opaque = (dask.delayed(argument, traverse=False) for argument in (year, model, settings))
        tasks.append(refit(past, *opaque, horizon - 1))
    # Tasks change the warning filters, which is not safe in threads: put them back afterwards.
    with warnings.catch_warnings():
        points, statuses = zip(*dask.compute(*tasks), strict=True)

    # The rebound from a simulated pandemic is a jump, but no fault.
    status = xr.concat(statuses, _DRAW) & ~Status.LIFE_EXPECTANCY_JUMPS.value
    warn_of(about_forecasts=status_notes(status))
    revised = Table.concat([drawn, Table.concat(points, _DRAW)], "year").to_xarray()
    return revised.rename({_DRAW: "path"}).transpose(*today["paths"].dims)


@dataclass(frozen=True)
class _SettledShocks(Windows):
    """The observed years keep the shocks that they have today, and the simulated year is none.

    Left to itself, the search for shocks would discount the very years that carry the risk.
    """

    settled: dict[bytes, Training] = field(default_factory=dict)

    def cut(
        self,
        arrays: Sequence[Floats],
        labels: Sequence[Mapping[str, Any]],
        origin: int,
        model: Model,
    ) -> Training:
        if (past := arrays[0][:, :-1].tobytes()) not in self.settled:
            self.settled[past] = super().cut(arrays, labels, origin - self.step, model)
        today, one_more = self.settled[past], ((0, 0), (0, 1))
        return replace(
            Windows.cut(replace(self, outliers="keep"), arrays, labels, origin, model),
            weights=np.pad(today.weights, one_more, constant_values=1),
            shocks=None if today.shocks is None else np.pad(today.shocks, one_more),
        )


def _as_observed(drawn: Table, series: Series, model: Model, seed: int) -> Series:
    """The data that the ``drawn`` tables would give, with the last year's exposures."""
    if series.counts is None:
        return Series(drawn)
    exposure = series.counts.exposure.isel(year=-1, drop=True).reset_coords(drop=True)
    deaths = (drawn.mx().reset_coords(drop=True) * exposure).drop_attrs()
    counts = Counts(deaths, exposure.broadcast_like(deaths))
    if not model.reads_counts:
        # The paths of a model of life tables have the noise of observed tables already.
        return Series(drawn, counts)
    died = np.random.default_rng([seed, 1]).poisson(deaths.fillna(0).values)
    deaths = deaths.copy(data=died.astype(float)).where(deaths.notnull())
    return Series.of_counts(replace(counts, deaths=deaths), [model])


def _some_draws(series: Series, draws: slice) -> Series:
    counts = series.counts and series.counts.edit(lambda array: array.isel({_DRAW: draws}))
    return Series(series.table.isel({_DRAW: draws}), counts)


def _refit(
    past: Series, year: Series, model: Model, settings: Mapping[str, Any], steps: int
) -> tuple[Table, xr.DataArray]:
    """The point forecasts and their status, for some draws of next year's table and counts."""
    draws = {_DRAW: year.table.deaths[_DRAW].values}
    table = Table.concat(
        [past.table.edit(lambda arrays: arrays.expand_dims(draws)), year.table], "year"
    )
    counts = None
    if past.counts and year.counts:
        deaths, exposure = (
            xr.concat(
                [old.expand_dims(draws), new],
                "year",
                coords="minimal",
                compat="override",
                join="exact",
            )
            for old, new in zip(past.arrays[1:], year.arrays[1:], strict=True)
        )
        counts = Counts(deaths, exposure)
    series, models = Series(table, counts, counts), {model_label(model): model}
    request = Request(
        models=models,
        populations=series.populations,
        windows=_SettledShocks.of(table, settings["year_weights"], settings["outliers"]),
        steps=steps,
        draws=Draws.checked(models, (), 2, "paths", 0),
        on_error="raise",
    )
    outputs = run(series, request, table.years[-1:], lazy=True)
    (variables,) = dask.compute(outputs.variables, scheduler="synchronous")
    result = outputs._replace(variables=variables).as_forecast()
    point = result.point.drop_labels("origin", "horizon")
    return point, result.records["status"].reset_coords(drop=True)
