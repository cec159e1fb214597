import dask
import numpy as np
import pytest
import xarray as xr

import xmort

SMALL = {"origins": [2005, 2010, 2015], "horizon": 4, "n_draws": 40, "seed": 3}
FORECAST = ["point", "lower", "upper"]


@pytest.mark.parametrize("chunks", [None, {"sex": 1, "year": 10}])
def test_building_and_evaluating_compute_nothing(usa, no_compute, monkeypatch, chunks):
    monkeypatch.setattr(xmort.FunctionalModel, "fit", lambda *_: pytest.fail("fitted a model"))
    table = usa.chunk(chunks) if chunks else usa
    with no_compute():
        bt = table.mort.backtest(["ufts", "mlfts-evr"], quantities=["e0", "e65"], **SMALL)
        errors = bt.mort.evaluate()
    assert bt.point.dims == ("model", "sex", "origin", "horizon", "age")
    assert bt.point.chunksizes["origin"] == (1, 1, 1)
    assert bt.year.dims == ("origin", "horizon")
    assert "paths" not in bt
    assert all(variable.chunks for variable in errors.values())


@pytest.mark.parametrize("uncertainty", ["paths", "bootstrap"])
@pytest.mark.parametrize("window", [None, 20])
def test_an_origin_is_the_forecast_from_the_years_up_to_it(usa, uncertainty, window):
    bt = usa.mort.backtest(["ufts", "mlfts"], window=window, uncertainty=uncertainty, **SMALL)
    fc = usa.sel(year=slice(window and 1991, 2010)).mort.forecast(
        "mlfts", horizon=4, n_draws=40, seed=3, uncertainty=uncertainty
    )
    for name in FORECAST:
        np.testing.assert_array_equal(bt[name].sel(model="mlfts", origin=2010), fc[name])


def test_observed_is_the_data_and_is_never_filled(usa):
    table = usa.mort.close(110).where(usa.year != 2007)
    with pytest.warns(xmort.DataWarning, match="interpolated.*2007"):
        bt = table.mort.backtest("ufts", **SMALL).compute()
    expected = table.reindex(year=range(1980, 2020)).sel(year=bt.year)
    np.testing.assert_allclose(bt.observed, expected)
    assert bt.n_filled.sel(sex="male").values.tolist() == [[0, 1, 1]]


def test_nothing_after_an_origin_reaches_it(usa):
    altered = usa.copy()
    altered.loc[{"year": slice(2011, None)}] = (
        usa.sel(year=1980).where(usa.age < 100, 0).values[:, None]
    )
    models = ["mlfts-evr", "clr", "auto"]
    first, second = (t.mort.backtest(models, **SMALL)[FORECAST].compute() for t in (usa, altered))
    xr.testing.assert_equal(first.sel(origin=[2005, 2010]), second.sel(origin=[2005, 2010]))
    assert not first.sel(origin=2015).equals(second.sel(origin=2015))


@pytest.mark.parametrize("scheduler", ["synchronous", "processes"])
def test_the_scheduler_and_the_other_origins_change_nothing(usa, scheduler):
    expected = usa.mort.backtest(["mfts", "auto"], **SMALL).sel(origin=[2010]).compute()
    with dask.config.set(scheduler=scheduler, num_workers=1):
        found = usa.mort.backtest(["mfts", "auto"], **SMALL | {"origins": [2010]}).compute()
    xr.testing.assert_equal(found, expected)


def test_quantities_are_reduced_from_the_paths(usa):
    bt = usa.mort.backtest("mlfts", quantities=["e0", "e65"], **SMALL).compute()
    fc = usa.sel(year=slice(2010)).mort.forecast("mlfts", horizon=4, n_draws=40, seed=3)
    for name, expected in fc.mort.life_expectancy(age=65).items():
        found = bt[f"e65_{name}"].sel(model="mlfts", origin=2010)
        np.testing.assert_allclose(found, expected.transpose("sex", ..., "year"))
    observed = usa.mort.close(110).sel(year=slice(2011, 2014)).mort.life_expectancy(age=0)
    np.testing.assert_allclose(bt.e0_observed.sel(origin=2010), observed)


