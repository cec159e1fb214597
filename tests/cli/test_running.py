"""Clusters, progress bars and Ctrl-C, as a command's user meets them."""

import gc
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import dask
import psutil
import pytest

import xmort
from xmort.cli.running import running

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX terminals and signals")

# Saves a result whose four blocks each mark that they have begun, and then take SECONDS.
SLOW_SAVE = """
import pathlib, sys, time
import dask.array, xarray, xmort
from xmort.cli.running import running

def slow(block, seconds):
    pathlib.Path("begun").touch()
    time.sleep(seconds)
    return block

if __name__ == "__main__":
    blocks = dask.array.arange(4, chunks=1)
    blocks = blocks.map_blocks(slow, float(sys.argv[1]), meta=blocks)
    result = xarray.Dataset({"point": ("age", blocks)}, attrs={"xmort_kind": "forecast"})
    with dask.config.set(num_workers=1), running(int(sys.argv[2]) or None):
        xmort.save(result, "out/result.nc")
    print("done")
"""


@pytest.fixture
def slow_save(tmp_path):
    started = []

    def start(seconds, workers=0, stderr=subprocess.PIPE):
        (tmp_path / "out").mkdir()
        (tmp_path / "save.py").write_text(SLOW_SAVE)
        process = subprocess.Popen(
            [sys.executable, "save.py", str(seconds), str(workers)],
            cwd=tmp_path,
            env=os.environ | {"TERM": "xterm"},
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            start_new_session=True,
            # A suite run in the background inherits an ignored Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


@posix_only
@pytest.mark.parametrize(
    ("workers", "stop"), [(0, signal.SIGINT), (0, signal.SIGTERM), (1, signal.SIGINT)]
)
def test_a_signal_stops_running_tasks_and_leaves_no_file(workers, stop, slow_save, tmp_path):
    process = slow_save(600, workers)
    while not (tmp_path / "begun").exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    os.killpg(process.pid, stop)
    # The pipes close only when the workers have gone too.
    assert process.communicate(timeout=60) == ("", "Interrupted.\n")
    assert process.returncode == 128 + stop
    assert not list((tmp_path / "out").iterdir())


@posix_only
@pytest.mark.parametrize("workers", [0, 1])
def test_a_terminal_gets_a_progress_bar(workers, slow_save):
    screen, terminal = os.openpty()
    process = slow_save(0.7, workers, stderr=terminal)
    os.close(terminal)
    shown = b""
    with open(screen, "rb", buffering=0) as output, suppress(OSError):  # Linux's end of input
        while text := output.read(1024):
            shown += text
    assert process.communicate()[0] == "done\n"
    assert b"Working" in shown
    assert b"%" in shown


@posix_only
def test_a_pipe_gets_none(slow_save):
    assert slow_save(0.5).communicate() == ("done\n", "")


def test_a_local_cluster_listens_on_loopback_only_and_is_closed():
    distributed = pytest.importorskip("distributed")
    this = psutil.Process()

    def listening():
        sockets = (s for p in [this, *this.children(recursive=True)] for s in p.net_connections())
        return {s.laddr for s in sockets if s.status == psutil.CONN_LISTEN}

    before = listening()
    with running(workers=2):
        client = distributed.get_client()
        assert list(client.nthreads().values()) == [1, 1]
        assert {address.ip for address in listening() - before} == {"127.0.0.1"}
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
    assert not any(worker.is_running() for worker in workers)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "nonsense://"}, "not both"),
        ({"scheduler": "nonsense://"}, "Cannot reach a dask scheduler at 'nonsense://'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(xmort.OptionError, match=message), running(**options):
        pass
    # A client that failed to connect stays dask's default until it is collected.
    gc.collect()
    assert dask.config.get("scheduler", None) is None


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "xmort.cli.cluster", raising=False)
    with pytest.raises(xmort.OptionError, match=r"xmort\[cluster\]"), running(workers=1):
        pass
