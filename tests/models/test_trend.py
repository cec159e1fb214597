"""The trend model on made-up tables whose true future is known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmort import ModelError, TrendModel
from xmort.kernels.lifetable import deaths_from_qx, life_expectancy_at
from xmort.models.base import RandomStreams, Training
from xmort.models.descriptions import resolve_model
from xmort.models.fitting import fit_model
from xmort.models.outliers import find_outliers
from xmort.models.trend.surface import hazards_of

AGES = np.arange(111)
MIDDLES = AGES[:-1] + 0.5
TAPER = np.clip((105 - MIDDLES) / 30, 0, 1)
ABRIDGED = np.array([0, 1, *range(5, 101, 5)])


def true_hazards(years, rate=0.02, levels=(1.0, 1.6)):
    curve = 2e-4 + 0.01 * (MIDDLES < 1) + 1 / (1 + np.exp(10.8 - 0.105 * MIDDLES))
    return np.array(levels)[:, None, None] * curve * np.exp(-rate * np.outer(years, TAPER))


def shares(hazards):
    return deaths_from_qx(np.pad(-np.expm1(-hazards), [(0, 0), (0, 0), (0, 1)]))


def sampled(hazards, people, seed=0):
    """What a population of this size would observe."""
    exposure = people / 80 * np.exp(-np.cumsum(hazards, axis=-1)) + 0.5
    return np.random.default_rng(seed).poisson(hazards * exposure) / exposure


def training(hazards):
    return Training(shares(hazards), np.ones(hazards.shape[:2]), AGES)


def regroup(table, ages):
    deaths = np.add.reduceat(table.deaths, ages, axis=-1)
    return replace(table, deaths=deaths / deaths.sum(axis=-1, keepdims=True), ages=ages)


def point(table, steps, **options):
    return fit_model(TrendModel(**options), table).predict(steps)


def paths(table, steps, n_draws=400, seed=1, **options):
    fitted = fit_model(TrendModel(**options), table)
    return np.stack(list(fitted.simulate(steps, n_draws, RandomStreams(seed))))


def e65(deaths, ages=AGES):
    return life_expectancy_at(deaths, ages, 65)


@pytest.fixture(scope="module")
def noisy():
    return training(sampled(true_hazards(np.arange(40)), 5e6))


@pytest.mark.parametrize("rate", [0.0, 0.01, 0.019])
def test_a_steady_record_is_continued_at_its_own_rate(rate):
    forecast = point(training(true_hazards(np.arange(30), rate)), 40)
    truth = shares(true_hazards(np.arange(30, 70), rate))
    np.testing.assert_allclose(e65(forecast), e65(truth), atol=0.12)


@pytest.mark.parametrize(
    "ages", [np.arange(60, 111), np.arange(86), ABRIDGED], ids=["from 60", "to 85", "abridged"]
)
def test_any_age_range_gives_the_true_hazards(ages):
    forecast = point(regroup(training(true_hazards(np.arange(30))), ages), 20)
    truth = regroup(training(true_hazards(np.arange(30, 50))), ages).deaths
    np.testing.assert_allclose(hazards_of(forecast), hazards_of(truth), rtol=0.08)


def test_five_year_steps_reach_the_same_future_as_single_years(noisy):
    periods = Training(noisy.deaths[:, 4::5], noisy.weights[:, 4::5], AGES, step=5)
    np.testing.assert_allclose(e65(point(periods, 6)), e65(point(noisy, 30)[:, 4::5]), atol=0.3)
    spreads = [e65(draws[-1]).std(axis=1) for draws in (paths(periods, 6), paths(noisy, 30))]
    np.testing.assert_allclose(*spreads, rtol=0.2)


def test_missing_years_do_not_close_the_gap_in_time():
    whole = training(true_hazards(np.arange(30)))
    holed = replace(whole, deaths=whole.deaths.copy())
    holed.deaths[0, 22:29] = holed.deaths[1, 5] = np.nan
    np.testing.assert_allclose(e65(point(holed, 20)), e65(point(whole, 20)), atol=0.05)


def test_a_years_pull_grows_with_its_weight(noisy):
    hazards = hazards_of(noisy.deaths)
    hazards[:, -1] *= 1.04
    ends = []
    for weight in (0, 0.01, 0.3, 1):
        table = training(hazards)
        table.weights[:, -1] = weight
        ends.append(e65(point(table, 10)[:, -1]).mean())
    assert ends[1] == pytest.approx(ends[0], abs=0.05)
    assert ends[1] > ends[2] > ends[3]


def test_an_assumed_long_run_rate_is_where_the_forecast_settles(noisy):
    hazards = hazards_of(point(noisy, 80, long_run_rate=0.005))
    improvement = np.log(hazards[:, -2] / hazards[:, -1])
    np.testing.assert_allclose(improvement, np.tile(0.005 * TAPER, (2, 1)), atol=1e-5)


def test_worsening_mortality_is_not_projected_for_ever():
    expectancy = e65(point(training(true_hazards(np.arange(30), -0.01)), 80))
    assert (expectancy[:, 5] < expectancy[:, 0]).all()
    np.testing.assert_allclose(expectancy[:, 50], expectancy[:, -1], atol=0.02)


def test_a_fast_record_is_continued_far_from_the_leaders_but_never_overtakes_them():
    years = np.arange(-29, 1)
    leader, near, far = (
        np.log(hazards_of(point(training(true_hazards(years, rate, [level])), 150)))[0, :, 70]
        for rate, level in [(0.019, 0.3), (0.04, 0.5), (0.04, 3.0)]
    )
    assert far[0] - far[10] > 0.3
    assert (near > leader).all()
    assert (far > near).all()


def test_children_and_adults_keep_their_own_rates():
    years = np.arange(40)
    extra = np.exp(-0.02 * np.outer(years, np.interp(MIDDLES, (0, 50), (1, 0))))
    hazards = true_hazards(years, 0.01, [20]) * extra
    forecast = hazards_of(point(training(hazards[:, :30]), 10))
    np.testing.assert_allclose(forecast[..., :70], hazards[:, 30:, :70], rtol=0.04)


def test_a_frail_birth_cohort_stays_frail_as_it_ages():
    years = np.arange(50)
    hazards = true_hazards(years) * np.where(AGES[:-1] - years[:, None] == 21, 1.1, 1)
    logs = np.log(hazards_of(point(training(sampled(hazards[:, :40], 1e8)), 10)))
    above_neighbours = -np.diff(logs[0, -1], 2) / 2
    assert above_neighbours[50:90].argmax() + 51 == 21 + 49
    assert 0.05 < above_neighbours[69] < 0.1


def test_a_generations_faster_improvement_moves_up_the_ages():
    years = np.arange(55)
    born = years[:, None] - MIDDLES
    hazards = true_hazards(years) * np.exp(-0.2 * np.clip((born + 25) / 10, 0, 1))
    logs = np.log(hazards_of(point(training(hazards[:, :40]), 15, long_run_rate=0.02)))
    gain = (logs[0, -2] - logs[0, -1]) - 0.02 * TAPER
    assert 54 + 15 < MIDDLES[gain.argmax()] < 54 + 25


def test_members_with_different_trends_stop_diverging():
    years = np.arange(30)
    both = np.concatenate([true_hazards(years, 0.025, [1]), true_hazards(years, 0.005, [1.6])])
    gap = np.diff(np.log(hazards_of(point(training(both), 60))), axis=0)[0]
    np.testing.assert_allclose(gap[40], gap[-1], atol=0.002)


def test_a_tiny_population_is_forecast_without_zeros_or_much_bias():
    truth = true_hazards(np.arange(31))
    tables = [training(sampled(truth[:, :30], 2e4, seed)) for seed in range(30)]
    assert (tables[0].deaths == 0).mean() > 0.3
    forecasts = np.stack([point(table, 1)[:, 0] for table in tables])
    assert (forecasts > 0).all()
    expected = life_expectancy_at(shares(truth)[:, -1], AGES, 0)
    np.testing.assert_allclose(life_expectancy_at(forecasts, AGES, 0).mean(0), expected, atol=0.5)


def test_ages_that_nobody_reaches_leave_the_rest_alone(noisy):
    cut = noisy.deaths.copy()
    for year, last in enumerate(np.random.default_rng(0).integers(99, 105, 40)):
        cut[:, year, last] = cut[:, year, last:].sum(axis=-1)
        cut[:, year, last + 1 :] = 0
    forecast = point(replace(noisy, deaths=cut), 20)
    np.testing.assert_allclose(e65(forecast), e65(point(noisy, 20)), atol=0.25)


@pytest.mark.parametrize("people", [1e4, 5e6])
def test_paths_are_centred_on_the_point_forecast(people):
    table = training(sampled(true_hazards(np.arange(40)), people))
    expectancies = e65(paths(table, 30, n_draws=1000))
    offset = np.median(expectancies, axis=-1) - e65(point(table, 30)).T
    assert (np.abs(offset) < 0.25 * expectancies.std(axis=-1)).all()


def test_trend_risk_accumulates_along_each_path(noisy):
    expectancies = e65(paths(noisy, 40, future_shock_rate=0))[:, 0]
    spread = expectancies.std(axis=1)
    assert spread[39] > 2 * spread[9], "faster than a random walk"
    assert np.corrcoef(expectancies[29], expectancies[30])[0, 1] > 0.95


def test_high_mortality_is_less_certain():
    spreads = [
        np.log(hazards_of(paths(training(true_hazards(np.arange(30), 0.02, [level])), 15)[-1]))
        for level in (1, 10)
    ]
    low, high = (logs[0, :, 20:60].mean(axis=-1).std() for logs in spreads)
    assert high > 1.5 * low


def shocked(excess, n_years=40):
    """A steady record with these excesses of the log hazard in its last years, and its shocks."""
    hazards = true_hazards(np.arange(n_years), 0.015)
    hazards[:, n_years - len(excess) :] *= np.exp(excess)[:, None]
    table = training(hazards)
    found = find_outliers(table)
    return replace(table, weights=found, shocks=1 - found)


def excess_ahead(table, steps, **options):
    with_it, without = (hazards_of(point(t, steps, **options)) for t in (table, shocked([])))
    return np.log(with_it / without)[0, :, 70]


@pytest.mark.parametrize(
    ("half_life", "left"), [(0, [0, 0, 0]), (1, [0.5, 0.25, 0]), (2, [0.707, 0.5, 0])]
)
@pytest.mark.parametrize(("excess", "lasts"), [([0.1], 0.07), ([0.15, 0.2, 0.1], 0.21)])
def test_a_shock_fades_at_its_half_life_but_for_a_part_that_lasts(excess, lasts, half_life, left):
    found = excess_ahead(shocked(excess), 30, shock_half_life=half_life)[[0, 1, 29]]
    np.testing.assert_allclose(found, 0.1 * (lasts + (1 - lasts) * np.array(left)), atol=0.003)


def test_little_of_a_catastrophe_lasts():
    assert excess_ahead(shocked([2.0]), 30)[-1] < 0.03


def test_a_shock_that_has_passed_leaves_nothing():
    np.testing.assert_allclose(excess_ahead(shocked([0.15, 0.15, 0, 0]), 30), 0, atol=0.003)


def test_a_rise_that_stays_is_accepted_year_by_year():
    tables = [shocked([0.1] * n_years) for n_years in range(1, 9)]
    kept = np.array([excess_ahead(table, 20, long_run_rate=0.015)[-1] for table in tables])
    assert 0 < kept[0] < kept[1] < kept[2] < 0.025
    assert 0.03 < kept[3] < 0.1 < kept[5] < 0.15
    assert kept[7] == pytest.approx(0.1, abs=0.025)


def test_a_shock_widens_the_intervals():
    calm, after = (e65(paths(shocked(e), 3, future_shock_rate=0)) for e in ([], [0.15]))
    assert (after.std(axis=-1) > 2 * calm.std(axis=-1)).all()


def test_future_shocks_come_at_the_stated_rate_and_change_nothing_else(noisy):
    calm, struck = (
        hazards_of(paths(noisy, 10, 1000, future_shock_rate=rate, shock_half_life=0))[..., 70]
        for rate in (0, 0.1)
    )
    excess = np.log(struck / calm)
    np.testing.assert_allclose(excess[:, 0], excess[:, 1], atol=1e-9)
    assert (excess > -1e-9).all()
    assert (excess > 1e-9).mean() == pytest.approx(0.1, abs=0.001)
    assert excess[excess > 1e-9].mean() == pytest.approx(0.12, abs=0.005)
    np.testing.assert_array_equal(point(noisy, 5, future_shock_rate=0), point(noisy, 5))


def test_sexes_move_together_even_when_fitted_apart(noisy):
    together = e65(paths(noisy, 20)[-1])
    apart = [e65(paths(noisy.select([sex]), 20)[-1, 0]) for sex in (0, 1)]
    for pair in (together, apart):
        assert 0.6 < np.corrcoef(*pair)[0, 1] < 0.999


def test_early_steps_do_not_depend_on_the_horizon(noisy):
    np.testing.assert_array_equal(paths(noisy, 3, 20), paths(noisy, 9, 20)[:3])
    np.testing.assert_array_equal(point(noisy, 3), point(noisy, 9)[:, :3])
    assert not np.array_equal(paths(noisy, 3, 20), paths(noisy, 3, 20, seed=2))


@pytest.mark.filterwarnings("error")
@given(
    n_years=st.integers(7, 80),
    members=st.integers(1, 4),
    people=st.sampled_from([50, 1e3, 1e5, 1e8]),
    ages=st.sampled_from([AGES, AGES[:2], AGES[:3], AGES[60:], AGES[106:], AGES[:40], ABRIDGED]),
    step=st.sampled_from([1, 5]),
    seed=st.integers(0, 99),
)
def test_every_forecast_and_path_is_a_life_table(n_years, members, people, ages, step, seed):
    hazards = true_hazards(np.arange(n_years), levels=np.linspace(1, 2, members))
    table = replace(regroup(training(sampled(hazards, people, seed)), ages), step=step)
    table.weights[:, 4:-3] = np.random.default_rng(seed).choice([0, 0.3, 1], (members, n_years - 7))
    found = find_outliers(table)
    table = replace(table, weights=table.weights * found, shocks=1 - found)
    for deaths in (point(table, 30), paths(table, 30, n_draws=5)):
        assert (deaths >= 0).all()
        np.testing.assert_allclose(deaths.sum(axis=-1), 1)


def test_the_papers_bootstrap_is_refused(noisy):
    with pytest.raises(ModelError, match='uncertainty="paths"'):
        fit_model(TrendModel(), noisy).bootstrap(5, 10, RandomStreams(1))


def test_auto_is_the_default_model_and_settings_survive_json():
    assert resolve_model("auto") == TrendModel()
    model = TrendModel(half_life=np.int64(4), long_run_rate=0.01, joint_dim="region", max_age=None)
    assert resolve_model(json.loads(json.dumps(model.to_dict()))) == model


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("half_life", 0),
        ("damping", 1.1),
        ("damping", True),
        ("bandwidth", np.nan),
        ("typical_rate", "high"),
        ("long_run_rate", 1.5),
        ("shock_half_life", -1),
        ("future_shock_rate", 4),
        ("joint_dim", None),
        ("max_age", 99.5),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ModelError, match=name):
        TrendModel(**{name: value})
