import numpy as np
import pytest
import xarray as xr
from hypothesis import given

import xmort
from tests.lifetable.made_up import hmd_columns, table_of, uneven_qx


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=4, n_draws=50, seed=1)


def test_columns_match_the_published_table(shared, japan):
    published = hmd_columns(shared / "data/hmd/JPN.mltper_1x1.txt").sel(year=slice(1975, 2022))
    found = japan.sel(sex="male").mort.life_table()
    errors = abs(found - published).sel(age=slice(100)).max()
    # The file rounds qx to five decimals, and lx carries that over a hundred ages.
    limits = {"mx": 2e-5, "qx": 1e-12, "ax": 0.02, "lx": 10, "dx": 1.5, "Lx": 16, "Tx": 300}
    assert {name: float(errors[name]) for name in limits if errors[name] > limits[name]} == {}


@given(uneven_qx())
def test_rates_and_survivors_convert_back(qx):
    table = table_of(qx.isel(year=[0, 1]))
    columns = table.mort.life_table(radix=1)
    closed = {"age": slice(-1)}
    np.testing.assert_allclose(columns["qx"].isel(closed), qx.isel(year=[0, 1]), rtol=1e-9)
    np.testing.assert_allclose(xmort.from_qx(columns["qx"]), table, rtol=1e-9)
    np.testing.assert_allclose(xmort.from_mx(columns["mx"]), table, rtol=1e-8)
    np.testing.assert_allclose(-columns["lx"].diff("age"), table.isel(closed), rtol=1e-8)
    np.testing.assert_allclose(columns["dx"] / columns["Lx"], columns["mx"], rtol=1e-9)
    np.testing.assert_allclose(columns["Tx"] / columns["lx"], columns["ex"], rtol=1e-9)


def test_a_pensioners_table_keeps_its_rates(usa):
    whole, old = usa.mort.life_table(), usa.sel(age=slice(60, None)).mort.life_table(radix=1000)
    np.testing.assert_allclose(old["lx"].sel(age=60), 1000)
    xr.testing.assert_allclose(old[["qx", "ex"]], whole[["qx", "ex"]].sel(age=slice(60, None)))


def test_conventions_can_be_changed_and_are_stated():
    table = xr.DataArray([0.1, 0.3, 0.6], {"age": [0, 1, 5]})
    found = table.mort.life_table(radix=10, ax=0.25, infant_ax=0.2, open_ex=7)
    np.testing.assert_allclose(found["Lx"], [9 + 0.2, 4 * 6 + 3 * 1, 6 * 7])
    assert found.attrs == {"radix": 10, "ax": 0.25, "infant_ax": 0.2, "open_ex": 7}


@pytest.mark.parametrize("options", [{"radix": 0}, {"ax": 2.5}, {"open_ex": -1}, {"radix": [1, 2]}])
def test_bad_conventions(usa, options):
    with pytest.raises(xmort.OptionError, match=next(iter(options))):
        usa.mort.life_table(**options)


def test_only_deaths_pass_as_a_life_table(forecast):
    columns = forecast.mort.life_table()
    expected = forecast["point"].mort.life_expectancy()
    xr.testing.assert_allclose(columns["dx"].mort.life_expectancy(), expected)
    for name in set(columns) - {"dx"}:
        with pytest.raises(xmort.TableError):
            columns[name].rename("renamed").mort.life_expectancy()


def test_bounds_come_path_by_path(forecast, monkeypatch):
    by_path = forecast["paths"].mort.life_table()["qx"].quantile(0.975, "path")
    whole = forecast.mort.life_table()
    np.testing.assert_allclose(whole["qx_upper"].sel(level=95), by_path)
    monkeypatch.setattr("xmort.core.table._CELLS_AT_ONCE", 100_000)
    xr.testing.assert_identical(forecast.mort.life_table(), whole)


def test_lazy_and_missing_years(usa, no_compute):
    table = usa.where(usa["year"] != 1990)
    with no_compute():
        lazy = table.chunk(year=10, age=50).mort.life_table(open_ex=1)
    xr.testing.assert_allclose(lazy.compute(), table.mort.life_table(open_ex=1))
    assert lazy.sel(year=1990).to_dataarray().isnull().all()
