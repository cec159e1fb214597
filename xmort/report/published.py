"""The paper's figures for Japan, to show beside ours.

They are from the tables of H. L. Shang and S. Haberman, "Forecasting age distribution of deaths:
cumulative distribution function transformation", who used the Japanese Mortality Database.
"""

import pandas as pd
import xarray as xr

from xmort.lifetable.summaries import life_expectancy

POINT_METRICS = ["kld_x100", "jsd_x100", "ex_rmsfe", "ex_mafe"]
INTERVAL_METRICS = ["interval_score_80", "cpd_80", "interval_score_95", "cpd_95"]
_YEARS = range(1975, 2023)

# The means over horizons 1 to 16 of the metrics above, by components, sex and model.
_ERRORS = {
    ("6", "female", "ufts"): (1.1799, 0.3246, 0.7573, 0.6366, 0.0046, 0.0682, 0.0061, 0.0095),
    ("6", "female", "mfts"): (0.7228, 0.1949, 0.4797, 0.4184, 0.0051, 0.1322, 0.0070, 0.0301),
    ("6", "female", "mlfts"): (0.6978, 0.1911, 0.4332, 0.3669, 0.0046, 0.0310, 0.0061, 0.0376),
    ("6", "female", "clr"): (1.0912, 0.2912, 0.8981, 0.7869, 0.0045, 0.0959, 0.0061, 0.0245),
    ("6", "male", "ufts"): (0.4439, 0.1126, 0.6083, 0.4978, 0.0036, 0.0734, 0.0049, 0.0205),
    ("6", "male", "mfts"): (0.4119, 0.1040, 0.5025, 0.4153, 0.0035, 0.1179, 0.0047, 0.0407),
    ("6", "male", "mlfts"): (0.3325, 0.0863, 0.3859, 0.3048, 0.0032, 0.0540, 0.0039, 0.0159),
    ("6", "male", "clr"): (0.4296, 0.1062, 0.6359, 0.4748, 0.0031, 0.0904, 0.0043, 0.0201),
    ("evr", "female", "ufts"): (1.2716, 0.3491, 0.7930, 0.6548, 0.0060, 0.1819, 0.0094, 0.0498),
    ("evr", "female", "mfts"): (0.9734, 0.2678, 0.6038, 0.5130, 0.0050, 0.1309, 0.0071, 0.0305),
    ("evr", "female", "mlfts"): (0.4446, 0.1169, 0.3792, 0.3153, 0.0052, 0.0842, 0.0084, 0.0108),
    ("evr", "female", "clr"): (1.2835, 0.3382, 1.0476, 0.8867, 0.0047, 0.1112, 0.0076, 0.0301),
    ("evr", "male", "ufts"): (0.4518, 0.1145, 0.6352, 0.5200, 0.0053, 0.1965, 0.0082, 0.0494),
    ("evr", "male", "mfts"): (0.4110, 0.1059, 0.5693, 0.4605, 0.0035, 0.1117, 0.0047, 0.0414),
    ("evr", "male", "mlfts"): (0.3685, 0.0956, 0.4009, 0.3176, 0.0037, 0.1027, 0.0056, 0.0250),
    ("evr", "male", "clr"): (0.6003, 0.1475, 0.7803, 0.5744, 0.0035, 0.0888, 0.0054, 0.0269),
}
# The prices for these terms, by force of interest, sex and age.
_TERMS = ["term_10", "term_20", "term_30"]
_PRICES = {
    (0.0025, "female", 60): (9.671, 18.467, 25.364),
    (0.0025, "male", 60): (9.430, 17.258, 22.285),
    (0.0025, "female", 65): (9.574, 17.871, 23.133),
    (0.0025, "male", 65): (9.193, 16.150, 19.418),
    (0.0025, "female", 70): (9.397, 16.766, 19.851),
    (0.0025, "male", 70): (8.832, 14.504, 16.050),
    (0.0025, "female", 75): (9.067, 14.818, 15.996),
    (0.0025, "male", 75): (8.295, 12.192, 12.652),
    (0.0025, "female", 80): (8.398, 11.915, 12.150),
    (0.0025, "male", 80): (7.376, 9.387, 9.457),
    (0.03, "female", 60): (8.352, 14.131, 17.594),
    (0.03, "male", 60): (8.154, 13.313, 15.854),
    (0.03, "female", 65): (8.273, 13.734, 16.402),
    (0.03, "male", 65): (7.960, 12.559, 14.233),
    (0.03, "female", 70): (8.128, 12.999, 14.590),
    (0.03, "male", 70): (7.662, 11.438, 12.244),
    (0.03, "female", 75): (7.858, 11.696, 12.317),
    (0.03, "male", 75): (7.220, 9.848, 10.092),
    (0.03, "female", 80): (7.310, 9.696, 9.823),
    (0.03, "male", 80): (6.464, 7.844, 7.882),
}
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


def mean_errors() -> pd.DataFrame:
    """A row for each choice of components, sex and model, and a column for each metric."""
    index = pd.MultiIndex.from_tuples(_ERRORS, names=["components", "sex", "model"])
    return pd.DataFrame(list(_ERRORS.values()), index, POINT_METRICS + INTERVAL_METRICS)


def prices(force: float) -> pd.DataFrame:
    """A row for each sex and age, and a column for each term."""
    index = pd.MultiIndex.from_tuples(_PRICES, names=["force", "sex", "age"])
    return pd.DataFrame(list(_PRICES.values()), index, _TERMS).loc[force]
