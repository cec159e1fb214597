import numpy as np
import pytest
import xarray as xr

import xmort


@pytest.mark.parametrize(
    ("model", "transform"),
    [
        ("ufts", "cdf"),
        ("mfts", "cdf"),
        ("mlfts", "cdf"),
        ("mlfts-evr", "cdf"),
        ("clr", "clr-weighted"),
        ("lee-carter", "log-rate"),
    ],
)
def test_the_parts_add_up_to_the_curves_eager_or_lazy(usa, model, transform, no_compute):
    parts = usa.mort.fit(model)
    rebuilt = parts.mean_curve + (parts.scores * parts.components).sum("component")
    curves = usa.mort.close(110).mort.transform(transform)
    xr.testing.assert_allclose((rebuilt + parts.residuals).transpose(*curves.dims), curves)
    assert parts.residuals.std() < 0.5 * (curves - curves.mean("year")).std()

    used = parts.scores.notnull().all("year")
    assert (used.sum("component") == parts.n_components).all()
    assert (used == (parts.score_form != "")).all()
    assert (used == parts.variance_explained.notnull()).all()
    with no_compute():
        lazy = usa.chunk(sex=1).mort.fit(model)
    xr.testing.assert_equal(lazy.compute(), parts)


def test_common_components_are_shared_and_their_share_is_given(usa):
    parts = usa.mort.fit("mlfts")
    common = parts.scores.where(parts.scope == "common", drop=True)
    np.testing.assert_array_equal(common.sel(sex="female"), common.sel(sex="male"))
    share = common.var("year").sum("component") / parts.scores.var("year").sum("component")
    np.testing.assert_allclose(parts.common_share, share)
    assert parts.n_components.values.tolist() == [12, 12]


def test_no_part_is_hidden_by_an_xarray_attribute(usa):
    assert not set(usa.mort.fit("mlfts").variables) & set(dir(xr.Dataset))


def test_fitted_rates_are_those_of_the_fitted_curves(usa):
    parts = usa.mort.fit("lee-carter")
    curves = parts.mean_curve + (parts.scores * parts.components).sum("component")
    np.testing.assert_allclose(np.log(parts.fitted_mx), curves.transpose(*parts.fitted_mx.dims))


def test_an_ensembles_fitted_rates_are_the_mean_of_its_models(usa):
    first, second = (usa.mort.fit(model).fitted_mx for model in ("lee-carter", "ufts"))
    pooled = usa.mort.fit(xmort.Ensemble(["lee-carter", "ufts"], [3, 1])).sel(age=first.age)
    xr.testing.assert_allclose(pooled.fitted_mx, 0.75 * first + 0.25 * second)
    observed = usa.mort.life_table().mx.sel(age=first.age)
    np.testing.assert_allclose(pooled.residuals, np.log(observed / pooled.fitted_mx), atol=1e-9)
