"""Shock years planted in made-up series."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmort.kernels.lifetable import deaths_from_qx
from xmort.models.base import MIN_YEARS, Training
from xmort.models.outliers import find_outliers

AGES = np.arange(101)
YOUNG = (AGES >= 18) & (AGES < 40)


def series(excess=(), n_years=40, members=2, noise=0.01, where=1.0, seed=0):
    """Steady improvement and ordinary winters, with the log hazard raised by ``excess[year]``."""
    level = -0.015 * np.arange(n_years) + np.random.default_rng(seed).normal(0, noise, n_years)
    raised = np.zeros(n_years)
    for year, amount in dict(excess).items():
        raised[year] = amount
    logs = level[:, None] + raised[:, None] * where + np.zeros((members, 1, len(AGES)))
    qx = -np.expm1(-(5e-4 + 3e-5 * np.exp(0.095 * AGES)) * np.exp(logs))
    return Training(deaths_from_qx(qx), np.ones((members, n_years)), AGES)


def flagged(table, member=0):
    return np.flatnonzero(find_outliers(table)[member] < 0.5).tolist()


def test_ordinary_years_are_hardly_ever_touched():
    weights = np.stack([find_outliers(series(seed=seed)) for seed in range(50)])
    assert (weights < 1).mean() < 0.005


@pytest.mark.parametrize("members", [1, 2])
@pytest.mark.parametrize("years", [[39], [38, 39], [37, 38, 39], [36, 37, 38], [15], [10, 39]])
def test_a_pandemic_is_found_wherever_it_falls(years, members):
    assert flagged(series(dict.fromkeys(years, 0.1), members=members)) == years


def test_a_short_series_loses_its_pandemic():
    assert flagged(series({8: 0.12, 9: 0.12}, n_years=10)) == [8, 9]


def test_a_war_is_found_among_young_men_alone():
    men = np.array([0, 1])[:, None, None]
    war = series(dict.fromkeys(range(20, 26), 1.5), where=YOUNG * men)
    assert flagged(war, member=1) == list(range(20, 26))


def test_a_disaster_in_one_of_many_regions_costs_only_that_region():
    weights = find_outliers(series({30: 0.2}, members=30, where=np.eye(30)[3, :, None, None]))
    assert np.argwhere(weights < 1).tolist() == [[3, 30]]


def test_a_rise_that_lasts_is_the_new_level():
    assert flagged(series(dict.fromkeys(range(35, 40), 0.12))) == []


def test_a_pandemic_that_leaves_a_scar_is_still_found():
    assert flagged(series({35: 0.2, 36: 0.2, 37: 0.06, 38: 0.06, 39: 0.06})) == [35, 36]


def test_faster_improvement_is_no_shock():
    assert (find_outliers(series({34 + k: -0.03 * k for k in range(1, 6)})) == 1).all()


@pytest.mark.parametrize("year", [38, 39])
def test_a_record_good_year_in_a_small_population_makes_no_shock(year):
    tables = [series({year: -0.15}, noise=0.04, seed=seed) for seed in range(40)]
    assert np.mean([find_outliers(table)[0, -2:].min() < 1 for table in tables]) <= 0.05


def test_a_noisy_series_needs_a_bigger_shock():
    assert flagged(series({39: 0.08}, noise=0.06)) == []
    assert flagged(series({39: 0.5}, noise=0.06)) == [39]


def test_years_that_are_missing_or_already_dropped_are_skipped():
    table = series({20: 0.3, 39: 0.1})
    table.deaths[0, :6] = table.deaths[:, 33:36] = np.nan
    table.weights[:, 20] = 0
    assert flagged(table) == [39]


def test_a_table_of_old_ages_is_enough():
    table = series({39: 0.1})
    old = table.deaths[..., 60:] / table.deaths[..., 60:].sum(axis=-1, keepdims=True)
    assert flagged(Training(old, table.weights, AGES[60:])) == [39]


@pytest.mark.filterwarnings("error")
@given(
    n_years=st.integers(MIN_YEARS, 14),
    excess=st.dictionaries(st.integers(-7, -1), st.floats(-0.5, 1)),
    step=st.sampled_from([1, 5, 10]),
)
def test_enough_years_are_always_left(n_years, excess, step):
    table = series(excess, n_years)
    weights = find_outliers(Training(table.deaths, table.weights, AGES, step))
    assert ((weights >= 0) & (weights <= 1)).all()
    assert (weights > 0).all(axis=0).sum() >= MIN_YEARS
