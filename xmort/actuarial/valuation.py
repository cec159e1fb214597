"""The value of a portfolio of annuities or of a pension scheme, and its longevity risk."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmort.actuarial.book import Book
from xmort.actuarial.contract import ends_before_old_age, first_path, warn_of_extrapolation
from xmort.actuarial.interest import (
    MATURITY,
    Fractional,
    Instalments,
    Interest,
    Rates,
    Timing,
    warn_of_unlikely_factor,
    warn_of_unlikely_rate,
)
from xmort.actuarial.members import AGE_GAP, Clock, Members
from xmort.actuarial.risk import risk_measures
from xmort.actuarial.run_off import Deaths, RunOff
from xmort.core.arguments import Numbers, aligned, as_argument, as_number
from xmort.core.labels import named, population_dims
from xmort.core.result import Data, Result, bounds
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.io.dates import DateLike
from xmort.kernels.arrays import Ints
from xmort.lifetable.survival import Basis, Mortality
from xmort.members.rows import People, Rows
from xmort.validation import whole_number

_RISKS = {
    False: "future mortality only; the chance of individual deaths is not included",
    True: "future mortality and the chance of individual deaths",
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
    "policy_value": "best estimate of each policy",
}
_UNITS = {"duration": "years", "convexity": "years squared"}
_FEWEST_PATHS = 100


class _Default(float):
    """A default that can be told from the same number given by the caller."""


_USUAL_STRESS = _Default(0.8)


def value_portfolio(
    data: Data,
    policies: People,
    *,
    rate: Rates | None = None,
    force: Rates | None = None,
    year: int | None = None,
    timing: Timing = "arrears",
    basis: Basis = "cohort",
    frequency: int = 1,
    growth: float = 0.0,
    multiplier: float | xr.DataArray = 1.0,
    levels: Numbers = (95, 99.5),
    stress: Numbers = _USUAL_STRESS,
    individual_deaths: bool = False,
    seed: int | None = None,
    date: DateLike | None = None,
    fractional: Fractional = "linear",
    qx_stress: Numbers | None = None,
    age_gap: float = AGE_GAP,
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Value annuities, or a pension scheme's members, on every path of a forecast.

    Populations are added up only if their paths were simulated together, as the sexes of one
    forecast are. Others stay apart, as a dimension of the result. Chunked data are computed at
    once.

    Parameters
    ----------
    data
        A forecast or a projected basis. A life table, or counts, give a value but no risk.
    policies
        One row for each: ``age`` or ``date_of_birth``, ``sex`` and the yearly ``amount``.
        Optionally ``term``, ``deferral`` or ``retirement_age``, ``growth``, ``revaluation``,
        ``guarantee``, ``multiplier``, ``spouse_share``, ``proportion_married``, ``spouse_age`` or
        ``spouse_date_of_birth``, and ``spouse_sex``. A column named like another dimension of
        ``data`` places each policy in it.
    rate, force, year, timing, basis, frequency, growth, multiplier, fractional
        As for :func:`annuity`, with one value each, or one yield curve. ``year`` is that of a
        valuation on 1 January. ``multiplier`` may vary by a dimension of ``data``, such as ``sex``.
    levels
        In percent: one-sided for the risk measures, and central for the intervals of the cash
        flows. ``()`` skips both.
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

    Returns
    -------
    xarray.Dataset
        ``best_estimate``, the mean over paths; ``point``; ``duration`` and ``convexity``;
        ``cash_flow`` (year); ``policy_value`` (policy); ``stressed`` and ``stress_effect`` (stress
        or qx_stress). With paths, also ``path_value`` (path) and, by level, ``percentile``,
        ``value_at_risk``, ``expected_shortfall``, the ``_error`` of those two, ``cash_flow_lower``
        and ``cash_flow_upper``. The attribute ``risk`` says what the risk includes.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017))
    >>> forecast = table.mort.forecast(horizon=45, n_draws=200, seed=1)
    >>> members = pd.DataFrame({"age": [66, 80], "sex": ["F", "M"], "amount": [9000, 4000]})
    >>> round(float(xmort.value_portfolio(forecast, members, rate=0.03).best_estimate), -4)
    160000.0
    """
    interest = Interest.of(rate, force)
    if set(interest.values.dims) - {MATURITY}:
        raise OptionError(f"A portfolio is valued at one `{interest.name}`, or on one yield curve.")
    instalments = Instalments.of(frequency, timing, fractional)
    growth, age_gap = as_number(growth, "growth", above=-1), as_number(age_gap, "age_gap")
    warn_of_unlikely_rate(growth, "growth")
    tails, stresses = _risk_levels(levels), _stresses(stress, qx_stress)

    result = Result.parse(data)
    central, main = (
        Mortality.of(result, t, basis) for t in (result.point, result.paths or result.point)
    )
    clock = Clock.of(main, date, year)
    rows = Rows(policies, columns=columns, dayfirst=dayfirst)
    members, used = Members.of(rows, main.table.deaths, clock, growth, age_gap).in_used_places()
    central, main = _select(central, used), _select(main, used)
    _warn_of_one_cohort(main.table.deaths, members)
    apart = _dims_kept_apart(result, main.table.deaths, used)
    scale = _multiplier(multiplier, main.table.deaths)
    book = Book.of(members, main, apart, clock.elapsed, instalments, interest)
    run = RunOff(book, apart, clock, scale.reset_coords(drop=True))

    attrs = {name: value.item() for name, value in interest.flat.items()} | interest.curve
    attrs |= {} if scale.ndim else {"multiplier": scale.item()}
    attrs |= instalments.conventions | {"basis": basis, "growth": growth, "n_policies": len(rows)}
    attrs |= _assumptions(main, clock, members, age_gap, individual_deaths)
    attrs |= result.recipe.provenance()
    deaths = None
    if individual_deaths:
        deaths = Deaths.of(book, main.table.deaths, _seed(seed))
        attrs |= {"forecast_seed": attrs["seed"]} if "seed" in attrs else {}
        attrs["seed"] = str(deaths.seed)

    figures = run.figures(main, stresses, deaths)
    if not result.is_table:
        figures["point"] = run.value(central) if result.paths else figures["best_estimate"]
    if ends_before_old_age(main.table):
        central = first_path(central)
        within = run.value(central, within_table=True)
        warn_of_extrapolation(central, run.value(central), within, "the value")
    valuation = _as_valuation(figures, tails, members, clock.year)
    listed = {"level": levels, "stress": stress, "qx_stress": qx_stress}
    single = {dim: 0 for dim, values in listed.items() if not np.ndim(values)}  # type: ignore[arg-type]
    order = [*population_dims(main.table.deaths), ...]
    valuation = valuation.transpose(*order, missing_dims="ignore").assign_coords(interest.flat)
    return valuation.isel(single, missing_dims="ignore").assign_attrs(attrs)


