"""The report's forecast of life expectancy and of deaths by age."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from xmort import plot
from xmort.lifetable.summaries import life_expectancy
from xmort.plot.style import DARK_GREY
from xmort.plot.tables import OBSERVED_YEAR, history_of
from xmort.report.html import (
    Block,
    Caution,
    HtmlCell,
    HtmlTable,
    Picture,
    SideBySide,
    Text,
    number,
    render_panel,
)
from xmort.report.places import Place, Places, estimate, interval_note, widest_level
from xmort.schema.labels import usual_ages

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNTESTED = "\N{DAGGER} marks figures that reach beyond the horizons that were tested."
_HORIZONS = (1, 5, 10, 20, 30, 40, 50, 75, 100)
_YEARS_OF_HISTORY = 60


def expectancies(forecast: xr.Dataset) -> dict[int, xr.Dataset]:
    """Life expectancy at the usual ages, with its history; lazy if the forecast is."""
    forecast = recent(forecast)
    return {
        age: life_expectancy(forecast, age).assign(
            history_of(forecast, partial(life_expectancy, age=age))
        )
        for age in usual_ages(forecast["age"].values)
    }


def recent(forecast: xr.Dataset) -> xr.Dataset:
    """Centuries of history would leave the forecast a sliver of each picture."""
    return forecast.sel(training_year=slice(int(forecast["origin"]) - _YEARS_OF_HISTORY + 1, None))


def at_age(age: int) -> str:
    return f"Life expectancy at {age or 'birth'}"


@dataclass(frozen=True)
class Outlook:
    """A computed forecast without its paths, and what was derived from them."""

    forecast: xr.Dataset
    by_age: dict[int, xr.Dataset]
    places: Places
    reach: Callable[[Place], int]

    def headlines(self) -> list[str]:
        if len(self.places.groups) > 1:
            return [f"The forecast covers {len(self.places.every)} series, by population and sex."]
        lines = []
        for age, values in self.by_age.items():
            changes = []
            for place in self.places.every:
                one = place.of(values).isel({"year": -1, OBSERVED_YEAR: -1})
                ahead = estimate(one)
                text = f"{place.name} {number(float(one['history']))} to {ahead.text}".strip()
                if ahead.detail:
                    text += f" ({widest_level(one):g}% interval {ahead.detail})"
                changes.append(text)
            span = f"{int(values['origin'])} to {int(values['year'][-1])}"
            lines.append(f"{at_age(age)}, from {span}: {'; '.join(changes)}.")
        return lines

    def life_expectancy_blocks(self) -> list[Block]:
        blocks: list[Block] = [
            Text(
                "These are period life expectancies: each uses one year's mortality at every age. "
                f"{UNTESTED} In the charts those years are shaded."
            )
        ]
        if "lower" not in next(iter(self.by_age.values())):
            blocks.append(
                Caution(
                    "Life expectancy and prices have no intervals, because the forecast holds no "
                    'simulated paths. They need levels, uncertainty="paths" and keep_paths.'
                )
            )
        if self.places.many:
            blocks.append(self._overview())
        for group in self.places.groups:
            blocks.append(SideBySide([self._fan(group, age) for age in self.by_age]))
            blocks.append(SideBySide([self._by_year(group, age) for age in self.by_age]))
        return blocks

    def deaths_blocks(self) -> list[Block]:
        blocks: list[Block] = [
            Text(
                "The model forecasts how a life table's deaths are spread over the ages. Every "
                "other figure on this page is worked out from these curves."
            )
        ]
        last = f"Deaths in {int(self.forecast['year'][-1])}"
        for place in self.places.detailed:
            one = place.of(recent(self.forecast))
            if one["point"].isnull().all():
                blocks.append(Caution(place.titled("The forecast failed")))
                continue
            every_year = render_panel(place.titled("Deaths in each year"), plot.rainbow, one)
            blocks.append(
                SideBySide([every_year, render_panel(place.titled(last), plot.deaths, one)])
            )
        return blocks

    def _members(self, group: Place) -> list[Place]:
        return [p for p in self.places.detailed if group.positions.items() <= p.positions.items()]

    def _fan(self, group: Place, age: int) -> Picture:
        reach = min(map(self.reach, self._members(group)))
        return render_panel(
            group.titled(at_age(age)), _shaded_fan, group.of(self.by_age[age]), reach
        )

    def _by_year(self, group: Place, age: int) -> HtmlTable:
        values, members = self.by_age[age], self._members(group)
        horizons = values["horizon"].values
        shown = sorted({0, len(horizons) - 1, *np.flatnonzero(np.isin(horizons, _HORIZONS))})
        rows = [[HtmlCell(f"{int(values['origin'])}, observed")]]
        rows[0] += [HtmlCell(number(float(p.of(values["history"])[-1]))) for p in members]
        for position in shown:
            one = values.isel(year=position)
            cells = [
                estimate(p.of(one), untested=horizons[position] > self.reach(p)) for p in members
            ]
            rows.append([HtmlCell(str(int(one["year"]))), *cells])
        names = [p.name.removeprefix(f"{group.name}, ") or "Years" for p in members]
        return HtmlTable(group.titled(at_age(age) + interval_note(values)), ["Year", *names], rows)

    def _overview(self) -> HtmlTable:
        headings, rows = ["Population"], [[HtmlCell(place.name)] for place in self.places.every]
        for age, values in self.by_age.items():
            horizons = values["horizon"].values
            soon = min(int(np.searchsorted(horizons, 10)), len(horizons) - 1)
            headings.append(f"e{age} in {int(values['origin'])}")
            for row, place in zip(rows, self.places.every, strict=True):
                row.append(HtmlCell(number(float(place.of(values["history"])[-1]))))
            for position in sorted({soon, len(horizons) - 1}):
                one = values.isel(year=position)
                headings.append(f"e{age} in {int(one['year'])}")
                for row, place in zip(rows, self.places.every, strict=True):
                    untested = horizons[position] > self.reach(place)
                    row.append(estimate(place.of(one), untested=untested))
        return HtmlTable(
            f"Life expectancy in every population{interval_note(values)}", headings, rows
        )


def _shaded_fan(values: xr.Dataset, reach: int, *, ax: "Axes") -> None:
    plot.fan(values, ax=ax)
    if (tested := int(values["origin"]) + reach) < (last := int(values["year"][-1])):
        ax.axvspan(tested, last, color="#f1f1f1", zorder=0)
        look = {"ha": "right", "fontsize": "small", "color": DARK_GREY}
        ax.text(0.99, 0.015, "not tested", look, transform=ax.transAxes)
