"""The test behind the confidence set. benchmarks/confidence.py simulates many more designs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.confidence import EQUAL, Design, drifts, share_dropped
from xmort.evaluation.comparison import _p_value, confidence_set


@pytest.mark.parametrize("freedom", [1, 3, 8])
@pytest.mark.parametrize("t", [0.2, 2, 10])
def test_independent_terms_give_students_t(freedom, t):
    found = _p_value(t, np.ones(freedom), np.eye(freedom + 1))
    assert found == pytest.approx(2 * stats.t.sf(t, freedom), rel=1e-6)


def test_correlated_terms_give_the_simulated_tail():
    random = np.random.default_rng(0)
    root = np.triu(random.normal(size=(4, 4)))
    z = random.normal(size=(200_000, 4)) @ root
    simulated = np.mean(z[:, 0] ** 2 / (z[:, 1:] ** 2).sum(axis=1) > 0.25)
    assert _p_value(0.5, np.eye(3)[0], root) == pytest.approx(simulated, abs=0.003)


@pytest.mark.parametrize(
    ("design", "world"),
    [
        (Design(range(10), 10), "opposite drifts"),
        (Design(range(30), 10), "opposite drifts"),
        (Design(range(30), 3), "skewed"),
        (Design(range(6), 1), "six models"),
        (Design(range(20), 5, cut=True), "heavy tails"),
        (Design(range(20), 5, populations=6), "absolute errors"),
        (Design([0, 1, 2, 3, 20, 21, 22, 40, 41], 5), "opposite drifts"),
    ],
)
def test_equal_models_are_seldom_dropped(design, world):
    losses, shocks = EQUAL[world]
    assert share_dropped(design, losses, 400, **shocks) <= 0.15


def test_a_clearly_worse_model_is_usually_dropped():
    assert share_dropped(Design(range(30), 3), drifts(0, 1), 400) >= 0.7


@given(seed=st.integers(0, 100), order=st.permutations(range(4)), scale=st.floats(1e-9, 1e9))
def test_units_order_and_copies_of_models_change_nothing(seed, order, scale):
    losses = np.random.default_rng(seed).exponential(size=(4, 20, 2, 1)).cumsum(axis=0)
    design = np.arange(20), np.array([1, 2]), np.ones((2, 1))
    order = [*order, 2]
    expected = confidence_set(losses, *design).p_values[order]
    np.testing.assert_allclose(confidence_set(scale * losses[order], *design).p_values, expected)


def test_origins_that_do_not_overlap_are_all_independent():
    losses = np.random.default_rng(0).exponential(size=(2, 8, 3, 1))
    found = confidence_set(losses, np.arange(8) * 3, np.arange(1, 4), np.ones((3, 1)))
    assert found.n_independent == pytest.approx(8)
