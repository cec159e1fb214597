"""What a report's forecast rests on: the backtest, the data checks and the settings."""

from __future__ import annotations

import json
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmort import plot
from xmort.core.edits import tidied
from xmort.core.labels import spans, year_step
from xmort.core.recipe import Kind, Recipe
from xmort.core.result import Result
from xmort.core.table import Table
from xmort.errors import ModelError, OptionError
from xmort.evaluation.comparison import rank_models
from xmort.evaluation.scoring import evaluate
from xmort.forecasting.refit import described_as, recorded_model, settings_for
from xmort.models.presets import PRESETS
from xmort.report.outlook import at_age
from xmort.report.page import (
    Block,
    Caution,
    Code,
    HtmlCell,
    HtmlTable,
    KeyValues,
    Picture,
    Place,
    Places,
    SideBySide,
    Text,
    number,
    render_panel,
)

if TYPE_CHECKING:
    from xmort.io.life_tables.inspection import Inspection

# A model that records a whole life table is too long to print.
_LONGEST_MODEL = 20_000
_FEW_FORECASTS = 5
# Coverage this far below its level earns a caution; forecasts share years, so less may be chance.
_SHORTFALL = 0.15
_BASELINES = {
    "naive": "naive holds the last year's mortality fixed",
    "lee-carter": "lee-carter is the classic model of log death rates",
    "mlfts": "mlfts is Shang and Haberman's multilevel model",
}


