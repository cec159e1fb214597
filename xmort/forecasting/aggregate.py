"""``aggregate``: regions into a total or into groups, and the sexes into both together."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, cast

import numpy as np
import xarray as xr

from xmort.core.counts import COUNT_ATTRS, Counts, in_order_of
from xmort.core.edits import refusing
from xmort.core.labels import (
    FACTOR_COORDS,
    RESULT_DIMS,
    cause_names,
    in_one_chunk,
    population_dims,
    shortlist,
    sort_labels,
)
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Bounds, DataT, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.forecasting.totals import counted_regions
from xmort.forecasting.weights import (
    equal_weights,
    in_years,
    kept_weights,
    matched_weights,
    mean_table,
    recorded_weights,
    shares_of,
    summed_counts,
    without_dim,
)
from xmort.kernels.arrays import Ints
from xmort.lifetable.causes import Causes
from xmort.validation import listed

Grouping = str | xr.DataArray | Mapping[Any, Any]
Members = dict[Any, Ints | slice]
"""The positions of each group's members. The one total of all has the name None."""

_INDEPENDENT = (
    "The paths along `{dim}` were not simulated together, so the interval of their total would be "
    'far too narrow. For paths that add up, forecast with the model "regional".'
)
# How each record of a fit is combined. A total is as doubtful as the worst of its parts.
_RECORDS_OF_FITS = {
    "status": np.bitwise_or,
    "simulation_id": np.maximum,
    "year_weight": np.fmin,
    "n_repaired": np.maximum,
    "n_filled": np.maximum,
    "n_zeros": np.add,
}


def aggregate(
    data: DataT,
    dim: str | Sequence[str] = "population",
    groups: Grouping | None = None,
    *,
    weights: Any = None,
) -> DataT:
    """Add regions up into a total or into groups, or the sexes into both together.

    Counts are summed. Of life tables, the death rates are averaged with exposures as weights: in a
    forecast the last observed ones, for the point and on each path. An empty region, or one that
    is the total of the others, is left out with a warning. A year that some region lacks is
    missing in the result. Along ``cause`` only the deaths are summed, as causes share an exposure.

    Parameters
    ----------
    data
        Counts, a life table, a forecast or a backtest. Chunked data stay lazy.
    dim
        The dimension to add up, such as ``"population"`` or ``"sex"``, or a list of them.
    groups
        ``{"east": ["NSW", "VIC"], ...}``, ``{"NSW": "east", ...}``, or a coordinate along ``dim``
        or its name. The groups become the labels of ``dim``. By default there is one total.
    weights
        In place of the exposures: a number for each label, or a DataArray that may also have
        ``sex``, ``age`` and ``year``. Each year takes the weights of that year or the last before.
        By default those of a :class:`RegionalModel`, if it had any. Life tables with neither
        weights nor exposures count equally, with a warning.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The same kind of thing. A forecast keeps its paths and bounds if the paths were simulated
        together, as those of ``"regional"`` are, and those of the sexes. A backtest has no paths,
        and so loses its bounds.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=2017)
    >>> both = xmort.aggregate(dx, "sex", weights={"female": 0.51, "male": 0.49})
    >>> round(float(both.mort.life_expectancy(65)))
    19
    """
    dims = listed(dim)
    if not dims or (groups is not None and len(dims) > 1):
        raise OptionError("`dim` names a dimension, or lists several if there are no `groups`.")
    if kind_of(data) is Kind.COUNTS:
        if weights is not None:
            raise OptionError("Counts are summed, so they take no `weights`.")
        return cast(DataT, _aggregate_counts(cast(xr.Dataset, data), dims, groups))
    result = Result.parse(data)
    labelled = getattr(weights, "dims", ())
    for name in dims:
        # Weights by region alone leave the sexes to their exposures.
        applies = name in labelled or set(dims).isdisjoint(labelled)
        result = aggregate_result(result, name, groups, weights if applies else None)
        if name in labelled:
            weights = weights.sum(name, min_count=1)
    return result.to_xarray()


