"""Undoing xarray's harmless edits of a result, and noticing a replaced ``point``.

A forecast with intervals keeps two records. ``point_record`` is a copy of the point, and
``paths_record`` each path's share of deaths in the open group. Selections and means apply to the
records too, but assigning to a variable does not.
"""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xmort.core.labels import FACTOR_COORDS, in_one_chunk, narrowed_labels
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.kernels.arrays import Bools, Floats

RECORDS = ("point_record", "paths_record")
_INTERVALS = ("lower", "upper", "paths")
_REPLACED = "This forecast's `point` was replaced, but its intervals are those of the old point."
_ADVICE = (
    "To change a forecast with its intervals, call mort.adjust or mort.align on all of it. For "
    "the new point alone, use forecast.point."
)

_COUNTERS = ("status", "simulation_id", "n_repaired", "n_filled", "n_zeros")
# `reset_coords` turns these into variables.
_LABELS = ("year", "origin", "horizon", "age_width", *FACTOR_COORDS)
_AHEAD = {"year", "horizon", "path", "level"}
# The dimensions that each variable cannot have. `where`, `concat` and `unstack` spread it.
_FOREIGN_DIMS = {
    **{name: {"path", "level", "training_year"} for name in ("point", "point_record", "observed")},
    **{name: {"path", "training_year"} for name in ("lower", "upper")},
    **{f"ex_{name}": {"path", "level", "training_year", "age"} for name in ("point", "observed")},
    **{f"ex_{name}": {"path", "training_year", "age"} for name in ("lower", "upper")},
    "paths": {"level", "training_year"},
    "paths_record": {"level", "training_year", "age"},
    **{name: _AHEAD | {"origin"} for name in ("training", "deaths", "exposure", "weights")},
    **{n: {"path", "level", "training_year"} for n in ("open_factor", "observed_open_factor")},
    "paths_open_factor": {"level", "training_year"},
    "training_open_factor": _AHEAD | {"origin"},
    "year_weight": _AHEAD | {"age"},
    "ensemble_weight": _AHEAD | {"age", "training_year"},
    **{name: _AHEAD | {"age", "training_year"} for name in _COUNTERS},
    **{n: {"path", "level", "age", "training_year"} for n in ("hazard_multiplier", "target")},
}


def tidied(result: xr.Dataset) -> xr.Dataset:
    """A forecast or a backtest in the form in which it was made, whatever xarray did since.

    Years and ages are sorted, each variable has its own dimensions and type, and ``origin``,
    ``horizon`` and ``year`` are there if the rest implies them. Nothing lazy is computed.
    """
    if demoted := [name for name in _LABELS if name in result.data_vars]:
        result = result.set_coords(demoted)
    if narrowed := narrowed_labels(result):
        result = result.assign_coords(narrowed)
    indexes = result.indexes
    ordered = [dim for dim in ("year", "training_year", "age") if dim in indexes]
    if unsorted := [dim for dim in ordered if not indexes[dim].is_monotonic_increasing]:
        result = result.sortby(unsorted)
    restored = {}
    for name in map(str, result.variables):
        # A backtest's e0_point and e65_point are listed as ex_point.
        if (foreign_dims := _FOREIGN_DIMS.get(re.sub(r"^e\d+_", "ex_", name))) is None:
            continue
        variable = stored = result.variables[name]
        if foreign := [dim for dim in variable.dims if dim in foreign_dims]:
            variable = _without_copies(variable, foreign, name)
        if name == "weights" and _is_same_at_every_age(variable):
            variable = variable.isel(age=0)
        if name in _COUNTERS and variable.dtype.kind == "f":
            variable = variable.fillna(0).astype(np.int64)
        elif variable.dtype.kind == "f" and variable.dtype != np.float64:
            variable = variable.astype(float)
        if variable is not stored:
            restored[name] = variable
    result = _without_padding(result.assign(restored) if restored else result)
    return _without_stale_intervals(_with_dates(result))


def _is_same_at_every_age(variable: xr.Variable) -> bool:
    is_known = "age" in variable.dims and variable.chunks is None
    return is_known and variable.broadcast_equals(variable.isel(age=0))


def _without_copies(variable: xr.Variable, dims: Sequence[Hashable], name: str) -> xr.Variable:
    """The one value that ``variable`` has along ``dims``, where it is not masked."""

    def common(values: Floats) -> Floats:
        axes = tuple(range(-len(dims), 0))
        highest, lowest = np.fmax.reduce(values, axes), np.fmin.reduce(values, axes)
        if not (highest > lowest).any():
            return highest.astype(float)
        warn(
            f"`{name}` varies along `{dims[0]}`, as if different results had been joined, so it "
            "counts as missing. Join results along a new dimension, such as `scenario`.",
            DataWarning,
        )
        return np.full(highest.shape, np.nan)

    return xr.apply_ufunc(
        common,
        in_one_chunk(xr.DataArray(variable), *dims).variable,
        input_core_dims=[dims],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=True,
    )


