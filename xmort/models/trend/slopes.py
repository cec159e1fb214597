"""Steps 3 to 5: the long-run slope, the excess of a recent shock, and the recent slope."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.models.trend.surface import Surface, credibility, over_years

# Long-run rates of improvement that the user assumes: one number, by age, or by sex.

Rate = float | Mapping[float, float]
"""One rate, which tapers at old ages, or rates by age."""
LongRunRate = Rate | Mapping[str, Rate]

# Limits on a user's rates and ages. The first catches a percentage, such as 1.5 for 0.015.
_LARGEST_RATE, _OLDEST_AGE = 0.1, 200
_RATE_FORMS = (
    "a number such as 0.015, rates by age such as {85: 0.015, 110: 0}, or either of these by sex, "
    'such as {"female": 0.012, "male": 0.015}'
)


def rates_of_members(rate: LongRunRate, labels: Sequence[Mapping[str, Any]]) -> list[Rate]:
    """Each member's assumption, by the sex in its labels."""
    by_key: Any = rate
    if not (isinstance(rate, Mapping) and all(isinstance(key, str) for key in rate)):
        return [by_key] * len(labels)
    sexes = [label.get("sex") for label in labels]
    if None in sexes:
        raise ModelError(
            "`long_run_rate` is given by sex, but the table has no `sex`. Give one rate, or label "
            'the table, as in .assign_coords(sex="female").'
        )
    if lacking := [sex for sex in sexes if sex not in by_key]:
        raise ModelError(
            f"`long_run_rate` has no rate for the sex {lacking[0]!r}, only for "
            f"{', '.join(map(repr, by_key))}."
        )
    return [by_key[sex] for sex in sexes]


def rates_by_age(rate: Rate, ages: Floats, shares: Floats) -> Floats:
    """The yearly fall in the log hazard of the age groups whose middles are ``ages``."""
    if isinstance(rate, Mapping):
        # The rate given for 85 is that of the year of age from 85 to 86.
        return np.interp(ages - 0.5, list(rate), list(rate.values()))
    return rate * shares


def checked_rate(rate: object) -> LongRunRate:
    """A copy of a user's ``long_run_rate`` in plain numbers, with the ages in order."""
    by_sex = _as_mapping(rate)
    if by_sex and all(isinstance(key, str) and _as_age(key) is None for key in by_sex):
        return {str(sex): _checked_for_one_sex(by_sex[sex]) for sex in sorted(by_sex)}
    return _checked_for_one_sex(rate)


def _checked_for_one_sex(rate: object) -> Rate:
    mapping = _as_mapping(rate)
    if not mapping:
        return _checked_number(rate)
    by_age = {}
    for key, value in mapping.items():
        if (age := _as_age(key)) is None or age in by_age:
            raise ModelError(
                f"In `long_run_rate`, {key!r} is no age, or is repeated. Give {_RATE_FORMS}."
            )
        by_age[age] = _checked_number(value)
    return dict(sorted(by_age.items()))


def _checked_number(rate: object) -> float:
    if isinstance(rate, bool) or not (isinstance(rate, Real) and abs(float(rate)) <= _LARGEST_RATE):
        raise ModelError(
            f"`long_run_rate` must be {_RATE_FORMS}. Each rate lies from -{_LARGEST_RATE} to "
            f"{_LARGEST_RATE}, where 0.015 is 1.5% a year; {rate!r} does not."
        )
    return float(rate)


def _as_mapping(rate: Any) -> dict[Any, Any]:
    """The items of a mapping or a pandas Series; empty for anything else."""
    return dict(rate.items()) if hasattr(rate, "items") else {}


def _as_age(key: Any) -> float | None:
    """Recorded settings are JSON, whose keys are text."""
    try:
        age = float(key)
    except (TypeError, ValueError):
        return None
    if isinstance(key, bool) or not 0 <= age <= _OLDEST_AGE:
        return None
    return int(age) if age.is_integer() else age


# 3. The long-run slope: how fast mortality falls once recent trends have faded.

