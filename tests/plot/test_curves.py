import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import xmort


def heights(lines):
    return np.array([line.get_ydata() for line in lines])


def test_a_rainbow_has_each_years_closed_ages_in_its_colour_on_the_bar(table):
    male = table.sel(sex="male")
    lines = (100_000 * male).transpose("age", "year").mort.plot.rainbow()
    assert_allclose(heights(lines), male.values[:, :-1])
    assert_array_equal(lines[0].get_xdata(), np.arange(110))
    assert [line.get_label() for line in lines] == [str(year) for year in range(2000, 2018)]
    ax, bar = lines[0].figure.axes
    assert (ax.get_title(), ax.get_xlabel()) == ("male", "Age (years, below 110)")
    assert bar.get_ylabel() == "Year"
    assert bar.get_ylim() == (1999.5, 2017.5)
    assert lines[5].get_color() == bar.collections[-1].cmap(5.5 / 18)


def test_cumulative_and_transformed_curves(table):
    male = table.sel(sex="male")
    cdf = male.values.cumsum(axis=1)
    assert_allclose(heights(male.mort.plot.rainbow(cumulative=True)), cdf)
    logits = np.log(cdf[:, :-1] / (1 - cdf[:, :-1]))
    assert_allclose(heights(male.mort.plot.rainbow(transform="cdf")), logits, atol=1e-8)
    assert_allclose(heights(male.mort.transform("cdf").mort.plot()), logits, atol=1e-8)
    with pytest.raises(xmort.OptionError, match="not both"):
        male.mort.plot.rainbow(cumulative=True, transform="cdf")


def test_history_is_grey_behind_a_forecast(forecast, table):
    female = forecast.sel(sex="female")
    lines = female.mort.plot.rainbow()
    assert_allclose(heights(lines[:18]), table.sel(sex="female").values[:, :-1])
    assert_allclose(heights(lines[18:]), female["point"].values[:, :-1])
    is_grey = [len(set(to_rgba(line.get_color())[:3])) == 1 for line in lines]
    assert is_grey == [True] * 18 + [False] * 12
    assert len(female.mort.plot.rainbow(history=False)) == 12


def test_a_single_year_is_one_curve(table):
    one = table.sel(sex="male", year=2010)
    assert_allclose(heights(one.mort.plot()), [one.values[:-1]])


@settings(max_examples=10)
@given(st.lists(st.integers(1, 10), min_size=2, max_size=12))
def test_the_area_under_a_curve_is_the_share_of_the_closed_groups(widths):
    ages = np.cumsum([0, *widths])
    deaths = xr.DataArray([np.arange(len(ages)) + 1.0], {"year": [2000], "age": ages})
    (line,) = xmort.plot.rainbow(deaths, ax=Figure().subplots())
    assert line.get_ydata() @ widths == pytest.approx(1 - len(ages) / deaths.sum().item())
    assert_allclose(line.get_xdata(), (ages[:-1] + ages[1:] - 1) / 2)


def test_a_sliced_table_is_refused_rather_than_rescaled(table):
    with pytest.raises(xmort.TableError, match="open age group"):
        table.sel(age=slice(0, 90)).mort.plot.rainbow()
