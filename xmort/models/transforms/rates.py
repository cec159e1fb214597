"""The transform of the Lee-Carter model."""

from dataclasses import dataclass

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, mx_from_deaths, qx_from_mx
from xmort.models.transforms.base import Transform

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
        qx = qx_from_mx(np.concatenate([rates, np.ones_like(rates[..., :1])], axis=-1), ages)
        return deaths_from_qx(qx)
