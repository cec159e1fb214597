"""The Poisson fitter, against statsmodels and the conditions for a maximum."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xmort
from xmort import PoissonModel
from xmort.models.base import Status
from xmort.models.poisson import estimation
from xmort.models.poisson.cells import FORMS, Cells, Grid

FITTED = {"age": slice(55, 89)}
pytestmark = pytest.mark.filterwarnings("ignore::xmort.DataWarning")


def at(data, year, age):
    return (data.year == year) & (data.age == age)


def design(form, cells):
    """The dense design matrix of a log-linear form, with more columns than its rank."""
    age, year, cohort = (
        (labels[:, None] == np.unique(labels)).astype(float)
        for labels in (cells.age.values, cells.year.values, (cells.year - cells.age).values)
    )
    z = (cells.age.values[:, None] - 70) / 10
    columns = {
        "apc": [age, year, cohort],
        "cbd": [year, year * z],
        "m7": [year, year * z, year * z**2, cohort],
        "plat": [age, year, year * z, cohort],
    }
    return np.hstack(columns[form])


@pytest.mark.parametrize("form", ["apc", "cbd", "m7", "plat"])
def test_a_linear_form_is_statsmodels_glm_with_holes_weights_and_clipped_cohorts(form, men):
    from scipy.linalg import orth
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    data = men.sel(year=slice(2004, None)).copy()
    data["deaths"] = data.deaths.where(~at(data, 2010, 70)).where(~at(data, 2012, 66), 0)
    data["exposure"] = data.exposure.where(~at(data, 2008, 72), 0)
    model = PoissonModel(form, (64, 75), clip_cohorts=2)
    fit = data.mort.fit(model, year_weights={2007: 0.5, 2013: 0})

    cells = data.assign(fitted=fit.fitted_mx).sel(age=slice(64, 75)).to_dataframe().reset_index()
    cells = cells.query(
        "deaths >= 0 and exposure > 0 and year != 2013 and 1930 < year - age < 1952"
    )
    columns, weights = orth(design(form, cells)), np.where(cells.year == 2007, 0.5, 1)
    peer = GLM(cells.deaths, columns, Poisson(), exposure=cells.exposure, var_weights=weights).fit()
    assert_allclose(cells.fitted * cells.exposure, peer.mu, rtol=1e-7)
    assert (fit.n_parameters, fit.n_cells) == (columns.shape[1], len(cells))
    assert_allclose([fit.deviance, (fit.residuals**2).sum()], peer.deviance)
    assert_allclose([fit.log_likelihood, fit.aic], [peer.llf, peer.aic])


@pytest.mark.parametrize("name", ["apc", "m7", "plat", "renshaw-haberman"])
def test_fitted_rates_make_a_life_table_though_corner_cohorts_were_left_out(name, men):
    fit = men.mort.fit(name).dropna("year", how="all", subset=["fitted_mx"])
    rates = xmort.from_mx(fit.fitted_mx).mort.life_table().mx.sel(age=fit.age)
    assert_allclose(rates, fit.fitted_mx)
    corners = fit.residuals.isnull()
    assert corners.sum() == 12
    born = fit.year - fit.age
    for cohort in np.unique(born.values[corners.transpose(*born.dims).values]):
        expected, observed = (
            deaths.where(born == cohort).sum()
            for deaths in (fit.fitted_mx * men.exposure, men.deaths)
        )
        assert_allclose(expected, observed, rtol=1e-3)


@given(st.sampled_from(list(FORMS)), st.integers(0, 10**6), st.integers(8, 14), st.integers(6, 20))
def test_the_likelihood_is_level_at_the_estimate(name, seed, n_years, n_ages):
    form, random = FORMS[name], np.random.default_rng(seed)
    if name == "renshaw-haberman":
        form = form._replace(cohort_constraints=3)
    grid = Grid.of(np.arange(n_years), np.arange(n_ages + 1), (0, n_ages - 1), form)
    rates = np.exp(0.1 * grid.ages - 0.03 * grid.years[:, None] * random.uniform(0.3, 2, n_ages))
    exposure = random.uniform(1e3, 1e4, grid.shape)
    deaths = random.poisson(exposure * rates).astype(float)
    cells = Cells(grid, deaths, exposure, np.ones(n_years), exposure > 0)
    found = estimation.estimate(form, cells)
    errors = deaths - exposure * np.exp(found.log_rates(grid))
    assert found.converged
    assert_allclose(errors @ found.loadings.T, 0, atol=1e-4)
    if form.age_effect:
        assert_allclose([*errors.sum(axis=0), *found.indices.sum(axis=1)], 0, atol=1e-4)
    if not form.loadings:
        assert_allclose(found.indices @ errors, 0, atol=1e-4)


@pytest.mark.parametrize("name", FORMS)
def test_a_refit_that_starts_from_the_fit_ends_where_a_fresh_one_does(name):
    form, random = FORMS[name], np.random.default_rng(1)
    if name == "renshaw-haberman":
        form = form._replace(cohort_constraints=3)
    grid = Grid.of(np.arange(20), np.arange(26), (0, 24), form)
    exposure = np.full(grid.shape, 300.0)

    def member():
        slopes = 0.03 * (1 + np.sin(grid.ages / random.uniform(3, 9)))
        deaths = exposure * np.exp(0.1 * grid.ages - slopes * grid.years[:, None])
        return Cells(grid, deaths, exposure, np.ones(20), exposure > 0).resampled(random)

    members = [member(), member()]
    fits = estimation.estimate_members(form, members)
    resampled = [cells.resampled(random) for cells in members]
    refits = estimation.estimate_members(form, resampled, near=fits)
    afresh = estimation.estimate_members(form, resampled)
    for fit, refit, fresh in zip(fits, refits, afresh, strict=True):
        moved = np.abs(fresh.log_rates(grid) - fit.log_rates(grid)).max()
        assert_allclose(refit.log_rates(grid), fresh.log_rates(grid), atol=0.005 * moved)


@pytest.mark.parametrize("form", FORMS)
def test_the_parameters_add_up_to_the_fitted_rates(form, counts):
    fit = counts.mort.fit(PoissonModel(form, window=20, cohort_constraints=3))
    assert fit.fitted_mx.sel(year=slice(None, 1997)).isnull().all()
    fit = fit.sel(year=slice(1998, None))
    logs = fit.get("age_effect", 0) + (fit.age_loading * fit.period_index).sum("component")
    if "cohort_effect" in fit:
        logs = logs + fit.cohort_effect.sel(cohort=fit.year - fit.age)
    assert abs(np.exp(logs) / fit.fitted_mx - 1).max(skipna=False) < 1e-10


def test_a_search_that_is_cut_short_is_flagged(men, monkeypatch):
    monkeypatch.setattr(estimation, "MOST_STEPS", 1)
    with pytest.warns(xmort.ForecastWarning, match="did not converge"):
        assert men.mort.fit(PoissonModel()).status == Status.NOT_CONVERGED


@pytest.mark.parametrize("form", FORMS)
def test_rates_that_never_change_are_forecast_as_they_are(form, counts):
    rates = np.exp(0.09 * counts.age - 10.5)
    flat = xr.full_like(counts.exposure, 1e5).drop_attrs()
    data = xr.Dataset({"deaths": flat * rates, "exposure": flat})
    fc = data.mort.forecast(PoissonModel(form, cohort_constraints=3), horizon=10, levels=())
    assert not fc.status.any()
    assert abs(fc.point.mort.life_table().mx / rates - 1).sel(FITTED).max() < 1e-6


@pytest.mark.parametrize("form", ["lee-carter", "apc", "m7"])
def test_an_age_a_year_and_a_cohort_without_deaths_get_finite_rates(form, men):
    empty = (men.age == 60) | (men.year - men.age == 1962) | (men.year == 2000) & (men.age < 90)
    data = (men / 1000).assign(deaths=men.deaths.where(~empty, 0) / 1000)
    fit = data.mort.fit(PoissonModel(form))
    assert fit.status == 0
    assert fit.n_zeros >= 35
    assert (fit.fitted_mx > 1e-5).all()


def test_ages_with_no_exposure_follow_the_life_table(men):
    fit = men.where(men.age < 104, 0).mort.fit(PoissonModel(ages=(60, 120)))
    assert fit.age[-1] == 109
    assert fit.n_cells == 25 * 44
    assert abs(np.log(fit.fitted_mx.sel(age=106) / fit.fitted_mx.sel(age=103))).max() < 0.5


def test_topping_up_leaves_a_large_population_alone_and_steadies_a_small_one(men, usa):
    plain, topped = (men.mort.fit(PoissonModel(min_deaths=n)) for n in (0, 5))
    assert_allclose(topped.fitted_mx, plain.fitted_mx)
    table = usa.sel(sex="male").mort.close(110)
    small, truth = xmort.datasets.simulate_counts(table, 100_000), table.mort.life_table().mx
    plain, topped = (
        (np.log(small.mort.fit(PoissonModel(ages=(0, 89), min_deaths=n)).fitted_mx / truth) ** 2)
        for n in (0, 5)
    )
    assert topped.mean() < plain.mean() / 2


@pytest.mark.parametrize(("step", "width"), [(1, 5), (5, 1), (5, 5)])
def test_a_cohort_effect_is_found_in_age_groups_and_periods(step, width):
    years, ages = np.arange(1960, 2020, step), np.arange(50, 96, width)
    born = xr.DataArray(years, [("year", years)]) - xr.DataArray(ages, [("age", ages)])
    effect = 0.1 * np.sin((born - (width - 1) / 2) / 8)
    rates = np.exp(0.09 * born.age - 10 - 0.015 * (born.year - 1960) + effect)
    data = xr.Dataset({"deaths": 1e5 * rates, "exposure": 1e5 + 0 * rates})
    model = PoissonModel("apc")
    fit = data.mort.fit(model)
    assert fit.status == 0
    # Straight lines between knots 5 years apart miss this sine by about 0.005.
    assert abs(np.log(fit.fitted_mx / rates)).max() < 0.01
    past = data.sel(year=slice(None, 2009))
    ahead = past.mort.forecast(model, horizon=10, n_draws=10, seed=1).point.mort.life_table().mx
    assert abs(np.log(ahead / rates)).sel(age=slice(70, 89)).max() < 0.03


def test_the_open_group_is_fitted_only_if_it_is_the_last_age_named(men):
    data = men.sel(FITTED).drop_vars("age_width")
    assert_allclose(*(d.mort.fit(PoissonModel("cbd")).fitted_mx for d in (data, men)))
    assert data.mort.fit(PoissonModel("cbd", (40, 100))).age.values.tolist() == [*range(55, 89)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"form": "lee carter"}, "Did you mean 'lee-carter'"),
        ({"ages": (89, 55)}, "first and the last age"),
        ({"ages": 65}, "first and the last age"),
        ({"ages": (55.5, 89)}, "whole number"),
        ({"ages": (115, 130)}, r"ages are 0 to 110\+, have 0"),
        ({"form": "m7", "ages": (60, 62)}, "at least 5 age groups"),
        ({"window": 3}, "at least 7"),
        ({"jump_off": "actual"}, "Choose from: fitted, observed"),
        ({"cohort_process": "arima"}, "Did you mean 'arima-110'"),
        ({"cohort_constraints": 4}, "at most 3"),
        ({"clip_cohorts": 30}, "leaves too few cells"),
        ({"min_deaths": -1}, "positive"),
        ({"denoise": "yes"}, "True or False"),
    ],
)
def test_bad_settings_are_refused(options, message, men):
    with pytest.raises(xmort.ModelError, match=message):
        men.mort.fit(PoissonModel(**options))
