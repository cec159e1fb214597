import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort
from xmort.kernels.open_group import latest_factor

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def rates(usa):
    """Death rates to 85+, where the open group's is half as high again as it was."""
    mx = usa.mort.close(85).mort.life_table()["mx"].reset_coords(drop=True)
    return mx.where(mx.age < 85, 1.5 * mx)


@pytest.fixture(scope="module")
def table(rates):
    return xmort.from_mx(rates)


def e85(data):
    return data.mort.life_expectancy(85)


@settings(max_examples=15)
@given(rate=st.floats(0.12, 1.9), open_age=st.integers(80, 109))
@pytest.mark.filterwarnings("ignore:The last age is taken")
def test_any_rate_comes_back(usa, rate, open_age):
    mx = usa.sel(sex="male", year=2017).mort.close(open_age).mort.life_table()["mx"]
    found = xmort.from_mx(mx.where(mx.age < open_age, rate)).mort.life_table()
    np.testing.assert_allclose([found.mx[-1], found.ex[-1]], [rate, 1 / rate], rtol=1e-9)


def test_counts_give_their_rate_unless_deaths_are_few(rates):
    exposure = xr.full_like(rates, 1e5).drop_attrs().where(rates.sex == "female", 5000)
    exposure.loc[{"sex": "male", "age": 85}] = 20
    found = xmort.from_counts((exposure * rates).drop_attrs(), exposure)
    np.testing.assert_allclose(e85(found)[0], 1 / rates[0, :, -1])
    assert (found.open_factor.sel(sex="male") == 1).all()


def test_every_figure_uses_the_rate(table, rates):
    year = table.sel(year=2017)
    expected = 1 / rates.sel(year=2017, age=85)
    with pytest.warns(xmort.DataWarning, match="extrapolation beyond age 85"):
        np.testing.assert_allclose(year.mort.annuity(85, rate=0, basis="period") + 0.5, expected)
    np.testing.assert_allclose(e85(year.sel(age=slice(60, None))), expected)
    np.testing.assert_allclose(e85(year.mort.life_table()["dx"]), expected)
    np.testing.assert_allclose(e85(xmort.from_qx(year.mort.life_table()["qx"])), expected)
    old = year.sel(age=slice(75, None))
    for figure in (xmort.median_age, xmort.life_disparity, xmort.gini_lifespan):
        np.testing.assert_allclose(figure(old), figure(old.mort.extend(120)), rtol=0.02)
        assert "open_factor" not in figure(old).coords


def test_a_cohort_meets_the_rate_of_its_last_closed_year(table):
    expected = e85(table.sel(year=2004))
    np.testing.assert_allclose(e85(table.mort.cohort(1920)), expected)


@pytest.mark.parametrize("to_age", [86, 100, 120])
def test_closing_and_extending_keep_life_expectancy(usa, table, to_age):
    ages = [0, 65, 85]
    xr.testing.assert_allclose(
        usa.mort.close(85).mort.life_expectancy(ages), usa.mort.life_expectancy(ages)
    )
    np.testing.assert_allclose(e85(table.mort.extend(to_age)), e85(table), rtol=1e-6)


def test_ungrouping_keeps_the_rate():
    mx = xr.DataArray([0.01, 0.025, 0.06, 0.3], {"age": [55, 65, 75, 85]})
    assert e85(xmort.from_mx(mx).mort.ungroup()) == pytest.approx(1 / 0.3)


def test_tables_with_and_without_a_rate_are_joined(table):
    plain = xmort.from_qx(table.mort.life_table()["qx"].drop_vars("open_factor"))
    assert (e85(plain) > e85(table) + 1).all()
    joined = xr.concat([plain, table, plain], "population")
    np.testing.assert_allclose(e85(joined), [e85(plain), e85(table), e85(plain)])
    spliced = xr.concat([plain[:, :10], table[:, 10:]], "year")
    np.testing.assert_allclose(e85(spliced)[:, 9:11], np.c_[e85(plain)[:, 9], e85(table)[:, 10]])
    e85(plain.mean("sex"))
    cohorts = joined.chunk(population=1).mort.cohort(1920)
    np.testing.assert_allclose(e85(cohorts)[1], e85(table.sel(year=2004)))


