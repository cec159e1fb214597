"""The regions and their whole, gathered into one task and cut into training data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, shortlist
from xmort.forecasting.engine.populations import Populations
from xmort.forecasting.engine.windows import MissingOriginError, Windows
from xmort.forecasting.regional.counted_regions import counted_regions, in_one_task
from xmort.forecasting.regional.sums import checked_counts, mean_table, rates_of, summed_counts
from xmort.forecasting.regional.weights import equal_weights, in_years, matched_weights, shares_of
from xmort.forecasting.series import Series, as_series
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.models.base import Counts, Model, Partition, Regions, Training
from xmort.untyped.open_group import carried_open_factor


@dataclass(frozen=True)
class Side:
    """The regions or the whole: life tables and any counts, and rates, each (cell, year, age)."""

    populations: Populations
    arrays: Sequence[Floats]
    mx: Floats


@dataclass(frozen=True)
class Gathered:
    """All that the fit of a regional model reads, at any origin."""

    dim: str
    windows: Windows
    regions: Side
    whole: Side
    counted: Bools
    """(cell): whether a region has any data."""
    shares: Floats
    """(cell, year, age)."""
    open_factors: dict[int, Floats]
    """Those of the whole's forecast (cell), by origin."""

    def check(self, origins: Ints) -> None:
        """Raise unless every region has every origin. A year with no deaths is no gap."""
        names, cells = self.regions.populations, np.arange(len(self.counted))
        if not self.counted.all():
            empty = shortlist(names.name(cell) for cell in cells[~self.counted].tolist())
            raise MissingOriginError(
                f"There are no data for {empty}. Leave it out, as in .drop_sel({self.dim}=...), "
                'or pass on_error="flag" to forecast the others.'
            )
        known = np.asarray(np.isfinite(self.regions.arrays[-1]).any(axis=-1))
        self.windows.check_origins(known, cells, origins, names)

    def training(self, model: Model, whole_model: Model, group: list[int], origin: int) -> Training:
        """The years up to ``origin`` of the cells that ``model`` fits together."""
        cells = self._whole_cells(group)
        whole = self._whole_training(model, whole_model, cells, origin)
        n_regions, rows = len(group) // len(cells), self.windows.rows(origin)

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
            counts=Counts(*counts) if counts else None,
            shocks=None if whole.shocks is None else np.tile(whole.shocks, (n_regions, 1)),
            regions=Regions(
                self.dim,
                whole,
                self.whole.mx[cells, rows],
                self.open_factors[origin][cells],
                by_region(self.regions.mx),
                by_region(self.shares),
            ),
        )

    def _whole_cells(self, group: list[int]) -> list[int]:
        """The cell of the whole that each of the first region's cells belongs to."""
        of_each = self.whole.populations.cells().broadcast_like(self.regions.populations.cells())
        found = of_each.transpose(*self.regions.populations.sizes).values.ravel()[group]
        return list(dict.fromkeys(found.tolist()))

    def _whole_training(
        self, model: Model, whole_model: Model, cells: list[int], origin: int
    ) -> Training:
        """As in a forecast of the whole alone, where sexes fitted apart have their own shocks."""

        def cut(cells: list[int]) -> Training:
            labels = [self.whole.populations.labels_of(cell) for cell in cells]
            return self.windows.cut([a[cells] for a in self.whole.arrays], labels, origin, model)

        training = cut(cells)
        if whole_model.joint or training.shocks is None:
            return training
        apart = [cut([cell]) for cell in cells]
        weights = np.vstack([each.weights for each in apart])
        return replace(training, weights=weights, shocks=np.array([t.shocks for t in apart])[:, 0])


def weights_of(series: Series, partition: Partition) -> xr.DataArray:
    """The user's weights, or else the exposures, or else equal ones."""
    if partition.weights is not None:
        return matched_weights(partition.weights, series.table, partition.dim)
    return (
        series.counts["exposure"] if series.counts else equal_weights(series.table, partition.dim)
    )


def gather(
    series: Series, weights: xr.DataArray, partition: Partition, windows: Windows, origins: Ints
) -> xr.Variable:
    """A :class:`Gathered` as the one element of an array, which is lazy if ``series`` is."""
    dim, table = partition.dim, series.table
    data = table if series.given_counts is None else _in_order(series.given_counts, dim)
    counted = counted_regions(data, dim, refuse_totals=True)
    if isinstance(data, xr.Dataset):
        summed: xr.Dataset | xr.DataArray = summed_counts(data, counted, dim)
        counted = counted.isel({dim: data.get_index(dim).get_indexer(table.get_index(dim))})
    shares = in_years(shares_of(weights, counted, dim), table["year"].variable)
    if isinstance(data, xr.DataArray):
        summed = mean_table(table, shares, counted, dim)
    whole = as_series(summed, [partition.whole])
    populations = Populations.of(table), Populations.of(whole.table)
    populations[1].joint_dims([partition.whole])  # raises if the whole lacks what its model needs
    skipped = windows.years[windows.weights == 0]
    carried = carried_open_factor(whole.table, origins, window=windows.length, skipped=skipped)
    n_arrays = len(series.arrays) + 1

    def collect(counted: Bools, shares: Floats, carried: Floats, *arrays: Floats) -> np.ndarray:
        flat = [values.reshape(-1, *values.shape[-2:]) for values in arrays]
        factors = dict(zip(origins.tolist(), carried.reshape(-1, len(origins)).T, strict=True))
        return np.array(
            Gathered(
                dim,
                windows,
                Side(populations[0], flat[: n_arrays - 1], flat[n_arrays - 1]),
                Side(populations[1], flat[n_arrays:-1], flat[-1]),
                counted.ravel(),
                shares.reshape(flat[0].shape),
                factors,
            )
        )

    arrays = [*series.arrays, rates_of(table), *whole.arrays, rates_of(whole.table)]
    inputs = [
        counted.transpose(*populations[0].sizes),
        shares.set_dims(dict(table.sizes)),
        carried.variable.transpose(*populations[1].sizes, "origin"),
        *(array.variable for array in arrays),
    ]
    return in_one_task(collect, inputs, [], object)


def _in_order(counts: xr.Dataset, dim: str) -> xr.Dataset:
    """``counts`` in a fixed order of regions: some fits magnify the last digit of their sum."""
    counts = checked_counts(counts).map(lambda array: in_one_chunk(array, dim), keep_attrs=True)
    return counts.sortby(dim) if dim in counts.indexes else counts
