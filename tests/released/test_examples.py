"""The examples of every release still run.

tests/test_manual.py runs today's, so a released example runs here only once it has changed there.
"""

import re
import shlex
import shutil
import sys

import matplotlib.pyplot as plt
import pytest

import xmort
from tests.released.record import BLOCK, HERE, RELEASES, examples

FEW_DRAWS = 50
pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning", "ignore:.*non-interactive")


def pages(release):
    """The blocks of each page of a release's manual."""
    text = (release / "examples.md").read_text("utf-8")
    _, *parts = re.split(r"^==> (.*)\n", text, flags=re.MULTILINE)
    return zip(parts[::2], map(BLOCK.findall, parts[1::2]), strict=True)


def steps(blocks):
    """Each Python block and each command, which starts with ``$``."""
    for language, code in blocks:
        if language == "python":
            yield code
        else:
            yield from re.findall(r"^\$ .*", code.replace("\\\n", " "), re.MULTILINE)


def to_run(released, standing):
    """The steps of a page that no longer stand in the manual, and the earlier ones they need."""
    chosen = []
    for step in reversed(released):
        if step not in standing or any(needs(later, step) for later in chosen):
            chosen.insert(0, step)
    return chosen


def needs(later, earlier):
    """Python blocks share their variables. Otherwise a step needs the one that writes its file."""
    if not later.startswith("$") and not earlier.startswith("$"):
        return True
    return any(file in later for file in re.findall(r'(?:--out |to_csv\(")([\w.]+)', earlier))


STANDING = {step for blocks in examples(HERE.parents[1]).values() for step in steps(blocks)}
PENDING = {
    f"{release.name}/{page}": to_run(list(steps(blocks)), STANDING)
    for release in RELEASES
    for page, blocks in pages(release)
}


@pytest.fixture
def quickly(monkeypatch):
    """Few draws and blank pictures: here it matters only that each call is accepted."""
    for function in (xmort.forecast, xmort.backtest):
        monkeypatch.setitem(function.__kwdefaults__, "n_draws", FEW_DRAWS)
    save = plt.Figure.savefig
    monkeypatch.setattr(plt.Figure, "savefig", lambda _, *a, **k: save(plt.Figure(), *a, **k))


@pytest.mark.study
@pytest.mark.parametrize("page", [page for page in PENDING if PENDING[page]])
def test_a_released_example_runs(page, tmp_path, monkeypatch, usa_files, run_cli, quickly):
    plt.switch_backend("agg")
    for file in usa_files:
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [page])
    namespace = {"__name__": "__main__"}
    for step in PENDING[page]:
        if step.startswith("$"):
            command, *words = shlex.split(step.removeprefix("$ xmort"), comments=True)
            if command in ("forecast", "backtest", "report") and ".txt" in step:
                words += ["--n-draws", FEW_DRAWS]
            done = run_cli(command, *words)
            assert done.status == 0, f"{step}\n{done.err}"
        else:
            exec(compile(step, f"released {page}", "exec"), namespace)
    plt.close("all")


def test_a_changed_step_runs_with_those_it_needs():
    page = ["a = 1", "$ xmort forecast --out f.nc", "$ xmort demo", "b = a", "$ xmort annuity f.nc"]
    assert to_run(page, set(page)) == []
    assert to_run(page, set(page[:-1])) == [page[1], page[4]]
    assert to_run(page, set(page) - {"b = a"}) == [page[0], page[3]]
