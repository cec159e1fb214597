import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import xmort
from tests.lifetable.made_up import hmd_columns, improving_qx, table_of

SUMMARIES = [
    xmort.life_expectancy,
    xmort.modal_age,
    xmort.median_age,
    xmort.interquartile_range,
    xmort.life_disparity,
    xmort.gini_lifespan,
    xmort.gini_concentration,
    xmort.improvement_rates,
]
SLOPE, MODE = 0.11, 84.3
LIFETIME = stats.gompertz(np.exp(-SLOPE * MODE), scale=1 / SLOPE)


def gompertz(ages):
    return xr.DataArray(-np.diff(np.append(LIFETIME.sf(ages), 0)), {"age": ages})


def area(function, start=0):
    return integrate.quad(function, start, 130, points=[90])[0]


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=4, n_draws=50, seed=1)


@pytest.mark.parametrize(("sex", "letter"), [("female", "f"), ("male", "m")])
def test_published_life_expectancy_from_deaths_alone(shared, japan, sex, letter):
    published = hmd_columns(shared / f"data/hmd/JPN.{letter}ltper_1x1.txt")["ex"]
    errors = abs(japan.sel(sex=sex).mort.life_expectancy(range(106)) - published)
    assert errors.shape == (48, 106)
    assert errors.max() < 0.01


def test_the_papers_gini_coefficients(japan):
    found = japan.sel(sex="female", year=[1975, 2022]).mort.gini_concentration()
    np.testing.assert_allclose(found, [0.69, 0.73], atol=0.005)


@pytest.mark.parametrize(("step", "tolerance"), [(1, 0.002), (5, 0.02)])
def test_against_a_continuous_distribution(step, tolerance):
    table = gompertz(np.arange(0, 116, step))
    expected = {
        xmort.life_expectancy: LIFETIME.mean(),
        xmort.modal_age: MODE,
        xmort.median_age: LIFETIME.median(),
        xmort.interquartile_range: LIFETIME.ppf(0.75) - LIFETIME.ppf(0.25),
        xmort.life_disparity: area(lambda x: -LIFETIME.sf(x) * LIFETIME.logsf(x)),
        xmort.gini_lifespan: 1 - area(lambda x: LIFETIME.sf(x) ** 2) / LIFETIME.mean(),
    }
    for summary, value in expected.items():
        assert float(summary(table)) == pytest.approx(value, rel=tolerance), summary.__name__


@pytest.mark.parametrize("summary", SUMMARIES[:6])
def test_summaries_reach_into_the_open_group(japan, summary):
    women = japan.sel(sex="female", year=2019)
    assert float(summary(women.mort.close(85))) == pytest.approx(float(summary(women)), rel=0.04)


def test_a_table_that_starts_after_the_peak_has_no_mode(usa):
    assert usa.sel(age=slice(100, None)).mort.modal_age().isnull().all()


def test_improvement_rates_are_yearly_whatever_the_step():
    years, ages = np.array([2000, 2001, 2006]), np.arange(60, 100)
    mx = 0.01 * 0.98 ** (years[:, None] - 2000) * 1.1 ** (ages - 60)
    table = table_of(xr.DataArray(mx / (1 + mx / 2), {"year": years, "age": ages}))
    found = table.mort.improvement_rates()
    assert (found["year"].values.tolist(), found["age"].values[-1]) == ([2001, 2006], 99)
    np.testing.assert_allclose(found, 0.02)
    with pytest.raises(xmort.OptionError, match="two years"):
        table.sel(year=2000).mort.improvement_rates()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("summary", SUMMARIES)
def test_lazy_equals_eager_and_missing_years_stay_missing(usa, summary, no_compute):
    table = usa.where(usa["year"] != 1990)
    with no_compute():
        lazy = summary(table.chunk(year=10, age=50))
    xr.testing.assert_allclose(lazy.compute(), summary(table))
    assert lazy.sel(year=1990).isnull().all()
    assert lazy.sel(year=2000).notnull().any()


@pytest.mark.parametrize("summary", SUMMARIES)
def test_intervals_come_path_by_path(forecast, summary):
    forecast = forecast.drop_vars("training")
    found = summary(forecast)
    expected = summary(forecast["paths"]).quantile(0.1, "path", skipna=False)
    np.testing.assert_allclose(found["lower"].sel(level=80), expected)
    assert list(summary(forecast.drop_vars("paths"))) == ["point"]


def test_ages_and_years_broadcast_by_name(usa):
    every = usa.mort.life_table()["ex"]
    by_sex = xr.DataArray([60, 65], {"sex": ["male", "female"]})
    found = usa.mort.life_expectancy(by_sex, year=[2010, 2000])
    assert found.sel(sex="male", year=2000) == every.sel(sex="male", year=2000, age=60)
    assert found.sel(sex="female", year=2010) == every.sel(sex="female", year=2010, age=65)
    by_year = usa["year"] - 1950
    found = usa.mort.life_expectancy(by_year)
    assert found.sel(sex="male", year=2000) == every.sel(sex="male", year=2000, age=50)
    found = usa.mort.life_expectancy([65, 0], year=2000)
    assert found["year"] == 2000
    np.testing.assert_array_equal(found, every.sel(year=2000, age=[65, 0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 20}, "no age 20"),
        ({"age": 65.5}, "whole number"),
        ({"age": "65"}, "must be a number"),
        ({"age": 65, "year": 1900}, "no year 1900"),
        ({"age": 65, "basis": "generation"}, "basis"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(xmort.OptionError, match=message):
        table_of(improving_qx()).mort.life_expectancy(**options)


def test_improvement_in_a_forecasts_first_year_is_from_the_last_observed(usa):
    forecast = usa.mort.close(100).mort.forecast("ufts", horizon=4, n_draws=20, seed=1)
    rates = forecast.mort.improvement_rates()
    assert rates["year"].values.tolist() == [2018, 2019, 2020, 2021]
    first, last = (
        t.mort.life_table()["mx"][:, i, :100] for t, i in [(forecast.point, 0), (usa, -1)]
    )
    np.testing.assert_allclose(rates["point"].sel(year=2018), 1 - first.values / last.values)
    assert (rates["lower"] < rates["upper"]).all()
    assert forecast.sel(year=[2020, 2021]).mort.improvement_rates()["year"].values == [2021]
