"""Each model as the terms that it takes of one predictor.

    ln m(x, t) = a(x) + b1(x) k1(t) + b2(x) k2(t) + ... + g(t - x)

The constraints that identify the terms follow from the declaration. With ``a``, each ``k`` sums
to 0. An estimated ``b`` sums to 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmort.kernels.arrays import Floats


class Form(NamedTuple):
    """Which terms a model has."""

    age_effect: bool
    """Whether it has ``a``."""
    loadings: tuple[Callable[[Floats], Floats], ...] = ()
    """Each ``b`` as a function of age less the mean age. With none, one ``b`` is estimated."""
    cohort_constraints: int = 0
    """``g`` is orthogonal to this many of 1, c and c^2. With 0 there is no ``g``."""
    common: bool = False
    """Whether the terms describe a member's gap to the same form, fitted to all the members."""
    smooth: bool = False
    """Whether an estimated ``b`` is smoothed over age."""

    @property
    def n_indices(self) -> int:
        return len(self.loadings) or 1


def _level(z: Floats) -> Floats:
    return np.ones(len(z))


def _curvature(z: Floats) -> Floats:
    return z**2 - np.mean(z**2)


FORMS = {
    "lee-carter": Form(age_effect=True),
    "apc": Form(age_effect=True, loadings=(_level,), cohort_constraints=2),
    "cbd": Form(age_effect=False, loadings=(_level, np.positive)),
    "m7": Form(age_effect=False, loadings=(_level, np.positive, _curvature), cohort_constraints=3),
    "plat": Form(age_effect=True, loadings=(_level, np.negative), cohort_constraints=3),
    "renshaw-haberman": Form(age_effect=True, cohort_constraints=1),
    "li-lee": Form(age_effect=True, common=True),
}
