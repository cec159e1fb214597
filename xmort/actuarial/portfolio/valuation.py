"""The value of a portfolio of annuities, and its longevity risk."""

from collections.abc import Hashable, Mapping
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmort.actuarial.interest import MATURITY, Interest, Rates, warn_of_percentages
from xmort.actuarial.payments import Instalments, Timing
from xmort.actuarial.portfolio.book import Book
from xmort.actuarial.portfolio.policies import Policies
from xmort.actuarial.portfolio.projection import Projection
from xmort.actuarial.portfolio.risk import percentiles, tail_means
from xmort.errors import DataWarning, ForecastWarning, OptionError, warn
from xmort.lifetable.arguments import DURATION, Numbers, aligned, as_argument, as_number
from xmort.lifetable.mapping import Data, named, tables_of
from xmort.lifetable.mortality import Basis, Mortality
from xmort.schema.labels import population_dims
from xmort.schema.results import settings_of
from xmort.schema.table import as_life_table
from xmort.validation import whole_number

_LONG_NAMES = {
    "best_estimate": "best estimate",
    "point": "value on the point forecast",
    "percentile": "value that this percentage of paths stay below",
    "value_at_risk": "percentile less the best estimate",
    "expected_shortfall": "mean value beyond the percentile, less the best estimate",
    "stressed": "best estimate with the hazard multiplied by the stress",
    "stress_effect": "stressed value less the best estimate",
    "cash_flow": "expected payments in the year",
    "path_value": "value on each path",
    "policy_value": "best estimate of each policy",
}
_RISKS = {
    False: "future mortality only; the chance of individual deaths is not included",
    True: "future mortality and the chance of individual deaths",
}


def value_portfolio(
    data: Data,
    policies: pd.DataFrame | Mapping[str, Any],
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
    stress: Numbers = 0.8,
    individual_deaths: bool = False,
    seed: int | None = None,
) -> xr.Dataset:
    """Value a portfolio of single-life annuities on every path of a forecast.

    Populations are added up only if their paths were simulated together, as the sexes are.
    Others stay apart, as a dimension of the result. Chunked data are computed at once.

    Parameters
    ----------
    data
        A forecast, or a life table, which gives a value but no risk.
    policies
        One row for each: ``age``, ``sex`` and the yearly ``amount``, and optionally ``term`` and
        ``deferral`` in years, blank for life and for none. A column named like another dimension
        of ``data`` places each policy in it.
    rate, force, year, timing, basis, frequency, growth, multiplier
        As for :func:`annuity`, with one value each, or one yield curve. ``year`` is that of the
        valuation. ``multiplier`` may vary by a dimension of ``data``, such as ``sex``.
    levels
        One-sided levels, in percent, for the risk measures. ``()`` skips them.
    stress
        Further multipliers of the hazard: 0.8 is 20% lower mortality. ``()`` skips them.
    individual_deaths
        Whether each path also draws the year in which each life dies. This widens the risk of a
        small portfolio, and takes time in proportion to policies times paths.
    seed
        For those draws.

    Returns
    -------
    xarray.Dataset
        ``best_estimate``, the mean over paths; ``point``; ``cash_flow`` (year); ``policy_value``
        (policy); ``stressed`` and ``stress_effect`` (stress). With paths, also ``path_value``
        (path), and ``percentile``, ``value_at_risk`` and ``expected_shortfall`` (level), the last
        two in excess of the best estimate. The attribute ``risk`` says what they include.
    """
    interest = Interest.of(rate, force)
    if set(interest.values.dims) - {MATURITY}:
        raise OptionError(f"A portfolio is valued at one `{interest.name}`, or on one yield curve.")
    growth = as_number(growth, "growth", above=-1)
    warn_of_percentages(xr.DataArray(growth), "growth")
    tails, stresses = _risk_levels(levels), _as_list(stress, "stress", "stress")

    tables = _tables(data)
    table = next(iter(tables.values()))
    book = Book.of(
        Policies.of(policies, table), Instalments.of(frequency, timing), interest, growth
    )
    summed = _summed_dims(data, book, has_paths="path" in table.dims)
    used = methodcaller("isel", {dim: book.used[dim] for dim in book.policies.places})
    mortality = {
        name: Mortality.of(data, table, basis).map(used).map(xr.DataArray.compute)
        for name, table in tables.items()
    }
    main = next(iter(mortality.values()))
    start = main.start_year(None if year is None else as_number(year, "year", whole=True))
    if "birth_year" in table.coords and "birth_year" not in book.used and book.sizes["age"] > 1:
        warn(
            "Policies of several ages are all valued on the table of one birth cohort. Pass the "
            "forecast itself, and each follows its own.",
            DataWarning,
        )
    scale = aligned(main.table, multiplier=as_argument(multiplier, "multiplier", above=0))
    if set(scale["multiplier"].dims) - set(population_dims(main.table)):
        raise OptionError("`multiplier` must be one number, or vary by sex or population.")
    run = Projection(book, summed, start, scale["multiplier"].reset_coords(drop=True), stresses)

    attrs: dict[str, Any] = {"timing": timing, "frequency": frequency, "basis": basis}
    attrs |= {"growth": growth, "n_policies": len(book.cell)}
    if "path" in main.table.dims:
        rng = None
        if individual_deaths:
            seed = int(np.random.default_rng().integers(2**63)) if seed is None else seed
            seed = whole_number("seed", seed, least=0, error=OptionError)
            rng, attrs["seed"] = np.random.default_rng(seed), str(seed)
        figures = run.on_paths(main, rng)
        if tails.size:
            figures |= _risk(figures["path_value"], figures["best_estimate"], tails)
        attrs["risk"] = _RISKS[bool(individual_deaths)]
    elif individual_deaths:
        raise OptionError("Individual deaths are drawn along paths. Pass a forecast that has some.")
    else:
        figures = run.on_table(main)
        attrs["risk"] = "none: there are no paths"
    if not stresses.size:
        del figures["stressed"], figures["stress_effect"]
    if "point" in mortality:
        point = mortality["point"]
        figures["point"] = (figures if point is main else run.on_table(point))["best_estimate"]
    if main.years:
        attrs["valuation_year"] = int(start)
    valuation = _labelled(figures, book, int(start))
    single = [dim for dim, given in (("level", levels), ("stress", stress)) if not np.ndim(given)]
    valuation = valuation.isel(dict.fromkeys(single, 0), missing_dims="ignore")
    stated = {
        name: value.item() for name, value in (interest.flat | scale).items() if not value.ndim
    }
    return valuation.assign_attrs(stated | attrs)


