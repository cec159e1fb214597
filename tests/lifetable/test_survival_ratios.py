import numpy as np
import pytest
import xarray as xr

import xmort
from tests.lifetable.made_up import hmd_columns
from xmort import survival_ratios


def test_a_stationary_population_stays_as_it_is(usa):
    table = usa.mort.close(90)
    people, ratios = table.mort.life_table(radix=1)["Lx"].values, survival_ratios(table)
    assert ratios["age"].values.tolist() == list(range(-1, 91))
    alive = ratios.values * np.concatenate([np.ones_like(people[..., :1]), people], axis=-1)
    np.testing.assert_allclose(alive[..., :-2], people[..., :-1])
    np.testing.assert_allclose(alive[..., -2:].sum(axis=-1), people[..., -1])


def test_five_year_steps_agree_with_a_published_table(shared):
    path = shared / "data/hmd-other/JPN.mltper_5x1.txt"
    lived = hmd_columns(path)["Lx"].sel(year=2020)
    ratios = survival_ratios(xmort.read(path).squeeze("sex").sel(year=2020))
    under_five = lived.sel(age=[0, 1]).sum()
    expected = [
        under_five / 5e5,
        lived.sel(age=5) / under_five,
        lived.sel(age=75) / lived.sel(age=70),
    ]
    np.testing.assert_allclose(ratios.sel(age=[-5, 0, 70]), expected, rtol=1e-3)


def test_a_forecast_has_bounds_and_an_old_table_no_births(usa):
    forecast = usa.sel(age=slice(60, None)).mort.forecast("ufts", horizon=3, n_draws=30, seed=1)
    ratios = survival_ratios(forecast)
    assert ratios["age"][0] == 60
    assert (ratios["lower"] < ratios["upper"]).all()


def test_uneven_groups_are_refused_with_advice_that_works():
    table = xr.DataArray([0.01, 0.02, 0.2, 0.3, 0.47], {"age": [0, 15, 45, 70, 85]})
    with pytest.raises(xmort.OptionError, match="ungroup"):
        survival_ratios(table)
    assert survival_ratios(table.mort.ungroup()).sizes["age"] == 87
