"""Arithmetic on a life table, and a forecast whose point is replaced."""

import numpy as np
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=10, n_draws=20, seed=1)


def older(tables):
    """Everyone lives a year longer."""
    return tables.copy(data=np.roll(tables.values, 1, axis=-1))


@pytest.mark.parametrize("factor", [0.9, 1.1, 2])
@pytest.mark.parametrize("first_age", [0, 50])
def test_a_multiplied_table_warns(usa, factor, first_age):
    table = xmort.from_qx(usa.sel(age=slice(first_age, None)).mort.life_table().qx)
    with pytest.warns(xmort.DataWarning, match=f"add up to {factor}.*adjust"):
        (factor * table).mort.life_expectancy(65)


def test_a_radix_and_dropped_young_ages_are_quiet(usa):
    old = usa.sel(age=slice(60, None))
    for table in (100_000 * usa, old, 1000 * old, old.sel(year=2017), usa.mean("sex")):
        table.mort.life_expectancy(65)


def test_tables_with_different_ages_cannot_be_averaged(usa):
    year = usa.sel(year=2017, sex="female")
    with pytest.raises(xmort.TableError, match=r"different age groups.*mort.close"):
        ((year + year.mort.close(90)) / 2).mort.life_expectancy(65)
    with pytest.warns(xmort.DataWarning, match="different age groups"):
        (1e5 * (year + year.mort.close(90)) / 2)[60:].mort.life_expectancy(65)
    advised = (year.mort.close(90) + year.mort.close(90)) / 2
    xr.testing.assert_allclose(advised.mort.life_expectancy(65), year.mort.life_expectancy(65))


@pytest.mark.parametrize(
    "figure",
    [
        xmort.life_expectancy,
        xmort.life_table,
        xmort.improvement_rates,
        lambda fc: fc.mort.annuity(65, 10, rate=0.03),
        lambda fc: fc.mort.close(100),
        lambda fc: fc.sel(sex="male", age=slice(60, None)).mort.median_age(),
    ],
)
def test_a_replaced_point_does_not_get_the_old_intervals(forecast, figure):
    with pytest.warns(xmort.ForecastWarning, match="`point` was replaced") as caught:
        found = figure(forecast.assign(point=older(forecast["point"])))
    assert len(caught) == 1
    assert not [name for name in found if "lower" in name or "paths" in name]


def test_an_edit_in_place_is_noticed_after_saving(forecast, tmp_path, no_compute):
    edited = forecast.copy(deep=True)
    edited["point"][0, 0] = older(edited["point"][0, 0])
    xr.Dataset.to_netcdf(edited, tmp_path / "fc.nc")
    with xr.open_dataset(tmp_path / "fc.nc", chunks={}) as saved:
        with no_compute():
            lazy = saved.mort.life_expectancy()
        with pytest.raises(xmort.OptionError, match="`point` was replaced"):
            lazy["lower"].compute()


def test_changes_to_the_whole_forecast_keep_their_intervals(forecast):
    both = forecast.assign(point=older(forecast["point"]), paths=older(forecast["paths"]))
    rise = both.mort.life_expectancy() - forecast.mort.life_expectancy()
    np.testing.assert_allclose(rise["lower"], 1, atol=0.05)
    joined = xr.concat([forecast, forecast], "copy", data_vars="all")
    for whole in (forecast.isel(path=slice(9)), forecast.mean("sex"), joined, forecast.chunk()):
        assert whole.mort.life_expectancy()["lower"].notnull().all()


def test_masked_young_ages_get_advice_that_works(usa):
    with pytest.raises(xmort.TableError, match="drop=True"):
        usa.where(usa.age >= 60).mort.life_expectancy(65)
    dropped = usa.where(usa.age >= 60, drop=True).mort.life_expectancy(65)
    np.testing.assert_allclose(dropped, usa.mort.life_expectancy(65))


def test_a_table_is_not_told_to_select_years_for_variants(forecast):
    with pytest.raises(xmort.OptionError, match="whole Dataset"):
        forecast.point.mort.variants()


def test_forecasts_from_two_years_come_apart_as_they_were(usa, forecast):
    earlier = usa.isel(year=slice(-2)).mort.forecast("ufts", horizon=10, n_draws=20, seed=1)
    both = xr.concat([earlier, forecast], "vintage", "all", "all", join="outer")
    for position, single in enumerate([earlier, forecast]):
        selected = both.isel(vintage=position)
        xr.testing.assert_allclose(selected.mort.timeline(), single.mort.timeline())
        xr.testing.assert_allclose(
            selected.mort.improvement_rates(), single.mort.improvement_rates()
        )
