"""Conversions between the columns of a life table.

Age is the last axis. ``ages`` are the starts of the age groups, and the last group is open.
Missing years pass through as NaN. Where nobody is left alive, ``qx`` is 1. ``factor`` multiplies
the extrapolated hazard of the open group, for each curve.
"""

import numpy as np

from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.open_group import open_expectancy
from xmort.kernels.simd import MANY_VALUES

# Years lived by infants who die, against q0: Andreev and Kingkade's (2015) rule, averaged over
# the sexes. The rule is linear between these points and constant after the last.
_INFANT_QX = np.array([0.0, 0.0170, 0.0226, 0.0658, 0.0785])
_INFANT_AX = np.array([0.1492, 0.1141, 0.1200, 0.2844, 0.3066])
_INFANT_MX = _INFANT_QX / (1 - (1 - _INFANT_AX) * _INFANT_QX)
_INFANT_SLOPES = np.append(np.diff(_INFANT_AX) / np.diff(_INFANT_QX), 0)
_INFANT_INTERCEPTS = _INFANT_AX - _INFANT_SLOPES * _INFANT_QX
# The yearly change in the log hazard inside a wide group, by the age at which the group starts.
_CHILD_SLOPES = {0: -1.6, 1: -0.35}
_LATER_CHILD_SLOPE = -0.1
_ADULT_AGES, _ADULT_SLOPES = (55, 80, 90, 105), (0.095, 0.115, 0.11, 0.05)
_FIRST_ADULT_AGE = 10
# Stands in for an infinite death rate.
_HIGHEST_MX = 1e100


def survivors(deaths: Floats) -> Floats:
    """``lx``, summed from the top so that it stays accurate at the oldest ages."""
    return np.cumsum(deaths[..., ::-1], axis=-1)[..., ::-1]


def deaths_from_qx(qx: Floats) -> Floats:
    """Shares of deaths. The open group takes all who reach it, whatever its ``qx``."""
    deaths = np.ones(np.shape(qx))
    np.cumprod(1 - qx[..., :-1], axis=-1, out=deaths[..., 1:])
    deaths[..., :-1] *= qx[..., :-1]
    return deaths


def qx_from_deaths(deaths: Floats) -> Floats:
    """The probability of dying in each age group, for those who reach it."""
    alive = survivors(deaths)
    return np.divide(deaths, alive, out=np.ones(alive.shape), where=alive != 0)


def qx_from_mx(mx: Floats, ages: Ints) -> Floats:
    """The inverse of `mx_from_deaths`. A rate too high for any probability gives 1."""
    ages = np.asarray(ages)
    widths, ax = np.diff(ages), _fixed_ax(ages)
    qx = np.empty(mx.shape)
    with np.errstate(divide="ignore", over="ignore"):
        np.minimum(widths / (1 / mx[..., :-1] + (widths - ax)), 1, out=qx[..., :-1])
    uneven, uneven_qx = _uneven_qx(mx, ages, ax)
    qx[..., uneven] = uneven_qx
    qx[..., -1] = np.where(np.isnan(mx).all(axis=-1), np.nan, 1.0)
    return qx


def _uneven_qx(mx: Floats, ages: Ints, fixed_ax: Floats) -> tuple[Ints, Floats]:
    """The positions of the groups whose ``ax`` depends on their mortality, and their ``qx``."""
    infants, ageing = np.arange(int(_has_infants(ages))), np.flatnonzero(_is_ageing(ages))
    places = np.concatenate([infants, ageing])
    values = np.minimum(mx[..., places], _HIGHEST_MX)
    if infants.size:
        values[..., 0] = _infant_qx(values[..., 0])
    if ageing.size:
        widths = np.diff(ages)[ageing]
        load = values[..., infants.size :] * widths
        room = np.maximum(1 - load * (fixed_ax[ageing] / widths - 0.5), 1e-100)
        values[..., infants.size :] = -np.expm1(-load / room)
    return places, values


def _infant_qx(mx: Floats) -> Floats:
    """Solve ``q = m / (1 + (1 - ax) m)``, a quadratic, since ``ax`` is piecewise linear in q."""
    piece = np.searchsorted(_INFANT_MX[1:], mx)
    middle = 1 + (1 - _INFANT_INTERCEPTS[piece]) * mx
    return np.minimum(2 * mx / (middle + np.sqrt(middle**2 - 4 * _INFANT_SLOPES[piece] * mx**2)), 1)


def scaled_qx(qx: Floats, factor: Floats) -> Floats:
    """``factor * qx``, at most 1. A ``qx`` of 1 stays 1."""
    return np.where(qx == 1, 1, np.minimum(qx * factor, 1))


