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


def test_the_ratio_without_shock_years_has_a_line(usa):
    counts = {"year": [2019, 2020], "age": 80, "sex": "M", "deaths": [60, 75], "exposure": 1000}
    with pytest.warns(xmort.DataWarning, match="shock"):
        study = xmort.experience(counts, usa.sel(year=2017)).sel(sex="male")
    lines = {line.get_label(): line for line in study.mort.plot()[0].axes.lines}
    ordinary = study["ratio"].item() * 120 / 135
    assert lines[f"Without 2020: {ordinary:.1%}"].get_ydata()[0] == pytest.approx(ordinary)
