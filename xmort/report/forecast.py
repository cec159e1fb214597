"""A forecast's report: the forecast and the backtest that it needs, and its sections in order."""

from __future__ import annotations

import datetime
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.core.labels import has_both_sexes, shortlist, usual_ages, year_step
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result, as_table
from xmort.core.table import Table
from xmort.errors import ArchiveError, ForecastWarning, OptionError, XmortError, warn
from xmort.evaluation.backtesting import backtest
from xmort.evaluation.projections import on_shared_populations, shared_ages
from xmort.forecasting.aggregate import whole_of
from xmort.forecasting.diagnostics import notes_of
from xmort.forecasting.forecast import chunked_if_large, compute_summaries, forecast
from xmort.forecasting.refit import described_as, input_of, is_one_region, model_for, settings_for
from xmort.models.base import MIN_YEARS, Model
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.fitting import TooFewYearsError, bootstrap_reach
from xmort.models.presets import PRESETS
from xmort.report.assumptions import Stall, target_notes, weight_cautions
from xmort.report.evidence import (
    TrackRecord,
    data_blocks,
    observed_blocks,
    settings_blocks,
)
from xmort.report.outlook import Outlook, PriceGrid, Prices, expectancies
from xmort.report.page import Block, Bullets, Caution, Place, Places, Section, Text, write_page

if TYPE_CHECKING:
    from xmort.io.life_tables.inspection import Inspection

_BASELINES = ("mlfts", "lee-carter", "naive")
# Long enough to follow someone of 60 to 110.
_HORIZON = 50
_USUAL_DRAWS = 1000
_TESTED_YEARS = 15
_MOST_BACKTEST_DRAWS = 500
# Many series get fewer draws, and a backtest from fewer origins, whose means are steady even so.
_MANY_SERIES, _DRAWS_OF_MANY = 24, 200
_ORIGINS_OF_MANY, _BACKTEST_DRAWS_OF_MANY = 3, 100
# The same life tables differ by this much after a round trip through single precision.
_SAME_SHARES = 1e-6


def write_report(
    data: Data,
    path: str | os.PathLike[str],
    *,
    backtest: xr.Dataset | bool = True,
    annuities: bool = True,
    rate: float = 0.03,
    title: str | None = None,
    inspection: Inspection | None = None,
    command: str | None = None,
    **options: Any,
) -> None:
    """Write one HTML page that presents a forecast and the evidence for it.

    The page needs no network and no other file. It has the data checks, life expectancy, deaths by
    age, annuity prices, a backtest and the settings. A section that the data cannot give says why.
    Several populations get league tables, and a section each. It gives any target, and where
    improvement has stalled it sets a slower forecast beside the default model's.

    Parameters
    ----------
    data
        A forecast or a projected basis; a life table or counts, which are forecast 50 years ahead;
        or a backtest, whose data are forecast with its first model. A life table whose years run
        into the future is shown as a basis, unless ``options`` ask for a forecast.
    path
        The file to write or replace.
    backtest
        A backtest of the same data. True runs one against the baselines, and False leaves it out.
    annuities
        False leaves the prices out.
    rate
        The annual effective rate of interest for the annuities.
    title
        The page's heading.
    inspection
        What :func:`inspect` found in the files, to show among the data checks.
    command
        The command that writes this page, to show among the settings.
    **options
        For :func:`forecast`, unless ``data`` is one already: ``model``, ``horizon``, ``seed``, ...
        With a forecast, ``model`` may be the model of your own that made it, for the backtest.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(2000, 2017), sex="female")
    >>> xmort.write_report(dx, "report.html", horizon=10, n_draws=20, backtest=False)
    >>> open("report.html", encoding="utf-8").readline().strip()
    '<!DOCTYPE html>'
    """
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise ArchiveError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    Interest.of(rate, None)
    if kind_of(data) is Kind.BACKTEST:
        if backtest is not True:
            raise OptionError("This is a backtest already, so it takes no `backtest` option.")
        backtest = cast(xr.Dataset, data)
    try:
        result = _forecast_of(data, options)
    except TooFewYearsError as error:
        if kind_of(data) is Kind.BACKTEST:
            raise
        warn(f"The report shows only the data. {error}", ForecastWarning)
        table = as_table(data).edit(xr.Dataset.compute)
        subtitle, sections = "No forecast", _without_forecast(table, str(error), inspection)
    else:
        table, subtitle = result.training or result.point, _subtitle(result)
        request = _Request(options.get("model"), backtest, annuities, rate, inspection, command)
        sections = _sections(result, request)
    if title is None:
        names = np.ravel(table.deaths.coords.get("population", [])).tolist()
        names = names or (inspection.populations if inspection else [])
        title = "Mortality forecast" + (f": {names[0]}" if len(names) == 1 else "")
    files = [Path(file).name for file in inspection.files] if inspection else []
    if source := data.attrs.get("source") or table.source or shortlist(files, 2):
        subtitle += f". Data: {source}"
    write_page(path, title, subtitle, sections)


