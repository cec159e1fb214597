"""Long-run rates that the user assumes, and what ``fit`` shows of the trend model."""

import json

import numpy as np
import pandas as pd
import pytest

import xmort
from xmort import ModelError, TrendModel
from xmort.models.descriptions import resolve_model

BY_AGE = {85: 0.015, 110: 0}


def final_improvement(table, rate):
    """The yearly fall in the log hazard, once the recent slope has faded."""
    point = xmort.forecast(table, TrendModel(long_run_rate=rate), horizon=100, levels=())["point"]
    qx = xmort.life_table(point.isel(year=[-2, -1]))["qx"].isel(age=slice(-1))
    fall = -np.log(-np.log1p(-qx)).diff("year").squeeze("year", drop=True)
    return fall / int(point["year"][-1] - point["year"][-2])


def test_rates_by_age_are_linear_between_flat_outside_and_not_tapered(usa):
    found = final_improvement(usa, {110: 0, 60: 0.02, 85: 0.015})
    expected = {0: 0.02, 60: 0.02, 70: 0.018, 85: 0.015, 100: 0.006, 109: 0.0006}
    np.testing.assert_allclose(found.sel(age=list(expected)), [[*expected.values()]] * 2, atol=1e-5)


def test_each_sex_gets_its_own_rate_in_any_order_and_alone(usa):
    rate = {"male": BY_AGE, "female": 0.015}
    found = final_improvement(usa.sel(sex=["male", "female"]), rate).sel(age=85)
    np.testing.assert_allclose(found.sel(sex=["female", "male"]), [0.00975, 0.015], atol=1e-5)
    alone = final_improvement(usa.sel(sex="male"), rate).sel(age=85)
    assert alone == pytest.approx(0.015, abs=1e-5)


def test_a_wide_age_group_gets_the_mean_rate_of_its_ages_in_each_year_of_a_period(usa):
    ages = [0, 1, *range(5, 101, 5)]
    lx = xmort.life_table(usa.isel(year=slice(2, None, 5)))["lx"].sel(age=ages)
    qx = 1 - lx.shift(age=-1).fillna(0) / lx
    abridged = xmort.from_qx(qx.drop_attrs().drop_vars("age_width", errors="ignore"))
    found = final_improvement(abridged, BY_AGE).sel(age=[80, 90], sex="male")
    np.testing.assert_allclose(found, [0.015, 0.015 * (110 - 92) / 25], atol=1e-5)


def test_a_sex_without_a_rate_is_refused(usa):
    model = TrendModel(long_run_rate={"female": 0.01})
    with pytest.raises(ModelError, match="no rate for the sex 'male', only for 'female'"):
        xmort.forecast(usa, model, levels=())
    unlabelled = usa.sel(sex="female", drop=True)
    with pytest.raises(ModelError, match="assign_coords"):
        xmort.forecast(unlabelled, model, levels=())
    xmort.forecast(unlabelled.assign_coords(sex="female"), model, levels=())


@pytest.mark.parametrize(
    "rate", [BY_AGE, {87.5: np.float32(0.5) / 50}, {"male": BY_AGE, "female": 0}, pd.Series(BY_AGE)]
)
def test_assumptions_are_hashable_and_survive_json(rate):
    model = TrendModel(long_run_rate=rate)
    copy = resolve_model(json.loads(json.dumps(model.to_dict())))
    assert len({model, copy, TrendModel()}) == 2


@pytest.mark.parametrize(
    "rate",
    [
        {},
        {85: 1.5},
        {85: None},
        {-1: 0.01},
        {2030: 0.01},
        {85: 0.01, "85": 0.02},
        {85: 0.01, "male": 0.01},
        {85: {"male": 0.01}},
        {"male": {"female": 0.01}},
        [0.01, 0.02],
    ],
)
def test_malformed_assumptions_are_refused(rate):
    with pytest.raises(ModelError, match="long_run_rate"):
        TrendModel(long_run_rate=rate)


def test_fit_shows_the_rates_that_the_forecast_uses(usa):
    parts = xmort.fit(usa, "auto")
    rate = float(parts["long_run_rate"].sel(sex="male"))
    assert 0.005 < rate < 0.02
    old = {"age": slice(50, 109)}
    shown, used = parts["long_run_improvement"].sel(old), final_improvement(usa, None).sel(old)
    np.testing.assert_allclose(shown, used, atol=1e-5)
    assert shown.sel(age=60, sex="male") == pytest.approx(rate)
    # Overdoses raised young men's mortality in these years, while the old went on improving.
    recent = parts["recent_improvement"].sel(sex="male")
    assert recent.sel(age=30) < 0 < recent.sel(age=80)
    assert xmort.fit(usa, TrendModel(long_run_rate=BY_AGE))["long_run_rate"].isnull().all()


@pytest.mark.filterwarnings("ignore:Missing years")
def test_fitted_rates_follow_the_data_and_skip_missing_years(usa):
    table = xmort.close(usa, 110).where(usa["year"] != 2000)
    parts = xmort.fit(table, "auto")
    observed = xmort.life_table(table)["mx"]
    np.testing.assert_allclose(parts["fitted_mx"] * np.exp(parts["residuals"]), observed)
    assert parts["fitted_mx"].sel(year=2000).isnull().all()
    assert parts["residuals"].sel(age=slice(40, 95)).std() < 0.025
