"""A forecast, xmort's or anyone's, against the data published since and against a later one."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.pricing import annuity
from xmort.core.counts import Counts
from xmort.core.labels import named, spans, year_step
from xmort.core.recipe import Kind, Recipe, kind_of
from xmort.core.result import Data, Result
from xmort.core.table import Table
from xmort.errors import DataWarning, OptionError, TableError, warn
from xmort.evaluation.projections import (
    Projection,
    ages_of_quantities,
    as_forecast,
    common_ages,
    expectancy_of,
    is_expectancy,
    on_shared_populations,
    shared_populations,
)
from xmort.evaluation.scoring import AgeRange, evaluate
from xmort.kernels.arrays import Ints
from xmort.lifetable.summaries import life_expectancy
from xmort.lifetable.survival import horizon_needed
from xmort.metadata import described
from xmort.validation import whole_number

# Publishers revise recent years by less than this much life expectancy.
_USUAL_REVISION = 0.25


def score_forecast(
    forecast: Projection,
    table: Data,
    *,
    quantities: str | Iterable[str] | None = None,
    ages: AgeRange = None,
) -> xr.Dataset:
    """Score a forecast against the years that have been observed since it was made.

    Only the populations and age groups that both have are scored. A warning says if the table
    disagrees with the years that the forecast was trained on, as another population's would.

    Parameters
    ----------
    forecast
        What :func:`forecast` returned, or :func:`load` read. Or someone else's projection: a life
        table of the projected years alone; or life expectancy by ``year`` with its ``age``, as a
        DataArray or as a Dataset of ``point``, ``lower`` and ``upper`` with their ``level``.
    table
        A life table, or deaths and exposures, with at least one of the forecast's years.
    quantities
        Life expectancies to score as well. By default ``"e0"`` and ``"e65"``.
    ages
        The first and last age to score, as for :func:`evaluate`.

    Returns
    -------
    xarray.Dataset
        The metrics of :func:`evaluate` by ``horizon``, with the coordinate ``year``. Each quantity
        adds ``e65_point``, ``e65_observed`` and, from paths, ``e65_lower`` and ``e65_upper``.
        A projection of life expectancy has only the metrics of its quantities.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="male")
    >>> old = table.sel(year=slice(2010)).mort.forecast(horizon=7, levels=())
    >>> scores = old.mort.score_forecast(table)
    >>> round(scores["e65_observed"].sel(horizon=7).item())
    18
    """
    forecast = as_forecast(forecast, "`forecast`")
    forecast, observed, counts = _matched(forecast, Result.parse(table, paths=False))
    years = np.intersect1d(forecast["year"], observed.years)
    if not years.size:
        raise OptionError(
            f"The table has none of the forecast's years, {spans(forecast['year'].values)}: it has "
            f"{spans(observed.years)}. Score it when later years are published."
        )
    due, cases = forecast.sel(year=years), xr.Dataset(attrs=forecast.attrs)
    starts = common_ages(forecast, observed.to_xarray().to_dataset(name="point"))
    if not is_expectancy(forecast):
        due = _beside_outcomes(Result.parse(due), observed, counts, starts)
        cases = due.drop_dims("path", errors="ignore")
        observed = observed.pooled(starts)
    outcomes, expectancies = observed.sel(year=years).to_xarray(), xr.Dataset()
    for age in ages_of_quantities(quantities, starts):
        parts = expectancy_of(due, age).assign(observed=life_expectancy(outcomes, age))
        expectancies.update(parts.drop_vars("age").rename({p: f"e{age}_{p}" for p in parts}))
    if expectancies and kind_of(forecast) is not Kind.FORECAST:
        _check_not_history(parts, int(observed.years[0]))
    expectancies = expectancies.swap_dims(year="horizon") if expectancies else expectancies
    cases = cases.swap_dims(year="horizon") if cases else cases
    scores = evaluate(cases.assign(expectancies), ages=ages).assign(expectancies)
    return described(scores.assign_coords(origin=forecast["origin"].variable))


def _matched(forecast: xr.Dataset, outcome: Result) -> tuple[xr.Dataset, Table, Counts | None]:
    """The forecast, the observed years and any counts of them, for the shared populations."""
    if not outcome.is_table:
        raise TableError(f"`table` must be an observed life table or counts, not a {outcome.kind}.")
    observed, counts = outcome.point.drop_labels("origin", "horizon"), outcome.counts
    if not observed.years.size:
        raise OptionError("The table has no `year`, so it cannot be matched with a forecast's.")
    if "year" not in observed.dims:
        observed = observed.edit(lambda table: table.expand_dims("year"))
        counts = counts and counts.edit(lambda array: array.expand_dims("year"))
    names = ("the forecast", "the table")
    in_forecast, in_table = shared_populations(forecast, observed.deaths, names)
    observed = observed.isel(in_table).edit(
        lambda table: table.compute().dropna("year", how="all", subset=["deaths"])
    )
    return forecast.isel(in_forecast), observed, counts and counts.edit(lambda a: a.isel(in_table))


def _beside_outcomes(
    forecast: Result, observed: Table, counts: Counts | None, ages: Ints
) -> xr.Dataset:
    """The forecast as a backtest from one origin, in the age groups that start at ``ages``."""
    # Only closed groups have their rates scored, so the open groups may differ.
    if counts and ((observed.ages >= ages[0]) & (observed.ages <= ages[-1])).sum() == len(ages):
        counts = counts.edit(lambda array: array.reset_coords(drop=True).reindex(age=ages))
    else:
        counts = None
    observed = observed.pooled(ages)
    if forecast.training is not None:
        _warn_of_other_history(forecast.training.pooled(ages), observed)
    if not np.array_equal(forecast.point.ages, ages):
        loses_bounds = forecast.stored_bounds is not None and not forecast.has_paths
        warn(
            f"The forecast was pooled into the {len(ages)} age groups, {ages[0]} to {ages[-1]}+, "
            "that the table has too."
            + " Without paths, its intervals cannot be pooled and are not scored."
            * loses_bounds,
            DataWarning,
        )
        forecast = forecast.map(lambda table: table.pooled(ages))
    return replace(
        forecast,
        kind=Kind.BACKTEST,
        observed=observed.sel(year=forecast.point.years),
        training=None,
        counts=counts,
        weights=None,
        records=xr.Dataset(attrs=forecast.records.attrs),
    ).to_xarray()


def _warn_of_other_history(training: Table, observed: Table) -> None:
    age = int(observed.ages[0])
    gap = abs(training.life_expectancy(age) - observed.life_expectancy(age)).compute()
    if gap.notnull().any() and (largest := float(gap.max())) > _USUAL_REVISION:
        warn(
            "The table disagrees with the years that the forecast was trained on, by up to "
            f"{largest:.2f} years of life expectancy. Is it the same population and source? If it "
            "was revised, part of the error below is that revision.",
            DataWarning,
        )


def _check_not_history(expectancy: xr.Dataset, first_observed: int) -> None:
    """Check that a projection does not begin with observed years, which would score as perfect."""
    gap = abs(expectancy["point"] - expectancy["observed"])
    same = gap.max([dim for dim in gap.dims if dim != "year"]) < 1e-9
    if (years := gap["year"].values[same.values]).size:
        message = (
            f"`forecast` must be a forecast, but it equals the table in {spans(years)}. Select "
            f"the years that were projected, as in .sel(year=slice({years[-1] + 1}, None))."
        )
        if years[0] == first_observed and years.size > 1:
            raise OptionError(message)
        warn(message, DataWarning)


def compare_forecasts(
    old: Projection,
    new: Projection,
    *,
    quantities: str | Iterable[str] | None = None,
    age: int = 65,
    term: int | Literal["longest"] | None = "longest",
    rate: float = 0.03,
    year: int | None = None,
) -> xr.Dataset:
    """Set two forecasts side by side, with the change in life expectancy and in a price.

    Both are read in the same calendar years and price the same contract, an annuity of 1 a year
    in arrears, so a change is one of outlook and not of date.

    Parameters
    ----------
    old, new
        Forecasts with some years and populations in common. Either may be someone else's
        projection, as for :func:`score_forecast`.
    quantities
        The life expectancies to compare. By default ``"e0"`` and ``"e65"``.
    age, rate
        The age at purchase, and the annual effective rate of interest.
    term
        The most years of payment. None is for life. ``"longest"`` is for life if both forecasts
        reach far enough, and otherwise as long as they do; the coordinate ``term`` says which.
    year
        The year of purchase. By default, the first that both forecast.

    Returns
    -------
    xarray.Dataset
        ``e65_point``, ``e65_lower``, ``e65_upper`` and the same for ``annuity``, along ``vintage``;
        ``e65_change`` and ``annuity_change``, new minus old; and ``annuity_relative_change``.
        Abridged ages and multi-year periods have no price, and a warning says so. Nor has a
        projection of life expectancy.

    Examples
    --------
    >>> table = xmort.datasets.usa().sel(year=slice(1980, 2017), sex="male")
    >>> old = table.sel(year=slice(2010)).mort.forecast(levels=())
    >>> both = old.mort.compare_forecasts(table.mort.forecast(levels=()), term=10)
    >>> both["origin"].values
    array([2010, 2017])
    >>> bool(both["annuity_change"] < 0)
    True
    """
    old, new = as_forecast(old, "`old`"), as_forecast(new, "`new`")
    Interest.of(rate, None)
    vintages = on_shared_populations(old, new, ("the old forecast", "the new forecast"))
    years = np.intersect1d(old["year"], new["year"])
    if not years.size:
        raise OptionError(
            f"The forecasts have no year in common: the old has {spans(old['year'].values)}, and "
            f"the new {spans(new['year'].values)}."
        )
    parts = [
        _side_by_side(f"e{x}", [expectancy_of(one.sel(year=years), x) for one in vintages])
        for x in ages_of_quantities(quantities, common_ages(old, new))
    ]
    has_tables = not any(map(is_expectancy, vintages))
    if has_tables and (reason := why_no_price(old) or why_no_price(new)):
        warn(f"Prices are not compared. {reason}", DataWarning)
    elif has_tables:
        age = whole_number("age", age, least=0, error=OptionError)
        year = whole_number("year", years[0] if year is None else year, error=OptionError)
        parts.append(_prices(vintages, age, term, rate, year))
    models = [Recipe.parse(one).settings.get("model", "projection") for one in vintages]
    return xr.merge(parts, join="outer", compat="equals", combine_attrs="override").assign_coords(
        origin=("vintage", [int(one["origin"]) for one in vintages]),
        model=("vintage", models),
    )


def why_no_price(forecast: xr.Dataset) -> str | None:
    """What keeps a cohort from being followed through ``forecast``, if anything does."""
    if (step := year_step([0, *forecast["horizon"].values])) > 1:
        return (
            f"An annuity follows a cohort through every calendar year, but the forecast moves in "
            f"steps of {step} years. Prices need yearly life tables."
        )
    if (np.diff(forecast["age"].values) > 1).any():
        return (
            "An annuity needs single years of age, but the table is abridged. Split its age "
            "groups with xmort.ungroup, and forecast that."
        )
    return None


def _side_by_side(name: str, vintages: list[xr.Dataset]) -> xr.Dataset:
    if len({str(one["level"].values) for one in vintages if "lower" in one}) > 1:
        # A selected level would otherwise be spread over all the other's levels.
        vintages = [
            one.assign({name: one[name].expand_dims("level") for name in ("lower", "upper")})
            if "lower" in one and "level" not in one.dims
            else one
            for one in vintages
        ]
    plain = [one.reset_coords(drop=True) for one in vintages]
    joined = xr.concat(plain, "vintage", data_vars="all", join="outer")
    attrs = vintages[0]["point"].attrs
    change = plain[1]["point"] - plain[0]["point"]
    joined["change"] = named(change, "change", f"change in {attrs['long_name']}", attrs["units"])
    labels = {dim: vintages[1][dim] for dim in ("sex", "population") if dim in vintages[1].coords}
    joined = joined.rename({part: f"{name}_{part}" for part in joined})
    return joined.assign_coords(
        {"vintage": ["old", "new"], **{dim: label.variable for dim, label in labels.items()}}
    )


def _prices(
    vintages: tuple[xr.Dataset, xr.Dataset],
    age: int,
    term: int | str | None,
    rate: float,
    year: int,
) -> xr.Dataset:
    if term == "longest":
        reach = min(int(one["year"].max()) for one in vintages) - year + 1
        needed = max(horizon_needed(one["age"].values, age) for one in vintages)
        term = None if reach >= needed else max(reach, 1)
    years = None if term is None else whole_number("term", term, error=OptionError)
    prices = _side_by_side(
        "annuity", [annuity(f, age, years, rate=rate, year=year) for f in vintages]
    )
    relative = prices["annuity_change"] / prices["annuity_point"].sel(vintage="old", drop=True)
    prices["annuity_relative_change"] = named(relative, "change", "relative change in price", "1")
    return prices.assign_coords(age=age, term=years or np.inf, rate=rate, purchase_year=year)
