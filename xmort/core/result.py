"""A life table, counts, a forecast or a backtest, as every calculation sees it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xmort.core.arguments import as_levels
from xmort.core.checks import FIRST_AGE
from xmort.core.counts import COUNT_ATTRS, Counts, pooled_counts
from xmort.core.edits import RECORDS, tidied, with_records
from xmort.core.labels import FACTOR_COORDS, OPEN_FACTOR, in_one_chunk, population_dims
from xmort.core.recipe import RECIPE_ID, Kind, Recipe, digest, kind_of
from xmort.core.table import TABLE_ATTRS, Table
from xmort.errors import OptionError, TableError
from xmort.kernels.arrays import Floats, Ints
from xmort.metadata import described

Data = xr.DataArray | xr.Dataset
"""A life table, counts, a forecast or a backtest."""
DataT = TypeVar("DataT", xr.DataArray, xr.Dataset)
"""The same, where a table gives a DataArray and a forecast a Dataset. Counts give a DataArray."""

WEIGHT_ATTRS = {"long_name": "weight of each region in the whole"}

_TABLES = ("point", "paths", "observed")
# A life table in single precision adds up to 1 within this.
_ROUNDED_TOTAL = 1e-6
_TYPED = (*_TABLES, "lower", "upper", "training", *COUNT_ATTRS, "weights", *RECORDS, RECIPE_ID)
_TABLE_RECORDS = ("hazard_multiplier", "target")


class Bounds(NamedTuple):
    lower: xr.DataArray
    upper: xr.DataArray


@dataclass(frozen=True, eq=False)
class Result:
    """Life tables with whatever goes with them. A plain life table has only its ``point``.

    All the parts have their populations in the same order.
    """

    kind: Kind
    """TABLE, COUNTS, FORECAST, PROJECTION or BACKTEST."""
    point: Table
    paths: Table | None = None
    levels: xr.Variable | None = None
    """The coverage of the intervals in percent, along ``level`` or as the one that was selected."""
    stored_bounds: Bounds | None = None
    """Those of the deaths at each age, until the tables change."""
    observed: Table | None = None
    """What happened in the years that a backtest forecast."""
    training: Table | None = None
    """The years that the model was fitted to, along ``year`` like the counts and the weights."""
    counts: Counts | None = None
    weights: xr.DataArray | None = None
    """The regions' weights, if they were given or the exposures no longer fit the ages."""
    recipe: Recipe = field(default_factory=Recipe)
    records: xr.Dataset = field(default_factory=xr.Dataset)
    """Every other variable, such as ``status``, and the attributes that are not the recipe's."""

    @classmethod
    def parse(cls, data: object, *, paths: bool = True, select: bool = False) -> "Result":
        """Sort and check what a user passed. ``paths=False`` spares the work on the paths.

        A select table is refused, unless ``select`` says that the caller knows what to do with one.
        """
        kind = kind_of(data)
        if not isinstance(data, xr.Dataset):
            return cls._of_table(data, select=select)
        if kind is Kind.COUNTS:
            counts = Counts.parse(data)
            return cls(kind, counts.to_table(), counts=counts)
        _require_point(data, kind)
        if not paths:
            data = data.drop_vars(["paths", "paths_record"], errors="ignore")
        data = tidied(data)
        tables = {
            n: Table.parse(data[n], keep_exact=True, select=select) for n in _TABLES if n in data
        }
        past = {name: by_year(data[name]) for name in _TYPED if _is_observed(data, name)}
        records = data.drop_vars([*_TYPED, *FACTOR_COORDS, "age_width"], errors="ignore")
        recipe = Recipe.parse(data)
        recorded = {*Recipe.stated_in(data.attrs).provenance(), "steps", "history"}
        records.attrs = {name: text for name, text in data.attrs.items() if name not in recorded}
        return cls(
            kind if kind in (Kind.FORECAST, Kind.BACKTEST) else Kind.PROJECTION,
            tables["point"],
            tables.get("paths"),
            data.coords.variables.get("level"),
            _stored_bounds(data),
            tables.get("observed"),
            Table.parse(past["training"], keep_exact=True) if "training" in past else None,
            Counts.of(past["deaths"], past["exposure"]) if {*COUNT_ATTRS} <= {*past} else None,
            past.get("weights"),
            recipe,
            _without_unused_labels(records),
        )

    @classmethod
    def _of_table(cls, array: Any, *, select: bool) -> "Result":
        """A life table has no variables, so it keeps its weights and records as coordinates."""
        table = Table.parse(array, select=select)
        coords = table.deaths.coords
        names = [name for name in ("weights", *_TABLE_RECORDS) if name in coords]
        if not names:
            return cls(Kind.TABLE, table)
        records = coords.to_dataset().reset_coords(names)
        weights = records.get("weights")
        records = _without_unused_labels(records.drop_vars("weights", errors="ignore"))
        return cls(Kind.TABLE, table.drop_labels(*names), weights=weights, records=records)

    def to_xarray(self) -> Any:
        """As users hold it: a DataArray for a life table or counts, and otherwise a Dataset."""
        if self.is_table:
            records = dict(self.records.data_vars)
            if self.weights is not None and {*self.weights.dims} <= {*self.point.dims}:
                records["weights"] = self.weights
            return self.point.to_xarray().assign_coords({n: r.variable for n, r in records.items()})
        variables = [_as_variable(name, table) for name, table in self._tables().items()]
        if self.paths is not None and "path" not in self.paths.open_factor.dims:
            variables[1] = variables[1].drop_vars(f"paths_{OPEN_FACTOR}", errors="ignore")
        if bounds := self.bounds():
            attrs = TABLE_ATTRS | {"quantity": "bound"}
            variables += [b.rename(n).assign_attrs(attrs) for n, b in bounds._asdict().items()]
        variables += [array.rename(year="training_year") for array in self._observed_years()]
        if self.weights is not None:
            renamed = {"year": "training_year"} if "year" in self.weights.coords else {}
            variables.append(self.weights.rename(renamed).rename("weights"))
        merged = xr.merge(
            [*variables, self.records], compat="override", join="exact", combine_attrs="override"
        )
        merged.attrs = self.recipe.to_attrs(self.kind) | self.records.attrs
        if self.kind is Kind.BACKTEST:
            return described(merged)
        if self.recipe.settings:
            # One for each population, so that populations from different runs can be joined.
            sizes = {dim: merged.sizes[dim] for dim in population_dims(self.point.deaths)}
            identifier = Recipe.stated_in(merged.attrs).identifier
            merged[RECIPE_ID] = tuple(sizes), np.full(tuple(sizes.values()), identifier)
        return described(with_records(merged))

    def _tables(self) -> dict[str, Table]:
        return {name: table for name in _TABLES if (table := getattr(self, name)) is not None}

    def _observed_years(self) -> list[xr.DataArray]:
        arrays = [] if self.training is None else [_as_variable("training", self.training)]
        if self.counts is not None:
            arrays += [self.counts.deaths.rename("deaths"), self.counts.exposure.rename("exposure")]
        return arrays

    @property
    def is_table(self) -> bool:
        """Whether the user passed a plain life table or counts, and so gets DataArrays back."""
        return self.kind in (Kind.TABLE, Kind.COUNTS)

    @property
    def has_paths(self) -> bool:
        """Whether there are paths, and not just one that was selected."""
        return self.paths is not None and "path" in self.paths.dims

    @property
    def origin(self) -> int | None:
        """The last observed year, for a forecast."""
        origin = self.point.deaths.coords.variables.get("origin")
        return int(origin.item()) if origin is not None and origin.ndim == 0 else None

    def last_observed(self) -> Table | None:
        """The table of the year from which a forecast starts, if it still has that."""
        years = None if self.training is None else self.training.years
        year = self.origin if self.origin is not None or years is None else int(years.max())
        # A projected basis has no observed years, but may start before the forecast does.
        for table in (self.training, self.point):
            if table is not None and "year" in table.dims and year in table.years:
                return table.sel(year=year).drop_labels("origin", "horizon")
        return None

    def fitted_input(self) -> Table | Counts | None:
        """What to fit the model to again. None if a later step changed the observed mortality."""
        if self.counts is not None:
            return self.counts
        return None if self.training_is_edited else self.training

    @property
    def training_is_edited(self) -> bool:
        """Whether ``training`` no longer holds observed mortality. Counts are never edited."""
        return self.recipe.did("adjust", "splice", "interpolate_years")

    def bounds(self) -> Bounds | None:
        """The intervals of the deaths at each age."""
        if self.stored_bounds is not None or self.paths is None:
            return self.stored_bounds
        return self.bounds_of(self.paths.deaths) if self.can_bound else None

    @property
    def can_bound(self) -> bool:
        """Whether it has the paths and the levels that a new interval needs."""
        return self.has_paths and self.levels is not None

    def at_levels(self, levels: float | Iterable[float] | None) -> "Result":
        """With intervals at a user's ``levels``; if those are None, at its own."""
        if levels is None:
            return self
        if not (percentages := as_levels(levels)):
            return self.without_paths()
        if not self.has_paths:
            raise OptionError(
                "`levels` needs counts, or a forecast with its paths. A life table alone does not "
                "say how uncertain it is."
            )
        return replace(self, levels=xr.Variable("level", list(percentages)), stored_bounds=None)

    def bounds_of(self, draws: xr.DataArray) -> Bounds:
        """The intervals of ``draws`` at the result's levels, or at its one selected level."""
        assert self.levels is not None
        lower, upper = bounds(draws, np.atleast_1d(self.levels.values).tolist())
        if self.levels.ndim == 0:
            lower, upper = lower.squeeze("level"), upper.squeeze("level")
        return Bounds(lower, upper)

    def derive(self, quantity: Callable[[Table], xr.DataArray]) -> Any:
        """``quantity`` of a life table; or its ``point``, and intervals found path by path."""
        point = quantity(self.point)
        if self.is_table:
            return point
        figures = {"point": point}
        if self.observed is not None:
            figures["observed"] = quantity(self.observed)
        if self.paths is not None and self.can_bound:
            for name, bound in self.bounds_of(quantity(self.paths))._asdict().items():
                figures[name] = bound.assign_attrs(point.attrs)
        return xr.Dataset(figures, attrs=self.recipe.provenance())

    def map(self, change: Callable[[Table], Table]) -> "Result":
        """With ``change`` made to the point, the paths and the outcomes, but not to the past."""
        changed = {name: change(table) for name, table in self._tables().items()}
        return replace(self, stored_bounds=None, **changed)  # type: ignore[arg-type]

    def map_all(self, change: Callable[[Table], Table]) -> "Result":
        """Like :meth:`map`, with the observed years too. The ages may change."""
        result = self.map(change)
        training = None if self.training is None else change(self.training)
        counts, weights = self._sizes_at(result.point.ages)
        records = self.records.drop_dims("age", errors="ignore")
        changed = replace(
            result, training=training, counts=counts, weights=weights, records=records
        )
        return changed.with_new_digest() if self.recipe.input_digest else changed

    def _sizes_at(self, ages: Ints) -> tuple[Counts | None, xr.DataArray | None]:
        """The counts and the weights at other ages.

        Counts can be pooled but not split. Spread evenly, exposures still weight the populations.
        """
        old_ages, weights = self.point.ages, self.weights
        if self.is_table and weights is None:
            return None, None
        by_age = weights is not None and "age" in weights.dims
        if np.isin(ages, old_ages).all():
            counts = self.counts and self.counts.edit(lambda each: pooled_counts(each, ages))
            if weights is not None and by_age:
                weights = pooled_counts(weights, ages)
            return counts, weights
        if weights is None and self.counts is not None:
            weights, by_age = self.counts.exposure, True
        if weights is None or not by_age:
            return None, weights
        group = np.maximum(np.searchsorted(old_ages, ages, side="right") - 1, 0)
        spread = weights.isel(age=group) / xr.Variable("age", np.bincount(group)[group])
        spread = spread.drop_vars("age_width", errors="ignore").assign_coords(age=ages)
        return None, spread.drop_attrs(deep=False).assign_attrs(WEIGHT_ATTRS)

    def with_new_digest(self) -> "Result":
        """With the fingerprint of its present observed years, if those are in memory."""
        fingerprint = None
        if self.training is not None and not self.training.lazy:
            fingerprint = digest(self.training.deaths.rename(year="training_year"))
        return replace(self, recipe=replace(self.recipe, input_digest=fingerprint))

    def then(self, step: str, arguments: Mapping[str, Any] | None) -> "Result":
        """With a step added to its recipe: a public function's name, and its other arguments."""
        return replace(self, recipe=self.recipe.then(step, arguments))

    def without_paths(self) -> "Result":
        """With its point forecast, and neither paths nor bounds."""
        records = self.records.drop_dims(["path", "level"], errors="ignore")
        records = records.drop_vars(["simulation_id", "level"], errors="ignore")
        return replace(self, paths=None, levels=None, stored_bounds=None, records=records)

    def independent_paths(self, dim: Hashable, groups: Iterable[Ints] | None = None) -> xr.Variable:
        """Whether the paths along ``dim`` were simulated apart, so that they must not be added up.

        ``groups`` are the positions that would make each sum; by default all make one. The answer
        has no dimensions, and is lazy if ``simulation_id`` is. Without that variable, only the
        sexes and the model's joint dimensions are known to move together.
        """
        ids = self.records.variables.get("simulation_id")
        if ids is None:
            return xr.Variable((), dim not in ("sex", *self.recipe.settings.get("joint_dims", ())))
        apart = xr.Variable((), False)
        if dim in ids.dims:
            # A population whose forecast failed has no paths, and the identifier 0.
            ids = ids.where(ids != 0)
            for group in [slice(None)] if groups is None else groups:
                summed = ids.isel({dim: group})
                apart = (
                    apart | (summed.fillna(-np.inf).max(dim) > summed.fillna(np.inf).min(dim)).any()
                )
        return apart


