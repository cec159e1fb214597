import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.lifetable.made_up import deaths_of, hmd_columns
from xmort.kernels import lifetable
from xmort.kernels.open_group import open_expectancy, open_hazards, top_hazard
from xmort.kernels.simd import MANY_VALUES

pytestmark = pytest.mark.filterwarnings("error")

SINGLE = np.arange(111)
LAYOUTS = [SINGLE, np.arange(60, 101), np.r_[0, 1, 5:86:5], np.arange(0, 101, 5), np.r_[50, 70, 75]]


@st.composite
def tables(draw, highest=0.95):
    ages = draw(st.sampled_from(LAYOUTS))
    risks = st.one_of(st.just(0.0), st.floats(1e-9, highest))
    return draw(arrays(float, len(ages) - 1, elements=risks)), ages


@given(st.sampled_from(LAYOUTS), st.integers(0, 1000))
def test_many_curves_of_rates_give_the_same_deaths_as_a_few(ages, seed):
    random = np.random.default_rng(seed)
    mx = np.exp(random.uniform(-9, 1.5, (12, len(ages))))
    mx[np.arange(4), random.integers(len(ages), size=4)] = [0, np.inf, np.nan, 1e300]
    mx[-1] = np.nan
    many = lifetable.deaths_from_mx(np.tile(mx, (MANY_VALUES // mx.size + 1, 1, 1)), ages)
    np.testing.assert_array_equal(many[-1], lifetable.deaths_from_mx(mx, ages))


@pytest.fixture(scope="module")
def published(shared):
    """Every table since 1980, as deaths and life expectancy."""
    files = [hmd_columns(path).sel(year=slice(1980, None)) for path in shared.glob("data/hmd/*")]
    qx, ex = (np.vstack([file[name].values for file in files]) for name in ("qx", "ex"))
    return lifetable.deaths_from_qx(qx), ex


@given(tables())
def test_columns_convert_to_each_other_and_back(table):
    qx, ages = table
    deaths = lifetable.deaths_from_qx(np.append(qx, 1))
    np.testing.assert_allclose(deaths, deaths_of(qx), rtol=1e-12)
    np.testing.assert_allclose(lifetable.qx_from_deaths(deaths)[:-1], qx, rtol=1e-9)
    np.testing.assert_allclose(lifetable.survivors(deaths)[1:], np.cumprod(1 - qx), rtol=1e-9)
    mx = lifetable.mx_from_deaths(deaths, ages)
    np.testing.assert_allclose(lifetable.qx_from_mx(mx, ages), np.append(qx, 1), rtol=1e-9)


@given(tables(highest=1.0), st.data())
def test_one_age_agrees_with_every_age_and_is_bounded(table, data):
    qx, ages = table
    deaths, position = deaths_of(qx), data.draw(st.integers(0, len(ages) - 1))
    every = lifetable.life_expectancy(deaths, ages)
    assert ((every > 0) & (ages + every < 135)).all()
    one = lifetable.life_expectancy_at(deaths, ages, ages[position])
    assert one == pytest.approx(every[position], rel=1e-9)


@given(tables())
def test_open_expectancy_is_the_sum_of_its_survival(table):
    deaths, ages = deaths_of(table[0]), table[1]
    alive = np.exp(-open_hazards(top_hazard(deaths, ages), ages).cumsum())
    assert open_expectancy(deaths, ages) == pytest.approx(0.5 + alive.sum(), abs=1e-9)


@given(tables(), st.data())
def test_lower_mortality_never_raises_the_extrapolated_hazard(table, data):
    qx, ages = table
    lower = qx * data.draw(arrays(float, len(qx), elements=st.floats(0, 1)))
    before, after = (open_hazards(top_hazard(deaths_of(q), ages), ages) for q in (qx, lower))
    assert (after <= before * (1 + 1e-12)).all()


def test_top_ages_without_deaths_or_without_survivors():
    qx = np.full(110, 0.05)
    qx[100:] = 0
    assert 1 < open_expectancy(deaths_of(qx), SINGLE) < 3
    qx[104] = 1
    assert (lifetable.life_expectancy(deaths_of(qx), SINGLE)[104:] == 0.5).all()


@pytest.mark.parametrize("ages", LAYOUTS)
def test_missing_years_stay_missing(ages):
    deaths = np.stack([deaths_of(np.full(len(ages) - 1, 0.1)), np.full(len(ages), np.nan)])
    mx = lifetable.mx_from_deaths(deaths, ages)
    qx = lifetable.qx_from_mx(mx, ages)
    at_first = lifetable.life_expectancy_at(deaths, ages, ages[0])
    for column in (mx, qx, lifetable.deaths_from_qx(qx), at_first):
        assert np.isfinite(column[0]).all()
        assert np.isnan(column[1]).all()


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize(("open_age", "error"), [(85, 0.26), (100, 0.08), (110, 0.05)])
def test_open_group_matches_published_life_expectancy(published, step, open_age, error):
    deaths, ex = published
    ages = np.arange(0, open_age + 1, step)
    misses = open_expectancy(np.add.reduceat(deaths, ages, axis=1), ages) - ex[:, open_age]
    assert np.sqrt(np.mean(misses**2)) < error
    assert abs(misses.mean()) < error / 4


def test_abridged_tables_match_published_life_expectancy(shared):
    columns = hmd_columns(shared / "data/hmd-other/JPN.mltper_5x1.txt").sel(year=slice(1975, None))
    ex = lifetable.life_expectancy(lifetable.deaths_from_qx(columns["qx"].values), columns["age"])
    errors = np.abs(ex - columns["ex"])
    assert errors.sel(age=slice(65)).max() < 0.04
    assert errors.max() < 0.08
