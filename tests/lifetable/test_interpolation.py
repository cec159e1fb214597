import numpy as np
import pytest
import xarray as xr

import xmort
from tests.lifetable.test_ungrouping import STARTS, grouped
from xmort import interpolate_years

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def forecast(usa):
    """Of abridged tables that are five years apart."""
    table = grouped(usa.sel(year=slice(1982, None, 5)).mort.close(100), STARTS)
    return table.mort.forecast("ufts", horizon=40, n_draws=20, seed=1)


def test_a_constant_improvement_is_recovered():
    year, age = (
        xr.DataArray(range(2000, 2011), dims="year"),
        xr.DataArray(range(60, 100), dims="age"),
    )
    hazard = 0.01 * np.exp(0.1 * (age - 60) - 0.02 * (year - 2000))
    table = xmort.from_qx((1 - np.exp(-hazard)).assign_coords(year=year, age=age))
    xr.testing.assert_allclose(interpolate_years(table.sel(year=[2000, 2003, 2010])), table)


def test_zeros_and_missing_years(usa):
    table = usa.sel(year=[1980, 1985, 1990, 1995]).mort.close(85).copy()
    table.loc[{"year": 1985, "age": 10}] = 0
    found = interpolate_years(table.where(table.year < 1995))
    assert (found.notnull() == (found.year <= 1990)).all()
    assert (found.sel(year=1984, age=10) > 0).all()
    expected = table.mort.life_expectancy(85).sel(year=1990)
    np.testing.assert_allclose(found.mort.life_expectancy(85).sel(year=1990), expected)


def test_following_the_advice_gives_cohort_figures_with_intervals(forecast, tmp_path):
    with pytest.raises(xmort.OptionError, match=r"mort.ungroup\(\)"):
        forecast.mort.life_expectancy(65, basis="cohort")
    with pytest.raises(xmort.OptionError, match=r"mort.interpolate_years\(\)"):
        forecast.mort.ungroup().mort.life_expectancy(65, basis="cohort")
    interpolate_years(forecast.mort.ungroup()).mort.save(tmp_path / "yearly.nc")
    yearly = xmort.load(tmp_path / "yearly.nc")
    assert yearly["horizon"].values.tolist() == list(range(1, 41))
    cohort = yearly.mort.life_expectancy(65, basis="cohort").sel(level=95)
    np.testing.assert_allclose(
        cohort["point"], forecast["point"].mort.life_expectancy(65)[:, 1], atol=0.3
    )
    assert (cohort["upper"] > cohort["lower"] + 0.1).all()
    assert yearly.mort.annuity(65, rate=0.03, year=2001)["point"].notnull().all()


def test_each_path_starts_from_the_last_observed_year(forecast, no_compute):
    yearly = interpolate_years(forecast)
    np.testing.assert_allclose(yearly["paths"].sel(year=forecast["year"]), forecast["paths"])
    start, paths = (
        np.log(-np.log1p(-yearly[name].mort.life_table()["qx"].sel(age=70)))
        for name in ("training", "paths")
    )
    change = paths - start.sel(training_year=2017)
    np.testing.assert_allclose(change.sel(year=2018), change.sel(year=2022) / 5)
    with no_compute():
        lazy = interpolate_years(forecast.chunk(sex=1, year=3))
    xr.testing.assert_allclose(lazy.compute(), yearly)


def test_the_advised_horizon_is_whole_periods(usa):
    def price(horizon):
        periods = usa.sel(year=slice(1982, None, 5)).mort.forecast(horizon=horizon, levels=())
        return interpolate_years(periods).mort.annuity(65, rate=0.03, term=12)

    with pytest.raises(xmort.OptionError, match="horizon=15 "):
        price(10)
    assert price(15)["point"].notnull().all()
