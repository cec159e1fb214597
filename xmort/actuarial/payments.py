"""When a contract pays, turned into weights on the chance of surviving each whole year."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest, check_finite
from xmort.core.arguments import DURATION, INSTALMENT, as_number
from xmort.errors import OptionError
from xmort.validation import check_choice

Timing = Literal["arrears", "due"]
Fractional = Literal["linear", "woolhouse"]
_MOST_INSTALMENTS = 366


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
