"""The Kalman filters of the regional model, against the joint normal distribution."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from xmort.models.regional.deviations import Dynamics, log_likelihood, smooth

YEARS = 6
variances = st.floats(0.01, 2)
dynamics = st.tuples(variances, variances, variances, variances, st.floats(0.5, 0.99))
steps, seeds = st.sampled_from([1, 5]), st.integers(0, 99)


def prior_covariance(start, passing, lasting, slope, persistence, step):
    rows = np.arange(YEARS)
    slopes = slope * persistence ** (step * abs(rows[:, None] - rows))
    before = step * np.tri(YEARS, k=-1)
    walk = lasting * step * np.minimum(rows[:, None], rows)
    return start + walk + before @ slopes @ before.T + passing * np.eye(YEARS)


@given(st.tuples(dynamics, dynamics), steps, seeds)
def test_the_smoother_gives_the_posterior_mean(by_component, step, seed):
    random = np.random.default_rng(seed)
    # Each year measures only one combination of two components, and one year nothing.
    directions = random.normal(size=(YEARS, 2, 1)) * (np.arange(YEARS) != 3)[:, None, None]
    information = directions @ directions.swapaxes(1, 2)
    pulls = (information @ random.normal(size=(YEARS, 2, 1)))[..., 0]
    found = smooth(
        information[None], pulls[None], Dynamics(*np.transpose(by_component)[:, None]), step
    )

    precision = sum(
        np.kron(np.linalg.inv(prior_covariance(*values, step)), np.diag(unit))
        for values, unit in zip(by_component, np.eye(2), strict=True)
    )
    precision += np.einsum("st,tij->sitj", np.eye(YEARS), information).reshape(precision.shape)
    expected = np.linalg.solve(precision, pulls.ravel())
    np.testing.assert_allclose(found.deviations.ravel(), expected, atol=1e-8)


@given(dynamics, steps, seeds)
def test_the_likelihood_is_the_normal_density(values, step, seed):
    random = np.random.default_rng(seed)
    series, precisions = random.normal(size=YEARS), random.uniform(0.5, 5, YEARS)
    found = log_likelihood(series, precisions, Dynamics(*np.array(values)[:, None]), step)
    covariance = prior_covariance(*values, step) + np.diag(1 / precisions)
    left_out = np.log(precisions / (2 * np.pi)).sum() / 2
    np.testing.assert_allclose(found + left_out, multivariate_normal.logpdf(series, cov=covariance))
