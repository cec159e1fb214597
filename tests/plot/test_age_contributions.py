import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import decompose
from xmort.plot import contributions


def test_the_bars_add_up_to_the_change(table):
    men = table.sel(sex="male")
    bars = contributions(decompose(men, 2000, 2017))
    expectancy = men.mort.life_expectancy()
    assert sum(bar.get_height() for bar in bars) == pytest.approx(expectancy[-1] - expectancy[0])
    assert [bar.get_x() for bar in bars] == [0, 1, *range(5, 111, 5)]


def test_a_forecast_has_a_panel_for_each_sex(forecast):
    assert contributions(decompose(forecast, 2017, 2025, age=63), width=10).axs.size == 2


def test_anything_else_is_refused(table):
    with pytest.raises(xmort.OptionError, match="decompose"):
        contributions(table)


def test_parts_by_cause_are_stacked_and_add_up(table):
    counts = xmort.datasets.simulate_counts(
        table.sel(sex="male", year=[2000, 2017]).mort.close(100)
    )
    shares = np.random.default_rng(0).dirichlet(np.ones(9), 2)
    shares = xr.DataArray(shares, {"year": [2000, 2017], "cause": list("abcdefghi")})
    parts = counts.assign(deaths=counts["deaths"] * shares).mort.decompose(2000, 2017)
    ax = parts.mort.plot()[0].axes
    assert len(ax.containers) == 7
    assert np.isclose(sum(bar.get_height() for bar in ax.patches), parts.sum())


def test_excess_deaths_are_bars_with_intervals(table):
    counts = xmort.datasets.simulate_counts(table.sel(sex="male").mort.close(100))
    baseline = counts.sel(year=slice(2014)).mort.forecast("naive", horizon=3, n_draws=20)
    excess = counts.mort.excess_deaths(baseline)
    bars = excess.mort.plot()
    np.testing.assert_allclose([bar.get_height() for bar in bars], excess["excess"])
    widest = np.array(bars[0].axes.collections[0].get_segments())[..., 1]
    np.testing.assert_allclose(widest.T, excess[["lower", "upper"]].sel(level=95).to_dataarray())
