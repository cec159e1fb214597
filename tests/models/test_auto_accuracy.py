"""What the default model must show on real life tables."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from benchmarks import accuracy_figures as figures
from benchmarks import accuracy_ranking, accuracy_stresses
from benchmarks.accuracy_cases import populations
from benchmarks.accuracy_search import best_middle_worst

pytestmark = pytest.mark.filterwarnings("ignore::xmort.DataWarning")
N_DRAWS = 200


@pytest.fixture
def read_hmd(shared):
    return populations().get


def e65_in(year, table, model="auto", **options):
    forecast = xmort.forecast(
        table, model, horizon=year - int(table["year"][-1]), levels=(), **options
    )
    return xmort.life_expectancy(forecast["point"], age=65).sel(year=year)


def with_hazards_times(table, factors):
    """``factors`` maps years to multipliers."""
    factor = xr.DataArray([factors.get(year, 1) for year in table["year"].values], [table["year"]])
    return xmort.from_qx(1 - (1 - xmort.life_table(table)["qx"]) ** factor)


@pytest.mark.study
def test_it_beats_the_papers_model(shared):
    result = figures.headline(figures.relative_kld({"auto": "auto"})).loc["auto"]
    assert result["both"] <= 0.40
    assert result["recent"] <= 0.51
    assert result["early"] <= 0.36
    assert result["better"] >= 0.85


@pytest.mark.study
def test_intervals_cover_what_they_claim_in_each_window(shared):
    coverage = figures.coverage(figures.interval_scores("auto", N_DRAWS, every=5))
    miss = coverage.sub(coverage.index.get_level_values("level") / 100, axis=0).abs()
    assert miss.shape == (4, 2)
    assert (miss["deaths"] <= 0.03).all()
    assert (miss["e65"] <= 0.05).all()


@pytest.mark.study
def test_it_beats_the_best_standard_model_at_pension_ages(shared):
    models = {"auto": "auto", "apc": accuracy_ranking.variants("apc")["apc, 15 years, blended"]}
    ranking = accuracy_ranking.ranking(accuracy_ranking.scores(models, "test"))
    assert ranking.loc["apc", "log_rate_mse"] >= 1.2
    assert ranking.loc["apc", "e65_mafe"] >= 1.05


@pytest.mark.study
def test_forecasts_from_within_the_pandemic(shared):
    found = accuracy_stresses.pandemic("auto", 1000)
    assert found["forecasts"] == 132
    assert found["mean error"] <= 0.33
    assert found["in 80%"] >= 0.70
    assert found["in 95%"] >= 0.88


@pytest.mark.study
def test_intervals_hold_at_every_level_of_mortality(shared):
    found = accuracy_stresses.high_mortality("auto", 500)
    assert (found["in 95%"] >= 0.88).all()
    assert found.loc["all", "mean error"] <= 2.10
    assert found.loc["all", "interval score"] < 23


@pytest.mark.study
def test_nobody_ends_far_ahead_of_the_leading_countries(shared):
    ends = accuracy_stresses.world_in_2097("auto")["forecast"]
    assert ends.max() < ends["Japan"] + 1
    assert ends["Bolivia (Plurinational State of)"] < 90


@pytest.mark.study
def test_life_expectancy_thirty_years_ahead(shared):
    errors = figures.thirty_year_errors({"auto": "auto"})["auto"]
    assert errors.count() == 14 * 2 * 9
    assert errors.abs().mean() <= 1.05
    assert abs(errors.mean()) <= 0.87


@pytest.mark.study
def test_fifty_years_ahead_is_plausible_everywhere(shared):
    outlook = figures.fifty_year_outlook("auto")
    assert outlook.index[~outlook["plausible"]].tolist() == []


@pytest.mark.study
def test_the_sexes_neither_cross_nor_part_in_fifty_years(shared):
    for code, table in populations().items():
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


def test_each_pandemic_year_leaves_a_small_mark_unless_it_gets_no_weight(read_hmd):
    table = read_hmd("USA").sel(year=slice(1975, None))
    before, *during = (e65_in(2040, table.sel(year=slice(None, y))) for y in range(2019, 2023))
    losses = -np.diff([before, *during], axis=0)
    assert ((losses > 0.01) & (losses < 0.15)).all()
    unseen = dict.fromkeys([2020, 2021, 2022], 0)
    np.testing.assert_allclose(e65_in(2040, table, year_weights=unseen), before)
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


def test_the_later_years_have_no_say_in_the_search_of_settings():
    index = pd.MultiIndex.from_product([["early", "recent"], ["A"], ["male"]], names=figures.CASE)
    ratios = pd.DataFrame({"late": [0.9, 0.01], "early": [0.4, 0.9], "steady": [0.5, 0.5]}, index)
    assert best_middle_worst(ratios).index.tolist() == ["early", "steady", "late"]
