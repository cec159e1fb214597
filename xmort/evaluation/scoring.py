"""``evaluate``: a backtest's errors by horizon."""

import re
from collections.abc import Hashable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmort.errors import OptionError
from xmort.evaluation.metrics import OF_DEATHS, OF_QUANTITIES, Cases, Metric
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.kernels.arrays import Floats, Ints
from xmort.schema.chunks import in_one_chunk, with_loaded_labels
from xmort.schema.table import check_age_groups


def evaluate(backtest: xr.Dataset, *, common_cases: bool = False) -> xr.Dataset:
    """Score a backtest, averaging each metric over the origins at each horizon.

    Parameters
    ----------
    backtest
        What :func:`backtest` returned, or a selection from it. If it is lazy, so is the result.
    common_cases
        Use only the cases that every model completed, as a ranking must.

    Returns
    -------
    xarray.Dataset
        ``kld``, ``jsd``, ``kullback_leibler``, ``jensen_shannon``, ``ex_rmsfe`` and ``ex_mafe``;
        by ``level``, ``coverage``, ``cpd`` and ``interval_score``; for each of the backtest's
        quantities, ``e65_bias``, ``e65_mafe``, ``e65_coverage`` and so on; and ``n_origins``, the
        number of forecasts behind each figure. Nothing is scaled.
    """
    backtest = _checked(backtest)
    if "origin" in backtest.coords.keys() - backtest.dims:
        backtest = backtest.drop_vars("year", errors="ignore").expand_dims("origin")
    if "origin" not in backtest.dims:
        raise OptionError("Only a backtest can be evaluated: it needs its `origin` dimension.")
    sheets = _sheets(backtest)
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
    return result.assign_attrs(backtest.attrs, xmort_kind="evaluation")


def case_metrics(backtest: xr.Dataset) -> xr.Dataset:
    """Each metric for each forecast, before it is averaged over origins and finished."""
    backtest = _checked(backtest)
    variables = [layout.variables(sheet) for layout, sheet in _sheets(backtest)]
    return _labelled({name: v for sheet in variables for name, v in sheet.items()}, backtest)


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
    if not isinstance(backtest, xr.Dataset) or not {"point", "observed"} <= set(backtest):
        raise OptionError("Only a backtest can be evaluated: it needs `point` and `observed`.")
    if "age" not in backtest["point"].dims:
        raise OptionError(
            "Only deaths by age can be evaluated. To score life expectancy, give the backtest "
            'quantities=["e0", "e65"].'
        )
    if not backtest.get_index("age").is_monotonic_increasing:
        backtest = backtest.sortby("age")
    check_age_groups(with_loaded_labels(backtest["point"]))
    return backtest


def _sheets(backtest: xr.Dataset) -> list[tuple[_Layout, xr.DataArray]]:
    found = (re.fullmatch(r"(e\d+_)observed", str(name)) for name in backtest)
    return [_sheet(backtest, prefix) for prefix in ["", *(match[1] for match in found if match)]]


def _sheet(backtest: xr.Dataset, prefix: str) -> tuple[_Layout, xr.DataArray]:
    bounded = {f"{prefix}lower", f"{prefix}upper"} <= set(backtest)
    parts = [
        backtest[prefix + name]
        for name in ("point", "observed", "lower", "upper")[: 2 + 2 * bounded]
    ]
    parts[2:] = [part if "level" in part.dims else part.expand_dims("level") for part in parts[2:]]
    levels = parts[2]["level"].values.astype(float) if bounded else np.empty(0)
    layout = _Layout(prefix, levels)
    age = [] if prefix else ["age"]
    values = xr.apply_ufunc(
        _score_cases,
        *(part.drop_vars("level", errors="ignore") for part in parts),
        input_core_dims=[age, age, ["level", *age], ["level", *age]][: len(parts)],
        output_core_dims=[["column"]],
        kwargs={"layout": layout, "ages": backtest["age"].values[: None if age else 0]},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={
            "output_sizes": {"column": max(columns.stop for *_, columns in layout.columns())},
            "allow_rechunk": True,
        },
    )
    return layout, values


def _score_cases(*parts: Floats, layout: _Layout, ages: Ints) -> Floats:
    """(..., column), NaN where the forecast failed or the year is unobserved."""
    point, observed, *bounds = parts if ages.size else (part[..., None] for part in parts)
    point, observed = np.broadcast_arrays(point, observed)
    scored = ~np.isnan(point + observed).any(axis=-1)
    bounds = [np.broadcast_to(b, (*scored.shape, *b.shape[-2:]))[scored] for b in bounds]
    cases = Cases(point[scored], observed[scored], *bounds, ages=ages, levels=layout.levels)
    values = np.column_stack([metric.of_cases(cases) for _, metric, _ in layout.columns()])
    sheet = np.full((*scored.shape, values.shape[1]), np.nan)
    sheet[scored] = values
    return sheet


def _average(sheet: Floats, *, layout: _Layout, common: bool) -> tuple[Floats, Ints]:
    """Finished means and counts over origins, from (..., [model,] origin, column)."""
    scored = ~np.isnan(sheet[..., 0])
    if common:
        scored &= scored.all(axis=-2, keepdims=True)
    counts = scored.sum(axis=-1)
    with np.errstate(invalid="ignore"):
        means = np.where(scored[..., None], sheet, 0).sum(axis=-2) / counts[..., None]
    for _, metric, columns in layout.columns():
        means[..., columns] = metric.finish(means[..., columns], layout.levels)
    return means, counts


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
    order = [dim for dim in backtest["point"].dims if dim in result.dims and dim != "horizon"]
    return result.transpose(*order, "level", ..., missing_dims="ignore")
