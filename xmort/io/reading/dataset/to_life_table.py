"""From a file's own columns to a life table."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xmort.core.labels import spans
from xmort.core.plausibility import warn_if_implausible
from xmort.errors import DataWarning, ReadError, TableError, warn
from xmort.io.reading.dataset.assemble import by_birth_year, is_by_cohort
from xmort.io.reading.dataset.cross_checks import warn_if_at_odds, with_rate_checked
from xmort.io.reading.dataset.gaps import (
    advice_on_unmatched_counts,
    repairable,
    within_open_group,
    years_with_values,
)
from xmort.io.reading.dataset.open_group import with_open_group
from xmort.io.reading.dataset.precision import with_precise_rates, with_scale_checked
from xmort.io.reading.vocabulary.quantities import COUNTS, LONG_NAMES
from xmort.kernels.lifetable import survivors
from xmort.schema.table import label_table
from xmort.untyped.convert.counts import convert_counts
from xmort.untyped.convert.gaps import OLD_AGE
from xmort.untyped.convert.rates import check_values, convert_mx, convert_qx, refuse

# Rounding each age's deaths to whole numbers moves their total by less than this share.
_ROUNDING = 1e-3
# So few outlive this age that the rest of a cohort's life can be extrapolated.
_EXTINCT_AGE = 100


def life_table_of(columns: xr.Dataset, name: str, advice: str) -> tuple[xr.DataArray, list[str]]:
    """The life table, each year from the best quantity that it has, and the quantities used."""
    _check_usable(columns, name, advice)
    if is_cohort := is_by_cohort(columns):
        columns = _without_living_cohorts(columns, name)
    columns = with_rate_checked(with_scale_checked(columns, name), name)
    columns, finer = with_precise_rates(columns, name)
    table: xr.DataArray | None = None
    used: list[str] = []
    for needs, convert in _ROUTES.items():
        if not set(needs) <= set(columns.data_vars):
            continue
        arrays = [within_open_group(columns[quantity]) for quantity in needs]
        wanted = years_with_values(arrays, table)
        if wanted.any():
            part = convert(*repairable(arrays, wanted))
            table = part if table is None else _merged(table, part)
            used += needs
    if table is None or np.isnan(table.values[..., 0]).all():
        raise ReadError(
            f"{name} has no year with values at enough ages to make a life table."
            + advice_on_unmatched_counts(columns)
        )
    # The converters of rates and counts have taken the open group's rate from their own columns.
    if set(columns.data_vars) not in ({"mx"}, set(COUNTS)) or "open_age" in columns.coords:
        table = with_open_group(table, columns)
    warn_if_implausible(table, name)
    warn_if_at_odds(table, columns, name)
    return by_birth_year(table) if is_cohort else table, list(dict.fromkeys(used + finer))


def _check_usable(columns: xr.Dataset, name: str, advice: str) -> None:
    if is_by_cohort(columns) and "year" not in columns.dims:
        raise ReadError(
            f"{name} is a cohort table with no year of birth, and would pass for a period table. "
            "xmort.read_table gives its columns."
        )
    if any(set(needs) <= set(columns.data_vars) for needs in _ROUTES):
        return
    held = " and ".join(LONG_NAMES[str(quantity)] for quantity in columns)
    if "deaths" in columns:
        advice = (
            advice
            or "Pass both files together; or, if these are a life table's deaths, quantity='dx'."
        )
    elif "exposure" in columns:
        advice = advice or "Pass the file of deaths with it."
    raise ReadError(
        f"{name} holds only {held}. A life table needs qx, mx, lx or dx, or deaths with "
        f"exposures. {advice or 'xmort.read_table gives these values.'}"
    )


def _without_living_cohorts(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Blank the cohorts that were last seen in the latest year, with years of life to go."""
    ages, known = columns["age"], columns.to_dataarray().notnull().any("variable")
    last_age = ages.where(known, -1).max("age")
    last_seen = (columns["year"] + last_age).where(last_age >= 0)
    living = (last_age < min(_EXTINCT_AGE, int(ages[-1]))) & (
        last_seen >= last_seen.max("year") - 1
    )
    if living.any():
        born = columns["year"].broadcast_like(living).values[living.values]
        warn(
            f"{name}: the cohorts born in {spans(born)} are still alive, "
            "and are left missing. To complete them, pass xmort.read_table of this file as "
            "`observed` to a forecast's mort.cohort.",
            DataWarning,
        )
    return columns.where(~living).drop_attrs()


