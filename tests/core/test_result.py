"""What a result records of itself, and what is left of it after xarray's edits."""

import json

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.core.recipe import Kind, Recipe, kind_of

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")
OPTIONS = {"horizon": 10, "n_draws": 20, "seed": 1}


@pytest.fixture(scope="module")
def table(usa):
    return usa.mort.close(85)


@pytest.fixture(scope="module")
def counts(table):
    mx = table.mort.life_table().mx.reset_coords(drop=True).drop_attrs()
    return xr.Dataset({"deaths": 1e5 * mx, "exposure": xr.full_like(mx, 1e5)})


@pytest.fixture(scope="module")
def forecast(counts):
    return counts.mort.forecast(**OPTIONS)


def test_a_result_is_known_without_its_attributes(table, counts, forecast):
    backtest = counts.mort.backtest("naive", horizon=2, levels=())
    things = {
        Kind.TABLE: table,
        Kind.COUNTS: counts,
        Kind.FORECAST: forecast,
        Kind.BACKTEST: backtest,
        Kind.EVALUATION: backtest.mort.evaluate(),
        Kind.FIT: table.mort.fit(),
        Kind.FIGURES: forecast.mort.life_expectancy(),
    }
    assert [kind_of(thing.drop_attrs()) for thing in things.values()] == list(things)


def test_losing_the_open_groups_rate_is_reported(table, forecast):
    for data in (table, forecast):
        with pytest.warns(xmort.DataWarning, match=r"85\+, was lost.*drop_vars"):
            data.reset_coords(drop=True).mort.life_expectancy(65)
    advised = forecast.drop_vars(["origin", "horizon"]).mort.life_expectancy(65)
    xr.testing.assert_identical(advised, forecast.mort.life_expectancy(65))


def test_different_forecasts_joined_as_paths_get_no_point(counts, forecast):
    other = counts.mort.forecast("naive", **OPTIONS).assign_coords(path=forecast.path + 20)
    joined = xr.concat([forecast, other], "path", "all", "minimal", compat="override")
    with pytest.warns(xmort.DataWarning, match="varies along `path`"):
        assert joined.mort.life_expectancy().point.isnull().all()


def hazard_at_70(table):
    return -np.log1p(-table.mort.life_table().qx.sel(age=70))


def test_a_second_alignment_adds_to_the_first(forecast):
    twice = forecast.mort.align({2027: 84}).mort.align({2027: 83})
    ratio = hazard_at_70(twice.point) / hazard_at_70(forecast.point)
    np.testing.assert_allclose(twice.hazard_multiplier, ratio, rtol=1e-9)
    np.testing.assert_allclose(twice.target, twice.point.mort.life_expectancy(), atol=1e-6)


def test_a_table_records_its_alignments(table):
    year = table.sel(year=2017)
    twice = year.mort.align(84).mort.align(83)
    ratio = hazard_at_70(twice) / hazard_at_70(year)
    np.testing.assert_allclose(twice.hazard_multiplier, ratio, rtol=1e-9)
    assert twice.target.values.tolist() == [83, 83]


def test_later_steps_are_data_that_survive_an_archive(forecast, tmp_path):
    target = xr.DataArray([[85.0], [81.0]], {"sex": ["female", "male"], "year": [2025]})
    changed = forecast.mort.align(target).mort.extend(100).assign_attrs(history="tidied up")
    changed.mort.save(tmp_path / "changed.nc")
    loaded = xmort.load(tmp_path / "changed.nc")
    assert [step["name"] for step in json.loads(loaded.steps)] == ["align", "extend"]
    repeated = forecast
    for name, arguments in Recipe.parse(loaded).steps:
        repeated = getattr(xmort, name)(repeated, **arguments)
    xr.testing.assert_allclose(repeated, changed)


def test_a_timeline_is_the_observed_years_and_then_the_point(counts, forecast):
    timeline = forecast.mort.timeline()
    assert timeline.year.values.tolist() == list(range(1980, 2028))
    expected = [data.mort.life_expectancy(80).values for data in (counts, forecast.point)]
    np.testing.assert_allclose(timeline.mort.life_expectancy(80), np.hstack(expected), rtol=1e-12)
    assert not {"origin", "horizon"} & set(timeline.coords)


@pytest.mark.parametrize("lazy", [False, True])
def test_variants_and_counts_can_be_saved(counts, forecast, lazy, tmp_path):
    for name, data in {"variants": forecast.mort.variants(), "counts": counts}.items():
        data.mort.save(tmp_path / f"{name}.nc")
        with xmort.load(tmp_path / f"{name}.nc", lazy=lazy) as loaded:
            xr.testing.assert_identical(loaded, data)
