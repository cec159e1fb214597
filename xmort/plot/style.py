"""Colours, axis labels and legends that all the pictures share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which stays distinct under colour blindness, without its pale yellow.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>PX"
SEX_COLOURS = {"female": PALETTE[1], "male": PALETTE[0], "total": PALETTE[2]}
GREY, DARK_GREY = "#c4c4c4", "#555555"


def colour(position: int) -> str:
    return PALETTE[position % len(PALETTE)]


def as_text(label: object) -> str:
    """A user's label, safe from matplotlib's reading of dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def value_label(array: xr.DataArray) -> str:
    """``Life expectancy at 65 (years)``, from the array's attributes."""
    label = str(array.attrs.get("long_name", array.name or "value"))
    label = label if "transform" in array.attrs else capitalised(label)
    if array.attrs.get("quantity") == "ex" and "age" in array.coords and array["age"].ndim == 0:
        label += f" at {array['age'].item() or 'birth'}"
    units = array.attrs.get("units", "1")
    units = "per year" if units == "year-1" else units
    return as_text(label if units == "1" else f"{label} ({units})")


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="#e8e8e8", linewidth=0.7)
    ax.set_axisbelow(True)


def whole_ticks(axis: Axis) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter("{x:.0f}")


def percent_ticks(axis: Axis) -> None:
    """Show shares as percentages. The artists keep the shares."""
    axis.set_major_formatter(lambda share, _: f"{round(100 * share, 10) + 0:g}%")


def add_legend(ax: Axes, handles: Iterable[Artist], title: str | None = None) -> None:
    handles = list(handles)
    if handles:
        labels = [str(handle.get_label()) for handle in handles]
        ax.legend(
            handles,
            labels,
            title=title,
            edgecolor="none",
            fontsize="small",
            title_fontsize="small",
            ncols=1 + len(handles) // 9,
        )
