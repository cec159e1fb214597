"""Graduating deaths and exposures into a life table, or into a smooth ratio to a standard one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import for_populations, joint_source, require_single_ages
from xmort.core.arguments import as_number, check_labels
from xmort.core.counts import Counts
from xmort.core.labels import ends_open, in_one_chunk, named, place_names, spans
from xmort.core.recipe import Kind, Recipe, kind_of
from xmort.core.result import Data, as_table
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels.arrays import Floats
from xmort.kernels.whittaker import Graduation, Penalty, graduate_counts
from xmort.metadata import described
from xmort.validation import listed, positive_number, whole_number

_HIGHEST_ORDER = 4
_OLDEST = 130
# With fewer deaths, chance moves the open group's rate by more than extrapolation errs.
_FEWEST_OPEN_DEATHS = 10
_DESCRIPTIONS = {
    "mx": ("graduated death rate", "year-1"),
    "crude_mx": ("observed death rate", "year-1"),
    "ratio": ("graduated ratio of actual to expected deaths", "1"),
    "crude_ratio": ("actual over expected deaths", "1"),
    "log_mx_error": ("standard error of the graduated logarithm", "1"),
    "smoothing": ("weight of the penalty on roughness", "1"),
    "degrees_of_freedom": ("effective number of parameters", "1"),
}


def graduate(
    counts: xr.Dataset,
    along: str | Sequence[str] = "age",
    order: int | Sequence[int] | Mapping[str, int] = 2,
    smoothing: float | Sequence[float] | Mapping[str, float] | None = None,
    standard: Data | None = None,
    *,
    to_age: int | None = None,
) -> xr.Dataset:
    """Smooth observed death rates by the Whittaker-Henderson method.

    The log rates maximise the Poisson likelihood, less a penalty on their squared differences.
    Ages without deaths need nothing special, and the penalty fills those without exposure.

    Parameters
    ----------
    counts
        A Dataset of ``deaths`` and ``exposure``, or the result of :func:`experience`. Each label
        of a dimension that is not in ``along`` is graduated by itself. Chunked counts stay lazy.
    along
        ``"age"``, or two dimensions such as ``["age", "year"]``. Labels must be evenly spaced.
    order
        That of the differences. Heavy smoothing gives a constant at order 1, a straight line at 2
        and a parabola at 3.
    smoothing
        The weight of the penalty; by default that of restricted maximum likelihood. Like
        ``order``, it may be a list or a dict with a value for each of ``along``.
    standard
        A life table. The ratio to its rates is then smoothed, which suits few deaths. For an
        :func:`experience` it is by default the basis of that study.
    to_age
        Extend the rates to this age.

    Returns
    -------
    xarray.Dataset
        ``mx``, the standard error ``log_mx_error`` of its logarithm, the observed ``crude_mx``,
        the ``smoothing``, the ``degrees_of_freedom``, and ``point``, the life table, whose last
        age is open. With a standard there are also ``crude_ratio`` and ``ratio``, which
        :func:`adjust` takes as ``qx_factor``. An experience by itself gives no rates, only ratios.

    References
    ----------
    Biessy, "Whittaker-Henderson smoothing revisited", arXiv:2306.06932.

    Examples
    --------
    >>> exposure = xr.DataArray(np.full(8, 500.0), {"age": range(80, 88)})
    >>> deaths = exposure.copy(data=[22, 31, 27, 38, 35, 49, 46, 58])
    >>> graduated = xmort.graduate(xr.Dataset({"deaths": deaths, "exposure": exposure}))
    >>> float(graduated.mx.sel(age=85))
    0.088
    """
    dims = listed(along)
    orders = [whole_number("order", k, error=OptionError) for k in _per_dim(order, dims, "order")]
    if max(orders, default=0) > _HIGHEST_ORDER:
        raise OptionError(f"`order` must be from 1 to {_HIGHEST_ORDER}, not {max(orders)}.")
    weights = None
    if smoothing is not None:
        values = _per_dim(smoothing, dims, "smoothing")
        weights = np.array([positive_number("smoothing", v, error=OptionError) for v in values])
    if to_age is not None and "age" not in dims:
        raise OptionError('`to_age` extends a graduation along "age".')
    observed, expected = _parse(counts)
    _check_grid(observed.deaths, dims, orders)
    is_pooled = _is_pooled(observed, dims)
    deaths, exposure = (
        _extended(array.where(~is_pooled), to_age) for array in (observed.deaths, observed.exposure)
    )

    if standard is None and expected is not None:
        expected = _extended(expected, to_age)
        figures = _graduated(deaths, expected, dims, orders, weights, "ratio")
        # A sex of which the study has no records stays on the basis.
        figures["ratio"] = figures["ratio"].fillna(1)
        return _labelled(figures, Kind.FIGURES, observed.source)
    if standard is None:
        figures, source = _graduated(deaths, exposure, dims, orders, weights, "mx"), observed.source
    else:
        table = as_table(standard)
        rates = _standard_rates(table, Table(deaths))
        figures = _graduated(deaths, exposure * rates, dims, orders, weights, "ratio")
        figures |= {"mx": figures["ratio"] * rates, "crude_mx": figures["crude_ratio"] * rates}
        source = joint_source(observed.source, table.source)
    point = replace(_life_table(figures["mx"], observed, is_pooled), source=source)
    return _labelled(figures, Kind.PROJECTION, source).assign(point=point.to_xarray())


def _per_dim(value: Any, dims: list[str], name: str) -> list[Any]:
    if isinstance(value, Mapping):
        values = [value[dim] for dim in dims] if set(value) == set(dims) else []
    else:
        values = listed(value) if np.ndim(value) else listed(value) * len(dims)
    if len(values) != len(dims):
        raise OptionError(f"`{name}` takes one value, or one for each of {dims}; got {value!r}.")
    return values


def _parse(data: xr.Dataset) -> tuple[Counts, xr.DataArray | None]:
    """The counts, and the expected deaths if they are those of an experience study."""
    if kind_of(data) is Kind.COUNTS:
        return Counts.parse(data), None
    if kind_of(data) is not Kind.EXPERIENCE:
        raise OptionError(
            "Graduation needs a Dataset of `deaths` and `exposure`, as from xmort.read_counts, or "
            "the result of xmort.experience."
        )
    age = "single_age" if "single_age" in data.dims else "age"
    actual, exposure, expected = (
        data[f"{name}_by_{age}"].reset_coords(drop=True).drop_attrs().rename({age: "age"})
        for name in ("actual", "exposure", "expected")
    )
    return Counts.of(actual, exposure), Counts.of(actual, expected).exposure


def _check_grid(deaths: xr.DataArray, dims: list[str], orders: list[int]) -> None:
    if not 1 <= len({*dims} & {*deaths.dims}) == len(dims) <= 2:
        raise OptionError(f"`along` takes one or two of {list(deaths.dims)}; got {dims}.")
    for dim, order in zip(dims, orders, strict=True):
        labels = deaths[dim].values
        if labels.dtype.kind not in "iuf" or not np.allclose(np.diff(labels, 2), 0):
            raise TableError(
                f"Graduation needs evenly spaced numbers along `{dim}`, but they begin "
                f"{labels[:6].tolist()}. Select a part that is, or fill gaps with reindex."
            )
        if len(labels) <= order:
            raise TableError(
                f"Too few {dim}s to graduate: order {order} needs at least {order + 1}, and there "
                f"are {len(labels)}."
            )


def _is_pooled(counts: Counts, dims: list[str]) -> xr.DataArray:
    """True for an open group that has more exposure than the age before, and so is no single age.

    A file's last age is marked as open even if older ages were only left out.
    """
    exposure = counts.exposure.reset_coords(drop=True)
    is_marked = "age_width" in counts.exposure.coords and ends_open(counts.exposure)
    is_open = is_marked and "age" in dims and Table(exposure).closes_early
    totals = exposure.sum([dim for dim in dims if dim != "age"])
    is_wider = totals.isel(age=-1, drop=True) > totals.isel(age=-2, drop=True)
    return is_wider & is_open & (exposure["age"] == exposure["age"].values[-1])


def _extended(counts: xr.DataArray, to_age: int | None) -> xr.DataArray:
    counts, ages = counts.drop_vars("age_width", errors="ignore"), counts["age"].values
    if to_age is None:
        return counts
    last = int(as_number(to_age, "to_age", whole=True))
    if not ages[-1] <= last <= _OLDEST:
        raise OptionError(f"`to_age` must be from {ages[-1]} to {_OLDEST}, not {last}.")
    step = ages[-1] - ages[-2]
    return counts.reindex(age=np.append(ages, np.arange(ages[-1] + step, last + 1, step)))


def _standard_rates(standard: Table, counts: Table) -> xr.DataArray:
    """The standard's death rates at the labels of the counts. A single year serves for all."""
    for table in (standard, counts):
        require_single_ages(table, "Graduation towards a standard table")
    if absent := np.setdiff1d(counts.ages, standard.ages).tolist():
        raise OptionError(
            f"The standard table has no age {spans(absent)}; it has {spans(standard.ages)}. Select "
            "those ages of the counts, or add older ones to the table with mort.extend."
        )
    rates = standard.mx().sel(age=counts.ages)
    if len(standard.years) < 2:
        rates = rates.isel(year=0, missing_dims="ignore")
    elif counts.years.size:
        check_labels(counts.deaths["year"], rates, "year")
        rates = rates.sel(year=counts.deaths["year"].values)
    else:
        raise OptionError("The counts have no `year`. Select one year of the standard table.")
    return for_populations(rates, counts, "standard").reset_coords(drop=True)


