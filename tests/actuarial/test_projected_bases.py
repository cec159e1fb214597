import numpy as np
import pytest
import xarray as xr

import xmort
from xmort import ForecastWarning, OptionError

pytestmark = pytest.mark.filterwarnings("ignore:Years that look like shocks")
OLD = {"age": slice(60, 89)}


@pytest.fixture(scope="module")
def base(usa):
    return usa.sel(year=2012, drop=True).mort.close(105)


@pytest.fixture(scope="module")
def steady(base):
    """A population in which every q falls by 1.5% a year."""
    return base.mort.project(0.015, base_year=1990, to_year=2021)


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast(horizon=30, n_draws=100, seed=1)


def qx(table):
    return table.mort.life_table()["qx"]


def raised(table, factors):
    by_year = xr.DataArray(list(factors.values()), {"year": list(factors)})
    factor = by_year.reindex(year=table["year"], fill_value=1)
    return xmort.from_qx(qx(table).where(table["age"] == 105, qx(table) * factor))


def level_in_2045(base, data, base_year, model="auto", **options):
    forecast = data.mort.forecast(model, horizon=30, levels=(), **options)
    basis = base.mort.project(forecast, base_year=base_year, to_year=2045)
    return qx(basis["point"].sel(year=2045)).sel(OLD)


def test_a_scale_compounds_and_its_ends_continue(base):
    rates = [[0.5, 0.5], [0.01, 0.03], [-0.02, 0.04]]
    scale = xr.DataArray(rates, {"year": [2012, 2013, 2014], "age": [60, 80]})
    with pytest.warns(xmort.DataWarning, match="write 0.015"):
        base.mort.project(0.15, base_year=2012, to_year=2013)
    ratio = qx(base.mort.project(scale, base_year=2012, to_year=2016)) / qx(base)
    ratio = ratio.sel(sex="male")
    np.testing.assert_allclose(ratio.sel(age=20), [1, 0.99, *(0.99 * 1.02 ** np.arange(1, 4))])
    np.testing.assert_allclose(ratio.sel(year=2014, age=[70, 100]), [0.98 * 0.99, 0.97 * 0.96])
    assert (ratio.sel(age=105) == 1).all()


def test_flat_rates_by_sex_or_by_age(base):
    def ratio(rates):
        return qx(base.mort.project(rates, base_year=2012, to_year=2022))[:, -1] / qx(base)

    np.testing.assert_allclose(
        ratio({"male": 0.02, "female": 0.01}).sel(age=65), [0.99**10, 0.98**10]
    )
    np.testing.assert_allclose(ratio({80: 0.02, 100: 0})[0, [50, 90]], [0.98**10, 0.99**10])


def test_by_default_every_age_can_be_priced(base):
    basis = base.mort.project(0.01, base_year=2012)
    assert basis.mort.annuity([0, 105], rate=0.03, year=2030).notnull().all()


def test_each_path_moves_the_basis_as_it_moves_the_forecast(base, forecast):
    basis = base.mort.project(forecast, base_year=2012, to_year=2047)
    own, moved = (qx(each["paths"]) / qx(each["point"]) for each in (forecast, basis))
    own, moved = own.sel(OLD), moved.sel(OLD)
    np.testing.assert_allclose(moved.sel(year=own["year"]).transpose(*own.dims), own)
    np.testing.assert_allclose(moved.sel(year=slice(2017)), 1)
    own, moved = (qx(e["point"].sel(year=[2018, 2047])).sel(OLD) for e in (forecast, basis))
    np.testing.assert_allclose(moved[:, 1] / moved[:, 0], own[:, 1] / own[:, 0])


def test_after_the_horizon_paths_spread_as_a_random_walk_does(base, forecast):
    basis = base.mort.project(forecast, base_year=2012, to_year=2100)
    spread = np.log(qx(basis["paths"].sel(year=[2045, 2100])).sel(age=65)).std("path")
    np.testing.assert_allclose(spread[:, 1] / spread[:, 0], np.sqrt(83 / 28), rtol=0.1)


@pytest.mark.parametrize(("base_year", "year"), [(2012, 2047), (2025, 2025)])
def test_a_pandemic_on_a_path_does_not_last(base, forecast, base_year, year):
    point = forecast["point"].mort.close(105).reset_coords(drop=True)
    paths = raised(point, {year: 1.2}).expand_dims(path=[0])
    future = forecast.drop_dims(["path", "level"]).mort.close(105).assign(paths=paths)
    basis = base.mort.project(future, base_year=base_year, to_year=2060)
    ratio = (qx(basis["paths"]) / qx(basis["point"])).sel(OLD)
    np.testing.assert_allclose(ratio.sel(year=[base_year, 2040, 2060]), 1)


def test_observed_improvements_are_recovered(steady):
    scale = steady.mort.forecast(horizon=2, levels=()).mort.improvement_scale()
    np.testing.assert_allclose(scale.sel(year=slice(2021)), 0.015, rtol=1e-6)


@pytest.mark.parametrize(("base_year", "last_year"), [(2012, 2021), (2020, 2020)])
def test_a_pandemic_at_the_end_leaves_only_what_the_forecast_keeps(
    base, steady, base_year, last_year
):
    calm, hit = (
        t.sel(year=slice(last_year)) for t in (steady, raised(steady, {2020: 1.2, 2021: 1.2}))
    )
    ratio = level_in_2045(base, hit, base_year) / level_in_2045(base, calm, base_year)
    own, usual = (
        t.mort.forecast(horizon=30, levels=())["point"].sel(year=2045) for t in (hit, calm)
    )
    np.testing.assert_allclose(ratio, (qx(own) / qx(usual)).sel(OLD), rtol=0.005)
    np.testing.assert_allclose(ratio, 1, atol=0.03)


