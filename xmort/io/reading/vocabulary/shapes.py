"""What a column of numbers is, by its shape over age and its agreement with the others."""

from itertools import permutations

import numpy as np

from xmort.kernels.arrays import Floats, Ints

Guess = tuple[str, float]
"""A quantity, and what it is given per."""

_TOLERANCE = 0.03
# A rate at age 70 is within a factor of three of this in nearly every population.
_RATE_AT_70 = 0.03


def confirmed(ages: Ints, columns: dict[int, Floats]) -> dict[int, Guess]:
    """The columns that agree with each other as those of a life table do."""
    has_radix = any(map(_is_survivors, columns.values()))
    for anchor, values in columns.items():
        # A table that is cut at an adult age has lost its radix.
        if _is_survivors(values) or (ages[0] > 1 and _only_falls(values) and not has_radix):
            others = {c: _by_survivors(ages, values, v) for c, v in columns.items() if c != anchor}
            if found := {column: guess for column, guess in others.items() if guess}:
                return {anchor: ("lx", 1.0)} | found
    for anchor, values in columns.items():
        if per := rate_scale(ages, values):
            alive = np.cumprod(np.append(1, 1 - (values[:-1] / per).clip(0, 1)))
            for column, other in columns.items():
                if _by_survivors(ages, alive, other) == ("ex", 1):
                    rate = _by_expectancy(ages, values / per, other)
                    return {anchor: (rate, per), column: ("ex", 1.0)}
                if per == 1 and (name := _by_death_rate(ages, values, other)):
                    return {anchor: ("mx", 1.0), column: (name, 1.0)}
    return {}


def likely(ages: Ints, columns: dict[int, Floats]) -> dict[int, Guess]:
    """The columns that look like enough for a life table, though nothing confirms them."""
    with np.errstate(all="ignore"):
        for (first, deaths), (second, exposure) in permutations(columns.items(), 2):
            are_counts = np.nanmax(deaths, initial=0) > 1 and np.nanmax(exposure, initial=0) > 1
            if are_counts and rate_scale(ages, deaths / exposure) == 1:
                return {first: ("deaths", 1.0), second: ("exposure", 1.0)}
    found = {}
    for column, values in columns.items():
        if _is_survivors(values):
            found[column] = ("lx", 1.0)
        elif _is_radix(np.nansum(values), 1e-3):
            found[column] = ("dx", 1.0)
        elif per := rate_scale(ages, values):
            found[column] = ("qx", per)
        elif rate_scale(ages, 1 - values) == 1:
            found[column] = ("px", 1.0)
    return found


def level_of(ages: Ints, rates: Floats) -> float:
    """Adults' rates over usual ones, as a power of ten: about 3 if they are per 1,000; or NaN."""
    adult = (ages >= 20) & (ages < 95) & (rates > 0)
    usual = _RATE_AT_70 * np.exp(0.085 * (ages[adult] - 70))
    return float(np.median(np.log10(rates[adult] / usual))) if adult.any() else np.nan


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


def _by_expectancy(ages: Ints, rates: Floats, ex: Floats) -> str:
    """``qx`` or ``mx``, whichever fits e(x) = q(x) / 2 + (1 - q(x)) (1 + e(x+1)) better."""
    telling = (np.diff(ages) == 1) & (rates[:-1] > 0.05) & (rates[:-1] < 0.4) & (ex[1:] > 0)
    now, later, own = ex[:-1][telling], ex[1:][telling], rates[:-1][telling]
    qx = (1 + later - now) / (later + 0.5)
    is_central = np.abs(own / (1 + own / 2) - qx).sum() < np.abs(own - qx).sum() / 2
    return "mx" if is_central or rates.max() > 1 else "qx"


def _by_death_rate(ages: Ints, mx: Floats, values: Floats) -> str | None:
    """``qx`` or ``px``, if ``values`` are the probabilities that go with these death rates."""
    hazard, own = mx[:-1] * np.diff(ages), values[:-1]
    qx = -np.expm1(-hazard)
    telling = (hazard > 0.05) & (hazard < 0.4)
    gap = (hazard - qx)[telling].sum()
    errors = {"qx": np.abs(own - qx)[telling].sum(), "px": np.abs(1 - own - qx)[telling].sum()}
    return next((name for name, error in errors.items() if error < gap / 5), None)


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


def _by_survivors(ages: Ints, alive: Floats, values: Floats) -> Guess | None:
    """The column of the life table with these survivors that ``values`` is, if it is one."""
    widths, dx, own = np.diff(ages), -np.diff(alive), values[:-1]
    lived = (alive[1:] + dx / 2) * widths
    to_live = np.cumsum(lived[::-1])[::-1]
    many = alive[1:] > alive[0] / 20  # Rounding blurs the rest.
    with np.errstate(all="ignore"):
        qx, mx = dx / alive[:-1], dx / lived
        per, mx_per = (
            10 ** np.clip(np.log10(own[many].sum() / r[many].sum()).round(), 0, 6) for r in (qx, mx)
        )
        pairs = {
            ("qx", per): (own / per, qx),
            ("mx", mx_per): (own / mx_per, mx),
            ("px", 1.0): (1 - own, qx),
            ("dx", 1.0): (own, dx),
            ("Lx", 1.0): (own / widths - alive[1:] + dx, 1.5 * dx),
            ("Tx", 1.0): (own, to_live + values[-1]),
            ("ex", 1.0): (own, (to_live + alive[-1] * values[-1]) / alive[:-1]),
        }
        errors = {key: np.abs(a - b)[many].sum() / b[many].sum() for key, (a, b) in pairs.items()}
    fitting = [key for key, error in errors.items() if 0 <= error < _TOLERANCE]
    return min(fitting, key=errors.__getitem__, default=None)
