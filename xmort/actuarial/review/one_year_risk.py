"""How far one more year of data can move the value of a scheme."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from xmort.actuarial.basis.matching import Adjustment
from xmort.actuarial.basis.recipe import basis_from
from xmort.actuarial.portfolio.horizon import horizon_for, in_last_year_of
from xmort.actuarial.portfolio.valuation import value_portfolio
from xmort.actuarial.review.next_year import revised_forecasts
from xmort.core.arguments import Numbers
from xmort.core.labels import year_step
from xmort.errors import ModelError, OptionError, no_warnings
from xmort.forecasting.forecast import forecast
from xmort.forecasting.series import Series
from xmort.members.rows import People
from xmort.models.descriptions import ModelLike, model_label, resolve_model
from xmort.schema.results import kind_of, provenance_of, with_tables
from xmort.schema.table import as_life_table
from xmort.untyped.apply import Data

_RISK = "one more year of the population's data, and the forecast refitted to it"
_KEPT = (
    *("best_estimate", "point", "percentile", "value_at_risk", "value_at_risk_error"),
    *("expected_shortfall", "expected_shortfall_error", "path_value"),
)
_LONG_NAMES = {
    "best_estimate": "mean value over the simulated years",
    "point": "value on today's point forecast",
    "path_value": "value after each simulated year",
}
_SHORTEST_HORIZON = 30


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
    is never taken for a shock. The refits run on dask's current scheduler.

    Parameters
    ----------
    data
        A population's life tables, or its deaths and exposures.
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
    """
    if unfit := sorted({"stress", "qx_stress", "individual_deaths"} & terms.keys()):
        raise OptionError(f"`{unfit[0]}` has no part in this risk. Pass it to value_portfolio.")
    if kind_of(data):
        raise OptionError("The model is refitted, so pass the observed years, not a forecast.")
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
    table = table if base is None else in_last_year_of(table, as_life_table(base))
    horizon = max(horizon_for(table, members, terms), _SHORTEST_HORIZON)

    def value(future: xr.Dataset) -> xr.Dataset:
        basis = basis_from(
            future,
            base=base,
            base_year=base_year,
            qx_factor=qx_factor,
            age_shift=age_shift,
            to_year=int(future["year"][-1]),
        )
        return value_portfolio(basis, members, levels=levels, stress=(), **terms)

    options: dict[str, Any] = {"year_weights": year_weights, "outliers": outliers}
    today = forecast(data, resolved, horizon=horizon, levels=(), **options)
    with no_warnings():  # Today's forecast, or the last valuation, gives them too.
        value(today)  # Any fault in the members or the terms shows before the refits.
        drawn = forecast(data, resolved, horizon=1, n_draws=n_draws, seed=seed, **options)
    paths = revised_forecasts(series, resolved, drawn, horizon)
    revised = with_tables(today, point=as_life_table(today["point"]), paths=paths)
    revised = revised.assign(simulation_id=drawn["simulation_id"].variable)
    risk = value(revised.assign_attrs(provenance_of(drawn)))
    risk = risk[[name for name in _KEPT if name in risk]]
    for name, long_name in _LONG_NAMES.items():
        risk[name].attrs["long_name"] = long_name
    return risk.assign_attrs(risk=_RISK)