def test_a_pandemic_in_the_base_year_is_not_taken_for_an_improvement(base, steady):
    hit = raised(steady, {2010: 1.2})
    ratio = level_in_2045(base, hit, 2010) / level_in_2045(base, steady, 2010)
    np.testing.assert_allclose(ratio, 1, atol=0.002)


def test_a_model_that_kept_a_pandemic_gets_a_warning(base, steady):
    hit = raised(steady, {2021: 1.2})
    with pytest.warns(ForecastWarning, match='shock of 2021 as ordinary.*outliers="auto"'):
        level_in_2045(base, hit, 2012, "lee-carter")
    repaired = level_in_2045(base, hit, 2012, "lee-carter", outliers="auto")
    np.testing.assert_allclose(
        repaired, level_in_2045(base, steady, 2012, "lee-carter"), rtol=0.005
    )


def test_the_base_years_noise_is_not_carried_on(base, steady):
    noisy = xmort.from_counts(**xmort.datasets.simulate_counts(steady, 300_000))
    raw = np.log((qx(noisy) / qx(steady)).sel(OLD).sel(year=2012))
    kept = np.log(level_in_2045(base, noisy, 2012) / level_in_2045(base, noisy, 2008))
    assert kept.std() < raw.std() / 8


def test_a_small_populations_noise_is_not_taken_for_a_shocks_excess(read_hmd):
    forecast = read_hmd("ISL").sel(year=slice(1980, 2022)).mort.forecast(horizon=30, levels=())
    assert (forecast["year_weight"].sel(training_year=2022) < 1).all()
    assert abs(forecast.mort.improvement_scale().sel(age=slice(1, 15))).max() < 0.5


def test_a_lazy_forecast_stays_lazy(base, usa, no_compute):
    options = {"horizon": 30, "n_draws": 5, "seed": 1}
    forecast = usa.mort.forecast(**options)
    with no_compute():
        lazy = base.mort.project(forecast.chunk(sex=1), base_year=2012, to_year=2050)
    eager = base.mort.project(forecast, base_year=2012, to_year=2050)
    xr.testing.assert_allclose(lazy["paths"].compute(), eager["paths"])


def test_a_short_forecast_gets_a_warning(base, usa):
    with pytest.warns(ForecastWarning, match="ends in 2022"):
        base.mort.project(usa.mort.forecast(horizon=5, levels=()), base_year=2012)


def test_a_blend_of_the_sexes_is_told_how_to_take_their_improvements(base, forecast):
    blend = base.isel(sex=[0]).assign_coords(sex=["total"])
    with pytest.raises(OptionError, match=r"squeeze\(\).drop_vars\('sex'\)"):
        blend.mort.project(forecast, base_year=2012)
    basis = blend.squeeze().drop_vars("sex").mort.project(forecast, base_year=2012, to_year=2020)
    assert basis["sex"].values.tolist() == ["female", "male"]


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
def test_a_base_year_before_one_populations_data_is_refused(base, usa):
    both = xr.concat([usa, usa.where(usa["year"] >= 2000)], "population")
    forecast = both.mort.forecast(horizon=30, levels=())
    with pytest.raises(OptionError, match="start in 2001"):
        base.mort.project(forecast, base_year=1990)


def test_what_cannot_be_projected_is_refused(base, forecast):
    for improvements, options, message in [
        (1.5, {"base_year": 2012}, "for 1.5% a year, write 0.015"),
        (0.01, {}, "with `base_year`"),
        (0.01, {"base_year": 2012, "to_year": 50}, "calendar years"),
        (forecast, {"base_year": 1970}, "start in 1981"),
        (forecast["point"], {"base_year": 2012}, "not rates of improvement"),
    ]:
        with pytest.raises(OptionError, match=message):
            base.mort.project(improvements, **options)


def test_a_short_basis_is_told_how_far_to_project(base, forecast):
    def price(to_year):
        basis = base.mort.project(forecast, base_year=2012, to_year=to_year)
        return basis.mort.annuity(65, 10, rate=0.03, year=2020)

    with pytest.raises(OptionError, match="to_year=2029 "):
        price(2025)
    assert price(2029)["point"].notnull().all()


def test_a_cohort_is_not_improved_twice(usa):
    cohort = usa.mort.close(100).mort.project(0.01, base_year=2017).mort.cohort(1950)
    with pytest.raises(OptionError, match="cohort's table"):
        cohort.mort.project(0.01, base_year=2017)


def test_the_slow_recovery_of_an_aligned_forecast_is_no_improvement(base, steady):
    shocked = raised(steady, {2020: 1.25, 2021: 1.25}).mort.forecast(horizon=40, levels=())
    aligned = shocked.mort.align(shocked["point"].mort.life_expectancy().sel(year=[2060]))
    basis = steady.sel(year=2015).mort.project(aligned, to_year=2060)
    ratio = (qx(basis["point"]) / qx(aligned["point"])).sel(year=2060, **OLD)
    np.testing.assert_allclose(ratio, 1, atol=0.02)