def as_table(data: object, *, select: bool = False) -> Table:
    """For a function of one life table, which takes counts too but no forecast."""
    if kind_of(data) is Kind.COUNTS or not isinstance(data, xr.Dataset):
        return Result.parse(data, select=select).point
    return Table.parse(data)


def bounds(draws: xr.DataArray, levels: Sequence[float]) -> Bounds:
    """The central intervals of ``draws`` along ``path``, at ``levels`` in percent."""
    both = xr.apply_ufunc(
        _quantiles_of_paths,
        in_one_chunk(draws, "path"),
        input_core_dims=[["path"]],
        output_core_dims=[["level"]],
        kwargs={"probabilities": bound_probabilities(levels)},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"level": 2 * len(levels)}},
    ).transpose("level", ...)
    lower, upper = both[: len(levels)], both[len(levels) :]
    return Bounds(*(bound.assign_coords(level=list(levels)) for bound in (lower, upper)))


def bound_probabilities(levels: Sequence[float]) -> Floats:
    """Those of the lower bounds, then those of the upper bounds."""
    tails = (1 - np.asarray(levels, dtype=float) / 100) / 2
    return np.concatenate([tails, 1 - tails])


def _quantiles_of_paths(draws: Floats, *, probabilities: Floats) -> Floats:
    # Imported here so that a life table alone does not load numba.
    from xmort.kernels.quantiles import quantiles

    by_path = np.moveaxis(draws, -1, 0).reshape(1, draws.shape[-1], -1)
    return quantiles(by_path, probabilities)[:, 0].T.reshape(*draws.shape[:-1], len(probabilities))


