"""Targets and variants for regions, and regions that are tied to a national table."""

import json

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.core.result import Result
from xmort.forecasting.refit import refit

QUIET = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
TARGET = xr.DataArray([[83.0], [78.0]], {"sex": ["female", "male"], "year": [2021]})


def e0(tables):
    return tables.mort.life_expectancy().reset_coords(drop=True)


def total(data, **options):
    return data.mort.aggregate("population", **options)


def assert_within(first, second, years):
    first, second = xr.align(first, second, join="exact")
    assert abs(first - second).max(skipna=False) < years


def assert_spread_is_kept(before, after):
    gaps = [e0(tables) - e0(tables).mean("population") for tables in (before, after)]
    assert abs(gaps[0]).max() > 1
    assert_within(*gaps, 0.2)


@pytest.fixture(scope="module")
def tables(counts):
    return xmort.from_counts(counts["deaths"], counts["exposure"])


@pytest.fixture(scope="module")
def nation(counts):
    summed = total(counts)
    return xmort.from_counts(summed["deaths"], summed["exposure"])


def test_a_national_target_moves_every_region_by_the_wholes_multipliers(regional):
    aligned, national = regional.mort.align(TARGET), total(regional).mort.align(TARGET)
    assert_within(e0(total(aligned).point), e0(national.point), 0.01)
    assert_within(e0(total(aligned).point.sel(year=[2021])), TARGET, 0.01)
    assert_within(e0(total(aligned).paths), e0(national.paths), 0.01)
    np.testing.assert_allclose(aligned.hazard_multiplier, national.hazard_multiplier)
    assert_spread_is_kept(regional.point, aligned.point)


def test_a_target_by_region_is_each_regions_own(regional):
    target = TARGET.expand_dims(population=regional.population.values)
    assert_within(e0(regional.mort.align(target).point.sel(year=[2021])), target, 1e-6)


def test_a_lazy_regional_forecast_stays_lazy_and_a_refit_is_aligned_again(
    counts, regional, options
):
    lazy = counts.chunk(population=2).mort.forecast("regional", **options)
    aligned = regional.mort.align(TARGET)
    for result, expected in [
        (lazy.mort.align(TARGET).point, aligned.point),
        (lazy.mort.variants(), regional.mort.variants()),
    ]:
        assert result.chunks is not None
        assert_within(e0(result), e0(expected), 1e-6)
    assert_within(e0(refit(Result.parse(aligned)).point), e0(aligned.point), 1e-9)


@pytest.mark.parametrize("years", [2017, [2016, 2017]])
def test_counts_are_aligned_by_their_exposures(counts, tables, years):
    target = TARGET.isel(year=0, drop=True)
    aligned = counts.sel(year=years).mort.align(target)
    assert_within(e0(total(aligned)), target, 0.01)
    assert_spread_is_kept(tables.sel(year=years), aligned)


def test_life_tables_count_equally_unless_they_are_given_weights(tables):
    last, sizes = tables.sel(year=2017), {"r03": 3, "r02": 10, "r01": 20, "r00": 60}
    with pytest.warns(xmort.DataWarning, match="count equally.*`weights`"):
        assert abs(e0(total(last.mort.align(80.0))) - 80).max() < 0.01
    weighted = last.mort.align(80.0, weights=sizes)
    assert abs(e0(total(weighted.drop_vars("weights"), weights=sizes)) - 80).max() < 0.01
    assert abs(e0(total(weighted)) - 80).max() < 0.01


def test_other_dimensions_are_each_put_on_the_target(regional, tables):
    nation = total(regional)
    scenarios = xr.concat([nation, nation.mort.adjust(qx_factor=0.8)], "scenario", data_vars="all")
    assert abs(e0(scenarios.mort.align(82).point.isel(year=-1)) - 82).max() < 1e-6
    with pytest.warns(xmort.DataWarning, match="`canton`.*same target"):
        aligned = tables.rename(population="canton").mort.align(80)
    assert abs(e0(aligned) - 80).max() < 1e-6


def test_regional_variants_add_up_to_the_wholes_percentiles(regional, tmp_path):
    xmort.save(regional.mort.variants(), tmp_path / "variants.nc")
    variants = xmort.load(tmp_path / "variants.nc").sortby("population", ascending=False)
    percentiles = e0(total(regional).paths).quantile([0.1, 0.5, 0.9], "path")
    percentiles = percentiles.rename(quantile="variant").assign_coords(variant=variants.variant)
    assert_within(e0(total(variants)), percentiles.reset_coords(drop=True), 0.02)
    assert_spread_is_kept(regional.point, variants.sortby("population"))


