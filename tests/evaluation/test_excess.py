"""Excess deaths against an earlier forecast."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import poisson

import xmort
from xmort.evaluation.excess import _poisson_quantiles

CALM = xmort.TrendModel(future_shock_rate=0)
DRAWS = {"horizon": 3, "n_draws": 400, "seed": 1}


@pytest.fixture(scope="module")
def counts(usa):
    return xmort.datasets.simulate_counts(usa.mort.close(100), 2e6).drop_vars("open_factor")


@pytest.fixture(scope="module")
def baseline(counts):
    return counts.sel(year=slice(2014)).mort.forecast(CALM, **DRAWS)


def read_counts(shared, code):
    return xmort.read_counts(*sorted((shared / "data/counts").glob(f"{code}.*")))


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
def test_excess_is_observed_less_exposure_times_the_forecast_rate(counts, baseline):
    with_total = xr.concat([counts, counts.mort.aggregate("sex")], "sex")
    excess = with_total.mort.excess_deaths(baseline, sum_over=["age", "sex"])
    expected = (counts["exposure"] * baseline["point"].mort.life_table()["mx"]).sum(["age", "sex"])
    assert_allclose(excess["expected"], expected)
    assert_allclose(excess["excess"], counts["deaths"].sum(["age", "sex"]) - expected)


@pytest.mark.parametrize("dims", [["age"], ["age", "sex", "year"]])
def test_the_bounds_are_those_of_sums_on_paths_with_chance(counts, baseline, dims):
    excess = counts.mort.excess_deaths(baseline, sum_over=dims, levels=80).sel(level=80)
    means = (counts["exposure"] * baseline["paths"].mort.life_table()["mx"]).sum(dims)
    means = means.transpose(..., "path")
    draws = np.random.default_rng(0).poisson(np.repeat(means.values, 50, axis=-1))
    high, low = np.quantile(draws, [0.9, 0.1], axis=-1)
    for bound, limit in (("lower", high), ("upper", low)):
        assert np.all(abs(excess[bound] - (excess["observed"] - limit)) < 0.05 * (high - low))


@pytest.mark.parametrize("mean", [0.5, 7, 25, 3000])
def test_chance_alone_gives_poisson_quantiles(mean):
    shares = np.array([0.025, 0.975])
    quantiles = _poisson_quantiles(np.full(2000, float(mean)), probabilities=shares)
    assert_allclose(quantiles, poisson.ppf(shares, mean), atol=1)


def test_a_baseline_is_rid_of_future_shocks(counts, baseline):
    usual = counts.sel(year=slice(2014)).mort.forecast(**DRAWS)
    expected = counts.mort.excess_deaths(baseline)
    xr.testing.assert_allclose(counts.mort.excess_deaths(usual), expected, rtol=1e-6)
    backwards = usual.isel(sex=[1, 0], year=[2, 1])
    xr.testing.assert_allclose(counts.mort.excess_deaths(backwards), expected.isel(year=[1, 2]))
    with pytest.warns(xmort.ForecastWarning, match="future_shock_rate=0"):
        counts.mort.excess_deaths(usual.drop_vars(["training", "deaths", "exposure"]))


def test_chunked_and_grouped_counts_give_the_same(counts, baseline, no_compute):
    expected = counts.mort.excess_deaths(baseline)
    with no_compute():
        lazy = counts.chunk(sex=1, age=30).mort.excess_deaths(baseline)
    xr.testing.assert_allclose(lazy.compute(), expected)
    grouped = counts.mort.abridge(90).mort.excess_deaths(baseline)
    # Within a group, the baseline weights ages by its own person-years.
    assert_allclose(grouped["expected"], expected["expected"], rtol=5e-3)


def test_regions_that_were_simulated_apart_have_no_interval_for_their_sum(counts):
    regions = xr.concat([counts, counts], "population").assign_coords(population=["A", "B"])
    apart = regions.sel(year=slice(2014)).mort.forecast(CALM, horizon=1, n_draws=10)
    with pytest.warns(xmort.ForecastWarning, match="not simulated together"):
        excess = regions.mort.excess_deaths(apart, sum_over=["age", "population"])
    assert list(excess) == ["observed", "expected", "excess"]


def test_what_does_not_match_is_refused(counts, baseline):
    for data, cause in [
        (counts.sel(year=slice(2014)), "none of the baseline's years"),
        (counts.assign_coords(cause="Neoplasms"), "same causes"),
        (baseline, "must be deaths and exposures"),
    ]:
        with pytest.raises(xmort.OptionError, match=cause):
            data.mort.excess_deaths(baseline)


def test_the_pandemic_in_the_united_states(shared):
    counts = read_counts(shared, "USA").sel(year=slice(1970, 2021))
    baseline = counts.sel(year=slice(2019)).mort.forecast(horizon=2, seed=1)
    excess = counts.mort.excess_deaths(baseline, sum_over=["age", "sex", "year"], levels=95)
    assert excess["excess"] == pytest.approx(1.08e6, rel=0.03)
    assert 8e5 < excess["lower"] < excess["upper"] < 1.4e6


@pytest.mark.study
@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
def test_intervals_hold_zero_in_ordinary_years_as_often_as_they_claim(shared):
    holds = []
    for file in sorted((shared / "data/counts").glob("*.Deaths*")):
        counts = read_counts(shared, file.name.split(".")[0]).sel(sex=["female", "male"])
        for origin in range(1995, 2017, 3):
            baseline = counts.sel(year=slice(1960, origin)).mort.forecast(CALM, **DRAWS)
            excess = counts.mort.excess_deaths(baseline, sum_over=["age", "sex"])
            holds.append(((excess["lower"] <= 0) & (excess["upper"] >= 0)).values)
    shares = np.mean(holds, axis=(0, 2))
    assert_allclose(shares, [0.8, 0.95], atol=0.06)


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
@pytest.mark.parametrize("open_age", [85, 90])
def test_wide_age_groups_expect_the_deaths_of_single_ages(shared, open_age, no_compute):
    """Japan's old are far younger than its life table's, which would expect up to 6% more."""
    japan = read_counts(shared, "JPN").sel(year=slice(1995, 2022), sex=["male", "female"])
    baseline = japan.sel(year=slice(2019)).mort.forecast(CALM, outliers="keep", **DRAWS)
    single = japan.mort.excess_deaths(baseline)
    grouped = japan.mort.abridge(open_age).mort.excess_deaths(baseline)
    assert_allclose(grouped["expected"], single["expected"], rtol=3e-3)
    assert (abs(grouped["lower"] - single["lower"]) < 4e-3 * single["expected"]).all()
    one = japan.mort.abridge(open_age).sel(sex="female", year=[2022])
    with no_compute():
        lazy = one.mort.excess_deaths(baseline.chunk(sex=1))
    assert_allclose(lazy["expected"], grouped["expected"].sel(sex="female", year=[2022]))


def test_a_baseline_that_is_pooled_without_exposures_is_warned_of(counts, baseline):
    for pooled in (baseline["point"], baseline.mort.abridge(90), baseline.mort.close(85)):
        with pytest.warns(xmort.ForecastWarning, match="too high"):
            counts.mort.abridge(90).mort.excess_deaths(pooled)


def test_a_missing_count_is_reported(counts, baseline):
    gap = (counts["year"] == 2016) & (counts["age"] == 80) & (counts["sex"] == "male")
    with pytest.warns(xmort.DataWarning, match="NaN.*sex=male.*2016"):
        counts.where(~gap).mort.excess_deaths(baseline)


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
def test_counts_labelled_all_causes_match_a_plain_baseline(counts, baseline):
    excess = counts.assign_coords(cause="All causes").mort.excess_deaths(baseline)
    assert_allclose(excess["excess"], counts.mort.excess_deaths(baseline)["excess"])


def test_each_variant_is_set_against_the_same_observations(counts, baseline):
    variants = baseline.mort.variants()
    for against in (counts.mort.excess_deaths, lambda fc: xmort.score_forecast(fc, counts)):
        high = against(variants).sel(variant="high").reset_coords(drop=True)
        alone = against(variants.sel(variant="high")).reset_coords(drop=True)
        xr.testing.assert_allclose(high, alone, check_dim_order=False)
    changes = xmort.compare_forecasts(variants, baseline, term=1)
    assert changes.sizes["variant"] == 3


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("abridged", [False, True])
def test_counts_that_were_cut_without_their_widths_are_warned_of(
    counts, baseline, abridged, chunked
):
    cut = (counts.mort.abridge() if abridged else counts).sel(age=slice(74))
    cut = cut.chunk(age=10) if chunked else cut
    for figures in (
        lambda c: c.mort.standardised_rate(),
        lambda c: c.mort.excess_deaths(baseline),
        lambda c: c.mort.life_expectancy(method="chiang"),
    ):
        with pytest.warns(xmort.DataWarning, match="age_width"):
            figures(cut.drop_vars("age_width", errors="ignore")).compute()


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
@pytest.mark.parametrize("open_age", [50, 70, 75, 85])
def test_a_true_open_group_is_not_taken_for_a_cut(shared, open_age):
    sweden = read_counts(shared, "SWE").mort.abridge(open_age)
    for year in (1800, 1900, 2020):
        sweden.sel(year=year).mort.standardised_rate()


def test_figures_are_saved_and_loaded(counts, baseline, tmp_path):
    for figures in (counts.mort.excess_deaths(baseline), counts.mort.life_expectancy(levels=95)):
        xmort.save(figures, tmp_path / "figures.nc")
        xr.testing.assert_identical(xmort.load(tmp_path / "figures.nc"), figures)


def test_a_baseline_fitted_to_some_ages_pools_the_rest_by_its_table(counts):
    widths = ("age", np.ones(35))
    some = counts.sel(age=slice(55, 89), year=slice(2014)).assign_coords(age_width=widths)
    baseline = some.mort.forecast(CALM, horizon=3, levels=())
    grouped = counts.mort.abridge(85).sel(age=slice(55, None))
    with pytest.warns(xmort.ForecastWarning, match="too high"):
        expected = grouped.mort.excess_deaths(baseline)["expected"]
    assert_allclose(expected, grouped["deaths"].sum("age").sel(year=slice(2015, None)), rtol=0.05)


def test_a_baseline_that_lost_its_last_observed_years_keeps_its_own_paths(counts):
    baseline = counts.sel(year=slice(2014)).mort.forecast(horizon=2, n_draws=20, seed=1)
    with pytest.warns(xmort.ForecastWarning, match="future shocks"):
        counts.mort.excess_deaths(baseline.isel(training_year=slice(10)))
