"""From a file's own columns to a life table, or to deaths and exposures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xmort.core.counts import Counts
from xmort.core.labels import ends_open, places, shortlist, spans
from xmort.core.plausibility import OLD_AGE, warn_if_implausible
from xmort.core.rates import beyond_repair, check_values, convert_mx, convert_qx, refuse
from xmort.core.table import Table
from xmort.errors import ReadError, TableError, warn
from xmort.io.life_tables.assemble import by_birth_year, is_by_cohort
from xmort.io.life_tables.checks import (
    warn_if_at_odds,
    with_open_group,
    with_precise_rates,
    with_rate_checked,
    with_scale_checked,
)
from xmort.io.life_tables.options import Settings
from xmort.io.life_tables.records import Advice
from xmort.io.options import option_text
from xmort.io.vocabulary.words import COUNTS, LONG_NAMES
from xmort.kernels.lifetable import survivors

# Rounding each age's deaths to whole numbers moves their total by less than this share.
_ROUNDING = 1e-3
# So few outlive this age that the rest of a cohort's life can be extrapolated.
_EXTINCT_AGE = 100
_REMEDIES = {
    "deaths": "Pass both files together; or, if these are a life table's deaths, quantity='dx'.",
    "exposure": "Pass the file of deaths with it.",
}


def life_table_of(columns: xr.Dataset, name: str, settings: Settings) -> tuple[Table, list[str]]:
    """The life table, each year from the best quantity that it has, and the quantities used."""
    if is_by_cohort(columns):
        columns = _without_living_cohorts(columns, name)
    if settings.scale is None:
        columns = with_scale_checked(columns, name)
    if {"qx", "mx"}.isdisjoint([*settings.roles, *settings.headings]):
        columns = with_rate_checked(columns, name)
    columns, finer = with_precise_rates(columns, name)
    table: Table | None = None
    used: list[str] = []
    for needs, convert in _ROUTES.items():
        if set(needs) <= set(columns.data_vars):
            arrays = [_within_open_group(columns[quantity]) for quantity in needs]
            if (wanted := _years_with_values(arrays, table)).any():
                part = convert(*_repairable(arrays, wanted))
                table, used = part if table is None else _merged(table, part), [*used, *needs]
    if table is None or np.isnan(table.deaths.values[..., 0]).all():
        raise ReadError(
            f"{name} has no year with values at enough ages to make a life table."
            + _advice_on_unmatched_counts(columns)
        )
    # The converters of rates and counts have taken the open group's rate from their own columns.
    if set(columns.data_vars) not in ({"mx"}, set(COUNTS)) or "open_age" in columns.coords:
        table = with_open_group(table, columns)
    warn_if_implausible(table.deaths, name)
    warn_if_at_odds(table, columns, name)
    return table, list(dict.fromkeys(used + finer))


def check_usable(columns: xr.Dataset, name: str, advice: Advice | None) -> None:
    """Refuse columns that are not enough for a life table."""
    if is_by_cohort(columns) and "year" not in columns.dims:
        raise ReadError(
            f"{name} is a cohort table with no year of birth, and would pass for a period table. "
            "xmort.read_table gives its columns."
        )
    if not any(set(needs) <= set(columns.data_vars) for needs in _ROUTES):
        held = " and ".join(LONG_NAMES[str(quantity)] for quantity in columns)
        remedies = (_REMEDIES[quantity] for quantity in COUNTS if quantity in columns)
        raise ReadError(
            f"{name} holds only {held}. A life table needs qx, mx, lx or dx, or deaths with "
            f"exposures. {advice or next(remedies, 'xmort.read_table gives these values.')}"
        )


def _without_living_cohorts(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Blank the cohorts that were last seen in the latest year, with years of life to go."""
    ages, known = columns["age"], columns.to_dataarray().notnull().any("variable")
    last_age = ages.where(known, -1).max("age")
    last_seen = (columns["year"] + last_age).where(last_age >= 0)
    is_latest = last_seen >= last_seen.max("year") - 1
    living = is_latest & (last_age < min(_EXTINCT_AGE, int(ages[-1])))
    if living.any():
        born = columns["year"].broadcast_like(living).values[living.values]
        warn(
            f"{name}: the cohorts born in {spans(born)} are still alive, "
            "and are left missing. To complete them, pass xmort.read_table of this file as "
            "`observed` to a forecast's mort.cohort."
        )
    return columns.where(~living).drop_attrs()


