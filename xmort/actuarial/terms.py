"""The terms of a valuation: its date, its interest, and how pensions are paid and rise."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.interest import (
    MATURITY,
    Fractional,
    Instalments,
    Interest,
    Rates,
    Timing,
    warn_of_unlikely_rate,
)
from xmort.core.arguments import DURATION, as_number
from xmort.errors import DataWarning, OptionError, failing_with, warn
from xmort.io.dates import DateLike, Days, as_date, decimal_year
from xmort.kernels.arrays import Floats, Ints
from xmort.lifetable.survival import Basis, Mortality
from xmort.members.headings import Columns

Growth = Rates | Mapping[str, Rates]
"""One rate or curve of increases, or one for each label."""

AGE_GAP = 3.0
# More rises than any deferral and any life hold together.
_MOST_RISES = 600
# A curve of the month's end before the valuation is as fresh as many schemes get.
_FRESH_CURVE_DAYS = 45
_LONGEST_MONTH = 31


@dataclass(frozen=True)
class Clock:
    """Lives are followed from 1 January of ``table_year``, and ``elapsed`` of it has passed.

    ``date`` is None if neither the call nor the table has a year. Where mortality does not
    change with time, ``elapsed`` is 0.
    """

    date: np.datetime64 | None
    table_year: int
    elapsed: float = 0.0
    has_date: bool = False
    is_default: bool = False

    @classmethod
    def of(cls, mortality: Mortality, date: DateLike | None, year: int | None) -> "Clock":
        """On the period basis, ``year`` may pick the table while ``date`` gives the ages."""
        year = None if year is None else int(as_number(year, "year", whole=True))
        if date is None:
            start = int(mortality.start_year(year))
            new_year = np.datetime64(start - 1970, "Y").astype("datetime64[D]")
            return cls(new_year if start else None, start, is_default=year is None)
        day = as_date(date, "date")
        start, elapsed = int(decimal_year(day)), float(decimal_year(day) % 1)
        if mortality.basis == "period" or not mortality.years:
            only = mortality.years[0] if len(mortality.years) == 1 else start
            return cls(day, only if year is None else year, has_date=True)
        if year not in (None, start):
            raise OptionError(f"The date {day} is not in the year {year}. Give only the date.")
        return cls(day, start, elapsed, has_date=True)

    @property
    def year(self) -> int:
        """The calendar year of the valuation, or 0."""
        return 0 if self.date is None else int(decimal_year(self.date))

    def day(self, needed_by: str) -> np.datetime64:
        if self.date is None:
            raise OptionError(
                f"`{needed_by}` needs the day of the valuation: give date='2025-06-30'."
            )
        return self.date


def years_between(start: np.datetime64, ends: Days | np.datetime64) -> Floats:
    """In calendar months, as pensions are paid: 31 December to 30 June is exactly half a year."""
    both = np.broadcast_arrays(start, ends)
    months = [days.astype("datetime64[M]") for days in both]
    into_month = [
        (days - month) / np.timedelta64(1, "D") for days, month in zip(both, months, strict=True)
    ]
    is_last = [
        (days + 1).astype("datetime64[M]") > month for days, month in zip(both, months, strict=True)
    ]
    odd_days = np.where(is_last[0] & is_last[1], 0, into_month[1] - into_month[0])
    return ((months[1] - months[0]) / np.timedelta64(1, "M") + odd_days / _LONGEST_MONTH) / 12


class Rises(NamedTuple):
    """Each pension's yearly rises: a flat ``rate``, and a row of `Increases.indexes`."""

    rate: Floats
    curve: Ints

    def after(self, count: Ints, indexes: Floats) -> Floats:
        """What ``count`` rises multiply a pension by."""
        return (1 + self.rate) ** count * indexes[self.curve, count]


