"""A scheme from one year to the next, and what it writes."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xmort
from xmort import OptionError, Scheme

pytestmark = pytest.mark.usefixtures("blank_pictures")
CURVE = {1: 0.02, 10: 0.03, 30: 0.035}
OLD = {"date": "2023-06-30", "rate": 0.04, "frequency": 12, "growth": 0.03}
NEW = OLD | {"date": "2024-06-30"}


@pytest.fixture(scope="module")
def basis(usa):
    return usa.sel(year=2017).mort.project(0.015, to_year=2110)


@pytest.fixture(scope="module")
def members():
    rng, count = np.random.default_rng(0), 40
    age = np.append(rng.uniform(45, 62, 15), rng.uniform(66, 90, 25))
    born = pd.Timestamp(OLD["date"]) - pd.to_timedelta((365.25 * age).round(), "D")
    return pd.DataFrame(
        {
            "id": range(count),
            "date_of_birth": born,
            "sex": rng.choice(["F", "M"], count),
            "amount": rng.lognormal(9, 0.5, count),
            "retirement_age": 65,
            "spouse_share": rng.choice([0, 0.5], count),
            "guarantee_end": np.where((age > 66) & (age < 70), "2026-03-31", None),
        }
    )


def risen(members, factor=1.03):
    return members.assign(amount=members["amount"] * factor)


def changes(new, old):
    explained = new.change_since(old)
    change = explained["change"].to_series()
    assert change.sum() == pytest.approx(float(explained["after"] - explained["before"]), abs=1e-6)
    assert explained["after"] == new.value()["best_estimate"]
    return change


def moved(change):
    return change.index[change.abs() > 1e-4].tolist()[2:]


def test_a_year_as_assumed_has_nothing_under_increases_or_members(members, basis):
    old = Scheme(members, basis, **OLD)
    change = changes(Scheme(risen(members)[::-1], basis, **NEW), old)
    assert moved(change) == ["deaths"]
    valued = old.value()
    assert change["unwinding"] == pytest.approx(0.04 * valued["best_estimate"].item())
    assert change["benefits paid"] == pytest.approx(
        -valued["cash_flow"][0].item() * 1.04 ** (5.5 / 12), rel=1e-3
    )


def test_deaths_are_nothing_on_average(members, basis):
    """Each life's death or survival, weighted by its chance."""
    single = members[20:21].assign(spouse_share=0, guarantee_end=None, date_of_birth="1943-06-30")
    both = pd.concat([single, single.assign(id=-1, amount=1e-9)])
    old = Scheme(both, basis, **OLD)
    lived = changes(Scheme(risen(both), basis, **NEW), old)["deaths"]
    died = changes(Scheme(risen(both).assign(status=["dead", None]), basis, **NEW), old)["deaths"]
    chance = xmort.value_portfolio(
        basis, single.assign(amount=1, term=1), date=OLD["date"], rate=0
    )["best_estimate"].item()
    assert abs(chance * lived + (1 - chance) * died) < 0.01 * lived


@settings(max_examples=8, deadline=None)
@given(
    months=st.integers(1, 40),
    frequency=st.sampled_from([1, 12]),
    timing=st.sampled_from(["due", "arrears"]),
    increase_date=st.sampled_from([None, "01-01"]),
    growth=st.sampled_from([0.03, CURVE]),
)
def test_if_nobody_can_die_the_value_is_as_expected(members, basis, months, **terms):
    terms |= {"rate": CURVE, "multiplier": 1e-9, "spouse_in_deferment": True}
    date = pd.Timestamp(OLD["date"]) + pd.offsets.MonthEnd(months)
    lasting = members.assign(
        term=12, retirement_age=None, deferral=np.where(members.index < 15, 2, 0)
    )
    with pytest.warns(xmort.DataWarning, match="multiplier"):
        change = changes(*(Scheme(lasting, basis, date=d, **terms) for d in (date, OLD["date"])))
    # Instalments fall on the nearest day, which is worth up to 1 in 10,000.
    assert abs(change["deaths"]) < 1e-4 * 12 * lasting["amount"].sum()


