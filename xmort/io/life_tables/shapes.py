"""What a column of numbers is, by its shape over age and its agreement with the others."""

from itertools import permutations

import numpy as np

from xmort.kernels.arrays import Floats, Ints

Guess = tuple[str, float]
"""A quantity, and what it is given per."""

_FEWEST_AGES = 8
_TOLERANCE = 0.03
# A rate at age 70 is within a factor of three of this in nearly every population.
_RATE_AT_70 = 0.03


def confirmed(ages: Ints, curves: dict[int, Floats]) -> dict[int, Guess]:
    """A column of survivors, and the columns that agree with it as those of a life table do."""
    has_radix = any(map(_is_survivors, curves.values()))
    for anchor, alive in curves.items() if len(ages) >= _FEWEST_AGES else ():
        # A table that is cut at an adult age has lost its radix.
        if _is_survivors(alive) or (ages[0] > 1 and _only_falls(alive) and not has_radix):
            others = {c: _by_survivors(ages, alive, v) for c, v in curves.items() if c != anchor}
            if agreeing := {column: guess for column, guess in others.items() if guess}:
                return {anchor: ("lx", 1.0)} | agreeing
    return {}


def likely(ages: Ints, curves: dict[int, Floats]) -> dict[int, Guess]:
    """The columns that look like enough for a life table. This is for advice, never for reading."""
    with np.errstate(all="ignore"):
        for (first, deaths), (second, exposure) in permutations(curves.items(), 2):
            are_counts = np.nanmax(deaths, initial=0) > 1 and np.nanmax(exposure, initial=0) > 1
            if are_counts and rate_scale(ages, deaths / exposure) == 1:
                return {first: ("deaths", 1.0), second: ("exposure", 1.0)}
    guesses = {column: _by_shape(ages, values) for column, values in curves.items()}
    return {column: guess for column, guess in guesses.items() if guess}


def _by_shape(ages: Ints, values: Floats) -> Guess | None:
    if _is_survivors(values):
        return "lx", 1.0
    if _is_radix(np.nansum(values), 1e-3):
        return "dx", 1.0
    if per := rate_scale(ages, values):
        return "qx", per
    if rate_scale(ages, 1 - values) == 1:
        return "px", 1.0
    if rises_below_one(values):
        return "qx", 1.0
    if (values > 0).all() and np.std(levels := np.log10(values / _usual_rates(ages))) < 0.3:
        return "mx" if values.max() > 1 else "qx", 10.0 ** np.clip(np.median(levels).round(), 0, 6)
    return None


def rises_below_one(values: Floats) -> bool:
    """Whether a curve is of small fractions that rise with age, as no survivors or people are."""
    return bool(0 <= values.min() <= values.max() <= 1 and values[0] < values[-1])


def _usual_rates(ages: Ints) -> Floats:
    return _RATE_AT_70 * np.exp(0.085 * (ages - 70)) + np.where(ages == 0, 5e-3, 2e-4) * (ages < 20)


def level_of(ages: Ints, rates: Floats) -> float:
    """Adults' rates over usual ones, as a power of ten: about 3 if they are per 1,000; or NaN."""
    adult = (ages >= 20) & (ages < 95) & (rates > 0)
    ratios = rates[adult] / _usual_rates(ages[adult])
    return float(np.median(np.log10(ratios))) if adult.any() else np.nan


def rate_scale(ages: Ints, values: Floats) -> float | None:
    """What the values are per, if they rise with adult age as mortality does: 4% to 16% a year."""
    adult = (ages >= 40) & (ages < min(95, ages[-1])) & (values > 0) & np.isfinite(values)
    if adult.sum() < 4:
        return None
    late, later = values[(ages >= 80) & (ages < 90)], values[(ages >= 95) & (ages < 100)]
    if late.size and later.size and np.median(later) < np.median(late):
        return None  # Counts of deaths rise as rates do, but then fall.
    logs = np.log(values[adult])
    slope, level = np.polyfit(ages[adult] - 70, logs, 1)
    if not 0.04 < slope < 0.16 or np.std(logs - slope * ages[adult]) > 0.4:
        return None
    power = (level - np.log(_RATE_AT_70)) / np.log(10)
    return 1.0 if -1 < power < 1.2 else 10.0 ** round(power) if 1.5 < power < 6.5 else None


def is_rescaled(values: Floats, rates: Floats) -> bool:
    """Whether ``values`` are only ``rates`` again, per 100, 1,000 or more."""
    is_rate = 0 <= rates.min() < rates.max() <= 1
    return is_rate and any(
        np.allclose(values / 10**k, rates, rtol=0.01, atol=1e-5) for k in range(2, 7)
    )


def _is_radix(value: float, tolerance: float = 1e-9) -> bool:
    return bool(0.5 < value < np.inf and abs(value / 10 ** round(np.log10(value)) - 1) < tolerance)


def _is_survivors(values: Floats) -> bool:
    return _is_radix(values[0]) and _only_falls(values)


def _only_falls(values: Floats) -> bool:
    return bool((np.diff(values) <= 0).all() and 0 <= values[-1] < 0.9 * values[0])


def _by_survivors(ages: Ints, alive: Floats, values: Floats) -> Guess | None:
    """The column of the life table with these survivors that ``values`` is, if it is one."""
    widths, dx, closed = np.diff(ages), -np.diff(alive), values[:-1]
    lived = (alive[1:] + dx / 2) * widths
    to_live = np.cumsum(lived[::-1])[::-1]
    many = alive[1:] > alive[0] / 20  # Rounding blurs the rest.
    with np.errstate(all="ignore"):
        qx, mx = dx / alive[:-1], dx / lived
        per, mx_per = (
            10 ** np.clip(np.log10(closed[many].sum() / rates[many].sum()).round(), 0, 6)
            for rates in (qx, mx)
        )
        pairs = {
            ("qx", per): (closed / per, qx),
            ("mx", mx_per): (closed / mx_per, mx),
            ("px", 1.0): (1 - closed, qx),
            ("dx", 1.0): (closed, dx),
            ("Lx", 1.0): (closed / widths - alive[1:] + dx, 1.5 * dx),
            ("Tx", 1.0): (closed, to_live + values[-1]),
            ("ex", 1.0): (closed, (to_live + alive[-1] * values[-1]) / alive[:-1]),
        }
        errors = {key: np.abs(a - b)[many].sum() / b[many].sum() for key, (a, b) in pairs.items()}
    fitting = [key for key, error in errors.items() if 0 <= error < _TOLERANCE]
    return min(fitting, key=errors.__getitem__, default=None)
