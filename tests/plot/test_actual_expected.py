import numpy as np
import pandas as pd
import pytest

import xmort


@pytest.fixture(scope="module")
def study(usa):
    records = pd.DataFrame(
        {
            "date_of_birth": ["1940-04-20", "1931-11-02", "1932-02-29"],
            "sex": "male",
            "entry_date": "2010-01-01",
            "exit_date": "2014-09-30",
            "died": [0, 1, 0],
            "amount": [1000.0, 2500.0, 400.0],
        }
    )
    return xmort.experience(records, usa, bands=[69, 75]).sel(sex="male")


@pytest.mark.parametrize(
    ("by", "ending"), [("lives", "_by_age"), ("amounts", "_by_amount_and_age")]
)
def test_each_band_shows_its_ratio_and_interval(study, by, ending):
    points, _, (bars,) = study.mort.plot(by=by)
    np.testing.assert_allclose(points.get_xdata(orig=False), [72, 79])
    np.testing.assert_allclose(points.get_ydata(orig=False), study["ratio" + ending])
    ends = np.array(bars.get_segments())[..., 1].T
    np.testing.assert_allclose(ends, [study["lower" + ending], study["upper" + ending]])


def test_amounts_are_asked_for(study):
    with pytest.raises(xmort.OptionError, match="records with amounts"):
        xmort.plot.experience(study[["ratio", "ratio_by_age"]], by="amounts")
