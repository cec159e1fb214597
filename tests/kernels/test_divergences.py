import numpy as np
import pytest
from scipy.spatial.distance import jensenshannon
from scipy.stats import entropy

from xmort.kernels.divergences import jensen_shannon, jsd, kld, kullback_leibler

P, Q = np.random.default_rng(0).dirichlet(np.full(20, 30.0), size=2)


def test_textbook_divergences_match_scipy():
    assert kullback_leibler(P, Q) == pytest.approx(entropy(Q, P))
    assert jensen_shannon(P, Q) == pytest.approx(jensenshannon(P, Q) ** 2)


def test_above_its_floor_kld_is_the_mean_of_both_directions():
    assert kld(P, Q) == pytest.approx((entropy(P, Q) + entropy(Q, P)) / 2)
    assert jsd(P, Q) == pytest.approx(kld(P, Q) / 4, rel=0.05)


@pytest.mark.parametrize("divergence", [kld, jsd, kullback_leibler, jensen_shannon])
def test_a_missing_year_is_not_a_perfect_forecast(divergence):
    assert np.isnan(divergence(P, np.full(20, np.nan)))
