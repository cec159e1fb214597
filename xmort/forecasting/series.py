"""The data that models are fitted to: a regular series, its populations and its training years."""

import datetime
import difflib
import hashlib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
import xarray as xr

from xmort.core.counts import COUNT_ATTRS, Counts
from xmort.core.edits import RECORDS
from xmort.core.labels import (
    RESULT_DIMS,
    ages_of,
    chunked,
    describe,
    ending_with,
    in_one_chunk,
    population_dims,
    shortlist,
    spans,
    without,
    year_step,
)
from xmort.core.rates import beyond_repair
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import as_table
from xmort.core.table import Table
from xmort.errors import DataWarning, ModelError, OptionError, TableError, warn
from xmort.kernels.arrays import Bools, Floats, Ints
from xmort.kernels.open_group import latest_factor
from xmort.models.base import CountArrays, Model, Training, usable_years
from xmort.models.descriptions import model_label
from xmort.models.fitting import usable_window
from xmort.models.outliers import find_outliers
from xmort.validation import check_choice, whole_number

BORROW = (
    "To project a series that is too short, borrow the improvements of a population like it: "
    "table.sel(year=last_year).mort.project(other_table.mort.forecast())."
)
# The curve that fills in the oldest ages needs some deaths from this age on.
_OLD_AGE = 50
_RESERVED = {
    *RESULT_DIMS,
    *COUNT_ATTRS,
    *RECORDS,
    "recipe_id",
    *("training_year", "quantity", "scope", "column", "ensemble_model", "ensemble_weight"),
    *("point", "lower", "upper", "paths", "observed", "training", "status", "year_weight"),
    *("n_repaired", "n_filled", "n_zeros", "n_origins", "simulation_id", "weights", "smoothed"),
    *("mean_curve", "components", "scores", "residuals", "n_components", "fitted_mx"),
}


@dataclass(frozen=True, eq=False)
class Series:
    """Life tables (populations..., year, age) on evenly spaced years, and any counts."""

    table: Table
    counts: Counts | None = None
    """With the table's labels and chunks."""
    given_counts: Counts | None = None
    """The counts as they came, before any ages were pooled."""

    @classmethod
    def parse(cls, data: object, models: Collection[Model]) -> "Series":
        """From the life table or the counts that a user passed."""
        if kind_of(data) is Kind.COUNTS:
            return cls.of_counts(Counts.parse(cast(xr.Dataset, data)), models)
        if isinstance(data, xr.Dataset) and len(names := {*COUNT_ATTRS} & {*data}) == 1:
            raise TableError(f"Counts need `deaths` and `exposure`; this Dataset has only {names}.")
        return cls.of_table(as_table(data), models)

    @classmethod
    def of_counts(cls, counts: Counts, models: Collection[Model]) -> "Series":
        sparse = any(model.accepts_sparse_counts for model in models)
        table = _tables_with_gaps(counts) if sparse else counts.to_table()
        # Rescaled as a user's table is, so that both give the same forecast to the last digit.
        shares = table.deaths.data
        rescaled = table.deaths.copy(deep=False, data=shares / shares.sum(axis=-1, keepdims=True))
        table = _regular_table(replace(table, deaths=rescaled), models)
        deaths = _like_table(counts.deaths, table, COUNT_ATTRS["deaths"])
        exposure = _like_table(counts.exposure, table, COUNT_ATTRS["exposure"])
        return cls(table, Counts(deaths, exposure), counts)

    @classmethod
    def of_table(cls, table: Table, models: Collection[Model]) -> "Series":
        table = _regular_table(table, models)
        for model in models:
            if model.needs_counts:
                raise ModelError(
                    f"The model {model_label(model)!r} needs deaths and exposures, and a life "
                    "table has neither. Read them with xmort.read_counts, or pass a Dataset with "
                    "the variables `deaths` and `exposure`."
                )
        return cls(table)

    @property
    def arrays(self) -> list[xr.DataArray]:
        """The shares of deaths, then the deaths and the exposures if there are any."""
        counts = [self.counts.deaths, self.counts.exposure] if self.counts else []
        return [self.table.deaths, *counts]

    @cached_property
    def populations(self) -> "Populations":
        return Populations.of(self.table.deaths)

    def warn_of_future_years(self, last_origin: int) -> None:
        years = self.table.years
        future = years[(years > datetime.date.today().year) & (years <= last_origin)]
        if future.size:
            warn(
                f"The training years {spans(future, year_step(years))} lie in the future, so they "
                "are someone's projection. Select the observed years to forecast from data.",
                DataWarning,
            )


