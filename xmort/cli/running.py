"""Where a command's work runs, and how it stops.

A command takes ``workers: Workers = None`` and ``scheduler: Scheduler = None``, computes and
saves inside ``with running(workers, scheduler):``, and prints its results after that block.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, NoReturn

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
                from xmort.cli.progress import show_progress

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
