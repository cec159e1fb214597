"""A forecast's report: the forecast and the backtest that it needs, and its sections in order."""

import datetime
import json
import math
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.core.labels import has_both_sexes, shortlist, usual_ages, year_step
from xmort.errors import ArchiveError, ForecastWarning, OptionError, XmortError, warn
from xmort.evaluation.backtesting import backtest
from xmort.evaluation.matching import on_shared_populations, pooled, shared_ages
from xmort.forecasting.aggregate import whole_of
from xmort.forecasting.diagnostics import diagnose
from xmort.forecasting.forecast import chunked_if_large, compute_summaries, forecast
from xmort.io.reading.inspection import Inspection
from xmort.models.base import MIN_YEARS
from xmort.models.descriptions import ModelLike, resolve_model
from xmort.models.fitting import TooFewYearsError, bootstrap_reach
from xmort.models.presets import PRESETS
from xmort.report.evidence import (
    SHARED_SETTINGS,
    TrackRecord,
    data_blocks,
    described_as,
    models_of,
    observed_blocks,
    rebuilt,
    settings_blocks,
)
from xmort.report.outlook import Outlook, PriceGrid, Prices, expectancies
from xmort.report.page import Block, Bullets, Caution, Place, Places, Section, Text, write_page
from xmort.schema.counts import counts_of, is_counts
from xmort.schema.edits import without_stale_intervals
from xmort.schema.results import describe_later_steps, kind_of, settings_of, training_of
from xmort.schema.table import as_life_table
from xmort.untyped.convert.counts import from_counts

_RECORDS = ("point", "training", "status", "year_weight", "n_zeros", "n_repaired")


def write_report(
    data: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    backtest: xr.Dataset | bool = True,
    rate: float = 0.03,
    title: str | None = None,
    inspection: Inspection | None = None,
    command: str | None = None,
    **options: Any,
) -> None:
    """Write one HTML page that presents a forecast and the evidence for it.

    The page needs no network and no other file. It has the data checks, life expectancy, deaths by
    age, annuity prices, a backtest and the settings. A section that the data cannot give says why.
    Several populations get league tables, and a section each.

    Parameters
    ----------
    data
        A forecast; a life table or counts, which are forecast 50 years ahead; or a backtest, whose
        data are forecast with its first model.
    path
        The file to write or replace.
    backtest
        A backtest of the same data. True runs one against the baselines, and False leaves it out.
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
    """
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise ArchiveError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    Interest.of(rate, None)
    if kind_of(data) == "backtest" and isinstance(data, xr.Dataset):
        if backtest is not True:
            raise OptionError("This is a backtest already, so it takes no `backtest` option.")
        backtest = data
    try:
        forecast = _forecast_of(data, options)
    except TooFewYearsError as error:
        if kind_of(data):
            raise
        warn(f"The report shows only the data. {error}", ForecastWarning)
        table = from_counts(data["deaths"], data["exposure"]) if is_counts(data) else data
        table = as_life_table(table).compute()
        subtitle, sections = "No forecast", _without_forecast(table, str(error), inspection)
    else:
        table = training_of(forecast)
        subtitle = (
            f"Model {settings_of(forecast)['model']}, fitted to {int(table['year'][0])}-"
            f"{int(forecast['origin'])} and forecast to {int(forecast['year'][-1])}"
            f"{describe_later_steps(forecast)}"
        )
        sections = _sections(forecast, options.get("model"), backtest, rate, inspection, command)
    if title is None:
        names = np.ravel(table["population"]).tolist() if "population" in table.coords else []
        names = names or (inspection.populations if inspection else [])
        title = "Mortality forecast" + (f": {names[0]}" if len(names) == 1 else "")
    files = [Path(file).name for file in inspection.files] if inspection else []
    if source := data.attrs.get("source") or table.attrs.get("source") or shortlist(files, 2):
        subtitle += f". Data: {source}"
    write_page(path, title, subtitle, sections)


