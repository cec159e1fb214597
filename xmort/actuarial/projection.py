"""Projecting a base table with a scale, a flat rate or the paths of a forecast."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import (
    Adjustment,
    adjust,
    by_sex_or_age,
    for_populations,
    joint_source,
    require_single_ages,
)
from xmort.actuarial.by_status import STATED_YEARS
from xmort.actuarial.scales import (
    checked_scale,
    from_common_start,
    interpolation,
    parse_forecast,
    scale_of,
)
from xmort.core.arguments import as_number
from xmort.core.labels import in_one_chunk, shortlist, spans
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result, as_table
from xmort.core.table import Table
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths, scaled_qx
from xmort.memory import require_memory

# By default the youngest age can be priced this long after the last known year, and up to 2050.
_YEARS_AHEAD, _PRICED_UNTIL = 20, 2050
_CARRIED = ("simulation_id", "status", "year_weight")
_LONGEST = 500
# A shorter forecast leaves out much of the risk of a pensioner's annuity.
_AMPLE_HORIZON = 30
_AMPLE_OPEN_AGE = 95
# A path's level is its median over this many years.
_SETTLED_YEARS = 5
# Working arrays of the result's size that exist at once.
_SCALE_COPIES, _PATH_COPIES = 5, 2


def project(
    table: Data,
    improvements: Adjustment | xr.Dataset,
    *,
    base_year: int | None = None,
    to_year: int | None = None,
    risk: xr.Dataset | None = None,
) -> Data:
    """Make a generational table: ``q(x, t) = q(x, t - 1) * (1 - s(x, t))`` after the base year.

    The last year and the end ages of the improvements ``s`` continue, and a ``q`` of 1 stays 1.

    Parameters
    ----------
    table
        The base table by single age, or its deaths and exposures.
    improvements
        A flat rate such as 0.015, or a dict of them by sex or by age; a scale by any of ``sex``,
        ``year`` and ``age``, linear between its ages and years; or a forecast. A forecast gives its
        :func:`improvement_scale`, so the base year may be one of its observed years. Each path then
        moves ``q`` by its ratio to the point forecast. After the forecast's last year, that ratio
        spreads as a random walk would.
    base_year
        The year whose mortality ``table`` is. By default its ``year``, if it has just one. Of
        several years it picks one, and a scale leaves the earlier ones in the result.
    to_year
        The last year. By default, late enough to price every age up to 2050, and for 20 years
        after the base year and the start of a forecast.
    risk
        A forecast with paths, beside a scale or a flat rate. The scale gives the central rates,
        and each path moves them by its ratio to the point forecast.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Life tables from the base year on. With a forecast or ``risk``, a Dataset of ``point``,
        ``paths`` and their bounds, which can be priced, plotted and saved as the forecast can.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017, sex="male")
    >>> basis = table.mort.project(0.015)
    >>> float(basis.mort.annuity(65, rate=0.03, year=2025))
    14.2
    """
    tables = as_table(table, select=True)
    require_single_ages(tables, "A projection")
    if "birth_year" in tables.deaths.coords:
        raise OptionError(
            "This is a cohort's table, which has the improvements of its own lifetime already. "
            "Price it as it is, or project the table of one calendar year."
        )
    tables = tables.drop_labels("origin", "horizon")
    base, first = _base_of(tables, base_year)
    if isinstance(improvements, xr.Dataset):
        if risk is not None:
            raise OptionError("`risk` goes with a scale. A forecast has paths of its own.")
        return _with_forecast(base, parse_forecast(improvements), first, to_year).to_xarray()
    forecast = None if risk is None else _parse_risk(risk)
    years = _years(base, first, first if forecast is None else forecast.point.years[0], to_year)
    source = joint_source(base.source, getattr(improvements, "attrs", {}).get("source"))
    projected = replace(_with_scale(base, checked_scale(improvements), years), source=source)

    def with_earlier_years(later: Table) -> Table:
        if len(tables.years) < 2 or first == tables.years[0]:
            return later
        both = Table.concat([tables.sel(year=slice(None, first - 1)), later], "year")
        return replace(both, deaths=both.deaths.transpose(*later.dims), source=later.source)

    if forecast is None:
        return with_earlier_years(projected).to_xarray()
    _warn_of_short_reach(base, forecast, years, gives_scale=False)
    source = joint_source(source, (forecast.training or forecast.point).source)
    basis = _with_paths(replace(projected, source=source), forecast, risk_only=True)
    return basis.map(with_earlier_years).to_xarray()


def basis_from(
    data: Data,
    *,
    base: Data | None = None,
    base_year: int | None = None,
    qx_factor: Adjustment | None = None,
    age_shift: Adjustment | None = None,
    to_year: int | None = None,
    risk: Any = None,
) -> Data:
    """``base``, adjusted and then projected with ``data``; without one, ``data`` adjusted."""
    if base is None and base_year is not None:
        raise OptionError("`base_year` is the year of `base`: give both.")
    adjustments = {"qx_factor": qx_factor, "age_shift": age_shift}
    changes = {name: value for name, value in adjustments.items() if value is not None}
    parts = data, base, *(by_sex_or_age(value, name) for name, value in changes.items())
    if {"female", "male"} in map(_sexes, parts):
        data, base = _without_total(data), _without_total(base)
    if base is None:
        return adjust(data, **changes) if changes else data  # type: ignore[type-var]
    table = adjust(base, **changes) if changes else base  # type: ignore[type-var]
    return project(table, data, base_year=base_year, to_year=to_year, risk=risk)


def _base_of(table: Table, base_year: int | None) -> tuple[Table, int]:
    years = table.years.tolist()
    if STATED_YEARS in table.deaths.coords:
        stated = table.deaths[STATED_YEARS].to_series().items()
        cause = (
            f"The tables are of different years ({shortlist(f'{s} {y}' for s, y in stated if y)}). "
            "To keep these, project each table by itself."
        )
        if base_year is None:
            raise OptionError(f"{cause} To take all for one year, give `base_year`.")
        warn(f"{cause} All are taken for {base_year}.", DataWarning)
        table = table.drop_labels(STATED_YEARS)
    if base_year is None and len(years) != 1:
        raise OptionError(
            f"Say which year's mortality the table is, with `base_year`. Its years are: "
            f"{spans(years) or 'none'}."
        )
    year = years[0] if base_year is None else int(as_number(base_year, "base_year", whole=True))
    if len(years) > 1 and year not in years:
        raise OptionError(f"The table has no year {year} to project; it has {spans(years)}.")
    return table.isel({"year": years.index(year) if len(years) > 1 else 0}).drop_labels(
        "year"
    ), year


def _years(base: Table, first: int, latest_known: int, to_year: int | None) -> Ints:
    if to_year is None:
        latest_start = max(max(first, latest_known) + _YEARS_AHEAD, _PRICED_UNTIL)
        last = latest_start + int(np.ptp(base.ages))
    else:
        last = int(as_number(to_year, "to_year", whole=True))
    if not first <= last <= first + _LONGEST:
        raise OptionError(
            f"Cannot project from {first} to {last}. `base_year` and `to_year` are calendar years, "
            f"in that order and at most {_LONGEST} apart."
        )
    return np.arange(first, last + 1)


def _with_scale(base: Table, scale: xr.DataArray, years: Ints) -> Table:
    scale = for_populations(scale, base, "improvements").reset_coords(drop=True)
    if "year" not in scale.dims:
        scale = scale.expand_dims(year=years[:1])
    if (start := int(scale["year"][0])) > years[0] + 1:
        raise OptionError(
            f"The improvements start in {start}, but a base year of {years[0]} needs them from "
            f"{years[0] + 1}. Use a scale or data that go further back, or first project the "
            f"table to {start - 1} at a flat rate."
        )
    _check_memory(base.deaths, scale, len(years), _SCALE_COPIES)
    over_ages = interpolation(base.ages, scale["age"].values)
    over_years = interpolation(years, scale["year"].values)
    needed = over_years[1:].any(axis=0) | over_years[-1].astype(bool)

    def projected(deaths: Floats, rates: Floats) -> Floats:
        remaining: Floats = 1 - over_years[:, needed] @ rates[..., needed, :] @ over_ages.T
        # The base year's factor is 1, or NaN for a population whose improvements are missing.
        remaining[..., 0, :] = 1 + 0 * remaining[..., -1, :]
        return _scaled(qx_from_deaths(deaths)[..., None, :], remaining.cumprod(axis=-2))

    deaths = xr.apply_ufunc(
        projected,
        in_one_chunk(base.deaths, "age"),
        in_one_chunk(scale, "year", "age").rename(year="scale_year", age="scale_age"),
        input_core_dims=[["age"], ["scale_year", "scale_age"]],
        output_core_dims=[["year", "age"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"year": len(years)}},
    )
    return replace(base, deaths=deaths.assign_coords(year=years))


def _parse_risk(risk: xr.Dataset) -> Result:
    if kind_of(risk) in (Kind.FORECAST, Kind.PROJECTION):
        forecast = parse_forecast(risk)
        if forecast.has_paths:
            return forecast
    raise OptionError("`risk` takes a whole forecast that has kept its paths.")


def _with_forecast(base: Table, forecast: Result, first: int, to_year: int | None) -> Result:
    scale = scale_of(forecast)
    source = joint_source(base.source, scale.attrs.get("source"))
    years = _years(base, first, int(forecast.point.years[0]), to_year)
    _warn_of_short_reach(base, forecast, years, gives_scale=True)
    point = _with_scale(base, scale if scale.chunks else from_common_start(scale), years)
    return _with_paths(replace(point, source=source), forecast)


def _with_paths(point: Table, forecast: Result, **recorded: Any) -> Result:
    """A basis whose paths vary around ``point`` as the forecast's do around its own."""
    first, last = point.years[[0, -1]].tolist()
    # The forecast's origin, and whatever was selected from it, label the basis too.
    selected = {name: c for name, c in forecast.point.deaths.coords.variables.items() if not c.ndim}
    labels = {name: label for name, label in selected.items() if name not in point.deaths.coords}
    point, paths = replace(point, deaths=point.deaths.assign_coords(labels)), None
    if forecast.paths is not None:
        central, drawn = (
            for_populations(table.deaths, point, "risk" if recorded else "improvements")
            for table in (forecast.point, forecast.paths)
        )
        # A scale may lack the forecast's sexes or populations.
        lacking = {dim: central[dim].values for dim in central.dims if dim not in point.dims}
        point = replace(point, deaths=point.deaths.expand_dims(lacking))
        _check_memory(point.deaths, drawn, len(point.years), _PATH_COPIES)
        paths = replace(point, deaths=_along_paths(point.deaths, central, drawn))
    carried = {
        name: for_populations(forecast.records[name], point, name).reset_coords(drop=True)
        for name in _CARRIED
        if name in forecast.records
    }
    recipe = replace(forecast.recipe, settings={**forecast.recipe.settings, "base_year": first})
    records = xr.Dataset(carried, attrs=forecast.records.attrs | point.credit)
    basis = Result(forecast.kind, point, paths, forecast.levels, recipe=recipe, records=records)
    return basis.then("project", {"base_year": first, "to_year": last, **recorded})


