import pytest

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
