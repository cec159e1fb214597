"""Compute dask arrays together, and hand their blocks to the calling thread as they finish."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

Region = tuple[slice, ...]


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
    for which, array in enumerate(arrays):
        regions = slices_from_chunks(array.chunks)
        for index, region in zip(np.ndindex(array.numblocks), regions, strict=True):
            key = (name, len(places))
            tasks[key] = Task(key, _Parcel, len(places), TaskRef((array.name, *index)))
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
        _from_cluster(client, graph, keys, unpack)
        return
    # Local schedulers call back from this thread. One that ignores callbacks delivers at the end.
    on_finish = (None, None, None, lambda key, result, *_: unpack(result), None)
    for parcel in get(graph, keys, callbacks=[*Callback.active, on_finish]):
        unpack(parcel)


def _from_cluster(client: Any, graph: Any, keys: list[Any], unpack: Callable[[Any], None]) -> None:
    from distributed import as_completed

    futures = client.get(graph, keys, sync=False)
    try:
        # Fetching in batches saves round trips; capping them bounds this process's memory.
        for finished in as_completed(futures, loop=client.loop).batches():
            for start in range(0, len(finished), 16):
                batch = finished[start : start + 16]
                for future, parcel in zip(batch, client.gather(batch), strict=True):
                    unpack(parcel)
                    future.release()
    except BaseException:
        client.cancel(futures)
        raise