def _select(mortality: Mortality, used: dict[Hashable, Ints]) -> Mortality:
    """Only the populations with members, in memory. The valuation gives its own warnings."""
    fewer = {dim: at for dim, at in used.items() if len(at) < mortality.table.sizes[dim]}
    selected = mortality.map(lambda table: table.isel(fewer).edit(xr.Dataset.compute))
    return replace(selected, warns_of_closing=False)


def _warn_of_one_cohort(table: xr.DataArray, members: Members) -> None:
    is_one = "birth_year" in table.coords and "birth_year" not in members.lives.places
    if is_one and np.ptp(members.lives.age) >= 1:
        warn(
            "Policies of several ages are all valued on the table of one birth cohort. Pass the "
            "forecast itself, and each follows its own.",
            DataWarning,
        )


def _multiplier(multiplier: float | xr.DataArray, table: xr.DataArray) -> xr.DataArray:
    scale = aligned(table, multiplier=as_argument(multiplier, "multiplier", above=0))["multiplier"]
    if set(scale.dims) - set(population_dims(table)):
        raise OptionError("`multiplier` must be one number, or vary by sex or population.")
    warn_of_unlikely_factor(scale, "multiplier")
    return scale


def _assumptions(
    mortality: Mortality, clock: Clock, members: Members, age_gap: float, individual_deaths: bool
) -> dict[str, Any]:
    """The attributes that say when the valuation is, what was assumed and what its risk covers."""
    attrs: dict[str, Any] = {"risk": _RISKS[bool(individual_deaths)]}
    if "path" not in mortality.table.dims:
        if individual_deaths:
            raise OptionError(
                "Individual deaths are drawn along paths. Pass a forecast that has some."
            )
        attrs["risk"] = "none: there are no paths"
    if mortality.years:
        attrs["valuation_year"] = clock.year
    if clock.has_date:
        attrs["valuation_date"] = str(clock.date)
    if members.n_assumed_ages:
        attrs |= {"age_gap": age_gap, "n_assumed_spouse_ages": members.n_assumed_ages}
    return attrs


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
    figures: dict[str, xr.DataArray], levels: xr.DataArray, members: Members, year: int
) -> xr.Dataset:
    """Add the risk measures at ``levels`` and the stresses' effects, and label everything."""
    figures, best = dict(figures), figures["best_estimate"]
    if best.isnull().any():
        warn("A population's forecast failed, so values that need it are NaN.", ForecastWarning)
    if "path_value" in figures and levels.size:
        figures |= risk_measures(figures["path_value"], best, levels)
        interval = bounds(figures["path_cash_flow"], levels.values.tolist())
        figures["cash_flow_lower"], figures["cash_flow_upper"] = interval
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
    labels: dict[str, Any] = {"policy": members.labels.to_flat_index().to_numpy()}
    if members.identifiers is not None:
        labels["policy_id"] = ("policy", members.identifiers)
    flows = valuation["cash_flow"]
    paying = np.flatnonzero((flows > 0).any([dim for dim in flows.dims if dim != "year"]))
    labels["year"] = year + np.arange(flows.sizes["year"])
    return valuation.assign_coords(labels).isel(year=slice(paying.max(initial=0) + 1))


