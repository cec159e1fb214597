"""Projecting a base table with a scale, a flat rate or the paths of a forecast."""

import datetime
import json
import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmort.actuarial.basis.adjusting import joint_credit
from xmort.actuarial.basis.matching import Adjustment, for_populations, require_single_ages
from xmort.actuarial.basis.scales import checked_scale, from_common_start, improvement_scale
from xmort.core.arguments import as_number
from xmort.core.labels import in_one_chunk, spans
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths, scaled_qx
from xmort.memory import require_memory
from xmort.schema.open_group import (
    keeps_own_rate,
    open_factor,
    with_open_factor,
    without_open_factors,
)
from xmort.schema.results import settings_of, with_tables
from xmort.schema.table import as_life_table, label_table
from xmort.untyped.apply import map_tables, tables_of

# By default the youngest age can be priced this many years from now.
_YEARS_AHEAD = 20
_LONGEST = 500
# A shorter forecast leaves out much of the risk of a pensioner's annuity.
_AMPLE_HORIZON = 30
_AMPLE_OPEN_AGE = 95
# A path's level is its median over this many years.
_SETTLED_YEARS = 5
# Working arrays of the result's size that exist at once.
_SCALE_COPIES, _PATH_COPIES = 5, 2


def project(
    table: xr.DataArray,
    improvements: Adjustment | xr.Dataset,
    *,
    base_year: int | None = None,
    to_year: int | None = None,
) -> xr.DataArray | xr.Dataset:
    """Make a generational table: ``q(x, t) = q(x, t - 1) * (1 - s(x, t))`` after the base year.

    The last year and the end ages of the improvements ``s`` continue, and a ``q`` of 1 stays 1.

    Parameters
    ----------
    table
        The base table, by single age.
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
        The last year. By default, late enough to price every age at any time in the next 20 years.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        Life tables from the base year on. With a forecast, a Dataset of ``point``, ``paths`` and
        their bounds, which can be priced, plotted and saved as the forecast can.
    """
    table = as_life_table(table)
    require_single_ages(table, "A projection")
    if "birth_year" in table.coords:
        raise OptionError(
            "This is a cohort's table, which has the improvements of its own lifetime already. "
            "Price it as it is, or project the table of one calendar year."
        )
    base, first = _base_of(table, base_year)
    if isinstance(improvements, xr.Dataset):
        return _with_forecast(base, improvements, first, to_year)
    scale = checked_scale(improvements)
    projected = _with_scale(base, scale, _years(base, first, first, to_year))
    if table.sizes.get("year", 1) > 1 and first > table["year"][0]:
        earlier = table.sel(year=slice(None, first - 1))
        earlier = _like(without_open_factors(earlier), earlier, projected)
        both = xr.concat([earlier, projected], "year", coords="minimal", compat="override")
        projected = both.transpose(*projected.dims)
    scale_credit = [improvements] if isinstance(improvements, xr.DataArray) else []
    return projected.assign_attrs(joint_credit(table, *scale_credit))


def _base_of(table: xr.DataArray, base_year: int | None) -> tuple[xr.DataArray, int]:
    held = np.ravel(table["year"]).tolist() if "year" in table.coords else []
    if base_year is None and len(held) != 1:
        raise OptionError(
            f"Say which year's mortality the table is, with `base_year`. Its years are: "
            f"{spans(held) or 'none'}."
        )
    year = held[0] if base_year is None else int(as_number(base_year, "base_year", whole=True))
    if len(held) > 1 and year not in held:
        raise OptionError(f"The table has no year {year} to project; it has {spans(held)}.")
    if "year" in table.dims:
        table = table.isel(year=held.index(year) if len(held) > 1 else 0)
    return table.drop_vars(["year", "origin", "horizon"], errors="ignore"), year


def _years(base: xr.DataArray, first: int, latest_known: int, to_year: int | None) -> Ints:
    if to_year is None:
        latest_start = max(first, latest_known, datetime.date.today().year) + _YEARS_AHEAD
        last = latest_start + int(np.ptp(base["age"].values))
    else:
        last = int(as_number(to_year, "to_year", whole=True))
    if not first <= last <= first + _LONGEST:
        raise OptionError(
            f"Cannot project from {first} to {last}. `base_year` and `to_year` are calendar years, "
            f"in that order and at most {_LONGEST} apart."
        )
    return np.arange(first, last + 1)


