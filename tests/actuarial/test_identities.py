"""What must hold for any table under any options."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.lifetable.made_up import table_of, uneven_qx

pytestmark = pytest.mark.filterwarnings("error")

AGES = st.integers(50, 100)
RATES = st.floats(-0.02, 0.15)
INTEREST = st.one_of(
    st.fixed_dictionaries({"rate": RATES}),
    st.fixed_dictionaries({"force": RATES}),
    st.fixed_dictionaries({"rate": st.dictionaries(st.integers(1, 50), RATES, min_size=1)}),
)
SINGLE = st.fixed_dictionaries(
    {
        "age": AGES,
        "year": st.integers(2000, 2005),
        "basis": st.sampled_from(["cohort", "period"]),
        "multiplier": st.floats(0.3, 3),
    }
)
PARTNER = st.fixed_dictionaries(
    {
        "partner_age": AGES,
        "partner_sex": st.sampled_from(["female", "male", "opposite"]),
        "status": st.sampled_from(["joint", "last_survivor"]),
    }
)
LIVES = st.builds(lambda one, two: one | two, SINGLE, st.just({}) | PARTNER)
FREQUENCIES = st.sampled_from([1, 2, 4, 12])
PAYMENTS = st.fixed_dictionaries(
    {
        "timing": st.sampled_from(["arrears", "due"]),
        "frequency": FREQUENCIES,
        "growth": st.floats(-0.05, 0.1),
    }
)
TERMS = st.integers(0, 70)


@given(uneven_qx(), LIVES, st.sampled_from(["year_end", "mid_year"]))
def test_whole_life_insurance_at_no_interest_is_one(qx, lives, timing):
    np.testing.assert_allclose(table_of(qx).mort.insurance(rate=0, timing=timing, **lives), 1)


@given(uneven_qx(), LIVES, RATES)
def test_insurance_is_one_less_the_discount_on_an_annuity_due(qx, lives, rate):
    table = table_of(qx)
    due = table.mort.annuity(rate=rate, timing="due", **lives)
    found = table.mort.insurance(rate=rate, **lives)
    np.testing.assert_allclose(found, 1 - rate / (1 + rate) * due, atol=1e-12)


@given(uneven_qx(), LIVES, INTEREST, PAYMENTS, TERMS)
def test_temporary_plus_deferred_is_whole_life(qx, lives, interest, payments, years):
    table, options = table_of(qx), lives | interest | payments
    cover = lives | interest | {"growth": payments["growth"]}
    for price, terms in ((table.mort.annuity, options), (table.mort.insurance, cover)):
        parts = price(term=years, **terms).values + price(deferral=years, **terms).values
        np.testing.assert_allclose(parts, price(**terms))


@given(uneven_qx(), LIVES, INTEREST, FREQUENCIES)
def test_due_less_arrears_is_one_instalment(qx, lives, interest, frequency):
    due, arrears = (
        table_of(qx).mort.annuity(timing=timing, frequency=frequency, **lives, **interest)
        for timing in ("due", "arrears")
    )
    np.testing.assert_allclose(due - arrears, 1 / frequency)


@given(uneven_qx(), SINGLE, AGES, INTEREST, PAYMENTS, st.none() | TERMS)
def test_joint_plus_last_survivor_is_the_two_lives(qx, life, other_age, interest, payments, term):
    price, options = table_of(qx).mort.annuity, life | interest | payments | {"term": term}
    pair = {"partner_age": other_age, "partner_sex": "opposite"}
    both = sum(price(**options, **pair, status=s).values for s in ("joint", "last_survivor"))
    singles = price(**options).values + price(**options | {"age": other_age}).values[::-1]
    np.testing.assert_allclose(both, singles)


@given(uneven_qx(), LIVES, RATES, st.floats(-0.05, 0.1))
def test_zero_growth_is_level_and_growth_offsets_interest(qx, lives, rate, growth):
    price, options = table_of(qx).mort.annuity, lives | {"timing": "due"}
    found = price(rate=rate, growth=[0, growth] if growth else [0], **options)
    np.testing.assert_allclose(found.isel(growth=0), price(rate=rate, **options))
    net_rate = (1 + rate) / (1 + growth) - 1
    np.testing.assert_allclose(found.isel(growth=-1), price(rate=net_rate, **options))


@given(uneven_qx(), LIVES, INTEREST, PAYMENTS, TERMS, st.integers(0, 10), st.integers(0, 99))
def test_lower_mortality_raises_annuities(qx, lives, interest, payments, term, deferral, seed):
    options = lives | interest | payments | {"term": [term, None], "deferral": deferral}
    before = table_of(qx).mort.annuity(**options)
    scaled = table_of(qx).mort.annuity(**options | {"multiplier": 0.9 * lives["multiplier"]})
    cuts = xr.DataArray(np.random.default_rng(seed).uniform(0.2, 0.99, qx.shape), qx.coords)
    for after in (scaled, table_of(qx * cuts).mort.annuity(**options)):
        assert (after.values >= before.values * (1 - 1e-12)).all()
        assert (after.values[:, 1] > before.values[:, 1]).all()


@given(uneven_qx(), LIVES, INTEREST, PAYMENTS, st.none() | TERMS, TERMS)
def test_no_price_is_negative(qx, lives, interest, payments, term, deferral):
    table = table_of(qx.where(qx < 0.7, 1).where(qx > 0.01, 0))
    options = lives | interest | {"term": term, "deferral": deferral}
    assert (table.mort.annuity(**options, **payments) >= 0).all()
    assert (table.mort.insurance(**options, growth=payments["growth"]) >= 0).all()


@given(uneven_qx(), AGES, st.sampled_from(["cohort", "period"]))
def test_an_annuity_at_no_interest_is_life_expectancy_less_a_half(qx, age, basis):
    table, life = table_of(qx), {"age": age, "year": 2001, "basis": basis}
    expected = table.mort.life_expectancy(**life) - 0.5
    np.testing.assert_allclose(table.mort.annuity(rate=0, **life), expected, atol=1e-9)
