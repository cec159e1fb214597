"""An earlier forecast against the data published since, and against a later forecast."""

from collections.abc import Iterable
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.pricing import annuity
from xmort.errors import DataWarning, OptionError, warn
from xmort.evaluation.matching import on_shared_populations, pooled, shared_ages
from xmort.evaluation.scoring import evaluate
from xmort.forecasting.engine.request import quantity_ages
from xmort.kernels.arrays import Ints
from xmort.lifetable.mapping import map_tables, named
from xmort.lifetable.summaries import life_expectancy
from xmort.schema.labels import spans, usual_ages, year_step
from xmort.schema.results import kind_of, settings_of, training_of
from xmort.schema.table import as_life_table
from xmort.validation import whole_number

# Publishers revise recent years by less than this much life expectancy.
_USUAL_REVISION = 0.25


def score_forecast(
    forecast: xr.Dataset, table: xr.DataArray, *, quantities: str | Iterable[str] | None = None
) -> xr.Dataset:
    """Score a forecast against the years that have been observed since it was made.

    Only the populations and age groups that both have are scored. A warning says if the table
    disagrees with the years that the forecast was trained on, as another population's would.

    Parameters
    ----------
    forecast
        What :func:`forecast` returned, or :func:`load` read.
    table
        A life table with at least one of the forecast's years.
    quantities
        Life expectancies to score as well. By default ``"e0"`` and ``"e65"``.

    Returns
    -------
    xarray.Dataset
        The metrics of :func:`evaluate` by ``horizon``, with the coordinate ``year``. Each quantity
        adds ``e65_point``, ``e65_observed`` and, from paths, ``e65_lower`` and ``e65_upper``.
    """
    _check_forecast(forecast, "`forecast`")
    table = as_life_table(table)
    if "year" not in table.coords:
        raise OptionError("The table has no `year`, so it cannot be matched with a forecast's.")
    table = table if "year" in table.dims else table.expand_dims("year")
    table = table.drop_vars(["origin", "horizon"], errors="ignore")
    forecast, data = on_shared_populations(
        forecast, table.to_dataset(name="dx"), ("the forecast", "the table")
    )
    ages = shared_ages(forecast["age"].values, data["age"].values)
    table = pooled(data["dx"].compute(), ages).dropna("year", how="all")
    years = np.intersect1d(forecast["year"], table["year"])
    if not years.size:
        raise OptionError(
            f"The table has none of the forecast's years, {spans(forecast['year'].values)}: it has "
            f"{spans(table['year'].values)}. Score it when later years are published."
        )
    _warn_of_other_history(forecast, table)
    cases = _in_age_groups(forecast.sel(year=years), ages).assign(observed=table.sel(year=years))
    found = {
        f"e{age}_{part}": values.drop_vars("age")
        for age in _ages_of(quantities, ages)
        for part, values in life_expectancy(cases, age).items()
    }
    cases = cases.drop_vars("paths", errors="ignore").assign(found).swap_dims(year="horizon")
    scores = evaluate(cases.assign_attrs(forecast.attrs)).assign(cases[list(found)])
    return scores.assign_coords(origin=forecast["origin"].variable)


