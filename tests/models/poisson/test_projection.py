"""Forecasts and paths of the Poisson models."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmort
from xmort import PoissonModel
from xmort.models.poisson.cells import FORMS
from xmort.models.presets import PRESETS

FITTED = {"age": slice(55, 89)}
pytestmark = pytest.mark.filterwarnings("ignore::xmort.DataWarning")


def log_rates(table):
    return np.log(table.mort.life_table().mx)


def central(data, model, horizon=10, **options):
    return log_rates(data.mort.forecast(model, horizon=horizon, levels=(), **options).point)


def paths(data, model, horizon=5, n_draws=400):
    return log_rates(data.mort.forecast(model, horizon=horizon, n_draws=n_draws, seed=1).paths)


def test_the_forecast_continues_the_index_along_its_mean_change(men):
    fit = men.mort.fit(PoissonModel(ages=(0, 100))).squeeze("component")
    first, last = fit.period_index.values[[0, -1]]
    expected = fit.age_effect + fit.age_loading * (last + 10 * (last - first) / 24)
    found = central(men, PoissonModel(ages=(0, 100))).sel(year=2027, age=fit.age)
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("year_weights", [None, {2017: 0}])
def test_a_fitted_open_group_has_the_models_rate(year_weights, counts):
    model = PoissonModel(ages=(55, 85), max_age=85)
    fit = counts.mort.fit(model, year_weights=year_weights).squeeze("component").sel(age=85)
    index = fit.period_index.dropna("year")
    first, last = (index.isel(year=end) for end in (0, -1))
    ahead = last + (2027 - last.year) * (last - first) / (last.year - first.year)
    options = {"horizon": 10, "n_draws": 100, "seed": 1, "year_weights": year_weights}
    fc = counts.mort.forecast(model, **options).sel(year=2027)
    expected = fit.age_effect + fit.age_loading * ahead
    assert_allclose(log_rates(fc.point).sel(age=85), expected, atol=1e-7)
    assert_allclose(log_rates(fc.paths).sel(age=85).mean("path"), expected, atol=0.02)


def test_a_window_is_the_same_as_cutting_the_years(men):
    whole = central(men, PoissonModel("plat", window=12))
    assert_allclose(whole, central(men.sel(year=slice(2006, None)), PoissonModel("plat")))


def test_jump_offs(men):
    model = PoissonModel("cbd")
    fitted, observed, blended = (
        central(men, replace(model, jump_off=name)).sel(FITTED)
        for name in ("fitted", "observed", "blended")
    )
    ratio = (men.deaths / men.exposure / men.mort.fit(model).fitted_mx).sel(year=2017, drop=True)
    assert abs(observed - fitted - np.log(ratio)).max() < 1e-9
    share = (blended - fitted) / (observed - fitted)
    assert 0.3 < share.min() < share.max() < 1


def test_an_observed_jump_off_passes_over_a_zero(men):
    data = men.assign(deaths=men.deaths.where((men.year < 2017) | (men.age != 60), 0))
    fitted, observed = (central(data, PoissonModel(jump_off=j)) for j in ("fitted", "observed"))
    assert_allclose(observed.sel(age=60), fitted.sel(age=60))


def test_a_shock_in_the_last_year_counts_as_much_as_its_weight(men):
    shocked = men.assign(deaths=men.deaths * (1 + 0.2 * (men.year == 2017)))

    def effect(weight):
        options = {"model": PoissonModel("cbd"), "year_weights": {2017: weight}}
        return (central(shocked, **options) - central(men, **options)).sel(FITTED).mean()

    # It raises the start and the drift, and the mean horizon is 5.5 years.
    whole = np.log(1.2) * (1 + 5.5 / 24)
    assert_allclose([effect(0), effect(1)], [0, whole], atol=1e-9)
    assert_allclose(effect(0.5), whole / 2, atol=0.01)


@pytest.mark.parametrize("form", FORMS)
def test_the_other_ages_join_without_a_step(form, counts):
    rates = central(counts, PoissonModel(form, cohort_constraints=3), horizon=50)
    rises = rates.diff("age")
    assert (abs(rises.sel(age=[55, 90]) - 0.09) < 0.08).all()
    assert (rises.sel(age=slice(90, 109)) > 0).all()


def test_far_from_the_fitted_ages_every_model_has_the_same_trend(men, usa):
    apc, cbd = (central(men, PoissonModel(form)).sel(age=slice(0, 35)) for form in ("apc", "cbd"))
    assert_allclose(apc, cbd)
    recent = log_rates(usa.sel(sex="male", year=2015, drop=True))
    assert abs(apc.sel(year=2018) - recent).mean() < 0.12
    assert (apc.diff("year") < 1e-12).all()


def test_paths_have_the_variance_of_a_random_walk_with_uncertain_drift(men):
    fit = men.mort.fit(PoissonModel("cbd"))
    changes = (fit.age_loading * fit.period_index).sum("component").diff("year").sel(age=[55, 89])
    drawn = paths(men.sel(age=slice(55, 90)), PoissonModel("cbd"), 12, 3000)
    drawn = drawn.sel(age=[55, 89]).isel(year=[0, -1])
    # Student's t has 23 degrees of freedom.
    variance = changes.var("year", ddof=1) * drawn.horizon * (1 + drawn.horizon / 24) * 23 / 21
    assert abs(drawn.var("path") / variance - 1).max() < 0.1


def test_only_unseen_cohorts_add_to_the_spread(men):
    drawn = paths(men, PoissonModel("apc")).isel(year=-1).std("path")
    assert_allclose(drawn.sel(age=slice(60, 89)), drawn.sel(age=70))
    assert drawn.sel(age=55) > drawn.sel(age=59) > drawn.sel(age=60)


def test_sexes_that_are_fitted_apart_move_together_as_they_did(counts):
    past = counts.mort.fit(PoissonModel()).period_index.squeeze().diff("year")
    drawn = paths(counts, PoissonModel()).sel(age=70).isel(year=-1)
    assert np.corrcoef(past)[0, 1] > 0.5
    assert_allclose(np.corrcoef(drawn.transpose("sex", "path")), np.corrcoef(past), atol=0.07)


# A random walk's shocks are the past changes themselves, so they have the data's correlation.
@pytest.mark.parametrize("model", ["apc", replace(PRESETS["hyndman-ullah"], forecaster="drift")])
def test_they_still_do_when_only_one_sex_loses_its_last_year_as_a_shock(model, counts):
    data = counts.assign(
        deaths=counts.deaths * (1 + (counts.year == 2017) * (counts.sex == "male"))
    )
    fc = data.mort.forecast(model, horizon=5, n_draws=200, seed=1)
    assert fc.year_weight.sel(training_year=2017).values.tolist() == [1, 0]
    assert np.corrcoef(fc.paths.isel(year=-1).mort.life_expectancy(65))[0, 1] > 0.5


@pytest.fixture(scope="module")
def small(usa):
    table = usa.sel(sex="male", year=slice(1993, None)).mort.close(110)
    return xmort.datasets.simulate_counts(table, 200_000)


@pytest.mark.filterwarnings("ignore:Implausible forecast")
@pytest.mark.parametrize("form", ["lee-carter", "renshaw-haberman"])
def test_smooth_loadings_bring_a_small_populations_forecast_near_a_large_ones(form, small, men):
    model = PoissonModel(form, cohort_constraints=3)
    large = central(men, model, 50)
    rough, smooth = (
        (central(small, replace(model, smooth=smooth), 50) - large).sel(FITTED).diff("age").std()
        for smooth in (False, True)
    )
    assert smooth < rough / 2
    fit = small.mort.fit(replace(model, smooth=True))
    assert_allclose(fit.age_loading.sum(), 1)
    assert_allclose((fit.fitted_mx * small.exposure).sum("year"), small.deaths.sum("year")[55:90])
    assert 25 < small.mort.fit(model).n_parameters - fit.n_parameters < 35


def test_the_bootstrap_adds_the_sampling_error_of_the_parameters(small):
    def spread(model):
        """Of the ratio of two ages' rates, which the index hardly moves in this model."""
        rates = paths(small, model, horizon=1, n_draws=150).squeeze("year")
        return (rates.sel(age=70) - rates.sel(age=71)).std("path")

    model = PoissonModel("apc", (60, 80), cohort_process="ar1")
    assert spread(model) < 1e-9
    # Each rate rests on its age's deaths and its cohort's.
    deaths = small.deaths.sel(age=slice(60, 80))
    of_cohort = deaths.where(deaths.year - deaths.age == 1948).sum()
    expected = np.sqrt(2 / deaths.sel(age=70).sum() + 2 / of_cohort)
    assert_allclose(spread(replace(model, n_bootstrap=100)), expected, rtol=0.2)


