"""Compiling, caching and saying so."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from xmort.kernels.jit import kernel
from xmort.kernels.simd.ets_search import search

KERNEL = "from xmort.kernels.jit import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"


@pytest.fixture
def project(tmp_path):
    """A kernel that uses a kernel and a constant from two other files."""
    (tmp_path / "constants.py").write_text("OFFSET = 1\n")
    (tmp_path / "inner.py").write_text(KERNEL.format("", "inner", "2 * x"))
    imports = "from constants import OFFSET\nfrom inner import inner"
    (tmp_path / "outer.py").write_text(KERNEL.format(imports, "outer", "inner(x) + OFFSET"))
    return tmp_path


def run(project, **settings):
    """The kernel's value at 10 in a new process, and how often it said that it was compiling."""
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | settings
    command = [sys.executable, "-B", "-c", "from outer import outer; print(outer(10))"]
    done = subprocess.run(
        command, cwd=project, env=environment, capture_output=True, text=True, check=True
    )
    return int(done.stdout), done.stderr.count("compiling")


def test_compiles_once_and_again_when_another_file_changes(project):
    assert run(project) == (21, 1)
    assert run(project) == (21, 0)
    (project / "inner.py").write_text(KERNEL.format("", "inner", "3 * x"))
    assert run(project) == (31, 1)
    (project / "constants.py").write_text("OFFSET = 2\n")
    assert run(project) == (32, 1)


def test_a_damaged_cache_is_rebuilt(project):
    run(project)
    for file in (project / "__pycache__").iterdir():
        file.write_bytes(file.read_bytes()[:40])
    assert run(project) == (21, 1)
    assert run(project) == (21, 0)
    assert all(file.stat().st_size > 40 for file in (project / "__pycache__").iterdir())


def test_works_with_nowhere_to_write(project):
    # A file where each folder should be stops even the superuser.
    blocker = project / "__pycache__"
    blocker.touch()
    assert run(project, HOME=str(blocker), XDG_CACHE_HOME=str(blocker)) == (21, 1)
    assert not list(project.rglob("*.nbi"))


def test_strided_and_read_only_arrays_arrive_as_plain_ones():
    @kernel
    def corner(values):
        return values[-1, 0] * values.flags.c_contiguous

    values = np.arange(12.0).reshape(3, 4)
    views = [values, values.T, values[::2, 1::2], np.broadcast_to(values, (3, 4))]
    assert [corner(view) for view in views] == [8, 3, 9, 8]
    assert corner(values=values.T) == 3


def test_a_kernel_travels_to_workers_by_name():
    assert pickle.loads(pickle.dumps(search)) is search
