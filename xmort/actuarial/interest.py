"""Discounting, instalments, and warnings of unlikely rates and factors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from xmort.core.arguments import DURATION, INSTALMENT, Numbers, as_argument, as_number
from xmort.errors import DataWarning, OptionError, warn
from xmort.kernels.arrays import Floats
from xmort.validation import check_choice

Rates = Numbers | Mapping[float, float]
"""Flat rates, or spot rates by maturity in years."""

MATURITY = "maturity"
_LONGEST_LIFE = 150
Timing = Literal["arrears", "due"]
Fractional = Literal["linear", "woolhouse"]
_MOST_INSTALMENTS = 366
HIGHEST_USUAL_RATE = 0.25
HIGHEST_USUAL_FACTOR = 10
_LOWEST_USUAL_FACTOR = {"multiplier": 0.25, "qx_factor": 0.25, "stress": 0.45, "qx_stress": 0.45}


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
        name, rates = ("force", force) if rate is None else ("rate", rate)
        if isinstance(rates, Mapping | pd.Series):
            spots = [spot for _, spot in rates.items()]
            rates = xr.DataArray(spots, coords={MATURITY: list(rates.keys())})
        values = as_argument(rates, name, above=-1 if name == "rate" else -np.inf)  # type: ignore[arg-type]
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


def durations(count: int) -> xr.DataArray:
    """0, 1, ... whole years since the purchase."""
    return xr.DataArray(np.arange(count), dims=DURATION)


def next_year(values: xr.DataArray) -> xr.DataArray:
    """What ``values`` will be one year later, and 0 after their end."""
    return values.shift({DURATION: -1}, fill_value=0)


@dataclass(frozen=True)
class Instalments:
    """A year's payment, made in ``frequency`` equal parts at the start or end of each period."""

    frequency: int
    timing: Timing
    fractional: Fractional

    @classmethod
    def of(cls, frequency: int, timing: Timing, fractional: Fractional) -> "Instalments":
        """Check the arguments."""
        check_choice("fractional", fractional, ("linear", "woolhouse"), OptionError)
        check_choice("timing", timing, ("arrears", "due"), OptionError)
        count = int(as_number(frequency, "frequency", whole=True, above=0))
        if count > _MOST_INSTALMENTS:
            raise OptionError(f"`frequency` is the number of payments a year; got {count}.")
        return cls(count, timing, fractional)

    @property
    def conventions(self) -> dict[str, str | int]:
        """To record with a result."""
        unusual = {} if self.fractional == "linear" else {"fractional": self.fractional}
        return {"timing": self.timing, "frequency": self.frequency, **unusual}

    def span(self, end: xr.DataArray) -> xr.DataArray:
        """The years of mortality that a contract needs if it ends after ``end`` years."""
        return (end - 1).clip(min=0) if (self.frequency, self.timing) == (1, "due") else end

    def parts(self, count: int, elapsed: xr.DataArray) -> list[tuple[xr.DataArray, xr.DataArray]]:
        """Split an instalment, ``elapsed`` into each of ``count`` years, between the year's ends.

        The first part is paid to survivors at the start of the year, and the second to those at
        its end. Each is a share of the year's payment, and the time to discount it from. Linear
        survival discounts both from the day of payment. Woolhouse's two terms amount to making
        discounted survival linear, so each part is discounted from its own end of the year.
        """
        years = durations(count)
        times = [years, years + 1] if self.fractional == "woolhouse" else [years + elapsed] * 2
        shares = [(1 - elapsed) / self.frequency, elapsed / self.frequency]
        return list(zip(shares, times, strict=True))

    def weights(self, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        """The value of ``amounts``, one for each year, per survivor at each duration."""
        periods = np.arange(self.frequency) + (self.timing == "arrears")
        elapsed = xr.DataArray(periods / self.frequency, dims=INSTALMENT)
        at_start, at_end = (
            (interest.discount(times) * share).sum(INSTALMENT)
            for share, times in self.parts(amounts.sizes[DURATION], elapsed)
        )
        carried = (amounts * at_end).shift({DURATION: 1}, fill_value=0)
        return check_finite(amounts * at_start + carried)


def warn_of_unlikely_rate(values: xr.DataArray | float, name: str) -> None:
    """Warn of a rate such as 3 or 0.5, which is almost always meant as 3% or 0.5%."""
    rate = max(xr.DataArray(values).values.ravel().tolist(), key=abs)
    if abs(rate) >= HIGHEST_USUAL_RATE:
        warn(
            f"`{name}` is {rate:g}, which means {rate:.0%} a year. For {rate:g}%, write "
            f"{rate / 100:g}.",
            DataWarning,
        )


def warn_of_unlikely_factor(values: xr.DataArray, name: str) -> None:
    """Warn of a factor such as 95, meant as 95%, or 0.2, meant as a cut of 20%."""
    if not values.size:
        return
    if (highest := float(values.max())) > HIGHEST_USUAL_FACTOR:
        warn(
            f"`{name}` is {highest:g}, which means {highest:g} times the mortality. For "
            f"{highest:g}% of it, write {highest / 100:g}.",
            DataWarning,
        )
    elif (lowest := float(values.min())) <= _LOWEST_USUAL_FACTOR[name]:
        warn(
            f"`{name}` is {lowest:g}, which cuts mortality by {1 - lowest:.0%}. For a cut of "
            f"{100 * lowest:g}%, write {1 - lowest:g}.",
            DataWarning,
        )
