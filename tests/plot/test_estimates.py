import numpy as np
import pytest
from numpy.testing import assert_allclose

import xmort
from xmort.plot.fits import parameters


@pytest.fixture(scope="module")
def counts(table):
    return xmort.datasets.simulate_counts(table)


def titles(facets):
    return [ax.get_title() for ax in facets.axs.flat if ax.get_visible()]


def test_each_estimated_parameter_has_a_panel_with_a_line_for_each_sex(counts):
    fit = counts.mort.fit(xmort.PoissonModel("plat"))
    facets = parameters(fit)
    indices = [f"Period index, k(t): {i}" for i in (1, 2)]
    assert titles(facets) == ["Age effect, a(x)", *indices, "Cohort effect, g(c)"]
    expected = [fit.age_effect, *fit.period_index.transpose("component", ...), fit.cohort_effect]
    for lines, values in zip(facets.artists, expected, strict=True):
        assert_allclose([line.get_ydata() for line in lines], values)
        assert_allclose(lines[0].get_xdata(), values[values.dims[-1]])


def test_populations_get_a_row_each(counts):
    regions = counts.sel(sex="male", drop=True).expand_dims(region=["a", "b"])
    assert parameters(regions.mort.fit(xmort.PoissonModel())).axs.shape == (2, 3)


def test_a_functional_fit_shows_its_first_components(fit):
    assert titles(parameters(fit, first=1))[1:] == [
        "Principal component: 1 (common)",
        "Score on each principal component: 1 (common)",
    ]


def test_a_fit_without_parameters_says_what_to_draw(table):
    with pytest.raises(xmort.OptionError, match="residuals"):
        parameters(table.mort.fit(xmort.Ensemble(["auto", "naive"])))


def test_residuals_are_scattered_by_age_year_and_cohort(counts):
    fit = counts.sel(sex="male").mort.fit(xmort.PoissonModel("cbd", window=10))
    cells = fit.residuals.dropna("year")
    facets = fit.mort.plot.residuals(by=["age", "year", "cohort"])
    places = (cells.age, cells.year, cells.year - cells.age)
    for points, place in zip(facets.artists, places, strict=True):
        expected = [place.broadcast_like(cells).values.ravel(), cells.values.ravel()]
        assert_allclose(points.get_offsets(), np.transpose(expected))
    assert_allclose(facets.axs[0, 0].lines[-1].get_ydata(), cells.mean("year"))
    assert fit.mort.plot.residuals().get_array().shape == (35, 10)
    with pytest.raises(xmort.OptionError, match="Did you mean 'cohort'"):
        fit.mort.plot.residuals(by="cohorts")


def test_the_default_models_residuals_have_its_improvement_beside_them(table):
    fit = table.mort.fit("auto").sel(sex="male")
    side = fit.mort.plot.residuals().figure.axes[1]
    drawn = [line.get_xdata() for line in side.lines[1:]]
    assert_allclose(drawn, [fit.recent_improvement, fit.long_run_improvement])
    assert f"{fit.long_run_rate.item():.2%}" in side.get_title()
