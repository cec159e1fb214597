"""The populations in a table: their names, their groups and their random numbers."""

import hashlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import Model
from xmort.schema.labels import describe, population_dims


@dataclass(frozen=True)
class Populations:
    """Numbers every combination of labels beside year and age. A number is called a cell."""

    sizes: dict[Hashable, int]
    labels: dict[Hashable, tuple[tuple[Hashable, ...], np.ndarray]]

    @classmethod
    def of(cls, series: xr.DataArray) -> "Populations":
        dims = population_dims(series)
        names = [*dims, *(name for name in series.coords if name not in dims)]
        labels = {
            name: (series[name].dims, series[name].values)
            for name in names
            if set(series[name].dims) <= set(dims)
        }
        return cls({dim: series.sizes[dim] for dim in dims}, labels)

    def cells(self) -> xr.DataArray:
        shape = tuple(self.sizes.values())
        return xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), dims=[*self.sizes])

    def joint_dims(self, models: Iterable[Model]) -> list[Hashable]:
        """The dimensions that some model needs whole."""
        models = list(models)
        for model in models:
            self._check_members(model)
        return [d for d in self.sizes if any(m.joint and m.joint_dim == d for m in models)]

    def groups(self, model: Model, cells: Ints) -> list[list[int]]:
        """The cells that ``model`` fits together, each group in the order of its labels."""
        dim = model.joint_dim
        if not model.joint or dim not in self.sizes:
            return [[cell] for cell in cells.ravel().tolist()]
        members = self.labels[dim][1]
        groups: dict[tuple[object, ...], list[int]] = {}
        for cell in sorted(cells.ravel().tolist(), key=lambda c: members[self._index(c)[dim]]):
            index = self._index(cell)
            apart = dim == "sex" and members[index[dim]] == "total"
            groups.setdefault((apart, *(index | {dim: 0}).values()), []).append(cell)
        return list(groups.values())

    def name(self, *cells: int) -> str:
        """The labels that ``cells`` share, for a message."""
        indexes = [self._index(cell) for cell in cells]
        shared = [dim for dim in self.sizes if len({index[dim] for index in indexes}) == 1]
        return describe({dim: self.labels[dim][1][indexes[0][dim]] for dim in shared})

    def stream_key(self, model: Model, cell: int) -> int:
        """A digest of the labels. Sexes and joint members share one, which keeps them dependent."""
        index, together = self._index(cell), {"sex", model.joint_dim}
        labels = sorted(
            (str(name), str(values[tuple(index[dim] for dim in dims)]))
            for name, (dims, values) in self.labels.items()
            if not together & {name, *dims}
        )
        return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:8])

    def _index(self, cell: int) -> dict[Hashable, int]:
        position = np.unravel_index(cell, tuple(self.sizes.values()))
        return {dim: int(i) for dim, i in zip(self.sizes, position, strict=True)}

    def _check_members(self, model: Model) -> None:
        dim = model.joint_dim
        if dim != "sex" and dim in self.sizes:
            return
        labels = self.labels[dim][1].ravel().tolist() if dim in self.labels else []
        members = [label for label in labels if (dim, label) != ("sex", "total")]
        if max(len(members), 1) < model.min_members:
            need = "both sexes" if dim == "sex" else f"its members along `{dim}`"
            have = f"only {', '.join(map(str, labels))}" if labels else f"no `{dim}` dimension"
            if dim in ("year", "age"):
                raise ModelError(f"`joint_dim` names a dimension of populations, not `{dim}`.")
            raise ModelError(
                f"A joint model needs {need}, but the table has {have}. Add the others, or use a "
                'model that takes one series, such as "auto" or "ufts".'
            )
