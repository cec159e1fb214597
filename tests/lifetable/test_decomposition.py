import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings

import xmort
from tests.lifetable.made_up import improving_qx, table_of, uneven_qx
from xmort import decompose


@settings(max_examples=10)
@given(uneven_qx())
def test_the_parts_add_up_to_the_change(qx):
    table = table_of(qx.sel(year=[2000, 2040]))
    change = table.mort.life_expectancy(60).diff("year").squeeze("year")
    np.testing.assert_allclose(decompose(table, 2000, 2040, age=60).sum("age"), change)


def test_it_is_the_mean_of_arriagas_two_directions(usa):
    table = usa.sel(sex="male").mort.close(85)

    def arriaga(*years):
        (l1, big_l1, _), (l2, big_l2, t2) = (
            table.sel(year=year).mort.life_table(radix=1)[["lx", "Lx", "Tx"]].to_array().values
            for year in years
        )
        indirect = t2[1:] * (l1[:-1] / l2[:-1] - l1[1:] / l2[1:])
        return l1 * (big_l2 / l2 - big_l1 / l1) + np.append(indirect, 0)

    expected = (arriaga(1980, 2017) - arriaga(2017, 1980)) / 2
    np.testing.assert_allclose(decompose(table, 1980, 2017), expected, atol=1e-12)


def test_only_the_age_that_differs_contributes():
    qx = improving_qx(years=[2000]).sel(sex="female", drop=True).squeeze("year")
    both = xr.concat([qx, qx.where(qx.age != 70, 2 * qx)], "sex")
    parts = decompose(
        table_of(both.assign_coords(sex=["female", "male"])), "male", "female", 50, dim="sex"
    )
    assert parts["age"][abs(parts) > 1e-12].values.tolist() == [70]


def test_a_forecast_is_compared_with_its_observed_years(usa, no_compute):
    forecast = usa.mort.forecast("ufts", horizon=5, n_draws=20, seed=1)
    parts = decompose(forecast, 2000, 2022)
    change = forecast["point"].mort.life_expectancy()[:, -1] - usa.mort.life_expectancy()[:, 20]
    np.testing.assert_allclose(parts["point"].sum("age"), change, atol=1e-4)
    assert (parts["lower"] < parts["upper"]).sel(age=70).all()
    past = decompose(forecast, 1980, 2000)
    np.testing.assert_allclose(past["upper"].sel(level=95), past["point"])
    with no_compute():
        lazy = decompose(forecast.chunk(year=2), 2000, 2022)
    xr.testing.assert_allclose(lazy.compute(), parts)
    with pytest.raises(xmort.OptionError, match="no year 2030; it has 1980-2022"):
        decompose(forecast, 2000, 2030)
