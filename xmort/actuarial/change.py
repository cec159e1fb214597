"""Why the value changed between two valuations, one assumption at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.projection import basis_from
from xmort.actuarial.valuation import value_portfolio
from xmort.core.labels import named
from xmort.core.recipe import Kind
from xmort.core.result import Data, Result
from xmort.errors import (
    ForecastWarning,
    ModelError,
    OptionError,
    failing_with,
    no_warnings,
    warn,
)
from xmort.forecasting.refit import input_of, model_for, refit
from xmort.models.base import Model
from xmort.models.descriptions import resolve_model
from xmort.models.regional import RegionalModel
from xmort.models.trend import TrendModel
from xmort.validation import check_choice

_ValuationArguments = dict[str, Any]

_OF_BASIS = ("base", "base_year", "qx_factor", "age_shift")
# The arguments that each step replaces, in the order of the steps.
_STEPS = {
    "other mortality": ("data", *_OF_BASIS, "multiplier", "basis"),
    "interest": ("rate", "force"),
    "terms": (
        "growth",
        "timing",
        "frequency",
        "fractional",
        "age_gap",
        "increase_date",
        "spouse_in_deferment",
    ),
    "date": ("date", "year"),
    "members": ("policies", "columns", "dayfirst", "statuses"),
}
# Giving the first of these withdraws the others.
_REPLACES = {
    "rate": ("force",),
    "force": ("rate",),
    "date": ("year",),
    "year": ("date",),
    "base": ("base_year",),
}
_OF_RISK = ("levels", "stress", "qx_stress", "individual_deaths", "seed", "n_draws", "by")
_CURRENCY = "currency of the amounts"


def explain_change(before: Mapping[str, Any], after: Mapping[str, Any]) -> xr.Dataset:
    """Split the change between two valuations into steps that add up to it.

    The steps are taken in order, each with the earlier ones done: ``"new data"``, from the old
    model refitted to the new forecast's observed years; ``"long-run rate"``; ``"other
    mortality"``; ``"interest"``; ``"terms"``, such as ``growth``; ``"date"``; and ``"members"``.
    All are on the point forecast. The last, ``"paths"``, is the change in how far the mean over
    the paths lies from that. Unless both valuations are on forecasts that can be fitted again to
    their observed years, the first three are one step, ``"mortality"``.

    Parameters
    ----------
    before
        The arguments of :func:`value_portfolio`, by name: ``data``, ``policies``, ``rate`` and so
        on. With ``base`` and ``base_year``, that table is projected with ``data``, a forecast.
        ``qx_factor`` and ``age_shift`` :func:`adjust` ``base``, or else ``data``.
    after
        Those of the later valuation. What it leaves out is as before.

    Returns
    -------
    xarray.Dataset
        The best estimates ``before`` and ``after``, and by ``step`` the ``change`` and the
        ``value`` that it leads to.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=2017)
    >>> members = pd.DataFrame({"age": [70], "sex": ["F"], "amount": [1000]})
    >>> before = {"data": table, "policies": members, "rate": 0.03, "basis": "period"}
    >>> change = xmort.explain_change(before, {"rate": 0.02}).change
    >>> round(float(change.sel(step="interest")), -2)
    1100.0
    """
    old, changed = _checked(before, "before"), _checked(after, "after")
    withdrawn = {other for name in changed for other in _REPLACES.get(name, ())}
    new = {name: value for name, value in old.items() if name not in withdrawn} | changed
    for name in ("data", "policies"):
        if name not in old:
            raise OptionError(f"`before` needs `{name}`, as value_portfolio does.")
    old, new = _dated(old), _dated(new)
    with failing_with("Cannot value the valuation before"):
        opening = _valuation(old)
    with failing_with("Cannot value the valuation after"):
        closing = _valuation(new)
    if opening["best_estimate"].sizes != closing["best_estimate"].sizes:
        raise OptionError("The two valuations must be of the same populations.")

    def on_refit(forecast: xr.Dataset) -> xr.DataArray:
        return _point(_valuation(old | {"data": forecast}))

    state, values = old, refitted_values(old["data"], new["data"], on_refit, _point(opening))
    with no_warnings():  # The steps would only repeat those of the two valuations.
        for step, names in _STEPS.items():
            state = {name: value for name, value in state.items() if name not in names}
            state |= {name: new[name] for name in names if name in new}
            with failing_with(f"Cannot value the step {step!r}, which mixes the two valuations"):
                values[step if values else "mortality"] = _point(_valuation(state, central=True))
    first, last = (each["best_estimate"].reset_coords(drop=True) for each in (opening, closing))
    return as_steps(first, _point(opening), last, values)


def _checked(arguments: Mapping[str, Any], what: str) -> _ValuationArguments:
    """A valuation's arguments, checked, less those that affect only its risk measures."""
    if not isinstance(arguments, Mapping) or isinstance(arguments, xr.Dataset):
        raise OptionError(
            f"`{what}` holds the arguments of a valuation, not its result: "
            "dict(data=forecast, policies=members, rate=0.03)."
        )
    known = [*(name for names in _STEPS.values() for name in names), *_OF_RISK]
    for name in arguments:
        check_choice(f"argument in `{what}`", name, known, OptionError)
    return {name: value for name, value in arguments.items() if name not in _OF_RISK}


