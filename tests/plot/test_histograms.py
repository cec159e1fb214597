import numpy as np
import pytest
from numpy.testing import assert_allclose

import xmort


def test_the_distribution_of_a_price_agrees_with_its_interval(forecast):
    male = forecast.sel(sex="male")
    prices = male["paths"].mort.annuity(65, 10, rate=0.03)
    bars, lower, median, upper = prices.mort.plot(level=80, bins=7)
    counts, edges = np.histogram(prices, 7)
    assert_allclose(bars.get_data().values, counts / 100)
    assert_allclose(bars.get_data().edges, edges)
    quoted = male.mort.annuity(65, 10, rate=0.03).sel(level=80)
    marked = [line.get_xdata()[0] for line in (lower, median, upper)]
    assert_allclose(marked, [quoted["lower"], np.median(prices), quoted["upper"]])
    assert bars.axes.get_xlabel() == "Price of an annuity of 1 a year"


def test_a_price_without_paths_says_how_to_get_them(forecast):
    with pytest.raises(xmort.OptionError, match=r"forecast\.paths"):
        forecast.mort.annuity(65, 10, rate=0.03).mort.plot.distribution()
