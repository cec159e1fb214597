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
