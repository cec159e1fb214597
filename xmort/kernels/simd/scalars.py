"""The operations on lanes for a single lane, which is an ordinary float, in plain numba."""

from typing import Any

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.kernels.jit import kernel

WIDTH = 1


@kernel
def load(array: Floats, *index: int) -> Any:
    return array[index]


@kernel
def store(values: Any, array: Floats, *index: int) -> None:
    array[index] = values


@kernel
def fill(value: float) -> Any:
    return np.float64(value)


@kernel
def where(mask: Any, chosen: Any, otherwise: Any) -> Any:
    return np.float64(chosen) if mask else np.float64(otherwise)


@kernel
def bits(mask: Any) -> int:
    return 1 if mask else 0


@kernel
def power_of_two(exponents: Any) -> Any:
    return np.ldexp(1.0, np.int32(exponents)) if exponents > -1023 else np.float64(0)
