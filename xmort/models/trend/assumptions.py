"""Long-run rates of improvement that the user assumes: one number, by age, or by sex."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats

Rate = float | Mapping[float, float]
"""One rate, which tapers at old ages, or rates by age."""
LongRunRate = Rate | Mapping[str, Rate]

_LARGEST_RATE, _OLDEST_AGE = 0.1, 200
_FORMS = (
    "a number such as 0.015, rates by age such as {85: 0.015, 110: 0}, or either of these by sex, "
    'such as {"female": 0.012, "male": 0.015}'
)


def rates_of_members(rate: LongRunRate, labels: Sequence[Mapping[str, Any]]) -> list[Rate]:
    """Each member's assumption, by the sex in its labels."""
    given: Any = rate
    if not (isinstance(rate, Mapping) and all(isinstance(key, str) for key in rate)):
        return [given] * len(labels)
    sexes = [label.get("sex") for label in labels]
    if None in sexes:
        raise ModelError(
            "`long_run_rate` is given by sex, but the table has no `sex`. Give one rate, or label "
            'the table, as in .assign_coords(sex="female").'
        )
    if lacking := [sex for sex in sexes if sex not in given]:
        raise ModelError(
            f"`long_run_rate` has no rate for the sex {lacking[0]!r}, only for "
            f"{', '.join(map(repr, given))}."
        )
    return [given[sex] for sex in sexes]


def rates_by_age(rate: Rate, ages: Floats, shares: Floats) -> Floats:
    """The yearly fall in the log hazard of the age groups whose middles are ``ages``."""
    if isinstance(rate, Mapping):
        # The rate given for 85 is that of the year of age from 85 to 86.
        return np.interp(ages - 0.5, list(rate), list(rate.values()))
    return rate * shares


def checked_rate(rate: object) -> LongRunRate:
    """A copy of a user's ``long_run_rate`` in plain numbers, with the ages in order."""
    given = _as_mapping(rate)
    if given and all(isinstance(key, str) and _as_age(key) is None for key in given):
        return {str(sex): _checked_for_one_sex(given[sex]) for sex in sorted(given)}
    return _checked_for_one_sex(rate)


def _checked_for_one_sex(rate: object) -> Rate:
    given = _as_mapping(rate)
    if not given:
        return _checked_number(rate)
    by_age = {}
    for key, value in given.items():
        if (age := _as_age(key)) is None or age in by_age:
            raise ModelError(
                f"In `long_run_rate`, {key!r} is no age, or is repeated. Give {_FORMS}."
            )
        by_age[age] = _checked_number(value)
    return dict(sorted(by_age.items()))


def _checked_number(rate: object) -> float:
    if isinstance(rate, bool) or not (isinstance(rate, Real) and abs(float(rate)) <= _LARGEST_RATE):
        raise ModelError(
            f"`long_run_rate` must be {_FORMS}. Each rate lies from -{_LARGEST_RATE} to "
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
