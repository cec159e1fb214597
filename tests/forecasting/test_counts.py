"""Deaths and exposures as the input of forecast, backtest and fit."""

import numpy as np
import pytest
import xarray as xr

import xmort


@pytest.fixture(scope="module")
def counts(usa):
    return xmort.datasets.simulate_counts(usa.mort.close(110))


def test_simulated_counts_say_so_and_have_the_tables_rates(usa, counts):
    assert counts.attrs["source"].startswith("Simulated counts")
    np.testing.assert_allclose(counts.exposure.sum("age"), 5e6)
    expected = (counts.exposure * usa.mort.close(110).mort.life_table().mx).sel(age=slice(0, 100))
    assert float(((counts.deaths - expected) ** 2 / expected).mean()) == pytest.approx(1, abs=0.05)


def test_a_model_of_life_tables_gets_the_table_of_from_counts(counts):
    table = xmort.from_counts(counts.deaths, counts.exposure)
    fc = counts.mort.forecast("mlfts", horizon=5, n_draws=20, seed=1)
    xr.testing.assert_equal(
        fc.drop_vars(["deaths", "exposure"]),
        table.mort.forecast("mlfts", horizon=5, n_draws=20, seed=1),
    )
    np.testing.assert_array_equal(fc.exposure, counts.exposure)
    xr.testing.assert_equal(counts.mort.fit("ufts"), table.mort.fit("ufts"))


@pytest.mark.parametrize("chunks", [{"sex": 1}, {"year": 5, "age": 40}])
def test_chunked_counts_stay_lazy(counts, chunks, no_compute):
    with no_compute():
        lazy = counts.chunk(chunks)
        fc = lazy.mort.forecast(horizon=3, n_draws=20, seed=1)
        lazy.mort.backtest("naive", horizon=2), lazy.mort.fit("lee-carter")
    xr.testing.assert_allclose(fc.compute(), counts.mort.forecast(horizon=3, n_draws=20, seed=1))


def test_anyones_dataset_is_counts_in_any_order(counts):
    plain = counts.sel(sex="male", drop=True).drop_vars("age_width").drop_attrs()
    plain["exposure"] = plain.exposure.transpose("age", "year")
    shuffled = plain.isel(year=slice(None, None, -1), age=slice(None, None, -1)).drop_sel(year=2000)
    with pytest.warns(xmort.DataWarning, match="2000"):
        fc = shuffled.mort.forecast(xmort.TrendModel(max_age=100), levels=())
    assert fc.deaths.sel(training_year=2000).isnull().all()
    for name in ("deaths", "exposure"):
        year = plain[name].sel(year=1999).values
        np.testing.assert_allclose(
            fc[name].sel(training_year=1999), [*year[:100], year[100:].sum()]
        )


def test_half_of_the_counts_or_none_are_refused(usa, counts):
    with pytest.raises(xmort.TableError, match="need `deaths` and `exposure`"):
        counts[["deaths"]].mort.forecast()
    model = type("Own", (xmort.TrendModel,), {"needs_counts": True})()
    with pytest.raises(xmort.ModelError, match="'Own' needs deaths and exposures"):
        usa.mort.forecast(model)