def _tables(data: Data) -> dict[str, xr.DataArray]:
    """The checked life tables; the first gives the best estimate."""
    if not isinstance(data, xr.Dataset):
        return {"table": as_life_table(data)}
    tables = tables_of(data)
    return {name: tables[name] for name in ("paths", "point") if name in tables}


def _summed_dims(data: Data, book: Book, *, has_paths: bool) -> list[Hashable]:
    recorded = settings_of(data).get("joint_dims") if isinstance(data, xr.Dataset) else None
    joint = {"sex", *(recorded or ())}
    placed = list(book.policies.places)
    apart = [dim for dim in placed if has_paths and dim not in joint and book.sizes[dim] > 1]
    for dim in apart:
        how = "were" if recorded else "may have been"
        warn(
            f"The paths of each `{dim}` {how} simulated independently, and adding them would "
            f"understate the risk, so each `{dim}` is valued apart. Their best estimates add up. "
            f"For the risk of the whole, pass a forecast by a model whose joint_dim is {dim!r}.",
            DataWarning,
        )
    return [dim for dim in placed if dim not in apart]


def _risk(
    values: xr.DataArray, best: xr.DataArray, levels: xr.DataArray
) -> dict[str, xr.DataArray]:
    count = values.sizes["path"]
    if count * (100 - (highest := float(levels.max()))) < 100 - 1e-6:
        warn(
            f"Not one of {count} paths is expected beyond the {highest:g}% level, so the risk "
            "there is understated. Forecast with a larger n_draws.",
            ForecastWarning,
        )
    percentile, tail_mean = (
        xr.apply_ufunc(
            measure,
            values,
            levels,
            input_core_dims=[["path"], ["level"]],
            output_core_dims=[["level"]],
        )
        for measure in (percentiles, tail_means)
    )
    return {
        "percentile": percentile,
        "value_at_risk": percentile - best,
        "expected_shortfall": tail_mean - best,
    }


def _labelled(figures: dict[str, xr.DataArray], book: Book, year: int) -> xr.Dataset:
    if figures["best_estimate"].isnull().any():
        warn("A population's forecast failed, so values that need it are NaN.", ForecastWarning)
    flows = figures["cash_flow"].rename({DURATION: "year"})
    paying = np.flatnonzero((flows > 0).any([dim for dim in flows.dims if dim != "year"]))
    flows = flows.assign_coords(year=year + np.arange(flows.sizes["year"]))
    figures["cash_flow"] = flows.isel(year=slice(paying.max(initial=0) + 1))
    labels: dict[str, Any] = {"policy": book.policies.rows.to_flat_index().to_numpy()}
    if book.policies.identifiers is not None:
        labels["policy_id"] = ("policy", book.policies.identifiers)
    figures["policy_value"] = figures["policy_value"].assign_coords(labels)
    return xr.Dataset(
        {
            name: named(figures[name], name, long_name, "currency of the amounts")
            for name, long_name in _LONG_NAMES.items()
            if name in figures
        }
    )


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
