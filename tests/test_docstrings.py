"""Runs the ``>>>`` examples in the source's docstrings. Choose one with ``-k annuity``."""

import dataclasses
import doctest
import importlib
import inspect
import math
import pkgutil
import re
import typing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmort

NAMESPACE = {"xmort": xmort, "np": np, "pd": pd, "xr": xr}
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
DECIMAL = re.compile(r"-?\d+\.(?!\.)(\d*)(?:e([-+]?\d+))?")
MATPLOTLIB_RESULTS = [
    "Artist",
    "BarContainer",
    "ErrorbarContainer",
    "Line2D",
    "PathCollection",
    "QuadMesh",
]
WRAPPED = re.compile(r"np\.(?:float|int|str_|bool_?)\d*\(([^()]*)\)")


class RoundingChecker(doctest.OutputChecker):
    """Accepts decimals that are right to the digits shown, with or without ``np.float64()``."""

    def check_output(self, want, got, optionflags):
        if super().check_output(want, got, optionflags):
            return True
        want, got = (WRAPPED.sub(r"\1", text) for text in (want, got))
        shown, printed = (list(DECIMAL.finditer(text)) for text in (want, got))
        if len(shown) != len(printed) or not all(map(rounds_to, printed, shown)):
            return False
        want, got = (DECIMAL.sub("#", text).replace(" ", "") for text in (want, got))
        return super().check_output(want, got, optionflags)


def rounds_to(printed, shown):
    last_digit = 10.0 ** (int(shown[2] or 0) - len(shown[1]))
    # NumPy drops trailing zeros, so "1." and "1.0" stand for more digits than they show.
    exact = not shown[1].strip("0")
    slack = 1e-9 if exact else 0.51 * last_digit
    return math.isclose(float(printed[0]), float(shown[0]), rel_tol=1e-6, abs_tol=slack)


def public_objects():
    for module in (xmort, xmort.datasets, xmort.plot):
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                yield f"{module.__name__}.{name}", thing


def examples():
    """Every docstring that has examples, by its public name if it has one."""
    public = {f"{x.__module__}.{x.__qualname__}": name for name, x in public_objects()}
    tests = {}
    for module in pkgutil.walk_packages(xmort.__path__, "xmort."):
        with open(module.module_finder.find_spec(module.name).origin, encoding="utf-8") as source:
            if ">>>" not in source.read():
                continue
        for test in doctest.DocTestFinder().find(importlib.import_module(module.name), globs={}):
            if test.examples:
                tests[public.get(test.name, test.name)] = test
    return tests


EXAMPLES = examples()


@pytest.mark.filterwarnings("ignore::xmort.XmortWarning", "ignore:.*non-interactive")
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    test, report = EXAMPLES[name], []
    test.globs = dict(NAMESPACE)
    runner = doctest.DocTestRunner(RoundingChecker(), verbose=False, optionflags=FLAGS)
    failed = runner.run(test, out=report.append).failed
    plt.close("all")
    if failed:
        pytest.fail("".join(report), pytrace=False)


@pytest.mark.parametrize(
    ("shown", "printed", "accepted"),
    [
        ("81.25", "np.float64(81.2468)", True),
        ("array([0.5, 1.24e-05])", "array([0.5  , 1.2351e-05])", True),
        ("[20.0, 3]", "[19.999999999999996, np.int64(3)]", True),
        ("81.25", "81.26", False),
        ("20.0", "20.04", False),
        ("3", "4", False),
        ("male 1.5", "female 1.5", False),
        ("[1.5]", "[1.5, 1.5]", False),
    ],
)
def test_only_rounding_is_forgiven(shown, printed, accepted):
    assert RoundingChecker().check_output(f"{shown}\n", f"{printed}\n", FLAGS) == accepted


def test_every_public_function_has_an_example():
    functions = [name for name, thing in public_objects() if inspect.isfunction(thing)]
    assert [name for name in functions if name not in EXAMPLES] == []


def test_the_reference_explains_the_names_of_types():
    page = (Path(__file__).resolve().parents[1] / "docs/api.md").read_text("utf-8")
    known = {*dir(typing), "None", *re.findall(r"`(\w+)`", page)}
    known |= {*re.findall(r"xmort[.\w]*\.(\w+)", page), *MATPLOTLIB_RESULTS}
    used = {
        word
        for _, thing in public_objects()
        if inspect.isfunction(thing)
        for annotation in thing.__annotations__.values()
        for word in re.findall(r"(?<![.\w])[A-Z]\w+", str(annotation))
    }
    assert used - known == set()


def test_signatures_show_short_names_for_their_types():
    """A module's ``from __future__ import annotations`` keeps ``help`` from expanding them."""
    unreadable = {}
    for name, thing in public_objects():
        if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
            signature = str(inspect.signature(thing))
            if len(signature) > 800 or re.search(r"xarray\.core|numpy\._", signature):
                unreadable[name] = len(signature)
    assert unreadable == {}