@pytest.mark.parametrize(
    ("step", "edit", "terms"),
    [
        ("increases", lambda m: risen(m, 1.01), {}),
        ("members", lambda m: m[1:], {}),
        ("members", lambda m: pd.concat([m, m[:1].assign(id=99, date_of_birth="2000-01-01")]), {}),
        ("members", lambda m: m.assign(sex="F"), {}),
        ("terms", lambda m: m.assign(growth=0.02), {}),
        ("terms", lambda m: m.assign(growth="CPI"), {"growth": {"CPI": CURVE}}),
        ("terms", lambda m: m.assign(proportion_married=0.8), {}),
        ("terms", lambda m: m, {"increase_date": "01-01"}),
        ("interest", lambda m: m, {"rate": CURVE}),
        ("mortality", lambda m: m.assign(multiplier=1.1), {}),
        ("mortality", lambda m: m, {"qx_factor": 0.9}),
    ],
)
def test_each_change_goes_to_its_own_step(members, basis, step, edit, terms):
    old = Scheme(members, basis, **OLD)
    # The young joiner outlives the old basis, whose last year then goes on.
    longer = basis.reindex(year=range(2017, 2171), method="ffill")
    change = changes(Scheme(edit(risen(members)), longer, **NEW | terms), old)
    assert [name for name in moved(change) if abs(change[name]) > 1] == ["deaths", step]


def test_lives_without_identifiers_are_matched_by_birth(members, basis):
    plain = members.drop(columns="id")
    new = risen(plain).assign(status=np.where(plain.index == 30, "dead", None))[::-1]
    explained = Scheme(new, basis, **NEW).change_since(Scheme(plain, basis, **OLD))
    assert moved(explained["change"].to_series()) == ["deaths"]
    assert (explained.n_deaths, explained.n_leavers, explained.n_joiners) == (1, 0, 0)


def test_identifiers_that_lost_their_zeros_still_match(members, basis):
    old = Scheme(members.assign(id=members["id"].map("{:04}".format)), basis, **OLD)
    assert moved(changes(Scheme(risen(members, 1.05), basis, **NEW), old)) == [
        "deaths",
        "increases",
    ]
    with pytest.warns(xmort.DataWarning, match="40 earlier members are not found"):
        Scheme(members.assign(id=members["id"] + 100), basis, **NEW).change_since(old)


def test_a_renamed_tranche_is_no_leaver(members, basis):
    old = Scheme(members.assign(tranche="Pre 97"), basis, **OLD)
    with pytest.warns(xmort.DataWarning, match="'Pre 97'.*'Excess'"):
        change = Scheme(members.assign(tranche="Excess"), basis, **NEW).change_since(old)
    assert (change.n_leavers, change.n_joiners) == (0, 0)


def test_a_death_that_only_the_old_extract_shows(members, basis):
    died = np.where(members["id"] == 39, "2023-07-15", None)
    old = Scheme(members.assign(date_of_death=died), basis, **OLD)
    assert moved(changes(Scheme(risen(members)[:39], basis, **NEW), old)) == ["deaths"]


