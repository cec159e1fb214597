"""What a report says of the future: life expectancy, deaths by age and annuity prices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xmort import plot
from xmort.actuarial.pricing import annuity
from xmort.core.labels import named, usual_ages, year_step
from xmort.core.recipe import Kind
from xmort.core.result import Result
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.lifetable.reshape import interpolate_years, ungroup
from xmort.lifetable.survival import horizon_needed
from xmort.plot.style import DARK_GREY
from xmort.plot.tables import OBSERVED_YEAR
from xmort.report.page import (
    NO_VALUE,
    Block,
    Caution,
    HtmlCell,
    HtmlTable,
    Picture,
    Place,
    Places,
    SideBySide,
    Text,
    estimate,
    interval_note,
    number,
    render_panel,
    widest_level,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNTESTED = "\N{DAGGER} marks figures that reach beyond the horizons that were tested."
_HORIZONS = (1, 5, 10, 20, 30, 40, 50, 75, 100)
_YEARS_OF_HISTORY = 60
_SMALL_PICTURE_DPI = 80


def expectancies(forecast: Result) -> dict[int, xr.Dataset]:
    """Life expectancy at the usual ages, with its history; lazy if the forecast is."""
    history = recent(forecast).training
    assert history is not None

    def figures(age: int) -> xr.Dataset:
        def expectancy(table: Table) -> xr.DataArray:
            return named(table.life_expectancy(age), f"e{age}", at_age(age).lower(), "years")

        past = expectancy(history).rename(year=OBSERVED_YEAR)
        return forecast.derive(expectancy).assign(history=past)

    return {age: figures(age) for age in usual_ages(forecast.point.ages)}


def recent(forecast: Result) -> Result:
    """``forecast`` with only its later observed years, so that they do not crowd a picture."""
    assert forecast.training is not None
    first = forecast.training.years[-1] - _YEARS_OF_HISTORY + 1
    history = forecast.training.sel(year=slice(first, None))
    return replace(forecast, training=history, counts=None, weights=None, records=xr.Dataset())


def at_age(age: int) -> str:
    return f"Life expectancy at {age or 'birth'}"


@dataclass(frozen=True)
class Outlook:
    """A computed forecast without its paths, and what was derived from them."""

    forecast: Result
    by_age: dict[int, xr.Dataset]
    places: Places
    reach: Callable[[Place], int]
    total: dict[int, xr.Dataset] | None = None
    """Like ``by_age``, for the sum of regions that were forecast together."""

    @cached_property
    def _pictured(self) -> xr.Dataset:
        return recent(self.forecast).to_xarray()

    def headlines(self) -> list[str]:
        if self.places.several:
            return [self._range(age) for age in self.by_age]
        lines = []
        for age, values in self.by_age.items():
            changes = []
            for place in self.places.series:
                one = place.of(values).isel({"year": -1, OBSERVED_YEAR: -1})
                ahead = estimate(one)
                text = f"{place.name} {number(float(one['history']))} to {ahead.text}".strip()
                if ahead.detail:
                    text += f" ({widest_level(one):g}% interval {ahead.detail})"
                changes.append(text)
            span = f"{int(values['origin'])} to {int(values['year'][-1])}"
            lines.append(f"{at_age(age)}, from {span}: {'; '.join(changes)}.")
        return lines

    def introduction(self) -> list[Block]:
        blocks: list[Block] = [
            Text(
                "These are period life expectancies: each uses one year's mortality at every age. "
                f"{UNTESTED} In the charts those years are shaded."
            )
        ]
        if "lower" not in next(iter(self.by_age.values())):
            blocks.append(
                Caution(
                    "The figures on this page have no intervals, because the forecast holds no "
                    "simulated paths. They need a model that simulates, levels, "
                    'uncertainty="paths" and keep_paths.'
                )
            )
        return blocks

    def life_expectancy_blocks(self, population: Place) -> list[Block]:
        ages = list(self.by_age)
        if self.places.fully_pictured:
            fans = [self._fan(population, age) for age in ages]
        else:
            fans = [self._fan(population, ages[0], dpi=_SMALL_PICTURE_DPI)]
        return [SideBySide(fans), SideBySide([self._by_year(population, age) for age in ages])]

    def deaths_blocks(self, population: Place) -> list[Block]:
        blocks: list[Block] = []
        last = f"Deaths in {self.forecast.point.years[-1]}"
        for place in self.places.sexes_of(population):
            one = place.of(self._pictured)
            if one["point"].isnull().all():
                blocks.append(Caution(place.titled("The forecast failed")))
            elif self.places.fully_pictured:
                every_year = render_panel(place.titled("Deaths in each year"), plot.rainbow, one)
                last_year = render_panel(place.titled(last), plot.deaths, one)
                blocks.append(SideBySide([every_year, last_year]))
        return blocks

    def total_blocks(self) -> list[Block]:
        if self.total is None:
            return []
        name = "all populations together"
        sexes = [
            Place(f"{name}, {sex}", {"sex": i}) if sex else Place(name, {})
            for i, sex in enumerate(self.places.sexes)
        ]
        whole, reach = Place(name, {}), min(map(self.reach, self.places.series))
        places = Places(sexes, [whole], self.places.sexes)
        outlook = Outlook(self.forecast, self.total, places, lambda _: reach)
        return outlook.life_expectancy_blocks(whole)

    def rankings(self) -> SideBySide:
        """For each sex, a picture of the first league table."""
        age, values = next(iter(self.by_age.items()))
        last = values.drop_dims(OBSERVED_YEAR).isel(year=-1)
        pictures = []
        for sex, places in self.places.by_sex().items():
            labels: dict[str, object] = {"place": [place.name for place in places]}
            rows = {dim: [p.positions[dim] for p in places] for dim in places[0].positions}
            ranked = last.isel({dim: xr.Variable("place", row) for dim, row in rows.items()})
            ranked = ranked.assign_coords(labels | ({"sex": sex} if sex else {}))
            caption = Place(sex, {}).titled(f"{at_age(age)} in {int(last['year'])}")
            pictures.append(render_panel(caption, partial(plot.ranking, dim="place"), ranked))
        return SideBySide(pictures)

    def league_tables(self) -> list[Block]:
        """For each sex, the populations from the longest lived in the last forecast year."""
        last = next(iter(self.by_age.values()))["point"].isel(year=-1).fillna(-np.inf)
        return [
            self._league_table(sex, sorted(places, key=lambda place: -float(place.of(last))))
            for sex, places in self.places.by_sex().items()
        ]

    def _range(self, age: int) -> str:
        last, ranges = self.by_age[age]["point"].isel(year=-1), []
        for sex, places in self.places.by_sex().items():
            figures = [(float(place.of(last)), place.name) for place in places]
            if figures := [pair for pair in figures if not np.isnan(pair[0])]:
                ends = [f"{value:.2f} ({name})" for value, name in (min(figures), max(figures))]
                ranges.append(f"{sex} {ends[0]} to {ends[1]}".strip())
        return (
            f"{at_age(age)} in {int(last['year'])}, over {len(self.places.populations)} "
            f"populations: {'; '.join(ranges) or 'every forecast failed'}."
        )

    def _fan(self, population: Place, age: int, **options: int) -> Picture:
        reach = min(map(self.reach, self.places.sexes_of(population)))
        caption, values = population.titled(at_age(age)), population.of(self.by_age[age])
        return render_panel(caption, _shaded_fan, values, reach, **options)

    def _by_year(self, population: Place, age: int) -> HtmlTable:
        values, sexes = self.by_age[age], self.places.sexes_of(population)
        horizons = values["horizon"].values
        shown = sorted({0, len(horizons) - 1, *np.flatnonzero(np.isin(horizons, _HORIZONS))})
        start = ", observed" if self.forecast.kind is Kind.FORECAST else ""
        years = [f"{self.forecast.origin}{start}", *map(str, values["year"].values[shown])]
        columns = [self._cells(place, age, shown) for place in sexes]
        names = [p.name.removeprefix(f"{population.name}, ") or "Years" for p in sexes]
        return HtmlTable(
            population.titled(at_age(age) + interval_note(values)),
            ["Year", *names],
            list(zip(map(HtmlCell, years), *columns, strict=True)),
        )

    def _league_table(self, sex: str, ranked: list[Place]) -> HtmlTable:
        values = next(iter(self.by_age.values()))
        horizons = values["horizon"].values
        soon = min(int(np.searchsorted(horizons, 10)), len(horizons) - 1)
        shown = sorted({soon, len(horizons) - 1})
        years = [int(values["origin"]), *values["year"].values[shown]]
        rows = [
            [HtmlCell(place.name, link=f"#{place.anchor}"), HtmlCell(str(rank))]
            + [cell for age in self.by_age for cell in self._cells(place, age, shown)]
            for rank, place in enumerate(ranked, start=1)
        ]
        caption = Place(sex, {}).titled(
            f"Life expectancy in every population{interval_note(values)}"
        )
        headings = [f"e{age} in {year}" for age in self.by_age for year in years]
        return HtmlTable(caption, ["Population", "Rank", *headings], rows)

    def _cells(self, place: Place, age: int, positions: list[int]) -> list[HtmlCell]:
        """The last observed value, then the forecast at these positions along ``year``."""
        values = place.of(self.by_age[age])
        untested = values["horizon"].values > self.reach(place)
        return [
            HtmlCell(number(float(values["history"][-1]))),
            *(estimate(values.isel(year=i), untested=untested[i]) for i in positions),
        ]


def _shaded_fan(values: xr.Dataset, reach: int, *, ax: "Axes") -> None:
    plot.fan(values, ax=ax)
    if (tested := int(values["origin"]) + reach) < (last := int(values["year"][-1])):
        ax.axvspan(tested, last, color="#f1f1f1", zorder=0)
        look = {"ha": "right", "fontsize": "small", "color": DARK_GREY}
        ax.text(0.99, 0.015, "not tested", look, transform=ax.transAxes)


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
    def of(cls, forecast: Result, rate: float) -> "PriceGrid":
        interpolated, origin = [], forecast.origin or 0
        table_ages, horizons = forecast.point.ages, forecast.point.years - origin
        if (np.diff(table_ages) > 1).any():
            interpolated.append("the table is abridged")
        if (step := year_step([0, *horizons])) > 1:
            interpolated.append(f"the forecast moves in steps of {step} years")
        first, open_age = table_ages[[0, -1]].tolist()
        ages = [age for age in _AGES if first <= age < open_age]
        if not ages:
            raise OptionError(
                f"The grid is for ages {_AGES[0]} to {_AGES[-1]}, and the table's closed ages run "
                f"from {first} to {open_age - 1}."
            )
        horizon = int(horizons[-1])
        terms = sorted({min(horizon, _TERMS[0]), *_TERMS})
        needed = {
            (age, term): horizon_needed(table_ages, age, term) for age in ages for term in terms
        }
        return cls(needed, horizon, origin + 1, rate, interpolated)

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
        prices, tested, priced = place.of(self.values), self.reach(place), self.grid.priced
        return [
            estimate(
                prices.isel(contract=priced.index((age, term))),
                untested=self.grid.years_needed[age, term] > tested,
            )
            if (age, term) in priced
            else HtmlCell(NO_VALUE)
            for term in self.grid.terms
        ]
