"""The accuracy measures. To add one, write its function and list it in a table below."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from xmort.kernels import divergences
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import life_expectancy


class Cases:
    """Forecasts and outcomes (case, age), with bounds (case, level, age) if there are any.

    A single quantity, such as life expectancy at 65, has an age axis of length one.
    """

    def __init__(
        self, point: Floats, observed: Floats, *bounds: Floats, ages: Ints, levels: Floats
    ):
        self.point, self.observed, self.bounds = point, observed, bounds
        self.ages, self.levels = ages, levels

    @cached_property
    def shares(self) -> list[Floats]:
        """The forecast and the outcome as distributions, even if young ages were dropped."""
        return [part / part.sum(axis=-1, keepdims=True) for part in (self.point, self.observed)]

    @cached_property
    def expectancy_errors(self) -> Floats:
        return life_expectancy(self.point, self.ages) - life_expectancy(self.observed, self.ages)

    @cached_property
    def distance_outside(self) -> Floats:
        (lower, upper), observed = self.bounds, self.observed[:, None]
        return np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)


class Metric(NamedTuple):
    """A value for each case, which is averaged over origins and then finished."""

    description: str
    of_cases: Callable[[Cases], Floats]
    finish: Callable[[Floats, Floats], Floats] = lambda mean, levels: mean
    by_level: bool = False
    best: Literal["lowest", "zero", "nominal"] = "lowest"


def _divergence(description: str, function: Callable[[Floats, Floats], Floats]) -> Metric:
    return Metric(description, lambda cases: function(*cases.shares))


def _errors(subject: str, errors: Callable[[Cases], Floats]) -> dict[str, Metric]:
    return {
        "rmsfe": Metric(
            f"root mean square error of {subject}",
            lambda cases: (errors(cases) ** 2).mean(axis=-1),
            finish=lambda mean, levels: np.sqrt(mean),
        ),
        "mafe": Metric(
            f"mean absolute error of {subject}", lambda cases: np.abs(errors(cases)).mean(axis=-1)
        ),
    }


def _coverage(cases: Cases) -> Floats:
    return (cases.distance_outside == 0).mean(axis=-1)


def _interval_score(cases: Cases) -> Floats:
    (lower, upper), tail = cases.bounds, 1 - cases.levels[:, None] / 100
    return (upper - lower + 2 / tail * cases.distance_outside).mean(axis=-1)


def _point_errors(cases: Cases) -> Floats:
    return cases.point - cases.observed


_OF_INTERVALS = {
    "coverage": Metric("share inside the interval", _coverage, by_level=True, best="nominal"),
    "cpd": Metric(
        "distance of coverage from its nominal level",
        _coverage,
        finish=lambda mean, levels: np.abs(mean - levels / 100),
        by_level=True,
    ),
    "interval_score": Metric("interval score", _interval_score, by_level=True),
}

OF_DEATHS: dict[str, Metric] = {
    "kld": _divergence("Kullback-Leibler divergence, as in the paper", divergences.kld),
    "jsd": _divergence("Jensen-Shannon divergence, as in the paper", divergences.jsd),
    "kullback_leibler": _divergence("Kullback-Leibler divergence", divergences.kullback_leibler),
    "jensen_shannon": _divergence("Jensen-Shannon divergence", divergences.jensen_shannon),
    **{
        f"ex_{name}": metric
        for name, metric in _errors("life expectancy", lambda c: c.expectancy_errors).items()
    },
    **_OF_INTERVALS,
}

OF_QUANTITIES: dict[str, Metric] = {
    "bias": Metric("mean error of the forecast", lambda c: _point_errors(c)[:, 0], best="zero"),
    **_errors("the forecast", _point_errors),
    **_OF_INTERVALS,
}
"""Each takes its quantity's name as a prefix, as in ``e65_bias``."""


def metric_named(name: str) -> Metric:
    """The metric behind a variable of an evaluation, such as ``kld`` or ``e65_mafe``."""
    return OF_DEATHS.get(name) or OF_QUANTITIES[name.partition("_")[2]]
