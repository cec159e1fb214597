"""The paper's figures for Japan, to show beside ours.

They are from the tables of H. L. Shang and S. Haberman, "Forecasting age distribution of deaths:
cumulative distribution function transformation", who used the Japanese Mortality Database.
The figures are in the two CSV files beside this module.
"""

from importlib.resources import files

import pandas as pd
import xarray as xr

from xmort.lifetable.summaries import life_expectancy

POINT_METRICS = ["kld_x100", "jsd_x100", "ex_rmsfe", "ex_mafe"]
INTERVAL_METRICS = ["interval_score_80", "cpd_80", "interval_score_95", "cpd_95"]
_YEARS = range(1975, 2023)

ON_INTERVALS = (
    "Only the intervals of mlfts can be compared with the paper's. In the other three models, the "
    "authors' scripts mix the errors of different horizons."
)
ON_SOURCES = (
    "The source of the data matters. On the Human Mortality Database's tables, the women's errors "
    "under ufts and mfts, and the prices for older men, lie much further from the published ones "
    "than on the paper's own source."
)
DIFFERENCES = (
    "clr for men: our divergence is 43% below the published one. So clr is the best model for men "
    "here, where the paper finds mlfts best.",
    "That gap lies wholly at horizons up to 11. Only those horizons include the forecast made from "
    "2011, the year of the earthquake. If we take the trend out of the forecasts made from 2011, "
    "2012 and 2013, half of the gap closes. So the published forecasts from those years probably "
    "lost their trend, but that is not proved.",
    "clr for women is 6% to 13% above the published divergence.",
    "mlfts for women is 8% to 9% below it. It is still best for women, as in the paper.",
    "mfts for men, with six components, is 6% below it. The other divergences are within 4%.",
    "With components chosen by eigenvalue ratio, our intervals for mlfts score better than the "
    "published ones, by up to a quarter. With either choice of components, the coverage of our "
    "95% intervals is further from 95% than the paper's.",
    "Every price is within 0.7% of the published one to age 80, and within 2% beyond.",
)
"""What differs on the Japanese Mortality Database's counts. The manual has the same words."""

# Files need not name their country, so Japan is known by female and male life expectancy at birth.
# The Japanese and the Human Mortality Database agree on these within 0.02 years.
_JAPAN = {1975: (76.87, 71.75), 2000: (84.53, 77.69), 2022: (87.11, 81.06)}
_TOLERANCE = 0.15


def is_japan(table: xr.DataArray) -> bool:
    """Whether a table of women and men, in that order, has Japan's mortality."""
    years = [year for year in _JAPAN if year in table["year"]]
    if len(years) < 2 or 0 not in table["age"]:
        return False
    expectancy = life_expectancy(table.sel(year=years)).transpose("year", "sex")
    return bool((abs(expectancy - [_JAPAN[year] for year in years]) < _TOLERANCE).all())


def why_not_comparable(table: xr.DataArray) -> str | None:
    years = table["year"].values.tolist()
    if years == list(_YEARS):
        return None
    return (
        f"The paper's figures are for the years {_YEARS[0]} to {_YEARS[-1]}, and ours for "
        f"{years[0]} to {years[-1]}. To compare like with like, select the paper's years "
        f"(--years {_YEARS[0]}:{_YEARS[-1]})."
    )


def errors() -> pd.DataFrame:
    """A row for each choice of components, sex, model and metric; columns by horizon, and mean."""
    keys = ["components", "sex", "model", "metric"]
    return _table("paper_errors.csv").set_index(keys).rename_axis(columns="horizon")


def errors_by_horizon() -> pd.DataFrame:
    """The same in the layout of our tables, with a column for each model and metric."""
    table = errors().stack().unstack(["model", "metric"])
    return table.set_axis(table.columns.map("_".join), axis="columns")


def mean_errors() -> pd.DataFrame:
    """A row for each choice of components, sex and model, and a column for each metric."""
    return errors()["mean"].unstack("metric")


def prices(force: float) -> pd.DataFrame:
    """A row for each sex and age, and a column for each term."""
    return _table("paper_prices.csv").set_index(["force", "sex", "age"]).loc[force]


def _table(name: str) -> pd.DataFrame:
    with files(__package__).joinpath(name).open(encoding="utf-8") as file:
        return pd.read_csv(file)
