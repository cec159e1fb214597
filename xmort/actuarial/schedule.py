"""When each pension is paid, how it rises, and what an instalment on each day is worth."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Instalments, Interest
from xmort.actuarial.members import Members
from xmort.actuarial.sums import (
    N_MEASURES,
    PAID_LAST,
    PAID_NEXT,
    SQUARED,
    TIMED,
    VALUE,
    Factors,
    Payments,
)
from xmort.actuarial.terms import Rises
from xmort.core.arguments import DURATION, INSTALMENT
from xmort.kernels.arrays import Floats, Ints

_DAYS = 366
_TOLERANCE = 1e-7


class Window(NamedTuple):
    """The payments to value: from ``since`` years after the members' date, for ``years``."""

    since: float = 0.0
    years: float = math.inf


@dataclass(frozen=True)
class Schedule:
    """Each pension's instalments if nobody died. Payments start on the nearest day to ``start``.

    Pensions in payment first rise after ``next_increase`` years. Until they start, they are
    revalued on each anniversary of the members' date.
    """

    members: Members
    instalments: Instalments
    indexes: Floats
    next_increase: float
    window: Window

    def amounts_after(self, years: float) -> Floats:
        """Each yearly amount at a later time."""
        revaluation, growth = self.members.revaluation, self.members.growth
        deferred = revaluation.after(_n_rises(1, np.full(len(self._start), years)), self.indexes)
        n_rises = _n_rises(self.next_increase, np.full(len(self._start), years))
        paid = self._without_rises * growth.after(n_rises, self.indexes)
        return np.where(self._start <= years, paid, self.members.amount * deferred)

    def indexes_after(self, years: float) -> Floats:
        """The curves of increases, seen from a later time."""
        left = self.indexes[:, _n_rises(self.next_increase, np.array(years)) :]
        return left / left[:, :1]

    def legs(self, longest: int, *, spouse_in_deferment: bool) -> dict[str, Payments]:
        """The runs of `book.py`, of which some are empty. A life is at most ``longest`` years."""
        members, frequency = self.members, self.instalments.frequency
        first = self._first_and_day[0]
        count = np.rint(np.minimum(members.term, longest) * frequency).astype(np.int64)
        certain = np.round(members.guarantee * frequency, 6)
        certain = np.minimum(np.floor(certain) if self._arrears else np.ceil(certain), count)
        uncertain, part = first + certain.astype(np.int64), members.spouse_part

        def paid(first: Ints, stop: Ints, share: Floats | float = 1.0) -> Payments:
            amount = self._without_rises * share
            return self._run(first, stop, amount, members.growth, self.next_increase)

        legs = {
            "guaranteed": paid(first, uncertain),
            "for life": paid(uncertain, first + count),
            "spouse's": paid(uncertain, first + count, part),
        }
        if spouse_in_deferment:
            legs["early"] = self._run(
                0 * first, first, members.amount * part, members.revaluation, 1
            )
            legs["forfeited"] = paid(first, np.where(self.waiting > 0, uncertain, first), part)
        return legs

    @property
    def waiting(self) -> Floats:
        """The years from the start of the window until each pension starts."""
        return np.maximum(self.members.start - self.window.since, 0)

    def spans(self, payments: Payments) -> Floats:
        """The whole years that pass until each run's last instalment."""
        last = payments.stop - 1 + self._lags[payments.phase]
        return np.maximum(np.ceil(last / self.instalments.frequency), 0)

    def factors(self, count: int, interest: Interest) -> Factors:
        """The measures of the first 0, 1, ... instalments of 1 a year, in each of ``count`` years.

        The axes are phase, year, number of instalments, end of the year (start, end) and measure.
        Those of the indexes are curve and number of rises.
        """
        frequency = self.instalments.frequency
        periods = self._lags[:, None] + np.arange(frequency)
        elapsed = xr.DataArray(periods / frequency, dims=("phase", INSTALMENT))
        sums = np.zeros((len(self._lags), count, frequency + 1, 2, N_MEASURES))
        for end, (share, times) in enumerate(self.instalments.parts(count, elapsed)):
            value = share * interest.discount(times)
            measures = {VALUE: value, TIMED: value * times, SQUARED: value * times**2}
            measures[PAID_LAST if end else PAID_NEXT] = share.broadcast_like(value)
            for measure, figures in measures.items():
                sums[:, :, 1:, end, measure] = figures.transpose("phase", DURATION, INSTALMENT)
        return Factors(sums.cumsum(axis=2), self.indexes)

    def _run(
        self, first: Ints, stop: Ints, amount: Floats, rises: Rises, next_rise: float
    ) -> Payments:
        since, phase = self.window.since, self._phases[1]
        n_risen = _n_rises(next_rise, np.full(len(first), since))
        if math.isfinite(self.window.years):
            stop = np.minimum(stop, self._n_before(self.window.years))
        n_before_rise = self._n_before(next_rise + n_risen - since)
        return Payments(np.maximum(first, 0), stop, phase, amount, *rises, n_risen, n_before_rise)

    def _n_before(self, years: Floats | float) -> Ints:
        """The instalments that precede a time. One in arrears belongs to the period it closes."""
        periods = years * self.instalments.frequency - self._lags[self._phases[1]]
        return np.ceil(periods + (_TOLERANCE if self._arrears else -_TOLERANCE)).astype(np.int64)

    @property
    def _arrears(self) -> int:
        return int(self.instalments.timing == "arrears")

    @property
    def _days(self) -> int:
        """In the period of one instalment."""
        return math.ceil(_DAYS / self.instalments.frequency)

    @cached_property
    def _start(self) -> Floats:
        days = self._days * self.instalments.frequency
        return np.rint(self.members.start * days) / days

    @cached_property
    def _without_rises(self) -> Floats:
        """Each pension at its start, less the rises of those in payment until then."""
        revalued = self.members.revaluation.after(_n_rises(1, self._start), self.indexes)
        missed = self.members.growth.after(_n_rises(self.next_increase, self._start), self.indexes)
        return self.members.amount * revalued / missed

    @cached_property
    def _first_and_day(self) -> tuple[Ints, Ints]:
        """The number of each pension's first instalment, and its day within the period."""
        days = (self._start - self.window.since) * self.instalments.frequency * self._days
        return np.divmod(
            np.rint(days).astype(np.int64) + self._arrears * (self._days - 1), self._days
        )

    @cached_property
    def _phases(self) -> tuple[Ints, Ints]:
        """The days on which some instalment falls, and each pension's position among them."""
        return np.unique(self._first_and_day[1], return_inverse=True)

    @property
    def _lags(self) -> Floats:
        """For each phase, the part of a period that passes before its instalment."""
        return (self._phases[0] + self._arrears) / self._days


def _n_rises(next_rise: float, years: Floats) -> Ints:
    """How many yearly rises there are within ``years``, if the first is after ``next_rise``."""
    return np.floor(years - next_rise + 1 + _TOLERANCE).astype(np.int64)