def deaths_from_mx(mx: Floats, ages: Ints) -> Floats:
    """Shares of deaths from central death rates."""
    if mx.size < MANY_VALUES:
        return deaths_from_qx(qx_from_mx(mx, ages))
    from xmort.kernels.simd.paths import deaths_from_rates

    ages, curves = np.asarray(ages), np.asarray(mx, dtype=float).reshape(-1, len(ages))
    widths, ax = np.diff(ages).astype(float), _fixed_ax(ages)
    deaths = deaths_from_rates(curves, widths, widths - ax, *_uneven_qx(curves, ages, ax))
    return deaths.reshape(mx.shape)


def mx_from_deaths(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """Central death rates: deaths over person-years lived."""
    return mx_from_qx(qx_from_deaths(deaths), ax_from_deaths(deaths, ages, factor), ages)


def mx_from_qx(qx: Floats, ax: Floats, ages: Ints) -> Floats:
    """Central death rates under a given ``ax``."""
    with np.errstate(divide="ignore"):
        return qx / (_closed_widths(ages) * (1 - qx) + ax * qx)


def ax_from_deaths(deaths: Floats, ages: Ints, factor: Floats | float = 1.0) -> Floats:
    """The years lived in each age group by those who die in it."""
    ages = np.asarray(ages)
    qx = qx_from_deaths(deaths)[..., :-1]
    closed = np.where(np.isnan(qx), np.nan, _fixed_ax(ages))
    if _has_infants(ages):
        closed[..., 0] = infant_ax(qx[..., 0])
    if (ageing := _is_ageing(ages)).any():
        # Heavy mortality leaves few to die late in a wide group.
        with np.errstate(divide="ignore"):
            hazard = -np.log1p(-qx[..., ageing])
        closed[..., ageing] += np.diff(ages)[ageing] * (_mean_fraction(hazard) - 0.5)
    return np.concatenate([closed, open_expectancy(deaths, ages, factor)[..., None]], axis=-1)


def infant_ax(qx: Floats) -> Floats:
    """The part of their first year that infants who die in it have lived."""
    return np.interp(qx, _INFANT_QX, _INFANT_AX)


def person_years(deaths: Floats, ax: Floats, ages: Ints) -> Floats:
    """``Lx`` under a given ``ax``."""
    years = ax * deaths
    years[..., :-1] += np.diff(ages) * survivors(deaths)[..., 1:]
    return years


def life_expectancy(
    deaths: Floats, ages: Ints, ax: Floats | None = None, factor: Floats | float = 1.0
) -> Floats:
    """The remaining life expectancy at the start of every age group."""
    ax = ax_from_deaths(deaths, ages, factor) if ax is None else ax
    alive, remaining = survivors(deaths), survivors(person_years(deaths, ax, ages))
    return np.divide(remaining, alive, out=ax.copy(), where=alive != 0)


def life_expectancy_at(
    deaths: Floats, ages: Ints, age: int, factor: Floats | float = 1.0
) -> Floats:
    """`life_expectancy` at one of ``ages``, in a single pass over ``deaths``."""
    ages = np.asarray(ages)
    start = ages.tolist().index(age)
    if (np.diff(ages[start:]) != 1).any():
        return life_expectancy(deaths, ages, factor=factor)[..., start]
    older = deaths[..., start:]
    sums = older @ np.stack([np.ones(len(ages) - start), ages[start:] - age + 0.5], axis=-1)
    alive, years = sums[..., 0], sums[..., 1]
    years = years + older[..., -1] * (open_expectancy(deaths, ages, factor) - 0.5)
    with np.errstate(invalid="ignore"):
        if age == 0:
            years = years + older[..., 0] * (infant_ax(older[..., 0] / alive) - 0.5)
        return np.where(alive == 0, 0.5, years / alive)


def _closed_widths(ages: Ints) -> Floats:
    return np.append(np.diff(ages), 0.0)


def _has_infants(ages: Ints) -> bool:
    return bool(ages[0] == 0 and ages[1] == 1)


def _is_ageing(ages: Ints) -> Bools:
    return (np.diff(ages) > 1) & (ages[:-1] >= _FIRST_ADULT_AGE)


def _fixed_ax(ages: Ints) -> Floats:
    """``ax`` of the closed groups when mortality is light: deaths then follow the hazard."""
    widths = np.diff(ages)
    if (widths == 1).all():
        return np.full(len(widths), 0.5)
    child = [_CHILD_SLOPES.get(age, _LATER_CHILD_SLOPE) for age in ages[:-1].tolist()]
    adult = np.interp(ages[:-1], _ADULT_AGES, _ADULT_SLOPES)
    slopes = np.where(ages[:-1] < _FIRST_ADULT_AGE, child, adult)
    return np.where(widths == 1, 0.5, widths * _mean_fraction(-slopes * widths))


def _mean_fraction(decay: Floats) -> Floats:
    """The mean of a density on (0, 1) that is proportional to ``exp(-decay * t)``."""
    with np.errstate(all="ignore"):
        return np.where(np.abs(decay) < 1e-3, 0.5 - decay / 12, 1 / decay - 1 / np.expm1(decay))
