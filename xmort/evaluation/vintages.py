"""A forecast, xmort's or anyone's, against the data published since and against another."""

from collections.abc import Iterable
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.pricing import annuity
from xmort.errors import DataWarning, OptionError, warn
from xmort.evaluation.matching import AgeRange, on_shared_populations, pooled, shared_ages
from xmort.evaluation.projections import Projection, as_forecast, expectancy_of, is_expectancy
from xmort.evaluation.scoring import evaluate
from xmort.forecasting.engine.request import quantity_ages
from xmort.kernels.arrays import Ints
from xmort.lifetable.apply import map_tables, named
from xmort.lifetable.convert.counts import from_counts
from xmort.lifetable.summaries import life_expectancy
from xmort.lifetable.survival import horizon_needed
from xmort.schema.counts import COUNT_ATTRS, is_counts
from xmort.schema.labels import spans, usual_ages, year_step
from xmort.schema.open_group import without_open_factors
from xmort.schema.results import kind_of, settings_of, training_of, with_tables
from xmort.schema.table import as_life_table
from xmort.validation import whole_number

# Publishers revise recent years by less than this much life expectancy.
_USUAL_REVISION = 0.25


def score_forecast(
    forecast: Projection,
    table: xr.DataArray | xr.Dataset,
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
    """
    forecast = as_forecast(forecast, "`forecast`")
    forecast, data = on_shared_populations(
        forecast, _observations(table), ("the forecast", "the table")
    )
    observed = data["dx"].compute().dropna("year", how="all")
    years = np.intersect1d(forecast["year"], observed["year"])
    if not years.size:
        raise OptionError(
            f"The table has none of the forecast's years, {spans(forecast['year'].values)}: it has "
            f"{spans(observed['year'].values)}. Score it when later years are published."
        )
    due, cases = forecast.sel(year=years), xr.Dataset()
    starts = _common_ages(forecast, data.rename(dx="point"))
    if not is_expectancy(forecast):
        observed = pooled(observed, starts)
        _warn_of_other_history(forecast, observed)
        due = _in_age_groups(due, starts)
        cases = with_tables(
            due.drop_vars("paths", errors="ignore"), observed=observed.sel(year=years)
        )
        # Only closed groups have their rates scored, so the open ones may differ.
        data = data.sel(age=slice(starts[0], starts[-1]))
        if is_counts(data) and len(starts) == data.sizes["age"]:
            counts = data[list(COUNT_ATTRS)].reset_coords(drop=True)
            cases = cases.assign(counts.rename(year="training_year").data_vars)
    found: dict[str, xr.DataArray] = {}
    for age in _ages_of(quantities, starts):
        parts = expectancy_of(due, age).assign(
            observed=life_expectancy(observed.sel(year=years), age)
        )
        found |= {f"e{age}_{part}": values.drop_vars("age") for part, values in parts.items()}
    if found and not kind_of(forecast):
        _check_not_history(parts, int(observed["year"][0]))
    cases = cases.assign(found).swap_dims(year="horizon")
    scores = evaluate(cases.assign_attrs(forecast.attrs), ages=ages)
    return scores.assign(without_open_factors(cases[list(found)])).assign_coords(
        origin=forecast["origin"].variable
    )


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
    """
    old, new = as_forecast(old, "`old`"), as_forecast(new, "`new`")
    Interest.of(rate, None)
    both = on_shared_populations(old, new, ("the old forecast", "the new forecast"))
    years = np.intersect1d(old["year"], new["year"])
    if not years.size:
        raise OptionError(
            f"The forecasts have no year in common: the old has {spans(old['year'].values)}, and "
            f"the new {spans(new['year'].values)}."
        )
    parts = [
        _side_by_side(f"e{x}", [expectancy_of(one.sel(year=years), x) for one in both])
        for x in _ages_of(quantities, _common_ages(old, new))
    ]
    has_tables = not any(map(is_expectancy, both))
    if has_tables and (reason := why_no_price(old) or why_no_price(new)):
        warn(f"Prices are not compared. {reason}", DataWarning)
    elif has_tables:
        age = whole_number("age", age, least=0, error=OptionError)
        year = whole_number("year", years[0] if year is None else year, error=OptionError)
        parts.append(_prices(both, age, term, rate, year))
    return xr.merge(parts, join="outer", compat="equals", combine_attrs="override").assign_coords(
        origin=("vintage", [int(one["origin"]) for one in both]),
        model=("vintage", [settings_of(one).get("model", "projection") for one in both]),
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


def _observations(table: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """The life table ``dx`` by year, with any counts that it was made from."""
    if is_counts(table):
        dx = from_counts(table["deaths"], table["exposure"])
        counts = {name: table[name].reset_coords(drop=True) for name in COUNT_ATTRS}
        data = dx.to_dataset(name="dx").assign(counts)
    else:
        data = as_life_table(table).to_dataset(name="dx")
    if "year" not in data.coords:
        raise OptionError("The table has no `year`, so it cannot be matched with a forecast's.")
    data = data if "year" in data.dims else data.expand_dims("year")
    return data.drop_vars(["origin", "horizon"], errors="ignore")


def _common_ages(first: xr.Dataset, second: xr.Dataset) -> Ints:
    ours, theirs = first["age"].values, second["age"].values
    if not (is_expectancy(first) or is_expectancy(second)):
        return shared_ages(ours, theirs)
    if not (ages := np.intersect1d(ours, theirs)).size:
        raise OptionError(f"Ages {spans(ours)} and ages {spans(theirs)} have none in common.")
    return ages


def _check_not_history(expectancy: xr.Dataset, first_observed: int) -> None:
    """Files of projections often begin with observed years, which would score as perfect."""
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
    if len({str(one["level"].values) for one in both if "lower" in one}) > 1:
        # A selected level would otherwise be spread over all the other's levels.
        both = [
            one.assign({name: one[name].expand_dims("level") for name in ("lower", "upper")})
            if "lower" in one and "level" not in one.dims
            else one
            for one in both
        ]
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
        term = None if reach >= max(horizon_needed(one, age) for one in both) else max(reach, 1)
    years = None if term is None else whole_number("term", term, error=OptionError)
    prices = _side_by_side("annuity", [annuity(f, age, years, rate=rate, year=year) for f in both])
    relative = prices["annuity_change"] / prices["annuity_point"].sel(vintage="old", drop=True)
    prices["annuity_relative_change"] = named(relative, "change", "relative change in price", "1")
    return prices.assign_coords(age=age, term=years or np.inf, rate=rate, purchase_year=year)
