"""The populations on a page, and how an estimate for one of them is written."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmort.report.html import HtmlCell, number

_MOST_FULLY_PICTURED = 12
_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


class Place(NamedTuple):
    """One population, or its sexes together."""

    name: str
    positions: dict[Hashable, int]

    def of(self, data: _Data) -> _Data:
        return data.isel(self.positions, missing_dims="ignore")

    def titled(self, title: str) -> str:
        return f"{title}: {self.name}" if self.name else title

    @property
    def anchor(self) -> str:
        """The HTML anchor of its population's section."""
        return "-".join(["place", *(str(i) for dim, i in self.positions.items() if dim != "sex")])


class Places(NamedTuple):
    """Each series, and each population with its sexes together, in the same order."""

    series: list[Place]
    populations: list[Place]
    sexes: list[str]
    """The labels along ``sex``; one empty text if that is not a dimension."""

    @classmethod
    def of(cls, table: xr.DataArray) -> "Places":
        apart = [dim for dim in table.dims if dim not in ("year", "age", "sex")]
        dims, sexes = apart, [""]
        if "sex" in table.dims:
            dims, sexes = [*apart, "sex"], table["sex"].values.tolist()
        series = list(_places(table, dims, with_sex=True))
        return cls(series, list(_places(table, apart, with_sex=False)), sexes)

    @property
    def several(self) -> bool:
        return len(self.populations) > 1

    @property
    def fully_pictured(self) -> bool:
        """Whether there are few enough populations for each to have every picture."""
        return len(self.populations) <= _MOST_FULLY_PICTURED

    def sexes_of(self, population: Place) -> list[Place]:
        first = self.populations.index(population) * len(self.sexes)
        return self.series[first : first + len(self.sexes)]

    def by_sex(self) -> dict[str, list[Place]]:
        """The series of each sex, named for their populations alone."""
        return {
            sex: [
                Place(population.name, place.positions)
                for population, place in zip(
                    self.populations, self.series[i :: len(self.sexes)], strict=True
                )
            ]
            for i, sex in enumerate(self.sexes)
        }


def _places(table: xr.DataArray, dims: Sequence[Hashable], *, with_sex: bool) -> Iterator[Place]:
    scalars = [n for n in ("population", "sex") if n in table.coords and n not in table.dims]
    named = sorted([*dims, *scalars * with_sex], key=lambda name: name == "sex")
    labels = {name: np.ravel(table[name].values).tolist() for name in named}
    for cell in np.ndindex(*(table.sizes[dim] for dim in dims)):
        index = dict(zip(dims, cell, strict=True))
        found = {name: values[index.get(name, 0)] for name, values in labels.items()}
        words = [label if isinstance(label, str) else f"{n} {label}" for n, label in found.items()]
        yield Place(", ".join(words), index)


def widest_level(values: xr.Dataset) -> float | None:
    return float(values["level"].max()) if "lower" in values else None


def interval_note(values: xr.Dataset) -> str:
    return "" if (level := widest_level(values)) is None else f", with {level:g}% intervals"


def estimate(values: xr.Dataset, *, untested: bool = False) -> HtmlCell:
    """One point forecast, over its widest interval."""
    point, interval = float(values["point"]), ""
    if math.isnan(point):
        return HtmlCell(number(point))
    if "lower" in values:
        low, high = float(values["lower"].values.min()), float(values["upper"].values.max())
        interval = f"{low:.2f}\N{EN DASH}{high:.2f}"
    return HtmlCell(number(point), interval, untested)