def test_a_workbook_stands_for_its_scheme(members, usa, tmp_path):
    def scheme(last_year, members, terms):
        past = usa.sel(year=slice(1995, last_year), age=slice(40, None)).mort.close(100)
        forecast = past.mort.forecast(horizon=70, n_draws=10, seed=1)
        growth = {"": 0.03, "CPI": xr.DataArray([0.03, 0.02], {"maturity": [1, 9]})}
        terms = terms | {"rate": CURVE, "growth": growth, "levels": 80}
        base = {"pensioner": past.sel(year=2012), "spouse": past.sel(year=2010).drop_vars("year")}
        factor = {"female": 0.9, "male": 0.95}
        members = members.assign(growth=np.where(members["id"] % 2, "CPI", None))
        return Scheme(members, forecast, base=base, base_year=2012, qx_factor=factor, **terms)

    old, new = scheme(2016, members, OLD), scheme(2017, risen(members), NEW)
    risk = old.one_year_risk(n_draws=5, seed=1)
    old.write(tmp_path / "old.xlsx", backtest=False, one_year_risk=risk, by="sex")
    assert risk["point"] == pytest.approx(old.value()["point"].item())
    explained = new.change_since(tmp_path / "old.xlsx")
    xr.testing.assert_allclose(explained, new.change_since(old))
    assert moved(explained["change"].to_series()) == [
        "deaths",
        "terms",
        "interest",
        "new data",
        "paths",
    ]
    with pytest.raises(OptionError, match="would be lost"):
        new.write(tmp_path / "old.xlsx", previous=tmp_path / "old.xlsx")
    with pytest.raises(OptionError, match="is after this one"):
        old.change_since(new)


def test_only_a_schemes_own_one_year_risk_is_written(members, usa, tmp_path):
    forecast = usa.sel(year=slice(2000, None)).mort.forecast(horizon=55, n_draws=10, seed=1)
    scheme, other = (Scheme(m[15:], forecast, levels=50, **OLD) for m in (members, risen(members)))
    for risk in (True, scheme.value(), other.one_year_risk(n_draws=4, seed=1)):
        with pytest.raises(OptionError, match="one_year_risk"):
            scheme.write(tmp_path / "valuation.xlsx", one_year_risk=risk)
    projected = usa.sel(year=2017).mort.project(forecast)
    with pytest.raises(xmort.ModelError, match="as `base`"):
        Scheme(members, projected, **OLD).one_year_risk()


def test_the_long_run_rate_of_the_model(members, usa):
    def scheme(rate):
        model = xmort.TrendModel(long_run_rate=rate)
        return Scheme(
            members,
            usa.sel(year=slice(1995, None)).mort.forecast(model, horizon=75, levels=()),
            **OLD,
        )

    values = scheme(0.01).sensitivities()["value"]
    higher = values.sel(assumption="Long-run rate of improvement 0.25 point higher")
    assert higher == pytest.approx(scheme(0.0125).value()["point"].item())


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_both_files_are_replaced_or_neither(members, basis, tmp_path, monkeypatch, failure):
    Scheme(members, basis, **OLD).write(tmp_path / "value.xlsx")
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    assert set(before) == {"value.xlsx", "value.html"}

    def fail(*arguments):
        raise failure

    monkeypatch.setattr("xmort.report.page.write_file", fail)
    with pytest.raises(type(failure)):
        Scheme(members, basis, **NEW).write(tmp_path / "value.xlsx")
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_workbook_that_cannot_be_read_is_not_overwritten(members, basis, tmp_path):
    locked = tmp_path / "members.xlsx"
    locked.write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))  # As with a password.
    with pytest.raises(xmort.OptionError, match="would be lost"):
        Scheme(members, basis, **OLD).write(locked)


def test_a_misspelt_term_is_named(members, basis):
    with pytest.raises(OptionError, match="increase_date"):
        Scheme(members, basis, increase_day="01-01")


