"""Discounting at a flat rate, a force of interest or a yield curve."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.plausibility import warn_of_unlikely_rate
from xmort.core.arguments import Numbers, as_argument
from xmort.errors import OptionError
from xmort.kernels.arrays import Floats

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
            spots = [spot for _, spot in given.items()]
            given = xr.DataArray(spots, coords={MATURITY: list(given.keys())})
        values = as_argument(given, name, above=-1 if name == "rate" else -np.inf)  # type: ignore[arg-type]
        if MATURITY in values.dims:
            values = _sorted_curve(values, name)
        warn_of_unlikely_rate(values, name)
        return cls(name, values)

    @property
    def flat(self) -> dict[str, xr.DataArray]:
        """The argument, to label a result with, unless it is a curve."""
        return {} if MATURITY in self.values.dims else {self.name: self.values}

    @property
    def curve(self) -> dict[str, str]:
        """A single yield curve as text, to record with a result."""
        if self.values.dims != (MATURITY,):
            return {}
        spots = self.values.to_series().items()
        return {f"{self.name}_curve": ",".join(f"{years:g}={spot:.10g}" for years, spot in spots)}

    def discount(self, times: xr.DataArray) -> xr.DataArray:
        """The present value of 1 at each of ``times``, in years."""
        force = xr.apply_ufunc(np.log1p, self.values) if self.name == "rate" else self.values
        if MATURITY in force.dims:
            exponent = xr.apply_ufunc(
                _curve_exponent,
                force,
                input_core_dims=[[MATURITY]],
                output_core_dims=[times.dims],
                kwargs={"maturities": force[MATURITY].values, "times": times.values},
                vectorize=True,
            )
        else:
            exponent = force * times
        with np.errstate(over="ignore"):
            return check_finite(xr.apply_ufunc(np.exp, -exponent))


def check_finite(weights: xr.DataArray) -> xr.DataArray:
    """Refuse payments whose present value overflows."""
    if not np.isfinite(weights.values).all():
        raise OptionError("At this interest and growth the payments are too large to value.")
    return weights


def _sorted_curve(curve: xr.DataArray, name: str) -> xr.DataArray:
    if MATURITY not in curve.indexes:
        raise OptionError(f"The yield curve in `{name}` needs `maturity` labels, in years.")
    as_argument(curve[MATURITY].values, MATURITY, above=0)
    if (shortest := float(curve[MATURITY].min())) > _LONGEST_LIFE:
        raise OptionError(
            f"The yield curve in `{name}` starts at the maturity {shortest:g}. Maturities are "
            "years from the purchase, not calendar years or days."
        )
    if (repeated := curve[MATURITY][curve.indexes[MATURITY].duplicated()]).size:
        raise OptionError(
            f"The yield curve in `{name}` has the same maturity twice: {float(repeated[0]):g}."
        )
    return curve.sortby(MATURITY)


def _curve_exponent(spots: Floats, maturities: Floats, times: Floats) -> Floats:
    """The spot force at each time, multiplied by that time.

    The forward rate is constant between maturities, and the spot rate beyond the two ends.
    """
    ends = np.clip(times, maturities[0], maturities[-1])
    return np.interp(ends, maturities, spots * maturities) * times / ends
