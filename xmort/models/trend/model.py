"""The trend model. Its steps are numbered as in the manual, docs/methods.md."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from numbers import Real

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, mx_from_deaths
from xmort.models.base import (
    Fitted,
    Model,
    Part,
    PartsLayout,
    PartType,
    RandomStreams,
    Training,
    checked_joint_dim,
)
from xmort.models.trend.slopes import (
    LongRun,
    LongRunRate,
    Shocks,
    Trend,
    assumed_long_run,
    checked_rate,
    estimated_long_run,
    lasting_share,
    recent_trend,
    remove_excess,
    taper,
)
from xmort.models.trend.surface import (
    MEMORY,
    Surface,
    along_cohorts,
    cohort_persistence,
    cohort_slope,
    smooth_surface,
    split_cohorts,
)
from xmort.models.trend.uncertainty import hazard_factors
from xmort.validation import whole_number


@dataclass(frozen=True, kw_only=True)
class TrendModel(Model):
    """A local trend in the log hazard at each age, settling into one long-run improvement rate.

    With its defaults this is the model ``"auto"``. It looks for shock years unless told not to.

    Its :func:`fit` has ``recent_improvement`` and ``long_run_improvement`` by age, as yearly falls
    in the log hazard; the adults' ``long_run_rate``, which is NaN if rates were assumed by age; and
    the last year's ``shock_excess``.

    Parameters
    ----------
    half_life
        The years over which a past year's weight in the recent slope halves.
    damping
        The share of the gap between the recent and the long-run slope that survives each year.
        What belongs to birth cohorts lasts ``10 * damping / (1 - damping)`` years.
    bandwidth
        The standard deviation, in years of age, of the kernel that smooths changes over age.
    typical_rate
        The yearly fall in the log hazard of adults that is expected in the long run where mortality
        is low, before seeing the data. Children get twice that. The population's own rates count
        for more the longer and steadier its record is.
    long_run_rate
        A long-run rate to assume instead of estimating one, such as 0.015 for 1.5% a year. A
        number tapers towards ``plateau_age``, so 0.015 gives 0.975% at age 85. Rates by age, such
        as ``{85: 0.015, 110: 0}``, are linear between those ages and flat outside them, with no
        further taper. Either can be given by sex: ``{"female": 0.012, "male": 0.015}``.
    plateau_age
        The age from which nothing improves in the long run. The rate tapers over the 30 years
        of age below it.
    shock_half_life
        The years over which the excess mortality of a shock halves, but for a small part that
        lasts. With 0 it ends at once.
    future_shock_rate
        The chance in each year that a pandemic starts on a path; 0 for none. The point forecast
        has none.
    joint_dim
        The dimension whose members share the long-run rate and a quarter of their recent slopes.
    max_age
        Older ages are pooled into the open group. None keeps them all.

    References
    ----------
    The method is xmort's own. The manual's page on the default model has its equation.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> dx.mort.fit(xmort.TrendModel(long_run_rate=0.015))["long_run_rate"].values
    array([0.015, 0.015])
    """

    half_life: float = 2.25
    damping: float = 0.75
    bandwidth: float = 5.0
    typical_rate: float = 0.019
    long_run_rate: LongRunRate | None = field(default=None, hash=False)
    plateau_age: float = 105.0
    shock_half_life: float = 1.0
    future_shock_rate: float = 0.04
    joint_dim: str | tuple[str, ...] = "sex"
    max_age: int | None = 110

    joint = True
    finds_outliers = True
    reads_shocks = True
    lets_shocks_fade = True
    memory = MEMORY
    simulates = True
    fit_seconds = 0.001

    def __post_init__(self) -> None:
        limits = {
            "half_life": (0.5, 1000),
            "damping": (0, 1),
            "bandwidth": (0.1, 100),
            "typical_rate": (-0.1, 0.1),
            "plateau_age": (50, 200),
            "shock_half_life": (0, 20),
            "future_shock_rate": (0, 0.5),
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

    def layout(self, years: Ints, ages: Ints) -> PartsLayout:
        return LAYOUT

    def fit(self, training: Training) -> Fitted:
        # 1. Smooth over age.
        surface = smooth_surface(training, self.bandwidth)
        # 2. Cohort effects.
        surface, cohorts = split_cohorts(surface)
        # 3. The long-run slope.
        shares = taper(surface.ages, self.plateau_age)
        labels = training.labels or [{}] * len(training.deaths)
        if self.long_run_rate is None:
            long_run = estimated_long_run(surface, labels, shares, self.typical_rate)
        else:
            long_run = assumed_long_run(surface, labels, shares, self.long_run_rate)
        # 4. The excess of recent shocks.
        trend = partial(recent_trend, long_run=long_run.slope, half_life=self.half_life)
        ordinary, excess = remove_excess(surface, trend, self.shock_half_life)
        shocks = Shocks(
            excess, lasting_share(surface), self.shock_half_life, self.future_shock_rate
        )
        # 5. The level and the recent slope.
        recent = trend(ordinary)
        return FittedTrend(training, surface, cohorts, long_run, shocks, recent, self.damping)


def _improvement(dims: tuple[str, ...], name: str) -> PartType:
    return PartType(dims, {"quantity": "improvement", "long_name": name})


LAYOUT = PartsLayout(
    {
        "recent_improvement": _improvement(("age",), "recent yearly fall in the log hazard"),
        "long_run_improvement": _improvement(("age",), "long-run yearly fall in the log hazard"),
        "long_run_rate": _improvement((), "long-run rate, before the taper at old ages"),
        "shock_excess": PartType(("age",), {"long_name": "excess log hazard in the last year"}),
    }
)


@dataclass(frozen=True)
class FittedTrend(Fitted):
    """The results of the steps of :meth:`TrendModel.fit`."""

    training: Training
    surface: Surface
    cohorts: Floats
    long_run: LongRun
    shocks: Shocks
    recent: Trend
    damping: float

    def predict(self, steps: int) -> Floats:
        return _deaths(self._hazards(steps))

    def simulate(self, steps: int, n_draws: int, streams: RandomStreams) -> Iterator[Floats]:
        step = self.training.step
        factors = hazard_factors(self.surface, self.long_run, self.shocks, step, n_draws, streams)
        for hazards, factor in zip(self._hazards(steps).swapaxes(0, 1), factors, strict=False):
            factor *= hazards[:, None]
            yield _deaths(factor)

    def fitted_mx(self) -> Floats:
        surface, rates = self.surface, np.full(self.training.deaths.shape, np.nan)
        smooth = _deaths(surface.pattern[:, None] * np.exp(surface.movement + self.cohorts))
        rows = -1 - np.rint(surface.lags / self.training.step).astype(int)
        rates[:, rows] = mx_from_deaths(smooth, self.training.ages)
        return np.where(np.isnan(self.training.deaths), np.nan, rates)

    def parts(self, layout: PartsLayout) -> dict[str, Part]:
        closed = {"age": self.training.ages[:-1]}
        return {
            "recent_improvement": Part(-self.recent.slope, closed),
            "long_run_improvement": Part(-self.long_run.slope, closed),
            "long_run_rate": Part(self.long_run.rate),
            "shock_excess": Part(self.shocks.excess, closed),
        }

    def _hazards(self, steps: int) -> Floats:
        """Step 6, the forecast (member, step, age)."""
        ages, step = self.surface.ages, self.training.step
        years = np.arange(1, steps * step + 1)[:, None]
        gap = self.recent.slope - self.long_run.slope
        of_cohorts = cohort_slope(gap, self.surface)
        kept = cohort_persistence(years, self.damping)
        slopes = self.damping**years * (gap - of_cohorts)[:, None]
        slopes += kept * along_cohorts(of_cohorts, ages, years, self.recent.lag)
        change = np.cumsum(slopes, axis=1) + self.long_run.change(years)
        change += kept * along_cohorts(self.cohorts[:, -1], ages, years, np.zeros(len(gap)))
        change += self.shocks.remaining(years)
        return np.exp(self.recent.level[:, None] + change[:, step - 1 :: step])


def _deaths(hazards: Floats) -> Floats:
    # In place, since new arrays of draws would cost more than the arithmetic.
    qx = np.zeros((*hazards.shape[:-1], hazards.shape[-1] + 1))
    np.negative(hazards, out=qx[..., :-1])
    np.expm1(qx, out=qx)
    return deaths_from_qx(np.negative(qx, out=qx))
