"""The accuracy measures. To add one, write its function and list it in a table below."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from xmort.kernels import divergences, lifetable
from xmort.kernels.arrays import Floats, Ints


@dataclass
class Cases:
    """Forecasts and outcomes (case, age), and the positions of the ages to score.

    A single quantity, such as life expectancy at 65, has an age axis of length one.
    """

    ages: Ints
    scored: slice
    levels: Floats
    point: Floats
    observed: Floats
    lower: Floats | None = None
    """(case, level, age), like ``upper``. NaN for a model without intervals."""
    upper: Floats | None = None
    point_factor: Floats | float = 1.0
    """(case), like ``observed_factor``: the factor on the open age group's hazard."""
    observed_factor: Floats | float = 1.0
    counted_mx: Floats | None = None
    """Deaths over exposure, if the backtest has them."""

    @cached_property
    def shares(self) -> list[Floats]:
        """Forecast and observed deaths, renormalised from the first scored age.

        Deaths above the last scored age make one group.
        """
        shares = []
        for deaths in (self.point, self.observed):
            part, older = deaths[:, self.scored], deaths[:, self.scored.stop :]
            part = np.column_stack([part, older.sum(axis=-1)]) if older.shape[1] else part
            with np.errstate(invalid="ignore"):  # nobody reaches these ages
                shares.append(part / part.sum(axis=-1, keepdims=True))
        return shares

    @cached_property
    def _with_ax(self) -> list[tuple[Floats, Floats]]:
        tables = (self.point, self.point_factor), (self.observed, self.observed_factor)
        return [(dx, lifetable.ax_from_deaths(dx, self.ages, factor)) for dx, factor in tables]

    @cached_property
    def expectancy_errors(self) -> Floats:
        point, observed = (lifetable.life_expectancy(d, self.ages, ax) for d, ax in self._with_ax)
        return (point - observed)[:, self.scored]

    @cached_property
    def rates(self) -> list[Floats]:
        """Forecast and observed death rates at the scored closed ages; NaN where nobody died."""
        closed = slice(self.scored.start, min(self.scored.stop, len(self.ages) - 1))
        point, observed = (
            lifetable.mx_from_qx(lifetable.qx_from_deaths(dx), ax, self.ages)
            for dx, ax in self._with_ax
        )
        if self.counted_mx is None:
            observed = np.where(self.observed > 0, observed, np.nan)
        else:
            observed = self.counted_mx
        return [point[:, closed], observed[:, closed]]

    @cached_property
    def bounds(self) -> list[Floats]:
        return [bound[..., self.scored] for bound in (self.lower, self.upper) if bound is not None]

    @cached_property
    def distance_outside(self) -> Floats:
        (lower, upper), observed = self.bounds, self.observed[:, None, self.scored]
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


def _log_rate_mse(cases: Cases) -> Floats:
    """The mean over ages of log(forecast rate / observed rate) ** 2."""
    point, observed = cases.rates
    known = ~np.isnan(observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        return (np.log(point / observed) ** 2).sum(axis=-1, where=known) / known.sum(axis=-1)


def _coverage(cases: Cases) -> Floats:
    # Unlike a comparison, the sign stays NaN where there are no bounds.
    return (1 - np.sign(cases.distance_outside)).mean(axis=-1)


def _interval_score(cases: Cases) -> Floats:
    """The width, plus 2 / (1 - level) times any miss: Gneiting and Raftery (2007), equation 43."""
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
    "log_rate_mse": Metric("mean squared error of log death rates", _log_rate_mse),
    **_OF_INTERVALS,
}

OF_QUANTITIES: dict[str, Metric] = {
    "bias": Metric("mean error of the forecast", lambda c: _point_errors(c)[:, 0], best="zero"),
    **_errors("the forecast", _point_errors),
    **_OF_INTERVALS,
}
"""Each takes its quantity's name as a prefix, as in ``e65_bias``."""


def is_metric(name: str) -> bool:
    return name in OF_DEATHS or re.sub(r"^e\d+_", "", name) in OF_QUANTITIES


def metric_named(name: str) -> Metric:
    """The metric behind a variable of an evaluation, such as ``kld`` or ``e65_mafe``."""
    return OF_DEATHS.get(name) or OF_QUANTITIES[name.partition("_")[2]]
