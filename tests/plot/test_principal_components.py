import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xmort


@pytest.mark.parametrize(("name", "along"), [("components", "age"), ("scores", "year")])
def test_the_leading_common_and_own_components_are_drawn(fit, name, along):
    male = fit.sel(sex="male")
    lines = getattr(male.mort.plot, name)(first=2)
    assert_allclose([line.get_ydata() for line in lines], male[name].sel(component=[1, 2, 7, 8]))
    assert_array_equal(lines[0].get_xdata(), male[along])
    assert [line.get_linestyle() for line in lines] == ["-", "-", "--", "--"]
    share = 100 * male["variance_explained"].sel(component=7).item()
    assert lines[2].get_label() == f"7, own: {share:.1f}%"


def test_unused_components_are_left_out(table):
    fit = xmort.fit(table.sel(sex="male"), "ufts-evr")
    lines = fit.mort.plot.components(first=20)
    assert len(lines) == fit["n_components"].item() < fit.sizes["component"]
    assert np.isfinite([line.get_ydata() for line in lines]).all()


def test_anything_else_is_refused(forecast):
    with pytest.raises(xmort.OptionError, match="`fit` returns"):
        forecast.mort.plot.scores()
