"""Results as plain text tables on stdout."""

from typing import TYPE_CHECKING

import typer
import xarray as xr

from xmort.schema.results import settings_of

if TYPE_CHECKING:
    import pandas as pd


def print_table(frame: "pd.DataFrame", title: str = "", *, decimals: int = 3) -> None:
    """Print ``frame`` whole, with its index if that has a name."""
    if title:
        typer.echo(title)
    if any(frame.index.names):
        frame = frame.reset_index()
    text = frame.to_string(index=False, na_rep="-", float_format=lambda x: f"{x:,.{decimals}f}")
    typer.echo(text + "\n")


def seed_note(result: xr.Dataset | xr.DataArray) -> str:
    """The end of a title, if the result rests on random draws."""
    drew = "seed" in result.attrs and settings_of(result).get("levels") != []  # type: ignore[arg-type]
    return f", seed {result.attrs['seed']}" if drew else ""


def as_frame(results: xr.Dataset, *last: str) -> "pd.DataFrame":
    """A row for each combination of labels, the dimensions ``last`` varying fastest."""
    order = [dim for dim in results.dims if dim not in last] + list(last)
    return results.reset_coords(drop=True).to_dataframe(dim_order=order)
