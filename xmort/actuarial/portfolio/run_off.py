"""Following a book through one life table, or along every path of a forecast."""

from collections.abc import Hashable
from dataclasses import dataclass
from operator import methodcaller

import numpy as np
import xarray as xr

from xmort.actuarial.lives import stress_qx
from xmort.actuarial.portfolio import sums
from xmort.actuarial.portfolio.book import Book
from xmort.actuarial.portfolio.clock import Clock
from xmort.actuarial.portfolio.deaths import Deaths
from xmort.actuarial.portfolio.schedule import PAID_LAST, PAID_NEXT, SQUARED, TIMED, VALUE
from xmort.core.arguments import DURATION
from xmort.core.labels import population_dims
from xmort.kernels.arrays import Floats
from xmort.schema.open_group import without_open_factors
from xmort.untyped.apply import blocks
from xmort.untyped.survival import Mortality

_CURVE = "survival_curve"


@dataclass(frozen=True)
class RunOff:
    """The expected payments of a book until its last life has died, and their value.

    Results keep the dimensions ``apart``, and those of the table that no member's column names.
    """

    book: Book
    apart: list[Hashable]
    clock: Clock
    multiplier: xr.DataArray

    def value(self, mortality: Mortality, *, within_table: bool = False) -> xr.DataArray:
        """The value on one table; ``within_table``, if nobody outlived its last closed age."""
        labels, hazard = self._labels(mortality), self._hazard(mortality)
        if within_table:
            ages = self.book.curves.age[:, None] + np.arange(hazard.shape[-2])
            hazard[..., ages > int(mortality.table["age"][-1]), :] = np.inf
        values = []
        for own in hazard:
            chances = np.zeros(self.book.weights.shape[:2])
            self._add_chances(self._alive(self._from_date(own)), chances)
            values.append(self.book.totals(chances)[..., VALUE].sum(axis=-1))
        return _labelled(labels, values)

    def figures(
        self, mortality: Mortality, stresses: xr.DataArray, deaths: Deaths | None
    ) -> dict[str, xr.DataArray]:
        """Means over the paths, and the value and the payments on each.

        ``stresses`` scale q if their dimension is ``qx_stress``, and otherwise the hazard.
        """
        book, table, labels = self.book, mortality.table, self._labels(mortality)
        n_paths, n_tables = table.sizes.get("path", 1), labels.size // book.n_groups
        chances = np.zeros((1 + stresses.size, n_tables, *book.weights.shape[:2]))
        values = np.zeros((n_tables, book.n_groups, n_paths))
        flows = np.zeros((n_tables, book.n_groups, book.count, n_paths))
        cells = n_tables * len(book.curves) * book.count * n_paths
        for part in blocks(table, {"path"} & set(table.dims), cells)[1]:
            paths = part.get("path", slice(0, None))
            for position, hazard in enumerate(self._hazard(mortality, part)):
                from_date = self._from_date(hazard)
                alive = self._alive(from_date)
                self._add_chances(alive, chances[0, position])
                values[position, :, paths], flows[position, ..., paths] = sums.on_each_path(
                    alive, book.statuses, book.weights, book.n_groups
                )
                if deaths is not None:
                    values[position, :, paths] = deaths.values(alive, paths.start)
                for factor, total in zip(stresses.values, chances[1:, position], strict=True):
                    if stresses.dims == ("qx_stress",):
                        alive = self._alive(self._from_date(stress_qx(hazard, factor, axis=1)))
                    else:
                        alive = self._alive(from_date, factor)
                    self._add_chances(alive, total)

        figures = self._expected(labels, chances / n_paths, stresses)
        if "path" in table.dims:
            path = table["path"] if "path" in table.indexes else "path"
            figures["path_value"] = _labelled(labels, values, path)
            figures["path_cash_flow"] = _labelled(labels, flows, "year", path)
        return figures

    def _expected(
        self, labels: xr.DataArray, chances: Floats, stresses: xr.DataArray
    ) -> dict[str, xr.DataArray]:
        """The means over the paths, from mean ``chances``: every figure is linear in them."""
        totals = np.array([[self.book.totals(own) for own in scenario] for scenario in chances])
        flows = totals[0, ..., PAID_NEXT].copy()
        flows[..., :-1] += totals[0, ..., 1:, PAID_LAST]
        totals = totals.sum(axis=-2)
        best = _labelled(labels, totals[0, ..., VALUE])
        stressed = np.moveaxis(totals[1:, ..., VALUE], 0, -1)
        each = [self.book.member_values(own) for own in chances[0]]
        unplaced = labels.isel(dict.fromkeys(self.apart, 0), drop=True)
        return {
            "best_estimate": best,
            "duration": _labelled(labels, totals[0, ..., TIMED]) / best.where(best > 0),
            "convexity": _labelled(labels, totals[0, ..., SQUARED]) / best.where(best > 0),
            "stressed": _labelled(labels, stressed, stresses[stresses.dims[0]]),
            "cash_flow": _labelled(labels, flows, "year"),
            "policy_value": _labelled(unplaced, each, "policy"),
        }

    def _unplaced(self, table: xr.DataArray) -> list[Hashable]:
        taken = {"path", *self.book.curves.places}
        return [dim for dim in population_dims(table) if dim not in taken]

    def _labels(self, mortality: Mortality) -> xr.DataArray:
        """An array with the dimensions and the coordinates of one figure."""
        table = mortality.table
        kept = [*self._unplaced(table), *self.apart]
        first = {dim: 0 for dim in table.dims if dim not in kept}
        return without_open_factors(table).isel(first, drop=True).transpose(*kept)

    def _hazard(self, mortality: Mortality, part: dict[Hashable, slice] | None = None) -> Floats:
        """The cumulative hazard from 1 January, multiplied: (table, curve, duration, path)."""
        curves, cut = self.book.curves, methodcaller("isel", part or {}, missing_dims="ignore")
        ages, age = np.unique(curves.age, return_inverse=True)
        spans = np.zeros(len(ages))
        np.maximum.at(spans, age, self.book.spans + (self.clock.elapsed > 0))
        hazard = mortality.map(cut).cumulative_hazard(
            xr.DataArray(ages, dims="age"),
            xr.DataArray(self.clock.table_year),
            xr.DataArray(spans, dims="age"),
        )
        places = {dim: xr.Variable(_CURVE, at) for dim, at in curves.places.items()}
        call = cut(self.multiplier).isel(places, missing_dims="ignore").variable
        own = xr.Variable(_CURVE, curves.multiplier)
        chosen = hazard.variable.isel({**places, "age": xr.Variable(_CURVE, age)})
        dims = (*self._unplaced(mortality.table), _CURVE, DURATION, "path")
        scaled = chosen.set_dims(dims).values * own.fillna(call).set_dims(dims).values
        return scaled.reshape(-1, *scaled.shape[-3:])

    def _from_date(self, hazard: Floats) -> Floats:
        """H(e + k) - H(e), where e of the year has elapsed and H is linear within each year."""
        if not (elapsed := self.clock.elapsed):
            return hazard
        later = hazard[:, 1:] * elapsed
        later += hazard[:, :-1] * (1 - elapsed)
        later -= np.minimum(later[:, :1], np.finfo(float).max)
        return later

    def _alive(self, hazard: Floats, factor: float = 1.0) -> Floats:
        """Survival, with a last curve of ones: (curve, duration, path)."""
        n_curves, count, n_paths = hazard.shape
        alive = np.zeros((n_curves + 1, self.book.count, n_paths))
        alive[-1] = 1
        for own, survivors in zip(hazard[:, : self.book.count], alive[:-1, :count], strict=True):
            np.exp(own * -factor, out=survivors, where=own != np.inf)
        return alive

    def _add_chances(self, alive: Floats, chances: Floats) -> None:
        sums.add_chances(alive, self.book.statuses, self.book.weights, chances)


def _labelled(labels: xr.DataArray, values: object, *last: str | xr.DataArray) -> xr.DataArray:
    """``values`` with the dimensions of ``labels`` and then ``last``, as names or coordinates."""
    values = np.asarray(values)
    dims = [dim if isinstance(dim, str) else dim.name for dim in last]
    shape = (*labels.shape, *values.shape[values.ndim - len(last) :])
    coords = {dim.name: dim.variable for dim in last if not isinstance(dim, str)}
    return xr.DataArray(values.reshape(shape), {**labels.coords, **coords}, (*labels.dims, *dims))
