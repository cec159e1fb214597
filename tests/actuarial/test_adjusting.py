import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import OptionError


@pytest.fixture(scope="module")
def base(usa):
    return usa.sel(year=[2012])


def qx(table):
    return table.mort.life_table()["qx"].transpose("sex", ..., "age")


def test_a_percentage_and_a_shift_follow_the_formula(base):
    own = qx(base).values
    found = qx(base.mort.adjust(qx_factor=0.95, age_shift=-1)).values
    np.testing.assert_allclose(found[..., 1:-1], 0.95 * own[..., :-2])
    np.testing.assert_allclose(found[..., 0], 0.95 * own[..., 0])
    assert (found[..., -1] == 1).all()
    half = qx(base.mort.adjust(age_shift=0.5)).values
    np.testing.assert_allclose(half[..., 65], own[..., 65:67].mean(axis=-1))


def test_q_stops_at_one(base):
    heavy = base.mort.adjust(qx_factor=3)
    np.testing.assert_allclose(heavy.sum("age"), 1)
    assert (heavy >= 0).all()
    assert (heavy.sel(age=slice(105, None)) == 0).all()


def test_factors_go_by_label_and_by_band(base):
    by_sex = qx(base.mort.adjust(qx_factor={"M": 0.8, "F": 0.9})) / qx(base)
    np.testing.assert_allclose(by_sex.sel(age=70, sex=["female", "male"]).squeeze(), [0.9, 0.8])
    by_age = qx(base.mort.adjust(qx_factor={80: 0.9, 60: 0.7})) / qx(base)
    np.testing.assert_allclose(by_age[0, 0, [30, 79, 80, 100]], [0.7, 0.7, 0.9, 0.9])


def test_an_early_open_group_is_adjusted_too(base):
    def price(table):
        return table.mort.adjust(qx_factor=0.7).mort.life_expectancy(age=80)

    np.testing.assert_allclose(price(base.mort.close(90)), price(base), rtol=0.01)


def test_each_path_of_a_forecast_is_adjusted(usa):
    forecast = usa.mort.forecast(horizon=2, n_draws=20, seed=1)
    lighter = forecast.mort.adjust(qx_factor=0.9)
    ratio = qx(lighter["paths"]) / qx(forecast["paths"])
    np.testing.assert_allclose(ratio.sel(age=slice(100)), 0.9)
    assert (lighter["upper"].sel(age=40) < forecast["upper"].sel(age=40)).all()


def test_a_splice_takes_each_table_on_its_side(base):
    older = base.mort.adjust(qx_factor=0.5).isel(sex=[1, 0])
    ratio = qx(xmort.splice(base.mort.close(81), older, age=62)) / qx(base)
    np.testing.assert_allclose(ratio.sel(age=slice(61)), 1)
    np.testing.assert_allclose(ratio.sel(age=slice(62, 105)), 0.5)


def test_a_chunked_table_stays_lazy(base, no_compute):
    def steps(table):
        return xmort.splice(table, table.mort.adjust(qx_factor=0.9, age_shift=1), age=62)

    with no_compute():
        lazy = steps(base.chunk(sex=1))
    xr.testing.assert_allclose(lazy.compute(), steps(base))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"qx_factor": 95}, "for 95%, write 0.95"),
        ({"qx_factor": 0}, "above 0"),
        ({"qx_factor": {"male": 0.9}}, "no value for sex=female"),
        ({"qx_factor": {"male": {60: 0.9}}}, "both sex and age"),
        ({"age_shift": 65}, "from -30 to 30"),
    ],
)
def test_a_doubtful_adjustment_is_refused(base, options, message):
    with pytest.raises(OptionError, match=message):
        base.mort.adjust(**options)


def test_tables_that_do_not_meet_are_not_spliced(base):
    with pytest.raises(OptionError, match="Cannot splice at age 90"):
        xmort.splice(base.mort.close(81), base, age=90)
    with pytest.raises(OptionError, match="differ in `sex`"):
        xmort.splice(base.sel(sex="male"), base.sel(sex="female"), age=62)
