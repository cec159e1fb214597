"""A scheme's value when one assumption changes, on the central mortality."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.basis import adjust
from xmort.actuarial.portfolio import Portfolio
from xmort.actuarial.scheme_basis import SchemeBasis
from xmort.actuarial.terms import Rises, Terms
from xmort.core.labels import named
from xmort.core.result import Result
from xmort.core.table import Table
from xmort.errors import ModelError, OptionError
from xmort.forecasting.fit import fit
from xmort.forecasting.refit import input_of, model_for, refit, settings_for
from xmort.members.rows import People
from xmort.models.trend import TrendModel

_QX_FACTORS = (0.9, 1.1)
_IMPROVEMENT_STEP = 0.005
_LONG_RUN_STEP = 0.0025
_INTEREST_STEP = 0.01
_RISE_STEP = 0.005
_CURRENCY = "currency of the amounts"

Changes = Iterator[tuple[str, Portfolio]]


def sensitivities(basis: SchemeBasis, members: People, terms: Terms) -> xr.Dataset:
    """The ``value``, its ``change`` and its ``relative_change``, by ``assumption``."""
    basis = basis.central
    portfolio = Portfolio.of(basis.mortality, members, terms)
    central = _total(portfolio)
    values = {"As valued, on the central mortality": central}
    factors = xr.DataArray(list(_QX_FACTORS), {"qx_stress": list(_QX_FACTORS)})
    stressed = portfolio.run_off().figures(portfolio.central, factors, None)["stressed"]
    for factor in _QX_FACTORS:
        values[f"Each q {_moved(factor - 1, '%')}"] = np.sum(stressed.sel(qx_stress=factor).values)
    values |= {label: _total(changed) for label, changed in _of_mortality(portfolio)}
    if long_run := _long_run_bases(basis):
        # Measured from a basis that is made in the same way, which need not be quite the scheme's.
        unchanged, higher = (_total(_on(portfolio, each.mortality)) for each in long_run)
        label = f"Long-run rate of improvement {_moved(_LONG_RUN_STEP, ' point')}"
        values[label] = central + higher - unchanged
    values |= {label: _total(changed) for label, changed in _of_terms(portfolio)}
    value = xr.DataArray(list(values.values()), {"assumption": list(values)})
    figures = [
        named(value, "value", "value if the assumption changes", _CURRENCY),
        named(value - central, "change", "change in the value", _CURRENCY),
        named(value / central - 1, "relative_change", "change as a part of the value", "1"),
    ]
    return xr.Dataset({figure.name: figure for figure in figures})


def _total(portfolio: Portfolio) -> float:
    return float(portfolio.values().sum())


def _on(portfolio: Portfolio, mortality: Any) -> Portfolio:
    """On other mortality that has the same ages and populations."""
    return replace(portfolio, result=Result.parse(mortality))


def _of_mortality(portfolio: Portfolio) -> Changes:
    result, year = portfolio.result, portfolio.clock.year
    yield (
        "The rates of lives 1 year younger",
        _on(portfolio, adjust(result.to_xarray(), age_shift=-1)),
    )
    if not portfolio.moves_with_time:
        return

    def faster(table: Table) -> Table:
        # `adjust` takes a factor by any dimension other than the year.
        apart = table.to_xarray().drop_vars("horizon", errors="ignore").rename(year="period")
        factor = (1 - _IMPROVEMENT_STEP) ** (apart["period"] - year).clip(min=0)
        adjusted = adjust(apart, qx_factor=factor.reset_coords(drop=True)).rename(period="year")
        return Table.parse(adjusted.assign_coords(table.deaths.coords))

    label = f"Yearly improvement {_moved(_IMPROVEMENT_STEP, ' point')}"
    yield label, replace(portfolio, result=result.map(faster))


def _long_run_bases(basis: SchemeBasis) -> list[SchemeBasis]:
    """The basis on its long-run rate and on a higher one; none if it has no such rate."""
    if "year" in getattr(basis.scale, "dims", ()):
        final = basis.scale.isel(year=-1, drop=True).drop_attrs()
        # Each sex's highest rate takes the whole step, and a taper at old ages stays.
        highest = final.max("age")
        shape = (final / highest.where(highest > 0)).fillna(1)
        rates = final, final + _LONG_RUN_STEP * shape
        jump_off = basis.jump_off or basis.scale.attrs.get("jump_off")
        bases = [replace(basis, long_run_rate=rate, jump_off=jump_off) for rate in rates]
        with suppress(OptionError):  # The scale's jump-off year is unknown.
            return [each for each in bases if each.scale is not None]
    if basis.follows_forecast:
        with suppress(ModelError):
            return [replace(basis, data=each) for each in _refits(Result.parse(basis.data))]
    return []


def _refits(forecast: Result) -> list[xr.Dataset]:
    observed = input_of(forecast)
    model = model_for(forecast, forecast.point.deaths.coords)
    if not isinstance(model, TrendModel):
        return []
    if (rate := model.long_run_rate) is None:
        settings = settings_for(forecast.recipe, observed["year"].values)
        options = {name: settings.get(name) for name in ("year_weights", "outliers")}
        rate = float(fit(observed, model, **options)["long_run_rate"].mean())
    models = (replace(model, long_run_rate=each) for each in (rate, _raised(rate)))
    return [refit(forecast, model=each, levels=()) for each in models]


def _raised(rate: Any) -> Any:
    """A higher rate. Of rates by age, those that have fallen to 0 stay there."""
    if not isinstance(rate, Mapping):
        return rate + _LONG_RUN_STEP
    return {
        key: _raised(value) if value or isinstance(key, str) else 0 for key, value in rate.items()
    }


def _of_terms(portfolio: Portfolio) -> Changes:
    interest, members, terms = portfolio.interest, portfolio.members, portfolio.terms
    for step in (-_INTEREST_STEP, _INTEREST_STEP):
        moved = replace(interest, values=interest.values + step)
        yield f"Interest {_moved(step, ' point')}", replace(portfolio, interest=moved)

    def higher(rises: Rises) -> Rises:
        return rises._replace(
            rate=rises.rate + _RISE_STEP * ((rises.rate != 0) | (rises.curve != 0))
        )

    if np.any([*members.growth, *members.revaluation]):
        rising = replace(
            members, growth=higher(members.growth), revaluation=higher(members.revaluation)
        )
        label = f"Increases, where there are any, {_moved(_RISE_STEP, ' point')}"
        yield label, replace(portfolio, members=rising)
    # A wider gap could need more years than the basis has.
    if members.assumed["spouse_age"].any() and terms.age_gap >= 1:
        narrower = replace(terms, age_gap=terms.age_gap - 1)
        changed = Portfolio.of(portfolio.result.to_xarray(), portfolio.rows.frame, narrower)
        yield "Assumed age gap 1 year narrower", changed


def _moved(change: float, unit: str) -> str:
    return f"{round(100 * abs(change), 6):g}{unit} {'higher' if change > 0 else 'lower'}"