def _graduated(
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    dims: list[str],
    orders: list[int],
    smoothing: Floats | None,
    name: str,
) -> dict[str, xr.DataArray]:
    """The smooth and the crude ``deaths / exposure``, under this ``name``, and more of the fit."""
    deaths, exposure = (in_one_chunk(array, *dims) for array in xr.broadcast(deaths, exposure))
    if deaths.chunks is None and not (deaths > 0).any():
        raise TableError("There are no deaths at all, so there is nothing to graduate.")
    log_rates, errors, weights, freedom = xr.apply_ufunc(
        _graduate_population,
        deaths,
        exposure,
        place_names(deaths, [dim for dim in deaths.dims if dim not in dims]),
        input_core_dims=[dims, dims, []],
        output_core_dims=[dims, dims, ["along"], []],
        kwargs={"dims": dims, "orders": tuple(orders), "smoothing": smoothing},
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * 4,
        dask_gufunc_kwargs={"output_sizes": {"along": len(dims)}},
    )
    return {
        name: np.exp(log_rates).transpose(*deaths.dims),
        f"crude_{name}": deaths / exposure.where(exposure > 0),
        "log_mx_error": errors.transpose(*deaths.dims),
        "smoothing": weights.assign_coords(along=dims) if dims[1:] else weights.squeeze("along"),
        "degrees_of_freedom": freedom,
    }


