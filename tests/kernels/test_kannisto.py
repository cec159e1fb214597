import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, special, stats

from xmort.kernels.kannisto import fit_kannisto, kannisto_rates

AGES = np.arange(80, 111) + 0.5


def test_the_fit_is_the_poisson_maximum_that_scipy_finds():
    exposure = 5000 * np.exp(-0.008 * (AGES - 80) ** 2)
    rates = special.expit(-2.8 + 0.13 * (AGES - 80))
    deaths = np.random.default_rng(0).poisson(exposure * rates, (3, len(AGES)))
    for curve, found in zip(deaths, fit_kannisto(deaths, exposure, AGES), strict=True):

        def loss(p, curve=curve):
            expected = exposure * special.expit(p[0] + p[1] * (AGES - 80))
            return -stats.poisson.logpmf(curve, expected).sum()

        best = optimize.minimize(loss, [-3, 0.1], method="Nelder-Mead", tol=1e-10).x
        np.testing.assert_allclose(found, best, atol=1e-6)


def test_falling_rates_give_a_flat_curve_at_their_mean():
    deaths = np.linspace(300, 100, len(AGES))
    parameters = fit_kannisto(deaths, np.full(len(AGES), 1000.0), AGES)
    np.testing.assert_allclose(kannisto_rates(parameters, AGES), 0.2, rtol=1e-5)


COUNTS = arrays(float, len(AGES), elements=st.sampled_from([0, 0, 0.01, 1, 7, 1e6, np.nan]))


@pytest.mark.filterwarnings("error")
@given(deaths=COUNTS, exposure=COUNTS)
def test_any_counts_give_rates_unless_nobody_died(deaths, exposure):
    rates = kannisto_rates(fit_kannisto(deaths, exposure, AGES), AGES)
    if ((deaths > 0) & (exposure > 0)).any():
        assert ((rates >= 0) & (rates <= 1)).all()
    else:
        assert np.isnan(rates).all()
