"""Each actuarial function takes counts, forecasts and edited results as it takes a life table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.core.recipe import Recipe

MEMBERS = pd.DataFrame({"age": [70, 75], "sex": ["F", "M"], "amount": [1e4, 2e4]})
DATES = {"date_of_birth": "1935-06-01", "entry_date": "2015-01-01", "exit_date": "2015-12-31"}
RECORDS = pd.DataFrame({"sex": ["F", "M"], "died": [0, 1], **DATES})


@pytest.fixture(scope="module")
def dx(usa):
    return usa.sel(year=slice(2000, None)).mort.close(100)


@pytest.fixture(scope="module")
def forecast(dx):
    return xmort.forecast(dx, horizon=40, n_draws=12, seed=1, year_weights={2003: 0})


@pytest.mark.parametrize(
    "use",
    [
        lambda data: xmort.annuity(data, 65, rate=0.03, year=2010, basis="period"),
        lambda data: xmort.insurance(data, 50, 5, rate=0.03, year=2010),
        lambda data: xmort.adjust(data, qx_factor=0.9),
        lambda data: xmort.splice(data, data, 60),
        lambda data: xmort.project(data, 0.01, base_year=2017, to_year=2030),
        lambda data: xmort.value_portfolio(data, MEMBERS, rate=0.03, year=2017, basis="period"),
        lambda data: xmort.experience(RECORDS, data),
    ],
)
def test_counts_stand_for_their_life_table(dx, use):
    counts = xmort.datasets.simulate_counts(dx, 1e7)
    xr.testing.assert_allclose(use(counts), use(xmort.from_counts(counts.deaths, counts.exposure)))


@pytest.mark.parametrize(
    "edit",
    [
        lambda f: f.isel({dim: slice(None, None, -1) for dim in ("age", "year", "sex")}),
        lambda f: f.transpose(*reversed(list(f.dims))),
        lambda f: f.chunk(sex=1, age=30),
        lambda f: f.where(f["age"] >= 0),
        lambda f: f.astype("float32"),
        lambda f: xr.concat([f.isel(sex=[0]), f.isel(sex=[1])], "sex", data_vars="all"),
        lambda f: f.drop_attrs(),
        lambda f: f.reset_coords(["origin", "horizon"], drop=True),
    ],
)
def test_a_harmless_edit_changes_no_price(forecast, dx, edit):
    def prices(data):
        basis = xmort.project(dx.sel(year=2017), data, to_year=2057)
        valued = xmort.value_portfolio(data, MEMBERS, rate=0.03, levels=())
        annuities = [xmort.annuity(each, 65, rate=0.03).sortby("sex") for each in (data, basis)]
        return [valued["path_value"], *(each["upper"].transpose("sex", ...) for each in annuities)]

    for edited, plain in zip(prices(edit(forecast)), prices(forecast), strict=True):
        np.testing.assert_allclose(edited, plain, rtol=1e-4)


def test_forecasts_are_spliced_path_by_path(forecast, dx):
    light = forecast.mort.adjust(qx_factor=0.5)
    banded = forecast.mort.adjust(qx_factor={0: 0.5, 70: 1})
    spliced = xmort.splice(light, forecast, 70)
    for name in ("point", "paths", "lower", "training"):
        np.testing.assert_allclose(spliced[name], banded[name], rtol=1e-9)
    assert Recipe.parse(spliced).steps[-1] == ("splice", {"age": 70})

    standard = dx.sel(year=2010, drop=True)
    old_ages_fixed = xmort.splice(forecast, standard, 70).mort.annuity([60, 70], rate=0.03)
    fixed = standard.mort.annuity(70, rate=0.03)
    np.testing.assert_allclose(old_ages_fixed["upper"].sel(age=70, level=95), fixed)
    assert (old_ages_fixed["upper"] > old_ages_fixed["lower"]).sel(age=60).all()
    young_ages_fixed = xmort.splice(standard, forecast, 70).mort.annuity(70, rate=0.03)
    xr.testing.assert_allclose(young_ages_fixed, forecast.mort.annuity(70, rate=0.03))


def test_splicing_independent_paths_is_warned_of(forecast, dx):
    with pytest.warns(xmort.ForecastWarning, match="independently"):
        xmort.splice(xmort.forecast(dx, horizon=40, n_draws=12, seed=2), forecast, 70)


def test_an_adjusted_backtest_keeps_no_old_life_expectancy(dx):
    tested = xmort.backtest(dx, origins=[2014], horizon=2, levels=(), quantities=["e65"])
    adjusted = xmort.adjust(tested, qx_factor=0.8)
    assert "e65_point" in tested
    assert not [name for name in adjusted if name.startswith("e65")]
    assert Recipe.parse(adjusted).steps[-1] == ("adjust", {"qx_factor": 0.8, "age_shift": 0})


def test_a_projected_basis_is_aligned_diagnosed_and_saved(forecast, dx, tmp_path):
    basis = xmort.project(dx.sel(year=2012), forecast, to_year=2060)
    assert Recipe.parse(basis).steps[-1] == ("project", {"base_year": 2012, "to_year": 2060})
    np.testing.assert_array_equal(basis["year_weight"], forecast["year_weight"])
    assert len(xmort.diagnose(basis)) == len(xmort.diagnose(forecast))
    aligned = basis.mort.align({2040: 23}, age=65)["point"].sel(year=2040)
    np.testing.assert_allclose(aligned.mort.life_expectancy(65), 23)
    xmort.save(basis, tmp_path / "basis.nc")
    xr.testing.assert_identical(xmort.load(tmp_path / "basis.nc"), basis)


def test_the_default_length_of_a_projection_is_fixed(dx):
    assert xmort.project(dx.sel(year=2012), 0.01)["year"][-1] == 2050 + 100


def test_exposure_is_in_years(dx):
    study = xmort.experience(RECORDS, dx)
    assert (study["exposure"].units, study["ratio"].units) == ("year", "1")
