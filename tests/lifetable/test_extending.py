import numpy as np
import pytest
import xarray as xr

import xmort
from tests.lifetable.made_up import table_of


def kannisto_table(open_age):
    ages = np.arange(60, open_age)
    mx = 1 / (1 + np.exp(2.8 - 0.13 * (ages + 0.5 - 80)))
    return table_of(xr.DataArray(mx / (1 + mx / 2), {"age": ages}))


def test_a_kannisto_table_is_recovered():
    np.testing.assert_allclose(kannisto_table(90).mort.extend(115), kannisto_table(115), rtol=1e-4)


def test_an_abridged_table_gets_single_years_on_top():
    whole = kannisto_table(110)
    starts = np.arange(60, 91, 5)
    abridged = xr.DataArray(np.add.reduceat(whole.values, starts - 60), {"age": starts})
    found = abridged.mort.extend(110)
    assert found["age"].values.tolist() == [*range(60, 90, 5), *range(90, 111)]
    assert abs(found.mort.life_expectancy(90) - whole.mort.life_expectancy(90)) < 0.15


def test_real_tables_keep_their_closed_ages_and_life_expectancy(japan):
    closed = japan.mort.close(100)
    found = closed.mort.extend(to_age=110)
    np.testing.assert_allclose(found.mort.close(100), closed)
    assert abs(found.mort.life_expectancy(100) - japan.mort.life_expectancy(100)).max() < 0.005


def test_a_forecast_stays_a_forecast(usa, tmp_path):
    forecast = usa.mort.close(100).mort.forecast("ufts", horizon=25, n_draws=20, seed=1)
    found = forecast.mort.extend(110)
    assert set(found) == set(forecast)
    xr.testing.assert_allclose(found["paths"], forecast["paths"].mort.extend(110).rename("paths"))
    found.mort.save(tmp_path / "longer.nc")
    prices = xmort.load(tmp_path / "longer.nc").mort.annuity(85, rate=0, year=2010)
    assert (prices["lower"] < prices["upper"]).all()


def test_lazy_and_missing_years(usa, no_compute):
    table = usa.mort.close(100).where(usa["year"] != 1990)
    with no_compute():
        lazy = table.chunk(year=10).mort.extend(105)
    xr.testing.assert_allclose(lazy.compute(), table.mort.extend(105))
    assert lazy.sel(year=1990).isnull().all()


def test_what_cannot_be_extended():
    table = kannisto_table(100)
    with pytest.raises(xmort.OptionError, match="close"):
        table.mort.extend(90)
    with pytest.raises(xmort.OptionError, match="fit_from"):
        table.mort.extend(110, fit_from=99)
    with pytest.raises(xmort.TableError, match="no deaths at ages 90 to 99"):
        table.where((table["age"] < 85) | (table["age"] == 100), 0).mort.extend(110)


@pytest.mark.study
@pytest.mark.parametrize(("open_age", "bound"), [(85, 0.16), (90, 0.03)])
def test_life_expectancy_at_65_across_populations(shared, read_hmd, open_age, bound):
    errors = []
    for file in (shared / "data/hmd").glob("*.fltper*"):
        table = read_hmd(file.name.split(".")[0]).sel(year=slice(1980, 2019))
        closed = table.mort.close(open_age)
        longer = xmort.from_qx(closed.mort.life_table().qx.drop_vars("open_factor")).mort.extend(
            110
        )
        errors.extend(
            (longer.mort.life_expectancy(65) - table.mort.life_expectancy(65)).values.flat
        )
    assert np.sqrt(np.mean(np.square(errors))) < bound
