"""When a contract pays, turned into weights on the chance of surviving each whole year."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest, check_finite
from xmort.errors import OptionError
from xmort.lifetable.arguments import DURATION, INSTALMENT, as_number
from xmort.validation import check_choice

Timing = Literal["arrears", "due"]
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

    @classmethod
    def of(cls, frequency: int, timing: Timing) -> "Instalments":
        """Check the two arguments."""
        check_choice("timing", timing, ("arrears", "due"), OptionError)
        count = int(as_number(frequency, "frequency", whole=True, above=0))
        if count > _MOST_INSTALMENTS:
            raise OptionError(f"`frequency` is the number of payments a year; got {count}.")
        return cls(count, timing)

    def span(self, end: xr.DataArray) -> xr.DataArray:
        """The years of mortality that a contract needs if it ends after ``end`` years."""
        return (end - 1).clip(min=0) if (self.frequency, self.timing) == (1, "due") else end

    def year_values(
        self, count: int, interest: Interest | None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """What each year's payment of 1 is worth per survivor at its start, and at its end.

        Survival is linear in between. Without ``interest`` nothing is discounted.
        """
        parts = np.arange(self.frequency) + (self.timing == "arrears")
        elapsed = xr.DataArray(parts / self.frequency, dims=INSTALMENT)
        times = durations(count) + elapsed
        worth = xr.ones_like(times) if interest is None else interest.discount(times)
        return (worth * (1 - elapsed)).mean(INSTALMENT), (worth * elapsed).mean(INSTALMENT)

    def weights(self, amounts: xr.DataArray, interest: Interest) -> xr.DataArray:
        """The value of ``amounts``, one for each year, per survivor at each duration."""
        at_start, at_end = self.year_values(amounts.sizes[DURATION], interest)
        carried = (amounts * at_end).shift({DURATION: 1}, fill_value=0)
        return check_finite(amounts * at_start + carried)
