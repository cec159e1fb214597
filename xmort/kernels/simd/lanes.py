"""Lanes: ``WIDTH`` floats that a kernel works on at once.

Inside a kernel, :func:`load` gives a value for each lane. Arithmetic and comparisons work lane by
lane, with floats broadcast, and round exactly as they do on single floats. So no result depends on
``WIDTH`` or on the instruction set.

``vectors.py`` holds the lanes in the processor's vector registers, for which it needs private parts
of numba. If it cannot be imported, or fails its own check, ``scalars.py`` gives one plain lane.
"""

import numpy as np

from xmort.kernels.arrays import Floats
from xmort.kernels.jit import kernel

try:
    from xmort.kernels.simd.vectors import WIDTH, bits, fill, load, power_of_two, store, where
except Exception:  # a change inside numba can fail in any way
    from xmort.kernels.simd.scalars import WIDTH, bits, fill, load, power_of_two, store, where

__all__ = ["WIDTH", "bits", "fill", "load", "power_of_two", "scratch", "store", "where"]


@kernel
def scratch(rows: int, columns: int) -> Floats:
    """Zeros (rows, columns) that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(rows * columns + 8)
    skip = 8 - np.int64(spare.ctypes.data) // 8 % 8
    return spare[skip : skip + rows * columns].reshape(rows, columns)
