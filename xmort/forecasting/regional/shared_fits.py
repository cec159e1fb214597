"""The first stage of a regional forecast: one fit for each origin, which later tasks share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr

from xmort.errors import XmortError
from xmort.forecasting.engine.blas import one_blas_thread
from xmort.forecasting.engine.request import Request, naming
from xmort.forecasting.regional.whole import Gathered, gather
from xmort.forecasting.series import Series
from xmort.kernels.arrays import Ints
from xmort.models.base import Fitted, Model, Partition, Training
from xmort.models.fitting import fit_model


class SharedFit(NamedTuple):
    """One model's fit to all the regions at one origin."""

    members: dict[int, int]
    """The position of each cell."""
    training: Training
    fitted: Fitted
    empty: frozenset[int]
    """The cells that have no data, and so no forecast."""

    def part(self, cells: list[int]) -> tuple[Training, Fitted]:
        """For the regions that one task forecasts."""
        members = [self.members[cell] for cell in cells]
        return self.training.select(members), self.fitted.select(members)


def shared_fits(
    series: Series,
    weights: Mapping[str, xr.DataArray],
    request: Request,
    origins: Ints,
    *,
    lazy: bool,
) -> xr.Variable:
    """For each origin, a dict from (model label, cell) to a `SharedFit` or the error in its place.

    ``weights`` are those of each regional model.
    """
    if not request.partitions:
        return xr.Variable("origin", np.zeros(len(origins), dtype=bool))
    wholes = [
        gather(series, weights[label], partition, request.windows, origins)
        for label, partition in request.partitions.items()
    ]
    if request.on_error == "raise" and not series.lazy:
        for whole in wholes:
            whole.values.item().check(origins)
    by_origin = xr.Variable("origin", origins)
    if lazy:
        by_origin, wholes = by_origin.chunk(1), [as_dask(whole) for whole in wholes]
    return xr.apply_ufunc(
        _fit_at_origins,
        by_origin,
        *wholes,
        kwargs={"request": request},
        dask="parallelized",
        output_dtypes=[object],
    )


def as_dask(objects: xr.Variable) -> xr.Variable:
    """``objects`` as a dask array with a random name, which spares pickling them to find one."""
    if objects.chunks is not None:
        return objects
    return xr.Variable(objects.dims, dask.array.from_array(objects.data, chunks=1, name=False))


def with_smoothed_tables(
    training: Training, fitted: Fitted, partition: Partition | None
) -> Training:
    """The years that a fit used, and the tables by which to judge its forecast."""
    if not (partition and partition.smooths and training.regions):
        return training
    weights = training.regions.whole.weights
    return replace(
        training,
        deaths=training.deaths_from_mx(np.asarray(fitted.fitted_mx())),
        weights=np.tile(weights, (len(training.deaths) // len(weights), 1)),
    )


def _fit_at_origins(origins: Ints, *wholes: np.ndarray, request: Request) -> np.ndarray:
    fits = np.array([{} for _ in origins])
    for (label, partition), whole in zip(request.partitions.items(), wholes, strict=True):
        model, gathered = request.models[label], np.asarray(whole).item()
        if request.on_error == "raise":
            gathered.check(origins)
        for group, _ in request.populations.groups(model, request.populations.cells().values):
            for found, origin in zip(fits, origins.tolist(), strict=True):
                try:
                    place = f"{label} at origin {origin}", request.populations.name(*group)
                    with one_blas_thread(), naming(*place):
                        fit = _fit(model, partition, gathered, group, origin, request)
                except XmortError as error:
                    if request.on_error == "raise":
                        raise
                    fit = error.with_traceback(None)  # type: ignore[assignment]
                found |= {(label, cell): fit for cell in group}
    return fits


def _fit(
    model: Model,
    partition: Partition,
    gathered: Gathered,
    group: list[int],
    origin: int,
    request: Request,
) -> SharedFit:
    training = gathered.training(model, partition.whole, group, origin)
    fitted = fit_model(model, training)
    training = with_smoothed_tables(training, fitted, partition)
    return SharedFit(
        {cell: member for member, cell in enumerate(group)},
        replace(training, counts=None, regions=None),
        fitted.prepared(request.steps, request.draw_plan(model, group[0], origin)),
        frozenset(cell for cell in group if not gathered.counted[cell]),
    )