def _require_point(data: xr.Dataset, kind: Kind | None) -> None:
    if "point" in data:
        return
    if len(some := {*COUNT_ATTRS} & {*data}) == 1:
        raise TableError(f"Counts need `deaths` and `exposure`; this Dataset has only {some}.")
    hint = " Of a life table's columns, pass `dx`." if "dx" in data else ""
    if kind is Kind.FIT:
        hint = " For a fit's life tables, pass its `fitted_mx` to xmort.from_mx."
    raise OptionError(
        f"Expected a life table, counts or a forecast; this Dataset has no `point`.{hint}"
    )


def _is_observed(result: xr.Dataset, name: str) -> bool:
    """Whether a result has this variable, and it is about the observed years."""
    if name == "weights":
        return name in result
    return (
        name in ("training", *COUNT_ATTRS) and name in result and "training_year" in result.coords
    )


def by_year(array: xr.DataArray) -> xr.DataArray:
    """A variable of the observed years, without the labels of the forecast."""
    others = [name for name in FACTOR_COORDS if name != f"{array.name}_{OPEN_FACTOR}"]
    array = array.drop_vars(
        ["year", "origin", "horizon", "level", "path", *others], errors="ignore"
    )
    return array.rename(training_year="year") if "training_year" in array.coords else array


