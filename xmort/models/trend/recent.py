"""Today's level of mortality, and its recent slope."""

from typing import NamedTuple

from xmort.kernels.arrays import Floats
from xmort.models.trend.surface import Surface, credibility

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
