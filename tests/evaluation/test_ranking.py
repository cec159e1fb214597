import numpy as np
import xarray as xr

from xmort.evaluation.comparison import rank_models


def test_models_are_ranked_on_the_mean_over_horizons_and_then_populations():
    gone = np.nan
    kld = [[[1, 3], [8, gone]], [[gone] * 2] * 2, [[4, 4], [4, gone]], [[5, 5], [5, gone]]]
    errors = xr.Dataset({"kld": (("model", "sex", "horizon"), kld)}, {"model": list("abcd")})
    ranked = rank_models(errors)
    assert ranked["model"].values.tolist() == list("cadb")
    np.testing.assert_array_equal(ranked["kld"], [4, 5, 5, gone])
    np.testing.assert_array_equal(ranked["ranking"], [1, 2, 2, gone])
