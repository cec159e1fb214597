"""Start a local dask cluster, or connect to a running one."""

import asyncio
import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask

from xmort.errors import OptionError, XmortError, XmortWarning

try:
    import distributed
except ImportError:
    raise OptionError(
        "--workers and --scheduler need the extra xmort[cluster]: pip install distributed"
    ) from None

_CONNECT_SECONDS = 10


@contextmanager
def connect(workers: int | None, address: str | None) -> Iterator[Any]:
    """Make a cluster the active scheduler: the one at ``address``, else a new local one."""
    try:
        with (
            # The table travels in the graph, and a command's user cannot act on dask's advice.
            dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}),
            _local_client(workers) if address is None else _remote_client(address) as client,
        ):
            yield client
    except distributed.KilledWorker as error:
        raise XmortError(
            "Workers kept dying on the same task, usually for lack of memory. Use fewer workers, "
            "or fewer draws."
        ) from error


@contextmanager
def _local_client(workers: int | None) -> Iterator[Any]:
    with _children_ignore_interrupts():
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            # Without a dashboard the scheduler still serves HTTP, by default on port 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    with cluster, distributed.Client(cluster) as client:
        try:
            # Workers forward these warnings, and share this terminal: they would show twice.
            client.run(warnings.simplefilter, "ignore", XmortWarning)
            yield client
        except BaseException:
            cluster.sync(_kill, list(cluster.workers.values()))
            raise


async def _kill(nannies: list[Any]) -> None:
    """An ordinary close would wait for the tasks that are running."""
    await asyncio.gather(*(nanny.close(timeout=0.3) for nanny in nannies), return_exceptions=True)


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """Ctrl-C reaches every process on the terminal; only this one should answer it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would lift the mask
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)


@contextmanager
def _remote_client(address: str) -> Iterator[Any]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, RuntimeError) as error:
        raise OptionError(
            f"Cannot reach a dask scheduler at {address!r}: {error}. Give the address that "
            "`dask scheduler` printed, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        yield client