Labels = Sequence[Mapping[str, Any]]

# The half-lives, in years, of a past year's weight in the population's long-run rate, and in the
# level that is compared with the leaders'.
_RATE_HALF_LIFE, _GAP_HALF_LIFE = 25.0, 2.5
# The prior standard deviations of the adults' and the children's rate about the typical ones.
_RATE_SPREADS = (0.0015, 0.003)
# The rate falls to 0 over this many years of age below `plateau_age`.
_TAPER_YEARS = 30.0
# The children's rate gives way to the adults' between these ages.
_YOUNG_AGES = (0, 50)
# The typical rates as multiples of `typical_rate`. The adults' goes by distance from the leaders.
_CHILD_PACE = 2.0
_DISTANCES, _ADULT_PACES = (0.8, 1.3), (1.0, 0.65)
# The distance is the mean gap below this age. Above it, populations hardly differ.
_LAST_DISTANCE_AGE = 90
# The yearly hazards of the leaders: Japan in 2001 to 2003 (Human Mortality Database).
_LEADER_AGES = np.array([0, 1, 5, 10, 20, 40, 60, 80, 90, 100]) + 0.5
_LEADERS = {
    "female": np.log([28e-4, 42e-5, 12e-5, 8e-5, 24e-5, 75e-5, 0.0037, 0.031, 0.12, 0.35]),
    "male": np.log([32e-4, 47e-5, 15e-5, 9e-5, 58e-5, 15e-4, 0.009, 0.063, 0.18, 0.42]),
}
_BOTH_SEXES = (_LEADERS["female"] + _LEADERS["male"]) / 2


class LongRun(NamedTuple):
    """``slope`` (member, age) is the yearly change in the log hazard, at first.

    ``catch_up`` (age) is the part of the improvement that ends when it has closed the ``gap`` (age)
    to the leaders. ``distance`` is the mean gap, and ``rate`` (member) the adults' rate.
    """

    slope: Floats
    catch_up: Floats
    gap: Floats
    distance: float
    rate: Floats
    taper: Floats

    def change(self, years: Ints) -> Floats:
        """The change in the log hazard (member, year, age) after ``years`` (year, 1)."""
        closed = -self.gap * np.expm1(-self.catch_up * years / self.gap)
        return (self.slope + self.catch_up)[:, None] * years - closed


def taper(ages: Floats, plateau_age: float) -> Floats:
    """The share of the rate that each age gets: 1 until 30 years below ``plateau_age``, then 0."""
    return np.clip((plateau_age - ages) / _TAPER_YEARS, 0, 1)


def estimated_long_run(surface: Surface, labels: Labels, shares: Floats, typical: float) -> LongRun:
    """One rate for adults and one for children, which all members share."""
    gap, distance = _gap_to_leaders(surface, labels)
    young = np.interp(surface.ages, _YOUNG_AGES, (1, 0))
    shapes = np.array([1 - young, young]) * shares
    priors = typical * np.array([np.interp(distance, _DISTANCES, _ADULT_PACES), _CHILD_PACE])
    rates = _credible_rates(surface, shapes, priors)
    improvement, n_members = rates @ shapes, len(labels)
    catch_up = np.maximum(improvement - max(priors[0], 0) * shares, 0)
    slope = np.tile(-improvement, (n_members, 1))
    return LongRun(slope, catch_up, gap, distance, np.full(n_members, rates[0]), shares)


def assumed_long_run(
    surface: Surface, labels: Labels, shares: Floats, assumed: LongRunRate
) -> LongRun:
    """The user's rates, which hold for ever."""
    gap, distance = _gap_to_leaders(surface, labels)
    rates = rates_of_members(assumed, labels)
    slope = -np.array([rates_by_age(rate, surface.ages, shares) for rate in rates])
    numbers = np.array([rate if isinstance(rate, float) else np.nan for rate in rates])
    return LongRun(slope, np.zeros_like(gap), gap, distance, numbers, shares)


