"""The trend model. Its steps are numbered as in the manual, docs/default-model.md."""

from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Ints
from xmort.models.base import Fitted, Model, checked_joint_dim
from xmort.models.parts import Layout
from xmort.models.training import Training
from xmort.models.trend.fitted import LAYOUT, FittedTrend
from xmort.models.trend.long_run import (
    LongRunRate,
    checked_rate,
    estimated_rate,
    rates_by_age,
    rates_of_members,
    taper,
)
from xmort.models.trend.surface import MEMORY, credibility, smooth_surface
from xmort.validation import whole_number

_LEVEL_HALF_LIFE = 0.6
# The share of a member's recent slope that is the mean over all members.
_POOLING = 0.25
# The prior standard deviation of recent slopes about the long-run one.
_SLOPE_SPREAD = 0.007


@dataclass(frozen=True, kw_only=True)
class TrendModel(Model):
    """A local trend in the log hazard at each age, settling into one long-run improvement rate.

    With its defaults this is the model ``"auto"``. It down-weights shock years unless told not to.

    Its :func:`fit` has ``recent_improvement`` and ``long_run_improvement`` by age, as yearly falls
    in the log hazard, and ``long_run_rate``, which is NaN if rates were assumed by age.

    Parameters
    ----------
    half_life
        The years over which a past year's weight in the recent slope halves.
    damping
        The share of the gap between the recent and the long-run slope that survives each year.
    bandwidth
        The standard deviation, in years of age, of the kernel that smooths changes over age.
    typical_rate
        The yearly fall in the log hazard expected in the long run before seeing the data. The
        population's own rate counts for more the longer and steadier its record is.
    long_run_rate
        A long-run rate to assume instead of estimating one, such as 0.015 for 1.5% a year. A
        number tapers towards ``plateau_age``, so 0.015 gives 0.975% at age 85. Rates by age, such
        as ``{85: 0.015, 110: 0}``, are linear between those ages and flat outside them, with no
        further taper. Either can be given by sex: ``{"female": 0.012, "male": 0.015}``.
    plateau_age
        The age from which nothing improves in the long run. The rate tapers over the 30 years
        of age below it.
    joint_dim
        The dimension whose members share the long-run rate and a quarter of their recent slopes.
    max_age
        Older ages are pooled into the open group. None keeps them all.
    """

    half_life: float = 2.5
    damping: float = 0.88
    bandwidth: float = 5.0
    typical_rate: float = 0.017
    long_run_rate: LongRunRate | None = field(default=None, hash=False)
    plateau_age: float = 105.0
    joint_dim: str | tuple[str, ...] = "sex"
    max_age: int | None = 110

    def __post_init__(self) -> None:
        limits = {
            "half_life": (0.5, 1000),
            "damping": (0, 1),
            "bandwidth": (0.1, 100),
            "typical_rate": (-0.1, 0.1),
            "plateau_age": (50, 200),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and low <= float(value) <= high
            ):
                raise ModelError(f"`{name}` must be a number from {low} to {high}, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.long_run_rate is not None:
            object.__setattr__(self, "long_run_rate", checked_rate(self.long_run_rate))
        object.__setattr__(self, "joint_dim", checked_joint_dim(self.joint_dim))
        if self.max_age is not None:
            object.__setattr__(self, "max_age", whole_number("max_age", self.max_age))

    @property
    def joint(self) -> bool:
        return True

    @property
    def finds_outliers(self) -> bool:
        return True

    @property
    def memory(self) -> int:
        return MEMORY

    @property
    def simulates(self) -> bool:
        return True

    @property
    def fit_seconds(self) -> float:
        return 0.001

    def layout(self, years: Ints, ages: Ints) -> Layout:
        return LAYOUT

    def fit(self, training: Training) -> Fitted:
        # 1. Smooth over age.
        surface = smooth_surface(training, self.bandwidth)
        # 2. The long-run slope.
        shares = taper(surface.ages, self.plateau_age)
        rate = self.long_run_rate
        if rate is None:
            rate = estimated_rate(surface, shares, self.typical_rate)
        rates = rates_of_members(rate, training.labels or [{}] * len(training.deaths))
        long_run = -np.array([rates_by_age(rate, surface.ages, shares) for rate in rates])
        # 3. The recent slope: z * least-squares slope + (1 - z) * long-run slope.
        z = credibility(surface.slope_variance(self.half_life), _SLOPE_SPREAD)
        recent = z * surface.slope(self.half_life) + (1 - z) * long_run
        # 4. The level: z * mean of the last year or two + (1 - z) * a longer mean.
        latest, longer = (surface.level(h, recent) for h in (_LEVEL_HALF_LIFE, self.half_life))
        level = longer + z * (latest - longer)
        recent += _POOLING * (recent.mean(axis=0) - recent)
        chosen = np.array([rate if isinstance(rate, float) else np.nan for rate in rates])
        return FittedTrend(training, surface, level, recent, long_run, chosen, shares, self.damping)
