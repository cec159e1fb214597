"""Forecasts, backtests and archives of a table whose open group has its own death rate."""

import numpy as np
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.DataWarning")
OPTIONS = {"horizon": 5, "n_draws": 20, "seed": 1}


@pytest.fixture(scope="module")
def table(usa):
    """The open group's rate drifts from its true value to twice that."""
    mx = usa.mort.close(85).mort.life_table()["mx"]
    return xmort.from_mx(mx.where(mx.age < 85, mx * (1 + (mx.year - 1980) / 37)))


@pytest.fixture(scope="module")
def forecast(table):
    return table.mort.forecast("naive", **OPTIONS)


def e85(data):
    return data.mort.life_expectancy(85)


def test_a_forecast_carries_the_rate_on_without_a_jump(table, forecast, tmp_path):
    forecast.mort.save(tmp_path / "fc.nc")
    saved = xmort.load(tmp_path / "fc.nc")
    last, first = e85(table).sel(year=2017), e85(saved.sel(year=2018))
    np.testing.assert_allclose(first["point"], last, atol=0.02)
    assert ((first["lower"] < last) & (last < first["upper"])).all()
    np.testing.assert_allclose(e85(saved.sel(year=2018)["training"]), e85(table))
    with pytest.warns(xmort.DataWarning, match="extrapolation beyond age 85"):
        then = saved.mort.annuity(85, rate=0, year=1990, basis="period")["point"]
    np.testing.assert_allclose(then + 0.5, e85(table).sel(year=1990))


def test_the_rate_does_not_change_the_draws(table, forecast):
    plain = xmort.from_qx(table.mort.life_table()["qx"].drop_vars("open_factor"))
    other = plain.mort.forecast("naive", **OPTIONS)
    np.testing.assert_allclose(other["paths"], forecast["paths"], rtol=1e-6)


def test_closing_a_forecast_keeps_each_paths_life_expectancy(forecast):
    closed = forecast.mort.close(80)
    for name in ("point", "paths", "training"):
        before, after = (one[name].mort.life_expectancy(65) for one in (forecast, closed))
        np.testing.assert_allclose(after, before)


def test_a_lazy_forecast_has_the_same_rate(table, forecast, no_compute):
    with no_compute():
        lazy = e85(table.chunk(sex=1).mort.forecast("naive", **OPTIONS))
    xr.testing.assert_allclose(lazy.compute(), e85(forecast))


def test_a_backtest_forecasts_and_observes_the_rate(table):
    options = {"origins": [2000, 2015], "quantities": "e85", **OPTIONS}
    backtest = table.mort.backtest("naive", **options).compute()
    derived = e85(backtest)
    for part in ("point", "observed"):
        xr.testing.assert_allclose(derived[part].variable, backtest[f"e85_{part}"].variable)
    case = derived.sel(origin=2000, model="naive")
    np.testing.assert_allclose(case["observed"], e85(table).sel(year=slice(2001, 2005)))
    alone = table.sel(year=slice(2000)).mort.forecast("naive", **OPTIONS)
    np.testing.assert_allclose(case["point"], e85(alone)["point"])
    upper = backtest["e85_upper"].sel(origin=2000, model="naive", level=95)
    np.testing.assert_allclose(upper, e85(alone)["upper"].sel(level=95))


def test_closing_a_forecast_adds_up_its_counts(usa):
    columns = usa.mort.close(100).mort.life_table().drop_attrs()
    counts = xr.Dataset({"deaths": columns.dx, "exposure": columns.Lx})
    closed = counts.mort.forecast("naive", levels=()).mort.close(90)
    np.testing.assert_allclose(closed["exposure"].sel(age=90), columns.Tx.sel(age=90))
    np.testing.assert_allclose(closed["deaths"].sum("age"), 1e5)
