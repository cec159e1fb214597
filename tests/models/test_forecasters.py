import warnings

import numpy as np
import pytest

from xmort.models.arima import kpss_statistic
from xmort.models.forecasters import FORECASTERS, Autoregression, drawn_shocks

RNG = np.random.default_rng(3)
NOISE = RNG.normal(size=(3, 60))


@pytest.mark.parametrize("n_draws", [10, 5000])
def test_shocks_take_numpys_normal_numbers_newest_year_first(n_draws):
    shocks = drawn_shocks(np.eye(16) * 4, n_draws, np.random.default_rng(1))
    normals = np.random.default_rng(1).standard_normal((16, n_draws))
    np.testing.assert_allclose(shocks, normals[::-1], rtol=1e-14)


def test_random_walks():
    series = np.array([[1.0, 4, 2, 8, 5, 7, 13]])
    np.testing.assert_allclose(FORECASTERS["drift"].forecast(series, 2), [[15, 17]])
    np.testing.assert_allclose(FORECASTERS["random-walk"].forecast(series, 2), [[13, 13]])


@pytest.mark.parametrize("name", ["ets", "arima", "ar", "drift"])
def test_a_line_and_a_constant_continue(name):
    series = np.array([np.arange(20.0) * 0.3, np.full(20, 2.0), np.zeros(20)])
    expected = [np.arange(20, 25) * 0.3, np.full(5, 2.0), np.zeros(5)]
    np.testing.assert_allclose(FORECASTERS[name].forecast(series, 5), expected, atol=1e-3)


def test_smoothing_all_prefixes_at_once_equals_one_at_a_time():
    series, smoothing = NOISE[:, :15].cumsum(axis=1), FORECASTERS["ets"]
    expected = np.stack([smoothing.forecast(series[:, :k], 4) for k in range(7, 15)], axis=1)
    np.testing.assert_array_equal(smoothing._forecast_prefixes(series, 4), expected)


def test_arima_finds_a_known_process_and_agrees_with_statsmodels():
    from scipy.signal import lfilter
    from statsmodels.tsa.arima.model import ARIMA

    changes = 0.5 + lfilter([1], [1, 0.7], np.random.default_rng(5).normal(size=200))
    series = changes.cumsum()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = FORECASTERS["arima"]._fit(series[None], 10)
    assert found.forms == ["ARIMA(1,1,0) with drift"]
    peer = ARIMA(series, order=(1, 1, 0), trend="t").fit().get_forecast(10)
    np.testing.assert_allclose(found.point[0], peer.predicted_mean, atol=0.02)
    variance = np.mean(found.errors.shocks**2) * np.cumsum(found.errors.persistence**2)
    np.testing.assert_allclose(variance, peer.var_pred_mean, rtol=0.05)


@pytest.mark.parametrize("name", FORECASTERS)
def test_seven_values_are_enough(name):
    found = FORECASTERS[name]._fit(NOISE[:, :7].cumsum(axis=1).cumsum(axis=1), 3)
    assert found.point.shape == (3, 3)
    assert all(np.isfinite(part).all() for part in (found.point, *found.errors))


@pytest.mark.parametrize(("order", "differences"), [(1, 1), (1, 0), (2, 0), (3, 1)])
def test_an_autoregression_has_statsmodels_exact_estimates(order, differences):
    from scipy.signal import lfilter
    from statsmodels.tsa.arima.model import ARIMA

    series = 0.5 + lfilter([1], [1, -0.9, 0.3], NOISE[0])
    series = series.cumsum() if differences else series
    found = Autoregression(order, differences)._fit(series[None], 10)
    fit = ARIMA(series, order=(order, differences, 0), trend="t" if differences else "c").fit()
    peer = fit.get_forecast(10)
    np.testing.assert_allclose(found.point[0], peer.predicted_mean, atol=2e-3)
    effects = np.cumsum(found.errors.persistence**2)
    np.testing.assert_allclose(effects, peer.var_pred_mean / fit.params[-1], rtol=2e-3)


def test_an_autoregression_chooses_its_order_and_differences():
    from scipy.signal import lfilter

    changes = lfilter([1], [1, 0.7], np.random.default_rng(5).normal(size=200))
    found = FORECASTERS["ar"]._fit(np.array([(0.5 + changes).cumsum(), 3 + changes]), 1)
    assert found.forms == ["ARIMA(1,1,0) with drift", "ARIMA(1,0,0) with mean"]


@pytest.mark.filterwarnings("ignore:The test statistic is outside")
@pytest.mark.parametrize("n", [7, 19, 60])
def test_the_kpss_statistic_is_statsmodels(n):
    from statsmodels.tsa.stattools import kpss

    series = NOISE[1, :n].cumsum()
    peer = kpss(series, nlags=int(3 * np.sqrt(n) / 13), result_object=True)
    np.testing.assert_allclose(kpss_statistic(series), peer.statistic)
