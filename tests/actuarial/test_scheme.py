"""A scheme's members, against a sum over each of their months that shares no code with xmort."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")

DATE, NOW = pd.Timestamp("2025-06-30"), 2025 + 180 / 365
FIRST_AGE, LAST_AGE, FIRST_YEAR = 20, 120, 2024
OTHER_SEX = {"female": "male", "male": "female"}


def qx(sex, year, age):
    """Gompertz's law, improving by 1.5% a year, with a bad year."""
    hazard = (2e-5 if sex == "male" else 1.2e-5) * np.exp(0.1 * age) * 0.985 ** (year - 2025)
    return np.where(age >= LAST_AGE, 1, 1 - np.exp(-hazard * np.where(year == 2025, 1.2, 1)))


@pytest.fixture(scope="module")
def table():
    years, ages = np.arange(FIRST_YEAR, 2130), np.arange(FIRST_AGE, LAST_AGE + 1)
    rates = np.array([qx(sex, years[:, None], ages) for sex in OTHER_SEX])
    alive = np.cumprod(1 - rates, axis=-1)
    labels = {"sex": list(OTHER_SEX), "year": years, "age": ages}
    return xr.DataArray(-np.diff(alive, prepend=1), labels)


@pytest.fixture(scope="module")
def members():
    rng, n = np.random.default_rng(3), 80

    def some(values, share=0.5):
        return pd.Series(values).where(rng.random(n) < share)

    age = rng.uniform(30, 92, n)
    born = DATE - pd.to_timedelta((age * 365.25).round(), "D")
    return pd.DataFrame(
        {
            "id": [f"M{number}" for number in range(n)],
            "date_of_birth": born,
            "sex": rng.choice(list(OTHER_SEX), n),
            "amount": rng.lognormal(9, 0.5, n),
            "term": some(rng.integers(5, 25, n), 0.2),
            "retirement_age": some(rng.choice([60, 62.5, 65], n), 0.9),
            "growth": some(rng.uniform(0, 0.05, n)),
            "revaluation": some(rng.uniform(0, 0.03, n)),
            "guarantee": some(rng.choice([2.5, 5, 10], n)),
            "spouse_share": some(rng.choice([0.5, 2 / 3], n), 0.7),
            "spouse_date_of_birth": some(born + pd.to_timedelta(rng.integers(-3000, 3000, n), "D")),
            "spouse_sex": some(rng.choice(list(OTHER_SEX), n), 0.3),
            "proportion_married": some(rng.uniform(0.6, 1, n)),
            "multiplier": some(rng.uniform(0.6, 2.5, n)),
        }
    )


def survival(sex, age, multiplier, qx_factor):
    """A function of time, from steps of a few days."""
    times = np.arange(0, 110, 1 / 120)
    middle = times + 1 / 240
    own = 1 - (1 - qx(sex, np.floor(NOW + middle), np.floor(age + middle))) ** multiplier
    alive = np.cumprod((1 - np.where(own < 1, qx_factor * own, 1)) ** (1 / 120))
    return lambda time: np.interp(time, times, [1, *alive[:-1]], right=0)


def month_by_month(row, timing, growth=0.02, multiplier=0.9, qx_factor=1):
    """The time of each monthly payment, and its expected amount."""

    def given(value, blank):
        return blank if pd.isna(value) else value

    age = (DATE - row.date_of_birth).days / 365.25
    spouse_sex = given(row.spouse_sex, OTHER_SEX[row.sex])
    spouse_age = age + {("male", "female"): -3, ("female", "male"): 3}.get((row.sex, spouse_sex), 0)
    if not pd.isna(row.spouse_date_of_birth):
        spouse_age = (DATE - row.spouse_date_of_birth).days / 365.25
    member = survival(row.sex, age, given(row.multiplier, multiplier), qx_factor)
    spouse = survival(spouse_sex, spouse_age, multiplier, qx_factor)
    start = max(given(row.retirement_age, 0) - age, 0)
    growth = given(row.growth, growth)
    share = given(row.spouse_share, 0) * given(row.proportion_married, 1)

    months = np.arange(12 * given(row.term, 100))
    times = start + (months + (timing == "arrears")) / 12
    rises = np.floor(times + (-1e-9 if timing == "arrears" else 1e-9))
    deferred = math.floor(start)
    pension = row.amount / 12 * (1 + given(row.revaluation, growth)) ** deferred
    pension = pension * (1 + growth) ** (rises - deferred)
    chance = member(times) + share * spouse(times) * (1 - member(times))
    guaranteed = months < 12 * given(row.guarantee, 0)
    return times, pension * np.where(guaranteed, member(start), chance)


