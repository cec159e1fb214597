"""Blocks reach the calling thread once, and are then let go."""

import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pytest

from xmort.io.streaming import stream


def ignores_callbacks(graph, keys, **options):
    return dask.get(graph, keys)


@pytest.mark.parametrize("scheduler", ["threads", ignores_callbacks])
def test_every_block_arrives_once_in_the_calling_thread(scheduler):
    source = da.arange(35, chunks=9).reshape(5, 7).rechunk(((2, 3), (1, 4, 2)))
    arrays = [source, source.sum(), source]
    filled = [np.zeros(array.shape) for array in arrays]

    def receive(which, region, values):
        assert threading.current_thread() is threading.main_thread()
        filled[which][region] += values

    with dask.config.set(scheduler=scheduler):
        stream(arrays, receive)
    for found, array in zip(filled, arrays, strict=True):
        np.testing.assert_array_equal(found, array.compute())


def test_delivered_blocks_are_freed_while_the_rest_are_computed():
    delivered, most_alive = [], 0

    def receive(which, region, values):
        nonlocal most_alive
        delivered.append(weakref.ref(values))
        most_alive = max(most_alive, sum(block() is not None for block in delivered))

    stream([da.arange(100, chunks=1) + 1], receive)
    assert len(delivered) == 100
    assert most_alive <= 3


CALLS = []


def noted(block, name):
    CALLS.append(name)
    if name == "fault" and block[0] == 200:
        raise ArithmeticError("a block failed")
    return block


@pytest.fixture
def client(monkeypatch):
    """A cluster in this process, which is sent four blocks of ten numbers at a time."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("xmort.io.streaming._BATCH_BYTES", 4 * 80)
    CALLS.clear()
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(processes=False, protocol="tcp", host="127.0.0.1", **options) as client:
        yield client


def through(array, name):
    return array.map_blocks(noted, name, meta=np.empty(0))


def test_a_cluster_runs_each_task_once_and_waits_for_the_receiver(client):
    fit = through(da.ones(1), "fit")
    blocks = through(da.arange(400.0, chunks=10) * fit, "block")
    arrays = [blocks, -blocks, fit]
    filled, leads = [np.zeros(array.shape) for array in arrays], []

    def receive(which, region, values):
        filled[which][region] += values
        if which == 0:
            leads.append(CALLS.count("block") - len(leads))

    stream(arrays, receive)
    np.testing.assert_array_equal(np.concatenate(filled), [*range(400), *range(0, -400, -1), 1])
    assert (CALLS.count("fit"), CALLS.count("block")) == (1, 40)
    assert max(leads) <= 12


def test_a_failure_on_a_cluster_is_raised_and_stops_the_rest(client):
    with pytest.raises(ArithmeticError, match="a block failed"):
        stream([through(da.arange(190.0, 2190, chunks=10), "fault")], lambda *block: None)
    assert len(CALLS) < 200
