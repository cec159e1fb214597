"""Life expectancy and standardised rates from counts, and abridging."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmort
from xmort.errors import no_warnings

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")
METHODS = pytest.mark.parametrize("method", [None, "chiang"])


@pytest.fixture(scope="module")
def nation(usa):
    return xmort.datasets.simulate_counts(usa.sel(year=slice(2012, None)).mort.close(100), 1e8)


@pytest.fixture(scope="module")
def men(nation):
    return nation.sel(sex="male", year=2017)


def districts(counts, person_years, number, seed=0):
    """Poisson deaths at the rates of ``counts``, in many districts of one size."""
    small = (counts * person_years / counts["exposure"].sum()).expand_dims(district=range(number))
    deaths = np.random.default_rng(seed).poisson(small["deaths"])
    return small.assign(deaths=small["deaths"].copy(data=deaths))


def small_district_intervals(counts, person_years, method):
    with no_warnings():  # a few have no death in the open group
        return districts(counts, person_years, 3000).mort.life_expectancy(levels=95, method=method)


def test_chiangs_method_gives_englands_values(shared):
    phe = pd.read_csv(shared / "reference/phe_life_expectancy.csv", index_col="age").to_xarray()
    counts = phe[["deaths", "exposure"]]
    years = counts.mort.life_expectancy(phe["age"].values, levels=95, method="chiang").sel(level=95)
    for ours, theirs in {"point": "ex", "lower": "lower95", "upper": "upper95"}.items():
        # The reference rounds the normal quantile to 1.96.
        assert_allclose(years[ours], phe[theirs], atol=1e-5)


def test_the_standardised_rate_gives_englands_values(shared):
    rows = pd.read_csv(shared / "reference/phe_dsr_input.csv")
    rows["age"] = 5 * rows.groupby("area").cumcount()
    counts = rows.set_index(["area", "age"])[["deaths", "exposure"]].to_xarray()
    with pytest.warns(xmort.DataWarning, match="fewer than 10 deaths.*testdata_tiny") as caught:
        rates = 1e5 * counts.mort.standardised_rate(levels=[95, 99.8])
    assert len(caught) == 1
    phe = pd.read_csv(shared / "reference/phe_dsr_expected.csv")
    assert_allclose(rates["point"], phe["value"], atol=1e-6)
    for bound in ("lower", "upper"):
        assert_allclose(rates[bound].T, phe[[f"{bound}95_0cl", f"{bound}99_8cl"]], atol=1e-6)


@METHODS
@pytest.mark.parametrize("person_years", [5_000, 25_000])
@pytest.mark.parametrize("grouped", [True, False], ids=["abridged", "single ages"])
def test_intervals_cover_the_truth_in_small_districts(men, method, person_years, grouped):
    counts = men.mort.abridge(90) if grouped else men
    truth = counts.mort.life_expectancy(method=method)
    years = small_district_intervals(counts, person_years, method)
    years = years.dropna("district")
    assert years.sizes["district"] > 2950
    assert 0.93 <= ((years["lower"] < truth) & (truth < years["upper"])).mean() <= 0.97


def test_intervals_of_rates_cover_the_truth(men):
    truth = men.mort.standardised_rate()
    rates = districts(men, 25_000, 3000).mort.standardised_rate(levels=95)
    assert 0.935 <= ((rates["lower"] < truth) & (truth < rates["upper"])).mean() <= 0.965


@METHODS
@pytest.mark.parametrize("lazy", [False, True])
def test_too_few_people_or_deaths_give_nan_and_one_warning(men, method, lazy, no_compute):
    counts = districts(men.mort.abridge(90), 50_000, 4)
    counts = counts * xr.DataArray([1, 0.01, 1, 1], dims="district")
    counts["deaths"] = counts["deaths"].where(counts["district"] != 2, 0)
    with pytest.warns(xmort.DataWarning, match="district=1; district=2\\.") as caught:  # noqa: PT031
        with no_compute():
            data = counts.chunk(district=1) if lazy else counts
            years = data.mort.life_expectancy([0, 65], levels=95, method=method)
        years = years.compute()
    assert len(caught) == 1
    assert years.to_dataarray().isnull().sum("district").values.ravel().tolist() == [2] * 6
    alone = counts.sel(district=3).mort.life_expectancy([0, 65], levels=95, method=method)
    xr.testing.assert_allclose(years.sel(district=3), alone)


def test_the_interval_on_xmorts_table_is_around_its_life_expectancy(nation):
    years = nation.mort.life_expectancy([0, 65], levels=[80, 95])
    xr.testing.assert_allclose(years["point"], nation.mort.life_expectancy([0, 65]))
    chiang = nation.mort.life_expectancy([0, 65], levels=[80, 95], method="chiang")
    assert_allclose(years["upper"] - years["lower"], chiang["upper"] - chiang["lower"], rtol=0.03)


def test_ages_that_were_cut_off_do_not_widen_the_interval_much(men):
    whole, cut = (c.mort.life_expectancy(levels=95) for c in (men, men.sel(age=slice(89))))
    assert (cut["upper"] - cut["lower"]) < 2 * (whole["upper"] - whole["lower"])


def test_pooled_years_are_sums_labelled_by_the_middle_year(nation):
    summed = nation.sel(year=[2013, 2014, 2015]).sum("year")
    for figure in (xmort.life_expectancy, xmort.standardised_rate):
        pooled = figure(nation, levels=95, pool_years=3)
        assert pooled["year"].values.tolist() == [2013, 2014, 2015, 2016]
        xr.testing.assert_allclose(pooled.sel(year=2014, drop=True), figure(summed, levels=95))
    with pytest.raises(xmort.OptionError, match="3 years in a row"):
        nation.sel(year=[2012, 2014, 2015]).mort.life_expectancy(pool_years=3)


def test_a_population_that_is_its_own_standard_has_its_crude_rate(men):
    for counts in (men, men.sel(age=slice(74)), men.sel(age=slice(65, None))):
        crude = counts["deaths"].sum() / counts["exposure"].sum()
        assert_allclose(counts.mort.standardised_rate(men["exposure"]), crude)
        assert_allclose(men.mort.standardised_rate(counts["exposure"]), crude)


def test_a_table_and_a_forecast_have_the_rates_of_their_counts(usa, nation):
    table = usa.sel(year=slice(2012, None))
    assert_allclose(table.mort.standardised_rate(), nation.mort.standardised_rate(), rtol=5e-3)
    forecast = usa.mort.forecast(horizon=2, n_draws=21, seed=1)
    rates = forecast.mort.standardised_rate(levels=90).sel(level=90)
    assert_allclose(
        rates["upper"], forecast["paths"].mort.standardised_rate().quantile(0.95, "path")
    )


def test_abridging_keeps_survival_and_the_numbers_of_deaths(usa, nation):
    abridged = usa.mort.abridge(100)
    assert abridged["age"].values.tolist() == [0, 1, *range(5, 105, 5)]
    alive = usa.mort.life_table()["lx"].sel(age=abridged["age"].values)
    assert_allclose(abridged.mort.life_table()["lx"], alive)
    lived = usa.mort.life_table()["Lx"]
    ratio = lived.sel(age=slice(70, 74)).sum("age") / lived.sel(age=slice(65, 69)).sum("age")
    # An abridged table estimates the years lived within each group.
    assert_allclose(abridged.mort.survival_ratios().sel(age=65), ratio, rtol=2e-3)
    xr.testing.assert_allclose(
        nation.mort.abridge(85).sum("age"), nation.sum("age").reset_coords(drop=True)
    )


def test_counts_that_were_cut_short_are_told_the_most_that_it_adds(usa):
    table = xmort.datasets.usa().sel(sex="female", year=slice(1900, None, 4))
    cut = xmort.datasets.simulate_counts(table, 1e9).sel(age=slice(55, 89))
    with pytest.warns(xmort.DataWarning, match="adds up to") as caught:
        too_high = cut.drop_vars("age_width").mort.life_expectancy(55)
    stated = float(str(caught[0].message).split("adds up to ")[1].split()[0])
    assert stated == pytest.approx((too_high - cut.mort.life_expectancy(55)).max().item(), abs=0.1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda table, _: table.mort.life_expectancy(levels=95), "needs counts"),
        (lambda table, _: table.mort.life_expectancy(method="chiang"), "apply to counts"),
        (lambda _, c: c.mort.life_expectancy(method="sullivan"), "chiang"),
        (lambda _, c: c.mort.life_expectancy(levels=0.95), "percentages"),
        (lambda _, c: c.sel(age=slice(89)).mort.life_expectancy(method="chiang"), "open age group"),
        (lambda _, c: (-c).mort.life_expectancy(method="chiang"), "negative"),
        (lambda _, c: (-c).mort.standardised_rate(), "negative"),
        (lambda _, c: c.sel(age=slice(62, None)).mort.standardised_rate(), "standard's groups"),
        (lambda _, c: c.mort.standardised_rate([1, 2]), "weights"),
        (lambda _, c: c.mort.abridge(87), "multiple of 5"),
    ],
)
def test_what_makes_no_sense_is_refused(usa, men, call, cause):
    with pytest.raises(xmort.XmortError, match=cause):
        call(usa, men)


@pytest.mark.study
@METHODS
@pytest.mark.parametrize(("code", "sex"), [("GBR_NP", "male"), ("JPN", "female")])
def test_intervals_cover_the_truth_at_real_rates_and_ages(shared, method, code, sex):
    files = sorted((shared / "data/counts").glob(f"{code}.*"))
    single = xmort.read_counts(*files).sel(sex=sex, year=2019)
    cases = [(single.mort.abridge(90), 5_000), (single.mort.abridge(90), 25_000), (single, 25_000)]
    for counts, person_years in cases:
        truth = counts.mort.life_expectancy(method=method)
        years = small_district_intervals(counts, person_years, method)
        assert ((years["lower"] < truth) & (truth < years["upper"])).mean() >= 0.93


@pytest.mark.parametrize("figure", [xmort.life_expectancy, xmort.standardised_rate])
@pytest.mark.parametrize("chunks", [None, {"year": 5}])
def test_an_incomplete_last_year_is_reported(usa, figure, chunks):
    whole = xmort.datasets.simulate_counts(usa.sel(year=slice(2000, None)).mort.close(100), 1e7)
    lacking = (whole.year == 2017) & (whole.sex == "male")
    short = whole.assign(deaths=whole.deaths * xr.where(lacking, 0.75, 1))
    short = short.chunk(chunks) if chunks else short
    with pytest.warns(xmort.DataWarning, match=r"2017, looks incomplete \(sex=male\)"):
        figure(short, levels=95).compute()
    figure(short.sel(year=slice(None, 2016))).compute()
    figure(whole)