@dataclass(frozen=True)
class _Request:
    """The arguments of :func:`write_report` that shape the sections."""

    model: ModelLike | None
    backtest: xr.Dataset | bool
    annuities: bool
    rate: float
    inspection: Inspection | None
    command: str | None


def _forecast_of(data: Data, options: dict[str, Any]) -> Result:
    kind = kind_of(data)
    if kind is Kind.BACKTEST:
        return _forecast_of_backtest(Result.parse(data), options)
    # The command gives a seed of its own accord.
    if (
        kind is Kind.TABLE
        and {*options} <= {"seed"}
        and (table := Result.parse(data)).point.is_projected
    ):
        return _split_at_origin(table)
    if kind in (Kind.TABLE, Kind.COUNTS) or isinstance(data, xr.DataArray):
        return _new_forecast(data, options)
    if kind not in (Kind.FORECAST, Kind.PROJECTION):
        raise OptionError(
            "A report takes a life table, counts, a forecast, a projected basis or a backtest, "
            f"not this {kind or type(data).__name__}."
        )
    result = Result.parse(data)
    recorded = result.recipe.model
    for name, value in options.items():
        if name != "model" or not (recorded is None or described_as(value, recorded)):
            raise OptionError(
                f"This forecast is already made, so `{name}` cannot change it. Report on the life "
                "tables instead."
            )
    if "year" not in result.point.dims:
        raise OptionError("A report needs a whole forecast, and this one has lost `year`.")
    if kind is Kind.PROJECTION or "base_year" in result.recipe.settings:
        return _split_at_origin(result)
    if result.training is None:
        raise OptionError("A report needs a whole forecast, and this one has lost `training`.")
    # The scenarios of a target share their observed years.
    scenarios = [dim for dim in result.point.dims if dim not in result.training.dims]
    if not scenarios:
        return result

    def for_each(observed: Any) -> Any:
        return observed.expand_dims({dim: result.point.deaths[dim].values for dim in scenarios})

    counts = result.counts and result.counts.edit(for_each)
    return replace(result, training=result.training.edit(for_each), counts=counts)


def _new_forecast(data: Data, options: dict[str, Any]) -> Result:
    """A forecast of a life table or counts, which is lazy if there are many populations."""
    reach = _HORIZON
    if options.get("uncertainty") == "bootstrap" and "year" in data.dims:
        reach = min(reach, max(bootstrap_reach(data.sizes["year"]), 1) * year_step(data))
    n_draws = _DRAWS_OF_MANY if _count_series(data) > _MANY_SERIES else _USUAL_DRAWS
    data = chunked_if_large(data, _HORIZON, _USUAL_DRAWS if "n_draws" in options else n_draws)
    defaults: dict[str, Any] = {"horizon": reach, "n_draws": n_draws}
    return Result.parse(forecast(data, **defaults | options))


def _count_series(data: Data) -> int:
    return math.prod(size for dim, size in data.sizes.items() if dim not in ("year", "age"))


def _forecast_of_backtest(tested: Result, options: dict[str, Any]) -> Result:
    """A forecast from all of a backtest's data, by default with its first model and settings."""
    data = input_of(tested)
    if window := tested.recipe.settings.get("window"):
        data = data.sel(year=slice(int(data["year"][-1]) - window + 1, None))
    inherited = settings_for(tested.recipe, data["year"].values)
    inherited.pop("horizon", None)
    if "model" not in options:
        inherited["model"] = model_for(tested, data.dims)
    return _new_forecast(data, inherited | options)


def _split_at_origin(basis: Result) -> Result:
    """A projected basis in the shape of a forecast: its early years stand as the history."""
    years = basis.point.years
    if len(years) < 2:
        raise OptionError("A report needs a basis of more than one year.")
    origin = basis.origin if basis.origin and basis.origin in years[:-1] else int(years[0])

    def later_years(table: Table) -> Table:
        table = table.sel(year=years[years > origin])
        dates = {"origin": origin, "horizon": ("year", table.years - origin)}
        return replace(table, deaths=table.deaths.assign_coords(dates))

    history = basis.point.sel(year=years[years <= origin]).drop_labels("origin", "horizon")
    records = basis.records.drop_dims(["year", "training_year"], errors="ignore")
    return replace(basis.map(later_years), kind=Kind.PROJECTION, training=history, records=records)