def _graduate_population(
    deaths: Floats,
    exposure: Floats,
    place: str,
    dims: list[str],
    orders: tuple[int, ...],
    smoothing: Floats | None,
) -> Graduation:
    """NaN for a population or a year that has no exposure."""
    where = f" for {place}" if place else ""
    if any(((values < 0) | np.isinf(values)).any() for values in (deaths, exposure)):
        raise TableError(f"Deaths and exposures cannot be negative or infinite, but are{where}.")
    is_observed = (exposure > 0) & ~np.isnan(deaths)
    if unexposed := np.nansum(deaths[~is_observed]):
        warn(f"{unexposed:g} deaths{where} have no exposure, and were left out.", DataWarning)
    deaths, exposure = np.where(is_observed, deaths, 0), np.where(is_observed, exposure, 0)
    if not is_observed.any():
        missing = np.full(deaths.shape, np.nan)
        return Graduation(missing, missing, np.full(len(dims), np.nan), np.nan)
    advice = "Pool more data, or use a lower `order`."
    if not deaths.any():
        raise TableError(f"There are no deaths at all{where}. Leave that out, or pool more data.")
    for dim, order, positions in zip(dims, orders, np.nonzero(deaths), strict=True):
        if (count := len(set(positions))) < order:
            raise TableError(
                f"Too few {dim}s have deaths{where}: {count}, and order {order} needs {order}. "
                + advice
            )
    try:
        return graduate_counts(deaths, exposure, Penalty(deaths.shape, orders), smoothing)
    except np.linalg.LinAlgError:
        raise TableError(
            f"The deaths{where} are too few, or `smoothing` too extreme, for a fit. {advice}"
        ) from None


def _life_table(mx: xr.DataArray, counts: Counts, is_pooled: xr.DataArray) -> Table:
    """The last age opens the open group, whose hazard is extrapolated unless it was observed."""
    table = Table(Table.of_mx(mx).deaths)
    if table.open_age > counts.deaths["age"][-1]:
        return table
    deaths, exposure = (array.isel(age=-1) for array in (counts.deaths, counts.exposure))
    is_known = is_pooled.isel(age=-1) & (deaths >= _FEWEST_OPEN_DEATHS)
    return table.with_open_expectancy(exposure / deaths.where(is_known), own_rate=False)


def _labelled(figures: dict[str, xr.DataArray], kind: Kind, source: str | None) -> xr.Dataset:
    variables = {name: named(array, name, *_DESCRIPTIONS[name]) for name, array in figures.items()}
    credit = {} if source is None else {"source": source}
    return described(xr.Dataset(variables, attrs=Recipe().to_attrs(kind) | credit))
