"""Fitting a standard table to a scheme: a percentage of it, an age rating, or a join of two."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.core.arguments import Numbers, aligned, as_argument, as_number
from xmort.core.labels import SELECT_AGES, in_one_chunk, shortlist, sort_labels
from xmort.core.recipe import Kind
from xmort.core.result import Data, DataT, Result
from xmort.core.table import ALWAYS_EXTRAPOLATED, Table
from xmort.errors import ForecastWarning, OptionError, warn
from xmort.io.vocabulary.words import sex_named
from xmort.kernels import open_group
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths, scaled_qx

# A factor from here on is a percentage that was not divided by 100.
_SURELY_PERCENT = 20
_LARGEST_SHIFT = 30
Adjustment = Numbers | Mapping[Any, float]
"""One value, or values by sex or by age."""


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
        A life table, counts or a forecast.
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

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="male")
    >>> float(table.mort.adjust(qx_factor=0.9).mort.life_expectancy(65))
    18.7
    """
    factor, shift = _labelled(qx_factor, "qx_factor", above=0), _labelled(age_shift, "age_shift")
    if (largest := float(factor.max())) >= _SURELY_PERCENT:
        raise OptionError(f"`qx_factor` is a fraction: for {largest:g}%, write {largest / 100:g}.")
    if abs(shift).max() > _LARGEST_SHIFT:
        raise OptionError(f"`age_shift` is in years, from -{_LARGEST_SHIFT} to {_LARGEST_SHIFT}.")

    def adjusted(table: Table) -> Table:
        if shift.any():
            require_single_ages(table, "`age_shift`")
        by_age = _by_age(factor, table, "qx_factor"), _by_age(shift, table, "age_shift")
        return _with_select_ages_shifted(table.remade(_adjusted_deaths, *by_age), shift)

    result = Result.parse(data, select=True).map_all(adjusted)
    # A backtest's life expectancies, such as e65_point, are those of the old tables.
    stale = [name for name in result.records if re.match(r"e\d+_", str(name))]
    result = replace(result, records=result.records.drop_vars(stale))
    arguments = {"qx_factor": factor, "age_shift": shift}
    recorded = {name: value if value.ndim else value.item() for name, value in arguments.items()}
    return result.then("adjust", recorded).to_xarray()


def splice(younger: Data, older: Data, age: int) -> Any:
    """Join two life tables, such as those of employees and of pensioners.

    Parameters
    ----------
    younger
        The life table, counts or forecast whose ``q`` hold below ``age``.
    older
        The one whose ``q`` hold from ``age`` on. Sexes, years and populations that both label must
        be the same. A table with no year serves for every year of a forecast.
    age
        The first age that is taken from ``older``.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        One life table, from the first age of ``younger`` to the open group of ``older``. If either
        is a forecast, so is the result: it is joined path by path, and in the observed years that
        both have.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="male")
    >>> joined = xmort.splice(table.mort.adjust(qx_factor=0.5), table, 65)
    >>> float(joined.mort.life_expectancy(65) - table.mort.life_expectancy(65))
    0.000
    """
    join = int(as_number(age, "age", whole=True))
    young, old = Result.parse(younger), Result.parse(older)
    if Kind.BACKTEST in (young.kind, old.kind):
        raise OptionError("A backtest cannot be spliced. Splice the tables, and then test them.")
    point = _spliced(young.point, old.point, join)
    if young.is_table and old.is_table:
        return point.to_xarray()
    main = max(old, young, key=lambda side: (side.has_paths, not side.is_table))
    paths, records = None, main.records.drop_dims("age", errors="ignore").assign_attrs(point.credit)
    if young.paths or old.paths:
        paths = _spliced(young.paths or young.point, old.paths or old.point, join)
    if young.has_paths and old.has_paths:
        records = _with_joint_simulation(records, young, old)
    training = _spliced_training(young, old, join)
    joined = Result(main.kind, point, paths, main.levels, training=training)
    joined = replace(joined, recipe=main.recipe, records=records).with_new_digest()
    return joined.then("splice", {"age": join}).to_xarray()


def _spliced(younger: Table, older: Table, join: int) -> Table:
    young_ages, old_ages = younger.ages, older.ages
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
        *(in_one_chunk(table.deaths, "age") for table in (younger, older)),
        input_core_dims=[["age"], ["age"]],
        output_core_dims=[["age"]],
        exclude_dims={"age"},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"age": len(ages)}},
    )
    source = joint_source(younger.source, older.source)
    return replace(older, deaths=deaths.assign_coords(age=ages), source=source)


def _spliced_training(young: Result, old: Result, join: int) -> Table | None:
    """The observed years that both sides have. A table with no year has them all."""
    first, second = (
        side.training if side.point.years.size else side.point for side in (young, old)
    )
    if first is None or second is None or not (first.years.size or second.years.size):
        return None
    if first.years.size and second.years.size:
        if not (shared := np.intersect1d(first.years, second.years)).size:
            return None
        first, second = first.sel(year=shared), second.sel(year=shared)
    return _spliced(first, second, join)