def _forecast_of(data: xr.DataArray | xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    if isinstance(data, xr.DataArray) or is_counts(data):
        return forecast_of_data(data, options)
    if kind_of(data) == "backtest":
        return forecast_of_backtest(data, options)
    if kind_of(data) != "forecast":
        held = kind_of(data) or type(data).__name__
        raise OptionError(
            f"A report takes a life table, counts, a forecast or a backtest, not this {held}."
        )
    changes = list(options)
    if "model" in options and described_as(options["model"], json.loads(data.attrs["model"])):
        changes.remove("model")
    if changes:
        raise OptionError(
            f"This forecast is already made, so `{changes[0]}` cannot change it. Report "
            "on the life tables instead."
        )
    lost = [name for name in _RECORDS if name not in data]
    if lost := lost + [dim for dim in ("year", "age") if dim not in data.dims]:
        raise OptionError(f"A report needs a whole forecast, and this one has lost `{lost[0]}`.")
    return without_stale_intervals(data)


def _sections(
    forecast: xr.Dataset,
    model: ModelLike | None,
    backtest: xr.Dataset | bool,
    rate: float,
    inspection: Inspection | None,
    command: str | None,
) -> list[Section]:
    if not isinstance(backtest, bool):
        backtest = backtest_of_same_data(backtest, forecast)
    try:
        grid = PriceGrid.of(forecast, rate)
        values, no_prices = grid.prices(forecast), None
    except XmortError as error:
        values, no_prices = None, Caution(f"There are no prices. {error}")
    whole = whole_of(forecast)
    forecast, by_age, values, total = compute_summaries(
        forecast, expectancies(forecast), values, whole and expectancies(whole)
    )
    record, no_record = _track_record(forecast, model, backtest)
    table = training_of(forecast)
    places = Places.of(table)

    def reach(place: Place) -> int:
        return 0 if record is None else record.reach(place)

    outlook = Outlook(forecast, by_age, places, reach, total)
    prices = no_prices or Prices(grid, values, places, reach)
    points = [*outlook.headlines(), *(record.headlines() if record else [])]
    points.append(_what_was_tested(forecast, {place.name: reach(place) for place in places.series}))
    summary: list[Block] = [Bullets(points), *map(Caution, diagnose(forecast))]
    if int(forecast["origin"]) > datetime.date.today().year:
        summary.append(Caution("The data run into the future, so they are someone's projection."))
    tested = record.backtest if record else None
    return [
        Section("In brief", [*summary, *(record.cautions() if record else [no_record])]),
        *(_overview if places.several else _one_population)(outlook, prices),
        Section("Backtest", record.blocks() if record else [no_record]),
        *(_population(place, outlook, prices) for place in places.populations if places.several),
        Section("Data checks", data_blocks(table, forecast, places, inspection)),
        Section("Settings", settings_blocks(forecast, tested, command)),
    ]


def _one_population(outlook: Outlook, prices: Prices | Caution) -> list[Section]:
    (place,) = outlook.places.populations
    expectancy = [*outlook.introduction(), *outlook.life_expectancy_blocks(place)]
    deaths = Text(
        "The forecast says how a life table's deaths are spread over the ages. Every other figure "
        "on this page is worked out from these curves."
    )
    return [
        Section("Life expectancy", expectancy),
        Section("Deaths by age", [deaths, *outlook.deaths_blocks(place)]),
        Section(
            "Annuities",
            [prices]
            if isinstance(prices, Caution)
            else [*prices.introduction(), prices.tables(place)],
        ),
    ]


def _overview(outlook: Outlook, prices: Prices | Caution) -> list[Section]:
    links = Text("Each population's name leads to its own section.")
    ranks = [outlook.rankings(), links, *outlook.league_tables()]
    return [
        Section(
            "Life expectancy",
            [*outlook.introduction(), *outlook.total_blocks(), *ranks],
        ),
        Section(
            "Annuities",
            [prices]
            if isinstance(prices, Caution)
            else [*prices.introduction(), prices.overview()],
        ),
    ]


def _population(place: Place, outlook: Outlook, prices: Prices | Caution) -> Section:
    blocks = [*outlook.life_expectancy_blocks(place), *outlook.deaths_blocks(place)]
    if isinstance(prices, Prices):
        blocks.append(prices.tables(place))
    return Section(place.name, blocks, place.anchor)


def _track_record(
    forecast: xr.Dataset, model: ModelLike | None, backtest: xr.Dataset | bool
) -> tuple[TrackRecord | None, Caution]:
    """The record, or the reason that there is none."""
    if backtest is False:
        return None, Caution("There is no backtest: it was left out on request.")
    try:
        if backtest is True:
            backtest = backtest_against_baselines(forecast, model)
        return TrackRecord.of(backtest, forecast), Caution("")
    except XmortError as error:
        return None, Caution(f"There is no backtest. {error}")


def _what_was_tested(forecast: xr.Dataset, reaches: dict[str, int]) -> str:
    horizons, origin = forecast["horizon"].values, int(forecast["origin"])
    longest = max(reaches.values())
    if not longest:
        return "No horizon of this forecast has been tested."
    text = f"The model was tested up to {longest} {'year' if longest == 1 else 'years'} ahead"
    if less := [f"{name}: {reach}" for name, reach in reaches.items() if reach < longest]:
        text += f" (but {shortlist(less)})"
    if not (beyond := horizons[horizons > longest]).size:
        return f"{text}, which covers the forecast."
    return (
        f"{text}. Horizons {beyond[0]} to {beyond[-1]}, the years {origin + beyond[0]} to "
        f"{origin + beyond[-1]}, lie beyond what was tested and rest on the model's assumptions."
    )


def _without_forecast(
    table: xr.DataArray, reason: str, inspection: Inspection | None
) -> list[Section]:
    places = Places.of(table)
    missing = Caution(f"There is no forecast, and so no prices and no backtest. {reason}")
    return [
        Section("In brief", [missing]),
        Section("The observed years", observed_blocks(table, places)),
        Section("Data checks", data_blocks(table, None, places, inspection)),
    ]


BASELINES = ("mlfts", "lee-carter", "naive")
# Long enough to follow someone of 60 to 110.
_HORIZON = 50
_USUAL_DRAWS = 1000
_TESTED_YEARS = 15
_MOST_BACKTEST_DRAWS = 500
# Many series get fewer draws, and a backtest from fewer origins, whose means are steady even so.
_MANY_SERIES, _DRAWS_OF_MANY = 24, 200
_ORIGINS_OF_MANY, _BACKTEST_DRAWS_OF_MANY = 3, 100


def forecast_of_data(data: xr.DataArray | xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """A forecast of a life table or counts, which is lazy if there are many populations."""
    reach = _HORIZON
    if options.get("uncertainty") == "bootstrap" and "year" in data.dims:
        reach = min(reach, max(bootstrap_reach(data.sizes["year"]), 1) * year_step(data))
    n_series = math.prod(n for dim, n in data.sizes.items() if dim not in ("year", "age"))
    n_draws = _DRAWS_OF_MANY if n_series > _MANY_SERIES else _USUAL_DRAWS
    data = chunked_if_large(data, _HORIZON, _USUAL_DRAWS if "n_draws" in options else n_draws)
    defaults: dict[str, Any] = {"horizon": reach, "n_draws": n_draws}
    return forecast(data, **defaults | options)


def forecast_of_backtest(tested: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """A forecast from all of a backtest's data, by default with its first model and settings."""
    settings, data = settings_of(tested), _input_of(tested)
    if settings.get("window"):
        data = data.sel(year=slice(int(data["year"][-1]) - settings["window"] + 1, None))
    inherited = {name: settings[name] for name in (*SHARED_SETTINGS, "on_error")}
    inherited["year_weights"] = {
        year: weight
        for year, weight in settings["year_weights"].items()
        if int(year) in data["year"]
    }
    inherited["model"] = options.get("model") or rebuilt(next(iter(models_of(tested).values())))
    return forecast_of_data(data, inherited | options)


def backtest_against_baselines(result: xr.Dataset, model: ModelLike | None) -> xr.Dataset:
    """Test a forecast's model and settings on the last years of its own training data."""
    settings, table = settings_of(result), training_of(result)
    own = rebuilt(json.loads(result.attrs["model"])) if model is None else resolve_model(model)
    models: dict[str, ModelLike] = {settings["model"]: own}
    for name in BASELINES:
        if name not in models and (not PRESETS[name].joint or has_both_sexes(table)):
            models[name] = replace(PRESETS[name], max_age=own.max_age)  # type: ignore[type-var]
    years, step = table["year"].values, year_step(table)
    steps = min(max(_TESTED_YEARS // step, 3), len(years) // 2, len(years) - MIN_YEARS)
    if settings["uncertainty"] == "bootstrap" and settings["levels"]:
        steps = min(steps, bootstrap_reach(len(years)) // 2)
    if steps < 1:
        raise OptionError(
            f"All {len(years)} years of data are needed to train on, so none is left to test on."
        )
    origins, most_draws = years[-1 - steps : -1].tolist(), _MOST_BACKTEST_DRAWS
    if result["status"].size > _MANY_SERIES:
        origins, most_draws = origins[:: max(steps // _ORIGINS_OF_MANY, 1)], _BACKTEST_DRAWS_OF_MANY
    options = {name: settings[name] for name in SHARED_SETTINGS}
    options["n_draws"] = min(options["n_draws"], most_draws)
    return backtest(
        _input_of(result),
        models,
        origins=origins,
        horizon=steps * step,
        quantities=[f"e{age}" for age in usual_ages(table["age"].values)],
        on_error="flag",
        **options,
    )


def backtest_of_same_data(tested: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The part of a user's backtest that bears on the forecast; other data are refused."""
    if kind_of(tested) != "backtest":
        raise OptionError("`backtest` must be what xmort.backtest returned, True or False.")
    covered, tested = on_shared_populations(result, tested, ("the forecast", "the backtest"))
    ages = shared_ages(result["age"].values, tested["age"].values)
    gap = abs(pooled(training_of(covered), ages) - pooled(training_of(tested), ages))
    if covered["status"].size < result["status"].size or not (gap.size and gap.max() < 1e-9):
        raise OptionError(
            "The backtest was not made from the forecast's life tables, so it says nothing about "
            "this forecast. Leave it out, and the report will run its own."
        )
    return tested


def _input_of(result: xr.Dataset) -> Any:
    counts = counts_of(result)
    return training_of(result) if counts is None else counts
