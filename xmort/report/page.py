"""The parts that a page is made of, the populations on it, and writing it as one HTML file."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmort._version import __version__
from xmort.io.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_VALUE = "\N{EN DASH}"
_PANEL_INCHES = (4.9, 3.5)
_DOTS_PER_INCH = 160


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Caution:
    """Something that the reader must not miss, such as why a section is empty."""

    text: str


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class KeyValues:
    items: dict[str, str]


@dataclass(frozen=True)
class Code:
    text: str


class HtmlCell(NamedTuple):
    """A figure, the small print under it, and whether it is singled out."""

    text: str
    detail: str = ""
    untested: bool = False
    strong: bool = False
    link: str = ""


@dataclass(frozen=True)
class HtmlTable:
    """The first ``n_labels`` cells of a row name it."""

    caption: str
    headings: Sequence[str]
    rows: Sequence[Sequence[HtmlCell]]
    n_labels: int = 1
    link: str = ""


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str
    link: str = ""

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.png).decode()


@dataclass(frozen=True)
class SideBySide:
    """Side by side where there is room, and stacked where there is not."""

    items: Sequence[Picture | HtmlTable]


Block = Text | Caution | Bullets | KeyValues | Code | HtmlTable | Picture | SideBySide


@dataclass(frozen=True)
class Section:
    """One with an ``anchor`` is reached by links to that, and is left out of the contents."""

    title: str
    blocks: list[Block] = field(default_factory=list)
    anchor: str = ""


def number(value: float, spec: str = ".2f") -> str:
    return NO_VALUE if math.isnan(value) else format(value, spec)


def new_panels(count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot knows nothing of, so that no display is needed."""
    from matplotlib.figure import Figure

    width, height = _PANEL_INCHES
    figure = Figure(figsize=(width * count, height), layout="constrained")
    return figure, list(figure.subplots(1, count, sharey=True, squeeze=False).flat)


def as_png(figure: Figure, dpi: int = _DOTS_PER_INCH) -> bytes:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    buffer = io.BytesIO()
    figure.set_dpi(dpi)
    # savefig would draw the figure twice.
    FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
    return buffer.getvalue()


def render_panel(
    caption: str, draw: Callable[..., object], *arguments: object, dpi: int = _DOTS_PER_INCH
) -> Picture:
    """One panel. The caption replaces its title, since a browser has every script's letters."""
    figure, (ax,) = new_panels()
    draw(*arguments, ax=ax)
    ax.set_title("")
    return Picture(as_png(figure, dpi), caption)


def write_page(path: Path, title: str, subtitle: str, sections: Sequence[Section]) -> None:
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        version=__version__,
        kind=lambda block: type(block).__name__,
    )
    # A file's name need not be valid Unicode.
    write_file(path, page.encode("utf-8", "replace"))


def write_file(path: Path, contents: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(contents)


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
    def of(cls, table: xr.DataArray) -> Places:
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
        chosen = {name: values[index.get(name, 0)] for name, values in labels.items()}
        words = [label if isinstance(label, str) else f"{n} {label}" for n, label in chosen.items()]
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
