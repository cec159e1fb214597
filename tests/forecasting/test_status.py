"""Forecasts that are wrong in ways that their numbers alone would not show."""

import warnings

import pytest
import xarray as xr

import xmort
from xmort.models.base import Status


def flags(result, **labels):
    return Status(int(result.status.sel(labels)))


@pytest.fixture(scope="module")
def town(usa):
    return xmort.datasets.simulate_counts(usa, 50_000)


@pytest.mark.parametrize("model", ["lee-carter", "clr", xmort.Ensemble(["auto", "lee-carter"])])
def test_a_bias_from_replaced_zeros_is_flagged(town, model):
    with pytest.warns(xmort.ForecastWarning, match='no deaths.*"auto"'):
        fc = town.mort.forecast(model, horizon=1, levels=())
    assert Status.BIASED_BY_ZEROS in flags(fc, sex="female")
    assert "no deaths" in " ".join(fc.mort.diagnose())


def test_the_advice_to_use_auto_removes_the_flag_and_the_bias(usa, town):
    fc = town.mort.forecast("auto", horizon=1, n_draws=100, seed=1)
    assert not fc.status.any()
    true = usa.sel(year=2017, drop=True).mort.life_expectancy()
    assert abs(fc.point.mort.life_expectancy() - true).max() < 1


def test_a_few_zeros_are_counted_and_not_flagged_alone_or_in_an_ensemble(usa):
    table = usa.mort.close(110)
    table.loc[{"sex": "male", "year": 2010, "age": 9}] = 0
    with warnings.catch_warnings():
        warnings.simplefilter("error", xmort.ForecastWarning)
        alone = table.mort.forecast("lee-carter", levels=())
        pooled = table.mort.forecast(xmort.Ensemble(["lee-carter", "auto"]), levels=())
    assert alone.n_zeros.values.tolist() == [0, 1]
    xr.testing.assert_equal(pooled.n_zeros, alone.n_zeros)


def test_icelands_collapsing_paths_are_flagged(read_hmd):
    iceland = read_hmd("ISL").sel(sex="male", year=slice(1950, None))
    with pytest.warns(xmort.ForecastWarning) as caught:
        fc = iceland.mort.forecast("lee-carter", horizon=20, n_draws=200, seed=1)
    assert Status.PATHS_COLLAPSE in flags(fc)
    assert any("far too wide" in str(warning.message) for warning in caught)


def test_japans_repaired_two_peaked_forecast_is_flagged_and_a_short_one_is_not(japan):
    with pytest.warns(xmort.ForecastWarning, match="second peak"):
        fc = japan.mort.forecast("mlfts", horizon=50, levels=())
    assert flags(fc, sex="male") == Status.TWO_PEAKS | Status.OFTEN_REPAIRED
    assert not flags(fc, sex="female")
    assert not japan.mort.forecast("mlfts", horizon=16, levels=()).status.any()


def test_a_calendar_year_is_no_horizon_and_the_advice_works(usa):
    with pytest.raises(xmort.OptionError, match="give horizon=33"):
        usa.mort.forecast(horizon=2050)
    assert usa.mort.forecast(horizon=33, levels=()).year[-1] == 2050


def test_only_paths_that_move_together_share_a_simulation_id(usa):
    def made(table, model="auto", seed=1):
        return table.mort.forecast(model, horizon=1, n_draws=10, seed=seed).simulation_id

    women, men = made(usa).values
    assert women == men == made(usa.sel(sex="male"))
    assert women not in (made(usa, seed=2)[0], made(usa, "mlfts")[0])
    regions = usa.expand_dims(region=["a", "b"])
    assert len(set(made(regions).values.ravel())) == 2
    assert len(set(made(regions, xmort.TrendModel(joint_dim="region")).values.ravel())) == 1


def test_a_projected_basis_can_be_diagnosed(usa):
    forecast = xmort.forecast(usa.sel(year=slice(1990, None)), horizon=10, levels=())
    basis = xmort.project(usa.sel(year=2015), forecast, to_year=2027)
    assert xmort.diagnose(basis) == xmort.diagnose(forecast) == []


def test_diagnose_reads_only_the_records(usa):
    table = usa.sel(year=slice(1990, None)).drop_sel(year=2000)
    with pytest.warns(xmort.DataWarning, match="2000"):
        forecast = xmort.forecast(table, horizon=3, levels=())
    notes = xmort.diagnose(forecast)
    assert len(notes) == 1
    for edited in (
        forecast.drop_vars("point"),
        forecast.sel(age=slice(80), year=2019),
        forecast.where(forecast["year"] > 0).drop_attrs(),
    ):
        assert xmort.diagnose(edited) == notes
