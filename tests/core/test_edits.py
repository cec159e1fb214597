"""Arithmetic on a life table, and a forecast whose point is replaced."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort
from xmort.core.result import Result
from xmort.errors import no_warnings
from xmort.forecasting.refit import refit

pytestmark = pytest.mark.filterwarnings("error::xmort.XmortWarning")


@pytest.fixture(scope="module")
def forecast(usa):
    return usa.mort.forecast("ufts", horizon=10, n_draws=20, seed=1)


def older(tables):
    """Everyone lives a year longer."""
    return tables.copy(data=np.roll(tables.values, 1, axis=-1))


@pytest.mark.parametrize("factor", [0.9, 1.1, 2])
@pytest.mark.parametrize("first_age", [0, 50])
def test_a_multiplied_table_warns(usa, factor, first_age):
    table = xmort.from_qx(usa.sel(age=slice(first_age, None)).mort.life_table().qx)
    with pytest.warns(xmort.DataWarning, match=f"add up to {factor}.*adjust"):
        (factor * table).mort.life_expectancy(65)


def test_a_radix_and_dropped_young_ages_are_quiet(usa):
    old = usa.sel(age=slice(60, None))
    for table in (100_000 * usa, old, 1000 * old, old.sel(year=2017), usa.mean("sex")):
        table.mort.life_expectancy(65)


def test_tables_with_different_ages_cannot_be_averaged(usa):
    year = usa.sel(year=2017, sex="female")
    with pytest.raises(xmort.TableError, match=r"different age groups.*mort.close"):
        ((year + year.mort.close(90)) / 2).mort.life_expectancy(65)
    with pytest.warns(xmort.DataWarning, match="different age groups"):
        (1e5 * (year + year.mort.close(90)) / 2)[60:].mort.life_expectancy(65)
    advised = (year.mort.close(90) + year.mort.close(90)) / 2
    xr.testing.assert_allclose(advised.mort.life_expectancy(65), year.mort.life_expectancy(65))


@pytest.mark.parametrize(
    "figure",
    [
        xmort.life_expectancy,
        xmort.life_table,
        xmort.improvement_rates,
        lambda fc: fc.mort.annuity(65, 10, rate=0.03),
        lambda fc: fc.mort.close(100),
        lambda fc: fc.sel(sex="male", age=slice(60, None)).mort.median_age(),
    ],
)
def test_a_replaced_point_does_not_get_the_old_intervals(forecast, figure):
    with pytest.warns(xmort.ForecastWarning, match="`point` was replaced") as caught:
        found = figure(forecast.assign(point=older(forecast["point"])))
    assert len(caught) == 1
    assert not [name for name in found if "lower" in name or "paths" in name]


def test_an_edit_in_place_is_noticed_after_saving(forecast, tmp_path, no_compute):
    edited = forecast.copy(deep=True)
    edited["point"][0, 0] = older(edited["point"][0, 0])
    xr.Dataset.to_netcdf(edited, tmp_path / "fc.nc")
    with xr.open_dataset(tmp_path / "fc.nc", chunks={}) as saved:
        with no_compute():
            lazy = saved.mort.life_expectancy()
        with pytest.raises(xmort.OptionError, match="`point` was replaced"):
            lazy["lower"].compute()


def test_changes_to_the_whole_forecast_keep_their_intervals(forecast):
    both = forecast.assign(point=older(forecast["point"]), paths=older(forecast["paths"]))
    rise = both.mort.life_expectancy() - forecast.mort.life_expectancy()
    np.testing.assert_allclose(rise["lower"], 1, atol=0.05)
    joined = xr.concat([forecast, forecast], "copy", data_vars="all")
    for whole in (forecast.isel(path=slice(9)), forecast.mean("sex"), joined, forecast.chunk()):
        assert whole.mort.life_expectancy()["lower"].notnull().all()


def test_masked_young_ages_get_advice_that_works(usa):
    with pytest.raises(xmort.TableError, match="drop=True"):
        usa.where(usa.age >= 60).mort.life_expectancy(65)
    dropped = usa.where(usa.age >= 60, drop=True).mort.life_expectancy(65)
    np.testing.assert_allclose(dropped, usa.mort.life_expectancy(65))


def test_a_table_is_not_told_to_select_years_for_variants(forecast):
    with pytest.raises(xmort.OptionError, match="whole Dataset"):
        forecast.point.mort.variants()


def test_forecasts_from_two_years_come_apart_as_they_were(usa, forecast):
    earlier = usa.isel(year=slice(-2)).mort.forecast("ufts", horizon=10, n_draws=20, seed=1)
    both = xr.concat([earlier, forecast], "vintage", "all", "all", join="outer")
    for position, single in enumerate([earlier, forecast]):
        selected = both.isel(vintage=position)
        xr.testing.assert_allclose(selected.mort.timeline(), single.mort.timeline())
        xr.testing.assert_allclose(
            selected.mort.improvement_rates(), single.mort.improvement_rates()
        )


def picked(*forecasts, number):
    return xr.concat(forecasts, "scenario", join="outer").isel(scenario=number)


@pytest.mark.parametrize("edit", [lambda f: f, lambda f: f.astype("float32").chunk()])
def test_a_joined_forecast_never_takes_the_first_ones_recipe(usa, forecast, edit):
    other = usa.mort.forecast("auto", horizon=10, n_draws=20, seed=1)
    aligned = forecast.mort.align({int(forecast.year[-1]): 82})
    assert Result.parse(edit(picked(forecast, other, number=0))).recipe.label == "ufts"
    for second in (other, aligned):
        taken = edit(picked(forecast, second, number=1))
        assert "model" not in taken.mort.close(100).attrs
        with pytest.raises(xmort.ModelError, match="concat"):
            refit(Result.parse(taken))
    later = xr.concat([forecast, other], "scenario").mort.close(100).isel(scenario=1)
    assert Result.parse(later).recipe.model is None


def test_a_joined_forecast_of_the_same_model_keeps_it_but_not_the_seed(usa, forecast):
    other = usa.isel(year=slice(-1)).mort.forecast("ufts", horizon=10, n_draws=20, seed=2)
    taken = Result.parse(picked(forecast, other, number=1))
    assert "seed" not in taken.recipe.settings
    assert taken.recipe.input_digest is None
    np.testing.assert_allclose(refit(taken).point, other.point)


def test_the_last_observed_years_are_missed_once_sliced_off(usa):
    counts = xmort.datasets.simulate_counts(usa.mort.close(100), 1e7)
    sliced = counts.mort.forecast(horizon=3, levels=()).sel(training_year=slice(None, 2010))
    with pytest.warns(xmort.DataWarning, match="weighted as in 2010"):
        sliced.mort.aggregate("sex")
    with pytest.raises(xmort.ModelError, match="after 2010"):
        refit(Result.parse(sliced))


def test_a_shock_still_fades_in_a_basis_once_the_model_is_unknown(usa):
    shocked = usa.where(usa.year < usa.year[-1].item(), usa.mort.adjust(qx_factor=1.2))
    with no_warnings():
        whole = shocked.mort.forecast(horizon=30, levels=())
    with pytest.warns(xmort.DataWarning, match="lost the record of its model"):
        scale = whole.drop_attrs(deep=False).mort.improvement_scale()
    np.testing.assert_allclose(scale, whole.mort.improvement_scale())


def test_joined_vintages_still_show_their_new_data(usa):
    old, new = (
        usa.isel(year=slice(end)).mort.forecast(horizon=45, levels=(), seed=1) for end in (-3, None)
    )
    terms = {"policies": pd.DataFrame({"age": [75], "sex": ["F"], "amount": [1]}), "rate": 0.03}
    before = {"data": old, "year": 2018, **terms}
    joined = xmort.explain_change(before, {"data": picked(old, new, number=1)})
    np.testing.assert_allclose(joined.change, xmort.explain_change(before, {"data": new}).change)


def test_a_baseline_of_an_unknown_model_is_reported(usa):
    counts = xmort.datasets.simulate_counts(usa.mort.close(100), 1e7)
    baseline = counts.isel(year=slice(-2)).mort.forecast(horizon=2, n_draws=20, seed=1)
    with pytest.warns(xmort.ForecastWarning, match="lost the record of its model"):
        xmort.excess_deaths(counts, baseline.drop_attrs(deep=False))


def test_equal_forecasts_have_one_recipe_id(usa):
    named = usa.mort.forecast("auto", horizon=3, levels=())
    assert named.equals(usa.mort.forecast(xmort.TrendModel(), horizon=3, levels=()))
