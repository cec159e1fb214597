"""A result made again from its recipe equals the same calls made by hand."""

import pytest
import xarray as xr

import xmort
from xmort.core.recipe import Recipe
from xmort.core.result import Result
from xmort.forecasting.refit import lets_shocks_fade, refit

WEIGHTS = {"female": 0.6, "male": 0.4}


def by_hand(table):
    options = {"horizon": 5, "n_draws": 20, "seed": 4, "year_weights": {2005: 0.5}}
    forecast = xmort.forecast(table, xmort.TrendModel(damping=0.5), **options)
    return forecast.mort.close(95).mort.aggregate("sex", weights=WEIGHTS)


def test_later_steps_are_replayed_on_other_data_even_from_an_archive(usa, tmp_path):
    by_hand(usa.sel(year=slice(1990, 2012))).mort.save(tmp_path / "old.nc")
    old, newer = Result.parse(xmort.load(tmp_path / "old.nc")), usa.sel(year=slice(1990, 2017))
    xr.testing.assert_allclose(refit(old, newer), by_hand(newer))


def test_its_own_input_gives_an_aligned_forecast_again(usa):
    target = xr.DataArray([21.0], {"year": [2022]})
    aligned = xmort.forecast(usa, horizon=5, n_draws=20).mort.align(target, age=65)
    xr.testing.assert_allclose(refit(Result.parse(aligned)), aligned)
    assert not refit(Result.parse(aligned), replay=False)["point"].equals(aligned["point"])


def test_the_total_of_regions_is_refitted_with_the_model_of_the_whole(usa):
    tables = usa.sel(year=slice(2000, None)).mort.close(90).expand_dims(population=["a", "b"])
    counts = xmort.datasets.simulate_counts(tables)
    total = xmort.forecast(counts, "regional", horizon=3, levels=()).mort.aggregate()
    xr.testing.assert_allclose(refit(Result.parse(total))["point"], total["point"])


def test_a_step_whose_arguments_are_unknown_is_not_passed_over(usa):
    result = Result.parse(xmort.forecast(usa, horizon=2, levels=())).then("align", None)
    with pytest.raises(xmort.ModelError, match="align"):
        refit(result)


@pytest.mark.parametrize(
    ("model", "fades"),
    [
        (xmort.TrendModel(), True),
        (xmort.RegionalModel(), True),
        (xmort.Ensemble(["ufts", "auto"]), True),
        (xmort.RegionalModel(model="ufts"), False),
        (xmort.PoissonModel(), False),
    ],
)
def test_a_model_says_whether_it_lets_shocks_fade(model, fades):
    assert lets_shocks_fade(Recipe(model.to_dict())) is fades