def test_denoising_gives_a_small_population_the_spread_of_a_large_one(small, men):
    large, noisy, denoised = (
        paths(data, PoissonModel(denoise=denoise)).sel(FITTED).isel(year=-1).std("path").mean()
        for data, denoise in ((men, False), (small, False), (small, True))
    )
    assert noisy > 2 * large
    assert abs(np.log(denoised / large)) < np.log(noisy / large) / 2


def test_the_papers_bootstrap_points_to_the_semiparametric_one(men):
    with pytest.raises(xmort.ModelError, match="n_bootstrap="):
        men.mort.forecast("cbd", horizon=2, uncertainty="bootstrap")


def test_li_lee_keeps_members_of_any_dimension_together(men):
    faster = men.assign(deaths=men.deaths * 0.99 ** (men.year - 1993))
    regions = xr.concat([men, faster], "region").assign_coords(region=["slow", "fast"])
    with pytest.raises(xmort.ModelError, match="To join `region`, give the model that `joint_dim`"):
        central(regions, "li-lee")
    apart, joint = (
        central(regions, PoissonModel(form, joint_dim="region"), 50).sel(FITTED).mean("age")
        for form in ("lee-carter", "li-lee")
    )
    for rates, change in ((apart, 49 * np.log(0.99)), (joint, 0)):
        gap = rates.sel(region="fast") - rates.sel(region="slow")
        assert_allclose(gap[-1] - gap[0], change, atol=0.06)


def test_li_lee_leaves_out_a_year_that_one_member_lacks(counts):
    one = counts.where((counts.year != 2010) | (counts.sex == "male"))
    model = PoissonModel("li-lee")
    assert_allclose(central(one, model), central(counts.where(counts.year != 2010), model))
