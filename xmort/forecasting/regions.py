"""The first stage of a regional forecast: add the regions up, and fit the whole and the regions.

This is the only part of forecasting that knows a model's :class:`Partition`.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, shortlist
from xmort.errors import TooLargeError, XmortError
from xmort.forecasting.diagnostics import last_year_status
from xmort.forecasting.engine import FirstStage, SharedFit, as_dask, one_blas_thread
from xmort.forecasting.nation import calibrated_weights, given_whole, warn_if_apart
from xmort.forecasting.request import Request, naming
from xmort.forecasting.series import (
    Block,
    MissingOriginError,
    Series,
    Windows,
)
from xmort.forecasting.totals import counted_regions, in_one_task
from xmort.forecasting.weights import (
    equal_weights,
    in_years,
    kept_weights,
    matched_weights,
    mean_table,
    shares_of,
    summed_counts,
)
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.memory import memory_limit
from xmort.models.base import CountArrays, Model, Partition, Regions, Training
from xmort.models.fitting import fit_model

# A regional fit holds about this many arrays the size of its input.
_INPUT_COPIES = 16


@dataclass(frozen=True)
class Gathered:
    """All that the fit of a regional model reads, at any origin. Arrays are (cell, year, age)."""

    partition: Partition
    regions: Block
    regions_mx: Floats
    whole: Block
    whole_mx: Floats
    shares: Floats
    counted: Bools
    """(cell): whether a region has any data."""
    open_factors: dict[int, Floats]
    """The open group's factor (cell) in the whole's forecast, by origin."""

    def check_origins(self, origins: Ints) -> None:
        """Raise unless every region has every origin. A year with no deaths is no gap."""
        names, cells = self.regions.populations, self.regions.cells
        if not self.counted.all():
            empty = shortlist(names.name(cell) for cell in cells[~self.counted].tolist())
            raise MissingOriginError(
                f"There are no data for {empty}. Leave it out, as in "
                f'.drop_sel({self.partition.dim}=...), or pass on_error="flag" to forecast the '
                "others."
            )
        known = np.asarray(np.isfinite(self.regions.arrays[-1]).any(axis=-1))
        self.regions.windows.check_origins(known, cells, origins, names)

    def training(self, model: Model, group: list[int], origin: int) -> Training:
        """The years up to ``origin`` of the cells that ``model`` fits together."""
        cells = self._whole_cells(group)
        whole = self._whole_training(model, cells, origin)
        n_regions, rows = len(group) // len(cells), self.regions.windows.rows(origin)

        # A slice spares a copy of everything.
        members = slice(None) if group == list(range(len(self.counted))) else group

        def by_region(values: Floats) -> Floats:
            return values[members, rows].reshape(n_regions, *whole.deaths.shape)

        deaths, *counts = (values[members, rows] for values in self.regions.arrays)
        return replace(
            whole,
            deaths=deaths,
            weights=np.tile(whole.weights, (n_regions, 1)) * ~np.isnan(deaths[..., 0]),
            labels=[self.regions.populations.labels_of(cell) for cell in group],
            counts=CountArrays(*counts) if counts else None,
            shocks=None if whole.shocks is None else np.tile(whole.shocks, (n_regions, 1)),
            regions=Regions(
                self.partition.dim,
                whole,
                self.whole_mx[cells, rows],
                self.open_factors[origin][cells],
                by_region(self.regions_mx),
                by_region(self.shares),
            ),
        )

    def _whole_cells(self, group: list[int]) -> list[int]:
        """The cells of the whole that the regions' cells in ``group`` add up to."""
        regions = self.regions.populations
        parents = self.whole.populations.cells().broadcast_like(regions.cells())
        return list(dict.fromkeys(parents.transpose(*regions.sizes).values.ravel()[group].tolist()))

    def _whole_training(self, model: Model, cells: list[int], origin: int) -> Training:
        """As in a forecast of the whole alone, where sexes fitted apart have their own shocks."""
        training = self.whole.training(model, cells, origin)
        if self.partition.whole.joint or training.shocks is None:
            return training
        apart = [self.whole.training(model, [cell], origin) for cell in cells]
        weights = np.vstack([member.weights for member in apart])
        shocks = np.array([member.shocks for member in apart])[:, 0]
        return replace(training, weights=weights, shocks=shocks)


