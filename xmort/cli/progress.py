"""A progress bar on stderr for work that outlasts a second."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dask.callbacks import Callback
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

_QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.25


@contextmanager
def show_progress(client: Any = None) -> Iterator[None]:
    """Follow dask's tasks, on ``client`` if given. Between computations the bar only pulses."""
    local = _LocalTasks()
    unfinished = local.unfinished if client is None else lambda: _unfinished_on_cluster(client)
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


class _LocalTasks(Callback):
    state: dict[str, Any] | None = None

    def _start_state(self, graph: Any, state: dict[str, Any]) -> None:
        self.state = state

    def _finish(self, *_: object) -> None:
        self.state = None

    def unfinished(self) -> int:
        state = self.state
        return sum(len(state[k]) for k in ("ready", "waiting", "running")) if state else 0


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