TERMS = {"date": DATE, "rate": 0.04, "frequency": 12, "growth": 0.02, "multiplier": 0.9}


@pytest.mark.parametrize("timing", ["arrears", "due"])
def test_every_column_against_the_months(table, members, timing):
    found = table.mort.value_portfolio(members, timing=timing, qx_stress=0.8, **TERMS)
    flows = [month_by_month(row, timing) for row in members.itertuples()]
    each = [(paid / 1.04**times).sum() for times, paid in flows]
    # Linear survival exceeds a constant hazard's by hazard^2 / 12, which tells at the oldest ages.
    old = members["date_of_birth"].dt.year < 1945
    assert (abs(found["policy_value"].values / each - 1) < np.where(old, 0.01, 0.003)).all()
    assert found["best_estimate"] == pytest.approx(sum(each), rel=0.001)

    times, paid = np.concatenate(flows, axis=1)
    for name, power in (("duration", 1), ("convexity", 2)):
        expected = np.average(times**power, weights=paid / 1.04**times)
        assert found[name] == pytest.approx(expected, rel=0.001)
    year = np.floor(times + (-1e-9 if timing == "arrears" else 1e-9)).astype(int)
    np.testing.assert_allclose(found["cash_flow"][:40], np.bincount(year, paid)[:40], rtol=0.003)

    flows = [month_by_month(row, timing, qx_factor=0.8) for row in members.itertuples()]
    stressed = sum((paid / 1.04**times).sum() for times, paid in flows)
    assert found["stress_effect"] == pytest.approx(stressed - sum(each), rel=0.003)


@settings(max_examples=10)
@given(
    age=st.integers(30, 90),
    deferral=st.integers(0, 20),
    frequency=st.sampled_from([1, 4, 12]),
    timing=st.sampled_from(["arrears", "due"]),
    fractional=st.sampled_from(["linear", "woolhouse"]),
)
def test_whole_ages_on_new_years_day_give_the_prices(table, age, deferral, **terms):
    member = {
        "date_of_birth": [f"{2025 - age}-01-01"],
        "sex": "M",
        "amount": 1,
        "retirement_age": age + deferral,
        "spouse_share": 0.5,
    }
    terms |= {"rate": {1: 0.01, 20: 0.04}, "growth": 0.01}
    found = table.mort.value_portfolio(member, date="2025-01-01", **terms)["best_estimate"]
    terms |= {"year": 2025, "deferral": deferral}
    either = {"partner_age": age - 3, "partner_sex": "opposite", "status": "last_survivor"}
    prices = table.mort.annuity(age, **terms) + table.mort.annuity(age, **terms, **either)
    assert found == pytest.approx(float(prices.sel(sex="male")) / 2, rel=1e-9)


def test_a_members_value_does_not_depend_on_the_others(table, members):
    whole = table.mort.value_portfolio(members, **TERMS)
    few = table.mort.value_portfolio(members[:8], **TERMS)
    np.testing.assert_allclose(few["policy_value"], whole["policy_value"][:8], rtol=1e-4)
    assert whole["policy_value"].sum() == pytest.approx(float(whole["best_estimate"]))


def test_individual_deaths_keep_the_mean(table, members):
    certain = table.sel(year=slice(2025, 2125)).expand_dims(path=200)
    many = pd.concat([members.drop(columns="id")] * 15, ignore_index=True)
    found = certain.mort.value_portfolio(many, **TERMS, individual_deaths=True, seed=1, levels=())
    error = float(found["path_value"].std()) / np.sqrt(200)
    assert abs(found["path_value"].mean() - found["best_estimate"]) < 3 * error
    assert error < 0.001 * found["best_estimate"]


def test_the_youngest_and_the_oldest_ages_of_a_table(table):
    edges = pd.DataFrame({"age": [FIRST_AGE + 0.1, LAST_AGE + 0.9], "sex": "F", "amount": 1})
    found = table.mort.value_portfolio(edges, date=DATE, rate=0, timing="due")["policy_value"]
    alive = survival("female", FIRST_AGE + 0.1, 1, 1)
    assert found[0] == pytest.approx(alive(np.arange(110)).sum(), rel=1e-3)
    assert 1 <= found[1] < 2


