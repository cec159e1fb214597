"""The inverse transforms against SciPy and exact arithmetic."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.special import expit, softmax

from xmort.kernels import draws
from xmort.kernels.draws import cloglog_to_deaths, log_to_deaths, logit_to_deaths


def steps_of(distribution):
    return lambda curves: np.diff(distribution(np.sort(curves)), prepend=0, append=1)


PEERS = {
    logit_to_deaths: steps_of(expit),
    cloglog_to_deaths: steps_of(lambda z: -np.expm1(-np.exp(z))),
    log_to_deaths: lambda curves: softmax(curves, axis=-1),
}
each_inverse = pytest.mark.parametrize("inverse", PEERS)


@each_inverse
@pytest.mark.parametrize("shape", [(1,), (110,), (0, 5), (33, 2), (2, 70, 110)])
def test_matches_the_plain_formula_on_unsorted_curves(inverse, shape):
    curves = np.random.default_rng(0).normal(size=shape) + np.linspace(-8, 3, shape[-1])
    before = curves.copy()
    np.testing.assert_allclose(inverse(curves), PEERS[inverse](curves), rtol=0, atol=2e-15)
    np.testing.assert_array_equal(curves, before)


@pytest.mark.parametrize(
    ("inverse", "survival", "highest"),
    [
        (logit_to_deaths, lambda z: 1 / (1 + z.exp()), 600),
        (cloglog_to_deaths, lambda z: (-z.exp()).exp(), 6),
    ],
)
def test_tiny_shares_keep_their_precision_at_both_ends(inverse, survival, highest):
    curve = np.concatenate([np.linspace(-600, -1, 40), np.linspace(0, highest, 40)])
    with localcontext(prec=400):
        alive = [Decimal(1), *(survival(Decimal(z)) for z in curve), Decimal(0)]
        exact = -np.diff(alive).astype(float)
    np.testing.assert_allclose(inverse(curve), exact, rtol=1e-12)


@each_inverse
@given(
    curves=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=40),
        elements=st.floats(-30, 30) | st.floats(allow_nan=False, allow_infinity=False),
    )
)
def test_any_finite_curve_gives_valid_shares_whatever_its_neighbours(inverse, curves):
    deaths = inverse(curves)
    assert (deaths >= 0).all()
    np.testing.assert_allclose(deaths.sum(axis=-1), 1, rtol=1e-13)
    np.testing.assert_array_equal(deaths[-1], inverse(curves[-1]))


@each_inverse
def test_a_missing_curve_stays_missing(inverse):
    deaths = inverse(np.array([[np.nan] * 3, [-1.0, 0.0, 1.0]]))
    assert np.isnan(deaths[0]).all()
    assert np.isfinite(deaths[1]).all()


@pytest.mark.parametrize("n_draws", [3, 70, 4100])
@pytest.mark.parametrize(
    ("link", "inverse"), list(zip([draws.LOGIT, draws.CLOGLOG, draws.LOG], PEERS, strict=True))
)
def test_curves_given_by_their_parts_are_inverted_and_reduced_alike(link, inverse, n_draws):
    generator = np.random.default_rng(0)
    bases, shapes = generator.normal(size=(2, 5, 9)), generator.normal(size=(2, 3, 9))
    series = np.array([[0, 1, 2], [3, 1, 0]])
    years, scores = generator.integers(5, size=(2, n_draws)), generator.normal(size=(2, 4, n_draws))
    steps = [draws.DrawnCurves(bases, years[i], shapes, series, scores[i]) for i in range(2)]
    curves = np.einsum("mkp,smkd->smdp", shapes, scores[:, series]) + bases[:, years].swapaxes(0, 1)
    np.testing.assert_allclose(steps[1].values(), curves[1], atol=1e-14)
    deaths = np.array([draws.draws_to_deaths(step, link) for step in steps])
    np.testing.assert_allclose(deaths, PEERS[inverse](curves), atol=1e-14)
    np.testing.assert_array_equal(
        draws.quantiles_of_deaths(steps, link, [0.1, 0.9]),
        np.quantile(deaths, [0.1, 0.9], axis=2).swapaxes(0, 1),
    )


@pytest.mark.parametrize("link", [draws.LOGIT, draws.CLOGLOG, draws.LOG])
def test_repeated_draws_are_copied_to_the_last_bit(link):
    random = np.random.default_rng(1)
    picks, years = random.integers(9, size=(2, 150))
    _, first, pair = np.unique(9 * picks + years, return_index=True, return_inverse=True)
    bases, shapes = random.normal(size=(2, 9, 20)), random.normal(size=(2, 1, 20))
    scores = random.normal(size=(2, 9))[:, picks]
    curves = draws.DrawnCurves(bases, years, shapes, np.array([[0], [1]]), scores)
    repeating = curves._replace(twins=first[pair])
    deaths = draws.draws_to_deaths(curves, link)
    np.testing.assert_array_equal(draws.draws_to_deaths(repeating, link), deaths)
    bounds = draws.quantiles_of_deaths([repeating], link, [0.1, 0.9])[0]
    np.testing.assert_array_equal(bounds, np.quantile(deaths, [0.1, 0.9], axis=1))


@given(n_draws=st.integers(1, 300), probabilities=st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_the_sorting_network_gives_numpys_quantiles_with_ties_and_gaps(n_draws, probabilities):
    bases = np.random.default_rng(n_draws).normal(size=(2, n_draws, 18)).round()
    if n_draws % 5 == 0:
        bases[1, n_draws // 2] = np.nan
    none = np.empty((2, 0, 18)), np.empty((2, 0), dtype=np.int64), np.empty((0, n_draws))
    curves = draws.DrawnCurves(bases, np.arange(n_draws), *none)
    np.testing.assert_array_equal(
        draws.quantiles_of_deaths([curves], draws.LOGIT, probabilities)[0],
        np.quantile(logit_to_deaths(bases), probabilities, axis=1),
    )