def test_variants_keep_their_weights_from_one_sum_to_the_next(regional, counts):
    variants, sizes = regional.mort.variants(), counts.exposure.sel(year=2017, drop=True)
    groups = {"near": ["r00", "r03"], "far": ["r01", "r02"]}
    everyone = total(variants, groups=groups).mort.aggregate(["population", "sex"])
    bare = variants.drop_vars("weights").mort.aggregate(["population", "sex"], weights=sizes)
    assert_within(e0(everyone), e0(bare), 1e-4)


@QUIET
def test_populations_that_were_forecast_apart_keep_their_own_percentiles(counts, options):
    apart = counts.mort.forecast(**options)
    median = e0(apart.paths).median("path")
    assert_within(e0(apart.mort.variants().sel(variant="medium")), median, 1e-6)


@QUIET
@pytest.mark.parametrize("files", ["aus_states.csv.gz", "aus-abridged", "us-states"])
def test_real_states_add_up_to_a_target_and_to_variants(shared, files):
    read = xmort.read if files == "us-states" else xmort.read_counts
    data = read(shared / "data/regions" / files).sel(sex=["female", "male"])
    fc = data.mort.forecast("regional", horizon=40, n_draws=30, seed=1)
    for target in (80, 92):
        aligned = total(fc.mort.align({2050: target})).point.sel(year=2050)
        assert abs(e0(aligned) - target).max() < 0.01
    assert_within(e0(total(fc.mort.variants())), e0(total(fc).mort.variants()), 0.02)


def test_life_tables_add_up_to_their_nation_and_keep_their_levels(
    tables, nation, regional, options
):
    national = nation.mort.forecast(**options)
    with pytest.warns(xmort.DataWarning, match="equally"):
        tied = tables.mort.forecast(xmort.RegionalModel(whole=nation), **options)
    assert_within(e0(total(tied).point), e0(national.point), 1e-6)
    assert_within(e0(total(tied).paths), e0(national.paths), 1e-6)
    # The counts know the true weights. Equal ones put the nation 0.8 years out.
    assert_within(e0(tied.point).mean("population"), e0(regional.point).mean("population"), 0.15)
    with pytest.warns(xmort.DataWarning, match="count equally"):
        assert abs(e0(total(tables)) - e0(nation)).mean() > 0.5


@pytest.mark.parametrize("model", ["auto", "lee-carter-poisson"])
def test_the_regions_own_sum_as_the_whole_changes_nothing(counts, model):
    whole = total(counts).isel(sex=[1, 0]).expand_dims(country=["all"])
    tied, summed = (
        counts.mort.forecast(xmort.RegionalModel(model=model, whole=each), horizon=3, levels=())
        for each in (whole, None)
    )
    assert_within(e0(tied.point), e0(summed.point), 1e-4)


@QUIET
def test_a_tied_forecast_is_saved_refitted_and_backtested(tables, nation, options, tmp_path):
    model = xmort.RegionalModel(whole=nation)
    tied = tables.mort.forecast(model, **options)
    tied.mort.save(tmp_path / "tied.nc")
    saved = xmort.load(tmp_path / "tied.nc")
    assert_within(e0(refit(Result.parse(saved)).paths), e0(tied.paths), 1e-9)
    lazy = tables.chunk(population=1).mort.forecast(json.loads(saved.attrs["model"]), **options)
    assert_within(e0(lazy.point), e0(tied.point), 1e-9)

    tested = tables.mort.backtest(model, origins=[2013], horizon=2, levels=())
    early = [each.sel(year=slice(None, 2013)) for each in (tables, nation)]
    then = early[0].mort.forecast(xmort.RegionalModel(whole=early[1]), horizon=2, levels=())
    np.testing.assert_allclose(tested.point.squeeze(), then.point, atol=1e-9)


def test_a_finer_and_longer_whole_is_cut_to_the_regions(counts, usa):
    men = counts.sel(sex="male", population=["r02"])
    tied = men.mort.forecast(xmort.RegionalModel(whole=usa), horizon=3, levels=())
    alone = usa.sel(sex="male", year=counts.year).mort.close(90).mort.forecast(horizon=3, levels=())
    assert_within(e0(tied.point.squeeze("population")), e0(alone.point), 1e-4)


