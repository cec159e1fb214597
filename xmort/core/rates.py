"""Life tables from probabilities of dying and from death rates, with their gaps filled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from xmort.core.checks import MASKED_AGES
from xmort.core.labels import (
    FACTOR_COORDS,
    OPEN_FACTOR,
    ages_of,
    closed_widths,
    ending_with,
    ends_open,
    places,
    relabelled,
    sort_labels,
    spans,
    widths_of,
    without,
)
from xmort.core.plausibility import OLD_AGE, warn_if_implausible
from xmort.core.table import Table
from xmort.errors import DataWarning, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.kannisto import fit_kannisto, kannisto_rates
from xmort.kernels.lifetable import deaths_from_qx, qx_from_mx
from xmort.kernels.open_group import open_hazards, top_hazard

HIGHEST_RATE = 2.0
"""Deaths fall at mid-year, so a higher death rate means rates per 1,000 or per 100,000."""
LONGEST_GAP = 3
"""The most neighbouring age groups that are interpolated before old age."""
# A last qx that was computed as dx / lx can miss 1 by this much.
_ROUNDING = 1e-12
# A table with fewer age groups is an exercise, and is not held to human mortality.
_FEWEST_CHECKED_AGES = 6
_HIGHEST_MEAN_AGE = 120
# A doubtful rate gets a warning if this share reach the open group, or it adds this many years.
_TELLING_SHARE = 0.01
_TELLING_YEARS = 0.2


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

    Examples
    --------
    >>> qx = xr.DataArray([0.1, 0.5, 1.0], {"age": [90, 91, 92]})
    >>> xmort.from_qx(qx).values
    array([0.1 , 0.45, 0.45])
    """
    return convert_qx(qx, check=True).to_xarray()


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

    Examples
    --------
    >>> mx = xmort.datasets.usa().sel(year=2017, sex="female").mort.life_table().mx
    >>> round(float(xmort.from_mx(mx).mort.life_expectancy()))
    81
    """
    return convert_mx(mx, check=True).to_xarray()


def convert_qx(qx: xr.DataArray, *, check: bool = False) -> Table:
    """`from_qx`, which warns of implausible values only if ``check``."""
    qx = checked_labels(qx, "qx")
    is_open = ends_open(qx) if "age_width" in qx.coords else not has_survivors(qx)
    table = convert(_qx_block, qx, add_open=not is_open, name="`qx`" if check else None)
    if not (is_open and OPEN_FACTOR in qx.coords):
        return table
    # The qx of a life table bring its open group's rate with them.
    stored = Table.stored(qx)
    return replace(table, open_factor=stored.open_factor, own_rate=stored.own_rate)


def convert_mx(mx: xr.DataArray, *, check: bool = False) -> Table:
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
    data = ending_with(sort_labels(data), "age")
    if data.sizes["age"] < 2:
        raise TableError("A life table needs at least two age groups.")
    if "age_width" in data.coords:
        if data.coords.variables["age_width"].dims != ("age",):
            raise TableError("`age_width` must vary by age alone.")
        ages = ages_of(data)
        if (gaps := widths_of(data)[:-1] != np.diff(ages)).any():
            raise TableError(
                f"`{quantity}` has a gap after age {spans(ages[:-1][gaps])}: the group does not "
                "end where the next one starts."
            )
    return data


def has_survivors(qx: xr.DataArray) -> bool:
    """Whether anyone outlives the last age group."""
    return bool((qx.variable.isel(age=-1).data < 1 - _ROUNDING).any())


def convert(
    kernel: Callable[..., Floats],
    *arrays: xr.DataArray,
    add_open: bool,
    name: str | None,
    open_rates: Callable[..., xr.DataArray] | None = None,
    check_open: bool = True,
) -> Table:
    """Apply ``kernel(*blocks, ages)``, which gives deaths at the result's ages, lazily if needed.

    The blocks keep their labels, so that errors and warnings can name a place. ``open_rates`` of
    the blocks gives the death rate of their last group. With a ``name`` for the input, implausible
    values get a warning.
    """
    first = without(arrays[0], FACTOR_COORDS)
    ages = ages_of(first)
    if add_open:
        width = first["age_width"].values if "age_width" in first.coords else closed_widths(ages)
        ages, open_rates = np.append(ages, ages[-1] + int(width[-1])), None

    def table_of(*blocks: xr.DataArray) -> Table:
        blocks = tuple(block if block.dtype == float else block.astype(float) for block in blocks)
        labels = relabelled(blocks[0].coords, {"age": ages})
        deaths = xr.DataArray(kernel(*blocks, ages), labels, first.dims)
        table = Table(deaths)
        if open_rates is not None and table.closes_early:
            table = with_open_rate(table, open_rates(*blocks), check=check_open)
        if name is not None and len(ages) >= _FEWEST_CHECKED_AGES:
            warn_if_implausible(deaths, name)
        return table

    def as_variables(*blocks: xr.DataArray) -> xr.Dataset:
        table = table_of(*blocks)
        factor = table.open_factor.set_dims(table.deaths.isel(age=0).sizes)
        return xr.Dataset({"deaths": table.deaths, "factor": factor})

    if all(array.chunks is None for array in arrays):
        return table_of(first, *arrays[1:])
    lazy = xr.unify_chunks(*(array.reset_coords(drop=True).chunk(age=-1) for array in arrays))
    curves = lazy[0].isel(age=0, drop=True).astype(float).drop_attrs(deep=False)
    deaths = curves.expand_dims(age=ages, axis=-1).chunk(age=-1)
    template = xr.Dataset({"deaths": deaths, "factor": curves})
    converted = xr.map_blocks(as_variables, lazy[0], lazy[1:], template=template)
    deaths = converted["deaths"].assign_coords(first.isel(age=0, drop=True).coords)
    return Table(deaths, converted["factor"].variable, True) if open_rates else Table(deaths)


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
    elif np.isnan(rates).any():
        # Everyone in the open group dies there, whatever its rate.
        closed = _completed(rates[..., :-1], like.isel(age=slice(-1)), "death rates")
        rates = np.concatenate([closed, rates[..., -1:]], axis=-1)
    return _shares(np.minimum(qx_from_mx(rates, ages), 1))


def _last_rate(mx: xr.DataArray) -> xr.DataArray:
    return mx.isel(age=-1)


def _mx_block(mx: xr.DataArray, ages: Ints) -> Floats:
    check_values(mx, "mx")
    refuse(
        (mx.values > HIGHEST_RATE) & (ages_of(mx) < OLD_AGE),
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


def _shares(qx: Floats) -> Floats:
    qx[..., -1] = 1
    deaths = deaths_from_qx(qx)
    return deaths / deaths.sum(axis=-1, keepdims=True)


def with_open_rate(table: Table, mx: xr.DataArray, *, check: bool = True) -> Table:
    """A table, in memory, whose open group has the death rate ``mx``.

    ``mx`` has the table's dimensions and labels, less age. For a life expectancy at the open age,
    pass ``1 / ex``. Where it is NaN or cannot be true, nothing changes. If ``check``, a rate that
    is implausible for all causes of death gets a warning.
    """
    if not table.closes_early:
        return table
    like, open_age = table.deaths.isel(age=-1, drop=True), table.open_age
    rates = mx.variable.set_dims(like.sizes).values
    possible = (rates < HIGHEST_RATE) & (rates >= 1 / (_HIGHEST_MEAN_AGE - open_age))
    if check and (refused := ~possible & ~np.isnan(rates) & (like.values > _TELLING_SHARE)).any():
        warn(
            f"The death rate of the open group, {open_age}+, cannot be {rates[refused][0]:.3g}, so "
            f"it was extrapolated at {places(np.asarray(refused), like)}. Check its scale.",
            DataWarning,
        )
    rates = np.where(possible, rates, np.nan)
    if check:
        _warn_if_single_year(table, rates)
    return table.with_open_expectancy(like.copy(data=np.asarray(1 / rates)))


def _warn_if_single_year(table: Table, rates: Floats) -> None:
    """Warn if the last rate looks like one year of age's, far lower than an open group's."""
    ages, deaths = table.ages, table.deaths.values
    known = np.isfinite(rates) & (deaths[..., -1] > 0)
    if not known.any():
        return
    first_year = open_hazards(top_hazard(deaths[known], ages), ages)[:, 0]
    gain = deaths[known][:, -1] * (1 / rates[known] - table.open_expectancy().values[known])
    if np.median(rates[known] / first_year) < 1.15 and np.quantile(gain, 0.9) > _TELLING_YEARS:
        warn(
            f"The last age is taken for the open group, {ages[-1]}+, but its death rate is no "
            f"higher than that of age {ages[-1]} alone would be. This adds up to {gain.max():.1f} "
            f"years to life expectancy at {ages[0] or 'birth'}, and more at later ages. If older "
            "ages were cut off, leave the last value empty (NaN) to have them extrapolated.",
            DataWarning,
        )


def _has_gaps(missing: Bools) -> bool:
    return bool((missing != missing[..., :1]).any())


def _completed(rates: Floats, like: xr.DataArray, what: str) -> Floats:
    missing, ages = np.isnan(rates), ages_of(like)
    if not _has_gaps(missing):
        return rates
    rates = _filled(rates, ages)
    unfilled = np.isnan(rates).any(axis=-1) & ~missing.all(axis=-1)
    refuse(
        missing & (beyond_repair(missing, ages) | unfilled)[..., None],
        like,
        f"Too many {what} are missing",
        f" Only ages from {OLD_AGE} on and gaps of up to {LONGEST_GAP} age groups are filled. "
        "Supply the values, or set the whole year to NaN to have it interpolated."
        + (MASKED_AGES if missing[..., 0].all() else ""),
    )
    _report_filled(what, missing, like)
    return rates


def beyond_repair(missing: Bools, ages: Ints) -> Bools:
    """The curves that have some rates, but too few for the rest to be filled."""
    young = missing[..., ages < OLD_AGE]
    hopeless = missing[..., 0].copy()
    if young.shape[-1] > LONGEST_GAP:
        runs = np.lib.stride_tricks.sliding_window_view(young, LONGEST_GAP + 1, axis=-1)
        hopeless |= runs.all(axis=-1).any(axis=-1)
    hopeless |= (missing_top(missing) & (ages < OLD_AGE)).any(axis=-1)
    return hopeless & ~missing.all(axis=-1)


def missing_top(missing: Bools) -> Bools:
    """The missing cells with no known one above them."""
    return np.logical_and.accumulate(missing[..., ::-1], axis=-1)[..., ::-1]


def _filled(rates: Floats, ages: Ints) -> Floats:
    """Death rates with inner gaps interpolated and missing top ages on a Kannisto curve."""
    missing = np.isnan(rates)
    partial = missing.any(axis=-1) & ~missing.all(axis=-1)
    curves, tail = rates[partial], missing_top(missing[partial])
    widths = closed_widths(ages)
    middles = ages + widths / 2
    inner = missing[partial] & ~tail
    for row in np.flatnonzero(inner.any(axis=-1)):
        known = np.isfinite(curves[row]) & (curves[row] > 0)
        if known.any():
            logs = np.interp(middles[inner[row]], middles[known], np.log(curves[row, known]))
            curves[row, inner[row]] = np.exp(logs)
    if tail.any():
        # Survivors stand in for the exposures, so that noisy top ages count for little.
        hazards = np.nan_to_num(curves, posinf=0) * widths
        survivors = np.exp(hazards / 2 - np.cumsum(hazards, axis=-1)) * widths
        first_missing = np.where(tail, ages, ages[-1]).min(axis=-1, keepdims=True)
        weights = 1e5 * survivors * (ages >= np.minimum(OLD_AGE, first_missing - 15))
        parameters = fit_kannisto(curves * weights, weights, middles)
        curves = np.where(tail, kannisto_rates(parameters, middles), curves)
    result = rates.copy()
    result[partial] = curves
    return result


def _report_filled(what: str, missing: Bools, like: xr.DataArray) -> None:
    """Warn about the cells that `_filled` supplies."""
    missing = missing & ~missing.all(axis=-1, keepdims=True)
    tail = missing_top(missing)
    methods = {
        "extrapolated on a Kannisto curve through the ages below": tail,
        "interpolated between the neighbouring ages": missing & ~tail,
    }
    for method, cells in methods.items():
        if cells.any():
            message = f"Missing {what} were {method} ({cells.sum()} in all): {places(cells, like)}."
            warn(message, DataWarning)
