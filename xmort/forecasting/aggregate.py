"""``aggregate``: regions into a total or into groups, and the sexes into both together."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.labels import RESULT_DIMS, shortlist
from xmort.errors import DataWarning, OptionError, warn
from xmort.forecasting.regional.counted_regions import counted_regions
from xmort.forecasting.regional.results import aggregate_result, can_add_paths, carried_weights
from xmort.forecasting.regional.sums import checked_counts, mean_table, summed_counts
from xmort.forecasting.regional.weights import equal_weights, in_years, matched_weights, shares_of
from xmort.schema.counts import is_counts
from xmort.schema.open_group import FACTOR_COORDS
from xmort.schema.results import digest, require_point
from xmort.schema.table import as_life_table
from xmort.untyped.apply import DataT
from xmort.validation import listed

Grouping = str | xr.DataArray | Mapping[Any, Any]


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
    missing in the result.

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
    """
    dims = listed(dim)
    if not dims or (groups is not None and len(dims) > 1):
        raise OptionError("`dim` names a dimension, or lists several if there are no `groups`.")
    if is_counts(data) and weights is not None:
        raise OptionError("Counts are summed, so they take no `weights`.")
    if len(dims) == 1:
        return _along(data, dims[0], groups, weights)
    by_label = isinstance(weights, xr.DataArray) and not set(dims).isdisjoint(weights.dims)
    for name in dims:
        # Weights by region alone leave the sexes to their exposures.
        own = None if by_label and name not in weights.dims else weights
        data = _along(data, name, None, own)
        if isinstance(own, xr.DataArray):
            weights = own.sum(name, min_count=1)
    return data


def _along(data: Any, dim: str, groups: Grouping | None, weights: Any) -> Any:
    counts = is_counts(data)
    if counts:
        data = checked_counts(data)
    elif isinstance(data, xr.Dataset):
        require_point(data)
    else:
        data = as_life_table(data)
    table = data if isinstance(data, xr.DataArray) else data["deaths" if counts else "point"]
    _check_dim(table, dim)
    members = {None: np.arange(table.sizes[dim])} if groups is None else _members(groups, data, dim)

    if weights is not None:
        weights = matched_weights(weights, table, dim)
    elif not counts:
        weights = carried_weights(data, dim) if isinstance(data, xr.Dataset) else None
        weights = equal_weights(table, dim) if weights is None else weights
    if isinstance(data, xr.Dataset) and not counts:
        data = can_add_paths(data, dim, members.values())

    sums = []
    for positions in members.values():
        own = {dim: positions if groups is not None else slice(None)}
        sums.append(_total(data.isel(own), dim, None if counts else weights.isel(own)))
    if groups is not None:
        result = _joined(sums, dim, list(members), table.dims)
    else:
        result = sums[0].assign_coords(sex="total") if dim == "sex" else sums[0]
    if "training" in getattr(result, "data_vars", ()) and result["training"].chunks is None:
        result.attrs["input_digest"] = digest(result["training"])
    return result


def _total(data: Any, dim: str, weights: xr.DataArray | None) -> Any:
    if weights is None:
        return summed_counts(data, counted_regions(data, dim), dim)
    if isinstance(data, xr.Dataset):
        return aggregate_result(data, dim, weights)
    counted = counted_regions(data, dim)
    years = data["year"].variable if "year" in data.coords else None
    return mean_table(data, in_years(shares_of(weights, counted, dim), years), counted, dim)


def _check_dim(table: xr.DataArray, dim: str) -> None:
    choices = [d for d in table.dims if d not in ("year", "age", *RESULT_DIMS)]
    if dim not in choices:
        raise OptionError(
            f"Cannot add up along {dim!r}. The dimensions of populations are {choices or 'none'}."
        )
    if dim == "sex" and not {"female", "male"} <= set(labels := table["sex"].values.tolist()):
        raise OptionError(f"Both sexes together need 'female' and 'male'; the data have {labels}.")


def _members(groups: Grouping, data: xr.DataArray | xr.Dataset, dim: str) -> dict[Any, np.ndarray]:
    """The positions of each group's members."""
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
        name, own = (key, listed(value)) if lists else (value, [key])
        labels.setdefault(name, []).extend(own)
    for name, own in labels.items():
        if unknown := [label for label in own if label not in index]:
            raise OptionError(
                f"The group {name!r} has {shortlist(map(repr, unknown))}, which the data lack. "
                f"Their `{dim}` labels are {shortlist(map(repr, index))}."
            )
        if not own or len(set(own)) < len(own):
            raise OptionError(f"The group {name!r} must list some regions, and each only once.")
    if len(spare := index[~index.isin([label for own in labels.values() for label in own])]):
        warn(f"These are in no group, and are left out: {shortlist(map(str, spare))}.", DataWarning)
    return {name: index.get_indexer(own) for name, own in labels.items()}


def _joined(sums: list[Any], dim: str, names: list[Any], order: Sequence[Hashable]) -> Any:
    factors = [name for name in FACTOR_COORDS if name in sums[0].coords]
    options: dict[str, Any] = {"data_vars": "all"} if isinstance(sums[0], xr.Dataset) else {}
    joined = xr.concat(sums, dim, coords=factors, compat="override", join="exact", **options)
    before = order[: order.index(dim) + 1]
    return joined.assign_coords({dim: names}).transpose(*before, ...)
