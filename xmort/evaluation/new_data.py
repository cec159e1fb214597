"""``score_forecast``: a forecast, xmort's or anyone's, against the data published since."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from xmort.core.labels import spans
from xmort.errors import DataWarning, OptionError, warn
from xmort.evaluation.matching import AgeRange, on_shared_populations, pooled
from xmort.evaluation.projections import (
    Projection,
    ages_of_quantities,
    as_forecast,
    common_ages,
    expectancy_of,
    is_expectancy,
)
from xmort.evaluation.scoring import evaluate
from xmort.kernels.arrays import Ints
from xmort.lifetable.summaries import life_expectancy
from xmort.schema.counts import COUNT_ATTRS, is_counts
from xmort.schema.open_group import without_open_factors
from xmort.schema.results import kind_of, training_of, with_tables
from xmort.schema.table import as_life_table
from xmort.untyped.apply import map_tables
from xmort.untyped.convert.counts import from_counts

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
    starts = common_ages(forecast, data.rename(dx="point"))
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
    for age in ages_of_quantities(quantities, starts):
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


def _in_age_groups(forecast: xr.Dataset, ages: Ints) -> xr.Dataset:
    if np.array_equal(forecast["age"], ages):
        return forecast[[name for name in ("point", "lower", "upper", "paths") if name in forecast]]
    lost = ""
    if "lower" in forecast and "paths" not in forecast:
        lost = " Without paths, its intervals cannot be pooled and are not scored."
    warn(
        f"The forecast was pooled into the {len(ages)} age groups, {ages[0]} to {ages[-1]}+, that "
        f"the table has too.{lost}",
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
