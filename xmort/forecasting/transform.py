"""``transform`` and its inverse, on labelled arrays."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from xmort.core.labels import (
    in_one_chunk,
    sort_labels,
)
from xmort.core.result import (
    Data,
    as_table,
)
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.models.descriptions import rebuild
from xmort.models.transforms import (
    NO_REPAIR,
    Transform,
    curve_attrs,
    forward,
    replace_zeros,
    resolve_transform,
)

# Beyond this, exp() is exactly 0: it stands for the infinite value of an age with no deaths.
_NO_DEATHS = 800.0


def transform(table: Data, transform: str | Transform = "cdf") -> xr.DataArray:
    """The transformed curves of a life table.

    Zeros that the transform cannot take are replaced, with a warning. Where an age has no deaths
    in any year, a curve can be infinite.

    Parameters
    ----------
    table
        Life-table deaths, or a Dataset of ``deaths`` and ``exposure``.
    transform
        ``"cdf"``, ``"cloglog"`` or ``"log-rate"``, whose curves leave out the open age group;
        ``"clr"``, ``"clr-weighted"`` or ``"alpha"``; or a :class:`Transform`.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> curve = xmort.transform(dx, "cdf")  # the logit of the share who have died
    >>> bool(curve.sel(age=70) < 0 < curve.sel(age=90))
    True
    """
    method = resolve_transform(transform)
    table = as_table(table).to_xarray()
    by_year = table if "year" in table.dims else table.expand_dims("year")
    labels = table.isel(age=slice(None if method.covers_open_group else -1))
    curves = xr.apply_ufunc(
        _forward,
        in_one_chunk(by_year, "year", "age"),
        input_core_dims=[["year", "age"]],
        output_core_dims=[["year", "point"]],
        kwargs={"method": method, "ages": table["age"].values},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"point": labels.sizes["age"]}},
        keep_attrs="drop",
    )
    curves = curves if "year" in table.dims else curves.squeeze("year")
    curves = curves.rename(point="age").assign_coords(labels.coords).transpose(*table.dims)
    first_age = int(table["age"][0])
    return curves.rename("curve").assign_attrs(curve_attrs(transform), first_age=first_age)


def inverse_transform(
    curves: xr.DataArray, transform: str | Transform | None = None
) -> xr.DataArray:
    """The life table that has these curves. Negative deaths are repaired, with a warning.

    Parameters
    ----------
    curves
        Curves by age, as :func:`transform` gives them.
    transform
        By default, the one that the curves record.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=2017, sex="female")
    >>> np.allclose(xmort.inverse_transform(xmort.transform(dx, "cdf")), dx)
    True
    """
    if not isinstance(curves, xr.DataArray):
        raise TableError(f"Curves are a DataArray by age, not a {type(curves).__name__}.")
    if transform is None:
        if "transform" not in curves.attrs:
            raise OptionError('These curves do not record their transform: name it, as in "cdf".')
        transform = rebuild(json.loads(curves.attrs["transform"]))
    method = resolve_transform(transform)
    curves = sort_labels(curves)
    ages = _ages_of_table(curves, method)
    deaths = xr.apply_ufunc(
        _inverse,
        in_one_chunk(curves, "age"),
        input_core_dims=[["age"]],
        output_core_dims=[["age"]],
        exclude_dims={"age"},
        kwargs={"method": method, "ages": ages},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"age": len(ages)}},
    )
    return Table.stored(deaths.assign_coords(age=ages).drop_attrs(deep=False)).to_xarray()


def _ages_of_table(curves: xr.DataArray, method: Transform) -> Ints:
    ages = curves["age"].values
    # A cumulative curve still counts the deaths at the ages that were sliced off.
    if (first_age := curves.attrs.get("first_age", ages[0])) < ages[0]:
        raise TableError(
            f"These curves have lost ages {first_age} to {ages[0] - 1}. Slice the life table "
            "instead, before transforming it or after inverting the whole curves."
        )
    if "age_width" not in curves.coords:
        widths = np.append(np.diff(ages), np.diff(ages)[-1] if len(ages) > 1 else 1)
    else:
        widths = curves["age_width"].values
        if (widths[:-1] != np.diff(ages)).any() or np.isinf(widths[-1]) != method.covers_open_group:
            raise TableError("These curves have lost ages, or come from another transform.")
    return ages if method.covers_open_group else np.append(ages, ages[-1] + int(widths[-1]))


def _forward(deaths: Floats, *, method: Transform, ages: Ints) -> Floats:
    curves, n_zeros = [], 0
    for series in deaths.reshape(-1, 1, *deaths.shape[-2:]):
        positive, replaced = replace_zeros(series, method.rejects_zeros)
        n_zeros += int(replaced.sum())
        with np.errstate(divide="ignore"):
            curves.append(forward(method, positive[0], ages))
    if n_zeros:
        warn(f"{n_zeros} zeros were replaced by half the smallest value at their age.", DataWarning)
    return np.reshape(curves, (*deaths.shape[:-1], -1))


def _inverse(curves: Floats, *, method: Transform, ages: Ints) -> Floats:
    known = ~np.isnan(curves).any(axis=-1)
    finite = np.nan_to_num(curves[known], posinf=_NO_DEATHS, neginf=-_NO_DEATHS)
    deaths = np.full((*known.shape, len(ages)), np.nan)
    if known.any():
        deaths[known] = method.inverse(finite, ages)
        if repaired := int((method.negative_deaths(finite) > NO_REPAIR).sum()):
            warn(f"{repaired} curves gave negative deaths, and were repaired.", DataWarning)
    return deaths