def test_models_with_different_joint_dimensions_run_together(usa):
    older = usa.shift(year=3).sel(year=slice(1983, None))
    table = xr.concat([older, usa.sel(year=older.year)], xr.DataArray(["a", "b"], dims="region"))
    models = {"by region": xmort.FunctionalModel(joint_dim="region"), "by sex": "mlfts"}
    bt = table.mort.backtest(models, **SMALL).compute()
    for label, model in models.items():
        alone = table.mort.backtest({label: model}, **SMALL)
        xr.testing.assert_equal(bt[FORECAST].sel(model=[label]), alone[FORECAST])


def test_default_origins_are_the_latest_that_can_be_tested(usa):
    assert usa.mort.backtest(horizon=5).origin.values.tolist() == list(range(2012, 2017))
    assert usa.isel(year=slice(9)).mort.backtest().origin.values.tolist() == [1986, 1987]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": [2030]}, "2030 is not one of the table's years"),
        ({"origins": [2000, 2000]}, "Duplicate origins"),
        ({"origins": []}, "empty"),
        ({"origins": [1983]}, "origin 1983.*at least 7"),
        ({"window": 5}, "at least 7"),
        ({"origins": [1995], "horizon": 6, "uncertainty": "bootstrap"}, "only 5 ahead"),
        ({"quantities": ["gini"]}, "Unknown quantity"),
        ({"models": ["ufts", "ufts"]}, "both be labelled"),
        ({"models": ["ufts", xmort.FunctionalModel(max_age=100)]}, "same max_age"),
    ],
)
def test_a_bad_request_is_refused_before_any_work(usa, options, message):
    with pytest.raises(xmort.XmortError, match=message):
        usa.mort.backtest(**{"models": "ufts"} | options)


@pytest.mark.filterwarnings("error")
def test_many_blocks_of_populations_bring_no_warning_from_dask(usa):
    regions = usa.expand_dims(region=range(12)).chunk(region=1)
    bt = regions.mort.backtest("mlfts", origins=range(2000, 2016), quantities="e65")
    assert bt.mort.evaluate().kld.sizes["region"] == 12


def test_later_years_cannot_change_the_step_at_an_origin():
    table = xmort.datasets.usa().sel(year=[*range(1950, 2011, 5), 2011])
    with pytest.raises(xmort.OptionError, match="up to the origin 2000 are 5 apart"):
        table.mort.backtest("ufts", origins=2000)


def test_default_origins_pass_over_gaps_and_short_histories(usa):
    gappy = usa.drop_sel(year=2014)
    with pytest.warns(xmort.DataWarning, match="interpolated"):
        bt = gappy.mort.backtest("ufts", horizon=4, levels=())
    assert bt.origin.values.tolist() == [2013, 2015, 2016]
    with pytest.raises(xmort.TableError, match=r"every population has \(1980-2013, 2015-2017\)"):
        gappy.mort.backtest("ufts", origins=2014)
    late = xr.concat([usa, usa.where(usa.year >= 2008)], "region")
    bt = late.mort.backtest("ufts", levels=())
    assert bt.origin.values.tolist() == [2014, 2015, 2016]
    assert bt.point.notnull().all()


def test_default_origins_do_not_hide_a_population_that_ends_early(usa):
    early = xr.concat([usa, usa.where(usa.year <= 2012)], "region")
    with pytest.raises(xmort.TableError, match="last year that every population has is 2012"):
        early.mort.backtest("ufts")


def test_options_may_be_taken_from_arrays(usa):
    expected = usa.mort.backtest("ufts", origins=2014, horizon=3, levels=80, n_draws=10, seed=1)
    found = usa.mort.backtest(
        "ufts",
        origins=usa.year[-4],
        horizon=usa.year.max() - 2014,
        levels=expected.level,
        n_draws=np.array(10),
        quantities=None,
        seed=np.uint8(1),
    )
    xr.testing.assert_identical(found.compute(), expected.compute())


@pytest.mark.parametrize("name", ["point", "status", "observed", "scope"])
def test_names_of_results_do_not_collide_with_the_tables(usa, name):
    with pytest.raises(xmort.TableError, match="name that results use"):
        usa.expand_dims({name: ["a"]}).mort.backtest("ufts", **SMALL)
    found = usa.assign_coords({name: "a"}).mort.backtest("ufts", **SMALL)
    xr.testing.assert_equal(found, usa.mort.backtest("ufts", **SMALL))