def _merged(table: Table, part: Table) -> Table:
    """Fill the missing years of ``table``, pooling an open group that only one of them has."""
    if np.isnan(part.deaths.values).all():
        return table
    last = min(len(table.ages), len(part.ages)) - 1
    first, second = (
        np.concatenate([deaths[..., :last], survivors(deaths)[..., [last]]], axis=-1)
        for deaths in (table.deaths.values, part.deaths.values)
    )
    merged = np.where(np.isnan(first), second, first)
    return replace(table, deaths=table.deaths.isel(age=slice(last + 1)).copy(data=merged))


def _from_qx(qx: np.ndarray, like: xr.DataArray) -> Table:
    """The table of these probabilities, whose last says whether the last group is open."""
    return convert_qx(like.copy(data=qx).drop_vars("age_width").drop_attrs(deep=False))


def _from_mx(mx: xr.DataArray) -> Table:
    last = mx.values[..., -1]
    if (last == 1).any() and (last[~np.isnan(last)] == 1).all():
        warn(
            "The last death rate is always exactly 1, as a probability of dying would be. If these "
            "are probabilities, pass quantity='qx' (--quantity qx)."
        )
    return convert_mx(mx)


def _from_px(px: xr.DataArray) -> Table:
    values = px.values[~np.isnan(px.values[..., 0])]
    if values.size and (values[:, 0] == 1).all() and not (np.diff(values) > 0).any():
        raise TableError(
            "The probabilities of surviving start at 1 and only fall, as survivors do. If they "
            f"count from the first age, pass {option_text('quantity', 'lx')}."
        )
    return _from_qx(1 - px.values, px)


def _from_lx(lx: xr.DataArray) -> Table:
    check_values(lx, "lx")
    alive = lx.values
    later = np.concatenate([alive[..., 1:], np.zeros_like(alive[..., :1])], axis=-1)
    refuse(later > alive, lx, "The number of survivors, `lx`, rises")
    refuse(alive[..., :1] == 0, lx.isel(age=[0]), "There are no survivors")
    radices = alive[..., 0][~np.isnan(alive[..., 0])]
    if lx["age"][0] == 0 and not np.allclose(radices, radices[:1], rtol=1e-6):
        warn(
            "`lx` at age 0 differs from table to table, as a radix does not. If these are the "
            "person-years `Lx` or a population, the results are wrong."
        )
    with np.errstate(invalid="ignore"):
        qx = np.where(alive == 0, 1, 1 - later / alive)
    return _from_qx(qx, lx)


def _from_dx(dx: xr.DataArray) -> Table:
    check_values(dx, "dx")
    missing = np.isnan(dx.values)
    refuse(missing & ~missing.all(axis=-1, keepdims=True), dx, "`dx` is missing")
    totals = dx.values.sum(axis=-1, keepdims=True)
    refuse(totals == 0, dx.isel(age=[0]), "There are no deaths at any age")
    lowest, highest = np.nanmin(totals), np.nanmax(totals)
    radix = 10 ** np.ceil(np.log10(highest * (1 - _ROUNDING)))
    deaths = dx.values
    if highest > lowest * (1 + _ROUNDING) or 0.9 < highest / radix < 1 - _ROUNDING:
        if lowest < radix / 3 or dx["age"][-1] < OLD_AGE:
            raise TableError(
                f"The yearly totals of `dx` run from {lowest:.6g} to {highest:.6g}, but a life "
                "table's are constant. If these are counts of deaths, pass the exposures too."
            )
        warn(
            f"`dx` adds up to less than {radix:,.0f}; the rest were taken to outlive the last age."
        )
        deaths = np.concatenate([deaths, np.maximum(radix - totals, 0)], axis=-1)
    alive = survivors(deaths)[..., : dx.sizes["age"]]
    with np.errstate(invalid="ignore"):
        return _from_qx(np.where(alive == 0, 1, dx.values / alive), dx)