def test_a_rate_that_concat_takes_from_the_other_sex_is_reported(table):
    sexes = [table.sel(sex=sex) for sex in table.sex.values]
    with pytest.warns(xmort.DataWarning, match='does not vary by sex.*coords="all"'):
        e85(xr.concat(sexes, "sex", coords="minimal", compat="override"))
    np.testing.assert_allclose(e85(xr.concat(sexes, "sex", coords="all")), e85(table))


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("years", [slice(None), 2000])
def test_a_rate_that_concat_takes_along_any_dimension_is_reported(table, years, chunked):
    tables = [each.sel(year=years) for each in (table, table.mort.adjust(qx_factor=0.7))]
    tables = [each.chunk() if chunked else each for each in tables]
    with pytest.warns(xmort.DataWarning, match='does not vary by basis.*coords="all"'):
        e85(xr.concat(tables, "basis", coords="minimal", compat="override")).compute()
    np.testing.assert_allclose(e85(xr.concat(tables, "basis", coords="all"))[1], e85(tables[1]))


def test_forecasts_of_one_population_share_their_rate_quietly(table):
    both = [table.mort.forecast(model, horizon=4, levels=()) for model in ("auto", "naive")]
    for form in (lambda f: f.point, lambda f: f.point.isel(year=-1), xmort.timeline):
        joined = xr.concat(map(form, both), "scenario", coords="minimal", compat="override")
        np.testing.assert_allclose(e85(joined)[1], e85(form(both[1])))
    e85(table.expand_dims(copy=2))


def test_a_rate_that_arithmetic_loses_is_reported(table, rates):
    with pytest.warns(xmort.DataWarning, match="85\\+, was lost.*from_mx"):
        e85(table.mean("sex"))
    advised = xmort.from_mx(table.mort.life_table().mx.mean("sex"))
    np.testing.assert_allclose(e85(advised), 1 / rates.sel(age=85).mean("sex"))


@pytest.mark.parametrize("rate", [0, 150])
def test_an_impossible_rate_is_extrapolated_with_a_warning(rates, rate):
    with pytest.warns(xmort.DataWarning, match="cannot be.*year 2000"):
        found = xmort.from_mx(rates.where((rates.age < 85) | (rates.year != 2000), rate))
    assert ((found.open_factor == 1) == (found.year == 2000)).all()


def test_one_years_rate_in_the_last_place_is_reported(usa):
    sliced = usa.mort.life_table()["mx"].reset_coords(drop=True).sel(age=slice(85))
    with pytest.warns(xmort.DataWarning, match="age 85 alone.*NaN"):
        xmort.from_mx(sliced)
    advised = xmort.from_mx(sliced.where(sliced.age < 85))
    np.testing.assert_allclose(e85(advised), e85(usa), atol=0.7)


def test_a_group_from_110_is_always_extrapolated(usa):
    mx = usa.mort.close(110).mort.life_table()["mx"]
    xr.testing.assert_allclose(xmort.from_mx(mx.where(mx.age < 110, 6)), usa.mort.close(110))


def test_chunked_input_stays_lazy(rates, no_compute):
    def work(mx):
        closed = xmort.from_mx(mx.sel(sex="male")).mort.extend(100).mort.close(90)
        return closed.mort.cohort(1920).mort.life_table()

    with no_compute():
        lazy = work(rates.chunk(year=20))
    assert lazy["open_factor"].chunks is not None
    xr.testing.assert_allclose(lazy.compute(), work(rates))


def test_steady_factors_go_on_from_the_last_and_noisy_ones_are_averaged():
    assert latest_factor(np.linspace(1, 1.3, 40)) == pytest.approx(1.3)
    assert latest_factor(np.array([1, 1, 1, 1, 2, np.nan])) == pytest.approx(2)
    noisy = np.exp(np.random.default_rng(1).normal(0, 0.2, (300, 40)))
    assert np.log(latest_factor(noisy)).std() < 0.1


def test_the_carried_factor_uses_no_later_or_skipped_year(table):
    options = {"origins": [2000, 2017], "year_weights": dict.fromkeys(range(2001, 2018), 0)}
    carried = table.mort.backtest("naive", horizon=1, levels=(), **options).open_factor.squeeze()
    expected = latest_factor(table.open_factor.sel(year=slice(2000)).values)
    np.testing.assert_allclose(carried, np.c_[expected, expected])


@pytest.mark.parametrize("saved", [False, True])
def test_a_rate_that_is_lost_with_all_attributes_is_reported(table, tmp_path, saved):
    if saved:
        table.mort.save(tmp_path / "table.nc")
        table = xmort.load(tmp_path / "table.nc")
    for bare in (
        table.reset_coords(drop=True).drop_attrs(),
        table.drop_attrs().reset_coords(drop=True),
    ):
        with pytest.warns(xmort.DataWarning, match="open group, 85.*lost"):
            e85(bare)
