"""Graduating deaths and exposures into a life table, or into a smooth ratio to a standard one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import for_populations, joint_source, require_single_ages
from xmort.core.arguments import as_argument, as_number, check_labels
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
    smoothing: float | Sequence[float] | Mapping[str, float] | xr.DataArray | None = None,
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
        ``order``, it may be a list or a dict with a value for each of ``along``. It may also be
        the ``smoothing`` of an earlier result.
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
    if to_age is not None and "age" not in dims:
        raise OptionError('`to_age` extends a graduation along "age".')
    observed, expected = _parse(counts)
    _check_grid(observed.deaths, dims, orders)
    weights = _smoothing(smoothing, dims, observed.deaths)
    is_pooled = _is_pooled(observed, dims)
    # Along years alone, an open group is a series like any other.
    is_fitted = ~is_pooled | ("age" not in dims)
    deaths, exposure = (
        _extended(array.where(is_fitted), to_age) for array in (observed.deaths, observed.exposure)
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
        if "grouped_ages" in counts.attrs:
            raise OptionError(
                "This study is of age groups, whose expected deaths hold for its own basis alone. "
                "Leave out `standard`, and pass that table to xmort.experience instead."
            )
        table = as_table(standard)
        rates = _standard_rates(table, Table(deaths), is_pooled & is_fitted)
        is_comparable = _is_comparable(table, deaths["age"], is_pooled & is_fitted, dims)
        deaths, exposure = deaths.where(is_comparable), exposure.where(is_comparable)
        figures = _graduated(deaths, exposure * rates, dims, orders, weights, "ratio")
        figures |= {"mx": figures["ratio"] * rates, "crude_mx": figures["crude_ratio"] * rates}
        source = joint_source(observed.source, table.source)
    point = replace(_life_table(figures["mx"], observed, is_pooled, dims), source=source)
    return _labelled(figures, Kind.PROJECTION, source).assign(point=point.to_xarray())


def _per_dim(value: Any, dims: list[str], name: str) -> list[Any]:
    if isinstance(value, Mapping):
        values = [value[dim] for dim in dims] if set(value) == set(dims) else []
    else:
        values = listed(value) if np.ndim(value) else listed(value) * len(dims)
    if len(values) != len(dims):
        raise OptionError(f"`{name}` takes one value, or one for each of {dims}; got {value!r}.")
    return values


def _smoothing(value: Any, dims: list[str], deaths: xr.DataArray) -> xr.DataArray:
    """The weights by ``along``, and by any of the other labels. NaN is for the data to choose."""
    if value is None:
        return xr.DataArray(np.full(len(dims), np.nan), dims="along")
    if not isinstance(value, xr.DataArray):
        values = _per_dim(value, dims, "smoothing")
        weights = [positive_number("smoothing", v, error=OptionError) for v in values]
        return xr.DataArray(np.array(weights, dtype=float), dims="along")
    given = as_argument(value, "smoothing", above=0)
    given = given if "along" in given.dims else given.expand_dims(along=dims)
    others = {*given.dims} - {"along"}
    if sorted(given["along"].values) != sorted(dims) or not others <= {*deaths.dims} - {*dims}:
        raise OptionError(
            f"`smoothing` is for a graduation along {given['along'].values.tolist()}, by "
            f"{sorted(map(str, others))}; this one is of {list(deaths.dims)}, along {dims}."
        )
    for dim in others:
        check_labels(deaths[dim], given, str(dim))
    return given.sel({"along": dims, **{str(d): deaths[d].values for d in others}}).drop_vars(
        "along"
    )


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
    """True for an open group that stands for all older ages.

    A file's last age is marked as open even if older ages were only left out. After single ages,
    a true open group shows by having more exposure than the age before. After groups it need not.
    """
    exposure = counts.exposure.reset_coords(drop=True)
    ages = exposure["age"].values
    is_marked = "age_width" in counts.exposure.coords and ends_open(counts.exposure)
    is_open = is_marked and Table(exposure).closes_early
    totals = exposure.sum([dim for dim in dims if dim != "age"])
    is_wider = (totals > totals.shift(age=1)) | (np.diff(ages[-2:]) != 1).all()
    return is_wider & is_open & (exposure["age"] == ages[-1])


def _extended(counts: xr.DataArray, to_age: int | None) -> xr.DataArray:
    counts, ages = counts.drop_vars("age_width", errors="ignore"), counts["age"].values
    if to_age is None:
        return counts
    last = int(as_number(to_age, "to_age", whole=True))
    if not ages[-1] <= last <= _OLDEST:
        raise OptionError(f"`to_age` must be from {ages[-1]} to {_OLDEST}, not {last}.")
    step = ages[-1] - ages[-2]
    return counts.reindex(age=np.append(ages, np.arange(ages[-1] + step, last + 1, step)))


def _standard_rates(standard: Table, counts: Table, is_group: xr.DataArray) -> xr.DataArray:
    """The standard's death rates at the labels of the counts. A single year serves for all.

    Where ``is_group``, the rate is that of all ages from there on; elsewhere, of a single age.
    """
    for table in (standard, counts):
        require_single_ages(table, "Graduation towards a standard table")
    if absent := np.setdiff1d(counts.ages, standard.ages).tolist():
        raise OptionError(
            f"The standard table has no age {spans(absent)}; it has {spans(standard.ages)}. Select "
            "those ages of the counts, or add older ones to the table with mort.extend."
        )
    rates = standard.mx().sel(age=counts.ages)
    rates = xr.concat([rates, 1 / standard.life_expectancy(int(counts.ages[-1]))], "is_group")
    if len(standard.years) < 2:
        rates = rates.isel(year=0, missing_dims="ignore")
    elif counts.years.size:
        check_labels(counts.deaths["year"], rates, "year")
        rates = rates.sel(year=counts.deaths["year"].values)
    else:
        raise OptionError("The counts have no `year`. Select one year of the standard table.")
    rates = for_populations(rates, counts, "standard").reset_coords(drop=True)
    is_group = is_group.reindex(age=counts.ages, fill_value=False)
    return xr.where(is_group, rates.isel(is_group=1), rates.isel(is_group=0))


def _is_comparable(
    standard: Table, ages: xr.DataArray, is_group: xr.DataArray, dims: list[str]
) -> xr.DataArray:
    """False for a single age that meets the standard's open group, whose rate is far higher."""
    is_single = (ages < standard.open_age) | (not standard.closes_early)
    if "age" in dims or is_single.all():
        return is_single
    if not is_group.isel(age=-1).all():
        raise OptionError(
            f"The standard table has no single age {standard.open_age}. Select younger ages of the "
            "counts, or add older ones to the table with mort.extend."
        )
    return is_single | is_group