_ROUTES: dict[tuple[str, ...], Callable[..., Table]] = {
    ("qx",): convert_qx,
    ("deaths", "exposure"): lambda *counts: Counts.of(*counts).to_table(check=False),
    ("mx",): _from_mx,
    ("px",): _from_px,
    ("lx",): _from_lx,
    ("dx",): _from_dx,
}
"""The ways to a life table, the most exact first."""


def counts_in(columns: xr.Dataset, name: str, advice: Advice | None) -> xr.Dataset:
    """The deaths and exposures. Either follows from the other and the death rate."""
    rate, deaths, exposure = map(columns.get, ("mx", *COUNTS))
    if rate is not None and deaths is None and exposure is not None:
        columns = columns.assign(deaths=(rate * exposure).where(exposure != 0, 0))
    elif rate is not None and exposure is None and deaths is not None:
        columns = columns.assign(exposure=deaths / rate.where(rate > 0))
    if not set(COUNTS) <= set(columns.data_vars):
        held = ", ".join(map(str, columns.data_vars))
        remedy = advice or "Pass the two files together. xmort.read takes life tables."
        raise ReadError(f"{name} holds {held}, and not both deaths and exposures. {remedy}")
    if "open_age" in columns.coords:
        warn(
            f"{name}: some counts end in an open group at {int(columns['open_age'].min())}+, "
            "before the others do. Those years are left missing from that age on."
        )
    arrays = [_within_open_group(columns[quantity].rename(quantity)) for quantity in COUNTS]
    for array in arrays:
        check_values(array, str(array.name))
    wanted = _years_with_values(arrays, None)
    if not wanted.any():
        remedy = _advice_on_unmatched_counts(columns)
        raise ReadError(f"{name} has no year with both deaths and exposures.{remedy}")
    counts = xr.Dataset(attrs=columns.attrs)
    for quantity, array in zip(COUNTS, _repairable(arrays, wanted), strict=True):
        array.attrs = {"quantity": quantity, "long_name": LONG_NAMES[quantity]}
        counts[quantity] = array
    # Only the very old die at more than one a year of exposure.
    young = counts.sel(age=counts.age < OLD_AGE)
    deaths, exposure = (young[quantity].sum() for quantity in COUNTS)
    if deaths > exposure > 0:
        warn(
            f"{name} has more deaths than years of exposure. If the exposure is in thousands, "
            "say so in its heading, as in 'Population (thousands)'."
        )
    return by_birth_year(counts) if is_by_cohort(columns) else counts


def _within_open_group(array: xr.DataArray) -> xr.DataArray:
    """Blank an open group that starts early, so that the ages in it are extrapolated."""
    if "open_age" not in array.coords:
        return array
    top = array["open_age"] if array.name != "lx" else array["open_age"] + 1
    kept = (array["age"] < top) | (array["open_age"] == array["age"][-1])
    return array.where(kept).drop_vars("open_age").assign_attrs(array.attrs)


def _years_with_values(arrays: list[xr.DataArray], table: Table | None) -> np.ndarray:
    """The curves that these arrays cover and ``table`` does not."""
    wanted = True if table is None else np.isnan(table.deaths.values[..., 0])
    if not np.any(wanted):
        return np.array(False)
    present = [~np.isnan(array.values).all(axis=-1) for array in arrays]
    if (lone := wanted & (present[0] != present[-1])).any():
        where = places(lone, arrays[0].isel(age=0, drop=True))
        warn(f"Years with only deaths or only exposures are left missing: {where}.")
    return wanted & present[0] & present[-1]


def _advice_on_unmatched_counts(columns: xr.Dataset) -> str:
    """A sentence on what to do, if the deaths and the exposures are of different populations."""
    if not set(COUNTS) <= set(columns.data_vars):
        return ""
    for dim in (str(dim) for dim in columns.dims if dim not in ("sex", "year", "age")):
        deaths, exposure = (columns[q].dropna(dim, how="all")[dim].values.tolist() for q in COUNTS)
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


def _repairable(arrays: list[xr.DataArray], wanted: np.ndarray) -> list[xr.DataArray]:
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
        warn(f"Years with too few values of {last.name} are left missing: {where}.")
        wanted = wanted & ~hopeless
    return [array.copy(data=np.where(wanted[..., None], array, np.nan)) for array in arrays]
