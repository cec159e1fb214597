"""Checking what a picture is given, and laying it out in a panel for each sex or population."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.plot.style import PALETTE, SEX_COLOURS, as_text, colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colorbar import Colorbar
    from matplotlib.figure import Figure

_MOST_PANELS = 48
_MOST_COLUMNS = 4
_PANEL_INCHES = (4.6, 3.6)
_SINGLE_INCHES = (6.8, 4.4)
_NAMING = ("population", "sex", "model")


class Layout(TypedDict, total=False):
    """The options that every picture takes.

    Dimensions that a picture does not use become panels, the last of them across.
    """

    ax: Axes | Sequence[Axes] | np.ndarray | None
    """Draw on these axes, one for each panel, and leave pyplot alone."""
    row: str | None
    """The dimension that runs down the panels."""
    col: str | None
    """The dimension that runs across the panels."""
    col_wrap: int | None
    """Start a new row after this many panels."""
    figsize: tuple[float, float] | None
    """The width and height of a new figure, in inches."""
    sharey: bool
    """Whether the panels of a new figure have one vertical scale, as they do by default."""


@dataclass(frozen=True)
class Facets:
    """What a picture with panels returns. The names are those of xarray's ``FacetGrid``.

    Examples
    --------
    >>> panels = xmort.datasets.usa().mort.plot.fan()
    >>> panels.name_dicts.tolist()
    [[{'sex': 'female'}, {'sex': 'male'}]]
    >>> panels.fig.savefig("life-expectancy.png")
    """

    fig: Figure
    """The figure."""
    axs: np.ndarray
    """The axes, by row and column."""
    name_dicts: np.ndarray
    """Each panel's labels, or None where a panel is unused."""
    artists: list[Any]
    """What was drawn in each panel, row by row."""


class LineSet(NamedTuple):
    """One of the sets of lines in a panel."""

    data: xr.Dataset
    name: str
    colour: str


def require(data: object, variables: list[str], dims: list[str], what: str) -> xr.Dataset:
    """``data``, if it is a Dataset whose first variable has ``dims``; a scalar one is restored."""
    if not isinstance(data, xr.Dataset) or not set(variables) <= set(data):
        raise OptionError(f"This picture needs {what}.")
    for dim in dims:
        if dim in data.coords and data[dim].ndim == 0:
            data = data.assign({name: data[name].expand_dims(dim) for name in variables})
        if dim not in data[variables[0]].dims:
            raise OptionError(f"This picture needs {what}, with a `{dim}` dimension.")
    axes = [dim for dim in ("year", "birth_year", "age", "horizon") if dim in data.indexes]
    unsorted = [dim for dim in axes if not data.indexes[dim].is_monotonic_increasing]
    return data.sortby(unsorted) if unsorted else data


