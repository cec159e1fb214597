"""``backtest``: forecasts from many origins, beside what happened."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xmort.core.labels import chunked, year_step
from xmort.core.result import Data
from xmort.core.table import Table
from xmort.errors import OptionError
from xmort.forecasting.diagnostics import gap_notes, status_notes, warn_of
from xmort.forecasting.engine import apply_by_origin
from xmort.forecasting.forecast import run, with_recipe
from xmort.forecasting.request import Draws, Request, count_steps, quantity_ages
from xmort.forecasting.series import Series, Windows
from xmort.kernels.arrays import Floats, Ints
from xmort.models.base import MIN_YEARS, Model, Status
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.models.fitting import bootstrap_years
from xmort.validation import listed, whole_number


def backtest(
    table: Data,
    models: ModelLike | Iterable[ModelLike] | Mapping[str, ModelLike] = "auto",
    *,
    origins: int | Iterable[int] | None = None,
    horizon: int = 10,
    window: int | None = None,
    levels: float | Iterable[float] = (80, 95),
    n_draws: int = 1000,
    uncertainty: str = "paths",
    quantities: str | Iterable[str] = (),
    seed: int | None = None,
    year_weights: Mapping[int, float] | None = None,
    outliers: str | None = None,
    on_error: str = "raise",
) -> xr.Dataset:
    """Forecast from past origins, lazily, using nothing that came after each.

    Parameters
    ----------
    table
        Life-table deaths by year and age, or a Dataset of ``deaths`` and ``exposure``. Further
        dimensions broadcast.
    models
        One model, a list, or a dict that gives them labels.
    origins
        The last training years. By default, those within ``horizon`` of the table's last year
        that leave enough years to train on and do not fall in a gap.
    horizon
        How many calendar years to forecast from each origin.
    window
        Train on this many calendar years up to each origin. By default the window expands.
    quantities
        Life expectancies to forecast and score as well, such as ``["e0", "e65"]``.
    levels, n_draws, uncertainty, seed, year_weights, outliers, on_error
        As for :func:`forecast`.

    Returns
    -------
    xarray.Dataset
        Like a forecast without paths, on ``model``, ``origin`` and ``horizon``, with ``observed``.
        Each quantity adds ``e65_point``, ``e65_lower``, ``e65_upper`` and ``e65_observed``.

    Examples
    --------
    >>> dx = xmort.datasets.usa().sel(year=slice(1990, 2017))
    >>> tested = xmort.backtest(dx, ["auto", "naive"], origins=[2010, 2012], horizon=5, levels=())
    >>> tested["point"].dims
    ('model', 'sex', 'origin', 'horizon', 'age')
    """
    labelled = _labelled(models)
    series = Series.parse(table, labelled.values())
    deaths, windows = series.table.deaths, Windows.of(series.table, year_weights, outliers, window)
    request = Request(
        models=labelled,
        populations=series.populations,
        windows=windows,
        steps=count_steps(horizon, windows),
        draws=Draws.checked(labelled, levels, n_draws, uncertainty, seed),
        on_error=on_error,
        quantity_ages=quantity_ages(quantities, windows.ages),
    )
    years = _default_origins(deaths, request) if origins is None else _checked(origins, windows)
    _check_spacing(np.sort(table["year"].values), years, windows.step)
    result = run(series, request, years, lazy=True).as_backtest()
    observed = _observed(series.table, result.point, request, years)
    records = result.records.assign(_by_quantity(result.records, observed, request))
    result = replace(
        result, observed=observed, records=records.drop_dims("quantity", errors="ignore")
    )
    settings = request.settings() | {
        "origins": years.tolist(),
        "window": windows.length,
        "quantities": [f"e{age}" for age in request.quantity_ages],
    }
    described = {label: model.to_dict() for label, model in request.models.items()}
    series.warn_of_future_years(years[-1])
    if not series.table.lazy:
        warn_of(
            gap_notes(deaths.sel(year=slice(None, years[-1]))),
            status_notes(_foreseen_failures(deaths, windows, years)) if on_error == "flag" else [],
        )
    return with_recipe(result, described, settings).to_xarray()


def _labelled(
    models: ModelLike | Iterable[ModelLike] | Mapping[str, ModelLike],
) -> dict[str, Model]:
    if isinstance(models, Mapping) and "type" not in models:
        pairs = [(str(label), model) for label, model in models.items()]
    else:
        single = isinstance(models, str | Mapping) or not isinstance(models, Iterable)
        several = [models] if single else list(models)  # type: ignore[arg-type]
        pairs = [(model_label(model), model) for model in several]  # type: ignore[arg-type]
    labels = [label for label, _ in pairs]
    if not labels:
        raise OptionError("A backtest needs at least one model.")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise OptionError(
            f"Two models would both be labelled {repeated[0]!r}. List each once, or label them "
            'with a dict: {"first": ..., "second": ...}.'
        )
    return {label: resolve_model(model) for label, model in pairs}


def _default_origins(series: xr.DataArray, request: Request) -> Ints:
    years, fewest = request.windows.years, MIN_YEARS
    if request.draws.levels and request.draws.uncertainty == "bootstrap":
        fewest = bootstrap_years(request.steps)
    origins = years[fewest - 1 : -1][-request.steps :]
    if not origins.size:
        raise OptionError(
            f"This backtest needs {fewest} years to train on and one to test on, but the table "
            f"has only {len(years)}."
        )
    if series.chunks is not None or request.on_error == "flag":
        return origins
    known = np.isfinite(series.values[..., 0]).reshape(-1, len(years)).all(axis=0)
    # Origins past the last common year stay, so that populations which end early are reported.
    usable = [
        (known[rows][-1] and known[rows].sum() >= fewest) or not known[rows.stop - 1 :].any()
        for rows in map(request.windows.rows, origins)
    ]
    return origins[usable] if any(usable) else origins


def _check_spacing(labels: Ints, origins: Ints, step: int) -> None:
    """Check that the step between years does not depend on the years after an origin."""
    for origin in origins:
        past = labels[labels <= origin]
        if len(past) >= MIN_YEARS and (gap := year_step(past)) != step:
            raise OptionError(
                f"The years up to the origin {origin} are {gap} apart, but later ones are not. "
                f"Select years that are {gap} apart throughout."
            )


def _checked(origins: int | Iterable[int], windows: Windows) -> Ints:
    years = windows.years
    chosen = [whole_number("origins", y, least=0, error=OptionError) for y in listed(origins)]
    if not chosen:
        raise OptionError("`origins` is empty.")
    if len(set(chosen)) < len(chosen):
        raise OptionError(f"Duplicate origins in {chosen}. Each may appear once.")
    if outside := sorted(set(chosen) - set(years.tolist())):
        raise OptionError(
            f"The origin {outside[0]} is not one of the table's years, {years[0]} to {years[-1]}."
        )
    return np.array(sorted(chosen))


def _foreseen_failures(series: xr.DataArray, windows: Windows, origins: Ints) -> xr.DataArray:
    """The status of the cases that lack data, which is known before anything is computed."""
    first_age = series.isel(age=0, drop=True)
    known = ~np.isnan(first_age.values)
    counts = np.stack([known[..., windows.rows(origin)].sum(axis=-1) for origin in origins], -1)
    at_origin = first_age.sel(year=origins).rename(year="origin")
    status = np.select(
        [np.isnan(at_origin.values), counts < MIN_YEARS],
        [Status.NO_DATA_AT_ORIGIN.value, Status.TOO_FEW_YEARS.value],
    )
    return at_origin.copy(data=status)


def _observed(table: Table, point: Table, request: Request, origins: Ints) -> Table:
    """What happened, in blocks that match the forecasts'."""
    chunks = {dim: point.deaths.variable.chunksizes[dim] for dim in request.populations.sizes}
    blocks, rows = (
        chunked(table.deaths, chunks | {"year": -1, "age": -1}),
        np.searchsorted(table.years, origins),
    )
    observed = apply_by_origin(
        _years_after,
        xr.Variable("origin", rows).chunk(1),
        blocks.variable,
        input_core_dims=[[], ["year", "age"]],
        output_core_dims=[["horizon", "age"]],
        kwargs={"steps": request.steps},
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"horizon": request.steps}},
        keep_attrs="drop",
    ).transpose(*request.populations.sizes, ...)
    later = np.minimum(rows[:, None] + np.arange(1, request.steps + 1), len(table.years) - 1)
    by_horizon = {"year": xr.Variable(("origin", "horizon"), later)}
    return replace(
        table,
        deaths=xr.DataArray(observed, point.deaths.isel(model=0, drop=True).coords),
        open_factor=table.open_factor.isel(by_horizon, missing_dims="ignore"),
    )


def _years_after(rows: Ints, deaths: Floats, *, steps: int) -> Floats:
    observed = np.full((rows.size, *deaths.shape[:-2], steps, deaths.shape[-1]), np.nan)
    for block, row in zip(observed, rows.ravel(), strict=True):
        later = deaths[..., row + 1 : row + 1 + steps, :]
        block[..., : later.shape[-2], :] = later
    return observed


def _by_quantity(records: xr.Dataset, observed: Table, request: Request) -> dict[str, xr.Variable]:
    """Turn the ``quantity`` dimension into variables such as ``e65_point``."""
    named: dict[str, xr.Variable] = {}
    for position, age in enumerate(request.quantity_ages):
        parts = {
            str(name).replace("quantity", f"e{age}"): variable.isel(quantity=position)
            for name, variable in records.variables.items()
            if "quantity" in variable.dims
        }
        parts[f"e{age}_observed"] = observed.life_expectancy(age).variable
        for part in parts.values():
            part.attrs = {
                "long_name": f"life expectancy at {age}",
                "units": "year",
                "quantity": "ex",
            }
        named |= parts
    return named
