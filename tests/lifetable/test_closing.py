import numpy as np
import pytest
import xarray as xr

import xmort


def test_closing_pools_the_oldest_ages_and_keeps_the_rest(usa):
    closed = usa.mort.close(90)
    assert closed.age[-1] == 90
    assert closed.age_width[-1] == np.inf
    np.testing.assert_allclose(closed.sel(age=90), usa.sel(age=slice(90, None)).sum("age"))
    np.testing.assert_allclose(closed.sel(age=slice(89)), usa.sel(age=slice(89)))


def test_a_missing_year_stays_missing(usa):
    assert usa.where(usa.year != 2000).mort.close(90).sel(year=2000).isnull().all()


@pytest.mark.parametrize("age", [0, 130, 90.5])
def test_the_age_must_be_one_of_the_tables(usa, age):
    with pytest.raises(xmort.OptionError, match="Cannot close"):
        usa.mort.close(age)


def test_a_forecast_stays_a_forecast(usa):
    forecast = usa.mort.forecast("ufts", horizon=10, n_draws=20, seed=1)
    closed = forecast.mort.close(100)
    oldest = forecast["paths"].sel(age=slice(100, None)).sum("age")
    np.testing.assert_allclose(closed["paths"].sel(age=100), oldest)
    np.testing.assert_allclose(closed["upper"].sel(age=100, level=80), oldest.quantile(0.9, "path"))
    before, after = (f.mort.annuity(70, 15, rate=0.03, year=2010) for f in (forecast, closed))
    xr.testing.assert_allclose(after, before)


@pytest.mark.parametrize(
    "figure",
    [
        xmort.life_expectancy,
        xmort.life_table,
        xmort.median_age,
        lambda table: table.mort.annuity(60, rate=0.03, year=2000, basis="period"),
        lambda table: table.mort.extend(110),
    ],
)
@pytest.mark.filterwarnings("error")
def test_figures_that_rest_on_a_guess_at_old_age_get_a_warning(usa, figure):
    with pytest.warns(xmort.DataWarning, match="closes at age 65"):
        figure(usa.mort.close(65))
    figure(usa.mort.close(85))


@pytest.mark.filterwarnings("error")
def test_figures_that_do_not_need_old_age_get_none(usa):
    found = usa.mort.close(65).mort.annuity(55, 10, rate=0.03, year=2000)
    xr.testing.assert_allclose(found, usa.mort.annuity(55, 10, rate=0.03, year=2000))
    usa.mort.close(65).mort.life_table(open_ex=19)
