import numpy as np
import pytest
import xarray as xr
from scipy.special import expit

import xmort


def expectancy_paths(table, model, **options):
    fc = table.mort.forecast(model, horizon=20, n_draws=3000, seed=2, **options)
    assert fc.paths.min(skipna=False) >= 0
    np.testing.assert_allclose(fc.paths.sum("age"), 1)
    return fc.paths.mort.life_expectancy(age=65)


@pytest.mark.parametrize("model", ["ufts", "mfts", "mlfts", "clr", "lee-carter", "naive"])
def test_paths_are_life_tables_that_persist_and_keep_the_sexes_together(usa, model):
    e65 = expectancy_paths(usa, model)
    assert xr.corr(e65.sel(year=2030), e65.sel(year=2031), "path").min() > 0.8
    assert xr.corr(e65.sel(sex="female"), e65.sel(sex="male"), "path").min() > 0.3


def test_sexes_that_start_in_different_years_stay_dependent(usa):
    e65 = expectancy_paths(usa.where((usa.year >= 1985) | (usa.sex == "male")), "lee-carter")
    assert xr.corr(e65.sel(sex="female"), e65.sel(sex="male"), "path").min() > 0.3


def test_other_populations_are_simulated_independently(usa):
    e65 = expectancy_paths(usa.sel(sex="male").expand_dims(region=["a", "b"]), "ufts")
    assert abs(xr.corr(e65.sel(region="a"), e65.sel(region="b"), "path")).max() < 0.2


@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
def test_a_longer_horizon_extends_the_same_paths(usa):
    short, long = (usa.mort.forecast("mlfts", horizon=h, n_draws=20, seed=1) for h in (5, 300))
    np.testing.assert_allclose(long.paths.isel(year=slice(5)), short.paths, rtol=1e-9)
    np.testing.assert_allclose(long.paths.sum("age", skipna=False), 1)


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
def test_drift_paths_cover_simulated_random_walks_forty_years_ahead():
    walks = np.random.default_rng(7).normal(-0.02, 0.02, size=(600, 60)).cumsum(axis=1)
    cdf = expit(walks[..., None] + np.array([-2.0, 0.0, 2.0]))
    coords = {"case": np.arange(600), "year": np.arange(1950, 2010), "age": np.arange(80, 84)}
    truth = xr.DataArray(np.diff(cdf, prepend=0, append=1), coords)
    model = xmort.FunctionalModel(structure="univariate", n_components=1, forecaster="drift")
    fc = truth.isel(year=slice(20)).mort.forecast(
        model, horizon=40, levels=95, n_draws=400, keep_paths=False, seed=1
    )
    last, outcome = fc.sel(year=2009, age=80), truth.sel(year=2009, age=80)
    assert 0.90 <= ((last.lower <= outcome) & (outcome <= last.upper)).mean() <= 0.98


@pytest.mark.parametrize("model", ["mlfts", "ufts", "auto"])
def test_on_japan_the_interval_widens_and_holds_the_point_forecast(japan, model):
    e65 = japan.mort.forecast(model, horizon=40, levels=95, seed=1).mort.life_expectancy(age=65)
    width = e65.upper - e65.lower
    assert (width.isel(year=39) >= 2 * width.isel(year=4)).all()
    assert ((e65.lower < e65.point) & (e65.point < e65.upper)).all()


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("model", ["ufts", "mlfts", "clr", "lee-carter", "auto"])
@pytest.mark.parametrize("year_weights", [None, {2017: 0}])
def test_bounds_are_the_same_whether_or_not_paths_are_kept(usa, model, year_weights):
    options = {"horizon": 3, "n_draws": 50, "seed": 1, "year_weights": year_weights}
    kept, dropped = (usa.mort.forecast(model, keep_paths=k, **options) for k in (True, False))
    xr.testing.assert_equal(kept.drop_dims("path").drop_vars("simulation_id"), dropped)
