import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import xmort
from xmort.actuarial.risk import percentiles, risk_measures, tail_means

POLICIES = pd.DataFrame(
    {
        "id": list("abcde"),
        "age": [65, 70, 60, 65, 110],
        "sex": ["female", "M", "male", "F", "female"],
        "amount": [1000, 250.5, 4000, 10, 77],
        "term": [None, 10, None, 3, None],
        "deferral": [0, None, 5, 2, 0],
    }
)
SEXES = ["female", "male", "male", "female", "female"]


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("mlfts", horizon=50, n_draws=200, seed=1)


@pytest.fixture(scope="module")
def regions(usa):
    table = xr.concat([usa, usa.shift(year=3)], pd.Index(["north", "south"], name="region"))
    return table.sel(year=slice(1990, None))


def one_by_one(table, **terms):
    prices = [
        row.amount
        * table.sel(sex=sex)
        .mort.annuity(
            row.age,
            None if np.isnan(row.term) else row.term,
            deferral=np.nan_to_num(row.deferral),
            **terms,
        )
        .values
        for row, sex in zip(POLICIES.itertuples(), SEXES, strict=True)
    ]
    return np.array(prices)


@pytest.mark.parametrize(
    "terms",
    [
        {"rate": 0.03},
        {"force": 0.01, "timing": "due", "basis": "period", "year": 2030},
        {"rate": {1: 0.01, 20: 0.04}, "frequency": 12, "growth": 0.02, "multiplier": 0.9},
    ],
)
def test_the_value_is_the_sum_of_the_policies(forecast, terms, monkeypatch):
    monkeypatch.setattr("xmort.core.table._CELLS_AT_ONCE", 50_000)
    found = forecast.mort.value_portfolio(POLICIES, **terms)
    each = one_by_one(forecast["paths"], **terms)
    np.testing.assert_allclose(found["path_value"], each.sum(axis=0))
    np.testing.assert_allclose(found["best_estimate"], each.sum(axis=0).mean())
    np.testing.assert_allclose(found["policy_value"], each.mean(axis=1))
    np.testing.assert_allclose(found["point"], one_by_one(forecast["point"], **terms).sum())
    lighter = terms | {"multiplier": 0.8 * terms.get("multiplier", 1)}
    stressed = one_by_one(forecast["paths"], **lighter).sum(axis=0).mean()
    np.testing.assert_allclose(found["stress_effect"], stressed - found["best_estimate"])
    assert found["policy_id"].values.tolist() == list("abcde")


@pytest.mark.parametrize(("timing", "lag"), [("arrears", 1), ("due", 0)])
def test_discounted_cash_flows_are_the_best_estimate(forecast, timing, lag):
    found = forecast.mort.value_portfolio(POLICIES, rate=0.03, timing=timing, growth=0.01)
    assert found["year"][0] == 2018
    value = (found["cash_flow"] / 1.03 ** (found["year"] - 2018 + lag)).sum()
    assert value == pytest.approx(float(found["best_estimate"]))


def test_risk_measures(forecast):
    found = forecast.mort.value_portfolio(POLICIES, rate=0.03, levels=90)
    excess = np.sort(found["path_value"].values - float(found["best_estimate"]))
    assert found["value_at_risk"] == pytest.approx(np.quantile(excess, 0.9))
    assert found["expected_shortfall"] == pytest.approx(excess[-20:].mean(), rel=0.03)
    assert "individual deaths is not included" in found.attrs["risk"]
    with pytest.warns(xmort.ForecastWarning, match="99.9%"):
        forecast.mort.value_portfolio(POLICIES, rate=0.03, levels=99.9)


@given(arrays(float, st.integers(1, 30), elements=st.floats(0, 100)), st.floats(1, 99.99))
def test_shortfall_is_the_mean_of_the_quantiles_beyond(values, level):
    beyond = level + (100 - level) * (np.arange(4000) + 0.5) / 4000
    found = tail_means(values, np.array([level]))
    assert found == pytest.approx(np.quantile(values, beyond / 100).mean(), abs=1e-3)
    assert found >= percentiles(values, np.array([level])) - 1e-9


def test_individual_deaths_add_the_variance_of_a_lifetime(forecast):
    table = forecast["point"].sel(sex="male")
    certain = table.expand_dims(path=3000)
    lives = {"age": [80] * 4, "amount": [1, 2, 3, 4]}
    found = certain.mort.value_portfolio(
        lives, rate=0.05, timing="due", individual_deaths=True, seed=1
    )
    first, second = (table.mort.insurance(80, rate=rate) for rate in (0.05, 1.05**2 - 1))
    spread = float(np.sqrt(30 * (second - first**2)) / (0.05 / 1.05))
    assert found["path_value"].std() == pytest.approx(spread, rel=0.04)
    assert abs(found["path_value"].mean() - found["best_estimate"]) < 3 * spread / np.sqrt(3000)
    assert found.attrs["risk"].endswith("and the chance of individual deaths")


