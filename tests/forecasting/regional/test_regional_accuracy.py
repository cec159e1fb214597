"""Small seeded versions of benchmarks/regions.py, against the true rates."""

import numpy as np
import pytest

import xmort
from xmort.models.regional import RegionalModel

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
RANDOM = np.random.default_rng(1)
LEVELS, TRENDS = RANDOM.normal(0, 0.12, 30), RANDOM.normal(0, 0.01, 30)


def expectancy(counts, model, **options):
    past = counts.sel(year=slice(None, 2007))
    return xmort.forecast(past, model, horizon=10, seed=1, **options).mort.life_expectancy()


def spread_of_errors(counts, truth, model):
    """Apart from the error that all regions share, which is the whole's."""
    errors = expectancy(counts, model, levels=())["point"] - truth.mort.life_expectancy()
    return float(errors.var("population").mean() ** 0.5)


@pytest.fixture(scope="module")
def districts(simulate):
    return simulate(np.geomspace(20e3, 100e3, 30), LEVELS)


def test_small_districts_gain_from_each_other(districts):
    assert spread_of_errors(*districts, "regional") < 0.5 * spread_of_errors(*districts, "auto")


def test_large_regions_follow_their_own_trends(simulate):
    regions = simulate(np.geomspace(2e6, 30e6, 8), LEVELS[:8], TRENDS[:8])
    assert spread_of_errors(*regions, "regional") < spread_of_errors(*regions, "auto")


def test_life_tables_alone_are_shrunk_about_as_well_as_counts(districts):
    counts, truth = districts
    tables = xmort.from_counts(counts["deaths"], counts["exposure"])
    assert spread_of_errors(tables, truth, "regional") < 1.3 * spread_of_errors(
        *districts, "regional"
    )


def test_smoothed_tables_are_closer_to_the_truth_than_observed_ones(districts):
    counts, truth = districts
    observed = xmort.from_counts(counts["deaths"], counts["exposure"])
    smoothed = xmort.fit(counts, "regional")["smoothed"]
    errors = [
        (t.mort.life_expectancy() - truth.mort.life_expectancy()) for t in (smoothed, observed)
    ]
    assert (errors[0] ** 2).mean() < 0.3**2 * (errors[1] ** 2).mean()


@pytest.mark.parametrize("noise", [False, True])
def test_intervals_cover_a_districts_distance_from_the_others(simulate, noise):
    counts, truth = simulate(np.geomspace(20e3, 100e3, 30), LEVELS, TRENDS / 3)
    if noise:
        truth = xmort.from_counts(counts["deaths"], counts["exposure"])
    model = RegionalModel(sampling_noise=noise)
    ahead = xmort.forecast(counts.sel(year=slice(2007)), model, horizon=10, n_draws=60, seed=1)
    drawn, actual = (t.mort.life_expectancy() for t in (ahead["paths"], truth))
    drawn, actual = (years - years.mean("population") for years in (drawn, actual))
    low, high = drawn.quantile([0.1, 0.9], "path")
    assert float(((low < actual) & (actual < high)).mean()) == pytest.approx(0.8, abs=0.08)
