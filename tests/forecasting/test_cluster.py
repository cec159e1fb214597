"""A real cluster of two worker processes gives what threads give."""

import logging
import os
from dataclasses import dataclass

import dask
import numpy as np
import pytest
import xarray as xr

import xmort
from xmort.models.forecasters import Forecaster

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning")
OPTIONS = {"horizon": 4, "n_draws": 50, "seed": 1}
ORIGINS = range(2009, 2017)


@dataclass(frozen=True)
class Marked(Forecaster):
    """A drift that marks each call in a file, and once ends its worker's process if told to."""

    path: str
    fatal_years: int | None = None

    def forecast(self, series, steps):
        with open(self.path, "a") as file:
            file.write("|")
        if series.shape[1] == self.fatal_years and not os.path.exists(f"{self.path}.killed"):
            distributed.get_worker()  # raises in the test's own process
            os.mkdir(f"{self.path}.killed")
            os._exit(1)
        return series[:, -1:] + np.diff(series).mean(axis=1)[:, None] * np.arange(1, steps + 1)


@pytest.fixture(scope="module")
def cluster():
    # By default, fetching from a worker that has just died is retried for half a minute.
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "10s"}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


@pytest.fixture(scope="module")
def regions(usa):
    """Three populations, of which the last has only five years."""
    tables = [usa, usa.roll(year=1), usa.where(usa["year"] > 2012)]
    return xr.concat(tables, xr.Variable("region", ["east", "west", "new"]))


def on_threads(lazy):
    return lazy.compute(scheduler="threads")


@pytest.mark.parametrize("uncertainty", ["paths", "bootstrap"])
def test_backtest_and_metrics_equal_those_of_threads(uncertainty, client, usa):
    lazy = xmort.backtest(
        usa, ["mlfts", "clr"], origins=ORIGINS, uncertainty=uncertainty, **OPTIONS
    )
    with distributed.get_task_stream() as tasks:
        xr.testing.assert_identical(lazy.compute(), on_threads(lazy))
    assert len({task["worker"] for task in tasks.data}) == 2
    xr.testing.assert_identical(xmort.evaluate(lazy).compute(), on_threads(xmort.evaluate(lazy)))


def test_save_streams_from_the_cluster_and_runs_each_task_once(client, usa, tmp_path):
    model = xmort.FunctionalModel(forecaster=Marked(str(tmp_path / "calls")))
    lazy = xmort.backtest(usa, model, origins=ORIGINS, levels=(), quantities=["e0"])
    xmort.save(lazy, tmp_path / "backtest.nc")
    assert len((tmp_path / "calls").read_text()) == len(ORIGINS)
    xr.testing.assert_identical(xmort.load(tmp_path / "backtest.nc"), on_threads(lazy))


@pytest.mark.study
@pytest.mark.parametrize("saved", [False, True])
def test_a_worker_killed_midway_changes_nothing(saved, client, usa, tmp_path):
    forecaster = Marked(str(tmp_path / "calls"), fatal_years=usa.sizes["year"] - 4)
    models = {"fatal": xmort.FunctionalModel(forecaster=forecaster), "auto": "auto"}
    lazy = xmort.backtest(usa, models, origins=ORIGINS, **OPTIONS)
    if saved:
        xmort.save(lazy, tmp_path / "backtest.nc")
    found = xmort.load(tmp_path / "backtest.nc") if saved else lazy.compute()
    assert (tmp_path / "calls.killed").exists()
    xr.testing.assert_identical(found, on_threads(lazy))


def test_a_failing_population_is_flagged_and_summarised_to_the_client(client, regions):
    lazy = xmort.backtest(regions.chunk(), "mlfts", origins=[2015], on_error="flag", **OPTIONS)
    with pytest.warns(xmort.ForecastWarning, match="fewer than 7 training years.*region=new"):
        errors = xmort.evaluate(lazy).compute()
    assert errors["n_origins"].max(["model", "sex", "horizon"]).values.tolist() == [1, 1, 0]


def test_a_failing_population_raises_its_own_error_and_leaves_no_file(client, regions, tmp_path):
    lazy = xmort.backtest(regions, "mlfts", origins=[2015], **OPTIONS)
    with pytest.raises(xmort.ModelError, match="region=new"):
        xmort.save(lazy, tmp_path / "backtest.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.study
def test_commands_give_the_same_on_any_scheduler(cluster, usa, run_cli, tmp_path):
    usa.to_netcdf(tmp_path / "usa.nc")
    results = []
    for number, where in enumerate(
        [[], ["--scheduler", cluster.scheduler_address], ["--workers", 1]]
    ):
        out = tmp_path / f"{number}.nc"
        options = ["--model", "mlfts", "--horizon", 3, "--seed", 1, "--out", out]
        done = run_cli("backtest", tmp_path / "usa.nc", *options, *where)
        assert done.status == 0, done.err
        results.append((done.out, xmort.load(out)))
    assert dask.config.get("scheduler", None) is None
    for printed, archive in results[1:]:
        assert printed == results[0][0]
        xr.testing.assert_identical(archive, results[0][1])


def test_a_warning_from_any_task_reaches_the_client(client, usa):
    table = usa.mort.close(110)
    lazy = table.where((table.age > 0) | (table.year > 1980), 0).chunk().mort.transform("cdf")
    with pytest.warns(xmort.DataWarning, match="2 zeros were replaced"):
        lazy.compute()