def _dated(arguments: _ValuationArguments) -> _ValuationArguments:
    """With the valuation year spelt out, so that it stays when a step replaces the forecast."""
    if arguments.get("date") is not None or arguments.get("year") is not None:
        return arguments
    origin = Result.parse(arguments["data"], paths=False).origin
    return arguments if origin is None else arguments | {"year": origin + 1}


def _valuation(arguments: _ValuationArguments, *, central: bool = False) -> xr.Dataset:
    terms = dict(arguments)
    data, recipe = terms.pop("data"), {name: terms.pop(name, None) for name in _OF_BASIS}
    if central:
        data = Result.parse(data, paths=False).without_paths().to_xarray()
    return value_portfolio(basis_from(data, **recipe), levels=(), stress=(), **terms)


def _point(valuation: xr.Dataset) -> xr.DataArray:
    return valuation.get("point", valuation["best_estimate"]).reset_coords(drop=True)


def refitted_values(
    old: Data, new: Data, value: Callable[[xr.Dataset], Any], opening: Any
) -> dict[str, Any]:
    """The values after the steps "new data" and "long-run rate"; none if there can be no refit.

    Both are measured between refits, so that whatever was done to a forecast after its fit, such
    as an alignment, is left to the next step. ``value`` values a forecast, and ``opening`` is that
    of the old one.
    """
    forecasts = [Result.parse(each, paths=False) for each in (old, new)]
    if not all(each.kind is Kind.FORECAST and each.fitted_input() for each in forecasts):
        return {}
    last_year = max(int(each.point.years[-1]) for each in forecasts)

    def refitted(model: Model, forecast: Result, observed: Data) -> Any:
        horizon = last_year - int(observed["year"][-1])
        return value(
            refit(forecast, observed, model=model, replay=False, horizon=horizon, levels=())
        )

    try:
        with no_warnings(), failing_with("Cannot value the old model on the new data"):
            earlier, later = zip(forecasts, _inputs_on_shared_ages(forecasts), strict=True)
            model, new_model = (model_for(each, each.point.deaths.coords) for each in forecasts)
            start, assumed = refitted(model, *earlier), _with_long_run_of(model, new_model)
            on_new_data = refitted(model, *later)
            on_new_rate = on_new_data if assumed == model else refitted(assumed, *later)
    except ModelError as error:
        warn(f"All changes of mortality are one step. {error}", ForecastWarning)
        return {}
    return {
        "new data": opening + (on_new_data - start),
        "long-run rate": opening + (on_new_rate - start),
    }


def _inputs_on_shared_ages(forecasts: list[Result]) -> list[Data]:
    """Their observed years in one form, since a fit to other ages would pass for new data."""
    ages = np.intersect1d(forecasts[0].point.ages, forecasts[1].point.ages)
    pooled = [each.map_all(lambda table: table.pooled(ages)) for each in forecasts]
    if not all(each.counts for each in pooled):
        pooled = [replace(each, counts=None) for each in pooled]
    inputs = [input_of(each) for each in pooled]
    first, second = (each.recipe.input_digest for each in forecasts)
    # A forecast that was selected from several has the first one's digest.
    if first is None or first != second or forecasts[0].origin != forecasts[1].origin:
        return inputs
    # Both were fitted to the same data, so years that one lacks were sliced off afterwards.
    years = np.intersect1d(inputs[0]["year"].values, inputs[1]["year"].values)
    return [each.sel(year=years) for each in inputs] if years.size else inputs


def _with_long_run_of(model: Model, other: Model) -> Model:
    if isinstance(model, RegionalModel) and isinstance(other, RegionalModel):
        whole = _with_long_run_of(resolve_model(model.model), resolve_model(other.model))
        return replace(model, model=whole)
    if isinstance(model, TrendModel) and isinstance(other, TrendModel):
        names = ("long_run_rate", "typical_rate", "plateau_age")
        return replace(model, **{name: getattr(other, name) for name in names})
    return model


def as_steps(
    first: xr.DataArray, point: xr.DataArray, last: xr.DataArray, points: dict[str, xr.DataArray]
) -> xr.Dataset:
    """From the best estimate ``first`` to ``last``, and from the central value ``point``.

    ``points`` are the central values after each step.
    """
    values = [first, *(value + (first - point) for value in points.values()), last]
    running = xr.concat(values, "step", join="exact").assign_coords(step=["", *points, "paths"])
    figures = {
        "before": (first, "best estimate before"),
        "after": (last, "best estimate after"),
        "change": (running.diff("step"), "change in the value"),
        "value": (running.isel(step=slice(1, None)), "value after the step"),
    }
    return xr.Dataset({n: named(array, n, text, _CURRENCY) for n, (array, text) in figures.items()})