def compare_forecasts(
    old: xr.Dataset,
    new: xr.Dataset,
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
        Forecasts with some years and populations in common.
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
        Abridged ages and multi-year periods have no price, and a warning says so.
    """
    _check_forecast(old, "`old`")
    _check_forecast(new, "`new`")
    Interest.of(rate, None)
    both = on_shared_populations(old, new, ("the old forecast", "the new forecast"))
    years = np.intersect1d(old["year"], new["year"])
    if not years.size:
        raise OptionError(
            f"The forecasts have no year in common: the old has {spans(old['year'].values)}, and "
            f"the new {spans(new['year'].values)}."
        )
    ages = shared_ages(old["age"].values, new["age"].values)
    parts = [
        _side_by_side(f"e{x}", [life_expectancy(one.sel(year=years), x) for one in both])
        for x in _ages_of(quantities, ages)
    ]
    if reason := why_no_price(old) or why_no_price(new):
        warn(f"Prices are not compared. {reason}", DataWarning)
    else:
        age = whole_number("age", age, least=0, error=OptionError)
        year = whole_number("year", years[0] if year is None else year, error=OptionError)
        parts.append(_prices(both, age, term, rate, year))
    return xr.merge(parts, join="outer", compat="equals", combine_attrs="override").assign_coords(
        origin=("vintage", [int(one["origin"]) for one in both]),
        model=("vintage", [settings_of(one).get("model", "") for one in both]),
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


def _check_forecast(result: object, name: str) -> None:
    if kind_of(result) != "forecast" or not isinstance(result, xr.Dataset):
        held = f"a saved {kind_of(result)}" if kind_of(result) else f"a {type(result).__name__}"
        raise OptionError(f"{name} must be a forecast, and this is {held}.")
    if "year" not in result.dims:
        raise OptionError(f"{name} has lost its `year` dimension. Select years with a list.")


def _ages_of(quantities: str | Iterable[str] | None, ages: Ints) -> tuple[int, ...]:
    return usual_ages(ages) if quantities is None else quantity_ages(quantities, ages)


def _in_age_groups(forecast: xr.Dataset, ages: Ints) -> xr.Dataset:
    if np.array_equal(forecast["age"], ages):
        return forecast[[name for name in ("point", "lower", "upper", "paths") if name in forecast]]
    lost = " Without paths, its intervals cannot be pooled and are not scored."
    warn(
        f"The forecast was pooled into the {len(ages)} age groups, {ages[0]} to {ages[-1]}+, that "
        f"the table has too.{lost * ('lower' in forecast and 'paths' not in forecast)}",
        DataWarning,
    )
    return map_tables(forecast, partial(pooled, ages=ages))


def _warn_of_other_history(forecast: xr.Dataset, table: xr.DataArray) -> None:
    if "training" not in forecast:
        return
    ages = table["age"].values
    then = life_expectancy(pooled(training_of(forecast), ages), int(ages[0]))
    gap = abs(then - life_expectancy(table, int(ages[0]))).compute()
    if gap.notnull().any() and (largest := float(gap.max())) > _USUAL_REVISION:
        warn(
            "The table disagrees with the years that the forecast was trained on, by up to "
            f"{largest:.2f} years of life expectancy. Is it the same population and source? If it "
            "was revised, part of the error below is that revision.",
            DataWarning,
        )


def _side_by_side(name: str, both: list[xr.Dataset]) -> xr.Dataset:
    plain = [one.reset_coords(drop=True) for one in both]
    joined = xr.concat(plain, "vintage", data_vars="all", join="outer")
    attrs = both[0]["point"].attrs
    change = plain[1]["point"] - plain[0]["point"]
    joined["change"] = named(change, "change", f"change in {attrs['long_name']}", attrs["units"])
    labels = {dim: both[1][dim] for dim in ("sex", "population") if dim in both[1].coords}
    joined = joined.rename({part: f"{name}_{part}" for part in joined})
    return joined.assign_coords(
        {"vintage": ["old", "new"], **{dim: label.variable for dim, label in labels.items()}}
    )


def _prices(
    both: tuple[xr.Dataset, xr.Dataset], age: int, term: int | str | None, rate: float, year: int
) -> xr.Dataset:
    if term == "longest":
        reach = min(int(one["year"].max()) for one in both) - year + 1
        term = None if reach >= max(int(one["age"].max()) for one in both) - age else max(reach, 1)
    years = None if term is None else whole_number("term", term, error=OptionError)
    prices = _side_by_side("annuity", [annuity(f, age, years, rate=rate, year=year) for f in both])
    relative = prices["annuity_change"] / prices["annuity_point"].sel(vintage="old", drop=True)
    prices["annuity_relative_change"] = named(relative, "change", "relative change in price", "1")
    return prices.assign_coords(age=age, term=years or np.inf, rate=rate, purchase_year=year)
