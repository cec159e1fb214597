"""Discounting at a flat rate, a force of interest or a yield curve."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats
from xmort.lifetable.arguments import Numbers, as_argument

Rates = Numbers | Mapping[float, float]
"""Flat rates, or spot rates by maturity in years."""

MATURITY = "maturity"
_LONGEST_LIFE = 150


@dataclass(frozen=True)
class Interest:
    """``values`` are annual effective rates or forces, as ``name`` says."""

    name: str
    values: xr.DataArray

    @classmethod
    def of(cls, rate: Rates | None, force: Rates | None) -> "Interest":
        """Check the two arguments, of which exactly one must be given."""
        if (rate is None) == (force is None):
            raise OptionError(
                "Give exactly one of `rate` (annual effective, such as 0.03) and `force` "
                "(continuously compounded)."
            )
        name, given = ("force", force) if rate is None else ("rate", rate)
        if isinstance(given, Mapping | pd.Series):
            curve = dict(given.items())
            given = xr.DataArray(list(curve.values()), coords={MATURITY: list(curve)})
        values = as_argument(given, name, above=-1 if name == "rate" else -np.inf)  # type: ignore[arg-type]
        if MATURITY in values.dims:
            values = _sorted_curve(values, name)
        warn_of_percentages(values, name)
        return cls(name, values)

    @property
    def flat(self) -> dict[str, xr.DataArray]:
        """The argument, to label a result with, unless it is a curve."""
        return {} if MATURITY in self.values.dims else {self.name: self.values}

    def discount(self, times: xr.DataArray) -> xr.DataArray:
        """The present value of 1 at each of ``times``, in years."""
        force = xr.apply_ufunc(np.log1p, self.values) if self.name == "rate" else self.values
        if MATURITY in force.dims:
            weights = _curve_weights(force[MATURITY].values, times.values)
            exponent = xr.dot(xr.DataArray(weights, dims=(MATURITY, *times.dims)), force)
        else:
            exponent = force * times
        with np.errstate(over="ignore"):
            return check_finite(xr.apply_ufunc(np.exp, -exponent))


def check_finite(weights: xr.DataArray) -> xr.DataArray:
    """Refuse payments whose present value overflows."""
    if not np.isfinite(weights.values).all():
        raise OptionError("At this interest and growth the payments are too large to value.")
    return weights


def warn_of_percentages(values: xr.DataArray, name: str) -> None:
    """A rate of 3 is almost always meant as 3%."""
    if (highest := float(values.max())) >= 1:
        warn(
            f"`{name}` is {highest:g}, which means {highest:.0%} a year. For {highest:g}%, write "
            f"{highest / 100:g}.",
            DataWarning,
        )


def _sorted_curve(curve: xr.DataArray, name: str) -> xr.DataArray:
    if MATURITY not in curve.indexes:
        raise OptionError(f"The yield curve in `{name}` needs `maturity` labels, in years.")
    as_argument(curve[MATURITY].values, MATURITY, above=0)
    if (shortest := float(curve[MATURITY].min())) > _LONGEST_LIFE:
        raise OptionError(
            f"The yield curve in `{name}` starts at the maturity {shortest:g}. Maturities are "
            "years from the purchase, not calendar years or days."
        )
    if not curve.indexes[MATURITY].is_unique:
        raise OptionError(f"The yield curve in `{name}` has the same maturity twice.")
    return curve.sortby(MATURITY)


def _curve_weights(maturities: Floats, times: Floats) -> Floats:
    """How much each spot force adds to the exponent of the discount at each time.

    The forward rate is constant between maturities, and the spot rate beyond the two ends.
    """
    ends = np.clip(times, maturities[0], maturities[-1])
    inside = np.stack([np.interp(ends, maturities, knots) for knots in np.diag(maturities)])
    return inside * times / ends
