import numpy as np
from numpy.testing import assert_allclose

import xmort


def test_residuals_share_one_scale_that_is_centred_on_zero(fit):
    meshes = fit.mort.plot.residuals().artists
    for mesh, sex in zip(meshes, ["female", "male"], strict=True):
        assert_allclose(mesh.get_array(), fit["residuals"].sel(sex=sex).transpose("age", "year"))
    top = np.quantile(np.abs(fit["residuals"]), 0.95)
    assert_allclose([mesh.get_clim() for mesh in meshes], [(-top, top)] * 2)
    assert_allclose(meshes[0].get_coordinates()[[0, -1], [0, -1]], [[1999.5, 0], [2017.5, 110]])


def test_improvement_runs_on_from_the_observed_years_into_the_forecast(forecast, table):
    male = forecast.sel(sex="male")
    mesh = male.mort.plot.improvement(vmax=0.05)
    parts = [table.sel(sex="male"), male["point"]]
    rates = np.concatenate([xmort.life_table(part)["mx"].values[:, :-1] for part in parts])
    assert_allclose(mesh.get_array(), (1 - rates[1:] / rates[:-1]).T, atol=1e-12)
    assert mesh.get_clim() == (-0.05, 0.05)
    assert mesh.axes.lines[0].get_xdata()[0] == 2017.5
    assert male.mort.plot.improvement(history=False).get_array().shape == (110, 11)


def test_cells_are_as_wide_as_their_periods(table):
    sparse = table.sel(sex="male", year=[2000, 2005, 2010])
    mesh = sparse.mort.improvement_rates().mort.plot()
    assert_allclose(mesh.get_coordinates()[0, :, 0], [2002.5, 2007.5, 2012.5])