def _credible_rates(surface: Surface, shapes: Floats, priors: Floats) -> Floats:
    """For each shape over age, ``z * max(observed rate, 0) + (1 - z) * prior``."""
    common = (surface.weights > 0).all(axis=0)
    if common.sum() < 3:
        return priors
    # `values @ to_rates` is the least-squares fit of the shapes to values by age.
    roots = np.sqrt(surface.widths)
    to_rates = roots[:, None] * np.linalg.pinv(shapes * roots)
    observed = -surface.slope(_RATE_HALF_LIFE).mean(axis=0) @ to_rates
    # The variance of the drift of a random walk.
    changes = np.diff(surface.movement[:, common].mean(axis=0) @ to_rates, axis=0)
    years = -np.diff(surface.lags[common])[:, None]
    variance = np.mean((changes + observed * years) ** 2 / years, axis=0) / years.sum()
    # A table without children, or without adults, says nothing of their rate.
    z = credibility(variance, np.array(_RATE_SPREADS)) * shapes.any(axis=1)
    return z * np.maximum(observed, 0) + (1 - z) * priors


def _gap_to_leaders(surface: Surface, labels: Labels) -> tuple[Floats, float]:
    """How far the log hazard lies above that of the leaders: by age, and on average."""
    movement = over_years(surface.mean_weights(_GAP_HALF_LIFE), surface.movement)
    levels = np.log(surface.pattern / surface.widths) + movement
    leaders = [_LEADERS.get(label.get("sex", ""), _BOTH_SEXES) for label in labels]
    gap = levels.mean(axis=0) - np.interp(surface.ages, _LEADER_AGES, np.mean(leaders, axis=0))
    gap = np.maximum(gap, 1e-9)
    counted = surface.widths * (surface.ages < _LAST_DISTANCE_AGE)
    return gap, float(gap @ counted / max(counted.sum(), 1))


# 4. A shock as an excess of the log hazard, which fades but for a part that lasts.

# An excess is taken out only in this many last years, and only if at least this share of the year
# counts as a shock. Any other shock year just loses its weight.
_RECENT_YEARS, _LEAST_SHARE = 10, 0.02
# The share of an excess that lasts for ever: 7% for each shock year among the last four years.
_LASTING, _COUNTED_YEARS = 0.07, 4
# That share applies to an excess of at most this, since a war's excess ends with the war.
_LARGEST_LASTING = 0.15
# The standard deviations of the share that lasts, and of the speed of fading.
_LASTING_ERROR, _FADING_ERROR = 0.3, 0.8
# The mean excess that a future shock starts with.
_FUTURE_SIZE = 0.12


class Shocks(NamedTuple):
    """The ``excess`` (member, age) in the last year, and the share (member, 1) of it that lasts.

    ``future_rate`` is the yearly chance of a new shock.
    """

    excess: Floats
    lasting: Floats
    half_life: float
    future_rate: float

    @property
    def _may_last(self) -> Floats:
        return np.clip(self.excess, -_LARGEST_LASTING, _LARGEST_LASTING)

    def remaining(self, years: Ints) -> Floats:
        """The expected excess (member, year, age) after ``years`` (year, 1)."""
        left = 0.5 ** _half_lives(years, self.half_life)
        return left * self.excess[:, None] + (1 - left) * (self.lasting * self._may_last)[:, None]

    def shapes(self) -> Floats:
        """(member, 3, age), for the errors in what fades and what lasts, and for new shocks."""
        return np.stack([self.excess, self._may_last, np.ones_like(self.excess)], axis=1)

    def multipliers(self, step: int, n_draws: int, random: np.random.Generator) -> Iterator[Floats]:
        """For each step without end, the multiples (draw, 3) of :meth:`shapes` on each path."""
        fading, lasting = random.standard_normal((2, n_draws))
        new, kept = np.zeros(n_draws), 0.5 ** _half_lives(1, self.half_life)
        for year in count(step, step):
            # A period of several years has the mean excess of those years.
            total = np.zeros(n_draws)
            for _ in range(step):
                new = kept * new + _new_shocks(self.future_rate, n_draws, random)
                total += new
            t = _half_lives(year, self.half_life)
            errors = _FADING_ERROR * t * 0.5**t * fading, _LASTING_ERROR * (1 - 0.5**t) * lasting
            yield np.column_stack([*errors, total / step])


