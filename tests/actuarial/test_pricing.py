import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from tests.lifetable.made_up import improving_qx, table_of

QX = improving_qx(noise=0.2)
TABLE = table_of(QX)


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=50, n_draws=40, seed=1)


def alive(sex, age, year, time, multiplier=1.0, pace=1):
    """The chance of living ``time`` years, one year after another."""
    chance, rates = 1.0, QX.sel(sex=sex).to_pandas()
    for k in range(int(np.ceil(time - 1e-9))):
        dying = 1 - (1 - rates.loc[year + pace * k, age + k]) ** multiplier
        chance *= 1 - min(time - k, 1) * dying
    return chance


@pytest.mark.parametrize(("basis", "pace"), [("cohort", 1), ("period", 0)])
@pytest.mark.parametrize(("timing", "lag"), [("arrears", 1), ("due", 0)])
@pytest.mark.parametrize("frequency", [1, 4])
def test_against_a_sum_over_the_payments(basis, pace, timing, lag, frequency):
    expected = 0
    for payment in range(3 * frequency, 15 * frequency):
        time, amount = (payment + lag) / frequency, 1.02 ** (payment // frequency) / frequency
        expected += amount * 1.04**-time * alive("male", 70, 2010, time, 0.9, pace)
    terms = {"timing": timing, "basis": basis, "frequency": frequency, "multiplier": 0.9}
    found = TABLE.mort.annuity(70, 12, rate=0.04, year=2010, deferral=3, growth=0.02, **terms)
    assert found.sel(sex="male") == pytest.approx(expected, rel=1e-12)


def test_joint_lives_and_term_insurance_against_sums():
    pair = [alive("male", 70, 2010, k, 1.2) * alive("female", 66, 2010, k, 0.7) for k in range(11)]
    discount = np.exp(-0.03 * np.arange(1, 11))
    terms = {
        "force": 0.03,
        "year": 2010,
        "partner_age": xr.DataArray([66, 73], {"sex": ["male", "female"]}),
        "partner_sex": "female",
        "status": "joint",
        "multiplier": xr.DataArray([1.2, 0.7], {"sex": ["male", "female"]}),
    }
    annuity = TABLE.mort.annuity(70, 10, **terms).sel(sex="male")
    assert annuity == pytest.approx(discount @ pair[1:])
    insurance = TABLE.mort.insurance(70, 10, **terms).sel(sex="male")
    assert insurance == pytest.approx(discount @ -np.diff(pair))
    early = TABLE.mort.insurance(70, 10, timing="mid_year", **terms).sel(sex="male")
    assert early == pytest.approx(float(insurance) * np.exp(0.015))


@pytest.mark.parametrize(
    "form", [dict, pd.Series, lambda c: pd.Series(c).rename_axis("maturity").to_xarray()]
)
def test_a_yield_curve_has_flat_forwards_inside_and_flat_spots_outside(form):
    two, four = 1.01**-2, 1.03**-4
    discount = [1.01**-1, two, np.sqrt(two * four), four, 1.03**-5]
    expected = sum(v * alive("female", 60, 2000, k + 1) for k, v in enumerate(discount))
    found = TABLE.mort.annuity(60, 5, rate=form({4: 0.03, 2: 0.01}), year=2000)
    assert found.sel(sex="female") == pytest.approx(expected)


def test_lists_become_dimensions():
    grid = {"age": [70, 60], "term": [5, None], "rate": [0.0, 0.03], "year": [2000, 2010]}
    found = TABLE.mort.annuity(**grid, multiplier=[0.8, 1], deferral=[0, 2], growth=[0, 0.01])
    assert found.dims[:3] == ("sex", "age", "term")
    assert found.ndim == 8
    one = {"age": 60, "rate": 0.03, "year": 2010, "multiplier": 0.8, "deferral": 2, "growth": 0.01}
    np.testing.assert_allclose(found.sel(**one, term=np.inf), TABLE.mort.annuity(**one))


def test_data_arrays_broadcast_by_name():
    ages = xr.DataArray([60, 80, 60], dims="policy")
    terms = xr.DataArray([5, 10, 30], dims="policy")
    found = TABLE.mort.annuity(ages, terms, rate=0.03, year=1940 + ages)
    assert found.dims == ("sex", "policy")
    np.testing.assert_allclose(found[:, 1], TABLE.mort.annuity(80, 10, rate=0.03, year=2020))
    np.testing.assert_allclose(found[:, 2], TABLE.mort.annuity(60, 30, rate=0.03, year=2000))


def test_labels_that_disagree_are_refused_not_dropped():
    year = xr.DataArray([2000, 2001], {"age": [60, 70]})
    with pytest.raises(xmort.OptionError, match="same labels"):
        TABLE.mort.annuity([60, 65], rate=0.03, year=year)
    with pytest.raises(xmort.OptionError, match="no value for sex=female"):
        TABLE.mort.annuity(xr.DataArray([60], {"sex": ["male"]}), rate=0.03, year=2000)


def test_intervals_come_from_the_paths(forecast):
    found = forecast.mort.annuity([60, 65], [10, 30], rate=0.03)
    assert found["point"].dims == ("sex", "age", "term")
    paths = forecast["paths"].mort.annuity([60, 65], [10, 30], rate=0.03)
    np.testing.assert_allclose(found["upper"].sel(level=95), paths.quantile(0.975, "path"))
    one = forecast["paths"].isel(path=3, drop=True).drop_vars("origin")
    np.testing.assert_allclose(
        paths.isel(path=3), one.mort.annuity([60, 65], [10, 30], rate=0.03, year=2018)
    )
    assert list(forecast.drop_vars("paths").mort.annuity(65, rate=0.03)) == ["point"]


def test_lazy_and_piecewise_equal_eager(forecast, no_compute, monkeypatch):
    pair = {"partner_age": 62, "partner_sex": "opposite", "status": "last_survivor"}
    terms = {"age": [65, 70], "term": [10, None], "rate": 0.03, "year": [2015, 2018], **pair}
    eager = forecast.mort.annuity(**terms)
    with no_compute():
        lazy = forecast.chunk(sex=1, path=25).mort.annuity(**terms)
    xr.testing.assert_allclose(lazy.compute(), eager)
    monkeypatch.setattr("xmort.core.table._CELLS_AT_ONCE", 10_000)
    xr.testing.assert_allclose(forecast.mort.annuity(**terms), eager)


def test_the_purchase_year_survives_slicing(forecast):
    later = forecast.sel(year=slice(2025, None))
    with pytest.raises(xmort.OptionError, match="2018-2024"):
        later.mort.annuity(65, 10, rate=0.03)
    terms = {"age": 65, "term": 10, "rate": 0.03, "year": 2025}
    xr.testing.assert_allclose(later.mort.annuity(**terms), forecast.mort.annuity(**terms))


def test_only_the_years_that_are_paid_for_are_needed(forecast):
    short = forecast.isel(year=slice(10))
    expected = 1 + short["point"].mort.annuity(65, 10, rate=0.03)
    np.testing.assert_allclose(
        short["point"].mort.annuity(65, 11, rate=0.03, timing="due"), expected
    )
    with pytest.raises(xmort.OptionError, match="horizon=11 "):
        short.mort.annuity(65, 11, rate=0.03)


def test_tables_of_one_year_or_none():
    expected = TABLE.mort.annuity(65, rate=0.03, year=2010, basis="period")
    xr.testing.assert_allclose(
        TABLE.sel(year=2010).mort.annuity(65, rate=0.03, basis="period"), expected
    )
    np.testing.assert_allclose(
        TABLE.sel(year=2010, drop=True).mort.annuity(65, rate=0.03), expected
    )
    with pytest.raises(xmort.OptionError, match="basis='period'"):
        TABLE.sel(year=2010).mort.annuity(65, rate=0.03)


def test_a_missing_year_raises_only_where_it_is_needed():
    holed = TABLE.where((TABLE["year"] != 2012) | (TABLE["sex"] == "female"))
    with pytest.raises(xmort.OptionError, match=r"2012.*sex=male"):
        holed.mort.annuity(65, 5, rate=0.03, year=2010)
    with pytest.raises(xmort.OptionError, match="2012"):
        TABLE.drop_sel(year=2012).mort.annuity(65, 5, rate=0.03, year=2010)
    assert holed.mort.annuity(65, 2, rate=0.03, year=2010).notnull().all()


def test_a_failed_population_stays_missing(forecast):
    failed = forecast["point"].where(forecast["sex"] == "female")
    for price in (failed.mort.annuity, failed.mort.insurance):
        assert price(65, rate=0.03).isnull().values.tolist() == [False, True]


def test_a_table_that_closes_early_warns():
    closed = TABLE.mort.close(85)
    without_its_rate = xmort.from_qx(closed.mort.life_table()["qx"].drop_vars("open_factor"))
    for table, age in ((without_its_rate, 65), (closed, 80)):
        with pytest.warns(xmort.DataWarning, match="closes at age 85"):
            table.mort.annuity(age, rate=0.03, year=2000)


@pytest.mark.filterwarnings("error")
def test_with_the_open_groups_own_rate_the_extrapolation_hardly_matters(usa):
    table = usa.sel(year=2017)
    whole, closed = (
        t.mort.annuity(65, rate=0.03, basis="period") for t in (table, table.mort.close(85))
    )
    np.testing.assert_allclose(closed, whole, rtol=1e-3)


def test_a_rate_in_percent_warns():
    with pytest.warns(xmort.DataWarning, match="write 0.03"):
        TABLE.mort.annuity(65, rate=3, year=2000)


def test_unsuitable_tables(usa, forecast):
    starts = np.arange(50, 111, 5)
    abridged = TABLE.sel(age=starts).copy(data=np.add.reduceat(TABLE.values, starts - 50, axis=-1))
    backtest = usa.mort.backtest("naive", origins=[2010], horizon=3, levels=())
    cases = {
        "abridged": abridged,
        "steps of 5": TABLE.sel(year=slice(None, None, 5)),
        "open age group": usa.sel(age=slice(100)),
        "bounds": forecast["lower"],
        "backtest": backtest,
    }
    for message, table in cases.items():
        with pytest.raises(xmort.XmortError, match=message):
            table.mort.annuity(65, 10, rate=0.03, year=2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rate": None}, "exactly one"),
        ({"force": 0.03}, "exactly one"),
        ({"rate": -1}, "above -1"),
        ({"rate": np.nan}, "finite"),
        ({"rate": -0.99999}, "too large"),
        ({"rate": {0: 0.01}}, "maturity"),
        ({"rate": pd.Series([0.03, 0.04], [2010, 2011])}, "not calendar years"),
        ({"multiplier": xr.DataArray([0.8, 0.9], {"age": [65, 66]})}, "`age` labels would be"),
        ({"age": xr.DataArray([65, 70], {"year": [2010, 2015]})}, "`year` labels would be"),
        ({"rate": xr.DataArray([0.01, 0.03], {"term": [1, 10]})}, "called `maturity`"),
        ({"term": xr.DataArray([10, 20], dims="duration")}, "cannot vary along `duration`"),
        ({"growth": xr.DataArray([0, 0.02], dims="level")}, "cannot vary along `level`"),
        ({"year": None}, "`year`"),
        ({"age": 40}, "Age 40 is outside"),
        ({"age": 111}, "extend"),
        ({"age": 110.5}, "extend"),
        ({"age": -0.5}, "outside the table"),
        ({"age": []}, "list of numbers"),
        ({"term": -1}, "whole number"),
        ({"timing": "advance"}, "arrears, due"),
        ({"basis": "static"}, "cohort, period"),
        ({"frequency": 0}, "above 0"),
        ({"multiplier": 0}, "above 0"),
        ({"status": "joint"}, "partner_age"),
        ({"partner_age": 60}, "status="),
        ({"partner_age": 60, "status": "joint"}, "partner_sex"),
        ({"partner_age": 60, "status": "joint", "partner_sex": "total"}, "not in this table"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(xmort.OptionError, match=message):
        TABLE.mort.annuity(**{"age": 65, "rate": 0.03, "year": 2000} | options)


def test_a_forecast_year_without_its_label_is_used_as_it_is(forecast):
    found = forecast.sel(year=2030, drop=True).mort.annuity(65, rate=0.03)
    expected = forecast.mort.annuity(65, rate=0.03, year=2030, basis="period")
    xr.testing.assert_allclose(found, expected.drop_vars("year"))


def test_a_cohort_table_refuses_another_cohorts_year():
    born = TABLE.mort.cohort(1950)
    expected = TABLE.mort.annuity(65, 20, rate=0.03, year=2015)
    np.testing.assert_allclose(born.mort.annuity(65, 20, rate=0.03, year=2015), expected)
    with pytest.raises(xmort.OptionError, match=r"born in 1950, .* born in 1965"):
        born.mort.annuity(65, rate=0.03, year=2030)
    with pytest.raises(xmort.OptionError, match=r"born in 1950, .* born in 1965"):
        born.mort.life_expectancy(65, basis="cohort", year=2030)


def test_the_default_year_is_blamed_only_if_it_is_missing(forecast):
    with pytest.raises(xmort.OptionError, match="Lives start in 2018"):
        forecast.sel(year=slice(2025, None)).mort.annuity(65, rate=0.03)
    with pytest.raises(xmort.OptionError, match=r"has only 1980-2067\.$"):
        forecast.mort.cohort(1950, from_age=10)


@pytest.mark.parametrize(("open_age", "advised"), [(85, False), (90, True)])
def test_extending_is_advised_only_where_it_helps(open_age, advised):
    with pytest.warns(xmort.DataWarning, match="no further improvement") as caught:
        TABLE.mort.close(open_age).mort.annuity(65, rate=0.03, year=2010)
    assert ("extend" in str(caught[0].message)) == advised


@pytest.mark.parametrize(("timing", "sign"), [("due", -1), ("arrears", 1)])
def test_woolhouse_adjusts_the_yearly_price_by_eleven_24ths(timing, sign):
    terms = {"rate": 0.04, "year": 2010}
    yearly = TABLE.mort.annuity(60, 20, deferral=5, timing=timing, **terms)
    first, last = (TABLE.mort.annuity(60, 1, deferral=n, timing="due", **terms) for n in (5, 25))
    found = TABLE.mort.annuity(
        60, 20, deferral=5, timing=timing, frequency=12, fractional="woolhouse", **terms
    )
    np.testing.assert_allclose(found, yearly + sign * 11 / 24 * (first - last))


def test_a_qx_stress_scales_each_probability_of_dying():
    terms = {"rate": 0.03, "year": 2010, "basis": "period"}
    qx = TABLE.sel(year=2010, sex="male").mort.life_table()["qx"].sel(age=slice(65, 94)).values
    expected = (np.cumprod(1 - 0.8 * qx) / 1.03 ** np.arange(1, 31)).sum()
    for table in (TABLE, TABLE.chunk(sex=1)):
        found = table.mort.annuity(65, 30, qx_stress=[0.8, 1], **terms).sel(sex="male")
        np.testing.assert_allclose(found[0], expected)
        np.testing.assert_allclose(found[1], TABLE.mort.annuity(65, 30, **terms).sel(sex="male"))
    np.testing.assert_allclose(TABLE.mort.insurance(65, qx_stress=3, **terms | {"rate": 0}), 1)


def test_a_curve_with_one_maturity_twice_is_refused():
    with pytest.raises(xmort.OptionError, match="same maturity twice: 10"):
        TABLE.mort.annuity(65, rate=pd.Series([0.01, 0.02, 0.03], [1, 10, 10]), year=2000)


def test_the_share_that_rests_on_extrapolation_is_stated():
    short = TABLE.sel(sex="male", year=2000, drop=True).mort.close(80)
    with pytest.warns(xmort.DataWarning) as caught:
        prices = [
            short.mort.annuity(65, rate=0.03),
            short.mort.value_portfolio({"age": [65], "amount": [1]}, rate=0.03),
        ]
    share = float(1 - short.mort.annuity(65, 15, rate=0.03) / prices[0])
    assert [str(one.message)[:9] for one in caught] == [f"About {share:.0%}"] * 2


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
def test_a_little_extrapolation_is_not_mentioned():
    assert TABLE.mort.close(99).mort.annuity([60, 65], rate=0.03, year=2000).notnull().all()


def test_a_grid_in_blocks_is_the_same(forecast, monkeypatch):
    grid = {"age": [60, 70, 80], "term": [5, None], "rate": [0.01, 0.03], "growth": [0, 0.01]}
    expected = forecast.mort.annuity(**grid)
    monkeypatch.setattr("xmort.actuarial.contract.memory_limit", lambda: 64 * 600)
    xr.testing.assert_allclose(forecast.mort.annuity(**grid), expected)
    monkeypatch.setattr("xmort.actuarial.contract.memory_limit", lambda: 1000)
    with pytest.raises(xmort.TooLargeError, match="3 of `age`"):
        forecast.mort.annuity(**grid)


def test_the_horizon_advised_serves_both_lives(usa):
    couple = {"rate": 0.03, "partner_age": 60, "partner_sex": "opposite", "status": "joint"}
    with pytest.raises(xmort.OptionError, match="horizon=50 "):
        usa.mort.forecast("naive", horizon=5, levels=()).mort.annuity(70, **couple)
    assert usa.mort.forecast("naive", horizon=50, levels=()).mort.annuity(70, **couple)


def test_a_table_times_a_number_warns_once(usa):
    with pytest.warns(xmort.DataWarning, match="scaled back") as caught:
        (0.9 * usa).mort.annuity([60, 65], rate=0.03, year=2000, basis="period")
    assert len(caught) == 1