def check_dims(table: Table, reserved: Iterable[str]) -> None:
    if clashes := [dim for dim in reserved if dim in table.dims]:
        raise TableError(
            f"The dimension `{min(clashes)}` has a name that results use. Rename it, or select "
            "one of its labels."
        )


def _tables_with_gaps(counts: Counts) -> Table:
    """Life tables that are missing in years with too few people or deaths to make one.

    The model reads the counts themselves, so a missing table is no reason to refuse them.
    """
    counts = counts.edit(lambda array: in_one_chunk(array, "age"))
    deaths, exposure = counts.deaths, counts.exposure
    ages = deaths["age"].values

    def too_few(died: Floats, lived: Floats) -> Bools:
        dying, unknown = (died > 0) & (lived > 0), np.isnan(died) | ~(lived > 0)
        no_old_deaths = ~dying[..., :-1][..., ages[:-1] >= _OLD_AGE].any(axis=-1)
        unfillable = beyond_repair(unknown, ages) | (no_old_deaths & unknown.any(axis=-1))
        return unfillable | ~dying.any(axis=-1)

    skipped = xr.apply_ufunc(
        too_few,
        deaths.variable,
        exposure.variable,
        input_core_dims=[["age"], ["age"]],
        dask="parallelized",
        output_dtypes=[bool],
    )
    return replace(counts, deaths=deaths.where(~skipped)).to_table(check=False)


def _regular_table(table: Table, models: Iterable[Model]) -> Table:
    """On evenly spaced years, with the models' open age group and no labels that results use."""
    check_dims(table, _RESERVED)
    if "year" not in table.dims:
        raise TableError(
            f"A model needs a `year` dimension; the table has {list(table.dims)}. {BORROW}"
        )
    stale = [
        name
        for name, coordinate in table.deaths.coords.variables.items()
        if name not in ("year", "age")
        and (name in _RESERVED or {"year", "age"} & {*coordinate.dims})
    ]
    table = replace(table, deaths=ending_with(without(table.deaths, stale), "year", "age"))
    years, step = table.years, year_step(table.years)
    if years[-1] - years[0] != step * (len(years) - 1):
        spaced = np.arange(years[0], years[-1] + 1, step)
        table = table.edit(lambda arrays: arrays.reindex(year=spaced))
        known = xr.Variable("year", np.isin(spaced, years))
        table = replace(table, open_factor=table.open_factor.where(known))
    max_ages = {model.max_age for model in models}
    if len(max_ages) > 1:
        raise ModelError(f"Models that are compared need the same max_age; these have {max_ages}.")
    max_age = max_ages.pop()
    return table if max_age is None else table.closed(max_age)


def _like_table(counts: xr.DataArray, table: Table, attrs: Mapping[str, str]) -> xr.DataArray:
    """Deaths or exposures with the table's labels and chunks. The oldest ages are added up."""
    like, ages = table.deaths, ages_of(counts)
    if not all(counts.get_index(dim).equals(like.get_index(dim)) for dim in ("year", "age")):
        counts = counts.reset_coords(drop=True).astype(float)
        if ages[-1] > table.open_age:
            oldest = counts.sel(age=slice(table.open_age, None)).sum("age", min_count=1)
            counts = counts.where(counts["age"] < table.open_age, oldest)
        counts = counts.reindex(year=table.years, age=table.ages)
    aligned = like.copy(deep=False, data=ending_with(counts, *like.dims).data.astype(float))
    aligned.attrs = dict(attrs)
    return chunked(aligned, like.variable.chunksizes) if table.lazy else aligned


