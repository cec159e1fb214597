"""Reading a yield curve from a text file, a workbook, or EIOPA's workbook of risk-free rates."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, OptionError, ReadError, warn
from xmort.io.options import FileOptions
from xmort.io.sources import sheets_in
from xmort.io.values import parse_number
from xmort.io.yield_curve_layout import CurveTable, find_curves
from xmort.kernels.arrays import Floats

# A sign that follows a figure, as in "Shock of 1%", is no unit.
_PERCENT = re.compile(r"(?<!\d)(?<!\d )(%|per ?cent|pct|prozent)", re.I)
_BASIS_POINTS = re.compile(r"(?<![\da-z])(?<!\d )(bps?\b|basis points)", re.I)
_HIGHEST_USUAL, _BEYOND_ANY_UNIT = 0.25, 1e6


def read_curve(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    sheet: str | None = None,
    percent: bool | None = None,
) -> xr.DataArray:
    """Read spot rates by maturity, to pass as ``rate`` to :func:`annuity` or a valuation.

    Parameters
    ----------
    path
        A text file or a workbook with a column of maturities and one or more of rates, such as
        EIOPA's term structures. Maturities are in years, unless they or their heading say months.
    column
        The heading of the rates, such as ``"Euro"``, if there are several. The error lists them.
    sheet
        The sheet to read. By default the only one with a curve, or the first of spot rates.
    percent
        Whether plain numbers are in percent. By default the heading or the title says so, and
        failing that their size does. A cell with its own ``%`` always is.

    Returns
    -------
    xarray.DataArray
        Rates as fractions, by ``maturity`` in years.
    """
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if percent not in (None, True, False):
        raise OptionError(f"`percent` must be True or False, not {percent!r}.")
    table = find_curves(list(sheets_in(path, FileOptions())), str(path), sheet)
    position = table.rate_column(column)
    maturities = table.maturities(position)
    rates = _rates(table, list(maturities), position, percent)
    parts = Path(path).name, table.grid.name, table.heading(position)
    curve = xr.DataArray(rates, {"maturity": list(maturities.values())}, name="rate")
    curve["maturity"].attrs = {"units": "years"}
    source = ", ".join(filter(None, parts))
    return curve.sortby("maturity").assign_attrs(long_name="spot rate", source=source)


def _rates(table: CurveTable, rows: list[int], column: int, percent: bool | None) -> Floats:
    grid = table.grid
    texts = [grid.text(row, column) for row in rows]
    # No rate is in the thousands, so a comma can only be a decimal mark.
    rates = np.array([parse_number(text.replace(",", ".")) for text in texts], dtype=float)

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            raise ReadError(f"{grid.place(rows[at], column)}: {texts[at]!r} {cause}.")

    refuse(~(np.abs(rates) < _BEYOND_ANY_UNIT), "is not a rate")
    plain = np.array([not re.search("[%\uff05‰]", text) for text in texts]) & (rates != 0)
    sizes = np.abs(rates[plain])
    divisor = _stated_divisor(table, column, percent, sizes.max()) if sizes.size else 1
    if divisor is None and 1 <= sizes.max() < 100 and np.median(sizes) >= _HIGHEST_USUAL:
        divisor = 100
        warn(
            f"{grid.label}: rates as large as {sizes.max():g} are taken to be in percent. To "
            "confirm it, put % in their heading.",
            DataWarning,
        )
    if divisor is None:
        refuse(
            plain & (np.abs(rates) >= _HIGHEST_USUAL),
            "may be a fraction, in percent or in basis points. Put % or bp in the heading, or give "
            "percent=False for fractions",
        )
    elif divisor > 1:
        # Rounding makes 1.1 in percent the same float as 0.011.
        rates[plain] = (rates[plain] / divisor).round(15)
    refuse(np.abs(rates) >= 1, "means 100% a year or more")
    if re.search("continuous", f"{table.title()} {table.above(column)}", re.I):
        warn(f"{grid.label} has continuous rates: pass them as `force`, not `rate`.", DataWarning)
    return rates


def _stated_divisor(
    table: CurveTable, column: int, percent: bool | None, largest: float
) -> int | None:
    """What plain numbers are divided by, if the caller or the file says."""
    if percent is not None or table.is_eiopa:
        return 100 if percent else 1
    for text in (table.above(column), table.title()):
        if _BASIS_POINTS.search(text):
            return 10_000
        if _PERCENT.search(text):
            if largest < _HIGHEST_USUAL:
                warn(
                    f"{table.grid.label} says that its rates are in percent, so none is above "
                    f"{largest:g}%. If they are fractions, remove the unit, or give percent=False.",
                    DataWarning,
                )
            return 100
    return None