def _subtitle(result: Result) -> str:
    assert result.training is not None
    first, last, label = result.training.years[0], result.point.years[-1], result.recipe.label
    if result.kind is Kind.PROJECTION:
        by_scale = any((step.arguments or {}).get("risk_only") for step in result.recipe.steps)
        how = "by a scale, with the intervals of" if by_scale else "by"
        text = f"A basis of {first}, projected to {last}"
        text += f" {how} the model {label}" if label else ""
    else:
        model = f"Model {label}" if label else "An unknown model"
        text = f"{model}, fitted to {first}-{result.origin} and forecast to {last}"
    return text + result.recipe.later_steps


def _sections(result: Result, request: _Request) -> list[Section]:
    dataset = result.to_xarray()
    if not isinstance(request.backtest, bool):
        request = replace(request, backtest=_of_same_data(request.backtest, dataset))
    grid, values, no_prices = None, None, None
    try:
        if request.annuities:
            grid = PriceGrid.of(result, request.rate)
            values = grid.prices(dataset)
    except XmortError as error:
        no_prices = Caution(f"There are no prices. {error}")
    whole = whole_of(dataset)
    pathless, by_age, values, total = compute_summaries(
        dataset, expectancies(result), values, whole and expectancies(Result.parse(whole))
    )
    result = replace(Result.parse(pathless), kind=result.kind)
    assert result.training is not None
    record, no_record = _track_record(result, request)
    places = Places.of(result.training.deaths)

    def reach(place: Place) -> int:
        return 0 if record is None else record.reach(place)

    outlook = Outlook(result, by_age, places, reach, total)
    prices = no_prices or (Prices(grid, values, places, reach) if grid else None)
    stall = Stall.of(result)
    points = [*outlook.headlines(), *target_notes(result), *(record.headlines() if record else [])]
    points.append(_what_was_tested(result, {place.name: reach(place) for place in places.series}))
    summary: list[Block] = [Bullets(points), *map(Caution, _cautions(result, pathless))]
    if stall:
        summary.append(Caution(stall.caution()))
    tested = record.backtest if record else None
    return [
        Section("In brief", [*summary, *(record.cautions() if record else [no_record])]),
        *(_overview if places.several else _one_population)(outlook, prices),
        *(stall.sections() if stall else []),
        Section("Backtest", record.blocks() if record else [no_record]),
        *(_population(place, outlook, prices) for place in places.populations if places.several),
        Section("Data checks", data_blocks(result.training, result, places, request.inspection)),
        Section("Settings", settings_blocks(result, tested, request.command)),
    ]


def _cautions(result: Result, pathless: xr.Dataset) -> list[str]:
    about_data, about_forecasts = notes_of(pathless)
    cautions = about_data + about_forecasts + weight_cautions(result)
    if result.kind is Kind.PROJECTION:
        return cautions
    if result.recipe.model is None:
        cautions.append(
            "The forecast has lost its attributes, and with them the record of its model, its "
            "settings and any later change. Joining forecasts with xr.concat can do that."
        )
    if (result.origin or 0) > datetime.date.today().year:
        cautions.append("The data run into the future, so they are someone's projection.")
    return cautions


def _one_population(outlook: Outlook, prices: Prices | Caution | None) -> list[Section]:
    (place,) = outlook.places.populations
    expectancy = [*outlook.introduction(), *outlook.life_expectancy_blocks(place)]
    deaths = Text(
        "The forecast says how a life table's deaths are spread over the ages. Every other figure "
        "on this page is worked out from these curves."
    )
    return [
        Section("Life expectancy", expectancy),
        Section("Deaths by age", [deaths, *outlook.deaths_blocks(place)]),
        *_annuities(prices, partial(Prices.tables, population=place)),
    ]


def _annuities(prices: Prices | Caution | None, table: Callable[[Prices], Block]) -> list[Section]:
    if not isinstance(prices, Prices):
        return [Section("Annuities", [prices])] if prices else []
    return [Section("Annuities", [*prices.introduction(), table(prices)])]


def _overview(outlook: Outlook, prices: Prices | Caution | None) -> list[Section]:
    links = Text("Each population's name leads to its own section.")
    ranks = [outlook.rankings(), links, *outlook.league_tables()]
    return [
        Section("Life expectancy", [*outlook.introduction(), *outlook.total_blocks(), *ranks]),
        *_annuities(prices, Prices.overview),
    ]


def _population(place: Place, outlook: Outlook, prices: Prices | Caution | None) -> Section:
    blocks = [*outlook.life_expectancy_blocks(place), *outlook.deaths_blocks(place)]
    if isinstance(prices, Prices):
        blocks.append(prices.tables(place))
    return Section(place.name, blocks, place.anchor)


