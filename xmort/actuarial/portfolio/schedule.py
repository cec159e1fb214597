"""When each pension is paid, and what an instalment on each day of the year is worth."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.payments import Instalments
from xmort.actuarial.portfolio.members import Members
from xmort.core.arguments import DURATION, INSTALMENT
from xmort.kernels.arrays import Floats, Ints

VALUE, TIMED, SQUARED, PAID_NEXT, PAID_LAST = range(5)
"""What is kept per survivor at each whole duration: the present value of payments, that value
times their time, and times its square; and the payments of the year that starts and that ends."""
N_MEASURES = 5
_DAYS = 366


class Payments(NamedTuple):
    """Runs of instalments, numbered from the valuation date: ``first`` up to, not with, ``stop``.

    ``phase`` says where in its period an instalment falls. The yearly ``amount`` rises by
    ``revaluation`` on the first ``n_revalued`` anniversaries, and then by ``growth``.
    """

    first: Ints
    stop: Ints
    phase: Ints
    n_revalued: Ints
    amount: Floats
    growth: Floats
    revaluation: Floats

    def take(self, rows: Ints) -> "Payments":
        return Payments(*(column[rows] for column in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Schedule:
    """Each member's instalments if nobody died. Payments start on the nearest day to ``start``.

    ``lags`` has, for each phase, the part of a period that passes before its instalment.
    """

    instalments: Instalments
    payments: Payments
    n_guaranteed: Ints
    lags: Floats

    @classmethod
    def of(cls, members: Members, instalments: Instalments, longest: int) -> "Schedule":
        """A pension for life is cut off after ``longest`` years of payment."""
        frequency, arrears = instalments.frequency, int(instalments.timing == "arrears")
        days = math.ceil(_DAYS / frequency)
        start = np.rint(members.start * frequency * days).astype(np.int64)
        # An instalment in arrears belongs to the period, and to the year, that it closes.
        first, day = np.divmod(start + arrears * (days - 1), days)
        used, phase = np.unique(day, return_inverse=True)
        count = np.minimum(members.term, longest).astype(np.int64) * frequency
        certain = np.round(members.guarantee * frequency, 6)
        n_guaranteed = np.minimum(np.floor(certain) if arrears else np.ceil(certain), count)
        payments = Payments(
            first=first,
            stop=first + count,
            phase=phase,
            n_revalued=start // (frequency * days),
            amount=members.amount,
            growth=members.growth,
            revaluation=members.revaluation,
        )
        return cls(instalments, payments, n_guaranteed.astype(np.int64), (used + arrears) / days)

    @property
    def spans(self) -> Floats:
        """The whole years that pass until each member's last instalment."""
        last = self.payments.stop - 1 + self.lags[self.payments.phase]
        return np.ceil(last / self.instalments.frequency)

    def running_sums(self, count: int, interest: Interest) -> Floats:
        """The measures of the first 0, 1, ... instalments of 1 a year, in each of ``count`` years.

        The axes are phase, year, number of instalments, end of the year (start, end) and measure.
        """
        frequency = self.instalments.frequency
        periods = self.lags[:, None] + np.arange(frequency)
        elapsed = xr.DataArray(periods / frequency, dims=("phase", INSTALMENT))
        sums = np.zeros((len(self.lags), count, frequency + 1, 2, N_MEASURES))
        for end, (share, times) in enumerate(self.instalments.parts(count, elapsed)):
            value = share * interest.discount(times)
            measures = {VALUE: value, TIMED: value * times, SQUARED: value * times**2}
            measures[PAID_LAST if end else PAID_NEXT] = share.broadcast_like(value)
            for measure, figures in measures.items():
                sums[:, :, 1:, end, measure] = figures.transpose("phase", DURATION, INSTALMENT)
        return sums.cumsum(axis=2)
