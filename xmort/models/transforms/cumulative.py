"""Transforms of the cumulative distribution of deaths."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.simd.draws import CLOGLOG, LOGIT, cloglog_to_deaths, logit_to_deaths
from xmort.models.transforms.base import Transform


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
