"""The full life table (mx, qx, ax, lx, dx, Lx, Tx and ex), and its survival ratios."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from xmort.core.arguments import as_number
from xmort.core.labels import DEATHS, named
from xmort.core.result import Data, DataT, Result
from xmort.core.table import Table, concat_blocks
from xmort.errors import OptionError
from xmort.kernels import lifetable
from xmort.kernels.arrays import Floats, Ints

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
        A life table, counts or a forecast. It may start above age 0, and may be abridged.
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

    References
    ----------
    Andreev and Kingkade (2015), Average age at death in infancy and infant mortality level.
    Demographic Research 33.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> columns = table.mort.life_table()
    >>> list(columns)
    ['mx', 'qx', 'ax', 'lx', 'dx', 'Lx', 'Tx', 'ex']
    """
    conventions = _Conventions(
        radix=as_number(radix, "radix", above=0),
        ax=_fraction(ax, "ax"),
        infant_ax=_fraction(infant_ax, "infant_ax"),
        open_ex=None if open_ex is None else as_number(open_ex, "open_ex", above=0),
    )
    result = Result.parse(data)
    table = result.point
    if result.is_table:
        arrays = {name: conventions.column(table, name) for name in _COLUMNS}
        # They have the same labels, which need no aligning.
        columns = xr.Dataset({name: a.variable for name, a in arrays.items()}, arrays["qx"].coords)
    else:
        largest = result.paths or table
        dim, parts = largest.blocks({"year"} & {*largest.dims}, largest.deaths.size * len(_COLUMNS))
        blocks = (result.map(partial(Table.isel, positions=part)) for part in parts)
        columns = concat_blocks([_with_bounds(block, conventions) for block in blocks], dim)
    # The columns `dx` and `qx` can then be made a life table again, and lose nothing.
    columns = columns.assign_coords(table.open_group_coords())
    if open_ex is None:
        table.warn_if_open_age_is_low()
    columns.attrs = result.recipe.provenance() | conventions.describe(own_rate=table.own_rate)
    return columns


def qx_of(table: Table) -> xr.DataArray:
    """The column ``qx`` alone."""
    return _Conventions().column(table, "qx")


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

    def column(self, table: Table, name: str) -> xr.DataArray:
        column = named(table.per_age(self._values, name=name), name, *_COLUMNS[name])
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


def _with_bounds(result: Result, conventions: _Conventions) -> xr.Dataset:
    columns = {}
    for name in _COLUMNS:
        for part, values in result.derive(partial(conventions.column, name=name)).items():
            if part in ("lower", "upper"):
                values = values.assign_attrs(quantity="bound")
            columns[name if part == "point" else f"{name}_{part}"] = values
    return xr.Dataset({name: columns[name] for name in _COLUMNS} | columns)


def _fraction(value: float | None, name: str) -> float | None:
    if value is not None and not 0 < as_number(value, name) <= 1:
        raise OptionError(f"`{name}` is a fraction of the age group, above 0 and up to 1: {value}.")
    return value


def survival_ratios(data: DataT) -> DataT:
    """The share of each age group that is alive one step later, from each year's own table.

    At age x this is ``L(x+1) / L(x)``. The last closed group and the open group end the step
    together in the open group, so both get ``T(open) / T(last closed)``. Births during the step
    have the age -1, and the ratio ``L(0) / l(0)``.

    An abridged table gives steps as long as its groups: with five-year groups, ages 0 and 1 to 4
    are joined, and births have the age -5.

    Parameters
    ----------
    data
        A life table, counts or a forecast. If it starts above age 0, there are no births.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Ratios by the age at the start of the step. For a forecast, ``point`` and, if it has
        paths, ``lower`` and ``upper``.

    References
    ----------
    Preston, Heuveline and Guillot (2001), Demography, chapter 6.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> round(table.mort.survival_ratios().sel(age=65).item(), 2)
    0.99
    """
    return Result.parse(data).derive(_survival_ratios)


def _survival_ratios(table: Table) -> xr.DataArray:
    ages = table.ages
    step = int(np.diff(ages).max())
    starts = np.arange(ages[0], ages[-1] + 1, step)
    if starts[-1] != ages[-1] or not np.isin(starts, ages).all():
        raise OptionError(
            f"Survival ratios need age groups of one width, and these cannot be joined into "
            f"groups of {step} years. Split them first with mort.ungroup()."
        )
    table.warn_if_open_age_is_low()
    labels = np.append(-step, starts) if ages[0] == 0 else starts
    ratios = table.per_age(_ratios, labels, starts=starts)
    return named(ratios, "survival_ratio", f"share alive after a step of {step} years", "1")


def _ratios(deaths: Floats, ages: Ints, factor: Floats, starts: Ints) -> Floats:
    lived = lifetable.person_years(deaths, lifetable.ax_from_deaths(deaths, ages, factor), ages)
    before = np.add.reduceat(lived, np.searchsorted(ages, starts), axis=-1)
    after = np.concatenate([before[..., 1:], before[..., -1:]], axis=-1)
    births = before[..., :1] / (starts[1] - starts[0])
    before[..., -2:] = before[..., -2:].sum(axis=-1, keepdims=True)
    ratios = np.divide(after, before, out=np.zeros(before.shape), where=before != 0)
    return np.concatenate([births, ratios], axis=-1) if ages[0] == 0 else ratios
