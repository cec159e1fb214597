"""The report's grid of annuity prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xmort.actuarial.pricing import annuity
from xmort.errors import OptionError
from xmort.evaluation.vintages import why_no_price
from xmort.report.html import NO_VALUE, Block, Caution, HtmlCell, HtmlTable, SideBySide, Text
from xmort.report.places import Place, Places, estimate, interval_note
from xmort.report.sections.outlook import UNTESTED

_AGES = (60, 65, 70, 75, 80, 85)
_TERMS = (10, 20, 30, np.inf)
_OVERVIEW_AGE = 65


@dataclass(frozen=True)
class PriceGrid:
    """The contracts on show, and how many forecast years each needs."""

    years_needed: dict[tuple[int, float], int]
    horizon: int
    first_year: int
    rate: float

    @classmethod
    def of(cls, forecast: xr.Dataset, rate: float) -> "PriceGrid":
        if reason := why_no_price(forecast):
            raise OptionError(reason)
        first, open_age = forecast["age"].values[[0, -1]].tolist()
        ages = [age for age in _AGES if first <= age < open_age]
        if not ages:
            raise OptionError(
                f"The grid is for ages {_AGES[0]} to {_AGES[-1]}, and the table's closed ages run "
                f"from {first} to {open_age - 1}."
            )
        horizon = int(forecast["horizon"].max())
        terms = sorted({min(horizon, _TERMS[0]), *_TERMS})
        needed = {(age, term): int(min(term, open_age - age)) for age in ages for term in terms}
        return cls(needed, horizon, int(forecast["origin"]) + 1, rate)

    @property
    def priced(self) -> list[tuple[int, float]]:
        return [contract for contract, n in self.years_needed.items() if n <= self.horizon]

    def prices(self, forecast: xr.Dataset) -> xr.Dataset:
        """Along ``contract``, in the order of `priced`; lazy if the forecast is."""
        columns = zip(*self.priced, strict=True)
        ages, terms = (xr.DataArray(list(values), dims="contract") for values in columns)
        return annuity(forecast, ages, terms, rate=self.rate)

    def blocks(
        self, prices: xr.Dataset, places: Places, reach: Callable[[Place], int]
    ) -> list[Block]:
        ages = list(dict.fromkeys(age for age, _ in self.years_needed))
        terms = list(dict.fromkeys(term for _, term in self.years_needed))
        headings = ["For life" if np.isinf(term) else f"{term} years" for term in terms]

        def cells(place: Place, age: int) -> list[HtmlCell]:
            own, tested = place.of(prices), reach(place)
            return [
                estimate(
                    own.isel(contract=self.priced.index((age, term))),
                    untested=self.years_needed[age, term] > tested,
                )
                if (age, term) in self.priced
                else HtmlCell(NO_VALUE)
                for term in terms
            ]

        blocks: list[Block] = [
            Text(
                f"The price of 1 a year, paid in arrears while the buyer lives, bought at the "
                f"start of {self.first_year} and discounted at {100 * self.rate:g}% a year. "
                "Survival follows each buyer's cohort through the forecast. Intervals cover the "
                "uncertainty of this population's mortality, and not that of interest, of one "
                f"life's luck or of how annuitants differ from the population. {UNTESTED}"
            )
        ]
        if (longest := max(self.years_needed.values())) > self.horizon:
            blocks.append(
                Caution(
                    f"Contracts shown as {NO_VALUE} outlast this {self.horizon}-year forecast. A "
                    f"horizon of {longest} years would fill the grid."
                )
            )
        if places.many:
            age = _OVERVIEW_AGE if _OVERVIEW_AGE in ages else ages[0]
            rows = [[HtmlCell(place.name), *cells(place, age)] for place in places.every]
            caption = f"Prices at age {age} in every population{interval_note(prices)}"
            blocks.append(HtmlTable(caption, ["Population", *headings], rows))
        tables = [
            HtmlTable(
                place.titled(f"Prices{interval_note(prices)}"),
                ["Age", *headings],
                [[HtmlCell(str(age)), *cells(place, age)] for age in ages],
            )
            for place in places.detailed
        ]
        return [*blocks, SideBySide(tables)]
