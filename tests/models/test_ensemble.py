"""Ensembles, through the public interface."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xmort
from xmort import Ensemble, ModelError
from xmort.models.descriptions import resolve_model

STILL = xmort.TrendModel(damping=0, long_run_rate=0)
# So far from the other that a path's life expectancy shows which model made it.
RACING = xmort.TrendModel(damping=0, long_run_rate=0.1)


def point(table, model, **options):
    return xmort.forecast(table, model, horizon=10, levels=(), **options)["point"]


@pytest.mark.parametrize(("weights", "share"), [(None, 0.5), ([3, 1], 0.75), ([0, 2], 0)])
def test_the_point_forecast_is_the_weighted_mean_of_deaths(usa, weights, share):
    expected = share * point(usa, "lee-carter") + (1 - share) * point(usa, "mlfts")
    xr.testing.assert_allclose(point(usa, Ensemble(["lee-carter", "mlfts"], weights)), expected)


def test_each_path_stays_with_one_model_for_all_years_and_sexes(usa):
    forecast = xmort.forecast(usa, Ensemble([STILL, RACING], [3, 1]), n_draws=200, seed=1)
    late = {"year": slice(2037, None)}
    middle = xmort.forecast(usa, Ensemble([STILL, RACING]), levels=())["point"].sel(late)
    paths, divide = (
        xmort.life_expectancy(t, age=65) for t in (forecast["paths"].sel(late), middle)
    )
    racing = (paths > divide).mean(["sex", "year"])
    assert set(racing.values) == {0, 1}
    assert racing.sum() == 50
    assert 0 < racing[:20].sum() < 20, "the first paths come from both"


def test_bounds_are_quantiles_of_the_pool_not_means_of_bounds(usa):
    def interval(model):
        forecast = xmort.forecast(usa, model, levels=95, n_draws=400, seed=1)
        return xmort.life_expectancy(forecast, age=65).isel(year=-1, level=0)

    pooled, low, high = map(interval, [Ensemble([STILL, RACING]), STILL, RACING])
    assert (pooled["lower"] < low["point"]).all()
    assert (pooled["upper"] > high["point"]).all()


def test_sexes_fitted_apart_share_each_paths_model(usa):
    apart = [xmort.TrendModel(damping=0, long_run_rate=r, joint_dim=()) for r in (0, 0.1)]
    paths = xmort.forecast(usa, Ensemble(apart), n_draws=100, seed=1)["paths"].isel(year=-1)
    expectancy = xmort.life_expectancy(paths, age=65)
    racing = expectancy > expectancy.median("path")
    np.testing.assert_array_equal(*racing.transpose("sex", "path").values)


def test_backtest_weights_favour_the_model_that_did_better(usa):
    good, bad = point(usa, "auto"), point(usa, RACING)
    mixed = point(usa, Ensemble(["auto", RACING], "backtest"))
    share = ((mixed - bad) * (good - bad)).sum() / ((good - bad) ** 2).sum()
    assert 0.9 < share < 1
    xr.testing.assert_allclose(mixed, share * good + (1 - share) * bad)


def test_backtest_weights_see_nothing_after_the_origin(usa):
    model = Ensemble(["naive", "lee-carter"], "backtest")
    tested = xmort.backtest(usa, model, origins=2000, horizon=10, levels=())["point"].squeeze()
    np.testing.assert_allclose(tested, point(usa.sel(year=slice(None, 2000)), model))


def test_backtest_weights_are_equal_when_no_year_can_be_held_out(usa):
    short, parts = usa.isel(year=slice(-7, None)), ["naive", "lee-carter"]
    xr.testing.assert_allclose(*(point(short, Ensemble(parts, w)) for w in ("backtest", None)))


def test_year_weights_reach_every_part(usa):
    options = {"year_weights": {2010: 0, 2017: 0}}
    expected = (point(usa, "auto", **options) + point(usa, "ufts", **options)) / 2
    xr.testing.assert_allclose(point(usa, Ensemble(["auto", "ufts"]), **options), expected)


def test_the_papers_bootstrap_is_pooled_or_refused(usa):
    options = {"horizon": 3, "uncertainty": "bootstrap", "n_draws": 50, "seed": 1}
    forecast = xmort.forecast(usa, Ensemble(["ufts", "mlfts"]), **options)
    assert (forecast["upper"] > forecast["lower"]).all()
    with pytest.raises(ModelError, match="paths"):
        xmort.forecast(usa, Ensemble(["ufts", "auto"]), **options)


def test_fewer_draws_than_models(usa):
    forecast = xmort.forecast(usa, Ensemble(["auto", "naive", STILL]), horizon=2, n_draws=2, seed=1)
    np.testing.assert_allclose(forecast["paths"].sum("age"), np.ones((2, 2, 2)))


@given(st.sampled_from([None, "backtest"]) | st.lists(st.floats(0.01, 100), min_size=3, max_size=3))
def test_an_ensemble_survives_json(weights):
    model = Ensemble(["mlfts", RACING, Ensemble(["naive", "auto"])], weights)
    assert {resolve_model(json.loads(json.dumps(model.to_dict())))} == {model}


@pytest.mark.parametrize(
    ("models", "weights", "cause"),
    [
        ([], None, "list of models"),
        ("auto", None, "list of models"),
        (["auto", "mlft"], None, "Did you mean 'mlfts'"),
        (["auto", xmort.TrendModel(joint_dim="region")], None, "joint_dim"),
        *((["auto", "ufts"], w, "weights") for w in ([1], [2, -1], [0, 0], [1, np.nan], "best")),
    ],
)
def test_bad_ensembles_are_refused(models, weights, cause):
    with pytest.raises(ModelError, match=cause):
        Ensemble(models, weights)


def test_fits_and_forecasts_record_the_weights_that_the_backtest_chose(usa, tmp_path):
    models, recent = [STILL, "lee-carter", RACING], usa.sel(year=slice(1980, None))
    chosen = Ensemble(models, "backtest")
    forecast = xmort.forecast(recent, chosen, horizon=10, levels=())
    weights = forecast["ensemble_weight"].sel(sex="male", drop=True)
    assert list(weights["ensemble_model"]) == ["TrendModel 1", "lee-carter", "TrendModel 2"]
    repeated = point(recent, Ensemble(models, weights.values))
    xr.testing.assert_allclose(forecast["point"], repeated)
    np.testing.assert_allclose(xmort.fit(recent, chosen)["ensemble_weight"], [weights] * 2)
    forecast.mort.close(100).mort.save(tmp_path / "pooled.nc")
    np.testing.assert_allclose(xmort.load(tmp_path / "pooled.nc")["ensemble_weight"][1], weights)
