"""The moment of a valuation."""

from dataclasses import dataclass

import numpy as np

from xmort.core.arguments import as_number
from xmort.errors import OptionError
from xmort.io.dates import DateLike, as_date, decimal_year
from xmort.untyped.survival import Mortality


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
