import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xmort
from xmort.core.table import Table

DRAWS = {"n_draws": 50, "seed": 3}


@pytest.fixture(scope="module")
def old(usa):
    return xmort.forecast(usa.sel(year=slice(2010)), "ufts", horizon=30, **DRAWS)


@pytest.fixture(scope="module")
def new(usa):
    return xmort.forecast(usa, "naive", horizon=50, **DRAWS)


@pytest.mark.filterwarnings("error::xmort.DataWarning")
def test_a_forecast_scores_as_a_backtest_from_its_origin(old, usa):
    tested = xmort.backtest(usa, "ufts", origins=2010, horizon=7, quantities=["e0", "e65"], **DRAWS)
    expected = xmort.evaluate(tested).merge(tested[["e65_point", "e65_lower", "e65_observed"]])
    expected = expected.isel(model=0, origin=0)
    shuffled = (1000 * usa).isel(sex=[1, 0]).transpose("age", "year", "sex")
    found = xmort.score_forecast(old, shuffled)
    for name, values in expected.items():
        assert_allclose(found[name].transpose(*values.dims), values, atol=1e-10, err_msg=name)
    assert found["year"].values.tolist() == list(range(2011, 2018))


def test_scores_can_be_saved(old, usa, tmp_path):
    scores = xmort.score_forecast(old.drop_vars("paths"), usa.sel(year=2015))
    xmort.save(scores, tmp_path / "scores.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "scores.nc"), scores)
    assert scores["horizon"].values.tolist() == [5]


def test_only_shared_populations_and_ages_are_scored(old, usa):
    with pytest.warns(xmort.DataWarning, match="Left out.*female"):
        male = xmort.score_forecast(old, usa.sel(sex="male"))
    assert_allclose(male["kld"], xmort.score_forecast(old, usa)["kld"].sel(sex="male"))
    with pytest.warns(xmort.DataWarning, match=r"pooled into the 41 age groups, 60 to 100\+"):
        coarse = xmort.score_forecast(old, usa.sel(age=slice(60, None)).mort.close(100))
    assert_allclose(
        coarse["e65_point"], old["point"][:, :7].mort.close(100).mort.life_expectancy(65)
    )


def test_a_missing_year_is_not_scored(old, usa):
    scores = xmort.score_forecast(old, usa.where((usa["year"] < 2017) | (usa["sex"] == "male")))
    assert scores["n_origins"].sel(horizon=7).values.tolist() == [0, 1]
    assert scores["kld"].sel(horizon=7).isnull().values.tolist() == [True, False]


def test_the_wrong_table_does_not_pass_silently(old, usa):
    with pytest.warns(xmort.DataWarning, match="same population"):
        xmort.score_forecast(old, usa.assign_coords(sex=["male", "female"]))
    for forecast, table, message in [
        (old.sel(sex="male"), usa.sel(sex="female"), "No sex is shared"),
        (old, usa.sel(sex="male", drop=True), "none in the table"),
        (old, usa.sel(year=slice(2010)), "none of the forecast's years"),
        (usa, usa, "must be a forecast"),
    ]:
        with pytest.raises(xmort.OptionError, match=message):
            xmort.score_forecast(forecast, table)


@given(st.sets(st.integers(0, 120), min_size=2))
def test_pooling_keeps_the_chance_of_surviving_from_age_to_age(usa, starts):
    table, ages = usa.sel(sex="male", year=2000), np.array(sorted(starts))
    alive = table.values[::-1].cumsum()[::-1][ages]
    assert_allclose(
        Table.parse(table).pooled(ages).deaths.values[::-1].cumsum()[::-1], alive / alive[0]
    )


def test_two_forecasts_are_read_in_the_same_years_and_price_one_contract(old, new):
    both = xmort.compare_forecasts(old, new.isel(sex=[1, 0]), rate=0.02)
    assert both["year"].values.tolist() == list(range(2018, 2041))
    assert (both["term"], both["purchase_year"]) == (23, 2018)
    assert both["origin"].values.tolist() == [2010, 2017]
    assert both["model"].values.tolist() == ["ufts", "naive"]
    e65 = [f.mort.life_expectancy(65).sel(year=both["year"]) for f in (old, new)]
    prices = [f.mort.annuity(65, 23, rate=0.02, year=2018) for f in (old, new)]
    for name, (before, after) in {"e65": e65, "annuity": prices}.items():
        assert_allclose(both[f"{name}_upper"], [before["upper"], after["upper"]])
        assert_allclose(both[f"{name}_change"], after["point"] - before["point"])
    assert_allclose(both["annuity_relative_change"], prices[1]["point"] / prices[0]["point"] - 1)


def test_the_price_is_for_life_exactly_when_both_reach_far_enough(old, new):
    assert xmort.compare_forecasts(old, new, age=86)["term"] == 23
    both = xmort.compare_forecasts(old, new, age=87)
    assert both["term"] == np.inf
    assert_allclose(both["annuity_point"][1], new.mort.annuity(87, rate=0.03)["point"])
    with pytest.raises(xmort.OptionError, match="horizon=52"):
        xmort.compare_forecasts(old, new, term=None)


def test_a_forecast_without_paths_has_missing_bounds(old, new):
    both = xmort.compare_forecasts(old.drop_vars("paths"), new.sel(level=95))
    assert both["e0_lower"].isnull().all(["sex", "year"]).values.ravel().tolist() == [True, False]


def test_periods_are_compared_without_a_price(usa):
    periods = xmort.forecast(usa.isel(year=slice(None, None, 5)), "naive", levels=())
    with pytest.warns(xmort.DataWarning, match="Prices are not compared.*steps of 5"):
        both = xmort.compare_forecasts(periods, periods)
    assert set(both) == {"e0_point", "e0_change", "e65_point", "e65_change"}
    assert not both["e0_change"].any()


def test_the_command_does_both(run_cli, old, new, usa, tmp_path):
    first, second, data = (tmp_path / name for name in ("old.nc", "new.nc", "usa.csv"))
    xmort.save(old, first)
    xmort.save(new, second)
    xmort.export(usa.sel(year=slice(2016, None)), data)
    prices = [f.sel(sex="male").mort.annuity(70, 10, rate=0.03, year=2018) for f in (old, new)]
    before, after = (float(price["point"]) for price in prices)
    compared = run_cli("compare", first, second, "--age", 70, "--term", 10).out
    assert re.search(rf" male +70 +{before:.3f} +{after:.3f} +{after - before:.3f}", compared)
    seen, said = (
        float(t.sel(sex="male", year=2017).mort.life_expectancy(65)) for t in (usa, old["point"])
    )
    scored = run_cli("compare", first, data).out
    assert re.search(rf" male +2017 +{seen:.2f} +{said:.2f} +{said - seen:.2f}", scored)
    refused = run_cli("compare", first, data, "--rate", 0.02)
    assert refused.status == 2
    assert "only to two saved forecasts" in refused.err


def test_counts_of_the_new_years_alone_score_as_the_whole_series_does(usa, old):
    counts = xmort.datasets.simulate_counts(usa.mort.close(100), 1e6)
    forecast = old.mort.close(100)
    scores = xmort.score_forecast(forecast, counts.sel(year=slice(2011, None)))
    xr.testing.assert_allclose(scores, xmort.score_forecast(forecast, counts))