def test_regions_that_are_not_the_whole_get_a_warning(counts, nation):
    poorer = counts.sel(population=["r01", "r03"])
    with pytest.warns(xmort.DataWarning, match="differ from `whole` by [12].* years"):
        poorer.mort.forecast(xmort.RegionalModel(whole=nation), horizon=1, levels=())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda whole: whole.sel(sex="male"), "lacks.*female"),
        (lambda whole: whole.sel(year=slice(None, 2015)), "end in 2017"),
        (lambda whole: whole.mort.close(85), "ages 86-90"),
        (lambda whole: whole.expand_dims(country=["a", "b"]), "`country`"),
        (lambda whole: whole.mort.life_table().mx, "mx"),
        (lambda whole: whole.mort.forecast(horizon=2, levels=()), "observed life table"),
        (lambda whole: "usa.csv", "life table or counts"),
    ],
)
def test_a_whole_that_does_not_match_is_refused(counts, nation, change, message):
    with pytest.raises(xmort.XmortError, match=f"`whole`.*{message}"):
        counts.mort.forecast(xmort.RegionalModel(whole=change(nation)), horizon=1, levels=())


def test_variants_of_a_nation_keep_the_sizes_of_its_sexes(counts, regional, mean_rates):
    variants = total(regional).mort.variants()
    exposure = counts["exposure"].isel(year=-1, drop=True).sum("population")
    rates = variants.mort.aggregate("sex").mort.life_table()["mx"]
    np.testing.assert_allclose(rates, mean_rates(variants, exposure, "sex").transpose(*rates.dims))


def test_a_target_and_variants_heed_projected_weights(regional, mean_rates):
    labels = {"year": [2017, 2020], "population": regional["population"].values}
    weights = xr.DataArray([[6.0, 2, 1, 1], [1, 1, 1, 9]], labels)

    def in_2021(tables):
        rates = mean_rates(tables.sel(year=2021), weights.sel(year=2020, drop=True))
        return e0(xmort.from_mx(rates.drop_attrs()))

    moved = regional.mort.align(TARGET, weights=weights)
    assert_within(in_2021(moved["point"]), TARGET.sel(year=2021, drop=True), 0.01)
    with pytest.warns(xmort.DataWarning, match="projected `weights`"):
        total(moved)
    medium = regional.mort.variants(weights=weights).sel(variant="medium")
    assert_within(in_2021(medium), in_2021(regional["paths"]).median("path"), 0.02)
    assert_within(e0(total(medium).sel(year=2021)), in_2021(medium), 1e-6)


@pytest.fixture(scope="module")
def before(simulate):
    """Counts of two large regions and two small ones, and a forecast of their last years."""
    counts = simulate([6e6, 2e6, 3e4, 2e4])[0].sel(year=slice(2000, None))
    return counts, counts.sel(year=slice(2014)).mort.forecast(
        "regional", horizon=3, n_draws=40, seed=1
    )


@pytest.mark.filterwarnings("error::xmort.XmortWarning")
def test_excess_deaths_of_renamed_regions_have_the_same_bounds(before):
    expected = xmort.excess_deaths(*before, sum_over=["age", "population"])
    renamed = (data.rename(population="kraj") for data in before)
    excess = xmort.excess_deaths(*renamed, sum_over=["age", "kraj"])
    np.testing.assert_allclose(excess["lower"], expected["lower"])


def test_excess_deaths_do_not_add_up_paths_that_a_new_fit_draws_apart(before):
    renamed = (total(data).rename(sex="gender") for data in before)
    with pytest.warns(xmort.ForecastWarning, match="`gender`"):
        xmort.excess_deaths(*renamed, sum_over=["age", "gender"])


@pytest.mark.parametrize("regions", ["r00", ["r02", "r03"]])
def test_excess_deaths_of_some_regions_need_the_whole_forecast(before, regions):
    counts, forecast = before
    some = counts.sel(population=regions)
    with pytest.warns(xmort.DataWarning, match="whole forecast"):
        xmort.excess_deaths(some, forecast.sel(population=regions))
    expected = xmort.excess_deaths(counts, forecast).sel(population=regions)
    np.testing.assert_allclose(xmort.excess_deaths(some, forecast)["lower"], expected["lower"])
