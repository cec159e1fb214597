"""Runs every example in the README, the manual and examples/, and checks links and images."""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import xmort

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These other names of the same languages mark the examples that read publishers' own files.
ON_REAL_FILES = re.compile(r"^```(py|shell-session)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LINK = re.compile(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)")
# The examples leave the number of draws at its default, and these tests lower it.
FEW_DRAWS = 50
DRAWING_COMMANDS = ("forecast", "backtest", "annuity", "report", "value", "reproduce")
pytestmark = pytest.mark.filterwarnings("ignore::xmort.XmortWarning", "ignore:.*non-interactive")


@pytest.fixture
def users_folder(tmp_path, monkeypatch, usa_files):
    plt.switch_backend("agg")
    for file in usa_files:
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    for function in (xmort.forecast, xmort.backtest):
        monkeypatch.setitem(function.__kwdefaults__, "n_draws", FEW_DRAWS)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    yield tmp_path
    plt.close("all")


def each_page(with_blocks):
    pages = [page for page in PAGES if with_blocks.search(page.read_text())]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each_page(BLOCK)
def test_the_examples_of_a_page_run(page, users_folder, run_cli):
    run_examples(page, BLOCK, {}, run_cli)


@each_page(ON_REAL_FILES)
def test_the_examples_on_real_files_run(page, shared, users_folder, run_cli):
    for folder in ("actuarial", "hmd", "hmd-other", "jmd", "regions"):
        for file in (shared / "data" / folder).iterdir():
            if file.name in page.read_text() and not (users_folder / file.name).exists():
                (shutil.copytree if file.is_dir() else shutil.copy)(file, users_folder / file.name)
    run_examples(page, ON_REAL_FILES, {"xmort": xmort}, run_cli)


def run_examples(page, blocks, namespace, run_cli):
    namespace = {"__name__": "__main__"} | namespace
    for language, code in blocks.findall(page.read_text()):
        if language in ("python", "py"):
            exec(compile(code, page.name, "exec"), namespace)
            continue
        commands = re.findall(r"^\$ (.*)", code.replace("\\\n", " "), re.MULTILINE)
        assert commands, f"a console block has no command: {code}"
        for command in commands:
            program, *words = shlex.split(command, comments=True)
            # In this process where no shell is needed, which saves seconds of imports each time.
            if program == "xmort" and not re.search(r"[|>*&]", command):
                done = run_cli(*with_few_draws(words))
                assert done.status == 0, f"{command}\n{done.err}"
            else:
                done = subprocess.run(command, shell=True, capture_output=True, text=True)
                assert done.returncode == 0, f"{command}\n{done.stderr}"


def with_few_draws(words):
    has_draws = "--n-draws" in words or any(word.endswith(".nc") for word in words[1:3])
    if words[0] in DRAWING_COMMANDS and not has_draws:
        return [*words, "--n-draws", FEW_DRAWS]
    return words


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_script_gives_a_result(script, users_folder, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    before = set(users_folder.iterdir())
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out or set(users_folder.iterdir()) > before


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text()
    public = [name for name in xmort.__all__ if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"xmort\.{name}\b", page)] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_image_has_its_target():
    broken = []
    for page in PAGES:
        for path, anchor in LINK.findall(page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_pictures_page_shows_every_plot_and_both_reports():
    plots = {name for name in xmort.plot.__all__ if name.islower()}
    page = (ROOT / "docs/pictures.md").read_text("utf-8")
    shown = set(re.findall(r"!\[[^]]+\]\(images/(\w+)\.png\)", page))
    assert (plots | {"report", "valuation"}) - shown == set()


def test_the_images_are_small():
    sizes = {image.name: image.stat().st_size for image in ROOT.glob("docs/images/*")}
    assert {name: size for name, size in sizes.items() if size > 100_000} == {}
