"""Members, terms and mortality, checked against each other and ready to be valued."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.book import Book, Groups
from xmort.actuarial.by_status import TABLE_FOR, Mortalities, joined_by_status
from xmort.actuarial.interest import (
    Interest,
    warn_of_unlikely_factor,
)
from xmort.actuarial.members import Members
from xmort.actuarial.run_off import RunOff
from xmort.actuarial.schedule import Schedule, Window
from xmort.actuarial.terms import Clock, Terms
from xmort.core.arguments import aligned, as_argument
from xmort.core.labels import RESULT_DIMS, population_dims
from xmort.core.result import Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Mortality
from xmort.members.headings import parse_heading
from xmort.members.rows import People, Rows

_FEWEST_PATHS = 100
_NO_STRESS = xr.DataArray(np.empty(0), {"stress": np.empty(0)})
_WHOLE_LIFE = Window()
_TAKEN_NAMES = (*RESULT_DIMS, "year", "policy", "stress", "qx_stress", "rate", "force")


@dataclass(frozen=True, eq=False)
class Portfolio:
    """Replace the ``members`` or the ``interest`` to see what they change."""

    result: Result
    rows: Rows
    terms: Terms
    clock: Clock
    members: Members
    interest: Interest

    @classmethod
    def of(cls, data: Mortalities, policies: People, terms: Terms) -> "Portfolio":
        interest, result = terms.interest, Result.parse(joined_by_status(data))
        clock = Clock.of(Mortality.of(result, result.point, terms.basis), terms.date, terms.year)
        rows = Rows(policies, columns=terms.columns, dayfirst=terms.dayfirst)
        members = Members.of(rows, result.point.deaths, clock, terms)
        _warn_of_one_cohort(result.point.deaths, members)
        terms.warn_of_stale_curves(clock)
        return cls(result, rows, terms, clock, members, interest)

    @cached_property
    def multiplier(self) -> xr.DataArray:
        """The call's, for the populations that have members."""
        return _multiplier(self.terms.multiplier, self.simulated.table.deaths)

    @cached_property
    def central(self) -> Mortality:
        return self._mortality(self.result.point)

    @cached_property
    def simulated(self) -> Mortality:
        """The paths, or else the central mortality."""
        return self.central if self.result.paths is None else self._mortality(self.result.paths)

    @property
    def moves_with_time(self) -> bool:
        return self.terms.basis == "cohort" and self.result.point.sizes.get("year", 1) > 1

    def count_dead(self) -> int:
        return len(np.unique(np.delete(self.rows.lives(), self.members.row)))

    def schedule(self, window: Window = _WHOLE_LIFE) -> Schedule:
        terms, members = self.terms, self._placed[0]
        next_increase = terms.next_increase(self.clock)
        return Schedule(members, terms.instalments, terms.increases.indexes, next_increase, window)

    def run_off(self, by: str | None = None, schedule: Schedule | None = None) -> RunOff:
        """With a result for each label of the column ``by``."""
        members, used = self._placed
        table = self.simulated.table
        apart = _dims_kept_apart(self.result, table.deaths, used)
        groups, labels = Groups(np.zeros(len(members.row), dtype=np.int64), 1), {}
        splits = [(members.lives.places[dim], table.sizes[dim]) for dim in apart]
        if by is not None and by not in apart:
            codes, labels[by] = self._split(by)
            splits.append((codes, len(labels[by])))
        for codes, size in splits:
            groups = Groups(groups.number * size + codes, groups.size * size)
        book = Book.of(
            schedule or self.schedule(),
            self.simulated,
            groups,
            self.clock.elapsed,
            self.interest,
            spouse_in_deferment=bool(self.terms.spouse_in_deferment),
        )
        return RunOff(book, apart, labels, self.clock, self.multiplier.reset_coords(drop=True))

    def values(self, schedule: Schedule | None = None) -> Floats:
        """The value of each pension on the central mortality."""
        figures = self.run_off(None, schedule).figures(self.central, _NO_STRESS, None)
        return by_pension(figures["policy_value"])

    def _split(self, by: str) -> tuple[Ints, list[Any]]:
        """The position of each pension's label in the column ``by``, and those labels."""
        if not isinstance(by, str) or by in _TAKEN_NAMES:
            raise OptionError(
                f"`by` is the heading of one column, other than {', '.join(_TAKEN_NAMES)}."
            )
        rows, role = self.rows, parse_heading(by).role
        if role in ("status", "tranche"):
            labels = getattr(self.members, role)
        elif role == "sex":
            labels = rows.sexes("sex", "").to_numpy()[self.members.row]
        elif name := next((name for name in (by, role) if name and name in rows), None):
            column = rows.column(name)
            is_plain = column.dtype.kind in "iuf" and column.notna().all()
            labels = (column.to_numpy() if is_plain else rows.texts(name))[self.members.row]
        else:
            columns = ", ".join(map(str, rows.frame.columns))
            raise OptionError(f"Cannot split by {by!r}: {rows.source} has {columns}.")
        codes, distinct = pd.factorize(labels, sort=True)
        return codes, distinct.tolist()

    @cached_property
    def _placed(self) -> tuple[Members, dict[Hashable, Ints]]:
        return self.members.in_used_places()

    def _mortality(self, table: Table) -> Mortality:
        return _select(Mortality.of(self.result, table, self.terms.basis), self._placed[1])


