"""Totals and groups of counts, life tables, forecasts and backtests."""

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.errors import DataWarning, ForecastWarning, OptionError
from xmort.forecasting.aggregate import aggregate

GROUPS = {"west": ["r00", "r02"], "east": ["r01", "r03"]}


def rates(table):
    return table.mort.life_table()["mx"]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual.transpose(*expected.dims), expected, rtol=1e-9, atol=1e-13)


@pytest.fixture(scope="module")
def tables(counts):
    return xmort.from_counts(counts["deaths"], counts["exposure"])


@pytest.fixture(scope="module")
def separate(counts, options):
    return xmort.forecast(counts, outliers="keep", **options)


def test_counts_are_summed(counts):
    xr.testing.assert_allclose(aggregate(counts), counts.sum("population"))
    both = aggregate(counts, ["population", "sex"])
    xr.testing.assert_allclose(both, counts.sum(["population", "sex"]).assign_coords(sex="total"))


@pytest.mark.parametrize(
    "groups", [GROUPS, {"r00": "west", "r01": "east", "r02": "west", "r03": "east"}, "side"]
)
def test_groups_can_be_given_three_ways(counts, groups):
    counts = counts.assign_coords(side=("population", ["west", "east"] * 2))
    expected = counts.groupby("side").sum().rename(side="population").sel(population=list(GROUPS))
    xr.testing.assert_allclose(aggregate(counts, "population", groups), expected)


def test_life_tables_take_each_years_weights(counts, tables, mean_rates):
    total = aggregate(tables, weights=counts["exposure"])
    assert_close(rates(total), mean_rates(tables, counts["exposure"]))
    with pytest.warns(DataWarning, match="count equally"):
        assert_close(rates(aggregate(tables)), rates(tables).mean("population"))


def test_weights_by_other_ages_are_pooled_or_spread(counts, tables):
    exposure = counts["exposure"].isel(year=-1, drop=True)
    pooled = exposure.sel(age=slice(85)).where(lambda e: e.age < 85, exposure[..., 85:].sum("age"))
    short = tables.mort.close(85)
    assert_close(aggregate(short, weights=exposure), aggregate(short, weights=pooled))
    coarse = exposure.isel(age=slice(None, None, 10))
    spread = coarse.reindex(age=tables["age"].values, method="ffill")
    assert_close(aggregate(tables, weights=coarse), aggregate(tables, weights=spread))


@pytest.mark.parametrize("dim", ["population", "sex"])
def test_a_forecast_is_added_up_on_each_path(counts, regional, mean_rates, dim):
    total = aggregate(regional, dim)
    weights = counts["exposure"].isel(year=-1, drop=True)
    for name in ("point", "paths"):
        assert_close(rates(total[name]), mean_rates(regional[name], weights, dim))
    assert_close(total["upper"].sel(level=80), total["paths"].quantile(0.9, "path"))


def test_the_total_of_a_regional_forecast_is_the_direct_one(counts, regional, options, tmp_path):
    direct = xmort.forecast(aggregate(counts), **options)
    xmort.save(aggregate(regional), tmp_path / "total.nc")
    total = xmort.load(tmp_path / "total.nc")
    for name in set(direct) - {"simulation_id", "recipe_id"}:
        assert_close(total[name], direct[name])
    xr.testing.assert_allclose(total.mort.life_expectancy(65), direct.mort.life_expectancy(65))


def test_groups_add_up_to_the_same_total_and_stay_lazy(regional, no_compute):
    with no_compute():
        total = aggregate(aggregate(regional.chunk(population=1), groups=GROUPS))
    assert_close(rates(total["paths"].compute()), rates(aggregate(regional)["paths"]))


def test_a_selection_can_be_added_up(regional):
    chosen = {"sex": "male", "year": 2020, "level": 95}
    assert_close(aggregate(regional.sel(chosen))["lower"], aggregate(regional)["lower"].sel(chosen))


def test_independent_paths_give_no_interval(separate):
    for forecast in (separate, separate.chunk(), separate.drop_vars("simulation_id")):
        with pytest.warns(ForecastWarning, match="not simulated together"):
            total = aggregate(forecast)
        assert set(total.mort.life_expectancy()) == {"point"}
    assert "paths" in aggregate(separate, "sex")


def test_regions_joined_from_different_runs_give_no_interval(counts, regional, options):
    other = xmort.forecast(counts, "regional", **options | {"seed": 4})
    halves = [regional.isel(population=[0, 1]), other.isel(population=[2, 3])]
    joined = xr.concat(halves, "population")
    with pytest.warns(ForecastWarning, match="not simulated together"):
        assert "lower" not in aggregate(joined)
    with pytest.raises(OptionError, match="not simulated together"):
        aggregate(joined.chunk())["lower"].compute()


