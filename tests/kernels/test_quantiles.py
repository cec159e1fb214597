"""Quantiles against NumPy's, to the last bit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xmort.kernels.quantiles import positions, quantiles
from xmort.kernels.simd.sorting import network, rank_draws

TAILS = [0.1, 0.025, 0.9, 0.975]


@given(
    n_draws=st.integers(1, 300),
    n_ages=st.integers(1, 70),
    probabilities=st.lists(st.floats(0, 1), min_size=1, max_size=4),
    decimals=st.sampled_from([0, 15]),
)
def test_equals_numpy_with_and_without_ties(n_draws, n_ages, probabilities, decimals):
    draws = np.random.default_rng(n_draws).normal(size=(2, n_draws, n_ages)).round(decimals)
    expected = np.quantile(draws, probabilities, axis=1)
    np.testing.assert_array_equal(quantiles(draws, probabilities), expected)


@given(n_draws=st.integers(1, 300), n_ages=st.integers(1, 250))
def test_the_network_ranks_as_a_sort_does(n_draws, n_ages):
    random = np.random.default_rng(n_draws)
    draws = random.normal(size=(2, n_draws, n_ages)).round(1)
    draws.flat[random.integers(draws.size, size=3)] = [np.nan, np.inf, -np.inf]
    ranks = positions(n_draws, TAILS)[0]
    ordered = np.where(np.isnan(draws).any(axis=1, keepdims=True), np.nan, np.sort(draws, axis=1))
    ranked = rank_draws(draws, network(n_draws, tuple(ranks.tolist())))
    np.testing.assert_array_equal(ranked, ordered[:, ranks].swapaxes(0, 1))


@pytest.mark.parametrize("n_draws", [2, 1000])
def test_a_missing_draw_spoils_its_own_age_only(n_draws):
    draws = np.random.default_rng(1).lognormal(size=(2, n_draws, 37))
    draws[0, n_draws // 2, 35] = np.nan
    before = draws.copy()
    found = quantiles(draws, TAILS)
    assert np.isnan(found).sum() == len(TAILS)
    np.testing.assert_array_equal(found, np.quantile(draws, TAILS, axis=1))
    np.testing.assert_array_equal(draws, before)


@pytest.mark.parametrize(("n_draws", "probability"), [(0, 0.5), (5, 1.5), (5, -0.1), (5, np.nan)])
def test_impossible_requests_are_refused(n_draws, probability):
    with pytest.raises(ValueError, match="from 0 to 1"):
        quantiles(np.ones((1, n_draws, 3)), [probability])
