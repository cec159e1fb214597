import numpy as np
import pytest

import xmort


def test_closing_pools_the_oldest_ages_and_keeps_the_rest(usa):
    closed = usa.mort.close(90)
    assert closed.age[-1] == 90
    assert closed.age_width[-1] == np.inf
    np.testing.assert_allclose(closed.sel(age=90), usa.sel(age=slice(90, None)).sum("age"))
    np.testing.assert_allclose(closed.sel(age=slice(89)), usa.sel(age=slice(89)))


def test_a_missing_year_stays_missing(usa):
    assert usa.where(usa.year != 2000).mort.close(90).sel(year=2000).isnull().all()


@pytest.mark.parametrize("age", [0, 130, 90.5])
def test_the_age_must_be_one_of_the_tables(usa, age):
    with pytest.raises(xmort.OptionError, match="Cannot close"):
        usa.mort.close(age)
