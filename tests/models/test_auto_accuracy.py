"""What the default model must show on real life tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from benchmarks import accuracy_figures as figures
from benchmarks.accuracy_search import leave_one_country_out

pytestmark = pytest.mark.filterwarnings("ignore::xmort.DataWarning")
N_DRAWS = 200


@pytest.fixture(scope="module")
def intervals(shared):
    return figures.interval_scores("auto", N_DRAWS)


def e65_in(year, table, model="auto", **options):
    forecast = xmort.forecast(
        table, model, horizon=year - int(table["year"][-1]), levels=(), **options
    )
    return xmort.life_expectancy(forecast["point"], age=65).sel(year=year)


def with_hazards_times(table, factors):
    """``factors`` maps years to multipliers."""
    factor = xr.DataArray([factors.get(year, 1) for year in table["year"].values], [table["year"]])
    return xmort.from_qx(1 - (1 - xmort.life_table(table)["qx"]) ** factor)


def test_it_beats_the_papers_model(shared):
    result = figures.headline(figures.relative_kld({"auto": "auto"})).loc["auto"]
    assert result["both"] <= 0.50
    assert max(result["recent"], result["early"]) <= 0.75
    assert result["better"] >= 0.85


def test_intervals_cover_what_they_claim_in_each_window(intervals):
    coverage = figures.coverage(intervals)
    miss = coverage.sub(coverage.index.get_level_values("level") / 100, axis=0).abs()
    assert miss.shape == (4, 2)
    assert (miss["deaths"] <= 0.04).all()
    assert (miss["e65"] <= 0.08).all()


def test_intervals_score_better_than_the_papers(intervals):
    reference = figures.interval_scores("mlfts", N_DRAWS, "bootstrap")
    assert figures.relative_interval_score(intervals, reference).max() <= 0.85


def test_life_expectancy_thirty_years_ahead(shared):
    errors = figures.thirty_year_errors({"auto": "auto"})["auto"]
    assert errors.count() == 14 * 2 * 9
    assert errors.abs().mean() <= 1.6
    assert abs(errors.mean()) <= 1.3


def test_fifty_years_ahead_is_plausible_everywhere(shared):
    outlook = figures.fifty_year_outlook("auto")
    assert outlook.index[~outlook["plausible"]].tolist() == []


def test_the_sexes_neither_cross_nor_part_in_fifty_years(shared):
    for code, table in figures.populations().items():
        point = xmort.forecast(table, horizon=50, levels=())["point"]
        expectancy = xmort.life_expectancy(point, age=[0, 65])
        gap = expectancy.sel(sex="female") - expectancy.sel(sex="male")
        assert gap.min() > 1, code
        assert (gap.max("year") < gap.isel(year=0) + 0.5).all(), code


@pytest.mark.parametrize("code", ["SWE", "ITA", "USA"])
def test_2020_is_reported_and_not_taken_for_a_trend(read_hmd, code):
    assert figures.pandemic_shift("auto", code) <= 0.3
    with pytest.warns(xmort.DataWarning, match="down-weighted: 2020"):
        xmort.forecast(read_hmd(code).sel(year=slice(2005, 2020)), levels=())


def test_three_pandemic_years_are_the_same_as_none(read_hmd):
    table = read_hmd("USA").sel(year=slice(1975, None))
    before = e65_in(2040, table.sel(year=slice(None, 2019)))
    np.testing.assert_allclose(e65_in(2040, table), before)
    assert (e65_in(2040, table, outliers="keep") < before - 1).all()


@pytest.mark.parametrize("code", ["BGR", "FRATNP", "GBRTENW", "ITA", "NLD"])
def test_a_milder_second_year_of_a_pandemic_goes_with_the_first(read_hmd, code):
    table = read_hmd(code).sel(year=slice(1975, 2021))
    weights = xmort.forecast(table, levels=())["year_weight"]
    assert (weights.sel(training_year=[2020, 2021]) == 0).all()


def test_a_stall_is_not_dropped_as_a_shock(read_hmd):
    table = read_hmd("NLD").sel(year=slice(1975, 2017))
    assert xmort.forecast(table, levels=())["year_weight"].min() > 0.5


def test_the_world_wars_are_found(read_hmd):
    weights = xmort.forecast(read_hmd("FRATNP"), "naive", levels=(), outliers="auto")["year_weight"]
    weights = weights.sel(sex="male")
    assert (weights.sel(training_year=[1871, *range(1914, 1919), 1940, 1944]) == 0).all()
    assert (weights.sel(training_year=slice(1950, 2014)) > 0.5).all()


def test_five_years_of_faster_improvement_raise_the_forecast(usa):
    faster = with_hazards_times(usa, {2012 + k: 0.98**k for k in range(1, 6)})
    gain_so_far = (xmort.life_expectancy(faster, age=65) - xmort.life_expectancy(usa, age=65)).sel(
        year=2017
    )
    assert (e65_in(2040, faster) - e65_in(2040, usa) > 1.2 * gain_so_far).all()


@pytest.mark.parametrize("factor", [0.98, 1.02])
def test_an_ordinary_last_year_counts(usa, factor):
    shift = e65_in(2040, with_hazards_times(usa, {2017: factor})) - e65_in(2040, usa)
    assert (shift * np.sign(1 - factor) > 0.08).all()


def test_a_held_out_country_has_no_say_in_its_settings():
    index = pd.MultiIndex.from_product([["recent"], list("ABC"), ["male"]], names=figures.CASE)
    ratios = pd.DataFrame({"suits A": [0.01, 0.9, 0.9], "steady": [0.5, 0.5, 0.5]}, index)
    assert leave_one_country_out(ratios).tolist() == [0.5, 0.9, 0.9]