@dataclass(frozen=True)
class TrackRecord:
    """A computed backtest and its scores; ``label`` is the forecast's model's, if it is there."""

    backtest: xr.Dataset
    scores: xr.Dataset
    label: str | None
    differences: list[str]

    @classmethod
    def of(cls, backtest: xr.Dataset, forecast: Result, model: object) -> TrackRecord:
        """``model`` is the description by which the forecast's model is known in the backtest."""
        if lost := [dim for dim in ("model", "origin", "horizon") if dim not in backtest.dims]:
            raise OptionError(f"The backtest has lost its `{lost[0]}` dimension.")
        backtest = tidied(backtest.compute())
        has_values = backtest["point"].notnull()
        # A model that always failed would leave the others no cases in common.
        working = has_values.any([dim for dim in has_values.dims if dim != "model"]).values
        if not working.any():
            raise OptionError("No model could be fitted at any of its origins.")
        scores = evaluate(backtest.isel(model=working).drop_vars("status"), common_cases=True)
        if not scores["n_origins"].any():
            raise OptionError("No forecast that every model made has been observed yet.")
        tested, description = Result.parse(backtest), json.loads(json.dumps(model))
        same = [label for label, each in models_of(tested).items() if each and each == description]
        label = next((label for label in same if label in scores["model"].values), None)
        theirs, ours = tested.recipe.settings, forecast.recipe.settings
        names = ("year_weights", "outliers", "uncertainty", "window") if ours else ()
        return cls(backtest, scores, label, [n for n in names if theirs.get(n) != ours.get(n)])

    def reach(self, place: Place | None = None) -> int:
        """The longest horizon at which the forecast's model was tested, anywhere or in a place."""
        counts = self.scores["n_origins"]
        if place is not None:
            counts = place.of(counts)
        return 0 if self.label is None else int((counts["horizon"] * (counts > 0)).max())

    @cached_property
    def means(self) -> xr.Dataset:
        """By model from the best, over horizons and populations."""
        return rank_models(self.scores)

    @property
    def quantity(self) -> str | None:
        """The life expectancy that the backtest scored, preferring the one that prices pensions."""
        scored = [str(n).removesuffix("_bias") for n in self.scores if str(n).endswith("_bias")]
        return "e65" if "e65" in scored else next(iter(scored), None)

    @property
    def levels(self) -> list[float]:
        return np.ravel(self.scores["level"]).tolist() if "coverage" in self.scores else []

    def headlines(self) -> list[str]:
        if self.label is None:
            return []
        models, means = self.means["model"].values.tolist(), self.means.sel(model=self.label)
        error, count = f"{float(means['ex_mafe']):.2f} years", int(self.scores["n_origins"].max())
        line = (
            f"In a backtest from {count} {'origin' if count == 1 else 'origins'}, the model's mean "
            f"error in life expectancy over all ages was {error}."
        )
        if len(models) > 1:
            rank = f"{int(means['ranking'])} of {len(models)} models"
            best = "" if means["ranking"] == 1 else f", and {models[0]} was best"
            line += f" On the distribution of deaths it ranked {rank}{best}."
        lines = [line]
        if self.levels and means["coverage"].notnull().all():
            achieved = [
                f"{_widest(means[m]):.0%} for {what}" for m, what in self._coverages.items()
            ]
            lines.append(f"Its {max(self.levels):g}% intervals achieved {' and '.join(achieved)}.")
        return lines

    def cautions(self) -> list[Caution]:
        if self.label is None:
            return [Caution("The forecast's own model is not in the backtest, or always failed.")]
        texts = []
        if self.differences:
            texts.append(
                f"The backtest differs from the forecast in {', '.join(self.differences)}, so it "
                "is not a test of quite the same method."
            )
        means, promised = self.means.sel(model=self.label), max(self.levels, default=0)
        short = [
            w for m, w in self._coverages.items() if _widest(means[m]) < promised / 100 - _SHORTFALL
        ]
        if short:
            texts.append(
                f"In the backtest the {promised:g}% intervals were too narrow for "
                f"{' and '.join(short)}. Take those on this page as the least of the uncertainty."
            )
        return [Caution(text) for text in texts]

    def blocks(self) -> list[Block]:
        origins = self.backtest["origin"].values
        step = year_step([0, *self.backtest["horizon"].values])
        window = Recipe.parse(self.backtest).settings.get("window")
        glosses = [_BASELINES[m] for m in self.backtest["model"].values if m in _BASELINES]
        if self.quantity:
            glosses.insert(0, f"{self.quantity} is {self._quantity_in_words}")
        method = (
            f"Each model was fitted to {f'the {window} years' if window else 'the data'} up to "
            f"each origin ({spans(origins, step)}), and its forecasts were set against the years "
            "that followed. Figures are means over horizons and populations, on the cases that "
            "every model completed. Errors of life expectancy are absolute, and a positive bias is "
            "a forecast that was too high. Coverage should be near its level."
        )
        blocks: list[Block] = [Text(f"{method} Here {'; '.join(glosses)}." if glosses else method)]
        blocks += [*self.cautions(), self._ranking()]
        if not self.levels:
            blocks.append(Text("The backtest has no intervals, so their coverage is unknown."))
        blocks.append(SideBySide(self._pictures()))
        if self.label is not None:
            blocks.append(self._by_horizon())
            blocks.append(
                Text(
                    "Forecasts from neighbouring origins meet the same years, so a few unusual "
                    f"years can move all these figures. Those that rest on fewer than "
                    f"{_FEW_FORECASTS} origins are little more than examples."
                )
            )
        return blocks

    @property
    def _coverages(self) -> dict[str, str]:
        subjects = {"coverage": "deaths by age"} if self.levels else {}
        if f"{self.quantity}_coverage" in self.scores:
            subjects[f"{self.quantity}_coverage"] = self._quantity_in_words
        return subjects

    @property
    def _quantity_in_words(self) -> str:
        return at_age(int(str(self.quantity)[1:])).lower()

    def _columns(self, scores: xr.Dataset) -> dict[str, list[HtmlCell]]:
        columns = {
            "Divergence of deaths (kld \N{MULTIPLICATION SIGN} 100)": (100 * scores["kld"], ".3f"),
            "Error of life expectancy, all ages (years)": (scores["ex_mafe"], ".2f"),
        }
        if name := self.quantity:
            columns[f"Error of {name} (years)"] = scores[f"{name}_mafe"], ".2f"
            columns[f"Bias of {name} (years)"] = scores[f"{name}_bias"], "+.2f"
        for metric in self._coverages:
            subject = "deaths" if metric == "coverage" else self.quantity
            for position, level in enumerate(self.levels):
                values = scores[metric].isel(level=position, missing_dims="ignore")
                columns[f"{level:g}% coverage, {subject}"] = values, ".0%"
        return {
            heading: [HtmlCell(number(value, spec)) for value in values.values]
            for heading, (values, spec) in columns.items()
        }

    def _ranking(self) -> HtmlTable:
        models = self.means["model"].values.tolist()
        models += [model for model in self.backtest["model"].values.tolist() if model not in models]
        columns = self._columns(self.means.reindex(model=models))
        cases = self.backtest.sel(model=models)
        failed = cases["point"].isnull().all(["horizon", "age"])
        kinds = {"Implausible": (cases["status"] != 0) & ~failed, "Failed": failed}
        for heading, flagged in kinds.items():
            by_model = flagged.transpose("model", ...).values.reshape(len(models), -1)
            if by_model.any():
                counts = [HtmlCell(str(n)) for n in by_model.sum(axis=1)]
                columns[f"{heading}, of {by_model.shape[1]}"] = counts
        rows = [
            [cell._replace(strong=model == self.label) for cell in (HtmlCell(model), *cells)]
            for model, *cells in zip(models, *columns.values(), strict=True)
        ]
        caption = "The models from best to worst"
        if self.label:
            caption += ", the forecast's in bold"
        return HtmlTable(caption, ["Model", *columns], rows)

    def _by_horizon(self) -> HtmlTable:
        means = self.scores.sel(model=self.label, horizon=slice(None, self.reach()))
        populations = [dim for dim in means.dims if dim not in ("horizon", "level")]
        labels = {"Years ahead": means["horizon"], "Origins": means["n_origins"].max(populations)}
        columns = {heading: [HtmlCell(str(n)) for n in a.values] for heading, a in labels.items()}
        columns |= self._columns(means.mean(populations))
        rows = list(zip(*columns.values(), strict=True))
        return HtmlTable(f"The model {self.label}, by horizon", list(columns), rows)

    def _pictures(self) -> list[Picture]:
        pooled = [dim for dim in self.scores.dims if dim not in ("model", "horizon", "level")]
        scores, name = self.scores.mean(pooled), self.quantity
        expectancy = f"{name}_mafe" if name else "ex_mafe"
        return [
            render_panel("Error in the distribution of deaths", plot.errors, scores, "kld"),
            render_panel("Error in life expectancy", plot.errors, scores, expectancy),
            *(
                render_panel(f"Coverage of {what}", plot.coverage, scores, subject)
                for subject, what in zip((None, name), self._coverages.values(), strict=False)
            ),
        ]


