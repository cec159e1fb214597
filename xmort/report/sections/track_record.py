"""The report's backtest: how the model did against others, and how far ahead it was tested."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xmort import plot
from xmort.core.labels import spans, year_step
from xmort.errors import OptionError
from xmort.evaluation.ranking import rank_models
from xmort.evaluation.scoring import evaluate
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
from xmort.report.places import Place
from xmort.report.prepare import models_of
from xmort.report.sections.outlook import at_age
from xmort.schema.results import settings_of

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


def _widest(coverage: xr.DataArray) -> float:
    return float(coverage.values.ravel()[np.argmax(coverage["level"].values)])