def _stored_bounds(result: xr.Dataset) -> Bounds | None:
    """None if young ages were sliced off: the tables are then scaled up, and bounds are not."""
    widths = result.coords.variables.get("age_width")
    is_sliced = widths is not None and widths.attrs.get(FIRST_AGE, 0) != result["age"].values[0]
    if is_sliced and (point := result["point"].variable).chunks is None:
        # The first age is lost with the attributes, but the totals still tell.
        is_sliced = bool((abs(point.sum("age", skipna=False) - 1) > _ROUNDED_TOTAL).any())
    if is_sliced or "lower" not in result or "upper" not in result:
        return None
    return Bounds(*(result[n].drop_vars(FACTOR_COORDS, errors="ignore") for n in Bounds._fields))


def _without_unused_labels(records: xr.Dataset) -> xr.Dataset:
    """The tables hold the labels, which a step may then change without regard to the records."""
    used = {dim for variable in records.data_vars.values() for dim in variable.dims}
    coords = records.coords.variables
    return records.drop_vars([n for n, c in coords.items() if not (c.dims and {*c.dims} <= used)])


def _as_variable(name: str, table: Table) -> xr.DataArray:
    array = table.to_xarray().rename(name)
    if name == "point" or not table.closes_early:
        return array
    return array.rename({OPEN_FACTOR: f"{name}_{OPEN_FACTOR}"})
