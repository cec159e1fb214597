"""``compare_forecasts``: how life expectancy and a price differ between two forecasts."""

from collections.abc import Iterable
from typing import Literal

import numpy as np
import xarray as xr

from xmort.actuarial.interest import Interest
from xmort.actuarial.pricing import annuity
from xmort.core.labels import spans, year_step
from xmort.errors import DataWarning, OptionError, warn
from xmort.evaluation.matching import on_shared_populations
from xmort.evaluation.projections import (
    Projection,
    ages_of_quantities,
    as_forecast,
    common_ages,
    expectancy_of,
    is_expectancy,
)
from xmort.schema.results import settings_of
from xmort.untyped.apply import named
from xmort.untyped.survival import horizon_needed
from xmort.validation import whole_number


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
        for x in ages_of_quantities(quantities, common_ages(old, new))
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