@pytest.mark.parametrize(("timing", "first"), [("due", 0), ("arrears", 1)])
def test_a_retirement_moves_payments_and_changes_no_term(basis, timing, first, tmp_path):
    """Ten yearly payments are certain. They fall on 31 December, and are then put on 30 June."""
    member = {"id": [1], "dob": "1958-12-31", "sex": "M", "amount": 1e4, "NRA": 65, "term": 10}
    member = pd.DataFrame(member | {"guarantee": 10})
    terms = {"frequency": 1, "timing": timing, "growth": 0}
    old, new = (Scheme(member, basis, **dates | terms) for dates in (OLD, NEW))
    explained = new.change_since(old)
    left = np.arange(0.5, 9 + first)
    moved_by = 1e4 * ((1.04 ** -np.arange(first, 10 + first)).sum() - (1.04**-left).sum())
    as_counted = explained["change"].sel(step=["members", "terms"]).sum()
    assert as_counted == pytest.approx(moved_by, abs=30)
    assert explained.retiming == pytest.approx(explained["change"].sel(step="terms").item())
    new.write(tmp_path / "new.xlsx", previous=old)
    assert f"{explained.retiming:+,.0f}" in (tmp_path / "new.html").read_text(encoding="utf-8")


def test_retiming_leaves_out_a_curve_that_starts_again(members, basis):
    old, new = (
        Scheme(each, basis, **dates | {"growth": CURVE})
        for each, dates in ((members, OLD), (risen(members, 1.02), NEW))
    )
    explained = new.change_since(old)
    assert explained["change"].sel(step="terms") < -1000
    assert abs(explained.retiming) < 0.01


def test_numbers_as_identifiers_raise_no_warning(members, basis):
    numbered = members.assign(id=members["id"].where(members["id"] > 0))
    with warnings.catch_warnings(action="error"):
        Scheme(numbered, basis, **NEW).change_since(Scheme(numbered, basis, **OLD))


def test_the_long_run_rate_of_a_scale_rises_for_each_sex(members, usa, tmp_path):
    def scheme(female, male):
        rates = {"F": {85: female, 110: 0}, "M": male}
        scale = {"improvements": 0.02, "jump_off": 2020, "long_run_rate": rates}
        return Scheme(members, usa.sel(year=2017), **scale, **OLD)

    values = scheme(0.01, 0.02).sensitivities()["value"]
    higher = values.sel(assumption="Long-run rate of improvement 0.25 point higher")
    assert higher == pytest.approx(scheme(0.0125, 0.0225).value()["best_estimate"].item())
    scheme(0.01, 0.02).write(tmp_path / "old.xlsx")
    assert abs(scheme(0.01, 0.02).change_since(tmp_path / "old.xlsx")["change"]).max() < 1e-4


def test_tables_of_different_years_do_not_silently_share_one(members, usa):
    tables = {"pensioner": usa.sel(year=2012), "deferred": usa.sel(year=2000)}
    with pytest.raises(OptionError, match=r"pensioner 2012.*deferred 2000"):
        Scheme(members, tables, improvements=0.01, **OLD)
    with pytest.warns(xmort.DataWarning, match="deferred 2000") as caught:
        Scheme(members, tables, improvements=0.01, base_year=2012, **OLD)
    assert {warning.filename for warning in caught} == {__file__}
    projected = {status: table.mort.project(0.01) for status, table in tables.items()}
    deferred = members[:15].assign(spouse_share=0)
    apart, alone = (Scheme(deferred, each, **OLD) for each in (projected, projected["deferred"]))
    assert apart.value()["best_estimate"] == pytest.approx(alone.value()["best_estimate"].item())


@pytest.mark.parametrize("parts", [{"improvements": 0.02}, {"improvements": 0, "age_shift": 1}])
def test_a_study_on_another_basis_gets_a_warning(members, usa, parts):
    base = usa.sel(year=2012)
    period = {"entry_date": "2016-01-01", "exit_date": "2019-12-31", "died": members["id"] > 36}
    records = members[["date_of_birth", "sex"]].assign(**period)
    scheme = partial(Scheme, members, base, **parts, **OLD)
    with pytest.warns(xmort.DataWarning, match="study expects"):
        scheme(experience=xmort.experience(records, base))
    with warnings.catch_warnings(action="error"):
        scheme(experience=xmort.experience(records, scheme().mortality))
    with pytest.raises(OptionError, match='by="year"'):
        scheme(experience=xmort.experience(records, base, by="year"))
