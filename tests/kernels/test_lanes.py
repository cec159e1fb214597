"""Vector lanes compute what NumPy does, on any instruction set."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core.errors import TypingError

from xmort.kernels.jit import kernel
from xmort.kernels.simd.lanes import WIDTH, bits, fill, load, power_of_two, store, where

DIGEST = """
import hashlib
import numpy as np
from xmort.kernels import ets, quantiles
from xmort.kernels.simd import draws, lanes
values = np.random.default_rng(0).normal(size=(1, 40, 20)).cumsum(axis=-1)
results = [
    np.array(ets.fit_ets(values[0], np.arange(40) % 14 + 7)),
    draws.logit_to_deaths(values),
    draws.cloglog_to_deaths(values),
    draws.log_to_deaths(values),
    quantiles.quantiles(values, [0.1, 0.9]),
]
print(lanes.WIDTH, hashlib.sha256(b"".join(r.tobytes() for r in results)).hexdigest())
"""


def every_operation(values, out):
    a, b = load(values, 0, 1), load(values, 1, 0)
    total = -a * b + 2 / b - a / 3
    total += fill(0.5)
    mask = ((a < b) & ~(a >= 1)) | (a == b) | ((b > 0.5) & (a <= -1))
    store(where(mask, total, 7), out, 0, 0)
    store(power_of_two(load(values, 2, 0)), out, 1, 0)
    return bits(mask)


def test_compiled_operations_equal_their_numpy_definitions():
    values = np.random.default_rng(0).normal(size=(3, WIDTH + 1))
    values[0, 3] = np.nan
    values[2] = np.linspace(-1023, 1023, WIDTH + 1).round()
    compiled, plain = np.zeros((2, 2, WIDTH + 1))
    assert kernel(every_operation)(values, compiled) == every_operation(values, plain)
    np.testing.assert_array_equal(compiled, plain)


def test_a_strided_view_cannot_be_loaded():
    @kernel
    def column(values):
        return bits(load(values[:, 0], 0) > 0)

    with pytest.raises(TypingError):
        column(np.ones((WIDTH, 2)))


def test_a_processor_without_wide_vectors_gives_the_same_bits():
    def run(**settings):
        command = [sys.executable, "-c", DIGEST]
        return subprocess.check_output(command, env=os.environ | settings, text=True).split()

    narrow = run(NUMBA_CPU_NAME="generic")
    assert narrow[0] == "8"
    assert narrow[1] == run()[1]
