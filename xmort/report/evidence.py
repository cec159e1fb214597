"""What a report's forecast rests on: the backtest, the data checks and the settings."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmort import plot
from xmort.core.labels import spans, year_step
from xmort.errors import ModelError, OptionError
from xmort.evaluation.ranking import rank_models
from xmort.evaluation.scoring import evaluate
from xmort.io.reading.inspection import Inspection
from xmort.models.base import Model
from xmort.models.descriptions import ModelLike, resolve_model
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
from xmort.schema.counts import counts_of
from xmort.schema.results import digest, later_steps, settings_of

SHARED_SETTINGS = ("levels", "n_draws", "uncertainty", "seed", "year_weights", "outliers")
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
    """A computed backtest and its scores; ``own`` labels the forecast's model, if it is there."""

    backtest: xr.Dataset
    scores: xr.Dataset
    own: str | None
    differences: list[str]

    @classmethod
    def of(cls, backtest: xr.Dataset, forecast: xr.Dataset) -> "TrackRecord":
        if lost := [dim for dim in ("model", "origin", "horizon") if dim not in backtest.dims]:
            raise OptionError(f"The backtest has lost its `{lost[0]}` dimension.")
        backtest = backtest.compute()
        made = backtest["point"].notnull()
        # A model that always failed would leave the others no cases in common.
        working = made.any([dim for dim in made.dims if dim != "model"]).values
        if not working.any():
            raise OptionError("No model could be fitted at any of its origins.")
        scores = evaluate(backtest.isel(model=working).drop_vars("status"), common_cases=True)
        if not scores["n_origins"].any():
            raise OptionError("No forecast that every model made has been observed yet.")
        described = json.loads(forecast.attrs["model"])
        same = [label for label, model in models_of(backtest).items() if model == described]
        own = next((label for label in same if label in scores["model"].values), None)
        theirs, ours = settings_of(backtest), settings_of(forecast)
        names = ("year_weights", "outliers", "uncertainty", "window")
        return cls(backtest, scores, own, [n for n in names if theirs.get(n) != ours.get(n)])

    def reach(self, place: Place | None = None) -> int:
        """The longest horizon at which the forecast's model was tested, anywhere or in a place."""
        counts = self.scores["n_origins"]
        if place is not None:
            counts = place.of(counts)
        return 0 if self.own is None else int((counts["horizon"] * (counts > 0)).max())

    @cached_property
    def means(self) -> xr.Dataset:
        """By model from the best, over horizons and populations."""
        return rank_models(self.scores)

    @property
    def quantity(self) -> str | None:
        """The life expectancy that the backtest scored, preferring the one that prices pensions."""
        found = [str(n).removesuffix("_bias") for n in self.scores if str(n).endswith("_bias")]
        return "e65" if "e65" in found else next(iter(found), None)

    @property
    def levels(self) -> list[float]:
        return np.ravel(self.scores["level"]).tolist() if "coverage" in self.scores else []

    def headlines(self) -> list[str]:
        if self.own is None:
            return []
        models, own = self.means["model"].values.tolist(), self.means.sel(model=self.own)
        error, count = f"{float(own['ex_mafe']):.2f} years", int(self.scores["n_origins"].max())
        line = (
            f"In a backtest from {count} {'origin' if count == 1 else 'origins'}, the model's mean "
            f"error in life expectancy over all ages was {error}."
        )
        if len(models) > 1:
            rank = f"{int(own['ranking'])} of {len(models)} models"
            best = "" if own["ranking"] == 1 else f", and {models[0]} was best"
            line += f" On the distribution of deaths it ranked {rank}{best}."
        lines = [line]
        if self.levels and own["coverage"].notnull().all():
            achieved = [f"{_widest(own[m]):.0%} for {what}" for m, what in self._coverages.items()]
            lines.append(f"Its {max(self.levels):g}% intervals achieved {' and '.join(achieved)}.")
        return lines

    def cautions(self) -> list[Caution]:
        if self.own is None:
            return [Caution("The forecast's own model is not in the backtest, or always failed.")]
        texts = []
        if self.differences:
            texts.append(
                f"The backtest differs from the forecast in {', '.join(self.differences)}, so it "
                "is not a test of quite the same method."
            )
        own, promised = self.means.sel(model=self.own), max(self.levels, default=0)
        short = [
            w for m, w in self._coverages.items() if _widest(own[m]) < promised / 100 - _SHORTFALL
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
        window = settings_of(self.backtest).get("window")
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
        if self.own is not None:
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
        found = {"coverage": "deaths by age"} if self.levels else {}
        if f"{self.quantity}_coverage" in self.scores:
            found[f"{self.quantity}_coverage"] = self._quantity_in_words
        return found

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
        for heading, found in kinds.items():
            by_model = found.transpose("model", ...).values.reshape(len(models), -1)
            if by_model.any():
                counts = [HtmlCell(str(n)) for n in by_model.sum(axis=1)]
                columns[f"{heading}, of {by_model.shape[1]}"] = counts
        rows = [
            [cell._replace(strong=model == self.own) for cell in (HtmlCell(model), *cells)]
            for model, *cells in zip(models, *columns.values(), strict=True)
        ]
        caption = "The models from best to worst"
        if self.own:
            caption += ", the forecast's in bold"
        return HtmlTable(caption, ["Model", *columns], rows)

    def _by_horizon(self) -> HtmlTable:
        own = self.scores.sel(model=self.own, horizon=slice(None, self.reach()))
        populations = [dim for dim in own.dims if dim not in ("horizon", "level")]
        labels = {"Years ahead": own["horizon"], "Origins": own["n_origins"].max(populations)}
        columns = {heading: [HtmlCell(str(n)) for n in a.values] for heading, a in labels.items()}
        columns |= self._columns(own.mean(populations))
        rows = list(zip(*columns.values(), strict=True))
        return HtmlTable(f"The model {self.own}, by horizon", list(columns), rows)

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


def models_of(tested: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The descriptions of the models that are still in a backtest, by label."""
    described = json.loads(tested.attrs["model"])
    return {label: described.get(label) for label in tested["model"].values.ravel().tolist()}


def described_as(model: ModelLike, description: object) -> bool:
    """Whether ``description``, as a result records it, is that of ``model``."""
    return bool(json.loads(json.dumps(resolve_model(model).to_dict())) == description)


def rebuilt(description: dict[str, Any]) -> Model:
    try:
        model = resolve_model(description)
    except Exception:  # a user's class may raise anything at what its record holds
        model = None
    if model is None or not described_as(model, description):
        raise ModelError(
            "The model cannot be run again from its record, which does not hold your own code. "
            "In Python, give write_report the model itself as `model`."
        )
    return model


def _widest(coverage: xr.DataArray) -> float:
    return float(coverage.values.ravel()[np.argmax(coverage["level"].values)])


_COUNTS = {"n_zeros": "Zeros replaced", "n_repaired": "Forecast years repaired"}


def data_blocks(
    table: xr.DataArray, forecast: xr.Dataset | None, places: Places, inspection: Inspection | None
) -> list[Block]:
    """What was read, and what had to be done to it."""
    years, ages, step = table["year"].values, table["age"].values, year_step(table)
    facts = {
        "Years": spans(years, step) + (f", in steps of {step}" if step > 1 else ""),
        "Ages": f"{ages[0]} to {ages[-1]}+, "
        + ("by single years" if (np.diff(ages) == 1).all() else f"in {len(ages)} groups"),
    }
    if inspection is not None:
        modelled = facts["Ages"]
        facts = {heading: "\n".join(lines) for heading, lines in inspection.summary().items()}
        facts["Ages modelled"] = modelled
    if forecast is not None:
        counted = counts_of(forecast) is not None
        facts["Model's input"] = "deaths and exposures" if counted else "life tables"
    return [
        KeyValues(facts),
        Text(
            "Every year's deaths were checked to be finite, not negative and complete over the "
            "ages, with no age group lost or repeated."
        ),
        _by_series(table, forecast, places),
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


def _by_series(table: xr.DataArray, forecast: xr.Dataset | None, places: Places) -> HtmlTable:
    step, rows = year_step(table), []
    for place in places.series:
        known = table["year"].values[place.of(table).notnull().all("age").values]
        gaps = {*range(known[0], known[-1], step)} - {*known.tolist()} if known.size else set()
        row = [place.name or "All", f"{known[0]}-{known[-1]}" if known.size else "none"]
        row.append(spans(gaps, step) or "none")
        if forecast is not None:
            one = place.of(forecast)
            lighter = one["training_year"].values[one["year_weight"].values < 1]
            row += [spans(lighter, step) or "none", *(str(int(one[name])) for name in _COUNTS)]
        rows.append([HtmlCell(text) for text in row])
    headings = ["Series", "Years", "Missing years"]
    if forecast is not None:
        headings += ["Years down-weighted", *_COUNTS.values()]
    return HtmlTable("What each series has, and what was done to it", headings, rows, n_labels=4)


def settings_blocks(
    forecast: xr.Dataset, backtest: xr.Dataset | None, command: str | None
) -> list[Block]:
    settings, model = settings_of(forecast), json.loads(forecast.attrs["model"])
    facts = {
        "Model": f"{settings['model']}: {forecast.attrs['model']}",
        "Seed": str(settings["seed"]),
        "Input digest": forecast.attrs.get("input_digest") or digest(forecast["training"]),
        "Forecast made by": f"xmort {forecast.attrs['xmort_version']}",
    }
    if backtest is not None:
        facts["Backtest settings"] = backtest.attrs["settings"]
    options = {name: settings[name] for name in ("horizon", *SHARED_SETTINGS, "on_error")}
    options["year_weights"] = {int(year): w for year, w in options["year_weights"].items()}
    arguments = [_model_in_code(settings["model"], model)]
    arguments += [f"{name}={value!r}" for name, value in options.items()]
    blocks: list[Block] = [KeyValues(facts)]
    if command is not None:
        blocks += [Text("This command writes the page again:"), Code(command)]
    data = "table" if counts_of(forecast) is None else "counts"
    call = f"This call makes the same forecast from the same {data}."
    if steps := later_steps(forecast):
        call = (
            f"This call makes the forecast as it was before these steps: {', '.join(steps)}. Any "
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


def _model_in_code(label: str, description: dict[str, Any]) -> str:
    # A preset may be retuned in a later version, so its name is used only if it still matches.
    if label in PRESETS and described_as(label, description):
        return repr(label)
    try:
        rebuilt(description)
    except ModelError:
        return "your_model"
    return repr(description)
