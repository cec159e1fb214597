"""Fitting a standard table to a scheme: a percentage of it, an age rating, or a join of two."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis.matching import (
    Adjustment,
    by_sex_or_age,
    for_populations,
    require_single_ages,
)
from xmort.core.arguments import as_argument, as_number
from xmort.core.labels import in_one_chunk, shortlist
from xmort.errors import OptionError
from xmort.kernels import open_group
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths, scaled_qx
from xmort.schema.open_group import (
    ALWAYS_EXTRAPOLATED,
    keeps_own_rate,
    open_factor,
    with_open_factor,
    without_open_factors,
)
from xmort.schema.table import as_life_table, credit_of, label_table, sort_labels
from xmort.untyped.apply import DataT, with_new_ages

# A factor from here on is a percentage that was not divided by 100.
_SURELY_PERCENT = 20
_LARGEST_SHIFT = 30


def adjust(
    data: DataT,
    *,
    qx_factor: Adjustment = 1.0,
    age_shift: Adjustment = 0,
) -> DataT:
    """Take a percentage of a table, or rate its ages: ``qx_factor * q(x + age_shift)``.

    The result is at most 1, and a ``q`` of 1 stays 1. Ages that a shift takes below the table get
    its youngest ``q``.

    Parameters
    ----------
    data
        A life table or a forecast.
    qx_factor
        0.95 for 95% of the table. It may be a dict by sex or by age, or a DataArray by either or
        both, such as the ``credible_ratio`` of :func:`experience`. Each age starts a band, and
        the first band also covers younger ages.
    age_shift
        -1 treats each life as a year younger. It may vary in the same ways. A fraction of a year
        is interpolated linearly.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        The adjusted table, at the same ages. For a forecast, each path and each observed year is
        adjusted, and the bounds are found again; bounds that have no paths are left out.
    """
    factor, shift = _labelled(qx_factor, "qx_factor", above=0), _labelled(age_shift, "age_shift")
    if (largest := float(factor.max())) >= _SURELY_PERCENT:
        raise OptionError(f"`qx_factor` is a fraction: for {largest:g}%, write {largest / 100:g}.")
    if abs(shift).max() > _LARGEST_SHIFT:
        raise OptionError(f"`age_shift` is in years, from -{_LARGEST_SHIFT} to {_LARGEST_SHIFT}.")
    return with_new_ages(data, partial(_adjusted, factor=factor, shift=shift), "adjust")


def splice(younger: xr.DataArray, older: xr.DataArray, age: int) -> xr.DataArray:
    """Join two life tables, such as those of employees and of pensioners.

    Parameters
    ----------
    younger
        The table whose ``q`` hold below ``age``.
    older
        The table whose ``q`` hold from ``age`` on. Sexes, years and populations that both tables
        label must be the same.
    age
        The first age that is taken from ``older``.

    Returns
    -------
    xarray.DataArray
        One life table, from the first age of ``younger`` to the open group of ``older``.
    """
    join = int(as_number(age, "age", whole=True))
    younger, older = as_life_table(younger), as_life_table(older)
    young_ages, old_ages = younger["age"].values, older["age"].values
    if join not in young_ages[1:] or join not in old_ages:
        raise OptionError(
            f"Cannot splice at age {join}: the first table has rates from {young_ages[0]} to "
            f"{young_ages[-1] - 1}, and the second starts at {old_ages[0]} and closes at "
            f"{old_ages[-1]}. Give the table for the younger ages first, and an age at which a "
            "group starts in both."
        )
    older = _in_same_order(older, younger)
    below, start = young_ages < join, old_ages.tolist().index(join)
    ages = np.append(young_ages[below], old_ages[start:])

    def joined(young: Floats, old: Floats) -> Floats:
        leading = np.broadcast_shapes(young.shape[:-1], old.shape[:-1])
        parts = qx_from_deaths(young)[..., below], qx_from_deaths(old)[..., start:]
        qx = np.concatenate([np.broadcast_to(q, (*leading, q.shape[-1])) for q in parts], axis=-1)
        return np.where(np.isnan(qx).any(axis=-1, keepdims=True), np.nan, deaths_from_qx(qx))

    deaths = xr.apply_ufunc(
        joined,
        *(in_one_chunk(without_open_factors(table), "age") for table in (younger, older)),
        input_core_dims=[["age"], ["age"]],
        output_core_dims=[["age"]],
        exclude_dims={"age"},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"age": len(ages)}},
    )
    table = label_table(deaths.assign_coords(age=ages))
    table = with_open_factor(table, open_factor(older), own_rate=keeps_own_rate(older))
    return table.assign_attrs(joint_credit(younger, older))


def joint_credit(*parts: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """The ``source`` attribute of something made from several sources."""
    sources = dict.fromkeys(source for part in parts for source in credit_of(part).values())
    return {"source": "; ".join(sources)} if sources else {}


def _labelled(value: Any, name: str, above: float = -np.inf) -> xr.DataArray:
    if isinstance(value, xr.Dataset):
        raise OptionError(f"`{name}` is a Dataset. Pass one variable, such as `credible_ratio`.")
    argument = as_argument(by_sex_or_age(value, name), name, above=above)
    if "year" in argument.dims:
        raise OptionError(f"`{name}` cannot vary by year. Apply improvements with mort.project.")
    return sort_labels(argument) if "age" in argument.dims else argument


def _by_age(values: xr.DataArray, table: xr.DataArray, name: str) -> xr.DataArray:
    """The value of the band in which each of the table's ages lies."""
    ages = table["age"].values
    values = values if "age" in values.dims else values.expand_dims(age=[0])
    bands = np.maximum(np.searchsorted(values["age"].values, ages, side="right") - 1, 0)
    values = for_populations(values, table, name).reset_coords(drop=True)
    return values.isel(age=bands).assign_coords(age=ages)


