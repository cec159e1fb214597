"""Following a book of policies through one life table, or along every path of a forecast."""

from collections.abc import Hashable
from dataclasses import dataclass
from operator import methodcaller

import numpy as np
import xarray as xr

from xmort.actuarial.portfolio.book import Book
from xmort.lifetable.mapping import blocks, concat_blocks
from xmort.lifetable.mortality import Mortality, survival


@dataclass(frozen=True)
class Projection:
    """Values are added up over ages and the dimensions in ``summed``."""

    book: Book
    summed: list[Hashable]
    year: xr.DataArray
    multiplier: xr.DataArray
    stresses: xr.DataArray

    def on_table(self, mortality: Mortality) -> dict[str, xr.DataArray]:
        hazard = self._hazard(mortality)
        return self._expected(self._alive(hazard), self._stressed(hazard))

    def on_paths(
        self, mortality: Mortality, rng: np.random.Generator | None
    ) -> dict[str, xr.DataArray]:
        table = mortality.table
        cells = table.size // table.sizes.get("year", 1) * self.book.sizes["age"]
        dim, parts = blocks(table, ["path"], cells)
        values, alive_sums, stressed_sums = [], [], []
        for part in parts:
            hazard = self._hazard(mortality.map(methodcaller("isel", part, missing_dims="ignore")))
            alive = self._alive(hazard)
            if rng is None:
                values.append(self.book.values(alive, self.summed))
            else:
                values.append(self.book.realised(alive, self.summed, rng))
            alive_sums.append(alive.sum("path", skipna=False))
            stressed_sums.append(self._stressed(hazard).sum("path", skipna=False))
        alive, stressed = (
            sum(sums[1:], sums[0]) / table.sizes["path"] for sums in (alive_sums, stressed_sums)
        )
        return self._expected(alive, stressed) | {"path_value": concat_blocks(values, dim)}

    def _hazard(self, mortality: Mortality) -> xr.DataArray:
        return mortality.cumulative_hazard(self.book.age, self.year, self.book.span())

    def _alive(self, hazard: xr.DataArray) -> xr.DataArray:
        return survival(hazard, self.multiplier)

    def _stressed(self, hazard: xr.DataArray) -> xr.DataArray:
        return self.book.values(survival(hazard, self.multiplier * self.stresses), self.summed)

    def _expected(self, alive: xr.DataArray, stressed: xr.DataArray) -> dict[str, xr.DataArray]:
        """Values are linear in survival, so mean survival gives their means over paths."""
        best = self.book.values(alive, self.summed)
        return {
            "best_estimate": best,
            "stressed": stressed,
            "stress_effect": stressed - best,
            "cash_flow": self.book.cash_flows(alive, self.summed),
            "policy_value": self.book.policy_values(alive),
        }
