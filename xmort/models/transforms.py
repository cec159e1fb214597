"""Maps between shares of deaths and the curves that models extrapolate."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import expit

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.draws import (
    DrawnCurves,
    cloglog_to_deaths,
    draws_to_deaths,
    log_to_deaths,
    logit_to_deaths,
    quantiles_of_deaths,
)
from xmort.kernels.lifetable import (
    deaths_from_mx,
    life_expectancy_at,
    mx_from_deaths,
)
from xmort.kernels.quantiles import quantiles
from xmort.kernels.simd import CLOGLOG, LOG, LOGIT
from xmort.models.base import Training, as_json
from xmort.models.smoothing import discount_years
from xmort.validation import check_choice, positive_number

NO_REPAIR = 1e-15
"""Negative deaths below this are rounding in a flat stretch of a curve."""


class Transform(ABC):
    """Maps shares of deaths to unconstrained curves, and any such curve back to valid shares.

    Subclass it and define :meth:`forward` and :meth:`inverse`.

    Examples
    --------
    >>> class SquareRoot(xmort.Transform):
    ...     def forward(self, deaths, ages):
    ...         return np.sqrt(deaths)
    ...
    ...     def inverse(self, curves, ages):
    ...         return curves**2 / (curves**2).sum(axis=-1, keepdims=True)
    >>> SquareRoot().inverse(np.array([3.0, 4.0]), np.array([0, 50]))
    array([0.36, 0.64])
    """

    rejects_zeros: Literal["all", "ends", "none"] = "all"
    """The zeros to replace before :meth:`forward`: all, runs at either end of the ages, or none."""

    covers_open_group: bool = True
    """Whether a curve has a value for every age, or for all but the last."""

    # LOGIT, CLOGLOG or LOG if kernels/draws.py can invert this transform; otherwise None.
    _link: int | None = None

    @abstractmethod
    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        """Curves (year, point) from one population's shares (year, age)."""

    @abstractmethod
    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        """Non-negative shares (..., age) that sum to 1, from curves (..., point)."""

    def negative_deaths(self, curves: Floats) -> Floats:
        """The share of deaths in each curve that :meth:`inverse` must repair."""
        return np.zeros(curves.shape[:-1])


@dataclass(frozen=True)
class CdfTransform(Transform):
    """The logit of the share who have died by the end of each age."""

    rejects_zeros = "ends"
    covers_open_group = False
    _link = LOGIT

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        dead, alive = _dead_and_alive(deaths)
        return np.log(dead) - np.log(alive)

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return logit_to_deaths(curves)

    def negative_deaths(self, curves: Floats) -> Floats:
        return _total_fall(expit(curves))