class RegionalStage(FirstStage):
    """Fits a request's regional models once for each origin. Tasks then take a few regions each."""

    def __init__(self, series: Series, request: Request) -> None:
        self._series, self._request = series, request
        self._partitions = {
            label: model.partition for label, model in request.models.items() if model.partition
        }
        self.labels = tuple(self._partitions)

    @cached_property
    def _weights(self) -> dict[str, xr.DataArray]:
        return {
            label: _weights_of(self._series, partition)
            for label, partition in self._partitions.items()
        }

    def split_dims(self, label: str) -> Collection[str]:
        partition = self._partitions.get(label)
        return [partition.dim] if partition and partition.splits else []

    def task_bytes(self) -> int:
        """Every task reads the whole's draws. The fit holds all regions, however chunked."""
        request, limit = self._request, memory_limit()
        sizes, windows = request.populations.sizes, request.windows
        n_cells = math.prod(sizes.values())
        needed = 8 * _INPUT_COPIES * n_cells * len(windows.years) * len(windows.ages)
        if needed > limit:
            raise TooLargeError(
                f"Fitting all the regions together needs about {needed / 2**30:,.1f} GiB of "
                f"memory, and the limit is {limit / 2**30:,.1f} GiB. To fit, keep only the last "
                f"{len(windows.years) * limit // needed} years, or aggregate the regions into "
                "groups."
            )
        n_wholes = sum(n_cells // sizes[partition.dim] for partition in self._partitions.values())
        return 8 * n_wholes * request.draws.n_made * request.steps * len(windows.ages)

    def fits(self, origins: Ints, *, lazy: bool) -> xr.Variable:
        series, request = self._series, self._request
        wholes = [
            _gather(series, self._weights[label], partition, request.windows, origins)
            for label, partition in self._partitions.items()
        ]
        if request.on_error == "raise" and not series.table.lazy:
            for whole in wholes:
                whole.values.item().check_origins(origins)
        by_origin = xr.Variable("origin", origins)
        if lazy:
            by_origin, wholes = by_origin.chunk(1), [as_dask(whole) for whole in wholes]
        return xr.apply_ufunc(
            _fit_at_origins,
            by_origin,
            *wholes,
            kwargs={"request": request, "labels": self.labels},
            dask="parallelized",
            output_dtypes=[object],
        )

    def weights(self) -> xr.DataArray | None:
        """Weights that are neither exposures nor equal, if all regional models have the same."""
        choices = {(p.dim, p.weights, p.observed) for p in self._partitions.values()}
        _, weights, observed = choices.pop()
        if choices or (weights is None and (observed is None or self._series.counts)):
            return None
        return kept_weights(next(iter(self._weights.values())), self._request.windows.years)


def first_stage(series: Series, request: Request) -> FirstStage:
    """What the models of a request need done before the tasks start."""
    stage = RegionalStage(series, request)
    return stage if stage.labels else FirstStage()


def gather_for_fit(series: Series, model: Model, windows: Windows) -> xr.Variable:
    """An array of one element: a :class:`Gathered` if ``model`` is regional, and else False."""
    if (partition := model.partition) is None:
        return xr.Variable((), False)
    return _gather(series, _weights_of(series, partition), partition, windows, windows.years[-1:])


def _weights_of(series: Series, partition: Partition) -> xr.DataArray:
    """The first there are of: the user's, exposures, those that suit the whole, equal ones."""
    if partition.weights is not None:
        return matched_weights(partition.weights, series.table.deaths, partition.dim)
    if series.counts:
        return series.counts.exposure
    if partition.observed is not None:
        return calibrated_weights(series.table, given_whole(series, partition).table, partition.dim)
    return equal_weights(series.table, partition.dim)


def _whole_of_regions(
    series: Series, weights: xr.DataArray, partition: Partition
) -> tuple[Series, xr.Variable, xr.Variable]:
    """The series of the whole, which regions count towards it, and their shares in each year."""
    dim, table, counts = partition.dim, series.table, series.given_counts
    years = table.deaths["year"].variable
    if counts is None or partition.observed is not None:
        counted = counted_regions(counts or table, dim, refuse_totals=True)
        shares = in_years(shares_of(weights, counted, dim), years)
        if partition.observed is not None:
            return given_whole(series, partition), counted, shares
        return (
            Series.of_table(mean_table(table, shares, counted, dim), [partition.whole]),
            counted,
            shares,
        )
    # Some fits magnify the last digit of a sum, so the regions are added in a fixed order.
    order = np.argsort(table.deaths.get_index(dim), kind="stable")
    counts = counts.edit(lambda array: in_one_chunk(array, dim).isel({dim: order}))
    counted = counted_regions(counts, dim, refuse_totals=True)
    whole = Series.of_counts(summed_counts(counts, counted, dim), [partition.whole])
    counted = counted.isel({dim: np.argsort(order)})
    return whole, counted, in_years(shares_of(weights, counted, dim), years)


def _gather(
    series: Series, weights: xr.DataArray, partition: Partition, windows: Windows, origins: Ints
) -> xr.Variable:
    """A :class:`Gathered` as the one element of an array, which is lazy if ``series`` is."""
    whole, counted, shares = _whole_of_regions(series, weights, partition)
    of_regions, of_whole = series.populations, whole.populations
    of_whole.joint_dims(partition.whole)  # raises if the whole lacks what its model needs
    n_arrays, region_axis = len(series.arrays), series.table.dims.index(partition.dim)

    def collect(
        counted: Bools,
        factors: Floats,
        shares: Floats,
        mx: Floats,
        whole_mx: Floats,
        *arrays: Floats,
    ) -> np.ndarray:
        if partition.observed is not None:
            warn_if_apart(np.nansum(shares * mx, axis=region_axis), whole_mx, windows.ages)
        by_cell = (-1, *mx.shape[-2:])
        return np.array(
            Gathered(
                partition,
                Block.of(of_regions, windows, of_regions.cells().values, arrays[:n_arrays]),
                mx.reshape(by_cell),
                Block.of(of_whole, windows, of_whole.cells().values, arrays[n_arrays:]),
                whole_mx.reshape(by_cell),
                shares.reshape(by_cell),
                counted.ravel(),
                dict(zip(origins.tolist(), factors.reshape(-1, len(origins)).T, strict=True)),
            )
        )

    arrays = [series.table.mx(), whole.table.mx(), *series.arrays, *whole.arrays]
    inputs = [
        counted.transpose(*of_regions.sizes),
        windows.open_factors(whole.table, origins),
        shares.set_dims(dict(series.table.sizes)),
        *(array.variable for array in arrays),
    ]
    return in_one_task(collect, inputs, [], object)


def _fit_at_origins(
    origins: Ints, *wholes: np.ndarray, request: Request, labels: Sequence[str]
) -> np.ndarray:
    fits = np.array([{} for _ in origins])
    cells = request.populations.cells().values
    for label, whole in zip(labels, wholes, strict=True):
        gathered = np.asarray(whole).item()
        if request.on_error == "raise":
            gathered.check_origins(origins)
        for group, _ in request.populations.groups(request.models[label], cells):
            for by_cell, origin in zip(fits, origins.tolist(), strict=True):
                fit = _shared_fit(request, label, gathered, group, origin)
                by_cell |= {(label, cell): fit for cell in group}
    return fits


def _shared_fit(
    request: Request, label: str, gathered: Gathered, group: list[int], origin: int
) -> SharedFit | XmortError:
    model, place = request.models[label], request.populations.name(*group)
    try:
        with one_blas_thread(), naming(f"{label} at origin {origin}", place):
            training = gathered.training(model, group, origin)
            fitted = fit_model(model, training)
            return SharedFit(
                {cell: member for member, cell in enumerate(group)},
                replace(fitted.baseline(training), counts=None, regions=None),
                fitted.prepared(request.steps, request.draw_plan(model, group[0], origin)),
                frozenset(cell for cell in group if not gathered.counted[cell]),
                last_year_status(training),
            )
    except XmortError as error:
        if request.on_error == "raise":
            raise
        return error.with_traceback(None)
