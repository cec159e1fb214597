"""What a report says of a forecast's assumptions: a target, the regions' weights, and a stall."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xmort import plot
from xmort.core.labels import shortlist, usual_ages
from xmort.core.recipe import Kind
from xmort.core.result import Result
from xmort.errors import ModelError, XmortError, no_warnings
from xmort.forecasting.aggregate import aggregate_result
from xmort.forecasting.alignment import region_dims
from xmort.forecasting.nation import given_whole
from xmort.forecasting.refit import model_for, recorded_model, refit
from xmort.forecasting.series import Series
from xmort.models.base import Model
from xmort.models.outliers import recent_improvement
from xmort.models.regional.model import RegionalModel
from xmort.models.trend import TrendModel
from xmort.report.outlook import at_age, recent
from xmort.report.page import (
    Block,
    HtmlCell,
    HtmlTable,
    Place,
    Places,
    Section,
    SideBySide,
    Text,
    number,
    render_panel,
)

# A yearly fall in death rates below this is a stall, and the report then shows the slower rate.
_STALL, _SLOWER_RATE = 0.01, 0.015
_SLOWER = f"typical_rate={_SLOWER_RATE}"
_MOST_PICTURES = 12


def target_notes(result: Result) -> list[str]:
    """The last target that the forecast was aligned to, in words."""
    steps = [step.arguments for step in result.recipe.steps if step.name == "align"]
    if steps and steps[-1]:
        target, what = steps[-1]["target"], at_age(steps[-1]["age"]).lower()
    elif "target" in result.records:
        yearly, what = result.records["target"].dropna("year", how="all"), "life expectancy"
        target = yearly.isel(year=slice(-1, None))
    else:
        return []
    if {*region_dims(result)} - {*target.dims}:
        what += " of all the regions together"
    paths = []
    for place in Places.of(target.reset_coords(drop=True)).series:
        by_year = place.of(target).to_series().dropna()
        values = shortlist((f"{value:.2f} in {year}" for year, value in by_year.items()), 12)
        paths.append(f"{place.name} {values.replace(';', ',')}".strip())
    return [f"The forecast was aligned to a target for {what}: {shortlist(paths, 8)}."]


def weight_cautions(result: Result) -> list[str]:
    """Where populations were added up without their sizes."""
    recipe, regions = result.recipe, region_dims(result)
    if result.counts is not None or result.kind is Kind.PROJECTION:
        return []
    unknown = "The life tables do not say how large each population is, so"
    advice = "Give `weights` (--weights), or deaths and exposures."
    if result.weights is not None:
        with suppress(ModelError):
            partition = recorded_model(recipe.model).partition
            if partition and partition.observed and partition.weights is None:
                return [f"{unknown} the regions count as equally as the whole's own table allows."]
        return []
    is_joint = not {*regions}.isdisjoint(recipe.settings.get("joint_dims", ()))
    targets = [
        step.arguments["target"] for step in recipe.steps if step.name == "align" and step.arguments
    ]
    if is_joint or any({*regions} - {*target.dims} for target in targets):
        return [f"{unknown} the regions count equally in the whole. {advice}"]
    return [f"{unknown} they count equally in this total. {advice}"] * recipe.did("aggregate")


@dataclass(frozen=True)
class Stall:
    """Series that improved slowly of late, though their model expects that to end."""

    rates: list[tuple[Place, float]]
    forecast: Result
    """For regions, that of their whole."""
    slower: Result | None
    """The same at the slower typical rate, if the model can be fitted again."""

    @classmethod
    def of(cls, result: Result) -> "Stall | None":
        if (model := _slower_model(result)) is None:
            return None

        # The forecast has given all these warnings already.
        with no_warnings():
            forecast, slower = _whole(result, model), None
            if not (rates := [pair for pair in _recent_rates(forecast) if pair[1] < _STALL]):
                return None
            with suppress(XmortError):
                refitted = refit(result, model=model, levels=(), on_error="flag")
                slower = _whole(Result.parse(refitted), model)
        return cls(rates, forecast, slower)

    def caution(self) -> str:
        rates = shortlist(f"{place.name} {rate:.1%}".strip() for place, rate in self.rates)
        return (
            "Improvement has stalled: in the last ten ordinary years, death rates from age 45 "
            f"fell by under {_STALL:.0%} a year ({rates}). The model expects a stall to end. "
            "Where one went on, it overstated life expectancy."
        )

    def sections(self) -> list[Section]:
        if self.slower is None:
            return []
        age, slower = usual_ages(self.forecast.point.ages)[-1], self.slower.point.to_xarray()
        forecast = recent(self.forecast).to_xarray()
        places = Places.of(self.forecast.point.deaths)
        stalled = [place for place, _ in self.rates]
        pictures = [
            render_panel(
                population.titled(f"{at_age(age)}, and at {_SLOWER}"),
                partial(plot.fan, age=age, beside={_SLOWER: population.of(slower)}),
                population.of(forecast),
            )
            for population in [
                each
                for each in places.populations
                if any(p in stalled for p in places.sexes_of(each))
            ][:_MOST_PICTURES]
        ]
        blocks: list[Block] = [
            Text(
                "The model's long-run rate leans on a typical rate from decades of fast "
                f"improvement. Here is its forecast beside that of TrendModel({_SLOWER}), which "
                "expects less. To assume that the stall is for good, set a long_run_rate."
            ),
            SideBySide(pictures),
            self._table(self.slower),
        ]
        return [Section("If improvement stays slow", blocks)]

    def _table(self, slower: Result) -> HtmlTable:
        year = self.forecast.point.years[-1]
        columns = {
            f"e{age}, {name}": result.point.sel(year=year).life_expectancy(age)
            for age in usual_ages(slower.point.ages)
            for name, result in (("as forecast", self.forecast), (f"at {_SLOWER_RATE}", slower))
        }
        rows = [
            [HtmlCell(place.name or "All"), HtmlCell(f"{rate:.1%}")]
            + [HtmlCell(number(float(place.of(column)))) for column in columns.values()]
            for place, rate in self.rates
        ]
        headings = ["Series", "Recent yearly fall", *columns]
        return HtmlTable(f"Life expectancy in {year} at both typical rates", headings, rows)


def _slower_model(result: Result) -> Model | None:
    """The result's model at the slower typical rate, if that is a change."""
    try:
        model = model_for(result, result.point.dims)
    except ModelError:
        return None
    trend = model.of_whole()
    if result.kind is not Kind.FORECAST or not isinstance(trend, TrendModel):
        return None
    if trend.long_run_rate is not None or trend.typical_rate <= _SLOWER_RATE:
        return None
    trend = replace(trend, typical_rate=_SLOWER_RATE)
    return replace(model, model=trend) if isinstance(model, RegionalModel) else trend


def _whole(result: Result, model: Model) -> Result:
    """Without paths; of regions, their total, with the observed years that it was fitted to."""
    result, partition = result.without_paths(), model.partition
    if partition is None:
        return result
    total = aggregate_result(result, partition.dim)
    if partition.observed is None or result.training is None:
        return total
    return replace(total, training=given_whole(Series(result.training), partition).table)


def _recent_rates(result: Result) -> list[tuple[Place, float]]:
    assert result.training is not None
    table = result.training
    weights = result.records.get("year_weight", xr.DataArray(1.0))
    rates = []
    for place in Places.of(table.deaths).series:
        ordinary = np.broadcast_to(place.of(weights).values == 1, len(table.years))
        deaths = place.of(table.deaths).values
        rates.append((place, recent_improvement(deaths, ordinary, table.ages, table.years)))
    return rates