def models_of(tested: Result) -> dict[str, Any]:
    """The descriptions of the models that are still in a backtest, by label."""
    descriptions = tested.recipe.model or {}
    labels = np.ravel(tested.point.deaths["model"]).tolist()
    return {label: descriptions.get(label) for label in labels}


def _widest(coverage: xr.DataArray) -> float:
    return float(coverage.values.ravel()[np.argmax(coverage["level"].values)])


_COUNTERS = {"n_zeros": "Zeros replaced", "n_repaired": "Forecast years repaired"}


def data_blocks(
    table: Table, forecast: Result | None, places: Places, inspection: Inspection | None
) -> list[Block]:
    """What was read, and what had to be done to it."""
    years, ages, step = table.years, table.ages, year_step(table.years)
    facts = {
        "Years": spans(years, step) + (f", in steps of {step}" if step > 1 else ""),
        "Ages": f"{ages[0]} to {ages[-1]}+, "
        + ("by single years" if (np.diff(ages) == 1).all() else f"in {len(ages)} groups"),
    }
    if inspection is not None:
        modelled = facts["Ages"]
        facts = {heading: "\n".join(lines) for heading, lines in inspection.summary().items()}
        facts["Ages modelled"] = modelled
    if forecast is not None and forecast.kind is Kind.FORECAST:
        facts["Model's input"] = "deaths and exposures" if forecast.counts else "life tables"
    return [
        KeyValues(facts),
        Text(
            "Every year's deaths were checked to be finite, not negative and complete over the "
            "ages, with no age group lost or repeated."
        ),
        _by_series(table.deaths, forecast.records if forecast else xr.Dataset(), places),
    ]