def test_a_backtest_is_weighted_at_each_origin(counts):
    counts = counts * xr.where(counts["population"] == "r03", counts["year"] - 1999, 1)
    options = {"origins": [2012, 2015], "horizon": 3, "levels": (), "quantities": "e65"}
    total = aggregate(xmort.backtest(counts, "regional", **options).compute())
    direct = xmort.backtest(aggregate(counts), {"regional": "auto"}, **options).compute()
    for name in ("point", "observed", "e65_point", "e65_observed"):
        assert_close(total[name], direct[name])
    xr.testing.assert_allclose(total.mort.evaluate(), direct.mort.evaluate())


@pytest.mark.parametrize(("label", "evidence"), [("All regions", "label"), ("AUS", "numbers")])
def test_a_total_is_never_counted_twice(counts, label, evidence):
    total = counts.sum("population")
    # A published total may hold a few who belong to no region.
    rows = xr.concat([(total * 1.001).expand_dims(population=[label]), counts], "population")
    with pytest.warns(DataWarning, match=f"'{label}' is, by its {evidence}"):
        xr.testing.assert_allclose(aggregate(rows), total)


@pytest.mark.parametrize("top", [[], ["Total"], ["Ruritania"]])
def test_nor_are_the_totals_of_groups(simulate, top):
    counts = simulate([6e6, 2e6, 1e6, 3e5, 5e4, 5e4, 2e4, 2e4])[0]
    names = counts["population"].values.tolist()
    groups = {"north": names[1:3], "south": names[4:], "isles": names[6:]}
    groups |= dict.fromkeys(top, names)
    sums = [counts.sel(population=own).sum("population") for own in groups.values()]
    sums = xr.concat(sums, xr.DataArray(list(groups), dims="population"))
    with pytest.warns(DataWarning) as notes:
        total = aggregate(xr.concat([sums, counts], "population").round(2))
    assert "'north'; 'south'; 'isles'" in str(notes[-1].message)
    xr.testing.assert_allclose(total, counts.round(2).sum("population"))


@pytest.mark.parametrize("chunks", [None, {"population": 2, "year": 5}], ids=str)
def test_a_total_is_recognised_among_life_tables(counts, tables, chunks):
    rows = xr.concat(
        [counts.sum("population").expand_dims(population=["AUS"]), counts], "population"
    )
    given = xmort.from_counts(rows["deaths"], rows["exposure"])
    with pytest.warns(DataWarning, match="'AUS' is, by its numbers"):
        total = aggregate(
            given.chunk(chunks) if chunks else given, weights=rows["exposure"]
        ).compute()
    assert_close(total, aggregate(tables, weights=counts["exposure"]))


def test_a_smooth_table_midway_between_others_is_no_total(simulate, mean_rates):
    smooth = simulate([1, 1, 1], [-0.2, 0, 0.2], [0.02, 0, -0.02])[1]
    sizes = xr.DataArray([1, 2, 1], {"population": smooth["population"]})
    assert_close(rates(aggregate(smooth, weights=sizes)), mean_rates(smooth, sizes))


def test_expected_deaths_are_not_taken_for_totals(simulate):
    levels = np.random.default_rng(1).normal(0, 0.3, 200)
    counts, truth = simulate(np.geomspace(2e4, 2e6, 200), levels)
    counts["deaths"] = counts["exposure"] * rates(truth).variable
    xr.testing.assert_allclose(aggregate(counts), counts.sum("population"))


def test_both_sexes_together_are_not_added_to_them(counts):
    both = aggregate(counts, "sex")
    with pytest.warns(DataWarning, match="'total' is, by its label"):
        xr.testing.assert_allclose(aggregate(xr.concat([counts, both], "sex"), "sex"), both)
    with pytest.raises(OptionError, match="'female' and 'male'"):
        aggregate(counts.sel(sex=["male"]), "sex")


def test_a_region_as_large_as_the_rest_is_no_total(simulate):
    counts = simulate([2e6, 1e6, 1e6])[0]
    xr.testing.assert_allclose(aggregate(counts), counts.sum("population"))