class Panels:
    """The axes for ``data``, whose dimensions ``drawn`` are used up inside each panel.

    A picture that ``overlays`` can tell one more dimension apart by colour, its ``hue``.
    """

    def __init__(
        self,
        data: xr.Dataset,
        drawn: Collection[Hashable],
        layout: Layout,
        *,
        overlays: bool = False,
        hue: str | None = None,
    ) -> None:
        if unknown := sorted(layout.keys() - Layout.__annotations__.keys()):
            raise TypeError(f"This picture has no option {unknown[0]!r}.")
        if empty := [dim for dim, size in data.sizes.items() if not size]:
            raise OptionError(f"The `{empty[0]}` dimension is empty: there is nothing to draw.")
        row, col, axes = layout.get("row"), layout.get("col"), layout.get("ax")
        spare = sorted((d for d in data.dims if d not in drawn), key=lambda dim: dim == "sex")
        chosen = [dim for dim in (row, col, hue) if dim is not None]
        if len(set(chosen) & set(spare)) < len(chosen):
            raise OptionError(f"row, col and hue take different dimensions out of {spare}.")
        single = [dim for dim in spare if dim not in chosen and data.sizes[dim] == 1]
        free = [dim for dim in spare if dim not in chosen and dim not in single]
        axs = None if axes is None else np.atleast_2d(np.asarray(axes, dtype=object))
        if overlays and hue is None and len(free) == 1 and axs is not None and axs.size == 1:
            hue = str(free.pop())
        self.data, self.hue = data.squeeze(single), hue
        self._dims = [dim for dim in (row, *free, col) if dim is not None]
        count = math.prod(data.sizes[dim] for dim in self._dims)
        if axs is not None:
            self.axs = axs
            self._check_axes(count, layout)
        elif count > _MOST_PANELS:
            raise OptionError(
                f"{self._dims} would need {count} panels, and the most is {_MOST_PANELS}. "
                "Select some labels first, with .sel()."
            )
        else:
            self.axs = self._new_axes(count, layout)
        self._used: list[Axes] = list(self.axs.flat)[:count]

    def draw(self, picture: Callable[[Axes, xr.Dataset], Any]) -> Any:
        """The artists of ``picture``, inside :class:`Facets` if there are panels."""
        data = self.data.compute()
        names = np.full(self.axs.shape, None, dtype=object)
        cells = itertools.product(*(range(data.sizes[dim]) for dim in self._dims))
        artists = []
        for position, (ax, cell) in enumerate(zip(self._used, cells, strict=True)):
            panel = data.isel(dict(zip(self._dims, cell, strict=True)))
            labels = {d: data.get_index(d)[i] for d, i in zip(self._dims, cell, strict=True)}
            names.flat[position] = labels
            artists.append(picture(ax, panel))
            ax.set_title(_title(panel, labels), fontsize="medium", loc="center")
            self._trim_labels(ax, position)
        figure: Any = self._used[0].figure
        return Facets(figure, self.axs, names, artists) if self._dims else artists[0]

    def series(self, panel: xr.Dataset) -> Iterator[LineSet]:
        """The panel's data for each label of ``hue``."""
        if self.hue is None:
            sex = str(panel["sex"].values) if "sex" in panel.coords else ""
            yield LineSet(panel, "", SEX_COLOURS.get(sex, PALETTE[0]))
            return
        for position, label in enumerate(panel.get_index(self.hue)):
            of_sex = SEX_COLOURS.get(label) if self.hue == "sex" else None
            name = as_text(_spelt(self.hue, label))
            yield LineSet(panel.isel({self.hue: position}), name, of_sex or colour(position))

    def add_colorbar(self, colours: ScalarMappable, label: str, **options: Any) -> Colorbar:
        return self._used[0].figure.colorbar(
            colours, ax=list(self.axs.flat), label=label, pad=0.02, aspect=28, **options
        )

    def _check_axes(self, count: int, layout: Layout) -> None:
        if self.axs.size != count:
            raise OptionError(
                f"The dimensions {self._dims} need {count} panels, but `ax` has {self.axs.size}. "
                "Select one label with .sel(), give axes for each, or leave `ax` out."
            )
        for option in ("figsize", "col_wrap", "sharey"):
            if layout.get(option) is not None:
                raise OptionError(f"`{option}` shapes a new figure, so it cannot go with `ax`.")

    def _new_axes(self, count: int, layout: Layout) -> np.ndarray:
        from matplotlib import pyplot

        columns = layout.get("col_wrap")
        if columns is None:
            across = [dim for dim in self._dims if dim != layout.get("row")]
            columns = self.data.sizes[across[-1]] if across else 1
            columns = min(columns, _MOST_COLUMNS) if len(self._dims) == 1 else columns
        elif not isinstance(columns, int) or columns < 1:
            raise OptionError(f"`col_wrap` is a number of panels, 1 or more, not {columns!r}.")
        rows, (width, height) = math.ceil(count / columns), _PANEL_INCHES
        inches = (width * columns + 0.8, height * rows + 0.2) if count > 1 else _SINGLE_INCHES
        _, axs = pyplot.subplots(
            rows,
            columns,
            squeeze=False,
            sharey=layout.get("sharey", True),
            figsize=layout.get("figsize") or inches,
            layout="constrained",
        )
        for unused in axs.flat[count:]:
            unused.set_visible(False)
        return axs

    def _trim_labels(self, ax: Axes, position: int) -> None:
        """Remove an axis label or a legend that repeats the first panel's."""
        first = self._used[position - position % self.axs.shape[1]]
        if ax is not first and ax.get_ylabel() == first.get_ylabel():
            ax.set_ylabel("")
        legend = ax.get_legend()
        if position and legend is not None and _entries(ax) == _entries(self._used[0]):
            legend.remove()


def _entries(ax: Axes) -> list[str]:
    legend = ax.get_legend()
    return [] if legend is None else [text.get_text() for text in legend.get_texts()]


def _title(panel: xr.Dataset, labels: dict[Hashable, Any]) -> str:
    named = {n: panel[n].item() for n in _NAMING if n in panel.coords and panel[n].ndim == 0}
    return as_text(", ".join(_spelt(dim, label) for dim, label in (named | labels).items()))


def _spelt(dim: Hashable, label: object) -> str:
    if dim == "term" and label == np.inf:
        return "for life"
    if isinstance(label, str):
        return label
    text = f"{label:g}" if isinstance(label, float) else str(label)
    if dim == "birth_year":
        return f"born in {text}"
    return f"{text}% interval" if dim == "level" else f"{dim} {text}"
