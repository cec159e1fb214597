"""The value of a portfolio of annuities or of a pension scheme, and its longevity risk."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.by_status import Mortalities
from xmort.actuarial.contract import ends_before_old_age, first_path, warn_of_extrapolation
from xmort.actuarial.interest import (
    Fractional,
    Rates,
    Timing,
    warn_of_unlikely_factor,
)
from xmort.actuarial.members import warn_of_unused
from xmort.actuarial.portfolio import Portfolio
from xmort.actuarial.risk import risk_measures
from xmort.actuarial.run_off import Deaths
from xmort.actuarial.terms import AGE_GAP, Growth, Terms
from xmort.core.arguments import Numbers, as_argument
from xmort.core.labels import named, population_dims
from xmort.core.result import bounds
from xmort.errors import ForecastWarning, OptionError, warn
from xmort.io.dates import DateLike
from xmort.lifetable.survival import Basis
from xmort.members.headings import Columns
from xmort.members.rows import People
from xmort.validation import whole_number

# By whether there are paths, and whether individual deaths are drawn.
_RISKS = {
    (False, False): "none: there are no paths",
    (False, True): "the chance of individual deaths only; future mortality is taken as known",
    (True, False): "future mortality only; the chance of individual deaths is not included",
    (True, True): "future mortality and the chance of individual deaths",
}
_LONG_NAMES = {
    "best_estimate": "best estimate",
    "point": "value on the point forecast",
    "duration": "mean time of the payments, weighted by present value",
    "convexity": "mean squared time of the payments, weighted by present value",
    "percentile": "value that this percentage of paths stay below",
    "value_at_risk": "percentile less the best estimate",
    "value_at_risk_error": "standard error of the value at risk, from the number of paths",
    "expected_shortfall": "mean value beyond the percentile, less the best estimate",
    "expected_shortfall_error": "standard error of the expected shortfall",
    "stressed": "best estimate with {stressed} multiplied by the stress",
    "stress_effect": "stressed value less the best estimate",
    "cash_flow": "expected payments in the year",
    "cash_flow_lower": "lower end of the central interval of the year's payments",
    "cash_flow_upper": "upper end of the central interval of the year's payments",
    "path_value": "value on each path",
    "path_cash_flow": "expected payments in the year, on each path",
    "policy_value": "best estimate of each policy",
}
_UNITS = {"duration": "years", "convexity": "years squared"}


class _Default(float):
    """A default that can be told from the same number given by the caller."""


_USUAL_STRESS = _Default(0.8)


def value_portfolio(
    data: Mortalities,
    policies: People,
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: int | None = None,
    timing: Timing = "arrears",
    basis: Basis = "cohort",
    frequency: int = 1,
    growth: Growth = 0.0,
    multiplier: float | xr.DataArray = 1.0,
    levels: Numbers = (95, 99.5),
    stress: Numbers = _USUAL_STRESS,
    individual_deaths: bool = False,
    seed: int | None = None,
    date: DateLike | None = None,
    fractional: Fractional = "linear",
    qx_stress: Numbers | None = None,
    age_gap: float = AGE_GAP,
    columns: Columns | None = None,
    dayfirst: bool | None = None,
    increase_date: str | None = None,
    statuses: Mapping[str, str] | None = None,
    spouse_in_deferment: bool = False,
    by: str | None = None,
    n_draws: int = 1000,
) -> xr.Dataset:
    """Value annuities, or a pension scheme's members, on every path of a forecast.

    Populations are added up only if their paths were simulated together, as the sexes of one
    forecast are. Others stay apart, as a dimension of the result. Chunked data are computed at
    once.

    Parameters
    ----------
    data
        A forecast or a projected basis. A life table, or counts, give a value but no risk.
        A dict has one for any of ``"pensioner"``, ``"deferred"``, ``"dependant"`` and
        ``"spouse"``.
    policies
        One row for each: ``age`` or ``date_of_birth``, ``sex`` and the yearly ``amount``.
        Optionally ``term``, ``deferral`` or ``retirement_age``, ``growth``, ``revaluation``,
        ``guarantee``, ``multiplier``, ``spouse_share``, ``proportion_married``, ``spouse_age`` or
        ``spouse_date_of_birth``, ``spouse_sex``, ``status``, ``date_of_death``, ``guarantee_end``,
        and ``id`` with ``tranche``. A column named like another dimension of ``data`` places each
        policy in it.
    rate, force, year, timing, basis, frequency, multiplier, fractional
        As for :func:`annuity`, with one value each, or one yield curve. ``year`` is that of a
        valuation on 1 January. ``multiplier`` may vary by a dimension of ``data``, such as ``sex``.
    growth
        The yearly rise of the pensions that state none: a rate, or a curve of spot rates. Or a dict
        of those for the labels in the columns ``growth`` and ``revaluation``, or for the names of
        tranches, with ``""`` for blanks.
    levels
        In percent: one-sided for the risk measures, and central for the intervals of the cash
        flows. ``()`` skips both, and the cash flows on each path.
    stress
        Further multipliers of the hazard: 0.8 is 20% lower mortality. ``()`` skips them.
    individual_deaths
        Whether each path also draws the year in which each life dies. This widens the risk of a
        small portfolio, and takes time in proportion to policies times paths.
    seed
        For those draws.
    date
        The day of the valuation, such as ``"2025-06-30"``, in place of ``year``.
    qx_stress
        In place of ``stress``, multipliers of every probability of dying: 0.8 is Solvency II's
        longevity shock.
    age_gap
        The years by which a man is older than his wife, where a spouse's age is blank.
    columns
        The headings that are not recognised, by role, as in ``{"amount": "Rente"}``.
    dayfirst
        Whether 01/02/1960 is in February. Needed only if no date in the table shows the order.
    increase_date
        The month and day on which pensions in payment rise, such as ``"04-01"``. By default, each
        anniversary of the valuation.
    statuses
        What the table's own words mean, as in ``{"P": "pensioner", "X": "dead"}``.
    spouse_in_deferment
        Whether a spouse is paid at once when a member dies before retiring. Otherwise the spouse
        waits for the day that the member would have retired.
    by
        A column, ``"status"`` or ``"tranche"``, which becomes a dimension of the results.
    n_draws
        How often individual deaths are drawn where ``data`` has no paths.

    Returns
    -------
    xarray.Dataset
        ``best_estimate``, the mean over paths; ``point``; ``duration`` and ``convexity``;
        ``cash_flow`` (year); ``policy_value`` (policy); ``stressed`` and ``stress_effect`` (stress
        or qx_stress). With paths, also ``path_value`` (path), ``path_cash_flow`` (year, path) and,
        by level, ``percentile``, ``value_at_risk``, ``expected_shortfall``, the ``_error`` of those
        two, ``cash_flow_lower`` and ``cash_flow_upper``.
        The attribute ``risk`` says what the risk includes.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> forecast = table.mort.forecast(horizon=45, n_draws=200, seed=1)
    >>> members = pd.DataFrame({"age": [66, 80], "sex": ["F", "M"], "amount": [9000, 4000]})
    >>> round(float(xmort.value_portfolio(forecast, members, rate=0.03).best_estimate), -4)
    160000.0
    """
    terms = Terms.among(locals())
    tails, stresses = _risk_levels(levels), _stresses(stress, qx_stress)
    portfolio = Portfolio.of(data, policies, terms)
    run, simulated = portfolio.run_off(by), portfolio.simulated
    warn_of_unused(portfolio.rows)
    has_paths = "path" in simulated.table.dims
    attrs = _assumptions(portfolio) | {"risk": _RISKS[has_paths, bool(individual_deaths)]}
    deaths = None
    if individual_deaths:
        deaths = Deaths.of(run.book, simulated.table.deaths, _seed(seed))
        attrs |= {"forecast_seed": attrs["seed"]} if "seed" in attrs else {}
        attrs["seed"] = str(deaths.seed)

    figures = run.figures(simulated, stresses, deaths if has_paths else None)
    if deaths is not None and not has_paths:
        count = whole_number("n_draws", n_draws, least=2, error=OptionError)
        figures["path_value"] = run.drawn_values(simulated, deaths, count)
    if not portfolio.result.is_table:
        is_central = portfolio.result.paths is None
        figures["point"] = figures["best_estimate"] if is_central else run.value(portfolio.central)
    if ends_before_old_age(simulated.table):
        central = first_path(portfolio.central)
        within = run.value(central, within_table=True)
        warn_of_extrapolation(central, run.value(central), within, "the value")
    valuation = _as_valuation(figures, tails, portfolio)
    listed = {"level": levels, "stress": stress, "qx_stress": qx_stress}
    single = {dim: 0 for dim, values in listed.items() if not np.ndim(values)}  # type: ignore[arg-type]
    valuation = valuation.transpose(
        *population_dims(simulated.table.deaths), ..., missing_dims="ignore"
    )
    if "path_cash_flow" in valuation:
        valuation["path_cash_flow"] = valuation["path_cash_flow"].transpose(..., "year", "path")
    valuation = valuation.assign_coords(terms.interest.flat)
    return valuation.isel(single, missing_dims="ignore").assign_attrs(attrs)


def _assumptions(portfolio: Portfolio) -> dict[str, Any]:
    """The attributes that say when the valuation is, and what was assumed."""
    terms, clock, members = portfolio.terms, portfolio.clock, portfolio.members
    attrs = {
        name: value.item() for name, value in terms.interest.flat.items()
    } | terms.interest.curve
    attrs |= {} if portfolio.multiplier.ndim else {"multiplier": portfolio.multiplier.item()}
    attrs |= terms.instalments.conventions | {"basis": terms.basis}
    if isinstance(growth := terms.increases.by_label.get(""), float):
        attrs["growth"] = growth
    attrs |= {"n_policies": len(portfolio.rows), "n_lives": members.count_lives()}
    if terms.increase_date is not None:
        attrs["increase_date"] = terms.increase_date
    if portfolio.central.years:
        attrs["valuation_year"] = clock.year
    if clock.has_date:
        attrs["valuation_date"] = str(clock.date)
    if count := members.count_lives(members.assumed["spouse_age"]):
        attrs |= {"age_gap": float(terms.age_gap), "n_assumed_spouse_ages": count}
    return attrs | portfolio.result.recipe.provenance()


def _seed(seed: int | None) -> int:
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return whole_number("seed", seed, least=0, error=OptionError)


def _stresses(stress: Numbers, qx_stress: Numbers | None) -> xr.DataArray:
    name, factors = "stress", _as_list(stress, "stress", "stress")
    if qx_stress is not None:
        if factors.size and stress is not _USUAL_STRESS:
            raise OptionError(
                "Give `stress`, which scales the hazard, or `qx_stress`, which scales each q. To "
                "compare them, value the portfolio once with each."
            )
        name, factors = "qx_stress", _as_list(qx_stress, "qx_stress", "qx_stress")
    warn_of_unlikely_factor(factors, name)
    return factors


def _as_list(values: Numbers, name: str, dim: str) -> xr.DataArray:
    empty = isinstance(values, list | tuple) and not values
    checked = np.empty(0) if empty else as_argument(values, name, above=0).values.ravel()
    return xr.DataArray(checked, coords={dim: checked})


def _risk_levels(values: Numbers) -> xr.DataArray:
    levels = _as_list(values, "levels", "level")
    for level in levels.values:
        if level >= 100:
            raise OptionError(f"Each of `levels` is a percentage below 100; got {level:g}.")
        if level < 1:
            raise OptionError(f"Levels are percentages: write {100 * level:g}, not {level:g}.")
    return levels


def _as_valuation(
    figures: dict[str, xr.DataArray], levels: xr.DataArray, portfolio: Portfolio
) -> xr.Dataset:
    """Add the risk measures at ``levels`` and the stresses' effects, and label everything."""
    figures, best = dict(figures), figures["best_estimate"]
    if best.isnull().any():
        warn("A population's forecast failed, so values that need it are NaN.", ForecastWarning)
    if "path_value" in figures and levels.size:
        figures |= risk_measures(figures["path_value"], best, levels)
    if "path_cash_flow" in figures and levels.size:
        interval = bounds(figures["path_cash_flow"], levels.values.tolist())
        figures["cash_flow_lower"], figures["cash_flow_upper"] = interval
    else:
        figures.pop("path_cash_flow", None)
    rows, by_pension = portfolio.rows, figures["policy_value"]
    by_row = np.zeros((*by_pension.shape[:-1], len(rows)))
    np.add.at(by_row.T, portfolio.members.row, by_pension.values.T)
    figures["policy_value"] = xr.DataArray(by_row, by_pension.coords, by_pension.dims)
    stressed = figures.pop("stressed")
    if stressed.size:
        figures |= {"stressed": stressed, "stress_effect": stressed - best}
    what = "each q" if "qx_stress" in stressed.dims else "the hazard"
    valuation = xr.Dataset(
        {
            name: named(
                figures[name],
                name,
                long_name.format(stressed=what),
                _UNITS.get(name, "currency of the amounts"),
            )
            for name, long_name in _LONG_NAMES.items()
            if name in figures
        }
    )
    labels: dict[str, Any] = {"policy": rows.frame.index.to_flat_index().to_numpy()}
    if (identifiers := rows.identifiers()) is not None:
        labels["policy_id"] = ("policy", identifiers)
    flows = valuation["cash_flow"]
    paying = np.flatnonzero((flows > 0).any([dim for dim in flows.dims if dim != "year"]))
    labels["year"] = portfolio.clock.year + np.arange(flows.sizes["year"])
    return valuation.assign_coords(labels).isel(year=slice(paying.max(initial=0) + 1))