def test_individual_deaths_keep_the_mean_and_repeat_with_a_seed(forecast):
    many = pd.concat([POLICIES.drop(columns="id")] * 300, ignore_index=True)
    terms = {"rate": 0.03, "frequency": 4, "growth": 0.02, "individual_deaths": True}
    found = forecast.mort.value_portfolio(many, **terms)
    assert found["path_value"].mean() == pytest.approx(float(found["best_estimate"]), rel=0.01)
    again = forecast.mort.value_portfolio(many, **terms, seed=int(found.attrs["seed"]))
    xr.testing.assert_identical(again, found)


def test_independent_populations_are_never_added(regions):
    forecast = regions.mort.forecast("lee-carter", horizon=50, n_draws=200, seed=1)
    policies = POLICIES.assign(region=["north", "south", "north", "south", "north"])
    with pytest.warns(xmort.DataWarning, match="independently"):
        found = forecast.mort.value_portfolio(policies, rate=0.03)
    south = forecast.mort.value_portfolio(policies[policies["region"] == "south"], rate=0.03)
    np.testing.assert_allclose(found["value_at_risk"].sel(region="south"), south["value_at_risk"])
    assert found["policy_value"].dims == ("policy",)
    assert forecast["point"].mort.value_portfolio(policies, rate=0.03)["best_estimate"].ndim == 0
    assert forecast.mort.value_portfolio(POLICIES, rate=0.03)["best_estimate"].dims == ("region",)


def test_joint_populations_are_added_path_by_path(regions):
    model = xmort.FunctionalModel(structure="multilevel", joint_dim="region")
    forecast = regions.mort.forecast(model, horizon=50, n_draws=200, seed=1)
    policies = POLICIES.assign(region=["north", "south", "north", "south", "north"])
    found = forecast.mort.value_portfolio(policies, rate=0.03)["path_value"]
    parts = [
        forecast.mort.value_portfolio(part, rate=0.03) for _, part in policies.groupby("region")
    ]
    np.testing.assert_allclose(found, sum(part["path_value"].values for part in parts))


def test_without_paths_there_is_no_risk(forecast):
    found = forecast.drop_vars("paths").mort.value_portfolio(POLICIES, rate=0.03)
    assert found["best_estimate"] == found["point"]
    assert "value_at_risk" not in found


def test_chunked_data_give_the_same(forecast):
    lazy = forecast.chunk(sex=1).mort.value_portfolio(POLICIES, rate=0.03)
    xr.testing.assert_allclose(lazy, forecast.mort.value_portfolio(POLICIES, rate=0.03))


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", 111, "age 111 is outside the ages of the life table, 0 to 110"),
        ("age", None, "age is missing"),
        ("age", np.inf, "age inf"),
        ("sex", "x", "sex 'x' is not in the life table"),
        ("sex", None, "sex is missing"),
        ("amount", -5, "amount -5 is not"),
        ("amount", "lots", "amount 'lots' is not"),
        ("amount", np.nan, "amount is missing"),
        ("term", 0, "term 0 .* blank for life"),
        ("term", "ten", "term 'ten'"),
        ("deferral", -1, "deferral -1"),
    ],
)
def test_a_bad_row_is_named(forecast, column, value, message):
    policies = POLICIES.astype(object).set_index("id")
    policies.loc["c", column] = value
    with pytest.raises(xmort.OptionError, match=f"id c: {message}"):
        forecast.mort.value_portfolio(policies, rate=0.03)


def test_bad_tables_of_policies(forecast):
    value = forecast.mort.value_portfolio
    with pytest.raises(xmort.OptionError, match="no `sex` column"):
        value(POLICIES.drop(columns="sex"), rate=0.03)
    with pytest.raises(xmort.OptionError, match="no policies"):
        value(POLICIES[:0], rate=0.03)
    with pytest.raises(xmort.OptionError, match="row 1: sex 'M'"):
        forecast.sel(sex="female").mort.value_portfolio(POLICIES, rate=0.03)
    with pytest.warns(xmort.DataWarning, match="deferal"):
        value(POLICIES.rename(columns={"deferral": "deferal"}), rate=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"levels": 0.995},
        {"levels": 100},
        {"stress": -0.2},
        {"rate": [0.01, 0.02]},
        {"multiplier": [1, 2]},
    ],
)
def test_bad_options(forecast, options):
    with pytest.raises(xmort.OptionError, match=f"(?i){next(iter(options))[:4]}"):
        forecast.mort.value_portfolio(POLICIES, **{"rate": 0.03} | options)


def test_risk_measures_and_stresses_can_be_skipped(forecast):
    whole = forecast.mort.value_portfolio(POLICIES, rate=0.03)
    found = forecast.mort.value_portfolio(POLICIES, rate=0.03, levels=(), stress=())
    values = {"best_estimate", "point", "cash_flow", "path_value", "policy_value"}
    assert set(found) == values | {"duration", "convexity"}
    xr.testing.assert_allclose(found, whole[list(found)].drop_vars("stress"))


