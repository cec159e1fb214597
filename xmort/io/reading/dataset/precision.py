"""The scale and the rounding of a file's rates, judged from whole columns."""

import numpy as np
import xarray as xr

from xmort.errors import DataWarning, warn
from xmort.io.options import option_text
from xmort.io.reading.vocabulary.quantities import COUNTS
from xmort.io.reading.vocabulary.shapes import level_of, rate_scale
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import (
    deaths_from_qx,
    mx_from_deaths,
    qx_from_mx,
    survivors,
)
from xmort.untyped.convert.gaps import closed_widths
from xmort.untyped.convert.rates import has_survivors

# Rates with four decimals or fewer lose digits that matter at young ages.
_COARSE = 1e-4
_SAMPLED_CURVES = 50
_TOP_AGE = 95


def rounding_of(column: xr.DataArray) -> float:
    """The last decimal place that a column's values use, as in 0.01; 0 if it has over eight."""
    values = column.values.reshape(-1, column.shape[-1])
    values = values[~np.isnan(values).all(axis=-1)]
    values = values[:: len(values) // _SAMPLED_CURVES + 1]
    values = values[np.isfinite(values)]
    for decimals in range(9):
        if (np.abs(values - values.round(decimals)) <= 1e-13 * np.abs(values)).all():
            return 10.0**-decimals
    return 0.0


def qx_by_survivors(columns: xr.Dataset) -> tuple[Floats, Floats]:
    """1 - l(x+1) / l(x) at every age but the last, and how far rounding can move it."""
    alive = columns["lx"].values
    with np.errstate(all="ignore"):
        return 1 - alive[..., 1:] / alive[..., :-1], rounding_of(columns["lx"]) / alive[..., :-1]


def with_scale_checked(columns: xr.Dataset, name: str) -> xr.Dataset:
    """Rates per person, where the other columns or the open group show an unstated scale."""
    for rate in ("qx", "mx"):
        if rate not in columns or not (is_above_1 := columns[rate].values > 1).any():
            continue
        values = columns[rate].values
        # At the very top, true death rates pass 1.
        telling = columns["age"].values[:-1] < (np.inf if rate == "qx" else _TOP_AGE)
        is_scaled = len(np.intersect1d(np.nonzero(is_above_1)[-1], np.flatnonzero(telling))) > 1
        last = np.unique(values[..., -1][~np.isnan(values[..., -1])]).tolist()
        # The open group's probability is 1, so it shows the scale, unless it is mistyped.
        ends_at_scale = rate == "qx" and last in ([100], [1000], [100_000])
        if ends_at_scale and not is_scaled:
            warn(
                f"{name}: the last qx is {last[0]:,.0f}, unlike the others; it was taken as 1.",
                DataWarning,
            )
            columns = with_rate(columns, rate, np.where(values == last[0], 1, values))
        elif is_scaled and (
            scale := last[0] if ends_at_scale else _scale_by_others(columns, values)
        ):
            columns = with_rate(columns, rate, values / scale)
            if rate == "qx" or not ("qx" in columns or set(COUNTS) <= set(columns)):
                cause = "its last value" if ends_at_scale else "the other columns"
                warn(f"{name}: by {cause}, {rate} was taken to be per {scale:,.0f}.", DataWarning)
    return columns


def advice_on_scale(columns: xr.Dataset, scale: float) -> str:
    """A sentence on the scale that the rates' level suggests, if the ``scale`` given is not it."""
    rate = next((name for name in ("qx", "mx") if name in columns), None)
    if not rate and not set(COUNTS) <= set(columns.data_vars):
        return ""
    rates = (columns[rate] if rate else columns["deaths"] / columns["exposure"]).values
    curves = rates.reshape(-1, rates.shape[-1])
    fullest = curves[np.isfinite(curves).sum(axis=1).argmax()]
    per = rate_scale(columns["age"].values, fullest) if fullest.size > 1 else None
    if rate == "qx" and (rates > 1).any() and abs(level_of(columns["age"].values, fullest)) < 1:
        other = next((name for name in ("lx", "mx", "dx") if name in columns), None)
        instead = f", or use another column with {option_text('quantity', other)}" if other else ""
        return f" The other values need no scale, though: correct or empty that cell{instead}."
    if not rate:
        return " If so, add (thousands) to the heading of the exposures." if per == 1000 else ""
    option = option_text("scale", int(scale * (per or 1)))
    return f" The numbers suggest {option}." if per and per > 1 else ""


def with_rate(columns: xr.Dataset, rate: str, values: Floats) -> xr.Dataset:
    """``columns`` with these values of ``qx`` or ``mx``. The last qx says if its group is open."""
    like = next(iter(columns.data_vars.values()))
    columns = columns.assign({rate: (like.dims, values)})
    if rate != "qx":
        return columns
    widths = closed_widths(columns["age"].values).astype(float)
    widths[-1] = widths[-1] if has_survivors(columns["qx"]) else np.inf
    return columns.assign_coords(age_width=("age", widths))


def with_precise_rates(columns: xr.Dataset, name: str) -> tuple[xr.Dataset, list[str]]:
    """Replace coarsely rounded rates by finer ones from other columns, which are named too."""
    rate = next((rate for rate in ("qx", "mx") if rate in columns), None)
    if rate is None and "px" in columns and rounding_of(columns["px"]) > _COARSE:
        return columns.drop_vars("px") if "lx" in columns or "dx" in columns else columns, []
    if rate is None or (unit := rounding_of(columns[rate])) < _COARSE or columns.sizes["age"] < 2:
        return columns, []
    given = columns[rate].values
    values, best, used = given.copy(), np.full(given[..., :-1].shape, unit), []
    for needs, implied, error in _implied_qx(columns, rate):
        if rate == "mx":
            implied = np.where(np.isnan(implied), np.nan, _as_mx(implied, columns["age"].values))
        # A rate that rounding does not explain has been graduated, and stands.
        finer = (5 * error < best) & (np.abs(implied - given[..., :-1]) <= 0.51 * unit + error)
        if finer.any():
            values[..., :-1][finer], best[finer] = implied[finer], error[finer]
            used += needs
    if not used and unit >= 10 * _COARSE and (given == 0).any() and np.nanmax(given) < 2:
        warn(
            f"{name}: {rate} is rounded to {unit:g}, which makes it 0 at some ages. If the source "
            "has more decimals, save it again with them.",
            DataWarning,
        )
    return columns.assign({rate: columns[rate].copy(data=values)}), used


def _implied_qx(columns: xr.Dataset, instead_of: str) -> list[tuple[list[str], Floats, Floats]]:
    """From other columns: their names, qx at every age but the last, and its rounding error."""
    ages = columns["age"].values
    with np.errstate(all="ignore"):
        found = [(["lx"], *qx_by_survivors(columns))] if "lx" in columns else []
        if "dx" in columns and np.nanmax(columns["dx"].values, initial=0) > 0:
            deaths = columns["dx"].values
            alive = (columns["lx"].values if "lx" in columns else survivors(deaths))[..., :-1]
            found.append((["dx"], deaths[..., :-1] / alive, rounding_of(columns["dx"]) / alive))
        if "px" in columns:
            qx = 1 - columns["px"].values[..., :-1]
            found.append((["px"], qx, np.full(qx.shape, rounding_of(columns["px"]))))
        if "mx" in columns and instead_of == "qx":
            qx = qx_from_mx(columns["mx"].values, ages)[..., :-1]
            found.append(
                (["mx"], qx, np.full(qx.shape, rounding_of(columns["mx"])) * np.diff(ages))
            )
        if "deaths" in columns and "exposure" in columns:
            qx = qx_from_mx(columns["deaths"].values / columns["exposure"].values, ages)[..., :-1]
            found.append((list(COUNTS), qx, np.zeros(qx.shape)))
    return found


def _scale_by_others(columns: xr.Dataset, rates: Floats) -> float | None:
    """The power of ten by which ``rates`` exceed what the survivors or the counts imply."""
    for _, implied, _ in _implied_qx(columns, "mx"):
        telling = (implied > 1e-3) & (implied < 0.2) & (rates[..., :-1] > 0)
        if telling.any():
            power = np.log10(np.median(rates[..., :-1][telling] / implied[telling]))
            if power > 1.5 and abs(power - round(power)) < 0.1:
                return 10.0 ** round(power)
    return None


def _as_mx(qx: Floats, ages: Ints) -> Floats:
    """The death rates of the closed age groups with these probabilities."""
    closed = np.nan_to_num(qx, nan=1).clip(0, 1)
    deaths = deaths_from_qx(np.append(closed, np.ones_like(closed[..., :1]), axis=-1))
    return mx_from_deaths(deaths, ages)[..., :-1]