def _adjusted(table: xr.DataArray, factor: xr.DataArray, shift: xr.DataArray) -> xr.DataArray:
    if shift.any():
        require_single_ages(table, "`age_shift`")
    deaths, of_open_group = xr.apply_ufunc(
        _adjusted_deaths,
        in_one_chunk(without_open_factors(table), "age"),
        open_factor(table),
        _by_age(factor, table, "qx_factor"),
        _by_age(shift, table, "age_shift"),
        input_core_dims=[["age"], [], ["age"], ["age"]],
        output_core_dims=[["age"], []],
        kwargs={"ages": table["age"].values},
        dask="parallelized",
        output_dtypes=[float, float],
    )
    adjusted = with_open_factor(label_table(deaths), of_open_group, own_rate=keeps_own_rate(table))
    return adjusted.assign_attrs(credit_of(table))


def _adjusted_deaths(
    deaths: Floats, of_open_group: Floats, factor: Floats, shift: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """The deaths and the open-group factor. An early open group is adjusted year by year too."""
    qx, closes_early = qx_from_deaths(deaths), ages[-1] < ALWAYS_EXTRAPOLATED
    if closes_early:
        hazards = open_group.open_hazards(open_group.top_hazard(deaths, ages), ages, of_open_group)
        qx = np.concatenate([qx[..., :-1], -np.expm1(-hazards)], axis=-1)
    band = np.minimum(np.arange(qx.shape[-1]), len(ages) - 1)
    if shift.any():
        qx = _shifted(qx, shift[..., band])
    qx = scaled_qx(qx, factor[..., band])
    leading = np.broadcast_shapes(qx.shape[:-1], shift.shape[:-1])
    qx = np.broadcast_to(qx, (*leading, len(band)))
    changed = deaths_from_qx(qx[..., : len(ages)])
    if not closes_early:
        return changed, np.ones(leading)
    expectancy = 0.5 + np.cumprod(1 - qx[..., len(ages) - 1 : -1], axis=-1).sum(axis=-1)
    return changed, np.nan_to_num(open_group.factor_for(changed, expectancy, ages), nan=1.0)


def _shifted(qx: Floats, shift: Floats) -> Floats:
    position = np.clip(np.arange(qx.shape[-1]) + shift, 0, qx.shape[-1] - 1)
    shape = np.broadcast_shapes(qx.shape, position.shape)
    below, above = (
        np.take_along_axis(np.broadcast_to(qx, shape), np.broadcast_to(at.astype(int), shape), -1)
        for at in (np.floor(position), np.ceil(position))
    )
    return below + position % 1 * (above - below)


def _in_same_order(older: xr.DataArray, younger: xr.DataArray) -> xr.DataArray:
    """``older`` with its labels in the order of ``younger``, which must have the same ones."""
    shared = {*younger.dims, *older.dims, "sex", "year"} & {*younger.coords} & {*older.coords}
    for dim in shared - {"age"}:
        first, second = (np.ravel(table[dim]).tolist() for table in (younger, older))
        if set(first) != set(second):
            raise OptionError(
                f"The tables differ in `{dim}`: the first has {shortlist(map(str, first))}, and "
                f"the second {shortlist(map(str, second))}. Select the same from both. To join "
                f"single ones all the same, drop a label with .squeeze().drop_vars({dim!r})."
            )
        if dim in older.dims:
            older = older.sel({dim: first})
    return older