def _without_padding(result: xr.Dataset) -> xr.Dataset:
    """A forecast that was selected from several keeps the others' years, as empty ones."""
    coords = result.coords.variables
    horizon, origin = coords.get("horizon"), coords.get("origin")
    if horizon is None or origin is None or origin.ndim or horizon.dims != ("year",):
        return result
    if horizon.dtype.kind == "f":
        result = result.isel(year=horizon.notnull().values)
        result = result.assign_coords(horizon=result["horizon"].variable.astype(np.int64))
    # A forecast that is being scored has the counts of what happened later.
    has_history = "training_year" in result.indexes and "observed" not in result
    if has_history and (later := coords["training_year"] > origin).any():
        result = result.isel(training_year=~later.values)
    return result


def _with_dates(result: xr.Dataset) -> xr.Dataset:
    """Put back what ``reset_coords`` drops."""
    coords = result.coords.variables
    if "year" not in coords and {"origin", "horizon"} <= coords.keys():
        origin, horizon = (coords[name].to_base_variable() for name in ("origin", "horizon"))
        return result.assign_coords(year=origin + horizon) if "observed" in result else result
    if "origin" not in coords and {"year", "training_year"} <= result.indexes.keys():
        last, years = coords["training_year"].values[-1:], coords["year"].values
        if last.size and "observed" not in result:
            return result.assign_coords(origin=last[0], horizon=("year", years - last))
    return result


def with_records(forecast: xr.Dataset) -> xr.Dataset:
    """Record that the point and the intervals of ``forecast`` belong together."""
    forecast = forecast.drop_vars(RECORDS, errors="ignore")
    if "lower" in forecast or "paths" in forecast:
        attrs: dict[str, object] = {"long_name": "the point forecast to which the intervals belong"}
        forecast["point_record"] = _copy(forecast["point"].variable, attrs)
    if "paths" in forecast:
        attrs = {"long_name": "each path's deaths at one age", "age": int(forecast["age"][-1])}
        forecast["paths_record"] = _copy(forecast["paths"].variable.isel(age=-1), attrs)
    return forecast


def _without_stale_intervals(result: xr.Dataset) -> xr.Dataset:
    """``result``, less its paths and bounds if its point was replaced and they were not.

    That gives a warning. Lazy intervals cannot be left out, so they raise when they are computed.
    """
    held = [name for name in _INTERVALS if name in result]
    if not (held and "point_record" in result and "point" in result):
        return result
    point, record = result["point"].variable, result["point_record"].variable
    if point.chunks is not None and getattr(record.data, "name", None) == point.data.name:
        return result
    stale = _differs(point, record, "age")
    if stale.chunks is None and not stale.values.any():
        return result
    stale = stale & ~_paths_replaced(result)
    if stale.chunks is not None:
        message = f"{_REPLACED} {_ADVICE}"
        return result.assign({n: refusing(result[n].variable, stale, message) for n in held})
    if not stale.values.any():
        # The paths were changed too, and only the bounds that were stored with them are old.
        return result.drop_vars(["lower", "upper"], errors="ignore")
    warn(f"{_REPLACED} They are left out. {_ADVICE}", ForecastWarning)
    return result.drop_vars([*held, *RECORDS, "level", "path"], errors="ignore")


def _copy(values: xr.Variable, attrs: dict[str, object]) -> xr.Variable:
    data = values.data.copy() if values.chunks is None else values.data
    return xr.Variable(values.dims, data, attrs)


def _paths_replaced(result: xr.Dataset) -> xr.Variable:
    if "paths" in result and "paths_record" in result:
        record, ages = result["paths_record"].variable, np.ravel(result["age"].values)
        if record.attrs.get("age") == ages[-1]:
            paths = result["paths"].variable.isel(age=-1, missing_dims="ignore")
            return _differs(paths, record, "path")
    return xr.Variable((), False)


def _differs(values: xr.Variable, record: xr.Variable, along: str) -> xr.Variable:
    different = abs(values - record) > 1e-6 * abs(record) + 1e-300
    return different.any(along) if along in different.dims else different


def refusing(values: xr.Variable, faults: xr.Variable, message: str) -> xr.Variable:
    """Lazy ``values`` that raise when they are computed, if any of the lazy ``faults`` is true."""

    def zeros(faults: Bools) -> Floats:
        if faults.any():
            raise OptionError(message)
        return np.zeros(faults.shape)

    guard = xr.apply_ufunc(zeros, faults, dask="parallelized", output_dtypes=[float])
    return values.copy(data=(values + guard.sum(set(guard.dims) - set(values.dims))).data)


def warning_when(faults: xr.Variable, message: str) -> xr.Variable:
    """A zero to add to a result. It warns, once computed, if any of ``faults`` is true."""

    def zero(is_faulty: Bools) -> Floats:
        if is_faulty:
            warn(message, DataWarning)
        return np.zeros(())

    return xr.apply_ufunc(zero, faults.any(), dask="parallelized", output_dtypes=[float])
