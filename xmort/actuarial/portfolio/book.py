"""Policies gathered by population and age, so that a path costs the same for any number."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.payments import Instalments, durations, next_year
from xmort.actuarial.portfolio.policies import Policies
from xmort.actuarial.portfolio.risk import realised_values
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.arguments import DURATION

_CONTRACT = "contract"


@dataclass(frozen=True)
class Book:
    """``cell`` is each policy's flat position in the grid of ``sizes``: populations, then age."""

    policies: Policies
    instalments: Instalments
    interest: Interest
    growth: float
    used: dict[Hashable, Ints]
    cell: Ints

    @classmethod
    def of(
        cls, policies: Policies, instalments: Instalments, interest: Interest, growth: float
    ) -> "Book":
        """``used`` keeps the positions in the table, and the ages, that some policy has."""
        keys = policies.places | {"age": policies.age}
        found = {dim: pd.factorize(values, sort=True) for dim, values in keys.items()}
        used = {dim: labels for dim, (_, labels) in found.items()}
        shape = [len(labels) for labels in used.values()]
        cell = np.ravel_multi_index([codes for codes, _ in found.values()], shape)
        return cls(policies, instalments, interest, growth, used, cell)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: len(labels) for dim, labels in self.used.items()}

    @property
    def age(self) -> xr.DataArray:
        return xr.DataArray(self.used["age"], dims="age")

    def span(self) -> xr.DataArray:
        """The years of mortality that each age needs."""
        ends = np.zeros(self.sizes["age"])
        np.maximum.at(ends, self.cell % self.sizes["age"], self.policies.end)
        return self.instalments.span(xr.DataArray(ends, dims="age"))

    def amounts(self, count: int) -> xr.DataArray:
        """What each cell would be paid in each of ``count`` years if nobody died."""
        shape = (int(np.prod(list(self.sizes.values()))), count + 1)
        start, end = self._window(count)

        def in_force(weights: Floats | None) -> Floats:
            started, ended = (
                np.bincount(self.cell * shape[1] + when, weights, shape[0] * shape[1])
                for when in (start, end)
            )
            return (started - ended).reshape(shape).cumsum(axis=-1)[:, :-1]

        # Counting the policies too leaves no rounding error once they have all ended.
        level = np.where(in_force(None) > 0, np.maximum(in_force(self.policies.amount), 0), 0)
        grid = xr.DataArray(
            level.reshape(*self.sizes.values(), count), dims=[*self.sizes, DURATION]
        )
        return grid * self._escalation(count)

    def values(self, alive: xr.DataArray, summed: list[Hashable]) -> xr.DataArray:
        """The present value of the expected payments, added up over ages and ``summed``."""
        weights = self.instalments.weights(self.amounts(alive.sizes[DURATION]), self.interest)
        # A matrix product would first copy the survival curves into another order.
        return xr.dot(alive, weights, dim=[*summed, "age", DURATION], optimize=False)

    def cash_flows(self, alive: xr.DataArray, summed: list[Hashable]) -> xr.DataArray:
        """The expected payments in each year, added up over ages and ``summed``."""
        paid = self.amounts(alive.sizes[DURATION]) * self._yearly(alive, None)
        return paid.sum([*summed, "age"], skipna=False)

    def policy_values(self, alive: xr.DataArray) -> xr.DataArray:
        """The present value of each policy's expected payments, along ``policy``."""
        count = alive.sizes[DURATION]
        yearly = self._escalation(count) * self._yearly(alive, self.interest)
        yearly = yearly.transpose(..., *self.sizes, DURATION)
        others = yearly.dims[: -len(self.sizes) - 1]
        flat = yearly.values.reshape(*yearly.shape[: len(others)], -1, count)
        remaining = np.zeros((*flat.shape[:-1], count + 1))
        remaining[..., :-1] = flat[..., ::-1].cumsum(axis=-1)[..., ::-1]
        start, end = self._window(count)
        values = remaining[..., self.cell, start] - remaining[..., self.cell, end]
        labels = {dim: alive[dim] for dim in others if dim in alive.indexes}
        return xr.DataArray(values * self.policies.amount, labels, (*others, "policy"))

    def realised(
        self, alive: xr.DataArray, summed: list[Hashable], rng: np.random.Generator
    ) -> xr.DataArray:
        """Like `values`, but every life on every path dies in a year drawn at random."""
        count = alive.sizes[DURATION]
        windows, contracts = np.unique(self._window(count), axis=1, return_inverse=True)
        start, end = (xr.DataArray(when, dims=_CONTRACT) for when in windows)
        elapsed = durations(count)
        paying = self._escalation(count) * ((start <= elapsed) & (elapsed < end))
        earned = self.instalments.weights(paying, self.interest).cumsum(DURATION)
        earned = earned.transpose(_CONTRACT, DURATION)

        alive = alive.transpose(*self.sizes, ..., DURATION)
        curves = alive.values.reshape(int(np.prod(list(self.sizes.values()))), -1, count)
        values = np.zeros(curves.shape[:-1])
        for cell, lives in pd.Series(self.cell).groupby(self.cell).indices.items():
            amounts, own = self.policies.amount[lives], contracts.ravel()[lives]
            values[cell] = realised_values(curves[cell], earned.values, own, amounts, rng)
        cells = alive.isel({DURATION: 0}).copy(data=values.reshape(alive.shape[:-1]))
        return cells.sum([*summed, "age"], skipna=False)

    def _window(self, count: int) -> tuple[Ints, Ints]:
        start, end = self.policies.start, self.policies.end
        return np.minimum(start, count), np.minimum(end, count).astype(np.int64)

    def _escalation(self, count: int) -> xr.DataArray:
        return (1.0 + self.growth) ** durations(count)

    def _yearly(self, alive: xr.DataArray, interest: Interest | None) -> xr.DataArray:
        at_start, at_end = self.instalments.year_values(alive.sizes[DURATION], interest)
        return alive * at_start + next_year(alive) * at_end
