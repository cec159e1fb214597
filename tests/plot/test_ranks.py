import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.errors import OptionError
from xmort.plot.figures import ranking


def regions_of(table, factors):
    rates = table.mort.life_table()["mx"] * xr.DataArray(
        list(factors.values()), {"state": list(factors)}
    )
    return xmort.from_mx(rates)


@pytest.fixture(scope="module")
def regions(table):
    tables = regions_of(table, {"mid": 1, "$low$": 1.2, "high": 0.8})
    return xmort.forecast(tables, horizon=3, n_draws=20, seed=1)


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_regions_run_down_from_the_longest_lived_with_their_own_intervals(regions):
    facets = ranking(regions, age=65, year=2019)
    expected = regions.mort.life_expectancy(65).sel(year=2019, sex="male").sortby("point", False)
    ax, (widest, _, points) = facets.axs[0, 1], facets.artists[1]
    assert names(ax) == ["high (1)", "mid (2)", r"\$low\$ (3)"]
    assert ax.yaxis_inverted()
    assert ax.get_xlabel() == "Life expectancy at 65 (years), 2019"
    np.testing.assert_allclose(points.get_xdata(), expected["point"])
    ends = np.array(widest.get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, expected[["lower", "upper"]].sel(level=95).to_array())


def test_a_summary_and_a_failed_region(regions):
    figures = regions.sel(sex="male", level=80).mort.modal_age()
    *intervals, points = ranking(figures.where(figures["state"] != "high"))
    assert len(intervals) == 1
    assert names(points.axes)[::2] == ["mid (1)", "high (none)"]


def test_of_many_regions_only_some_are_named(table):
    tables = regions_of(
        table.sel(sex="male", year=2017), {f"d{i}": 1 + i / 500 for i in range(300)}
    )
    (points,) = ranking(tables)
    assert len(points.get_xdata()) == 300
    shown = names(points.axes)
    assert (shown[0], shown[-1], len(shown)) == ("d0 (1)", "d299 (300)", 38)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"year": 1999}, "no year 1999"),
        ({"dim": "district"}, "along `district`"),
        ({"summary": xmort.modal_age, "age": 65}, "`age` applies only"),
    ],
)
def test_bad_options_are_refused(regions, options, message):
    with pytest.raises(OptionError, match=message):
        ranking(regions, **options)
