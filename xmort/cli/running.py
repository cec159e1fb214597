"""Where a command's work runs, and how it stops.

A command takes ``workers: Workers = None`` and ``scheduler: Scheduler = None``, computes and
saves inside ``with running(workers, scheduler):``, and prints its results after that block.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Annotated, Any, NoReturn

import typer

from xmort.errors import OptionError

Workers = Annotated[
    int | None,
    typer.Option(
        "--workers", metavar="N", help="Run on a local cluster of N processes instead of threads."
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option("--scheduler", metavar="ADDRESS", help="Run on an existing dask cluster."),
]


@contextmanager
def running(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Run dask work on threads or a cluster, with progress on a terminal and a prompt Ctrl-C."""
    if workers is not None and scheduler is not None:
        raise OptionError("Give --workers for a local cluster or --scheduler, not both.")
    if workers is not None and workers < 1:
        raise OptionError(f"--workers must be at least 1, not {workers}.")
    try:
        with ExitStack() as stack:
            stack.enter_context(_terminate_as_interrupt())
            client = None
            if workers is not None or scheduler is not None:
                from xmort.cli.cluster import connect

                client = stack.enter_context(connect(workers, scheduler))
            if sys.stderr.isatty():
                stack.enter_context(show_progress(client))
            yield
    except KeyboardInterrupt as interrupt:
        _stop(signal.SIGTERM if isinstance(interrupt, _Terminated) else signal.SIGINT)


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a job queue sends it. It gets the same tidy exit as Ctrl-C."""


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    def interrupt(*_: object) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _stop(signal_number: int) -> NoReturn:
    typer.echo("Interrupted.", err=True)
    sys.stdout.flush()
    # An ordinary exit would wait for every task that is running in a thread.
    os._exit(128 + signal_number)


_QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.25


@contextmanager
def show_progress(client: Any = None) -> Iterator[None]:
    """Follow dask's tasks, on ``client`` if given. Between computations the bar only pulses."""
    from dask.callbacks import Callback

    tasks: dict[str, Any] = {}
    local = Callback(
        start_state=lambda _, state: tasks.update(state), finish=lambda *_: tasks.clear()
    )

    def unfinished() -> int:
        if client is not None:
            return _unfinished_on_cluster(client)
        return sum(len(tasks.get(stage, ())) for stage in ("ready", "waiting", "running"))

    finished = threading.Event()
    painter = threading.Thread(target=_paint, args=(unfinished, finished), daemon=True)
    painter.start()
    try:
        with local:
            yield
    finally:
        finished.set()
        painter.join(timeout=2)


def _paint(unfinished: Callable[[], int], finished: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    bar = Progress(
        "Working",
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    )
    bar.add_task("", total=None)
    task, total = bar.tasks[0], 0
    try:
        while not finished.wait(_REFRESH_SECONDS):
            left = unfinished()
            total = max(total, left) if left else 0
            task.total, task.completed = total or None, total - left
            if (task.elapsed or 0) >= _QUIET_SECONDS:
                bar.start()
                bar.refresh()
    finally:
        if bar.live.is_started:
            bar.stop()


def _unfinished_on_cluster(client: Any) -> int:
    """Only this client's tasks count: the cluster may be shared."""

    # Nested, so that it is sent by value to a scheduler that may not have xmort.
    def count(client_id: str, dask_scheduler: Any) -> int:
        pending, seen = list(dask_scheduler.clients[client_id].wants_what), set()
        while pending:
            task = pending.pop()
            if task not in seen and task.state != "memory":
                seen.add(task)
                pending.extend(task.dependencies)
        return len(seen)

    with suppress(Exception):  # the bar must never stop the work
        return client.run_on_scheduler(count, client.id)
    return 0
