"""Gaps, ragged populations and weights for shock years."""

import numpy as np
import pytest
import xarray as xr

import xmort


def forecast(table, model="ufts", horizon=5, **options):
    return table.mort.forecast(model, horizon=horizon, levels=(), **options)


def ragged(usa, **years):
    tables = [usa.sel(year=slice(*span)) for span in years.values()]
    return xr.concat(tables, xr.DataArray(list(years), dims="population"), join="outer")


@pytest.mark.parametrize("how", ["NaN", "dropped", "chunked"])
def test_a_gap_is_interpolated_on_the_transformed_scale_with_one_warning(usa, how):
    table, gap = usa.mort.close(110), usa.year.isin([1990, 1991])
    by_hand = table.where(~gap).mort.transform("cdf").interpolate_na("year")
    gappy = table.drop_sel(year=[1990, 1991]) if how == "dropped" else table.where(~gap)
    with pytest.warns(xmort.DataWarning, match="interpolated.*1990-1991") as caught:
        fc = forecast(gappy.chunk() if how == "chunked" else gappy, "mlfts").compute()
    assert len(caught) == 1
    expected = forecast(by_hand.mort.inverse_transform(), "mlfts").point
    np.testing.assert_allclose(fc.point, expected, atol=1e-9)
    assert fc.n_filled.values.tolist() == [2, 2]
    assert fc.training.sel(training_year=1990).isnull().all()


def test_leading_missing_years_are_skipped(usa):
    fc = forecast(ragged(usa, long=(1980, 2017), short=(2000, 2017)))
    alone = forecast(usa.sel(year=slice(2000, None)))
    np.testing.assert_array_equal(fc.point.sel(population="short"), alone.point)
    assert not fc.n_filled.any()


@pytest.mark.parametrize("chunked", [False, True])
def test_a_population_that_ends_early_raises_with_the_last_common_year(usa, chunked):
    table = ragged(usa, a=(1980, 2017), b=(1980, 2014))
    with pytest.raises(xmort.TableError, match=r"2017 in population=b.*has is 2014"):
        forecast(table.chunk() if chunked else table).compute()


def test_flagged_populations_are_summarised_while_the_others_finish(usa):
    table = ragged(usa, whole=(1980, 2017), early=(1980, 2014), brief=(2013, 2017))
    with pytest.warns(xmort.ForecastWarning, match="fewer than 7.*brief.*origin year.*early") as w:
        fc = table.mort.forecast("mlfts", horizon=5, n_draws=10, on_error="flag")
    assert len(w) == 1
    assert fc.status.sel(sex="male").values.tolist() == [0, 16, 8]
    assert fc.paths.sel(population=["early", "brief"]).isnull().all()
    np.testing.assert_array_equal(fc.point.sel(population="whole"), forecast(usa, "mlfts").point)


def shocked(usa, *years):
    table = usa.copy()
    for year in years:
        table.loc[{"year": year}] = xmort.datasets.usa().sel(year=1918).values
    return table


@pytest.mark.parametrize("model", ["mlfts", "clr", "lee-carter", "naive", "auto"])
def test_a_year_of_no_weight_has_no_influence(usa, model):
    weights = {2000: 0, 2016: 0, 2017: 0}
    clean = forecast(usa, model, year_weights=weights)
    fc = forecast(shocked(usa, *weights), model, year_weights=weights)
    np.testing.assert_array_equal(fc.point, clean.point)
    assert not fc.status.any()
    assert not fc.year_weight.sel(training_year=list(weights)).any()


def test_last_years_of_no_weight_do_not_close_the_gap_in_time(usa):
    fc = forecast(usa, "lee-carter", year_weights={2016: 0, 2017: 0})
    earlier = forecast(usa.sel(year=slice(2015)), "lee-carter", horizon=7)
    np.testing.assert_allclose(fc.point, earlier.point.sel(year=fc.year))


@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
def test_a_partial_weight_lies_between(usa):
    def expectancy(weight):
        fc = forecast(shocked(usa, 2017), "lee-carter", year_weights={2017: weight})
        return fc.point.mort.life_expectancy()[0, -1]

    assert expectancy(1) < expectancy(0.5) < expectancy(0.01) < expectancy(0) + 0.3


def test_shock_years_are_found_on_request_and_reported(usa):
    with pytest.warns(xmort.DataWarning, match="down-weighted: 2005"):
        fc = forecast(shocked(usa, 2005), outliers="auto")
    assert (fc.year_weight.sel(training_year=2005) < 0.1).all()
    assert (forecast(shocked(usa, 2005), "lee-carter").year_weight == 1).all()


def test_a_shock_that_the_model_never_reads_is_not_reported(recwarn):
    whole = xmort.datasets.usa()
    assert (forecast(whole, "auto").year_weight == 1).all()
    assert not recwarn
    with pytest.warns(xmort.DataWarning, match="1918"):
        forecast(whole.sel(year=slice(1950)), "auto")
