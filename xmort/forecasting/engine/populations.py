"""The populations in a table: their names, their groups and their random numbers."""

import difflib
import hashlib
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import describe, population_dims
from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import Model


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

    def adapted(self, model: Model) -> Model:
        """``model``, told the names of the dimensions."""
        return model.on_dims([str(dim) for dim in self.sizes])

    def cells(self) -> xr.DataArray:
        shape = tuple(self.sizes.values())
        return xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), dims=[*self.sizes])

    def joint_dims(self, models: Iterable[Model], *, split: bool = False) -> list[Hashable]:
        """The dimensions that some model needs whole; with ``split``, after any shared fit."""
        models = list(models)
        for model in models:
            self._check_joint_dims(model)
            self._check_members(model)
        needed = set()
        for model in (model for model in models if model.joint):
            partition = model.partition
            shared = {partition.dim} if split and partition and partition.splits else set()
            needed |= set(model.joint_dims) - shared
        return [dim for dim in self.sizes if dim in needed]

    def groups(self, model: Model, cells: Ints) -> list[tuple[list[int], list[int]]]:
        """The cells that ``model`` fits together, in the order of their labels, and their rows."""
        joint = [dim for dim in model.joint_dims if model.joint and dim in self.sizes]
        groups: dict[object, list[tuple[list[Any], int, int]]] = {}
        for row, cell in enumerate(cells.ravel().tolist()):
            index = self._index(cell)
            member = {dim: self.labels[dim][1][index.pop(dim)] for dim in joint}
            # Both sexes together would count each sex twice.
            group = (member.get("sex") == "total", *index.values())
            groups.setdefault(group, []).append((list(member.values()), cell, row))
        ordered = map(sorted, groups.values())
        return [([cell for _, cell, _ in group], [row for *_, row in group]) for group in ordered]

    def labels_of(self, cell: int) -> dict[str, Any]:
        """One cell's labels, with those of dimensions that have been selected away."""
        index = self._index(cell)
        return {
            str(name): values.item(*(index[dim] for dim in dims))
            for name, (dims, values) in self.labels.items()
        }

    def name(self, *cells: int) -> str:
        """The labels that ``cells`` share, for a message."""
        indexes = [self._index(cell) for cell in cells]
        shared = [dim for dim in self.sizes if len({index[dim] for index in indexes}) == 1]
        return describe({dim: self.labels[dim][1][indexes[0][dim]] for dim in shared})

    def stream_key(self, model: Model, cell: int) -> int:
        """A digest of the labels. Sexes and joint members share one, which keeps them dependent."""
        index, together = self._index(cell), {"sex", *model.joint_dims}
        labels = sorted(
            (str(name), str(values[tuple(index[dim] for dim in dims)]))
            for name, (dims, values) in self.labels.items()
            if not together & {name, *dims}
        )
        return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:8])

    def _index(self, cell: int) -> dict[Hashable, int]:
        position = np.unravel_index(cell, tuple(self.sizes.values()))
        return {dim: int(i) for dim, i in zip(self.sizes, position, strict=True)}

    def _check_joint_dims(self, model: Model) -> None:
        """Refuse a misspelt ``joint_dim``. A dimension that was selected away is accepted."""
        selected = [name for name, (dims, _) in self.labels.items() if not dims]
        for dim in model.joint_dims:
            if dim in ("year", "age"):
                raise ModelError(f"`joint_dim` names a dimension of populations, not `{dim}`.")
            if dim not in ("sex", *self.sizes, *selected):
                names = list(map(str, self.sizes))
                close = difflib.get_close_matches(dim, names, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ModelError(
                    f"The model joins members along `{dim}`, but the table has no `{dim}` "
                    f"dimension; beside year and age it has {names or 'none'}.{hint} To join "
                    "nothing, pass joint_dim=()."
                )

    def _check_members(self, model: Model) -> None:
        if model.min_members < 2 or any(d != "sex" and d in self.sizes for d in model.joint_dims):
            return
        dim = "sex" if "sex" in model.joint_dims else next(iter(model.joint_dims), "joint_dim")
        labels = self.labels[dim][1].ravel().tolist() if dim in self.labels else []
        if sum((dim, label) != ("sex", "total") for label in labels) < model.min_members:
            need = "both sexes" if dim == "sex" else f"its members along `{dim}`"
            have = f"only {', '.join(map(str, labels))}" if labels else f"no `{dim}` dimension"
            others = [name for name, size in self.sizes.items() if name != dim and size > 1]
            hint = f" To join `{others[0]}`, give the model that `joint_dim`." if others else ""
            raise ModelError(
                f"A joint model needs {need}, but the table has {have}. Add the others, or use a "
                f'model that takes one series, such as "auto" or "ufts".{hint}'
            )
