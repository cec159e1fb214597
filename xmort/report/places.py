"""The populations on a page, and how an estimate for one of them is written."""

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmort.report.html import Caution, HtmlCell, number

_MOST_IN_DETAIL = 4
_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


class Place(NamedTuple):
    """One population, or its sexes together."""

    name: str
    positions: dict[Hashable, int]

    def of(self, data: _Data) -> _Data:
        return data.isel(self.positions, missing_dims="ignore")

    def titled(self, title: str) -> str:
        return f"{title}: {self.name}" if self.name else title


class Places(NamedTuple):
    """Every series has a line in the overviews; the first few have pictures and tables too."""

    every: list[Place]
    detailed: list[Place]
    groups: list[Place]
    """The detailed places, with their sexes together."""

    @classmethod
    def of(cls, table: xr.DataArray) -> "Places":
        apart = [dim for dim in table.dims if dim not in ("year", "age", "sex")]
        every = list(_places(table, apart + ["sex"] * ("sex" in table.dims), with_sex=True))
        groups = list(_places(table, apart, with_sex=False))[:_MOST_IN_DETAIL]
        return cls(every, every[: len(groups) * table.sizes.get("sex", 1)], groups)

    @property
    def many(self) -> bool:
        return len(self.detailed) < len(self.every)

    def cautions(self) -> list[Caution]:
        text = (
            f"Pictures and detailed tables show the first {len(self.groups)} populations, and the "
            "overview tables show all. Select others, as with --population, to see them in detail."
        )
        return [Caution(text)] * self.many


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