def _aggregate_counts(data: xr.Dataset, dims: list[str], groups: Grouping | None) -> xr.Dataset:
    """Any ages can be summed, so the counts are not held to the checks for a life table."""
    data = data.drop_vars(FACTOR_COORDS, errors="ignore")
    deaths, exposure = (sort_labels(data[name]) for name in COUNT_ATTRS)
    counts = Counts(deaths, in_order_of(deaths, exposure))
    if len(by_cause := [str(name) for name in cause_names(deaths) if name in deaths.dims]) == 1:
        dims = [by_cause[0] if dim == "cause" else dim for dim in dims]
    # Causes come first: they share an exposure, which the other sums must not count for each.
    for dim in sorted(dims, key=lambda dim: dim not in cause_names(deaths)):
        members = _members(groups, counts.deaths, dim)
        if dim in cause_names(deaths):
            causes = Causes(counts, dim)
            counts = causes.together() if groups is None else causes.grouped(members)
        else:
            counts = _Sums.of(counts, dim, members).counts(counts)
    return counts.to_xarray().assign_attrs(data.attrs)


def whole_of(forecast: xr.Dataset) -> xr.Dataset | None:
    """The total of regions that were forecast together, if exposures or weights say how."""
    result = Result.parse(forecast)
    regions = [str(dim) for dim in population_dims(result.point.deaths) if dim != "sex"]
    if len(regions) != 1 or regions[0] not in result.recipe.settings.get("joint_dims", ()):
        return None
    if result.point.sizes[regions[0]] == 1 or (result.counts is None and result.weights is None):
        return None
    return aggregate_result(result, regions[0]).to_xarray()


def aggregate_result(
    result: Result, dim: str, groups: Grouping | None = None, weights: Any = None
) -> Result:
    """:func:`aggregate` along one dimension of a life table, a forecast or a backtest."""
    members = _members(groups, result.point.deaths, dim)
    if dim in cause_names(result.point.deaths):
        raise OptionError(
            f"Life tables of single causes do not add up along `{dim}`. Add up the counts, and "
            "make the life table or the forecast from those."
        )
    step = _step_arguments(result.point.deaths, dim, members, weights)
    if weights is not None:
        result = replace(result, weights=matched_weights(weights, result.point.deaths, dim))
    sizes = _sizes(result, dim)
    if weights is None and "year" in sizes.coords:
        _warn_if_outdated(result, dim, int(sizes["year"].max()))
    result = _with_addable_paths(result, dim, members)
    sums = _Sums.of(_evidence(result), dim, members)

    # A backtest must not weight a forecast by exposures from after its origin.
    when = "origin" if result.kind is Kind.BACKTEST else "year"
    counts = result.counts and sums.counts(result.counts)
    training = result.training and _training(result, result.training, counts, sums, sizes)
    total = replace(
        result,
        point=sums.table(result.point, sizes, when),
        paths=result.paths and sums.table(result.paths, sizes, when),
        stored_bounds=None,
        observed=result.observed and _outcomes(sums.table(result.observed, sizes), training),
        training=training,
        counts=counts,
        weights=_summed_weights(result.weights, training, sums)
        if training or weights is None
        else None,
        records=sums.records(result.records),
    )
    if groups is not None and (bounds := total.bounds()):
        leading = total.point.dims[: total.point.dims.index(dim) + 1]
        total = replace(total, stored_bounds=Bounds(*(b.transpose(*leading, ...) for b in bounds)))
    return _with_expectancies(total, result.records).with_new_digest().then("aggregate", step)


