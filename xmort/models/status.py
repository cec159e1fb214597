"""What can be wrong with a forecast, and what a fit reports of itself."""

from enum import IntFlag
from typing import NamedTuple

from xmort.kernels.arrays import Ints

HEAVY_REPAIR = 0.01
"""The negative deaths in one year of a point forecast that make it ``HEAVILY_REPAIRED``."""
ZERO_BIAS_YEARS = 0.1
"""The change in life expectancy from replacing zeros that makes a fit ``BIASED_BY_ZEROS``."""


class Status(IntFlag):
    """Archives store these numbers, so they never change. 0 means that nothing is wrong."""

    LIFE_EXPECTANCY_FALLS = 1
    LIFE_EXPECTANCY_JUMPS = 2
    HEAVILY_REPAIRED = 4
    TOO_FEW_YEARS = 8
    NO_DATA_AT_ORIGIN = 16
    FIT_FAILED = 32
    NOT_CONVERGED = 64
    BIASED_BY_ZEROS = 128
    TWO_PEAKS = 256
    PATHS_COLLAPSE = 512
    OFTEN_REPAIRED = 1024


class Findings(NamedTuple):
    """What a fit had to mend or could not do: a number for each member, or one for all."""

    n_zeros: Ints | int = 0
    """Zero deaths that were replaced."""
    n_repaired: Ints | int = 0
    """Years of the point forecast whose negative deaths were repaired."""
    status: Ints | int = 0
    """A sum of :class:`Status` flags."""
