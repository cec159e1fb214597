"""Scores and comparisons are the same after xarray's harmless edits."""

import numpy as np
import pytest
import xarray as xr

import xmort

pytestmark = pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")


def reversed_labels(data, folder):
    return data.isel(dict.fromkeys(data.dims, slice(None, None, -1)))


def joined(data, folder):
    return xr.concat([data.isel(sex=[1]), data.isel(sex=[0])], "sex", data_vars="all")


def reloaded(data, folder):
    xmort.save(data, folder / "result.nc")
    return xmort.load(folder / "result.nc")


EDITS = {
    "reversed": reversed_labels,
    "transposed": lambda data, _: data.transpose(*reversed(list(data.dims))),
    "chunked": lambda data, _: data.chunk(sex=1, age=30),
    "where": lambda data, _: data.where(data["age"] + data["horizon"] > 0),
    "float32": lambda data, _: data.astype("float32"),
    "concat": joined,
    "drop_attrs": lambda data, _: data.drop_attrs(),
    "reset_coords": lambda data, _: data.reset_coords(),
    "saved": reloaded,
}


@pytest.fixture(scope="module")
def counts(usa):
    """They close early, so that the open group's own rate counts."""
    table = usa.sel(year=slice(1990, None)).mort.close(85)
    return xmort.datasets.simulate_counts(table, 2e7)


@pytest.fixture(scope="module")
def tested(counts):
    options = {"horizon": 2, "n_draws": 30, "quantities": "e65", "seed": 1}
    return counts.mort.backtest(["ufts", "naive"], origins=range(2009, 2016), **options).compute()


@pytest.fixture(scope="module")
def forecast(counts):
    return counts.sel(year=slice(2012)).mort.forecast("ufts", horizon=8, n_draws=30, seed=1)


def assert_same_figures(figures, expected):
    assert set(figures) == set(expected)
    for name, values in expected.items():
        in_order = figures[name].reindex_like(values).transpose(*values.dims)
        np.testing.assert_allclose(in_order, values, rtol=2e-3, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("edit", EDITS)
def test_a_backtest_scores_the_same(tested, edit, tmp_path):
    edited = EDITS[edit](tested, tmp_path)
    assert_same_figures(edited.mort.evaluate(), tested.mort.evaluate())
    assert_same_figures(*(xmort.compare_models(t, baseline="naive") for t in (edited, tested)))


@pytest.mark.parametrize("edit", EDITS)
def test_a_forecast_scores_and_compares_the_same(forecast, counts, edit, tmp_path):
    edited = EDITS[edit](forecast, tmp_path)
    assert_same_figures(*(xmort.score_forecast(each, counts) for each in (edited, forecast)))
    assert_same_figures(*(xmort.compare_forecasts(each, forecast) for each in (edited, forecast)))


def test_losing_the_rate_of_the_open_group_is_reported(tested):
    with pytest.warns(xmort.DataWarning, match=r"85\+, was lost.*reset_coords"):
        tested.reset_coords(drop=True).mort.evaluate()


def test_every_score_is_described(tested):
    errors = tested.mort.evaluate()
    assert errors["n_origins"].attrs == {
        "long_name": "number of origins that were scored",
        "units": "1",
    }
    assert all({"long_name", "units"} <= errors[name].attrs.keys() for name in errors)


def test_a_projected_basis_is_scored_and_compared(forecast, counts):
    basis = xmort.project(forecast.mort.timeline().sel(year=2012), forecast)
    old, new = (each.mort.life_expectancy(65)["point"] for each in (basis, forecast))
    np.testing.assert_allclose(xmort.compare_forecasts(basis, forecast)["e65_change"], new - old)
    scores = xmort.score_forecast(basis.sel(year=slice(2013, None)), counts)
    assert np.isfinite(scores[["kld", "e65_coverage"]].to_dataarray()).all()


def test_a_backtest_of_several_models_adds_up_without_its_training_years(usa):
    models, weights = ["naive", "lee-carter"], {"female": 0.6, "male": 0.4}
    tested = usa.mort.backtest(models, origins=[2014, 2016], horizon=2, levels=()).compute()
    bare = tested.drop_dims("training_year").mort.aggregate("sex", weights=weights)
    full = tested.mort.aggregate("sex", weights=weights)
    for name in ("point", "observed"):
        xr.testing.assert_allclose(bare[name], full[name])