@dataclass(frozen=True)
class _Sums:
    """Adds any part of a result up along ``dim``, into one total or one for each group."""

    dim: str
    members: Members
    counted: list[xr.Variable]
    """For each group, whether each of its members is added."""

    @classmethod
    def of(cls, evidence: Table | Counts, dim: str, members: Members) -> _Sums:
        """``evidence`` shows which members are empty, or are totals of the others."""
        groups = (evidence.edit(methodcaller("isel", {dim: rows})) for rows in members.values())
        return cls(dim, members, [counted_regions(group, dim) for group in groups])

    def counts(self, counts: Counts) -> Counts:
        sums = [
            summed_counts(counts.edit(methodcaller("isel", group)), counted, self.dim)
            for group, counted in self._groups()
        ]
        deaths = self._joined([total.deaths for total in sums], counts.deaths.dims)
        exposure = self._joined([total.exposure for total in sums], counts.deaths.dims)
        return replace(counts, deaths=deaths, exposure=exposure)

    def table(self, table: Table, sizes: xr.DataArray, when: str = "year") -> Table:
        """The mean rates, weighted by the ``sizes`` in the years that ``when`` labels."""
        years, means = table.deaths.coords.variables.get(when), []
        for group, counted in self._groups():
            shares = in_years(shares_of(sizes.isel(group), counted, self.dim), years)
            means.append(mean_table(table.isel(group), shares, counted, self.dim))
        factors = [xr.DataArray(mean.open_factor) for mean in means]
        return replace(
            means[0],
            deaths=self._joined([mean.deaths for mean in means], table.dims),
            open_factor=self._joined(factors, table.dims).variable,
        )

    def records(self, records: xr.Dataset) -> xr.Dataset:
        """Those of the fits, combined. Any other that varies along ``dim`` is dropped."""
        combined = {
            name: self.record(records[name], how)
            for name, how in _RECORDS_OF_FITS.items()
            if name in records
        }
        return records.drop_dims(self.dim, errors="ignore").assign(combined)

    def record(self, array: xr.DataArray, how: np.ufunc) -> xr.DataArray:
        if self.dim not in array.dims:
            return array
        like, totals = without_dim(array, self.dim), []
        for group, counted in self._groups():
            values = array.variable.isel(group).where(counted, np.nan if how is np.fmin else 0)
            total = xr.apply_ufunc(
                how.reduce,
                in_one_chunk(xr.DataArray(values), self.dim),
                input_core_dims=[[self.dim]],
                kwargs={"axis": -1},
                dask="parallelized",
                output_dtypes=[values.dtype],
            )
            totals.append(total.assign_coords(like.coords).assign_attrs(array.attrs))
        return self._joined(totals, array.dims)

    def _groups(self) -> Iterable[tuple[dict[str, Ints | slice], xr.Variable]]:
        selections = ({self.dim: rows} for rows in self.members.values())
        return zip(selections, self.counted, strict=True)

    def _joined(self, totals: list[xr.DataArray], order: Sequence[Hashable]) -> xr.DataArray:
        if None in self.members:
            return totals[0].assign_coords(sex="total") if self.dim == "sex" else totals[0]
        joined = xr.concat(totals, self.dim, coords="minimal", compat="override", join="exact")
        joined = joined.assign_coords({self.dim: list(self.members)})
        return joined.transpose(*order, ..., missing_dims="ignore")


def _check_dim(table: xr.DataArray, dim: str) -> None:
    choices = [d for d in table.dims if d not in ("year", "age", *RESULT_DIMS)]
    if dim not in choices:
        raise OptionError(
            f"Cannot add up along {dim!r}. The dimensions of populations are {choices or 'none'}."
        )
    if dim == "sex" and not {"female", "male"} <= set(labels := table["sex"].values.tolist()):
        raise OptionError(f"Both sexes together need 'female' and 'male'; the data have {labels}.")


def _members(groups: Any, data: xr.DataArray, dim: str) -> Members:
    _check_dim(data, dim)
    if groups is None:
        return {None: slice(None)}
    index = data.get_index(dim)
    if dim == "sex":
        raise OptionError("The sexes make one total, so they take no `groups`.")
    if isinstance(groups, str) and groups in data.coords:
        groups = data[groups]
    if isinstance(groups, xr.DataArray) and groups.dims == (dim,):
        groups = groups.to_series().dropna()
    if not hasattr(groups, "items") or not len(groups):
        raise OptionError(
            f"`groups` is a coordinate along `{dim}` or its name, or a dict such as "
            f"{{'east': {index[:2].tolist()}}}."
        )
    labels: dict[Hashable, list[Any]] = {}
    lists = any(isinstance(v, Iterable) and not isinstance(v, str) for _, v in groups.items())
    for key, value in groups.items():
        name, regions = (key, listed(value)) if lists else (value, [key])
        labels.setdefault(name, []).extend(regions)
    for name, regions in labels.items():
        if unknown := [label for label in regions if label not in index]:
            raise OptionError(
                f"The group {name!r} has {shortlist(map(repr, unknown))}, which the data lack. "
                f"Their `{dim}` labels are {shortlist(map(repr, index))}."
            )
        if not regions or len(set(regions)) < len(regions):
            raise OptionError(f"The group {name!r} must list some regions, and each only once.")
    if len(
        spare := index[~index.isin([label for regions in labels.values() for label in regions])]
    ):
        warn(f"These are in no group, and are left out: {shortlist(map(str, spare))}.", DataWarning)
    return {name: index.get_indexer(regions) for name, regions in labels.items()}


def _step_arguments(
    table: xr.DataArray, dim: str, members: Members, weights: Any
) -> dict[str, Any] | None:
    """What a refit needs to repeat the sum; None if the weights are lazy or too many to record."""
    labels = table.get_index(dim)
    arguments: dict[str, Any] = {"dim": dim}
    if None not in members:
        arguments["groups"] = {str(name): labels[rows].tolist() for name, rows in members.items()}
    return recorded_weights(arguments, weights)


