"""Kernels that work on several values at once, in the processor's vector registers."""

LOGIT, CLOGLOG, LOG = range(3)
"""The scales on which a curve of deaths can be inverted by compiled code."""

MANY_VALUES = 20_000
"""Smaller arrays are left to NumPy, so that a point forecast need not load numba."""
