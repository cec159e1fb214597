"""The full life table: mx, qx, ax, lx, dx, Lx, Tx and ex."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.kernels import lifetable
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.apply import Data, along_age, blocks, concat_blocks, named, tables_of
from xmort.lifetable.arguments import as_number
from xmort.lifetable.closing import warn_of_low_open_age
from xmort.schema.edits import RECORDS, without_stale_intervals
from xmort.schema.open_group import OPEN_FACTOR, keeps_own_rate, with_own_factor
from xmort.schema.results import derive, provenance_of, require_point, with_tables
from xmort.schema.table import DEATHS, as_life_table

_COLUMNS = {
    "mx": ("central death rate", "1/year"),
    "qx": ("probability of dying", "1"),
    "ax": ("years lived in the age group by those who die in it", "years"),
    "lx": ("survivors", "persons"),
    "dx": ("life-table deaths", "persons"),
    "Lx": ("person-years lived in the age group", "person-years"),
    "Tx": ("person-years lived from this age on", "person-years"),
    "ex": ("life expectancy", "years"),
}


def life_table(
    data: Data,
    *,
    radix: float = 100_000,
    ax: float | None = None,
    infant_ax: float | None = None,
    open_ex: float | None = None,
) -> xr.Dataset:
    """Every column of the life table.

    Parameters
    ----------
    data
        A life table or a forecast. It may start above age 0, and may be abridged.
    radix
        The number alive at the first age.
    ax
        The fraction of a closed age group that those who die in it have lived, infants apart. By
        default one half for single years, and a rule that allows for ageing in wider groups.
    infant_ax
        The same for the first year of life. By default the Andreev-Kingkade rule.
    open_ex
        The life expectancy in the open group. By default the table's own, if it was made from
        death rates or counts, and otherwise that of the extrapolated hazard.

    Returns
    -------
    xarray.Dataset
        ``mx``, ``qx``, ``ax``, ``lx``, ``dx``, ``Lx``, ``Tx`` and ``ex``. For a forecast these
        hold the point forecast, and its paths add ``qx_lower``, ``qx_upper`` and so on, each
        found path by path. Pass ``forecast.point`` to skip those, which take longer.
    """
    conventions = _Conventions(
        radix=as_number(radix, "radix", above=0),
        ax=_fraction(ax, "ax"),
        infant_ax=_fraction(infant_ax, "infant_ax"),
        open_ex=None if open_ex is None else as_number(open_ex, "open_ex", above=0),
    )
    if not isinstance(data, xr.Dataset):
        table = as_life_table(data)
        columns = xr.Dataset({name: conventions.column(table, name) for name in _COLUMNS})
    else:
        data = without_stale_intervals(data).drop_vars(RECORDS, errors="ignore")
        require_point(data)
        largest = data.get("paths", data["point"])
        dim, parts = blocks(largest, {"year"} & set(largest.dims), largest.size * len(_COLUMNS))
        columns = concat_blocks([_with_bounds(data.isel(part), conventions) for part in parts], dim)
        columns.attrs, table = provenance_of(data), with_own_factor(data["point"])
    if OPEN_FACTOR in table.coords:
        # The columns `dx` and `qx` can then be made a life table again, and lose nothing.
        kept = [name for name in (OPEN_FACTOR, "age_width") if name in table.coords]
        columns = columns.assign_coords({name: table[name].variable for name in kept})
    if open_ex is None:
        warn_of_low_open_age(int(columns["age"][-1]))
    return columns.assign_attrs(conventions.describe(own_rate=keeps_own_rate(table)))


def qx_of(table: xr.DataArray) -> xr.DataArray:
    """The column ``qx`` alone."""
    return _Conventions().column(as_life_table(table), "qx")


@dataclass(frozen=True)
class _Conventions:
    radix: float = 1.0
    ax: float | None = None
    infant_ax: float | None = None
    open_ex: float | None = None

    def describe(self, *, own_rate: bool) -> dict[str, float | str]:
        open_ex = "the open group's own rate" if own_rate else "extrapolated hazard"
        return {
            "radix": self.radix,
            "ax": "mid-year; wide groups allow for ageing" if self.ax is None else self.ax,
            "infant_ax": "Andreev-Kingkade" if self.infant_ax is None else self.infant_ax,
            "open_ex": open_ex if self.open_ex is None else self.open_ex,
        }

    def column(self, table: xr.DataArray, name: str) -> xr.DataArray:
        values = along_age(self._values, table, n_ages=table.sizes["age"], name=name)
        column = named(values, name, *_COLUMNS[name])
        return column.assign_attrs(quantity=DEATHS) if name == "dx" else column

    def _values(self, deaths: Floats, ages: Ints, factor: Floats, name: str) -> Floats:
        if name == "qx":
            return lifetable.qx_from_deaths(deaths)
        if name in ("dx", "lx"):
            return self.radix * (deaths if name == "dx" else lifetable.survivors(deaths))
        ax = self._ax(deaths, ages, factor)
        if name == "mx":
            return lifetable.mx_from_qx(lifetable.qx_from_deaths(deaths), ax, ages)
        if name == "ex":
            return lifetable.life_expectancy(deaths, ages, ax)
        if name in ("Lx", "Tx"):
            years = self.radix * lifetable.person_years(deaths, ax, ages)
            return years if name == "Lx" else lifetable.survivors(years)
        return ax

    def _ax(self, deaths: Floats, ages: Ints, factor: Floats) -> Floats:
        ax = lifetable.ax_from_deaths(deaths, ages, factor)
        infants = int(ages[1] == 1)
        if self.ax is not None:
            ax[..., infants:-1] = self.ax * np.diff(ages)[infants:]
        if self.infant_ax is not None:
            ax[..., :infants] = self.infant_ax
        if self.open_ex is not None:
            ax[..., -1] = self.open_ex
        ax[np.isnan(deaths[..., 0])] = np.nan
        return ax


def _with_bounds(result: xr.Dataset, conventions: _Conventions) -> xr.Dataset:
    checked = with_tables(result, **tables_of(result))
    columns = {}
    for name in _COLUMNS:
        derived = derive(checked, lambda table, name=name: conventions.column(table, name))  # type: ignore[misc]
        for part, values in derived.items():
            if part in ("lower", "upper"):
                values = values.assign_attrs(quantity="bound")
            columns[name if part == "point" else f"{name}_{part}"] = values
    return xr.Dataset({name: columns[name] for name in _COLUMNS} | columns)


def _fraction(value: float | None, name: str) -> float | None:
    if value is not None and not 0 < as_number(value, name) <= 1:
        raise OptionError(f"`{name}` is a fraction of the age group, above 0 and up to 1: {value}.")
    return value