def remove_excess(
    surface: Surface, trend: Callable[[Surface], Trend], half_life: float
) -> tuple[Surface, Floats]:
    """The surface as it would be without recent shocks, and the last year's excess (member, age).

    Year by year, ``excess = share * (observed - trend of the years before)``. The share is how
    surely the year is a shock, or that of an earlier year, halved for every half-life since.
    """
    movement, weights = surface.movement.copy(), surface.weights.copy()
    observed = surface.weights + surface.shocks > 0
    share, excess = np.zeros(len(weights)), np.zeros_like(surface.pattern)
    for row in map(int, np.flatnonzero(surface.lags < _RECENT_YEARS)):
        years = surface.lags[max(row - 1, 0)] - surface.lags[row]
        share = np.maximum(surface.shocks[:, row], share * 0.5 ** _half_lives(years, half_life))
        earlier = weights * (np.arange(weights.shape[1]) < row)
        if share.max() < _LEAST_SHARE or (earlier > 0).sum(axis=1).min() < 3:
            excess = np.zeros_like(excess)
            continue
        lags = np.maximum(surface.lags - surface.lags[row - 1], 0)
        before = trend(replace(surface, movement=movement, weights=earlier, lags=lags))
        expected = before.level + years * before.slope - np.log(surface.pattern)
        excess = (share * observed[:, row])[:, None] * (movement[:, row] - expected)
        movement[:, row] -= excess
        weights[:, row] += surface.shocks[:, row]
    return replace(surface, movement=movement, weights=weights), excess


def lasting_share(surface: Surface) -> Floats:
    """The share (member, 1) of the last year's excess that is expected to stay."""
    shock_years = surface.shocks[:, surface.lags < _COUNTED_YEARS].sum(axis=1, keepdims=True)
    return _LASTING * np.maximum(shock_years, 1)


def _new_shocks(rate: float, n_draws: int, random: np.random.Generator) -> Floats:
    """One year's new excess on each path: exponential with the chance ``rate``, and else 0.

    The draws are stratified. So few paths have a shock that a 95% bound would vary with the seed.
    """
    uniform = (1 + random.permutation(n_draws) - random.random(n_draws)) / n_draws
    return _FUTURE_SIZE * np.log(np.maximum(rate / uniform, 1))


def _half_lives(years: Floats | Ints | float, half_life: float) -> Floats:
    return np.divide(years, max(half_life, 1e-3))


# 5. Today's level of mortality, and its recent slope.

# The half-life, in years, of a past year's weight in the starting level, if years scatter little.
_LEVEL_HALF_LIFE = 0.6
# The prior standard deviation of recent slopes about the long-run one.
_SLOPE_SPREAD = 0.009
# The share of a member's recent slope that is the mean over all members.
_POOLING = 0.25


class Trend(NamedTuple):
    """The log hazard in the last year, and its yearly change, each (member, age).

    The slope describes the time ``lag`` (member) years before.
    """

    level: Floats
    slope: Floats
    lag: Floats


def recent_trend(surface: Surface, long_run: Floats, half_life: float) -> Trend:
    """``slope = long_run + z * (least-squares slope - long_run)``, then pooled over members.

    The credibility ``z`` is low where years scatter widely. The level then leans on more years.
    """
    z = credibility(surface.slope_variance(half_life), _SLOPE_SPREAD)
    gap = z * (surface.slope(half_life) - long_run)
    latest, longer = (surface.level(h, long_run + gap) for h in (_LEVEL_HALF_LIFE, half_life))
    gap += _POOLING * (gap.mean(axis=0) - gap)
    return Trend(z * latest + (1 - z) * longer, long_run + gap, surface.slope_lag(half_life))
