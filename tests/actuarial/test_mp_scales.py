"""The MP method against the published scales, and a forecast's risk around a scale."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

MP_2019_RATE = {85: 0.01, 95: 0.0085, 115: 0}
SCALE = xr.DataArray([[0.03, 0.01], [0.02, 0.0]], {"year": [2000, 2020], "age": [20, 120]})


def improving(rate=0.02):
    table = xmort.datasets.usa().sel(year=1990).mort.project(0.0, to_year=2010)
    qx = table.mort.life_table().qx.drop_attrs().reset_coords(drop=True)
    gompertz = 2e-5 * 1.09**qx.age * (1 - rate) ** (qx.year - 1990)
    return xmort.from_qx(gompertz.broadcast_like(qx).where(qx < 1, 1)), xr.full_like(qx, 1e4)


@pytest.mark.parametrize(
    ("files", "jump_off"),
    [(["MP-2021_improvement_scale.csv"], 2017), (["t3609.xml", "t3610.xml"], 2016)],
)
def test_a_published_scale_follows_from_its_jump_off_column(shared, files, jump_off):
    published = xmort.read_improvements(*(shared / "data/actuarial" / name for name in files))
    rebuilt = xmort.converge_scale(published.sel(year=[jump_off]), jump_off)
    xr.testing.assert_allclose(
        rebuilt, published.sel(year=slice(jump_off, None)), atol=1e-4, rtol=0
    )
    assert xmort.converge_scale(published, long_run_rate=0.01).attrs["jump_off"] == jump_off


def test_mp_2019_follows_from_the_bundled_rates(shared):
    rows = pd.read_csv(shared / "reference/mp2019_published.csv").set_index(["sex", "age"])
    published = rows.rename(columns=int).rename_axis(columns="year").stack().to_xarray()
    counts = xmort.read_counts(*sorted((shared / "data/counts").glob("USA.*")))
    dx = xmort.datasets.usa().sel(year=slice(2017))
    scale = xmort.mp_scale(dx, counts.exposure, long_run_rate=MP_2019_RATE)
    scale, published = xr.align(scale, published, join="exact")
    assert abs(scale - published).sel(age=slice(20, 95)).max() < 0.00035


def test_a_steady_improvement_is_found_and_tapered():
    dx, exposure = improving()
    scale = xmort.mp_scale(dx.chunk(sex=1), exposure, long_run_rate={"F": 0.01, "M": 0.005})
    assert scale.chunks
    assert scale.attrs["jump_off"] == 2008
    past = scale.sel(year=slice(2008), age=[20, 60, 95, 105, 115])
    assert abs(past - 0.02 * past.age.copy(data=[1, 1, 1, 0.5, 0])).max() < 1e-8
    assert abs(scale.sel(year=2028, sex="male") - 0.005).max() < 1e-12


def test_the_periods_and_the_share_are_options():
    periods = {"age_period": 4, "cohort_period": 30}
    by_age, by_cohort, blend = (
        xmort.converge_scale(SCALE, 2010, 0.01, cohort_share=share, **periods)
        for share in (0, 1, 0.25)
    )
    start = by_age.sel(year=2010, age=70)
    assert start == pytest.approx(0.015)
    assert by_age.sel(year=[2012, 2014], age=70).values == pytest.approx([0.0125, 0.01])
    assert by_cohort.sel(year=[2025], age=85).item() == pytest.approx(0.0125)
    xr.testing.assert_allclose(blend, 0.75 * by_age + 0.25 * by_cohort)


def test_a_scale_without_years_holds_up_to_the_jump_off():
    flat, table = SCALE.isel(year=0, drop=True), xmort.datasets.usa().sel(year=2012)
    converged = xmort.converge_scale(flat, 2025, 0)
    xr.testing.assert_allclose(*(table.mort.project(s, to_year=2025) for s in (flat, converged)))


@pytest.mark.parametrize(
    ("call", "fact"),
    [
        (lambda: xmort.converge_scale(SCALE, 2021), "2021 is outside.*2000-2020"),
        (lambda: xmort.converge_scale(SCALE), "jump_off"),
        (lambda: xmort.converge_scale(SCALE, 2010, 1.5), "0.015"),
        (lambda: xmort.converge_scale(SCALE, 2010, {85: {"male": 0}}), "long_run_rate.*DataArray"),
        (lambda: xmort.converge_scale(SCALE.to_dataset(name="s"), 2010), "`scale` is a Dataset"),
        (lambda: xmort.converge_scale(SCALE, 2010, cohort_share=50), "cohort_share"),
        (lambda: xmort.converge_scale(SCALE, 2010, age_period=0), "age_period"),
        (lambda: xmort.mp_scale(improving()[0]), "exposure"),
        (lambda: xmort.mp_scale(*improving(), jump_off=2011), "2011 is outside"),
        (lambda: xmort.mp_scale(*(a.where(a.year < 2010) for a in improving())), "last year"),
        (lambda: xmort.mp_scale(*improving(), from_year=2005), "10 years"),
        (lambda: xmort.mp_scale(improving()[0], improving()[1].drop_sel(year=1995)), "1995"),
        (lambda: xmort.mp_scale(improving()[0], 0 * improving()[1]), "no exposure"),
        (lambda: xmort.mp_scale(improving()[0], improving()[1].sel(age=[60, 61])), "few ages"),
    ],
)
def test_refusals(call, fact):
    with pytest.raises(xmort.XmortError, match=fact):
        call()


def test_risk_keeps_the_scales_rates_and_takes_the_forecasts_variation():
    dx = xmort.datasets.usa().sel(year=slice(1990, 2017), age=slice(60, None))
    forecast = dx.mort.forecast(horizon=30, n_draws=40, seed=1)
    base, years = dx.sel(year=slice(2010, 2012)), {"base_year": 2012, "to_year": 2075}
    basis = base.mort.project(SCALE, risk=forecast, **years)
    np.testing.assert_allclose(basis.point, base.mort.project(SCALE, **years))

    def variation(result):
        point, paths = (result[name].mort.life_table().qx for name in ("point", "paths"))
        return (paths / point).sel(year=[2020, 2040], age=[65, 90]).transpose("path", "sex", ...)

    np.testing.assert_allclose(variation(basis), variation(forecast))
    price = basis.mort.annuity(65, rate=0.03)
    assert ((price.lower < price.point) & (price.point < price.upper)).all()
    with pytest.raises(xmort.OptionError, match="paths"):
        base.mort.project(SCALE, risk=forecast.drop_dims("path"), **years)


def test_a_pandemic_in_the_last_years_is_reported():
    later = [array.assign_coords(year=array.year + 2021 - array.year[-1]) for array in improving()]
    with pytest.warns(xmort.DataWarning, match="2020-2021"):
        xmort.mp_scale(*later)