def observed_blocks(table: xr.DataArray, places: Places) -> list[Block]:
    """What can be shown of a table that cannot be forecast."""
    if not places.fully_pictured:
        fans = [(p.titled("Life expectancy"), plot.fan, p.of(table)) for p in places.populations]
        return [SideBySide([render_panel(*fan) for fan in fans])]
    return [
        SideBySide(
            [
                render_panel(place.titled("Life expectancy"), plot.fan, place.of(table)),
                render_panel(place.titled("Deaths in each year"), plot.rainbow, place.of(table)),
            ]
        )
        for place in places.series
    ]


def _by_series(table: xr.DataArray, records: xr.Dataset, places: Places) -> HtmlTable:
    step, rows = year_step(table), []
    counters = [name for name in _COUNTERS if name in records]
    for place in places.series:
        known = table["year"].values[place.of(table).notnull().all("age").values]
        gaps = {*range(known[0], known[-1], step)} - {*known.tolist()} if known.size else set()
        row = {"Series": place.name or "All"}
        row["Years"] = f"{known[0]}-{known[-1]}" if known.size else "none"
        row["Missing years"] = spans(gaps, step) or "none"
        if (weights := place.of(records).get("year_weight")) is not None:
            lighter = weights["training_year"].values[weights.values < 1]
            row["Years down-weighted"] = spans(lighter, step) or "none"
        rows.append(row | {_COUNTERS[name]: str(int(place.of(records[name]))) for name in counters})
    cells = [[*map(HtmlCell, row.values())] for row in rows]
    return HtmlTable("What each series has, and what was done to it", [*rows[0]], cells, n_labels=4)


def settings_blocks(
    forecast: Result, backtest: xr.Dataset | None, command: str | None
) -> list[Block]:
    """What is needed to make the forecast and the page again."""
    recipe = forecast.recipe
    facts = {
        "Model": recipe.model and f"{recipe.label}: {_shortened(json.dumps(recipe.model))}",
        "Seed": recipe.settings.get("seed"),
        "Input digest": recipe.input_digest or forecast.with_new_digest().recipe.input_digest,
        "Forecast made by": forecast.records.attrs.get("xmort_version"),
        "Backtest settings": backtest and backtest.attrs.get("settings"),
    }
    if version := facts["Forecast made by"]:
        facts["Forecast made by"] = f"xmort {version}"
    blocks: list[Block] = [
        KeyValues({n: str(fact) for n, fact in facts.items() if fact is not None})
    ]
    if command is not None:
        blocks += [Text("This command writes the page again:"), Code(command)]
    if recipe.model is None or forecast.training is None or forecast.kind is Kind.PROJECTION:
        return blocks
    options = settings_for(recipe, forecast.training.years)
    options["year_weights"] = {int(year): w for year, w in options["year_weights"].items()}
    arguments = [_model_in_code(recipe), *(f"{name}={value!r}" for name, value in options.items())]
    data = "table" if forecast.counts is None else "counts"
    call = f"This call makes the same forecast from the same {data}."
    if recipe.steps:
        call = (
            f"This call makes the forecast as it was before these steps: {recipe.changed_by}. Any "
            "backtest above is of the model, without them."
        )
    return [
        *blocks,
        Text(
            f"{call} The digest identifies the life table: it is a fingerprint of the values and "
            "labels, kept in the attribute input_digest of every forecast."
        ),
        Code(f"xmort.forecast({data}, {', '.join(arguments)})"),
    ]


def _model_in_code(recipe: Recipe) -> str:
    # A preset may be retuned in a later version, so its name is used only if it still matches.
    if recipe.label in PRESETS and described_as(recipe.label, recipe.model):
        return repr(recipe.label)
    try:
        recorded_model(recipe.model)
    except ModelError:
        return "your_model"
    return repr(recipe.model) if len(repr(recipe.model)) <= _LONGEST_MODEL else "your_model"


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_MODEL else f"{text[:500]} \N{HORIZONTAL ELLIPSIS}"
