"""Lanes give the same results on any instruction set, and without numba's private parts."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import TypingError

from xmort.kernels.jit import kernel
from xmort.kernels.simd.lanes import WIDTH, bits, load

DIGEST = """
import hashlib
import numpy as np
from xmort.kernels import ets
from xmort.kernels import draws
from xmort.kernels.simd import lanes
values = np.random.default_rng(0).normal(size=(1, 40, 20)).cumsum(axis=-1)
parts = draws.DrawnCurves(values, np.arange(40), values[:, :2], np.array([[0, 1]]), values[0].T)
results = [
    np.array(ets.fit_ets(values[0], np.arange(40) % 14 + 7)),
    draws.logit_to_deaths(values),
    draws.cloglog_to_deaths(values),
    draws.log_to_deaths(values),
    draws.quantiles_of_deaths([parts], draws.LOGIT, [0.1, 0.9]),
]
print(lanes.WIDTH, hashlib.sha256(b"".join(r.tobytes() for r in results)).hexdigest())
"""


def run(code, **settings):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, env=os.environ | settings, text=True).split()


@pytest.fixture(scope="module")
def digest():
    width, found = run(DIGEST)
    assert int(width) >= 8, "vectors.py no longer works with this numba, so xmort is slower"
    return found


@pytest.mark.study
def test_a_processor_without_wide_vectors_gives_the_same_bits(digest):
    assert run(DIGEST, NUMBA_CPU_NAME="generic") == ["8", digest]


@pytest.mark.study
def test_without_numbas_private_parts_one_plain_lane_gives_the_same_bits(digest):
    # numba has no more need of this name once it has compiled something.
    code = "import numba; numba.njit(lambda: 0)(); del numba.core.codegen.get_host_cpu_features"
    assert run(code + DIGEST) == ["1", digest]


@pytest.mark.study
@pytest.mark.parametrize("fault", ["None", "ir.IRBuilder.fadd"], ids=["fails", "is wrong"])
def test_vector_code_that_no_longer_compiles_rightly_is_not_used(fault, tmp_path):
    code = f"from llvmlite import ir; ir.IRBuilder.fsub = {fault}\n"
    code += "from xmort.kernels.simd.lanes import WIDTH; print(WIDTH)"
    assert run(code, NUMBA_CACHE_DIR=str(tmp_path)) == ["1"]


def test_a_strided_view_cannot_be_loaded():
    @kernel
    def column(values):
        return bits(load(values[:, 0], 0) > 0)

    with pytest.raises(TypingError):
        column(np.ones((WIDTH, 2)))