def _evidence(result: Result) -> Table | Counts:
    """What shows best which regions are empty or are totals: the observations, if any are left."""
    outcomes = result.observed
    if outcomes and "horizon" in outcomes.dims:
        outcomes = outcomes.isel({"horizon": 0})  # later ones may lie beyond the data
    return result.counts or result.training or outcomes or result.point


def _sizes(result: Result, dim: str) -> xr.DataArray:
    """The result's weights, or else its exposures, or else equal weights."""
    for sizes in (result.weights, result.counts.exposure if result.counts else None):
        if sizes is not None and dim in sizes.dims:
            return sizes
    return equal_weights(result.point, dim)


def _warn_if_outdated(result: Result, dim: str, last_year: int) -> None:
    given = [(step.arguments or {}).get("weights") for step in result.recipe.steps]
    if weights := next(filter(None, reversed(given)), None):
        labels = dict(zip(weights["dims"], weights["labels"], strict=True))
        if dim in labels and max(labels.get("year", [last_year])) > last_year:
            warn(
                f"An earlier step had projected `weights`, but a forecast keeps only those up to "
                f"{last_year}. Pass the projected ones again.",
                DataWarning,
            )
    if (origin := result.origin) is not None and last_year < origin:
        warn(
            f"The forecast starts from {origin}, but its later observed years were sliced off, so "
            f"the populations are weighted as in {last_year}. Add them up first, and then select.",
            DataWarning,
        )


def _with_addable_paths(result: Result, dim: str, members: Members) -> Result:
    """``result``, less any intervals that cannot be added up along ``dim``, with a warning."""
    if result.paths is None:
        if result.stored_bounds is not None:
            warn("Bounds without paths cannot be added up, so they are left out.", ForecastWarning)
        return result.without_paths()
    independent = result.independent_paths(dim, cast(Iterable[Ints], members.values()))
    message = _INDEPENDENT.format(dim=dim)
    if independent.chunks is None and not independent:
        return result
    if independent.chunks is not None and dim in result.recipe.settings.get("joint_dims", [dim]):
        # Lazy paths cannot be left out, so they raise when they are computed.
        deaths = result.paths.deaths
        guarded = refusing(deaths.variable, independent, message)
        return replace(result, paths=replace(result.paths, deaths=deaths.copy(data=guarded.data)))
    warn(f"{message} This one has the point forecast only.", ForecastWarning)
    return result.without_paths()


def _training(
    result: Result, training: Table, counts: Counts | None, sums: _Sums, sizes: xr.DataArray
) -> Table:
    """The total's observed years: from its summed ``counts``, unless the tables were edited."""
    if counts is None or result.training_is_edited:
        return sums.table(training, sizes)
    return replace(counts.to_table(check=False), source=training.source)


def _summed_weights(
    weights: xr.DataArray | None, training: Table | None, sums: _Sums
) -> xr.DataArray | None:
    """The totals' weights, with which they can be added up further."""
    if weights is None or sums.dim not in weights.dims:
        return weights
    return sums.record(kept_weights(weights, training.years) if training else weights, np.add)


def _outcomes(mean: Table, training: Table | None) -> Table:
    """What happened to a backtest's total: its later observed years, or else the ``mean`` rates."""
    if training is None:
        return mean
    years = mean.deaths.coords.variables["year"].to_base_variable()
    rows = np.minimum(np.searchsorted(training.years, years), len(training.years) - 1)
    later = {"year": xr.Variable(years.dims, rows)}
    deaths = training.deaths.variable.isel(later).where(years <= training.years[-1])
    return replace(
        training,
        deaths=mean.deaths.copy(data=deaths.set_dims(mean.sizes).data),
        open_factor=training.open_factor.isel(later, missing_dims="ignore"),
    )


def _with_expectancies(total: Result, records: xr.Dataset) -> Result:
    """With the life expectancies, such as ``e65_point``, that a backtest's ``records`` had."""
    tables, figures = {"point": total.point, "observed": total.observed}, {}
    for name, record in records.items():
        match = re.fullmatch(r"e(\d+)_(point|observed)", str(name))
        if match and (table := tables[match[2]]):
            figures[name] = table.life_expectancy(int(match[1])).assign_attrs(record.attrs)
    return replace(total, records=total.records.assign(figures))