@dataclass(frozen=True)
class CloglogTransform(Transform):
    """The complementary log-log of that share: the log of the cumulative hazard."""

    rejects_zeros = "ends"
    covers_open_group = False
    _link = CLOGLOG

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        dead, alive = _dead_and_alive(deaths)
        return np.log(np.log1p(dead / alive))

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return cloglog_to_deaths(curves)

    def negative_deaths(self, curves: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return _total_fall(-np.expm1(-np.exp(curves)))


def _dead_and_alive(deaths: Floats) -> tuple[Floats, Floats]:
    # The tail is summed directly: 1 - cumsum cancels to zero at old ages.
    alive = np.cumsum(deaths[..., :0:-1], axis=-1)[..., ::-1]
    return np.cumsum(deaths[..., :-1], axis=-1), alive


def _total_fall(cumulative: Floats) -> Floats:
    return np.maximum(-np.diff(cumulative, axis=-1), 0).sum(axis=-1)


@dataclass(frozen=True)
class ClrTransform(Transform):
    """The centred log ratio: log deaths minus their mean over ages.

    ``weighted`` weights that mean by the average deaths at each age.
    """

    weighted: bool = False
    _link = LOG

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        average = deaths.mean(axis=0)
        logs = np.log(deaths)
        weights = average[average > 0] if self.weighted else None
        return logs - np.average(logs[:, average > 0], axis=1, weights=weights)[:, None]

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return log_to_deaths(curves)


@dataclass(frozen=True)
class AlphaTransform(Transform):
    """The power transform of a composition, which takes zeros as they are.

    Parameters
    ----------
    alpha
        The power, above 0 and at most 1. Near 0 the transform approaches ``"clr"``; at 1 it is
        linear in the deaths.

    References
    ----------
    Tsagris, Preston and Wood (2011). A data-based power transformation for compositional data.
    *Proceedings of the 4th Compositional Data Analysis Workshop*.

    Examples
    --------
    >>> xmort.AlphaTransform(alpha=1).forward(np.array([0.25, 0.75]), np.array([0, 50]))
    array([-0.5,  0.5])
    """

    alpha: float = 0.5
    rejects_zeros = "none"

    def __post_init__(self) -> None:
        if positive_number("alpha", self.alpha) > 1:
            raise ModelError(f"`alpha` must be at most 1, not {self.alpha!r}.")

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        powers = deaths**self.alpha
        return (powers / powers.mean(axis=-1, keepdims=True) - 1) / self.alpha

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        return self._sizes(np.maximum(self.alpha * curves + 1, 0))

    def negative_deaths(self, curves: Floats) -> Floats:
        powers = self.alpha * curves + 1
        return self._sizes(np.abs(powers)).sum(axis=-1, where=powers < 0)

    def _sizes(self, powers: Floats) -> Floats:
        largest = powers.max(axis=-1, keepdims=True)
        sizes = np.divide(powers, largest, out=np.ones_like(powers), where=largest > 0)
        sizes **= 1 / self.alpha
        return sizes / sizes.sum(axis=-1, keepdims=True)


# Far beyond any human death rate, yet safe to exponentiate.
LARGEST_LOG_RATE = 20.0


@dataclass(frozen=True)
class LogRateTransform(Transform):
    """Log central death rates. Deaths alone say nothing of the rate in the open group."""

    covers_open_group = False

    def forward(self, deaths: Floats, ages: Ints) -> Floats:
        return np.log(mx_from_deaths(deaths, ages)[..., :-1])

    def inverse(self, curves: Floats, ages: Ints) -> Floats:
        rates = np.exp(np.minimum(curves, LARGEST_LOG_RATE))
        return deaths_from_mx(np.concatenate([rates, np.ones_like(rates[..., :1])], axis=-1), ages)


TRANSFORMS: dict[str, Transform] = {
    "cdf": CdfTransform(),
    "cloglog": CloglogTransform(),
    "clr": ClrTransform(),
    "clr-weighted": ClrTransform(weighted=True),
    "alpha": AlphaTransform(),
    "log-rate": LogRateTransform(),
}


def resolve_transform(transform: str | Transform) -> Transform:
    """A transform, from its name or itself."""
    if isinstance(transform, Transform):
        return transform
    check_choice("transform", transform, TRANSFORMS)
    return TRANSFORMS[transform]


def curve_attrs(transform: str | Transform) -> dict[str, str]:
    """Attributes that let curves be inverted, and keep them from passing as deaths."""
    name = transform if isinstance(transform, str) else type(transform).__name__
    return {
        "quantity": "transformed curves",
        "long_name": f"{name} transform of deaths",
        "transform": json.dumps(as_json(transform)),
    }


# Zero deaths, which most transforms cannot take.


def replace_zeros(deaths: Floats, which: str) -> tuple[Floats, Ints]:
    """Replace zeros in (member, year, age) by half the smallest positive value at their age.

    ``which`` is a transform's ``rejects_zeros``. An age that is always zero in one member borrows
    from the others, and stays zero if it is so in all. Also returns each member's count.
    """
    zero = deaths == 0
    if which == "ends":
        leading = np.logical_and.accumulate(zero, axis=-1)
        zero = leading | np.logical_and.accumulate(zero[..., ::-1], axis=-1)[..., ::-1]
    if which == "none" or not zero.any():
        return deaths, np.zeros(len(deaths), dtype=np.int64)
    smallest = np.where(deaths > 0, deaths, np.inf).min(axis=1, keepdims=True)
    smallest = np.where(np.isinf(smallest), smallest.min(axis=0), smallest)
    zero &= np.isfinite(smallest)
    filled = np.where(zero, smallest / 2, deaths)
    return filled / filled.sum(axis=-1, keepdims=True), zero.sum(axis=(1, 2))


@dataclass(frozen=True)
class AgeSupport:
    """The ages that a model works on: those with deaths in some training year.

    Where members stop at different ages, the oldest are pooled into the last age they all reach.
    """

    kept: Ints
    oldest_split: Floats
    """(member, age): how each member's pooled deaths divide, from the last kept age on."""

    @classmethod
    def of(cls, deaths: Floats) -> "AgeSupport":
        totals = np.nansum(deaths, axis=1)
        last = min(np.flatnonzero(member)[-1] for member in totals)
        kept = np.append(np.flatnonzero(totals[:, :last].any(axis=0)), last)
        if len(kept) < 2:
            raise ModelError("All deaths fall in one age group, so there is no curve to model.")
        oldest = totals[:, last:]
        return cls(kept, oldest / oldest.sum(axis=-1, keepdims=True))

    @property
    def n_ages(self) -> int:
        return int(self.kept[-1]) + self.oldest_split.shape[-1]

    def restrict(self, deaths: Floats) -> Floats:
        """(member, any, age) on the kept ages."""
        return np.add.reduceat(deaths, self.kept, axis=-1)

    def restore(self, deaths: Floats) -> Floats:
        """The inverse of :meth:`restrict`."""
        if len(self.kept) == self.n_ages:
            return deaths
        full = np.zeros((*deaths.shape[:-1], self.n_ages))
        full[..., self.kept] = deaths
        full[..., self.kept[-1] :] = deaths[..., -1:] * self.oldest_split[:, None]
        return full


# From training years to a complete series of transformed curves, and back to deaths.

_RECENT_ROWS = 10


@dataclass(frozen=True)
class Curves:
    """Transformed ``values`` (member, year, point) with no year missing."""

    values: Floats
    transform: Transform
    support: AgeSupport
    ages: Ints
    n_zeros: Ints
    zero_bias: Floats
    """The years by which replacing zeros moves each member's recent life expectancy."""

    @classmethod
    def of(cls, training: Training, transform: Transform) -> "Curves":
        support = AgeSupport.of(training.deaths)
        ages = training.ages[support.kept]
        observed = support.restrict(training.deaths)
        deaths, n_zeros = replace_zeros(observed, transform.rejects_zeros)
        values = [
            discount_years(forward(transform, member, ages), weights / weights.max())
            for member, weights in zip(deaths, training.weights, strict=True)
        ]
        if not np.isfinite(values).all():
            raise ModelError(f"{type(transform).__name__} gave values that are not finite.")
        bias = _zero_bias(observed, deaths, ages) if n_zeros.any() else np.zeros(len(deaths))
        return cls(np.stack(values), transform, support, ages, n_zeros, bias)

    def to_deaths(self, curves: Floats | DrawnCurves) -> Floats:
        """Valid shares (member, any, age) at all the training ages."""
        if isinstance(curves, DrawnCurves):
            if self.transform._link is not None:
                return self.support.restore(draws_to_deaths(curves, self.transform._link))
            curves = curves.values()
        return self.support.restore(self.transform.inverse(curves, self.ages))

    def to_quantiles(self, steps: Iterable[DrawnCurves], probabilities: Sequence[float]) -> Floats:
        """(step, probability, member, age) of the deaths that the drawn curves stand for."""
        if self.transform._link is not None and len(self.ages) == self.support.n_ages:
            return quantiles_of_deaths(steps, self.transform._link, probabilities)
        return np.array([quantiles(self.to_deaths(step), probabilities) for step in steps])


def forward(transform: Transform, deaths: Floats, ages: Ints) -> Floats:
    """Transform (year, age); missing years stay missing."""
    known = ~np.isnan(deaths[:, 0])
    curves = np.full((len(deaths), len(ages) - (not transform.covers_open_group)), np.nan)
    if known.any():
        values = transform.forward(deaths[known], ages)
        if values.shape != curves[known].shape:
            raise ModelError(
                f"{type(transform).__name__}.forward must return shape {curves[known].shape}, not "
                f"{values.shape}. Set covers_open_group = False if it leaves out the last age."
            )
        curves[known] = values
    return curves


def _zero_bias(observed: Floats, replaced: Floats, ages: Ints) -> Floats:
    """The mean change in life expectancy over the last years, from which a forecast starts."""
    before, after = (
        life_expectancy_at(deaths[:, -_RECENT_ROWS:], ages, int(ages[0]))
        for deaths in (observed, replaced)
    )
    return np.abs(np.nanmean(after - before, axis=1))
