"""Exponential smoothing against R, statsmodels and its own invariants."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmort.kernels.ets import FORMS, ets_errors, fit_ets, forecast_ets


def walks(count, length, seed=0):
    generator = np.random.default_rng(seed)
    drift = generator.normal(size=(count, 1))
    return (drift + generator.normal(size=(count, length))).cumsum(axis=1)


def test_matches_r_on_every_reference_case(shared):
    cases = pd.read_csv(shared / "reference/ets_cases.csv")
    series = cases["series"].str.split(expand=True).astype(float)
    fit = fit_ets(series.to_numpy(), series.count(axis=1).to_numpy())
    assert len(cases) == 300
    assert [FORMS[form] for form in fit.form] == cases["form"].tolist()
    np.testing.assert_allclose(fit.aicc, cases["aicc"], rtol=1e-6)
    np.testing.assert_allclose(fit.alpha, cases["alpha"], rtol=1e-6)
    forecasts = forecast_ets(fit, 16)[:, [0, 15]]
    np.testing.assert_allclose(forecasts, cases[["forecast_1", "forecast_16"]], rtol=1e-6)


def test_errors_and_forecasts_match_statsmodels_at_the_same_parameters():
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    series = walks(30, 40)
    fit = fit_ets(series)
    assert set(fit.form) == {0, 1, 2}
    for i, (errors, forecast) in enumerate(
        zip(ets_errors(fit, series), forecast_ets(fit, 5), strict=True)
    ):
        peer = ExponentialSmoothing(
            series[i],
            trend="add",
            damped_trend=True,
            initialization_method="known",
            initial_level=fit.level0[i],
            initial_trend=fit.trend0[i],
        ).fit(
            smoothing_level=fit.alpha[i],
            smoothing_trend=fit.beta[i] / fit.alpha[i],
            damping_trend=fit.phi[i],
            optimized=False,
        )
        np.testing.assert_allclose(errors, peer.resid, atol=1e-9)
        np.testing.assert_allclose(forecast, peer.forecast(5), atol=1e-9)


@given(seed=st.integers(0, 2**32), count=st.integers(1, 80), scale=st.integers(-8, 8))
def test_a_fit_is_within_bounds_and_the_same_in_any_batch(seed, count, scale):
    series = walks(count, 30, seed) * 10.0**scale
    lengths = np.random.default_rng(seed).integers(7, 31, count)
    together = fit_ets(series, lengths)
    assert ((together.alpha >= 1e-4) & (together.alpha <= 0.9999)).all()
    assert (together.beta <= together.alpha).all()
    assert (((together.phi >= 0.8) & (together.phi <= 0.98)) == (together.form == 1)).all()
    for i in {0, count // 2, count - 1}:
        alone = fit_ets(series[i : i + 1, : lengths[i]])
        np.testing.assert_array_equal(np.array(alone)[:, 0], np.array(together)[:, i])


@pytest.mark.parametrize("value", [0.0, 3.0, -0.1, 1e-200, 1e100])
def test_a_constant_series_is_forecast_as_itself(value):
    fit = fit_ets(np.full((1, 12), value))
    np.testing.assert_allclose(forecast_ets(fit, 3), value, rtol=1e-12)


def test_a_straight_line_is_continued():
    fit = fit_ets(5 - 0.5 * np.arange(20.0)[None])
    np.testing.assert_allclose(forecast_ets(fit, 3), [[-5.0, -5.5, -6.0]], atol=1e-9)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_broken_series_has_no_forecast_and_spoils_no_other(value):
    series = walks(3, 20)
    expected = forecast_ets(fit_ets(series), 2)
    series[1, 12] = value
    found = forecast_ets(fit_ets(series), 2)
    assert not np.isfinite(found[1]).any()
    np.testing.assert_array_equal(found[::2], expected[::2])


def test_no_series_give_no_fits():
    assert forecast_ets(fit_ets(np.empty((0, 10))), 4).shape == (0, 4)


@pytest.mark.parametrize("lengths", [[6], [11], [8, 8]])
def test_impossible_lengths_are_refused(lengths):
    with pytest.raises(ValueError, match="from 7 to 10"):
        fit_ets(walks(1, 10), lengths)
