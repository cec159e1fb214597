"""Death rates below and above the fitted ages, which make a forecast a whole life table.

Each such age continues its own trend from its recent level, both smoothed over age. The gap
between the model and that baseline at the nearest fitted age is carried outwards, fading over 20
years of age, so there is no step at the join. A path moves them as it moves that nearest age.
"""

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.models.poisson.cells import Grid
from xmort.models.smoothing import pooled_rates
from xmort.models.training import Training
from xmort.models.window import last_years

# The trend runs from the first to the last five of the last 25 years.
_TREND_YEARS, _POOLED_YEARS = 25, 5
_FADE_YEARS = 20
# The trend fades to nothing between these ages, where the data say little.
_TAPER_AGES = (90, 110)


class OtherAges:
    """The rule for one member."""

    def __init__(self, member: Training, grid: Grid) -> None:
        ages, columns = member.ages, grid.columns
        self.nearest = (
            np.clip(np.arange(len(ages)), columns.start, columns.stop - 1) - columns.start
        )
        """For every age, the position of the nearest among the fitted ages."""
        self._columns, self._step = columns, member.step
        self._share = np.maximum(1 - np.abs(ages - grid.ages[self.nearest]) / _FADE_YEARS, 0)
        self._level, self._slope = _baseline(last_years(member, _TREND_YEARS))

    def complete(self, log_rates: Floats) -> Floats:
        """(..., step, age) at all ages, from the fitted ones."""
        years = self._step * np.arange(1, log_rates.shape[-2] + 1)
        baseline = self._level + years[:, None] * self._slope
        gap = log_rates - baseline[:, self._columns]
        return baseline + self._share * gap[..., self.nearest]


def _baseline(member: Training) -> tuple[Floats, Floats]:
    """The log rates of the last year and their yearly change, which is never a rise."""
    weights = member.weights[0]
    usable = np.flatnonzero(weights)
    n_pooled = min(max(_POOLED_YEARS // member.step, 1), len(usable) // 2)
    periods = np.zeros((2, len(weights)))
    for period, rows in zip(periods, (usable[:n_pooled], usable[-n_pooled:]), strict=True):
        period[rows] = weights[rows]
    early, late = np.log(pooled_rates(member, periods))
    years_back = periods @ (member.years[-1] - member.years) / periods.sum(axis=1)
    slope = np.minimum(late - early, 0) / (years_back[0] - years_back[1])
    slope *= np.interp(member.ages, _TAPER_AGES, (1, 0))
    return late + years_back[1] * slope, slope
