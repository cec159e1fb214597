"""The report's grid of annuity prices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xmort.actuarial.pricing import annuity
from xmort.core.labels import year_step
from xmort.errors import OptionError
from xmort.lifetable.reshape import interpolate_years, ungroup
from xmort.report.html import NO_VALUE, Block, Caution, HtmlCell, HtmlTable, SideBySide, Text
from xmort.report.places import Place, Places, estimate, interval_note
from xmort.report.sections.outlook import UNTESTED
from xmort.untyped.survival import horizon_needed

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
    interpolated: list[str]
    """Why the forecast had to be carried to single ages or years, if it had."""

    @classmethod
    def of(cls, forecast: xr.Dataset, rate: float) -> "PriceGrid":
        interpolated = []
        if (np.diff(forecast["age"]) > 1).any():
            interpolated.append("the table is abridged")
        if (step := year_step([0, *forecast["horizon"].values])) > 1:
            interpolated.append(f"the forecast moves in steps of {step} years")
        first, open_age = forecast["age"].values[[0, -1]].tolist()
        ages = [age for age in _AGES if first <= age < open_age]
        if not ages:
            raise OptionError(
                f"The grid is for ages {_AGES[0]} to {_AGES[-1]}, and the table's closed ages run "
                f"from {first} to {open_age - 1}."
            )
        horizon = int(forecast["horizon"].max())
        terms = sorted({min(horizon, _TERMS[0]), *_TERMS})
        needed = {
            (age, term): horizon_needed(forecast, age, term) for age in ages for term in terms
        }
        return cls(needed, horizon, int(forecast["origin"]) + 1, rate, interpolated)

    @property
    def priced(self) -> list[tuple[int, float]]:
        return [contract for contract, n in self.years_needed.items() if n <= self.horizon]

    def prices(self, forecast: xr.Dataset) -> xr.Dataset:
        """Along ``contract``, in the order of `priced`; lazy if the forecast is."""
        columns = zip(*self.priced, strict=True)
        ages, terms = (xr.DataArray(list(values), dims="contract") for values in columns)
        return annuity(interpolate_years(ungroup(forecast)), ages, terms, rate=self.rate)

    @property
    def ages(self) -> list[int]:
        return list(dict.fromkeys(age for age, _ in self.years_needed))

    @property
    def terms(self) -> list[float]:
        return list(dict.fromkeys(term for _, term in self.years_needed))


@dataclass(frozen=True)
class Prices:
    """A grid's computed prices, and how far ahead each place was tested."""

    grid: PriceGrid
    values: xr.Dataset
    places: Places
    reach: Callable[[Place], int]

    def introduction(self) -> list[Block]:
        grid = self.grid
        blocks: list[Block] = [
            Text(
                f"The price of 1 a year, paid in arrears while the buyer lives, bought at the "
                f"start of {grid.first_year} and discounted at {100 * grid.rate:g}% a year. "
                "Survival follows each buyer's cohort through the forecast. Intervals cover the "
                "uncertainty of this population's mortality, and not that of interest, of one "
                f"life's luck or of how annuitants differ from the population. {UNTESTED}"
            )
        ]
        if grid.interpolated:
            blocks.append(
                Caution(
                    f"Prices need single ages and years, but {' and '.join(grid.interpolated)}. "
                    "They rest on an interpolation, whose error the intervals leave out."
                )
            )
        if (longest := max(grid.years_needed.values())) > grid.horizon:
            blocks.append(
                Caution(
                    f"Contracts shown as {NO_VALUE} outlast this {grid.horizon}-year forecast. A "
                    f"horizon of {longest} years would fill the grid."
                )
            )
        return blocks

    def overview(self) -> HtmlTable:
        age = _OVERVIEW_AGE if _OVERVIEW_AGE in self.grid.ages else self.grid.ages[0]
        rows = [
            [HtmlCell(place.name, link=f"#{place.anchor}"), *self._cells(place, age)]
            for place in self.places.series
        ]
        caption = f"Prices at age {age} in every population{interval_note(self.values)}"
        return HtmlTable(caption, ["Population", *self._headings], rows)

    def tables(self, population: Place) -> SideBySide:
        return SideBySide(
            [
                HtmlTable(
                    place.titled(f"Prices{interval_note(self.values)}"),
                    ["Age", *self._headings],
                    [[HtmlCell(str(age)), *self._cells(place, age)] for age in self.grid.ages],
                )
                for place in self.places.sexes_of(population)
            ]
        )

    @property
    def _headings(self) -> list[str]:
        return ["For life" if np.isinf(term) else f"{term} years" for term in self.grid.terms]

    def _cells(self, place: Place, age: int) -> list[HtmlCell]:
        own, tested, priced = place.of(self.values), self.reach(place), self.grid.priced
        return [
            estimate(
                own.isel(contract=priced.index((age, term))),
                untested=self.grid.years_needed[age, term] > tested,
            )
            if (age, term) in priced
            else HtmlCell(NO_VALUE)
            for term in self.grid.terms
        ]
