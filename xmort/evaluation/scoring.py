"""``evaluate``: a backtest's errors by horizon."""

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.core.labels import in_one_chunk, with_loaded_labels
from xmort.errors import OptionError
from xmort.evaluation.matching import AgeRange, ages_label, chosen_ages
from xmort.evaluation.metrics import OF_DEATHS, OF_QUANTITIES, Cases, Metric
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.kernels.arrays import Floats, Ints
from xmort.schema.counts import counts_of
from xmort.schema.open_group import has_open_factor, open_factor, without_open_factors
from xmort.schema.table import check_age_groups

_FACTORS = ("point_factor", "observed_factor")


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
    """
    backtest = _checked(backtest)
    if "origin" in backtest.coords.keys() - backtest.dims:
        backtest = backtest.drop_vars("year", errors="ignore").expand_dims("origin")
    if "origin" not in backtest.dims:
        raise OptionError("Only a backtest can be evaluated: it needs its `origin` dimension.")
    sheets = _sheets(backtest, ages)
    together = ["model"] if common_cases and "model" in backtest.dims else []
    scores: dict[str, xr.DataArray] = {}
    for layout, sheet in sheets:
        core = [*together, "origin"]
        means, counts = xr.apply_ufunc(
            _average,
            in_one_chunk(sheet, *core),
            input_core_dims=[[*core, "column"]],
            output_core_dims=[[*together, "column"], together],
            kwargs={"layout": layout, "common": bool(together)},
            dask="parallelized",
            output_dtypes=[float, np.int64],
        )
        scores |= layout.variables(means)
        scores.setdefault("n_origins", counts)
    if "status" in backtest:
        scores["n_origins"] = _warning_of_status(scores["n_origins"], backtest["status"])
    result = _labelled(scores, backtest)
    return result.assign_attrs(backtest.attrs | ages_label(backtest, ages), xmort_kind="evaluation")


def case_metrics(backtest: xr.Dataset, ages: AgeRange = None) -> xr.Dataset:
    """Each metric for each forecast, before it is averaged over origins and finished."""
    backtest = _checked(backtest)
    variables = [layout.variables(sheet) for layout, sheet in _sheets(backtest, ages)]
    result = _labelled({name: v for sheet in variables for name, v in sheet.items()}, backtest)
    return result.assign_attrs(ages_label(backtest, ages))


class _Layout(NamedTuple):
    """The metrics of one subject as the ``column`` of one array, which keeps the graph small.

    Tasks take this rather than the metrics, whose functions are slow for dask to fingerprint.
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


def _checked(backtest: xr.Dataset) -> xr.Dataset:
    if not isinstance(backtest, xr.Dataset) or not (subjects := _subjects(backtest)):
        raise OptionError("Only a backtest can be evaluated: it needs `point` and `observed`.")
    if "" not in subjects:
        return backtest
    if "age" not in backtest["point"].dims:
        raise OptionError(
            "Only deaths by age can be evaluated. To score life expectancy, give the backtest "
            'quantities=["e0", "e65"].'
        )
    if not backtest.get_index("age").is_monotonic_increasing:
        backtest = backtest.sortby("age")
    check_age_groups(with_loaded_labels(backtest["point"]))
    return backtest


def _subjects(backtest: xr.Dataset) -> list[str]:
    """The prefixes of what has a forecast and an outcome: none for deaths, or one like ``e65_``."""
    found = (re.fullmatch(r"(e\d+_|)observed", str(name)) for name in backtest)
    return sorted((m[1] for m in found if m and f"{m[1]}point" in backtest), key=bool)


def _sheets(backtest: xr.Dataset, ages: AgeRange) -> list[tuple[_Layout, xr.DataArray]]:
    if ages is not None and "" not in _subjects(backtest):
        raise OptionError("`ages` applies to deaths by age, and here is only life expectancy.")
    return [_sheet(backtest, prefix, ages) for prefix in _subjects(backtest)]


def _sheet(backtest: xr.Dataset, prefix: str, ages: AgeRange) -> tuple[_Layout, xr.DataArray]:
    parts = {name: backtest[prefix + name] for name in ("point", "observed")}
    levels = np.empty(0)
    if {f"{prefix}lower", f"{prefix}upper"} <= set(backtest):
        for name in ("lower", "upper"):
            bound = backtest[prefix + name]
            parts[name] = bound if "level" in bound.dims else bound.expand_dims("level")
        levels = parts["lower"]["level"].values.astype(float)
    starts, chosen = np.empty(0, dtype=np.int64), slice(0, 1)
    if not prefix:
        starts = backtest["age"].values
        chosen = chosen_ages(starts, ages)
        if has_open_factor(backtest):
            parts |= {f"{name}_factor": open_factor(parts[name]) for name in ("point", "observed")}
        parts |= _counted_rates(backtest)
    layout = _Layout(prefix, levels)
    age = [] if prefix else ["age"]
    core = {name: ["level", *age] for name in ("lower", "upper")}
    core |= {name: [] for name in _FACTORS}
    values = xr.apply_ufunc(
        _score_cases,
        *(without_open_factors(p).drop_vars("level", errors="ignore") for p in parts.values()),
        input_core_dims=[core.get(name, age) for name in parts],
        output_core_dims=[["column"]],
        kwargs={"names": list(parts), "layout": layout, "ages": starts, "chosen": chosen},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={
            "output_sizes": {"column": max(columns.stop for *_, columns in layout.columns())},
            "allow_rechunk": True,
        },
    )
    return layout, values


def _counted_rates(backtest: xr.Dataset) -> dict[str, xr.DataArray]:
    """Deaths over exposure in the years forecast, where both are positive and there are counts.

    The observed life table will not do, since its oldest ages are smoothed.
    """
    counts = counts_of(backtest)
    if counts is None or not {"origin", "horizon"} <= set(backtest.coords):
        return {}
    deaths, exposure = (counts[name].variable for name in ("deaths", "exposure"))
    rates = deaths.where(deaths > 0) / exposure.where(exposure > 0)
    years = backtest["origin"].variable.to_base_variable() + backtest["horizon"].variable
    rows = years.copy(
        data=counts.get_index("year").get_indexer(years.values.ravel()).reshape(years.shape)
    )
    return {"counted_mx": xr.DataArray(rates.isel(year=rows).where(rows >= 0))}


def _score_cases(
    *arrays: Floats, names: list[str], layout: _Layout, ages: Ints, chosen: slice
) -> Floats:
    """(..., column), NaN where the forecast failed or the year is unobserved."""
    parts = {name: a if ages.size else a[..., None] for name, a in zip(names, arrays, strict=True)}
    n_own = dict.fromkeys(parts, 1) | {"lower": 2, "upper": 2} | dict.fromkeys(_FACTORS, 0)
    scored = ~np.isnan(parts["point"] + parts["observed"]).any(axis=-1)
    picked = {
        name: np.broadcast_to(a, scored.shape + a.shape[a.ndim - n_own[name] :])[scored]
        for name, a in parts.items()
    }
    cases = Cases(ages, chosen, layout.levels, **picked)
    values = np.column_stack([metric.of_cases(cases) for _, metric, _ in layout.columns()])
    sheet = np.full((*scored.shape, values.shape[1]), np.nan)
    sheet[scored] = values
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
    """``counts``, whose computation gives the one warning about failed or implausible cases."""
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