def test_headings_and_dates_as_people_write_them(table, members):
    headings = {"date_of_birth": "DOB", "amount": "Rente", "retirement_age": "NRA"}
    written = members.assign(date_of_birth=members["date_of_birth"].dt.strftime("%d/%m/%Y"))
    written = written.rename(columns=headings).assign(Postcode="N1", Section="A", Deferal=1)
    with pytest.warns(xmort.DataWarning, match=r"play no part: Deferal\."):
        found = table.mort.value_portfolio(written, columns={"amount": "Rente"}, **TERMS)
    xr.testing.assert_identical(found, table.mort.value_portfolio(members, **TERMS))


def test_spouses_with_no_share_are_not_passed_over_in_silence(table):
    member = {"age": [70], "sex": "M", "amount": 1, "Spouse DOB": "1960-01-31"}
    with pytest.warns(xmort.DataWarning, match="Spouse DOB. No spouse is valued"):
        table.mort.value_portfolio(member, **TERMS)


def test_a_table_of_both_sexes_together_serves_either(table):
    couple = {"age": [70], "amount": 1, "spouse_share": 0.5, "spouse_age": 66, "spouse_sex": "F"}
    women = table.sel(sex=["female"])
    expected = women.mort.value_portfolio(couple, **TERMS)["best_estimate"]
    with pytest.warns(xmort.DataWarning, match="not by sex"):
        found = women.assign_coords(sex=["total"]).mort.value_portfolio(
            couple | {"sex": "M"}, **TERMS
        )
    assert found["best_estimate"] == pytest.approx(float(expected))


def test_one_years_table_serves_any_date_on_the_period_basis(table):
    member = {"dob": ["1960-06-30"], "sex": "F", "amount": 1}
    one = table.sel(year=2024)
    expected = float(one.mort.annuity(65, rate=0.03, basis="period").sel(sex="female"))
    for base in (one, one.drop_vars("year")):
        found = base.mort.value_portfolio(member, date=DATE, rate=0.03, basis="period")
        assert found["best_estimate"] == pytest.approx(expected)
        assert found["year"][0] == 2025
    with pytest.raises(xmort.OptionError, match="date="):
        one.drop_vars("year").mort.value_portfolio(member, rate=0.03)
    with pytest.warns(xmort.DataWarning, match="Ages are taken on 2024-01-01"):
        one.mort.value_portfolio(member, rate=0.03, basis="period")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("date_of_birth", "2025-07-01", "is after the valuation date"),
        ("date_of_birth", "2010-01-01", "outside the ages of the life table, 20 to 120"),
        ("date_of_birth", "1900-01-01", "outside the ages"),
        ("date_of_birth", None, "date_of_birth is missing"),
        ("spouse_date_of_birth", "2030-01-01", "is after the valuation date"),
        ("spouse_date_of_birth", "#N/A", "is not a date"),
        ("spouse_sex", "x", "spouse_sex 'x' is not in the life table"),
        ("id", "M0", "the identifier 'M0' is repeated from row 0"),
        ("spouse_share", 50, "spouse_share 50 is not a number from 0 to 1"),
        ("proportion_married", -1, "proportion_married -1"),
        ("growth", 3, "growth 3 is not"),
        ("multiplier", 95, "multiplier 95 is not"),
        ("multiplier", 0, "is not above 0"),
        ("guarantee", "five", "guarantee 'five'"),
        ("retirement_age", 2030, "retirement_age 2030"),
    ],
)
def test_a_bad_row_is_named(table, members, column, value, message):
    bad = members[:5].astype(object).assign(spouse_share=0.5)
    bad.loc[3, column] = value
    with pytest.raises(xmort.OptionError, match=f"row 3: .*{message}"):
        table.mort.value_portfolio(bad, **TERMS)


def test_what_cannot_be_valued_is_refused(table):
    member = {"age": [55.5], "sex": "M", "amount": 1}
    with pytest.raises(xmort.OptionError, match=r"row 0: .*needs the other sex"):
        table.sel(sex="male").mort.value_portfolio(member | {"spouse_share": 0.5}, **TERMS)
    with pytest.raises(xmort.OptionError, match="row 0: deferral 2 disagrees"):
        table.mort.value_portfolio(member | {"deferral": 2, "NRA": 65}, **TERMS)
    with pytest.raises(xmort.OptionError, match="not in the year 2026"):
        table.mort.value_portfolio(member, year=2026, **TERMS)
