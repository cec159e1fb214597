import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.special import logit

from xmort.models.transforms import TRANSFORMS, AgeSupport, AlphaTransform, replace_zeros

AGES = np.arange(60, 72)
every_transform = pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
tables = arrays(float, (3, 12), elements=st.floats(1e-4, 1)).map(
    lambda sizes: sizes / sizes.sum(axis=1, keepdims=True)
)


@every_transform
@given(tables)
def test_the_inverse_undoes_the_transform(transform, deaths):
    curves = transform.forward(deaths, AGES)
    np.testing.assert_allclose(transform.inverse(curves, AGES), deaths, rtol=1e-7)
    assert transform.negative_deaths(curves).max() == 0


@every_transform
@given(arrays(float, (4, 12), elements=st.floats(-900, 900)))
def test_any_curve_gives_a_life_table(transform, curves):
    deaths = transform.inverse(curves if transform.covers_open_group else curves[:, 1:], AGES)
    assert deaths.shape == (4, 12)
    assert deaths.min() >= 0
    np.testing.assert_allclose(deaths.sum(axis=1), 1)


@given(tables)
def test_cumulative_transforms_match_their_definitions(deaths):
    cdf = deaths.cumsum(axis=1)[:, :-1]
    np.testing.assert_allclose(TRANSFORMS["cdf"].forward(deaths, AGES), logit(cdf), atol=1e-9)
    cloglog = TRANSFORMS["cloglog"].forward(deaths, AGES)
    np.testing.assert_allclose(cloglog, np.log(-np.log1p(-cdf)), atol=1e-9)


@pytest.mark.parametrize("name", ["cdf", "cloglog"])
def test_a_tail_far_below_rounding_survives(name):
    deaths = np.array([[0.5, 0.5, 1e-20, 1e-30]])
    transform = TRANSFORMS[name]
    back = transform.inverse(transform.forward(deaths, AGES[:4]), AGES[:4])
    np.testing.assert_allclose(back, deaths, rtol=1e-9)


def test_the_repair_sorts_the_curve_and_measures_the_negative_deaths():
    curve = logit(np.array([0.1, 0.5, 0.3, 0.9]))
    np.testing.assert_allclose(
        TRANSFORMS["cdf"].inverse(curve, AGES[:5]), [0.1, 0.2, 0.2, 0.4, 0.1]
    )
    assert TRANSFORMS["cdf"].negative_deaths(curve) == pytest.approx(0.2)


@given(tables)
def test_a_small_alpha_approaches_the_centred_log_ratio(deaths):
    clr = TRANSFORMS["clr"].forward(deaths, AGES)
    np.testing.assert_allclose(AlphaTransform(1e-6).forward(deaths, AGES), clr, atol=1e-3)


ZEROS = np.array([[[0.0, 0.5, 0.0, 0.5, 0.0], [0.2, 0.2, 0.1, 0.1, 0.4]]])


@pytest.mark.parametrize(
    ("which", "first_year"),
    [
        ("ends", [0.1, 0.5, 0, 0.5, 0.2]),
        ("all", [0.1, 0.5, 0.05, 0.5, 0.2]),
        ("none", [0, 0.5, 0, 0.5, 0]),
    ],
)
def test_zeros_become_half_the_smallest_value_at_their_age(which, first_year):
    deaths, count = replace_zeros(ZEROS, which)
    np.testing.assert_allclose(deaths[0], [np.divide(first_year, sum(first_year)), ZEROS[0, 1]])
    assert count == np.count_nonzero(first_year) - 2


def test_members_that_end_at_different_ages_are_pooled_and_restored():
    deaths = np.array([[[0.5, 0, 0.5, 0, 0]], [[0.4, 0, 0.3, 0.3, 0]]])
    support = AgeSupport.of(deaths)
    np.testing.assert_allclose(support.restrict(deaths), [[[0.5, 0.5]], [[0.4, 0.6]]])
    np.testing.assert_allclose(support.restore(support.restrict(deaths)), deaths)
