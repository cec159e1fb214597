"""Someone else's forecast is scored and compared as xmort's own is."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmort

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")


@pytest.fixture(scope="module")
def forecast(usa):
    return xmort.forecast(usa.sel(year=slice(2010)), "ufts", horizon=50, n_draws=50, seed=3)


@pytest.fixture(scope="module")
def table(usa):
    return usa.mort.close(110)


@pytest.fixture(scope="module")
def expectancy(forecast):
    """Life expectancy at birth with 95% bounds, as a user would put it together."""
    parts = forecast.mort.life_expectancy().sel(level=95).reset_coords(drop=True).drop_attrs()
    return parts.assign_coords(age=0, level=95)


def test_a_projection_from_a_file_scores_as_the_forecast_that_it_holds(forecast, table, tmp_path):
    forecast["point"].mort.export(tmp_path / "official.csv")
    official = xmort.read(tmp_path / "official.csv")
    found = xmort.score_forecast(official, table, ages=(55, 89))
    expected = xmort.score_forecast(forecast, table, ages=(55, 89))
    assert {"kld", "log_rate_mse", "e65_bias"} <= set(found)
    xr.testing.assert_allclose(found, expected[list(found)], atol=1e-7)
    both = xmort.compare_forecasts(official, forecast)
    assert both["model"].values.tolist() == ["projection", "ufts"]
    assert_allclose(both[["e65_change", "annuity_change"]].to_dataarray(), 0, atol=1e-6)


def test_life_expectancy_alone_is_scored_with_its_bounds(forecast, expectancy, table):
    found = xmort.score_forecast(expectancy, table)
    assert {"e0_bias", "e0_coverage", "e0_interval_score"} <= set(found)
    xr.testing.assert_allclose(
        found, xmort.score_forecast(forecast, table).sel(level=[95])[list(found)]
    )
    as_read = expectancy["point"].drop_vars("level").expand_dims("age").to_dataset(name="ex")
    assert_allclose(xmort.score_forecast(as_read, table)["e0_bias"], found["e0_bias"])


def test_bounds_are_compared_only_at_their_own_level(forecast, expectancy):
    for other in (expectancy, forecast.sel(level=95)):
        upper = xmort.compare_forecasts(other, forecast)["e0_upper"]
        assert_allclose(*upper.sel(level=95))
        assert upper.sel(level=80, vintage="old").isnull().all()


def test_observed_years_in_a_projection_are_not_scored_silently(forecast, table):
    ahead = forecast["point"].drop_vars(["origin", "horizon"])
    official = xr.concat([table.sel(year=[2009, 2010]), ahead], "year")
    with pytest.warns(xmort.DataWarning, match=r"equals the table.*slice\(2011, None\)"):
        xmort.score_forecast(official, table)
    assert xmort.score_forecast(official.sel(year=slice(2011, None)), table)["origin"] == 2010


def test_what_is_not_clear_is_refused(forecast, expectancy, table):
    for projection, cause in [
        (expectancy.drop_vars("age"), "at what age"),
        (expectancy.drop_vars("level"), "their level in percent"),
        (expectancy.rename(lower="upper", upper="lower"), "above its `upper`"),
        (forecast.mort.modal_age(), "neither xmort's forecast nor life expectancy"),
        (table.mort.life_table()["qx"], "not life-table deaths"),
    ]:
        with pytest.raises(xmort.XmortError, match=cause):
            xmort.score_forecast(projection, table)


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
def test_counts_score_a_forecast_as_they_do_a_backtest(usa):
    counts = xmort.datasets.simulate_counts(usa.sel(year=slice(2000, None)), 1e6, seed=1)
    past = counts.sel(year=slice(2014)).mort.forecast(horizon=3, levels=())
    tested = counts.mort.backtest(origins=2014, horizon=3, levels=()).mort.evaluate()
    assert_allclose(past.mort.score_forecast(counts)["log_rate_mse"], tested["log_rate_mse"][0])


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
def test_the_social_security_projection_is_set_beside_a_forecast(forecast, shared):
    official = xmort.read(*(shared / "data/publishers").glob("DeathProbsE_*_Alt2_TR2025.csv"))
    both = xmort.compare_forecasts(forecast, official)
    assert both["origin"].values.tolist() == [2010, 2022]
    expected = official.sel(year=both["year"].values).mort.life_expectancy(65)
    assert_allclose(both["e65_point"].sel(vintage="new"), expected)
    assert np.isfinite(both["annuity_change"]).all()
