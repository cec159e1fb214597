"""The parts that a page is made of, and writing it as one HTML file."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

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
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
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