def _dims_kept_apart(
    result: Result, paths: xr.DataArray, used: dict[Hashable, Ints]
) -> list[Hashable]:
    """The dimensions that cannot be summed, with a warning for each.

    ``paths`` has only the positions ``used`` of ``result``, those where some member lives.
    """
    several = [dim for dim, positions in used.items() if len(positions) > 1]
    if "path" not in paths.dims:
        return []
    result = replace(result, records=result.records.isel(used, missing_dims="ignore"))
    apart = [dim for dim in several if result.independent_paths(dim).values]
    is_recorded = "simulation_id" in result.records
    for dim in several:
        if not is_recorded and dim not in apart:
            _warn_if_uncorrelated(paths, dim)
    how = "were" if is_recorded or result.recipe.settings.get("joint_dims") else "may have been"
    for dim in apart:
        remedy = "of both sexes at once" if dim == "sex" else f"whose joint_dim is {dim!r}"
        warn(
            f"The paths of each `{dim}` {how} simulated independently, and adding them would "
            f"understate the risk, so each `{dim}` is valued apart. Their best estimates add up. "
            f"For the risk of the whole, pass a forecast by a model {remedy}.",
            DataWarning,
        )
    return apart


def _warn_if_uncorrelated(paths: xr.DataArray, dim: Hashable) -> None:
    """Bare paths do not record how they were made, but separate forecasts do not move together."""
    if paths.sizes["path"] < _FEWEST_PATHS:
        return
    lifespan = xr.dot(paths.isel(year=-1, missing_dims="ignore"), paths["age"], dim="age")
    lifespan = lifespan.where(lifespan.max("path") > lifespan.min("path"))
    correlation = xr.corr(lifespan.isel({dim: 0}), lifespan.isel({dim: -1}), "path")
    if (correlation < 3 / np.sqrt(paths.sizes["path"])).all():
        warn(
            f"The paths of each `{dim}` do not move together. If they come from separate "
            "forecasts, their sum understates the risk: forecast them in one call.",
            DataWarning,
        )