def by_pension(values: xr.DataArray) -> Floats:
    """Refuse tables among which the members are not placed: they give no single value."""
    if unplaced := [dim for dim in values.dims if dim != "policy"]:
        raise OptionError(
            f"The tables differ by {unplaced[0]}, but the members have no such column. Add "
            "one, or pick one population."
        )
    return values.values


def _select(mortality: Mortality, used: dict[Hashable, Ints]) -> Mortality:
    """Only the populations with members, in memory. The valuation gives its own warnings."""
    fewer = {dim: at for dim, at in used.items() if len(at) < mortality.table.sizes[dim]}
    selected = mortality.map(lambda table: table.isel(fewer).edit(xr.Dataset.compute))
    return replace(selected, warns_of_closing=False)


def _warn_of_one_cohort(table: xr.DataArray, members: Members) -> None:
    is_one = "birth_year" in table.coords and "birth_year" not in members.lives.places
    if is_one and np.ptp(members.lives.age) >= 1:
        warn(
            "Policies of several ages are all valued on the table of one birth cohort. Pass the "
            "forecast itself, and each follows its own.",
            DataWarning,
        )


def _multiplier(multiplier: float | xr.DataArray, table: xr.DataArray) -> xr.DataArray:
    scale = aligned(table, multiplier=as_argument(multiplier, "multiplier", above=0))["multiplier"]
    if set(scale.dims) - set(population_dims(table)):
        raise OptionError("`multiplier` must be one number, or vary by sex or population.")
    warn_of_unlikely_factor(scale, "multiplier")
    return scale


def _dims_kept_apart(
    result: Result, paths: xr.DataArray, used: dict[Hashable, Ints]
) -> list[Hashable]:
    """The dimensions that cannot be summed, with a warning for each.

    ``paths`` has only the positions ``used`` of ``result``, those where some member lives.
    """
    several = [dim for dim, positions in used.items() if len(positions) > 1 and dim != TABLE_FOR]
    if "path" not in paths.dims:
        return []
    result = replace(result, records=result.records.isel(used, missing_dims="ignore"))
    apart = [dim for dim in several if result.independent_paths(dim).values]
    is_recorded = "simulation_id" in result.records
    for dim in several:
        if not is_recorded and dim not in apart:
            _warn_if_uncorrelated(paths, dim)
    how = "were" if is_recorded or result.recipe.settings.get("joint_dims") else "may have been"
    for dim in apart:
        remedy = "of both sexes at once" if dim == "sex" else f"whose joint_dim is {dim!r}"
        warn(
            f"The paths of each `{dim}` {how} simulated independently, and adding them would "
            f"understate the risk, so each `{dim}` is valued apart. Their best estimates add up. "
            f"For the risk of the whole, pass a forecast by a model {remedy}.",
            DataWarning,
        )
    return apart


def _warn_if_uncorrelated(paths: xr.DataArray, dim: Hashable) -> None:
    """Bare paths do not record how they were made, but separate forecasts do not move together."""
    if paths.sizes["path"] < _FEWEST_PATHS:
        return
    lifespan = xr.dot(paths.isel(year=-1, missing_dims="ignore"), paths["age"], dim="age")
    lifespan = lifespan.where(lifespan.max("path") > lifespan.min("path"))
    correlation = xr.corr(lifespan.isel({dim: 0}), lifespan.isel({dim: -1}), "path")
    if (correlation < 3 / np.sqrt(paths.sizes["path"])).all():
        warn(
            f"The paths of each `{dim}` do not move together. If they come from separate "
            "forecasts, their sum understates the risk: forecast them in one call.",
            DataWarning,
        )
