"""Leaving out the draws beyond the data changes no metric."""

import gc
import warnings

import pytest
import xarray as xr

import xmort
from xmort.evaluation import shortcut

pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")


def backtest(table, models="mlfts", **options):
    options = {"origins": [2012, 2015, 2017], "horizon": 4, "n_draws": 30, "seed": 1} | options
    return xmort.backtest(table, models, quantities=["e65"], **options)


@pytest.mark.parametrize(
    ("models", "uncertainty"), [(["mlfts", "auto"], "paths"), (["ufts", "clr"], "bootstrap")]
)
def test_the_metrics_are_those_of_the_whole_backtest(models, uncertainty, usa):
    lazy = backtest(usa, models, uncertainty=uncertainty, year_weights={2015: 0})
    twin = shortcut.for_scoring(lazy).compute()
    assert twin["lower"].sel(origin=2015, horizon=[3, 4]).isnull().all()
    whole = lazy.compute()
    assert whole["lower"].notnull().all()
    xr.testing.assert_identical(xmort.evaluate(lazy).compute(), xmort.evaluate(whole))


def widen_in_place(lazy):
    lazy["upper"][...] = 1.0
    return lazy


@pytest.mark.parametrize(
    "change",
    [
        lambda lazy: lazy.assign(observed=lazy["observed"].fillna(lazy["point"][0])),
        lambda lazy: lazy.sel(origin=[2015]),
        lambda lazy: lazy.persist(),
        widen_in_place,
    ],
)
def test_a_backtest_that_was_touched_is_scored_as_it_is(change, usa):
    changed = change(backtest(usa))
    assert shortcut.for_scoring(changed) is changed


def test_nothing_outlives_its_backtest(usa):
    gc.collect()
    before, lazy = len(shortcut._twins), backtest(usa)
    assert len(shortcut._twins) == before + 1
    del lazy
    gc.collect()
    assert len(shortcut._twins) == before


def test_many_blocks_of_populations_bring_no_warning_from_dask(usa):
    regions = usa.expand_dims(region=range(12)).chunk(region=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        xmort.evaluate(backtest(regions, origins=range(2000, 2016)))
