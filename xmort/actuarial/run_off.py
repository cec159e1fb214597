"""Following a book through one life table, or along every path of a forecast."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial import sums
from xmort.actuarial.book import Book, Legs
from xmort.actuarial.contract import stress_qx
from xmort.actuarial.sums import PAID_LAST, PAID_NEXT, SQUARED, TIMED, VALUE
from xmort.actuarial.terms import Clock
from xmort.core.arguments import DURATION
from xmort.core.labels import population_dims
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Mortality

_CURVE = "survival_curve"
_MEMBERS_AT_ONCE = 1000


@dataclass(frozen=True)
class Deaths:
    """The cost of a book when each life dies in a year drawn at random.

    Lives draw in a fixed order, whatever that of the rows or of the table. ``order`` lists the
    pensions in it, and ``life`` has the number of each one's life.
    """

    book: Book
    order: Ints
    life: Ints
    seed: int

    @classmethod
    def of(cls, book: Book, table: xr.DataArray, seed: int) -> "Deaths":
        members = book.members
        places = [
            pd.factorize(table[dim].values.astype(str), sort=True)[0][members.lives.places[dim]]
            for dim in sorted(members.lives.places, key=str)
        ]
        keys = (members.term, members.start, members.amount, members.lives.age, *places)
        order = np.lexsort(keys)
        life = pd.factorize(members.life[order])[0]
        by_life = np.argsort(life, kind="stable")
        return cls(book, order[by_life], life[by_life], seed)

    def values(self, alive: Floats, first_path: int) -> Floats:
        """The cost (group, path) on a block of paths; ``alive`` is (curve, duration, path)."""
        values = np.zeros((self.book.n_groups, alive.shape[-1]))
        for block, first in enumerate(range(0, self.life[-1] + 1, _MEMBERS_AT_ONCE)):
            part = slice(*np.searchsorted(self.life, [first, first + _MEMBERS_AT_ONCE]))
            rows, life = self.order[part], self.life[part] - first
            n_lives = int(life[-1]) + 1
            bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(block,)))
            # Skipping the earlier paths' draws makes the result the same for any blocks of paths.
            bits.advance(2 * n_lives * first_path)
            draws = np.random.Generator(bits).random((alive.shape[-1], n_lives, 2)).T[:, life]
            np.add.at(values, self.book.group[rows], self._costs(alive, rows, *draws))
        return values

    def _costs(self, alive: Floats, rows: Ints, draws: Floats, spouse_draws: Floats) -> Floats:
        """(member, path). The year of a death pays its expected instalments."""
        book = self.book
        last = sums.last_alive(alive, book.lives.take(rows), draws)
        costs = np.zeros(last.shape)
        for name, legs in book.legs.items():
            at, earned = self._earned(legs, rows)
            until, started = (
                last[at],
                np.clip(last[at] + 1 - book.members.start[rows[at], None], 0, 1),
            )
            if name == "guaranteed":
                costs[at] += earned[:, -1:] * started
            elif name == "for life":
                costs[at] += np.take_along_axis(earned, until, axis=1)
            else:
                spouses = book.spouses.take(np.searchsorted(book.members.married, rows[at]))
                widowed_until = sums.last_alive(alive, spouses, spouse_draws[at])
                to_spouse = np.take_along_axis(earned, widowed_until, axis=1)
                if name == "forfeited":
                    costs[at] += to_spouse * (1 - started)
                else:
                    together = np.minimum(until, widowed_until)
                    costs[at] += to_spouse - np.take_along_axis(earned, together, axis=1)
        # A population whose forecast failed has no survival at all.
        return np.where(np.isnan(alive[book.lives.item[rows, 0], 0]), np.nan, costs)

    def _earned(self, legs: Legs, rows: Ints) -> tuple[Ints, Floats]:
        """Which of ``rows`` have such a leg, and its value to a life last seen at each duration."""
        leg = np.full(len(self.order), -1)
        leg[legs.member] = np.arange(len(legs.member))
        at = np.flatnonzero(leg[rows] >= 0)
        weights = sums.leg_weights(legs.payments.take(leg[rows[at]]), self.book.factors)
        return at, weights.cumsum(axis=1)


@dataclass(frozen=True)
class RunOff:
    """The expected payments of a book until its last life has died, and their value.

    Results keep the table's dimensions that no member's column names, then those ``apart``, and
    then the one that they are split ``by``, with its labels.
    """

    book: Book
    apart: list[Hashable]
    by: dict[str, list[str]]
    clock: Clock
    multiplier: xr.DataArray

    def value(self, mortality: Mortality, *, within_table: bool = False) -> xr.DataArray:
        """The value on one table; ``within_table``, if nobody outlived its last closed age."""
        labels, hazard = self._labels(mortality), self._hazard(mortality)
        if within_table:
            ages = self.book.curves.age[:, None] + np.arange(hazard.shape[-2])
            hazard = np.where((ages > mortality.table.open_age)[..., None], np.inf, hazard)
        values = []
        for of_table in hazard:
            chances = np.zeros(self.book.weights.shape[:2])
            self._add_chances(self._alive(self._from_date(of_table)), chances)
            values.append(self.book.totals(chances)[..., VALUE].sum(axis=-1))
        return _labelled(labels, values)

    def drawn_values(self, mortality: Mortality, deaths: Deaths, n_draws: int) -> xr.DataArray:
        """The cost in each draw of individual deaths, on mortality that has no paths."""
        values = []
        for hazard in self._hazard(mortality):
            alive = self._alive(self._from_date(hazard))
            values.append(deaths.values(np.broadcast_to(alive, (*alive.shape[:2], n_draws)), 0))
        return _labelled(self._labels(mortality), values, "path")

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
        for part in table.blocks({"path"} & set(table.dims), cells)[1]:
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
            path = table.deaths["path"] if "path" in table.deaths.indexes else "path"
            figures["path_value"] = _labelled(labels, values, path)
            figures["path_cash_flow"] = _labelled(labels, flows, "year", path)
        return figures

    def _expected(
        self, labels: xr.DataArray, chances: Floats, stresses: xr.DataArray
    ) -> dict[str, xr.DataArray]:
        """The means over the paths, from mean ``chances``: every figure is linear in them."""
        totals = np.array(
            [[self.book.totals(of_table) for of_table in scenario] for scenario in chances]
        )
        flows = totals[0, ..., PAID_NEXT].copy()
        flows[..., :-1] += totals[0, ..., 1:, PAID_LAST]
        totals = totals.sum(axis=-2)
        best = _labelled(labels, totals[0, ..., VALUE])
        stressed = np.moveaxis(totals[1:, ..., VALUE], 0, -1)
        by_member = [self.book.member_values(of_table) for of_table in chances[0]]
        unplaced = labels.isel(dict.fromkeys([*self.apart, *self.by], 0), drop=True)
        return {
            "best_estimate": best,
            "duration": _labelled(labels, totals[0, ..., TIMED]) / best.where(best > 0),
            "convexity": _labelled(labels, totals[0, ..., SQUARED]) / best.where(best > 0),
            "stressed": _labelled(labels, stressed, stresses[stresses.dims[0]]),
            "cash_flow": _labelled(labels, flows, "year"),
            "policy_value": _labelled(unplaced, by_member, "policy"),
        }

    def _unplaced(self, table: xr.DataArray) -> list[Hashable]:
        taken = {"path", *self.book.curves.places}
        return [dim for dim in population_dims(table) if dim not in taken]

    def _labels(self, mortality: Mortality) -> xr.DataArray:
        """An array with the dimensions and the coordinates of one figure."""
        table = mortality.table.deaths
        kept = [*self._unplaced(table), *self.apart]
        first = {dim: 0 for dim in table.dims if dim not in kept}
        labels = table.isel(first, drop=True).drop_vars([*self.by], errors="ignore")
        return labels.expand_dims(self.by).transpose(*kept, *self.by)

    def _hazard(self, mortality: Mortality, part: dict[Hashable, slice] | None = None) -> Floats:
        """The cumulative hazard from 1 January, multiplied: (table, curve, duration, path)."""
        curves, part = self.book.curves, part or {}
        ages, age = np.unique(curves.age, return_inverse=True)
        spans = np.zeros(len(ages))
        np.maximum.at(spans, age, self.book.spans + (self.clock.elapsed > 0))
        hazard = mortality.map(lambda table: table.isel(part)).cumulative_hazard(
            xr.DataArray(ages, dims="age"),
            xr.DataArray(self.clock.table_year),
            xr.DataArray(spans, dims="age"),
        )
        places = {dim: xr.Variable(_CURVE, at) for dim, at in curves.places.items()}
        of_call = self.multiplier.isel(part | places, missing_dims="ignore").variable
        of_member = xr.Variable(_CURVE, curves.multiplier)
        chosen = hazard.variable.isel({**places, "age": xr.Variable(_CURVE, age)})
        dims = (*self._unplaced(mortality.table.deaths), _CURVE, DURATION, "path")
        scaled, multiplier = chosen.set_dims(dims).values, of_member.fillna(of_call)
        if multiplier.ndim > 1 or (multiplier != 1).any():
            scaled = scaled * multiplier.set_dims(dims).values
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
        for curve, survivors in zip(hazard[:, : self.book.count], alive[:-1, :count], strict=True):
            np.exp(curve * -factor, out=survivors, where=curve != np.inf)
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
