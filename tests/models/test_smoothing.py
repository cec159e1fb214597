"""Smoothing over age, and the functional models that use it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xmort
from xmort.models.presets import PRESETS
from xmort.models.smoothing import Graduation, smooth_rates

pytestmark = pytest.mark.filterwarnings("ignore::xmort.DataWarning")


@pytest.fixture(scope="module")
def table(usa):
    return usa.sel(year=slice(1995, None)).mort.close(100)


@pytest.mark.parametrize(("size", "error"), [(1e5, 0.2), (1e8, 0.03)])
def test_smooth_rates_are_near_the_true_ones_and_keep_each_years_deaths(table, size, error):
    counts = xmort.datasets.simulate_counts(table.sel(sex="male"), size)
    deaths, exposure = counts.deaths.values, counts.exposure.values
    smooth = smooth_rates(deaths / exposure, exposure, counts.age.values)
    truth = table.sel(sex="male").mort.life_table().mx.values
    assert np.sqrt(np.mean(np.log(smooth[:, :-1] / truth[:, :-1]) ** 2)) < error
    assert_allclose((smooth * exposure).sum(axis=1), deaths.sum(axis=1), rtol=0.002)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(1, 6), st.sampled_from([1, 5]))
def test_smooth_rates_are_positive_and_never_fall_in_old_age(seed, log_size, width):
    random, ages = np.random.default_rng(seed), np.arange(0, 101, width)
    exposure = 10**log_size * random.uniform(0.5, 1, (3, len(ages)))
    rates = random.poisson(exposure * np.exp(0.09 * ages - 10)) / exposure
    smooth = smooth_rates(rates, exposure, ages)[:, :-1]
    assert ((smooth > 0) & (smooth < 5)).all()
    assert (np.diff(smooth[:, ages[:-1] >= 65]) >= 0).all()


def test_product_ratio_keeps_together_sexes_that_hyndman_ullah_lets_part(table):
    counts = xmort.datasets.simulate_counts(
        table.sel(sex=["male", "male"]).assign_coords(table.coords)
    )
    counts["deaths"] = counts.deaths * 0.99 ** ((counts.year - 1995) * (counts.sex == "female"))
    changes = {}
    for name in ("hyndman-ullah", "product-ratio"):
        point = counts.mort.forecast(name, horizon=50, levels=()).point
        ratio = np.log(point.mort.life_table().mx).sel(age=slice(40, 80)).mean("age").diff("sex")
        changes[name] = (ratio.isel(year=-1) - ratio.isel(year=0)).item()
    assert changes["hyndman-ullah"] > 0.3
    # The gap grew for 22 years, and at most returns to its mean, which it had 11 years ago.
    assert 11 * np.log(0.99) < changes["product-ratio"] <= 0


def test_a_window_is_the_same_as_cutting_the_years(table):
    windowed, late = replace(PRESETS["mlfts"], window=10), table.sel(year=slice(2008, None))
    options = {"horizon": 3, "n_draws": 20, "seed": 1}
    whole, cut = table.mort.forecast(windowed, **options), late.mort.forecast("mlfts", **options)
    assert_allclose(whole.paths, cut.paths)
    whole, cut = table.mort.fit(windowed), late.mort.fit("mlfts")
    for name in ("scores", "residuals", "fitted_mx"):
        assert_allclose(whole[name], cut[name].reindex_like(whole))


def test_graduation_is_the_penalised_fit_with_the_highest_marginal_likelihood():
    random = np.random.default_rng(0)
    weights = random.uniform(10, 400, 40)
    values = np.sin(np.arange(40) / 6) + random.normal(size=40) / np.sqrt(weights)
    bends = np.diff(np.eye(40), 2, axis=0)

    def fit(penalty):
        information = np.diag(weights) + penalty * bends.T @ bends
        hat = np.linalg.solve(information, np.diag(weights))
        misfit = weights * values @ (values - hat @ values)
        return misfit + np.linalg.slogdet(information)[1] - 38 * np.log(penalty), hat

    _, hat = min(map(fit, np.geomspace(1, 1e6, 200)), key=lambda found: found[0])
    smooth, dimension = Graduation(weights)(values, weights.sum())
    assert_allclose(smooth, hat @ values, atol=0.005)
    assert_allclose(dimension, hat.trace(), rtol=0.03)
