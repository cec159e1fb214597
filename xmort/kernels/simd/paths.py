"""Compiled steps of a simulation. Each gives what NumPy gives, in a fraction of the time."""

import numpy as np

from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.jit import kernel


@kernel
def normal_numbers(generator: np.random.Generator, n_rows: int, n_columns: int) -> Floats:
    return generator.standard_normal((n_rows, n_columns))


@kernel
def deaths_from_rates(
    mx: Floats, widths: Floats, years_lost: Floats, uneven: Ints, uneven_qx: Floats
) -> Floats:
    """Shares of deaths (curve, age). The groups at the positions ``uneven`` come with their qx."""
    deaths, n_closed = np.empty(mx.shape), len(widths)
    for curve in range(len(mx)):
        for age in range(n_closed):
            qx = widths[age] / (1 / mx[curve, age] + years_lost[age])
            deaths[curve, age] = 1 if qx > 1 else qx
        for place, age in enumerate(uneven):
            deaths[curve, age] = uneven_qx[curve, place]
        alive = 1.0
        for age in range(n_closed):
            qx = deaths[curve, age]
            deaths[curve, age] = alive * qx
            alive *= 1 - qx
        deaths[curve, n_closed] = alive
    return deaths