def _with_scale(base: xr.DataArray, scale: xr.DataArray, years: Ints) -> xr.DataArray:
    scale = for_populations(scale, base, "improvements").reset_coords(drop=True)
    if "year" not in scale.dims:
        scale = scale.expand_dims(year=years[:1])
    if (start := int(scale["year"][0])) > years[0] + 1:
        raise OptionError(
            f"The improvements start in {start}, but a base year of {years[0]} needs them from "
            f"{years[0] + 1}. Use a scale or data that go further back, or first project the "
            f"table to {start - 1} at a flat rate."
        )
    _check_memory(base, scale, len(years), _SCALE_COPIES)
    over_ages = _interpolation(base["age"].values, scale["age"].values)
    over_years = _interpolation(years, scale["year"].values)
    needed = over_years[1:].any(axis=0) | over_years[-1].astype(bool)

    def projected(deaths: Floats, rates: Floats) -> Floats:
        remaining: Floats = 1 - over_years[:, needed] @ rates[..., needed, :] @ over_ages.T
        # The base year's factor is 1, or NaN for a population whose improvements are missing.
        remaining[..., 0, :] = 1 + 0 * remaining[..., -1, :]
        return _scaled(qx_from_deaths(deaths)[..., None, :], remaining.cumprod(axis=-2))

    deaths = xr.apply_ufunc(
        projected,
        in_one_chunk(without_open_factors(base), "age"),
        in_one_chunk(scale, "year", "age").rename(year="scale_year", age="scale_age"),
        input_core_dims=[["age"], ["scale_year", "scale_age"]],
        output_core_dims=[["year", "age"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"year": len(years)}},
    )
    return _like(deaths.assign_coords(year=years), base)


def _with_forecast(
    base: xr.DataArray, forecast: xr.Dataset, first: int, to_year: int | None
) -> xr.Dataset:
    scale, own = improvement_scale(forecast), tables_of(forecast)
    if scale.chunks is None:
        scale = from_common_start(scale)
    years = _years(base, first, int(own["point"]["year"][0]), to_year)
    _warn_of_short_reach(base, own["point"], years, has_paths="paths" in own)
    tables = {"point": _with_scale(base, scale, years)}
    if "paths" in own:
        point, paths = (for_populations(own[name], base, "improvements") for name in own)
        _check_memory(tables["point"], paths, len(years), _PATH_COPIES)
        tables["paths"] = _along_paths(tables["point"], point, paths)
    basis = with_tables(xr.Dataset(), **tables)
    if "level" in forecast.coords and "paths" in tables:
        basis = basis.assign_coords(level=forecast["level"].variable)
    basis = map_tables(basis, lambda table: table)

    for name in {"simulation_id", "status"} & {*forecast.data_vars}:
        basis[name] = for_populations(forecast[name], base, name).reset_coords(drop=True)
        basis[name].attrs = dict(forecast[name].attrs)
    labels = {name: c.variable for name, c in forecast.coords.items() if not c.ndim}
    basis = basis.assign_coords({name: c for name, c in labels.items() if name not in basis.coords})
    settings = settings_of(forecast) | {"base_year": first}
    credit = joint_credit(base, scale)
    return basis.assign_attrs(forecast.attrs | credit, settings=json.dumps(settings))


def _along_paths(central: xr.DataArray, point: xr.DataArray, paths: xr.DataArray) -> xr.DataArray:
    """``central`` with each ``q`` multiplied by a path's ratio to the point forecast."""
    years, own_years = central["year"].values, point["year"].values
    rows, n_rows = years - own_years[0], len(own_years)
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

    own = {"year": "forecast_year", "age": "forecast_age"}
    deaths = xr.apply_ufunc(
        moved,
        in_one_chunk(without_open_factors(central), *own),
        *(in_one_chunk(t.reset_coords(drop=True), *own).rename(own) for t in (point, paths)),
        input_core_dims=[[*own], [*own.values()], [*own.values()]],
        output_core_dims=[[*own]],
        dask="parallelized",
        output_dtypes=[float],
    )
    return _like(deaths, central)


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


def _like(deaths: xr.DataArray, base: xr.DataArray, *wider: xr.DataArray) -> xr.DataArray:
    """``deaths`` as a table with the open-group factor of ``base``, and the dims of ``wider``."""
    deaths = xr.broadcast(deaths, *wider, exclude=["year", "age"])[0]
    return with_open_factor(label_table(deaths), open_factor(base), own_rate=keeps_own_rate(base))


def _interpolation(wanted: Ints, held: Ints) -> Floats:
    """The weights (wanted, held) that are linear between the held labels and flat outside."""
    return np.array([np.interp(wanted, held, unit) for unit in np.eye(len(held))]).T


def _warn_of_short_reach(
    base: xr.DataArray, point: xr.DataArray, years: Ints, *, has_paths: bool
) -> None:
    last_year, open_age = int(point["year"][-1]), int(point["age"][-1])
    if point.sizes["year"] < _AMPLE_HORIZON and years[-1] > last_year:
        risk = ", and the intervals are only a rough guide" if has_paths else ""
        warn(
            f"The forecast ends in {last_year}. After that its last improvements continue{risk}. "
            f"Forecast with horizon={2 * _AMPLE_HORIZON} or more.",
            ForecastWarning,
        )
    if open_age < min(_AMPLE_OPEN_AGE, int(base["age"][-1])):
        warn(
            f"The forecast closes at age {open_age}, so all older ages improve as {open_age - 1} "
            "does, which is likely too fast. First call mort.extend(to_age=110) on it.",
            DataWarning,
        )