def _graduated(
    deaths: xr.DataArray,
    exposure: xr.DataArray,
    dims: list[str],
    orders: list[int],
    smoothing: xr.DataArray,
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
        smoothing,
        input_core_dims=[dims, dims, [], ["along"]],
        output_core_dims=[dims, dims, ["along"], []],
        kwargs={"dims": dims, "orders": tuple(orders)},
        vectorize=True,
        dask="parallelized",
        output_dtypes=[float] * 4,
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
    smoothing: Floats,
    dims: list[str],
    orders: tuple[int, ...],
) -> Graduation:
    """NaN for a population or a year that has no exposure."""
    where = f" for {place}" if place else ""
    if any(((values < 0) | np.isinf(values)).any() for values in (deaths, exposure)):
        raise TableError(f"Deaths and exposures cannot be negative or infinite, but are{where}.")
    is_observed = (exposure > 0) & ~np.isnan(deaths)
    if unexposed := np.nansum(deaths[~is_observed]):
        warn(f"{unexposed:g} deaths{where} have no exposure, and were left out.", DataWarning)
    if unknown := np.count_nonzero((exposure > 0) & np.isnan(deaths)):
        warn(
            f"{unknown} counts of deaths{where} are missing, and were left out with their "
            "exposure. If they mean none, fill them with 0.",
            DataWarning,
        )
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
    given = None if np.isnan(smoothing).any() else smoothing
    try:
        return graduate_counts(deaths, exposure, Penalty(deaths.shape, orders), given)
    except np.linalg.LinAlgError:
        raise TableError(
            f"The deaths{where} are too few, or `smoothing` too extreme, for a fit. {advice}"
        ) from None


def _life_table(
    mx: xr.DataArray, counts: Counts, is_pooled: xr.DataArray, dims: list[str]
) -> Table:
    """The last age opens the open group, whose hazard is extrapolated unless it was observed."""
    table = Table(Table.of_mx(mx).deaths)
    if table.open_age > counts.deaths["age"][-1]:
        return table
    if "age" not in dims:
        return table.with_open_expectancy(1 / mx.where(is_pooled).isel(age=-1), own_rate=False)
    deaths, exposure = (array.isel(age=-1) for array in (counts.deaths, counts.exposure))
    is_known = is_pooled.isel(age=-1) & (deaths >= _FEWEST_OPEN_DEATHS)
    return table.with_open_expectancy(exposure / deaths.where(is_known), own_rate=False)


def _labelled(figures: dict[str, xr.DataArray], kind: Kind, source: str | None) -> xr.Dataset:
    variables = {name: named(array, name, *_DESCRIPTIONS[name]) for name, array in figures.items()}
    credit = {} if source is None else {"source": source}
    return described(xr.Dataset(variables, attrs=Recipe().to_attrs(kind) | credit))
