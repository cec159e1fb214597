"""Regions add up to the whole, whatever the model, the input and its chunks."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.errors import DataWarning, ModelError, OptionError, TableError, TooLargeError
from xmort.forecasting.aggregate import aggregate
from xmort.models.base import Status
from xmort.models.regional import RegionalModel

SIZES = {"r00": 6, "r01": 2, "r02": 1, "r03": 0.3}
WITH_OPEN_RATE = xmort.PoissonModel("cbd", ages=(60, 90), outliers="keep")


class NoChange(xmort.Fitted):
    def __init__(self, last):
        self.last = last

    def predict(self, steps):
        return np.repeat(self.last, steps, axis=1)


@dataclass(frozen=True)
class LastYear(xmort.Model):
    def fit(self, training):
        return NoChange(training.deaths[:, -1:])


def assert_close(actual, expected):
    np.testing.assert_allclose(actual.transpose(*expected.dims), expected, rtol=1e-9, atol=1e-13)


@pytest.fixture(scope="module")
def tables(counts):
    return xmort.from_counts(counts["deaths"], counts["exposure"])


@pytest.mark.filterwarnings("ignore::xmort.ForecastWarning")
@pytest.mark.parametrize("whole", ["auto", "naive", WITH_OPEN_RATE, LastYear()], ids=str)
def test_weighted_rates_are_the_direct_forecasts_at_every_age(counts, options, mean_rates, whole):
    ours = xmort.forecast(counts, RegionalModel("population", whole), **options)
    direct = xmort.forecast(counts.sum("population"), whole, **options)
    weights = counts["exposure"].isel(year=-1, drop=True)
    for name in {"point", "paths"} & set(direct):
        assert_close(mean_rates(ours[name], weights), direct[name].mort.life_table()["mx"])


def test_regions_share_one_simulation_and_add_their_own_uncertainty(regional):
    assert len(np.unique(regional["simulation_id"])) == 1
    by_path = regional["paths"].isel(year=-1).mort.life_expectancy()
    assert (xr.corr(by_path[0], by_path[1], "path") > 0.7).all()
    assert ((by_path[0] - by_path[3]).std("path") > 0.02).all()


def test_it_passes_the_checks_of_every_model_on_life_tables(tables):
    xmort.check_model(RegionalModel(weights=SIZES), tables)


@pytest.mark.parametrize("chunks", [{"population": 3}, {"year": 5, "age": 40, "sex": 1}], ids=str)
def test_chunks_change_nothing(counts, regional, options, no_compute, chunks):
    with no_compute():
        lazy = xmort.forecast(counts.chunk(chunks), "regional", **options)
    xr.testing.assert_allclose(lazy.compute(), regional, rtol=1e-9, atol=1e-13)


def test_many_regions_are_split_among_tasks_after_one_fit(simulate, monkeypatch, tmp_path):
    many = simulate(np.full(12, 1e6))[0].isel(year=slice(-8, None)).chunk()
    fits, fit = [], RegionalModel.fit
    monkeypatch.setattr(RegionalModel, "fit", lambda *args: fits.append(1) or fit(*args))
    monkeypatch.setattr("xmort.forecasting.request._TASK_BYTES", 100_000)
    lazy = xmort.forecast(many, "regional", horizon=2, n_draws=10)
    assert len(lazy["paths"].chunksizes["population"]) > 3
    xmort.save(lazy, tmp_path / "regions.nc")
    assert len(fits) == 1


def test_what_cannot_fit_is_refused_with_advice_that_works(simulate, monkeypatch):
    many = simulate(np.full(12, 1e6))[0]
    monkeypatch.setattr("xmort.forecasting.request._TASK_BYTES", 100_000)
    for module in ("request", "regions"):
        monkeypatch.setattr(f"xmort.forecasting.{module}.memory_limit", lambda: 7_000_000)
    with pytest.raises(TooLargeError, match="keep only the last 25 years"):
        xmort.forecast(many.chunk(), "regional", horizon=10, n_draws=30)
    many = many.isel(year=slice(-25, None))
    with pytest.raises(TooLargeError, match="chunk the table by population"):
        xmort.forecast(many, "regional", horizon=10, n_draws=30)
    assert xmort.forecast(many.chunk(), "regional", horizon=10, n_draws=30)["paths"].chunks


def test_life_tables_alone_count_equally_with_a_note(tables, options, mean_rates):
    with pytest.warns(DataWarning, match="count equally"):
        ours = xmort.forecast(tables, "regional", **options)
    equal = xr.ones_like(tables["population"], dtype=float)
    direct = xmort.forecast(xmort.from_mx(mean_rates(tables, equal)), **options)
    assert_close(mean_rates(ours["paths"], equal), direct["paths"].mort.life_table()["mx"])


def test_weights_are_recorded_and_serve_the_total(tables, options, mean_rates, tmp_path):
    model = RegionalModel(weights=SIZES)
    xmort.save(xmort.forecast(tables, model, **options), tmp_path / "regions.nc")
    ours = xmort.load(tmp_path / "regions.nc")
    again = xmort.forecast(tables, json.loads(ours.attrs["model"]), **options)
    assert_close(again["paths"], ours["paths"])
    sizes = xr.DataArray(list(SIZES.values()), {"population": list(SIZES)})
    direct = xmort.forecast(xmort.from_mx(mean_rates(tables, sizes)), **options)
    assert_close(aggregate(ours)["paths"], direct["paths"])


def test_the_only_other_dimension_is_taken_for_the_regions(counts, regional, options):
    states = xmort.forecast(counts.rename(population="state"), "regional", **options)
    np.testing.assert_allclose(states["paths"], regional["paths"])
    assert json.loads(states.attrs["model"])["dim"] == "state"
    with pytest.raises(ModelError, match=r"RegionalModel\('cause'\)"):
        xmort.forecast(counts.rename(population="state").expand_dims(cause=[1]), "regional")
    with pytest.raises(ModelError, match="several regions"):
        xmort.forecast(counts.sum("population"), "regional")


def test_one_sex_and_further_dimensions_are_fitted_apart(counts):
    women = counts.sel(sex="female", drop=True)
    both = xr.concat([women, women * 2], xr.DataArray(["a", "b"], dims="scenario"))
    alone, together = (xmort.forecast(c, "regional", horizon=2, levels=()) for c in (women, both))
    assert_close(together["point"].sel(scenario="a"), alone["point"])


def test_an_ensemble_mixes_it_with_separate_fits(counts, regional, options):
    mixed = xmort.forecast(counts, xmort.Ensemble(["auto", "regional"]), outliers="keep", **options)
    apart = xmort.forecast(counts, outliers="keep", **options)
    assert_close(mixed["point"], (apart["point"] + regional["point"]) / 2)
    tuned = xmort.Ensemble(["auto", "regional"], weights="backtest")
    assert xmort.forecast(counts, tuned, horizon=1, levels=())["point"].notnull().all()


def test_a_backtest_beside_another_model_gives_each_its_own_forecast(counts, options):
    models = ["auto", "regional"]
    tested = xmort.backtest(counts, models, origins=[2012, 2013], quantities="e0", **options)
    tested = tested.compute()
    for model in models:
        alone = xmort.forecast(counts.sel(year=slice(None, 2013)), model, **options)
        alone, own = alone.mort.life_expectancy(), tested.sel(model=model, origin=2013)
        np.testing.assert_allclose(own["e0_point"], alone["point"])
        np.testing.assert_allclose(own["point"].mort.life_expectancy(), alone["point"])
        np.testing.assert_allclose(own["e0_upper"].transpose("level", ...), alone["upper"])


def test_fitted_tables_add_up_in_every_year(counts, mean_rates):
    parts = xmort.fit(counts, "regional")
    total = counts.sum("population")
    whole = xmort.from_counts(total["deaths"], total["exposure"]).mort.life_table()["mx"]
    assert_close(mean_rates(parts["smoothed"], counts["exposure"]), whole)
    assert_close(parts["ratio"] * whole, parts["fitted_mx"])


@pytest.mark.filterwarnings("ignore::xmort.DataWarning")
def test_villages_with_no_deaths_and_nobody_old_get_usable_tables(simulate, options):
    counts, truth = simulate([2e6, 1e6, 3000, 300, 60])
    nobody = (counts["population"] >= "r02") & (counts["age"] > 84)
    counts = counts.where(~nobody, 0)
    counts["deaths"].loc[{"population": "r04", "year": 2017}] = 0
    smoothed = xmort.fit(counts, "regional")["smoothed"].mort.life_expectancy()
    assert abs(smoothed - truth.mort.life_expectancy()).max(skipna=False) < 1.5
    ahead = xmort.forecast(counts, "regional", **options)
    assert ahead["paths"].notnull().all()
    assert not ahead["status"].any()


def test_a_total_among_the_regions_is_refused(counts):
    total = counts.sum("population")
    for label, evidence in (("Total", "label"), ("Ruritania", "numbers")):
        rows = xr.concat([counts, total.expand_dims(population=[label])], "population")
        with pytest.raises(TableError, match=rf"by its {evidence}.*population=\['{label}'\]"):
            xmort.forecast(rows, "regional")


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
@pytest.mark.parametrize("nothing", [0, np.nan])
def test_an_empty_region_is_refused_or_flagged(counts, options, nothing):
    with_empty = counts.where(counts["population"] != "r02", nothing)
    with pytest.raises(TableError, match="no data for population=r02"):
        xmort.forecast(with_empty, "regional")
    flagged = xmort.forecast(with_empty, "regional", on_error="flag", **options)
    assert flagged["paths"].sel(population="r02").isnull().all()
    assert (flagged["status"].sel(population="r02") == Status.NO_DATA_AT_ORIGIN).all()
    direct = xmort.forecast(with_empty.sum("population"), **options)
    assert_close(aggregate(flagged)["paths"], direct["paths"])


def test_regions_with_different_years(counts):
    def without(years):
        return counts.where((counts["population"] != "r01") | ~counts["year"].isin(years))

    with pytest.warns(DataWarning, match=r"2000-2002 \(population=r01"):
        late = xmort.forecast(without([2000, 2001, 2002]), "regional", horizon=1, levels=())
    assert late["year_weight"].isel(training_year=slice(3)).isnull().all()
    with pytest.warns(DataWarning), pytest.raises(TableError, match="every population has is 2016"):
        xmort.forecast(without([2017]), "regional")


def test_bad_settings_are_refused(counts):
    with pytest.raises(OptionError, match="lack the `population` 'r03'"):
        xmort.forecast(counts, RegionalModel(weights={"r00": 1, "r01": 1, "r02": 1}))
    with pytest.raises(ModelError, match="sees no regions"):
        RegionalModel(model="regional")
    with pytest.raises(ModelError, match="both sexes"):
        xmort.forecast(counts.sel(sex=["male"]), RegionalModel(model="mlfts"))
