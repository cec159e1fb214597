"""How far one more year of data can move the value of a scheme."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xmort.actuarial.basis import Adjustment
from xmort.actuarial.members import horizon_for, in_last_year_of
from xmort.actuarial.projection import basis_from
from xmort.actuarial.valuation import value_portfolio
from xmort.core.arguments import Numbers
from xmort.core.counts import Counts
from xmort.core.labels import year_step
from xmort.core.recipe import Kind, kind_of
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import ModelError, OptionError, no_warnings
from xmort.forecasting.diagnostics import status_notes, warn_of
from xmort.forecasting.forecast import forecast, run
from xmort.forecasting.refit import input_of, model_for, settings_for, with_later_steps
from xmort.forecasting.request import Draws, Request
from xmort.forecasting.series import Series, Windows
from xmort.kernels.arrays import Floats, Ints
from xmort.kernels.lifetable import deaths_from_qx, qx_from_deaths
from xmort.members.rows import People
from xmort.models.base import Model, Status, Training
from xmort.models.descriptions import ModelLike, model_label, resolve_model

_RISK = "one more year of the population's data, and the forecast refitted to it"
_KEPT = (
    *("best_estimate", "point", "percentile", "value_at_risk", "value_at_risk_error"),
    *("expected_shortfall", "expected_shortfall_error", "path_value"),
)
_LONG_NAMES = {
    "best_estimate": "mean value over the simulated years",
    "point": "value on today's point forecast",
    "path_value": "value after each simulated year",
    "drift": "mean value over the simulated years, less today's",
    "removed_drift": "move from refitting to the expected year, kept out of the draws",
}
# A model that lets shocks fade measures their excess for this many years.
_FADING_YEARS = 10
_SHORTEST_HORIZON = 30
# The engine takes each draw for one more population, and keeps the name `path` for itself.
_DRAW = "simulated_year"
# A task should outweigh the labelling around it, and still fit in little memory.
_TASK_SECONDS, _MOST_CURVES = 1.0, 20_000


def one_year_risk(
    data: Data,
    members: People,
    *,
    model: ModelLike = "auto",
    n_draws: int = 1000,
    levels: Numbers = (95, 99.5),
    seed: int | None = None,
    base: xr.DataArray | None = None,
    base_year: int | None = None,
    qx_factor: Adjustment | None = None,
    age_shift: Adjustment | None = None,
    year_weights: Mapping[int, float] | None = None,
    outliers: str | None = None,
    **terms: Any,
) -> xr.Dataset:
    """Longevity risk over one year: simulate next year's data, refit the model, and revalue.

    Each value is on the simulated year, and then on the refitted point forecast. A simulated year
    is never taken for a shock. While an observed shock fades, the refits are centred so that a year
    that goes as forecast changes nothing. They run on dask's current scheduler.

    Parameters
    ----------
    data
        A population's life tables, or its deaths and exposures. Or a forecast of them: its model
        and settings are then the defaults, and later steps such as :func:`align` are repeated.
    members
        As for :func:`value_portfolio`.
    model, seed, year_weights, outliers
        As for :func:`forecast`. The model must simulate paths.
    n_draws
        How many years to simulate. Each costs one fit.
    levels
        Of the risk measures, in percent.
    base, base_year
        A base table, which each forecast then improves as in :func:`project`.
    qx_factor, age_shift
        As for :func:`adjust`. They apply to ``base``, or else to each forecast.
    **terms
        ``rate``, ``date`` and the other arguments of :func:`value_portfolio`, but no stresses.

    Returns
    -------
    xarray.Dataset
        ``point``, the value on today's point forecast; ``path_value`` (path), that after each
        simulated year; and their mean, ``best_estimate``. By level: ``percentile``, and
        ``value_at_risk`` and ``expected_shortfall`` above the mean, each with its ``_error``.
        ``point + drift`` is ``best_estimate``, which with ``value_at_risk`` makes ``percentile``.
        ``removed_drift`` is the move in the value that the centring took out, or else 0.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1995, 2017))
    >>> members = pd.DataFrame({"age": [70, 75], "sex": ["F", "M"], "amount": [9000, 4000]})
    >>> risk = xmort.one_year_risk(table, members, rate=0.03, n_draws=10, levels=90, seed=1)
    >>> bool(0 < risk.value_at_risk < 0.05 * risk.point)
    True
    """
    if unfit := sorted({"stress", "qx_stress", "individual_deaths"} & terms.keys()):
        raise OptionError(f"`{unfit[0]}` has no part in this risk. Pass it to value_portfolio.")
    options: dict[str, Any] = {"year_weights": year_weights, "outliers": outliers}
    source = (
        None
        if kind_of(data) in (Kind.TABLE, Kind.COUNTS, None)
        else Result.parse(data, paths=False)
    )
    if source is not None:
        if source.training is None and source.fitted_input() is None:
            raise ModelError(
                "The risk over one year refits a forecast, and this basis has no observed years. "
                "Give the forecast itself, with any base table as `base`."
            )
        data = input_of(source)
        model = model_for(source, data.coords) if model == "auto" else model
        recorded = settings_for(source.recipe, data["year"].values)
        options = {n: recorded.get(n) if value is None else value for n, value in options.items()}
    resolved = resolve_model(model)
    if not resolved.simulates:
        raise ModelError(f"The model {model_label(model)!r} has no paths to draw next year from.")
    data = data.compute() if isinstance(data, xr.DataArray | xr.Dataset) else data
    with no_warnings():  # Today's forecast gives them below.
        series = Series.parse(data, [resolved])
    if (step := year_step(series.table.years)) > 1:
        raise OptionError(
            f"Risk over one year needs yearly data, but these are {step} years apart."
        )
    table = series.table.to_xarray()
    table = table if base is None else in_last_year_of(table, base)
    horizon = max(horizon_for(table, members, terms), _SHORTEST_HORIZON)

    def value(future: xr.Dataset) -> xr.Dataset:
        basis = basis_from(
            future if source is None else with_later_steps(source, future),
            base=base,
            base_year=base_year,
            qx_factor=qx_factor,
            age_shift=age_shift,
            to_year=int(future["year"][-1]),
        )
        return value_portfolio(basis, members, levels=levels, stress=(), **terms)

    today = forecast(data, resolved, horizon=horizon, levels=(), **options)
    with no_warnings():  # Today's forecast, or the last valuation, gives them too.
        point = value(today)["point"]  # Any fault in the members shows before the refits.
        drawn = forecast(data, resolved, horizon=1, n_draws=n_draws, seed=seed, **options)
    central, simulated = Result.parse(today), Result.parse(drawn)
    paths = _revised_forecasts(series, resolved, simulated, horizon)
    removed_drift = xr.zeros_like(point)
    if (drift := _drift_after_a_shock(series, resolved, central)) is not None:
        paths = paths.remade(_scaled_hazards, 1 / drift)
        with no_warnings():
            moved = central.map(lambda table: table.remade(_scaled_hazards, drift))
            removed_drift = value(moved.to_xarray())["point"] - point
    records = central.records.assign(simulation_id=simulated.records["simulation_id"].variable)
    risk = value(
        replace(central, paths=paths, recipe=simulated.recipe, records=records).to_xarray()
    )
    risk = risk[[name for name in _KEPT if name in risk]]
    risk["drift"] = risk["best_estimate"].copy(data=(risk["best_estimate"] - risk["point"]).values)
    risk["removed_drift"] = removed_drift.assign_attrs(risk["point"].attrs)
    for name, long_name in _LONG_NAMES.items():
        risk[name].attrs["long_name"] = long_name
    return risk.assign_attrs(risk=_RISK)


def _revised_forecasts(series: Series, model: Model, today: Result, horizon: int) -> Table:
    """For each path of ``today``, its first year and then the point forecast that it leads to.

    ``today`` is the forecast of ``series`` by ``model``. The result covers ``horizon`` years.
    """
    model, settings = series.populations.adapted(model), today.recipe.settings
    assert today.paths is not None
    first_year = today.paths.isel({"year": [0]}).drop_labels("origin", "horizon")
    drawn = first_year.edit(lambda arrays: arrays.rename(path=_DRAW))
    observed = _as_observed(drawn, series, model, settings["seed"])

    n_cells = math.prod(series.populations.sizes.values())
    room = min(_TASK_SECONDS / model.fit_seconds, _MOST_CURVES / series.table.sizes["year"])
    size, refit = max(int(room / n_cells), 1), dask.delayed(_refit)
    past = dask.delayed(series, traverse=False)
    tasks = []
    for first in range(0, drawn.sizes[_DRAW], size):
        year = _some_draws(observed, slice(first, first + size))
        opaque = (dask.delayed(argument, traverse=False) for argument in (year, model, settings))
        tasks.append(refit(past, *opaque, horizon - 1))
    # Tasks change the warning filters, which is not safe in threads: put them back afterwards.
    with warnings.catch_warnings():
        points, statuses = zip(*dask.compute(*tasks), strict=True)

    # A simulated year may rebound from a pandemic, or be very light, and is complete all the same.
    by_chance = Status.LIFE_EXPECTANCY_JUMPS | Status.INCOMPLETE_LAST_YEAR
    status = xr.concat(statuses, _DRAW) & ~by_chance.value
    warn_of(about_forecasts=status_notes(status))
    revised = Table.concat([drawn, Table.concat(points, _DRAW)], "year")
    dims = today.paths.dims
    return revised.edit(lambda arrays: arrays.rename({_DRAW: "path"}).transpose(*dims))


def _drift_after_a_shock(series: Series, model: Model, today: Result) -> xr.DataArray | None:
    """The factor by which a refit would move the forecast hazards, were next year as forecast.

    The forecast expects what is left of a shock to fade, but a refit reads part of it as a turn in
    the trend. The factor is 1 for a population with no recent shock, and None if none has one.
    """
    recent = today.records["year_weight"].isel(training_year=slice(-_FADING_YEARS, None))
    is_fading = (recent < 1).any([dim for dim in ("training_year", "sex") if dim in recent.dims])
    if not (model.lets_shocks_fade and is_fading.any()):
        return None
    point = today.point.drop_labels("origin", "horizon")
    expected = point.isel({"year": [0]}).edit(lambda arrays: arrays.expand_dims({_DRAW: [0]}))
    year, adapted = _as_observed(expected, series, model, None), series.populations.adapted(model)
    later, _ = _refit(series, year, adapted, today.recipe.settings, point.sizes["year"] - 1)
    refitted = Table.concat([expected, later], "year").isel({_DRAW: 0})
    before, after = (table.per_age(_hazards).reset_coords(drop=True) for table in (point, refitted))
    is_measured = (before > 0) & (after > 0) & np.isfinite(before + after)
    drift = after.where(is_measured, 1) / before.where(is_measured, 1)
    return drift.where(is_fading.reset_coords(drop=True), 1)


def _hazards(deaths: Floats, ages: Ints, factor: Floats | None = None) -> Floats:
    with np.errstate(divide="ignore"):
        return -np.log1p(-qx_from_deaths(deaths))


def _scaled_hazards(
    deaths: Floats, factor: Floats, scale: Floats, *, ages: Ints
) -> tuple[Floats, Floats]:
    scaled = deaths_from_qx(-np.expm1(-scale * _hazards(deaths, ages)))
    return scaled, np.broadcast_to(factor, scaled.shape[:-1])


@dataclass(frozen=True)
class _SettledShocks(Windows):
    """The observed years keep the shocks that they have today, and the simulated year is none.

    Left to itself, the search for shocks would discount the very years that carry the risk.
    """

    settled: dict[bytes, Training] = field(default_factory=dict)

    def cut(
        self,
        arrays: Sequence[Floats],
        labels: Sequence[Mapping[str, Any]],
        origin: int,
        model: Model,
    ) -> Training:
        if (past := arrays[0][:, :-1].tobytes()) not in self.settled:
            self.settled[past] = super().cut(arrays, labels, origin - self.step, model)
        today, one_more = self.settled[past], ((0, 0), (0, 1))
        return replace(
            Windows.cut(replace(self, outliers="keep"), arrays, labels, origin, model),
            weights=np.pad(today.weights, one_more, constant_values=1),
            shocks=None if today.shocks is None else np.pad(today.shocks, one_more),
        )


def _as_observed(drawn: Table, series: Series, model: Model, seed: int | None) -> Series:
    """The data that the ``drawn`` tables would give, with the last year's exposures.

    Without a ``seed``, the deaths are those expected.
    """
    if series.counts is None:
        return Series(drawn)
    exposure = series.counts.exposure.isel(year=-1, drop=True).reset_coords(drop=True)
    deaths = (drawn.mx().reset_coords(drop=True) * exposure).drop_attrs()
    counts = Counts(deaths, exposure.broadcast_like(deaths))
    if seed is None or not model.reads_counts:
        # The paths of a model of life tables have the noise of observed tables already.
        return Series(drawn, counts)
    died = np.random.default_rng([seed, 1]).poisson(deaths.fillna(0).values)
    deaths = deaths.copy(data=died.astype(float)).where(deaths.notnull())
    return Series.of_counts(replace(counts, deaths=deaths), [model])


def _some_draws(series: Series, draws: slice) -> Series:
    counts = series.counts and series.counts.edit(lambda array: array.isel({_DRAW: draws}))
    return Series(series.table.isel({_DRAW: draws}), counts)


def _refit(
    past: Series, year: Series, model: Model, settings: Mapping[str, Any], steps: int
) -> tuple[Table, xr.DataArray]:
    """The point forecasts and their status, for some draws of next year's table and counts."""
    draws = {_DRAW: year.table.deaths[_DRAW].values}
    table = Table.concat(
        [past.table.edit(lambda arrays: arrays.expand_dims(draws)), year.table], "year"
    )
    counts = None
    if past.counts and year.counts:
        deaths, exposure = (
            xr.concat(
                [old.expand_dims(draws), new],
                "year",
                coords="minimal",
                compat="override",
                join="exact",
            )
            for old, new in zip(past.arrays[1:], year.arrays[1:], strict=True)
        )
        counts = Counts(deaths, exposure)
    series, models = Series(table, counts, counts), {model_label(model): model}
    request = Request(
        models=models,
        populations=series.populations,
        windows=_SettledShocks.of(table, settings["year_weights"], settings["outliers"]),
        steps=steps,
        draws=Draws.checked(models, (), 2, "paths", 0),
        on_error="raise",
    )
    outputs = run(series, request, table.years[-1:], lazy=True)
    (variables,) = dask.compute(outputs.variables, scheduler="synchronous")
    result = outputs._replace(variables=variables).as_forecast()
    point = result.point.drop_labels("origin", "horizon")
    return point, result.records["status"].reset_coords(drop=True)