def _merged(table: xr.DataArray, part: xr.DataArray) -> xr.DataArray:
    """Fill the missing years of ``table``, pooling an open group that only one of them has."""
    if np.isnan(part.values).all():
        return table
    count = min(table.sizes["age"], part.sizes["age"])
    first, second = (
        np.concatenate([t.values[..., : count - 1], survivors(t.values)[..., [count - 1]]], axis=-1)
        for t in (table, part)
    )
    merged = np.where(np.isnan(first), second, first)
    return label_table(table.isel(age=slice(count)).copy(data=merged))


def _as_qx(values: np.ndarray, like: xr.DataArray) -> xr.DataArray:
    """``like`` with probabilities for values, whose last says whether the last group is open."""
    qx = like.copy(data=values).drop_vars("age_width")
    return qx.drop_attrs(deep=False)


def _from_mx(mx: xr.DataArray) -> xr.DataArray:
    last = mx.values[..., -1]
    if (last == 1).any() and (last[~np.isnan(last)] == 1).all():
        warn(
            "The last death rate is always exactly 1, as a probability of dying would be. If these "
            "are probabilities, pass quantity='qx' (--quantity qx).",
            DataWarning,
        )
    return convert_mx(mx)


def _from_px(px: xr.DataArray) -> xr.DataArray:
    values = px.values[~np.isnan(px.values[..., 0])]
    if values.size and (values[:, 0] == 1).all() and not (np.diff(values) > 0).any():
        warn(
            "The probabilities of surviving start at 1 and only fall, so they were taken to be "
            "counted from the first age, as `lx` is.",
            DataWarning,
        )
        return _from_lx(px)
    return convert_qx(_as_qx(1 - px.values, px))


def _from_lx(lx: xr.DataArray) -> xr.DataArray:
    check_values(lx, "lx")
    alive = lx.values
    later = np.concatenate([alive[..., 1:], np.zeros_like(alive[..., :1])], axis=-1)
    refuse(later > alive, lx, "The number of survivors, `lx`, rises")
    refuse(alive[..., :1] == 0, lx.isel(age=[0]), "There are no survivors")
    radices = alive[..., 0][~np.isnan(alive[..., 0])]
    if lx["age"][0] == 0 and not np.allclose(radices, radices[:1], rtol=1e-6):
        warn(
            "`lx` at age 0 differs from table to table, as a radix does not. If these are the "
            "person-years `Lx` or a population, the results are wrong.",
            DataWarning,
        )
    with np.errstate(invalid="ignore"):
        qx = np.where(alive == 0, 1, 1 - later / alive)
    return convert_qx(_as_qx(qx, lx))


def _from_dx(dx: xr.DataArray) -> xr.DataArray:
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
            f"`dx` adds up to less than {radix:,.0f}; the rest were taken to outlive the last age.",
            DataWarning,
        )
        deaths = np.concatenate([deaths, np.maximum(radix - totals, 0)], axis=-1)
    alive = survivors(deaths)[..., : dx.sizes["age"]]
    with np.errstate(invalid="ignore"):
        return convert_qx(_as_qx(np.where(alive == 0, 1, dx.values / alive), dx))


_ROUTES: dict[tuple[str, ...], Callable[..., xr.DataArray]] = {
    ("qx",): convert_qx,
    ("deaths", "exposure"): convert_counts,
    ("mx",): _from_mx,
    ("px",): _from_px,
    ("lx",): _from_lx,
    ("dx",): _from_dx,
}
"""The ways to a life table, the most exact first."""
