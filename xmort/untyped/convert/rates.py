"""Life tables from probabilities of dying and from death rates."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xmort.core.labels import spans
from xmort.core.plausibility import warn_if_implausible
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_mx
from xmort.schema.open_group import (
    OPEN_FACTOR,
    has_open_factor,
    keeps_own_rate,
    open_factor,
    with_open_factor,
    without_open_factors,
)
from xmort.schema.table import label_table, sort_labels
from xmort.untyped.convert.gaps import (
    LONGEST_GAP,
    OLD_AGE,
    beyond_repair,
    closed_widths,
    filled,
    places,
    report_filled,
)
from xmort.untyped.convert.open_rate import with_open_rate

HIGHEST_RATE = 2.0
"""A death rate above this before old age means rates per 1,000 or per 100,000."""
# A last qx that was computed as dx / lx can miss 1 by this much.
_ROUNDING = 1e-12
# A table with fewer age groups is an exercise, and is not held to human mortality.
_FEWEST_CHECKED_AGES = 6


def from_qx(qx: xr.DataArray) -> xr.DataArray:
    """Make a life table from probabilities of dying.

    Parameters
    ----------
    qx
        The probability of dying within each age group, with an ``age`` dimension of group
        starts and any others. Where the last is below 1, an open group is added for the
        survivors. Chunked input stays lazy; if it has no ``age_width`` coordinate to say
        whether the last group is open, that one age is computed to find out.

    Returns
    -------
    xarray.DataArray
        Shares of deaths that sum to 1 over age. A year with no values stays missing. Missing
        ages from 80 on, and gaps of up to three age groups, are filled with a warning.
    """
    return convert_qx(qx, check=True)


def from_mx(mx: xr.DataArray) -> xr.DataArray:
    """Make a life table from central death rates.

    Parameters
    ----------
    mx
        Deaths per person-year, with an ``age`` dimension of group starts and any others. The
        last group is open, unless an ``age_width`` coordinate says that it is not: then an
        open group is added for the survivors. An open group that starts before 110 keeps its
        rate. Chunked input stays lazy.

    Returns
    -------
    xarray.DataArray
        Shares of deaths that sum to 1 over age. A year with no values stays missing. Missing
        ages from 80 on, and gaps of up to three age groups, are filled with a warning.
    """
    return convert_mx(mx, check=True)


def convert_qx(qx: xr.DataArray, *, check: bool = False) -> xr.DataArray:
    """`from_qx`, which warns of implausible values only if ``check``."""
    qx = checked_labels(qx, "qx")
    is_open = ends_open(qx) if "age_width" in qx.coords else not has_survivors(qx)
    table = convert(_qx_block, qx, add_open=not is_open, name="`qx`" if check else None)
    if not (is_open and OPEN_FACTOR in qx.coords):
        return table
    # The qx of a life table bring its open group's rate with them.
    return with_open_factor(table, open_factor(qx), own_rate=keeps_own_rate(qx))


def convert_mx(mx: xr.DataArray, *, check: bool = False) -> xr.DataArray:
    """`from_mx`, which warns of implausible values only if ``check``."""
    mx = checked_labels(mx, "mx")
    name = "`mx`" if check else None
    return convert(_mx_block, mx, add_open=not ends_open(mx), name=name, open_rates=_last_rate)


def checked_labels(data: object, quantity: str) -> xr.DataArray:
    """``data`` with checked and sorted labels and age last, unless it holds another quantity."""
    if not isinstance(data, xr.DataArray):
        raise TableError(f"`{quantity}` must be a DataArray, not a {type(data).__name__}.")
    if (held := data.attrs.get("quantity", quantity)) != quantity:
        raise TableError(
            f"This array holds {held}, not {quantity}. If you have converted it, drop its "
            "`quantity` attribute."
        )
    if data.attrs.get("basis") == "cohort":
        warn(f"`{quantity}` is from a cohort table: its years are years of birth.", DataWarning)
    data = sort_labels(data).transpose(..., "age")
    if data.sizes["age"] < 2:
        raise TableError("A life table needs at least two age groups.")
    if "age_width" in data.coords:
        if data["age_width"].dims != ("age",):
            raise TableError("`age_width` must vary by age alone.")
        ages = data["age"].values
        if (gaps := data["age_width"].values[:-1] != np.diff(ages)).any():
            raise TableError(
                f"`{quantity}` has a gap after age {spans(ages[:-1][gaps])}: the group does not "
                "end where the next one starts."
            )
    return data


def has_survivors(qx: xr.DataArray) -> bool:
    """Whether anyone outlives the last age group."""
    return bool((qx.variable.isel(age=-1).data < 1 - _ROUNDING).any())


def ends_open(data: xr.DataArray) -> bool:
    """Whether the last age group is open, as it is when nothing says otherwise."""
    return "age_width" not in data.coords or bool(np.isinf(data["age_width"].values[-1]))


def convert(
    kernel: Callable[..., Floats],
    *arrays: xr.DataArray,
    add_open: bool,
    name: str | None,
    open_rates: Callable[..., xr.DataArray] | None = None,
) -> xr.DataArray:
    """Apply ``kernel(*blocks, ages)``, which gives deaths at the result's ages, lazily if needed.

    The blocks keep their labels, so that errors and warnings can name a place. ``open_rates`` of
    the blocks gives the death rate of their last group. With a ``name`` for the input, implausible
    values get a warning.
    """
    first = without_open_factors(arrays[0])
    ages = first["age"].values
    if add_open:
        width = first["age_width"].values if "age_width" in first.coords else closed_widths(ages)
        ages, open_rates = np.append(ages, ages[-1] + int(width[-1])), None

    def apply(*blocks: xr.DataArray) -> xr.DataArray:
        blocks = tuple(block.astype(float) for block in blocks)
        labels = blocks[0].isel(age=0, drop=True).coords
        deaths = xr.DataArray(kernel(*blocks, ages), labels, first.dims).assign_coords(age=ages)
        table = label_table(deaths)
        if open_rates is not None and has_open_factor(table):
            table = with_open_rate(table, open_rates(*blocks))
        if name is not None and len(ages) >= _FEWEST_CHECKED_AGES:
            warn_if_implausible(table, name)
        return table

    def as_variables(*blocks: xr.DataArray) -> xr.Dataset:
        table = apply(*blocks)
        deaths = table.reset_coords(drop=True).drop_attrs(deep=False)
        return xr.Dataset({"deaths": deaths, "factor": open_factor(table)})

    plain = [array.reset_coords(drop=True) for array in arrays]
    other_coords = first.isel(age=0, drop=True).coords
    if all(array.chunks is None for array in arrays):
        return apply(*plain).assign_coords(other_coords)
    lazy = xr.unify_chunks(*(array.chunk(age=-1) for array in plain))
    curves = lazy[0].isel(age=0, drop=True).astype(float).drop_attrs(deep=False)
    deaths = curves.expand_dims(age=ages, axis=-1).chunk(age=-1)
    template = xr.Dataset({"deaths": deaths, "factor": curves})
    found = xr.map_blocks(as_variables, lazy[0], lazy[1:], template=template)
    table = label_table(found["deaths"].assign_coords(other_coords))
    return table if open_rates is None else with_open_factor(table, found["factor"])


def refuse(bad: Bools, like: xr.DataArray, problem: str, advice: str = "") -> None:
    """Raise if any cell is ``bad``, naming the places."""
    if bad.any():
        raise TableError(f"{problem} at {places(bad, like)}.{advice}")


def check_values(data: xr.DataArray, name: str) -> None:
    """Refuse negative and infinite values."""
    refuse(np.isinf(data.values), data, f"`{name}` is infinite")
    refuse(data.values < 0, data, f"`{name}` is negative")


def deaths_from_rates(rates: Floats, like: xr.DataArray, ages: Ints) -> Floats:
    """Deaths at ``ages`` from death rates at the ages of ``like``, with gaps filled."""
    if len(ages) > like.sizes["age"]:
        rates = np.concatenate([_completed(rates, like, "death rates"), rates[..., -1:]], axis=-1)
    else:
        # Everyone in the open group dies there, whatever its rate.
        closed = _completed(rates[..., :-1], like.isel(age=slice(-1)), "death rates")
        rates = np.concatenate([closed, rates[..., -1:]], axis=-1)
    return _shares(np.minimum(qx_from_mx(rates, ages), 1))


def _last_rate(mx: xr.DataArray) -> xr.DataArray:
    return mx.isel(age=-1)


def _mx_block(mx: xr.DataArray, ages: Ints) -> Floats:
    check_values(mx, "mx")
    refuse(
        (mx.values > HIGHEST_RATE) & (mx["age"].values < OLD_AGE),
        mx,
        f"`mx` is above {HIGHEST_RATE:g} before age {OLD_AGE}",
        " If the rates are per 1,000 or per 100,000, divide them by that (`scale=` in xmort.read).",
    )
    return deaths_from_rates(mx.values, mx, ages)


def _qx_block(qx: xr.DataArray, ages: Ints) -> Floats:
    check_values(qx, "qx")
    refuse(
        qx.values > 1 + _ROUNDING,
        qx,
        "`qx` is above 1",
        " If it is per 1,000 or per 100,000, divide it by that (`scale=` in xmort.read).",
    )
    closed = qx.isel(age=slice(len(ages) - 1))
    values = np.minimum(closed.values, 1)
    if _has_gaps(np.isnan(values)):
        # Nobody is left once q has reached 1, so the values above it do not matter.
        values = np.where(np.logical_or.accumulate(values == 1, axis=-1), 1, values)
        missing = np.isnan(values)
        widths = np.diff(ages)
        with np.errstate(divide="ignore"):
            hazards = _completed(-np.log1p(-values) / widths, closed, "probabilities of dying")
        values = np.where(missing, -np.expm1(-hazards * widths), values)
    return _shares(np.concatenate([values, np.ones_like(values[..., :1])], axis=-1))


def _has_gaps(missing: Bools) -> bool:
    return bool((missing != missing[..., :1]).any())


def _completed(rates: Floats, like: xr.DataArray, what: str) -> Floats:
    missing, ages = np.isnan(rates), like["age"].values
    if not _has_gaps(missing):
        return rates
    rates = filled(rates, ages)
    unfilled = np.isnan(rates).any(axis=-1) & ~missing.all(axis=-1)
    refuse(
        missing & (beyond_repair(missing, ages) | unfilled)[..., None],
        like,
        f"Too many {what} are missing",
        f" Only ages from {OLD_AGE} on and gaps of up to {LONGEST_GAP} age groups are filled. "
        "Supply the values, or set the whole year to NaN to have it interpolated.",
    )
    report_filled(what, missing, like)
    return rates


def _shares(qx: Floats) -> Floats:
    qx[..., -1] = 1
    deaths = deaths_from_qx(qx)
    return deaths / deaths.sum(axis=-1, keepdims=True)