def test_policies_may_be_a_dataset(forecast):
    found = forecast["point"].mort.value_portfolio(POLICIES.to_xarray(), rate=0.03)
    expected = forecast["point"].mort.value_portfolio(POLICIES, rate=0.03)
    xr.testing.assert_allclose(found, expected)


def test_several_ages_on_one_cohorts_table_get_a_warning(forecast):
    with pytest.warns(xmort.DataWarning, match="one birth cohort"):
        forecast.mort.cohort(1955).mort.value_portfolio(POLICIES, rate=0.03)


def test_individual_deaths_depend_on_no_order_and_no_blocks(forecast, monkeypatch):
    def on_paths(data, policies):
        value = data.mort.value_portfolio(policies, rate=0.03, individual_deaths=True, seed=1)
        return value["path_value"]

    expected = on_paths(forecast, POLICIES)
    monkeypatch.setattr("xmort.core.table._CELLS_AT_ONCE", 100_000)
    np.testing.assert_allclose(on_paths(forecast.isel(sex=[1, 0]), POLICIES[::-1]), expected)


def test_sexes_that_were_forecast_apart_are_not_added(usa):
    parts = [
        usa.sel(sex=[sex]).mort.forecast("ufts", horizon=50, n_draws=200, seed=seed)
        for seed, sex in enumerate(["female", "male"])
    ]
    joined = xr.concat(parts, "sex", data_vars="all")
    with pytest.warns(xmort.DataWarning, match="each `sex` were simulated independently"):
        found = joined.mort.value_portfolio(POLICIES, rate=0.03)
    men = parts[1].mort.value_portfolio(POLICIES.iloc[1:3], rate=0.03)
    np.testing.assert_allclose(found["value_at_risk"].sel(sex="male"), men["value_at_risk"])
    with pytest.warns(xmort.DataWarning, match="do not move together"):
        joined["paths"].mort.value_portfolio(POLICIES, rate=0.03)


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
def test_an_archive_without_simulation_ids_falls_back_on_its_settings(forecast):
    expected = forecast.mort.value_portfolio(POLICIES, rate=0.03)
    found = forecast.drop_vars("simulation_id").mort.value_portfolio(POLICIES, rate=0.03)
    xr.testing.assert_identical(found, expected)


def test_two_sampling_errors_cover_most_seeds():
    values = xr.DataArray(np.random.default_rng(1).normal(size=(300, 1000)), dims=("seed", "path"))
    found = risk_measures(values, values.mean("path"), xr.DataArray([95, 99.5], dims="level"))
    for name in ("value_at_risk", "expected_shortfall"):
        near = abs(found[name] - found[name].mean("seed")) < 2 * found[f"{name}_error"]
        assert 0.85 < near.mean("seed").min() < near.mean("seed").max() < 0.99


def test_cash_flow_intervals_are_those_of_the_paths(forecast):
    found = forecast.mort.value_portfolio(POLICIES[:1], rate=0.03, levels=80).sel(year=2037)
    paid = forecast.sel(sex="female", level=80).mort.annuity(65, 1, deferral=19, rate=0)
    for bound in ("lower", "upper"):
        assert found[f"cash_flow_{bound}"] == pytest.approx(1000 * float(paid[bound]))


def test_a_qx_stress_takes_the_place_of_the_hazards(forecast):
    found = forecast.mort.value_portfolio(POLICIES, rate=0.03, qx_stress=[0.8])
    expected = one_by_one(forecast["paths"], rate=0.03, qx_stress=0.8).sum(axis=0).mean()
    assert found["stressed"].sel(qx_stress=0.8) == pytest.approx(expected)
    with pytest.raises(xmort.OptionError, match="once with each"):
        forecast.mort.value_portfolio(POLICIES, rate=0.03, stress=0.8, qx_stress=0.8)


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"stress": 80}, "write 0.8"),
        ({"stress": 0.2}, "cut of 20%, write 0.8"),
        ({"qx_stress": 0.2}, "cut of 20%, write 0.8"),
        ({"multiplier": 95}, "write 0.95"),
        ({"rate": 0.5}, "write 0.005"),
        ({"growth": 2}, "write 0.02"),
    ],
)
def test_per_cent_for_a_fraction_gets_one_warning(forecast, options, advice):
    with pytest.warns(xmort.DataWarning, match=advice) as caught:
        forecast["point"].mort.value_portfolio(POLICIES, **{"rate": 0.03} | options)
    assert len(caught) == 1


def test_copies_of_plain_policies_are_valued_with_a_warning(forecast):
    with pytest.warns(xmort.DataWarning, match="row 5: the identifier 'a' is repeated from row 0"):
        forecast.mort.value_portfolio(pd.concat([POLICIES] * 2, ignore_index=True), rate=0.03)
