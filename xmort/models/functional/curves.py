"""From training years to a complete series of transformed curves, and back to deaths."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from xmort.errors import ModelError
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import life_expectancy_at
from xmort.kernels.quantiles import quantiles
from xmort.kernels.simd.draws import DrawnCurves, draws_to_deaths, quantiles_of_deaths
from xmort.models.training import Training
from xmort.models.transforms import Transform
from xmort.models.transforms.zeros import AgeSupport, replace_zeros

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


def discount_years(curves: Floats, weights: Floats) -> Floats:
    """Each year becomes ``w`` of itself and ``1 - w`` of the midpoint of its neighbours.

    Years of weight 0 are thus interpolated linearly. The end years have one neighbour, which is
    carried along the weighted least-squares trend.
    """
    if (weights == 1).all():
        return curves
    n = len(curves)
    curves = np.nan_to_num(curves, posinf=np.inf, neginf=-np.inf)
    times = np.arange(n) - np.average(np.arange(n), weights=weights)
    slope = (weights * times) @ curves / (weights * times**2).sum()
    neighbours = (np.eye(n, k=1) + np.eye(n, k=-1)) / 2
    neighbours[0, 1] = neighbours[-1, -2] = 1
    right = weights[:, None] * curves
    right[0] -= (1 - weights[0]) * slope
    right[-1] += (1 - weights[-1]) * slope
    return np.asarray(np.linalg.solve(np.eye(n) - (1 - weights)[:, None] * neighbours, right))
