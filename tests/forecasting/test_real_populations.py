import numpy as np
import pytest

import xmort
from xmort.models.presets import PRESETS

POPULATIONS = "AUS BEL BGR CAN DEUTE FIN FRATNP GBRTENW HUN ISL ITA JPN LTU NLD NZL_NP SWE TWN USA"
QUICK_ON_TABLES = [
    name
    for name, model in PRESETS.items()
    if not model.needs_counts and model.joint_dims == ("sex",) and model.fit_seconds < 1
]


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("code", POPULATIONS.split())
def test_every_preset_gives_life_tables_fifty_years_ahead(read_hmd, code):
    whole = read_hmd(code)
    for table in (whole, whole.isel(year=slice(-48, None))):
        for model in QUICK_ON_TABLES:
            ahead = table.mort.forecast(model, horizon=50, levels=()).point
            assert ahead.min(skipna=False) >= 0, model
            np.testing.assert_allclose(ahead.sum("age"), 1, err_msg=model)


def test_belgiums_war_years_get_one_warning(read_hmd):
    with pytest.warns(xmort.DataWarning, match="1914-1918") as caught:
        fc = read_hmd("BEL").mort.forecast("ufts", horizon=5, levels=())
    assert len(caught) == 1
    assert (fc.n_filled == 5).all()


def test_mlfts_takes_the_pandemic_in_the_usa_for_a_trend(read_hmd):
    with pytest.warns(xmort.ForecastWarning, match="falls more than 2 years"):
        fc = read_hmd("USA").mort.forecast("mlfts", horizon=50, levels=())
    assert fc.status.all()
    np.testing.assert_allclose(fc.point.isel(year=-1).mort.life_expectancy(), [63, 56], atol=1)
