"""``evaluate``: a backtest's errors by horizon."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.core.checks import check_age_groups
from xmort.core.edits import tidied
from xmort.core.labels import in_one_chunk, named, spans, with_loaded_labels
from xmort.core.recipe import Kind
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.evaluation.metrics import OF_DEATHS, OF_QUANTITIES, Cases, Metric
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.kernels.arrays import Floats, Ints
from xmort.metadata import described
from xmort.validation import listed, whole_number

AgeRange = tuple[int | None, int | None] | None

# The core dimensions of each field of `Cases`.
_CORE_DIMS = {
    **dict.fromkeys(("point", "observed", "counted_mx"), ("age",)),
    **dict.fromkeys(("lower", "upper"), ("level", "age")),
    **dict.fromkeys(("point_factor", "observed_factor"), ()),
}


def evaluate(
    backtest: xr.Dataset, *, common_cases: bool = False, ages: AgeRange = None
) -> xr.Dataset:
    """Score a backtest, averaging each metric over the origins at each horizon.

    Parameters
    ----------
    backtest
        What :func:`backtest` returned, or a selection from it. If it is lazy, so is the result.
    common_cases
        Use only the cases that every model completed, as a ranking must.
    ages
        The first and last age to score, such as ``(55, 89)``. Either may be None. The backtest's
        quantities are scored whatever their ages.

    Returns
    -------
    xarray.Dataset
        ``kld``, ``jsd``, ``kullback_leibler``, ``jensen_shannon``, ``ex_rmsfe``, ``ex_mafe`` and
        ``log_rate_mse``; by ``level``, ``coverage``, ``cpd`` and ``interval_score``, which are NaN
        for a model without intervals; for each of the backtest's quantities, ``e65_bias``,
        ``e65_mafe``, ``e65_coverage`` and so on; and ``n_origins``, the number of forecasts behind
        each figure. Nothing is scaled.

    References
    ----------
    Kullback and Leibler (1951), On information and sufficiency. Annals of Mathematical
    Statistics 22. Lin (1991), Divergence measures based on the Shannon entropy. IEEE Transactions
    on Information Theory 37. For the interval score, Gneiting and Raftery (2007), Strictly proper
    scoring rules, prediction, and estimation. Journal of the American Statistical Association 102.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2010), sex="male")
    >>> tested = table.mort.backtest("naive", horizon=5, levels=(), quantities="e65")
    >>> errors = tested.mort.evaluate().sel(model="naive")
    >>> errors["n_origins"].values
    array([5, 4, 3, 2, 1])
    >>> bool(errors["e65_bias"].sel(horizon=5) < 0)
    True
    """
    backtest = _parsed(backtest)
    if "origin" in backtest.coords.keys() - backtest.dims:
        backtest = backtest.drop_vars("year", errors="ignore").expand_dims("origin")
    if "origin" not in backtest.dims:
        raise OptionError("Only a backtest can be evaluated: it needs its `origin` dimension.")
    rivals = ["model"] if common_cases and "model" in backtest.dims else []
    scores: dict[str, xr.DataArray] = {}
    for layout, sheet in _sheets(backtest, ages):
        means, n_origins = xr.apply_ufunc(
            _average,
            in_one_chunk(sheet, *rivals, "origin"),
            input_core_dims=[[*rivals, "origin", "column"]],
            output_core_dims=[[*rivals, "column"], rivals],
            kwargs={"layout": layout, "common": bool(rivals)},
            dask="parallelized",
            output_dtypes=[float, np.int64],
        )
        scores |= layout.variables(means)
        scores.setdefault("n_origins", n_origins.drop_attrs(deep=False))
    if "status" in backtest:
        scores["n_origins"] = _warning_of_status(scores["n_origins"], backtest["status"])
    attrs = backtest.attrs | _ages_label(backtest, ages) | {"xmort_kind": Kind.EVALUATION.value}
    return described(_labelled(scores, backtest).assign_attrs(attrs))


def case_metrics(backtest: xr.Dataset, ages: AgeRange = None) -> xr.Dataset:
    """Each metric for each forecast, before it is averaged over origins and finished."""
    backtest = _parsed(backtest)
    metrics: dict[str, xr.DataArray] = {}
    for layout, sheet in _sheets(backtest, ages):
        metrics |= layout.variables(sheet)
    return _labelled(metrics, backtest).assign_attrs(_ages_label(backtest, ages))


def chosen_ages(starts: Ints, ages: AgeRange) -> slice:
    """The positions of the age groups from the first of ``ages`` to the last, inclusive."""
    ends = [None, None] if ages is None else listed(ages)
    if len(ends) != 2 or isinstance(ages, range):
        raise OptionError(f"`ages` is the first and last age, such as (55, 89), not {ages!r}.")
    first, last = (
        default if end is None else whole_number("ages", end, least=0, error=OptionError)
        for end, default in zip(ends, starts[[0, -1]].tolist(), strict=True)
    )
    if first > last:
        raise OptionError(f"`ages` runs backwards, from {first} to {last}.")
    if first not in starts or not (last in starts or last + 1 in starts or last > starts[-1]):
        raise OptionError(
            f"Ages {first} to {last} are not whole age groups of this table, whose groups start at "
            f"{spans(starts)}."
        )
    return slice(int(np.searchsorted(starts, first)), int(np.searchsorted(starts, last, "right")))


def _ages_label(data: xr.Dataset, ages: AgeRange) -> dict[str, str]:
    """The attribute that records a choice of ``ages``, such as ``55-89`` or ``65+``."""
    if ages is None:
        return {}
    starts = data["age"].values
    chosen = chosen_ages(starts, ages)
    end = f"-{starts[chosen.stop] - 1}" if chosen.stop < len(starts) else "+"
    return {"ages": f"{starts[chosen.start]}{end}"}


class _Layout(NamedTuple):
    """The metrics of one subject as the ``column`` of one array, which keeps the graph small.

    Tasks take the layout and not the metrics, whose functions are slow for dask to fingerprint.
    """

    prefix: str
    levels: Floats

    def columns(self) -> Iterator[tuple[str, Metric, slice]]:
        start = 0
        for name, metric in (OF_QUANTITIES if self.prefix else OF_DEATHS).items():
            if width := len(self.levels) if metric.by_level else 1:
                yield self.prefix + name, metric, slice(start, start + width)
                start += width

    def variables(self, sheet: xr.DataArray) -> dict[str, xr.DataArray]:
        variables = {}
        for name, metric, columns in self.columns():
            part = sheet.isel(column=columns if metric.by_level else columns.start)
            part = part.rename(column="level") if metric.by_level else part
            part.attrs = {"long_name": metric.description, "best": metric.best}
            variables[name] = part
        return variables


def _parsed(backtest: xr.Dataset) -> xr.Dataset:
    """The backtest, tidied. Its tables are not rescaled, since its bounds could not follow."""
    if not isinstance(backtest, xr.Dataset) or not (subjects := _subjects(backtest)):
        raise OptionError("Only a backtest can be evaluated: it needs `point` and `observed`.")
    backtest = tidied(backtest)
    if "" in subjects:
        if "age" not in backtest["point"].dims:
            raise OptionError(
                "Only deaths by age can be evaluated. To score life expectancy, give the backtest "
                'quantities=["e0", "e65"].'
            )
        check_age_groups(with_loaded_labels(backtest["point"]))
    return backtest


def _subjects(backtest: xr.Dataset) -> list[str]:
    """The prefixes of what has a forecast and an outcome: none for deaths, or one like ``e65_``."""
    matches = (re.fullmatch(r"(e\d+_|)observed", str(name)) for name in backtest)
    return sorted((m[1] for m in matches if m and f"{m[1]}point" in backtest), key=bool)


def _sheets(backtest: xr.Dataset, ages: AgeRange) -> list[tuple[_Layout, xr.DataArray]]:
    if ages is not None and "" not in _subjects(backtest):
        raise OptionError("`ages` applies to deaths by age, and here is only life expectancy.")
    return [_sheet(backtest, prefix, ages) for prefix in _subjects(backtest)]


def _sheet(backtest: xr.Dataset, prefix: str, ages: AgeRange) -> tuple[_Layout, xr.DataArray]:
    """Every metric of one subject for each forecast, along ``column``."""
    fields: dict[str, xr.DataArray | xr.Variable] = {}
    if prefix:
        starts, scored = np.empty(0, dtype=np.int64), slice(0, 1)
        labels = backtest[f"{prefix}point"].drop_vars("level", errors="ignore")
        fields["point"] = named(labels, "ex", "life expectancy", "years")
        fields["observed"] = backtest[f"{prefix}observed"].variable
    else:
        starts = backtest["age"].values
        scored = chosen_ages(starts, ages)
        for name in ("point", "observed"):
            table = Table.stored(backtest[name])
            fields[name] = table.drop_labels("level").deaths
            if table.closes_early:
                fields[f"{name}_factor"] = table.open_factor
        fields |= _counted_rates(backtest)
    levels = np.empty(0)
    if {f"{prefix}lower", f"{prefix}upper"} <= set(backtest):
        levels = np.ravel(backtest["level"].values).astype(float)
        for name in ("lower", "upper"):
            bound = backtest.variables[prefix + name]
            fields[name] = (
                bound if "level" in bound.dims else bound.set_dims(("level", *bound.dims))
            )
    layout = _Layout(prefix, levels)
    values = xr.apply_ufunc(
        _score_cases,
        *fields.values(),
        input_core_dims=[_CORE_DIMS[name][: -1 if prefix else None] for name in fields],
        output_core_dims=[["column"]],
        kwargs={"names": list(fields), "layout": layout, "ages": starts, "scored": scored},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={
            "output_sizes": {"column": max(columns.stop for *_, columns in layout.columns())},
            "allow_rechunk": True,
        },
    )
    return layout, values


def _counted_rates(backtest: xr.Dataset) -> dict[str, xr.Variable]:
    """Deaths over exposure in the years forecast, if the backtest has counts; NaN if either is 0.

    The observed life table will not do, since its oldest ages are smoothed.
    """
    needed = {"deaths", "exposure", "origin", "horizon"}
    if not (needed <= set(backtest.variables) and "training_year" in backtest.dims):
        return {}
    deaths, exposure = backtest.variables["deaths"], backtest.variables["exposure"]
    rates = deaths.where(deaths > 0) / exposure.where(exposure > 0)
    years = backtest["origin"].variable.to_base_variable() + backtest["horizon"].variable
    rows = backtest.get_index("training_year").get_indexer(years.values.ravel())
    by_case = years.copy(data=rows.reshape(years.shape))
    return {"counted_mx": rates.isel(training_year=by_case).where(by_case >= 0)}


def _score_cases(
    *arrays: Floats, names: list[str], layout: _Layout, ages: Ints, scored: slice
) -> Floats:
    """(..., column), NaN where the forecast failed or the year is unobserved."""
    fields = {name: a if ages.size else a[..., None] for name, a in zip(names, arrays, strict=True)}
    shapes = {name: a.shape[: a.ndim - len(_CORE_DIMS[name])] for name, a in fields.items()}
    is_known = ~np.isnan(fields["point"] + fields["observed"]).any(axis=-1)
    is_known = np.broadcast_to(is_known, np.broadcast_shapes(*shapes.values()))
    known = {
        name: np.broadcast_to(a, is_known.shape + a.shape[len(shapes[name]) :])[is_known]
        for name, a in fields.items()
    }
    cases = Cases(ages, scored, layout.levels, **known)
    values = np.column_stack([metric.of_cases(cases) for _, metric, _ in layout.columns()])
    sheet = np.full((*is_known.shape, values.shape[1]), np.nan)
    sheet[is_known] = values
    return sheet


def _average(sheet: Floats, *, layout: _Layout, common: bool) -> tuple[Floats, Ints]:
    """Finished means and counts over origins, from (..., [model,] origin, column)."""
    known = ~np.isnan(sheet)
    scored = np.asarray(known.any(axis=-1))
    if common:
        scored &= scored.all(axis=-2, keepdims=True)
    known &= scored[..., None]
    with np.errstate(invalid="ignore"):
        means = sheet.sum(axis=-2, where=known) / known.sum(axis=-2)
    for _, metric, columns in layout.columns():
        means[..., columns] = metric.finish(means[..., columns], layout.levels)
    return means, scored.sum(axis=-1)


def _warning_of_status(counts: xr.DataArray, status: xr.DataArray) -> xr.DataArray:
    """``counts``, made to warn once of failed or implausible cases when they are computed."""
    if counts.chunks is None or status.chunks is None:
        warn_of(about_forecasts=status_notes(status.compute()))
        return counts
    labels = {dim: status.get_index(dim).to_numpy() for dim in status.dims}
    warned = xr.apply_ufunc(
        partial(_warn, labels=labels),
        in_one_chunk(counts, *counts.dims).variable,
        xr.Variable("case", status.data.rechunk(-1).ravel()),
        input_core_dims=[[], ["case"]],
        dask="parallelized",
        output_dtypes=[counts.dtype],
    )
    return counts.copy(data=warned.data)


def _warn(counts: Ints, flags: Ints, labels: Mapping[Hashable, np.ndarray]) -> Ints:
    flags = flags.reshape([len(values) for values in labels.values()])
    warn_of(about_forecasts=status_notes(xr.DataArray(flags, labels, list(labels))))
    return counts


def _labelled(variables: Mapping[str, xr.DataArray], backtest: xr.Dataset) -> xr.Dataset:
    result = xr.Dataset(variables)
    if "level" in result.dims:
        result = result if "level" in backtest.dims else result.squeeze("level")
        result = result.assign_coords(level=backtest["level"].variable)
    point = backtest[f"{_subjects(backtest)[0]}point"]
    order = [dim for dim in point.dims if dim in result.dims and dim != "horizon"]
    return result.transpose(*order, "level", ..., missing_dims="ignore")