def _along_paths(central: xr.DataArray, point: xr.DataArray, paths: xr.DataArray) -> xr.DataArray:
    """``central`` with each ``q`` multiplied by a path's ratio to the point forecast."""
    years, forecast_years = central["year"].values, point["year"].values
    rows, n_rows = years - forecast_years[0], len(forecast_years)
    last_rows = range(max(n_rows - _SETTLED_YEARS, 0), n_rows)
    base_rows = range(rows[0] - _SETTLED_YEARS // 2, rows[0] + _SETTLED_YEARS // 2 + 1)
    columns = np.clip(central["age"].values - point["age"].values[0], 0, point.sizes["age"] - 2)

    def moved(central: Floats, point: Floats, paths: Floats) -> Floats:
        leading = np.broadcast_shapes(central.shape[:-2], paths.shape[:-2])
        deaths = np.empty((*leading, *central.shape[-2:]))

        def ratio(row: int) -> Floats:
            if row >= n_rows:
                return final ** np.sqrt((row + 1) / (np.mean(last_rows) + 1))
            expected, drawn = (qx_from_deaths(d[..., max(row, 0), :]) for d in (point, paths))
            is_drawn = (expected != 0) & (row >= 0)
            return np.divide(drawn, expected, out=np.ones(drawn.shape), where=is_drawn)

        # Medians, so that no single year's noise or pandemic is carried on.
        final = np.median([ratio(row) for row in last_rows], axis=0)
        at_base = np.median([ratio(row) for row in base_rows], axis=0) if rows[0] > 0 else 1.0
        at_base = np.where(at_base == 0, 1, at_base)
        for year, row in enumerate(rows):
            table = central[..., year, :]
            if year and row >= 0:
                table = _scaled(qx_from_deaths(table), (ratio(row) / at_base)[..., columns])
            deaths[..., year, :] = table
        return deaths

    renamed = {"year": "forecast_year", "age": "forecast_age"}
    return xr.apply_ufunc(
        moved,
        in_one_chunk(central, *renamed),
        *(
            in_one_chunk(t.reset_coords(drop=True), *renamed).rename(renamed)
            for t in (point, paths)
        ),
        input_core_dims=[[*renamed], [*renamed.values()], [*renamed.values()]],
        output_core_dims=[[*renamed]],
        dask="parallelized",
        output_dtypes=[float],
    )


def _check_memory(
    table: xr.DataArray, improvements: xr.DataArray, n_years: int, copies: int
) -> None:
    """Refuse a projection that does not fit in memory; of a lazy one, each task must fit."""
    sizes: dict[Hashable, int] = {}
    for array in (improvements, table):
        sizes |= array.sizes
    for array in (improvements, table):
        sizes |= {dim: max(chunks) for dim, chunks in array.variable.chunksizes.items()}
    sizes |= {"year": n_years, "age": table.sizes["age"]}
    advice = "Pass an earlier `to_year`, or fewer populations or paths."
    require_memory(8 * copies * math.prod(sizes.values()), f"Projecting {n_years} years", advice)


def _scaled(qx: Floats, factor: Floats) -> Floats:
    return deaths_from_qx(scaled_qx(qx, factor))


def _warn_of_short_reach(base: Table, forecast: Result, years: Ints, *, gives_scale: bool) -> None:
    last_year, open_age = int(forecast.point.years[-1]), forecast.point.open_age
    if len(forecast.point.years) < _AMPLE_HORIZON and years[-1] > last_year:
        risk = ", and the intervals are only a rough guide" if forecast.paths else ""
        rates = "its last improvements continue" if gives_scale else "the scale goes on"
        warn(
            f"The forecast ends in {last_year}. After that {rates}{risk}. "
            f"Forecast with horizon={2 * _AMPLE_HORIZON} or more.",
            ForecastWarning,
        )
    if gives_scale and open_age < min(_AMPLE_OPEN_AGE, base.open_age):
        warn(
            f"The forecast closes at age {open_age}, so all older ages improve as {open_age - 1} "
            "does, which is likely too fast. First call mort.extend(to_age=110) on it.",
            DataWarning,
        )


def _sexes(values: Any) -> set[str]:
    return set(getattr(values, "indexes", {}).get("sex", ()))


def _without_total(data: Any) -> Any:
    """Members are valued by their own sex, so a total beside the two plays no part."""
    return data.drop_sel(sex="total") if _sexes(data) == {"female", "male", "total"} else data
