import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import align, variants

pytestmark = pytest.mark.filterwarnings("error")
TARGET = xr.DataArray([[80.0, 83], [84, 86]], {"sex": ["male", "female"], "year": [2027, 2037]})


@pytest.fixture(scope="module", params=[110, 85])
def forecast(usa, request):
    return usa.mort.close(request.param).mort.forecast("ufts", horizon=25, n_draws=40, seed=1)


def hazard(table):
    return -np.log1p(-table.mort.life_table()["qx"].sel(age=slice(84))).drop_vars("age_width")


def test_a_forecast_follows_the_target_from_the_last_observed_value(usa, forecast):
    moved = align(forecast, TARGET)
    before, after = (one.mort.life_expectancy().sel(sex="male") for one in (forecast, moved))
    start = usa.mort.life_expectancy().sel(sex="male", year=2017)
    expected = np.interp(range(2018, 2038), [2017, 2027, 2037], [start, 80, 83])
    np.testing.assert_allclose(after["point"].sel(year=slice(2037)), expected, atol=1e-4)
    assert (
        np.sign(after["upper"] - after["point"]) == np.sign(before["upper"] - before["point"])
    ).all()

    multiplier = moved["hazard_multiplier"]
    assert (multiplier.sel(year=2042) == multiplier.sel(year=2037)).all()
    ratio = hazard(moved["paths"][:, 3]) / hazard(forecast["paths"][:, 3])
    np.testing.assert_allclose(ratio / multiplier, 1)
    np.testing.assert_array_equal(moved["training"], forecast["training"])
    assert set(forecast) < set(moved)
    record = {"history": f"{forecast.history}; align", "steps": moved.steps}
    assert moved.attrs == forecast.attrs | record


def test_a_forecasts_own_path_changes_nothing(forecast):
    own = forecast["point"].mort.life_expectancy(65)
    moved = align(forecast, own, age=65)
    np.testing.assert_allclose(moved["paths"], forecast["paths"], rtol=1e-7)


def test_ways_to_give_the_target(forecast):
    men = forecast.sel(sex="male")
    expected = align(men, {2042: 82.0})
    for target in (82, {2000: 60, 2030: np.nan, 2042: 82}):
        # The recipes differ, since each records its target as it was given.
        moved = align(men, target).assign(recipe_id=expected["recipe_id"])
        xr.testing.assert_allclose(moved, expected)


def test_a_single_table_gets_the_multiplier_that_prices_use(usa):
    table = usa.sel(sex="male", year=2017).mort.close(90)
    moved = align(table, 20, age=65)
    assert moved.mort.life_expectancy(65) == pytest.approx(20)
    scaled = table.mort.annuity(
        65, rate=0, basis="period", multiplier=moved.hazard_multiplier.item()
    )
    assert scaled + 0.5 == pytest.approx(20)


def test_lazy_equals_eager(forecast, no_compute):
    with no_compute():
        lazy = forecast.chunk(sex=1, year=10)
        moved, chosen = align(lazy, TARGET), variants(lazy)
    xr.testing.assert_allclose(moved.compute(), align(forecast, TARGET))
    xr.testing.assert_allclose(chosen.compute(), variants(forecast))


@pytest.mark.parametrize(
    ("target", "age", "message"),
    [
        ({2040: 85}, 65, "Is the target for that age"),
        ({2010: 85}, 0, "no value after 2017"),
        ({2040: -1}, 0, "above 0"),
        (TARGET.sel(sex=["male"]), 0, "no value for sex=female"),
        ({2040: 85}, 200, "no age 200"),
    ],
)
def test_bad_targets_are_refused(forecast, target, age, message):
    with pytest.raises(xmort.OptionError, match=message):
        align(forecast, target, age)


def test_variants_follow_percentiles_of_life_expectancy(forecast):
    tables = variants(forecast, (10, 50, 90), age=65)
    assert tables["variant"].values.tolist() == ["low", "medium", "high"]
    by_path = forecast["paths"].mort.life_expectancy(65).transpose("path", ...)
    expected = np.percentile(by_path, [10, 50, 90], axis=0)
    np.testing.assert_allclose(tables.mort.life_expectancy(65), expected)
    assert (tables.mort.annuity(65, 15, rate=0.03).diff("variant") > 0).all()
    assert variants(forecast, {"stress": 99.5})["percentile"].values.tolist() == [99.5]


def test_variants_need_paths_and_percentages(forecast):
    with pytest.raises(xmort.OptionError, match="has none"):
        variants(forecast.drop_vars("paths"))
    with pytest.raises(xmort.OptionError, match="between 0 and 100"):
        variants(forecast, (0.1, 0.5, 0.9))


def test_a_target_that_is_labelled_for_another_sex_or_age_is_warned_of(usa):
    table = usa.sel(year=2017)
    expectancy = table.mort.life_expectancy([60, 65])
    with pytest.warns(xmort.DataWarning, match="sex=female"):
        table.mort.align(expectancy.sel(age=65, sex="female"), age=65)
    with pytest.warns(xmort.DataWarning, match="age=60"):
        table.mort.align(expectancy.sel(age=60), age=65)


def test_a_basis_follows_the_target_from_its_base_year(usa):
    base = usa.sel(year=2017, sex="male")
    basis = base.mort.project(0.01, to_year=2150)
    with pytest.warns(xmort.DataWarning, match="first year, 2017"):
        moved = align(basis, {2037: 83})
    expected = np.linspace(base.mort.life_expectancy().item(), 83, 21)
    np.testing.assert_allclose(moved.sel(year=slice(2037)).mort.life_expectancy(), expected)
    ratio = hazard(moved.sel(year=[2037, 2100])) / hazard(basis.sel(year=[2037, 2100]))
    np.testing.assert_allclose(ratio, moved["hazard_multiplier"].sel(year=2037).item())


def test_life_expectancy_with_bounds_is_no_target(forecast):
    with pytest.raises(xmort.OptionError, match="`point`"):
        align(forecast, forecast.mort.life_expectancy())
