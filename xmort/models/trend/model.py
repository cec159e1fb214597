"""The trend model. Its steps are numbered as in the manual, docs/default-model.md."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats
from xmort.kernels.lifetable import deaths_from_qx
from xmort.models.base import Fitted, Model, RandomStreams, checked_joint_dim
from xmort.models.training import Training
from xmort.models.trend.surface import MEMORY, Surface, credibility, smooth_surface
from xmort.models.trend.uncertainty import hazard_factors
from xmort.validation import whole_number

_LEVEL_HALF_LIFE, _LONG_HALF_LIFE = 0.6, 25.0
# The share of a member's recent slope that is the mean over all members.
_POOLING = 0.25
# Prior standard deviations: of long-run rates about the typical one, and of recent slopes about
# the long-run one.
_RATE_SPREAD, _SLOPE_SPREAD = 0.003, 0.007
# Long-run improvement fades to nothing over this many years of age, up to `plateau_age`.
_TAPER_YEARS = 30.0


@dataclass(frozen=True, kw_only=True)
class TrendModel(Model):
    """A local trend in the log hazard at each age, settling into one long-run improvement rate.

    With its defaults this is the model ``"auto"``. It down-weights shock years unless told not to.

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
        A long-run rate to assume instead of estimating one, such as 0.015 for 1.5% a year.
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
    long_run_rate: float | None = None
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
        if self.long_run_rate is not None:
            limits["long_run_rate"] = (-0.1, 0.1)
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if isinstance(value, bool) or not (
                isinstance(value, Real) and low <= float(value) <= high
            ):
                raise ModelError(f"`{name}` must be a number from {low} to {high}, not {value!r}.")
            object.__setattr__(self, name, float(value))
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

    def fit(self, training: Training) -> Fitted:
        # 1. Smooth over age.
        surface = smooth_surface(training, self.bandwidth)
        # 2. The long-run slope.
        taper = np.clip((self.plateau_age - surface.ages) / _TAPER_YEARS, 0, 1)
        rate = self.long_run_rate
        if rate is None:
            rate = _long_run_rate(surface, taper, self.typical_rate)
        # 3. The recent slope: z * least-squares slope + (1 - z) * long-run slope.
        z = credibility(surface.slope_variance(self.half_life), _SLOPE_SPREAD)
        recent = z * surface.slope(self.half_life) - (1 - z) * rate * taper
        # 4. The level: z * mean of the last year or two + (1 - z) * a longer mean.
        latest, longer = (surface.level(h, recent) for h in (_LEVEL_HALF_LIFE, self.half_life))
        level = longer + z * (latest - longer)
        recent += _POOLING * (recent.mean(axis=0) - recent)
        return _FittedTrend(surface, level, recent, rate, taper, self.damping, training.step)


def _long_run_rate(surface: Surface, taper: Floats, typical: float) -> float:
    """``z * max(own, 0) + (1 - z) * typical``, where ``own`` is over all ages and members."""
    span = surface.widths @ taper
    if span == 0:
        return typical
    own = -(surface.slope(_LONG_HALF_LIFE) @ surface.widths).mean() / span
    common = (surface.weights > 0).all(axis=0)
    if common.sum() < 3:
        return typical
    index = surface.movement[:, common].mean(axis=0) @ surface.widths / span
    gaps = -np.diff(surface.lags[common])
    # The variance of the drift of a random walk.
    variance = np.mean((np.diff(index) + own * gaps) ** 2 / gaps) / gaps.sum()
    z = credibility(variance, _RATE_SPREAD)
    return float(z * max(own, 0) + (1 - z) * typical)


@dataclass(frozen=True)
class _FittedTrend(Fitted):
    surface: Surface
    level: Floats
    recent: Floats
    rate: float
    taper: Floats
    damping: float
    step: int

    def predict(self, steps: int) -> Floats:
        return _deaths(self._hazards(steps))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        factors = hazard_factors(self.surface, self.taper, self.step, n_draws, streams)
        for hazards, factor in zip(self._hazards(steps).swapaxes(0, 1), factors, strict=False):
            factor *= hazards[:, None]
            yield _deaths(factor)

    def _hazards(self, steps: int) -> Floats:
        """Step 5. Recent minus long-run slope is shifted along cohorts, and damped each year."""
        ages, long_run = self.surface.ages, -self.rate * self.taper
        years = np.arange(1, steps * self.step + 1)[:, None]
        infant = ages < 1
        youngest = ages[~infant].min(initial=np.inf)
        age_at_origin = np.where(infant, ages, np.maximum(ages - years, youngest))
        gap = np.stack([np.interp(age_at_origin, ages, slope - long_run) for slope in self.recent])
        change = np.cumsum(long_run + self.damping**years * gap, axis=1)
        return np.exp(self.level[:, None] + change[:, self.step - 1 :: self.step])


def _deaths(hazards: Floats) -> Floats:
    qx = np.ones((*hazards.shape[:-1], hazards.shape[-1] + 1))
    np.negative(np.expm1(-hazards), out=qx[..., :-1])
    return deaths_from_qx(qx)
