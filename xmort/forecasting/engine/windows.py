"""The training years at one origin, and their weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import shortlist, spans, year_step
from xmort.errors import OptionError, TableError
from xmort.forecasting.engine.populations import Populations
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.models.base import Counts, Model, Training, usable_years
from xmort.models.fitting import usable_window
from xmort.models.outliers import find_outliers
from xmort.validation import check_choice, whole_number


class MissingOriginError(TableError):
    """A population has no data in the year that it should be forecast from."""


@dataclass(frozen=True)
class Windows:
    """Cuts training windows out of a series. Nothing after an origin gets past it."""

    years: Ints
    ages: Ints
    step: int
    weights: Floats
    outliers: str | None
    length: int | None

    @classmethod
    def of(
        cls,
        series: xr.DataArray,
        year_weights: Mapping[int, float] | None,
        outliers: str | None,
        length: int | None = None,
    ) -> "Windows":
        if outliers is not None:
            check_choice("value of outliers", outliers, ("auto", "keep"), OptionError)
        if length is not None:
            length = whole_number("window", length, error=OptionError)
        years = series["year"].values
        weights = _weights_by_year({} if year_weights is None else year_weights, years)
        return cls(years, series["age"].values, year_step(series), weights, outliers, length)

    @property
    def weighted_years(self) -> list[int]:
        """The years whose weight the user set."""
        return self.years[self.weights != 1].tolist()

    def rows(self, origin: int) -> slice:
        first = 0 if self.length is None else np.searchsorted(self.years, origin - self.length + 1)
        return slice(int(first), int(np.searchsorted(self.years, origin)) + 1)

    def cut(
        self,
        arrays: Sequence[Floats],
        labels: Sequence[Mapping[str, Any]],
        origin: int,
        model: Model,
    ) -> Training:
        """One group's years up to ``origin``, with shock years down-weighted.

        ``arrays`` are its life tables and any counts, each (member, year, age).
        """
        deaths, *counts = arrays
        training = Training(
            deaths,
            np.tile(self.weights, (len(deaths), 1)),
            self.ages,
            self.step,
            int(self.years[0]),
            labels,
            Counts(*counts) if counts else None,
        ).cut(self.rows(origin))
        if np.isnan(training.deaths[:, -1, 0]).any():
            raise MissingOriginError(f"There are no data for the origin year {origin}.")
        usable_window(training)
        if self.outliers == "auto" or (self.outliers is None and model.finds_outliers):
            found = find_outliers(training)
            if model.memory is not None:
                # A shock in years that the model never reads is not worth a warning.
                kept = (usable_years(training) & (found > 0)).any(axis=0)
                found[:, : np.flatnonzero(kept)[-model.memory :][0]] = 1
            return replace(training, weights=training.weights * found, shocks=1 - found)
        return training

    def check_origins(self, known: Bools, cells: Ints, origins: Ints, names: Populations) -> None:
        """Raise unless every cell has every origin; ``known`` is (cell, year)."""
        for origin in origins:
            lacking = cells[~known[:, self.rows(origin).stop - 1]]
            if not lacking.size:
                continue
            who = shortlist(names.name(cell) or "the table" for cell in lacking.tolist())
            common = self.years[known.all(axis=0)]
            advice = 'The populations share no year: forecast them apart, or pass on_error="flag".'
            if common.size and common[-1] > origin:
                advice = (
                    f"Choose origins that every population has ({spans(common, self.step)}), or "
                    'pass on_error="flag".'
                )
            elif common.size:
                advice = (
                    f"The last year that every population has is {common[-1]}: use the years up "
                    f"to it, as in .sel(year=slice(None, {common[-1]})) or --years :{common[-1]}."
                )
            raise MissingOriginError(f"No data for the origin year {origin} in {who}. {advice}")

    def settings(self) -> dict[str, object]:
        given = zip(self.years.tolist(), self.weights.tolist(), strict=True)
        return {"year_weights": {y: w for y, w in given if w != 1}, "outliers": self.outliers}


def _weights_by_year(year_weights: Mapping[int, float], years: Ints) -> Floats:
    if not hasattr(year_weights, "items"):
        raise OptionError("`year_weights` maps years to weights, as in {2020: 0, 2021: 0}.")
    weights = np.ones(len(years))
    for label, weight in year_weights.items():
        # Recorded settings are JSON, whose keys are text.
        year = int(label) if isinstance(label, str) and label.isdecimal() else label
        if not isinstance(weight, Real) or not 0 <= float(weight) <= 1:
            raise OptionError(f"The weight of {year} must be from 0 to 1, not {weight!r}.")
        if year not in years.tolist():
            raise OptionError(
                f"`year_weights` names {year!r}, which is not one of the table's years, "
                f"{years[0]} to {years[-1]}."
            )
        weights[years == year] = weight
    return weights
