"""What a portfolio costs on each path once every life has died, in a year drawn at random."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.portfolio import sums
from xmort.actuarial.portfolio.book import Book, Legs
from xmort.kernels.arrays import Floats, Ints

_MEMBERS_AT_ONCE = 1000


@dataclass(frozen=True)
class Deaths:
    """Members draw in an ``order`` of their own, whatever that of the rows or of the table."""

    book: Book
    order: Ints
    seed: int

    @classmethod
    def of(cls, book: Book, table: xr.DataArray, seed: int) -> "Deaths":
        members = book.members
        places = [
            pd.factorize(table[dim].values.astype(str), sort=True)[0][members.lives.places[dim]]
            for dim in sorted(members.lives.places, key=str)
        ]
        keys = (members.term, members.start, members.amount, members.lives.age, *places)
        return cls(book, np.lexsort(keys), seed)

    def values(self, alive: Floats, first_path: int) -> Floats:
        """The cost (group, path) on a block of paths; ``alive`` is (curve, duration, path)."""
        values = np.zeros((self.book.n_groups, alive.shape[-1]))
        for block, first in enumerate(range(0, len(self.order), _MEMBERS_AT_ONCE)):
            rows = self.order[first : first + _MEMBERS_AT_ONCE]
            bits = np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=(block,)))
            # Skipping the earlier paths' draws makes the result the same for any blocks of paths.
            bits.advance(2 * len(rows) * first_path)
            draws = np.random.Generator(bits).random((alive.shape[-1], len(rows), 2)).T
            np.add.at(values, self.book.group[rows], self._costs(alive, rows, *draws))
        return values

    def _costs(self, alive: Floats, rows: Ints, draws: Floats, spouse_draws: Floats) -> Floats:
        """(member, path). The year of a death pays its expected instalments."""
        book = self.book
        last = sums.last_alive(alive, book.lives.take(rows), draws)
        costs = np.zeros(last.shape)

        at, earned = self._earned(book.for_life, rows)
        costs[at] += np.take_along_axis(earned, last[at], axis=1)

        at, earned = self._earned(book.guaranteed, rows)
        started = np.clip(last[at] + 1 - book.members.start[rows[at], None], 0, 1)
        costs[at] += earned[:, -1:] * started

        at, earned = self._earned(book.for_spouse, rows)
        spouses = book.spouses.take(np.searchsorted(book.members.married, rows[at]))
        second_death = np.maximum(sums.last_alive(alive, spouses, spouse_draws[at]), last[at])
        costs[at] += np.take_along_axis(earned, second_death, axis=1)
        costs[at] -= np.take_along_axis(earned, last[at], axis=1)
        # A population whose forecast failed has no survival at all.
        return np.where(np.isnan(alive[book.lives.item[rows, 0], 0]), np.nan, costs)

    def _earned(self, legs: Legs, rows: Ints) -> tuple[Ints, Floats]:
        """Which of ``rows`` have such a leg, and its value to a life last seen at each duration."""
        leg = np.full(len(self.order), -1)
        leg[legs.member] = np.arange(len(legs.member))
        at = np.flatnonzero(leg[rows] >= 0)
        weights = sums.leg_weights(legs.payments.take(leg[rows[at]]), self.book.running_sums)
        return at, weights.cumsum(axis=1)