def _with_joint_simulation(records: xr.Dataset, young: Result, old: Result) -> xr.Dataset:
    """Paths that join two simulations are a third, which adds up with neither."""
    first, second = (side.records.get("simulation_id") for side in (young, old))
    if first is None or second is None or (first == second).all():
        return records
    warn(
        "The two forecasts were simulated independently, so the spliced paths understate the risk "
        "of a life that passes the join. Derive both sides from one forecast, with mort.adjust or "
        "mort.project.",
        ForecastWarning,
    )
    return records.assign(simulation_id=first.where(first == second, first ^ second))


def joint_source(*sources: str | None) -> str | None:
    """Whom to credit for something made from several sources."""
    return "; ".join(dict.fromkeys(filter(None, sources))) or None


def _labelled(value: Any, name: str, above: float = -np.inf) -> xr.DataArray:
    if isinstance(value, xr.Dataset):
        raise OptionError(f"`{name}` is a Dataset. Pass one variable, such as `credible_ratio`.")
    argument = as_argument(by_sex_or_age(value, name), name, above=above)
    if "year" in argument.dims:
        raise OptionError(f"`{name}` cannot vary by year. Apply improvements with mort.project.")
    return sort_labels(argument) if "age" in argument.dims else argument


def _by_age(values: xr.DataArray, table: Table, name: str) -> xr.DataArray:
    """The value of the band in which each of the table's ages lies."""
    values = values if "age" in values.dims else values.expand_dims(age=[0])
    bands = np.maximum(np.searchsorted(values["age"].values, table.ages, side="right") - 1, 0)
    values = for_populations(values, table, name).reset_coords(drop=True)
    return values.isel(age=bands).assign_coords(age=table.ages)


def _with_select_ages_shifted(table: Table, shift: xr.DataArray) -> Table:
    """A life that is rated older runs out of select rates at a younger age."""
    moves = (math.floor(shift.min()), math.ceil(shift.max()))
    coords = table.deaths.coords
    ends = {
        end: coords[end] - by for end, by in zip(SELECT_AGES, moves, strict=True) if end in coords
    }
    return replace(table, deaths=table.deaths.assign_coords(ends))


def _adjusted_deaths(
    deaths: Floats, open_factor: Floats, factor: Floats, shift: Floats, ages: Ints
) -> tuple[Floats, Floats]:
    """The deaths and the open-group factor. An early open group is adjusted year by year too."""
    qx, closes_early = qx_from_deaths(deaths), ages[-1] < ALWAYS_EXTRAPOLATED
    if closes_early:
        hazards = open_group.open_hazards(open_group.top_hazard(deaths, ages), ages, open_factor)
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


def _in_same_order(older: Table, younger: Table) -> Table:
    """``older`` with its labels in the order of ``younger``, which must have the same ones."""
    labelled = {*younger.deaths.coords} & {*older.deaths.coords}
    for dim in {*younger.dims, *older.dims, "sex", "year"} & labelled - {"age"}:
        first, second = (np.ravel(table.deaths[dim]).tolist() for table in (younger, older))
        if set(first) != set(second):
            raise OptionError(
                f"The tables differ in `{dim}`: the first has {shortlist(map(str, first))}, and "
                f"the second {shortlist(map(str, second))}. Select the same from both. To join "
                f"single ones all the same, drop a label with .squeeze().drop_vars({dim!r})."
            )
        if dim in older.dims and first != second:
            older = older.sel(**{str(dim): first})
    return older


def by_sex_or_age(value: Adjustment, name: str) -> Numbers:
    """A dict as a DataArray; anything else as it is."""
    if not isinstance(value, Mapping) or isinstance(value, xr.Dataset):
        return value
    if any(isinstance(each, Mapping) for each in value.values()):
        raise OptionError(f"To give `{name}` by both sex and age, pass a DataArray.")
    values = as_argument(list(value.values()), name).values
    if all(isinstance(key, str) for key in value):
        return xr.DataArray(values, {"sex": [sex_named(key) or key for key in value]})
    return xr.DataArray(values, {"age": list(value)})


def for_populations(values: xr.DataArray, base: Table, name: str) -> xr.DataArray:
    """``values`` at the table's sexes and populations. Those for the total serve either sex."""
    table = base.deaths
    if "sex" in values.coords and "sex" in table.coords:
        values = values if "sex" in values.dims else values.expand_dims("sex")
        if values["sex"].values.tolist() == ["total"]:
            values = values.squeeze("sex", drop=True)
        elif np.ravel(table["sex"]).tolist() == ["total"] and "total" not in values["sex"]:
            raise OptionError(
                f"The table is for both sexes together, and `{name}` for each apart. To get a "
                "result for each sex, drop the table's label with .squeeze().drop_vars('sex')."
            )
    return aligned(table, **{name: values.reset_coords(drop=True)})[name]


def require_single_ages(table: Table, what: str) -> None:
    if (np.diff(table.ages) != 1).any():
        raise OptionError(
            f"{what} needs single years of age, but these are in groups. Split them first with "
            "mort.ungroup()."
        )