@dataclass(frozen=True)
class Increases:
    """A flat rate, or a curve of spot rates, by label. The empty label serves blank cells."""

    by_label: dict[str, float | Interest]

    @classmethod
    def of(cls, growth: Growth) -> "Increases":
        if not (isinstance(growth, Mapping) and all(isinstance(key, str) for key in growth)):
            return cls({"": _increase(growth)})
        by_label = {}
        for label, rates in growth.items():
            with failing_with(f"Cannot use the increase {label!r}"):
                by_label[str(label).strip()] = _increase(rates)
        return cls(by_label)

    def find(self, texts: np.ndarray) -> Ints:
        """Each text's position among the labels, whatever its case and spaces; -1 for none."""
        positions = {_plain(label): position for position, label in enumerate(self.by_label)}
        codes, distinct = pd.factorize(texts)
        return np.array([positions.get(_plain(text), -1) for text in distinct], np.int64)[codes]

    def rises(self, positions: Ints) -> Rises:
        """Those of the labels at ``positions``; none at -1."""
        is_curve = np.array(
            [isinstance(rise, Interest) for rise in self.by_label.values()] + [False]
        )
        rates = [0.0 if isinstance(rise, Interest) else rise for rise in self.by_label.values()]
        return Rises(
            np.array([*rates, 0.0])[positions], np.where(is_curve[positions], positions + 1, 0)
        )

    @cached_property
    def indexes(self) -> Floats:
        """(1 + s(k))^k for k rises: ones, and then a row for each label."""
        indexes = np.ones((1 + len(self.by_label), _MOST_RISES))
        counts = xr.DataArray(np.arange(_MOST_RISES), dims=DURATION)
        for row, rise in enumerate(self.by_label.values(), start=1):
            if isinstance(rise, Interest):
                indexes[row] = 1 / rise.discount(counts)
        return indexes


def _increase(rates: Any) -> float | Interest:
    if isinstance(rates, Mapping | pd.Series) or MATURITY in getattr(rates, "dims", ()):
        if (curve := Interest.of(rates, None)).values.ndim > 1:
            raise OptionError("A curve in `growth` varies by `maturity` alone.")
        return curve
    rate = as_number(rates, "growth", above=-1)
    warn_of_unlikely_rate(rate, "growth")
    return rate


def _plain(label: str) -> str:
    return "".join(label.casefold().split())


@dataclass(frozen=True, eq=False)
class Terms:
    """The arguments of `value_portfolio` on which the best estimate depends."""

    rate: Rates | None = None
    force: Rates | None = None
    date: DateLike | None = None
    year: int | None = None
    timing: Timing = "arrears"
    frequency: int = 1
    fractional: Fractional = "linear"
    growth: Growth = 0.0
    increase_date: str | None = None
    spouse_in_deferment: bool = False
    age_gap: float = AGE_GAP
    basis: Basis = "cohort"
    multiplier: float | xr.DataArray = 1.0
    statuses: Mapping[str, str] | None = None
    columns: Columns | None = None
    dayfirst: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Terms":
        """From the arguments of a valuation, some of which may concern only its risk."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @cached_property
    def interest(self) -> Interest:
        interest = Interest.of(self.rate, self.force)
        if set(interest.values.dims) - {MATURITY}:
            raise OptionError(
                f"A portfolio is valued at one `{interest.name}`, or on one yield curve."
            )
        return interest

    @cached_property
    def instalments(self) -> Instalments:
        return Instalments.of(self.frequency, self.timing, self.fractional)

    @cached_property
    def increases(self) -> Increases:
        return Increases.of(self.growth)

    @property
    def curve_dates(self) -> dict[str, str]:
        """The dates of the curves that have one, by what the curve is."""
        curves = {"The yield curve": self.force if self.rate is None else self.rate}
        if isinstance(self.growth, Mapping):
            curves |= {
                f"The curve of the increase {label!r}": c for label, c in self.growth.items()
            }
        else:
            curves["The curve of increases"] = self.growth
        dates = {name: getattr(curve, "attrs", {}).get("date") for name, curve in curves.items()}
        return {name: str(date) for name, date in dates.items() if date}

    def warn_of_stale_curves(self, clock: Clock) -> None:
        if clock.date is None:
            return
        for curve, date in self.curve_dates.items():
            days = (pd.Timestamp(clock.date) - pd.Timestamp(as_date(date, "the curve's date"))).days
            if abs(days) > _FRESH_CURVE_DAYS:
                side = "before" if days > 0 else "after"
                warn(
                    f"{curve} is dated {date}, {abs(days):,} days {side} the valuation on "
                    f"{clock.date}. Its maturities are counted from the valuation.",
                    DataWarning,
                )

    def next_increase(self, clock: Clock) -> float:
        """The years to the first rise of pensions in payment: above 0, and at most 1."""
        if self.increase_date is None:
            return 1.0
        today = pd.Timestamp(clock.day("increase_date"))
        try:
            rise = datetime.date.fromisoformat(f"2000-{self.increase_date}")
        except ValueError:
            raise OptionError(
                "`increase_date` is a month and a day, such as '04-01' for 1 April, not "
                f"{self.increase_date!r}."
            ) from None
        months = rise.month - today.month + (rise.day - today.day) / _LONGEST_MONTH
        return months % 12 / 12 or 1.0
