"""Death rates below and above the fitted ages, which make a forecast a whole life table.

Each such age continues its own trend from its recent level, both smoothed over age. The gap
between the model and that baseline at the nearest fitted age is carried outwards, fading over 20
years of age, so there is no step at the join. A path's deviation is carried in the same way, and
fades into its mean over the fitted ages.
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
        self._columns, self._step = grid.columns, member.step
        n_fitted = len(grid.ages)
        nearest = np.clip(np.arange(len(member.ages)) - grid.columns.start, 0, n_fitted - 1)
        distance = np.minimum(np.abs(member.ages - grid.ages[nearest]) / _FADE_YEARS, 1)
        share = (1 + np.cos(np.pi * distance)) / 2
        self._carried = share * np.eye(n_fitted)[:, nearest]
        self._spread = self._carried + (1 - share) / n_fitted
        self._level, self._slope = _baseline(last_years(member, _TREND_YEARS))

    def complete(self, log_rates: Floats) -> Floats:
        """The central forecast (step, age) at all ages, from that at the fitted ones."""
        years = self._step * np.arange(1, len(log_rates) + 1)
        baseline = self._level + years[:, None] * self._slope
        return baseline + (log_rates - baseline[:, self._columns]) @ self._carried

    def spread(self, errors: Floats) -> Floats:
        """The paths' deviations (..., age) at all ages, from those at the fitted ones."""
        return errors @ self._spread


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
