"""Which years of a file have enough values to be used."""

import numpy as np
import xarray as xr

from xmort.core.labels import shortlist
from xmort.errors import DataWarning, warn
from xmort.io.options import option_text
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.untyped.convert.gaps import beyond_repair, places
from xmort.untyped.convert.rates import ends_open


def within_open_group(array: xr.DataArray) -> xr.DataArray:
    """Blank an open group that starts early, so that the ages in it are extrapolated."""
    if "open_age" not in array.coords:
        return array
    top = array["open_age"] if array.name != "lx" else array["open_age"] + 1
    kept = (array["age"] < top) | (array["open_age"] == array["age"][-1])
    return array.where(kept).drop_vars("open_age").assign_attrs(array.attrs)


def years_with_values(arrays: list[xr.DataArray], table: xr.DataArray | None) -> np.ndarray:
    """The curves that these arrays cover and ``table`` does not."""
    wanted = True if table is None else np.isnan(table.values[..., 0])
    if not np.any(wanted):
        return np.array(False)
    present = [~np.isnan(array.values).all(axis=-1) for array in arrays]
    if (lone := wanted & (present[0] != present[-1])).any():
        where = places(lone, arrays[0].isel(age=0, drop=True))
        warn(f"Years with only deaths or only exposures are left missing: {where}.", DataWarning)
    return wanted & present[0] & present[-1]


def advice_on_unmatched_counts(columns: xr.Dataset) -> str:
    """A sentence on what to do, if the deaths and the exposures are of different populations."""
    if not set(COUNTS) <= set(columns.data_vars):
        return ""
    for dim in (str(dim) for dim in columns.dims if dim not in ("sex", "year", "age")):
        deaths, exposure = (
            columns[name].dropna(dim, how="all")[dim].values.tolist() for name in COUNTS
        )
        if set(deaths).isdisjoint(exposure):
            advice = (
                "Add up the parts by giving their column's heading as sum_over= (--sum-over), or "
                "pick one column of deaths with columns= (--columns)"
                if dim == "population"
                else f"Add up the parts with {option_text('sum_over', dim)}"
            )
            return (
                f" The deaths are of {shortlist(map(repr, deaths))}, and the exposures of "
                f"{shortlist(map(repr, exposure))}. {advice}."
            )
    return ""


def repairable(arrays: list[xr.DataArray], wanted: np.ndarray) -> list[xr.DataArray]:
    """Only the ``wanted`` curves, less those with more gaps than can be filled."""
    first, last = arrays[0], arrays[-1]
    missing = np.isnan(first.values) | np.isnan(last.values)
    if len(arrays) == 2:
        missing |= last.values == 0
    elif first.name == "qx":
        missing &= ~np.logical_or.accumulate(first.values == 1, axis=-1)
    if missing.shape[-1] > 1 and ends_open(first) and first.name in ("qx", "mx", "deaths"):
        missing[..., -1] = missing[..., -2]
    hopeless = wanted & beyond_repair(missing, first["age"].values)
    if hopeless.any() and (wanted & ~hopeless).any():
        where = places(missing & hopeless[..., None], first)
        warn(f"Years with too few values of {last.name} are left missing: {where}.", DataWarning)
        wanted = wanted & ~hopeless
    return [array.copy(data=np.where(wanted[..., None], array, np.nan)) for array in arrays]
