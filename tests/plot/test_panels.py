import subprocess
import sys

import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xmort


@pytest.fixture
def regions(table):
    shifted = [table.isel(year=slice(n, n + 3)).assign_coords(year=[1, 2, 3]) for n in range(3)]
    names = ["north", r"$\oops$", "_south"]
    return xr.concat(shifted, "population").assign_coords(population=names)


def test_populations_run_down_and_sexes_across(regions):
    facets = regions.mort.plot()
    assert facets.axs.shape == (3, 2)
    assert facets.fig is facets.axs[0, 0].figure
    for ax, labels, lines in zip(
        facets.axs.flat, facets.name_dicts.flat, facets.artists, strict=True
    ):
        assert lines[0].axes is ax
        assert_allclose(lines[0].get_ydata(), regions.sel(labels)[0, :-1])
    assert facets.axs[0, 1].get_title() == "north, male"


def test_row_col_and_col_wrap(regions):
    assert regions.mort.plot(row="sex").axs.shape == (2, 3)
    assert regions.mort.plot(col="population").axs.shape == (2, 3)
    wrapped = regions.sel(sex="male").mort.plot(col_wrap=2, figsize=(8, 7))
    assert [ax.get_visible() for ax in wrapped.axs.flat] == [True, True, True, False]
    assert wrapped.name_dicts[1, 1] is None
    assert tuple(wrapped.fig.get_size_inches()) == (8, 7)


def test_labels_stay_text_in_a_legend(regions):
    lines = regions.sel(sex="male").mort.plot.fan(hue="population")
    key = [text.get_text() for text in lines[0].axes.get_legend().get_texts()]
    assert key == ["north", r"\$\oops\$", "_south"]


def test_given_axes_leave_pyplot_alone(table):
    axes = Figure().subplots(1, 2)
    facets = table.mort.plot.rainbow(ax=axes)
    assert [lines[0].axes for lines in facets.artists] == list(axes)
    assert not pyplot.get_fignums()


def test_a_layout_that_cannot_work_is_explained(table):
    with pytest.raises(xmort.OptionError, match="need 2 panels, but `ax` has 1"):
        table.mort.plot.rainbow(ax=Figure().subplots())
    with pytest.raises(xmort.OptionError, match="different dimensions"):
        table.mort.plot.rainbow(col="age")
    with pytest.raises(xmort.OptionError, match="100 panels"):
        table.expand_dims(region=range(50)).mort.plot.rainbow()
    with pytest.raises(TypeError, match="'colour'"):
        table.mort.plot.rainbow(colour="red")
    assert not pyplot.get_fignums()


def test_the_usual_picture_of_each_kind(table, forecast, fit, backtest):
    labels = [d.mort.plot().axs[0, 0].get_ylabel() for d in (table, forecast, fit, backtest)]
    assert [label.split()[0] for label in labels] == [
        "Share",
        "Life",
        "Principal",
        "Kullback-Leibler",
    ]


def test_a_lazy_table_is_drawn_like_an_eager_one(table):
    male = table.sel(sex="male")
    assert_allclose(male.chunk(year=5).mort.plot()[-1].get_ydata(), male[-1, :-1])


def test_matplotlib_is_imported_on_use():
    code = "import sys, xmort.plot, xmort.report; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
