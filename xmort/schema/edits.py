"""Noticing that a forecast's ``point`` was replaced, so that it is not given the old intervals.

A forecast with intervals keeps two records. ``point_record`` is a copy of the point, and
``paths_record`` each path's share of deaths in the open group. Selections and means apply to the
records too, but assigning to a variable does not.
"""

import numpy as np
import xarray as xr

from xmort.errors import ForecastWarning, OptionError, warn
from xmort.kernels.arrays import Bools, Floats

RECORDS = ("point_record", "paths_record")
_INTERVALS = ("lower", "upper", "paths")
_REPLACED = "This forecast's `point` was replaced, but its intervals are those of the old point."
_ADVICE = (
    "To change a forecast with its intervals, call mort.adjust or mort.align on all of it. For "
    "the new point alone, use forecast.point."
)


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


def without_stale_intervals(result: xr.Dataset) -> xr.Dataset:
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
        zeros = xr.apply_ufunc(_refuse, stale, dask="parallelized", output_dtypes=[float])
        own = {name: result[name].variable for name in held}
        guarded = {name: v + zeros.sum(set(zeros.dims) - set(v.dims)) for name, v in own.items()}
        return result.assign({name: own[name].copy(data=guarded[name].data) for name in held})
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


def _refuse(stale: Bools) -> Floats:
    if stale.any():
        raise OptionError(f"{_REPLACED} {_ADVICE}")
    return np.zeros(stale.shape)