def _without_forecast(table: Table, reason: str, inspection: Inspection | None) -> list[Section]:
    places = Places.of(table.deaths)
    missing = Caution(f"There is no forecast, and so no prices and no backtest. {reason}")
    return [
        Section("In brief", [missing]),
        Section("The observed years", observed_blocks(table.to_xarray(), places)),
        Section("Data checks", data_blocks(table, None, places, inspection)),
    ]


def _what_was_tested(result: Result, reaches: dict[str, int]) -> str:
    years, longest = result.point.years, max(reaches.values())
    if not longest:
        return "No horizon of this forecast has been tested."
    text = f"The model was tested up to {longest} {'year' if longest == 1 else 'years'} ahead"
    if less := [f"{name}: {reach}" for name, reach in reaches.items() if reach < longest]:
        text += f" (but {shortlist(less)})"
    horizons = years - (result.origin or 0)
    if not (beyond := horizons > longest).any():
        return f"{text}, which covers the forecast."
    return (
        f"{text}. Horizons {horizons[beyond][0]} to {horizons[-1]}, the years {years[beyond][0]} "
        f"to {years[-1]}, lie beyond what was tested and rest on the model's assumptions."
    )


def _track_record(result: Result, request: _Request) -> tuple[TrackRecord | None, Caution]:
    """The record, or the reason that there is none."""
    tested = request.backtest
    if tested is False:
        return None, Caution("There is no backtest: it was left out on request.")
    if result.kind is Kind.PROJECTION:
        return None, Caution("A basis has no backtest. The report of its forecast has one.")
    if tested is True and is_one_region(result):
        return None, Caution(
            "There is no backtest, as the model needs the other regions. The report of the whole "
            "forecast has one for each."
        )
    try:
        if tested is not True:
            return TrackRecord.of(tested, result, result.recipe.model), Caution("")
        data = input_of(result)
        model = resolve_model(request.model or model_for(result, data.dims))
        tested = against_baselines(result, data, model)
        return TrackRecord.of(tested, result, model.to_dict()), Caution("")
    except XmortError as error:
        return None, Caution(f"There is no backtest. {error}")


def against_baselines(
    result: Result, data: Data, model: Model, baselines: tuple[str, ...] = _BASELINES
) -> xr.Dataset:
    """Test a forecast's model and settings on the last years of its own training data."""
    years, step = data["year"].values, year_step(data)
    models: dict[str, ModelLike] = {result.recipe.label or model_label(model): model}
    for name in baselines:
        if name not in models and (not PRESETS[name].joint or has_both_sexes(result.point.deaths)):
            models[name] = replace(PRESETS[name], max_age=model.max_age)  # type: ignore[type-var]
    options = settings_for(result.recipe, years)
    steps = min(max(_TESTED_YEARS // step, 3), len(years) // 2, len(years) - MIN_YEARS)
    if options.get("uncertainty") == "bootstrap" and options["levels"]:
        steps = min(steps, bootstrap_reach(len(years)) // 2)
    if steps < 1:
        raise OptionError(
            f"All {len(years)} years of data are needed to train on, so none is left to test on."
        )
    origins, most_draws = years[-1 - steps : -1].tolist(), _MOST_BACKTEST_DRAWS
    if _count_series(data) > _MANY_SERIES:
        origins, most_draws = origins[:: max(steps // _ORIGINS_OF_MANY, 1)], _BACKTEST_DRAWS_OF_MANY
    options["n_draws"] = min(options.get("n_draws", most_draws), most_draws)
    options |= {"origins": origins, "horizon": steps * step, "on_error": "flag"}
    quantities = [f"e{age}" for age in usual_ages(result.point.ages)]
    return backtest(data, models, quantities=quantities, **options)


def _of_same_data(tested: Any, dataset: xr.Dataset) -> xr.Dataset:
    """The part of a user's backtest that bears on the forecast; other data are refused."""
    if kind_of(tested) is not Kind.BACKTEST:
        raise OptionError("`backtest` must be what xmort.backtest returned, True or False.")
    covered, tested = on_shared_populations(dataset, tested, ("the forecast", "the backtest"))
    ages = shared_ages(covered["age"].values, tested["age"].values)
    ours, theirs = (Result.parse(each, paths=False).training for each in (covered, tested))
    if ours is None or theirs is None:
        raise OptionError("The backtest has lost `training`, which shows what it was made from.")
    gap = abs(ours.pooled(ages).deaths - theirs.pooled(ages).deaths)
    is_whole = covered["point"].size == dataset["point"].size
    if not (is_whole and gap.size and gap.max() < _SAME_SHARES):
        raise OptionError(
            "The backtest was not made from the forecast's life tables, so it says nothing about "
            "this forecast. Leave it out, and the report will run its own."
        )
    return tested