@dataclass(frozen=True)
class Populations:
    """Numbers every combination of labels beside year and age. A number is called a cell."""

    sizes: dict[Hashable, int]
    labels: dict[Hashable, tuple[tuple[Hashable, ...], np.ndarray]]

    @classmethod
    def of(cls, series: xr.DataArray) -> "Populations":
        dims = population_dims(series)
        coords = {dim: series[dim].variable for dim in dims} | dict(series.coords.variables)
        labels = {name: (c.dims, c.values) for name, c in coords.items() if {*c.dims} <= {*dims}}
        return cls({dim: series.sizes[dim] for dim in dims}, labels)

    def adapted(self, model: Model) -> Model:
        """``model``, told the names of the dimensions."""
        return model.on_dims([str(dim) for dim in self.sizes])

    def cells(self) -> xr.DataArray:
        shape = tuple(self.sizes.values())
        return xr.DataArray(np.arange(np.prod(shape, dtype=int)).reshape(shape), dims=[*self.sizes])

    def joint_dims(self, model: Model) -> list[Hashable]:
        """The dimensions whose members ``model`` fits together. Raises if it lacks any it needs."""
        self._check_joint_dims(model)
        self._check_members(model)
        return [dim for dim in self.sizes if model.joint and dim in model.joint_dims]

    def groups(self, model: Model, cells: Ints) -> list[tuple[list[int], list[int]]]:
        """The cells that ``model`` fits together, in the order of their labels, and their rows."""
        joint = [dim for dim in model.joint_dims if model.joint and dim in self.sizes]
        groups: dict[object, list[tuple[list[Any], int, int]]] = {}
        for row, cell in enumerate(cells.ravel().tolist()):
            index = self._index(cell)
            member = {dim: self.labels[dim][1][index.pop(dim)] for dim in joint}
            # Both sexes together would count each sex twice.
            group = (member.get("sex") == "total", *index.values())
            groups.setdefault(group, []).append((list(member.values()), cell, row))
        ordered = map(sorted, groups.values())
        return [([cell for _, cell, _ in group], [row for *_, row in group]) for group in ordered]

    def labels_of(self, cell: int) -> dict[str, Any]:
        """One cell's labels, with those of dimensions that have been selected away."""
        index = self._index(cell)
        return {
            str(name): values.item(*(index[dim] for dim in dims))
            for name, (dims, values) in self.labels.items()
        }

    def name(self, *cells: int) -> str:
        """The labels that ``cells`` share, for a message."""
        indexes = [self._index(cell) for cell in cells]
        shared = [dim for dim in self.sizes if len({index[dim] for index in indexes}) == 1]
        return describe({dim: self.labels[dim][1][indexes[0][dim]] for dim in shared})

    def stream_key(self, model: Model, cell: int) -> int:
        """A digest of the labels. Sexes and joint members share one, which keeps them dependent."""
        index, together = self._index(cell), {"sex", *model.joint_dims}
        labels = sorted(
            (str(name), str(values[tuple(index[dim] for dim in dims)]))
            for name, (dims, values) in self.labels.items()
            if not together & {name, *dims}
        )
        return int.from_bytes(hashlib.sha256(repr(labels).encode()).digest()[:8])

    def _index(self, cell: int) -> dict[Hashable, int]:
        position = np.unravel_index(cell, tuple(self.sizes.values()))
        return {dim: int(i) for dim, i in zip(self.sizes, position, strict=True)}

    def _check_joint_dims(self, model: Model) -> None:
        """Refuse a misspelt ``joint_dim``. A dimension that was selected away is accepted."""
        selected = [name for name, (dims, _) in self.labels.items() if not dims]
        for dim in model.joint_dims:
            if dim in ("year", "age"):
                raise ModelError(f"`joint_dim` names a dimension of populations, not `{dim}`.")
            if dim not in ("sex", *self.sizes, *selected):
                names = list(map(str, self.sizes))
                close = difflib.get_close_matches(dim, names, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ModelError(
                    f"The model joins members along `{dim}`, but the table has no `{dim}` "
                    f"dimension; beside year and age it has {names or 'none'}.{hint} To join "
                    "nothing, pass joint_dim=()."
                )

    def _check_members(self, model: Model) -> None:
        if model.min_members < 2 or any(d != "sex" and d in self.sizes for d in model.joint_dims):
            return
        dim = "sex" if "sex" in model.joint_dims else next(iter(model.joint_dims), "joint_dim")
        labels = self.labels[dim][1].ravel().tolist() if dim in self.labels else []
        if sum((dim, label) != ("sex", "total") for label in labels) < model.min_members:
            need = "both sexes" if dim == "sex" else f"its members along `{dim}`"
            have = f"only {', '.join(map(str, labels))}" if labels else f"no `{dim}` dimension"
            candidates = [name for name, size in self.sizes.items() if name != dim and size > 1]
            hint = (
                f" To join `{candidates[0]}`, give the model that `joint_dim`."
                if candidates
                else ""
            )
            raise ModelError(
                f"A joint model needs {need}, but the table has {have}. Add the others, or use a "
                f'model that takes one series, such as "auto" or "ufts".{hint}'
            )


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
        table: Table,
        year_weights: Mapping[int, float] | None,
        outliers: str | None,
        length: int | None = None,
    ) -> "Windows":
        if outliers is not None:
            check_choice("value of outliers", outliers, ("auto", "keep"), OptionError)
        if length is not None:
            length = whole_number("window", length, error=OptionError)
        years = table.years
        weights = _weights_by_year({} if year_weights is None else year_weights, years)
        return cls(years, table.ages, year_step(years), weights, outliers, length)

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
            CountArrays(*counts) if counts else None,
        ).cut(self.rows(origin))
        if np.isnan(training.deaths[:, -1, 0]).any():
            raise MissingOriginError(f"There are no data for the origin year {origin}.")
        usable_window(training)
        if self.outliers == "auto" or (self.outliers is None and model.finds_outliers):
            ordinary = find_outliers(training)
            if model.memory is not None:
                # A shock in years that the model never reads is not worth a warning.
                kept = (usable_years(training) & (ordinary > 0)).any(axis=0)
                ordinary[:, : np.flatnonzero(kept)[-model.memory :][0]] = 1
            return replace(training, weights=training.weights * ordinary, shocks=1 - ordinary)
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

    def open_factors(self, table: Table, origins: Ints) -> xr.Variable:
        """The open group's factor (populations..., origin) in the forecast from each origin."""
        sizes = {dim: table.sizes[dim] for dim in population_dims(table.deaths)}
        if not table.closes_early:
            return xr.Variable((), 1.0).set_dims(sizes | {"origin": len(origins)})
        back = origins[:, None] - self.years
        used = (back >= 0) & (back < (self.length or np.inf)) & (self.weights > 0)
        known = table.open_factor.where(table.deaths.variable.isel(age=0).notnull())
        return xr.apply_ufunc(
            lambda factors: latest_factor(np.where(used, factors[..., None, :], np.nan)),
            in_one_chunk(xr.DataArray(known.transpose(*sizes, "year")), "year").variable,
            input_core_dims=[["year"]],
            output_core_dims=[["origin"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"origin": len(origins)}},
            keep_attrs=False,
        )

    def settings(self) -> dict[str, object]:
        pairs = zip(self.years.tolist(), self.weights.tolist(), strict=True)
        return {"year_weights": {y: w for y, w in pairs if w != 1}, "outliers": self.outliers}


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


@dataclass(frozen=True)
class Block:
    """Some populations' life tables, then any deaths and exposures, each (cell, year, age)."""

    populations: Populations
    windows: Windows
    cells: Ints
    arrays: Sequence[Floats]

    @classmethod
    def of(
        cls, populations: Populations, windows: Windows, cells: Ints, arrays: Sequence[Floats]
    ) -> "Block":
        """From ``arrays`` (*cells.shape, year, age)."""
        flat = [values.reshape(cells.size, *values.shape[-2:]) for values in arrays]
        return cls(populations, windows, cells.ravel(), flat)

    def check_origins(self, origins: Ints) -> None:
        """Raise unless every population has a life table at every origin."""
        known = ~np.isnan(self.arrays[0][..., 0])
        self.windows.check_origins(known, self.cells, origins, self.populations)

    def training(self, model: Model, group: list[int], origin: int) -> Training:
        """The years up to ``origin`` of the cells that ``model`` fits together."""
        rows = [np.flatnonzero(self.cells == cell)[0] for cell in group]
        labels = [self.populations.labels_of(cell) for cell in group]
        return self.windows.cut([values[rows] for values in self.arrays], labels, origin, model)
