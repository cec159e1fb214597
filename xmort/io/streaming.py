"""Compute dask arrays together, and hand their blocks to the calling thread as they finish."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import get_deps
from dask.highlevelgraph import HighLevelGraph
from dask.order import order
from dask.task_spec import Task, TaskRef

Region = tuple[slice, ...]

_BATCH_BYTES = 2**26


@dataclass
class _Parcel:
    """A block on its way out. Emptying it frees the block while the scheduler keeps the parcel."""

    number: int
    block: np.ndarray | None


def stream(arrays: Sequence[Any], receive: Callable[[int, Region, np.ndarray], None]) -> None:
    """Call ``receive(which array, region, values)`` once for each block, from this thread.

    All arrays go to the active scheduler in one graph, so a task that they share runs once.
    """
    name = f"deliver-{uuid.uuid4().hex}"
    places: list[tuple[int, Region]] = []
    tasks: dict[Any, Task] = {}
    sizes: dict[Any, int] = {}
    for which, array in enumerate(arrays):
        regions = slices_from_chunks(array.chunks)
        for index, region in zip(np.ndindex(array.numblocks), regions, strict=True):
            key = (name, len(places))
            tasks[key] = Task(key, _Parcel, len(places), TaskRef((array.name, *index)))
            sizes[key] = array.itemsize * math.prod(part.stop - part.start for part in region)
            places.append((which, region))
    if not tasks:
        return

    def unpack(result: object) -> None:
        if isinstance(result, _Parcel) and result.block is not None:
            receive(*places[result.number], result.block)
            result.block = None

    keys = list(tasks)
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=arrays)
    graph = da.optimize(graph, keys)
    get = get_scheduler(collections=arrays)
    if hasattr(client := getattr(get, "__self__", None), "gather"):
        _from_cluster(client, graph, sizes, unpack)
        return
    # Local schedulers call back from this thread. One that ignores callbacks delivers at the end.
    on_finish = (None, None, None, lambda key, result, *_: unpack(result), None)
    for parcel in get(graph, keys, callbacks=[*Callback.active, on_finish]):
        unpack(parcel)


def _from_cluster(
    client: Any, graph: Any, sizes: dict[Any, int], unpack: Callable[[Any], None]
) -> None:
    """Workers can outrun the receiver, so they get only a few batches of blocks at a time."""
    from distributed import as_completed

    room = _BATCH_BYTES * (sum(client.nthreads().values()) + 1)
    finished = as_completed(loop=client.loop)
    waiting: dict[Any, Any] = {}

    def receive_down_to(limit: int) -> None:
        while waiting and sum(sizes[key] for key in waiting) >= limit:
            # Fetching several at once saves round trips; a cap bounds this process's memory.
            futures = finished.next_batch()
            for start in range(0, len(futures), 16):
                some = futures[start : start + 16]
                for future, parcel in zip(some, client.gather(some), strict=True):
                    unpack(parcel)
                    waiting.pop(future.key).release()

    # The futures of earlier batches' results stand in for their tasks, which so run only once.
    shared: dict[Any, Any] = {}
    try:
        batches = [_Batch(graph, list(sizes), set())]
        if sum(sizes.values()) > room:
            batches = _in_batches(dict(graph), sizes)
        for batch in batches:
            wanted = [*batch.keys, *(batch.kept - shared.keys())]
            tasks = batch.tasks | shared if shared else batch.tasks
            futures = dict(zip(wanted, client.get(tasks, wanted, sync=False), strict=True))
            shared = {key: shared[key] if key in shared else futures[key] for key in batch.kept}
            waiting |= {key: futures[key] for key in batch.keys}
            finished.update([futures.pop(key) for key in batch.keys])
            receive_down_to(room)
        receive_down_to(0)
    except BaseException:
        client.cancel([*waiting.values(), *shared.values()])
        raise


class _Batch(NamedTuple):
    """Some of the blocks, with those of their tasks that no earlier batch had."""

    tasks: Any
    keys: list[Any]
    kept: set[Any]
    """The results, of this batch or earlier ones, that later batches need."""


def _in_batches(graph: dict[Any, Any], sizes: dict[Any, int]) -> list[_Batch]:
    """In dask's own order, which keeps together the blocks that come from one task."""
    needs, priority = get_deps(graph)[0], order(graph)
    batches: list[_Batch] = []
    made_in: dict[Any, int] = {}
    filled = _BATCH_BYTES
    for key in sorted(sizes, key=priority.__getitem__):
        if filled >= _BATCH_BYTES:
            batches.append(_Batch({}, [], set()))
            filled = 0
        filled += sizes[key]
        batches[-1].keys.append(key)
        stack = [key]
        while stack:
            if (task := stack.pop()) in made_in:
                for batch in batches[made_in[task] : -1]:
                    batch.kept.add(task)
            else:
                batches[-1].tasks[task] = graph[task]
                stack.extend(needs[task])
            made_in[task] = len(batches) - 1
    return batches
