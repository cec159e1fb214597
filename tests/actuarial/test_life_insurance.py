"""Endowments, premiums, reserves, guarantees and fractional ages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort

quick = settings(max_examples=12, deadline=None, derandomize=True)
BENEFITS = st.sampled_from(["insurance", "endowment", "pure_endowment"])
AGES = xr.DataArray(np.arange(20, 131), {"age": np.arange(20, 131)})
# The Standard Ultimate Life Table.
QX = 1 - np.exp(-0.00022 - 2.7e-6 * 1.124**AGES * 0.124 / np.log(1.124))
SULT = xmort.from_qx(QX.where(AGES < 130, 1))


@pytest.fixture(scope="module")
def forecast():
    dx = xmort.datasets.usa().sel(year=slice(1990, 2017), age=slice(55, None))
    return dx.mort.forecast(horizon=60, n_draws=20, seed=1, levels=80)


def test_the_standard_ultimate_life_table(shared):
    published = pd.read_csv(shared / "reference/sult.csv")
    ages = published["age"].tolist()
    figures = {
        "annuity_due": SULT.mort.annuity(ages, rate=0.05, timing="due"),
        "annuity_due_10": SULT.mort.annuity(ages, 10, rate=0.05, timing="due"),
        "insurance": SULT.mort.insurance(ages, rate=0.05),
        "second_moment": SULT.mort.insurance(ages, rate=1.05**2 - 1),
        "endowment_10": SULT.mort.endowment(ages, term=10, rate=0.05),
        "pure_endowment_10": SULT.mort.endowment(ages, term=10, rate=0.05, pure=True),
        "net_premium": SULT.mort.premium(ages, rate=0.05),
        "net_reserve_10": SULT.mort.reserve(ages, duration=10, rate=0.05),
    }
    for name, values in figures.items():
        np.testing.assert_allclose(values, published[name], atol=1e-8, rtol=0, err_msg=name)


@quick
@given(st.integers(20, 80), st.integers(1, 25), st.integers(0, 4), BENEFITS, st.data())
def test_reserves_satisfy_their_recursion(age, term, deferral, benefit, data):
    end = deferral + term
    paying, growth = data.draw(st.integers(1, end)), data.draw(st.sampled_from([0, 0.02]))
    terms = {"benefit": benefit, "premium_term": paying, "deferral": deferral, "growth": growth}
    terms["rate"] = {1: 0.01, 30: 0.04}
    years = np.arange(end)
    *reserves, expired = SULT.mort.reserve(age, term, duration=range(end + 2), **terms).values
    premiums = float(SULT.mort.premium(age, term, **terms)) * (years < paying)
    insured = (1 + growth) ** years * (years >= deferral) * (benefit != "pure_endowment")
    accumulated = np.interp(range(end + 1), [0, 1, 30], [0, np.log(1.01), 30 * np.log(1.04)])
    qx = QX.sel(age=age + years).values
    np.testing.assert_allclose(
        (reserves[:-1] + premiums) * np.exp(np.diff(accumulated)),
        qx * insured + (1 - qx) * reserves[1:],
        atol=1e-12,
    )
    maturity = (benefit != "insurance") * (1 + growth) ** (end - 1)
    assert [reserves[0], reserves[-1], expired] == pytest.approx([0, maturity, 0], abs=1e-12)


@pytest.mark.parametrize("lives", [{}, {"partner_age": 58.5, "status": "last_survivor"}])
def test_an_endowment_is_one_less_the_interest_on_an_annuity(lives):
    grid = {"age": [40, 60], "term": [1, 10, 30], "rate": 0.05, **lives}
    due = SULT.mort.annuity(timing="due", **grid)
    np.testing.assert_allclose(SULT.mort.endowment(**grid), 1 - due * 0.05 / 1.05)
    np.testing.assert_allclose(
        SULT.mort.premium(benefit="endowment", **grid), 1 / due - 0.05 / 1.05
    )


def test_a_forecast_gives_intervals_path_by_path(forecast):
    reserves = forecast.mort.reserve(60, duration=[0, 10], rate=0.03)
    by_path = forecast.paths.mort.reserve(60, duration=[0, 10], rate=0.03)
    np.testing.assert_allclose(reserves.upper.squeeze(), by_path.quantile(0.9, "path"), atol=1e-12)
    charged = forecast.mort.premium(60, rate=0.03).point
    fixed = forecast.chunk(sex=1).mort.reserve(60, duration=[0, 10], rate=0.03, premium=charged)
    assert fixed.point.chunks
    np.testing.assert_allclose(fixed.point, reserves.point, atol=1e-12)
    assert (fixed.lower.sel(duration=0) < 0).all()
    assert (fixed.upper.sel(duration=0) > 0).all()


@quick
@given(st.sampled_from([60, 65.5, 125]), st.integers(1, 40), st.integers(0, 5), st.integers(1, 12))
def test_a_guarantee_is_an_annuity_certain_and_a_deferred_one(age, years, deferral, frequency):
    terms = {"rate": 0.05, "frequency": frequency}
    certain = (1.05 ** -(np.arange(1, years * frequency + 1) / frequency)).sum() / frequency
    reached = SULT.mort.endowment(age, deferral, rate=0.05, pure=True)
    later = SULT.mort.annuity(age, deferral=deferral + years, **terms)
    prices = SULT.mort.annuity(age, [years, None], deferral=deferral, guarantee=years, **terms)
    np.testing.assert_allclose(prices, [reached * certain, reached * certain + later])


def test_a_fractional_age_meets_each_age_for_its_part_of_the_year(forecast):
    qx = forecast.point.mort.life_table().qx.sel(sex="male")
    years, ages = (xr.Variable("k", first + np.arange(20)) for first in (2018, 65))
    lived = (1 - qx.sel(year=years, age=ages).values) ** 0.75
    lived *= (1 - qx.sel(year=years, age=ages + 1).values) ** 0.25
    prices = forecast.mort.annuity([65, 65.25], 20, rate=0).point.sel(sex="male")
    assert prices.sel(age=65.25) == pytest.approx(lived.cumprod().sum())
    assert prices[0] == pytest.approx(forecast.point.mort.annuity(65, 20, rate=0).sel(sex="male"))


def test_an_annuity_is_worth_what_such_a_member_is(forecast):
    member = pd.DataFrame({"age": [65.5], "sex": "male", "amount": 1, "guarantee": 5})
    value = forecast.point.mort.value_portfolio(member, rate=0.03, year=2018).best_estimate
    price = forecast.mort.annuity(65.5, guarantee=5, rate=0.03).point.sel(sex="male")
    # A portfolio interpolates survival between whole ages, where a price follows each life.
    assert price == pytest.approx(float(value), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "fact"),
    [
        ("premium", {"benefit": "endowment"}, "term"),
        ("premium", {"benefit": "annuity"}, "benefit"),
        ("premium", {"term": 10, "premium_term": 11}, "premium_term"),
        ("premium", {"term": 0}, "at least a year"),
        ("reserve", {"duration": -1}, "duration"),
        ("reserve", {"duration": 2.5}, "duration"),
        ("annuity", {"guarantee": 120}, "years"),
    ],
)
def test_refusals(name, options, fact):
    with pytest.raises(xmort.OptionError, match=fact):
        getattr(xmort, name)(SULT, 40, rate=0.05, **options)


@pytest.mark.parametrize("price", [xmort.premium, xmort.endowment])
def test_an_unknown_term_is_named(price):
    with pytest.raises(xmort.OptionError, match="no `frequency`"):
        price(SULT, 40, 10, rate=0.03, frequency=12)
    with pytest.raises(xmort.OptionError, match="mean 'rate'"):
        price(SULT, 40, 10, rates=0.03)