def test_missing_regions_years_and_ages_are_reported(counts):
    here = counts["population"] == "r01"
    with pytest.warns(DataWarning, match="no data for population=r01"):
        total = aggregate(counts.where(~here))
    xr.testing.assert_allclose(total, counts.drop_sel(population="r01").sum("population"))
    with pytest.warns(DataWarning, match=r"2016-2017 \(population=r01"):
        total = aggregate(counts.where(~here | (counts["year"] < 2016)))
    assert (total["deaths"].isnull() == (counts["year"] >= 2016)).all()
    with pytest.warns(DataWarning, match="missing at ages .*population=r01"):
        total = aggregate(counts.where(~here | (counts["age"] != 7)))
    assert (total["deaths"].isnull() == (counts["age"] == 7)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"weights": [1, 2]}, "2 weights for 4"),
        ({"weights": {"r00": 1}}, "lack the `population` 'r01'"),
        ({"weights": [1, -1, 1, np.nan]}, "'r01'; 'r03' are negative"),
        ({"weights": [0, 0, 0, 0]}, "All `weights` are 0"),
        ({"weights": "exposure"}, "a number for each region"),
        ({"weights": xr.DataArray([1, 2], dims="state")}, "need a `population`"),
        ({"dim": "age"}, "Cannot add up along 'age'"),
        ({"groups": {"a": ["r00", "r9"]}}, "'r9', which the data lack"),
        ({"groups": {"a": ["r00", "r00"]}}, "each only once"),
        ({"groups": "side"}, "coordinate along `population`"),
    ],
)
def test_arguments_that_do_not_match_are_refused(regional, arguments, message):
    with pytest.raises(OptionError, match=message):
        aggregate(regional, **arguments)


def test_what_is_passed_over_is_reported(counts, tables):
    others = counts["population"] != "r01"
    with pytest.warns(DataWarning, match="no deaths at all in population=r01"):
        aggregate(counts.assign(deaths=counts["deaths"].where(others, 0)))
    with pytest.warns(DataWarning, match="`weights` of 'r01' are missing"):
        aggregate(tables, weights=counts["exposure"].where(others | (counts["sex"] == "male")))
    with pytest.warns(DataWarning, match="in no group.*r01; r03"):
        aggregate(counts, groups={"west": GROUPS["west"]})
    with pytest.warns(DataWarning, match="that the data lack: 'r03'"):
        aggregate(tables.isel(population=[0, 1, 2]), weights=counts["exposure"])


@pytest.mark.parametrize("weighted", [False, True])
def test_other_ages_keep_the_weights(counts, tables, regional, weighted, tmp_path):
    if weighted:
        model = xmort.RegionalModel(weights=counts["exposure"])
        regional = xmort.forecast(tables, model, horizon=2, levels=())
    changed = regional.mort.extend(to_age=100).mort.close(95)
    changed.mort.save(tmp_path / "changed.nc")
    for forecast in (changed, xmort.load(tmp_path / "changed.nc")):
        total = aggregate(forecast)["point"]
        assert_close(*(rates(t)[..., :90] for t in (total, aggregate(regional)["point"])))


def test_the_total_of_an_adjusted_forecast_has_adjusted_observed_years(counts, tables, regional):
    total = aggregate(regional.mort.adjust(qx_factor=0.8))
    expected = aggregate(tables.mort.adjust(qx_factor=0.8), weights=counts["exposure"])
    np.testing.assert_allclose(total["training"].transpose("sex", ..., "age"), expected, rtol=1e-9)


def test_weights_by_region_leave_the_sexes_to_their_exposures(regional):
    weights = xr.DataArray([4.0, 3, 2, 1], {"population": regional["population"].values})
    expected = aggregate(aggregate(regional, "sex"), weights=weights)
    found = aggregate(regional, ["sex", "population"], weights=weights)
    assert_close(found["point"], expected["point"])


def test_a_total_of_a_chunked_forecast_can_be_priced(regional):
    totals = (aggregate(fc) for fc in (regional.chunk(path=7, year=3, age=40), regional))
    lazy, eager = (total.mort.annuity(65, 4, rate=0.03) for total in totals)
    xr.testing.assert_allclose(lazy, eager)


EDITS = {
    "reversed ages": lambda data: data.sortby("age", ascending=False),
    "reversed labels": lambda data: data.isel({dim: slice(None, None, -1) for dim in data.dims}),
    "transposed": lambda data: data.transpose(),
    "where": lambda data: data.where(data["year"] > 0),
    "float32": lambda data: data.astype("float32"),
    "no attributes": lambda data: data.drop_attrs(),
}


@pytest.mark.parametrize("dim", ["sex", "population"])
@pytest.mark.parametrize("edit", EDITS)
def test_a_harmless_edit_does_not_change_the_total(regional, dim, edit):
    expected = aggregate(regional, dim).mort.life_expectancy(65)
    total = aggregate(EDITS[edit](regional), dim).mort.life_expectancy(65)
    for name in ("point", "lower", "upper"):
        actual = total[name].reindex_like(expected).transpose(*expected[name].dims)
        np.testing.assert_allclose(actual, expected[name], rtol=1e-6)


@pytest.mark.parametrize("ages", [[65], [60, 65, 70]])
def test_counts_at_any_ages_are_summed(counts, ages):
    some = counts.sel(age=ages).transpose("age", ...)
    xr.testing.assert_allclose(aggregate(some), some.sum("population"))
