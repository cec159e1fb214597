import numpy as np
import pytest
import xarray as xr

import xmort
from tests.lifetable.made_up import hmd_columns, improving_qx, table_of


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=45, n_draws=30, seed=1)


def diagonal(qx, born, ages):
    ages = xr.DataArray(ages, dims="step")
    return qx.sel(age=ages, year=born + ages).values


def test_a_cohort_follows_the_diagonal():
    qx = improving_qx(noise=0.3)
    found = table_of(qx).mort.cohort([1945, 1960]).mort.life_table()["qx"]
    assert found["age"].values[[0, -1]].tolist() == [55, 110]
    for born in (1945, 1960):
        expected = diagonal(qx, born, np.arange(55, 110))
        np.testing.assert_allclose(found.sel(birth_year=born, age=slice(109)), expected, rtol=1e-9)


def test_observed_and_forecast_years_are_joined(usa, forecast):
    found = forecast.mort.cohort(1950, from_age=40)
    path = forecast["paths"].isel(path=7)
    observed = diagonal(usa.mort.life_table()["qx"], 1950, np.arange(40, 68))
    future = diagonal(path.mort.life_table()["qx"], 1950, np.arange(68, 110))
    qx = found["paths"].isel(path=7).mort.life_table()["qx"].sel(age=slice(109))
    np.testing.assert_allclose(qx, np.hstack([observed, future]), rtol=1e-9)
    direct = forecast.mort.life_expectancy(40, basis="cohort", year=1990)
    through_table = found.mort.life_expectancy(40)
    for part in ("point", "lower", "upper"):
        np.testing.assert_allclose(through_table[part], direct[part], atol=1e-3)


def test_the_gap_to_a_published_cohort_table_is_as_the_manual_says(shared, read_hmd):
    published = hmd_columns(shared / "data/hmd-other/GBRTENW.fltcoh_1x1.txt")["ex"]
    published = published.sel(year=slice(1841, 1911), age=[0, 65]).values
    women = read_hmd("GBRTENW").sel(sex="female")
    found = women.mort.cohort(range(1841, 1913)).mort.life_expectancy([0, 65]).values
    # Those born during a year straddle two of our diagonals, which start on 1 January.
    gaps = np.hstack([found[:-1] - published, (found[:-1] + found[1:]) / 2 - published])
    figures = [gaps.mean(axis=0), np.sqrt((gaps**2).mean(axis=0)), np.abs(gaps).max(axis=0)]
    stated = [[-0.08, -0.04, 0.07, 0], [0.29, 0.1, 0.2, 0.05], [0.9, 0.24, 0.54, 0.14]]
    np.testing.assert_allclose(figures, stated, atol=0.005)


def test_cohort_equals_period_when_mortality_never_changes(usa):
    frozen = usa.sel(year=2000, drop=True).expand_dims(year=range(2000, 2125))
    ages = [0, 1, 65, 109, int(usa["age"][-1])]
    found = frozen.mort.life_expectancy(ages, basis="cohort", year=2000)
    xr.testing.assert_allclose(found, frozen.mort.life_expectancy(ages, year=2000), atol=1e-9)


def test_the_error_names_the_horizon_that_is_enough(usa, forecast):
    with pytest.raises(xmort.OptionError, match="horizon=50 "):
        forecast.mort.life_expectancy([60, 80], basis="cohort")
    with pytest.raises(xmort.OptionError, match="horizon=50 "):
        forecast.mort.cohort(1958)
    longer = usa.mort.forecast("ufts", horizon=50, levels=())
    assert longer.mort.life_expectancy(60, basis="cohort")["point"].notnull().all()


def test_ages_before_the_data_are_refused(forecast):
    with pytest.raises(xmort.OptionError, match="1950-1979"):
        forecast.mort.cohort(1950, from_age=0)
    with pytest.raises(xmort.OptionError, match="no closed age"):
        forecast.mort.cohort(1850)


def test_lazy_equals_eager(forecast, no_compute):
    with no_compute():
        chunked = forecast.chunk(sex=1, year=20)
        table = chunked.mort.cohort(1950)
        expectancy = chunked.mort.life_expectancy([65, 70], basis="cohort", year=[2010, 2018])
    xr.testing.assert_allclose(table.compute(), forecast.mort.cohort(1950))
    eager = forecast.mort.life_expectancy([65, 70], basis="cohort", year=[2010, 2018])
    xr.testing.assert_allclose(expectancy.compute(), eager)


def test_living_cohorts_are_completed_from_a_forecast(forecast):
    born = xr.DataArray([1850, 1940, 1950], dims="birth_year")
    own = improving_qx(years=born.values, level=-1).rename(year="birth_year")
    own = own.assign_coords(age_width=xr.ones_like(own["age"]))
    own = own.where(own["age"] + own["birth_year"] < 2015).rename("qx")
    found = forecast.mort.cohort(born.values, observed=own)
    qx = found["paths"].isel(path=3).mort.life_table()["qx"].sel(age=slice(109))
    np.testing.assert_allclose(qx.where(own.notnull()), own, rtol=1e-9)
    period = forecast.mort.cohort(1950, from_age=65)["paths"].isel(path=3).mort.life_table()["qx"]
    np.testing.assert_allclose(qx.sel(birth_year=1950, age=slice(65, None)), period[:, :-1])
    width = found.mort.life_expectancy(50).sel(level=95)
    assert ((width["upper"] > width["lower"]) == (width["birth_year"] > 1900)).all()


def test_a_published_cohort_file_gives_its_own_life_expectancy(shared, read_hmd):
    path = shared / "data/hmd-other/GBRTENW.fltcoh_1x1.txt"
    women = read_hmd("GBRTENW").sel(sex="female")
    found = women.mort.cohort([1850, 1900], observed=xmort.read_table(path))
    published = hmd_columns(path)["ex"].sel(year=[1850, 1900], age=65)
    np.testing.assert_allclose(found.mort.life_expectancy(65).squeeze(), published, atol=0.03)


def test_too_few_years_are_not_told_to_forecast(usa):
    with pytest.raises(xmort.OptionError, match=r"project.*basis='period'") as error:
        usa.sel(year=2017).mort.life_expectancy(65, basis="cohort")
    assert "Forecast" not in str(error.value)
