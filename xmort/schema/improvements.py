"""What marks an array as a scale of mortality improvements."""

import xarray as xr

IMPROVEMENT = "improvement"
LARGEST_TYPICAL = 0.2
"""A scale whose median size is above this is in percent, or is no scale."""


def label_scale(rates: xr.DataArray) -> xr.DataArray:
    """Mark ``1 - q(x, t) / q(x, t - 1)`` as a scale."""
    scale = rates.rename(IMPROVEMENT)
    scale.attrs = {"quantity": IMPROVEMENT, "long_name": "yearly fall in qx", "units": "1"}
    return scale
